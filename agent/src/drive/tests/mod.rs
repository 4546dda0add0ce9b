//! Drives as the rest of the agent uses them.

mod block_devices;
mod discarding;
mod erasing;
mod growing;
mod opening;
mod power_loss;
mod queueing;
mod serving;
mod written;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ballast_model::emulation::Profile;
use ballast_model::ids::{ClusterId, Generation, PageIndex, ReplicaId};
use ballast_model::units::{CHUNK_BYTES, MIB, PageSize};
use ballast_nbd::buffer::Buffer;
use rand::rngs::SmallRng;
use rand::{Rng, RngExt, SeedableRng};
use tempfile::TempDir;

use super::*;
use crate::types::DriveEpoch;

const CLUSTER: ClusterId = ClusterId::from_u128(1);
const VOLUME: ReplicaId = ReplicaId::from_u128(2);
const PAGE_BYTES: u32 = MIB as u32;

/// Only a hang takes this long.
const DEADLINE: Duration = Duration::from_secs(60);

/// Long enough for something that should not happen to show itself.
const A_WHILE: Duration = Duration::from_millis(100);

fn page_size() -> PageSize {
    MIB.try_into().unwrap()
}

fn label(number: u32) -> Label {
    Label { volume: VOLUME, page: PageIndex(number), generation: Generation(number.into()) }
}

fn spec(name: &str, path: &Path, settings: &str) -> DriveSpec {
    format!("name={name},path={},{settings}", path.display()).parse().unwrap()
}

fn claim(spec: &DriveSpec) -> Result<ClaimedDrive, OpenError> {
    Ok(claim_all(std::slice::from_ref(spec), Some(CLUSTER))?.remove(0))
}

/// Starts a drive without probing it.
async fn start(spec: &DriveSpec) -> Drive {
    let model = spec.emulate.unwrap_or(Profile::SSD).model().into();
    claim(spec).unwrap().start(CLUSTER, page_size(), Some(model)).await.unwrap()
}

/// A temporary directory, and a drive of 14 slots to be made in it.
struct Scratch {
    directory: TempDir,
    spec: DriveSpec,
}

impl Scratch {
    fn new(settings: &str) -> Self {
        let directory = TempDir::new().unwrap();
        let spec = spec("d0", &directory.path().join("d0"), &format!("size=16MiB,{settings}"));
        Self { directory, spec }
    }

    async fn started(settings: &str) -> (Self, Drive) {
        let scratch = Self::new(settings);
        let drive = start(&scratch.spec).await;
        (scratch, drive)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }
}

/// Gives a drive a journal that no later start reads.
fn use_journal(drive: &Drive) {
    let journal = Journal::new(&[], |_, _| Ok(()));
    drive.use_journal(journal.of(drive.id(), "boot", DriveEpoch::default()));
}

fn overwrite(path: &Path, offset: u64, bytes: &[u8]) {
    File::options().write(true).open(path).unwrap().write_all_at(bytes, offset).unwrap();
}

fn resize(path: &Path, size_bytes: u64) {
    File::options().write(true).open(path).unwrap().set_len(size_bytes).unwrap();
}

fn bytes_at(path: &Path, offset: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    File::open(path).unwrap().read_exact_at(&mut bytes, offset).unwrap();
    bytes
}

async fn reserve(drive: &Drive, number: u32, fill: Fill) -> Slot {
    Slot { index: drive.reserve(label(number), fill).await.unwrap(), label: label(number) }
}

async fn write(drive: &Drive, slot: Slot, offset: u32, bytes: &[u8]) -> Result<(), DriveError> {
    drive.write(slot, offset, Buffer::copy_of(offset.into(), bytes), Class::Host).await
}

async fn read(drive: &Drive, slot: Slot, offset: u32, len: u32) -> Result<Vec<u8>, DriveError> {
    Ok(drive.read(slot, offset, len, Class::Host).await?.to_vec())
}

async fn read_page(drive: &Drive, slot: Slot) -> Vec<u8> {
    let half = |offset| read(drive, slot, offset, CHUNK_BYTES);
    [half(0).await.unwrap(), half(CHUNK_BYTES).await.unwrap()].concat()
}

/// Polls a future for a while, and insists that it does not finish.
async fn assert_waits(future: impl Future + Unpin) {
    assert!(tokio::time::timeout(A_WHILE, future).await.is_err(), "it did not wait");
}

/// Writes and reads ranges of any size and alignment on several slots at once, and compares
/// them with plain arrays. Then checks that the slots come back as zeros.
async fn check_against_arrays(drive: &Drive) {
    let exercise = async |number: u32| {
        let mut random = SmallRng::seed_from_u64(number.into());
        let slot = reserve(drive, number, Fill::Zeros).await;
        let mut expected = vec![0; PAGE_BYTES as usize];
        for _ in 0..100 {
            let offset = random.random_range(0..PAGE_BYTES);
            let offset = offset - offset % [1, 512, 4096][random.random_range(0..3)];
            let longest = [100, 20_000, 20_000, CHUNK_BYTES][random.random_range(0..4)];
            let len = random.random_range(1..=longest).min(CHUNK_BYTES - offset % CHUNK_BYTES);
            let len =
                if random.random() { len } else { (offset + len).next_multiple_of(4096) - offset };
            let range = &mut expected[offset as usize..][..len as usize];
            assert!(read(drive, slot, offset, len).await.unwrap() == range);
            random.fill_bytes(range);
            write(drive, slot, offset, range).await.unwrap();
        }
        assert!(read_page(drive, slot).await == expected);
        slot
    };
    for slot in futures::future::join_all((1..=4).map(exercise)).await {
        drive.release(slot).await.unwrap();
        let reused = reserve(drive, 100 + slot.label.page.0, Fill::Zeros).await;
        assert_eq!(reused.index, slot.index);
        assert!(read_page(drive, reused).await == vec![0; PAGE_BYTES as usize]);
    }
}
