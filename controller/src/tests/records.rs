use std::time::{Duration, SystemTime};

use ballast_model::ids::{JobId, PlanId, ReplicaId};
use ballast_model::policy::Mode;
use ballast_model::units::{MIB, PageSize};
use ballast_proto::node::AttachResponse;
use ballast_proto::node::attach_response::Kind;
use ballast_proto::v1;
use prost::Message;
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

use super::fake_agent::hdd;
use super::harness::{Running, config, embedded};
use crate::state::intent::{
    Change, ClusterRecord, Intent, JobRecord, JobState, PlanRecord, PlanState, ReplicaRecord,
};
use crate::store::{self, Batch};
use crate::wire::{ClusterMap, Command, Outbound};
use crate::{Controller, StoreConfig};

/// A stopped cluster with one volume, whose move is job 1 of plan 1 and is running.
pub(super) async fn stored_cluster() -> (TempDir, Intent) {
    let dir = TempDir::new().unwrap();
    let cluster = Running::start(embedded(&dir)).await;
    let (a, _b) = (cluster.join("a", vec![hdd()]).await, cluster.join("b", vec![hdd()]).await);
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    cluster.move_to("db", "b/hdd").await.unwrap();
    a.task().await;
    cluster.stop().await;
    let records = store::open(&embedded(&dir).store, None).await.unwrap().load().await.unwrap();
    (dir, Intent::decode(records).unwrap().unwrap())
}

async fn start_error(config: crate::Config) -> String {
    Controller::start(config).await.err().unwrap().to_string()
}

#[tokio::test]
async fn a_bad_configuration_is_refused_at_the_start() {
    let (dir, _) = stored_cluster().await;
    let mut resized = embedded(&dir);
    resized.page_size = Some(PageSize::try_from(8 * MIB).unwrap());
    assert!(start_error(resized).await.contains("pages of 4 MiB, which cannot change to 8 MiB"));

    let mut portless = embedded(&dir);
    portless.advertise = Some("host".into());
    assert!(start_error(portless).await.contains("cannot advertise \"host\""));

    let no_members = config(StoreConfig::Etcd { endpoints: Vec::new(), prefix: "/b".into() });
    assert!(start_error(no_members).await.contains("cannot use etcd"));
}

