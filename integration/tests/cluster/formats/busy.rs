//! Samples of a cluster that was stopped at work: with an attached volume, a promoted page, an
//! added drive and a move under way. Each has a snapshot and a capacity model too.

use std::fs;

use ballast_integration::{Cluster, Disk, PAGE_BYTES, Sandbox, eventually, number};
use ballast_nbd::client::ClientError;
use serde_json::{Value, json};

use super::{
    FORMATS, contents, create_written, export_store, pack, start_controller, unpack,
    zero_free_slots,
};

const VOLUMES: [(&str, usize); 3] = [("promoted", 8), ("attached", 4), ("moving", 12)];
/// What the version that made the sample said about it.
const ANSWERS: &str = "answers.json";
const PREDICT: &str = "ballast --json capacity predict --request-size 4KiB,64KiB --read-share 60%";
const COMPUTE: &str = "ballast --json plan compute --snapshot snapshot.json --max-steps 0";

fn start_n1(cluster: &mut Cluster) {
    let drive = "name=slow,size=24MiB,emulate=hdd";
    cluster.add_agent_with("n1", &[drive], "--capacity capacity.json");
}

/// Its fast drive is too small for the planner to move a whole volume there.
fn start_n2(cluster: &mut Cluster) {
    cluster.add_agent_with("n2", &["name=fast,size=8MiB,emulate=ssd"], "--drive-dir drives");
}

fn fit_capacity(sandbox: &Sandbox) {
    let mut table = "processors,request_bytes,read_share,requests_per_second\n".to_owned();
    for processors in [1, 2] {
        for (kibibytes, share) in [4, 16, 64].into_iter().flat_map(|size| [(size, 0), (size, 1)]) {
            let rate = processors * 1_000_000 / (30 + kibibytes - 5 * share);
            table += &format!("{processors},{kibibytes}KiB,{share},{rate}\n");
        }
    }
    sandbox.write("measured.csv", table);
    sandbox.run("ballast capacity fit measured.csv").success();
}

/// Reads page 1 until the planner has moved it to the fast drive.
fn promote_a_page(cluster: &Cluster) {
    // The planner might otherwise move the rest of the volume there.
    cluster.json("drive drain n2/added");
    cluster.json("policy set --mode auto --planning-interval 500ms --heat-window 4s");
    let disk = cluster.open("n1", "promoted");
    eventually("a promotion", || {
        (0..50).for_each(|block| drop(disk.read(PAGE_BYTES + block * 16_384, 4096).unwrap()));
        let jobs = cluster.list("job list");
        if jobs.iter().any(|job| job["state"] == "done") { Ok(()) } else { Err(jobs) }
    });
    // The longer window keeps some load in the snapshot.
    cluster.json("policy set --mode paused --heat-window 10m");
    cluster.json("drive undrain n2/added");
    cluster.wait_for_slots(&[("n1/slow", 6), ("n2/fast", 1)]);
}

fn save(archive: &str, on_etcd: bool) {
    let sandbox = Sandbox::default();
    fit_capacity(&sandbox);
    fs::create_dir(sandbox.path("drives")).unwrap();
    let (mut cluster, url) = start_controller(sandbox, on_etcd);
    start_n1(&mut cluster);
    start_n2(&mut cluster);
    cluster.wait_until_online();
    let path = cluster.sandbox.path("drives/added.img");
    let flags = "--format if-blank --size 16MiB --emulate hdd";
    cluster.json(&format!("drive add n2/added --path {} {flags}", path.display()));
    zero_free_slots(&cluster);

    for (volume, pages) in VOLUMES {
        create_written(&cluster, volume, pages, "n1/slow");
        if volume == "promoted" {
            promote_a_page(&cluster);
        }
    }
    cluster.json("volume attach attached --node n2");
    let job = cluster.start_slow_move("moving", "n2/added");
    cluster.json("snapshot --output snapshot.json");
    cluster.wait_until_mid_move(job);
    // The owner of the move is left as a crash leaves it.
    cluster.kill("n1");
    cluster.stop("c1");
    cluster.stop("n2");

    let sandbox = &cluster.sandbox;
    let (capacity, plan) = (sandbox.run(PREDICT).json(), sandbox.run(COMPUTE).json());
    assert_ne!(plan["predicted"]["beforeMs"], 0.0, "the snapshot has no load");
    let answers = json!({ "job": job, "capacity": capacity, "plan": plan });
    sandbox.write(ANSWERS, answers.to_string());
    let store = export_store(&cluster, url);
    let nodes = ["n1", "n2", "n1-0.img", "n2-0.img", "drives"];
    let files = [store, "capacity.json", "snapshot.json", ANSWERS];
    pack(sandbox, archive, &[&nodes[..], &files].concat());
}

