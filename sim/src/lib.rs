//! What Ballast would do with a workload: readers for block traces, and a simulator that runs the
//! cluster's own planners on them.

pub mod contention;
pub mod trace;

mod engine;
mod error;
mod outcome;
mod recording;
pub mod report;
mod setup;
pub mod sizing;
#[cfg(test)]
mod tests;
pub mod workload;

pub use engine::simulate;
pub use error::SimError;
pub use outcome::{CacheOutcome, Moment, Outcome};
pub use recording::{Recorder, Recording};
pub use setup::{Capacity, DriveGroup, Method, Network, Setup};
