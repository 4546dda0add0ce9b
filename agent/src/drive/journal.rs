//! Keeps the recent ranges of a node's slots through the death of its agent.
//!
//! A label may call a range written only after a flush. Until then the fact is in this file, which
//! is never flushed. The kernel keeps the file for as long as the device keeps the unflushed bytes,
//! so an entry counts only in the boot and the [`DriveEpoch`] that wrote it, and only until its drive
//! fails a flush.
//!
//! The file is a table with one entry for each slot that has recent ranges. Entries are changed in
//! place and reused, so the file needs no compaction.

use std::collections::BTreeMap;
use std::io;
use std::mem::offset_of;
use std::sync::Arc;

use ballast_model::ids::{DriveId, SlotIndex};
use parking_lot::{Mutex, MutexGuard};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};
use zerocopy::byteorder::little_endian as le;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::format::Label;
use crate::safeguard::Safeguard;
use crate::types::DriveEpoch;

/// The slot number of the entry which says that the drive has failed a flush.
const FAILED_FLUSH: u32 = u32::MAX;

/// Its size divides that of a page of memory, so a process that dies writes all of it or none.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Entry {
    drive: le::U128,
    /// The hash of the boot and of the drive's epoch.
    session: le::U64,
    /// The hash of the slot's label.
    label: le::U64,
    ranges: le::U64,
    slot: le::U32,
    reserved: [u8; 12],
    checksum: le::U64,
}

impl Entry {
    fn expected_checksum(&self) -> u64 {
        xxh3_64(&self.as_bytes()[..offset_of!(Self, checksum)])
    }

    fn key(&self) -> Key {
        (self.drive.get(), self.session.get(), self.slot.get())
    }
}

/// A drive, a session and a slot.
type Key = (u128, u64, u32);

type WriteAt = dyn Fn(&[u8], u64) -> io::Result<()> + Send + Sync;

struct Table {
    write_at: Box<WriteAt>,
    /// Each entry with its position in the file.
    entries: BTreeMap<Key, (usize, Entry)>,
    vacant: Vec<usize>,
}

/// The journal of all of a node's drives.
#[derive(Clone)]
pub(crate) struct Journal {
    table: Arc<Mutex<Table>>,
    may_block: bool,
}

/// One drive's part of the journal.
pub(crate) struct DriveJournal {
    journal: Journal,
    drive: u128,
    session: u64,
    pub(super) epoch: DriveEpoch,
}

/// While it exists, nobody else changes the journal.
pub(super) struct Locked<'a> {
    part: &'a DriveJournal,
    table: MutexGuard<'a, Table>,
}

impl Journal {
    /// The journal in a file that holds `contents`, and that `write_at` writes at an offset.
    pub fn new(
        contents: &[u8],
        write_at: impl Fn(&[u8], u64) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        let (mut entries, mut vacant) = (BTreeMap::new(), Vec::new());
        for (position, bytes) in contents.chunks_exact(size_of::<Entry>()).enumerate() {
            let entry = Entry::read_from_bytes(bytes).ok();
            // A key occurs twice only in what power loss has left of an earlier boot's file.
            match entry.filter(|it| it.checksum.get() == it.expected_checksum()) {
                Some(entry) if !entries.contains_key(&entry.key()) => {
                    entries.insert(entry.key(), (position, entry));
                }
                _ => vacant.push(position),
            }
        }
        let table = Table { write_at: Box::new(write_at), entries, vacant };
        Self { table: Arc::new(Mutex::new(table)), may_block: false }
    }

    /// Says whether a write may wait for a disk, so that drives write on threads.
    pub fn blocking(self, may_block: bool) -> Self {
        Self { may_block, ..self }
    }

    /// The part for a drive that is opened in the kernel boot `boot`.
    pub fn of(&self, drive: DriveId, boot: &str, epoch: DriveEpoch) -> DriveJournal {
        let boot = if Safeguard::JournalBoot.is_enabled() { boot } else { "" };
        let (drive, session) =
            (drive.as_u128(), xxh3_64_with_seed(boot.as_bytes(), epoch.number()));
        let Table { entries, vacant, .. } = &mut *self.table.lock();
        let of_drive = (drive, 0, 0)..=(drive, u64::MAX, u32::MAX);
        let outdated = entries.extract_if(of_drive, |key, _| key.1 != session);
        vacant.extend(outdated.map(|(_, (position, _))| position));
        DriveJournal { journal: self.clone(), drive, session, epoch }
    }
}

