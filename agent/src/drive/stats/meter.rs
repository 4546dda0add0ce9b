//! Counts what a drive does between two reports, and since it started.

use std::time::Duration;

use ballast_model::drive_model::DriveModel;
use ballast_model::load::Load;

use crate::drive::device::Action;

/// What a drive did since the last sample.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct DriveSample {
    /// Host requests that completed, as totals.
    pub host: Load,
    /// The summed response time of those requests and their flushes, queueing included.
    pub host_response_seconds: f64,
    /// The part of it that passed after the device had finished, until the agent took note.
    pub host_handling_seconds: f64,
    /// Bytes that copies read and wrote.
    pub copy_bytes: u64,
    /// The time with at least one request on the drive.
    pub busy_seconds: f64,
    /// The fraction of the drive's capacity that host requests and their allocations took.
    pub host_utilization: f64,
    /// The same for copies, and for releasing slots.
    pub copy_utilization: f64,
    /// The same for load that other programs put on a block device.
    pub foreign_utilization: f64,
    /// Host requests have filled the drive for seconds without a break.
    pub saturated: bool,
    /// Commands that the device failed since the drive started.
    pub io_errors: u64,
    /// The copy rate, while hosts' response holds it below the budget.
    pub slowed_copy_bytes_per_second: Option<u64>,
}

/// The upper ends of the buckets of response times, from flash to a disk that is overrun.
#[rustfmt::skip]
pub const RESPONSE_BOUNDS: [Duration; 16] = [
    us(50), us(100), us(250), us(500), us(1_000), us(2_500), us(5_000), us(10_000), us(25_000),
    us(50_000), us(100_000), us(250_000), us(500_000), us(1_000_000), us(2_500_000), us(10_000_000),
];

const fn us(micros: u64) -> Duration {
    Duration::from_micros(micros)
}

/// Samples can be milliseconds apart, which is too short to tell a utilization from.
const UTILIZATION_WINDOW_SECONDS: f64 = 0.9;

/// What a drive has done since it started, and its present load.
#[derive(Debug, Clone, Copy, Default)]
pub struct Totals {
    pub reads: u64,
    pub writes: u64,
    pub read_bytes: u64,
    pub write_bytes: u64,
    /// Host requests in each of [`RESPONSE_BOUNDS`], and then the slower ones.
    pub responses: [u64; RESPONSE_BOUNDS.len() + 1],
    pub response_seconds: f64,
    /// Flushes that hosts waited for, and the time that they waited.
    pub flushes: u64,
    pub flush_seconds: f64,
    pub copy_bytes: u64,
    pub io_errors: u64,
    /// In the latest second or so.
    pub utilization: Utilization,
    pub saturated: bool,
}

/// How much of a drive each source of load takes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Utilization {
    pub host: f64,
    pub copy: f64,
    pub foreign: f64,
}

#[derive(Debug, Default)]
pub struct Meter {
    totals: Totals,
    /// The length of the samples since `totals` last got a utilization, and the drive's time in them.
    window_seconds: f64,
    window: Utilization,
    sample: DriveSample,
    sampled: Duration,
    /// Commands, which include those for labels and for partial blocks.
    host_commands: Load,
    copy_commands: Load,
    /// Everything sent to the device, as the kernel will count it.
    sent: Load,
    on_device: usize,
    /// Busy time is counted up to here.
    counted: Duration,
}

fn count(load: &mut Load, action: Action, bytes: u64, sequential: bool) {
    let (requests, total_bytes) = match action {
        Action::Read => (&mut load.reads, &mut load.read_bytes),
        _ => (&mut load.writes, &mut load.write_bytes),
    };
    *requests += 1.0;
    *total_bytes += bytes as f64;
    load.sequential += f64::from(sequential);
}

impl Meter {
    pub fn new(now: Duration) -> Self {
        Self { sampled: now, ..Self::default() }
    }

    pub fn command_began(&mut self, at: Duration, action: Action, bytes: u64) {
        self.advance(at);
        self.on_device += 1;
        if action != Action::Flush {
            count(&mut self.sent, action, bytes, false);
        }
    }

