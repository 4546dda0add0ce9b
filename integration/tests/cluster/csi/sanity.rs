//! Kubernetes' own suite for CSI drivers, whose client is generated from the whole specification.

use ballast_integration::go_tool;

use super::isolation::in_mount_namespace;
use super::rig::{Devices, MIB, Rig};

/// The suite skips what a driver does not offer, so a capability that went missing shows here.
const PASSED: &str = "59 Passed | 0 Failed";

fn pass_csi_sanity(access: &str) {
    let program = go_tool("csi-sanity", "csi-sanity");
    let rig = Rig::new(1, Devices::Bridge);
    let sandbox = &rig.cluster.sandbox;
    let flags = [
        ("endpoint", rig.endpoint("node-n1")),
        ("controllerendpoint", rig.endpoint("csi")),
        ("mountdir", sandbox.path("target").display().to_string()),
        ("stagingdir", sandbox.path("staging").display().to_string()),
        ("testvolumeaccesstype", access.to_owned()),
        ("testvolumesize", (64 * MIB).to_string()),
    ];
    let flags = flags.map(|(name, value)| format!("--csi.{name}={value}")).join(" ");
    let report = sandbox.run(&format!("{program} --ginkgo.no-color {flags}")).success();
    let summary = report.lines().find(|line| line.contains(" Passed | ")).expect("a summary");
    println!("{access}: {summary}");
    assert!(summary.contains(PASSED), "{summary}");
    assert_eq!(rig.tags(), [""; 0]);
}

#[test]
#[ignore = "needs root and a Go build"]
fn csi_sanity_passes_for_file_systems_full_suite() {
    in_mount_namespace(|| pass_csi_sanity("mount"));
}

#[test]
#[ignore = "needs root and a Go build"]
fn csi_sanity_passes_for_raw_devices_full_suite() {
    in_mount_namespace(|| pass_csi_sanity("block"));
}
