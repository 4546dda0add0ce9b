//! A plan in the making. Every planner adds its steps here, where they are held to the limits,
//! costed, explained, and told which earlier steps to wait for.

use rustc_hash::FxHashMap;

use super::cluster::{Applied, Change, Cluster, DriveStats, ROUNDING, Space};
use super::cost::{self, CopyCost, Shared};
use super::fan_out::{self, FanOut};
use super::forecast::{Flow, Forecast};
use super::index::{DriveIndex, IndexVec, NodeIndex, VolumeIndex};
use super::sharing;
use crate::plan::{
    Aim, DriveEffect, PLAN_VERSION, Plan, Prediction, Rejected, Rejection, Step, StepKind, Task,
    Work,
};
use crate::policy::{MAX_COPY_WINDOWS, MAX_STEPS, Policy};
use crate::units::Bytes;

/// A step that a planner would like to take. `change` and `work` list the same volumes.
pub(super) struct Proposal {
    pub kind: StepKind,
    pub change: Change,
    pub work: Vec<Work>,
    pub space: Space,
}

/// What is left of a plan's limits.
#[derive(Debug, Clone, Copy)]
pub(super) struct Limits {
    pub steps: usize,
    pub bytes: u64,
    /// Until the copy windows shut.
    pub seconds: f64,
}

impl Limits {
    pub const NONE: Self = Self { steps: MAX_STEPS, bytes: u64::MAX, seconds: f64::INFINITY };

    pub fn of(policy: &Policy, unix_seconds: u64) -> Self {
        Self {
            steps: policy.max_steps,
            bytes: policy.max_plan_bytes,
            seconds: open_seconds(policy, unix_seconds),
        }
    }
}

/// For how long copying is allowed from a moment on, through windows that adjoin.
fn open_seconds(policy: &Policy, unix_seconds: u64) -> f64 {
    if policy.copy_windows.is_empty() {
        return f64::INFINITY;
    }
    let mut open = 0;
    for _ in 0..=MAX_COPY_WINDOWS {
        let then = unix_seconds.saturating_add(open);
        match policy.copy_windows.iter().filter_map(|window| window.seconds_left(then)).max() {
            Some(left) => open += u64::from(left),
            None => return open as f64,
        }
    }
    f64::INFINITY
}

/// Something that one step can free for another.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Resource {
    Volume(VolumeIndex),
    Drive(DriveIndex),
    Node(NodeIndex),
}

/// Whether a step takes some of a resource, and whether it gives some back.
struct Use {
    resource: Resource,
    takes: bool,
    gives: bool,
}

/// A predicted mean response. Without replicas, the two figures are the same.
#[derive(Clone, Copy)]
pub(super) struct Response {
    /// Over the requests of every replica. This is what the searches lower.
    pub replica_ms: f64,
    /// Over clients' requests. This is what a plan states.
    pub client_ms: f64,
}

/// What a change does to the predictions.
struct Outlook {
    response: Response,
    client_requests: f64,
    forecast: Forecast,
    fan_out: fan_out::Revision,
}

#[derive(Clone)]
pub(super) struct Draft<'a> {
    pub cluster: Cluster<'a>,
    pub steps: Vec<Step>,
    /// The volumes of each step.
    pub step_volumes: Vec<Vec<VolumeIndex>>,
    pub left: Limits,
    /// With every step done.
    pub response: Response,
    start_ms: f64,
    forecast: Forecast,
    fan_out: FanOut,
    /// The cost of each step.
    costs: Vec<CopyCost>,
    /// The steps that a taker of each resource must wait for.
    givers: FxHashMap<Resource, Vec<usize>>,
    /// When each step is expected to end.
    end_seconds: Vec<f64>,
    /// When each drive is expected to have done its copies.
    idle_seconds: IndexVec<DriveIndex, f64>,
    /// For each drive, whether the plan has begun to rearrange the homes on it.
    pub rearranged: IndexVec<DriveIndex, bool>,
    /// What is stopped from relieving the fullest drive that stays too full.
    pub stuck_relief: Option<Rejected>,
}

