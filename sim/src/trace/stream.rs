//! One file's requests, checked against the limits and sorted within a window.

use super::formats::{Entry, Parser, Record, Stage};
use super::input::Input;
use super::parts::FileClock;
use super::volumes::{VolumeKey, Volumes};
use super::window::{Held, Window};
use super::{
    Location, MAX_REQUEST_BYTES, MAX_VOLUME_BYTES, Problem, SkipCause, Skipped, TraceError,
};

pub struct Stream {
    pub file: String,
    /// Files with the same number share a clock and their volumes' names.
    pub capture: usize,
    input: Input,
    parser: Parser,
    clock: FileClock,
    ended: bool,
    window: Window,
    window_requests: usize,
    /// The time of the latest request handed out.
    released_ns: u64,
    /// The events that stand for requests. Until `is_chosen`, it is the earliest stage seen so far.
    stage: Stage,
    is_chosen: bool,
    /// By stage, so that a trim with both a Q and a D event counts once.
    skipped_events: [Skipped; 3],
    skipped_text: Skipped,
}

impl Stream {
    pub fn new(
        file: String,
        capture: usize,
        input: Input,
        parser: Parser,
        clock: FileClock,
        window_requests: usize,
    ) -> Self {
        Self {
            file,
            capture,
            input,
            parser,
            clock,
            ended: false,
            window: Window::default(),
            window_requests,
            released_ns: 0,
            stage: Stage::Completed,
            is_chosen: false,
            skipped_events: Default::default(),
            skipped_text: Skipped::default(),
        }
    }

    /// The earliest stage among the requests that wait for [`Self::choose`], if there are any.
    pub fn earliest_stage(&self) -> Option<Stage> {
        (self.window.len() > 0).then_some(self.stage)
    }

    pub fn choose(&mut self, stage: Stage) {
        (self.stage, self.is_chosen) = (stage, true);
        self.window.keep_only(stage);
    }

    pub fn add_skipped_to(&self, total: &mut Skipped) {
        total.merge(&self.skipped_text);
        total.merge(&self.skipped_events[self.stage as usize]);
    }

    #[inline]
    pub fn next(&mut self, volumes: &mut Volumes) -> Result<Option<Held>, TraceError> {
        self.fill(volumes)?;
        Ok(self.window.pop().inspect(|request| self.released_ns = request.time_ns))
    }

    /// Reads until the window is full or the file ends.
    #[inline]
    pub fn fill(&mut self, volumes: &mut Volumes) -> Result<(), TraceError> {
        while !self.ended && self.window.len() <= self.window_requests {
            self.read_entry(volumes).map_err(|problem| match problem {
                Problem::Read(_) => problem.in_file(&self.file),
                _ => self.error_at(self.parser.position(), problem),
            })?;
        }
        Ok(())
    }

    pub fn error_at(&self, position: u64, problem: Problem) -> TraceError {
        TraceError::Record { location: location(&self.file, &self.parser, position), problem }
    }

    #[inline]
    fn read_entry(&mut self, volumes: &mut Volumes) -> Result<(), Problem> {
        match self.parser.next(&mut self.input)? {
            None => self.ended = true,
            Some(Entry::Blank | Entry::OtherEvent) => {}
            Some(Entry::Skip(stage, cause)) => self.skip(stage, cause),
            Some(Entry::NewPart) => self.clock.mark_part(),
            Some(Entry::Request(record)) => match record.stage {
                stage if stage > self.stage => {}
                stage if stage < self.stage && self.is_chosen => {
                    self.skip(None, SkipCause::LateQueueEvent);
                }
                stage if record.bytes == 0 => self.skip(Some(stage), SkipCause::ZeroLength),
                stage => {
                    let volume = volumes.key(self.capture, record.volume)?;
                    let mut request = check(record, volume)?;
                    request.position = self.parser.position();
                    request.time_ns = self.clock.place(request.time_ns)?;
                    if request.time_ns < self.released_ns {
                        return Err(Problem::Disorder(self.window_requests));
                    }
                    self.stage = stage;
                    self.window.push(request);
                }
            },
        }
        Ok(())
    }

    fn skip(&mut self, stage: Option<Stage>, cause: SkipCause) {
        let skipped = match stage {
            Some(stage) => &mut self.skipped_events[stage as usize],
            None => &mut self.skipped_text,
        };
        skipped.add(cause, 1, || location(&self.file, &self.parser, self.parser.position()));
    }
}

fn location(file: &str, parser: &Parser, position: u64) -> Location {
    Location { file: file.to_owned(), binary: parser.is_binary(), position }
}

#[inline]
fn check(record: Record<'_>, volume: VolumeKey) -> Result<Held, Problem> {
    let Record { time_ns, offset, bytes, write, stage, .. } = record;
    if bytes > MAX_REQUEST_BYTES.into() {
        Err(Problem::LongRequest)
    } else if offset > MAX_VOLUME_BYTES - bytes {
        Err(Problem::FarRequest)
    } else {
        Ok(Held { time_ns, position: 0, offset, bytes: bytes as u32, volume, write, stage })
    }
}
