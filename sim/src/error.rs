//! Why a simulation cannot run.

use ballast_model::planner::PlanError;
use ballast_model::units::Bytes;

/// Why a simulation cannot run.
#[derive(Debug, thiserror::Error)]
pub enum SimError {
    /// The temporary file that holds the requests failed.
    #[error("cannot keep the requests in a temporary file (TMPDIR chooses its folder): {0}")]
    Spool(#[from] std::io::Error),
    /// The trace is empty, out of order or past a limit.
    #[error("cannot simulate this trace: {0}")]
    Trace(String),
    /// The drives, the network or a setting make no sense.
    #[error("{0}")]
    Setup(String),
    /// The pages do not fit their homes.
    #[error("{drive} must hold {needed} of the trace's pages, and its size is {size}")]
    HomeTooSmall {
        /// The drive.
        drive: String,
        /// What is striped onto it.
        needed: Bytes,
        /// What it holds.
        size: Bytes,
    },
    /// The planner refused the cluster or the policy.
    #[error(transparent)]
    Plan(#[from] PlanError),
}
