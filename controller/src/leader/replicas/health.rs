//! How a volume and its replicas are, by the records and the latest reports.

use ballast_model::ids::{DriveId, ReplicaId, VolumeId};

use super::nodes;
use crate::state::intent::{Intent, Phase, ReplicaRecord};
use crate::state::observed::{Observations, Presence};
use crate::wire::{ReplicationReport, Resync};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Health {
    Unknown,
    Healthy,
    Degraded,
    Unavailable,
}

/// The drives of a replica's home, and those that it was last heard to have pages on.
pub fn drives<'a>(
    intent: &'a Intent,
    observations: &'a Observations,
    id: ReplicaId,
) -> impl Iterator<Item = DriveId> + use<'a> {
    let held = observations.volume(id).into_iter().flat_map(|seen| seen.drives());
    intent.replicas()[&id].home.iter().copied().chain(held)
}

/// Whether its owner reports it, and every drive that it needs is online.
pub fn is_online(intent: &Intent, observations: &Observations, id: ReplicaId) -> bool {
    observations.served_volume(id).is_some()
        && drives(intent, observations, id).all(|drive| observations.drive(intent, drive).is_some())
}

/// Whether it is online and in sync.
pub fn is_sound(intent: &Intent, observations: &Observations, id: ReplicaId) -> bool {
    intent.is_in_sync(id) && is_online(intent, observations, id)
}

/// A sound replica that would fail together with this one, and is rather kept: the primary, or else
/// the older. Replicas come to that when their nodes name a zone, or a drive changes nodes.
pub(super) fn crowded_sibling<'a>(
    intent: &'a Intent,
    observations: &Observations,
    id: ReplicaId,
) -> Option<&'a ReplicaRecord> {
    let (own, primary) = (&intent.replicas()[&id], intent.primary(intent.volume_of(id)));
    let shares_fate = |other| {
        let [ours, theirs] = [id, other].map(|it| nodes::in_use(intent, observations, it));
        ours.iter().any(|a| theirs.iter().any(|b| intent.share_fate(a, b)))
    };
    let mut siblings = intent.siblings(id).filter(|&(other, sibling)| {
        (other != primary, sibling.serial()) < (id != primary, own.serial())
            && shares_fate(other)
            && is_sound(intent, observations, other)
    });
    siblings.next().map(|(_, sibling)| sibling)
}

/// How far the primary has come with a stale replica.
pub fn resync<'a>(
    intent: &Intent,
    observations: &'a Observations,
    id: ReplicaId,
) -> Option<&'a Resync> {
    let primary = observations.replication(intent.primary(intent.volume_of(id)))?;
    primary.resyncs.iter().find(|resync| resync.replica == id && !intent.is_in_sync(id))
}

/// What a replica waits for, or what is wrong with it.
pub fn fault(intent: &Intent, observations: &Observations, id: ReplicaId) -> Option<String> {
    let replica = &intent.replicas()[&id];
    let (owner, report) = (&replica.owner, observations.replication(id));
    let is_missing = |&drive: &DriveId| observations.drive(intent, drive).is_none();
    Some(if intent.is_lost(id) {
        format!("node {owner} has been retired")
    } else if observations.presence(owner) == Presence::Offline {
        format!("node {owner} is offline")
    } else if replica.phase == Phase::Creating {
        format!("node {owner} has yet to confirm it")
    } else if observations.served_volume(id).is_none() {
        format!("node {owner} does not report it")
    } else if let Some(drive) = drives(intent, observations, id).find(is_missing) {
        let state = if intent.is_retired(drive) { "has been retired" } else { "is offline" };
        format!("drive {} {state}", intent.drive_name(drive))
    } else if let Some(report) = report.filter(|report| !report.obstacle.is_empty()) {
        report.obstacle.clone()
    } else if let Some(sibling) = crowded_sibling(intent, observations, id) {
        format!("the replicas of nodes {} and {owner} share a node or a zone", sibling.owner)
    } else if intent.is_in_sync(id) {
        return None;
    } else if replica.replication.as_ref().is_some_and(|it| it.resync_paused) {
        "copying is paused, because a drive has too little room for it".to_owned()
    } else {
        resync(intent, observations, id).map(|it| it.error.clone()).filter(|it| !it.is_empty())?
    })
}

/// Whether a volume's primary runs, does not serve, and says why. One that gives no reason is only
/// starting, or about to drop a secondary.
fn is_stuck(intent: &Intent, observations: &Observations, volume: VolumeId) -> bool {
    let report = observations.replication(intent.primary(volume));
    report.is_some_and(|report| !report.serving && !report.obstacle.is_empty())
}

