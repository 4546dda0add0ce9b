//! Priority, budgets, measurement and learning, on emulated drives.
//!
//! An emulated drive keeps its own timeline, so what is asserted of its times does not depend
//! on how busy the machine is.

use std::pin::pin;
use std::task::Waker;
use std::time::Instant;

use ballast_model::ids::SlotIndex;
use ballast_model::learner::Learner;
use ballast_model::load::Load;
use futures::future::join_all;
use futures::poll;
use futures::stream::{FuturesUnordered, StreamExt};

use super::*;
use crate::drive::device::{Action, Completion};
use crate::drive::queue::{Dispatcher, Effects, Request};

fn budget(bytes_per_second: u64) -> CopyLimits {
    CopyLimits { bytes_per_second, ..CopyLimits::NONE }
}

async fn chunk(drive: &Drive, slot: Slot, class: Class) -> Result<(), DriveError> {
    drive.read(slot, 0, CHUNK_BYTES, class).await.map(drop)
}

#[track_caller]
fn assert_near(actual: f64, expected: f64, tolerance: f64) {
    assert!((actual / expected - 1.0).abs() <= tolerance, "{actual} is not {expected}");
}

#[tokio::test]
async fn host_requests_and_urgent_copies_overtake_waiting_copies() {
    let (_scratch, drive) = Scratch::started("emulate=hdd").await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    let classes = [Class::Copy, Class::Copy, Class::Host, Class::UrgentCopy, Class::Host];
    let request = async |class| chunk(&drive, slot, class).await.map(|()| class).unwrap();
    let order: Vec<_> = FuturesUnordered::from_iter(classes.map(request)).collect().await;
    assert_eq!(order[3..], [Class::Copy; 2], "{order:?}");
}

#[tokio::test]
async fn a_saturated_drive_says_so_and_still_lets_a_copy_through() {
    let (_scratch, drive) = Scratch::started("emulate=hdd").await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    drive.set_copy_limits(CopyLimits {
        host_latency_limit: Duration::from_millis(1),
        ..CopyLimits::NONE
    });
    // Sixteen seconds of work, most of which is dropped undone.
    let mut hosts = Vec::from_iter((0..2000).map(|_| Box::pin(read(&drive, slot, 0, 4096))));
    for host in &mut hosts {
        assert!(poll!(host).is_pending());
    }
    chunk(&drive, slot, Class::Copy).await.unwrap();
    assert!(drive.sample().saturated);
    drop(hosts);
    drive.close().await;
    assert!(!drive.sample().saturated);
}

#[tokio::test]
async fn copies_keep_to_the_budget_and_pay_for_urgent_ones() {
    let (_scratch, drive) = Scratch::started("").await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    let began = Instant::now();
    drive.set_copy_limits(budget(8 * MIB));
    join_all([Class::UrgentCopy; 4].map(|class| chunk(&drive, slot, class))).await;
    join_all([Class::Copy; 5].map(|class| chunk(&drive, slot, class))).await;
    assert!(began.elapsed() >= Duration::from_millis(500), "{:?}", began.elapsed());
    assert_eq!(drive.sample().copy_bytes, 9 * u64::from(CHUNK_BYTES));
}

#[tokio::test]
async fn a_new_budget_applies_to_copies_that_already_wait() {
    let (_scratch, drive) = Scratch::started("").await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    drive.inject(Fault::Stall);
    let mut copies = pin!(join_all((0..20).map(|_| chunk(&drive, slot, Class::Copy))));
    assert_waits(&mut copies).await;
    drive.set_copy_limits(budget(0));
    drive.inject(Fault::None);
    assert_waits(&mut copies).await;
    chunk(&drive, slot, Class::Host).await.unwrap();
    assert!(drive.sample().copy_bytes <= 6 * u64::from(CHUNK_BYTES));
    drive.set_copy_limits(CopyLimits::NONE);
    assert_eq!(copies.await, vec![Ok(()); 20]);
}

