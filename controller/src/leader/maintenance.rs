//! Takes nodes out of service: drains them, holds them, and says whether they can stop.
//!
//! A node's drain only marks its drives, and `drains` empties those. A hold is a time on the node's
//! record, during which `replicas` waits for the replicas that the node keeps away.

use std::collections::BTreeSet;
use std::time::Duration;

use ballast_model::ids::{DriveId, ReplicaId, VolumeId};
use ballast_model::name::Name;

use super::Refusal;
use super::replicas::{health, nodes};
use crate::host;
use crate::state::intent::{Change, DriveRecord, Intent, NodeRecord};
use crate::state::observed::Observations;

/// What an operator asks for a node.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Order {
    Drain,
    Undrain,
    /// No time at all ends a hold.
    Hold(Duration),
}

impl Intent {
    pub fn is_draining_node(&self, node: &Name) -> bool {
        self.nodes().get(node).is_some_and(|it| it.maintenance.draining)
    }

    fn is_held(&self, node: &Name) -> bool {
        self.nodes().get(node).is_some_and(|it| !it.retired && it.maintenance.held_until.is_some())
    }

    /// A node's drives that are not retired.
    pub fn drives_of_node(&self, node: &Name) -> impl Iterator<Item = (DriveId, &DriveRecord)> {
        let drives = self.drives().iter().map(|(&id, drive)| (id, drive));
        drives.filter(move |(_, drive)| drive.node == *node && drive.retired.is_none())
    }
}

pub(super) fn change(intent: &Intent, node: &Name, order: Order) -> Result<Change, Refusal> {
    intent.require_member(node)?;
    let (old, mut change) = (intent.find_node(node)?, Change::default());
    let mut new = old.maintenance.clone();
    match order {
        Order::Hold(time) => new.held_until = (!time.is_zero()).then(|| host::now() + time),
        Order::Drain if !new.draining => {
            new.draining = true;
            for (id, drive) in intent.drives_of_node(node) {
                if drive.draining {
                    new.separate_drains.insert(id);
                    continue;
                }
                change.drives.insert(id, DriveRecord { draining: true, ..drive.clone() });
                let jobs = intent.active_jobs().filter(|(_, job)| intent.fills(job, id));
                intent.cancel(&mut change, jobs, &format!("node {node} is draining"));
            }
        }
        Order::Undrain if new.draining => {
            new.draining = false;
            let separate = std::mem::take(&mut new.separate_drains);
            for (id, drive) in intent.drives_of_node(node).filter(|it| !separate.contains(&it.0)) {
                change.drives.insert(id, DriveRecord { draining: false, ..drive.clone() });
            }
        }
        Order::Drain | Order::Undrain => {}
    }
    if new != old.maintenance {
        change.nodes.insert(node.clone(), NodeRecord { maintenance: new, ..old.clone() });
    }
    Ok(change)
}

/// Begins or ends the drain of one drive, while its whole node is draining.
pub(super) fn drain_separately(
    intent: &Intent,
    id: DriveId,
    draining: bool,
) -> Result<Change, Refusal> {
    let node = &intent.drives()[&id].node;
    if !draining {
        return Err(Refusal::Conflict(format!(
            "all of node {node} is draining; end that with `ballast node undrain {node}`"
        )));
    }
    let mut record = intent.find_node(node)?.clone();
    let is_new = record.maintenance.separate_drains.insert(id);
    Ok(if is_new { Change::of_node(node, record) } else { Change::default() })
}

/// Ends the holds whose time is over.
pub(super) fn end_holds(intent: &Intent) -> Change {
    let (now, mut change) = (host::now(), Change::default());
    for (node, record) in intent.members() {
        if record.maintenance.held_until.is_some_and(|end| end <= now) {
            let mut record = record.clone();
            record.maintenance.held_until = None;
            change.nodes.insert(node.clone(), record);
        }
    }
    change
}

/// The held node that excuses a replica's absence. None does if the replica also lacks its owner or
/// a drive on a node that is not held, since it would then stay away after the maintenance.
pub(super) fn excusing_node<'a>(
    intent: &'a Intent,
    observations: &'a Observations,
    id: ReplicaId,
) -> Option<&'a Name> {
    let owner = (&intent.replicas()[&id].owner, observations.served_volume(id).is_some());
    let drives = health::drives(intent, observations, id).filter_map(|drive| {
        Some((&intent.drives().get(&drive)?.node, observations.drive(intent, drive).is_some()))
    });
    let mut held = None;
    for (node, is_online) in drives.chain([owner]) {
        if intent.is_held(node) {
            held = Some(node);
        } else if !is_online {
            return None;
        }
    }
    held
}

/// What stopping some nodes does to one volume.
pub(crate) enum Harm {
    /// It goes on with fewer replicas.
    Degraded,
    /// Its requests wait or fail, for this reason.
    Stopped(String),
}

/// `None` if the volume has no replica in sync that uses one of the nodes, or is moving to one.
pub(crate) fn harm_of_stop(
    intent: &Intent,
    observations: &Observations,
    stopping: &BTreeSet<Name>,
    volume: VolumeId,
) -> Option<Harm> {
    let stopping_node =
        |id| nodes::needed(intent, observations, id).into_iter().find(|it| stopping.contains(it));
    let replicas = || intent.replicas_of(volume).map(|(id, _)| id);
    let node = replicas().filter(|&id| intent.is_in_sync(id)).find_map(stopping_node)?;
    let others = Vec::from_iter(replicas().filter(|&id| stopping_node(id).is_none()));
    let left = others.iter().filter(|&&id| health::can_serve(intent, observations, id)).count();
    let needed = intent.volume(volume).min_replicas.max(1) as usize;
    Some(Harm::Stopped(match others.first() {
        _ if left >= needed => return Some(Harm::Degraded),
        _ if left > 0 => format!("its writes need {needed} replicas, and {left} would be left"),
        None if replicas().count() == 1 => format!("its only replica needs node {node}"),
        None => "each of its replicas needs one of the nodes".to_owned(),
        Some(&other) => {
            let fault = health::fault(intent, observations, other).unwrap_or_else(|| {
                format!("the one on node {} is not ready", intent.replicas()[&other].owner)
            });
            format!("no other replica can take over from the one that needs node {node}: {fault}")
        }
    }))
}
