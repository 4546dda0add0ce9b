//! The controller service, which needs no privilege.

use std::sync::mpsc;
use std::thread;

use ballast_csi::spec;
use ballast_csi::spec::volume_capability::access_mode::Mode;
use ballast_integration::{Cluster, eventually};
use serde_json::json;
use tonic::Code;

use super::rig::{MIB, Rig, assert_refused, capability, new_volume, wait};

fn with(parameters: &[(&str, &str)], name: &str) -> spec::CreateVolumeRequest {
    let parameters = parameters.iter().map(|&(key, value)| (key.into(), value.into())).collect();
    spec::CreateVolumeRequest { parameters, ..new_volume(name, "ext4", 32 * MIB) }
}

#[test]
fn a_storage_class_and_a_pods_node_shape_the_volume() {
    let drives =
        ["a,tier=ssd", "b,tier=hdd", "c,tier=hdd"].map(|it| format!("size=64MiB,name={it}"));
    let drives = drives.each_ref().map(String::as_str);
    let rig = Rig::without_nodes(Cluster::with_drives(&[&drives, &drives]));

    let class = [("tiers", "hdd"), ("stripes", "2"), ("locality", "node"), ("pinned", "true")];
    for (name, node) in [("a", "n2"), ("b", "n2"), ("c", "n1")] {
        let segments = [("topology.csi.ballast.io/node".into(), node.into())].into();
        let preferred = vec![spec::Topology { segments }];
        let accessibility_requirements = Some(spec::TopologyRequirement { preferred });
        let request =
            spec::CreateVolumeRequest { accessibility_requirements, ..with(&class, name) };
        let created = rig.try_create(request).unwrap();
        assert_eq!(rig.try_create(with(&class, name)).unwrap(), created);

        let mut shown = rig.cluster.json(&format!("volume show {name}"));
        shown["home"].as_array_mut().unwrap().sort_by_key(ToString::to_string);
        assert_eq!(shown["home"], json!([format!("{node}/b"), format!("{node}/c")]));
        assert_eq!((&shown["locality"], &shown["pinned"]), (&json!("node"), &json!(true)));
    }
    assert_refused(rig.try_create(with(&[], "a")), Code::AlreadyExists, "already exists");

    let room = |tiers: &str| {
        let parameters = [("tiers".into(), tiers.into())].into();
        let request = spec::GetCapacityRequest { parameters, ..Default::default() };
        wait(rig.controller().get_capacity(request)).unwrap().available_capacity
    };
    assert!(room("ssd") > 100 * MIB && room("hdd") == 2 * room("ssd") && room("tape") == 0);

    let page = |starting_token| {
        let request = spec::ListVolumesRequest { max_entries: 2, starting_token };
        wait(rig.controller().list_volumes(request)).unwrap()
    };
    let first = page(String::new());
    let last = page(first.next_token);
    assert_eq!((first.entries.len(), last.entries.len(), last.next_token.as_str()), (2, 1, ""));
}

#[test]
fn a_storage_class_names_the_replicas_or_takes_the_default() {
    let rig = Rig::without_nodes(Cluster::with_nodes(2));
    let room = || {
        let request = spec::GetCapacityRequest::default();
        wait(rig.controller().get_capacity(request)).unwrap().available_capacity
    };
    let room_for_one = room();
    rig.cluster.json("policy set --default-replicas 2");
    assert_eq!(2 * room(), room_for_one);

    for (name, class, counts) in [
        ("default", &[][..], [2, 1]),
        ("single", &[("replicas", "1")], [1, 1]),
        ("strict", &[("replicas", "2"), ("minReplicas", "2")], [2, 2]),
    ] {
        let created = rig.try_create(with(class, name)).unwrap();
        assert_eq!(rig.try_create(with(class, name)).unwrap(), created);
        let shown = rig.cluster.json(&format!("volume show {name}"));
        assert_eq!(json!([shown["replicaCount"], shown["minReplicas"]]), json!(counts));
    }
    let other_count = rig.try_create(with(&[("replicas", "2")], "single"));
    assert_refused(other_count, Code::AlreadyExists, "already exists");
    let too_many = rig.try_create(with(&[("replicas", "3")], "triple"));
    assert_refused(too_many, Code::FailedPrecondition, "replicas");
}

#[test]
fn a_volume_that_lacks_a_replica_is_reported_as_degraded() {
    let mut rig = Rig::without_nodes(Cluster::with_nodes(2));
    let volume_id = rig.try_create(with(&[("replicas", "2")], "v")).unwrap().volume_id;
    rig.cluster.json("volume set v --wait");
    let listed = |rig: &Rig| {
        let request = spec::ControllerListVolumeHealthRequest::default();
        wait(rig.controller().controller_list_volume_health(request)).unwrap().entries
    };
    assert_eq!(listed(&rig), []);

    let secondary = rig.cluster.json("volume show v")["replicas"][1]["owner"].take();
    rig.cluster.kill(secondary.as_str().unwrap());
    rig.cluster.wait_for("volume show v", |shown| shown["health"] == "degraded");
    let request = spec::ControllerGetVolumeHealthRequest { volume_id: volume_id.clone() };
    let answer = wait(rig.controller().controller_get_volume_health(request)).unwrap();
    for health in [&answer.volume_health.unwrap(), &listed(&rig)[0]] {
        assert_eq!(health.volume_id, volume_id);
        assert_eq!(health.health_statuses[0].status(), spec::VolumeHealthErrorType::Degraded);
        assert_ne!(health.health_statuses[0].message, "");
    }
}

