//! Drives whose files are enlarged.

use std::fs;
use std::sync::Arc;
use std::task::Context;

use ballast_model::ids::SlotIndex;
use ballast_model::units::GIB;
use parking_lot::Mutex;

use super::*;
use crate::drive::device::{
    Action, Clock, Command, Completion, Device, DriveFile, Engine, RealDevice,
};
use crate::drive::format::{PRIMARY_OFFSET, Superblock};
use crate::drive::growth::GrowError;
use crate::drive::simulated;
use crate::drive::slots::State;

/// What a device may hold where a drive's new label table will be.
const JUNK: [u8; 4096] = [0xee; 4096];

/// Reserves the slot `index`. The free slots before it are taken only in memory, and so need no room.
pub(super) async fn reserve_at(drive: &Drive, index: u32) -> Slot {
    let filler = Label { volume: ReplicaId::from_u128(99), ..label(0) };
    {
        let slots = &mut drive.shared().state.lock().slots;
        while slots.used_slots() < index {
            slots.take(filler, State::Releasing).unwrap();
        }
    }
    reserve(drive, index, Fill::Zeros).await
}

#[tokio::test]
async fn a_drive_that_holds_data_grows_past_the_end_of_its_label_table() {
    let scratch = Scratch::new("");
    let (path, page_size) = (&scratch.spec.path, PageSize::default());
    let start = async || {
        let claimed = claim(&spec("d0", path, "size=60GiB")).unwrap();
        claimed.start(CLUSTER, page_size, Some(Profile::SSD.model().into())).await.unwrap()
    };
    let ends = [0, page_size.bytes() as u32 - 4];
    let (drive, mut slots) = (start().await, Vec::new());
    let mut add_pages = async |indices: &[u32]| {
        for &index in indices {
            let slot = reserve_at(&drive, index).await;
            for offset in ends {
                write(&drive, slot, offset, &index.to_le_bytes()).await.unwrap();
            }
            slots.push(slot);
        }
    };
    assert_eq!(drive.total_slots(), 15_359);
    add_pages(&[0, 15_358]).await;

    resize(path, 200 * GIB);
    for table in [64 * GIB + 2 * MIB, 128 * GIB + 3 * MIB, 192 * GIB + 4 * MIB] {
        overwrite(path, table + MIB - 4096, &JUNK);
    }
    drive.grow(drive.check_backing().await.unwrap().unwrap()).await.unwrap();
    assert_eq!(drive.total_slots(), 51_198);
    add_pages(&[15_359, 16_383, 16_384, 32_767, 32_768, 51_197]).await;
    assert!(matches!(drive.reserve(label(1), Fill::Zeros).await, Err(DriveError::Full { .. })));
    drive.close().await;

    let drive = start().await;
    assert_eq!((drive.total_slots(), drive.slots_offset_bytes()), (51_198, 2 * MIB));
    assert_eq!((drive.slots_of(VOLUME), drive.free_slots()), (slots.clone(), 51_190));
    assert_eq!(drive.damaged_labels(|_| true, 1).await.unwrap(), []);
    for &slot in &slots {
        for offset in ends {
            assert_eq!(read(&drive, slot, offset, 4).await.unwrap(), slot.index.0.to_le_bytes());
        }
    }

    // What is left in a further table counts as a page, and what is released there is erased.
    for &slot in &slots[..7] {
        drive.release(slot).await.unwrap();
    }
    drive.close().await;
    assert!(claim(&scratch.spec).unwrap().holds_pages().unwrap());
    let drive = start().await;
    drive.release(slots[7]).await.unwrap();
    drive.erase().await.unwrap();
    for slot in slots {
        assert_eq!(bytes_at(path, drive.shared().layout.offset_of(slot.index), 4), [0; 4]);
    }
}

/// Something that may or may not have reached the medium until a flush follows it.
#[derive(Clone)]
enum Event {
    Resize,
    Write(u64, Vec<u8>),
    Flush,
}

struct Recorder(RealDevice, Arc<Mutex<Vec<Event>>>);

impl Device for Recorder {
    fn block_bytes(&self) -> usize {
        self.0.block_bytes()
    }

    fn submit(&mut self, commands: &mut Vec<Command>) {
        self.1.lock().extend(commands.iter().filter_map(|command| match command.action {
            Action::Read | Action::Allocate { .. } => None,
            Action::Write => Some(Event::Write(command.offset, command.buffer.to_vec())),
            Action::Zero { bytes } => Some(Event::Write(command.offset, vec![0; bytes as usize])),
            Action::Flush => Some(Event::Flush),
        }));
        self.0.submit(commands);
    }

    fn collect(&mut self, cx: &mut Context<'_>, done: &mut Vec<Completion>) {
        self.0.collect(cx, done);
    }
}

/// What happens to the medium as the closed drive at `path` grows from 16 MiB to `size_bytes`.
async fn record_growth(path: &Path, size_bytes: u64) -> Vec<Event> {
    let (file, clock, events) = (DriveFile::open(path).unwrap(), Clock::start(), Arc::default());
    let id = Superblock::load(&file).unwrap().id;
    let device = RealDevice::new(file.into(), clock, Engine::Threads).unwrap();
    let device = Box::new(Recorder(device, Arc::clone(&events)));
    let drive = simulated::start(id, 16 * MIB, page_size(), clock, device).await.unwrap();
    drive.flush().await.unwrap();
    resize(path, size_bytes);
    *events.lock() = vec![Event::Resize];
    drive.grow(size_bytes).await.unwrap();
    let recorded = events.lock().clone();
    drive.close().await;
    recorded
}

