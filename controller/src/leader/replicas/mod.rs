//! Gives each volume the replicas that it should have.
//!
//! Agents decide by themselves which replicas are in sync and which is the primary. The leader only
//! adds replicas, removes them, and says where they may be.
//!
//! | Module | Job |
//! |---|---|
//! | `tending` | Choose the next step for one volume |
//! | `placement`, `growth` | Find a home for a replica, and add it |
//! | `nodes` | Keep the replicas of a volume on different nodes and zones |
//! | `repair` | Force a primary, and keep old bytes from counting as in sync |
//! | `health` | Say how a volume and its replicas are |
//!
//! What is here besides the records only times waits, so a new leader begins each wait again.

pub(super) mod growth;
pub(crate) mod health;
pub(crate) mod nodes;
pub(super) mod placement;
pub(super) mod repair;
pub(super) mod tending;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound;
use std::time::Duration;

use ballast_model::ids::{JobId, ReplicaId, VolumeId};
use ballast_model::membership::{MAX_REPLICAS, Membership};
use ballast_model::name::Name;
use tokio::time::Instant;

pub(crate) use self::health::Health;
use super::Refusal;
use super::agents::{Agents, ClusterMapVersion};
use super::problems::{About, Kind, Problem, Severity, VolumeSample};
use crate::host;
use crate::state::intent::{
    Change, Excerpt, Intent, JobRecord, JobState, Phase, RecordError, Route,
};
use crate::state::observed::{Observations, Presence};

/// How many volumes a tick looks at. Those that have changed come first, and then all in turn.
const VOLUMES_PER_TICK: usize = 256;
/// How long a volume waits after a replica found no home, after its rebuild failed, and after an
/// operator cancelled that.
const UNPLACED_PAUSE: Duration = Duration::from_secs(3);
const FAILED_PAUSE: Duration = Duration::from_secs(30);
const CANCELLED_PAUSE: Duration = Duration::from_mins(10);
/// A placement takes a snapshot, and is followed by a rest this many times as long.
const REST_PER_PLACEMENT: u32 = 4;

/// The numbers of replicas that a call names.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Counts {
    pub replicas: Option<u32>,
    pub min_replicas: Option<u32>,
}

impl Counts {
    /// `replicas` is how many the volume is to have.
    pub(super) fn check(self, replicas: u32) -> Result<(), Refusal> {
        if !(1..=MAX_REPLICAS).contains(&replicas) {
            let why = format!("a volume has from 1 to {MAX_REPLICAS} replicas, and not {replicas}");
            return Err(Refusal::BadField { field: "replica_count", why });
        }
        match self.min_replicas.filter(|least| !(1..=replicas).contains(least)) {
            None => Ok(()),
            Some(least) => Err(Refusal::BadField {
                field: "min_replicas",
                why: format!(
                    "the replicas that a write needs must be from 1 to the volume's {replicas}, \
                     and not {least}"
                ),
            }),
        }
    }
}

/// An operator's wish to make a node's replica the primary.
#[derive(Debug, Clone)]
pub(crate) struct Forcing {
    pub name: Name,
    pub node: Name,
    pub confirm: bool,
}

/// Why a replica that a volume lacks is not being built.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Wait {
    Upgrade,
    /// So many nodes are absent that their replicas would fill the others.
    Outage,
    /// Another replica's pages are leaving the node on which it is to be.
    Room(Name),
    Place(String),
    Other(String),
}

/// What holds for every volume during one tick.
#[derive(Default)]
struct Survey {
    is_upgraded: bool,
    has_unheard: bool,
    absent_nodes: usize,
    nodes: usize,
}

impl Survey {
    fn is_outage(&self) -> bool {
        self.absent_nodes > 1 && 3 * self.absent_nodes > self.nodes
    }
}

#[derive(Default)]
pub(super) struct Replicas {
    /// Memberships that the store has, and the intent may not have yet.
    swapped: BTreeMap<VolumeId, Membership>,
    is_outrun: bool,
    changed: BTreeSet<VolumeId>,
    /// The last volume that had its turn.
    cursor: Option<Name>,
    survey: Survey,
    waits: BTreeMap<VolumeId, Wait>,
    /// When each volume may next get a replica, and until when none is placed at all.
    paused_until: HashMap<VolumeId, Instant>,
    resting_until: Option<Instant>,
    notes: HashMap<ReplicaId, Notes>,
}

