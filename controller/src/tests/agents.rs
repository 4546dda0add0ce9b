use ballast_model::ids::ClusterId;
use ballast_proto::{node, v1};
use tonic::Code;

use super::fake_agent::{FakeAgent, Script, hdd};
use super::harness::{Running, assert_refused, volume_request};

#[tokio::test(start_paused = true)]
async fn an_agent_that_can_never_be_accepted_is_told_so() {
    let cluster = Running::alone().await;
    let a = cluster.join("a", vec![hdd()]).await;
    let (mut renamed, mut foreign) = (Script::new("b", vec![]), Script::new("c", vec![]));
    renamed.hello.agent_id = a.script().hello.agent_id.clone();
    foreign.hello.cluster_id = ClusterId::random().to_string();
    for (script, words) in [
        (Script::new("a", vec![]), "another data directory"),
        (renamed, "joined the cluster as node a"),
        (foreign, "belongs to cluster"),
    ] {
        let refusal = FakeAgent::start(&[&cluster], script).refused().await;
        assert_refused(Err::<(), _>(refusal), Code::FailedPrecondition, words);
    }
    let nodes = cluster.status().await.nodes;
    assert!(nodes.len() == 1 && nodes[0].online, "{nodes:?}");
}

#[tokio::test(start_paused = true)]
async fn an_agent_from_a_later_epoch_gets_no_command() {
    let cluster = Running::alone().await;
    let mut script = Script::new("a", vec![hdd()]);
    script.hello.highest_epoch = cluster.status().await.epoch + 1;
    let agent = FakeAgent::start(&[&cluster], script);
    assert_refused(
        Err::<(), _>(agent.refused().await),
        Code::Unavailable,
        "restored from the past",
    );
    assert_eq!(agent.script().commands, 0);
    assert!(cluster.status().await.problems[0].contains("node a has obeyed epoch 2"));
}

#[tokio::test(start_paused = true)]
async fn a_drive_changes_nodes_only_when_its_old_node_lacks_it() {
    let (cluster, shared) = (Running::alone().await, hdd());
    let a = cluster.join("a", vec![shared.clone()]).await;
    let _b = cluster.join("b", vec![shared]).await;
    let status = cluster.status().await;
    assert_eq!((status.drive_count, &*status.drives[0].name), (1, "a/hdd"));
    assert!(status.problems[0].contains("b/hdd is refused"), "{:?}", status.problems);

    a.script().drives.clear();
    cluster.until("the drive moves", |status| status.drives[0].name == "b/hdd").await;
}

#[tokio::test(start_paused = true)]
async fn a_replaced_drive_keeps_its_volumes_under_another_name() {
    let (cluster, old) = (Running::alone().await, hdd());
    let a = cluster.join("a", vec![old.clone()]).await;
    cluster.create(volume_request("db", &["a/hdd"])).await.unwrap();
    a.script().drives = vec![hdd()];
    let status = cluster.until("both drives show", |status| status.drive_count == 2).await;
    let displaced = format!("a/hdd.{}", &old.id[..8]);
    let shown: Vec<_> = status.drives.iter().map(|drive| (&*drive.name, drive.online)).collect();
    assert_eq!(shown, [("a/hdd", true), (&*displaced, false)]);
    assert_eq!(status.volumes[0].home_drives, [displaced]);
}

#[tokio::test(start_paused = true)]
async fn a_copy_rate_reaches_agents_and_a_bad_policy_changes_nothing() {
    let (cluster, a, _b) = Running::with_two_nodes().await;
    let slower = v1::Policy { drive_copy_bytes_per_second: Some(5_000), ..Default::default() };
    let policy = cluster.update(slower).await.unwrap();
    assert_eq!(policy.mode(), v1::Mode::Paused);
    a.until("it arrives", |s| (s.settings.drive_copy_bytes_per_second == 5_000).then_some(()))
        .await;

    let auto = v1::Policy { mode: Some(v1::Mode::Auto.into()), ..Default::default() };
    for (edit, words) in [
        (v1::Policy { utilization_cap: Some(f64::NAN), ..auto.clone() }, "utilizationCap"),
        (v1::Policy { strategy: Some("best".into()), ..auto.clone() }, "not a strategy"),
        (v1::Policy { profile_interval_seconds: Some(7), ..auto }, "whole intervals"),
        (v1::Policy { mode: Some(9), ..Default::default() }, "auto, advise or paused"),
    ] {
        assert_refused(cluster.update(edit).await, Code::InvalidArgument, words);
    }
    assert_eq!(cluster.update(v1::Policy::default()).await.unwrap(), policy);
}

#[tokio::test(start_paused = true)]
async fn readings_that_are_no_numbers_do_not_stop_planning() {
    let (cluster, a, _b) = Running::with_two_nodes().await;
    cluster.fill("db", "a/hdd", &a, f64::NAN).await;
    a.script().drives[0].foreign_utilization = f64::INFINITY;
    a.script().drives[0].host = Some(node::Load { reads: -1.0, ..Default::default() });
    a.report_a_while().await;
    assert_eq!(cluster.status().await.drives[0].load, Some(v1::Load::default()));
    cluster.move_to("db", "b/hdd").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_silent_agent_goes_offline_and_holds_up_no_create() {
    let (cluster, _a, b) = Running::with_two_nodes().await;
    b.script().is_mute = true;
    cluster.create(volume_request("db", &["a/hdd"])).await.unwrap();
    assert!(!cluster.status().await.nodes[1].online);
}