#[tokio::test]
async fn power_loss_at_any_step_of_growth_leaves_a_whole_drive_of_either_size() {
    for (size_bytes, grown_slots) in [(32 * MIB, 30), (17 * GIB, 17_405)] {
        let (scratch, drive) = Scratch::started("").await;
        let (path, slot) = (&scratch.spec.path, reserve(&drive, 1, Fill::Zeros).await);
        write(&drive, slot, 0, b"kept").await.unwrap();
        drive.close().await;
        let before = bytes_at(path, 0, 3 << 20);
        let events = record_growth(path, size_bytes).await;
        assert!(matches!(events.last(), Some(Event::Flush)));

        let (mut durable, mut sizes) = (Vec::new(), Vec::new());
        for unflushed in events.split(|event| matches!(event, Event::Flush)) {
            // Each event is lost, torn or whole.
            for fates in 0..3_u32.pow(unflushed.len() as u32) {
                let fates = (0..).map(|position| fates / 3_u32.pow(position) % 3);
                let landed = durable.iter().map(|&event| (event, 2));
                fs::write(path, &before).unwrap();
                resize(path, size_bytes);
                overwrite(path, 16 * GIB + 2 * MIB, &JUNK);
                let mut length = 16 * MIB;
                for (event, fate) in landed.chain(unflushed.iter().zip(fates)) {
                    match (event, fate) {
                        (Event::Resize, 2) => length = size_bytes,
                        (Event::Write(offset, _), 1) => overwrite(path, offset + 20, &JUNK[..64]),
                        (Event::Write(offset, bytes), 2) => overwrite(path, *offset, bytes),
                        _ => {}
                    }
                }
                resize(path, length);

                let drive = start(&scratch.spec).await;
                sizes.push(drive.total_slots());
                assert_eq!(drive.slot_counts().used, 1);
                assert_eq!(read(&drive, slot, 0, 4).await.unwrap(), b"kept");
                resize(path, size_bytes);
                drive.grow(size_bytes).await.unwrap();
                assert_eq!(drive.total_slots(), grown_slots);
                assert_eq!(drive.damaged_labels(|_| true, 1).await.unwrap(), []);
                drive.close().await;
            }
            durable.extend(unflushed);
        }
        assert_eq!(sizes.last(), Some(&grown_slots));
        assert!(sizes.iter().all(|slots| [14, grown_slots].contains(slots)), "{sizes:?}");
    }
}

#[tokio::test]
async fn a_failed_growth_adds_no_slot_and_can_be_repeated() {
    let (scratch, drive) = Scratch::started("").await;
    resize(&scratch.spec.path, 17 * GIB);
    drive.inject(Fault::FailWrites);
    drive.grow(17 * GIB).await.unwrap_err();
    assert_eq!(drive.total_slots(), 14);
    drive.inject(Fault::None);
    drive.grow(17 * GIB).await.unwrap();
    assert_eq!(drive.free_slots(), 17_405);
}

#[tokio::test]
async fn a_shared_disk_that_another_agent_has_grown_keeps_its_new_labels() {
    let (scratch, drive) = Scratch::started("").await;
    let (path, layout) = (&scratch.spec.path, drive.shared().layout);
    let old = Superblock::decode(&bytes_at(path, PRIMARY_OFFSET, 4096)).unwrap();
    let new = Superblock { size_bytes: 17 * GIB, slots_offset: Some(layout.slots_offset), ..old };
    resize(path, 17 * GIB);
    overwrite(path, PRIMARY_OFFSET, &new.encode());
    let table = layout.offset_of(SlotIndex(16_384)) - MIB;
    overwrite(path, table, &JUNK);
    assert!(matches!(drive.grow(17 * GIB).await, Err(GrowError::Changed)));
    assert_eq!(bytes_at(path, table, 4096), JUNK);
}

#[tokio::test]
async fn a_drive_whose_file_has_shrunk_is_failing_even_if_it_is_enlarged_again() {
    let (scratch, drive) = Scratch::started("").await;
    assert_eq!(drive.check_backing().await, Ok(Some(16 * MIB)));
    for (size_bytes, cause) in [(15 * MIB, "has shrunk to 15 MiB"), (32 * MIB, "short at slot 13")]
    {
        resize(&scratch.spec.path, size_bytes);
        assert_eq!(drive.check_backing().await, Ok(None));
        assert!(drive.condition().failing.unwrap().contains(cause));
    }
}

#[tokio::test]
async fn a_page_that_was_cut_off_its_file_never_reads_as_zeros() {
    let (scratch, drive) = Scratch::started("").await;
    let (kept, lost) =
        (reserve_at(&drive, 0).await, reserve_at(&drive, drive.total_slots() - 1).await);
    for slot in [kept, lost] {
        write(&drive, slot, 0, b"data").await.unwrap();
    }
    resize(&scratch.spec.path, drive.shared().layout.offset_of(lost.index));
    drive.check_backing().await.unwrap();
    resize(&scratch.spec.path, 16 * MIB);
    drive.check_backing().await.unwrap();

    assert_eq!(read(&drive, kept, 0, 4).await.unwrap(), b"data");
    assert!(read(&drive, lost, 0, 4).await.unwrap_err().to_string().contains("cut off its file"));
}

#[tokio::test]
async fn a_probe_fails_at_once_for_a_volume_whose_slot_was_cut_off_and_for_no_other() {
    let (scratch, drive) = Scratch::started("").await;
    let lost = reserve_at(&drive, drive.total_slots() - 1).await;
    drive.probe(VOLUME).await.unwrap();
    resize(&scratch.spec.path, drive.shared().layout.offset_of(lost.index));

    assert!(drive.probe(VOLUME).await.unwrap_err().to_string().contains("cut off"));
    drive.probe(ReplicaId::from_u128(VOLUME.as_u128() + 1)).await.unwrap();
}