impl<'a> Draft<'a> {
    pub fn new(cluster: Cluster<'a>, left: Limits) -> Self {
        let forecast = Forecast::new(&cluster);
        let fan_out = FanOut::new(&cluster, &forecast);
        let replicas = forecast.total(&cluster, &Forecast::default());
        let [replica_ms, client_ms] = [replicas, fan_out.for_clients(replicas, &Vec::new())]
            .map(|flow| flow.response_ms(cluster.facts));
        Self {
            response: Response { replica_ms, client_ms },
            start_ms: client_ms,
            forecast,
            fan_out,
            step_volumes: Vec::new(),
            costs: Vec::new(),
            idle_seconds: cluster.drives.map_indices(|_| 0.0),
            rearranged: cluster.drives.map_indices(|_| false),
            stuck_relief: None,
            cluster,
            steps: Vec::new(),
            left,
            givers: FxHashMap::default(),
            end_seconds: Vec::new(),
        }
    }

    /// The mean response that clients are predicted to see with every step done.
    pub fn response_ms(&self) -> f64 {
        self.response.client_ms
    }

    /// [`Response::replica_ms`] with the cluster's last change.
    pub fn replica_ms_with(&self, applied: &Applied) -> f64 {
        let revision = self.forecast.revision(&self.cluster, applied);
        self.rounded_ms(applied, self.forecast.total(&self.cluster, &revision))
    }

    /// A forecast is not solved exactly, which must not make a small gain look like a loss.
    fn rounded_ms(&self, applied: &Applied, replicas: Flow) -> f64 {
        let (before, after) = (self.response.replica_ms, replicas.response_ms(self.cluster.facts));
        if applied.gain > 0.0 && after < 1.001 * before { after.min(before) } else { after }
    }

    fn outlook(&self, applied: &Applied) -> Outlook {
        let (cluster, facts) = (&self.cluster, self.cluster.facts);
        let forecast = self.forecast.revision(cluster, applied);
        let replicas = self.forecast.total(cluster, &forecast);
        let replica_ms = self.rounded_ms(applied, replicas);
        let (mut client_ms, mut client_requests, mut fan_out) =
            (replica_ms, facts.requests, Vec::new());
        if !self.fan_out.is_empty() {
            fan_out = FanOut::revision(cluster, applied, [&forecast, &self.forecast]);
            let clients = self.fan_out.for_clients(replicas, &fan_out);
            let (before, after) = (self.response.client_ms, clients.response_ms(facts));
            // A step that speeds up only the faster replica changes nothing, but for rounding.
            let error = if forecast.is_empty() { ROUNDING } else { 0.001 };
            let is_rounding =
                applied.gain > 0.0 && (-ROUNDING..error).contains(&(after / before - 1.0));
            (client_ms, client_requests) =
                (if is_rounding { before } else { after }, clients.requests);
        }
        Outlook { response: Response { replica_ms, client_ms }, client_requests, forecast, fan_out }
    }

    /// The predicted response with a change, even if it is not allowed. The draft stays as it is.
    pub fn response_with(&mut self, change: Change) -> Response {
        let applied = self.cluster.apply(change);
        let response = self.outlook(&applied).response;
        self.cluster.undo(applied);
        response
    }

    /// How much a change would lower the response that clients see.
    pub fn gain_ms(&mut self, change: Change) -> f64 {
        self.response_ms() - self.response_with(change).client_ms
    }

