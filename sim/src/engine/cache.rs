//! The rival of page tiering: the fastest tier as a write-back LRU cache of 4 KiB blocks.
//!
//! A write goes to the cache. A read fetches the span of its missing blocks from the home, and
//! fills them in. A dirty block is written back when it is evicted, together with its dirty
//! neighbours. Fills and write-backs yield to hosts until too many are waiting.
//!
//! Where it is simpler than a real cache, it errs in the cache's favour: it has no metadata to
//! write, a block is a hit while its fill is under way, and part of a block is written as cheaply
//! as a whole one.

use std::ops::Range;

use ballast_model::units::CHUNK_BYTES;

use super::hardware::{Caller, Class, Operation};
use super::placement::{Place, Placement};
use crate::outcome::Meter;
use crate::recording::Piece;

const BLOCK_BYTES: u32 = 4_096;
const CHUNK_BLOCKS: u32 = CHUNK_BYTES / BLOCK_BYTES;
/// Past this many unfinished fills and write-backs, a request waits for those that it causes.
const MAX_BACKLOG: usize = 4_096;
/// The entry that both ends of the recency list point to. It also stands for "not cached".
const ANCHOR: u32 = 0;

#[derive(Debug, Clone, Copy, Default)]
struct Entry {
    newer: u32,
    older: u32,
    table: u32,
    block: u8,
    is_dirty: bool,
}

/// The entries of one chunk's blocks.
struct Table {
    page: u32,
    chunk: u32,
    entries: [u32; CHUNK_BLOCKS as usize],
}

pub(super) struct Cache {
    capacity_blocks: usize,
    entries: Vec<Entry>,
    /// For each page, its touched chunks in order, each with its table.
    chunks: Vec<Vec<(u32, u32)>>,
    tables: Vec<Table>,
    /// The runs of blocks that the piece under way evicts, each with its table.
    written_back: Vec<(u32, Range<u32>)>,
    /// The unfinished operations that no request waits for.
    pub backlog: usize,
    /// The operations that the last piece needs.
    pub operations: Vec<Operation>,
}

impl Cache {
    /// `None` if there is no fast tier, or it has no room.
    pub fn new(placement: &Placement) -> Option<Self> {
        let drives = placement.tiers[0].1.iter().filter(|&&drive| placement.is_fast(drive));
        let slots: u64 = drives.map(|&d| u64::from(placement.drives[usize::from(d)].slots)).sum();
        let blocks =
            slots.saturating_mul(placement.recording.page_size().bytes() / u64::from(BLOCK_BYTES));
        (blocks > 0).then(|| Self {
            capacity_blocks: blocks.min(u64::from(u32::MAX) - 1) as usize,
            entries: vec![Entry::default()],
            chunks: vec![Vec::new(); placement.places.len()],
            tables: Vec::new(),
            written_back: Vec::new(),
            backlog: 0,
            operations: Vec::new(),
        })
    }

    /// Fills [`Self::operations`] for a piece of `request`, and says whether it is a hit.
    pub fn serve(
        &mut self,
        piece: Piece,
        request: u32,
        placement: &Placement,
        meter: &mut Meter,
    ) -> bool {
        let table = self.table_of(piece.page, piece.offset_in_page / CHUNK_BYTES);
        let start = piece.offset_in_page % CHUNK_BYTES;
        let blocks = start / BLOCK_BYTES..(start + piece.bytes).div_ceil(BLOCK_BYTES);
        let (mut missing, mut written_back) =
            (None::<Range<u32>>, std::mem::take(&mut self.written_back));
        for block in blocks.clone() {
            let mut entry = self.tables[table as usize].entries[block as usize];
            if entry == ANCHOR {
                missing.get_or_insert(block..block).end = block + 1;
                entry = self.vacant_entry(&mut written_back);
                self.entries[entry as usize] =
                    Entry { table, block: block as u8, ..Entry::default() };
                self.tables[table as usize].entries[block as usize] = entry;
            } else {
                self.unlink(entry);
            }
            self.entries[entry as usize].is_dirty |= piece.write;
            self.link_newest(entry);
        }

        let missing = missing.filter(|_| !piece.write);
        let (in_cache, at_home) = self.reads(table, blocks.clone(), request, placement);
        if missing != Some(blocks) {
            self.operations.push(Operation { write: piece.write, bytes: piece.bytes, ..in_cache });
        }
        if let Some(missing) = missing.clone() {
            let (fill, fetch) = self.reads(table, missing, request, placement);
            // A read that misses altogether is passed on as it is, so a scan stays sequential.
            let offset = at_home.offset + u64::from(start % BLOCK_BYTES);
            let is_whole = fetch.bytes == at_home.bytes;
            self.operations.push(if is_whole {
                Operation { offset, bytes: piece.bytes, ..fetch }
            } else {
                fetch
            });
            self.behind(Operation { write: true, ..fill });
            meter.moved(piece.time_nanos, fill.bytes.into(), true);
        }
        for (table, blocks) in written_back.drain(..) {
            let (in_cache, at_home) = self.reads(table, blocks, request, placement);
            self.behind(in_cache);
            self.behind(Operation { write: true, ..at_home });
            meter.moved(piece.time_nanos, at_home.bytes.into(), false);
        }
        self.written_back = written_back;
        missing.is_none()
    }

