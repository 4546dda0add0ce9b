//! Adds replicas to volumes, and clears the way for them.
//!
//! Every replica but a volume's first is added as a stale one. The primary then fills it unasked, so
//! the job of a rebuild only records it, and shows its progress.

use std::collections::BTreeSet;

use ballast_model::ids::{DriveId, OwnerEpoch, ReplicaId, VolumeId};
use ballast_model::membership::{Membership, Transition};
use ballast_model::plan::{Aim, PLAN_VERSION, Plan, Purpose, Step, StepKind, Task, Work};

use super::{Replicas, Wait, health, nodes};
use crate::host;
use crate::leader::Checked;
use crate::state::intent::{Change, Intent, Origin, Outline, Phase, ReplicaRecord, Replication};
use crate::state::observed::Observations;

/// A new volume, with a further replica on each of `homes`.
pub fn create(
    intent: &Intent,
    volume: VolumeId,
    first: ReplicaRecord,
    homes: &[Vec<DriveId>],
) -> Change {
    let nodes = nodes::at_home(intent, &first);
    let mut change = Change::of_replica(volume.first_replica(), first);
    if !homes.is_empty() {
        begin(intent, &mut change, volume, nodes);
    }
    for home in homes {
        add(intent, &mut change, volume, home.clone());
    }
    change
}

/// Gives a volume with one replica a membership, and confines that replica to `nodes`.
fn begin(intent: &Intent, change: &mut Change, volume: VolumeId, nodes: nodes::Nodes) {
    let replication = Some(Replication::first(volume, nodes, host::now()));
    intent.edit_replica(change, volume.first_replica(), |it| it.replication = replication);
    change.memberships.insert(volume, Some(Membership::of(volume.first_replica())));
}

/// Adds a stale replica, and returns its name.
fn add(intent: &Intent, change: &mut Change, volume: VolumeId, home: Vec<DriveId>) -> String {
    let known = intent.records_of(volume).map(|(id, _)| id);
    let known = BTreeSet::from_iter(known.chain(change.replicas.keys().copied()));
    known.iter().for_each(|&id| intent.edit_replication(change, id, |it| it.last_serial += 1));
    let primary = intent.membership_after(change, volume).map(|membership| membership.primary);
    let primary = primary.and_then(|id| intent.replica_after(change, id));
    let mut replica = ReplicaRecord {
        phase: Phase::Creating,
        owner: intent.drives()[&home[0]].node.clone(),
        owner_epoch: OwnerEpoch(1),
        home,
        home_revision: 1,
        moved: None,
        revivals: 0,
        succession: None,
        ..primary.expect("a volume has a membership before it gets a second replica").clone()
    };
    let nodes = nodes::at_home(intent, &replica);
    if let Some(it) = &mut replica.replication {
        (it.serial, it.nodes, it.leaving, it.last_in_sync) =
            (it.last_serial, nodes, BTreeSet::new(), None);
    }
    let (id, name) = (ReplicaId::from_u128(host::random()), replica.replica_name());
    change.replicas.insert(id, Some(replica));
    intent.swap(change, volume, Transition::Add(id));
    name
}

