//! Directed histories of how replicas get their pages, and of how many replicas a write needs.

use std::time::Duration;

use ballast_model::ids::{Generation, JobId, PageIndex, ReplicaId};
use ballast_model::membership::Membership;
use tokio::time::{Instant, sleep};

use super::super::client::Client;
use super::super::world::PAGE;
use super::chance::move_replica;
use super::cluster::{Cluster, heal, until_healthy};
use super::mishap::Kind;
use super::situations::*;
use crate::drive::{Fill, Label, Slot};
use crate::slot::Reserve;

#[test]
fn a_first_write_for_which_a_secondary_has_no_room_changes_nothing() {
    check(two(), async |world| {
        let (agent, before) = (world.running(1).unwrap(), world.membership());
        let (slots, drive) = (&agent.parts.slots, world.machines[1].drive_id());
        let mut taken = Vec::new();
        for generation in 1.. {
            let (volume, page) = (ReplicaId::from_u128(9), PageIndex(0));
            let label = Label { volume, page, generation: Generation(generation) };
            let Ok(reply) = slots.call(drive, Reserve(label, Fill::Zeros), slots.deadline()).await
            else {
                break;
            };
            taken.push(Slot { index: reply.output, label });
        }
        world.note_noise(Duration::ZERO);
        let mut client = Client::through(world, 0, 2);
        for _ in 0..2 {
            assert!(!client.write(AT, LEN, false).await);
            assert!(world.tally.lock().events.last().unwrap().contains("has room"));
            assert_eq!(client.read(AT, LEN).await.unwrap(), [0; LEN as usize]);
        }
        assert_eq!(world.membership(), before);
        for slot in taken {
            agent.parts.drives.get(drive).unwrap().release(slot).await.unwrap();
        }
        assert!(client.write(AT, LEN, false).await);
    });
}

#[test]
fn a_first_write_goes_on_without_a_replica_whose_drive_is_failing() {
    for node in [0, 1] {
        check(two(), async |world| {
            world.inject(Kind::DeadDrive.on(node, 20_000));
            let drive = world.running(node).unwrap().parts.drives.iter().next().unwrap().clone();
            while drive.condition().failing.is_none() {
                drive.read_stamp().await.unwrap_err();
            }
            assert!(Client::through(world, 0, 2).write(AT, LEN, false).await);
        });
    }
}

#[test]
fn a_primary_that_has_been_handed_over_drops_no_secondary() {
    check(two(), async |world| {
        let mut client = filled(world).await;
        move_replica(world, JobId(1), replica_on(world, 0), 2, true).await;
        world.inject(Kind::Crash.on(1, 5_000));
        client.write_cells().await;
        let healed = until_healthy(world).await;
        settle().await;
        assert_eq!(world.membership(), healed);
        assert_eq!(world.running(0).unwrap().parts.replication.totals().primaries, 0);
    });
}

#[test]
fn a_replica_that_is_removed_while_it_joins_holds_nobody_up() {
    check(two(), async |world| {
        let (mut client, joiner) = (filled(world).await, replica_on(world, 1));
        world.inject(Kind::Crash.on(1, 5_000));
        client.write_cells().await;
        world.inject(Kind::Deafness.on(0, 20_000));
        world.inject(Kind::Deafness.on(1, 20_000));
        world.stand_in().edit(0, |record| (record.wanted, record.unwanted) = (1, Some(joiner)));
        sleep(18 * SECOND).await;
        assert!(!waits(1, client.write_cells()).await);
    });
}

#[test]
fn a_replica_that_is_removed_while_a_primary_starts_holds_nobody_up() {
    check(Cluster::of(3, 0), async |world| {
        let (mut client, replicas) = (filled(world).await, [0, 1].map(|it| replica_on(world, it)));
        world.inject(Kind::HungDrive.on(2, 6_000));
        world.stand_in().edit(0, |record| record.preferred_primary = Some(replicas[1]));
        until(|| is_primary(world, 1)).await;
        sleep(SECOND).await;
        world.stand_in().edit(0, |it| (it.wanted, it.unwanted) = (2, Some(replicas[0])));
        sleep(10 * SECOND).await;
        assert!(!waits(1, client.write_cells()).await);
    });
}

