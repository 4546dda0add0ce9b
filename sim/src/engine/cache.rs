//! The rival of page tiering: the fastest tier as a write-back LRU cache of 4 KiB blocks.
//!
//! A write goes to the cache. A read fetches the span of its missing blocks from the home, and
//! fills them in. A dirty block is written back when it is evicted, together with its dirty
//! neighbours. Fills and write-backs yield to hosts until too many are waiting.
//!
//! Where it is simpler than a real cache, it errs in the cache's favour: it has no metadata to
//! write, a block is a hit while its fill is under way, and part of a block is written as cheaply
//! as a whole one.

use std::collections::VecDeque;
use std::ops::Range;

use ballast_model::cache::BLOCK_BYTES;
use ballast_model::units::CHUNK_BYTES;

use super::hardware::{Caller, Class, Operation};
use super::placement::{Placement, SlotAddress};
use crate::outcome::Meter;
use crate::recording::Piece;

const CHUNK_BLOCKS: u32 = CHUNK_BYTES / BLOCK_BYTES;
const _: () = assert!(CHUNK_BLOCKS <= u128::BITS, "a table has one bit for each block");
/// Past this many unfinished fills and write-backs, a request waits for those that it causes.
const MAX_BACKLOG: usize = 4_096;

/// The state of one chunk's blocks.
struct Table {
    page: u32,
    chunk: u32,
    /// A bit for each block.
    dirty: u128,
    /// How often each block is in [`Cache::uses`]. It is cached unless that is 0.
    uses: [u32; CHUNK_BLOCKS as usize],
}

pub(super) struct Cache {
    drives: Vec<u16>,
    capacity_blocks: u64,
    cached_blocks: u64,
    /// The table and block of each use, oldest first. Only a block's last use counts. Leaving the
    /// others until they reach the front spares a linked list's scattered reads of memory.
    uses: VecDeque<(u32, u32)>,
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
    /// The cache of one group of nodes. `None` if that has no fast tier, or it has no room.
    pub fn new(placement: &Placement, group: usize) -> Option<Self> {
        let mut drives = placement.tiers[0].1.clone();
        drives.retain(|&drive| placement.is_fast(drive) && placement.drive_group(drive) == group);
        let slots: u64 =
            drives.iter().map(|&d| u64::from(placement.drives[usize::from(d)].slots)).sum();
        let blocks =
            slots.saturating_mul(placement.recording.page_size().bytes() / u64::from(BLOCK_BYTES));
        (blocks > 0).then(|| Self {
            drives,
            capacity_blocks: blocks,
            cached_blocks: 0,
            uses: VecDeque::new(),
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
            if self.tables[table as usize].uses[block as usize] == 0 {
                missing.get_or_insert(block..block).end = block + 1;
                if self.cached_blocks == self.capacity_blocks {
                    written_back.extend(self.evict());
                } else {
                    self.cached_blocks += 1;
                }
            }
            let state = &mut self.tables[table as usize];
            state.uses[block as usize] += 1;
            state.dirty |= u128::from(piece.write) << block;
            self.uses.push_back((table, block));
        }
        if self.uses.len() as u64 > 2 * self.cached_blocks {
            self.keep_last_uses();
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
        let (fastest, home) = (&self.drives, placement.places[page as usize]);
        let volume = placement.page(page).volume;
        let offset = chunk * CHUNK_BYTES + blocks.start * BLOCK_BYTES;
        let bytes = (blocks.end - blocks.start) * BLOCK_BYTES;
        let read = |place| placement.read(Caller::Request(request), volume, place, offset, bytes);
        (
            read(SlotAddress { drive: fastest[table as usize % fastest.len()], slot: page }),
            read(home),
        )
    }

    fn table_of(&mut self, page: u32, chunk: u32) -> u32 {
        let chunks = &mut self.chunks[page as usize];
        let at = chunks.binary_search_by_key(&chunk, |&(chunk, _)| chunk).unwrap_or_else(|at| {
            chunks.insert(at, (chunk, self.tables.len() as u32));
            self.tables.push(Table { page, chunk, dirty: 0, uses: [0; CHUNK_BLOCKS as usize] });
            at
        });
        chunks[at].1
    }

    /// Drops the least recently used block. If it is dirty, gives its run of dirty blocks, which
    /// are clean from now on.
    fn evict(&mut self) -> Option<(u32, Range<u32>)> {
        let (table, block) =
            std::iter::from_fn(|| self.uses.pop_front()).find(|&(table, block)| {
                let uses = &mut self.tables[table as usize].uses[block as usize];
                *uses -= 1;
                *uses == 0
            })?;
        let dirty = &mut self.tables[table as usize].dirty;
        let end = block + (*dirty >> block).trailing_ones();
        if end == block {
            return None;
        }
        let length = (*dirty << (u128::BITS - end)).leading_ones();
        *dirty &= !(u128::MAX >> (u128::BITS - length) << (end - length));
        Some((table, end - length..end))
    }

    /// Bounds the queue while hits lengthen it and nothing is evicted.
    fn keep_last_uses(&mut self) {
        self.uses.retain(|&(table, block)| {
            let uses = &mut self.tables[table as usize].uses[block as usize];
            let is_last = *uses == 1;
            *uses -= u32::from(!is_last);
            is_last
        });
    }
}
