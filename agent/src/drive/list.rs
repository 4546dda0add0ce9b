//! A node's open drives, which every request looks up and which change only now and then.
//!
//! The list only grows, so a look-up takes no lock and writes to no shared memory. A drive that
//! is taken out keeps its place, and the memory for its slots, until the agent stops.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use ballast_model::ids::DriveId;

use super::handle::Drive;

/// How many drives one run of an agent can open besides those of its configuration.
pub(crate) const MAX_ADDED_DRIVES: usize = 1024;

struct Entry {
    drive: Drive,
    removed: AtomicBool,
}

pub(crate) struct DriveList(Box<[OnceLock<Entry>]>);

impl DriveList {
    /// An empty list, for a node whose configuration names this many drives.
    pub fn new(configured: usize) -> Self {
        Self((0..configured + MAX_ADDED_DRIVES).map(|_| OnceLock::new()).collect())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Drive> {
        self.entries().filter_map(Entry::open)
    }

    /// How many more drives fit.
    pub fn room(&self) -> usize {
        self.0.len() - self.entries().count()
    }

    /// Only one task adds drives at a time, and it first checks that there is [`Self::room`].
    pub fn push(&self, drive: Drive) {
        if let Some(place) = self.0.get(self.entries().count()) {
            place.get_or_init(|| Entry { drive, removed: AtomicBool::new(false) });
        }
    }

    pub fn remove(&self, drive: &Drive) {
        for entry in self.entries().filter(|entry| entry.drive.id() == drive.id()) {
            entry.removed.store(true, Ordering::Relaxed);
        }
    }

    /// A drive that was taken out in this run.
    pub fn removed(&self, id: DriveId) -> Option<&Drive> {
        let removed = self.entries().filter(|entry| entry.open().is_none());
        removed.map(|entry| &entry.drive).filter(|drive| drive.id() == id).last()
    }

    fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.0.iter().map_while(OnceLock::get)
    }
}

impl Entry {
    fn open(&self) -> Option<&Drive> {
        (!self.removed.load(Ordering::Relaxed)).then_some(&self.drive)
    }
}
