//! A directed history for each failure that operators of replicated storage know.
//!
//! The primary starts on node 0 and its secondaries on the next nodes. The last node holds no
//! replica. The oracle judges every request, and the inspection follows each history.

use std::sync::Arc;
use std::time::Duration;

use ballast_model::cache::CachePolicy;
use ballast_model::ids::ReplicaId;
use ballast_model::membership::Membership;
use ballast_model::units::{CHUNK_BYTES, MIB};
use tokio::time::{Instant, sleep, timeout};

use super::super::attaching::change;
use super::super::client::{CELLS, Client};
use super::super::world::{CONTROLLER, Fault, PAGE, World};
use super::cluster::{Cluster, heal, until_healthy};
use super::mishap::Kind;
use crate::recovery::rebuild::{Choices, page_maps};
use crate::types::Admitted;

pub const SECOND: Duration = Duration::from_secs(1);
pub const CHUNK: u64 = CHUNK_BYTES as u64;

/// The cell that most histories use.
pub const AT: u64 = CELLS[0].0;
pub const LEN: u32 = CELLS[0].1;

/// Runs a history on a few seeds, which vary the order of its steps.
pub fn check(cluster: Cluster, history: impl AsyncFn(&Arc<World>)) {
    for seed in super::seeds_or(crate::tests::cases(2)) {
        let outcome = Cluster { seed, ..cluster }.run(async |world| history(world).await);
        if let Some(violation) = outcome.violation {
            panic!("{}\nBALLAST_SEEDS={seed}: {violation}", outcome.events.join("\n"));
        }
    }
}

pub fn two() -> Cluster {
    Cluster::of(2, 0)
}

pub fn with_cache() -> Cluster {
    Cluster { cache: (MIB, CachePolicy::Lru), ..two() }
}

pub async fn until(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + 120 * SECOND;
    while !holds() {
        assert!(Instant::now() < deadline, "the history waits in vain");
        sleep(Duration::from_millis(if deadline - Instant::now() > 119 * SECOND { 1 } else { 10 }))
            .await;
    }
}

/// A client of the node without a replica, which has written and flushed every cell.
pub async fn filled(world: &Arc<World>) -> Client {
    let mut client = Client::through(world, 0, world.nodes() - 1);
    client.fill().await;
    client
}

/// Long enough for the marks to clear.
pub async fn settle() {
    sleep(31 * SECOND).await;
}

pub fn replica_on(world: &World, node: usize) -> ReplicaId {
    world.stand_in().look(0, |record| record.living().find(|it| it.1.owner == node).unwrap().0)
}

pub fn is_primary(world: &World, node: usize) -> bool {
    world.membership().primary == replica_on(world, node)
}

pub fn is_in_sync(world: &World, node: usize) -> bool {
    world.membership().is_in_sync(replica_on(world, node))
}

pub fn copied_bytes(world: &World) -> u64 {
    world.agents().map(|agent| agent.parts.replication.totals().resync_bytes).sum()
}

fn is_mixed(world: &World, node: usize) -> bool {
    let replica = world.find(replica_on(world, node));
    replica.is_some_and(|(_, it)| it.with_replica_record(|record| record.is_mixed))
}

pub fn cut(world: &World, from: usize, to: usize, millis: u64) {
    world.inject(Fault::Partition { from, to, millis });
}

/// Whether a request stays unanswered for some seconds. It is then left to its fate.
pub async fn waits<T>(seconds: u32, request: impl Future<Output = T>) -> bool {
    timeout(seconds * SECOND, request).await.is_err()
}

#[test]
fn of_two_replicas_that_lose_each_other_one_wins_and_the_other_serves_nothing() {
    for primary_is_slow in [false, true] {
        check(with_cache(), async |world| {
            let (mut writer, before) = (filled(world).await, world.membership());
            let mut clients = [0, 1].map(|node| Client::through(world, 0, node));
            clients[0].read(AT, LEN).await.unwrap();
            clients[1].connect().await;
            world.inject(Kind::CutFrom(1).on(0, 60_000));
            if primary_is_slow {
                cut(world, 0, CONTROLLER, 6_000);
            }
            assert!(writer.write(AT, LEN, false).await);
            sleep(10 * SECOND).await;
            let winner = usize::from(primary_is_slow);
            assert!(is_primary(world, winner) && !is_in_sync(world, 1 - winner));
            assert_eq!(world.membership().version, before.version + 1);
            assert!(clients[winner].read(AT, LEN).await.is_some());
            assert!(clients[1 - winner].read(AT, LEN).await.is_none());
        });
    }
}

