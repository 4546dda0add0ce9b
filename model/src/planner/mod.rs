//! Turns a snapshot into a plan. The same arguments always give the same plan.
//!
//! A round promotes and demotes pages first, because a hot page buys more per byte than a whole
//! volume does, and then moves homes for the load that is left. Both lower the one objective in
//! `cluster`, and both add their steps to one `draft`, which states their effect by the `forecast`.
//! Homes then move for space, where a drive is filling up and load has not changed it.
//! Each replica is planned like a volume, and `siblings`, `fan_out` and `futility` tie them together.

mod appraisal;
mod backing;
mod balance;
mod cluster;
mod cost;
mod draft;
mod facts;
mod fan_out;
mod forecast;
mod futility;
mod index;
mod layout;
mod new_home;
mod noise;
mod portion;
mod provisioning;
mod requested;
mod sharing;
mod siblings;
mod tiering;
mod wait;

pub use new_home::{NewVolume, choose_home};
pub use requested::{plan_drain, plan_move};
pub use tiering::PageOrder;

use self::cluster::Cluster;
use self::draft::{Draft, Limits};
use self::facts::Facts;
use crate::plan::{Plan, Purpose, Rejected, Rejection};
use crate::policy::{MAX_STEPS, Policy, PolicyError};
use crate::snapshot::{Snapshot, SnapshotError};

/// Departures from the policy for one plan.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Options {
    /// Plans as if copying were free and load exact: no payback, noise margin, copy window or
    /// limit of the policy applies. The plan is [`Purpose::Hypothetical`].
    pub ignore_move_cost: bool,
    /// A further limit on the number of steps.
    pub max_steps: Option<usize>,
}

/// Why there is no plan.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum PlanError {
    /// The snapshot is not valid.
    #[error(transparent)]
    Snapshot(#[from] SnapshotError),
    /// The policy is not valid.
    #[error(transparent)]
    Policy(#[from] PolicyError),
    /// The request names a volume that the snapshot lacks.
    #[error("there is no volume {0:?}")]
    NoVolume(String),
    /// The request names a drive that the snapshot lacks.
    #[error("there is no drive {0:?}")]
    NoDrive(String),
    /// The request's home is empty or too long, or repeats a drive.
    #[error("a home is 1 to {} different drives", crate::snapshot::MAX_STRIPES)]
    BadHome,
    /// The cluster has no drives.
    #[error("the cluster has no drives; start an agent with one")]
    NoDrives,
    /// No home of that many drives can be had.
    #[error(
        "cannot stripe the volume over {stripes} drives: it may use only {most} of any one tier"
    )]
    TooFewDrives {
        /// How many were asked for.
        stripes: usize,
        /// How many could be had.
        most: usize,
    },
    /// The request would break a constraint.
    #[error("cannot {what}: {reason}")]
    Refused {
        /// What could not be done.
        what: String,
        /// The constraint.
        reason: Rejection,
    },
}

/// Plans one round. The policy's mode is for the caller to honour.
pub fn plan(snapshot: &Snapshot, policy: &Policy, options: Options) -> Result<Plan, PlanError> {
    let (purpose, mut limits) = if options.ignore_move_cost {
        (Purpose::Hypothetical, Limits::NONE)
    } else {
        (Purpose::Automatic, Limits::of(policy, snapshot.unix_seconds))
    };
    limits.steps = limits.steps.min(options.max_steps.unwrap_or(MAX_STEPS));
    let facts = Facts::new(snapshot, policy, purpose)?;
    Ok(futility::plan_without(facts, limits, |draft| {
        let mut rejected = tiering::extend(draft, PageOrder::Heat);
        let mut balanced = draft.clone();
        rejected.extend(balance::extend(&mut balanced));
        // Clients that wait for their answers can turn a gain in the objective into none.
        if balanced.response.replica_ms <= draft.response.replica_ms {
            *draft = balanced;
        }
        rejected.sort_by(|a, b| b.gain_ms.total_cmp(&a.gain_ms));
        rejected.extend(balance::make_room(draft));
        rejected
    }))
}

/// Plans a round that only promotes and demotes, for the load of this moment. It is cheap enough
/// to run whenever [`crate::heat::Pace`] says so.
pub fn plan_pages(
    snapshot: &Snapshot,
    policy: &Policy,
    order: PageOrder,
) -> Result<Plan, PlanError> {
    let mut facts = Facts::new(snapshot, policy, Purpose::Automatic)?;
    facts.follow_heat();
    let limits = Limits::of(policy, snapshot.unix_seconds);
    Ok(futility::plan_without(facts, limits, |draft| tiering::extend(draft, order)))
}

/// The predicted mean host response in milliseconds, with the moves in flight made. A client's
/// write counts once, and takes as long as on its slowest replica.
pub fn predict_ms(snapshot: &Snapshot, policy: &Policy) -> Result<f64, PlanError> {
    let facts = Facts::new(snapshot, policy, Purpose::Hypothetical)?;
    Ok(Draft::new(Cluster::new(&facts), Limits::NONE).response_ms())
}

fn why_empty(draft: &Draft, best: Option<&Rejected>) -> String {
    let stuck = draft.stuck_relief.as_ref();
    let why = why_no_faster(draft, best.filter(|&best| Some(best) != stuck));
    let Some(stuck) = stuck else { return why };
    format!("{why} The best way to make room is to {}, but {}.", stuck.candidate, stuck.why())
}

fn why_no_faster(draft: &Draft, best: Option<&Rejected>) -> String {
    let facts = draft.cluster.facts;
    if facts.volumes.iter().all(|volume| volume.mean.requests() == 0.0) {
        return "Nothing moves, because there is no load.".into();
    }
    let mut why = match best {
        _ if draft.left.seconds == 0.0 => "Nothing moves, because no copy window is open.".into(),
        None => "Nothing moves, because there is nowhere else to go.".into(),
        Some(Rejected { reason: Rejection::NoGain, .. }) => {
            "Nothing moves, because no step would lower the response time.".into()
        }
        Some(best) => format!(
            "Nothing moves. The best candidate is to {}, but {}.",
            best.candidate,
            best.why()
        ),
    };
    let peaks = draft.cluster.drives.indexed().map(|(at, it)| (at, it.stats.peak_utilization));
    if let Some((drive, peak)) = peaks.max_by(|a, b| a.1.total_cmp(&b.1))
        && peak >= 1.0
    {
        let (name, percent) = (facts.drive_name(drive), 100.0 * peak);
        why += &format!(" {name} stays overloaded, at {percent:.0}% in its busiest interval.");
    }
    why
}
