//! Volumes that an earlier version had mounted when its machine went down are mounted again.

#![allow(clippy::unwrap_used)]

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io::Write;

use ballast_csi::spec::volume_capability::access_mode::Mode;
use ballast_integration::{Cluster, Sandbox, eventually_eq};
use serde_json::Value;

use super::isolation::in_mount_namespace;
use super::rig::{Claim, MIB, Rig, capability};
use crate::formats::{FORMATS, pack, unpack, zero_free_slots};

const TEXT: &[u8] = b"written before the upgrade";
const CLAIMS: &str = "claims.json";

/// What Kubernetes keeps of each kind of volume: its ID and its publish context.
type Claims = BTreeMap<String, (String, HashMap<String, String>)>;

fn start(sandbox: Sandbox) -> Rig {
    let mut cluster = Cluster::of(sandbox, None, &["--data-dir c1"], 0);
    cluster.add_nodes(&[&["name=d,size=32MiB"]]);
    let mut rig = Rig::without_nodes(cluster);
    rig.start("bridge-n1");
    rig.start("node-n1");
    rig
}

fn save(archive: &str) {
    let mut rig = start(Sandbox::default());
    zero_free_slots(&rig.cluster);
    let mut claims = Claims::new();
    for kind in ["ext4", "block"] {
        let claim = rig.claim(kind, kind, 16 * MIB);
        let pod = rig.mount(&claim);
        let mut file = File::create(if kind == "block" { pod } else { pod.join("file") }).unwrap();
        file.write_all(TEXT).and_then(|()| file.sync_all()).unwrap();
        claims.insert(kind.to_owned(), (claim.id, claim.context));
    }
    rig.take("node-n1").kill();
    rig.cluster.stop("c1");
    rig.cluster.stop("n1");
    let sandbox = &rig.cluster.sandbox;
    sandbox.write(CLAIMS, serde_json::to_string(&claims).unwrap());
    pack(sandbox, archive, &["c1", "n1", "n1-0.img", "node-n1", CLAIMS]);
}

/// How many mount points the node service has on record for each volume.
fn recorded_targets(rig: &Rig) -> Vec<usize> {
    let files = fs::read_dir(rig.cluster.sandbox.path("node-n1/volumes")).unwrap().flatten();
    let records =
        files.map(|file| serde_json::from_slice(&fs::read(file.path()).unwrap()).unwrap());
    records.map(|record: Value| record["volume"]["targets"].as_object().unwrap().len()).collect()
}

fn mounts_again(format: u32) {
    let sandbox = unpack(format, "csi", save);
    let claims: Claims = serde_json::from_slice(&sandbox.read(CLAIMS)).unwrap();
    let rig = start(sandbox);
    let mount = |(kind, (id, context)): (String, _)| {
        let dir = rig.cluster.sandbox.path(&kind);
        fs::create_dir_all(dir.join("staged")).unwrap();
        let capability = capability(&kind, Mode::SingleNodeMultiWriter);
        let claim = Claim { id, capability, node: "n1".to_owned(), context, dir };
        let pod = rig.mount(&claim);
        let mut expected = TEXT.to_vec();
        if kind == "block" {
            expected.resize(16 << 20, 0);
        }
        let found = fs::read(if kind == "block" { pod } else { pod.join("file") }).unwrap();
        assert!(found == expected, "the {kind} volume holds other bytes");
        claim
    };
    let claims: Vec<_> = claims.into_iter().map(mount).collect();
    // Each record still has the mount point from before, which the kubelet has yet to remove.
    assert_eq!(recorded_targets(&rig), [2, 2]);
    claims.iter().for_each(|claim| rig.unmount(claim));
    eventually_eq("the records that are left", || recorded_targets(&rig).len(), 0);
}

#[test]
#[ignore = "needs root"]
fn every_stored_sample_is_mounted_again_needs_root() {
    in_mount_namespace(|| FORMATS.into_iter().for_each(mounts_again));
}