#[tokio::test]
async fn a_copy_that_waits_for_the_budget_holds_up_neither_release_nor_close() {
    let (_scratch, drive) = Scratch::started("").await;
    let slots = [reserve(&drive, 1, Fill::Zeros).await, reserve(&drive, 2, Fill::Zeros).await];
    drive.set_copy_limits(budget(0));
    let [mut first, mut second] = slots.map(|slot| Box::pin(chunk(&drive, slot, Class::Copy)));
    assert!(poll!(&mut first).is_pending() && poll!(&mut second).is_pending());
    assert_waits(pin!(chunk(&drive, slots[0], Class::Copy))).await;
    drive.release(slots[0]).await.unwrap();
    assert!(matches!(first.await, Err(DriveError::StaleSlot { .. })));
    assert!(poll!(&mut second).is_pending());
    drive.close().await;
    assert!(matches!(second.await, Err(DriveError::Closed { .. })));
}

#[tokio::test]
async fn a_sample_counts_hosts_and_copies_apart_and_only_once() {
    let (_scratch, drive) = Scratch::started("emulate=hdd").await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    let allocation = drive.sample();
    use_journal(&drive);
    // A new slot's label is flushed.
    assert_eq!(allocation.host, Load { flushes: 1.0, ..Load::default() });
    assert!(allocation.host_utilization > 0.0);
    write(&drive, slot, 0, &[1; 8192]).await.unwrap();
    // The read follows the padding of that write.
    read(&drive, slot, 16_384, 4096).await.unwrap();
    write(&drive, slot, 100_000, &[1; 10]).await.unwrap();
    chunk(&drive, slot, Class::Copy).await.unwrap();
    let sample = drive.sample();
    let host = Load {
        reads: 1.0,
        writes: 2.0,
        read_bytes: 4096.0,
        write_bytes: 8202.0,
        sequential: 1.0,
        flushes: 0.0,
    };
    assert_eq!((sample.host, sample.copy_bytes), (host, CHUNK_BYTES.into()));
    assert!(sample.host_response_seconds > 0.007 && sample.busy_seconds > 0.014, "{sample:?}");
    assert!(sample.host_utilization > sample.copy_utilization && sample.copy_utilization > 0.0);
    assert_eq!(drive.sample(), DriveSample::default());
}

#[tokio::test]
async fn a_flush_takes_the_drives_time_and_counts_for_whoever_asked() {
    let (_scratch, drive) = Scratch::started("emulate=hdd").await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    assert!(drive.model().flush_seconds > 0.008, "{:?}", drive.model());
    for (class, flushes) in [(Class::Host, 1.0), (Class::UrgentCopy, 0.0)] {
        write(&drive, slot, 0, &[1; 4096]).await.unwrap();
        drive.sample();
        drive.flush_for(class).await.unwrap();
        let sample = drive.sample();
        assert!(sample.busy_seconds > 0.008 && sample.host.flushes == flushes, "{sample:?}");
        let shares = [sample.host_utilization, sample.copy_utilization];
        assert_eq!(shares.map(|share| share > 0.0), [flushes == 1.0, flushes == 0.0]);
    }
}

#[test]
fn a_queued_command_begins_when_there_was_room_for_it_however_late_the_wake_up() {
    let (model, ms) = (Profile::HDD.model(), Duration::from_millis);
    let mut dispatcher = Dispatcher::new(ms(0), "d0".parse().unwrap(), 4096, model);
    for _ in 0..3 {
        let (action, class, buffer) = (Action::Read, Class::Host, Buffer::for_range(0, 4096));
        let request = Request { action, class, slot: None, offset: 0, buffer };
        dispatcher.accept(ms(1), request, Waker::noop().clone());
    }
    let mut effects = Effects::default();
    dispatcher.dispatch(ms(100), &mut effects);
    let first = Completion { command: effects.commands.remove(0), result: Ok(()), ended: ms(9) };
    dispatcher.complete(ms(200), first, &mut Learner::new(model), &mut effects);
    dispatcher.dispatch(ms(200), &mut effects);
    assert_eq!(Vec::from_iter(effects.commands.iter().map(|each| each.began)), [ms(1), ms(9)]);
}

