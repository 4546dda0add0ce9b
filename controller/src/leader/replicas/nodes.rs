//! Keeps the replicas of a volume on different nodes, and in different zones.
//!
//! A replica's owner reserves slots only on the nodes of its list. A node goes on the list with the
//! start of a job that needs it. Once no page needs it, it is `leaving`, and it is free for another
//! replica only when the owner has confirmed the shorter list and no longer claims the node.

use std::collections::BTreeSet;

use ballast_model::ids::ReplicaId;
use ballast_model::name::Name;
use ballast_model::plan::Work;

use super::health;
use crate::leader::Refusal;
use crate::state::intent::{Change, Intent, JobRecord, JobState, ReplicaRecord};
use crate::state::observed::Observations;

pub(crate) type Nodes = BTreeSet<Name>;

/// Why a job cannot have a node.
pub(in crate::leader) enum Clash {
    /// Another replica is on its way out of the node.
    Passing(String),
    Lasting(String),
}

/// The nodes of a replica's owner and home.
pub fn at_home(intent: &Intent, replica: &ReplicaRecord) -> Nodes {
    let home = replica.home.iter().map(|drive| &intent.drives()[drive]);
    let home = home.filter(|drive| drive.retired.is_none()).map(|drive| &drive.node);
    home.chain([&replica.owner]).cloned().collect()
}

/// The nodes of a replica's owner, home and pages.
pub fn in_use(intent: &Intent, observations: &Observations, id: ReplicaId) -> Nodes {
    let drives = health::drives(intent, observations, id).filter_map(|it| intent.drives().get(&it));
    let nodes = drives.filter(|drive| drive.retired.is_none()).map(|drive| &drive.node);
    nodes.chain([&intent.replicas()[&id].owner]).cloned().collect()
}

/// The nodes that the records set aside for a replica.
pub fn held(intent: &Intent, id: ReplicaId) -> Nodes {
    held_by(intent, &intent.replicas()[&id])
}

fn held_by(intent: &Intent, replica: &ReplicaRecord) -> Nodes {
    let listed = replica.replication.iter().flat_map(|it| it.nodes.iter().chain(&it.leaving));
    listed.cloned().chain(at_home(intent, replica)).collect()
}

/// The nodes on which a job puts a replica's pages, other than by sending them home.
pub fn targets<'a>(
    intent: &'a Intent,
    job: &'a JobRecord,
    id: ReplicaId,
) -> impl Iterator<Item = &'a Name> {
    let tasks = intent.tasks(job).filter(move |&(of, _)| of == id);
    let drives = tasks.flat_map(|(_, task)| match &task.work {
        Work::MoveHome { to, .. } | Work::Rebuild { to } => to.as_slice(),
        Work::MovePages { to, .. } => to.as_slice(),
        Work::Vacate { .. } => &[],
    });
    drives.map(|name| &intent.drives()[&intent.plans()[&job.plan].drive_ids[name]].node)
}

/// The nodes that a replica uses, and those to which its running jobs take it.
pub fn needed(intent: &Intent, observations: &Observations, id: ReplicaId) -> Nodes {
    let running = intent.active_jobs_of(id).filter(|(_, job)| job.state == JobState::Running);
    let mut nodes = in_use(intent, observations, id);
    nodes.extend(running.flat_map(|(_, job)| targets(intent, job, id)).cloned());
    nodes
}

fn shared(intent: &Intent, sibling: &ReplicaRecord, node: &Name, theirs: &Name) -> String {
    let (name, owner) = (&sibling.name, &sibling.owner);
    let place = match intent.zone(node).filter(|_| node != theirs) {
        Some(zone) => format!("node {theirs}, which is in zone {zone} like node {node}"),
        None => format!("node {node}"),
    };
    format!("replicas share no node or zone, and the one of {name} that {owner} owns uses {place}")
}

/// Refuses an operator's move to where another replica of the volume is.
pub(in crate::leader) fn check_move<'a>(
    intent: &Intent,
    observations: &Observations,
    id: ReplicaId,
    targets: impl Iterator<Item = &'a Name>,
) -> Result<(), Refusal> {
    let own = held(intent, id);
    for node in targets.filter(|&node| !own.contains(node)) {
        for (other, sibling) in intent.siblings(id) {
            let theirs = needed(intent, observations, other);
            if let Some(theirs) = theirs.iter().find(|theirs| intent.share_fate(node, theirs)) {
                return Err(Refusal::Conflict(shared(intent, sibling, node, theirs)));
            }
        }
    }
    Ok(())
}

/// Adds the nodes that a job needs to the lists of its replicas, or else adds nothing.
pub(in crate::leader) fn claim(
    intent: &Intent,
    observations: &Observations,
    change: &mut Change,
    job: &JobRecord,
) -> Result<(), Clash> {
    let mut claims = Vec::new();
    for &id in &job.volumes {
        let own = intent.replica_after(change, id).and_then(|it| it.replication.as_ref());
        let Some(own) = own else { continue };
        for node in targets(intent, job, id).filter(|&node| !own.nodes.contains(node)) {
            for (other, stored) in intent.siblings(id) {
                let sibling = intent.replica_after(change, other).unwrap_or(stored);
                let held = held_by(intent, sibling);
                let Some(theirs) = held.iter().find(|it| intent.share_fate(node, it)) else {
                    continue;
                };
                let is_leaving = !needed(intent, observations, other).contains(theirs)
                    && observations.served_volume(other).is_some();
                return Err(match is_leaving {
                    true => Clash::Passing(format!(
                        "waiting for another replica to leave node {theirs}"
                    )),
                    false => Clash::Lasting(shared(intent, sibling, node, theirs)),
                });
            }
            claims.push((id, node));
        }
    }
    for (id, node) in claims {
        intent.edit_replication(change, id, |it| {
            it.leaving.remove(node);
            it.nodes.insert(node.clone());
        });
    }
    Ok(())
}

/// Adds that a replica's list has only the nodes that it needs. `claimed` is what its owner claims
/// under the present list.
pub(super) fn shrink(
    intent: &Intent,
    observations: &Observations,
    change: &mut Change,
    id: ReplicaId,
    claimed: &Nodes,
) {
    let needed = needed(intent, observations, id);
    // A drive can move to another node, and take the replica's home along.
    let is_free = |node: &Name| {
        intent
            .siblings(id)
            .all(|(it, _)| !held(intent, it).iter().any(|it| intent.share_fate(node, it)))
    };
    let home = at_home(intent, &intent.replicas()[&id]);
    intent.edit_replication(change, id, |it| {
        let mut nodes = &it.nodes & &needed;
        nodes.extend(home.into_iter().filter(|node| !it.nodes.contains(node) && is_free(node)));
        if !nodes.is_empty() {
            it.leaving = &(claimed | &it.nodes) - &nodes;
            it.nodes = nodes;
        }
    });
}
