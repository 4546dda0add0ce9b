//! BallastDrive. The comments on its fields are what `kubectl explain` prints.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::{CustomResource, ResourceExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::kube_api::Kind;

/// Holds a deleted resource until its drive has left the cluster.
pub(super) const FINALIZER: &str = "ballast.io/drain";
/// The drive's UUID once more, because backups keep annotations and drop statuses.
pub(super) const DRIVE_ID: &str = "ballast.io/drive-id";
/// When the one attempt that `Overwrite` allows was spent.
pub(super) const OVERWRITE_TRIED: &str = "ballast.io/overwrite-tried";

const NAME_PATTERN: &str = "^[A-Za-z0-9][A-Za-z0-9._-]*$";

/// Where the drive is, and what Ballast may do to it.
#[derive(CustomResource, Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "ballast.io",
    version = "v1alpha1",
    kind = "BallastDrive",
    doc = "A block device or file that Ballast keeps pages on. Deleting it drains the drive first.",
    shortname = "bdrive",
    category = "ballast",
    status = "DriveStatus",
    selectable = ".spec.node",
    validation = Rule::new(
        "!has(oldSelf.status) || !has(oldSelf.status.id) || (\
         (has(self.spec.tier) ? self.spec.tier : '') == (has(oldSelf.spec.tier) ? oldSelf.spec.tier : '') && \
         (has(self.spec.size) ? self.spec.size : '') == (has(oldSelf.spec.size) ? oldSelf.spec.size : '') && \
         (has(self.spec.emulate) ? self.spec.emulate : '') == (has(oldSelf.spec.emulate) ? oldSelf.spec.emulate : ''))"
    ).message("tier, size and emulate cannot change once the drive has been added"),
    printcolumn(name = "Node", type_ = "string", json_path = ".spec.node"),
    printcolumn(name = "Path", type_ = "string", json_path = ".spec.path"),
    printcolumn(name = "Tier", type_ = "string", json_path = ".status.tier"),
    printcolumn(name = "Capacity", type_ = "string", json_path = ".status.capacity"),
    printcolumn(name = "Used", type_ = "string", json_path = ".status.used"),
    printcolumn(name = "State", type_ = "string", json_path = ".status.state"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Message", type_ = "string", json_path = ".status.message", priority = "1")
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    { "rule": "self.node == oldSelf.node", "message": "node cannot change" },
    { "rule": "self.path == oldSelf.path", "message": "path cannot change" },
    {
        "rule": "(has(self.name) ? self.name : '') == (has(oldSelf.name) ? oldSelf.name : '')",
        "message": "name cannot change",
    },
    {
        "rule": "self.path.startsWith('/') && !self.path.matches('/[.]{0,2}(/|$)')",
        "message": "path must be absolute, with no empty, . or .. part",
    },
    {
        "rule": "self.format == 'Never' || !self.path.matches('^/dev/[^/]+$')",
        "message": "a name such as /dev/sdb can pass to another disk at any boot, so formatting \
                    needs a lasting path, such as one in /dev/disk/by-id",
    },
]))]
pub(crate) struct DriveSpec {
    /// The node whose agent opens the drive.
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub node: String,
    /// A block device or file on that node, in a directory that its agent allows.
    #[schemars(length(max = 1024))]
    pub path: String,
    /// The drive's name on its node. The default is the resource's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub name: Option<String>,
    /// What may be formatted. Never: nothing, so the path must be a Ballast drive already. IfBlank: a blank device, or a new file. Overwrite: also a device with other data, which is lost; it is tried once. None has any effect after the drive has been added.
    #[serde(default)]
    pub format: Format,
    /// Its class of drives, such as nvme, ssd or hdd. The default is what the kernel says of the device.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub tier: Option<String>,
    /// The size of a file that is to be created, such as 10GiB.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32), regex(pattern = "^[0-9]+([.][0-9]+)? ?([kKMGTP]i?)?B?$"))]
    pub size: Option<String>,
    /// Slows a file to the speed of such a drive, for trying Ballast out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4), extend("enum" = ["hdd", "ssd", "nvme"]))]
    pub emulate: Option<String>,
    /// Moves everything off the drive, and keeps it empty while true.
    #[serde(default)]
    pub drain: bool,
    /// What deleting the resource does. Drain: empties the drive and takes it out of the cluster. Retain: leaves it in use.
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub(crate) enum Format {
    #[default]
    Never,
    IfBlank,
    Overwrite,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub(crate) enum DeletionPolicy {
    #[default]
    Drain,
    Retain,
}

/// The drive, as the controller sees it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct DriveStatus {
    /// The generation of the spec that this describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Ready, and Drained during a drain.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The reason of Drained during a drain, and otherwise of Ready.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<String>,
    /// The message of that condition.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// The UUID in the drive's superblock. Once it is set, this resource formats nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// NODE/DRIVE, as the ballast command names it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub drive: Option<String>,
    /// Its class of drives.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tier: Option<String>,
    /// How much it can hold.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capacity: Option<String>,
    /// How much it holds, up to half a minute ago. Absent while it is offline.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub used: Option<String>,
    /// This resource has asked for a drive under a name that was free, so the one that appears is its own.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub add_requested: bool,
    /// This resource asked for the drive's drain, and so may end it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub drain_requested: bool,
}

impl Kind for BallastDrive {}

impl BallastDrive {
    /// NODE/DRIVE.
    pub(super) fn drive_name(&self) -> String {
        format!("{}/{}", self.spec.node, self.spec.name.clone().unwrap_or_else(|| self.name_any()))
    }

    pub(super) fn id_in_status(&self) -> Option<&str> {
        self.status.as_ref()?.id.as_deref()
    }

    /// The UUID of the drive that the resource has, or once had.
    pub(super) fn drive_id(&self) -> Option<&str> {
        self.id_in_status().or_else(|| self.annotations().get(DRIVE_ID).map(String::as_str))
    }

    pub(super) fn may_overwrite(&self) -> bool {
        self.spec.format == Format::Overwrite && !self.annotations().contains_key(OVERWRITE_TRIED)
    }

    pub(super) fn has_asked_to_add(&self) -> bool {
        self.status.as_ref().is_some_and(|status| status.add_requested)
    }

    pub(super) fn is_deleted(&self) -> bool {
        self.metadata.deletion_timestamp.is_some()
    }

    pub(super) fn is_held(&self) -> bool {
        self.finalizers().iter().any(|finalizer| finalizer == FINALIZER)
    }
}
