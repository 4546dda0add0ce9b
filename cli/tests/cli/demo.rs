//! The demo's moves, its loss of a node, its check of the data and its clean-up. `make bench-demo` checks its speed.

use std::io::{Read, Write};
use std::net::TcpStream;

use rustix::process::Signal;
use serde_json::Value;

use crate::process::{Folder, entries, run};

const ALL_VOLUMES_BYTES: u64 = 6 * (24 << 20);

#[test]
fn the_demo_swaps_promotes_survives_a_node_verifies_and_cleans_up() {
    let directory = Folder::new();
    let ended = directory.run("demo --duration 45s --json");
    let story = ended.stderr.clone();
    let report = ended.json();
    let count = |key: &str| report[key].as_u64().unwrap();
    // Three direct moves can reach the same homes as two swaps, with fewer copies.
    let rehomed = 2 * count("volumeSwaps") + count("volumeMoves");
    assert!(rehomed >= 2 && count("crossNodePromotions") >= 1, "{story}{report}");
    assert!(count("promotions") >= count("crossNodePromotions"));
    assert!(count("verifiedBytes") > ALL_VOLUMES_BYTES);
    assert_eq!((count("mismatches"), count("ioErrors")), (0, 0));
    let loss = |key: &str| report["nodeLoss"][key].as_f64().unwrap();
    assert!(loss("failovers") >= 1.0 && loss("rebuiltReplicas") >= loss("failovers"), "{report}");
    assert!(loss("pauseSeconds") > 0.0 && story.contains("took over"), "{story}");
    for phase in [&report["before"], &report["after"]] {
        assert!(phase["meanMs"].as_f64().unwrap() > 0.0 && phase["p99Ms"].is_number());
    }
    assert!(story.contains("emulate") && story.contains("Why:"), "{story}");
    assert!(story.contains("Dashboard:  http://127.0.0.1:"), "{story}");
    assert_eq!(entries(directory.path()), [""; 0]);
}

#[test]
fn bytes_that_the_demo_did_not_write_fail_it() {
    let directory = Folder::new();
    let mut demo = directory.start("demo --duration 8s --no-node-loss --json");
    let status = format!("status --json --controller {}", demo.after("stderr", "Controller:"));
    let status = || directory.run(&status).json();
    demo.after("stderr", "Clients now send");
    let server: ballast_nbd::Address =
        status()["nodes"][0]["nbdAddress"].as_str().unwrap().parse().unwrap();
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let volume = ballast_nbd::client::Client::connect(&server, "backup").await.unwrap();
        // One byte in each of two blocks, in case the load overwrites one.
        for offset in [100_000, 9_000_000] {
            let byte = volume.read(offset, 1).await.unwrap()[0];
            volume.write(offset, &[byte ^ 1]).await.unwrap();
        }
    });

    let ended = demo.end();
    ended.failed_with("of backup, a read returned the wrong bytes");
    let report: Value = serde_json::from_str(&ended.stdout).unwrap();
    assert!(report["mismatches"].as_u64().unwrap() >= 1);
    assert_eq!(entries(directory.path()), [""; 0]);
}

#[test]
fn an_interrupted_demo_cleans_up() {
    for (signal, moment) in [(Signal::INT, "Clients now send"), (Signal::TERM, "Ballast demo")] {
        let directory = Folder::new();
        let mut demo = directory.start("demo --duration 1h --json");
        demo.after("stderr", moment);
        assert_eq!(entries(directory.path()).len(), 1);
        demo.signal(signal);
        let ended = demo.end();
        ended.failed_with("interrupted");
        assert_eq!(ended.stdout, "");
        assert_eq!(entries(directory.path()), [""; 0]);
    }
}

#[test]
fn a_demo_that_keeps_running_serves_commands_and_its_dashboard_until_interrupted() {
    let directory = Folder::new();
    let mut demo = directory.start("demo --duration 4s --no-node-loss --keep-running");
    let controller = demo.after("stdout", "export BALLAST_CONTROLLER=");
    let mut list = directory.command("volume list --json");
    assert_eq!(run(list.env("BALLAST_CONTROLLER", controller)).json().as_array().unwrap().len(), 6);

    let dashboard = demo.after("stdout", "Dashboard:  http://");
    let mut connection = TcpStream::connect(dashboard.trim_end_matches('/')).unwrap();
    connection.write_all(b"GET /data/cluster HTTP/1.0\r\nHost: localhost\r\n\r\n").unwrap();
    let mut answer = String::new();
    connection.read_to_string(&mut answer).unwrap();
    assert!(answer.contains(r#""emulatedDriveCount":4,"volumeCount":6"#), "{answer}");
    demo.signal(Signal::INT);
    assert!(demo.end().succeeded().contains("0 wrong blocks, 0 I/O errors"));
    assert_eq!(entries(directory.path()), [""; 0]);
}
