//! Makes changes of page maps durable with one block each, where a commit of the database writes seven.
//!
//! Every first write to a page waits for such a change. A commit that changes nothing else is therefore
//! only a record in this log, until the next commit of the database takes it in.
//!
//! The log is a ring of blocks. A record has a block to itself, so a torn write harms no other. Its
//! checksum is seeded with the store's run, so no other store, and no other run, believes it.

use std::collections::BTreeMap;

use ballast_model::ids::{PageIndex, ReplicaId};
use parking_lot::Mutex;
use redb::StorageBackend;
use xxhash_rust::xxh3::xxh3_64_with_seed;
use zerocopy::little_endian::{U32, U64, U128};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::tables::{LOCATION_BYTES, decode_location, encode_location};
use super::{Cause, Change};
use crate::page_map::PageLocation;

pub(super) const FILE_NAME: &str = "agent.pages";

pub(super) const BLOCKS: usize = 32;
pub(super) const BLOCK_BYTES: usize = 4_096;
const LOG_BYTES: usize = BLOCKS * BLOCK_BYTES;
const ENTRIES_PER_RECORD: usize = 80;

/// Where a page is from now on.
pub(super) type PageChange = (ReplicaId, PageIndex, Option<PageLocation>);

/// The commits that the database lacks, by their numbers.
pub(super) type Logged = BTreeMap<u64, Vec<PageChange>>;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Record {
    /// Of the rest of the record.
    checksum: U64,
    /// The number of the commit.
    number: U64,
    len: u8,
    entries: [Entry; ENTRIES_PER_RECORD],
}

const _: () = assert!(size_of::<Record>() <= BLOCK_BYTES);

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Entry {
    volume: U128,
    page: U32,
    has_location: u8,
    location: [u8; LOCATION_BYTES],
}

impl Record {
    fn checksum(&self, run: u64) -> U64 {
        xxh3_64_with_seed(&self.as_bytes()[size_of::<U64>()..], run).into()
    }

    fn changes(&self) -> Vec<PageChange> {
        let change = |entry: &Entry| {
            let location = decode_location(&entry.location).filter(|_| entry.has_location != 0);
            (ReplicaId::from_u128(entry.volume.get()), PageIndex(entry.page.get()), location)
        };
        self.entries.iter().take(self.len.into()).map(change).collect()
    }
}

pub(super) struct PageLog {
    file: Box<dyn StorageBackend>,
    /// It is never locked during I/O.
    logged: Mutex<Logged>,
}

impl PageLog {
    /// Takes up the records of `run` that follow the database's `stored` commits.
    pub fn open(file: impl StorageBackend, run: u64, stored: u64) -> Result<Self, Cause> {
        let (mut bytes, len) = (vec![0; LOG_BYTES], file.len()? as usize);
        if len < LOG_BYTES {
            file.set_len(LOG_BYTES as u64)?;
            // An overwrite is the cheapest write to flush. On a full file system, appends fail instead.
            let _ = file.write(len as u64, &bytes[len..]).and_then(|()| file.sync_data());
        }
        let unreadable = |error| Cause::Damaged(format!("{FILE_NAME} cannot be read: {error}"));
        file.read(0, &mut bytes).map_err(unreadable)?;
        let records = bytes.chunks(BLOCK_BYTES).flat_map(Record::read_from_prefix);
        let logged: Logged = records
            .filter(|(it, _)| it.number.get() > stored && it.checksum == it.checksum(run))
            .map(|(record, _)| (record.number.get(), record.changes()))
            .collect();
        // Only the last record can have been torn, and then nobody has heard of it.
        if let Some((_, missing)) = logged.keys().zip(stored + 1..).find(|(a, b)| *a != b) {
            let what = format!("neither it nor {FILE_NAME} holds its commit {missing}");
            return Err(Cause::Damaged(what));
        }
        Ok(Self { file: Box::new(file), logged: logged.into() })
    }

    pub fn logged(&self) -> Logged {
        self.logged.lock().clone()
    }

    /// Returns whether the changes are now durable, as the commit `number`. Otherwise the database
    /// must commit the same changes under that number, because the record may exist all the same.
    pub fn append<'a>(
        &self,
        run: u64,
        number: u64,
        mut changes: impl Iterator<Item = &'a Change>,
    ) -> bool {
        // A store that has begun no run could not tell its own records from an earlier store's.
        if run == 0 || self.logged.lock().len() == BLOCKS {
            return false;
        }
        let mut record = Record::new_zeroed();
        for (entry, change) in record.entries.iter_mut().zip(changes.by_ref()) {
            let Change::Page(volume, page, location) = change else { return false };
            (entry.volume, entry.page) = (volume.as_u128().into(), page.0.into());
            if let Some(location) = location {
                (entry.has_location, entry.location) = (1, encode_location(location));
            }
            record.len += 1;
        }
        if changes.next().is_some() {
            return false;
        }
        record.number = number.into();
        record.checksum = record.checksum(run);
        let offset = number % BLOCKS as u64 * BLOCK_BYTES as u64;
        let written = self.file.write(offset, record.as_bytes());
        if let Err(error) = written.and_then(|()| self.file.sync_data()) {
            tracing::warn!(%error, "cannot write {FILE_NAME}, so the database commits instead");
            return false;
        }
        self.logged.lock().insert(number, record.changes());
        true
    }

    /// The database has committed everything that was logged.
    pub fn clear(&self) {
        self.logged.lock().clear();
    }
}