#[test]
fn a_stale_replica_waits_for_its_dead_primary_until_an_operator_forces_it() {
    for is_forced in [false, true] {
        check(two(), async |world| {
            let mut client = filled(world).await;
            let old = client.read(AT, LEN).await.unwrap();
            world.inject(Kind::Crash.on(1, 10_000));
            assert!(client.write(AT, LEN, false).await);
            world.inject(Fault::PowerLoss(0));
            world.inject(Kind::Crash.on(0, 100_000));
            sleep(20 * SECOND).await;
            assert!(client.read(AT, LEN).await.is_none());
            assert!(is_primary(world, 0) && !is_in_sync(world, 1));
            if is_forced {
                world.stand_in().force(world, 0, replica_on(world, 1));
                assert!(!client.flush().await && client.flush().await);
                assert_eq!(client.read(AT, LEN).await.unwrap(), old);
            }
        });
    }
}

#[test]
fn a_drop_that_times_out_is_waited_for_whether_or_not_it_was_made() {
    for (from, to, is_made) in [(0, CONTROLLER, false), (CONTROLLER, 0, true)] {
        check(two(), async |world| {
            let mut client = filled(world).await;
            world.inject(Kind::Crash.on(1, 40_000));
            cut(world, from, to, 20_000);
            let began = Instant::now();
            let look = async {
                sleep(15 * SECOND).await;
                assert_eq!(is_in_sync(world, 1), !is_made);
            };
            assert!(futures::join!(client.write(AT, LEN, false), look).0);
            assert!(began.elapsed() >= 20 * SECOND);
        });
    }
}

/// The store has the joiner in sync, and the primary does not hear of it. Then they lose each other.
pub async fn join_unheard(world: &Arc<World>, primary_restarts: bool) {
    let mut client = filled(world).await;
    world.inject(Kind::Crash.on(1, 5_000));
    client.write(AT, LEN, false).await;
    cut(world, CONTROLLER, 0, 60_000);
    until(|| is_in_sync(world, 1)).await;
    world.inject(Kind::CutFrom(1).on(0, 50_000));
    if primary_restarts {
        world.inject(Fault::Kill(0));
    }
    let mut near = Client::through(world, 0, 0);
    let write = async {
        sleep(4 * SECOND).await;
        near.write(AT, LEN, true).await
    };
    futures::join!(write, until(|| is_primary(world, 1)));
    Client::through(world, 0, 1).read(AT, LEN).await.unwrap();
}

#[test]
fn a_join_that_times_out_binds_the_primary_across_its_restart() {
    check(two(), async |world| join_unheard(world, false).await);
    check(two(), async |world| join_unheard(world, true).await);
}

/// The primary's client reads as soon as it wakes, long after another has taken over.
pub async fn wake_with_warm_cache(world: &Arc<World>) {
    let (mut writer, mut reader) = (filled(world).await, Client::through(world, 0, 0));
    reader.read(AT, LEN).await.unwrap();
    world.inject(Kind::Freeze.on(0, 20_000));
    assert!(writer.write(AT, LEN, false).await);
    reader.read(AT, LEN).await.unwrap();
}

#[test]
fn a_frozen_primary_that_wakes_with_a_warm_cache_redirects() {
    check(with_cache(), wake_with_warm_cache);
}

/// Returns the membership before, once the node serves again after a power loss of a moment.
pub async fn reboot_unnoticed(world: &Arc<World>, node: usize) -> (Client, Membership) {
    let (mut client, before) = (filled(world).await, world.membership());
    world.inject(Kind::ControllerOutage.on(0, 10_000));
    client.write_cells().await;
    world.inject(Fault::PowerLoss(node));
    until(|| world.running(node).is_some()).await;
    (client, before)
}

#[test]
fn a_secondary_that_reboots_before_it_is_missed_is_resynchronised() {
    check(two(), async |world| {
        let (mut client, before) = reboot_unnoticed(world, 1).await;
        assert_eq!(until_healthy(world).await.version, before.version + 2);
        assert!(is_primary(world, 0) && client.flush().await);
    });
}

#[test]
fn a_primary_that_reboots_before_it_is_missed_gives_way() {
    check(two(), async |world| {
        let (mut client, _) = reboot_unnoticed(world, 0).await;
        client.read_cells().await;
        assert!(is_primary(world, 1) && client.flush().await);
    });
}

