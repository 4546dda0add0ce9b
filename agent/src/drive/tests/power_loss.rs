//! What a drive would hold if power failed at any moment, on a device that exists in memory.

use std::sync::{Arc, Weak};
use std::task::Context;

use ballast_model::ids::{DriveId, SlotIndex};
use futures::future::join_all;
use parking_lot::Mutex;
use rustix::io::Errno;

use super::*;
use crate::drive::device::{Action, Clock, Command, Completion, Device};
use crate::drive::format::{LABEL_BYTES, Layout, Marks, Record, TABLE_OFFSET};
use crate::drive::handle::Description;
use crate::drive::start::load_labels;

const ID: DriveId = DriveId::from_u128(3);
const SIZE_BYTES: u64 = 8 * MIB;

fn layout() -> Layout {
    Layout::new(SIZE_BYTES, page_size()).unwrap()
}

/// A medium behind a write cache, which may have passed on any of its writes when power fails.
struct Medium {
    bytes: Vec<u8>,
    /// For each slot, what its label and its first byte may be after power loss.
    labels: Vec<Vec<Record>>,
    first_bytes: Vec<Vec<u8>>,
    /// Sealed labels that could have been found over bytes that were not theirs.
    exposures: Vec<Label>,
    flushes: usize,
    out_of_space: bool,
}

impl Medium {
    fn perform(&mut self, command: &mut Command) -> Result<(), Errno> {
        let extent = command.extent(4096);
        let bytes = &mut self.bytes[extent.start as usize..extent.end as usize];
        match command.action {
            Action::Read => command.buffer.blocks_mut(4096).copy_from_slice(bytes),
            Action::Allocate { .. } if self.out_of_space => return Err(Errno::NOSPC),
            Action::Allocate { .. } => {}
            _ if self.out_of_space && extent.start >= layout().slots_offset => {
                return Err(Errno::NOSPC);
            }
            Action::Write => bytes.copy_from_slice(command.buffer.blocks_mut(4096)),
            Action::Zero { .. } => bytes.fill(0),
            Action::Flush => {
                self.flushes += 1;
                self.labels.iter_mut().for_each(Vec::clear);
                self.first_bytes.iter_mut().for_each(Vec::clear);
            }
        }
        for (slot, (labels, first_bytes)) in
            self.labels.iter_mut().zip(&mut self.first_bytes).enumerate()
        {
            let (index, at) = (SlotIndex(slot as u32), TABLE_OFFSET as usize + slot * LABEL_BYTES);
            labels
                .push(Record::decode(self.bytes[at..].first_chunk().unwrap(), ID, index).unwrap());
            first_bytes.push(self.bytes[layout().offset_of(index) as usize]);
            for record in labels {
                // Each user writes its own number, and only a slot of zeros may also show zero.
                if let Record::Sealed(label, marks) = *record
                    && marks.unwritten & 1 == 0
                    && !first_bytes.iter().all(|&byte| [0, label.page.0].contains(&byte.into()))
                {
                    self.exposures.push(label);
                }
            }
        }
        Ok(())
    }

    /// For each label that the slot may have, whether it is sealed and has `wanted` marks.
    fn sealed(&self, slot: Slot, wanted: fn(Marks) -> bool) -> impl Iterator<Item = bool> {
        self.labels[slot.index.0 as usize].iter().map(move |possible| {
            matches!(*possible, Record::Sealed(label, marks) if label == slot.label && wanted(marks))
        })
    }
}

struct MemoryDevice {
    medium: Arc<Mutex<Medium>>,
    commands: Vec<Command>,
    random: SmallRng,
}

impl Device for MemoryDevice {
    fn block_bytes(&self) -> usize {
        4096
    }

    fn submit(&mut self, commands: &mut Vec<Command>) {
        self.commands.append(commands);
    }

    /// Carries out one command, chosen at random, now and then.
    fn collect(&mut self, cx: &mut Context<'_>, done: &mut Vec<Completion>) {
        if self.commands.is_empty() {
            return;
        }
        cx.waker().wake_by_ref();
        if self.random.random() {
            let mut command =
                self.commands.swap_remove(self.random.random_range(0..self.commands.len()));
            let result = self.medium.lock().perform(&mut command);
            done.push(Completion { ended: command.began, command, result });
        }
    }
}

async fn drive_in_memory(seed: u64) -> (Drive, Arc<Mutex<Medium>>) {
    let slots = layout().slots_in(SIZE_BYTES) as usize;
    let medium = Arc::new(Mutex::new(Medium {
        bytes: [vec![0; layout().slots_offset as usize], vec![0xee; slots << 20]].concat(),
        labels: vec![Vec::new(); slots],
        first_bytes: vec![Vec::new(); slots],
        exposures: Vec::new(),
        flushes: 0,
        out_of_space: false,
    }));
    let random = SmallRng::seed_from_u64(seed);
    let mut device =
        Box::new(MemoryDevice { medium: medium.clone(), commands: Vec::new(), random });
    let description = Description {
        id: ID,
        name: "memory".parse().unwrap(),
        tier: "ssd".parse().unwrap(),
        path: PathBuf::new(),
        emulate: None,
        volatile: false,
        layout: layout(),
        limit_bytes: None,
        disk: None,
        file: Weak::new(),
    };
    let slots = load_labels(device.as_mut(), &description, SIZE_BYTES).await.unwrap();
    (Drive::launch(description, Clock::start(), slots, Profile::SSD.model(), device), medium)
}

