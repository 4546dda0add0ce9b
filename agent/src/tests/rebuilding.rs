//! Page maps that are lost with a data directory, and rebuilt from labels.

use std::time::Duration;

use ballast_model::ids::{Generation, OwnerEpoch, PageIndex, ReplicaId};
use ballast_model::units::CHUNK_BYTES;
use ballast_nbd::buffer::Buffer;
use ballast_proto::{peer, v1};
use futures::{StreamExt, stream};

use super::cluster::{Cluster, PAGE, until};
use super::writers::{assert_reads, fill, noise};
use crate::drive::{Class, Fill, Label, Slot};
use crate::ownership::handover;
use crate::peer::codec;
use crate::recovery::rebuild::{Choices, page_maps};
use crate::store::{OwnedVolume, OwnershipState, VolumeRecord};

/// Long enough for a busy machine, and short enough to wait out.
const TIMEOUT: Duration = Duration::from_secs(4);

async fn rebuild(
    cluster: &Cluster,
    node: usize,
    missing: &[&str],
    keep: &[(&str, u32)],
) -> v1::Rebuild {
    let choices = Choices {
        accept_missing: missing.iter().map(|&subject| subject.into()).collect(),
        keep: keep.iter().map(|&(drive, slot)| (drive.into(), slot)).collect(),
    };
    page_maps(&cluster.parts(node).recovery, &choices).await
}

fn counts(rebuild: &v1::Rebuild) -> (u64, u64) {
    (rebuild.rebuilt_count, rebuild.refused_count)
}

/// What a move leaves on its target when its owner dies.
async fn plant(cluster: &Cluster, node: usize, label: Label, bytes: &[u8], seal: bool) -> u32 {
    let drive = cluster.drive(node);
    let slot = Slot { index: drive.reserve(label, Fill::Copy).await.unwrap(), label };
    for (chunk, offset) in
        bytes.chunks(CHUNK_BYTES as usize).zip((0..).step_by(CHUNK_BYTES as usize))
    {
        drive
            .write(slot, offset, Buffer::copy_of(offset.into(), chunk), Class::Host)
            .await
            .unwrap();
    }
    if seal {
        drive.seal(slot).await.unwrap();
    }
    slot.index.0
}

fn label(volume: ReplicaId, page: u32) -> Label {
    Label { volume, page: PageIndex(page), generation: Generation(1_000 + u64::from(page)) }
}

