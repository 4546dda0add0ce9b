//! What a node can sustain, whatever its drives could.
//!
//! Processors and a shared data path are not independent: a processor's accesses to metadata
//! queue behind transfers of data. `contention` is Shimozono and Yamamoto's model of that
//! (Hitachi, 2012), and `rivals` are the models that they compare it with. `fit` fits each to
//! measurements and scores it on configurations that it was not shown. The result is a
//! [`NodeModel`], from which `budget` derives the limit that planners keep to.

mod budget;
mod contention;
mod fit;
mod least_squares;
mod node_model;
mod rivals;
#[cfg(test)]
mod tests;
mod tree;

use std::ops::RangeInclusive;

use serde::Serialize;

pub use contention::{Limit, Saturation};
pub use fit::{
    Fit, MAX_CONFIGURATIONS, MIN_CONFIGURATIONS, Method, Score, Uncontended, check_coverage, fit,
    score_unseen,
};
pub use node_model::{NODE_MODEL_VERSION, NodeModel};

use crate::load::Load;

/// The most processors, or data paths, of a node.
const MAX_UNITS: u32 = 4_096;
/// The largest request that NBD carries.
const MAX_REQUEST_BYTES: u64 = 32 << 20;
const REQUESTS_PER_SECOND: RangeInclusive<f64> = 1e-2..=1e10;

/// Why measurements, or a model, cannot be used.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum CapacityError {
    /// A number is out of its range.
    #[error("{what} is {value}, and must be from {least} to {most}")]
    Range {
        /// What the number is.
        what: &'static str,
        /// The number.
        value: f64,
        /// The least that it can be.
        least: f64,
        /// The most that it can be.
        most: f64,
    },
    /// There are too few or too many different configurations.
    #[error(
        "a fit takes {MIN_CONFIGURATIONS} to {MAX_CONFIGURATIONS} different configurations, \
         and there are {0}"
    )]
    Count(usize),
    /// The configurations cannot tell two costs apart.
    #[error("every configuration has the same {0}; a fit needs at least two")]
    Uniform(&'static str),
    /// No configuration is left to score a fit on.
    #[error("every configuration to be scored was also fitted; measure some others")]
    NothingUnseen,
    /// A model gives reads, or writes, no cost at all.
    #[error("{0} cost nothing in the model")]
    Free(&'static str),
    /// A model file is from a later Ballast.
    #[error("it has format {0}, and this Ballast reads up to {NODE_MODEL_VERSION}; upgrade it")]
    Version(u32),
    /// The solver failed from every starting point.
    #[error("the {0} model could not be fitted to these measurements")]
    Unsolved(Method),
}

fn within(what: &'static str, value: f64, range: RangeInclusive<f64>) -> Result<(), CapacityError> {
    let (least, most) = (*range.start(), *range.end());
    range.contains(&value).then_some(()).ok_or(CapacityError::Range { what, value, least, most })
}

/// A node's make-up and the requests that it is given.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Configuration {
    /// In an agent, its worker threads.
    pub processors: u32,
    /// In an agent, 1.
    pub data_paths: u32,
    /// The size of each request.
    pub request_bytes: u64,
    /// The fraction of requests that read.
    pub read_share: f64,
}

impl Configuration {
    /// One request, split between a read and a write by their shares.
    pub fn one_request(&self) -> Load {
        let (reads, writes, bytes) =
            (self.read_share, 1.0 - self.read_share, self.request_bytes as f64);
        Load {
            reads,
            writes,
            read_bytes: reads * bytes,
            write_bytes: writes * bytes,
            ..Load::default()
        }
    }

    /// Finds the first number that is out of its range.
    pub fn validate(&self) -> Result<(), CapacityError> {
        let units = 1.0..=MAX_UNITS.into();
        within("the number of processors", self.processors.into(), units.clone())?;
        within("the number of data paths", self.data_paths.into(), units)?;
        let bytes = self.request_bytes as f64;
        within("the request size in bytes", bytes, 1.0..=MAX_REQUEST_BYTES as f64)?;
        within("the read share", self.read_share, 0.0..=1.0)
    }
}

/// What a saturated node served.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Measurement {
    /// The node and its load.
    #[serde(flatten)]
    pub configuration: Configuration,
    /// The rate at which it answered.
    pub requests_per_second: f64,
}

impl Measurement {
    /// Finds the first number that is out of its range.
    pub fn validate(&self) -> Result<(), CapacityError> {
        self.configuration.validate()?;
        within("the rate of requests per second", self.requests_per_second, REQUESTS_PER_SECOND)
    }
}
