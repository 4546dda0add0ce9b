//! Drives whose file systems have less room than they do.

use ballast_proto::node;
use tonic::Code;

use super::fake_agent::hdd;
use super::harness::{Running, assert_refused};

#[tokio::test]
async fn room_that_is_not_there_is_a_problem_and_takes_no_move_until_it_appears() {
    let cluster = Running::alone().await;
    let owner = cluster.join("n1", vec![hdd()]).await;
    let sparse = |unbacked_slots| vec![node::DriveReport { unbacked_slots, ..hdd() }];
    let (short, _full) =
        (cluster.join("n2", sparse(999)).await, cluster.join("n3", sparse(1000)).await);
    cluster.fill("v", "n1/hdd", &owner, 1.0).await;

    let status = cluster.until_problem("drive n2/hdd is a sparse file").await;
    let drive = status.drives.iter().find(|drive| drive.name == "n2/hdd").unwrap();
    let page_bytes = drive.total_bytes / 1000;
    assert_eq!((drive.total_slots, drive.unbacked_bytes), (1000, 999 * page_bytes));
    let snapshot = cluster.snapshot().await;
    for (name, free_bytes) in [("n2/hdd", page_bytes), ("n3/hdd", 0)] {
        let drive = snapshot.drives.iter().find(|drive| drive.name == name).unwrap();
        assert_eq!(drive.capacity_bytes - drive.used_bytes.unwrap(), free_bytes);
        assert_refused(cluster.move_to("v", name).await, Code::FailedPrecondition, "room");
    }

    short.script().drives[0].unbacked_slots = 0;
    cluster.until("only n3 is short", |status| status.problems.len() == 1).await;
    cluster.move_to("v", "n2/hdd").await.unwrap();
}
