//! What the node service asks of the kernel: devices and mounts. Every call blocks.
//!
//! All of the crate's `unsafe` is here.

pub mod device;
pub mod fuse;
pub mod loop_device;
pub mod mounts;
pub mod nbd;
mod netlink;
