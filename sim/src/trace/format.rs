//! The names of trace formats and of units of time.

use std::fmt;
use std::str::FromStr;

use serde::{Serialize, Serializer};

/// Text that is none of the choices of a flag.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not one of {choices}")]
pub struct UnknownName {
    text: String,
    choices: String,
}

pub(super) fn choose<T: Copy + fmt::Display>(text: &str, all: &[T]) -> Result<T, UnknownName> {
    let found = all.iter().find(|choice| choice.to_string().eq_ignore_ascii_case(text.trim()));
    found.copied().ok_or_else(|| UnknownName {
        text: text.to_owned(),
        choices: all.iter().map(T::to_string).collect::<Vec<_>>().join(", "),
    })
}

/// A kind of trace file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    /// The Linux kernel's binary block events, as `blktrace` saves them.
    Blktrace,
    /// The same events as `blkparse` prints them by default.
    Blkparse,
    /// The output of BCC's `biosnoop`.
    Biosnoop,
    /// fio's I/O log, version 2 or 3.
    Fio,
    /// The MSR Cambridge traces' CSV.
    Msr,
    /// The Storage Performance Council's CSV.
    Spc,
    /// The Alibaba block traces' CSV.
    Alibaba,
    /// The SYSTOR '17 virtual desktop traces' CSV.
    Systor,
    /// The Tencent Cloud Block Storage traces' CSV.
    Tencent,
    /// DiskSim's ASCII format, which MQSim and SSDsim also read.
    Disksim,
    /// VMware's binary `vscsiStats` records, version 1 or 2.
    Vscsi,
}

impl Format {
    /// Every format.
    pub const ALL: &[Self] = &[
        Self::Blktrace,
        Self::Blkparse,
        Self::Biosnoop,
        Self::Fio,
        Self::Msr,
        Self::Spc,
        Self::Alibaba,
        Self::Systor,
        Self::Tencent,
        Self::Disksim,
        Self::Vscsi,
    ];

    /// The name in flags and JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Blktrace => "blktrace",
            Self::Blkparse => "blkparse",
            Self::Biosnoop => "biosnoop",
            Self::Fio => "fio",
            Self::Msr => "msr",
            Self::Spc => "spc",
            Self::Alibaba => "alibaba",
            Self::Systor => "systor",
            Self::Tencent => "tencent",
            Self::Disksim => "disksim",
            Self::Vscsi => "vscsi",
        }
    }

    /// The unit of the format's time stamps, where its users agree on one.
    pub(super) fn time_unit(self) -> Option<TimeUnit> {
        match self {
            Self::Blktrace => Some(TimeUnit::Nanoseconds),
            Self::Msr => Some(TimeUnit::HundredNanoseconds),
            Self::Fio | Self::Alibaba | Self::Vscsi => Some(TimeUnit::Microseconds),
            Self::Blkparse | Self::Biosnoop | Self::Spc | Self::Systor | Self::Tencent => {
                Some(TimeUnit::Seconds)
            }
            Self::Disksim => None,
        }
    }

    /// Whether a volume's name means the same in every file. In other formats, two files that both
    /// say "device 0" may mean one device or two.
    pub(super) fn has_global_names(self) -> bool {
        matches!(self, Self::Msr | Self::Alibaba | Self::Systor | Self::Tencent)
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Format {
    type Err = UnknownName;

    fn from_str(text: &str) -> Result<Self, UnknownName> {
        choose(text, Self::ALL)
    }
}

impl Serialize for Format {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// What a time stamp of 1 stands for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TimeUnit {
    /// `s`.
    Seconds,
    /// `ms`.
    Milliseconds,
    /// `us`.
    Microseconds,
    /// `100ns`, the tick of Windows.
    HundredNanoseconds,
    /// `ns`.
    Nanoseconds,
}

impl TimeUnit {
    /// Every unit.
    pub const ALL: &[Self] = &[
        Self::Seconds,
        Self::Milliseconds,
        Self::Microseconds,
        Self::HundredNanoseconds,
        Self::Nanoseconds,
    ];

    /// The name in flags and JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Seconds => "s",
            Self::Milliseconds => "ms",
            Self::Microseconds => "us",
            Self::HundredNanoseconds => "100ns",
            Self::Nanoseconds => "ns",
        }
    }

    pub(super) fn nanoseconds(self) -> u64 {
        match self {
            Self::Seconds => 1_000_000_000,
            Self::Milliseconds => 1_000_000,
            Self::Microseconds => 1_000,
            Self::HundredNanoseconds => 100,
            Self::Nanoseconds => 1,
        }
    }
}

impl fmt::Display for TimeUnit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for TimeUnit {
    type Err = UnknownName;

    fn from_str(text: &str) -> Result<Self, UnknownName> {
        choose(&text.replace(['µ', 'μ'], "u"), Self::ALL)
    }
}

impl Serialize for TimeUnit {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
