//! Chooses the next step for one volume's replicas.
//!
//! No step lowers what the volume survives. A replica that is merely absent goes only once enough
//! others are in sync, or once it is stale and its place is the only one for its replacement.
//!
//! A replica is added or removed only while the primary serves under the very membership that the
//! leader has. Such a primary holds leases from every in-sync secondary, so nothing is done on the
//! word of a store from the past.

use std::cmp::Reverse;
use std::time::Duration;

use ballast_model::ids::{DriveId, ReplicaId, VolumeId};
use ballast_model::membership::{MAX_MEMBERS, Membership};
use tokio::time::Instant;

use super::nodes::{self, Nodes};
use super::placement::{self, Request};
use super::{Notes, Replicas, Wait, health};
use crate::host;
use crate::leader::agents::Agents;
use crate::leader::maintenance;
use crate::leader::recovery::orphans::Orphans;
use crate::leader::volumes::Volumes;
use crate::state::intent::{Change, Intent, JobState, Origin, Phase};
use crate::state::observed::{Observations, Presence};

/// How long a replica must have had its role before it is preferred as the primary.
const PREFER_AFTER: Duration = Duration::from_secs(10);
/// How long an owner must lack a replica's page map. A report in several parts leaves the
/// replica unlisted for a moment.
const UNMAPPED_AFTER: Duration = Duration::from_secs(5);
/// How long a removed replica keeps its online node, if that node does not say that it is purged.
const PURGE_WAIT: Duration = Duration::from_secs(15);
/// How long a replica stays condemned after the operator's last call.
const CONDEMNED_FOR: Duration = Duration::from_secs(60);
/// More would share the same throttles, and each volume would be protected later.
const MAX_REBUILDS_PER_SOURCE: usize = 8;

/// What the steps are chosen from.
pub struct View<'a> {
    pub intent: &'a Intent,
    pub observations: &'a Observations,
    pub orphans: &'a Orphans,
    pub agents: &'a Agents,
    pub volumes: &'a Volumes,
}

pub enum Step {
    Rest,
    Wait(Wait),
    Commit(Box<Change>),
    /// The volume lacks a replica.
    Place(Box<Request>),
}

impl View<'_> {
    fn is_sound(&self, id: ReplicaId) -> bool {
        health::is_sound(self.intent, self.observations, id)
    }

    fn is_crowding(&self, id: ReplicaId) -> bool {
        health::crowded_sibling(self.intent, self.observations, id).is_some()
    }

    /// The drive that has too little room for what a stale replica lacks.
    fn starving_drive(&self, id: ReplicaId) -> Option<DriveId> {
        placement::tight_drive(self.intent, self.observations, id)
            .filter(|_| !self.intent.is_in_sync(id))
    }

    /// Why a replica will never again have what it had, if that is so.
    pub(super) fn ruin(&self, id: ReplicaId) -> Option<&'static str> {
        let replica = &self.intent.replicas()[&id];
        if self.intent.is_lost(id) {
            Some("its node was retired")
        } else if replica.home.iter().any(|&drive| self.intent.is_retired(drive)) {
            Some("its drive was retired")
        } else {
            self.is_unmapped(id).then_some("its owner has lost its page map")
        }
    }

    fn is_unmapped(&self, id: ReplicaId) -> bool {
        let replica = &self.intent.replicas()[&id];
        replica.phase == Phase::Active
            && self.observations.presence(&replica.owner) == Presence::Online
            && self.orphans.lacks_page_maps(&replica.owner)
            && self.observations.served_volume(id).is_none()
    }

    /// Whether the primary is sound, and serves under this membership.
    pub(super) fn is_confirmed(&self, membership: &Membership) -> bool {
        let report = self.observations.replication(membership.primary);
        report.is_some_and(|it| it.serving && it.membership_version == membership.version)
            && !self.intent.replicas()[&membership.primary].is_unconfirmed()
            && self.is_sound(membership.primary)
    }
}

