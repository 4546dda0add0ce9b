//! A crash at every step of the migration from format 1.

use std::sync::Arc;

use ballast_model::ids::OwnerEpoch;
use futures::future::join_all;

use super::client::Client;
use super::hardware::StoreFile;
use super::machine::{Process, keep_running};
use super::on_all_cores;
use super::scenario::{inspect, until_all_serve};
use super::world::{Fault, NODES, VOLUMES, World, drive_id};
use crate::drive::simulated;
use crate::store::Store;

/// The node that is upgraded. It owns volume 0, and holds half of each volume's pages.
const NODE: usize = 0;

/// Upgrades [`NODE`] under `fault`, which falls after `step` steps of the node's start.
/// Returns how many steps the start took, and what went wrong.
fn upgrade(seed: u64, step: u64, fault: Option<Fault>) -> (u64, Option<String>) {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
        let world = World::new(seed, 2, Default::default(), false);
        let history = async {
            let mut clients = fill(&world).await;
            rewrite_in_format_1(&world);
            let first_step = world.tally.lock().steps;
            match fault {
                // The store's migration is the first commit, and takes no step.
                Some(fault @ Fault::PowerLossInCommit(_)) if step == 0 => world.inject(fault),
                fault => world.faults.lock().extend(fault.map(|fault| (first_step + step, fault))),
            }
            until_all_serve(&world).await;
            let steps = world.tally.lock().steps - first_step;
            inspect(&world, &mut clients).await;
            if simulated::formats(&world.machines[NODE].drive.lock().bytes) != [2, 2] {
                world.violated("the drive was not migrated".into());
            }
            steps
        };
        let steps = world.unless_a_task_panics(history).await.unwrap_or(0);
        world.scrap();
        (steps, world.tally.lock().violation.take())
    })
}

async fn fill(world: &Arc<World>) -> Vec<Client> {
    (0..NODES).for_each(|node| drop(tokio::spawn(keep_running(Arc::clone(world), node))));
    until_all_serve(world).await;
    for volume in 0..VOLUMES {
        let new = vec![(
            world.volume_id(volume),
            OwnerEpoch(1),
            vec![drive_id(volume), drive_id(1 - volume)],
        )];
        world.running(volume).unwrap().parts.volumes.create(new).await;
    }
    let mut clients = Vec::from_iter((0..VOLUMES).map(|it| Client::new(Arc::clone(world), it)));
    join_all(clients.iter_mut().map(Client::fill)).await;
    join_all(clients.iter_mut().map(Client::flush)).await;
    clients
}

/// Kills the node's agent, and leaves its store and drive as the release would have.
fn rewrite_in_format_1(world: &Arc<World>) {
    let machine = &world.machines[NODE];
    machine.kill();
    let process = Process { world: Arc::clone(world), node: NODE, dead: Default::default() };
    Store::rewrite_in_format_1(StoreFile::both(&Arc::new(process)));
    let mut drive = machine.drive.lock();
    simulated::rewrite_in_format_1(&mut drive.bytes);
    let mark = drive.mark();
    drive.flush(mark);
}

#[test]
fn a_crash_at_any_step_of_the_migration_loses_nothing() {
    let (steps, violation) = upgrade(1, 0, None);
    assert_eq!(violation, None);
    // Two commits, two superblocks that are read, written and flushed, and a stamp.
    assert!(steps >= 12, "the start took only {steps} steps");
    let failures = on_all_cores(0..steps + 1, |step| {
        let faults = [Fault::Kill(NODE), Fault::PowerLoss(NODE), Fault::PowerLossInCommit(NODE)];
        // What a power loss keeps of unflushed writes depends on the seed.
        let mut cases = faults.into_iter().flat_map(|fault| (1..=3).map(move |seed| (fault, seed)));
        cases.find_map(|(fault, seed)| {
            let violation = upgrade(seed, step, Some(fault)).1?;
            Some(format!("{fault:?} at step {step} with seed {seed}: {violation}"))
        })
    });
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
