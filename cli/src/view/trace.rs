//! What a trace holds, and how its replay went.

use std::time::Duration;

use ballast_model::units::Bytes;
use ballast_sim::trace::stats::{HotSet, SPIKE_ACCESSES_PER_MINUTE, SpikeClass, Stats};
use ballast_sim::trace::{Format, Reader, Skipped, TimeUnit};
use serde::Serialize;

use crate::output::{View, count, fields, milliseconds, percent, table};

/// How a trace was read.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Reading {
    format: Format,
    time_unit: TimeUnit,
    skipped: u64,
    skipped_by_cause: Skipped,
    warnings: Vec<String>,
}

impl From<&Reader> for Reading {
    fn from(reader: &Reader) -> Self {
        let skipped = reader.skipped();
        Self {
            format: reader.format(),
            time_unit: reader.time_unit(),
            skipped: skipped.total(),
            skipped_by_cause: skipped,
            warnings: reader.warnings(),
        }
    }
}

/// The result of `trace stats`.
#[derive(Debug, Serialize)]
pub struct TraceStats {
    #[serde(flatten)]
    pub reading: Reading,
    #[serde(flatten)]
    pub stats: Stats,
}

impl View for TraceStats {
    fn text(&self) -> String {
        let Self { reading, stats } = self;
        let reads = |part: u64, all: u64| percent(part as f64 / all as f64) + " reads";
        let pages = count(stats.touched_pages, "page");
        let totals = fields([
            ("Format", format!("{}, time in {}", reading.format, reading.time_unit)),
            ("Requests", format!("{} ({})", stats.requests, reads(stats.reads, stats.requests))),
            ("Data", format!("{} ({})", Bytes(stats.bytes), reads(stats.read_bytes, stats.bytes))),
            ("Skipped", count(reading.skipped, "record")),
            ("Volumes", stats.volumes.to_string()),
            ("Duration", duration(stats.duration_seconds)),
            ("Peak", count(stats.peak_iops, "request") + " in a second"),
            (
                "Touched",
                format!("{} ({pages} of {})", Bytes(stats.touched_bytes), Bytes(stats.page_bytes)),
            ),
        ]);
        let skew = table(&["HOTTEST PAGES", "SIZE", "ACCESSES"], stats.skew.iter().map(hot_set));
        let spikes = match stats.spikes.count {
            0 => {
                format!("No spikes: no page has {SPIKE_ACCESSES_PER_MINUTE} accesses in a minute.")
            }
            _ => table(
                &["SPIKE DURATION", "SPIKES", "ACCESSES"],
                stats.spikes.durations.iter().map(spike_class),
            ),
        };
        [totals, skew, spikes].join("\n\n")
    }
}

fn hot_set(set: &HotSet) -> Vec<String> {
    vec![format!("{}%", set.page_percent), Bytes(set.bytes).to_string(), percent(set.access_share)]
}

fn spike_class(class: &SpikeClass) -> Vec<String> {
    let from = class.from_seconds / 60;
    let minutes = match class.below_seconds.map(|below| below / 60 - 1) {
        Some(last) if last == from => format!("{from} min"),
        Some(last) => format!("{from}-{last} min"),
        None => format!("{from} min or more"),
    };
    vec![minutes, class.count.to_string(), percent(class.access_share)]
}

/// The result of `trace replay`.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Replay {
    pub volume: String,
    pub speed: f64,
    #[serde(flatten)]
    pub measured: Measured,
    #[serde(flatten)]
    pub reading: Reading,
}

/// What a replay's requests took, from when each was due.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Measured {
    pub requests: u64,
    pub bytes: u64,
    pub duration_seconds: f64,
    pub mean_ms: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub max_ms: f64,
    /// The part of `mean_ms` that passed before a request was sent.
    pub mean_lag_ms: f64,
}

impl View for Replay {
    fn text(&self) -> String {
        let measured = &self.measured;
        let lag = milliseconds(measured.mean_lag_ms);
        fields([
            ("Volume", self.volume.clone()),
            ("Requests", format!("{} ({})", measured.requests, Bytes(measured.bytes))),
            (
                "Duration",
                format!("{} at speed {}", duration(measured.duration_seconds), self.speed),
            ),
            ("Mean", format!("{}, of which {lag} before sending", milliseconds(measured.mean_ms))),
            ("Median", milliseconds(measured.p50_ms)),
            ("p99", milliseconds(measured.p99_ms)),
            ("Worst", milliseconds(measured.max_ms)),
        ])
    }
}

/// Seconds with two decimals, and from a minute up also in larger units.
pub fn duration(seconds: f64) -> String {
    match seconds as u64 {
        ..60 => format!("{seconds:.2} s"),
        whole => {
            format!("{seconds:.2} s ({})", humantime::format_duration(Duration::from_secs(whole)))
        }
    }
}
