//! BallastPolicy. The comments on its fields are what `kubectl explain` prints.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::kube_api::Kind;

/// The settings of `ballast policy set`, in the same units.
#[derive(CustomResource, Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "ballast.io",
    version = "v1alpha1",
    kind = "BallastPolicy",
    plural = "ballastpolicies",
    doc = "The cluster's policy. The settings that its spec has are enforced, and the rest are left as they are.",
    shortname = "bpolicy",
    category = "ballast",
    status = "PolicyStatus",
    validation = Rule::new("self.metadata.name == 'default'")
        .message("a cluster has one BallastPolicy, named default"),
    printcolumn(name = "Mode", type_ = "string", json_path = ".status.inForce.mode"),
    printcolumn(name = "Tiering", type_ = "string", json_path = ".status.inForce.tiering"),
    printcolumn(name = "Strategy", type_ = "string", json_path = ".status.inForce.strategy"),
    printcolumn(name = "State", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Message", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].message", priority = "1")
)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Settings {
    /// Whether plans run by themselves, wait for approval, or are not made.
    #[schemars(extend("enum" = ["auto", "advise", "paused"]))]
    pub mode: Option<String>,
    /// The most copy traffic on one drive, such as 200MiB/s.
    #[schemars(length(max = 64))]
    pub drive_copy_rate: Option<String>,
    /// The most copy traffic into and out of one node, such as 400MiB/s.
    #[schemars(length(max = 64))]
    pub link_copy_rate: Option<String>,
    /// The mean host response past which a drive halves its copy rate, such as 100ms.
    #[schemars(length(max = 64))]
    pub host_latency_limit: Option<String>,
    /// The time after which load is expected to repeat, such as 24h.
    #[schemars(length(max = 64))]
    pub profile_period: Option<String>,
    /// The length of each interval of that period, such as 1h.
    #[schemars(length(max = 64))]
    pub profile_interval: Option<String>,
    /// How volumes' homes are chosen.
    #[schemars(extend("enum" = ["default", "greedy-swap", "equal-utilization"]))]
    pub strategy: Option<String>,
    /// How pages change tiers.
    #[schemars(extend("enum" = ["adaptive", "cycle", "watermark", "none"]))]
    pub tiering: Option<String>,
    /// The order on a drive: hol, in which copies yield to host requests, or fcfs.
    #[schemars(extend("enum" = ["hol", "fcfs"]))]
    pub queueing: Option<String>,
    /// Where a page goes when it is first written.
    #[schemars(extend("enum" = ["home", "fastest"]))]
    pub first_write: Option<String>,
    /// The most that tiering copies onto one fast drive in a day, such as 1TiB.
    #[schemars(length(max = 64))]
    pub daily_write_budget: Option<String>,
    /// The utilization past which no promotion takes a drive, such as 60%.
    #[schemars(length(max = 64))]
    pub utilization_cap: Option<String>,
    /// The part of a volume's unwritten size for which its home keeps room, such as 25%.
    #[schemars(length(max = 64))]
    pub growth_reserve: Option<String>,
    /// The time between planning rounds, such as 1m.
    #[schemars(length(max = 64))]
    pub planning_interval: Option<String>,
    /// How far back page heat and recent load look, such as 30m.
    #[schemars(length(max = 64))]
    pub heat_window: Option<String>,
    /// How long a volume keeps a new home before it may get another, such as 30m.
    #[schemars(length(max = 64))]
    pub settle: Option<String>,
    /// The time within which a move must save what its copy costs, such as 24h.
    #[schemars(length(max = 64))]
    pub payback_horizon: Option<String>,
    /// The most steps in an automatic plan.
    #[schemars(range(min = 1, max = ballast_model::policy::MAX_STEPS))]
    pub max_steps: Option<i32>,
    /// The most that an automatic plan copies, such as 4TiB.
    #[schemars(length(max = 64))]
    pub max_plan_size: Option<String>,
    /// When automatic plans may copy: times in UTC, such as 22:00-06:00. An empty list allows any time.
    #[schemars(length(max = ballast_model::policy::MAX_COPY_WINDOWS), inner(length(max = 64)))]
    pub copy_windows: Option<Vec<String>>,
    /// How many replicas a new volume gets if its StorageClass names no number.
    #[schemars(range(min = 1, max = ballast_model::membership::MAX_REPLICAS))]
    pub default_replicas: Option<i32>,
    /// How long a replica may be absent before another is built in its place, such as 30m.
    #[schemars(length(max = 64))]
    pub rebuild_after: Option<String>,
    /// The most that may be provisioned, as a share of the drives' capacity such as 200%, or none.
    #[schemars(length(max = 64))]
    pub overcommit_limit: Option<String>,
}

/// The policy, as the controller has it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct PolicyStatus {
    /// The generation of the spec that this describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Ready is true while every setting of the spec is in force.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// Every setting, whoever made it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub in_force: Option<Settings>,
}

impl Kind for BallastPolicy {}
