//! A leader on the paused clock that gets single events, so that a test decides their exact order.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use ballast_model::history::Mark;
use ballast_model::ids::{DriveId, OwnerEpoch};
use ballast_proto::node;
use prost::Message;
use tokio_util::sync::CancellationToken;

use super::fake_agent::{Script, hdd};
use super::harness::config;
use crate::StoreConfig;
use crate::leader::{Event, Handle, Leader, NewVolume, OnMissingReports};
use crate::simulation::MemoryStore;
use crate::state::intent::{Change, ReplicaRecord};
use crate::store::Store;
use crate::wire::Unread;

async fn lead() -> Handle {
    let leadership = MemoryStore::default().campaign("", &CancellationToken::new()).await.unwrap();
    let config = config(StoreConfig::Embedded { data_dir: "".into() });
    let (leader, handle) =
        Leader::begin(leadership, None, &config, "", Arc::default()).await.unwrap();
    tokio::spawn(leader.run());
    handle
}

/// An agent of node `a` with a new data directory attaches, sends `report`, and goes away if `leaves`.
async fn visit(leader: &Handle, report: node::Report, leaves: bool) {
    let hello = Script::new("a", Vec::new()).hello.try_into().unwrap();
    let (stream, _) = leader.ask(|reply| Event::Attached { hello, reply }).await.unwrap();
    let request = node::AttachRequest { kind: Some(node::attach_request::Kind::Report(report)) };
    let report = Unread(request.encode_to_vec().into()).read_report().unwrap().unwrap();
    leader.tell(Event::Reported { stream, report }).await.unwrap();
    if leaves {
        leader.tell(Event::Detached { stream }).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn an_agent_with_a_new_data_directory_gets_drive_marks_that_were_only_in_memory() {
    let (leader, drive) = (lead().await, hdd());
    let id: DriveId = drive.id.parse().unwrap();
    let stored_mark =
        async || leader.read(move |state| Ok(state.intent.drives()[&id].mark)).await.unwrap();
    let mark = Some(node::Mark { run: 1, step: 20 });
    let drive_marks = vec![node::DriveMark { drive_id: drive.id.clone(), grant: 0, mark }];
    let report = node::Report { elapsed_seconds: 1.0, drives: vec![drive], ..Default::default() };
    visit(&leader, node::Report { drive_marks, ..report.clone() }, true).await;
    leader.ask(|reply| Event::ExpectAgent { node: "a".parse().unwrap(), reply }).await.unwrap();
    assert_eq!(stored_mark().await, Mark::default(), "no tick has stored the mark yet");

    visit(&leader, report, false).await;
    assert_eq!(stored_mark().await, Mark { run: 1, step: 20 });
}

#[tokio::test(start_paused = true)]
async fn a_change_that_would_endanger_a_volume_breaks_an_assertion() {
    let leader = lead().await;
    let report = node::Report { elapsed_seconds: 1.0, drives: vec![hdd()], ..Default::default() };
    visit(&leader, report, false).await;
    let volume = NewVolume {
        name: "db".parse().unwrap(),
        size_bytes: 4096,
        drives: vec!["a/hdd".parse().unwrap()],
        locality: Default::default(),
        allowed_tiers: Vec::new(),
        allowed_identities: Vec::new(),
        stripes: None,
        preferred_node: None,
        pinned: false,
        request: None,
        counts: Default::default(),
    };
    let on_missing = OnMissingReports::Decide;
    let id = leader.ask(|reply| Event::CreateVolume { volume, on_missing, reply }).await.unwrap();
    let id = id.first_replica();
    let panics = leader.read(move |state| {
        let old = || state.intent.replicas()[&id].clone();
        let records = [
            Some(ReplicaRecord { size_bytes: 8192, ..old() }),
            Some(ReplicaRecord { size_bytes: 512, ..old() }),
            Some(ReplicaRecord { owner_epoch: OwnerEpoch(0), ..old() }),
            Some(ReplicaRecord { owner: "b".parse().unwrap(), ..old() }),
            Some(ReplicaRecord { home: vec![DriveId::random()], ..old() }),
            None,
        ];
        Ok(records.map(|record| {
            let change = Change { replicas: [(id, record)].into(), ..Change::default() };
            catch_unwind(AssertUnwindSafe(|| state.intent.assert_invariants(&change))).is_err()
        }))
    });
    assert_eq!(panics.await.unwrap(), [false, true, true, true, true, true]);
}

#[test]
fn the_leaders_methods_are_in_at_most_four_files() {
    let folders = ["src/leader", "src/leader/recovery"].map(|it| Path::new(it).read_dir().unwrap());
    let texts = folders.into_iter().flatten().flat_map(|it| std::fs::read_to_string(it?.path()));
    assert!((1..=4).contains(&texts.filter(|text| text.contains("impl Leader {")).count()));
}
