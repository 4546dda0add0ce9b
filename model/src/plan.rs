//! A plan: ordered steps with their predicted effect, cost and reasons, and the candidates that
//! were turned down. Drives and volumes go by their names in the snapshot.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Deserializer, Serialize};

use crate::ids::PageIndex;
use crate::snapshot::Snapshot;

/// The newest plan format that this build reads, and the one that it writes.
pub const PLAN_VERSION: u32 = 1;
/// The largest share by which a plan's steps for [`Aim::Space`] may raise the mean response.
pub const MAX_SLOWDOWN_FOR_SPACE: f64 = 0.1;

/// What to move, in what order, and why.
///
/// The cluster is valid after any set of steps that includes what each of them waits for.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Plan {
    /// The format's version. A newer one than [`PLAN_VERSION`] does not deserialize.
    #[serde(deserialize_with = "known_version")]
    pub version: u32,
    /// Why the plan was made, which decides the limits that bind it.
    pub purpose: Purpose,
    /// What the plan does or, if it has no steps, why not.
    pub summary: String,
    /// The cluster's mean response before and after the whole plan.
    pub predicted: Prediction,
    /// The steps, in an order in which they can run one by one.
    pub steps: Vec<Step>,
    /// The best of what could still be done after the last step, and why it is not.
    pub rejected: Vec<Rejected>,
}

fn known_version<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    match u32::deserialize(deserializer)? {
        version @ ..=PLAN_VERSION => Ok(version),
        version => Err(serde::de::Error::custom(format!(
            "the plan has format {version}, and this Ballast reads up to {PLAN_VERSION}; upgrade it"
        ))),
    }
}

impl Plan {
    /// The bytes that all steps copy.
    pub fn bytes(&self) -> u64 {
        self.steps.iter().fold(0, |sum, step| sum.saturating_add(step.bytes))
    }

    /// Every volume's home once the moves in flight and the plan are done. The drives of a
    /// striped home are joined by commas.
    pub fn placement(&self, snapshot: &Snapshot) -> BTreeMap<String, String> {
        let mut homes: BTreeMap<_, _> =
            snapshot.volumes.iter().map(|v| (v.name.clone(), v.home.join(","))).collect();
        for task in snapshot.in_flight.iter().chain(self.steps.iter().flat_map(|s| &s.tasks)) {
            if let Work::MoveHome { to, .. } = &task.work {
                homes.insert(task.volume.clone(), to.join(","));
            }
        }
        homes
    }
}

/// Why a plan was made.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Purpose {
    /// To lower the response time, or to make room. Every constraint and limit binds it.
    Automatic,
    /// An operator asked for a move or a drain. It need not pay, and it ignores pins, copy
    /// windows, and the step and byte limits.
    Requested,
    /// To show the best placement if copying were free. It is not for dispatch.
    Hypothetical,
}

/// A predicted mean host response time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Prediction {
    /// Without the change.
    pub before_ms: f64,
    /// With it.
    pub after_ms: f64,
}

impl Prediction {
    /// The fraction of the response that the change saves. Negative if it adds some.
    pub fn saved_share(self) -> f64 {
        if self.before_ms > 0.0 { 1.0 - self.after_ms / self.before_ms } else { 0.0 }
    }
}

/// One job's worth of work.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Step {
    /// What the step is for.
    pub kind: StepKind,
    /// What it is to gain.
    #[serde(default)]
    pub aim: Aim,
    /// What volumes' owners run: two partnered tasks in a swap, otherwise one.
    pub tasks: Vec<Task>,
    /// The positions in [`Plan::steps`], from 0, of the earlier steps that must succeed first.
    pub waits_for: Vec<usize>,
    /// The bytes to copy.
    pub bytes: u64,
    /// How long the copy is expected to take, beside the steps that run at the same time.
    pub copy_seconds: f64,
    /// The response time that the copy is expected to add, summed over host requests.
    pub penalty_seconds: f64,
    /// How long after its end the step has saved its penalty. `None` if it saves nothing itself.
    pub payback_seconds: Option<f64>,
    /// The cluster's mean response around this step, with every earlier step done.
    pub predicted: Prediction,
    /// The effect on each drive that the step touches.
    pub drives: Vec<DriveEffect>,
    /// The further nodes that its volumes depend on afterwards.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub added_nodes: Vec<String>,
    /// Why, in words.
    pub reason: String,
    /// The best alternatives to this step.
    pub rejected: Vec<Rejected>,
}