impl Replicas {
    pub fn tend(&mut self, view: &View, volume: VolumeId) -> Step {
        let intent = view.intent;
        if !intent.has_volume(volume) {
            self.paused_until.remove(&volume);
            return Step::Rest;
        }
        let Some(membership) = intent.membership(volume) else {
            return self.grow(view, volume);
        };
        self.time_absences(view, membership);

        let mut change = Change::default();
        self.follow_reports(view, &mut change, volume, membership);
        if change.is_empty()
            && view.is_confirmed(membership)
            && let Some((id, why)) =
                self.unwanted(view, volume).filter(|it| it.0 != membership.primary)
        {
            let name = intent.replicas()[&id].replica_name();
            tracing::info!(replica = name, "removing a replica, because {why}");
            intent.remove_replica(&mut change, id, why);
        }
        if change.is_empty() { self.grow(view, volume) } else { Step::Commit(change.into()) }
    }

    fn note<T>(&self, id: ReplicaId, look: impl FnOnce(&Notes) -> Option<T>) -> Option<T> {
        self.notes.get(&id).and_then(look)
    }

    /// A stale replica that the primary cannot fill counts as absent. One that is only slow does not.
    fn time_absences(&mut self, view: &View, membership: &Membership) {
        let View { intent, observations, .. } = *view;
        for &id in membership.replicas.keys() {
            let resync = health::resync(intent, observations, id);
            let is_absent = !health::is_online(intent, observations, id)
                || resync.is_some_and(|it| !it.running && !it.error.is_empty())
                || view.starving_drive(id).is_some();
            let notes = self.notes.entry(id).or_default();
            let excuse = is_absent.then(|| maintenance::excusing_node(intent, observations, id));
            notes.excused_by = excuse.flatten().cloned();
            for (since, holds) in [
                (&mut notes.absent_since, is_absent),
                (&mut notes.unmapped_since, view.is_unmapped(id)),
            ] {
                *since = holds.then(|| since.unwrap_or_else(Instant::now));
            }
        }
    }

    fn is_overdue(&self, intent: &Intent, id: ReplicaId) -> bool {
        let since = self.note(id, |it| it.absent_since.filter(|_| it.excused_by.is_none()));
        since.is_some_and(|it| it.elapsed().as_secs_f64() >= intent.policy().rebuild_after_seconds)
    }

    pub(super) fn may_be_replaced_in_place(
        &self,
        intent: &Intent,
        observations: &Observations,
        id: ReplicaId,
    ) -> bool {
        let has_retired_home = intent.replicas()[&id].home.iter().any(|&it| intent.is_retired(it));
        (self.is_overdue(intent, id) || has_retired_home)
            && !health::is_online(intent, observations, id)
            && !intent.is_in_sync(id)
    }