/// What this leader has noticed of one replica.
#[derive(Default)]
struct Notes {
    absent_since: Option<Instant>,
    /// The node, held for maintenance, that excuses its absence.
    excused_by: Option<Name>,
    /// Since when its online owner has seemed to lack its page map.
    unmapped_since: Option<Instant>,
    /// When it last joined, gave up the primary's role, or was removed.
    role_changed: Option<Instant>,
    /// The last cluster map without its present list of nodes.
    listed_after: Option<ClusterMapVersion>,
    /// Its rebuild has ended early, so it goes unless it has joined meanwhile.
    is_abandoned: bool,
    /// Why it must not stay, and when an operator's call last needed that.
    condemned: Option<(&'static str, Instant)>,
}

impl Replicas {
    pub fn note_swapped(&mut self, stored: &Excerpt) -> Result<(), RecordError> {
        self.is_outrun |= stored.is_outrun();
        for (volume, membership) in stored.memberships()? {
            if self.swapped.get(&volume).is_none_or(|known| known.version < membership.version) {
                self.swapped.insert(volume, membership);
            }
        }
        Ok(())
    }

    /// The change by which the intent catches up with the swaps.
    pub fn unfollowed(&mut self, intent: &Intent) -> Change {
        self.is_outrun &= !intent.is_outrun();
        // Only a leader changes which replicas are listed, so other lists are a later leader's.
        self.swapped.retain(|&volume, new| {
            intent.membership(volume).is_some_and(|old| {
                old.version < new.version && old.replicas.keys().eq(new.replicas.keys())
            })
        });
        let is_outrun = self.is_outrun.then_some(true);
        let mut change = Change { route: Route::Follow, is_outrun, ..Change::default() };
        for (&volume, new) in &self.swapped {
            change.memberships.insert(volume, Some(new.clone()));
            for (id, _) in intent.replicas_of(volume) {
                if new.is_in_sync(id) != intent.is_in_sync(id) {
                    intent.edit_replication(&mut change, id, |it| {
                        it.last_in_sync = Some(host::now())
                    });
                }
            }
        }
        change
    }

    /// Notes a change that has just been stored, and is about to be applied and published.
    pub fn note_change(&mut self, before: &Intent, agents: &Agents, change: &Change) {
        self.changed.extend(change.volumes(before));
        for (&volume, new) in &change.memberships {
            let Some((old, new)) = before.membership(volume).zip(new.as_ref()) else { continue };
            let role = |it: &Membership, id| (it.replicas.get(&id).copied(), it.primary == id);
            for &id in old.replicas.keys().filter(|&&id| role(old, id) != role(new, id)) {
                self.notes.entry(id).or_default().role_changed = Some(Instant::now());
            }
        }
        for (&id, new) in &change.replicas {
            let old = before.replicas().get(&id).and_then(|old| old.replication.as_ref());
            match new.as_ref().and_then(|new| new.replication.as_ref()) {
                None => _ = self.notes.remove(&id),
                Some(new) if old.is_some_and(|old| old.nodes == new.nodes) => {}
                Some(_) => self.notes.entry(id).or_default().listed_after = Some(agents.version()),
            }
        }
        let jobs = change.jobs.values().flatten();
        for job in jobs.filter(|job| matches!(job.state, JobState::Failed | JobState::Cancelled)) {
            if before.is_rebuild(job) {
                self.notes.entry(job.volumes[0]).or_default().is_abandoned = true;
            }
        }
    }

    /// Has a volume tended at the next tick.
    pub fn look_at(&mut self, volume: VolumeId) {
        self.changed.insert(volume);
    }

    /// The volumes to tend in this tick.
    pub fn due(&mut self, intent: &Intent, observations: &Observations) -> BTreeSet<VolumeId> {
        let presences = || intent.members().map(|(node, _)| observations.presence(node));
        self.survey = Survey {
            is_upgraded: placement::require_upgraded(intent).is_ok(),
            has_unheard: presences().any(|it| it == Presence::Unknown),
            absent_nodes: presences().filter(|&it| it == Presence::Offline).count(),
            nodes: presences().count(),
        };
        let changed = std::iter::from_fn(|| self.changed.pop_first());
        let mut due = BTreeSet::from_iter(changed.take(VOLUMES_PER_TICK));
        let after = self.cursor.take().map_or(Bound::Unbounded, Bound::Excluded);
        let mut rest = intent.volume_names().range((after, Bound::Unbounded));
        due.extend(rest.by_ref().take(VOLUMES_PER_TICK - 1).map(|(_, &volume)| volume));
        if let Some((name, &volume)) = rest.next() {
            self.cursor = Some(name.clone());
            due.insert(volume);
        }
        due
    }

    /// Returns whether that is new.
    pub fn set_wait(&mut self, volume: VolumeId, wait: Option<Wait>) -> bool {
        match wait {
            Some(wait) => self.waits.insert(volume, wait.clone()) != Some(wait),
            None => self.waits.remove(&volume).is_some(),
        }
    }

