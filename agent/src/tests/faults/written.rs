//! First writes and trims under crashes that chance alone seldom puts in the right place.

use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::{OwnerEpoch, PageIndex};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::client::Client;
use super::machine::keep_running;
use super::on_all_cores;
use super::scenario::{inspect, until_all_serve};
use super::world::{ErrorRates, Fault, NODES, VOLUMES, World, drive_id, page_size};
use crate::drive::simulated;
use crate::safeguard::{REMOVED, Safeguard};

/// Runs `history` for a client of volume 0, which node 0 owns, and returns what went wrong.
fn run(seed: u64, history: impl AsyncFnOnce(&Arc<World>, &mut Client)) -> Option<String> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
        let world = World::new(seed, 2, Default::default(), false);
        let history = async {
            (0..NODES).for_each(|node| drop(tokio::spawn(keep_running(Arc::clone(&world), node))));
            until_all_serve(&world).await;
            for volume in 0..VOLUMES {
                let new =
                    vec![(world.volume_id(volume), OwnerEpoch(1), vec![drive_id(0), drive_id(1)])];
                world.running(volume).unwrap().parts.volumes.create(new).await;
            }
            let mut client = Client::new(Arc::clone(&world), 0);
            history(&world, &mut client).await;
            inspect(&world, &mut [client]).await;
        };
        world.unless_a_task_panics(history).await;
        world.scrap();
        world.tally.lock().violation.take()
    })
}

/// Deals `fault` within the next `steps` steps.
fn schedule(world: &World, steps: usize, fault: Fault) {
    let step = world.tally.lock().steps + world.below(steps) as u64;
    world.faults.lock().push((step, fault));
}

/// Cuts a node's power as soon as a label of volume 0 changes there, within the next second.
async fn cut_power_at_next_label(world: Arc<World>, node: usize) {
    let labels = || {
        let drive = world.machines[node].drive.lock();
        let mut labels = simulated::sealed_labels(&drive.bytes, drive_id(node), page_size());
        labels.retain(|(label, _)| label.volume == world.volume_id(0));
        labels
    };
    let before = labels();
    for _ in 0..1000 {
        sleep(Duration::from_millis(1)).await;
        if labels() != before {
            return world.inject(Fault::PowerLoss(node));
        }
    }
}

/// Fills new slots, which hold foreign bytes, while a holder dies, loses power or fails commands.
fn first_writes(seed: u64) -> Option<String> {
    run(seed, async |world, client| {
        let node = world.below(2);
        if seed.is_multiple_of(3) {
            schedule(world, 70, Fault::Kill(node));
        }
        client.write_cells().await;
        if seed % 3 == 1 {
            // Labels are written for the flush, and for the sake of another volume's new slots.
            let mut neighbour = Client::new(Arc::clone(world), 1);
            if world.chance(0.5) {
                schedule(world, 25, Fault::PowerLoss(node));
            } else {
                tokio::spawn(cut_power_at_next_label(Arc::clone(world), node));
            }
            futures::join!(client.flush(), neighbour.write_cells());
        } else if seed % 3 == 2 {
            // Flushes fail a tenth as often as other commands, so half of them do.
            *world.error_rates.lock() = ErrorRates { io_error: 5.0, ..ErrorRates::NONE };
            client.flush().await;
            *world.error_rates.lock() = ErrorRates::NONE;
        }
        client.read_cells().await;
        client.flush().await;
    })
}

