//! Keeps an older copy of a drive, a data directory or a whole machine from passing for the present.
//!
//! The data directory and each drive have a history, and the others remember a mark of it:
//!
//! | Copy | Found out by | Result |
//! |---|---|---|
//! | A drive | The data directory's mark of it, or the controller's | The drive is withheld |
//! | A data directory | Its mark in a drive's stamp | The agent does not start |
//! | Both together | The controller's mark of the data directory, which the peers have too | The agent stops for good |
//!
//! A mark is shown to others only once it is durable, so no crash makes the original look like a
//! copy. Nothing is written to a withheld drive. `drives` judges a drive before it is started,
//! `stamps` moves the marks on, and `peers` checks a caller and its callee.

mod drives;
pub(crate) mod peers;
mod stamps;

pub(crate) use drives::{Objection, Withheld, check_store, judge, withhold_reassigned};
pub(crate) use stamps::Stamps;