/// The owned volume with which a volume's owner would hand it to the next.
fn owned_volume_of(cluster: &Cluster, node: usize, id: ReplicaId) -> OwnedVolume {
    let volume = cluster.parts(node).volumes.owned(id).unwrap();
    let record =
        VolumeRecord { owner_epoch: OwnerEpoch(volume.owner_epoch().0 + 1), ..volume.record() };
    OwnedVolume { id, record, map: volume.map(), profile: None, writes: Default::default() }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_highest_owner_epoch_decides_what_is_rebuilt_and_waiting_clients_resume() {
    let mut cluster = Cluster::with_timeout(&[32, 32, 32], Duration::from_secs(120)).await;
    let came = cluster.create_volume(4, &[1]).await;
    let went = cluster.create_volume(2, &[0]).await;
    let clients = [cluster.connect(2, came).await, cluster.connect(2, went).await];
    let mut contents = [fill(&clients[0], 1).await, fill(&clients[1], 2).await];
    cluster.finish(cluster.assign(came, cluster.move_home(&[0], None))).await;
    cluster.finish(cluster.assign(went, cluster.move_home(&[1], None))).await;
    cluster.finish(cluster.assign(came, cluster.move_pages([1], 2))).await;
    clients[0].trim(3 * PAGE, PAGE as u32).await.unwrap();
    contents[0][3 * PAGE as usize..].fill(0);
    cluster.until_used_slots(&[2, 2, 1]).await;

    cluster.replace(0).await;
    let (waiting, expected) = (clients[0].clone(), contents[0].clone());
    let waiting = tokio::spawn(async move { assert_reads(&waiting, 0, &expected).await });
    let result = rebuild(&cluster, 0, &[], &[]).await;
    assert_eq!((counts(&result), &result.volumes[0].name), ((1, 0), &came.to_string()));
    waiting.await.unwrap();
    assert_eq!((cluster.owner(came), cluster.owner(went)), (Some(0), Some(1)));
    assert_eq!(cluster.parts(0).volumes.owned(came).unwrap().home(), [cluster.drives[0]]);
    clients[0].flush().await.unwrap_err();
    clients[0].flush().await.unwrap();
    assert_eq!(counts(&rebuild(&cluster, 0, &[], &[]).await), (0, 0));

    // The record of where the other volume went is lost, so only the leader can redirect to it.
    cluster.edit_volume(went, |entry| (entry.owner, entry.owner_epoch) = ("n1".into(), 2)).await;
    let contents = [fill(&clients[0], 3).await, contents[1].clone()];
    cluster.restart(0).await;
    cluster.finish(cluster.assign(came, cluster.move_home(&[1], None))).await;
    for (client, contents) in clients.iter().zip(&contents) {
        assert_reads(client, 0, contents).await;
    }
    cluster.until_used_slots(&[0, 5, 1]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn slots_that_differ_wait_for_the_operator_and_equal_or_unsealed_ones_do_not() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let (easy, hard) = (cluster.create_volume(2, &[0]).await, cluster.create_volume(2, &[0]).await);
    let contents = fill(&cluster.connect(1, easy).await, 1).await;
    let mut chosen = fill(&cluster.connect(1, hard).await, 2).await;
    cluster.replace(0).await;
    plant(&cluster, 1, label(easy, 0), &contents[..PAGE as usize], true).await;
    plant(&cluster, 1, label(easy, 1), &noise(3, PAGE as usize), false).await;
    *chosen.last_mut().unwrap() ^= 1;
    let rival = plant(&cluster, 1, label(hard, 1), &chosen[PAGE as usize..], true).await;

    let result = rebuild(&cluster, 0, &["n0", "n1"], &[]).await;
    assert_eq!((counts(&result), cluster.owner(hard)), ((1, 1), None));
    let [conflict] = &result.volumes[0].conflicts[..] else { panic!("{result:?}") };
    let latest = &conflict.candidates[1];
    assert_eq!((conflict.page, latest.slot.as_ref().unwrap().slot), (1, rival));
    let drive = std::fs::read(cluster.drive(1).path()).unwrap();
    assert!(drive[latest.offset_bytes as usize..].starts_with(&chosen[PAGE as usize..]));
    assert_reads(&cluster.connect(1, easy).await, 0, &contents).await;
    // The collector frees what is left over of one volume, and nothing of the other.
    cluster.until_used_slots(&[3, 2]).await;

    assert_eq!(counts(&rebuild(&cluster, 0, &[], &[("n1/d", rival)]).await), (1, 0));
    assert_reads(&cluster.connect(1, hard).await, 0, &chosen).await;
    cluster.until_used_slots(&[2, 2]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn whatever_could_hide_a_page_must_be_given_up_by_name() {
    let mut cluster = Cluster::with_timeout(&[32, 32, 32, 32], TIMEOUT).await;
    let volume = cluster.create_volume(4, &[0, 1, 2, 3]).await;
    let mut contents = fill(&cluster.connect(0, volume).await, 1).await;
    cluster.connect(0, volume).await.flush().await.unwrap();
    cluster.kill(0);
    cluster.kill(1);
    cluster.configs[2].drives.clear();
    let other = format!("name=e,path={}.img,size=16MiB", cluster.configs[2].data_dir.display());
    cluster.configs[2].drives.push(other.parse().unwrap());
    cluster.restart(2).await;
    cluster.overwrite_label(3, 0, [7; 64]);
    cluster.restart(3).await;
    cluster.replace(0).await;

    let result = rebuild(&cluster, 0, &["n1", "n2/d"], &[]).await;
    let doubts: Vec<_> = result.doubts.iter().map(|it| (&*it.subject, it.accepted)).collect();
    assert_eq!(doubts, [("n3/d", false), ("n1", true), ("n2/d", true)]);
    assert_eq!((counts(&result), cluster.owner(volume)), ((0, 1), None));
    cluster.connect(0, volume).await.read(0, 1).await.unwrap_err();

    assert_eq!(counts(&rebuild(&cluster, 0, &["n1", "n2/d", "n3"], &[]).await), (1, 0));
    contents[PAGE as usize..].fill(0);
    assert_reads(&cluster.connect(0, volume).await, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handover_that_the_lost_agent_had_on_its_way_makes_no_second_owner() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(1, &[0]).await;
    let (_, caller) = cluster.parts(0).links.address(&"n1".parse().unwrap()).unwrap();
    let header = peer::Handover {
        id: codec::id(volume.as_u128()),
        owner_epoch: 2,
        home: codec::id(cluster.drives[1].as_u128()).into_iter().collect(),
        ..Default::default()
    };
    let first =
        peer::AdoptRequest { caller: Some(caller), volume: Some(header), ..Default::default() };
    let (end, ended) = tokio::sync::oneshot::channel::<()>();
    let messages = stream::iter([Ok(first)]).chain(stream::pending()).take_until(ended).boxed();
    let service = cluster.service(1).clone();
    let mut late = Box::pin(service.take_over(messages));
    assert!(futures::poll!(&mut late).is_pending());

    cluster.replace(0).await;
    assert_eq!(counts(&rebuild(&cluster, 0, &[], &[]).await), (1, 0));
    drop(end);
    assert!(late.await.unwrap_err().message().contains("another agent"));
    assert!(cluster.parts(1).volumes.owned(volume).is_none());
}

/// Node 1 has recorded that a volume leaves for node 0, and has not delivered it.
async fn leave_undelivered(cluster: &mut Cluster, id: ReplicaId) {
    cluster.kill(0);
    let volumes = cluster.parts(1).volumes.clone();
    let volume = volumes.owned(id).unwrap();
    let (home, successor) = (vec![cluster.drives[0]], "n0".parse().unwrap());
    volumes.hand_over(id, volume.freeze().await.unwrap(), home, successor).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_peer_that_is_still_leaving_delivers_the_real_map() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(2, &[1]).await;
    let contents = fill(&cluster.connect(1, volume).await, 1).await;
    leave_undelivered(&mut cluster, volume).await;
    cluster.replace(0).await;
    assert_eq!(counts(&rebuild(&cluster, 0, &[], &[]).await), (0, 0));
    assert_eq!(cluster.parts(0).volumes.owned(volume).unwrap().owner_epoch(), OwnerEpoch(2));
    assert_reads(&cluster.connect(0, volume).await, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_map_that_is_delivered_again_after_it_was_served_is_not_believed() {
    let mut cluster = Cluster::start(&[32, 32]).await;
    let volume = cluster.create_volume(2, &[1]).await;
    let stale = owned_volume_of(&cluster, 1, volume);
    cluster.finish(cluster.assign(volume, cluster.move_home(&[0], None))).await;
    let contents = fill(&cluster.connect(1, volume).await, 1).await;
    cluster.replace(0).await;
    handover::deliver(&cluster.parts(1).links, stale, &"n0".parse().unwrap(), || true).await;
    let unmapped = cluster.parts(0).volumes.count_unmapped();
    assert_eq!((cluster.owner(volume), unmapped), (None, 1));
    assert_eq!(counts(&rebuild(&cluster, 0, &[], &[]).await), (1, 0));
    assert_reads(&cluster.connect(1, volume).await, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_owner_that_was_given_up_yields_when_it_returns() {
    let mut cluster = Cluster::with_timeout(&[32, 32], TIMEOUT).await;
    let volume = cluster.create_volume(1, &[0]).await;
    cluster.finish(cluster.assign(volume, cluster.move_home(&[1], None))).await;
    cluster.kill(1);
    cluster.replace(0).await;
    assert_eq!(counts(&rebuild(&cluster, 0, &[], &[]).await), (0, 1));
    assert_eq!(counts(&rebuild(&cluster, 0, &["n1"], &[]).await), (1, 0));
    let contents = fill(&cluster.connect(0, volume).await, 1).await;
    let owner_epoch = cluster.parts(0).volumes.owned(volume).unwrap().owner_epoch();
    cluster.edit_volume(volume, |entry| entry.owner_epoch = owner_epoch.0).await;

    cluster.restart(1).await;
    until("it has yielded", || cluster.parts(1).volumes.owned(volume).is_none()).await;
    let records = cluster.parts(1).volumes.records(&[volume]).await;
    assert_eq!(records[0].1.ownership, OwnershipState::Left("n0".parse().unwrap()));
    assert_reads(&cluster.connect(1, volume).await, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_reconnects_to_a_rebuilt_node_sees_one_flush_fail() {
    let mut cluster = Cluster::start(&[32]).await;
    let volume = cluster.create_volume(1, &[0]).await;
    fill(&cluster.connect(0, volume).await, 1).await;
    cluster.replace(0).await;
    assert_eq!(counts(&rebuild(&cluster, 0, &[], &[]).await), (1, 0));
    let client = cluster.connect(0, volume).await;
    client.flush().await.unwrap_err();
    client.flush().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_map_that_is_delivered_again_is_checked_against_other_nodes_drives_too() {
    let mut cluster = Cluster::with_timeout(&[32, 32, 32], TIMEOUT).await;
    let volume = cluster.create_volume(1, &[1]).await;
    let (stale, again) =
        (owned_volume_of(&cluster, 1, volume), owned_volume_of(&cluster, 1, volume));
    cluster.finish(cluster.assign(volume, cluster.move_home(&[0], None))).await;
    let contents = fill(&cluster.connect(1, volume).await, 1).await;
    cluster.finish(cluster.assign(volume, cluster.move_pages([0], 2))).await;
    cluster.until_used_slots(&[0, 0, 1]).await;
    cluster.replace(0).await;
    cluster.kill(2);
    cluster.restart(0).await;
    let volumes = cluster.parts(0).volumes.clone();
    let refusal = volumes.adopt(stale, || None).await.unwrap_err();
    assert!(refusal.to_string().contains("n2/d must be searched"), "{refusal}");

    cluster.restart(2).await;
    handover::deliver(&cluster.parts(1).links, again, &"n0".parse().unwrap(), || true).await;
    assert_eq!(cluster.owner(volume), None);
    assert_eq!(counts(&rebuild(&cluster, 0, &[], &[]).await), (1, 0));
    assert_reads(&cluster.connect(1, volume).await, 0, &contents).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_agent_serves_on_when_it_is_refused_and_stops_when_it_is_dismissed() {
    let mut cluster = Cluster::start(&[32]).await;
    let volume = cluster.create_volume(1, &[0]).await;
    cluster.script().refusal = Some(tonic::Status::failed_precondition("another cluster"));
    cluster.restart(0).await;
    fill(&cluster.connect(0, volume).await, 1).await;
    cluster.script().refusal = Some(tonic::Status::aborted("it was replaced"));
    let ended = tokio::time::timeout(Duration::from_secs(90), cluster.ended(0)).await.unwrap();
    assert!(ended.unwrap_err().to_string().ends_with("it was replaced"));
}
