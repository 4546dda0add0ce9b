//! A trace made ready for many runs: parsed once, cut as agents cut requests, and kept in a
//! temporary file. Memory holds one entry for each page that the trace touches.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use ballast_model::ids::PageIndex;
use ballast_model::units::{CHUNK_BYTES, PageSize};
use rustc_hash::FxHashMap;

use crate::SimError;
use crate::trace::{MAX_REQUEST_BYTES, MAX_VOLUME_BYTES, MAX_VOLUMES, Request};

/// The most pages that a trace may touch.
const MAX_PAGES: usize = 1 << 25;
/// The longest trace, after speeding it up.
const MAX_DURATION: Duration = Duration::from_secs(10 * 366 * 86_400);
const SPEEDS: std::ops::RangeInclusive<f64> = 1e-3..=1e6;
const PIECE_BYTES: usize = 24;
const BUFFER_PIECES: usize = 4_096;

/// The part of a request that lies in one chunk.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Piece {
    pub time_nanos: u64,
    /// A position in [`Recording::pages`].
    pub page: u32,
    pub offset_in_page: u32,
    pub bytes: u32,
    pub write: bool,
    /// It begins where the volume's piece before it ended.
    pub sequential: bool,
    pub starts_request: bool,
    pub ends_request: bool,
}

impl Piece {
    fn encode(&self) -> [u8; PIECE_BYTES] {
        let mut bytes = [0; PIECE_BYTES];
        bytes[..8].copy_from_slice(&self.time_nanos.to_ne_bytes());
        bytes[8..12].copy_from_slice(&self.page.to_ne_bytes());
        bytes[12..16].copy_from_slice(&self.offset_in_page.to_ne_bytes());
        bytes[16..20].copy_from_slice(&self.bytes.to_ne_bytes());
        let flags = [self.write, self.sequential, self.starts_request, self.ends_request];
        bytes[20..].copy_from_slice(&flags.map(u8::from));
        bytes
    }

    fn decode(bytes: &[u8; PIECE_BYTES]) -> Self {
        let word = |at: usize| u32::from_ne_bytes(std::array::from_fn(|i| bytes[at + i]));
        Self {
            time_nanos: u64::from_ne_bytes(std::array::from_fn(|i| bytes[i])),
            page: word(8),
            offset_in_page: word(12),
            bytes: word(16),
            write: bytes[20] != 0,
            sequential: bytes[21] != 0,
            starts_request: bytes[22] != 0,
            ends_request: bytes[23] != 0,
        }
    }
}

/// A page that the trace touches.
#[derive(Debug, Clone, Copy)]
pub(crate) struct TouchedPage {
    pub volume: u32,
    pub index: PageIndex,
    pub requests: u64,
    /// The part of `requests` that writes.
    pub writes: u64,
    /// Its first request is a write, so it may not have existed before.
    pub is_new: bool,
}

/// Requests in time order, which any number of runs can read at once.
#[derive(Debug)]
pub struct Recording {
    spool: File,
    page_size: PageSize,
    requests: u64,
    pieces: u64,
    duration: Duration,
    pub(crate) volumes: usize,
    /// In the order of first requests.
    pub(crate) pages: Vec<TouchedPage>,
    positions: FxHashMap<(u32, PageIndex), u32>,
}

/// Makes a [`Recording`].
#[derive(Debug)]
pub struct Recorder {
    recording: Recording,
    writer: BufWriter<File>,
    speed: f64,
    /// Where each volume's last piece ended.
    ends: Vec<u64>,
}

impl Recorder {
    /// An empty recording of a trace that runs `speed` times as fast as it was captured.
    pub fn new(page_size: PageSize, speed: f64) -> Result<Self, SimError> {
        if !SPEEDS.contains(&speed) {
            let (least, most) = SPEEDS.into_inner();
            return Err(SimError::Setup(format!(
                "the speed is {speed}, and must be from {least} to {most}"
            )));
        }
        let spool = tempfile::tempfile()?;
        let writer = BufWriter::with_capacity(BUFFER_PIECES * PIECE_BYTES, spool.try_clone()?);
        let (requests, pieces, duration, volumes, pages, positions) = Default::default();
        let recording =
            Recording { spool, page_size, requests, pieces, duration, volumes, pages, positions };
        Ok(Self { recording, writer, speed, ends: Vec::new() })
    }

    /// Adds the next request.
    pub fn push(&mut self, request: Request) -> Result<(), SimError> {
        let time = self.check(&request).map_err(|problem| SimError::Trace(problem.into()))?;
        let (recording, volume) = (&mut self.recording, request.volume as usize);
        self.ends.resize(self.ends.len().max(volume + 1), u64::MAX);
        (recording.requests, recording.duration) = (recording.requests + 1, time);
        let (mut offset, end) = (request.offset, request.offset + u64::from(request.bytes));
        while offset < end {
            let next = (offset + 1).next_multiple_of(CHUNK_BYTES.into()).min(end);
            let (index, offset_in_page) = recording.page_size.locate(offset);
            let piece = Piece {
                time_nanos: time.as_nanos() as u64,
                page: recording.touch(request.volume, index, request.write)?,
                offset_in_page,
                bytes: (next - offset) as u32,
                write: request.write,
                sequential: std::mem::replace(&mut self.ends[volume], next) == offset,
                starts_request: offset == request.offset,
                ends_request: next == end,
            };
            self.writer.write_all(&piece.encode())?;
            recording.pieces += 1;
            offset = next;
        }
        Ok(())
    }