#[test]
fn an_abandoned_write_holds_up_its_own_slot_and_nothing_else() {
    let (model, now) = (Profile::NVME.model(), Duration::ZERO);
    let mut dispatcher = Dispatcher::new(now, "d0".parse().unwrap(), 4096, model);
    let mut effects = Effects::default();
    let mut start = |dispatcher: &mut Dispatcher, action, class, slot: Option<u32>, offset| {
        let (slot, buffer) = (slot.map(SlotIndex), Buffer::for_range(0, 4096));
        let request = Request { action, class, slot, offset, buffer };
        let key = dispatcher.accept(now, request, Waker::noop().clone());
        dispatcher.dispatch(now, &mut effects);
        (key, effects.commands.pop())
    };
    let (stamp, first, second) = (8192, 2 * MIB, 3 * MIB);
    let orphans = [(Some(0), first), (None, stamp)].map(|(slot, offset)| {
        let (key, command) = start(&mut dispatcher, Action::Write, Class::Host, slot, offset);
        dispatcher.abandon(now, key, &mut Vec::new());
        command.unwrap()
    });
    let later = [
        (Action::Write, Class::Host, Some(0), first, false),
        (Action::Read, Class::Copy, Some(0), first + 4096, false),
        (Action::Write, Class::Host, Some(0), first + 8192, false),
        (Action::Write, Class::Host, None, stamp, false),
        (Action::Write, Class::Host, Some(1), second, true),
        (Action::Write, Class::Host, None, MIB, true),
        (Action::Flush, Class::Host, None, 0, true),
    ];
    let keys = later.map(|(action, class, slot, offset, starts)| {
        let (key, command) = start(&mut dispatcher, action, class, slot, offset);
        assert_eq!(command.is_some(), starts, "{action:?} at {offset}");
        key
    });
    dispatcher.abandon(now, keys[2], &mut Vec::new());
    for (command, freed) in orphans.into_iter().zip([&keys[..2], &keys[3..4]]) {
        let completion = Completion { command, result: Ok(()), ended: now };
        dispatcher.complete(now, completion, &mut Learner::new(model), &mut effects);
        dispatcher.dispatch(now, &mut effects);
        assert_eq!(Vec::from_iter(effects.commands.drain(..).map(|it| it.key)), freed);
    }
}

#[tokio::test]
async fn late_wake_ups_do_not_count_as_an_emulated_drives_time() {
    let (_scratch, drive) = Scratch::started("emulate=hdd").await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    drive.sample();
    let began = Instant::now();
    let mut reads = FuturesUnordered::from_iter((0..60).map(|_| read(&drive, slot, 0, 4096)));
    while reads.next().await.is_some() {
        // Stands for a machine that is too busy to run the drive's task.
        std::thread::sleep(Duration::from_millis(20));
    }
    let busy_seconds = drive.sample().busy_seconds;
    assert_near(busy_seconds, 60.0 * 0.008, 0.2);
    assert!(began.elapsed().as_secs_f64() > busy_seconds);
}

#[tokio::test]
async fn the_probe_recovers_each_emulated_profile() {
    let check = async |settings| {
        let scratch = Scratch::new(settings);
        let drive = claim(&scratch.spec).unwrap().start(CLUSTER, page_size(), None).await.unwrap();
        let (learned, truth) = (drive.model(), scratch.spec.emulate.unwrap().model().read);
        for cost in [learned.read, learned.write] {
            // The HDD's few random requests each wait for a random part of a revolution.
            assert_near(cost.overhead_seconds, truth.overhead_seconds, 0.3);
            assert_near(cost.seconds(1.0, 4096.0, 1.0), truth.seconds(1.0, 4096.0, 1.0), 0.02);
            assert_near(cost.bytes_per_second, truth.bytes_per_second, 0.02);
            assert_near(cost.parallelism, truth.parallelism, 0.05);
        }
    };
    join_all(["emulate=hdd", "emulate=ssd", "emulate=nvme"].map(check)).await;
}

#[tokio::test]
async fn live_requests_correct_a_stored_model() {
    let scratch = Scratch::new("emulate=hdd,speed=2");
    let claimed = claim(&scratch.spec).unwrap();
    let drive =
        claimed.start(CLUSTER, page_size(), Some(Profile::HDD.model().into())).await.unwrap();
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    let began = Instant::now();
    while drive.model().read.overhead_seconds > 0.006 {
        assert!(began.elapsed() < DEADLINE, "{:?}", drive.model());
        read(&drive, slot, 0, 4096).await.unwrap();
    }
    assert_eq!(drive.model().read.parallelism, 1.0);
    assert_near(drive.model().read.bytes_per_second, 150e6, 0.01);
}
