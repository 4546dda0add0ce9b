//! The contention model.
//!
//! A request takes TP of one of NP processors, and TC + M of one of NC data paths, which can
//! therefore serve EC = NC / (TC + M) a second. At the rate λ they are busy for ρ = λ / EC, and a
//! processor waits α ρ / (1 − ρ) more for each request. The ceiling is the λ below EC at which
//! the processors are full: λ = NP / (TP + α ρ / (1 − ρ)).

use serde::{Deserialize, Serialize};

use super::Configuration;
use crate::load::Load;

/// What reads, or writes, cost a node.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
pub(super) struct Costs {
    /// TP, for a request of no size.
    pub processor_seconds: f64,
    /// What each byte adds to TP. It is 0 in the paper, whose processors leave data to other
    /// hardware. An agent's workers copy it themselves.
    pub processor_seconds_per_byte: f64,
    /// M: a request's accesses to metadata.
    pub path_seconds: f64,
    /// TC for one byte: the times that it crosses a path, over the path's bandwidth.
    pub path_seconds_per_byte: f64,
    /// α.
    pub contention_seconds: f64,
}

/// The costs of reads and of writes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Contention {
    pub read: Costs,
    pub write: Costs,
}

/// What a load asks of each processor and each path, in seconds.
#[derive(Debug, Clone, Copy)]
pub(super) struct Demand {
    /// TP / NP.
    pub processor: f64,
    /// 1 / EC.
    pub path: f64,
    /// α / NP.
    pub contention: f64,
}

impl Demand {
    /// The least time in which the node serves the load. For one request, that is 1 / λ.
    ///
    /// With s = 1 / λ the fixed point is (s − processor) (s − path) = contention × path. The
    /// larger root is the one below EC.
    pub fn seconds(self) -> f64 {
        let Self { processor, path, contention } = self;
        let gap = processor - path;
        (processor + path + (gap * gap + 4.0 * contention * path).sqrt()) / 2.0
    }
}

impl Contention {
    pub fn demand(&self, processors: u32, data_paths: u32, load: &Load) -> Demand {
        let (mut processor, mut path, mut contention) = (0.0, 0.0, 0.0);
        for (costs, requests, bytes) in [
            (&self.read, load.reads, load.read_bytes),
            (&self.write, load.writes, load.write_bytes),
        ] {
            processor += requests * costs.processor_seconds;
            processor += bytes * costs.processor_seconds_per_byte;
            path += requests * costs.path_seconds + bytes * costs.path_seconds_per_byte;
            contention += requests * costs.contention_seconds;
        }
        Demand {
            processor: processor / f64::from(processors),
            path: path / f64::from(data_paths),
            contention: contention / f64::from(processors),
        }
    }

    pub fn demand_of_one(&self, configuration: &Configuration) -> Demand {
        self.demand(
            configuration.processors,
            configuration.data_paths,
            &configuration.one_request(),
        )
    }

    /// The ceiling, in requests per second.
    pub fn ceiling(&self, configuration: &Configuration) -> f64 {
        self.demand_of_one(configuration).seconds().recip()
    }
}

/// The part of a node that would fill first if the two did not contend.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Limit {
    /// The processors.
    Processors,
    /// The data paths.
    DataPaths,
}

/// A node at its ceiling.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Saturation {
    /// The ceiling.
    pub requests_per_second: f64,
    /// What sets it.
    pub limit: Limit,
    /// The fraction of the processors' time that is work. For the rest they wait for a path.
    pub processor_utilization: f64,
    /// The fraction of the data paths' time that is taken.
    pub data_path_utilization: f64,
    /// What the ceiling would be if processors and paths did not contend.
    pub uncontended_requests_per_second: f64,
}

impl From<Demand> for Saturation {
    fn from(one: Demand) -> Self {
        let requests_per_second = one.seconds().recip();
        Self {
            requests_per_second,
            limit: if one.processor >= one.path { Limit::Processors } else { Limit::DataPaths },
            processor_utilization: requests_per_second * one.processor,
            data_path_utilization: requests_per_second * one.path,
            uncontended_requests_per_second: one.processor.max(one.path).recip(),
        }
    }
}
