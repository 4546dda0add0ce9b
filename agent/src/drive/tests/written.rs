//! Unwritten ranges on a real file, through restarts and failed flushes.

use std::sync::Arc;

use ballast_model::units::GIB;
use futures::future::join_all;
use parking_lot::Mutex;

use super::discarding::discard_all;
use super::growing::reserve_at;
use super::*;

const RANGE: u32 = PAGE_BYTES / RANGES_PER_SLOT as u32;

/// A drive whose slots hold bytes that no read may show, with the file of its journal.
struct Rig {
    scratch: Scratch,
    journal: Arc<Mutex<Vec<u8>>>,
}

impl Rig {
    async fn new() -> Self {
        let (scratch, drive) = Scratch::started("").await;
        drive.close().await;
        overwrite(&scratch.spec.path, 2 * MIB, &vec![0xee; 2 * PAGE_BYTES as usize]);
        Self { scratch, journal: Arc::default() }
    }

    async fn start(&self, boot: &str, losses: u32) -> Drive {
        let drive = start(&self.scratch.spec).await;
        drive.file().unwrap().stop_allocating_zeros();
        self.with_journal(drive, boot, losses)
    }

    fn with_journal(&self, drive: Drive, boot: &str, losses: u32) -> Drive {
        let file = Arc::clone(&self.journal);
        let journal = Journal::new(&self.journal.lock(), move |bytes, offset| {
            let (file, end) = (&mut *file.lock(), offset as usize + bytes.len());
            file.resize(end.max(file.len()), 0);
            file[offset as usize..end].copy_from_slice(bytes);
            Ok(())
        });
        drive.use_journal(journal.of(drive.id(), boot, DriveEpoch { grant: 0, losses }));
        drive
    }
}

/// A page with one byte of each value at each offset.
fn page_with(bytes: &[(u32, u8)]) -> Vec<u8> {
    let mut page = vec![0; PAGE_BYTES as usize];
    bytes.iter().for_each(|&(offset, value)| page[offset as usize] = value);
    page
}

#[tokio::test]
async fn unflushed_first_writes_outlive_the_process_but_not_the_boot() {
    let rig = Rig::new().await;
    let drive = rig.start("first", 1).await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    write(&drive, slot, 5, &[1]).await.unwrap();
    drive.flush().await.unwrap();
    for (range, value) in [(1, 2), (2, 3)] {
        write(&drive, slot, range * RANGE, &[value]).await.unwrap();
    }
    drive.zero(slot, 2 * RANGE..3 * RANGE, false).await.unwrap();
    // A neighbour's label is written, and must not carry the unflushed range.
    reserve(&drive, 2, Fill::Zeros).await;
    drive.close().await;

    for (boot, bytes) in [("first", &[(5, 1), (RANGE, 2)][..]), ("second", &[(5, 1)])] {
        let drive = rig.start(boot, 1).await;
        assert!(read_page(&drive, slot).await == page_with(bytes), "in the {boot} boot");
        drive.close().await;
    }
}

#[tokio::test]
async fn a_range_of_a_file_goes_unpadded_only_while_it_is_known_to_hold_zeros() {
    let rig = Rig::new().await;
    let drive = rig.with_journal(start(&rig.scratch.spec).await, "boot", 1);
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    // Padding would wipe this mark.
    overwrite(&rig.scratch.spec.path, 2 * MIB, &[9]);
    write(&drive, slot, 8192, &[1]).await.unwrap();
    assert!(read_page(&drive, slot).await == page_with(&[(0, 9), (8192, 1)]));
    drive.zero(slot, 0..RANGE, false).await.unwrap();
    for range in 0..2 {
        write(&drive, slot, range * RANGE + 4096, &[2]).await.unwrap();
    }
    let page = page_with(&[(4096, 2), (RANGE + 4096, 2)]);
    assert!(read_page(&drive, slot).await == page);
    drive.close().await;
    assert!(read_page(&rig.start("boot", 1).await, slot).await == page);
}

#[tokio::test]
async fn in_memory_a_small_write_takes_its_slots_space_later_or_when_a_host_asks_for_it() {
    let directory = TempDir::new_in("/dev/shm").unwrap();
    let spec = spec("d0", &directory.path().join("d0"), "size=16MiB");
    let drive = start(&spec).await;
    overwrite(&spec.path, 2 * MIB, &vec![0xee; 3 * PAGE_BYTES as usize]);
    let allocated = || drive.file().unwrap().allocated_bytes().unwrap() / MIB;
    let (tables, mut slots) = (allocated() - 3, Vec::new());
    for number in 0..3 {
        slots.push(reserve(&drive, number, Fill::ZerosForWriteAt(5)).await);
        write(&drive, slots[number as usize], 5, &[1]).await.unwrap();
    }
    assert_eq!(allocated(), tables);
    drive.zero(slots[0], RANGE..2 * RANGE, false).await.unwrap();
    assert_eq!(allocated(), tables + 1);
    drive.release(slots[2]).await.unwrap();
    while drive.allocate_some().await.unwrap() {}
    assert_eq!(allocated(), tables + 2);
    for &slot in &slots[..2] {
        assert!(read_page(&drive, slot).await == page_with(&[(5, 1)]));
    }
}