    /// Why a replica that the volume lacks is not being built.
    pub fn wait(&self, intent: &Intent, volume: VolumeId) -> Option<String> {
        let wait = self.waits.get(&volume)?;
        let why = self.explain(intent, wait);
        if !matches!(wait, Wait::Place(_)) || !intent.has_volume(volume) {
            return Some(why);
        }
        let record = intent.volume(volume);
        let in_sync = intent.replicas_of(volume).filter(|it| intent.is_in_sync(it.0)).count();
        let fewer = (in_sync as u32).min(record.replica_count - 1).max(1);
        let least = match record.min_replicas > fewer {
            true => format!(" --min-replicas {fewer}"),
            false => String::new(),
        };
        Some(format!(
            "{why}; add a node that can take a replica, or settle for fewer with \
             `ballast volume set {} --replicas {fewer}{least}`",
            record.name
        ))
    }

    fn explain(&self, intent: &Intent, wait: &Wait) -> String {
        match wait {
            Wait::Upgrade => placement::require_upgraded(intent)
                .map_or_else(|why| why.to_string(), |()| "the upgrade has just ended".into()),
            Wait::Outage => format!(
                "no rebuild starts while {} of the {} nodes are absent; bring them back, or retire \
                 those that are gone for good",
                self.survey.absent_nodes, self.survey.nodes
            ),
            Wait::Room(node) => {
                format!("its pages are leaving node {node}, to make way for a replica")
            }
            Wait::Place(why) | Wait::Other(why) => why.clone(),
        }
    }

    /// Whether the planner must leave a volume alone, or it would take back the node being freed.
    pub fn is_making_room(&self, volume: VolumeId) -> bool {
        matches!(self.waits.get(&volume), Some(Wait::Room(_)))
    }

    pub fn note_placement(&mut self, volume: VolumeId, began: Instant, must_wait: bool) {
        self.resting_until = Some(Instant::now() + began.elapsed() * REST_PER_PLACEMENT);
        if must_wait {
            self.paused_until.insert(volume, Instant::now() + UNPLACED_PAUSE);
        }
    }

    /// Keeps a rebuild that failed, or that an operator stopped, from starting again at once.
    pub fn hold_off(&mut self, intent: &Intent, id: JobId, job: &JobRecord) {
        let pause = if job.state == JobState::Failed { FAILED_PAUSE } else { CANCELLED_PAUSE };
        let why =
            format!("job {id} did not finish ({}), so the next try is {pause:?} later", job.detail);
        self.pause(intent.volume_of(job.volumes[0]), pause, why);
    }

    /// Gives up a further replica whose owner does not confirm it.
    pub fn abandon(&mut self, intent: &Intent, id: ReplicaId) {
        let replica = &intent.replicas()[&id];
        if replica.phase == Phase::Creating
            && !std::mem::replace(&mut self.notes.entry(id).or_default().is_abandoned, true)
        {
            let why = format!("node {} did not confirm a new replica", replica.owner);
            self.pause(replica.volume(id), FAILED_PAUSE, why);
        }
    }

    fn pause(&mut self, volume: VolumeId, pause: Duration, why: String) {
        self.paused_until.insert(volume, Instant::now() + pause);
        self.waits.insert(volume, Wait::Other(why));
    }

    /// Ends a volume's pause.
    pub fn resume(&mut self, volume: VolumeId) {
        self.paused_until.remove(&volume);
        self.look_at(volume);
    }

    /// Has a replica removed as soon as another can stand in for it.
    pub fn condemn(&mut self, intent: &Intent, id: ReplicaId, why: &'static str) {
        self.notes.entry(id).or_default().condemned = Some((why, Instant::now()));
        self.look_at(intent.volume_of(id));
    }

    /// A problem for each cause that keeps every volume from getting a further replica.
    pub fn problems(&self, intent: &Intent) -> impl Iterator<Item = Problem> {
        let causes = [
            (Wait::Upgrade, "upgrade", !self.survey.is_upgraded),
            (Wait::Outage, "outage", self.survey.is_outage()),
        ];
        causes.into_iter().filter(|(.., holds)| *holds).filter_map(|(wait, cause, _)| {
            let waiting =
                self.waits.iter().filter(|&(&id, it)| *it == wait && intent.has_volume(id));
            let volumes = VolumeSample::from_iter(waiting.map(|(&id, _)| &intent.volume(id).name));
            let why = self.explain(intent, &wait);
            let message = format!("{} of the volumes lack a replica: {why}", volumes.count);
            let about = About::Other(cause.to_owned());
            let problem =
                Problem::of_message(Kind::RebuildsHeldUp, Severity::Warning, about, &message);
            (volumes.count > 0).then(|| problem.affecting(volumes).helped_by("ballast node list"))
        })
    }
}