impl DriveJournal {
    pub(super) fn lock(&self) -> Locked<'_> {
        Locked { part: self, table: self.journal.table.lock() }
    }

    pub(super) fn may_block(&self) -> bool {
        self.journal.may_block
    }

    /// Voids the entries of a drive that may have failed a flush as it started or closed. Returns
    /// whether it had any.
    pub fn void(&self) -> bool {
        let mut entries = self.lock();
        let has_entries = !entries.slots().is_empty();
        if has_entries && let Err(error) = entries.note_failed_flush() {
            tracing::error!(%error, "cannot record the failed flush");
        }
        has_entries
    }
}

impl Locked<'_> {
    /// The slots that have an entry.
    pub fn slots(&self) -> Vec<SlotIndex> {
        let entries = self.table.entries.range(self.key(0)..self.key(FAILED_FLUSH));
        entries.map(|(key, _)| SlotIndex(key.2)).collect()
    }

    pub fn has(&self, slot: SlotIndex) -> bool {
        self.table.entries.contains_key(&self.key(slot.0))
    }

    /// The recent ranges of a slot that has `label`.
    pub fn ranges(&self, slot: SlotIndex, label: Label) -> u64 {
        let entry = self.table.entries.get(&self.key(slot.0)).map(|(_, entry)| entry);
        entry.filter(|entry| entry.label.get() == hash(label)).map_or(0, |it| it.ranges.get())
    }

    pub fn set(&mut self, slot: SlotIndex, label: Label, ranges: u64) -> io::Result<()> {
        let entry = self.entry(slot.0, hash(label), ranges);
        self.table.put(entry)
    }

    pub fn remove(&mut self, slot: SlotIndex) -> io::Result<()> {
        let key = self.key(slot.0);
        if let Some(&(position, _)) = self.table.entries.get(&key) {
            self.table.write(position, &Entry::new_zeroed())?;
            self.table.entries.remove(&key);
            self.table.vacant.push(position);
        }
        Ok(())
    }

    /// Voids the drive's entries, until the store has the loss and the drive gets a new epoch. The
    /// note takes the place of an entry, so it needs no room.
    pub fn note_failed_flush(&mut self) -> io::Result<()> {
        if let Some(key) = self.slots().first().map(|slot| self.key(slot.0))
            && let Some((position, _)) = self.table.entries.remove(&key)
        {
            self.table.vacant.push(position);
        }
        let note = self.entry(FAILED_FLUSH, 0, 0);
        self.table.put(note)
    }

    pub fn has_failed_flush(&self) -> bool {
        self.has(SlotIndex(FAILED_FLUSH))
    }

    fn key(&self, slot: u32) -> Key {
        (self.part.drive, self.part.session, slot)
    }

    fn entry(&self, slot: u32, label: u64, ranges: u64) -> Entry {
        let mut entry = Entry {
            drive: self.part.drive.into(),
            session: self.part.session.into(),
            label: label.into(),
            ranges: ranges.into(),
            slot: slot.into(),
            ..Entry::new_zeroed()
        };
        entry.checksum.set(entry.expected_checksum());
        entry
    }
}

impl Table {
    fn put(&mut self, entry: Entry) -> io::Result<()> {
        let known = self.entries.get(&entry.key()).map(|&(position, _)| position);
        let position = known.or(self.vacant.last().copied()).unwrap_or(self.entries.len());
        self.write(position, &entry)?;
        if self.entries.insert(entry.key(), (position, entry)).is_none() {
            self.vacant.pop();
        }
        Ok(())
    }

    fn write(&self, position: usize, entry: &Entry) -> io::Result<()> {
        (self.write_at)(entry.as_bytes(), (position * size_of::<Entry>()) as u64)
    }
}

/// A volume uses each generation for one page only.
fn hash(label: Label) -> u64 {
    xxh3_64_with_seed(&label.volume.as_u128().to_le_bytes(), label.generation.0)
}