/// What a step is to gain. Only speed shows in its prediction.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "camelCase")]
pub enum Aim {
    /// A lower response under the present load.
    #[default]
    Speed,
    /// Pages on a fast tier before their load arrives.
    Readiness,
    /// A volume that depends on fewer nodes, or replicas that no longer share one.
    Safety,
    /// Room on a drive that is filling up, or is much fuller than another of its tier.
    Space,
}

/// What a step is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum StepKind {
    /// Pages of one volume go to a faster tier.
    Promote,
    /// Pages of one volume go to a slower tier.
    Demote,
    /// A volume gets a new home.
    Move,
    /// Two volumes trade drives.
    Swap,
    /// One volume's data leaves a draining drive.
    Drain,
    /// A new replica is built from the primary.
    Rebuild,
}

impl fmt::Display for StepKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Promote => "promote",
            Self::Demote => "demote",
            Self::Move => "move",
            Self::Swap => "swap",
            Self::Drain => "drain",
            Self::Rebuild => "rebuild",
        })
    }
}

/// One volume's part of a step.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Task {
    /// The volume.
    pub volume: String,
    /// What its owner does.
    pub work: Work,
}

/// What an agent can be asked to do with a volume.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Work {
    /// Moves single pages, in the order given.
    MovePages {
        /// The pages.
        pages: Vec<PageIndex>,
        /// Their new drive, or `None` for each page's place on the home.
        to: Option<String>,
    },
    /// Gives the volume a new home. Pages off the old home stay where they are, unless the
    /// volume is node-local and they are on another node than the new home.
    MoveHome {
        /// The old home.
        from: Vec<String>,
        /// The new home. Page `i` lives on drive `i` modulo their number.
        to: Vec<String>,
    },
    /// Sends the volume's pages on a drive that is not part of its home back to its home.
    Vacate {
        /// The drive to leave.
        drive: String,
    },
    /// Fills a new replica. The primary does that unasked, so no agent is given this task.
    Rebuild {
        /// The replica's home.
        to: Vec<String>,
    },
}

impl Work {
    /// The drives that it names as its targets. Pages that go home have none.
    pub fn targets(&self) -> &[String] {
        match self {
            Self::MovePages { to, .. } => to.as_slice(),
            Self::MoveHome { to, .. } | Self::Rebuild { to } => to,
            Self::Vacate { .. } => &[],
        }
    }
}

impl fmt::Display for Task {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let volume = &self.volume;
        match &self.work {
            Work::MovePages { pages, to } => {
                let plural = if pages.len() == 1 { "" } else { "s" };
                let to = to.as_deref().unwrap_or("its home");
                write!(f, "{} page{plural} of {volume} to {to}", pages.len())
            }
            Work::MoveHome { from, to } => {
                write!(f, "{volume} from {} to {}", from.join(","), to.join(","))
            }
            Work::Vacate { drive } => write!(f, "the pages of {volume} on {drive} to its home"),
            Work::Rebuild { to } => write!(f, "the new replica {volume} on {}", to.join(",")),
        }
    }
}

/// What a step does to one drive.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DriveEffect {
    /// The drive.
    pub drive: String,
    /// Its utilization in its busiest interval, before the step. Above 1, it is overloaded.
    pub utilization_before: f64,
    /// The same after the step.
    pub utilization_after: f64,
    /// The mean response of its own requests.
    pub response: Prediction,
}

