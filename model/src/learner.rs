//! Learns a [`DriveModel`], first from a probe and then from live requests.
//!
//! The probe asks for just the requests that separate the model's terms. Live traffic may have
//! one size or one depth, so it only corrects the model, window by window, and leaves alone
//! whatever the window says nothing about:
//!
//! - Requests that found the drive idle correct the overheads and the bandwidth.
//! - The time spent at each depth corrects the parallelism.
//! - Flushes correct the time of a flush.
//! - Bursts that end in stalls show a limit on the drive's rate: see `rate_limit`.
//!
//! Times are durations since any fixed start.

mod rate_limit;

use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::rate_limit::RateLimit;
use self::rate_limit::Watch;
use crate::drive_model::{DriveModel, RequestCost};
use crate::io_scheduler::MAX_DEPTH;

/// How often the model is corrected.
const WINDOW: Duration = Duration::from_secs(1);

/// A window keeps only its first requests, so a fast drive pays next to nothing for learning.
const WINDOW_REQUESTS: usize = 2048;

/// A measurement is cut off at this multiple of what was expected, so one stall cannot wreck the
/// model. A drive that really became that slow is followed over several windows.
const OUTLIER: f64 = 4.0;

/// The number of requests in a window that weighs as much as everything learned before.
const PRIOR_REQUESTS: f64 = 100.0;

/// No request is taken to be faster than this, which keeps every quotient finite.
const MIN_SECONDS: f64 = 1e-7;

/// No request's overhead, and no flush, is taken to be longer than this.
const MAX_SECONDS: f64 = 60.0;

/// No drive is taken to move bytes faster than this.
const MAX_BYTES_PER_SECOND: f64 = 1e11;

/// What a request did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Work {
    /// It read.
    Read,
    /// It wrote.
    Write,
    /// It made earlier writes durable.
    Flush,
    /// It took the drive's time in a way that the model does not describe, or it failed.
    Other,
}

/// One request that the drive has finished.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Observation {
    /// What it did.
    pub work: Work,
    /// How much it carried.
    pub bytes: u32,
    /// Whether it began where the one before it ended.
    pub sequential: bool,
    /// When it reached the drive.
    pub began: Duration,
    /// When it completed.
    pub ended: Duration,
}

impl Observation {
    fn seconds(&self) -> f64 {
        self.ended.saturating_sub(self.began).as_secs_f64()
    }

    fn expected_seconds(&self, cost: &RequestCost) -> f64 {
        cost.seconds(1.0, self.bytes.into(), self.sequential.into()).max(MIN_SECONDS)
    }
}

/// What a probe saw of reads, or of writes. The first three ran one request at a time.
#[derive(Debug, Clone, Default)]
pub struct Probe {
    /// Small requests at random places.
    pub random: Vec<Observation>,
    /// Small requests, each beginning where the last ended.
    pub sequential: Vec<Observation>,
    /// Large requests, each beginning where the last ended.
    pub large: Vec<Observation>,
    /// Requests like those of `random`, many at a time.
    pub deep: Vec<Observation>,
}

impl Probe {
    /// Below this, a probe's few requests cannot tell parallelism from luck.
    const LEAST_PARALLELISM: f64 = 1.5;

    /// The costs that explain the probe.
    pub fn cost(&self) -> RequestCost {
        let (random_bytes, mut random_seconds) = typical(&self.random);
        let (small_bytes, small_seconds) = typical(&self.sequential);
        let (large_bytes, large_seconds) = typical(&self.large);
        // If noise made small requests look slower than large ones, the bytes still cost something.
        let transfer_seconds = (large_seconds - small_seconds).max(large_seconds / 4.0);
        let bytes_per_second = (large_bytes - small_bytes).max(1.0) / transfer_seconds;

        let began = self.deep.iter().map(|request| request.began).min().unwrap_or_default();
        let ended = self.deep.iter().map(|request| request.ended).max().unwrap_or_default();
        let span_seconds = ended.saturating_sub(began).as_secs_f64().max(MIN_SECONDS);
        let (alone, deep) = (self.random.len() as f64, self.deep.len() as f64);
        let mut parallelism = deep * random_seconds / span_seconds;
        if parallelism < Self::LEAST_PARALLELISM {
            // The deep requests were served one by one, so they are more samples of the same time.
            let deep_seconds = span_seconds.min(deep * random_seconds * Self::LEAST_PARALLELISM);
            random_seconds = (alone * random_seconds + deep_seconds) / (alone + deep);
            parallelism = 1.0;
        }
        bounded(RequestCost {
            overhead_seconds: random_seconds - random_bytes / bytes_per_second,
            sequential_overhead_seconds: small_seconds - small_bytes / bytes_per_second,
            bytes_per_second,
            parallelism,
        })
    }
}

