//! A cluster with the driver's processes, and the calls that Kubernetes makes to them.
#![allow(clippy::result_large_err)]

use std::collections::{BTreeMap, HashMap};
use std::fmt::Debug;
use std::fs;
use std::path::{Path, PathBuf};

use ballast_csi::spec::controller_client::ControllerClient;
use ballast_csi::spec::node_client::NodeClient;
use ballast_csi::spec::volume_capability::access_mode::Mode;
use ballast_csi::spec::volume_capability::{AccessMode, AccessType, BlockVolume, MountVolume};
use ballast_csi::spec::{self, VolumeCapability};
use ballast_integration::{Cluster, Process, block_on};
use serde_json::Value;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Response, Status};

pub const MIB: i64 = 1 << 20;

pub type Answer<T> = Result<T, Status>;

pub fn wait<T>(call: impl Future<Output = Answer<Response<T>>>) -> Answer<T> {
    block_on(call).map(Response::into_inner)
}

#[track_caller]
pub fn assert_refused<T: Debug>(answer: Answer<T>, code: Code, cause: &str) {
    let status = answer.expect_err(cause);
    assert!(status.code() == code && status.message().contains(cause), "{status:?}");
}

/// `kind` is `block`, or a file system with any mount flags after spaces.
pub fn capability(kind: &str, mode: Mode) -> VolumeCapability {
    let mut words = kind.split(' ').map(str::to_owned);
    let access = match words.next().expect("a kind") {
        kind if kind == "block" => AccessType::Block(BlockVolume {}),
        fs_type => AccessType::Mount(MountVolume { fs_type, mount_flags: words.collect() }),
    };
    let access_mode = Some(AccessMode { mode: mode.into() });
    VolumeCapability { access_type: Some(access), access_mode }
}

pub fn new_volume(name: &str, kind: &str, required_bytes: i64) -> spec::CreateVolumeRequest {
    spec::CreateVolumeRequest {
        name: name.to_owned(),
        capacity_range: Some(spec::CapacityRange { required_bytes, limit_bytes: 0 }),
        volume_capabilities: vec![capability(kind, Mode::SingleNodeMultiWriter)],
        ..Default::default()
    }
}

/// How node services make devices.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Devices {
    Bridge,
    Nbd,
}

/// The driver's processes are `csi` for the controller service, and `node-N` and `bridge-N`.
pub struct Rig {
    processes: BTreeMap<String, Process>,
    devices: Devices,
    /// For the processes that are started from now on.
    pub reconnect_timeout: &'static str,
    pub cluster: Cluster,
}

impl Rig {
    /// With the controller service alone.
    pub fn without_nodes(cluster: Cluster) -> Self {
        let (processes, devices) = (BTreeMap::new(), Devices::Bridge);
        let mut rig = Self { processes, devices, reconnect_timeout: "5m", cluster };
        rig.start("csi");
        rig
    }

    pub fn new(nodes: usize, devices: Devices) -> Self {
        let mut rig = Self::without_nodes(Cluster::with_nodes(nodes));
        rig.devices = devices;
        for node in 1..=nodes {
            if devices == Devices::Bridge {
                rig.start(&format!("bridge-n{node}"));
            }
            rig.start(&format!("node-n{node}"));
        }
        rig
    }

    pub fn endpoint(&self, name: &str) -> String {
        format!("unix://{}", self.cluster.sandbox.path(format!("{name}.sock")).display())
    }

    pub fn start(&mut self, name: &str) {
        let endpoint = self.endpoint(name);
        let (part, node) = name.split_once('-').unwrap_or((name, ""));
        let (socket, timeout) = (self.cluster.socket(node), self.reconnect_timeout);
        let agent = format!("--nbd-socket {socket} --reconnect-timeout {timeout}");
        let line = match (part, self.devices) {
            ("csi", _) => {
                format!(
                    "controller --endpoint {endpoint} --controller {}",
                    self.cluster.controllers()
                )
            }
            ("bridge", _) => format!("bridge --socket {endpoint} {agent}"),
            (_, devices) => format!(
                "node --endpoint {endpoint} --node {node} --state-dir {name} {agent} {}",
                match devices {
                    Devices::Bridge =>
                        format!("--prefer-bridge --bridge-socket bridge-{node}.sock"),
                    Devices::Nbd => "--request-timeout 10s".to_owned(),
                }
            ),
        };
        let mut process = self.cluster.sandbox.start(name, &format!("ballast csi {line}"));
        process.first_line();
        assert!(self.processes.insert(name.to_owned(), process).is_none(), "{name} is running");
    }

    pub fn process(&self, name: &str) -> &Process {
        &self.processes[name]
    }

    /// Takes a process out of the rig, to be ended.
    pub fn take(&mut self, name: &str) -> Process {
        self.processes.remove(name).expect("a running process")
    }

