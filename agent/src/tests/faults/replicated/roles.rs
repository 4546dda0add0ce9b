//! Directed histories of a primary that lacks its secondaries, or has only just got its role.

use tokio::time::{Instant, sleep};

use super::super::client::Client;
use super::super::world::{CONTROLLER, World};
use super::cluster::Cluster;
use super::mishap::Kind;
use super::situations::*;

fn reports_serving(world: &World, node: usize) -> bool {
    let (agent, replica) = world.find(replica_on(world, node)).unwrap();
    agent.parts.replication.report(&replica).unwrap().serving
}

#[test]
fn a_primary_without_its_leases_does_not_report_that_it_serves() {
    check(two(), async |world| {
        assert!(reports_serving(world, 0));
        world.inject(Kind::ControllerOutage.on(0, 10_000));
        world.inject(Kind::Crash.on(1, 10_000));
        sleep(4 * SECOND).await;
        assert!(is_primary(world, 0) && !reports_serving(world, 0));
    });
}

#[test]
fn a_flush_waits_while_fewer_replicas_are_in_sync_than_writes_need() {
    check(Cluster { min_replicas: 2, ..two() }, async |world| {
        let (mut client, began) = (filled(world).await, Instant::now());
        client.write_cells().await;
        world.inject(Kind::Crash.on(1, 15_000));
        assert!(client.flush().await && began.elapsed() >= 15 * SECOND);
    });
}

#[test]
fn a_stopping_secondary_waits_to_be_dropped_by_a_primary_that_has_yet_to_begin_with_it() {
    check(Cluster::of(3, 0), async |world| {
        let (_client, successor) = (filled(world).await, replica_on(world, 1));
        world.stand_in().edit(0, |record| record.preferred_primary = Some(successor));
        until(|| is_primary(world, 1)).await;
        cut(world, 1, 2, 500);
        let (agent, replica) = world.find(replica_on(world, 2)).unwrap();
        let known = || agent.parts.replication.report(&replica).unwrap().membership_version;
        until(|| known() == world.membership().version).await;
        world.inject(Kind::Stop.on(2, 10_000));
        until(|| world.running(2).is_none()).await;
        assert!(!is_in_sync(world, 2));
    });
}

#[test]
fn a_secondary_is_dropped_if_a_read_gives_up_on_its_repair() {
    check(Cluster { pages: 8, ..Cluster::of(3, 0) }, async |world| {
        let &(offset, len) = filled(world).await.cells().last().unwrap();
        let [mut writer, mut reader] = [0, 1].map(|node| Client::through(world, 0, node));
        futures::join!(writer.connect(), reader.connect());
        // Only node 1 gets the write, and takes over. It compares that chunk last.
        cut(world, 0, 2, 60_000);
        cut(world, 2, CONTROLLER, 7_000);
        let die = async {
            sleep(SECOND / 10).await;
            world.inject(Kind::Crash.on(0, 60_000));
        };
        futures::join!(writer.write(offset, len, false), die);
        until(|| is_primary(world, 1)).await;
        while !reports_serving(world, 1) {
            sleep(SECOND / 1_000).await;
        }
        world.inject(Kind::HungDrive.on(2, 1_000));
        world.machines[2].wear.lock().next_write_lags = 5 * SECOND;
        assert!(waits(3, reader.read(offset, len)).await);
        // The repair is still under way, and would land after any write that came now.
        sleep(SECOND).await;
        assert!(!is_in_sync(world, 2));
    });
}

#[test]
fn a_stall_does_not_start_over_because_the_leader_prefers_another_primary() {
    for hung in [0, 1] {
        check(two(), async |world| {
            let (mut client, began) = (filled(world).await, Instant::now());
            world.inject(Kind::HungDrive.on(hung, 40_000));
            let prefer = async {
                sleep(7 * SECOND).await;
                let successor = replica_on(world, 1);
                world.stand_in().edit(0, |record| record.preferred_primary = Some(successor));
            };
            assert!(futures::join!(client.write(AT, LEN, true), prefer).0);
            assert!(began.elapsed() < 15 * SECOND);
        });
    }
}

#[test]
fn a_secondary_does_not_take_over_from_a_primary_that_it_has_kept_waiting() {
    check(two(), async |world| {
        let (mut client, before) = (filled(world).await, world.membership());
        client.write_cells().await;
        world.inject(Kind::HungDrive.on(0, 8_000));
        let successor = replica_on(world, 1);
        world.stand_in().edit(0, |record| record.preferred_primary = Some(successor));
        sleep(12 * SECOND).await;
        assert!(is_primary(world, 1) && is_in_sync(world, 0));
        assert_eq!(world.membership().version, before.version + 1);
    });
}