    /// Why a replica is of no more use to its volume, if it is not.
    fn doom(&self, view: &View, id: ReplicaId) -> Option<&'static str> {
        let replica = &view.intent.replicas()[&id];
        let condemned =
            self.note(id, |it| it.condemned).filter(|it| it.1.elapsed() < CONDEMNED_FOR);
        let is_abandoned = self.note(id, |it| Some(it.is_abandoned)).unwrap_or(false);
        let is_given_up =
            !replica.was_built() && (is_abandoned || self.is_overdue(view.intent, id));
        let is_sure =
            self.note(id, |it| it.unmapped_since).is_none_or(|it| it.elapsed() >= UNMAPPED_AFTER);
        (condemned.map(|it| it.0))
            .or(view.ruin(id).filter(|_| is_sure))
            .or(is_given_up.then_some("it was never built"))
    }

    /// The replica that is to go next, and why. It may be the primary, which must first give way.
    fn unwanted(&self, view: &View, volume: VolumeId) -> Option<(ReplicaId, &'static str)> {
        let (intent, primary) = (view.intent, view.intent.primary(volume));
        let record = intent.volume(volume);
        let replicas = || intent.replicas_of(volume);
        // One whose home was empty when it was retired has lost nothing, and stays until it is replaced.
        let is_whole = |id| {
            intent.is_in_sync(id)
                && !intent.is_lost(id)
                && !view.is_unmapped(id)
                && view.observations.pages_on(id, |it| intent.is_retired(it)).unwrap_or(0) == 0
                && self.note(id, |it| it.condemned).is_none()
        };
        let doomed = replicas()
            .filter(|it| !is_whole(it.0))
            .filter_map(|(id, _)| Some((id, self.doom(view, id)?)));
        if let Some(doomed) = doomed.min_by_key(|&(id, _)| id == primary) {
            return Some(doomed);
        }
        let (worst, _) = replicas().min_by_key(|&(id, replica)| {
            let is_attached = record.attached_node() == Some(&replica.owner);
            (
                view.is_sound(id),
                !view.is_crowding(id),
                replica.was_built(),
                id == primary,
                is_attached,
                Reverse(replica.serial()),
            )
        })?;
        let others =
            replicas().filter(|&(id, _)| id != worst && view.is_sound(id) && !view.is_crowding(id));
        (others.count() >= record.replica_count as usize)
            .then_some((worst, "the volume has enough others"))
    }

    fn preferred_primary(&self, view: &View, volume: VolumeId) -> Option<ReplicaId> {
        let (intent, primary) = (view.intent, view.intent.primary(volume));
        let unwanted = self.unwanted(view, volume).map(|(id, _)| id);
        let mut able = intent.replicas_of(volume).filter(|&(id, _)| {
            let report = view.observations.replication(id);
            view.is_sound(id)
                && report.is_some_and(|report| report.obstacle.is_empty())
                && self.doom(view, id).is_none()
                && Some(id) != unwanted
        });
        let attached = able.clone().find(|&(id, replica)| {
            let changed = self.note(id, |it| it.role_changed);
            replica.attached_node() == Some(&replica.owner)
                && (id == primary || changed.is_none_or(|at| at.elapsed() >= PREFER_AFTER))
        });
        let must_give_way = self.doom(view, primary).is_some() || self.is_overdue(intent, primary);
        attached.or_else(|| able.next().filter(|_| must_give_way)).map(|(id, _)| id)
    }

    /// The nodes that a replica's owner claims under its present list, once it has said so.
    fn claimed<'a>(&self, view: &View<'a>, id: ReplicaId) -> Option<&'a Nodes> {
        let owner = &view.intent.replicas()[&id].owner;
        let has_list = view.agents.has_confirmed_after(owner, self.note(id, |it| it.listed_after));
        let claimed = &view.observations.replication(id)?.claimed_nodes;
        (has_list && view.observations.just_listed(owner, id) && !claimed.is_empty())
            .then_some(claimed)
    }

    /// Adds what follows from the membership and the reports, short of a change of the membership.
    fn follow_reports(
        &mut self,
        view: &View,
        change: &mut Change,
        volume: VolumeId,
        membership: &Membership,
    ) {
        let View { intent, observations, .. } = *view;
        // A new leader would otherwise withdraw each preference and pause, only to state it again.
        let is_informed = intent
            .replicas_of(volume)
            .all(|(_, it)| observations.presence(&it.owner) != Presence::Unknown);
        for (id, replica) in intent.replicas_of(volume) {
            let tight = view.starving_drive(id);
            intent.edit_replication(change, id, |it| {
                if is_informed {
                    it.resync_paused = tight.is_some();
                }
                // It may have joined while there was no leader to see that.
                if membership.is_in_sync(id) {
                    it.last_in_sync.get_or_insert_with(host::now);
                }
            });
            for (job, record) in intent.active_jobs_of(id).filter(|(_, job)| intent.is_rebuild(job))
            {
                if replica.was_built() && record.state == JobState::Running {
                    intent.transition(change, job, JobState::Done, "");
                } else if let Some(drive) = tight.map(|drive| intent.drive_name(drive)) {
                    intent.give_up(change, job, &format!("{drive} has too little room left"));
                }
            }
            if let Some(claimed) = self.claimed(view, id) {
                nodes::shrink(intent, observations, change, id, claimed);
            }
        }
        let has_agreed = |id| {
            let report = observations.replication(id);
            report.is_some_and(|report| report.membership_version <= membership.version)
        };
        let is_agreed = membership.in_sync().all(has_agreed);
        let preferred_primary = self.preferred_primary(view, volume);
        intent.edit_replications(change, volume, |it| {
            it.unconfirmed &= !is_agreed;
            if is_informed {
                it.preferred_primary = preferred_primary;
            }
        });
    }

    /// Asks for a home if the volume lacks a replica, and nothing rules a rebuild out.
    fn grow(&mut self, view: &View, volume: VolumeId) -> Step {
        let View { intent, observations, .. } = *view;
        let (primary, record) = (intent.primary(volume), intent.volume(volume));
        let replicas = || intent.replicas_of(volume).map(|(id, _)| id);
        let counts = |&id: &_| {
            id == primary
                || !(self.is_overdue(intent, id)
                    || self.doom(view, id).is_some()
                    || view.is_crowding(id))
        };
        if record.replica_count == 1
            || replicas().filter(counts).count() >= record.replica_count as usize
        {
            let held = replicas().find_map(|id| self.note(id, |it| it.excused_by.clone()));
            let why = held.map(|node| format!("no rebuild starts while node {node} is held"));
            return why.map_or(Step::Rest, |why| Step::Wait(Wait::Other(why)));
        }
        let now = Instant::now();
        let as_before = || self.waits.get(&volume).cloned().map_or(Step::Rest, Step::Wait);
        let is_ready = match intent.membership(volume) {
            None => view.is_sound(primary),
            Some(it) => {
                view.is_confirmed(it)
                    && it.replicas.len() < MAX_MEMBERS
                    && self.claimed(view, primary).is_some()
            }
        };
        let is_vacating = intent
            .active_jobs_of_volume(volume)
            .any(|(_, job)| intent.origin(job) == Origin::Rebuild && !intent.is_rebuild(job));
        if !self.survey.is_upgraded {
            return Step::Wait(Wait::Upgrade);
        } else if self.survey.is_outage() {
            return Step::Wait(Wait::Outage);
        } else if !is_ready
            || is_vacating
            || self.survey.has_unheard
            || self.paused_until.get(&volume).is_some_and(|&until| now < until)
        {
            return as_before();
        }
        let is_from_here = |id| {
            observations.served_volume(id).is_some()
                == (intent.replicas()[&id].phase == Phase::Active)
                && intent.volume(intent.volume_of(id)).owner == record.owner
        };
        let rebuilds = intent.active_jobs().filter(|(_, job)| intent.is_rebuild(job));
        if rebuilds.filter(|(_, job)| is_from_here(job.volumes[0])).count()
            >= MAX_REBUILDS_PER_SOURCE
        {
            return Step::Wait(Wait::Other(format!(
                "it waits for other rebuilds from node {}",
                record.owner
            )));
        }

        let avoided = self.avoided_nodes(view, volume);
        let is_free = |node| {
            observations.presence(node) == Presence::Online
                && !avoided.last().is_some_and(|it| it.iter().any(|it| intent.share_fate(node, it)))
        };
        if !intent.members().any(|(node, _)| is_free(node)) {
            let why = "replicas share no node or zone, and no other node is free for one";
            return Step::Wait(Wait::Place(why.into()));
        } else if self.resting_until.is_some_and(|until| now < until) {
            return as_before();
        }
        self.paused_until.remove(&volume);
        Step::Place(Request::beside(intent, observations, volume, avoided, 1).into())
    }

    /// The nodes that a new replica is to avoid: at best all that the others hold. Failing that it
    /// takes one from which another's pages can go home, and failing that an absent one's place.
    fn avoided_nodes(&self, view: &View, volume: VolumeId) -> Vec<Nodes> {
        let View { intent, observations, .. } = *view;
        let mut avoided = [Nodes::new(), Nodes::new(), Nodes::new()];
        for (id, replica) in intent.records_of(volume) {
            let held = nodes::held(intent, id);
            if replica.phase == Phase::Deleting {
                let age = self
                    .note(id, |it| it.role_changed)
                    .map_or(observations.age(), |at| at.elapsed());
                let is_purging = |node: &&_| {
                    age < PURGE_WAIT
                        && observations.presence(node) == Presence::Online
                        && !view.volumes.has_purged(node, id)
                };
                avoided
                    .iter_mut()
                    .for_each(|it| it.extend(held.iter().filter(is_purging).cloned()));
                continue;
            }
            let can_move = health::is_online(intent, observations, id)
                && intent.active_jobs_of(id).all(|(_, job)| intent.origin(job) == Origin::Planner);
            let kept = if can_move { nodes::at_home(intent, replica) } else { held.clone() };
            if !self.may_be_replaced_in_place(intent, observations, id) {
                avoided[2].extend(kept.clone());
            }
            avoided[1].extend(kept);
            avoided[0].extend(held);
        }
        let mut avoided = Vec::from(avoided);
        avoided.dedup();
        avoided
    }
}
