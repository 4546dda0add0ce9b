//! Validates a plan against a snapshot before dispatch.
//!
//! It shares no logic with the planners: it replays the tasks on its own ledger and looks at what
//! they do. A plan that passes keeps every constraint after each step, and overfills no drive in
//! any order that the steps' waits allow. Predictions are taken as the plan states them.

mod claims;
mod ledger;

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::{FxHashMap, FxHashSet};

use self::claims::Claims;
use self::ledger::{Holding, Ledger, VolumeState};
use crate::plan::{
    Aim, MAX_SLOWDOWN_FOR_SPACE, Plan, Purpose, Rejection, Step, StepKind, Task, Work,
};
use crate::policy::{MAX_STEPS, Policy, PolicyError, Tiering};
use crate::snapshot::{Locality, MAX_STRIPES, Snapshot, SnapshotError};

/// The planners and the ledger add the same numbers in different orders.
const TOLERANCE: f64 = 1e-6;

/// Why a plan must not run. Steps count from 0 in the fields and from 1 in the messages.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Violation {
    /// The snapshot is not valid.
    #[error(transparent)]
    Snapshot(#[from] SnapshotError),
    /// The policy is not valid.
    #[error(transparent)]
    Policy(#[from] PolicyError),
    /// The plan as a whole breaks a limit.
    #[error("the plan cannot run: {0}")]
    Plan(Rejection),
    /// A step makes no sense, or no longer matches the cluster.
    #[error("step {} {problem}", step + 1)]
    Malformed {
        /// The step.
        step: usize,
        /// What is wrong with it.
        problem: String,
    },
    /// A step breaks a constraint.
    #[error("step {} cannot run: {constraint} ({subject})", step + 1)]
    Constraint {
        /// The step.
        step: usize,
        /// The volume, drive or node in question.
        subject: String,
        /// The constraint.
        constraint: Rejection,
    },
}

/// Finds the first reason why a plan must not run on a cluster. The plan's own tasks must not be
/// among the snapshot's tasks in flight.
pub fn check(snapshot: &Snapshot, policy: &Policy, plan: &Plan) -> Result<(), Violation> {
    policy.validate()?;
    snapshot.validate()?;
    check_limits(snapshot, policy, plan).map_err(Violation::Plan)?;
    if plan.steps.is_empty() {
        return Ok(());
    }
    let ledger = Ledger::open(snapshot, policy);
    let mut replay = Replay {
        snapshot,
        policy,
        purpose: plan.purpose,
        claims: Claims::open(snapshot, &ledger.drives),
        ledger,
        in_flight: snapshot.in_flight.iter().map(|task| &*task.volume).collect(),
        awaited: Vec::new(),
        last_steps: FxHashMap::default(),
        departures: FxHashMap::default(),
    };
    plan.steps.iter().try_for_each(|step| replay.step(step))
}

fn check_limits(snapshot: &Snapshot, policy: &Policy, plan: &Plan) -> Result<(), Rejection> {
    let automatic = plan.purpose == Purpose::Automatic && !plan.steps.is_empty();
    let windows = &policy.copy_windows;
    let shut = windows.iter().all(|window| window.seconds_left(snapshot.unix_seconds).is_none());
    // `watermark` moves pages by its thresholds, and hands some back to idle drives at a loss.
    let by_threshold = |step: &Step| {
        policy.tiering == Tiering::Watermark
            && matches!(step.kind, StepKind::Promote | StepKind::Demote)
    };
    let need_not_gain =
        |step: &Step| by_threshold(step) || matches!(step.aim, Aim::Readiness | Aim::Safety);
    let (allowance, why) = match plan.steps.iter().any(|step| step.aim == Aim::Space) {
        true => (MAX_SLOWDOWN_FOR_SPACE + TOLERANCE, Rejection::Slows),
        false => (0.0, Rejection::NoGain),
    };
    let is_fast_enough = plan.predicted.after_ms <= plan.predicted.before_ms * (1.0 + allowance)
        || plan.steps.iter().any(need_not_gain);
    if plan.steps.len() > if automatic { policy.max_steps } else { MAX_STEPS } {
        Err(Rejection::StepLimit)
    } else if automatic && plan.bytes() > policy.max_plan_bytes {
        Err(Rejection::ByteLimit)
    } else if automatic && shut && !windows.is_empty() {
        Err(Rejection::CopyWindow)
    } else if plan.purpose != Purpose::Requested && !is_fast_enough {
        Err(why)
    } else {
        Ok(())
    }
}

struct Replay<'a> {
    snapshot: &'a Snapshot,
    policy: &'a Policy,
    purpose: Purpose,
    ledger: Ledger<'a>,
    claims: Claims<'a>,
    in_flight: FxHashSet<&'a str>,
    /// For each step done, a bit for every step that is sure to have ended before it starts.
    awaited: Vec<Vec<u64>>,
    /// The latest step on each volume.
    last_steps: FxHashMap<&'a str, usize>,
    /// For each drive, the steps that free space on it, and how much.
    departures: FxHashMap<&'a str, Vec<(usize, i128)>>,
}

