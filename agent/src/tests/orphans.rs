//! Volumes whose owner is retired, as the agent that takes them over sees them.

use ballast_model::ids::ReplicaId;
use ballast_proto::node::{self as wire, question};
use ballast_proto::v1;

use super::cluster::{Cluster, PAGE, until};
use super::writers::{assert_reads, fill, noise};

async fn kill_and_retire(cluster: &mut Cluster, node: usize) {
    cluster.kill(node);
    {
        let (cluster_map, name) = (&mut cluster.script().cluster_map, format!("n{node}"));
        cluster_map.nodes.iter_mut().filter(|it| it.name == name).for_each(|it| it.retired = true);
        for drive in cluster_map.drives.iter_mut().filter(|it| it.node == name) {
            (drive.retired, drive.lost_pages) = (true, true);
        }
    }
    cluster.settle().await;
}

async fn give_to_n1(cluster: &Cluster, id: ReplicaId) {
    let home = vec![cluster.drives[1].to_string()];
    let give = |entry: &mut wire::VolumeEntry| {
        (entry.owner, entry.owner_epoch) = ("n1".into(), 1_025);
        (entry.home_drive_ids, entry.home_revision) = (home, 1_025);
    };
    cluster.edit_volume(id, give).await;
}

async fn recover(cluster: &Cluster, id: ReplicaId, accept: bool) -> v1::RecoverVolumeResponse {
    let volumes = vec![wire::VolumeToRecover { id: id.to_string(), former_owner: "n0".into() }];
    let request = wire::RecoverVolumes { volumes, accept_missing: accept, keep: Vec::new() };
    cluster.ask(1, question::Kind::RecoverVolumes(request)).await.unwrap().recovered.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn pages_without_a_label_stay_lost_across_a_restart_until_they_are_given_up() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let (volume, len) = (cluster.create_volume(6, &[0, 1]).await, PAGE as usize);
    let (client, mut contents) = (cluster.connect(1, volume).await, noise(1, 6 * len));
    client.write(0, &contents[..4 * len]).await.unwrap();
    kill_and_retire(&mut cluster, 0).await;
    give_to_n1(&cluster, volume).await;
    assert_eq!(recover(&cluster, volume, false).await.lost_pages, 4);
    assert_reads(&client, PAGE, &contents[len..2 * len]).await;

    cluster.restart(1).await;
    let client = cluster.connect(1, volume).await;
    for page in [0, 2, 4, 5] {
        client.read(page * PAGE, 1).await.unwrap_err();
    }
    client.write(0, &contents[..len]).await.unwrap();
    let response = recover(&cluster, volume, true).await;
    assert_eq!((response.zeroed_pages, response.lost_pages), (3, 0));
    for page in [2, 4, 5] {
        contents[page * len..][..len].fill(0);
    }
    assert_reads(&client, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_drive_that_may_return_is_never_given_up_with_the_retired_ones() {
    let mut cluster = Cluster::with_timeout(&[32, 32, 32], std::time::Duration::from_secs(2)).await;
    let volume = cluster.create_volume(2, &[0]).await;
    let contents = fill(&cluster.connect(0, volume).await, 1).await;
    cluster.finish(cluster.assign(volume, cluster.move_pages([0, 1], 2))).await;
    cluster.kill(2);
    kill_and_retire(&mut cluster, 0).await;
    give_to_n1(&cluster, volume).await;
    assert_eq!(recover(&cluster, volume, true).await.rebuild.unwrap().refused_count, 1);

    cluster.restart(2).await;
    cluster.settle().await;
    assert_eq!(recover(&cluster, volume, false).await.lost_pages, 0);
    assert_reads(&cluster.connect(2, volume).await, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slot_that_the_owner_had_given_up_shows_in_the_search() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(4, &[0, 1]).await;
    let client = cluster.connect(0, volume).await;
    fill(&client, 1).await;
    cluster.kill(1);
    client.trim(PAGE, PAGE as u32).await.unwrap();
    let reported = || cluster.script().reports["n0"].volumes[0].clone();
    until("the trim is reported", || reported().allocation.iter().any(|it| it.pages == 1)).await;
    let settled_generation = reported().settled_generation;
    kill_and_retire(&mut cluster, 0).await;
    cluster.restart(1).await;
    cluster.settle().await;

    let volumes = vec![wire::SoughtVolume { id: volume.to_string(), settled_generation }];
    let found = cluster.ask(1, question::Kind::FindPages(wire::FindPages { volumes })).await;
    let counts = Vec::from_iter(found.unwrap().found.iter().map(|it| (it.pages, it.settled_pages)));
    assert_eq!(counts, [(2, 2)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_volume_that_was_on_its_way_to_a_retired_node_is_reported_and_comes_back() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let id = cluster.create_volume(2, &[1]).await;
    let contents = fill(&cluster.connect(1, id).await, 1).await;
    cluster.kill(0);
    let volumes = cluster.parts(1).volumes.clone();
    let (volume, home) = (volumes.owned(id).unwrap(), vec![cluster.drives[0]]);
    volumes.hand_over(id, volume.freeze().await.unwrap(), home, "n0".parse().unwrap()).await;
    assert_eq!(volumes.stranded(), []);

    kill_and_retire(&mut cluster, 0).await;
    let stranded =
        [wire::StrandedVolume { id: id.to_string(), owner: "n0".into(), owner_epoch: 2 }];
    until("it is reported", || cluster.script().reports["n1"].stranded_volumes == stranded).await;
    give_to_n1(&cluster, id).await;
    assert_eq!(volumes.stranded(), []);
    // The abandoned delivery may change the record under the first try.
    while cluster.owner(id).is_none() {
        recover(&cluster, id, false).await;
    }
    assert_reads(&cluster.connect(1, id).await, 0, &contents).await;
}
