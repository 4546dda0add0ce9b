//! Directed histories in which a recovery brings back a primary that a restored store had removed.

use ballast_model::ids::Term;
use ballast_model::membership::ReplicaState;
use ballast_proto::node::VolumePhase;

use super::super::oracle::Oracle;
use super::cluster::{Cluster, until_healthy};
use super::mishap::Kind;
use super::situations::*;

#[test]
fn replicas_that_have_cleared_their_marks_without_the_primary_are_compared_in_full() {
    check(Cluster::of(3, 0), async |world| {
        let (mut client, revived) = (filled(world).await, replica_on(world, 1));
        settle().await;
        world.inject(Kind::Crash.on(1, 60_000));
        until(|| !is_in_sync(world, 1)).await;
        world.stand_in().edit(0, |it| (it.wanted, it.unwanted) = (2, Some(revived)));
        until(|| !world.membership().replicas.contains_key(&revived)).await;
        // The recovery gives this write up, so the oracle must not count on it.
        let oracle = std::mem::replace(&mut *world.oracle.lock(), Oracle::for_replicas());
        assert!(client.write(AT, LEN, true).await);
        *world.oracle.lock() = oracle;
        settle().await;
        for (_, replica) in world.replicas() {
            assert!(replica.with_replica_record(|record| record.marks.is_empty()));
        }

        world.stand_in().edit(0, |record| {
            let it = record.membership.as_mut().unwrap();
            it.replicas.values_mut().for_each(|state| *state = ReplicaState::Stale);
            it.replicas.insert(revived, ReplicaState::InSync);
            (it.version, it.term, it.primary) = (it.version + 1, Term(it.term.0 + 1), revived);
            record.replicas.get_mut(&revived).unwrap().phase = VolumePhase::Active;
            record.wanted = 3;
        });
        until_healthy(world).await;
        assert_eq!(copied_bytes(world), 2 * CHUNK);
    });
}

#[test]
fn a_secondary_stays_in_sync_under_a_primary_that_is_merely_new_to_it() {
    check(two(), async |world| {
        filled(world).await;
        world.stand_in().edit(0, |record| record.wanted = 3);
        until(|| world.membership().in_sync().count() == 3).await;
        let (before, newcomer) = (world.membership(), replica_on(world, 2));
        world.stand_in().edit(0, |record| record.preferred_primary = Some(newcomer));
        until(|| is_primary(world, 2)).await;
        assert_eq!(until_healthy(world).await.version, before.version + 1);
    });
}