/// Power fails everywhere under writes.
pub async fn lose_all_power(world: &Arc<World>) {
    let mut client = filled(world).await;
    let cut_power = async {
        sleep(world.millis_below(30)).await;
        (0..world.nodes()).for_each(|node| world.inject(Fault::PowerLoss(node)));
    };
    futures::join!(client.write_cells(), cut_power);
}

#[test]
fn after_a_power_loss_everywhere_the_volume_returns_by_itself_with_equal_replicas() {
    check(two(), lose_all_power);
    check(Cluster::of(3, 0), lose_all_power);
}

#[test]
fn a_node_that_returns_with_an_empty_data_directory_is_rebuilt() {
    for node in [0, 1] {
        check(two(), async |world| {
            let (mut client, lost) = (filled(world).await, replica_on(world, node));
            world.inject(Kind::LostStore.on(node, 1_000));
            client.write_cells().await;
            assert!(!until_healthy(world).await.replicas.contains_key(&lost));
        });
    }
}

#[test]
fn a_page_map_that_is_rebuilt_from_labels_is_compared_in_full() {
    for node in [0, 1] {
        check(Cluster { pages: 2, ..two() }, async |world| {
            let (mut client, id) = (filled(world).await, replica_on(world, node));
            settle().await;
            // The stand-in is not told, so it keeps the replica.
            world.inject(Kind::Crash.on(node, 8_000));
            world.machines[node].lose_store();
            assert!(client.write(AT, LEN, true).await);
            until(|| world.running(node).is_some()).await;
            let choices = Choices { accept_missing: Vec::new(), keep: Vec::new() };
            page_maps(&world.running(node).unwrap().parts.recovery, &choices).await;
            let (primary, volume) = world.find(world.membership().primary).unwrap();
            let mut compared = 0;
            until(|| {
                let resyncs = primary.parts.replication.report(&volume).unwrap().resyncs;
                compared = resyncs.first().map_or(compared, |it| it.compared_bytes);
                world.membership().is_in_sync(id)
            })
            .await;
            assert_eq!((compared, copied_bytes(world)), (2 * PAGE, CHUNK));
        });
    }
}

#[test]
fn reads_agree_after_a_write_that_only_some_replicas_took() {
    for (failing, dying) in [(0, 2), (1, 0), (1, 2)] {
        check(Cluster::of(3, 0), async |world| {
            let mut client = filled(world).await;
            world.machines[failing].wear.lock().is_drive_broken = true;
            let mut writer = Client::through(world, 0, dying);
            let fail = async {
                sleep(SECOND / 100).await;
                world.inject(Kind::Crash.on(dying, 20_000));
            };
            writer.connect().await;
            futures::join!(writer.write(AT, LEN, false), fail);
            world.machines[failing].wear.lock().is_drive_broken = false;
            let first = client.read(AT, LEN).await.unwrap();
            for node in 0..3 {
                heal(world, &mut []).await;
                let preferred = replica_on(world, node);
                world.stand_in().edit(0, |record| record.preferred_primary = Some(preferred));
                until(|| is_primary(world, node)).await;
                assert_eq!(client.read(AT, LEN).await.unwrap(), first);
            }
        });
    }
}

#[test]
fn a_primary_whose_drive_has_died_keeps_a_secondary_that_has_failed_one_write() {
    check(two(), async |world| {
        let mut client = filled(world).await;
        world.inject(Kind::DeadDrive.on(0, 20_000));
        world.machines[1].wear.lock().fails_next_write = true;
        assert!(client.write(AT, LEN, false).await && is_primary(world, 1));
    });
}

#[test]
fn a_primary_whose_drive_hangs_gives_way() {
    for request in 0..3 {
        check(two(), async |world| {
            let mut client = filled(world).await;
            client.write(AT, LEN, false).await;
            world.inject(Kind::HungDrive.on(0, 60_000));
            match request {
                0 => _ = client.read(AT, LEN).await,
                1 => _ = client.write(AT, LEN, false).await,
                _ => _ = client.flush().await,
            }
            assert!(is_primary(world, 1) && client.errors == 0);
        });
    }
}

#[test]
fn a_node_that_takes_the_controller_with_it_for_a_while_pauses_clients_for_under_15_seconds() {
    check(two(), async |world| {
        let (mut client, began) = (filled(world).await, Instant::now());
        // etcd elects a leader within seconds, and any controller then swaps.
        world.inject(Kind::Blackout.on(0, 60_000));
        world.inject(Kind::ControllerOutage.on(0, 8_000));
        world.inject(Kind::Deafness.on(2, 60_000));
        assert!(client.write(AT, LEN, false).await && began.elapsed() < 15 * SECOND);
    });
}