#[tokio::test]
async fn first_writes_to_one_range_do_not_pad_over_each_other() {
    let drive = &Rig::new().await;
    let drive = drive.start("boot", 1).await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    let bytes = Vec::from_iter((0..16).map(|block| (block * 4096 + 7, block as u8 + 1)));
    let put = async |&(offset, value): &(u32, u8)| write(&drive, slot, offset, &[value]).await;
    assert_eq!(join_all(bytes.iter().map(put)).await, vec![Ok(()); 16]);
    assert!(read_page(&drive, slot).await == page_with(&bytes));
}

#[tokio::test]
async fn a_journal_that_blocks_holds_up_only_first_writes_and_they_share_its_writes() {
    let (_scratch, drive) = Scratch::started("").await;
    let (began, mut writes) = tokio::sync::mpsc::unbounded_channel();
    let gate = Arc::new(tokio::sync::Mutex::new(()));
    let closed = Arc::clone(&gate).lock_owned().await;
    // This panics on a thread of the runtime.
    let journal = Journal::new(&[], move |_, _| {
        began.send(()).unwrap();
        drop(gate.blocking_lock());
        Ok(())
    });
    drive.use_journal(journal.blocking(true).of(drive.id(), "boot", DriveEpoch::default()));
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    let first_writes = join_all((0..16).map(|range| write(&drive, slot, range * RANGE, &[1])));
    let meanwhile = async {
        writes.recv().await.unwrap();
        for range in 0..16 {
            while read(&drive, slot, range * RANGE, 1).await.unwrap() != [1] {}
        }
        drop(closed);
    };
    assert_eq!(tokio::join!(first_writes, meanwhile).0, vec![Ok(()); 16]);
    assert!(writes.len() <= 1, "{} more writes", writes.len());
}

#[tokio::test]
async fn a_failed_flush_undoes_first_writes_and_lasts_until_the_store_has_the_loss() {
    let rig = Rig::new().await;
    let drive = rig.start("boot", 1).await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    for range in 0..2 {
        drive.flush().await.unwrap();
        write(&drive, slot, range * RANGE, &[1]).await.unwrap();
    }
    drive.inject(Fault::FailFlushes);
    drive.flush().await.unwrap_err();
    write(&drive, slot, 2 * RANGE, &[1]).await.unwrap_err();
    drive.zero(slot, 0..RANGE, true).await.unwrap_err();
    assert!(read_page(&drive, slot).await == page_with(&[(0, 1)]));
    drive.close().await;

    for (losses, flushes) in [(1, false), (2, true)] {
        let drive = rig.start("boot", losses).await;
        assert!(read_page(&drive, slot).await == page_with(&[(0, 1)]));
        assert_eq!(drive.flush().await.is_ok(), flushes);
        drive.close().await;
    }
}

#[tokio::test]
async fn a_flush_that_fails_as_the_drive_closes_undoes_first_writes() {
    for has_first_write in [true, false] {
        let rig = Rig::new().await;
        let drive = rig.start("boot", 1).await;
        let slot = reserve(&drive, 1, Fill::Zeros).await;
        if has_first_write {
            write(&drive, slot, 0, &[1]).await.unwrap();
        }
        // Closing ends any earlier fault.
        futures::join!(drive.close(), async { drive.inject(Fault::FailFlushes) });
        overwrite(&rig.scratch.spec.path, 2 * MIB, &[0xee; RANGE as usize]);

        let drive = rig.start("boot", 1).await;
        assert!(read_page(&drive, slot).await == page_with(&[]));
        assert_eq!(drive.flush().await.is_err(), has_first_write);
    }
}

#[tokio::test]
async fn a_copy_leaves_its_ranges_of_zeros_unwritten() {
    let rig = Rig::new().await;
    let drive = rig.start("boot", 1).await;
    let (slot, page) = (reserve(&drive, 1, Fill::Copy).await, page_with(&[(3 * RANGE - 1, 1)]));
    for (chunk, offset) in page.chunks(CHUNK_BYTES as usize).zip([0, CHUNK_BYTES]) {
        write(&drive, slot, offset, chunk).await.unwrap();
    }
    drive.zero(slot, 0..0, true).await.unwrap_err();
    drive.seal(slot).await.unwrap();
    assert!(read_page(&drive, slot).await == page);
    assert_eq!(drive.zero(slot, 0..0, true).await, Ok(false));
    assert_eq!(drive.zero(slot, 2 * RANGE..3 * RANGE, true).await, Ok(true));
    let too_long = drive.zero(slot, 0..PAGE_BYTES + 1, true).await;
    assert!(matches!(too_long, Err(DriveError::BadRange { .. })));
}

