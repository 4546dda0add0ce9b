//! A volume, reached over NBD, whose every read is compared with what was last written.
//!
//! A write excludes other requests to its block, as a database's page lock does, so a read has
//! exactly one right answer. Requests to different blocks do not wait for each other.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use ballast_nbd::{Address, client::Client};
use tokio::sync::RwLock;

use super::pattern::{BLOCK_BYTES, Pattern};
use super::scenario::{PAGE_BYTES, VOLUME_BYTES};

/// How many blocks make a page.
pub const PAGE_BLOCKS: usize = PAGE_BYTES as usize / BLOCK_BYTES;
/// How many pages make a volume.
pub const VOLUME_PAGES: usize = (VOLUME_BYTES / PAGE_BYTES) as usize;

/// What the checks of all volumes have found.
#[derive(Debug, Default)]
pub struct Findings {
    /// Bytes that were read and were right.
    pub verified_bytes: AtomicU64,
    /// Blocks that were read and were wrong.
    pub mismatches: AtomicU64,
    /// Requests that failed.
    pub io_errors: AtomicU64,
    /// The first of either, in words.
    pub first_fault: OnceLock<String>,
}

/// A connection to a volume, and the version that each of its blocks should hold.
pub struct CheckedVolume {
    name: &'static str,
    nbd: Client,
    pattern: Pattern,
    /// `None` after a failed write, which may have changed any part of the block.
    versions: Vec<RwLock<Option<u64>>>,
    next_version: AtomicU64,
    findings: Arc<Findings>,
}

impl CheckedVolume {
    /// Connects to a volume and writes all of it.
    pub async fn fill(
        name: &'static str,
        server: &Address,
        findings: Arc<Findings>,
    ) -> Result<Self> {
        let failed = || format!("cannot fill the volume {name}");
        let nbd = Client::connect(server, name).await.with_context(failed)?;
        let pattern = Pattern::new(rand::random());
        for page in 0..VOLUME_PAGES {
            let blocks = page * PAGE_BLOCKS..(page + 1) * PAGE_BLOCKS;
            let bytes = blocks.map(|block| pattern.block(block, 0)).collect::<Vec<_>>().concat();
            nbd.write(offset(page * PAGE_BLOCKS), &bytes).await.with_context(failed)?;
        }
        nbd.flush().await.with_context(failed)?;
        let versions = (0..VOLUME_PAGES * PAGE_BLOCKS).map(|_| RwLock::new(Some(0))).collect();
        Ok(Self { name, nbd, pattern, versions, next_version: AtomicU64::new(1), findings })
    }

    /// Goes on through another server.
    pub async fn reconnect(&mut self, server: &Address) -> Result<()> {
        let failed = || format!("cannot connect to the volume {}", self.name);
        self.nbd.flush().await.with_context(failed)?;
        self.nbd = Client::connect(server, self.name).await.with_context(failed)?;
        Ok(())
    }

    /// Overwrites a block with bytes that it has never held.
    pub async fn write(&self, block: usize) {
        let mut version = self.versions[block].write().await;
        let next = self.next_version.fetch_add(1, Relaxed);
        let written = self.nbd.write(offset(block), &self.pattern.block(block, next)).await;
        *version = written.is_ok().then_some(next);
        if let Err(error) = written {
            self.fault(&self.findings.io_errors, block, &format!("a write failed: {error}"));
        }
    }

    /// Reads `count` blocks in one request and checks each.
    pub async fn read(&self, first: usize, count: usize) {
        let mut versions = Vec::with_capacity(count);
        for lock in &self.versions[first..first + count] {
            versions.push(lock.read().await);
        }
        let bytes = match self.nbd.read(offset(first), (count * BLOCK_BYTES) as u32).await {
            Ok(bytes) => bytes,
            Err(error) => {
                return self.fault(
                    &self.findings.io_errors,
                    first,
                    &format!("a read failed: {error}"),
                );
            }
        };
        for ((block, version), found) in (first..).zip(versions).zip(bytes.chunks(BLOCK_BYTES)) {
            let Some(version) = *version else { continue };
            if found == self.pattern.block(block, version) {
                self.findings.verified_bytes.fetch_add(BLOCK_BYTES as u64, Relaxed);
            } else {
                self.fault(&self.findings.mismatches, block, "a read returned the wrong bytes");
            }
        }
    }

    /// Reads and checks every byte.
    pub async fn read_all(&self) {
        for page in 0..VOLUME_PAGES {
            self.read(page * PAGE_BLOCKS, PAGE_BLOCKS).await;
        }
    }

    fn fault(&self, counter: &AtomicU64, block: usize, what: &str) {
        counter.fetch_add(1, Relaxed);
        let fault = || format!("at byte {} of {}, {what}", offset(block), self.name);
        self.findings.first_fault.get_or_init(fault);
    }
}

fn offset(block: usize) -> u64 {
    (block * BLOCK_BYTES) as u64
}
