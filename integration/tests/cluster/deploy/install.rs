//! One apply, and every pod started from it inside the image. Then the same once more.

use std::fs;

use ballast_integration::kubernetes::ApiServer;
use ballast_integration::{Sandbox, eventually, eventually_eq};
use serde_json::{Value, json};

use super::image::Image;
use super::kubelet::{Kubelet, NAMESPACE, Pod};
use super::{claim, documents, each, shipped};

pub const NODES: [&str; 2] = ["n1", "n2"];

/// Building the image takes minutes, so one test has all that needs it.
#[test]
#[ignore = "needs root, an image and a Kubernetes API server"]
fn the_image_runs_the_demo_and_one_apply_gives_a_claim_a_volume_that_outlives_it_full_suite() {
    let sandbox = Sandbox::default();
    let image = Image::build(&sandbox);
    let demo: Value =
        serde_json::from_str(&image.run(&["demo", "--duration=15s", "--json"])).unwrap();
    assert!(demo["mismatches"] == 0 && demo["verifiedBytes"].as_u64() > Some(0), "{demo}");

    let api = ApiServer::start(&sandbox);
    let kubelet = Kubelet { sandbox: &sandbox, api: &api, image_root: &image.root };
    let mut pods = Pods::install(&kubelet);
    eventually_eq("the trial's drives", || pods.online_drives(), 4);
    kubelet.await_ready(&mut pods.agents[1]);
    add_the_example_drive(&kubelet, "IfBlank");
    assert_eq!(pods.online_drives(), 5);

    // Applying again leaves the certificates alone, and an agent that has one needs no issuer.
    let secrets =
        || kubelet.kubectl(&format!("get secrets -n {NAMESPACE} -o jsonpath={{..data}}")).success();
    let before = secrets();
    pods.issuer.running.clear();
    apply(&kubelet);
    assert!(before == secrets() && before.contains("tls.key"));
    kubelet.restart(&mut pods.agents[0], "enrol");
    kubelet.restart(&mut pods.agents[0], "agent");
    kubelet.await_ready(&mut pods.agents[0]);
    eventually_eq("the drives after a restart", || pods.online_drives(), 5);

    let volume = claim::use_on_both_nodes(&pods);

    pods.uninstall();
    let pods = Pods::install(&kubelet);
    assert_ne!(before, secrets(), "the CAs are new");
    pods.ballast("recover controller");
    eventually_eq("the drives after a new install", || pods.online_drives(), 5);
    add_the_example_drive(&kubelet, "Never");
    claim::read_and_delete(&pods, &volume);

    assert_least_privilege(&kubelet);
}

fn apply(kubelet: &Kubelet) {
    let overlay = shipped("deploy/overlays/trial");
    let applied = kubelet.api.kubectl(kubelet.sandbox, &["apply", "-k", &overlay]);
    assert!(applied.status.success() && applied.stderr.is_empty(), "{applied:#?}");
}

/// Everything that one install runs.
pub struct Pods<'a> {
    pub kubelet: &'a Kubelet<'a>,
    pub nodes: [Pod; 2],
    issuer: Pod,
    agents: [Pod; 2],
    csi: Pod,
    _others: Vec<Pod>,
}

impl<'a> Pods<'a> {
    fn install(kubelet: &'a Kubelet) -> Self {
        apply(kubelet);
        // The controller manager would count the quota's use, and no pod is admitted until it has.
        let counted =
            json!({ "status": { "hard": { "pods": "100000" }, "used": { "pods": "0" } } });
        let quota = format!("resourcequota/ballast-critical -n {NAMESPACE} --subresource=status");
        kubelet.kubectl(&format!("patch {quota} --type=merge -p {counted}")).success();
        let names = (0..3).flat_map(|n| {
            [
                (
                    format!("ballast-etcd-{n}"),
                    format!("ballast-etcd-{n}.ballast-etcd.{NAMESPACE}.svc"),
                ),
                (format!("controller-{n}"), format!("ballast-controller.{NAMESPACE}.svc")),
            ]
        });
        kubelet.name(&names.collect::<Vec<_>>());

        let three = |workload: &str, prefix: &str| {
            [0, 1, 2].map(|n| kubelet.start(workload, &format!("{prefix}-{n}"), "n1"))
        };
        let on_each_node = |part: &str| {
            NODES.map(|node| {
                kubelet.start(&format!("daemonset/ballast-{part}"), &format!("{part}-{node}"), node)
            })
        };
        let issuer = kubelet.start("deployment/ballast-issuer", "issuer", "n1");
        let mut others = Vec::from(three("statefulset/ballast-etcd", "ballast-etcd"));
        others.iter_mut().for_each(|pod| kubelet.await_ready(pod));
        others.extend(three("deployment/ballast-controller", "controller"));
        others.extend(on_each_node("bridge"));
        let [agents, nodes] = ["agent", "node"].map(on_each_node);
        others.iter_mut().for_each(|pod| kubelet.await_ready(pod));
        let csi = kubelet.start("deployment/ballast-csi", "csi", "n1");
        Self { kubelet, nodes, issuer, agents, csi, _others: others }
    }

    /// The documented steps. The namespace is emptied by hand, as the controller manager would.
    fn uninstall(self) {
        let kubelet = self.kubelet;
        let definitions = shipped("deploy/base/crds.yaml");
        kubelet.api.kubectl(kubelet.sandbox, &["delete", "-f", &definitions]).success();
        let drives = self.ballast("drive list");
        assert_eq!(each(&drives).filter(|drive| drive["drain"].is_null()).count(), 5, "{drives}");
        drop(self);
        let everything = "pods,secrets,configmaps,leases,deployments,daemonsets,statefulsets";
        kubelet.kubectl(&format!("delete {everything} --all --force -n {NAMESPACE}")).success();
        fs::remove_dir_all(kubelet.sandbox.path("pods")).expect("etcd's data");
    }

    pub fn ballast(&self, line: &str) -> Value {
        self.kubelet.exec(&self.csi, "driver", &format!("ballast --json {line}")).json()
    }

    fn online_drives(&self) -> usize {
        each(&self.ballast("drive list")).filter(|drive| drive["online"] == true).count()
    }
}

fn add_the_example_drive(kubelet: &Kubelet, format: &str) {
    let example = fs::read_to_string(shipped("deploy/examples/drive.yaml")).expect("the example");
    let mut drive = documents(&example).remove(0);
    drive["spec"]["node"] = json!("n1");
    drive["spec"]["path"] = json!("/var/lib/ballast/drives/added.img");
    drive["spec"]["size"] = json!("256MiB");
    drive["spec"]["format"] = json!(format);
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
