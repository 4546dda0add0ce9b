//! The list of problems: what is on it, for which volumes, since when, and for how long.

use std::time::{Duration, SystemTime};

use ballast_model::ids::ReplicaId;
use ballast_proto::node::{self, TaskState};
use ballast_proto::v1::{self, ProblemSeverity::*};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::eventually;
use super::fake_agent::{FakeAgent, Script, drive, hdd};
use super::harness::{Running, VOLUME_PAGES, volume_request};
use crate::leader::problems::Kind;
use crate::simulation::MemoryStore;
use crate::state::intent::{Change, Intent, ReplicaRecord};
use crate::store::Store;

const DAY_SECONDS: u64 = 86_400;

impl Running {
    pub async fn problem(&self, kind: &str) -> Option<v1::Problem> {
        self.status().await.problem_details.into_iter().find(|it| it.kind == kind)
    }

    async fn until_kind(&self, kind: &str, severity: v1::ProblemSeverity) -> v1::Problem {
        let listed = async || self.problem(kind).await.filter(|it| it.severity() == severity);
        eventually(&format!("{kind} is listed as {severity:?}"), listed).await
    }

    async fn until_gone(&self, kind: &str) {
        eventually(&format!("{kind} is gone"), async || {
            self.problem(kind).await.is_none().then_some(())
        })
        .await;
    }

    /// Each problem's kind, subject and severity.
    pub async fn problem_outline(&self) -> Vec<String> {
        let outline = |it: v1::Problem| format!("{} {} {:?}", it.kind, it.subject, it.severity());
        self.status().await.problem_details.into_iter().map(outline).collect()
    }
}

/// The simulated leader's wall clock, in seconds.
fn now(store: &MemoryStore) -> u64 {
    1_800_000_000 + store.created().elapsed().as_secs()
}

/// Lets a long time pass without all of its reports, and has the list reviewed before and after.
async fn skip(time: Duration) {
    sleep(Duration::from_secs(2)).await;
    tokio::time::advance(time).await;
    sleep(Duration::from_secs(2)).await;
}

