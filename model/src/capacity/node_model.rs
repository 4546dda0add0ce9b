//! A fitted model of one node, in the form in which it is saved.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::contention::{Contention, Costs};
use super::{CapacityError, Configuration, Measurement, Saturation, budget, within};
use crate::snapshot::Ceiling;

/// The newest model format that this build reads, and the one that it writes.
pub const NODE_MODEL_VERSION: u32 = 1;

/// No request is served in less than this, and a model that says so has lost a cost.
const LEAST_REQUEST_SECONDS: f64 = 1e-21;
const MAX_COST_SECONDS: f64 = 1e15;

/// What requests cost a node. One that was deserialized needs [`Self::validate`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NodeModel {
    version: u32,
    /// The most that were measured.
    processors: u32,
    /// The most that were measured with that many processors.
    data_paths: u32,
    /// The smallest and the largest request that were measured.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    measured_request_bytes: Option<[u64; 2]>,
    /// The largest error on a configuration that was held out, as a fraction.
    #[serde(default)]
    worst_error: f64,
    read: Costs,
    write: Costs,
}

impl NodeModel {
    pub(super) fn fitted(costs: Contention, measured: &[Measurement], worst_error: f64) -> Self {
        let all = || measured.iter().map(|measured| measured.configuration);
        let largest = all().map(|at| (at.processors, at.data_paths)).max();
        let (processors, data_paths) = largest.unwrap_or((1, 1));
        let sizes = || all().map(|at| at.request_bytes);
        Self {
            version: NODE_MODEL_VERSION,
            processors,
            data_paths,
            measured_request_bytes: sizes().min().zip(sizes().max()).map(Into::into),
            worst_error,
            read: costs.read,
            write: costs.write,
        }
    }

    /// Finds the first thing that is wrong. Every prediction of a model that passes is finite.
    pub fn validate(&self) -> Result<(), CapacityError> {
        if self.version > NODE_MODEL_VERSION {
            return Err(CapacityError::Version(self.version));
        }
        self.configuration(1, 1.0).validate()?;
        within("worstError", self.worst_error, 0.0..=f64::MAX)?;
        for (kind, costs) in [("reads", &self.read), ("writes", &self.write)] {
            for (key, value) in [
                ("processorSeconds", costs.processor_seconds),
                ("processorSecondsPerByte", costs.processor_seconds_per_byte),
                ("pathSeconds", costs.path_seconds),
                ("pathSecondsPerByte", costs.path_seconds_per_byte),
                ("contentionSeconds", costs.contention_seconds),
            ] {
                within(key, value, 0.0..=MAX_COST_SECONDS)?;
            }
            if costs.processor_seconds + costs.path_seconds < LEAST_REQUEST_SECONDS {
                return Err(CapacityError::Free(kind));
            }
        }
        Ok(())
    }

    /// The largest node that was measured, under this load.
    pub fn configuration(&self, request_bytes: u64, read_share: f64) -> Configuration {
        let (processors, data_paths) = (self.processors, self.data_paths);
        Configuration { processors, data_paths, request_bytes, read_share }
    }

    /// The sizes of the requests that were measured, if the model says.
    pub fn measured_request_bytes(&self) -> Option<RangeInclusive<u64>> {
        self.measured_request_bytes.map(|[least, most]| least..=most)
    }

    /// What a node sustains, and what limits it.
    pub fn predict(&self, at: &Configuration) -> Result<Saturation, CapacityError> {
        at.validate()?;
        Ok(self.costs().demand_of_one(at).into())
    }

    /// The limit for planners to keep `node` to.
    ///
    /// No load that it allows is past the model's ceiling, even if that is too high by the fit's
    /// worst error. Processors and paths beyond those that were measured count for nothing.
    pub fn ceiling(&self, node: &str, processors: u32, data_paths: u32) -> Ceiling {
        let processors = processors.min(self.processors).max(1);
        let data_paths = data_paths.min(self.data_paths).max(1);
        let costs = self.costs();
        let seconds = |load: &_| costs.demand(processors, data_paths, load).seconds();
        budget::covering(node, |load| seconds(load) * (1.0 + self.worst_error))
    }

    fn costs(&self) -> Contention {
        Contention { read: self.read, write: self.write }
    }
}
