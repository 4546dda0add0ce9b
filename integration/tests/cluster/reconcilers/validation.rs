//! What the API server refuses by the shipped definitions.

use serde_json::json;

use super::site::Site;

pub fn bad_resources_are_refused(site: &Site) {
    for (change, cause) in [
        (json!({ "node": null }), "spec.node: Required value"),
        (json!({ "node": "a/b" }), "spec.node in body should match"),
        (json!({ "path": "sdb" }), "path must be absolute"),
        (json!({ "path": "/dev/disk/../sdb" }), "path must be absolute"),
        (json!({ "path": "/dev/sdb", "format": "Overwrite" }), "needs a lasting path"),
        (json!({ "path": "/dev/sdb", "format": "IfBlank" }), "needs a lasting path"),
        (json!({ "format": "Always" }), r#"supported values: "Never", "IfBlank", "Overwrite""#),
        (json!({ "emulate": "tape" }), r#"supported values: "hdd", "ssd", "nvme""#),
        (json!({ "size": "lots" }), "spec.size in body should match"),
        (json!({ "formt": "IfBlank" }), r#"unknown field "spec.formt""#),
    ] {
        let mut spec = json!({ "node": "nowhere", "path": "/disks/one" });
        spec.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
        site.try_apply("BallastDrive", json!({ "name": "bad" }), spec).assert_refused(cause);
    }
    for (name, spec, cause) in [
        ("second", json!({}), "a cluster has one BallastPolicy, named default"),
        ("default", json!({ "mode": "fast" }), r#"supported values: "auto", "advise", "paused""#),
        ("default", json!({ "maxSteps": 0 }), "should be greater than or equal to 1"),
    ] {
        site.try_apply("BallastPolicy", json!({ "name": name }), spec).assert_refused(cause);
    }
}

pub fn what_identifies_a_drive_cannot_change(site: &Site) {
    for (change, cause) in [
        (json!({ "node": "n2" }), "node cannot change"),
        (json!({ "path": "/disks/other" }), "path cannot change"),
        (json!({ "name": "other" }), "name cannot change"),
        (json!({ "tier": null }), "cannot change once the drive has been added"),
    ] {
        site.patch("ballastdrive/a", change).assert_refused(cause);
    }
}