/// The typical time of flushes that each ran alone, or zero without any.
pub fn probed_flush_seconds(flushes: &[Observation]) -> f64 {
    if flushes.is_empty() { 0.0 } else { typical(flushes).1 }
}

/// The mean bytes and seconds of like requests, without the outliers.
fn typical(requests: &[Observation]) -> (f64, f64) {
    let mut seconds: Vec<f64> = requests.iter().map(Observation::seconds).collect();
    seconds.sort_by(f64::total_cmp);
    let median = seconds.get(seconds.len() / 2).copied().unwrap_or(0.0);
    seconds.retain(|&seconds| seconds <= median * OUTLIER);
    let bytes: f64 = requests.iter().map(|request| f64::from(request.bytes)).sum();
    let mean = |sum: f64, count: usize| sum / count.max(1) as f64;
    (mean(bytes, requests.len()), mean(seconds.iter().sum(), seconds.len()).max(MIN_SECONDS))
}

/// The nearest costs that a drive could have. Not-a-number becomes a bound too.
fn bounded(cost: RequestCost) -> RequestCost {
    let within = |value: f64, least: f64, most: f64| value.max(least).min(most);
    RequestCost {
        overhead_seconds: within(cost.overhead_seconds, MIN_SECONDS, MAX_SECONDS),
        sequential_overhead_seconds: within(cost.sequential_overhead_seconds, 0.0, MAX_SECONDS),
        bytes_per_second: within(cost.bytes_per_second, 1e3, MAX_BYTES_PER_SECOND),
        parallelism: within(cost.parallelism, 1.0, MAX_DEPTH as f64),
    }
}

/// All that is known of a drive's speed, in the form in which it is stored.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Learned {
    /// What requests cost while no limit holds them back.
    #[serde(flatten)]
    pub unlimited: DriveModel,
    /// For reads, then writes.
    #[serde(default)]
    pub limits: [RateLimit; 2],
}

impl From<DriveModel> for Learned {
    fn from(unlimited: DriveModel) -> Self {
        Self { unlimited, limits: Default::default() }
    }
}

/// Keeps a drive's model in step with its live requests.
#[derive(Debug, Clone)]
pub struct Learner {
    /// For reads, then writes.
    costs: [RequestCost; 2],
    flush_seconds: f64,
    limits: [RateLimit; 2],
    watches: [Watch; 2],
    window: Vec<Observation>,
    /// The last completion before the window. What began earlier overlapped requests now gone.
    window_began: Duration,
    latest: Duration,
    corrected: Duration,
}

impl Learner {
    /// Starts from a probed or stored model. Impossible values are brought within bounds.
    pub fn new(start: impl Into<Learned>) -> Self {
        let Learned { unlimited, limits } = start.into();
        Self {
            costs: [unlimited.read, unlimited.write].map(bounded),
            flush_seconds: MAX_SECONDS.min(unlimited.flush_seconds.max(0.0)),
            limits,
            watches: Default::default(),
            window: Vec::new(),
            window_began: Duration::ZERO,
            latest: Duration::ZERO,
            corrected: Duration::ZERO,
        }
    }

    /// What is known so far. Every value is finite, and no request is free.
    pub fn model(&self) -> DriveModel {
        let [read, write] = [0, 1].map(|kind| bounded(self.limits[kind].apply(self.costs[kind])));
        DriveModel { read, write, flush_seconds: self.flush_seconds }
    }

    /// What a later learner of the same drive should start from.
    pub fn learned(&self) -> Learned {
        let [read, write] = self.costs;
        let unlimited = DriveModel { read, write, flush_seconds: self.flush_seconds };
        Learned { unlimited, limits: self.limits }
    }