/// What a step adds to each drive: bytes, and bytes with their growth.
type Growth<'a> = BTreeMap<&'a str, (i128, i128)>;

fn has_bit(bits: &[u64], position: usize) -> bool {
    bits[position / 64] >> (position % 64) & 1 == 1
}

impl<'a> Replay<'a> {
    fn well_formed(&self, holds: bool, problem: impl FnOnce() -> String) -> Result<(), Violation> {
        if holds {
            Ok(())
        } else {
            Err(Violation::Malformed { step: self.awaited.len(), problem: problem() })
        }
    }

    fn keeps(&self, holds: bool, constraint: Rejection, subject: &str) -> Result<(), Violation> {
        let step = self.awaited.len();
        if holds {
            Ok(())
        } else {
            Err(Violation::Constraint { step, subject: subject.into(), constraint })
        }
    }

    fn step(&mut self, step: &'a Step) -> Result<(), Violation> {
        let position = self.awaited.len();
        self.check_shape(step)?;
        let mut awaited = vec![0u64; position.div_ceil(64)];
        for &earlier in &step.waits_for {
            self.well_formed(earlier < position, || {
                "waits for a step that is not before it".into()
            })?;
            awaited.iter_mut().zip(&self.awaited[earlier]).for_each(|(bits, more)| *bits |= more);
            awaited[earlier / 64] |= 1 << (earlier % 64);
        }

        let nodes_before = self.ledger.node_load.clone();
        let (mut growth, mut bytes) = (Growth::new(), 0);
        for task in &step.tasks {
            self.check_task(task)?;
            self.check_siblings(step, task)?;
            if let Some(earlier) = self.last_steps.insert(&task.volume, position) {
                self.well_formed(earlier < position && has_bit(&awaited, earlier), || {
                    format!(
                        "does not wait for step {}, which also moves {}",
                        earlier + 1,
                        task.volume
                    )
                })?;
            }
            bytes += self.carry_out(step.kind, task, &mut growth)?;
        }
        self.well_formed(bytes <= step.bytes.into() || self.purpose != Purpose::Automatic, || {
            format!("copies {bytes} bytes and states {}", step.bytes)
        })?;
        self.check_room(step.kind, &growth, &awaited)?;
        if step.aim == Aim::Space {
            self.check_relief(step, &growth)?;
        }
        for ceiling in &self.snapshot.ceilings {
            let [was, is] =
                [&nodes_before, &self.ledger.node_load].map(|loads| &loads[&*ceiling.node]);
            let holds = was.iter().zip(is).all(|(was, is)| {
                ceiling.utilization(is) <= ceiling.utilization(was).max(1.0) * (1.0 + TOLERANCE)
            });
            self.keeps(holds, Rejection::NodeCeiling, &ceiling.node)?;
        }
        self.awaited.push(awaited);
        Ok(())
    }

    fn check_shape(&self, step: &Step) -> Result<(), Violation> {
        use StepKind::{Demote, Drain, Move, Promote, Rebuild, Swap};
        let work: Vec<&Work> = step.tasks.iter().map(|task| &task.work).collect();
        let fits = match (step.kind, work.as_slice()) {
            (Promote | Demote, [Work::MovePages { .. }]) | (Move, [Work::MoveHome { .. }]) => true,
            (Drain, [Work::Rebuild { .. }]) => false,
            (Drain, [_]) | (Move, [Work::Vacate { .. }]) | (Rebuild, [Work::Rebuild { .. }]) => {
                self.purpose == Purpose::Requested
            }
            (Swap, [Work::MoveHome { from: a, to: b }, Work::MoveHome { from: c, to: d }]) => {
                let only = |of: &[String], without: &[String]| -> Vec<String> {
                    of.iter().filter(|drive| !without.contains(drive)).cloned().collect()
                };
                only(a, b) == only(d, c) && only(b, a) == only(c, d)
            }
            _ => false,
        };
        self.well_formed(fits, || format!("has tasks that do not make a {}", step.kind))
    }