#[test]
fn holes_stay_holes() {
    check(Cluster { pages: 3, ..Cluster::of(2, 0) }, async |world| {
        let mut client = Client::through(world, 0, 2);
        assert!(client.write(AT, LEN, true).await && client.write(PAGE + AT, LEN, true).await);
        world.inject(Kind::Crash.on(1, 10_000));
        assert!(client.trim(0).await);
        world.stand_in().edit(0, |record| record.wanted = 3);
        until_healthy(world).await;
        for (_, replica) in world.replicas() {
            assert_eq!(replica.pages_where(|_, _| true), [PageIndex(1)]);
        }
        assert_eq!(copied_bytes(world), CHUNK);
    });
}

#[test]
fn only_the_lost_pages_come_back_after_a_remote_drive_is_retired() {
    for node in [0, 1] {
        check(Cluster { pages: 3, nodes: 4, ..two() }, async |world| {
            let (mut client, id) = (filled(world).await, replica_on(world, node));
            move_replica(world, JobId(1), id, 2, false).await;
            settle().await;
            heal(world, &mut []).await;
            world.inject(Kind::Destruction.on(2, 5_000));
            client.read_cells().await;
            assert!(until_healthy(world).await.is_in_sync(id));
            assert_eq!(copied_bytes(world), PAGE);
        });
    }
}

#[test]
fn a_volume_gains_its_first_replica_while_it_is_written() {
    check(Cluster { pages: 2, ..Cluster::of(1, 0) }, async |world| {
        let mut clients =
            [filled(world).await, Client::through(world, 0, 0), Client::through(world, 0, 1)];
        world.stand_in().edit(0, |record| record.wanted = 2);
        while world.health().is_err() {
            futures::future::join_all(clients.iter_mut().map(|it| it.work(10))).await;
        }
        heal(world, &mut clients).await;
        world.inject(Kind::Destruction.on(0, 5_000));
        clients[0].read_everything().await;
    });
}

#[test]
fn a_volume_outlives_a_node_that_never_returns() {
    for node in [0, 1] {
        check(Cluster { nodes: 4, ..two() }, async |world| {
            let (mut client, lost) = (filled(world).await, replica_on(world, node));
            client.write_cells().await;
            world.inject(Kind::Destruction.on(node, 90_000));
            client.read_cells().await;
            let is_rebuilt = |it: Membership| it.in_sync().filter(|&id| id != lost).count() == 2;
            until(|| is_rebuilt(world.membership())).await;
            assert!(world.running(node).is_none() && client.flush().await);
        });
    }
}

#[test]
fn writes_wait_while_fewer_replicas_are_in_sync_than_they_need() {
    check(Cluster { min_replicas: 2, ..two() }, async |world| {
        let (mut client, began) = (filled(world).await, Instant::now());
        world.inject(Kind::Crash.on(1, 15_000));
        until(|| !is_in_sync(world, 1)).await;
        assert!(!waits(1, client.read_cells()).await);
        assert!(client.write(AT, LEN, false).await && began.elapsed() >= 15 * SECOND);
    });
}

#[test]
fn a_drive_that_the_last_page_has_left_is_not_asked_about_its_unflushed_writes() {
    check(two(), async |world| {
        let mut client = Client::through(world, 0, 0);
        client.write_cells().await;
        let unwanted = Some(replica_on(world, 1));
        world.stand_in().edit(0, |record| (record.wanted, record.unwanted) = (1, unwanted));
        let only = until_healthy(world).await.primary;
        let (owner, spare) = (world.find(only).unwrap().0.process.node, world.nodes() - 1);
        client.write_cells().await;
        move_replica(world, JobId(1), only, spare, false).await;
        world.inject(Kind::HungDrive.on(owner, 60_000));
        assert!(client.flush().await);
    });
}