    /// Adds an operation that its request waits for only if the backlog is full.
    fn behind(&mut self, mut operation: Operation) {
        if self.backlog < MAX_BACKLOG {
            self.backlog += 1;
            (operation.caller, operation.class) = (Caller::Cache, Class::Background);
        }
        self.operations.push(operation);
    }

    /// The reads of some blocks from the cache, and from their home.
    fn reads(
        &self,
        table: u32,
        blocks: Range<u32>,
        request: u32,
        placement: &Placement,
    ) -> (Operation, Operation) {
        let Table { page, chunk, .. } = self.tables[table as usize];
        let (fastest, home) = (&placement.tiers[0].1, placement.places[page as usize]);
        let volume = placement.recording.pages[page as usize].volume;
        let offset = chunk * CHUNK_BYTES + blocks.start * BLOCK_BYTES;
        let bytes = (blocks.end - blocks.start) * BLOCK_BYTES;
        let read = |place| placement.read(Caller::Request(request), volume, place, offset, bytes);
        (read(Place { drive: fastest[table as usize % fastest.len()], slot: page }), read(home))
    }

    fn table_of(&mut self, page: u32, chunk: u32) -> u32 {
        let chunks = &mut self.chunks[page as usize];
        let at = chunks.binary_search_by_key(&chunk, |&(chunk, _)| chunk).unwrap_or_else(|at| {
            chunks.insert(at, (chunk, self.tables.len() as u32));
            self.tables.push(Table { page, chunk, entries: [ANCHOR; CHUNK_BLOCKS as usize] });
            at
        });
        chunks[at].1
    }

    /// An unlinked entry. If a dirty block makes way, its run of dirty blocks is `written_back`.
    fn vacant_entry(&mut self, written_back: &mut Vec<(u32, Range<u32>)>) -> u32 {
        if self.entries.len() <= self.capacity_blocks {
            self.entries.push(Entry::default());
            return self.entries.len() as u32 - 1;
        }
        let oldest = self.entries[ANCHOR as usize].newer;
        let Entry { table, block, is_dirty, .. } = self.entries[oldest as usize];
        if is_dirty {
            let neighbours = &self.tables[table as usize].entries;
            let mut clean = |block: &u32| {
                std::mem::take(&mut self.entries[neighbours[*block as usize] as usize].is_dirty)
            };
            let block = u32::from(block);
            let before = (0..block).rev().take_while(&mut clean).count() as u32;
            let onward = (block..CHUNK_BLOCKS).take_while(&mut clean).count() as u32;
            written_back.push((table, block - before..block + onward));
        }
        self.tables[table as usize].entries[usize::from(block)] = ANCHOR;
        self.unlink(oldest);
        oldest
    }

    fn unlink(&mut self, entry: u32) {
        let Entry { newer, older, .. } = self.entries[entry as usize];
        self.entries[newer as usize].older = older;
        self.entries[older as usize].newer = newer;
    }

    fn link_newest(&mut self, entry: u32) {
        let newest = std::mem::replace(&mut self.entries[ANCHOR as usize].older, entry);
        self.entries[newest as usize].newer = entry;
        let entry = &mut self.entries[entry as usize];
        (entry.newer, entry.older) = (ANCHOR, newest);
    }
}
