//! An operator's repairs of volumes with replicas.
//!
//! A page map that is rebuilt from labels, an old copy of a drive, or zeros for lost pages, give a replica bytes that
//! may be old. Nothing tells its agent which, so such a replica never stays beside another. It is removed
//! if another is in sync. If it is the last one in sync, the others are removed instead.

use ballast_model::ids::{DriveId, ReplicaId};
use ballast_model::membership::Transition;
use ballast_model::name::Name;

use super::tending::View;
use super::{Forcing, health, nodes};
use crate::host;
use crate::leader::{OnMissingReports, Refusal};
use crate::state::intent::{Change, Intent, Phase};
use crate::state::observed::{Observations, Presence};

/// The change that makes a node's replica the primary, and what is lost by it. The change is empty
/// if an earlier call has made it.
pub fn force(
    intent: &Intent,
    observations: &Observations,
    request: &Forcing,
    on_missing: OnMissingReports,
) -> Result<(Change, String), Refusal> {
    let Forcing { name, node, .. } = request;
    let volume = intent.find_volume(name)?;
    let id = intent.find_replica(volume, node)?;
    let refuse = |why: String| Err(Refusal::Conflict(why));
    let Some(membership) = intent.membership(volume) else {
        return refuse(format!("{name} has only one replica"));
    };
    let replica = &intent.replicas()[&id];
    if membership.primary == id && membership.in_sync().count() == 1 && !replica.is_unconfirmed() {
        return Ok((
            Change::default(),
            "Nothing: it is already the primary, and the only replica in sync.".into(),
        ));
    }
    on_missing.require(intent, observations)?;
    let owner = |id| &intent.replicas()[&id].owner;
    if let Some(unheard) =
        membership.in_sync().map(owner).find(|it| observations.presence(it) == Presence::Unknown)
    {
        return Err(Refusal::Unavailable(format!("node {unheard} has not reported yet")));
    }
    if let Some(able) = membership.in_sync().find(|&id| health::can_serve(intent, observations, id))
    {
        return refuse(format!(
            "the replica of {name} on node {} is in sync and can serve, so none needs to be forced",
            owner(able)
        ));
    }
    let that = format!("the replica of {name} on node {node}");
    let Some(report) = observations.replication(id) else {
        return refuse(format!("{that} is not online, so it could not serve"));
    };
    let is_in_sync = membership.is_in_sync(id);
    if !replica.was_built() && !is_in_sync {
        return refuse(format!("{that} was never built, so it holds only part of the volume"));
    } else if report.mixed && !is_in_sync {
        return refuse(format!(
            "{that} was being resynchronised, so it is a mix of old and new that the volume never held"
        ));
    }

    let others = membership.in_sync().filter(|&other| other != id).map(|it| owner(it).as_str());
    let others = Vec::from_iter(others).join(" and ");
    let fell_behind = replica.replication.as_ref().and_then(|it| it.last_in_sync);
    let age = fell_behind.and_then(|at| host::now().duration_since(at).ok()).unwrap_or_default();
    let mut loss = match (is_in_sync, replica.is_unconfirmed()) {
        (false, _) => format!(
            "Every write since {that} fell behind, about {} min ago, is lost. The replica on \
             {others} has those writes, and is overwritten if it returns.",
            age.as_secs().div_ceil(60)
        ),
        (true, true) => format!(
            "The rebuilt store cannot tell whether {that} fell behind. If the replica on {others} \
             went on without it, those writes are lost, and it is overwritten if it returns."
        ),
        (true, false) => format!(
            "No write is missing from {that}, but it may be damaged: {}. What it cannot read is \
             lost, and the replica on {others} is overwritten.",
            health::fault(intent, observations, id)
                .unwrap_or_else(|| "it has not taken over from a primary that cannot serve".into())
        ),
    };
    loss.push_str(" The next flush of a connected client fails.");
    let mut change = Change::default();
    intent.swap(&mut change, volume, Transition::Force(id));
    intent.edit_replications(&mut change, volume, |it| {
        (it.unconfirmed, it.preferred_primary) = (false, None)
    });
    for other in membership.in_sync().chain([id]) {
        intent.edit_replication(&mut change, other, |it| it.last_in_sync = Some(host::now()));
    }
    Ok((change, loss))
}

