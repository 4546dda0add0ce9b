//! An unthrottled move of a volume, beside nbdcopy between two of each other NBD server.
//!
//! Every target has been written before, and every copy ends with a flush.

use std::time::{Instant, SystemTime};

use ballast_integration::{Cluster, Targets, median, number};
use ballast_proto::v1::GetJobRequest;
use ballast_proto::v1::job_service_client::JobServiceClient;
use tokio::runtime::Runtime;

use crate::rig::{PAGE_BYTES, Rig, Server, VOLUME_BYTES};

const TARGET: f64 = 0.7;

pub fn compare(rig: &mut Rig, rounds: u32, targets: &mut Targets) {
    let drive = |name| format!("name={name},size={}", VOLUME_BYTES + (32 << 20));
    rig.cluster.add_agent("n3", &[&drive("a"), &drive("b")]);
    rig.cluster.add_agent("n4", &[&drive("a")]);
    let (cluster, sandbox) = (&rig.cluster, &rig.cluster.sandbox);
    cluster.wait_until_online();
    cluster.json("policy set --drive-copy-rate 1TiB --link-copy-rate 1TiB");
    // Through every drive once, untimed.
    for home in ["n3/b", "n4/a", "n3/a"] {
        move_seconds(cluster, home);
    }
    let receivers = [Server::Nbdkit, Server::Qemu].map(|tool| rig.start_tool(tool, "b"));

    let round = |_| {
        let [nbdkit, qemu] = [0, 1].map(|tool| {
            let (from, to, began) = (&rig.tools[tool].uri, &receivers[tool].uri, Instant::now());
            // The harness looks for a program's end only now and then.
            let status = std::process::Command::new("nbdcopy").args(["--flush", from, to]).status();
            assert!(status.expect("nbdcopy, from libnbd-bin").success());
            began.elapsed().as_secs_f64()
        });
        let [within, across, _] = ["n3/b", "n4/a", "n3/a"].map(|home| move_seconds(cluster, home));
        sandbox.run("sync --file-system .").success();
        [nbdkit, qemu, within, across].map(|seconds| (VOLUME_BYTES >> 20) as f64 / seconds)
    };
    let rounds: Vec<_> = (0..rounds).map(round).collect();
    let [nbdkit, qemu, within, across] =
        std::array::from_fn(|way| median(rounds.iter().map(|round| round[way])));
    println!("nbdcopy reaches {nbdkit:.0} MiB/s between nbdkits, and {qemu:.0} between qemu-nbds");
    for (way, speed) in [("within a node", within), ("between nodes", across)] {
        let share = speed / nbdkit.max(qemu);
        let verdict = targets.judge(share >= TARGET);
        println!("A move {way} reaches {speed:.0} MiB/s: {share:.2} of {TARGET} {verdict}");
    }
}

/// From the start of the job to its end, as the controller recorded them.
fn move_seconds(cluster: &Cluster, home: &str) -> f64 {
    let job = cluster.json(&format!("volume move local --to {home} --wait"));
    assert_eq!(job["state"], "done", "{job}");
    // The command line shows whole seconds.
    let request = GetJobRequest { id: number(&job["id"]) };
    let job = Runtime::new().expect("a runtime").block_on(async {
        let mut jobs = JobServiceClient::connect(cluster.controllers().to_owned()).await.ok()?;
        jobs.get_job(request).await.ok()?.into_inner().job
    });
    let job = job.expect("the job");
    let [start, end] = [job.start_time, job.end_time]
        .map(|time| SystemTime::try_from(time.expect("a time")).expect("a time that is in range"));
    // The next move is planned from reports, which may still show the slots that were left.
    let pages = VOLUME_BYTES / PAGE_BYTES;
    cluster.wait_for_slots(&[("n1/a", pages), ("n2/full", 1), (home, pages)]);
    end.duration_since(start).expect("an end after the start").as_secs_f64()
}