    /// Adds a step if it is allowed, whether or not it pays.
    pub fn push(&mut self, proposal: Proposal) -> Result<&mut Step, Rejection> {
        let facts = self.cluster.facts;
        let before_ms = self.response_ms();
        // A task that was dropped here would leave the plan counting on space that nothing frees.
        assert_eq!(proposal.change.len(), proposal.work.len(), "each changed volume has one task");
        let tasks = proposal.change.iter().zip(proposal.work);
        let tasks = tasks
            .map(|((volume, _), work)| Task { volume: facts.volume_name(*volume).into(), work });
        let tasks = tasks.collect();
        self.cluster.keeps_siblings_apart(&proposal.change)?;
        let applied = self.cluster.attempt(proposal.change, proposal.space)?;
        let cost = cost::of(&self.cluster, &applied);
        let (waits_for, end_seconds) = match self.within_limits(proposal.kind, &applied, &cost) {
            Ok(schedule) => schedule,
            Err(why) => {
                self.cluster.undo(applied);
                return Err(why);
            }
        };
        self.commit(proposal.kind, &applied, &cost, end_seconds);

        let Outlook { response, client_requests, forecast: revision, fan_out } =
            self.outlook(&applied);
        let after_ms = response.client_ms;
        let effects = applied.touched.iter().map(|(drive, before)| {
            let after = &self.cluster.drives[*drive].stats;
            DriveEffect {
                drive: facts.drive_name(*drive).into(),
                utilization_before: before.peak_utilization,
                utilization_after: after.peak_utilization,
                response: Prediction {
                    before_ms: self.forecast.drive_ms(*drive).unwrap_or(before.response_ms()),
                    after_ms: revision.drive_ms(*drive).unwrap_or(after.response_ms()),
                },
            }
        });
        let added = applied
            .old
            .iter()
            .flat_map(|(volume, old)| self.cluster.layouts[*volume].added_nodes(facts, old));
        let gain = match revision.is_empty() && fan_out.is_empty() {
            true => applied.gain,
            false => (before_ms - after_ms) / 1e3 * client_requests,
        };
        let pays = gain > applied.stake() * ROUNDING;
        let mut step = Step {
            kind: proposal.kind,
            aim: Aim::Speed,
            tasks,
            waits_for,
            bytes: cost.bytes,
            copy_seconds: cost.seconds,
            penalty_seconds: cost.penalty_seconds,
            payback_seconds: Some(cost.penalty_seconds / gain).filter(|s| pays && s.is_finite()),
            predicted: Prediction { before_ms, after_ms },
            added_nodes: added.map(|drive| facts.snapshot.drives[drive].node.clone()).collect(),
            drives: effects.collect(),
            reason: String::new(),
            rejected: Vec::new(),
        };
        step.reason = reason(&step);
        self.response = response;
        self.forecast.adopt(revision);
        self.fan_out.adopt(fan_out);
        self.costs.push(cost);
        Ok(self.steps.push_mut(step))
    }

    /// The steps that the last change must wait for and when it would end, if the limits allow it.
    pub fn within_limits(
        &self,
        kind: StepKind,
        applied: &Applied,
        cost: &CopyCost,
    ) -> Result<(Vec<usize>, f64), Rejection> {
        let past_cap = |(drive, before): &(DriveIndex, DriveStats)| {
            let after = &self.cluster.drives[*drive].stats;
            after.free_bytes < before.free_bytes
                && after.peak_utilization > self.cluster.facts.policy.utilization_cap
        };
        if kind == StepKind::Promote && applied.touched.iter().any(past_cap) {
            return Err(Rejection::UtilizationCap);
        }
        let mut waits_for: Vec<usize> = (self.uses(kind, applied).iter())
            .filter(|used| used.takes)
            .filter_map(|used| self.givers.get(&used.resource))
            .flatten()
            .copied()
            .collect();
        waits_for.sort_unstable();
        waits_for.dedup();
        // Steps that share a drive share its time, so they are timed as if they took turns.
        let ends = waits_for.iter().map(|&step| self.end_seconds[step]);
        let idles = applied.touched.iter().map(|(drive, _)| self.idle_seconds[*drive]);
        let crowded =
            cost.tasks.iter().flat_map(|task| &task.needs).filter_map(|need| match *need {
                (Shared::Drive(drive), seconds) if self.idle_seconds[drive] > 0.0 => Some(seconds),
                _ => None,
            });
        let end_seconds =
            ends.chain(idles).fold(0.0, f64::max) + crowded.fold(cost.seconds, f64::max);
        if self.left.steps == 0 {
            Err(Rejection::StepLimit)
        } else if cost.bytes > self.left.bytes {
            Err(Rejection::ByteLimit)
        } else if end_seconds >= self.left.seconds {
            Err(Rejection::CopyWindow)
        } else {
            Ok((waits_for, end_seconds))
        }
    }

    /// A step that takes space or load waits for every earlier one that gives some back in the
    /// same place. However steps then interleave, no drive or node holds more than it does at
    /// some point of the plan's own order.
    fn uses(&self, kind: StepKind, applied: &Applied) -> Vec<Use> {
        let both = |resource| Use { resource, takes: true, gives: true };
        let mut uses: Vec<Use> =
            applied.nodes.iter().map(|(node, _)| both(Resource::Node(*node))).collect();
        uses.extend(applied.old.iter().map(|(volume, _)| both(Resource::Volume(*volume))));
        for (drive, before) in &applied.touched {
            let after = &self.cluster.drives[*drive].stats;
            let changes = [
                (before.free_bytes - after.free_bytes) as f64,
                (before.room_bytes - after.room_bytes) as f64,
                after.requests - before.requests,
            ];
            uses.push(Use {
                resource: Resource::Drive(*drive),
                takes: kind == StepKind::Swap || changes.iter().any(|&change| change > ROUNDING),
                gives: kind == StepKind::Swap || changes.iter().any(|&change| change < -ROUNDING),
            });
        }
        uses
    }

