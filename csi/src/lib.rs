//! Ballast's CSI driver, in three processes.
//!
//! The [`controller`] service turns CSI calls into calls of Ballast's API and keeps no state. The
//! [`node`] service makes a block device of a volume and mounts it. The [`bridge`] carries that
//! device's requests where the kernel has no nbd driver. A [`mapping`] is such a device without
//! Kubernetes.
//!
//! A volume ID holds the volume's UUID, and a device names the attachment that it was made for.
//! So neither can reach a later volume of the same name, nor a volume that has been elsewhere.

mod agent;
pub mod bridge;
mod calls;
mod capability;
pub mod controller;
mod endpoint;
mod error;
mod identity;
mod kernel;
pub mod mapping;
mod names;
pub mod node;

pub use endpoint::Endpoint;
pub use error::Error;

/// The messages and services of CSI that the driver serves.
#[allow(missing_docs)]
pub mod spec {
    tonic::include_proto!("csi.v1");
}
