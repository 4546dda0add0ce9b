//! What the leader counts against a fast drive while pages arrive on it.

use ballast_model::snapshot::Drive;
use ballast_proto::node::{self, TaskState};
use ballast_proto::v1::{JobState, Mode};

use super::fake_agent::{FakeAgent, drive, hdd};
use super::harness::Running;
use crate::simulation::MemoryStore;

async fn ssd(cluster: &Running) -> Drive {
    cluster.snapshot().await.drives.into_iter().find(|drive| drive.name == "b/ssd").unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_promoted_page_takes_its_room_at_once_and_its_write_budget_under_the_next_leader() {
    let store = MemoryStore::default();
    let cluster = Running::on(&store).await;
    let flash = drive("ssd", "ssd", 10_000.0, 4);
    let (a, b) =
        (cluster.join("a", vec![hdd()]).await, cluster.join("b", vec![flash.clone()]).await);
    let id = cluster.fill("db", "a/hdd", &a, 50.0).await;
    a.script().owned.get_mut(&id).unwrap().hot_page = Some(7);
    a.report_a_while().await;
    assert_eq!(cluster.volume("db").await.unwrap().depends_on, ["a"]);
    cluster.set_mode(Mode::Auto).await;
    let task = a.task().await;
    cluster.set_mode(Mode::Paused).await;
    assert_eq!(
        cluster.plan(cluster.job(task.job_id).await.plan_id).await.steps[0].added_nodes,
        ["b"]
    );

    // Node b goes on reporting its drive as empty.
    let arrived = node::DrivePages { drive_id: flash.id, pages: 1 };
    a.script().owned.get_mut(&id).unwrap().elsewhere.push(arrived);
    a.say(&task, TaskState::Done, 1, 0);
    cluster.job_in(task.job_id, JobState::Done).await;
    let (seen, page_bytes) = (ssd(&cluster).await, 4 << 20);
    assert_eq!((seen.used_bytes, seen.promoted_bytes_in_day), (Some(page_bytes), page_bytes));
    assert_eq!(cluster.volume("db").await.unwrap().depends_on, ["a", "b"]);

    let scripts = [a.stop(), b.stop()];
    cluster.stop().await;
    let cluster = Running::on(&store).await;
    let _agents = scripts.map(|script| FakeAgent::start(&[&cluster], script));
    for node in ["a", "b"] {
        cluster.until_online(node, true).await;
    }
    assert_eq!(ssd(&cluster).await.promoted_bytes_in_day, page_bytes);
}