/// The replicas with siblings that a node owns, and does not report.
pub fn unmapped(
    intent: &Intent,
    observations: &Observations,
    node: &Name,
) -> Result<Vec<ReplicaId>, Refusal> {
    let owned = intent.replicas().iter().filter(|&(&id, replica)| {
        replica.owner == *node && replica.phase == Phase::Active && intent.siblings(id).count() > 0
    });
    let unmapped = owned.map(|(&id, _)| id).filter(|&id| observations.served_volume(id).is_none());
    let unmapped = Vec::from_iter(unmapped);
    match unmapped.is_empty() || observations.presence(node) == Presence::Online {
        true => Ok(unmapped),
        false => Err(Refusal::InProgress(format!("node {node} has not reported yet"))),
    }
}

/// The replicas with siblings that have pages on a drive, or may have.
pub fn users_of(intent: &Intent, observations: &Observations, drive: DriveId) -> Vec<ReplicaId> {
    let Some(record) = intent.drives().get(&drive) else { return Vec::new() };
    let uses = |&id: &ReplicaId| {
        health::drives(intent, observations, id).any(|it| it == drive)
            || (observations.served_volume(id).is_none()
                && nodes::held(intent, id).contains(&record.node))
    };
    intent.living_replicas().filter(|&id| intent.siblings(id).count() > 0).filter(uses).collect()
}

/// Refuses to recover a primary by itself while another replica has every write.
pub fn require_last_in_sync(intent: &Intent, id: ReplicaId) -> Result<(), Refusal> {
    match intent.siblings(id).find(|&(it, _)| intent.is_in_sync(it) && !intent.is_lost(it)) {
        None => Ok(()),
        Some((_, heir)) => Err(Refusal::Conflict(format!(
            "{} needs no recovery, because its replica on node {} is in sync and takes over; if \
             that node is gone for good, retire it",
            heir.name, heir.owner
        ))),
    }
}

/// The change after which a replica whose bytes may be old has no sibling, or is gone.
pub fn give_way(view: &View, id: ReplicaId, why: &str) -> Result<Change, Refusal> {
    let (intent, mut change) = (view.intent, Change::default());
    let (volume, name) = (intent.volume_of(id), &intent.replicas()[&id].name);
    let membership = intent.membership(volume).filter(|it| it.replicas.contains_key(&id));
    let Some(membership) = membership else { return Ok(change) };
    let heirs =
        intent.siblings(id).filter(|it| membership.is_in_sync(it.0) && view.ruin(it.0).is_none());
    match heirs.max_by_key(|&(heir, _)| health::is_online(intent, view.observations, heir)) {
        None if membership.is_in_sync(id) => {
            intent.keep_only(&mut change, id, "the last replica in sync was recovered");
            intent.edit_replications(&mut change, volume, |it| it.unconfirmed = false);
        }
        None => intent.remove_replica(&mut change, id, why),
        Some(_) if membership.primary != id && view.is_confirmed(membership) => {
            intent.remove_replica(&mut change, id, why);
        }
        Some((heir, record)) => {
            let first = format!(
                "volume {name} must first go on with its replica on node {}, which is in sync",
                record.owner
            );
            if health::can_serve(intent, view.observations, heir) {
                return Err(Refusal::InProgress(format!("{first}; try again in a moment")));
            }
            let why = health::stranding(intent, view.observations, volume).or_else(|| {
                let fault = health::fault(intent, view.observations, heir)?;
                Some(format!("{fault}; bring that back, or retire it if it is gone for good"))
            });
            let why = why.unwrap_or_else(|| "it does not serve".into());
            return Err(Refusal::Conflict(format!("{first}, but {why}")));
        }
    }
    Ok(change)
}
