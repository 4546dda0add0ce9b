//! Tests of whole agents, with real drives and sockets, under a scripted leader.

mod adding;
mod caching;
mod checking;
mod cluster;
mod copying;
#[path = "../../../nbd/src/tests/damage.rs"]
mod damage;
mod decoding;
mod deleting;
mod excluding;
mod failing;
mod faults;
mod flushing;
mod isolation;
mod last_slots;
mod layers;
mod leader;
mod metrics;
pub(crate) mod mount;
mod old_copies;
mod orphans;
mod page_store;
mod rebuilding;
mod reconnecting;
mod serving;
mod space;
mod writers;
mod zeroing;

pub(crate) use damage::{cases, damage};
pub(crate) use faults::Freezer;