/// Trims a page after a move that a crash may have cut short, while a node may be out of reach.
fn trim_after_move(seed: u64) -> Option<String> {
    run(seed, async |world, client| {
        client.fill().await;
        let (owner, page) = (world.running(0).unwrap(), PageIndex(1));
        let volume = owner.parts.volumes.owned(world.volume_id(0)).unwrap();
        let node = world.below(NODES);
        schedule(world, 50, [Fault::Kill(node), Fault::PowerLoss(node)][world.below(2)]);
        let never = CancellationToken::new();
        let moving = volume.move_page(page, drive_id(2), &never);
        owner.process.dead.run_until_cancelled(moving).await;
        let away = 1 + world.below(2);
        for (from, to) in [(0, away), (away, 0)] {
            world.inject(Fault::Partition { from, to, millis: 12_000 });
        }
        sleep(Duration::from_secs(world.below(3) as u64)).await;
        if client.trim(page_size().bytes()).await && rebuild_finds_bytes(world, page) {
            world
                .violated("a read after a rebuild would return the bytes of a trimmed page".into());
        }
    })
}

/// Whether the labels that count for a page all stand for data. Had they differed, the rebuild would
/// have asked the operator.
fn rebuild_finds_bytes(world: &World, page: PageIndex) -> bool {
    let on_drive = |node: usize| {
        let drive = world.machines[node].drive.lock();
        simulated::sealed_labels(&drive.bytes, drive_id(node), page_size())
    };
    let mut labels = Vec::from_iter((0..NODES).flat_map(on_drive));
    labels.retain(|(label, _)| (label.volume, label.page) == (world.volume_id(0), page));
    !labels.is_empty() && labels.iter().all(|(_, marks)| marks.unwritten != u64::MAX)
}

fn assert_sound(history: fn(u64) -> Option<String>) {
    let check = |seed| Some(format!("seed {seed}: {}", history(seed)?));
    let failures = on_all_cores(0..crate::tests::cases(90), check);
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

fn assert_noticed(history: fn(u64) -> Option<String>, safeguard: Safeguard) {
    REMOVED.set(Some(safeguard));
    let caught = (0..1000).find(|&seed| history(seed).is_some_and(|it| it.starts_with("a read")));
    REMOVED.set(None);
    let seed = caught.expect("no seed noticed");
    println!("seed {seed} notices the lack of {safeguard:?}");
    assert_eq!(history(seed), None);
}

#[test]
fn no_crash_among_first_writes_loses_one_or_shows_foreign_bytes() {
    assert_sound(first_writes);
}

#[test]
fn first_writes_that_a_failed_start_has_lost_are_not_taken_from_the_journal() {
    // The running agent stands in for the one whose start fails: they have the same journal.
    let history = |seed, is_noted| {
        run(seed, async |world, client| {
            client.write_cells().await;
            if is_noted {
                world
                    .running(1)
                    .unwrap()
                    .parts
                    .drives
                    .note_failed_start(drive_id(1), None, 0)
                    .await;
            }
            world.oracle.lock().power_lost();
            world.machines[1].drive.lock().lose_power(&mut world.random.lock());
            world.inject(Fault::Kill(1));
            client.read_everything().await;
        })
    };
    assert!((0..8).any(|seed| history(seed, false).is_some_and(|it| it.starts_with("a read"))));
    (0..8).for_each(|seed| assert_eq!(history(seed, true), None, "seed {seed}"));
}

#[test]
fn no_crash_in_a_move_leaves_a_label_that_undoes_a_trim() {
    assert_sound(trim_after_move);
}

#[test]
fn the_simulation_notices_a_label_that_vouches_for_unflushed_bytes() {
    assert_noticed(first_writes, Safeguard::RangeFlush);
}

#[test]
fn the_simulation_notices_first_writes_that_outlast_a_failed_flush() {
    assert_noticed(first_writes, Safeguard::RangeLoss);
}

#[test]
fn the_simulation_notices_a_restart_that_ignores_the_journal() {
    assert_noticed(first_writes, Safeguard::Journal);
}

#[test]
fn the_simulation_notices_a_journal_that_is_believed_after_power_loss() {
    assert_noticed(first_writes, Safeguard::JournalBoot);
}

#[test]
fn the_simulation_notices_a_trim_that_leaves_old_labels_in_charge() {
    assert_noticed(trim_after_move, Safeguard::EmptySlot);
}
