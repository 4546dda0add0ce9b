//! The response times that the demo's clients saw.
//!
//! A request belongs to the phase in which it was due, so a slow one cannot slip out of a
//! measurement by finishing after it.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::Result;
use hdrhistogram::Histogram;
use parking_lot::Mutex;
use serde::Serialize;

use super::scenario::{Phase, Schedule};

/// How many seconds of history are kept for the display.
const HISTORY_SECONDS: usize = 60;

/// The response over one of the two measurements.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Measurement {
    pub mean_ms: f64,
    pub p99_ms: f64,
    pub requests: u64,
    /// The part of the mean that passed before a request was sent. It grows on a busy machine.
    pub mean_late_ms: f64,
}

/// Collects response times from many tasks.
pub struct Responses {
    schedule: Schedule,
    collected: Mutex<Collected>,
}

struct Collected {
    before: Window,
    after: Window,
    /// The requests answered in each of the latest seconds, oldest first.
    history: VecDeque<Second>,
}

struct Window {
    response_microseconds: Histogram<u64>,
    summed_late: Duration,
}

struct Second {
    number: u64,
    requests: u32,
    summed: Duration,
}

impl Responses {
    pub fn new(schedule: Schedule) -> Result<Self> {
        let collected =
            Collected { before: Window::new()?, after: Window::new()?, history: VecDeque::new() };
        Ok(Self { schedule, collected: Mutex::new(collected) })
    }

    /// Records a request that was due at `due` after the load's start and was sent `late`.
    pub fn record(&self, due: Duration, late: Duration, response: Duration) {
        let mut collected = self.collected.lock();
        match self.schedule.phase(due) {
            Phase::Before => collected.before.record(late, response),
            Phase::After => collected.after.record(late, response),
            Phase::Moving => {}
        }
        let number = (due + response).as_secs();
        match collected.history.back_mut() {
            Some(second) if second.number >= number => {
                second.requests += 1;
                second.summed += response;
            }
            _ => collected.history.push_back(Second { number, requests: 1, summed: response }),
        }
        if collected.history.len() > HISTORY_SECONDS {
            collected.history.pop_front();
        }
    }

    /// The measurement with the planner paused.
    pub fn before(&self) -> Measurement {
        self.collected.lock().before.measurement()
    }

    /// The measurement at the end.
    pub fn after(&self) -> Measurement {
        self.collected.lock().after.measurement()
    }

    /// The mean response in each of the latest seconds that have ended by `elapsed`, oldest first.
    pub fn history_ms(&self, elapsed: Duration) -> Vec<f64> {
        let collected = self.collected.lock();
        let ended = collected.history.iter().filter(|second| second.number < elapsed.as_secs());
        ended.map(|second| (second.summed / second.requests).as_secs_f64() * 1e3).collect()
    }
}

impl Window {
    fn new() -> Result<Self> {
        Ok(Self { response_microseconds: Histogram::new(3)?, summed_late: Duration::ZERO })
    }

    fn record(&mut self, late: Duration, response: Duration) {
        self.response_microseconds += response.as_micros() as u64;
        self.summed_late += late;
    }

    fn measurement(&self) -> Measurement {
        let microseconds = &self.response_microseconds;
        let late_microseconds = self.summed_late.as_micros() as u64 / microseconds.len().max(1);
        Measurement {
            mean_late_ms: late_microseconds as f64 / 1e3,
            mean_ms: microseconds.mean().round() / 1e3,
            p99_ms: microseconds.value_at_quantile(0.99) as f64 / 1e3,
            requests: microseconds.len(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_counts_in_the_phase_in_which_it_was_due() {
        let ms = Duration::from_millis;
        let responses = Responses::new(Schedule { duration: ms(4_000) }).unwrap();
        for (due, response) in [(0, 2), (1_000, 50), (999, 2_500), (3_000, 1)] {
            responses.record(ms(due), ms(response) / 2, ms(response));
        }
        let before = responses.before();
        assert_eq!(before.requests, 2);
        assert!((before.mean_ms - 1_251.0).abs() < 2.0 && (before.p99_ms - 2_500.0).abs() < 3.0);
        assert_eq!(
            responses.after(),
            Measurement { mean_ms: 1.0, p99_ms: 1.0, requests: 1, mean_late_ms: 0.5 }
        );
        assert_eq!(responses.history_ms(ms(3_500)), [2.0, 50.0]);
    }
}