    fn check_task(&self, task: &Task) -> Result<(), Violation> {
        let name = task.volume.as_str();
        self.well_formed(self.ledger.volumes.contains_key(name), || {
            format!("moves {name:?}, which does not exist")
        })?;
        let now = &self.ledger.volumes[name];
        let named = match &task.work {
            Work::MovePages { pages, to } => {
                let distinct = pages.iter().collect::<FxHashSet<_>>().len() == pages.len();
                self.well_formed(distinct && !pages.is_empty(), || {
                    "lists no page, or one twice".into()
                })?;
                let within = |page: &crate::ids::PageIndex| {
                    u64::from(page.0) * self.snapshot.page_bytes.bytes() < now.volume.size_bytes
                        || now.volume.pages.iter().flat_map(|g| &g.pages).any(|p| p.index == *page)
                };
                self.well_formed(pages.iter().all(within), || {
                    format!("lists a page past the end of {name}")
                })?;
                to.as_slice()
            }
            Work::MoveHome { from, to } => {
                self.well_formed(from == now.home, || {
                    format!(
                        "moves {name} from {}, but its home is {}",
                        from.join(","),
                        now.home.join(",")
                    )
                })?;
                let distinct = to.iter().collect::<FxHashSet<_>>().len() == to.len();
                let is_new = distinct && (1..=MAX_STRIPES).contains(&to.len()) && to != from;
                self.well_formed(is_new, || {
                    format!("does not give {name} a new home of different drives")
                })?;
                to.as_slice()
            }
            Work::Rebuild { to } => to.as_slice(),
            Work::Vacate { drive } => {
                self.well_formed(!now.is_home(drive), || format!("vacates the home of {name}"))?;
                std::slice::from_ref(drive)
            }
        };
        for drive in named {
            self.well_formed(self.ledger.drives.contains_key(&**drive), || {
                format!("uses {drive:?}, which does not exist")
            })?;
        }
        for drive in now.home {
            self.keeps(self.ledger.drives[&**drive].online, Rejection::Offline, drive)?;
        }
        if self.purpose != Purpose::Requested {
            self.keeps(!now.volume.pinned, Rejection::Pinned, name)?;
            let is_stale = now.volume.replica.as_ref().is_some_and(|replica| replica.stale);
            self.keeps(!is_stale, Rejection::Stale, name)?;
            self.keeps(!now.volume.busy && !self.in_flight.contains(name), Rejection::Busy, name)?;
            let settled = now.volume.moved_unix_seconds.is_none_or(|moved| {
                self.snapshot.unix_seconds.saturating_sub(moved) as f64
                    >= self.policy.settle_seconds
            });
            self.keeps(
                settled || !matches!(task.work, Work::MoveHome { .. }),
                Rejection::Settling,
                name,
            )?;
        }
        Ok(())
    }

    /// Nothing goes to a node or zone that another replica of the volume claims. Where replicas
    /// share one already, each may go on using the nodes of its own home, which makes nothing worse.
    fn check_siblings(&mut self, step: &Step, task: &'a Task) -> Result<(), Violation> {
        let &VolumeState { volume, home, .. } = &self.ledger.volumes[&*task.volume];
        let Some(replica) = &volume.replica else { return Ok(()) };
        for other in step.tasks.iter().filter(|other| other.volume != task.volume) {
            let partner = self.ledger.volumes.get(&*other.volume);
            let of = partner.and_then(|it| it.volume.replica.as_ref()).map(|it| &it.of);
            self.keeps(of != Some(&replica.of), Rejection::SharesNode, &other.volume)?;
        }
        for target in task.work.targets() {
            let node = &self.ledger.drives[&**target].node;
            let is_own = step.kind != StepKind::Rebuild
                && home.iter().any(|drive| self.ledger.drives[&**drive].node == *node);
            self.keeps(
                is_own || !self.claims.is_taken(volume, node),
                Rejection::SharesNode,
                target,
            )?;
            self.claims.add(volume, node);
        }
        Ok(())
    }

