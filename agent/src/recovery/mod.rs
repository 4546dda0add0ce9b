//! Verifies page maps against slot labels, and rebuilds lost ones from them.
//!
//! Nothing here writes to a slot or frees one. Results are written in the public API's messages,
//! since the leader only passes them on to the operator.

pub(crate) mod check;
mod duplicates;
pub(crate) mod orphans;
pub(crate) mod rebuild;
mod unmapped;

use std::sync::Arc;

use crate::cluster_map::ClusterView;
use crate::ownership::Volumes;
use crate::slot::{Drives, Slots};
use crate::tasks::Tasks;

/// What checks and rebuilds work with.
pub(crate) struct Recovery {
    pub volumes: Arc<Volumes>,
    pub slots: Arc<Slots>,
    pub drives: Arc<Drives>,
    pub cluster: Arc<ClusterView>,
    pub tasks: Arc<Tasks>,
}

/// The most findings, volumes or conflicts in one result.
const MAX_LISTED: usize = 1_000;