#[tokio::test]
async fn a_range_larger_than_a_chunk_is_padded_and_adds_up_too() {
    let directory = TempDir::new().unwrap();
    let spec = spec("d0", &directory.path().join("d0"), "size=66MiB");
    let (page_size, model) = ((64 * MIB).try_into().unwrap(), Some(Profile::SSD.model().into()));
    let drive = claim(&spec).unwrap().start(CLUSTER, page_size, model).await.unwrap();
    overwrite(&spec.path, 2 * MIB, &vec![0xee; 2 * MIB as usize]);
    drive.file().unwrap().stop_allocating_zeros();
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    let bytes = [(9, 1), (CHUNK_BYTES + 9, 2)];
    for count in 1..=2 {
        let (offset, value) = bytes[count - 1];
        write(&drive, slot, offset, &[value]).await.unwrap();
        assert!(read_page(&drive, slot).await == page_with(&bytes[..count]));
    }
    assert_eq!(drive.zero(slot, 9..10, true).await, Ok(false));
    assert_eq!(drive.zero(slot, CHUNK_BYTES..CHUNK_BYTES + 10, true).await, Ok(true));
}

#[tokio::test]
async fn a_flush_that_fails_in_a_growth_at_the_start_voids_the_journal_too() {
    let rig = Rig::new().await;
    let drive = rig.start("boot", 1).await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    write(&drive, slot, 0, &[1]).await.unwrap();
    drive.close().await;

    let drive = start(&rig.scratch.spec).await;
    resize(&rig.scratch.spec.path, 32 * MIB);
    drive.inject(Fault::FailFlushes);
    drive.grow(32 * MIB).await.unwrap_err();
    rig.with_journal(drive, "boot", 1).close().await;
    // The failed flush has brought the slot's earlier bytes back.
    overwrite(&rig.scratch.spec.path, 2 * MIB, &[0xee; RANGE as usize]);

    for (losses, flushes) in [(1, false), (2, true)] {
        let drive = rig.start("boot", losses).await;
        assert!(read_page(&drive, slot).await == page_with(&[]));
        assert_eq!(drive.flush().await.is_ok(), flushes);
        drive.close().await;
    }
}

#[tokio::test]
async fn first_writes_and_zeroings_reach_the_labels_on_both_sides_of_a_further_table() {
    let rig = Rig::new().await;
    let drive = rig.start("first", 1).await;
    let mut slots = vec![reserve(&drive, 0, Fill::Zeros).await];
    write(&drive, slots[0], 5, &[1]).await.unwrap();
    resize(&rig.scratch.spec.path, 17 * GIB);
    drive.grow(17 * GIB).await.unwrap();
    for index in [16_383, 16_384] {
        let slot = reserve_at(&drive, index).await;
        let offset = drive.shared().layout.offset_of(slot.index);
        overwrite(&rig.scratch.spec.path, offset, &vec![0xee; PAGE_BYTES as usize]);
        write(&drive, slot, 5, &[1]).await.unwrap();
        slots.push(slot);
    }
    for &slot in &slots {
        write(&drive, slot, RANGE, &[2]).await.unwrap();
    }
    drive.flush().await.unwrap();
    for &slot in &slots {
        drive.zero(slot, RANGE..2 * RANGE, false).await.unwrap();
        write(&drive, slot, 2 * RANGE, &[3]).await.unwrap();
    }
    drive.close().await;

    for (boot, bytes) in [("first", &[(5, 1), (2 * RANGE, 3)][..]), ("second", &[(5, 1)])] {
        let drive = rig.start(boot, 1).await;
        for &slot in &slots {
            assert!(read_page(&drive, slot).await == page_with(bytes), "{slot:?}, {boot} boot");
        }
        assert_eq!(drive.damaged_labels(|_| true, 1).await.unwrap(), []);
        drive.close().await;
    }
}

#[tokio::test]
async fn discards_spare_emptied_slots_and_first_writes_that_only_the_journal_knows() {
    let rig = Rig::new().await;
    let (path, drive) = (&rig.scratch.spec.path, rig.start("boot", 1).await);
    let mut slots = Vec::new();
    for number in 0..3 {
        let slot = reserve(&drive, number, Fill::Zeros).await;
        write(&drive, slot, 0, &[1]).await.unwrap();
        slots.push(slot);
    }
    assert_eq!(drive.zero(slots[0], 0..PAGE_BYTES, true).await, Ok(true));
    drive.release(slots[2]).await.unwrap();
    drive.close().await;

    // The sweep comes before the journal, so it goes by labels that call everything unwritten.
    let drive = start(&rig.scratch.spec).await;
    discard_all(&drive).await;
    let first_bytes = [2, 3, 4].map(|mib| bytes_at(path, mib * MIB, 1)[0]);
    assert_eq!(first_bytes, [1, 1, 0]);
    let drive = rig.with_journal(drive, "boot", 1);
    assert!(read_page(&drive, slots[0]).await == page_with(&[]));
    assert!(read_page(&drive, slots[1]).await == page_with(&[(0, 1)]));
}