#[track_caller]
fn assert_close(found: &Value, expected: &Value) {
    let ratio = found.as_f64().unwrap() / expected.as_f64().unwrap();
    assert!((ratio - 1.0).abs() < 1e-6, "{found} is not {expected}");
}

fn assert_files_mean_the_same(sandbox: &Sandbox, answers: &Value) {
    let capacity = sandbox.run(PREDICT).json();
    for row in 0..2 {
        for key in ["requestsPerSecond", "plannedRequestsPerSecond"] {
            assert_close(&capacity[row][key], &answers["capacity"][row][key]);
        }
    }
    let computed = sandbox.run(COMPUTE);
    assert_eq!(computed.stderr, "", "every key of the snapshot must be known");
    let (plan, expected) = (computed.json(), &answers["plan"]);
    assert_eq!(plan["placement"], expected["placement"]);
    assert_close(&plan["predicted"]["beforeMs"], &expected["predicted"]["beforeMs"]);
}

#[track_caller]
fn assert_n1_is_fenced(cluster: &Cluster) {
    let opened = Disk::open(&cluster.nbd_address("n1"), "attached");
    let names_n2 = |why: &str| why.contains("attached to node n2");
    assert!(matches!(&opened, Err(ClientError::Refused(why)) if names_n2(why)), "{opened:?}");
}

fn resumes_whole(format: u32, store: &str) {
    let on_etcd = store == "etcd";
    let sandbox = unpack(format, &format!("busy-{store}"), |archive| save(archive, on_etcd));
    let answers: Value = serde_json::from_slice(&sandbox.read(ANSWERS)).unwrap();
    assert_files_mean_the_same(&sandbox, &answers);

    let (mut cluster, _) = start_controller(sandbox, on_etcd);
    let job = number(&answers["job"]);
    assert_eq!(cluster.json(&format!("job show {job}"))["state"], "running");
    assert_eq!(cluster.json("volume show attached")["attachedNode"], "n2");
    // Without a controller, the fence can only come from the agent's own data directory.
    cluster.stop("c1");
    start_n1(&mut cluster);
    assert_n1_is_fenced(&cluster);

    cluster.start("c1");
    start_n2(&mut cluster);
    cluster.wait_until_online();
    cluster.finish_job(job);
    cluster.assert_home("moving", "n2/added");
    cluster.wait_for_slots(&[("n1/slow", 9), ("n2/added", 11), ("n2/fast", 1)]);
    for (volume, pages) in VOLUMES {
        cluster.open("n2", volume).assert_holds(&contents(volume, pages));
    }
    assert_n1_is_fenced(&cluster);
    assert_eq!(cluster.json("check")["pages"], 21);

    // A later attachment must outrank the stored one.
    cluster.json("volume detach attached");
    cluster.json("volume attach attached --node n1");
    cluster.open("n1", "attached").assert_holds(&contents("attached", 4));
}

#[test]
fn every_busy_sample_with_an_embedded_store_resumes_whole() {
    FORMATS.into_iter().for_each(|format| resumes_whole(format, "embedded"));
}

#[test]
fn every_busy_sample_on_etcd_resumes_whole() {
    FORMATS.into_iter().for_each(|format| resumes_whole(format, "etcd"));
}
