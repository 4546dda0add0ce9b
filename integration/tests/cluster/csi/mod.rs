//! The CSI driver, called as Kubernetes would call it, with real devices and mounts.
//!
//! A behaviour that both kinds of device must have is one function. It runs here on the bridge,
//! and in a guest on the kernel's nbd driver.

mod contents;
mod controller;
mod formats;
mod isolation;
mod lifecycle;
mod load;
mod mapping;
mod restarts;
mod rig;
mod sanity;