#[tokio::test(start_paused = true)]
async fn labels_are_durable_when_promised_and_never_cover_another_users_bytes() {
    for seed in 0..crate::tests::cases(10) {
        let (drive, medium) = drive_in_memory(seed).await;
        if seed % 2 == 0 {
            use_journal(&drive);
        }
        let user = async |first: u32| {
            for number in first * 10..first * 10 + 6 {
                let fill = [Fill::Zeros, Fill::Copy, Fill::ZerosForWriteAt(0)][number as usize % 3];
                let slot = reserve(&drive, number, fill).await;
                let sealed = |wanted| medium.lock().sealed(slot, wanted).all(|it| it);
                assert_eq!(sealed(|_| true), fill != Fill::Copy, "seed {seed}");
                write(&drive, slot, 0, &[number as u8]).await.unwrap();
                if fill == Fill::Copy { drive.seal(slot).await } else { drive.flush().await }
                    .unwrap();
                let first_bytes = medium.lock().first_bytes[slot.index.0 as usize].clone();
                assert!(
                    sealed(|marks| marks.unwritten == !1)
                        && first_bytes.iter().all(|&byte| byte == number as u8),
                    "seed {seed}"
                );
                drive.release(slot).await.unwrap();
                assert!(!medium.lock().sealed(slot, |_| true).any(|it| it), "seed {seed}");
            }
        };
        join_all((1..=1 + seed as u32 % 5).map(user)).await;
        assert_eq!(medium.lock().exposures, [], "seed {seed}");
    }
}

#[tokio::test]
async fn flushes_that_wait_together_share_one_command() {
    let (drive, medium) = drive_in_memory(0).await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    use_journal(&drive);
    // A first write takes one flush for its bytes and one for its label.
    for commands in [2, 1] {
        write(&drive, slot, 0, &[1]).await.unwrap();
        let before = medium.lock().flushes;
        assert_eq!(join_all((0..20).map(|_| drive.flush())).await, vec![Ok(()); 20]);
        assert_eq!(medium.lock().flushes, before + commands);
    }
}

#[tokio::test]
async fn a_small_first_write_and_its_flush_take_two_flushes_and_touch_one_range() {
    let (drive, medium) = drive_in_memory(0).await;
    use_journal(&drive);
    let before = medium.lock().flushes;
    let slot = reserve(&drive, 1, Fill::ZerosForWriteAt(20_480)).await;
    write(&drive, slot, 20_480, &[1; 4096]).await.unwrap();
    drive.flush().await.unwrap();
    let medium = medium.lock();
    let slots = &medium.bytes[layout().slots_offset as usize..][..2 * PAGE_BYTES as usize];
    let runs = slots.chunk_by(|a, b| a == b).map(|run| (run[0], run.len() >> 10));
    assert_eq!(Vec::from_iter(runs), [(0xee, 16), (0, 4), (1, 4), (0, 8), (0xee, 2016)]);
    assert_eq!(medium.flushes, before + 2);
    assert!(medium.sealed(slot, |marks| marks.unwritten == !0b10).all(|it| it));
}

#[tokio::test(start_paused = true)]
async fn a_small_write_to_a_new_page_finds_its_label_written_and_changes_nothing_else() {
    let (drive, medium) = drive_in_memory(0).await;
    let slot = reserve(&drive, 1, Fill::ZerosForWriteAt(0)).await;
    // The owner commits the page.
    tokio::time::sleep(A_WHILE).await;
    let before = (drive.changes(), medium.lock().flushes);
    write(&drive, slot, 0, &[1; 4096]).await.unwrap();
    drive.flush().await.unwrap();
    assert_eq!((drive.changes(), medium.lock().flushes), (before.0 + 1, before.1 + 1));
    assert!(medium.lock().sealed(slot, |marks| marks.unwritten == !1).all(|it| it));
}

#[tokio::test]
async fn a_file_system_without_space_makes_the_drive_full_and_not_faulty() {
    let (drive, medium) = drive_in_memory(0).await;
    medium.lock().out_of_space = true;
    assert!(matches!(drive.reserve(label(1), Fill::Zeros).await, Err(DriveError::Full { .. })));
    assert_eq!(drive.free_slots(), drive.total_slots());
    let slot = reserve(&drive, 2, Fill::Copy).await;
    assert!(matches!(write(&drive, slot, 0, &[2]).await, Err(DriveError::Full { .. })));
    assert_eq!(drive.sample().io_errors, 0);
}
