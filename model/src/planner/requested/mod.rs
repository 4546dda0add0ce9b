//! Plans for what an operator asks: a move of one volume, or a drain of one drive.
//!
//! They need not pay, and they move pinned volumes. A busy volume is planned from where its tasks
//! in flight will leave it, so the dispatcher must hold its step until those have ended.
//!
//! A move goes where the operator says. A drain chooses its own targets, so it puts nothing durable
//! in memory, and takes a volume from a real home to an emulated drive only as a last resort.

mod drain;

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::PlanError;
use super::balance::Part;
use super::cluster::{Cluster, Space};
use super::draft::{Draft, Limits, Proposal};
use super::facts::Facts;
use super::index::VolumeIndex;
use super::layout::Layout;
use crate::plan::{Plan, Purpose, Rejected, Rejection, StepKind, Work};
use crate::policy::Policy;
use crate::snapshot::{Locality, MAX_STRIPES, Snapshot, Volume};

/// The most volumes that a drain's plan lists as unable to move.
const MAX_STUCK_VOLUMES: usize = 20;

/// Plans the move of a volume to a new home of one drive or several.
/// A move to the home that it has gathers its pages there, and is empty if they all are.
pub fn plan_move(
    snapshot: &Snapshot,
    policy: &Policy,
    volume: &str,
    home: &[String],
) -> Result<Plan, PlanError> {
    let facts = Facts::new(snapshot, policy, Purpose::Requested)?;
    let index = facts.volumes.indices().find(|&index| facts.volume_name(index) == volume);
    let index = index.ok_or_else(|| PlanError::NoVolume(volume.to_owned()))?;
    let repeats = || (1..home.len()).any(|end| home[..end].contains(&home[end]));
    if home.is_empty() || home.len() > MAX_STRIPES || repeats() {
        return Err(PlanError::BadHome);
    }
    home.iter().try_for_each(|name| facts.find_drive(name).map(drop))?;

    let mut draft = Draft::new(Cluster::new(&facts), Limits::NONE);
    let mut mover = Mover::new(&mut draft, index, StepKind::Move);
    let moved = match mover.volume.home == home {
        true => mover.gather(),
        false => mover.move_home(home.to_vec(), Space::Free),
    };
    moved.map_err(|reason| PlanError::Refused {
        what: format!("move {volume} to {}", home.join(",")),
        reason,
    })?;
    Ok(draft.finish(Vec::new(), || format!("{volume} is already on {}.", home.join(","))))
}

/// Plans to empty a drive: a new home for each volume that lives on it, and another place for
/// the pages that were promoted to it. The plan is empty if the drive is.
///
/// A volume that cannot move is listed as rejected, and is an error only if nothing else can.
pub fn plan_drain(snapshot: &Snapshot, policy: &Policy, drive: &str) -> Result<Plan, PlanError> {
    let facts = Facts::new(snapshot, policy, Purpose::Requested)?;
    let source = facts.find_drive(drive)?;
    let mut draft = Draft::new(Cluster::new(&facts), Limits::NONE);

    // The largest go first, while there is most choice.
    let mut volumes = draft.cluster.drives[source].volumes.clone();
    volumes.sort_by_key(|&volume| {
        let layout = &draft.cluster.layouts[volume];
        let part = layout.position(source).map(|position| Part { volume, position });
        let cluster = &draft.cluster;
        (Reverse(part.map(|p| (p.piece(cluster).bytes(), p.provisioned_bytes(cluster)))), volume)
    });
    let mut stuck = Vec::new();
    for volume in volumes {
        let stripe = draft.cluster.layouts[volume].home().iter().position(|p| p.drive == source);
        let mut mover = Mover::new(&mut draft, volume, StepKind::Drain);
        let moved = match stripe {
            Some(stripe) => mover.replace_stripe(stripe),
            None => mover.clear_pages(source),
        };
        if let Err(reason) = moved
            && stuck.len() < MAX_STUCK_VOLUMES
        {
            let candidate = format!("move {} off {drive}", facts.volume_name(volume));
            stuck.push(Rejected { candidate, gain_ms: 0.0, reason, wait_seconds: None });
        }
    }
    if let Some(first) = stuck.first().filter(|_| draft.steps.is_empty()) {
        return Err(PlanError::Refused { what: first.candidate.clone(), reason: first.reason });
    }
    Ok(draft.finish(stuck, || format!("{drive} holds nothing that has yet to move.")))
}