/// Whether a replica serves, or would without an operator's force. A lone primary that waits for
/// `min_replicas` counts, since it has every write.
pub(in crate::leader) fn can_serve(
    intent: &Intent,
    observations: &Observations,
    id: ReplicaId,
) -> bool {
    let replica = &intent.replicas()[&id];
    let volume = replica.volume(id);
    let lacks_others = replica.min_replicas > 1
        && intent.membership(volume).is_some_and(|membership| membership.in_sync().eq([id]));
    // A stuck primary would have resigned to a fit secondary. A damaged one reports nothing, because
    // it never tries to take over from a primary that it still hears.
    let is_clear = |report: &ReplicationReport| {
        report.obstacle.is_empty() && !is_stuck(intent, observations, volume)
    };
    // Until the membership is confirmed, no replica takes over, and none is dropped.
    let is_able = |report: &ReplicationReport| {
        report.serving || (!replica.is_unconfirmed() && (lacks_others || is_clear(report)))
    };
    is_sound(intent, observations, id) && observations.replication(id).is_none_or(is_able)
}

/// Why a volume waits although a replica could be forced, and what an operator can do.
pub(in crate::leader) fn stranding(
    intent: &Intent,
    observations: &Observations,
    volume: VolumeId,
) -> Option<String> {
    let (membership, record) = (intent.membership(volume)?, intent.volume(volume));
    let is_unheard = |id| observations.presence(&intent.replicas()[&id].owner) == Presence::Unknown;
    if membership.in_sync().any(|id| is_unheard(id) || can_serve(intent, observations, id)) {
        return None;
    }
    let is_online = |id| is_online(intent, observations, id);
    let faults = membership.in_sync().filter_map(|id| Some((id, fault(intent, observations, id)?)));
    let (_, fault) = faults.min_by_key(|&(id, _)| is_online(id))?;
    let has_choice = membership.in_sync().count() > 1 || record.is_unconfirmed();
    let are_all_damaged = is_stuck(intent, observations, volume)
        && membership.in_sync().all(|id| observations.replication(id).is_some());
    let candidates = intent.replicas_of(volume).filter(|&(id, replica)| {
        observations.replication(id).is_some_and(|it| !it.mixed)
            && match membership.is_in_sync(id) {
                true => has_choice && (is_online(id) || are_all_damaged),
                false => replica.was_built() && is_online(id),
            }
    });
    // A stale replica is advised only if none that is in sync is left.
    let (in_sync, stale): (Vec<_>, _) = candidates.partition(|it| membership.is_in_sync(it.0));
    let candidates = if in_sync.is_empty() { stale } else { in_sync };
    let commands = Vec::from_iter(candidates.iter().map(|(_, replica)| {
        format!("`ballast volume force-primary {} --node {}`", record.name, replica.owner)
    }));
    if commands.is_empty() {
        return None;
    }
    let cause = match record.is_unconfirmed() {
        true => "the store was rebuilt without a replica that may have later writes",
        false => "no replica that has every write can serve",
    };
    Some(format!(
        "{cause}, because {fault}; bring that back, or see what going on without it would cost with {}",
        commands.join(" or ")
    ))
}

/// A volume's health, and why it is not better. `wait` is why no further replica is being built.
pub(in crate::leader) fn of(
    intent: &Intent,
    observations: &Observations,
    volume: VolumeId,
    wait: Option<String>,
) -> (Health, String) {
    let (primary, record) = (intent.primary(volume), intent.volume(volume));
    let replicas = || intent.replicas_of(volume);
    if record.phase == Phase::Creating
        || replicas().any(|(_, it)| observations.presence(&it.owner) == Presence::Unknown)
    {
        return (Health::Unknown, String::new());
    }
    let is_sound = |id| is_sound(intent, observations, id);
    let (sound, wanted) =
        (replicas().filter(|it| is_sound(it.0)).count() as u32, record.replica_count);
    let protects = |id| is_sound(id) && crowded_sibling(intent, observations, id).is_none();
    let serves = observations.replication(primary).is_none_or(|report| report.serving);
    let counted = || {
        format!(
            "{sound} of its {wanted} replicas {} in sync",
            if sound == 1 { "is" } else { "are" }
        )
    };
    let (health, summary) = if !is_sound(primary) || !serves {
        let fault = fault(intent, observations, primary);
        let why = stranding(intent, observations, volume)
            .or(fault)
            .unwrap_or_else(|| format!("its primary on node {} does not serve yet", record.owner));
        return (Health::Unavailable, why);
    } else if record.replication.is_some() && sound < record.min_replicas {
        (
            Health::Unavailable,
            format!("writes need {} replicas, and {}", record.min_replicas, counted()),
        )
    } else if (replicas().filter(|it| protects(it.0)).count() as u32) < wanted {
        (Health::Degraded, counted())
    } else {
        return (Health::Healthy, String::new());
    };
    let others = replicas().filter(|it| !protects(it.0)).map(|(id, replica)| {
        fault(intent, observations, id)
            .unwrap_or_else(|| format!("the replica on node {} is being rebuilt", replica.owner))
    });
    (health, Vec::from_iter([summary].into_iter().chain(others).chain(wait)).join("; "))
}