#[test]
fn without_the_controller_only_a_volume_whose_replica_fails_waits() {
    check(Cluster { nodes: 4, ..two() }, async |world| {
        let mut client = filled(world).await;
        world.stand_in().create(world, 2, 2, 1);
        until(|| {
            world.stand_in().look(1, |it| it.membership.iter().any(|it| it.in_sync().count() == 2))
        })
        .await;
        let mut other = Client::through(world, 1, 3);
        heal(world, &mut []).await;
        world.inject(Kind::ControllerOutage.on(0, 45_000));
        sleep(20 * SECOND).await;
        let began = Instant::now();
        client.write_cells().await;
        assert!(began.elapsed() < SECOND);
        world.inject(Kind::Crash.on(1, 60_000));
        let others_go_on = async {
            sleep(10 * SECOND).await;
            assert!(!waits(1, other.fill()).await);
        };
        assert!(futures::join!(client.write(AT, LEN, false), others_go_on).0);
        assert!(began.elapsed() >= 25 * SECOND && other.errors == 0);
    });
}

#[test]
fn a_slow_replica_is_not_dropped_and_rebuilt_in_a_loop() {
    // Each request takes seconds at first, and then longer than a stall.
    for (millis, most_drops) in [(4_000, 0), (25_000, 6)] {
        check(two(), async |world| {
            let (mut client, began) = (filled(world).await, Instant::now());
            while began.elapsed() < 300 * SECOND {
                if is_in_sync(world, 1) && world.machines[1].hangs_until() < Instant::now() {
                    world.inject(Kind::HungDrive.on(1, millis));
                }
                assert!(client.write(AT, LEN, false).await);
                sleep(5 * SECOND).await;
            }
            let totals = world.running(0).unwrap().parts.replication.totals();
            assert!(totals.drops <= most_drops && totals.resync_bytes <= most_drops * CHUNK);
        });
    }
}

#[test]
fn a_half_built_replica_is_never_the_primary() {
    check(Cluster { pages: 2, ..Cluster::of(1, 0) }, async |world| {
        let mut client = filled(world).await;
        world.stand_in().edit(0, |record| record.wanted = 2);
        until(|| copied_bytes(world) > 0).await;
        world.inject(Kind::Crash.on(0, 60_000));
        assert!(client.read(AT, LEN).await.is_none());
        assert!(is_primary(world, 0) && is_mixed(world, 1));
    });
}

#[test]
fn only_changed_chunks_are_copied_to_a_node_that_has_rebooted() {
    for node in [0, 1] {
        check(Cluster { pages: 2, ..two() }, async |world| {
            let mut client = filled(world).await;
            settle().await;
            world.inject(Kind::Blackout.on(node, 50_000));
            assert!(client.write(PAGE + AT, LEN, false).await);
            until_healthy(world).await;
            assert_eq!(copied_bytes(world), CHUNK);
        });
    }
}

/// The secondary and the old node have not heard of the new attachment when the primary dies.
pub async fn fail_over_after_reattachment(world: &Arc<World>) {
    let only = |node: usize| Admitted::Only(format!("n{node}").parse().unwrap());
    change(world, 0, only(1)).await;
    let mut excluded = Client::through(world, 0, 1);
    excluded.fill().await;
    world.inject(Kind::Deafness.on(1, 60_000));
    change(world, 0, only(2)).await;
    world.inject(Kind::Crash.on(0, 30_000));
    excluded.write(AT, LEN, false).await;
    assert!(is_primary(world, 1));
    change(world, 0, Admitted::Everyone).await;
}

#[test]
fn an_excluded_node_stays_excluded_after_a_failover() {
    check(two(), fail_over_after_reattachment);
}

#[test]
fn a_planned_stop_pauses_other_nodes_clients_for_under_a_second() {
    for (replicas, node) in [(2, 0), (2, 1), (3, 0), (3, 2)] {
        check(Cluster::of(replicas, 0), async |world| {
            let mut client = filled(world).await;
            world.inject(Kind::Stop.on(node, 10_000));
            while world.running(node).is_some() {
                client.work(4).await;
            }
            client.work(4).await;
            assert!(!is_in_sync(world, node) && client.errors == 0);
        });
    }
}
