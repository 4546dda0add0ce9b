//! How the parts of a trace relate: whether they name the same devices, and when each one ran.
//!
//! A part is a file, the per-CPU files of one capture, or a stretch of a file after which the
//! clock starts again. A wrong guess would multiply the load or the touched data without any sign,
//! so whatever neither the files nor the user settle is refused.

use std::fmt;
use std::str::FromStr;

use super::format::choose;
use super::{Format, Problem, UnknownName};

const SECOND_NS: u64 = 1_000_000_000;
const MINUTE_NS: u64 = 60 * SECOND_NS;

/// From here on a time stamp is a date: 2001 in Unix time. No machine has been up for that long.
const FIRST_DATE_NS: u64 = 1_000_000_000 * SECOND_NS;

/// What a device's name or number means when several files have it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Devices {
    /// It is one volume.
    Same,
    /// Each file has its own volumes.
    Separate,
}

/// When the parts of a trace ran.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Timing {
    /// They all began at the same moment.
    SideBySide,
    /// Each began when the one before it ended.
    Consecutive,
    /// Their time stamps are from one clock, and are compared as they are.
    OneClock,
}

impl fmt::Display for Devices {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Same => "same",
            Self::Separate => "separate",
        })
    }
}

impl FromStr for Devices {
    type Err = UnknownName;

    fn from_str(text: &str) -> Result<Self, UnknownName> {
        choose(text, &[Self::Same, Self::Separate])
    }
}

impl fmt::Display for Timing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::SideBySide => "side-by-side",
            Self::Consecutive => "consecutive",
            Self::OneClock => "one-clock",
        })
    }
}

impl FromStr for Timing {
    type Err = UnknownName;

    fn from_str(text: &str) -> Result<Self, UnknownName> {
        choose(text, &[Self::SideBySide, Self::Consecutive, Self::OneClock])
    }
}

/// Whether the first time stamps of a trace's captures show that they share a clock.
pub(super) fn share_a_clock(format: Format, firsts_ns: &[u64]) -> bool {
    let (Some(&least), Some(&most)) = (firsts_ns.iter().min(), firsts_ns.iter().max()) else {
        return true;
    };
    // The kernel counts from boot, so captures that agree on the uptime were made together.
    let agree_on_uptime =
        format == Format::Blktrace && least > MINUTE_NS && most - least < MINUTE_NS;
    firsts_ns.len() == 1 || least >= FIRST_DATE_NS || agree_on_uptime
}

/// Puts the parts within one file on one time line, which starts at the first part's time stamps.
pub(super) struct FileClock {
    timing: Option<Timing>,
    /// Whether time stamps that fall back are the only sign of a new part in this format.
    watches_for_restarts: bool,
    /// True from a line that begins a part until that part's first request.
    saw_mark: bool,
    /// The time stamp of the file's first request.
    origin_ns: u64,
    part: Option<Part>,
}

#[derive(Clone, Copy)]
struct Part {
    /// Its first and its greatest time stamp, as the file has them.
    first_ns: u64,
    latest_ns: u64,
    /// Where `first_ns` lies on the file's time line.
    start_ns: u64,
}

impl FileClock {
    pub fn new(format: Format, timing: Option<Timing>) -> Self {
        // fio and biosnoop mark each run. Joined blktrace files fall back with each CPU.
        let watches_for_restarts =
            !matches!(format, Format::Fio | Format::Biosnoop | Format::Blktrace);
        Self { timing, watches_for_restarts, saw_mark: false, origin_ns: 0, part: None }
    }

    /// Notes a line with which a tool begins its output.
    pub fn mark_part(&mut self) {
        self.saw_mark = true;
    }

    /// The time of the file's next request.
    #[inline]
    pub fn place(&mut self, stamp_ns: u64) -> Result<u64, Problem> {
        let saw_mark = std::mem::take(&mut self.saw_mark);
        let begin_at = |start_ns| Part { first_ns: stamp_ns, latest_ns: stamp_ns, start_ns };
        let part = match self.part {
            None => {
                self.origin_ns = stamp_ns;
                begin_at(stamp_ns)
            }
            Some(part) if saw_mark || (self.watches_for_restarts && part.restarts_at(stamp_ns)) => {
                begin_at(self.start_after(part, stamp_ns)?)
            }
            Some(part) => Part { latest_ns: part.latest_ns.max(stamp_ns), ..part },
        };
        self.part = Some(part);
        Ok(part.place(stamp_ns))
    }

    #[cold]
    fn start_after(&self, previous: Part, stamp_ns: u64) -> Result<u64, Problem> {
        let end_ns = previous.place(previous.latest_ns);
        match self.timing {
            Some(Timing::SideBySide) => Ok(self.origin_ns),
            Some(Timing::Consecutive) => Ok(end_ns),
            Some(Timing::OneClock) => Ok(stamp_ns),
            // No time has passed, so both readings are the same.
            None if end_ns == self.origin_ns => Ok(end_ns),
            None => Err(Problem::ClockRestarts),
        }
    }
}

impl Part {
    #[inline]
    fn place(self, stamp_ns: u64) -> u64 {
        match stamp_ns.checked_sub(self.first_ns) {
            Some(since_ns) => self.start_ns.saturating_add(since_ns),
            None => self.start_ns.saturating_sub(self.first_ns - stamp_ns),
        }
    }

    /// Whether a time stamp falls back by more than a second, into the first tenth of this part.
    /// Dates never start again.
    #[inline]
    fn restarts_at(self, stamp_ns: u64) -> bool {
        let length_ns = self.latest_ns - self.first_ns;
        let back_ns = self.latest_ns.saturating_sub(stamp_ns).min(length_ns);
        back_ns > SECOND_NS && back_ns > length_ns / 10 * 9 && self.first_ns < FIRST_DATE_NS
    }
}