    /// Notes a request. Give it every one, in about the order in which they complete.
    pub fn observe(&mut self, request: Observation) {
        self.latest = self.latest.max(request.ended);
        if matches!(request.work, Work::Read | Work::Write) {
            let kind = usize::from(request.work == Work::Write);
            self.watches[kind].observe_live(&request, &self.costs[kind], &mut self.limits[kind]);
        }
        if self.window.len() < WINDOW_REQUESTS {
            self.window.push(request);
        }
    }

    /// Corrects the model and returns it, if a window has passed.
    pub fn correct(&mut self) -> Option<DriveModel> {
        if self.latest < self.corrected + WINDOW {
            return None;
        }
        self.window.sort_unstable_by_key(|request| request.began);
        let alone = self.served_alone();
        for (cost, work) in self.costs.iter_mut().zip([Work::Read, Work::Write]) {
            *cost = correct_cost(*cost, alone.iter().filter(|request| request.work == work));
        }
        let flushing_seconds = self.correct_flush();
        self.window.retain(|request| request.work != Work::Flush);
        // A flush holds other requests up on some drives and not on others.
        let may_have_waited = flushing_seconds > 0.05 * WINDOW.as_secs_f64();
        if !may_have_waited && self.window.iter().all(|request| request.work != Work::Other) {
            self.correct_parallelism(alone.len());
        }
        self.window.clear();
        (self.window_began, self.corrected) = (self.latest, self.latest);
        Some(self.model())
    }

    /// Corrects the time of a flush, and returns how long the window's flushes took together.
    /// A flush is timed from the end of the requests that were ahead of it.
    fn correct_flush(&mut self) -> f64 {
        /// The number of flushes in a window that weighs as much as everything learned before.
        const PRIOR_FLUSHES: f64 = 10.0;
        /// No flush shorter than this is an outlier, however quick the earlier ones were.
        const ORDINARY_SECONDS: f64 = 0.02;

        let longest = (OUTLIER * self.flush_seconds).clamp(ORDINARY_SECONDS, MAX_SECONDS);
        let (mut busy_until, mut flushes, mut seconds) = (Duration::ZERO, 0.0, 0.0);
        for request in &self.window {
            if request.work == Work::Flush {
                let ahead = Some(busy_until).filter(|&until| until < request.ended);
                let began = request.began.max(ahead.unwrap_or_default());
                seconds += request.ended.saturating_sub(began).as_secs_f64().min(longest);
                flushes += 1.0;
            }
            busy_until = busy_until.max(request.ended);
        }
        // A model that was stored without a flush time has nothing to weigh against.
        let prior = if self.flush_seconds > 0.0 { PRIOR_FLUSHES } else { 0.0 };
        if flushes > 0.0 {
            self.flush_seconds = (prior * self.flush_seconds + seconds) / (prior + flushes);
        }
        seconds
    }

    /// The requests that found the drive idle and did not arrive in a batch.
    fn served_alone(&self) -> Vec<Observation> {
        let mut busy_until = self.window_began;
        let mut alone = Vec::new();
        for batch in self.window.chunk_by(|a, b| a.began == b.began) {
            if let [request] = batch
                && request.began >= busy_until
            {
                alone.push(*request);
            }
            busy_until = batch.iter().fold(busy_until, |until, request| until.max(request.ended));
        }
        alone
    }

    /// A drive with parallelism `p` that holds `n` requests does `min(n, p)` seconds of service
    /// each second. Summed over the window, that should equal the service that its requests
    /// needed. This takes a damped Newton step towards the `p` for which it does.
    fn correct_parallelism(&mut self, served_alone: usize) {
        /// Requests that took this much longer than the model allows were queueing.
        const QUEUEING: f64 = 0.8;
        const DAMPING: f64 = 0.5;

        let mut needed = [0.0; 2];
        for request in &self.window {
            let kind = usize::from(request.work == Work::Write);
            needed[kind] += request.expected_seconds(&self.costs[kind]);
        }
        let drive_seconds = [0, 1].map(|kind| needed[kind] / self.costs[kind].parallelism);
        let needed = needed[0] + needed[1];
        let parallelism = needed / (drive_seconds[0] + drive_seconds[1]);

        let (mut offered, mut while_full, mut while_overlapping) = (0.0, 0.0, 0.0);
        for (depth, seconds) in self.seconds_at_each_depth() {
            let service = seconds * depth.min(parallelism);
            offered += service;
            while_full += if depth > parallelism { service } else { 0.0 };
            while_overlapping += if depth > 1.0 { service } else { 0.0 };
        }
        if offered < MIN_SECONDS {
            return;
        }
        let ratio = (needed / offered).clamp(1.0 / OUTLIER, OUTLIER);
        // Only time at a depth past `p` bears on `p`, unless `p` is plainly too high.
        let evidence = if ratio < QUEUEING { while_overlapping } else { while_full } / offered;
        let requests = self.window.len() as f64;
        let step = DAMPING * evidence * requests / (requests + PRIOR_REQUESTS);

        for (cost, seconds) in self.costs.iter_mut().zip(drive_seconds) {
            cost.parallelism *= ratio.powf(step * seconds * parallelism / needed);
            // A drive that never idles has no other way to show that it has become slower.
            if cost.parallelism < 1.0 && served_alone == 0 {
                cost.overhead_seconds /= cost.parallelism;
                cost.sequential_overhead_seconds /= cost.parallelism;
                cost.bytes_per_second *= cost.parallelism;
            }
            *cost = bounded(*cost);
        }
    }