#[test]
fn what_the_driver_cannot_do_is_refused_by_name_and_creates_nothing() {
    let rig = Rig::without_nodes(Cluster::with_nodes(1));
    let refused =
        |request, cause| assert_refused(rig.try_create(request), Code::InvalidArgument, cause);
    refused(with(&[("copies", "3")], "v"), "\"copies\"");
    refused(with(&[("replicas", "4")], "v"), "replicas");
    refused(with(&[("stripes", "many")], "v"), "stripes");
    refused(with(&[("tiers", "tape")], "v"), "there is no tier tape");
    refused(new_volume("v", "btrfs", MIB), "btrfs");
    for mode in [Mode::MultiNodeReaderOnly, Mode::MultiNodeSingleWriter, Mode::MultiNodeMultiWriter]
    {
        let volume_capabilities = vec![capability("block", mode)];
        refused(
            spec::CreateVolumeRequest { volume_capabilities, ..with(&[], "v") },
            mode.as_str_name(),
        );
    }
    let volume_content_source = Some(spec::VolumeContentSource {});
    refused(spec::CreateVolumeRequest { volume_content_source, ..with(&[], "v") }, "clone");
    assert_eq!(rig.cluster.json("volume list"), json!([]));
}

#[test]
fn a_volume_id_never_reaches_a_later_volume_of_the_same_name() {
    let rig = Rig::without_nodes(Cluster::with_nodes(1));
    let old = rig.claim("v", "block", MIB);
    assert_refused(rig.delete(&old.id), Code::FailedPrecondition, "n1");
    rig.detach(&old);
    rig.delete(&old.id).unwrap();

    let new = rig.claim("v", "block", MIB);
    assert_refused(rig.attach(&old, "n1"), Code::NotFound, "v");
    rig.detach(&old);
    let listed = wait(rig.controller().list_volumes(spec::ListVolumesRequest::default())).unwrap();
    assert_eq!(listed.entries[0].status.as_ref().unwrap().published_node_ids, ["n1"]);
    rig.detach(&new);
    rig.delete(&old.id).unwrap();
    rig.attach(&new, "n1").unwrap();
}

#[test]
fn a_volume_id_follows_its_volume_through_a_rename() {
    let rig = Rig::without_nodes(Cluster::with_nodes(1));
    let old = rig.claim("v", "block", MIB);
    rig.cluster.json("volume rename v w");
    // A preferred node that has no agent is only a hint.
    let segments = [("topology.csi.ballast.io/node".into(), "n9".into())].into();
    let preferred = vec![spec::Topology { segments }];
    let accessibility_requirements = Some(spec::TopologyRequirement { preferred });
    let request = spec::CreateVolumeRequest { accessibility_requirements, ..with(&[], "v") };
    let later = rig.try_create(request).unwrap().volume_id;

    let attached = |name| rig.cluster.json(&format!("volume show {name}"))["attachedNode"].take();
    rig.detach(&old);
    assert_eq!(attached("w"), json!(null));
    rig.attach(&old, "n1").unwrap();
    assert_eq!([attached("w"), attached("v")], [json!("n1"), json!(null)]);
    rig.detach(&old);
    rig.delete(&old.id).unwrap();
    let left = rig.cluster.list("volume list");
    assert!(left.len() == 1 && later.ends_with(left[0]["id"].as_str().unwrap()), "{left:?}");
}

#[test]
fn a_second_call_for_a_volume_is_aborted_while_the_first_is_under_way() {
    let rig = Rig::without_nodes(Cluster::with_nodes(1));
    let (answer, answers) = mpsc::channel();
    thread::scope(|scope| {
        rig.cluster.process("c1").frozen(|| {
            for _ in 0..2 {
                scope.spawn(|| answer.send(rig.try_create(with(&[], "v"))).unwrap());
            }
            assert_refused(answers.recv().unwrap(), Code::Aborted, "under way");
        });
        answers.recv().unwrap().unwrap();
    });
}

#[test]
fn a_controller_that_is_down_is_passed_over() {
    let mut rig = Rig::without_nodes(Cluster::on_etcd(1));
    let created = rig.try_create(with(&[], "v")).unwrap();
    rig.cluster.stop("c1");
    assert_eq!(eventually("another controller", || rig.try_create(with(&[], "v"))), created);
}
