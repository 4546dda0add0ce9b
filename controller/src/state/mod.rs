//! What the leader knows of the cluster: the stored `intent`, and what it has `observed` of agents.

pub(crate) mod ages;
pub(crate) mod intent;
pub(crate) mod observed;