    fn commit(&mut self, kind: StepKind, applied: &Applied, cost: &CopyCost, end_seconds: f64) {
        for used in self.uses(kind, applied).into_iter().filter(|used| used.gives) {
            let givers = self.givers.entry(used.resource).or_default();
            if used.takes {
                // This step waits for them, so waiting for it is enough.
                givers.clear();
            }
            givers.push(self.steps.len());
        }
        for (drive, _) in &applied.touched {
            self.idle_seconds[*drive] = end_seconds;
            if matches!(kind, StepKind::Move | StepKind::Swap) {
                self.rearranged[*drive] = true;
                self.cluster.drives[*drive].relieved = true;
            }
        }
        applied.old.iter().for_each(|(volume, _)| self.cluster.claim(*volume));
        self.step_volumes.push(applied.old.iter().map(|(volume, _)| *volume).collect());
        self.end_seconds.push(end_seconds);
        self.left.steps -= 1;
        if self.left.bytes != u64::MAX {
            self.left.bytes -= cost.bytes;
        }
    }

    /// The finished plan. `why_empty` is its summary if it has no steps.
    pub fn finish(mut self, rejected: Vec<Rejected>, why_empty: impl FnOnce() -> String) -> Plan {
        self.time_steps();
        let after_ms = self.response_ms();
        let mut plan = Plan {
            version: PLAN_VERSION,
            purpose: self.cluster.facts.purpose,
            summary: String::new(),
            predicted: Prediction { before_ms: self.start_ms, after_ms },
            steps: self.steps,
            rejected,
        };
        plan.summary = match plan.steps.len() {
            0 => why_empty(),
            steps => format!(
                "{steps} {} {}, and the predicted mean response goes from {:.2} ms to {after_ms:.2} ms.",
                if steps == 1 { "step copies" } else { "steps copy" },
                Bytes(plan.bytes()),
                self.start_ms,
            ),
        };
        let trust = self.cluster.facts.trust();
        for (kind, trust) in [("promotions", trust.pages), ("moves and swaps", trust.homes)] {
            if trust < 1.0 {
                plan.summary += &format!(
                    " Recent {kind} fell short, so their gains count at {:.0}%.",
                    100.0 * trust
                );
            }
        }
        plan
    }

    /// Gives each step the time that it takes beside the others, and beside the tasks in flight.
    fn time_steps(&mut self) {
        if self.steps.is_empty() {
            return;
        }
        let steps = self.steps.iter().zip(&self.costs).map(|(step, cost)| sharing::Copy {
            tasks: &cost.tasks,
            waits_for: step.waits_for.clone(),
        });
        let in_flight = self.cluster.in_flight.chunks(1);
        let in_flight = in_flight.map(|tasks| sharing::Copy { tasks, waits_for: Vec::new() });
        let durations = sharing::durations(&steps.chain(in_flight).collect::<Vec<_>>());
        self.steps
            .iter_mut()
            .zip(durations)
            .for_each(|(step, seconds)| step.copy_seconds = seconds);
    }
}

/// What a step does for the drive that it relieves most, and what it costs the one it loads most.
fn reason(step: &Step) -> String {
    let rise = |effect: &&DriveEffect| effect.utilization_after - effect.utilization_before;
    let by_rise = |a: &&DriveEffect, b: &&DriveEffect| rise(a).total_cmp(&rise(b));
    let mut ends: Vec<_> = step.drives.iter().min_by(by_rise).into_iter().collect();
    ends.extend(step.drives.iter().max_by(by_rise).filter(|&most| most != ends[0]));
    let effects = ends.iter().map(|effect| {
        let [was, is] = [effect.utilization_before, effect.utilization_after].map(|u| 100.0 * u);
        format!("from {was:.0}% to {is:.0}% on {}", effect.drive)
    });
    let tasks: Vec<String> = step.tasks.iter().map(Task::to_string).collect();
    let added = match step.added_nodes.as_slice() {
        [] => String::new(),
        nodes => format!(" It adds a dependence on node {}.", nodes.join(" and node ")),
    };
    format!(
        "Moving {} takes peak utilization {}.{added}",
        tasks.join(" and "),
        effects.collect::<Vec<_>>().join(" and ")
    )
}
