//! The per-node agent: drives, the page store, the NBD server, peer I/O and the copier.

pub mod buffer;
pub mod drive;
pub mod nbd;
