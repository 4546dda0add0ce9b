//! Directed histories in which a node reaches either its peers or the controller, and not both.

use tokio::time::{Instant, sleep};

use super::super::attaching::change;
use super::super::client::Client;
use super::super::world::{CONTROLLER, Fault};
use super::cluster::{Cluster, until_healthy};
use super::mishap::Kind;
use super::situations::{AT, LEN, SECOND, check, cut, filled, is_in_sync, is_primary, two};
use crate::types::Admitted;

#[test]
fn a_primary_that_is_cut_from_all_its_peers_lets_a_secondary_take_over() {
    for cluster in [two(), Cluster::of(3, 0)] {
        check(cluster, async |world| {
            let (mut client, began) = (filled(world).await, Instant::now());
            world.inject(Kind::CutFromPeers.on(0, 60_000));
            assert!(client.write(AT, LEN, true).await);
            assert!(began.elapsed() < 15 * SECOND && !is_in_sync(world, 0));
        });
    }
}

#[test]
fn a_primary_that_is_cut_from_all_its_peers_keeps_a_volume_that_is_attached_to_its_node() {
    check(two(), async |world| {
        filled(world).await;
        change(world, 0, Admitted::Only("n0".parse().unwrap())).await;
        let mut client = Client::through(world, 0, 0);
        world.inject(Kind::CutFromPeers.on(0, 60_000));
        assert!(client.write(AT, LEN, true).await);
        assert!(is_primary(world, 0) && !is_in_sync(world, 1));
        until_healthy(world).await;
        change(world, 0, Admitted::Everyone).await;
    });
}

#[test]
fn a_secondary_that_has_lost_writes_does_not_outlast_a_primary_without_a_controller() {
    check(two(), async |world| {
        let mut client = filled(world).await;
        client.write_cells().await;
        cut(world, 0, CONTROLLER, 40_000);
        world.inject(Fault::PowerLoss(1));
        sleep(35 * SECOND).await;
        assert!(is_in_sync(world, 0));
        until_healthy(world).await;
        client.read_cells().await;
        assert!(client.flush().await);
    });
}
