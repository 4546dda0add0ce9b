//! A claim's life under the real CSI sidecars.
//!
//! The test does what the scheduler, the controller manager and the kubelet would do around them.

use std::fs;
use std::path::PathBuf;

use ballast_integration::{eventually, eventually_eq, go_tool, noise, text};
use serde_json::{Value, json};

use super::install::{NODES, Pods};
use super::kubelet::{Kubelet, Pod};
use super::{documents, each, shipped};

const DRIVER: &str = "csi.ballast.io";
const STAGING: &str = "/var/lib/kubelet/plugins/staging";
const TARGET: &str = "/var/lib/kubelet/pods/mount";
const GROWN_BYTES: u64 = 3 << 30;

/// Creates a claim, writes to it on one node, grows it, and reads it on the other. It ends detached.
pub fn use_on_both_nodes(pods: &Pods) -> Value {
    let (kubelet, [first, second]) = (pods.kubelet, Node::both(pods));
    let ballast = |line: &str| pods.ballast(line);
    first.register();
    second.register();

    let volume = provision(kubelet, first.name);
    let name = text(&volume["metadata"]["name"]);
    assert_eq!(ballast(&format!("volume show {name}"))["owner"], first.name);
    first.ask_to_attach(name);
    first.mount(&volume);
    fs::write(first.file("kept"), contents()).expect("a mounted volume");

    second.ask_to_attach(name);
    let refusal = await_field(kubelet, &second.attachment(), "/status/attachError/message");
    assert!(text(&refusal).contains("FailedPrecondition"), "{refusal}");

    patch(
        kubelet,
        "pvc/data",
        &json!({ "spec": { "resources": { "requests": { "storage": "3Gi" } } } }),
    );
    let size = || ballast(&format!("volume show {name}"))["sizeBytes"].clone();
    eventually_eq("the volume's size", size, GROWN_BYTES);

    first.unmount_and_detach(&volume);
    second.read_back(&volume);
    volume
}

pub fn read_and_delete(pods: &Pods, volume: &Value) {
    let ([first, _], name) = (Node::both(pods), text(&volume["metadata"]["name"]));
    first.ask_to_attach(name);
    first.read_back(volume);

    let released = json!({ "status": { "phase": "Released" } });
    patch(pods.kubelet, &format!("pv/{name} --subresource=status"), &released);
    eventually_eq("the volumes", || each(&pods.ballast("volume list")).count(), 0);
}

fn contents() -> Vec<u8> {
    noise("kept", 1 << 20)
}

/// Creates the example's claim for a pod on `node`, and returns its bound PersistentVolume.
fn provision(kubelet: &Kubelet, node: &str) -> Value {
    let example = fs::read_to_string(shipped("deploy/examples/claim.yaml")).expect("the example");
    let mut claim = documents(&example).remove(0);
    claim["metadata"]["annotations"] = json!({
        "volume.kubernetes.io/storage-provisioner": DRIVER,
        "volume.kubernetes.io/selected-node": node,
    });
    let name = format!("pvc-{}", text(&kubelet.create(&claim)["metadata"]["uid"]));
    let volume = await_field(kubelet, &format!("pv/{name}"), "");
    assert!(volume["spec"]["nodeAffinity"].is_null(), "any node can use it: {volume}");
    patch(kubelet, "pvc/data", &json!({ "spec": { "volumeName": name } }));
    let bound = json!({ "status": { "phase": "Bound", "capacity": volume["spec"]["capacity"] } });
    patch(kubelet, "pvc/data --subresource=status", &bound);
    volume
}

fn patch(kubelet: &Kubelet, object: &str, change: &Value) {
    kubelet.kubectl(&format!("patch {object} --type=merge -p {change}")).success();
}

/// Waits until the field at a JSON pointer is there, and is not `false`.
fn await_field(kubelet: &Kubelet, object: &str, pointer: &str) -> Value {
    eventually(&format!("{pointer} of {object}"), || {
        let output = kubelet.kubectl(&format!("get {object} -o json"));
        let found = serde_json::from_str::<Value>(&output.stdout).ok();
        found.and_then(|it| it.pointer(pointer).cloned()).filter(|it| it != false).ok_or(output)
    })
}