#[tokio::test]
async fn a_newer_or_damaged_record_is_refused_by_name() {
    for (key, text, words) in [
        ("jobs/1", Some(r#"{"format":3,"record":7}"#), "jobs/1 has format 3"),
        ("jobs/1", Some(r#"{"format":1,"record":7}"#), "jobs/1 is damaged"),
        ("plans/1", None, "jobs/1 is damaged"),
        ("cluster", None, "cluster is damaged"),
    ] {
        let (dir, _) = stored_cluster().await;
        let store = store::open(&embedded(&dir).store, None).await.unwrap();
        let leadership = store.campaign("", &CancellationToken::new()).await.unwrap();
        leadership.commit(Batch::from([(key.into(), text.map(Into::into))]), vec![]).await.unwrap();
        drop((leadership, store));
        let error = start_error(embedded(&dir)).await;
        assert!(error.contains(words), "{error}");
    }
}

#[tokio::test]
async fn records_of_format_1_keep_their_attachments_epochs_and_revisions() {
    let (dir, intent) = stored_cluster().await;
    let mut records = store::open(&embedded(&dir).store, None).await.unwrap().load().await.unwrap();
    let attached = r#""exclusion":{"revision":4,"server":{"node":"b"}},"tenure":"#;
    for text in records.values_mut() {
        *text = (text.replace(r#"{"format":2,"#, r#"{"format":1,"#))
            .replace("clusterMapRevision", "directoryRevision")
            .replace(r#""ownerEpoch":"#, attached);
    }
    let migrated = Intent::decode(records).unwrap().unwrap();
    assert!(intent.cluster().cluster_map_revision > 0);
    assert_eq!((migrated.cluster(), migrated.plans()), (intent.cluster(), intent.plans()));
    let volume = migrated.replicas().values().next().unwrap();
    assert_eq!((volume.owner_epoch.0, volume.attachment_revision()), (1, 4));
    assert_eq!(volume.attached_node().unwrap().as_str(), "b");
}

#[tokio::test]
async fn the_configured_mode_applies_until_an_operator_sets_one() {
    let dir = TempDir::new().unwrap();
    for (epoch, configured, in_force, then_set) in [
        (1, Mode::Advise, v1::Mode::Advise, None),
        (2, Mode::Auto, v1::Mode::Auto, Some(v1::Mode::Paused)),
        (3, Mode::Auto, v1::Mode::Paused, None),
    ] {
        let mut config = embedded(&dir);
        config.mode = Some(configured);
        let cluster = Running::start(config).await;
        let status = cluster.status().await;
        assert_eq!((status.epoch, status.mode()), (epoch, in_force));
        if let Some(mode) = then_set {
            cluster.set_mode(mode).await;
        }
        cluster.stop().await;
    }
}

#[tokio::test]
async fn a_job_ends_once_and_takes_those_that_need_it_along() {
    let (_dir, mut intent) = stored_cluster().await;
    let (first, plan) = (intent.jobs()[&JobId(1)].clone(), intent.plans()[&PlanId(1)].clone());
    let mut change = Change::default();
    for (id, waits_for) in [(2, vec![JobId(1)]), (3, vec![JobId(2)]), (4, vec![])] {
        let job = JobRecord { waits_for, state: JobState::Queued, ..first.clone() };
        change.jobs.insert(JobId(id), Some(job));
    }
    change.plans.insert(PlanId(1), Some(PlanRecord { jobs: (1..=4).map(JobId).collect(), ..plan }));
    intent.apply(change);

    let mut change = Change::default();
    assert!(!intent.transition(&mut change, JobId(2), JobState::Done, ""));
    assert!(intent.transition(&mut change, JobId(1), JobState::Failed, "no room"));
    assert!(!intent.transition(&mut change, JobId(1), JobState::Done, ""));
    intent.conclude(&mut change);
    intent.apply(change);
    assert_eq!(intent.active_jobs().map(|(id, _)| id).collect::<Vec<_>>(), [JobId(4)]);
    assert_eq!(intent.plans()[&PlanId(1)].state, PlanState::Running);

    let mut change = Change::default();
    intent.transition(&mut change, JobId(4), JobState::Cancelled, "");
    intent.conclude(&mut change);
    assert_eq!(change.plans[&PlanId(1)].as_ref().unwrap().detail, "job 1 failed: no room");
}

#[tokio::test]
async fn history_is_pruned_oldest_first_and_running_plans_stay() {
    let (_dir, mut intent) = stored_cluster().await;
    let (job, plan) = (intent.jobs()[&JobId(1)].clone(), intent.plans()[&PlanId(1)].clone());
    for id in 2..=600 {
        let mut change = Change::default();
        let ended = Some(SystemTime::UNIX_EPOCH + Duration::from_secs(id));
        let (jobs, state) = (vec![JobId(id)], PlanState::Done);
        let done = PlanRecord { jobs, state, ended, ..plan.clone() };
        change.plans.insert(PlanId(id), Some(done));
        let job = JobRecord { plan: PlanId(id), state: JobState::Done, ..job.clone() };
        change.jobs.insert(JobId(id), Some(job));
        intent.apply(change);
    }
    let mut change = Change::default();
    intent.prune(&mut change, |ended| ended.elapsed().unwrap());
    intent.apply(change);
    assert!(intent.plans().keys().map(|id| id.0).eq([1].into_iter().chain(101..=600)));
    assert!(intent.jobs().keys().map(|id| id.0).eq([1].into_iter().chain(101..=600)));
}

#[tokio::test]
async fn a_large_cluster_map_goes_in_small_messages_and_a_change_in_one() {
    let (_dir, mut intent) = stored_cluster().await;
    let (&id, volume) = intent.replicas().first_key_value().unwrap();
    let volume = volume.clone();
    let named =
        |n| ReplicaRecord { name: format!("volume-{n}").parse().unwrap(), ..volume.clone() };
    let volumes = (1..50_000).map(|n| (ReplicaId::from_u128(n), Some(named(n)))).collect();
    intent.apply(Change { replicas: volumes, ..Change::default() });
    let updates = |cluster_map| -> Vec<_> {
        let messages = Outbound::ClusterMap { cluster_map, first_sequence: 1 }.into_commands();
        let as_an_agent_reads_it = |command: Command| {
            let mut bytes = Vec::new();
            command.in_epoch(7).encode(&mut bytes).unwrap();
            match AttachResponse::decode(&bytes[..]).unwrap() {
                AttachResponse { epoch: 7, kind: Some(Kind::ClusterMap(update)) } => update,
                other => panic!("{other:?}"),
            }
        };
        messages.map(as_an_agent_reads_it).collect()
    };

    let whole = updates(ClusterMap::whole(&intent));
    assert_eq!(whole.iter().map(|update| update.volumes.len()).sum::<usize>(), 50_000);
    for (update, sequence) in whole.iter().zip(1..) {
        assert!(update.encoded_len() < MIB as usize / 2);
        let expected = (sequence, sequence == 1, sequence < whole.len() as u64);
        assert_eq!((update.sequence, update.reset, update.continued), expected);
    }

    let pinned = Change::of_replica(id, ReplicaRecord { pinned: true, ..volume.clone() });
    assert!(ClusterMap::delta(&intent, &pinned).is_none());
    let grown = Change::of_replica(id, ReplicaRecord { size_bytes: 1 << 40, ..volume.clone() });
    let delta = updates(ClusterMap::delta(&intent, &grown).unwrap());
    assert_eq!((delta.len(), delta[0].volumes.len(), delta[0].reset), (1, 1, false));

    // Only a change of place may wait for the next regular report.
    let moved = ReplicaRecord { owner: "b".parse().unwrap(), home_revision: 9, ..volume };
    let is_unhurried = |volume: &ReplicaRecord, edit: fn(&mut ClusterRecord)| {
        let mut cluster = intent.cluster().clone();
        cluster.cluster_map_revision += 1;
        edit(&mut cluster);
        let change = Change { cluster: Some(cluster), ..Change::of_replica(id, volume.clone()) };
        updates(ClusterMap::delta(&intent, &change).unwrap())[0].unhurried
    };
    assert!(is_unhurried(&moved, |_| ()));
    assert!(!is_unhurried(&moved, |cluster| cluster.policy.drive_copy_bytes_per_second += 1));
    assert!(!is_unhurried(&ReplicaRecord { size_bytes: 1 << 40, ..moved }, |_| ()));
    assert!(!delta[0].unhurried && whole.iter().all(|update| !update.unhurried));
}
