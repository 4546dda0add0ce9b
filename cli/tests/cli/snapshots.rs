//! `ballast plan compute` on files, with no cluster.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::process::{Ended, Folder};

/// Two busy volumes share a drive at 80% while its twin is idle.
const CROWDED: &str = r#"{
  "drives": [
    {"name": "a", "node": "n1", "capacityBytes": 1e12, "serviceRateIops": 100},
    {"name": "b", "node": "n2", "capacityBytes": 1e12, "serviceRateIops": 100}
  ],
  "volumes": [
    {"name": "db", "drive": "a", "sizeBytes": 1e9, "iops": [40]},
    {"name": "web", "drive": "a", "sizeBytes": 1e9, "iops": [40], "pinned": true}
  ]
}"#;

fn compute(snapshot: impl AsRef<[u8]>, flags: &str) -> Ended {
    plan("compute", snapshot, flags)
}

fn plan(verb: &str, snapshot: impl AsRef<[u8]>, flags: &str) -> Ended {
    let directory = Folder::new();
    directory.write("s.json", snapshot);
    directory.run(&format!("plan {verb} --snapshot s.json {flags}"))
}

fn predicted_ms(plan: &Value) -> [f64; 2] {
    ["beforeMs", "afterMs"].map(|key| plan["predicted"][key].as_f64().unwrap())
}

#[test]
fn a_plan_from_a_file_gives_its_placement_steps_and_prediction() {
    let plan = compute(CROWDED, "--json").json();
    assert_eq!(plan["placement"], json!({"db": "b", "web": "a"}));
    // An M/M/1 queue answers in 1 / (100 − 80) s, and then in 1 / (100 − 40) s.
    assert_eq!(predicted_ms(&plan).map(|ms| (ms * 100.0).round()), [5_000.0, 1_667.0]);
    assert_eq!(
        (&plan["steps"][0]["crossesNodes"], &plan["steps"][1]),
        (&json!(true), &Value::Null)
    );

    let text = compute(CROWDED, "").succeeded();
    for part in
        ["move db from a to b", "utilization 80% -> 40%", "50.0 ms -> 16.7 ms", "pays back in"]
    {
        assert!(text.contains(part), "no {part:?} in {text}");
    }

    let saved_by_windows = format!("\u{feff}{}", CROWDED.replace('\n', "\r\n"));
    let utf16 = Vec::from_iter(saved_by_windows.encode_utf16().flat_map(u16::to_le_bytes));
    assert_eq!(compute(utf16, "--json").json(), plan);
}

#[test]
fn the_flags_and_the_policy_in_the_file_steer_the_plan() {
    let steps = |snapshot: &str, flags: &str| {
        compute(snapshot, &format!("{flags} --json")).json()["steps"].as_array().unwrap().len()
    };
    assert_eq!(steps(CROWDED, "--max-steps 0"), 0);
    assert_eq!(steps(CROWDED, "--strategy greedy-swap"), 0);
    let thrifty = CROWDED.replacen('{', r#"{"policy": {"maxPlanBytes": 1048576},"#, 1);
    assert!(compute(&thrifty, "").succeeded().contains("byte limit"));
    assert_eq!((steps(&thrifty, ""), steps(&thrifty, "--ignore-move-cost")), (0, 1));
}

#[test]
fn an_empty_plan_says_why_and_a_wrong_file_says_where() {
    let idle = compute(CROWDED.replace("[40]", "[0]"), "--json").json();
    assert!(idle["summary"].as_str().unwrap().contains("no load"), "{idle}");
    assert_eq!(predicted_ms(&idle), [0.0; 2]);
    compute(r#"{"drives": [], "volumes": []}"#, "").succeeded();

    let misspelt = compute(CROWDED.replace("pinned", "pined"), "");
    assert!(
        misspelt.stderr.contains("s.json, line 8: the key \"pined\" is ignored"),
        "{misspelt:?}"
    );
    compute(CROWDED.replace("web", "db"), "").failed_with("s.json: line 8: volume \"db\"");
}

#[test]
fn a_file_keeps_replicas_in_their_zones_and_a_misspelt_zone_gets_a_warning() {
    let file = r#"{"drives": [
        {"name": "a", "node": "n1", "capacityBytes": 1e12, "serviceRateIops": 100},
        {"name": "b", "node": "n2", "zone": "west", "capacityBytes": 1e12, "serviceRateIops": 100},
        {"name": "c", "node": "n3", "Zone": "west", "capacityBytes": 1e12, "serviceRateIops": 900}
    ], "volumes": [
        {"name": "db", "drive": "a", "sizeBytes": 1e9, "iops": [80], "replica": {"Of": "db", "Primary": true}},
        {"name": "db/2", "drive": "b", "sizeBytes": 1e9, "replica": {"of": "db"}}
    ]}"#;
    assert_eq!(compute(file, "--json").json()["placement"]["db"], "a");
    let misspelt = compute(file.replacen("west", "West ", 1), "");
    assert!(misspelt.stderr.contains(r#""West " and "west" count as different"#), "{misspelt:?}");
}

#[test]
#[ignore = "needs BALLAST_DATA"]
fn shared_data_snapshots_give_the_independent_figures() {
    let folder = Path::new(&std::env::var_os("BALLAST_DATA").unwrap()).join("snapshots");
    for (name, as_given, greedy) in [
        ("unequal-drives.json", 3_238.085_2, 1.2843),
        ("daily-load.json", 60.5274, 4.6017),
        ("mixed.json", 470.0392, 3.1131),
    ] {
        let flags = "--strategy greedy-swap --ignore-move-cost --json";
        let ended = compute(fs::read(folder.join(name)).unwrap(), flags);
        assert_eq!(ended.stderr, "");
        let [before, after] = predicted_ms(&ended.json());
        assert!((before - as_given).abs() < 1e-4, "{name}: {before}");
        assert!((after / greedy - 1.0).abs() < 0.01, "{name}: {after}");
    }
}

#[test]
fn what_if_predicts_a_cluster_with_other_drives_and_load() {
    let responses = |flags: &str| {
        let answer = plan("what-if", CROWDED, &format!("{flags} --json")).json();
        ["presentMs", "changedMs", "plannedMs"].map(|key| answer[key].as_f64().unwrap().round())
    };
    // M/M/1 queues that serve 100 requests a second: at 80, at 40, and two at 20.
    assert_eq!(responses("--scale-load 0.5"), [50.0, 17.0, 13.0]);
    assert_eq!(responses("--lose-node n2"), [50.0, 50.0, 50.0]);
    assert_eq!(responses("--lose-drive n2/b --add-drive name=n3/c,like=n1/a"), [50.0, 50.0, 17.0]);

    let text = plan("what-if", CROWDED, "--lose-drive n1/a").succeeded();
    assert!(text.contains("Lose data unless drained first:  db"), "{text}");
    plan("what-if", CROWDED, "--scale-load nobody=2").failed_with("nobody");
}
