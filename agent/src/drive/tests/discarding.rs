//! Free slots give their space back, and pages never do.

use std::pin::pin;

use super::*;
use crate::drive::format::TABLE_OFFSET;

pub(super) async fn discard_all(drive: &Drive) {
    while drive.discard_some().await.unwrap() {}
}

/// Fills the first slots of a drive with ones.
pub(super) async fn fill_slots(drive: &Drive, count: u32) -> Vec<Slot> {
    let mut slots = Vec::new();
    for number in 0..count {
        let slot = reserve(drive, number, Fill::Zeros).await;
        for offset in [0, CHUNK_BYTES] {
            write(drive, slot, offset, &vec![1; CHUNK_BYTES as usize]).await.unwrap();
        }
        slots.push(slot);
    }
    drive.flush().await.unwrap();
    slots
}

/// Whether each slot still has all of its ones in the file at `path`. Otherwise it must have none.
pub(super) fn kept(path: &Path, drive: &Drive, slots: &[Slot]) -> Vec<bool> {
    let is_kept = |slot: &Slot| {
        let page = bytes_at(path, drive.shared().layout.offset_of(slot.index), PAGE_BYTES as usize);
        assert!(page == vec![page[0]; page.len()]);
        page[0] == 1
    };
    slots.iter().map(is_kept).collect()
}

#[tokio::test]
async fn freed_slots_become_holes_also_if_an_earlier_run_freed_them() {
    let (scratch, drive) = Scratch::started("").await;
    let (path, slots) = (&scratch.spec.path, fill_slots(&drive, 5).await);
    discard_all(&drive).await;
    for slot in [slots[1], slots[2]] {
        drive.release(slot).await.unwrap();
    }
    discard_all(&drive).await;
    assert_eq!(kept(path, &drive, &slots), [true, false, false, true, true]);

    drive.release(slots[4]).await.unwrap();
    drive.close().await;
    let drive = start(&scratch.spec).await;
    discard_all(&drive).await;
    assert_eq!(kept(path, &drive, &slots), [true, false, false, true, false]);
}

#[tokio::test]
async fn a_slot_is_not_discarded_while_its_label_may_come_back() {
    let (scratch, drive) = Scratch::started("").await;
    let slots = fill_slots(&drive, 2).await;
    drive.release(slots[0]).await.unwrap();
    drive.inject(Fault::FailFlushes);
    drive.release(slots[1]).await.unwrap_err();
    discard_all(&drive).await;
    assert_eq!(kept(&scratch.spec.path, &drive, &slots), [false, true]);
}

#[tokio::test]
async fn a_page_that_another_agent_has_put_on_a_shared_disk_is_not_discarded() {
    let (scratch, drive) = Scratch::started("").await;
    let slots = fill_slots(&drive, 3).await;
    for &slot in &slots {
        drive.release(slot).await.unwrap();
    }
    overwrite(&scratch.spec.path, TABLE_OFFSET + 64, &[1]);
    discard_all(&drive).await;
    assert_eq!(kept(&scratch.spec.path, &drive, &slots), [false, true, false]);
}

#[test]
fn a_slot_is_reused_only_after_its_discard_even_if_that_was_abandoned() {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.max_blocking_threads(1).enable_all().build().unwrap().block_on(async {
        let (_scratch, drive) = Scratch::started("").await;
        drive.release(fill_slots(&drive, 1).await[0]).await.unwrap();
        // The discard finds the slot free, and then waits for the only thread.
        let (let_go, held) = std::sync::mpsc::channel::<()>();
        tokio::task::spawn_blocking(move || held.recv());
        assert_waits(pin!(drive.discard_some())).await;
        let mut reserving = pin!(reserve(&drive, 7, Fill::Zeros));
        assert_waits(&mut reserving).await;
        drop(let_go);
        let slot = reserving.await;
        write(&drive, slot, 0, b"new").await.unwrap();
        discard_all(&drive).await;
        assert_eq!((slot.index.0, read(&drive, slot, 0, 3).await.unwrap()), (0, b"new".into()));
    });
}
