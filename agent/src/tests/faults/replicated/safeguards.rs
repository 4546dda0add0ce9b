//! Takes each safeguard of replication out, and shows that a client or the inspection then notices.

use std::sync::Arc;

use tokio::time::sleep;

use super::super::client::Client;
use super::super::world::{CONTROLLER, Fault, World};
use super::cluster::Cluster;
use super::mishap::Kind;
use super::situations::*;
use crate::safeguard::{REMOVED, Safeguard};

/// The same seed must pass with the safeguard, and break `promise` without it.
fn assert_needed(
    safeguard: Safeguard,
    promise: &str,
    cluster: Cluster,
    history: impl AsyncFn(&Arc<World>),
) {
    let run = |seed| Cluster { seed, ..cluster }.run(async |world| history(world).await);
    REMOVED.set(Some(safeguard));
    let breaks = |seed| Some((seed, run(seed).violation.filter(|it| it.contains(promise))?));
    let caught = (0..200).find_map(breaks);
    REMOVED.set(None);
    let (seed, violation) = caught.expect("no seed noticed");
    println!("seed {seed} notices the lack of {safeguard:?}: {violation}");
    let outcome = run(seed);
    assert_eq!(outcome.violation, None, "{}", outcome.events.join("\n"));
}

const WRONG_READ: &str = "a read of";
const TWO_PRIMARIES: &str = "would both acknowledge";
const UNEQUAL: &str = "the replicas differ";

/// Sends a write through node 0 whose agent dies before it can answer.
async fn write_and_die(world: &Arc<World>, millis: u64) {
    let mut client = Client::through(world, 0, 0);
    client.connect().await;
    let die = async {
        sleep(SECOND / 10).await;
        world.inject(Kind::Crash.on(0, millis));
    };
    futures::join!(client.write(AT, LEN, false), die);
}

#[test]
fn the_simulation_notices_a_replica_that_obeys_a_former_primary() {
    assert_needed(Safeguard::ReplicaFence, WRONG_READ, two(), async |world| {
        let mut client = filled(world).await;
        // The write is held up on its way to the secondary, until that is the primary.
        cut(world, 0, 1, 8_000);
        write_and_die(world, 30_000).await;
        client.write(AT, LEN, true).await;
        sleep(15 * SECOND).await;
        client.read(AT, LEN).await;
    });
}

#[test]
fn the_simulation_notices_a_replica_that_does_not_wait_for_older_requests() {
    assert_needed(Safeguard::OlderRequests, UNEQUAL, Cluster::of(3, 0), async |world| {
        filled(world).await;
        // Node 1 lacks the write and takes over, while node 2 is still carrying the write out.
        world.machines[2].wear.lock().next_write_lags = 9 * SECOND;
        cut(world, 0, 1, 20_000);
        cut(world, 2, CONTROLLER, 7_000);
        write_and_die(world, 30_000).await;
    });
}

#[test]
fn the_simulation_notices_a_read_without_a_lease() {
    assert_needed(Safeguard::ReadLease, TWO_PRIMARIES, with_cache(), wake_with_warm_cache);
}

#[test]
fn the_simulation_notices_a_primary_that_does_not_wait_for_the_last_lease() {
    assert_needed(Safeguard::LeaseWait, TWO_PRIMARIES, two(), async |world| {
        let mut client = Client::through(world, 0, 1);
        client.fill().await;
        // The secondary has asked to take over. It grants a lease again before its swap arrives.
        world.inject(Kind::Freeze.on(0, 6_000));
        cut(world, 1, CONTROLLER, 8_000);
        sleep(SECOND * 15 / 2).await;
        world.inject(Kind::Isolation.on(0, 20_000));
        client.write(AT, LEN, false).await;
    });
}

#[test]
fn the_simulation_notices_a_read_of_bytes_that_a_secondary_still_lacks() {
    assert_needed(Safeguard::ReadLock, WRONG_READ, two(), async |world| {
        let mut client = filled(world).await;
        cut(world, 0, 1, 20_000);
        let read_twice = async {
            sleep(SECOND / 20).await;
            client.read(AT, LEN).await;
            client.read(AT, LEN).await;
        };
        futures::join!(write_and_die(world, 30_000), read_twice);
        client.read(AT, LEN).await;
    });
}

