//! One apply, and every pod started from it inside the image.

use std::fs;

use ballast_integration::kubernetes::ApiServer;
use ballast_integration::{Sandbox, eventually, eventually_eq};
use serde_json::{Value, json};

use super::image::Image;
use super::kubelet::{Kubelet, NAMESPACE, Pod};
use super::{claim, documents, each, shipped};

const NODES: [&str; 2] = ["n1", "n2"];

/// Building the image takes minutes, so one test has all that needs it.
#[test]
#[ignore = "needs root, an image and a Kubernetes API server"]
fn the_image_runs_the_demo_and_one_apply_gives_a_claim_its_volume_full_suite() {
    let sandbox = Sandbox::default();
    let image = Image::build(&sandbox);
    let demo: Value =
        serde_json::from_str(&image.run(&["demo", "--duration=15s", "--json"])).unwrap();
    assert!(demo["mismatches"] == 0 && demo["verifiedBytes"].as_u64() > Some(0), "{demo}");

    let api = ApiServer::start(&sandbox);
    let kubelet = Kubelet { sandbox: &sandbox, api: &api, image_root: &image.root };
    let apply = || api.kubectl(&sandbox, &["apply", "-k", &shipped("deploy/overlays/trial")]);
    assert_eq!(apply().stderr, "", "no warning from admission");
    // The controller manager would count the quota's use, and no pod is admitted until it has.
    let counted = json!({ "status": { "hard": { "pods": "100000" }, "used": { "pods": "0" } } });
    let quota = format!("resourcequota/ballast-critical -n {NAMESPACE} --subresource=status");
    kubelet.kubectl(&format!("patch {quota} --type=merge -p {counted}")).success();
    let ordinals = || (0..3).map(|index| index.to_string());
    let etcd_names = ordinals().map(|n| {
        (format!("ballast-etcd-{n}"), format!("ballast-etcd-{n}.ballast-etcd.{NAMESPACE}.svc"))
    });
    let controller_names = ordinals()
        .map(|n| (format!("controller-{n}"), format!("ballast-controller.{NAMESPACE}.svc")));
    kubelet.name(&etcd_names.chain(controller_names).collect::<Vec<_>>());

    let start_three = |workload: &str, prefix: &str| -> Vec<Pod> {
        ordinals().map(|n| kubelet.start(workload, &format!("{prefix}-{n}"), "n1")).collect()
    };
    let on_each_node = |workload: &str| {
        NODES.map(|node| {
            kubelet.start(
                &format!("daemonset/ballast-{workload}"),
                &format!("{workload}-{node}"),
                node,
            )
        })
    };
    let issuer = kubelet.start("deployment/ballast-issuer", "issuer", "n1");
    let mut etcd = start_three("statefulset/ballast-etcd", "ballast-etcd");
    etcd.iter_mut().for_each(|pod| kubelet.await_ready(pod));
    let mut controllers = start_three("deployment/ballast-controller", "controller");
    let [mut agents, mut bridges, nodes] = ["agent", "bridge", "node"].map(on_each_node);
    for pod in controllers.iter_mut().chain(&mut agents).chain(&mut bridges) {
        kubelet.await_ready(pod);
    }
    let csi = kubelet.start("deployment/ballast-csi", "csi", "n1");
    let ballast =
        |line: &str| kubelet.exec(&csi, "driver", &format!("ballast --json {line}")).json();
    let online_drives =
        || each(&ballast("drive list")).filter(|drive| drive["online"] == true).count();
    eventually_eq("the trial's drives", online_drives, 4);

    add_the_example_drive(&kubelet);
    assert_eq!(online_drives(), 5);

    // Applying again leaves the certificates alone, and an agent that has one needs no issuer.
    let secrets =
        || kubelet.kubectl(&format!("get secrets -n {NAMESPACE} -o jsonpath={{..data}}")).success();
    let before = secrets();
    drop(issuer);
    apply().success();
    assert!(before == secrets() && before.contains("tls.key"));
    kubelet.restart(&mut agents[0], "enrol");
    kubelet.restart(&mut agents[0], "agent");
    kubelet.await_ready(&mut agents[0]);
    eventually_eq("the drives after a restart", online_drives, 5);

    claim::live_its_life(&kubelet, &nodes, ballast);
    assert_least_privilege(&kubelet);
}

fn add_the_example_drive(kubelet: &Kubelet) {
    let example = fs::read_to_string(shipped("deploy/examples/drive.yaml")).expect("the example");
    let mut drive = documents(&example).remove(0);
    drive["spec"]["node"] = json!("n1");
    drive["spec"]["path"] = json!("/var/lib/ballast/drives/added.img");
    drive["spec"]["size"] = json!("256MiB");
    kubelet.create(&drive);
    eventually("the example drive", || {
        let ready = kubelet.kubectl("wait ballastdrives --all --for=condition=Ready --timeout=5s");
        ready
            .status
            .success()
            .then_some(())
            .ok_or_else(|| kubelet.kubectl("get ballastdrives -o yaml"))
    });
}

fn assert_least_privilege(kubelet: &Kubelet) {
    let audit = kubelet.api.audit(kubelet.sandbox);
    let refused = audit.iter().filter(|event| event["responseStatus"]["code"] == 403);
    let refused: Vec<_> = refused.map(|event| &event["responseStatus"]["message"]).collect();
    assert!(!audit.is_empty() && refused.is_empty(), "{refused:#?}");

    for account in ["issuer", "controller", "agent", "csi", "node", "etcd"] {
        let can = |what: &str| {
            let who = format!("system:serviceaccount:{NAMESPACE}:ballast-{account}");
            kubelet.kubectl(&format!("auth can-i {what} -n {NAMESPACE} --as {who}")).stdout
                == "yes\n"
        };
        assert_eq!(can("get secret/ballast-ca"), account == "issuer", "{account}");
        assert!(!can("list secrets") && !can("create pods"), "{account}");
    }
}