    /// The request's simulated time.
    fn check(&self, request: &Request) -> Result<Duration, &'static str> {
        let nanos = request.time.as_nanos() as f64 / self.speed;
        let time = Duration::from_nanos(nanos as u64);
        if time > MAX_DURATION {
            Err("it lasts more than ten years; check the unit of its time stamps")
        } else if time < self.recording.duration {
            Err("its requests are out of time order")
        } else if !(1..=MAX_REQUEST_BYTES).contains(&request.bytes)
            || request.offset.saturating_add(request.bytes.into()) > MAX_VOLUME_BYTES
            || request.volume >= MAX_VOLUMES
        {
            Err("a request is empty, or its volume, offset or length is past the limit")
        } else {
            Ok(time)
        }
    }

    /// Ends the recording, which must hold a request.
    pub fn finish(mut self) -> Result<Recording, SimError> {
        self.writer.flush()?;
        if self.recording.requests == 0 {
            return Err(SimError::Trace("it has no requests".into()));
        }
        Ok(Recording { volumes: self.ends.len(), ..self.recording })
    }
}

impl Recording {
    /// Records all of `requests`, at their own speed.
    pub fn of(
        requests: impl IntoIterator<Item = Request>,
        page_size: PageSize,
    ) -> Result<Self, SimError> {
        let mut recorder = Recorder::new(page_size, 1.0)?;
        requests.into_iter().try_for_each(|request| recorder.push(request))?;
        recorder.finish()
    }

    /// How many requests there are.
    pub fn requests(&self) -> u64 {
        self.requests
    }

    /// The simulated time of the last request.
    pub fn duration(&self) -> Duration {
        self.duration
    }

    /// The size of a page.
    pub fn page_size(&self) -> PageSize {
        self.page_size
    }

    /// The bytes of all the pages that the requests touch.
    pub fn touched_bytes(&self) -> u64 {
        self.pages.len() as u64 * self.page_size.bytes()
    }

    fn touch(&mut self, volume: u32, index: PageIndex, write: bool) -> Result<u32, SimError> {
        let position = *self.positions.entry((volume, index)).or_insert_with(|| {
            self.pages.push(TouchedPage { volume, index, requests: 0, writes: 0, is_new: write });
            self.pages.len() as u32 - 1
        });
        if self.pages.len() > MAX_PAGES {
            return Err(SimError::Trace(format!(
                "it touches more than {MAX_PAGES} pages; use larger pages"
            )));
        }
        self.pages[position as usize].requests += 1;
        self.pages[position as usize].writes += u64::from(write);
        Ok(position)
    }

    /// A page's position in [`Self::pages`].
    pub(crate) fn position(&self, volume: u32, index: PageIndex) -> Option<u32> {
        self.positions.get(&(volume, index)).copied()
    }

    /// The positions of the pages, by volume and address.
    pub(crate) fn by_address(&self) -> Vec<u32> {
        let mut order: Vec<u32> = (0..self.pages.len() as u32).collect();
        order.sort_unstable_by_key(|&at| {
            (self.pages[at as usize].volume, self.pages[at as usize].index)
        });
        order
    }

    /// Which of `spans` equal spans of the recording a moment falls in. Later ones count as the last.
    pub(crate) fn span_of(&self, time_nanos: u64, spans: usize) -> usize {
        let share = time_nanos as f64 / (self.duration.as_secs_f64() * 1e9).max(1.0);
        ((share * spans as f64) as usize).min(spans - 1)
    }

    pub(crate) fn pieces(&self) -> Pieces<'_> {
        Pieces { recording: self, buffer: Vec::new(), position: 0, read: 0 }
    }
}

/// Reads a recording from its start.
pub(crate) struct Pieces<'a> {
    recording: &'a Recording,
    buffer: Vec<[u8; PIECE_BYTES]>,
    position: usize,
    read: u64,
}

impl Pieces<'_> {
    pub fn read(&mut self) -> io::Result<Option<Piece>> {
        if self.position == self.buffer.len() {
            let count = (self.recording.pieces - self.read).min(BUFFER_PIECES as u64);
            self.buffer.resize(count as usize, [0; PIECE_BYTES]);
            let offset = self.read * PIECE_BYTES as u64;
            self.recording.spool.read_exact_at(self.buffer.as_flattened_mut(), offset)?;
            (self.position, self.read) = (0, self.read + count);
        }
        let piece = self.buffer.get(self.position).map(Piece::decode);
        self.position += usize::from(piece.is_some());
        Ok(piece)
    }
}