    pub fn command_ended(
        &mut self,
        at: Duration,
        for_host: bool,
        action: Action,
        bytes: u64,
        sequential: bool,
    ) {
        self.advance(at);
        self.on_device -= 1;
        let load = if for_host { &mut self.host_commands } else { &mut self.copy_commands };
        // A zeroing moves no bytes on most devices.
        let bytes = if matches!(action, Action::Zero { .. }) { 0 } else { bytes };
        count(load, action, bytes, sequential);
    }

    pub fn host_served(
        &mut self,
        action: Action,
        bytes: u64,
        sequential: bool,
        response: Duration,
        handling: Duration,
    ) {
        count(&mut self.sample.host, action, bytes, sequential);
        self.sample.host_response_seconds += response.as_secs_f64();
        self.sample.host_handling_seconds += handling.as_secs_f64();
        let totals = &mut self.totals;
        let (requests, total_bytes) = match action {
            Action::Read => (&mut totals.reads, &mut totals.read_bytes),
            _ => (&mut totals.writes, &mut totals.write_bytes),
        };
        *requests += 1;
        *total_bytes += bytes;
        totals.responses[RESPONSE_BOUNDS.partition_point(|&bound| bound < response)] += 1;
        totals.response_seconds += response.as_secs_f64();
    }

    /// Notes the end of a flush, with the summed wait of the hosts that it was for.
    pub fn flush_ended(&mut self, at: Duration, hosts_waited: Option<Duration>) {
        self.advance(at);
        self.on_device -= 1;
        let Some(waited) = hosts_waited else { return self.copy_commands.flushes += 1.0 };
        self.host_commands.flushes += 1.0;
        self.sample.host.flushes += 1.0;
        self.sample.host_response_seconds += waited.as_secs_f64();
        self.totals.flushes += 1;
        self.totals.flush_seconds += waited.as_secs_f64();
    }

    pub fn copy_served(&mut self, bytes: u64) {
        self.sample.copy_bytes += bytes;
        self.totals.copy_bytes += bytes;
    }

    pub fn totals(&self, saturated: bool) -> Totals {
        Totals { io_errors: self.sample.io_errors, saturated, ..self.totals }
    }

    /// Counts a failed command, and returns how many there have been.
    pub fn failed(&mut self) -> u64 {
        self.sample.io_errors += 1;
        self.sample.io_errors
    }

    /// Ends the interval. `foreign` turns what the drive sent into what others sent.
    pub fn sample(
        &mut self,
        now: Duration,
        model: &DriveModel,
        saturated: bool,
        foreign: impl FnOnce(Load) -> Load,
    ) -> DriveSample {
        self.advance(now);
        let seconds = now.saturating_sub(std::mem::replace(&mut self.sampled, now)).as_secs_f64();
        let utilization = |load: Load| match model.utilization(&load) {
            0.0 => 0.0,
            drive_seconds => (drive_seconds / seconds).min(1.0),
        };
        let next = DriveSample { io_errors: self.sample.io_errors, ..DriveSample::default() };
        let sample = DriveSample {
            host_utilization: utilization(std::mem::take(&mut self.host_commands)),
            copy_utilization: utilization(std::mem::take(&mut self.copy_commands)),
            foreign_utilization: utilization(foreign(std::mem::take(&mut self.sent))),
            saturated,
            ..std::mem::replace(&mut self.sample, next)
        };
        self.note_utilization(&sample, seconds);
        sample
    }

    fn note_utilization(&mut self, sample: &DriveSample, seconds: f64) {
        self.window.host += sample.host_utilization * seconds;
        self.window.copy += sample.copy_utilization * seconds;
        self.window.foreign += sample.foreign_utilization * seconds;
        self.window_seconds += seconds;
        if self.window_seconds >= UTILIZATION_WINDOW_SECONDS {
            let Utilization { host, copy, foreign } = std::mem::take(&mut self.window);
            let seconds = std::mem::take(&mut self.window_seconds);
            self.totals.utilization = Utilization {
                host: host / seconds,
                copy: copy / seconds,
                foreign: foreign / seconds,
            };
        }
    }

    fn advance(&mut self, to: Duration) {
        let elapsed = to.saturating_sub(self.counted);
        self.counted += elapsed;
        if self.on_device > 0 {
            self.sample.busy_seconds += elapsed.as_secs_f64();
        }
    }
}
