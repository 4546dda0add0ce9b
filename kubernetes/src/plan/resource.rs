//! BallastPlan. The comments on its fields are what `kubectl explain` prints.

#![allow(clippy::duplicated_attributes, reason = "several columns have the same type")]

use std::time::{Duration, SystemTime};

use ballast_proto::v1;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::kube_api::Kind;

/// Which plan this is, and what an operator has said to it.
#[derive(CustomResource, Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "ballast.io",
    version = "v1alpha1",
    kind = "BallastPlan",
    doc = "A mirror of one of Ballast's plans, which the controller creates and prunes. Deleting it changes nothing in Ballast.",
    shortname = "bplan",
    category = "ballast",
    status = "PlanStatus",
    selectable = ".status.state",
    printcolumn(name = "State", type_ = "string", json_path = ".status.state"),
    printcolumn(name = "Origin", type_ = "string", json_path = ".status.origin"),
    printcolumn(name = "Steps", type_ = "integer", json_path = ".status.stepCount"),
    printcolumn(name = "Size", type_ = "string", json_path = ".status.size"),
    printcolumn(name = "Before", type_ = "string", json_path = ".status.predicted.before"),
    printcolumn(name = "Predicted", type_ = "string", json_path = ".status.predicted.after"),
    printcolumn(name = "Measured", type_ = "string", json_path = ".status.measured.after"),
    printcolumn(name = "Age", type_ = "date", json_path = ".spec.plan.createTime"),
    printcolumn(name = "Summary", type_ = "string", json_path = ".status.summary", priority = "1")
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    { "rule": "self.plan == oldSelf.plan", "message": "plan cannot change" },
    {
        "rule": "self.approved || !oldSelf.approved",
        "message": "an approval cannot be taken back; set cancelled to stop the plan",
    },
    {
        "rule": "self.cancelled || !oldSelf.cancelled",
        "message": "a cancellation cannot be taken back",
    },
]))]
pub(crate) struct PlanSpec {
    /// The one plan that this mirrors.
    pub plan: PlanKey,
    /// Starts the plan, if it is proposed and still fits the cluster.
    #[serde(default)]
    pub approved: bool,
    /// Declines a proposed plan, or stops a running one. It wins over approved.
    #[serde(default)]
    pub cancelled: bool,
}

// IDs start over in a new store, and a recovered store keeps its cluster's ID, so it takes all three.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct PlanKey {
    /// The cluster's UUID.
    #[schemars(length(max = 64))]
    pub cluster_id: String,
    /// The plan's ID, as the ballast command takes it.
    #[schemars(range(min = 1))]
    pub id: i64,
    /// When the controller recorded the plan.
    #[schemars(length(max = 64))]
    pub create_time: String,
}

/// The plan, as the controller has it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct PlanStatus {
    /// The generation of the spec that this describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Done, and Accepted once the spec approves or cancels.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// Proposed, Running, Done, Failed, Cancelled, Superseded, or Stale if the controller no longer knows the plan.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<String>,
    /// Who wanted it: Planner, Operator, Drain or Rebuild.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin: Option<String>,
    /// What it does, in a sentence.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub summary: Option<String>,
    /// What all of its steps are expected to copy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<String>,
    /// The cluster's mean host response, by the model.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub predicted: Option<Response>,
    /// The same, as agents timed it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub measured: Option<Response>,
    /// Other plans that ran meanwhile, and share what was measured.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shared_with: Option<String>,
    /// The trace that follows it, if it was traced.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trace_id: Option<String>,
    /// How many steps it has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub step_count: Option<i64>,
    /// Its first 100 steps. `ballast plan show` prints them all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub steps: Vec<Step>,
    /// The best candidates that were not taken.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rejected: Vec<Rejected>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Response {
    /// Without the change.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub before: Option<String>,
    /// With it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Step {
    /// Promote, Demote, Move, Swap, Drain or Rebuild.
    pub kind: String,
    /// The volumes that it moves.
    pub volumes: String,
    /// The drives that pages leave.
    pub from: String,
    /// The drives that pages go to.
    pub to: String,
    /// What it is expected to copy.
    pub size: String,
    /// Why it is taken.
    pub reason: String,
    /// The cluster's mean host response, given the steps before it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub predicted: Option<Response>,
    /// How its job stands, once the plan has started.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Rejected {
    /// The change.
    pub candidate: String,
    /// Why it was not taken.
    pub reason: String,
}

impl Kind for BallastPlan {}

/// The time since 1970 at which a plan was recorded.
pub(super) fn created(plan: &v1::Plan) -> Duration {
    let time = plan.create_time.and_then(|time| SystemTime::try_from(time).ok());
    time.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok()).unwrap_or_default()
}

impl PlanKey {
    pub(super) fn of(cluster_id: &str, plan: &v1::Plan) -> Self {
        Self {
            cluster_id: cluster_id.to_owned(),
            id: plan.id.cast_signed(),
            create_time: humantime::format_rfc3339_nanos(SystemTime::UNIX_EPOCH + created(plan))
                .to_string(),
        }
    }

    /// The mirror's name. It depends on the whole key, so that a name which an operator has read
    /// never comes to mean another plan.
    pub(super) fn name(&self) -> String {
        let digest = crc32c::crc32c(format!("{} {}", self.cluster_id, self.create_time).as_bytes());
        format!("plan-{}-{digest:08x}", self.id)
    }
}
