//! Merges the files of a trace into one stream of requests that starts at time zero.

use std::cmp::Reverse;
use std::collections::binary_heap::PeekMut;
use std::collections::{BTreeMap, BinaryHeap};
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::formats::Stage;
use super::parts::share_a_clock;
use super::stream::Stream;
use super::volumes::Volumes;
use super::window::Held;
use super::{Devices, Format, Problem, Request, Skipped, TimeUnit, Timing, TraceError};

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
    /// By stream, the time stamp that stands for `start_ns`.
    origins_ns: Vec<u64>,
    /// The time in the trace at which the streams in `heads` began.
    start_ns: u64,
    /// By capture, the streams that wait for the captures before them, with their first requests.
    waiting: BTreeMap<usize, Vec<(usize, Held)>>,
    /// Each stream's next request: its time in the trace, the stream's index and the request.
    heads: BinaryHeap<Reverse<(u64, usize, Held)>>,
    volumes: Volumes,
    latest_ns: u64,
    returned: u64,
}

impl Reader {
    /// Returns `None` if the files hold no request.
    pub(super) fn start(
        mut opened: Opened,
        mut streams: Vec<Stream>,
        devices: Option<Devices>,
        timing: Option<Timing>,
    ) -> Result<Option<Self>, TraceError> {
        let mut volumes = Volumes::new(devices);
        // One CPU's file may hold only D events of a capture that has Q events, so the choice
        // waits for the start of every file.
        let mut stages = BTreeMap::new();
        for stream in &mut streams {
            stream.fill(&mut volumes)?;
            if let Some(earliest) = stream.earliest_stage() {
                let stage = stages.entry(stream.capture).or_insert(earliest);
                *stage = earliest.min(*stage);
            }
        }
        // By capture, the time stamp of its first request.
        let mut firsts_ns = BTreeMap::new();
        let mut waiting = BTreeMap::<_, Vec<_>>::new();
        for (index, stream) in streams.iter_mut().enumerate() {
            stream.choose(stages.get(&stream.capture).copied().unwrap_or(Stage::Queued));
            if let Some(first) = stream.next(&mut volumes)? {
                let first_ns = firsts_ns.entry(stream.capture).or_insert(u64::MAX);
                *first_ns = first.time_ns.min(*first_ns);
                let turn = if timing == Some(Timing::Consecutive) { stream.capture } else { 0 };
                waiting.entry(turn).or_default().push((index, first));
            }
        }
        let stamps_ns = Vec::from_iter(firsts_ns.values().copied());
        if timing.is_none() && !share_a_clock(opened.format, &stamps_ns) {
            return Err(Problem::AmbiguousTiming.in_file(&streams[streams.len() - 1].file));
        }
        let earliest_ns = stamps_ns.into_iter().min();
        let origin_ns = |stream: &Stream| match timing {
            None | Some(Timing::OneClock) => earliest_ns,
            Some(Timing::SideBySide | Timing::Consecutive) => {
                firsts_ns.get(&stream.capture).copied()
            }
        };
        if stages.values().any(|&stage| stage == Stage::Completed) {
            opened.notes.push(
                "the capture has only completions (C events), so each request is taken to arrive \
                 when it completed, and bursts look milder than they were"
                    .to_owned(),
            );
        }
        let mut reader = Self {
            opened,
            origins_ns: streams.iter().map(|stream| origin_ns(stream).unwrap_or(0)).collect(),
            streams,
            start_ns: 0,
            waiting,
            heads: BinaryHeap::new(),
            volumes,
            latest_ns: 0,
            returned: 0,
        };
        reader.start_next_capture();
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

    fn start_next_capture(&mut self) {
        self.start_ns = self.latest_ns;
        for (index, first) in self.waiting.pop_first().into_iter().flat_map(|(_, firsts)| firsts) {
            let time_ns = self.start_ns.saturating_add(first.time_ns - self.origins_ns[index]);
            self.heads.push(Reverse((time_ns, index, first)));
        }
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
                let time_ns = self.start_ns.saturating_add(next.time_ns - self.origins_ns[index]);
                *head = Reverse((time_ns, index, next));
                drop(head);
            }
            None => drop(PeekMut::pop(head)),
        }
        self.latest_ns = time_ns;
        if self.heads.is_empty() {
            self.start_next_capture();
        }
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
