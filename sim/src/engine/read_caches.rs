//! A client's cache and the owner's read cache, in front of the drives.
//!
//! The client's is one write-through LRU for all volumes, which keeps what it reads and writes. The
//! server's is the agent's own policy. A hit takes no time, and a block is held from the moment at
//! which it is asked for.

use std::ops::Range;

use ballast_model::cache::{BLOCK_BYTES, CachePolicy, ReadCache, Verdict, VolumeKey, blocks_of};

use crate::recording::Piece;
use crate::{CacheOutcome, Recording, Setup};

/// Duplication is measured after this many reads, or after as many as the server has blocks.
const LEAST_READS_PER_SURVEY: u64 = 1_024;

struct Level {
    blocks: ReadCache<()>,
    capacity: u64,
    reads: u64,
    hits: u64,
}

impl Level {
    fn new(policy: CachePolicy, bytes: u64, recording: &Recording) -> Option<Self> {
        let capacity = bytes.min(recording.touched_bytes()) / u64::from(BLOCK_BYTES);
        (capacity > 0).then(|| Self {
            blocks: ReadCache::new(policy, capacity as usize),
            capacity,
            reads: 0,
            hits: 0,
        })
    }

    /// Returns whether all the blocks were held already.
    fn take(&mut self, volume: VolumeKey, blocks: Range<u64>) -> bool {
        let verdict = self.blocks.read(volume, blocks.clone());
        if verdict == Verdict::Fill {
            self.blocks.fill(volume, blocks, |_| ());
        }
        verdict == Verdict::Hit
    }

    fn read(&mut self, volume: VolumeKey, blocks: Range<u64>) -> bool {
        let is_hit = self.take(volume, blocks);
        self.reads += 1;
        self.hits += u64::from(is_hit);
        is_hit
    }

    fn hit_ratio(&self) -> Option<f64> {
        (self.reads > 0).then(|| self.hits as f64 / self.reads as f64)
    }
}

pub(super) struct ReadCaches<'a> {
    recording: &'a Recording,
    client: Option<Level>,
    server: Option<Level>,
    /// Where each volume's last piece that reached a drive ended.
    ends: Vec<u64>,
    /// The server's blocks, and those that the client held too, summed over the surveys.
    surveyed: u64,
    duplicated: u64,
}

impl<'a> ReadCaches<'a> {
    /// `None` if the set-up has neither cache.
    pub fn new(recording: &'a Recording, setup: &Setup) -> Option<Self> {
        let client = Level::new(CachePolicy::Lru, setup.client_cache_bytes, recording);
        let server = Level::new(setup.cache_policy, setup.server_cache_bytes, recording);
        (client.is_some() || server.is_some()).then(|| {
            let ends = vec![u64::MAX; recording.volumes];
            Self { recording, client, server, ends, surveyed: 0, duplicated: 0 }
        })
    }

    /// The piece as the drives get it, or `None` if a cache answers it.
    pub fn filter(&mut self, piece: Piece) -> Option<Piece> {
        let (volume, page) = self.locate(piece.page);
        let start = page.start + u64::from(piece.offset_in_page);
        let end = start + u64::from(piece.bytes);
        let blocks = blocks_of(start..end);
        if piece.write {
            if let Some(client) = &mut self.client {
                client.take(volume, blocks.clone());
            }
            if let Some(server) = &mut self.server {
                server.blocks.invalidate(volume, blocks);
            }
        } else if self.read(volume, blocks) {
            return None;
        }
        let sequential = std::mem::replace(&mut self.ends[volume.0 as usize], end) == start;
        Some(Piece { sequential, ..piece })
    }

    /// As in an agent, a page that moves leaves the server's cache.
    pub fn note_move(&mut self, page: u32) {
        let (volume, bytes) = self.locate(page);
        if let Some(server) = &mut self.server {
            server.blocks.invalidate(volume, blocks_of(bytes));
        }
    }

    pub fn finish(mut self) -> CacheOutcome {
        self.survey();
        CacheOutcome {
            client_hit_ratio: self.client.as_ref().and_then(Level::hit_ratio),
            server_hit_ratio: self.server.as_ref().and_then(Level::hit_ratio),
            duplication: (self.surveyed > 0).then(|| self.duplicated as f64 / self.surveyed as f64),
        }
    }

    fn read(&mut self, volume: VolumeKey, blocks: Range<u64>) -> bool {
        if self.client.as_mut().is_some_and(|client| client.read(volume, blocks.clone())) {
            return true;
        }
        let Some(server) = &mut self.server else { return false };
        let is_hit = server.read(volume, blocks);
        if server.reads.is_multiple_of(server.capacity.max(LEAST_READS_PER_SURVEY)) {
            self.survey();
        }
        is_hit
    }

    fn survey(&mut self) {
        let (Some(client), Some(server)) = (&self.client, &self.server) else { return };
        for (volume, block) in server.blocks.held() {
            self.surveyed += 1;
            self.duplicated += u64::from(client.blocks.get(volume, block).is_some());
        }
    }

    /// A page's volume, and its bytes there.
    fn locate(&self, page: u32) -> (VolumeKey, Range<u64>) {
        let (page, bytes) =
            (self.recording.pages[page as usize], self.recording.page_size().bytes());
        let start = u64::from(page.index.0) * bytes;
        (VolumeKey(page.volume.into()), start..start + bytes)
    }
}