/// A candidate that was turned down.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Rejected {
    /// What it would have done, in words.
    pub candidate: String,
    /// How much it would have lowered the cluster's mean response. Negative if it raises it.
    pub gain_ms: f64,
    /// Why it was turned down.
    pub reason: Rejection,
    /// For a reason that passes by itself, how much longer it holds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wait_seconds: Option<f64>,
}

impl Rejected {
    /// The reason in words, with the time that is left of a wait.
    pub fn why(&self) -> String {
        match self.wait_seconds.map(|seconds| seconds.ceil().max(1.0) as u64) {
            None => self.reason.to_string(),
            Some(seconds @ ..120) => format!("{}; {seconds} s to go", self.reason),
            Some(seconds @ ..7_200) => {
                format!("{}; {} min to go", self.reason, seconds.div_ceil(60))
            }
            Some(seconds) => format!("{}; {} h to go", self.reason, seconds.div_ceil(3_600)),
        }
    }
}

/// Why a candidate was turned down.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "camelCase")]
#[allow(missing_docs, reason = "each variant's message says what it means")]
pub enum Rejection {
    #[error("the volume is pinned")]
    Pinned,
    #[error("the replica is stale")]
    Stale,
    #[error("a job is running on the volume")]
    Busy,
    #[error("the last move has not settled")]
    Settling,
    #[error("the volume has not been watched for long enough")]
    Unmeasured,
    #[error("a drive is offline")]
    Offline,
    #[error("the target is draining or failing")]
    Draining,
    #[error("the target is saturated, so its true load is unknown")]
    Saturated,
    #[error("the target's tier is not allowed for the volume")]
    TierNotAllowed,
    #[error("the target is in memory, and takes a durable volume only if an operator names it")]
    Volatile,
    #[error("the target is emulated, and the volume's home is real")]
    Emulated,
    #[error("a faster tier takes the volume's hot pages, not its home")]
    LeftToTiering,
    #[error("the volume's pages must stay on one node")]
    Locality,
    #[error("another replica of the volume uses the target's node or zone")]
    SharesNode,
    #[error("the target already holds a stripe of the volume")]
    SameStripe,
    #[error("no other drive is online, not draining, and of an allowed tier")]
    NoTarget,
    #[error("the target lacks room")]
    NoRoom,
    #[error("the target's volumes could not all be written in full")]
    Overcommit,
    #[error("a node would pass its ceiling")]
    NodeCeiling,
    #[error("the target would pass the utilization cap")]
    UtilizationCap,
    #[error("the faster tier is full of pages that are about as hot, or hotter")]
    NotHotter,
    #[error("the target has spent its daily write budget")]
    WriteBudget,
    #[error("it would not lower the response time")]
    NoGain,
    #[error("its gain is within the noise of the load")]
    WithinNoise,
    #[error("its gain is within the error of the prediction")]
    WithinError,
    #[error("it would not pay for its copy within the horizon")]
    NoPayback,
    #[error("its heat would not pay for its copy within a heat window")]
    TooCool,
    #[error("its heat has not yet lasted long enough to be sure of paying for its copy")]
    Unproven,
    #[error("its load will have moved on before the copy has paid")]
    Passing,
    #[error("recent plans of its kind gained less than was predicted")]
    Distrusted,
    #[error("it gains too little to make the volume depend on one more node")]
    AddsNode,
    #[error("the target would then be filling up, or about as full as the source")]
    NoRelief,
    #[error("it would slow hosts too much")]
    Slows,
    #[error("the next plan would undo it")]
    Undone,
    #[error("another step serves the plan better")]
    Outdone,
    #[error("the strategy does not take such a step")]
    Strategy,
    #[error("the plan is at its step limit")]
    StepLimit,
    #[error("the plan would pass its byte limit")]
    ByteLimit,
    #[error("the copy does not fit a copy window")]
    CopyWindow,
}
