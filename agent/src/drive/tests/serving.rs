//! Reads, writes and the life of a slot.

use std::pin::pin;
use std::sync::Arc;

use ballast_model::ids::SlotIndex;
use futures::future::join_all;
use futures::poll;

use super::*;
use crate::drive::device::{Clock, Engine, RealDevice};
use crate::drive::format::{Binding, TABLE_OFFSET};

/// A device that cannot have a ring uses threads instead, and would read back just as well.
fn gets_a_ring(engine: Engine) -> bool {
    let scratch = Scratch::new("");
    let file = Arc::new(claim(&scratch.spec).unwrap().file);
    RealDevice::new(file, Clock::start(), engine).unwrap().has_ring()
}

async fn check_engine(engine: Engine) {
    let scratch = Scratch::new("");
    let binding = Binding { cluster: CLUSTER, page_size: page_size() };
    let claimed = claim(&scratch.spec).unwrap();
    check_against_arrays(
        &claimed.start_on(engine, binding, Some(Profile::SSD.model().into())).await.unwrap(),
    )
    .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn bytes_at_any_alignment_read_back_through_io_uring() {
    assert!(gets_a_ring(Engine::Uring), "the kernel lacks io_uring, or a sandbox forbids it");
    check_engine(Engine::Uring).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn bytes_at_any_alignment_read_back_through_threads() {
    assert!(!gets_a_ring(Engine::Threads));
    check_engine(Engine::Threads).await;
}

#[tokio::test]
async fn bytes_at_any_alignment_read_back_on_tmpfs() {
    let directory = TempDir::new_in("/dev/shm").unwrap();
    let spec = spec("d0", &directory.path().join("d0"), "size=16MiB");
    assert_eq!(Engine::best_for(&claim(&spec).unwrap().file), Engine::Inline);
    check_against_arrays(&start(&spec).await).await;
}

#[tokio::test]
async fn bytes_at_any_alignment_read_back_on_an_emulated_drive() {
    check_against_arrays(&Scratch::started("emulate=ssd").await.1).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn more_requests_than_the_device_takes_all_complete_from_any_task() {
    let (_scratch, drive) = Scratch::started("").await;
    let slots = [reserve(&drive, 1, Fill::Zeros).await, reserve(&drive, 2, Fill::Copy).await];
    let tasks = (0..512).map(|number: u32| {
        let (drive, slot, offset) = (drive.clone(), slots[number as usize % 2], number / 2 * 4096);
        tokio::spawn(async move {
            write(&drive, slot, offset + 9, &number.to_le_bytes()).await.unwrap();
            drive.flush().await.unwrap();
            assert_eq!(read(&drive, slot, offset + 9, 4).await.unwrap(), number.to_le_bytes());
        })
    });
    join_all(tasks).await.into_iter().for_each(Result::unwrap);
    assert_eq!(drive.sample().host.requests(), 1024.0);
}

#[tokio::test]
async fn ranges_outside_one_chunk_and_foreign_buffers_are_refused() {
    let (_scratch, drive) = Scratch::started("").await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    for (offset, len) in
        [(0, 0), (CHUNK_BYTES - 1, 2), (PAGE_BYTES, 1), (0, u32::MAX), (u32::MAX, 1)]
    {
        let error = read(&drive, slot, offset, len).await.unwrap_err();
        assert!(matches!(error, DriveError::BadRange { .. }), "{error}");
    }
    let error = write(&drive, slot, PAGE_BYTES - 1, &[1, 2]).await.unwrap_err();
    assert!(error.to_string().starts_with("drive d0 refuses 2 bytes"), "{error}");
    let misplaced = drive.write(slot, 512, Buffer::zeroed(0, 512), Class::Host).await;
    assert!(matches!(misplaced, Err(DriveError::Misaligned { .. })));
}

#[tokio::test]
async fn a_request_under_any_other_label_is_stale_and_its_release_does_nothing() {
    let (_scratch, drive) = Scratch::started("").await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    for other in [
        Slot { label: Label { generation: Generation(9), ..slot.label }, ..slot },
        Slot { label: Label { page: PageIndex(9), ..slot.label }, ..slot },
        Slot { label: Label { volume: ReplicaId::from_u128(9), ..slot.label }, ..slot },
        Slot { index: SlotIndex(1), ..slot },
        Slot { index: SlotIndex(u32::MAX), ..slot },
    ] {
        let stale = DriveError::StaleSlot { drive: drive.name().clone(), slot: other.index };
        assert_eq!(write(&drive, other, 0, &[1]).await, Err(stale.clone()));
        assert_eq!(read(&drive, other, 0, 1).await, Err(stale.clone()));
        assert_eq!(drive.seal(other).await, Err(stale));
        assert_eq!(drive.release(other).await, Ok(()));
    }
    assert_eq!(read(&drive, slot, 0, 1).await.unwrap(), [0]);
}

#[tokio::test]
async fn a_full_drive_refuses_new_slots_and_keeps_serving_the_rest() {
    let (_scratch, drive) = Scratch::started("").await;
    let slots = join_all((0..drive.total_slots()).map(|n| reserve(&drive, n, Fill::Zeros))).await;
    assert!(slots.iter().all(|slot| slot.index.0 == slot.label.page.0), "slots are used in order");
    let refused = drive.reserve(label(99), Fill::Copy).await.unwrap_err();
    assert_eq!((refused.to_string().as_str(), drive.free_slots()), ("drive d0 is full", 0));
    write(&drive, slots[13], PAGE_BYTES - 1, &[5]).await.unwrap();
    drive.release(slots[3]).await.unwrap();
    assert_eq!(reserve(&drive, 99, Fill::Copy).await.index, slots[3].index);
}

#[tokio::test]
async fn labels_and_bytes_outlive_a_restart() {
    let (scratch, drive) = Scratch::started("").await;
    let gone = reserve(&drive, 1, Fill::Zeros).await;
    let kept = [reserve(&drive, 2, Fill::Zeros).await, reserve(&drive, 3, Fill::Copy).await];
    let other = Label { volume: ReplicaId::from_u128(7), ..label(4) };
    let emptied = Slot { index: drive.reserve(other, Fill::Copy).await.unwrap(), label: other };
    write(&drive, kept[0], 77, b"ballast").await.unwrap();
    join_all([gone, gone, emptied].map(|slot| drive.release(slot)))
        .await
        .into_iter()
        .for_each(Result::unwrap);
    let mut digest = Digest::default();
    kept.iter().for_each(|slot| digest.add(slot.label.generation));
    assert_eq!((drive.holdings(), drive.free_slots()), (vec![(VOLUME, digest)], 12));
    drive.close().await;

    let restarted = start(&scratch.spec).await;
    assert_eq!((restarted.id(), restarted.free_slots()), (drive.id(), 12));
    assert_eq!(
        (restarted.holdings(), restarted.slots_of(VOLUME)),
        (vec![(VOLUME, digest)], kept.into())
    );
    assert_eq!(read(&restarted, kept[0], 77, 7).await.unwrap(), b"ballast");
}

#[tokio::test]
async fn a_damaged_label_quarantines_its_slot_and_is_never_overwritten() {
    let (scratch, drive) = Scratch::started("").await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    write(&drive, slot, 0, b"precious").await.unwrap();
    drive.close().await;
    let path = &scratch.spec.path;
    overwrite(path, TABLE_OFFSET + 20, &[0xff]);
    let damaged = (bytes_at(path, TABLE_OFFSET, 64), bytes_at(path, 2 * MIB, MIB as usize));

    let drive = claim(&scratch.spec).unwrap().start(CLUSTER, page_size(), None).await.unwrap();
    assert_eq!((drive.holdings(), drive.free_slots()), (vec![], 13));
    assert!(matches!(read(&drive, slot, 0, 8).await, Err(DriveError::StaleSlot { .. })));
    drive.release(slot).await.unwrap();
    join_all((10..23).map(|number| reserve(&drive, number, Fill::Zeros))).await;
    assert!(matches!(drive.reserve(label(9), Fill::Zeros).await, Err(DriveError::Full { .. })));
    drive.close().await;
    assert!((bytes_at(path, TABLE_OFFSET, 64), bytes_at(path, 2 * MIB, MIB as usize)) == damaged);
}

#[tokio::test]
async fn a_release_refuses_new_requests_at_once_and_waits_for_queued_ones() {
    let (_scratch, drive) = Scratch::started("emulate=hdd").await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    write(&drive, slot, 0, &[1]).await.unwrap();
    // The copy is overtaken by the release's own label write, unless the release waits.
    drive.inject(Fault::Stall);
    let mut host = pin!(write(&drive, slot, 0, &[7; 4096]));
    let mut copy = pin!(drive.write(slot, 8193, Buffer::copy_of(8193, &[7; 9]), Class::Copy));
    assert!(poll!(&mut host).is_pending());
    assert_waits(&mut copy).await;

    let release = drive.release(slot);
    assert!(matches!(read(&drive, slot, 0, 1).await, Err(DriveError::StaleSlot { .. })));
    assert_eq!((drive.slots_of(VOLUME), drive.free_slots()), (vec![slot], 13));
    drive.inject(Fault::None);
    release.await.unwrap();
    assert_eq!((poll!(host), poll!(copy)), (Ok(()).into(), Ok(()).into()));
    assert_eq!((drive.slots_of(VOLUME), drive.free_slots()), (vec![], 14));
}

#[tokio::test]
async fn a_dropped_reservation_or_release_runs_to_its_end() {
    let (_scratch, drive) = Scratch::started("").await;
    drive.inject(Fault::Stall);
    assert_waits(pin!(drive.reserve(label(1), Fill::Zeros))).await;
    assert_waits(pin!(drive.reserve(label(2), Fill::Zeros))).await;
    let [kept, collected] = drive.slots_of(VOLUME)[..] else { panic!("two slots are held") };
    assert!(read(&drive, kept, 0, 1).await.is_err(), "it has no space yet");
    drop(drive.release(collected));
    drive.inject(Fault::None);
    drive.close().await;
    assert_eq!((drive.slots_of(VOLUME), drive.free_slots()), (vec![kept], 13));
}

#[tokio::test]
async fn a_dropped_write_never_undoes_a_later_one() {
    let (_scratch, drive) = Scratch::started("").await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    drive.inject(Fault::Stall);
    // It is left reading its block, and would write the old bytes back over the later write's.
    assert_waits(pin!(write(&drive, slot, 0, &[1]))).await;
    let mut later = pin!(write(&drive, slot, 0, &[2; 4096]));
    assert_waits(&mut later).await;
    assert_waits(pin!(write(&drive, slot, 4096, &[3]))).await;
    drive.inject(Fault::None);
    later.await.unwrap();
    drive.flush().await.unwrap();
    assert_eq!(read(&drive, slot, 0, 4097).await.unwrap(), [&[2; 4096][..], &[0]].concat());
}

#[tokio::test]
async fn failed_writes_are_counted_and_lose_no_slot() {
    let (_scratch, drive) = Scratch::started("").await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    drive.inject(Fault::FailWrites);
    let error = write(&drive, slot, 1, &[1]).await.unwrap_err().to_string();
    assert!(error.starts_with("drive d0 failed to write: "), "{error}");
    assert_eq!((drive.sample().io_errors, drive.sample().io_errors), (1, 1));
    assert!(drive.reserve(label(2), Fill::Zeros).await.is_err());
    assert!(drive.reserve(label(3), Fill::Copy).await.is_err());
    assert!(drive.release(slot).await.is_err());
    assert_eq!((drive.slots_of(VOLUME).len(), drive.free_slots()), (2, 12));

    drive.inject(Fault::None);
    for slot in drive.slots_of(VOLUME) {
        drive.release(slot).await.unwrap();
    }
    assert_eq!((drive.holdings(), drive.free_slots()), (vec![], 14));
}

#[tokio::test]
async fn corrupted_writes_succeed_with_wrong_bytes_under_sound_labels() {
    let (scratch, drive) = Scratch::started("").await;
    drive.inject(Fault::CorruptWrites);
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    write(&drive, slot, 0, &[1, 2]).await.unwrap();
    drive.close().await;
    assert_eq!(read(&start(&scratch.spec).await, slot, 0, 2).await.unwrap(), [!1, 2]);
}

#[tokio::test]
async fn the_first_flush_reaches_the_device_and_a_failed_one_is_never_hidden() {
    let (_scratch, drive) = Scratch::started("").await;
    drive.inject(Fault::FailFlushes);
    let failed = drive.flush().await;
    assert!(matches!(failed, Err(DriveError::Io { action: "flush", .. })));
    drive.inject(Fault::None);
    assert_eq!(drive.flush().await, failed);
}

#[tokio::test]
async fn closing_finishes_queued_work_and_refuses_the_rest() {
    let (scratch, drive) = Scratch::started("emulate=hdd").await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    write(&drive, slot, 0, &[1; 8 * 8192]).await.unwrap();
    let mut writes = pin!(join_all((0..8).map(|block| write(&drive, slot, block * 8192, &[9]))));
    assert!(poll!(&mut writes).is_pending());
    drive.close().await;
    assert_eq!(writes.await, vec![Ok(()); 8]);
    let closed = Err(DriveError::Closed { drive: drive.name().clone() });
    assert_eq!(write(&drive, slot, 0, &[1]).await, closed);
    assert_eq!((drive.flush().await, drive.release(slot).await), (closed.clone(), closed));
    assert_eq!(read(&start(&scratch.spec).await, slot, 7 * 8192, 1).await.unwrap(), [9]);
}

#[tokio::test]
async fn dropping_the_last_handle_frees_the_drive() {
    let (scratch, drive) = Scratch::started("").await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    drop(drive);
    assert_eq!(start(&scratch.spec).await.slots_of(VOLUME), [slot]);
}

#[test]
fn a_runtime_that_shuts_down_mid_request_leaves_no_caller_waiting_and_no_lock() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let first = runtime();
    let (scratch, drive) = first.block_on(Scratch::started(""));
    let slot = first.block_on(reserve(&drive, 1, Fill::Zeros));
    let mut reads = pin!(join_all((0..20).map(|_| drive.read(slot, 0, CHUNK_BYTES, Class::Copy))));
    first.block_on(async {
        assert!(poll!(&mut reads).is_pending());
        drive.inject(Fault::Stall);
        tokio::task::yield_now().await;
    });
    drop(first);
    let outcomes = runtime().block_on(reads);
    assert!(outcomes.iter().all(|outcome| matches!(outcome, Err(DriveError::Closed { .. }))));
    claim(&scratch.spec).unwrap();
}

/// The futures that no test above spawns can move between threads too.
const _: fn(ClaimedDrive, Drive, Slot) = |claimed, drive, slot| {
    fn sendable(_: impl Future + Send) {}
    sendable(claimed.start(CLUSTER, page_size(), None));
    sendable(drive.reserve(slot.label, Fill::Zeros));
    sendable(drive.seal(slot));
    sendable(drive.close());
};
