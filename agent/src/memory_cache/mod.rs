//! The read cache: blocks in RAM at their volume's owner, through which every write passes.
//!
//! The cache holds only what a drive returned, and drops it before that can change:
//!
//! - A write drops its blocks before it is sent, and no read that overlaps it in time fills them.
//! - A write that did not succeed may land later, or land and vanish with its holder's power. Its
//!   blocks stay out until they have been written again or their page has changed place.
//! - A page that changes place, by a move, a trim or a rewrite, drops its blocks.
//! - Any sign that a drive has lost writes drops the whole volume.
//! - Blocks belong to one [`VolumeCache`], which lives for one stay of a volume on this node. So
//!   none outlasts a handover, a rebuild or a deletion.
//!
//! Only hosts' reads come here. Copies and checks read the drives. [`ballast_model::cache`]
//! decides what is worth holding.

mod hazards;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use ballast_model::cache::{
    BLOCK_BYTES, CachePolicy, CacheTotals, ReadCache, Sweep, Verdict, VolumeFigures, VolumeKey,
    blocks_of,
};
use ballast_nbd::buffer::Buffer;
use parking_lot::{Mutex, MutexGuard};

use self::hazards::{Hazards, Ticket};
use crate::safeguard::Safeguard;
use crate::types::Receipt;

const BLOCK: u64 = BLOCK_BYTES as u64;
const ALL_BYTES: Range<u64> = 0..u64::MAX;

/// A node's cache, which its volumes share.
pub(crate) struct Cache {
    blocks: Mutex<ReadCache<Box<[u8]>>>,
    next_key: AtomicU64,
}

impl Cache {
    /// `None` if not one block fits.
    pub fn new(size_bytes: u64, policy: CachePolicy) -> Option<Arc<Self>> {
        let capacity = usize::try_from(size_bytes / BLOCK).unwrap_or(usize::MAX);
        (capacity > 0).then(|| {
            let blocks = Mutex::new(ReadCache::new(policy, capacity));
            Arc::new(Self { blocks, next_key: AtomicU64::new(0) })
        })
    }

    pub fn totals(&self) -> CacheTotals {
        self.blocks.lock().totals()
    }
}

/// One volume's part of the cache.
pub(crate) struct VolumeCache {
    cache: Arc<Cache>,
    key: VolumeKey,
    /// Locked before the node's blocks, and held while they change.
    hazards: Mutex<Hazards>,
}

pub(crate) enum Lookup<'a> {
    Hit(Buffer),
    /// The drive must be read, and the cache may want the answer.
    Miss(Option<Fill<'a>>),
}

/// A read of whole blocks whose answer the cache takes, unless they change meanwhile.
pub(crate) struct Fill<'a> {
    volume: &'a VolumeCache,
    blocks: Range<u64>,
    ticket: Ticket,
}

/// A write under way. Dropped without [`Self::succeeded`], it leaves its bytes in doubt.
pub(crate) struct Writing<'a> {
    volume: &'a VolumeCache,
    ticket: Ticket,
    succeeded: bool,
}

impl VolumeCache {
    pub fn new(cache: Arc<Cache>) -> Self {
        let key = VolumeKey(cache.next_key.fetch_add(1, Ordering::Relaxed));
        Self { cache, key, hazards: Mutex::default() }
    }

    /// For bytes within one chunk. After a miss, look the page's place up anew.
    pub fn look_up(&self, offset: u64, len: u32) -> Lookup<'_> {
        let end = offset + u64::from(len);
        let blocks = blocks_of(offset..end);
        let mut held = self.cache.blocks.lock();
        match held.read(self.key, blocks.clone()) {
            Verdict::Pass => Lookup::Miss(None),
            Verdict::Fill => {
                drop(held);
                let ticket = self.hazards.lock().begin_fill(blocks.clone());
                Lookup::Miss(ticket.map(|ticket| Fill { volume: self, blocks, ticket }))
            }
            Verdict::Hit => {
                let mut data = Buffer::for_range(offset, len);
                for block in blocks {
                    let Some(bytes) = held.get(self.key, block) else { return Lookup::Miss(None) };
                    let (from, to) = (offset.max(block * BLOCK), end.min((block + 1) * BLOCK));
                    let part = &bytes[(from % BLOCK) as usize..][..(to - from) as usize];
                    data[(from - offset) as usize..][..part.len()].copy_from_slice(part);
                }
                Lookup::Hit(data)
            }
        }
    }

    /// Call it before the write is sent to any drive.
    pub fn begin_write(&self, offset: u64, len: u32) -> Writing<'_> {
        let (bytes, mut hazards) = (offset..offset + u64::from(len), self.hazards.lock());
        if Safeguard::CacheWrite.is_enabled() {
            self.drop_blocks(&mut hazards, bytes.clone());
        }
        Writing { volume: self, ticket: hazards.begin_write(bytes), succeeded: false }
    }

    /// The page of these bytes has another slot now, or none. A write that failed while the page
    /// moved may have reached the new slot, so only a trim ends doubts.
    pub fn note_new_location(&self, bytes: Range<u64>, is_trimmed: bool) {
        if Safeguard::CacheLocation.is_enabled() {
            let mut hazards = self.hazards.lock();
            self.drop_blocks(&mut hazards, bytes.clone());
            if is_trimmed {
                hazards.settle(&bytes);
            }
        }
    }

    /// A drive may no longer have what was read from it.
    pub fn note_loss(&self) {
        if Safeguard::CacheLoss.is_enabled() {
            self.clear();
        }
    }

    pub fn clear(&self) {
        // Holding the hazards keeps this volume from filling, while other volumes take turns.
        let mut hazards = self.hazards.lock();
        hazards.invalidate_fills(&blocks_of(ALL_BYTES));
        let (mut held, mut sweep) = (self.cache.blocks.lock(), Sweep::default());
        while held.sweep(self.key, &mut sweep) {
            MutexGuard::bump(&mut held);
        }
    }

    /// A drive has answered in a write verifier. If that is a new one, it may have lost what it said before.
    pub fn note_answer(&self, receipt: Receipt) {
        let is_new = self.hazards.lock().changes_verifier(receipt);
        if is_new {
            self.note_loss();
        }
    }

    pub fn figures(&self) -> VolumeFigures {
        self.cache.blocks.lock().figures(self.key)
    }

    fn drop_blocks(&self, hazards: &mut Hazards, bytes: Range<u64>) {
        let blocks = blocks_of(bytes);
        hazards.invalidate_fills(&blocks);
        self.cache.blocks.lock().invalidate(self.key, blocks);
    }
}