#[test]
fn the_simulation_notices_a_write_that_is_acknowledged_before_the_drop() {
    assert_needed(Safeguard::DropBeforeAck, WRONG_READ, two(), async |world| {
        let mut client = filled(world).await;
        cut(world, 0, CONTROLLER, 60_000);
        world.machines[1].wear.lock().is_drive_broken = true;
        let mend = async {
            sleep(SECOND / 20).await;
            world.machines[1].wear.lock().is_drive_broken = false;
        };
        futures::join!(write_and_die(world, 30_000), mend);
        client.read(AT, LEN).await;
    });
}

#[test]
fn the_simulation_notices_a_primary_that_forgets_a_joiner() {
    for restarts in [false, true] {
        assert_needed(Safeguard::Joiner, TWO_PRIMARIES, two(), async |world| {
            join_unheard(world, restarts).await
        });
    }
}

#[test]
fn the_simulation_notices_a_joiner_that_is_not_flushed() {
    assert_needed(Safeguard::JoinerFlush, WRONG_READ, two(), async |world| {
        let mut client = filled(world).await;
        world.inject(Kind::Crash.on(1, 5_000));
        client.fill().await;
        until(|| is_in_sync(world, 1)).await;
        world.inject(Kind::Crash.on(0, 60_000));
        world.inject(Fault::PowerLoss(1));
        client.read_cells().await;
    });
}

#[test]
fn the_simulation_notices_a_write_without_a_mark() {
    assert_needed(Safeguard::Marks, UNEQUAL, two(), async |world| {
        filled(world).await;
        cut(world, 0, 1, 20_000);
        write_and_die(world, 30_000).await;
    });
}

#[test]
fn the_simulation_notices_a_read_of_a_chunk_that_is_not_compared() {
    assert_needed(Safeguard::ReadRepair, WRONG_READ, Cluster::of(3, 0), async |world| {
        let mut client = filled(world).await;
        // Only node 1 gets the write, and takes over. It dies as soon as it has answered a read.
        cut(world, 0, 2, 60_000);
        cut(world, 2, CONTROLLER, 7_000);
        write_and_die(world, 60_000).await;
        let (agent, replica) = world.find(replica_on(world, 1)).unwrap();
        let mut reader = Client::through(world, 0, 1);
        until(|| is_primary(world, 1)).await;
        until(|| agent.parts.replication.primary_of(&replica).is_ok()).await;
        world.inject(Kind::HungDrive.on(2, 2_000));
        let die = async {
            sleep(SECOND).await;
            world.inject(Kind::Crash.on(1, 40_000));
        };
        futures::join!(reader.read(AT, LEN), die);
        client.read(AT, LEN).await;
    });
}

#[test]
fn the_simulation_notices_a_repair_that_ignores_a_racing_write() {
    assert_needed(Safeguard::ResyncWatch, UNEQUAL, two(), async |world| {
        let mut client = filled(world).await;
        world.inject(Kind::Crash.on(1, 5_000));
        client.write(AT, LEN, false).await;
        until(|| world.running(1).is_some()).await;
        while !is_in_sync(world, 1)
            && world.running(0).unwrap().parts.replication.totals().resync_bytes == 0
        {
            client.write(AT, LEN, false).await;
        }
    });
}

#[test]
fn the_simulation_notices_a_replica_that_hides_its_lost_writes() {
    assert_needed(Safeguard::LossCheck, WRONG_READ, two(), async |world| {
        let (mut client, _) = reboot_unnoticed(world, 0).await;
        client.read_cells().await;
    });
}

#[test]
fn the_simulation_notices_a_new_primary_that_ignores_the_attachment() {
    assert_needed(
        Safeguard::SwapAttachment,
        "which was excluded",
        two(),
        fail_over_after_reattachment,
    );
}