struct Node<'a> {
    kubelet: &'a Kubelet<'a>,
    name: &'a str,
    pod: &'a Pod,
}

impl<'a> Node<'a> {
    fn both(pods: &'a Pods) -> [Self; 2] {
        [0, 1].map(|n| Self { kubelet: pods.kubelet, name: NODES[n], pod: &pods.nodes[n] })
    }

    fn read_back(&self, volume: &Value) {
        self.mount(volume);
        assert!(fs::read(self.file("kept")).expect("the file") == contents());
        self.unmount_and_detach(volume);
    }

    fn call(&self, method: &str, request: &Value) -> Value {
        let socket = self.pod.volume("socket").join("csi.sock");
        eventually("the node service's socket", || socket.metadata());
        let words = [
            &go_tool("grpcurl", "grpcurl"),
            "-plaintext",
            &format!("-import-path={}", shipped("proto")),
            "-proto=csi/v1/csi.proto",
            &format!("-d={request}"),
            &format!("unix://{}", socket.display()),
            &format!("csi.v1.Node/{method}"),
        ];
        self.kubelet.sandbox.run_words(&words).json()
    }

    fn register(&self) {
        let info = self.call("NodeGetInfo", &json!({}));
        let labels = &info["accessibleTopology"]["segments"];
        let metadata = json!({ "name": self.name, "labels": labels });
        self.kubelet.create(&json!({ "apiVersion": "v1", "kind": "Node", "metadata": metadata }));
        let keys: Vec<_> = labels.as_object().expect("a topology").keys().collect();
        self.kubelet.create(&json!({
            "apiVersion": "storage.k8s.io/v1",
            "kind": "CSINode",
            "metadata": { "name": self.name },
            "spec": { "drivers": [{ "name": DRIVER, "nodeID": info["nodeId"], "topologyKeys": keys }] },
        }));
    }

    fn attachment(&self) -> String {
        format!("volumeattachment/{}", self.name)
    }

    fn ask_to_attach(&self, volume: &str) {
        self.kubelet.create(&json!({
            "apiVersion": "storage.k8s.io/v1",
            "kind": "VolumeAttachment",
            "metadata": { "name": self.name },
            "spec": { "attacher": DRIVER, "nodeName": self.name, "source": { "persistentVolumeName": volume } },
        }));
    }

    fn mount(&self, volume: &Value) {
        let context = await_field(self.kubelet, &self.attachment(), "/status/attachmentMetadata");
        for dir in [STAGING, "/var/lib/kubelet/pods"] {
            fs::create_dir_all(self.kubelet.on_node(self.name, dir)).expect("a folder");
        }
        let csi = &volume["spec"]["csi"];
        let mut request = json!({
            "volumeId": csi["volumeHandle"],
            "publishContext": context,
            "stagingTargetPath": STAGING,
            "volumeCapability": {
                "mount": { "fsType": csi["fsType"] },
                "accessMode": { "mode": "SINGLE_NODE_WRITER" },
            },
        });
        self.call("NodeStageVolume", &request);
        request["targetPath"] = TARGET.into();
        self.call("NodePublishVolume", &request);
    }

    /// A file of the mounted volume, as the node service's container sees it.
    fn file(&self, name: &str) -> PathBuf {
        format!("/proc/{}/root{TARGET}/{name}", self.pod.running["driver"].id()).into()
    }

    fn unmount_and_detach(&self, volume: &Value) {
        let id = &volume["spec"]["csi"]["volumeHandle"];
        self.call("NodeUnpublishVolume", &json!({ "volumeId": id, "targetPath": TARGET }));
        self.call("NodeUnstageVolume", &json!({ "volumeId": id, "stagingTargetPath": STAGING }));
        self.kubelet.kubectl(&format!("delete {}", self.attachment())).success();
    }
}