/// Adds steps for one volume, and follows where they leave its pages.
struct Mover<'d, 'a> {
    draft: &'d mut Draft<'a>,
    index: VolumeIndex,
    volume: Volume,
    kind: StepKind,
}

impl<'d, 'a> Mover<'d, 'a> {
    fn new(draft: &'d mut Draft<'a>, index: VolumeIndex, kind: StepKind) -> Self {
        let volume = draft.cluster.after_in_flight(index).into_owned();
        Self { draft, index, volume, kind }
    }

    fn push(&mut self, work: Work, space: Space) -> Result<(), Rejection> {
        let facts = self.draft.cluster.facts;
        let mut volume = self.volume.clone();
        volume.apply(&work, &facts.snapshot.drives);
        let (old, new) =
            (&self.draft.cluster.layouts[self.index], Layout::of(facts, self.index, &volume));

        let sources = old.bytes_beyond(&new).map(|(drive, _)| drive);
        let home = old.home().iter().map(|piece| piece.drive);
        if sources.chain(home).any(|drive| !facts.snapshot.drives[drive].online) {
            return Err(Rejection::Offline);
        }
        let joining = new.home().iter().map(|piece| piece.drive).filter(|&d| !old.is_home(d));
        for drive in new.bytes_beyond(old).map(|(drive, _)| drive).chain(joining) {
            let tiers = if old.is_home(drive) { &[] } else { volume.allowed_tiers.as_slice() };
            facts.refusal(drive, tiers).map_or(Ok(()), Err)?;
            if volume.locality == Locality::Node
                && facts.node_of(drive) != facts.node_of(new.owner())
            {
                return Err(Rejection::Locality);
            }
        }
        if self.kind == StepKind::Drain {
            // Pages that go home, or into another number of stripes, may reach any drive of the home.
            let scatters = match &work {
                Work::MoveHome { from, to } => from.len() != to.len(),
                Work::MovePages { to, .. } => to.is_none(),
                Work::Vacate { .. } | Work::Rebuild { .. } => true,
            };
            let home = new.home().iter().map(|piece| piece.drive);
            let home = home.filter(|&drive| scatters || !old.is_home(drive));
            let mut targets = new.bytes_beyond(old).map(|(drive, _)| drive).chain(home);
            let is_volatile = |to| facts.backing_refusal(old, to) == Some(Rejection::Volatile);
            let named = match &work {
                Work::MovePages { to: Some(name), .. } => Some(facts.drive(name)),
                _ => None,
            };
            if targets.any(is_volatile) || named.is_some_and(is_volatile) {
                return Err(Rejection::Volatile);
            }
        }
        let change = vec![(self.index, new)];
        let step =
            self.draft.push(Proposal { kind: self.kind, change, work: vec![work], space })?;
        step.reason.insert_str(
            0,
            match step.kind {
                StepKind::Drain => "The drive is being drained. ",
                _ => "An operator asked for it. ",
            },
        );
        self.volume = volume;
        Ok(())
    }

    fn move_home(&mut self, to: Vec<String>, space: Space) -> Result<(), Rejection> {
        let facts = self.draft.cluster.facts;
        let node = |name: &String| facts.drives[facts.drive(name)].node;
        if self.volume.locality == Locality::Node
            && to.iter().any(|name| node(name) != node(&to[0]))
        {
            return Err(Rejection::Locality);
        }
        self.push(Work::MoveHome { from: self.volume.home.clone(), to }, space)
    }

    /// Brings home the pages that are elsewhere, such as those that a cancelled move left.
    fn gather(&mut self) -> Result<(), Rejection> {
        let holders = self
            .volume
            .pages
            .iter()
            .filter(|group| !group.pages.is_empty())
            .filter_map(|group| group.drive.clone());
        let away: BTreeSet<String> =
            holders.filter(|drive| !self.volume.home.contains(drive)).collect();
        away.into_iter().try_for_each(|drive| self.push(Work::Vacate { drive }, Space::Free))
    }
}
