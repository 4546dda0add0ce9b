//! Tells clients that wait for their answers from those that do not, and says how many they are.
//!
//! A request that arrives at random finds as many others outstanding as there are on average, L.
//! One of N clients that each wait for an answer never finds its own, so it finds L (N − 1) / N.
//! Owners count what each request finds, and the difference gives N.

use serde::{Deserialize, Serialize};

use crate::ids::PageIndex;
use crate::load::Load;
use crate::units::CHUNK_BYTES;

/// What has been counted fades to 1/e in this time.
const FADING_SECONDS: f64 = 5.0;
/// Fewer requests than this tell nothing.
const LEAST_REQUESTS: f64 = 20.0;
/// On a saturated drive, a volume with this share of the queue gets only what the drive can give.
const QUEUE_SHARE: f64 = 0.25;

/// A drive that hosts keep this busy is as good as saturated.
const FULL_UTILIZATION: f64 = 0.9;
/// A volume commits if it has this many flushes for each request.
const COMMIT_SHARE: f64 = 0.05;
/// From this utilization, the drive holds a committing volume's clients up more than their own work.
const BUSY_UTILIZATION: f64 = 0.7;

/// The busiest drive that a volume uses.
#[derive(Debug, Clone, Copy, Default)]
pub struct Bottleneck {
    /// The fraction of it that hosts take. It is 1 on a saturated drive.
    pub utilization: f64,
    /// The mean number of requests on it.
    pub queue: f64,
}

/// A closed loop: clients that each send a request, wait for its answer, and think.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Clients {
    /// How many there are, which is the most requests that they have outstanding.
    pub depth: f64,
    /// The time from an answer to the next request.
    #[serde(default)]
    pub think_seconds: f64,
    /// What they have lately asked for, per second. Without it, the current interval's load.
    #[serde(default)]
    pub load: Load,
    /// How that divides among pages. Without it, as their heat does.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pages: Vec<PageRequests>,
}

impl Clients {
    /// The same clients, with the mix of reads, writes and flushes that these pages have had.
    pub fn on_pages(self, pages: Vec<PageRequests>) -> Self {
        let sum = |of: fn(&PageRequests) -> f32| pages.iter().map(of).map(f64::from).sum::<f64>();
        let (reads, writes, flushes) =
            (sum(|it| it.reads), sum(|it| it.writes), sum(|it| it.flushes));
        if reads + writes < LEAST_REQUESTS {
            return self;
        }
        let (was, scale) = (self.load, self.load.requests() / (reads + writes));
        let bytes = |bytes: f64, before: f64, now: f64| {
            (bytes / before.max(1e-9)).min(CHUNK_BYTES.into()) * now * scale
        };
        let load = Load {
            reads: reads * scale,
            writes: writes * scale,
            read_bytes: bytes(was.read_bytes, was.reads, reads),
            write_bytes: bytes(was.write_bytes, was.writes, writes),
            flushes: flushes.min(writes) * scale,
            ..was
        };
        Self { load, pages, ..self }
    }
}

/// A page's requests over the last few seconds. Only their proportions matter.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct PageRequests {
    /// Its position in the volume.
    pub index: PageIndex,
    /// Read requests.
    pub reads: f32,
    /// Write requests.
    pub writes: f32,
    /// Its share of the flushes of its drive.
    pub flushes: f32,
}

/// A volume's requests over the last few seconds.
#[derive(Debug, Clone, Copy, Default)]
pub struct Concurrency {
    seconds: f64,
    load: Load,
    response_seconds: f64,
    found: f64,
}

impl Concurrency {
    /// Adds a report. `found` sums, over its requests, the others that were outstanding when each
    /// arrived. Without it, they are taken to have arrived at random.
    pub fn record(&mut self, seconds: f64, load: Load, response_seconds: f64, found: Option<f64>) {
        let kept = (-seconds / FADING_SECONDS).exp();
        let at_random = || load.requests() * response_seconds / seconds.max(1e-3);
        *self = Self {
            seconds: self.seconds * kept + seconds,
            load: self.load * kept + load,
            response_seconds: self.response_seconds * kept + response_seconds,
            found: self.found * kept + found.unwrap_or_else(at_random),
        };
    }

    /// The clients, if their depth bounds their load.
    pub fn clients(&self, drive: Bottleneck) -> Option<Clients> {
        let requests = self.load.requests();
        if requests < LEAST_REQUESTS || self.seconds < 1e-3 || self.response_seconds <= 0.0 {
            return None;
        }
        let outstanding = self.response_seconds / self.seconds;
        let depth = outstanding / (outstanding - self.found / requests);
        // Clients that mostly think are as good as random, and their number is hard to tell.
        let mut depth = if (1.0..=2.0 * outstanding + 1.5).contains(&depth) {
            depth.max(outstanding)
        } else if drive.utilization > FULL_UTILIZATION && outstanding >= QUEUE_SHARE * drive.queue {
            outstanding
        } else {
            return None;
        };
        // A database's clients wait for each other's commits, which looks like thinking and
        // shortens with the response. Only those that leave the drive idle are taken to think.
        if self.load.flushes > COMMIT_SHARE * requests && drive.utilization > BUSY_UTILIZATION {
            depth = depth.min(outstanding / drive.utilization.min(1.0));
        }
        let load = self.load * self.seconds.recip();
        let think_seconds = (depth - outstanding) / load.requests();
        let clients = Clients { depth, think_seconds, load, pages: Vec::new() };
        (depth <= 1e6 && think_seconds <= 60.0 && load.is_plausible()).then_some(clients)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 100 reads a second that each take `response_ms`, and each find `found` others.
    fn watched(response_ms: f64, found: f64) -> Concurrency {
        let mut watched = Concurrency::default();
        let load = Load { reads: 100.0, ..Load::default() };
        (0..10).for_each(|_| watched.record(1.0, load, response_ms / 10.0, Some(100.0 * found)));
        watched
    }

    #[test]
    fn depth_and_think_time_follow_from_what_requests_find() {
        let clients = watched(30.0, 2.25).clients(Bottleneck::default()).unwrap();
        assert!((clients.depth - 4.0).abs() < 1e-9 && (clients.think_seconds - 0.01).abs() < 1e-9);
        assert_eq!(watched(5.0, 0.0).clients(Bottleneck::default()).unwrap().depth, 1.0);
    }

    #[test]
    fn clients_that_commit_to_a_busy_drive_are_taken_to_wait_and_not_to_think() {
        let mut watched = watched(30.0, 2.25);
        watched.load.flushes = watched.load.reads / 4.0;
        let depth =
            |utilization| watched.clients(Bottleneck { utilization, queue: 3.0 }).unwrap().depth;
        assert_eq!([0.5, 0.9, 1.0].map(|it| (10.0 * depth(it)).round()), [40.0, 33.0, 30.0]);
    }

    #[test]
    fn random_and_bursty_arrivals_are_a_closed_loop_only_if_they_fill_a_drive() {
        let full = |queue| Bottleneck { utilization: 1.0, queue };
        for found in [2.9, 3.0, 9.0] {
            assert_eq!(watched(30.0, found).clients(Bottleneck::default()), None);
            assert_eq!(watched(30.0, found).clients(full(32.0)), None);
            assert!((watched(30.0, found).clients(full(4.0)).unwrap().depth - 3.0).abs() < 1e-9);
        }
    }
}
