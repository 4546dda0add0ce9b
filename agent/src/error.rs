//! Why an agent does not run.

use std::net::SocketAddr;

use ballast_model::name::Name;

use crate::drive::OpenError;
use crate::store::StoreError;

/// Why an agent did not start, or had to stop.
#[derive(Debug, thiserror::Error)]
pub enum AgentError {
    /// The set-up is wrong.
    #[error("{0}")]
    Config(String),
    /// The address for other agents cannot be bound.
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, std::io::Error),
    /// An address for clients cannot be bound.
    #[error(transparent)]
    Nbd(#[from] ballast_nbd::BindError),
    /// A drive cannot be used.
    #[error(transparent)]
    Drive(#[from] OpenError),
    /// The data directory cannot be read or written.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The data directory was first started under another name.
    #[error("the data directory belongs to node {stored}, not {given}")]
    OtherNode {
        /// The name in the data directory.
        stored: Name,
        /// The name in the set-up.
        given: Name,
    },
    /// The cluster does not accept this new agent.
    #[error("the controller refuses this agent: {0}")]
    Refused(String),
    /// A drive or a peer shows that the data directory is an old copy, or has been replaced.
    #[error("the data directory is out of date: {0}")]
    OldDataDirectory(String),
    /// The node was retired, another data directory has taken its name over, or this one is an old
    /// copy. The data directory remembers it.
    #[error("this agent is no longer part of the cluster: {0}")]
    Dismissed(String),
    /// A task has panicked, so the agent's state in memory cannot be trusted.
    #[error("the agent has a bug, and has stopped to protect its data: a task {0}")]
    Panicked(String),
}