    /// Does a task, checks where its data went, and gives the least that it must copy.
    fn carry_out(
        &mut self,
        kind: StepKind,
        task: &'a Task,
        growth: &mut Growth<'a>,
    ) -> Result<i128, Violation> {
        let earlier = self.ledger.volumes[&*task.volume].clone();
        let old_home = earlier.home;
        let (before, after) = self.ledger.carry_out(&task.volume, &task.work);
        let now = &self.ledger.volumes[&*task.volume];
        let owner = &self.ledger.drives[&*now.home[0]].node;
        self.check_backing(kind, &earlier, now)?;
        let mut copied = 0;
        for name in before.keys().chain(after.keys()).copied().collect::<BTreeSet<_>>() {
            let [was, is]: [Holding; 2] =
                [&before, &after].map(|h| h.get(name).copied().unwrap_or_default());
            let added = growth.entry(name).or_default();
            *added =
                (added.0 + is.bytes - was.bytes, added.1 + is.reserved_bytes - was.reserved_bytes);
            copied += (is.bytes - was.bytes).max(0);

            let (drive, was_home) = (self.ledger.drives[name], old_home.iter().any(|d| d == name));
            let receives = is.bytes > was.bytes || (now.is_home(name) && !was_home);
            self.keeps(
                drive.online || (is.bytes == was.bytes && !receives),
                Rejection::Offline,
                name,
            )?;
            if receives {
                let tiers = &now.volume.allowed_tiers;
                let tier_allowed = was_home || tiers.is_empty() || tiers.contains(&drive.tier);
                let near = now.volume.locality == Locality::Cluster || drive.node == *owner;
                let under_cap = kind != StepKind::Promote
                    || self.ledger.peak_utilization(name)
                        <= self.policy.utilization_cap + TOLERANCE;
                self.keeps(!drive.draining, Rejection::Draining, name)?;
                self.keeps(tier_allowed, Rejection::TierNotAllowed, name)?;
                self.keeps(near, Rejection::Locality, &task.volume)?;
                self.keeps(under_cap, Rejection::UtilizationCap, name)?;
            }
        }
        if now.volume.locality == Locality::Node && now.home != old_home {
            let together = now.home.iter().all(|drive| self.ledger.drives[&**drive].node == *owner);
            self.keeps(together, Rejection::Locality, &task.volume)?;
        }
        Ok(copied)
    }

    /// Only an operator's move takes a page from a durable drive to memory, and only that or a
    /// drain takes one of a volume whose home is real to an emulated drive.
    fn check_backing(
        &self,
        kind: StepKind,
        earlier: &VolumeState<'a>,
        now: &VolumeState<'a>,
    ) -> Result<(), Violation> {
        let (drives, is_requested) = (&self.ledger.drives, self.purpose == Purpose::Requested);
        if is_requested && kind == StepKind::Move {
            return Ok(());
        }
        let is_real = |name: &String| !drives[&**name].volatile && !drives[&**name].emulated;
        let may_be_emulated = is_requested || !earlier.home.iter().all(is_real);
        for (from, to) in earlier.routes_to(now) {
            self.keeps(drives[from].volatile || !drives[to].volatile, Rejection::Volatile, to)?;
            self.keeps(may_be_emulated || !drives[to].emulated, Rejection::Emulated, to)?;
        }
        Ok(())
    }

    /// A step for space takes bytes from one drive to another of its tier, and leaves that one
    /// emptier than the first was.
    fn check_relief(&self, step: &Step, growth: &Growth<'a>) -> Result<(), Violation> {
        let fill = |name: &str, added_bytes: i128| {
            let capacity_bytes = self.ledger.drives[name].capacity_bytes.max(1);
            (self.ledger.usage[name].bytes - added_bytes) as f64 / capacity_bytes as f64
        };
        let source = growth.iter().min_by_key(|(_, added)| added.0).filter(|(_, it)| it.0 < 0);
        let Some((&source, &(added_bytes, _))) = source.filter(|_| step.kind == StepKind::Move)
        else {
            return self.well_formed(false, || "is for space, and moves no home's bytes".into());
        };
        for (&target, _) in growth.iter().filter(|(_, added)| added.0 > 0) {
            let is_same_tier = self.ledger.drives[target].tier == self.ledger.drives[source].tier;
            self.keeps(is_same_tier, Rejection::TierNotAllowed, target)?;
            self.keeps(fill(target, 0) < fill(source, added_bytes), Rejection::NoRelief, target)?;
        }
        Ok(())
    }

    fn check_room(
        &mut self,
        kind: StepKind,
        growth: &Growth<'a>,
        awaited: &[u64],
    ) -> Result<(), Violation> {
        let moves_home = matches!(kind, StepKind::Move | StepKind::Swap);
        for (&name, &(bytes, reserved_bytes)) in growth {
            let (capacity, usage) =
                (i128::from(self.ledger.drives[name].capacity_bytes), self.ledger.usage[name]);
            // Space is only sure to be free if the step that frees it has been waited for.
            let departures = self.departures.get(name).into_iter().flatten();
            let unsure: i128 =
                departures.filter(|(step, _)| !has_bit(awaited, *step)).map(|d| d.1).sum();
            self.keeps(bytes <= 0 || usage.bytes + unsure <= capacity, Rejection::NoRoom, name)?;
            if moves_home && self.purpose != Purpose::Requested {
                self.keeps(
                    reserved_bytes <= 0 || usage.reserved_bytes <= capacity,
                    Rejection::NoRoom,
                    name,
                )?;
            }
            if bytes < 0 {
                self.departures.entry(name).or_default().push((self.awaited.len(), -bytes));
            }
        }
        Ok(())
    }
}