    fn channel(&self, name: &str) -> Channel {
        let endpoint = Endpoint::from_shared(self.endpoint(name)).expect("an address");
        block_on(endpoint.connect()).expect("a connection")
    }

    pub fn controller(&self) -> ControllerClient<Channel> {
        ControllerClient::new(self.channel("csi"))
    }

    pub fn node(&self, node: &str) -> NodeClient<Channel> {
        NodeClient::new(self.channel(&format!("node-{node}")))
    }

    pub fn try_create(&self, request: spec::CreateVolumeRequest) -> Answer<spec::Volume> {
        wait(self.controller().create_volume(request)).map(|it| it.volume.expect("a volume"))
    }

    pub fn delete(&self, volume_id: &str) -> Answer<()> {
        let request = spec::DeleteVolumeRequest { volume_id: volume_id.to_owned() };
        wait(self.controller().delete_volume(request)).map(drop)
    }

    /// Creates a volume and attaches it to `n1`.
    pub fn claim(&self, name: &str, kind: &str, bytes: i64) -> Claim {
        let id = self.try_create(new_volume(name, kind, bytes)).expect("a volume").volume_id;
        self.adopt(id, kind)
    }

    /// Attaches a volume that exists to `n1`.
    pub fn adopt(&self, id: String, kind: &str) -> Claim {
        let capability = capability(kind, Mode::SingleNodeMultiWriter);
        let (node, context, dir) = Default::default();
        self.attach(&Claim { id, capability, node, context, dir }, "n1").expect("an attachment")
    }

    pub fn attach(&self, claim: &Claim, node: &str) -> Answer<Claim> {
        let request = spec::ControllerPublishVolumeRequest {
            volume_id: claim.id.clone(),
            node_id: node.to_owned(),
            volume_capability: Some(claim.capability.clone()),
        };
        let context = wait(self.controller().controller_publish_volume(request))?.publish_context;
        // A shell or a careless reader of the mount table would trip over this name.
        let dir = self.cluster.sandbox.path(format!("{node} $x; {}", claim.id));
        fs::create_dir_all(dir.join("staged")).expect("a staging directory");
        Ok(Claim { node: node.to_owned(), context, dir, ..claim.clone() })
    }

    pub fn detach(&self, claim: &Claim) {
        let (volume_id, node_id) = (claim.id.clone(), claim.node.clone());
        let request = spec::ControllerUnpublishVolumeRequest { volume_id, node_id };
        wait(self.controller().controller_unpublish_volume(request)).expect("a detachment");
    }

    pub fn stage(&self, claim: &Claim) -> Answer<()> {
        let request = spec::NodeStageVolumeRequest {
            volume_id: claim.id.clone(),
            publish_context: claim.context.clone(),
            staging_target_path: claim.text("staged"),
            volume_capability: Some(claim.capability.clone()),
        };
        wait(self.node(&claim.node).node_stage_volume(request)).map(drop)
    }

    pub fn unstage(&self, claim: &Claim) -> Answer<()> {
        let (volume_id, staging_target_path) = (claim.id.clone(), claim.text("staged"));
        let request = spec::NodeUnstageVolumeRequest { volume_id, staging_target_path };
        wait(self.node(&claim.node).node_unstage_volume(request)).map(drop)
    }

    pub fn publish(&self, claim: &Claim, pod: &str, readonly: bool) -> Answer<PathBuf> {
        let request = spec::NodePublishVolumeRequest {
            volume_id: claim.id.clone(),
            publish_context: claim.context.clone(),
            staging_target_path: claim.text("staged"),
            target_path: claim.text(pod),
            volume_capability: Some(claim.capability.clone()),
            readonly,
        };
        wait(self.node(&claim.node).node_publish_volume(request)).map(|_| claim.dir.join(pod))
    }

    pub fn unpublish(&self, claim: &Claim, pod: &str) -> Answer<()> {
        let (volume_id, target_path) = (claim.id.clone(), claim.text(pod));
        let request = spec::NodeUnpublishVolumeRequest { volume_id, target_path };
        wait(self.node(&claim.node).node_unpublish_volume(request)).map(drop)
    }

    /// Stages it, and publishes it to `pod`.
    pub fn mount(&self, claim: &Claim) -> PathBuf {
        self.stage(claim).expect("a staging");
        self.publish(claim, "pod", false).expect("a publication")
    }

    pub fn unmount(&self, claim: &Claim) {
        self.unpublish(claim, "pod").expect("an end to the publication");
        self.unstage(claim).expect("an end to the staging");
    }