fn since(problem: &v1::Problem) -> SystemTime {
    problem.since_time.unwrap().try_into().unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_dead_node_is_listed_with_its_volumes_its_time_and_a_command_until_it_returns() {
    let store = MemoryStore::default();
    let cluster = Running::on(&store).await;
    let (a, b) = (cluster.join_replicating("a").await, cluster.join_replicating("b").await);
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    cluster.fill("other", "b/hdd", &b, 0.0).await;
    skip(Duration::from_secs(40)).await;
    assert_eq!(cluster.problem_outline().await, [""; 0]);

    let (script, died) = (cluster.lose(a).await, now(&store));
    skip(Duration::from_secs(100)).await;
    let status = cluster.status().await;
    let [node, volumes] = &status.problem_details[..] else { panic!("{status:?}") };
    assert_eq!((&*node.kind, node.severity(), &*node.node), ("NodeOffline", Critical, "a"));
    assert_eq!((&*node.command, node.may_be_older), ("ballast node retire a", false));
    assert!(node.since_time.unwrap().seconds.abs_diff(died as i64) <= 2, "{node:?}");
    assert_eq!(volumes.summary, "volume db is unavailable: node a is offline");
    for (problem, line) in status.problem_details.iter().zip(&status.problems) {
        assert_eq!((&problem.volumes[..], problem.volume_count), (&["db".to_owned()][..], 1));
        assert_eq!(*line, format!("{}; {}", problem.summary, problem.remedy));
    }

    drop(b);
    cluster.stop().await;
    let cluster = Running::on(&store).await;
    let again = cluster.until_kind("NodeOffline", Critical).await;
    assert!(again.may_be_older && since(&again) > since(node));
    let _a = cluster.start_agent(script).await;
    let left = ["NodeOffline node b Critical", "VolumesUnavailable cluster Critical"];
    assert_eq!(cluster.problem_outline().await, left);
}

#[tokio::test(start_paused = true)]
async fn a_lost_secondary_is_a_warning_and_a_missing_drive_names_its_volumes() {
    let cluster = Running::alone().await;
    let (a, b) = cluster.replicate().await;
    assert_eq!(cluster.problem_outline().await, [""; 0]);
    cluster.lose(b).await;
    let degraded = ["NodeOffline node b Warning", "VolumesDegraded cluster Warning"];
    assert_eq!(cluster.problem_outline().await, degraded);

    a.script().drives.clear();
    let missing = cluster.until_kind("DriveMissing", Critical).await;
    assert_eq!((&*missing.drive, &missing.volumes[..]), ("a/hdd", &["db".to_owned()][..]));
}

#[tokio::test(start_paused = true)]
async fn one_node_with_the_default_two_replicas_needs_no_operator_until_a_second_is_of_no_use() {
    let cluster = Running::alone().await;
    let _a = cluster.join_replicating("a").await;
    cluster.update(v1::Policy { default_replicas: Some(2), ..Default::default() }).await.unwrap();
    cluster.create(volume_request("db", &[])).await.unwrap();
    assert_eq!(cluster.problem_outline().await, ["SingleNode cluster Info"]);
    assert_eq!(cluster.status().await.problems, [""; 0]);

    let mut diskless = Script::replicating("b");
    diskless.drives.clear();
    let _b = cluster.start_agent(diskless).await;
    cluster.until_problem("volume db is degraded").await;
    assert_eq!(cluster.problem_outline().await, ["VolumesDegraded cluster Warning"]);
}

#[tokio::test(start_paused = true)]
async fn space_is_low_only_when_every_drive_that_a_volume_may_grow_on_is_nearly_full() {
    let cluster = Running::alone().await;
    let a = cluster.join("a", vec![drive("ssd", "ssd", 1e4, 20), hdd()]).await;
    let spec = |name, tiers: &[&str]| v1::CreateVolumeRequest {
        allowed_tiers: tiers.iter().map(|&tier| tier.into()).collect(),
        ..volume_request(name, &["a/ssd"])
    };
    let free = cluster.create(spec("free", &[])).await.unwrap().id;
    let bound = cluster.create(spec("bound", &["ssd"])).await.unwrap().id;
    let write = async |id: &String, pages| {
        a.script().owned.get_mut(id).unwrap().pages = pages;
        a.report_a_while().await;
    };
    write(&free, 9).await;
    write(&bound, 7).await;
    assert_eq!(cluster.problem("SpaceLow").await, None);

    write(&bound, 8).await;
    let low = cluster.until_kind("SpaceLow", Warning).await;
    assert_eq!(low.volumes, ["bound"]);
    assert!(
        low.summary.contains("ssd drives of the cluster are 85% full, with 12 MiB free"),
        "{low:?}"
    );
    write(&free, VOLUME_PAGES).await;
    write(&bound, 9).await;
    cluster.until_kind("SpaceLow", Critical).await;
    // A volume that has all of its pages needs no more room.
    write(&bound, VOLUME_PAGES).await;
    assert_eq!(cluster.problem("SpaceLow").await, None);
}

#[tokio::test(start_paused = true)]
async fn a_slow_job_is_no_problem_and_one_that_stands_still_is() {
    let (cluster, a, _b) = Running::with_two_nodes().await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    let job = cluster.move_to("db", "b/hdd").await.unwrap().id;
    let task = a.task().await;
    for moved in [1, 2] {
        a.say(&task, TaskState::Running, moved, 10 - moved);
        skip(Duration::from_mins(3)).await;
        assert_eq!(cluster.problem("JobStuck").await, None);
    }
    a.script().outcomes.values_mut().for_each(|it| it.error = "node b does not answer".into());
    skip(Duration::from_mins(2)).await;
    let stuck = cluster.until_kind("JobStuck", Warning).await;
    assert!(stuck.summary.ends_with("for 5 minutes: node b does not answer"), "{stuck:?}");
    assert_eq!((stuck.job_id, &stuck.volumes[..]), (job, &["db".to_owned()][..]));
    a.say(&task, TaskState::Running, 3, 7);
    cluster.until_gone("JobStuck").await;
}

#[tokio::test(start_paused = true)]
async fn a_drain_with_nowhere_to_go_is_a_problem() {
    let cluster = Running::alone().await;
    let a = cluster.join("a", vec![hdd()]).await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    cluster.drain("a/hdd").await;
    assert_eq!(cluster.until_kind("DrainBlocked", Warning).await.volumes, ["db"]);
    let _b = cluster.join("b", vec![hdd()]).await;
    cluster.until_gone("DrainBlocked").await;
}

#[tokio::test(start_paused = true)]
async fn a_certificate_is_a_problem_near_its_end_also_once_its_node_has_dropped_out() {
    let store = MemoryStore::default();
    let cluster = Running::on(&store).await;
    let a = cluster.join("a", vec![hdd()]).await;
    for (life_days, left_days, severity) in [
        (365, 31, None),
        (365, 29, Some(Warning)),
        (365, 2, Some(Critical)),
        // This is when cert-manager renews one.
        (90, 30, None),
        (3, 1, None),
        (365, 0, Some(Critical)),
    ] {
        let until = now(&store) + left_days * DAY_SECONDS;
        a.script().condition = Some(node::Condition {
            certificate_from_unix_seconds: until - life_days * DAY_SECONDS,
            certificate_until_unix_seconds: until,
            ..Default::default()
        });
        a.report_a_while().await;
        let listed = cluster.problem("CertificateExpiring").await;
        assert_eq!(listed.map(|it| it.severity()), severity, "{left_days} of {life_days} days");
    }
    cluster.lose(a).await;
    let expired = cluster.problem("CertificateExpiring").await.unwrap();
    assert!(expired.summary.contains("node a expired at 2027-01-15T"), "{expired:?}");
    assert_eq!(expired.command, "ballast certs --out renewed agent/a");
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_stays_wrong_is_a_problem_and_a_late_report_is_not() {
    let store = MemoryStore::default();
    let cluster = Running::on(&store).await;
    let a = cluster.join("a", vec![hdd()]).await;
    let run_clock = async |ahead: i64, seconds| {
        for _ in 0..seconds {
            let clock_unix_seconds = now(&store).saturating_add_signed(ahead);
            a.script().condition =
                Some(node::Condition { clock_unix_seconds, ..Default::default() });
            sleep(Duration::from_secs(1)).await;
        }
        cluster.problem("ClockSkewed").await.map(|problem| problem.summary)
    };
    assert_eq!(run_clock(5, 15).await, None);
    assert_eq!(run_clock(-60, 5).await, None);
    assert!(run_clock(-60, 10).await.unwrap().contains("s behind the leader's"));
    assert_eq!(run_clock(0, 1).await, None);
    assert!(run_clock(3_600, 15).await.unwrap().contains("s ahead of the leader's"));
}

#[tokio::test(start_paused = true)]
async fn mixed_versions_name_the_nodes_and_are_a_warning_once_the_upgrade_has_stalled() {
    let cluster = Running::alone().await;
    let (a, b) = (cluster.join_replicating("a").await, cluster.join_replicating("b").await);
    for (agent, version) in [(&a, env!("CARGO_PKG_VERSION")), (&b, "99.0.0")] {
        let condition = node::Condition { version: version.into(), ..Default::default() };
        agent.script().condition = Some(condition);
    }
    let _old = cluster.join("old", vec![]).await;
    a.report_a_while().await;
    let mixed = cluster.until_kind("MixedVersions", Info).await;
    assert!(mixed.summary.ends_with("is not that of nodes b, old"), "{mixed:?}");
    skip(Duration::from_secs(DAY_SECONDS)).await;
    cluster.until_kind("MixedVersions", Warning).await;
}

fn fail_to_reach(agent: &FakeAgent, peers: &[&str], cause: &str, age_millis: u64) {
    let peer =
        |&node: &&str| node::UnreachablePeer { node: node.into(), cause: cause.into(), age_millis };
    let unreachable_peers = peers.iter().map(peer).collect();
    agent.script().condition = Some(node::Condition { unreachable_peers, ..Default::default() });
}

#[tokio::test(start_paused = true)]
async fn failed_calls_between_online_nodes_are_one_problem_of_the_node_that_they_share() {
    let cluster = Running::alone().await;
    let (a, b) = (cluster.join_replicating("a").await, cluster.join_replicating("b").await);
    let c = cluster.join_replicating("c").await;
    cluster.fill("db", "c/hdd", &c, 0.0).await;
    let listed = async || {
        a.report_a_while().await;
        cluster.problem_outline().await
    };

    [&a, &b].iter().for_each(|agent| fail_to_reach(agent, &["c"], "connection refused", 0));
    assert_eq!(listed().await, ["PeerUnreachable node c Critical"]);
    let problem = cluster.until_kind("PeerUnreachable", Critical).await;
    assert!(problem.summary.ends_with("by nodes a, b (connection refused)"), "{problem:?}");
    assert_eq!(problem.volumes, ["db"]);

    fail_to_reach(&b, &[], "", 0);
    fail_to_reach(&a, &["b", "c"], "the server refuses our certificate", 0);
    assert_eq!(listed().await, ["PeerUnreachable node a Warning"]);
    cluster.until_problem("cannot reach nodes b, c (the server refuses our certificate)").await;

    // Calls to a node fail while it is down, and are still in reports when it has just returned.
    fail_to_reach(&a, &["b"], "connection refused", 3_000);
    let script = cluster.lose(b).await;
    assert_eq!(listed().await, ["NodeOffline node b Warning"]);
    let _b = cluster.start_agent(script).await;
    assert_eq!(listed().await, [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn the_problems_of_thousands_of_volumes_are_counted_whole_and_listed_briefly() {
    let store = MemoryStore::default();
    let cluster = Running::on(&store).await;
    let a = cluster.join_replicating("a").await;
    cluster.fill("db", "a/hdd", &a, 0.0).await;
    drop(a);
    cluster.stop().await;
    let leadership = store.campaign("", &CancellationToken::new()).await.unwrap();
    let intent = Intent::decode(store.load().await.unwrap()).unwrap().unwrap();
    let volume = intent.replicas().values().next().unwrap();
    let named = |n| ReplicaRecord { name: format!("v{n}").parse().unwrap(), ..volume.clone() };
    let replicas = (1..2_500).map(|n| (ReplicaId::from_u128(n), Some(named(n)))).collect();
    let change = Change { replicas, ..Change::default() };
    leadership.commit(change.encode().unwrap(), vec![]).await.unwrap();

    let cluster = Running::on(&store).await;
    sleep(Duration::from_secs(15)).await;
    let problems = cluster.status().await.problem_details;
    let sizes =
        Vec::from_iter(problems.iter().map(|it| (&*it.kind, it.volumes.len(), it.volume_count)));
    assert_eq!(sizes, [("NodeOffline", 10, 2_500), ("VolumesUnavailable", 10, 2_500)]);

    let request = v1::RetireNodeRequest { name: "a".into(), confirm: true, force: false };
    cluster.recovery().retire_node(request).await.unwrap();
    sleep(Duration::from_secs(3)).await;
    let problems = cluster.status().await.problem_details;
    assert!(
        problems.len() == 21 && problems.iter().all(|it| it.kind == "VolumeLost"),
        "{problems:?}"
    );
    assert_eq!(problems.iter().map(|it| it.volume_count).sum::<u32>(), 2_500);
}

#[test]
fn the_reference_explains_every_kind() {
    let page = std::fs::read_to_string("../docs/reference/problems.md").unwrap();
    for kind in Kind::ALL {
        assert!(page.contains(&format!("| `{}` |", kind.name())), "{kind:?}");
    }
}
