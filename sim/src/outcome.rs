//! What a run measured.

use hdrhistogram::Histogram;

use crate::Recording;

/// A run is cut into this many equal spans of time.
pub(crate) const MOMENTS: usize = 120;

/// Drives are overloaded if more than 1% of requests take longer than this. No queue of a healthy
/// drive is that long.
const OVERLOADED_P99_MS: f64 = 1_000.0;

/// A short trace ends before its queue is that long. Its drives are overloaded if they finish late
/// by this share of its duration, and by this time.
const OVERLOADED_LAG_SHARE: f64 = 0.1;
const OVERLOADED_LAG_SECONDS: f64 = 0.25;

/// What one method did with one recording.
#[derive(Debug, Clone, PartialEq)]
pub struct Outcome {
    /// The mean response of all requests.
    pub mean_ms: f64,
    /// The response that 99% of requests met.
    pub p99_ms: f64,
    /// The mean response of the requests that arrived while a page was moving, if any did.
    pub relocating_mean_ms: Option<f64>,
    /// The fraction of requests that never reached the slowest tier.
    pub fast_hit_ratio: f64,
    /// The bytes copied between tiers in both directions, cache fills and write-backs included.
    pub moved_bytes: u64,
    /// The part of them that went to a faster tier.
    pub promoted_bytes: u64,
    /// The requests over the time until the last one completed.
    pub requests_per_second: f64,
    /// Whether the drives fell behind the trace, so that the responses mostly measure a backlog.
    pub is_overloaded: bool,
    /// The plans that the checker refused. Any is a fault of the planner.
    pub refused_plans: u64,
    /// The run in equal spans of time, in which requests count where they arrived.
    pub timeline: Vec<Moment>,
    /// What the read caches did, if the set-up has any.
    pub caches: Option<CacheOutcome>,
}

/// What the read caches did. A read counts once for each chunk that it touches.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct CacheOutcome {
    /// The fraction of reads that the client's cache answered, if it got any.
    pub client_hit_ratio: Option<f64>,
    /// The fraction of the other reads that the server's cache answered, if it got any.
    pub server_hit_ratio: Option<f64>,
    /// The fraction of the server's blocks that the client held too, over the run.
    pub duplication: Option<f64>,
}

/// One span of a run.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Moment {
    /// The requests that arrived.
    pub requests: u64,
    /// Those that never reached the slowest tier.
    pub fast_hits: u64,
    /// Those that arrived while a page was moving.
    pub relocating_requests: u64,
    /// The sum of their responses.
    pub response_ms: f64,
    /// The bytes copied between tiers.
    pub moved_bytes: u64,
}

impl Moment {
    /// The mean response, if any request arrived.
    pub fn mean_ms(&self) -> Option<f64> {
        (self.requests > 0).then(|| self.response_ms / self.requests as f64)
    }
}

impl<'a> std::iter::Sum<&'a Moment> for Moment {
    fn sum<I: Iterator<Item = &'a Self>>(moments: I) -> Self {
        moments.fold(Self::default(), |sum, moment| Self {
            requests: sum.requests + moment.requests,
            fast_hits: sum.fast_hits + moment.fast_hits,
            relocating_requests: sum.relocating_requests + moment.relocating_requests,
            response_ms: sum.response_ms + moment.response_ms,
            moved_bytes: sum.moved_bytes + moment.moved_bytes,
        })
    }
}

/// A host's request, from its arrival until its last piece is done.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Underway {
    pub arrival_nanos: u64,
    pub unfinished: u32,
    pub is_fast: bool,
    pub met_relocation: bool,
}

/// Adds up a run as it goes.
pub(crate) struct Meter<'a> {
    recording: &'a Recording,
    response_nanos: Histogram<u64>,
    timeline: Vec<Moment>,
    relocating_ms: f64,
    promoted_bytes: u64,
    last_nanos: u64,
}

impl<'a> Meter<'a> {
    pub fn new(recording: &'a Recording) -> Self {
        Self {
            recording,
            response_nanos: Histogram::new_with_max(u64::MAX, 3).expect("the bounds are valid"),
            timeline: vec![Moment::default(); MOMENTS],
            relocating_ms: 0.0,
            promoted_bytes: 0,
            last_nanos: 0,
        }
    }

    pub fn served(&mut self, now_nanos: u64, request: &Underway) {
        let nanos = now_nanos - request.arrival_nanos;
        self.response_nanos.saturating_record(nanos);
        self.last_nanos = now_nanos;
        let moment = &mut self.timeline[self.recording.span_of(request.arrival_nanos, MOMENTS)];
        moment.requests += 1;
        moment.fast_hits += u64::from(request.is_fast);
        moment.response_ms += nanos as f64 * 1e-6;
        if request.met_relocation {
            moment.relocating_requests += 1;
            self.relocating_ms += nanos as f64 * 1e-6;
        }
    }

    pub fn moved(&mut self, now_nanos: u64, bytes: u64, is_promotion: bool) {
        self.timeline[self.recording.span_of(now_nanos, MOMENTS)].moved_bytes += bytes;
        self.promoted_bytes += if is_promotion { bytes } else { 0 };
    }

    pub fn finish(self, refused_plans: u64, caches: Option<CacheOutcome>) -> Outcome {
        let all: Moment = self.timeline.iter().sum();
        let p99_ms = self.response_nanos.value_at_quantile(0.99) as f64 * 1e-6;
        let seconds = self.recording.duration().as_secs_f64();
        let lag_seconds = self.last_nanos as f64 * 1e-9 - seconds;
        let is_behind = p99_ms > OVERLOADED_P99_MS
            || lag_seconds > OVERLOADED_LAG_SECONDS.max(OVERLOADED_LAG_SHARE * seconds);
        Outcome {
            mean_ms: all.response_ms / all.requests as f64,
            p99_ms,
            relocating_mean_ms: (all.relocating_requests > 0)
                .then(|| self.relocating_ms / all.relocating_requests as f64),
            fast_hit_ratio: all.fast_hits as f64 / all.requests as f64,
            moved_bytes: all.moved_bytes,
            promoted_bytes: self.promoted_bytes,
            requests_per_second: all.requests as f64 * 1e9 / self.last_nanos.max(1) as f64,
            // A trace without times has no rate to keep up with.
            is_overloaded: is_behind && seconds > 0.0,
            refused_plans,
            timeline: self.timeline,
            caches,
        }
    }
}
