//! Directed histories in which a replica is damaged while the volume is idle, so that nobody has
//! noticed. That replica must not make a good one stale, or spoil one that is stale.

use std::time::Duration;

use ballast_model::ids::{JobId, PageIndex};
use tokio::time::sleep;

use super::super::world::{Fault, PAGE, World};
use super::chance::move_replica;
use super::cluster::{Cluster, heal};
use super::mishap::Kind;
use super::situations::*;

/// Unlike a dead drive, it has all its bytes when it works again.
fn set_broken(world: &World, node: usize, is_broken: bool) {
    world.note_noise(Duration::ZERO);
    world.machines[node].wear.lock().is_drive_broken = is_broken;
}

#[test]
fn a_secondary_whose_idle_drive_has_died_does_not_succeed_a_stopping_primary() {
    check(two(), async |world| {
        let before = world.membership();
        filled(world).await;
        settle().await;
        world.inject(Kind::DeadDrive.on(1, 30_000));
        world.inject(Kind::Stop.on(0, 10_000));
        until(|| world.running(0).is_none()).await;
        assert_eq!(world.membership().term, before.term);
    });
}

#[test]
fn a_secondary_that_finds_writes_lost_does_not_succeed_a_stopping_primary() {
    check(Cluster { nodes: 4, ..two() }, async |world| {
        let mut client = filled(world).await;
        move_replica(world, JobId(1), replica_on(world, 1), 2, false).await;
        heal(world, &mut []).await;
        client.write_cells().await;
        let written = client.read_cells().await;
        world.inject(Fault::PowerLoss(2));
        until(|| world.running(2).is_some()).await;
        world.inject(Kind::Stop.on(0, 10_000));
        until(|| world.running(0).is_none()).await;
        assert!(client.flush().await && client.read_cells().await == written);
    });
}

#[test]
fn two_broken_replicas_both_stay_in_sync_and_say_what_is_wrong() {
    check(two(), async |world| {
        filled(world).await;
        settle().await;
        let (before, secondary) = (world.membership(), replica_on(world, 1));
        [0, 1].into_iter().for_each(|node| set_broken(world, node, true));
        // The secondary refuses the role, so the primary starts again.
        world.stand_in().edit(0, |record| record.preferred_primary = Some(secondary));
        sleep(20 * SECOND).await;
        assert_eq!(world.membership(), before);
        for (agent, replica) in world.replicas() {
            assert_ne!(agent.parts.replication.report(&replica).unwrap().obstacle, "");
        }
        world.stand_in().edit(0, |record| record.preferred_primary = None);
        [0, 1].into_iter().for_each(|node| set_broken(world, node, false));
    });
}

#[test]
fn a_broken_primary_leaves_a_stale_replica_fit_to_be_forced() {
    check(two(), async |world| {
        let mut client = filled(world).await;
        world.inject(Kind::Crash.on(1, 10_000));
        client.fill().await;
        set_broken(world, 0, true);
        until(|| world.running(1).is_some()).await;
        sleep(10 * SECOND).await;
        let (agent, stale) = world.find(replica_on(world, 1)).unwrap();
        assert!(!is_in_sync(world, 1) && !agent.parts.replication.report(&stale).unwrap().mixed);
        set_broken(world, 0, false);
    });
}

#[test]
fn a_page_that_the_primary_cannot_read_keeps_no_other_from_being_copied() {
    check(Cluster { pages: 4, ..Cluster::of(1, 0) }, async |world| {
        let mut client = filled(world).await;
        let (agent, primary) = world.find(replica_on(world, 0)).unwrap();
        let drive = agent.parts.drives.iter().next().unwrap().clone();
        let mut slots = drive.slots_of(primary.id()).into_iter();
        drive.release(slots.find(|it| it.label.page == PageIndex(0)).unwrap()).await.unwrap();
        world.stand_in().edit(0, |record| record.wanted = 2);
        until(|| copied_bytes(world) == 3 * PAGE).await;
        assert!(!is_in_sync(world, 1) && client.trim(0).await);
    });
}
