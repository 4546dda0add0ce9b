//! Verifies page maps against slot labels, and rebuilds lost ones from them.
//!
//! Nothing here writes to a slot or frees one. Results are written in the public API's messages,
//! since the leader only passes them on to the operator.

pub(crate) mod check;
mod duplicates;
pub(crate) mod orphans;
mod ownership;
pub(crate) mod rebuild;
pub(crate) mod survey;

/// The most findings, volumes or conflicts in one result.
const MAX_LISTED: usize = 1_000;