    /// The same for a volume whose earlier staging failed its last flush, which is told once.
    #[track_caller]
    pub fn unmount_after_a_loss(&self, claim: &Claim) {
        self.unpublish(claim, "pod").expect("an end to the publication");
        assert_refused(self.unstage(claim), Code::DataLoss, "may be lost");
        self.unstage(claim).expect("an end to the staging");
    }

    /// Expands it at the controller, and then where it is published to `pod`.
    pub fn expand(&self, claim: &Claim, required_bytes: i64) {
        let capacity_range = Some(spec::CapacityRange { required_bytes, limit_bytes: 0 });
        let (volume_id, volume_path) = (claim.id.clone(), claim.text("pod"));
        let request = spec::ControllerExpandVolumeRequest {
            volume_id: volume_id.clone(),
            capacity_range,
            volume_capability: None,
        };
        let expanded = wait(self.controller().controller_expand_volume(request));
        assert!(expanded.expect("a larger volume").node_expansion_required);
        let staging_target_path = claim.text("staged");
        let request = spec::NodeExpandVolumeRequest {
            volume_id,
            volume_path,
            capacity_range,
            staging_target_path,
        };
        let expanded = wait(self.node(&claim.node).node_expand_volume(request));
        assert_eq!(expanded.expect("a larger device").capacity_bytes, required_bytes);
    }

    pub fn bytes(&self, claim: &Claim) -> spec::VolumeUsage {
        let (volume_id, volume_path) = (claim.id.clone(), claim.text("pod"));
        let request = spec::NodeGetVolumeStatsRequest { volume_id, volume_path };
        wait(self.node(&claim.node).node_get_volume_stats(request)).expect("its usage").usage[0]
    }

    /// The reasons that it is unhealthy for, run together.
    pub fn health(&self, claim: &Claim) -> String {
        let request = spec::NodeGetVolumeHealthRequest { volume_id: claim.id.clone() };
        let answer = wait(self.node(&claim.node).node_get_volume_health(request));
        let health = answer.expect("an answer").volume_health.expect("its health");
        health.health_statuses.into_iter().map(|entry| entry.reason).collect()
    }

    /// The tags of the devices that node services have on record.
    pub fn tags(&self) -> Vec<String> {
        let entries = |dir: PathBuf| fs::read_dir(dir).into_iter().flatten().flatten();
        let dirs = entries(self.cluster.sandbox.path("")).map(|dir| dir.path().join("volumes"));
        let records = dirs.flat_map(entries).filter_map(|file| fs::read(file.path()).ok());
        let records = records.filter_map(|text| serde_json::from_slice::<Value>(&text).ok());
        records
            .filter_map(|it| Some(format!("ballast-{}", it["volume"]["tag"].as_str()?)))
            .collect()
    }
}

/// The names of the devices that have this tag, or that lie on the device of this name.
pub fn devices_on(backing: &str) -> Vec<String> {
    let is_on = |device: &Path| {
        let texts = ["backend", "loop/backing_file"].map(|it| fs::read_to_string(device.join(it)));
        texts.into_iter().flatten().any(|text| text.trim().rsplit('/').next() == Some(backing))
    };
    let devices = fs::read_dir("/sys/block").expect("sysfs").flatten();
    let devices = devices.filter(|device| is_on(&device.path()));
    devices.map(|device| device.file_name().to_string_lossy().into_owned()).collect()
}

/// A test that fails must leave no loop device, nor a mount for the sandbox to be emptied through.
impl Drop for Rig {
    fn drop(&mut self) {
        // Unmounting must not wait. It fails fast without a bridge, and needs a node service for nbd.
        self.processes.retain(|name, _| !name.starts_with("bridge"));
        let sandbox = &self.cluster.sandbox;
        for mount in procfs::mounts().unwrap_or_default().iter().rev() {
            if Path::new(&mount.fs_file).starts_with(sandbox.path("")) {
                let flags = rustix::mount::UnmountFlags::DETACH;
                let _ = rustix::mount::unmount(mount.fs_file.replace("\\040", " "), flags);
            }
        }
        for device in self.tags().iter().flat_map(|tag| devices_on(tag)) {
            for device in devices_on(&device).into_iter().chain([device]) {
                sandbox.run(&format!("losetup --detach /dev/{device}"));
            }
        }
    }
}

/// A volume, as Kubernetes knows it on one node.
#[derive(Debug, Clone)]
pub struct Claim {
    pub id: String,
    pub capability: VolumeCapability,
    pub node: String,
    pub context: HashMap<String, String>,
    /// Holds `staged`, and a mount point for each pod.
    pub dir: PathBuf,
}

impl Claim {
    pub fn text(&self, name: &str) -> String {
        self.dir.join(name).to_string_lossy().into_owned()
    }

    pub fn used_as(&self, kind: &str) -> Self {
        Self { capability: capability(kind, Mode::SingleNodeMultiWriter), ..self.clone() }
    }
}
