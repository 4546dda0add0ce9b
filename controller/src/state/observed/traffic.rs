//! Host traffic, and its rate over the last few seconds.

use ballast_model::ids::DriveId;
use ballast_model::load::Load;
use smallvec::SmallVec;

use crate::wire::VolumeReport;

/// The figures that the API shows fade to 1/e in this time.
const SHOWN_SECONDS: f64 = 3.0;

fn kept_after(seconds: f64) -> f64 {
    (-seconds / SHOWN_SECONDS).exp()
}

/// A total per second over the last few seconds.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Rate<T> {
    total: T,
    seconds: f64,
}

impl<T: Copy + std::ops::Add<Output = T> + std::ops::Mul<f64, Output = T>> Rate<T> {
    pub fn record(&mut self, seconds: f64, amount: T) {
        let kept = kept_after(seconds);
        *self = Self { total: self.total * kept + amount, seconds: self.seconds * kept + seconds };
    }

    pub fn per_second(&self) -> T {
        self.total * if self.seconds > 1e-6 { self.seconds.recip() } else { 0.0 }
    }
}

/// A replica's host requests to each drive over the last few seconds.
#[derive(Debug, Default)]
pub(crate) struct RequestsByDrive {
    /// The faded length of the reports so far, as in [`Rate`].
    seconds: f64,
    requests: SmallVec<[(DriveId, f64); 2]>,
}

impl RequestsByDrive {
    /// Begins a report that covers `seconds`. Its requests follow, since they come with its pages.
    pub fn begin_report(&mut self, seconds: f64) {
        let kept = kept_after(seconds);
        self.seconds = self.seconds * kept + seconds;
        self.requests.retain(|(_, requests)| {
            *requests *= kept;
            *requests >= Traffic::LEAST_REQUESTS
        });
    }

    pub fn add(&mut self, drive: DriveId, requests: f64) {
        match self.requests.iter_mut().find(|(known, _)| *known == drive) {
            Some((_, total)) => *total += requests,
            None => self.requests.push((drive, requests)),
        }
    }

    pub fn per_second(&self, drive: DriveId) -> f64 {
        let found = self.requests.iter().find(|(known, _)| *known == drive);
        Rate { total: found.map_or(0.0, |&(_, total)| total), seconds: self.seconds }.per_second()
    }
}

/// Host requests and the sum of their response times.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Traffic {
    pub load: Load,
    pub response_seconds: f64,
}

impl Traffic {
    /// Below this, what is left is the faded trace of requests that ended long ago.
    const LEAST_REQUESTS: f64 = 0.01;

    pub fn of(report: &VolumeReport) -> Self {
        Self { load: report.load.total, response_seconds: report.response_seconds }
    }

    pub fn mean_response_seconds(&self) -> Option<f64> {
        let requests = self.load.requests();
        (requests >= Self::LEAST_REQUESTS).then(|| self.response_seconds / requests)
    }
}

impl std::ops::Add for Traffic {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        let response_seconds = self.response_seconds + other.response_seconds;
        Self { load: self.load + other.load, response_seconds }
    }
}

impl std::ops::Mul<f64> for Traffic {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self { load: self.load * factor, response_seconds: self.response_seconds * factor }
    }
}