    /// The window as stretches of time, each with the number of requests then on the drive.
    fn seconds_at_each_depth(&self) -> impl Iterator<Item = (f64, f64)> + use<> {
        let mut changes: Vec<(Duration, i32)> =
            self.window.iter().flat_map(|each| [(each.began, 1), (each.ended, -1)]).collect();
        changes.sort_unstable();
        let (mut depth, mut since) = (0, self.window_began);
        changes.into_iter().map(move |(at, change)| {
            let stretch = (f64::from(depth), at.saturating_sub(since).as_secs_f64());
            (depth, since) = (depth + change, since.max(at));
            stretch
        })
    }
}

/// Corrects the overhead, the sequential overhead and the time per byte with a Kalman update.
///
/// A request's time is linear in the three. Each is uncertain in proportion to its own size, so
/// traffic of one size changes the terms that make up that size's time, and hardly the others.
fn correct_cost<'a>(
    cost: RequestCost,
    requests: impl Iterator<Item = &'a Observation>,
) -> RequestCost {
    /// Like requests are averaged, so that a common size does not drown out a rare one.
    #[derive(Clone, Copy, Default)]
    struct Group {
        requests: f64,
        bytes: f64,
        seconds: f64,
    }
    let mut groups = [[Group::default(); u32::BITS as usize]; 2];
    for request in requests {
        let size_class = request.bytes.max(1).ilog2() as usize;
        let group = &mut groups[usize::from(request.sequential)][size_class];
        group.requests += 1.0;
        group.bytes += f64::from(request.bytes);
        group.seconds += request.seconds().min(OUTLIER * request.expected_seconds(&cost));
    }

    let mut terms =
        [cost.overhead_seconds, cost.sequential_overhead_seconds, 1.0 / cost.bytes_per_second];
    // An overhead may be near zero. Measured against a small request, it can still grow.
    let small_transfer = 4096.0 * terms[2];
    let scales = [terms[0] + small_transfer, terms[1] + small_transfer, terms[2]];
    let mut covariance = [[0.0; 3]; 3];
    for (term, scale) in scales.into_iter().enumerate() {
        covariance[term][term] = scale * scale / PRIOR_REQUESTS;
    }
    let dot = |a: [f64; 3], b: [f64; 3]| a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
    for (groups, sequential) in groups.iter().zip([0.0, 1.0]) {
        for group in groups.iter().filter(|group| group.requests > 0.0) {
            let factors = [1.0 - sequential, sequential, group.bytes / group.requests];
            let expected = dot(factors, terms).max(MIN_SECONDS);
            // A busy second is no better a guide to the next one than a moderate second is.
            let noise = expected * expected / group.requests.min(PRIOR_REQUESTS / 2.0);
            let spread = covariance.map(|row| dot(row, factors));
            let variance = dot(factors, spread) + noise;
            for term in 0..3 {
                let gain = spread[term] / variance;
                terms[term] += gain * (group.seconds / group.requests - expected);
                covariance[term] =
                    [0, 1, 2].map(|other| covariance[term][other] - gain * spread[other]);
            }
        }
    }
    bounded(RequestCost {
        overhead_seconds: terms[0],
        sequential_overhead_seconds: terms[1],
        bytes_per_second: 1.0 / terms[2].max(scales[2] / OUTLIER),
        parallelism: cost.parallelism,
    })
}

#[cfg(test)]
mod tests;