/// The next step towards a replica on `home`: a change, a plan to start with it, and what the volume
/// then waits for.
pub fn towards(
    intent: &Intent,
    observations: &Observations,
    replicas: &Replicas,
    volume: VolumeId,
    home: Vec<DriveId>,
) -> (Change, Option<Checked>, Option<Wait>) {
    let (primary, mut change) = (intent.primary(volume), Change::default());
    if intent.membership(volume).is_none() {
        begin(intent, &mut change, volume, nodes::needed(intent, observations, primary));
        return (change, None, None);
    }
    let targets = Vec::from_iter(home.iter().map(|drive| &intent.drives()[drive].node));
    let is_in_the_way = |node: &_| targets.iter().any(|target| intent.share_fate(target, node));
    for (id, replica) in intent.replicas_of(volume) {
        let Some(node) = nodes::held(intent, id).into_iter().find(is_in_the_way) else { continue };
        if replicas.may_be_replaced_in_place(intent, observations, id) {
            intent.remove_replica(&mut change, id, "no other node is free for its replacement");
            return (change, None, None);
        }
        let jobs = intent.active_jobs_of(id).filter(|(_, it)| intent.origin(it) == Origin::Planner);
        intent.cancel(&mut change, jobs, &format!("a rebuild needs node {node}"));
        let held = observations.volume(id).into_iter().flat_map(|seen| seen.drives());
        let held = held.filter(|it| {
            intent
                .drives()
                .get(it)
                .is_some_and(|it| it.retired.is_none() && is_in_the_way(&it.node))
        });
        let vacate = |drive| {
            let name = intent.drive_name(drive);
            let pages = observations.pages_on(id, |it| it == drive).unwrap_or(0);
            let task =
                Task { volume: replica.replica_name(), work: Work::Vacate { drive: name.clone() } };
            let reason = format!(
                "The pages of {} on {name} go home, because only node {node} is free for another replica.",
                task.volume
            );
            step(intent, StepKind::Demote, task, pages, (&[drive], &replica.home), reason)
        };
        let steps = Vec::from_iter(held.map(vacate));
        let is_idle = intent.active_jobs_of(id).all(|(_, it)| intent.origin(it) == Origin::Planner);
        return (change, plan(steps).filter(|_| is_idle), Some(Wait::Room(node)));
    }

    let to = Vec::from_iter(home.iter().map(|&drive| intent.drive_name(drive)));
    let name = add(intent, &mut change, volume, home.clone());
    let record = intent.volume(volume);
    let faults =
        intent.siblings(primary).filter_map(|(id, _)| health::fault(intent, observations, id));
    let cause = faults.map(|fault| format!(", and {fault}")).next().unwrap_or_default();
    let reason = format!(
        "{} gets a replica on {}, because it should have {}{cause}.",
        record.name,
        to.join(","),
        record.replica_count
    );
    let pages = observations.volume(primary).map_or(0, |seen| seen.allocated_pages());
    let task = Task { volume: name, work: Work::Rebuild { to } };
    let step = step(intent, StepKind::Rebuild, task, pages, (&record.home, &home), reason);
    (change, plan(vec![step]), None)
}

pub(in crate::leader) fn step(
    intent: &Intent,
    kind: StepKind,
    task: Task,
    pages: u64,
    (from, to): (&[DriveId], &[DriveId]),
    reason: String,
) -> (Step, Outline) {
    let (policy, bytes) =
        (intent.policy(), pages.saturating_mul(intent.cluster().page_size.bytes()));
    let rate = policy.drive_copy_bytes_per_second.min(policy.link_copy_bytes_per_second);
    let step = Step {
        kind,
        aim: Aim::Safety,
        tasks: vec![task],
        waits_for: Vec::new(),
        bytes,
        copy_seconds: bytes as f64 / rate as f64,
        penalty_seconds: 0.0,
        payback_seconds: None,
        predicted: Default::default(),
        drives: Vec::new(),
        added_nodes: Vec::new(),
        reason,
        rejected: Vec::new(),
    };
    let names = |drives: &[DriveId]| drives.iter().map(|&it| intent.drive_name(it)).collect();
    (step, Outline { sources: names(from), targets: names(to), crosses_nodes: true })
}

/// `None` if there are no steps.
pub(in crate::leader) fn plan(steps: Vec<(Step, Outline)>) -> Option<Checked> {
    let (steps, outlines): (Vec<_>, _) = steps.into_iter().unzip();
    let plan = Plan {
        version: PLAN_VERSION,
        purpose: Purpose::Requested,
        summary: steps.first()?.reason.clone(),
        predicted: Default::default(),
        steps,
        rejected: Vec::new(),
    };
    Some(Checked { plan, outlines })
}
