//! Merges the files of a trace into one stream of requests that starts at time zero.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::formats::Stage;
use super::stream::Stream;
use super::volumes::Volumes;
use super::window::Held;
use super::{Format, Problem, Request, Skipped, TimeUnit, TraceError};

const DAY_NS: u64 = 86_400 * 1_000_000_000;

/// A longer pause than this between two requests comes from a damaged time stamp.
const MAX_PAUSE_NS: u64 = 365 * DAY_NS;

/// What opening the files found out.
pub(super) struct Opened {
    pub format: Format,
    pub time_unit: TimeUnit,
    pub notes: Vec<String>,
    pub read_bytes: Arc<AtomicU64>,
    pub total_bytes: Option<u64>,
}

/// The requests of a trace, in time order. There is at least one, and none follows an error.
pub struct Reader {
    opened: Opened,
    streams: Vec<Stream>,
    /// By capture, the time stamp of its first request.
    origins_ns: Vec<u64>,
    /// Each stream's next request: its time in the trace, the stream's index and the request.
    heads: BinaryHeap<Reverse<(u64, usize, Held)>>,
    volumes: Volumes,
    latest_ns: u64,
    returned: u64,
}

impl Reader {
    /// Returns `None` if the files hold no request.
    pub(super) fn start(
        opened: Opened,
        mut streams: Vec<Stream>,
    ) -> Result<Option<Self>, TraceError> {
        let captures = streams.iter().map(|stream| stream.capture + 1).max().unwrap_or(0);
        let mut volumes = Volumes::default();
        // One CPU's file may hold only D events of a capture that has Q events, so the choice
        // waits for the start of every file.
        let mut stages = vec![Stage::Issued; captures];
        for stream in &mut streams {
            stream.fill(&mut volumes)?;
            if stream.saw_queued() {
                stages[stream.capture] = Stage::Queued;
            }
        }
        let mut origins_ns = vec![u64::MAX; captures];
        let mut firsts = Vec::new();
        for (index, stream) in streams.iter_mut().enumerate() {
            stream.choose(stages[stream.capture]);
            if let Some(first) = stream.next(&mut volumes)? {
                origins_ns[stream.capture] = origins_ns[stream.capture].min(first.time_ns);
                firsts.push((index, stream.capture, first));
            }
        }
        let heads: BinaryHeap<_> = firsts
            .into_iter()
            .map(|(index, capture, first)| {
                Reverse((first.time_ns - origins_ns[capture], index, first))
            })
            .collect();
        let reader =
            Self { opened, streams, origins_ns, heads, volumes, latest_ns: 0, returned: 0 };
        Ok((!reader.heads.is_empty()).then_some(reader))
    }

    /// The files' format, as given or detected.
    pub fn format(&self) -> Format {
        self.opened.format
    }

    /// The unit in which time stamps are read.
    pub fn time_unit(&self) -> TimeUnit {
        self.opened.time_unit
    }

    /// How many volumes the requests so far have used.
    pub fn volumes(&self) -> u32 {
        self.volumes.count()
    }

    /// The records left out so far.
    pub fn skipped(&self) -> Skipped {
        let mut total = Skipped::default();
        self.streams.iter().for_each(|stream| stream.add_skipped_to(&mut total));
        total
    }

    /// What the user must be told once the trace has been read, one sentence each: what was
    /// assumed, such as a unit of time, and what was skipped.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = self.opened.notes.clone();
        if self.heads.is_empty() && self.returned > 1 && self.latest_ns == 0 {
            warnings.push("the trace has no timing: all its requests arrive at once".to_owned());
        }
        warnings.extend(self.skipped().iter().map(ToString::to_string));
        warnings
    }

    /// How much of the files has been read, before decompression.
    pub fn consumed_bytes(&self) -> u64 {
        self.opened.read_bytes.load(Ordering::Relaxed)
    }

    /// The size of the files, unless one is a pipe.
    pub fn total_bytes(&self) -> Option<u64> {
        self.opened.total_bytes
    }

    #[inline]
    fn advance(&mut self) -> Result<Option<Request>, TraceError> {
        let Some(mut head) = self.heads.peek_mut() else { return Ok(None) };
        let Reverse((time_ns, index, held)) = *head;
        let stream = &mut self.streams[index];
        let pause_ns = time_ns - self.latest_ns;
        if pause_ns > MAX_PAUSE_NS {
            return Err(stream.error_at(held.position, Problem::TimeJump(pause_ns / DAY_NS)));
        }
        match stream.next(&mut self.volumes)? {
            Some(next) => {
                *head = Reverse((next.time_ns - self.origins_ns[stream.capture], index, next))
            }
            None => drop(PeekMut::pop(head)),
        }
        self.latest_ns = time_ns;
        self.returned += 1;
        let Held { offset, bytes, write, .. } = held;
        let volume = self.volumes.index(held.volume);
        Ok(Some(Request { time: Duration::from_nanos(time_ns), volume, offset, bytes, write }))
    }
}

impl Iterator for Reader {
    type Item = Result<Request, TraceError>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.advance().inspect_err(|_| self.heads.clear()).transpose()
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").field("format", &self.format()).finish_non_exhaustive()
    }
}
