//! A blocking NBD connection, and the bytes that tests put through it.

use std::hash::{DefaultHasher, Hash, Hasher};

use ballast_nbd::Address;
use ballast_nbd::client::{Client, ClientError};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::wait::WAIT_TIMEOUT;
use crate::{PAGE_BYTES, block_on};

/// The size of the requests that fill and read a whole volume.
const BULK_BYTES: usize = 4 << 20;

/// A connection to a volume. Clones share it.
#[derive(Debug, Clone)]
pub struct Disk(Client);

#[track_caller]
fn wait_for<T>(call: impl Future<Output = T>) -> T {
    let outcome = block_on(async { tokio::time::timeout(WAIT_TIMEOUT, call).await });
    outcome.expect("an answer from the NBD server")
}

impl Disk {
    /// Connects to a volume.
    pub fn open(address: &Address, volume: &str) -> Result<Self, ClientError> {
        wait_for(Client::connect(address, volume)).map(Self)
    }

    /// The volume's size when it was opened.
    pub fn size_bytes(&self) -> usize {
        self.0.size_bytes() as usize
    }

    /// One read request.
    pub fn read(&self, offset: usize, len: usize) -> Result<Vec<u8>, ClientError> {
        wait_for(self.0.read(offset as u64, len as u32))
    }

    /// One write request.
    pub fn write(&self, offset: usize, data: &[u8]) -> Result<(), ClientError> {
        wait_for(self.0.write(offset as u64, data))
    }

    /// One write-zeroes request.
    pub fn write_zeroes(&self, offset: usize, len: usize) -> Result<(), ClientError> {
        wait_for(self.0.write_zeroes(offset as u64, len as u32))
    }

    /// One trim request.
    pub fn trim(&self, offset: usize, len: usize) -> Result<(), ClientError> {
        wait_for(self.0.trim(offset as u64, len as u32))
    }

    /// One flush request.
    pub fn flush(&self) -> Result<(), ClientError> {
        wait_for(self.0.flush())
    }

    /// Writes `contents` from the start of the volume.
    #[track_caller]
    pub fn fill(&self, contents: &[u8]) {
        for (index, part) in contents.chunks(BULK_BYTES).enumerate() {
            self.write(index * BULK_BYTES, part).expect("a write");
        }
    }

    /// Asserts the size and every byte of the volume.
    #[track_caller]
    pub fn assert_holds(&self, expected: &[u8]) {
        assert_eq!(self.size_bytes(), expected.len());
        for (index, part) in expected.chunks(BULK_BYTES).enumerate() {
            let offset = index * BULK_BYTES;
            assert_same(offset, &self.read(offset, part.len()).expect("a read"), part);
        }
    }
}

/// Random bytes that are the same for the same seed.
pub fn noise(seed: impl Hash, len: usize) -> Vec<u8> {
    let mut hasher = DefaultHasher::new();
    seed.hash(&mut hasher);
    let mut bytes = vec![0; len];
    StdRng::seed_from_u64(hasher.finish()).fill_bytes(&mut bytes);
    bytes
}

/// Compares bytes that belong at `offset`, and says where they differ without printing them all.
#[track_caller]
pub fn assert_same(offset: usize, found: &[u8], expected: &[u8]) {
    assert_eq!(found.len(), expected.len());
    if found != expected {
        let wrong: Vec<_> = (0..found.len()).filter(|&at| found[at] != expected[at]).collect();
        let zeros = wrong.iter().filter(|&&at| found[at] == 0).count();
        let (first, last) = (offset + wrong[0], offset + wrong[wrong.len() - 1]);
        let (count, page) = (wrong.len(), first / PAGE_BYTES);
        panic!("{count} bytes differ from {first} (page {page}) to {last}; {zeros} read as zero");
    }
}
