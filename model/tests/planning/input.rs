//! Snapshots and plans as files: the least that one holds, and what is wrong with a bad one.

use ballast_model::plan::Plan;
use ballast_model::planner::{Options, plan};
use ballast_model::policy::Policy;
use ballast_model::snapshot::Snapshot;

use crate::clusters::*;

fn least() -> Snapshot {
    let text = r#"{
        "intervalSeconds": 43200,
        "drives": [
            {"name": "a", "node": "n", "capacityBytes": 4096, "serviceRateIops": 100},
            {"name": "b", "node": "n", "capacityBytes": 4096, "serviceRateIops": 200}
        ],
        "volumes": [
            {"name": "v", "drive": "a", "sizeBytes": 1024, "iops": [50, 0]},
            {"name": "w", "drive": ["a", "b"], "sizeBytes": 1024, "iops": [0, 0]}
        ]
    }"#;
    serde_json::from_str(text).unwrap()
}

#[test]
fn the_least_snapshot_is_enough_to_plan() {
    let plan = checked(&least(), &Policy::default(), FREE_MOVES);
    assert_eq!(outline(&plan), ["move v from a to b"]);
    assert_eq!(plan.predicted.before_ms, 20.0);
    assert_eq!(plan.placement(&least())["w"], "a,b");
}

#[test]
fn a_bad_snapshot_gets_the_place_and_the_cause() {
    type Edit = fn(&mut Snapshot);
    let cases: [(&str, Edit); 13] = [
        (r#"drive "a": the name appears twice"#, |s| s.drives[1].name = "a".into()),
        (r#"volume "v": the name appears twice"#, |s| s.volumes[1].name = "v".into()),
        (r#"drive "a": serviceRateIops is 0.0, and must be"#, |s| {
            s.drives[0].service_rate_iops = Some(0.0)
        }),
        (r#"drive "a": it needs serviceRateIops or a model"#, |s| {
            s.drives[0].service_rate_iops = None
        }),
        (r#"drive "b": parallelism is 0.0"#, |s| {
            s.drives[1].model = drive("b", "", 1, 1.0, 0.0).model
        }),
        (r#"volume "v": iops is NaN"#, |s| s.volumes[0].iops[1] = f64::NAN),
        (r#"volume "v": iops is -1.0"#, |s| s.volumes[0].iops[1] = -1.0),
        (r#"volume "v": its load has 1 intervals, and another volume's has 2"#, |s| {
            s.volumes[0].iops.truncate(1)
        }),
        (r#"volume "v": there is no drive "c""#, |s| s.volumes[0].home[0] = "c".into()),
        (r#"volume "v": a home has 1 to 256 drives"#, |s| s.volumes[0].home.clear()),
        (r#"volume "v": page 0: reads is inf"#, |s| {
            s.volumes[0].pages = volume("", "", &[f64::MAX]).pages
        }),
        ("the snapshot: intervalSeconds is 0", |s| s.interval_seconds = 0),
        ("the snapshot: it has format 2", |s| s.version = 2),
    ];
    for (expected, edit) in cases {
        let mut snapshot = least();
        edit(&mut snapshot);
        let error =
            plan(&snapshot, &Policy::default(), Options::default()).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn no_load_and_no_cluster_give_empty_plans() {
    let mut idle = least();
    idle.volumes[0].iops = vec![0.0; 2];
    for snapshot in [idle, Snapshot::default()] {
        let plan = checked(&snapshot, &Policy::default(), FREE_MOVES);
        assert_eq!((plan.steps.len(), plan.predicted.after_ms), (0, 0.0));
        assert_eq!(plan.summary, "Nothing moves, because there is no load.");
    }
}

#[test]
fn a_plan_of_a_newer_format_is_refused() {
    let plan = Plan { version: 2, ..checked(&least(), &Policy::default(), FREE_MOVES) };
    let error = serde_json::from_str::<Plan>(&serde_json::to_string(&plan).unwrap()).unwrap_err();
    assert!(error.to_string().starts_with("the plan has format 2"));
}