impl Drop for VolumeCache {
    fn drop(&mut self) {
        self.clear();
        self.cache.blocks.lock().forget(self.key);
    }
}

impl Fill<'_> {
    /// The offset and length to read.
    pub fn range(&self) -> (u64, u32) {
        (self.blocks.start * BLOCK, ((self.blocks.end - self.blocks.start) * BLOCK) as u32)
    }

    /// Takes the bytes of [`Self::range`], and returns the part of them that the host asked for.
    pub fn finish(self, data: Buffer, offset: u64, len: u32) -> Buffer {
        let (volume, (start, _)) = (self.volume, self.range());
        let part = |offset: u64, len: u32| &data[(offset - start) as usize..][..len as usize];
        let hazards = volume.hazards.lock();
        if hazards.is_valid(self.ticket) || !Safeguard::CacheFill.is_enabled() {
            let copy = |block| part(block * BLOCK, BLOCK_BYTES).into();
            volume.cache.blocks.lock().fill(volume.key, self.blocks.clone(), copy);
        }
        drop(hazards);
        if data.len() == len as usize { data } else { Buffer::copy_of(offset, part(offset, len)) }
    }
}

impl Drop for Fill<'_> {
    fn drop(&mut self) {
        self.volume.hazards.lock().end_fill(self.ticket);
    }
}

impl Writing<'_> {
    pub fn succeeded(mut self) {
        self.succeeded = true;
    }
}

impl Drop for Writing<'_> {
    fn drop(&mut self) {
        self.volume.hazards.lock().end_write(self.ticket, self.succeeded);
    }
}

#[cfg(test)]
mod tests {
    use ballast_model::ids::DriveId;

    use super::*;
    use crate::types::WriteVerifier;

    fn volume() -> VolumeCache {
        VolumeCache::new(Cache::new(1 << 20, CachePolicy::Lru).unwrap())
    }

    /// Reads a block, and says whether that was a hit.
    fn hits(volume: &VolumeCache, block: u64) -> bool {
        let Lookup::Miss(fill) = volume.look_up(block * BLOCK, 1) else { return true };
        if let Some(fill) = fill {
            fill.finish(Buffer::zeroed(0, BLOCK_BYTES), block * BLOCK, 1);
        }
        false
    }

    fn can_hold(volume: &VolumeCache, block: u64) -> bool {
        hits(volume, block) || hits(volume, block)
    }

    #[test]
    fn a_read_that_meets_a_write_fills_nothing() {
        let volume = volume();
        let Lookup::Miss(Some(fill)) = volume.look_up(0, 1) else { panic!("no fill") };
        volume.begin_write(100, 1).succeeded();
        fill.finish(Buffer::zeroed(0, BLOCK_BYTES), 0, 1);
        assert!(!hits(&volume, 0));

        let writing = volume.begin_write(100, 1);
        assert!(!can_hold(&volume, 0) && can_hold(&volume, 1));
        writing.succeeded();
        assert!(can_hold(&volume, 0));
    }

    #[test]
    fn an_abandoned_write_keeps_its_blocks_out_until_they_are_replaced() {
        let volume = volume();
        drop(volume.begin_write(100, 100));
        volume.begin_write(100, 50).succeeded();
        assert!(!can_hold(&volume, 0));
        volume.begin_write(0, 200).succeeded();
        assert!(can_hold(&volume, 0));

        (0..1_000).for_each(|block| drop(volume.begin_write(block * BLOCK, 1)));
        assert!((0..1_000).all(|block| !can_hold(&volume, block)));
        volume.note_new_location(0..1 << 20, false);
        assert!(!can_hold(&volume, 0));
        // Doubts that were merged end piece by piece.
        volume.note_new_location(0..1 << 20, true);
        volume.begin_write(300 * BLOCK, BLOCK_BYTES).succeeded();
        assert_eq!(
            [0, 256, 299, 300, 301].map(|block| can_hold(&volume, block)),
            [true, false, false, true, false]
        );
    }

    #[test]
    fn an_answer_from_a_new_verifier_drops_the_volume() {
        let volume = volume();
        let answer = |drive, verifier| {
            volume.note_answer(Receipt {
                drive: DriveId::from_u128(drive),
                verifier: WriteVerifier(verifier),
            });
            hits(&volume, 0)
        };
        assert_eq!(
            [answer(1, 1), answer(1, 1), answer(2, 2), answer(1, 2)],
            [false, true, true, false]
        );
    }
}
