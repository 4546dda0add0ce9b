//! Moves a volume's data to where its locality and its tiers allow it, after those have been set.
//!
//! The store holds only that a replica is `relocating`. What is left is planned from that again and
//! again, so a relocation outlasts failed jobs, changes of leader and a lack of room. An operator
//! has asked for it, so it runs in every mode and moves pinned volumes. A replica gets a new home
//! first, if it needs one, and its pages on other forbidden drives then go home.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ballast_model::ids::{DriveId, JobId, ReplicaId, VolumeId};
use ballast_model::name::Name;
use ballast_model::plan::{StepKind, Task, Work};
use ballast_model::planner::{self, NewVolume};
use ballast_model::policy::Policy;
use ballast_model::snapshot::{Drive, Locality, Snapshot};
use ballast_model::units::Bytes;
use tokio::time::Instant;

use super::agents::{Agents, ClusterMapVersion};
use super::plans::Checked;
use super::problems::{About, Kind, Problem, Severity};
use super::replicas::growth;
use super::replicas::nodes::{self, Nodes};
use super::{Obstacle, OnMissingReports, Refusal, VolumeEdit};
use crate::state::intent::{Change, Intent, JobRecord, Origin, Phase, ReplicaRecord, VolumeSpec};
use crate::state::observed::Observations;

/// Each attempt takes a snapshot, so this much time passes between any two.
const SURVEY_INTERVAL: Duration = Duration::from_millis(500);
/// How long a relocation waits after an attempt that could move nothing.
const BLOCKED_PAUSE: Duration = Duration::from_secs(10);
/// How long it waits after one of its jobs failed or was cancelled.
const FAILED_PAUSE: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Relocation {
    /// A cluster map with the new settings. Until the owner has it, new pages follow the old ones.
    version: Option<ClusterMapVersion>,
    not_before: Option<Instant>,
    /// Why nothing is moving.
    blocked: Option<String>,
}

/// The relocations under way.
pub(crate) struct Relocations {
    replicas: BTreeMap<ReplicaId, Relocation>,
    last_surveyed: Option<Instant>,
}

fn is_relocating(replica: &ReplicaRecord) -> bool {
    replica.relocating && replica.phase != Phase::Deleting
}

impl Relocations {
    pub(super) fn resume(intent: &Intent) -> Self {
        let replicas = intent.replicas().iter().filter(|(_, replica)| is_relocating(replica));
        let replicas = replicas.map(|(&id, _)| (id, Relocation::default())).collect();
        Self { replicas, last_surveyed: None }
    }

    /// Notes the relocations that begin and end with a change which is about to be applied.
    pub(super) fn note_change(&mut self, before: &Intent, change: &Change) {
        for (&id, new) in &change.replicas {
            let old = before.replicas().get(&id).filter(|old| is_relocating(old));
            match new.as_ref().filter(|new| is_relocating(new)) {
                Some(new) if old.is_some_and(|old| old.spec == new.spec) => {}
                Some(_) => _ = self.replicas.insert(id, Relocation::default()),
                None => _ = self.replicas.remove(&id),
            }
        }
    }

    /// Why a volume's data cannot follow its settings now.
    pub fn obstacle(&self, intent: &Intent, volume: VolumeId) -> Option<&str> {
        intent.replicas_of(volume).find_map(|(id, _)| self.replicas.get(&id)?.blocked.as_deref())
    }

    pub(super) fn problems(&self, intent: &Intent) -> impl Iterator<Item = Problem> {
        let volumes = BTreeSet::from_iter(self.replicas.keys().map(|&id| intent.volume_of(id)));
        volumes.into_iter().filter_map(|volume| {
            let (why, name) = (self.obstacle(intent, volume)?, &intent.volume(volume).name);
            let summary = format!("the data of {name} cannot follow its tiers and locality: {why}");
            let remedy = format!(
                "`ballast volume show {name}` says where the data is. Remove the obstacle, or \
                 allow that place with `ballast volume set`"
            );
            let about = About::Volume(name.clone());
            Some(Problem::new(Kind::RelocationBlocked, Severity::Warning, about, summary, remedy))
        })
    }

    /// The end of the relocations that are complete, and the replica that has waited longest for
    /// an attempt. The replicas of one volume take turns, since each looks for a free node.
    pub(super) fn survey(
        &mut self,
        intent: &Intent,
        observations: &Observations,
        agents: &Agents,
    ) -> (Change, Option<ReplicaId>) {
        let (mut ended, mut due, now) = (Change::default(), Vec::new(), Instant::now());
        if self.last_surveyed.is_some_and(|last| now < last + SURVEY_INTERVAL) {
            return (ended, None);
        }
        self.last_surveyed = Some(now);
        for (&id, relocation) in &mut self.replicas {
            let replica = &intent.replicas()[&id];
            let version = *relocation.version.get_or_insert(agents.version());
            if observations.served_volume(id).is_none() {
                relocation.blocked = Some(format!("node {} does not report it", replica.owner));
            } else if intent.active_jobs_of_volume(replica.volume(id)).next().is_some() {
                relocation.blocked = None;
            } else if needs_new_home(intent, replica, &replica.spec)
                || !strays(intent, observations, id).is_empty()
            {
                let is_due = relocation.not_before.is_none_or(|at| at <= now);
                due.extend(is_due.then_some((relocation.not_before, id)));
            } else if agents.has_confirmed(&replica.owner, version) {
                intent.edit_replica(&mut ended, id, |replica| replica.relocating = false);
            }
        }
        (ended, due.into_iter().min().map(|(_, id)| id))
    }

    /// Notes that an attempt has started jobs, or why it could not.
    pub(super) fn note_attempt(&mut self, id: ReplicaId, obstacle: Option<Refusal>) {
        let pause = if obstacle.is_some() { BLOCKED_PAUSE } else { Duration::ZERO };
        self.pause(id, pause, obstacle.map(|refusal| refusal.to_string()));
    }

    pub(super) fn hold_off(&mut self, id: JobId, job: &JobRecord) {
        for &replica in &job.volumes {
            let why = format!("job {id} did not finish: {}", job.detail);
            self.pause(replica, FAILED_PAUSE, Some(why));
        }
    }

    fn pause(&mut self, id: ReplicaId, pause: Duration, blocked: Option<String>) {
        if let Some(relocation) = self.replicas.get_mut(&id) {
            (relocation.not_before, relocation.blocked) = (Some(Instant::now() + pause), blocked);
        }
    }
}

/// Whether `spec` keeps the pages of a replica that `owner` owns off a drive. What a retired drive
/// held is lost, and cannot move.
fn forbids(intent: &Intent, spec: &VolumeSpec, owner: &Name, drive: DriveId) -> bool {
    intent.drives().get(&drive).filter(|drive| drive.retired.is_none()).is_some_and(|drive| {
        let tiers = &spec.allowed_tiers;
        !(tiers.is_empty() || tiers.contains(drive.tier.as_str()))
            || (spec.locality == Locality::Node && drive.node != *owner)
    })
}

fn needs_new_home(intent: &Intent, replica: &ReplicaRecord, spec: &VolumeSpec) -> bool {
    replica.home.iter().any(|&drive| forbids(intent, spec, &replica.owner, drive))
}

/// The forbidden drives on which a replica has pages.
fn strays(intent: &Intent, observations: &Observations, id: ReplicaId) -> Vec<DriveId> {
    let ReplicaRecord { spec, owner, .. } = &intent.replicas()[&id];
    let held = observations.volume(id).into_iter().flat_map(|seen| seen.drives());
    held.filter(|&drive| forbids(intent, spec, owner, drive)).collect()
}

/// The change that sets a volume's locality and tiers, and what must be tried before it is made.
pub(super) fn begin(
    intent: &Intent,
    observations: &Observations,
    volume: VolumeId,
    edit: &VolumeEdit,
    on_missing: OnMissingReports,
) -> Result<(Change, Trial), Refusal> {
    let (mut change, mut spec) = (Change::default(), intent.volume(volume).spec.clone());
    let is_asked = edit.locality.is_some() || edit.allowed_tiers.is_some();
    if is_asked {
        on_missing.require(intent, observations)?;
        edit.allowed_tiers.iter().try_for_each(|tiers| intent.require_tiers(tiers))?;
        spec.locality = edit.locality.unwrap_or(spec.locality);
        spec.allowed_tiers = edit.allowed_tiers.clone().unwrap_or(spec.allowed_tiers);
        intent.edit_volume(&mut change, volume, |replica| {
            (replica.spec, replica.relocating) = (spec.clone(), true);
        });
        // The planner's jobs are only in the way, and another's must not fill a forbidden tier.
        let anywhere = VolumeSpec { locality: Locality::Cluster, ..spec.clone() };
        let drives = intent.drives().iter();
        let forbidden = drives.filter(|&(&id, drive)| forbids(intent, &anywhere, &drive.node, id));
        let jobs = intent.active_jobs_of_volume(volume).filter(|(_, job)| {
            intent.origin(job) == Origin::Planner
                || (!intent.is_rebuild(job)
                    && forbidden.clone().any(|(&id, _)| intent.fills(job, id)))
        });
        let detail = format!("the tiers or the locality of {} were set", edit.name);
        intent.cancel(&mut change, jobs, &detail);
    }
    let mut trial = Trial { staying: Nodes::new(), searches: Vec::new() };
    for (id, replica) in intent.replicas_of(volume) {
        match is_asked && needs_new_home(intent, replica, &spec) {
            true => trial.searches.push(HomeSearch::new(intent, observations, id, &spec)),
            false => trial.staying.extend(nodes::at_home(intent, replica)),
        }
    }
    Ok((change, trial))
}

/// Finds out whether every replica of a volume has a home under new settings.
pub(super) struct Trial {
    /// The nodes of the homes that the settings allow.
    pub staying: Nodes,
    searches: Vec<HomeSearch>,
}

impl Trial {
    pub fn needs_homes(&self) -> bool {
        !self.searches.is_empty()
    }

    /// Returns the nodes of all the replicas' homes.
    pub fn run(self, snapshot: &mut Snapshot, policy: &Policy) -> Result<Nodes, Refusal> {
        let mut taken = self.staying;
        for mut search in self.searches {
            search.avoided.extend(taken.iter().cloned());
            let home = search.run(snapshot, policy)?;
            let drives = snapshot.drives.iter().filter(|drive| home.contains(&drive.name));
            taken.extend(drives.filter_map(|drive| drive.node.parse().ok()));
        }
        Ok(taken)
    }
}

/// What a replica's new home must be like.
struct HomeSearch {
    /// What messages call the replica.
    subject: String,
    volume: NewVolume,
    owner: Name,
    /// The nodes of the volume's other replicas. Their zones are avoided too.
    avoided: Nodes,
    zones: BTreeMap<String, Name>,
    is_durable: bool,
    /// What the replica holds on each drive.
    held_bytes: BTreeMap<String, u64>,
}

impl HomeSearch {
    fn new(intent: &Intent, observations: &Observations, id: ReplicaId, spec: &VolumeSpec) -> Self {
        let (replica, page_bytes) = (&intent.replicas()[&id], intent.cluster().page_size.bytes());
        let held = observations.volume(id).into_iter().flat_map(|seen| &seen.allocation);
        let held = held.map(|&(it, pages)| (intent.drive_name(it), u64::from(pages) * page_bytes));
        let zones = intent.nodes().keys();
        let zones = zones.filter_map(|node| Some((node.to_string(), intent.zone(node)?.clone())));
        Self {
            subject: format!("the replica of {} on node {}", replica.name, replica.owner),
            volume: NewVolume {
                size_bytes: replica.size_bytes,
                allowed_tiers: spec.allowed_tiers.iter().map(Name::to_string).collect(),
                stripes: replica.home.len(),
                locality: spec.locality,
                ..NewVolume::default()
            },
            owner: replica.owner.clone(),
            avoided: intent.siblings(id).flat_map(|(it, _)| nodes::held(intent, it)).collect(),
            zones: zones.collect(),
            is_durable: replica.home.iter().any(|drive| !intent.drives()[drive].volatile),
            held_bytes: held.collect(),
        }
    }

    /// The home keeps its number of stripes if it can, and after that its node.
    fn run(&self, snapshot: &mut Snapshot, policy: &Policy) -> Result<Vec<String>, Refusal> {
        let bytes: u64 = self.held_bytes.values().sum();
        let zone = |node: &str| self.zones.get(node);
        let zones = BTreeSet::from_iter(self.avoided.iter().filter_map(|it| zone(it.as_str())));
        let is_free = |node: &str| {
            !self.avoided.contains(node) && zone(node).is_none_or(|zone| !zones.contains(zone))
        };
        let were_draining = Vec::from_iter(snapshot.drives.iter().map(|drive| drive.draining));
        let tries = (1..=self.volume.stripes).rev().flat_map(|it| [(it, true), (it, false)]);
        for (stripes, stays) in tries {
            let fits = |drive: &Drive| {
                let held = self.held_bytes.get(&drive.name).copied().unwrap_or(0);
                let free = drive.capacity_bytes.saturating_sub(drive.used_bytes.unwrap_or(0));
                (drive.node == self.owner.as_str() || (!stays && is_free(&drive.node)))
                    && !(self.is_durable && drive.volatile)
                    && free + held >= bytes.div_ceil(stripes as u64)
            };
            // The placement of new volumes passes over a draining drive.
            snapshot.drives.iter_mut().for_each(|drive| drive.draining |= !fits(drive));
            let volume = NewVolume { stripes, ..self.volume.clone() };
            let home = planner::choose_home(snapshot, policy, &volume);
            snapshot.drives.iter_mut().zip(&were_draining).for_each(|(it, &was)| it.draining = was);
            if let Ok(home) = home {
                return Ok(home);
            }
        }
        let tiers = match self.volume.allowed_tiers.as_slice() {
            [] => String::new(),
            tiers => format!(" in the tier {}", tiers.join(" or ")),
        };
        let apart =
            if self.avoided.is_empty() { "" } else { ", apart from the other replicas' nodes" };
        let why = format!(
            "{} has nowhere to go: no usable drive{tiers} has room for its {}{apart}",
            self.subject,
            Bytes(bytes)
        );
        Err(Refusal::Blocked(Obstacle::NoRoom, why))
    }
}

type Planning = Box<dyn FnOnce(&mut Snapshot, &Policy) -> Result<Checked, Refusal> + Send>;

/// The work, for another thread, that plans a replica's next move.
pub(super) fn plan(
    intent: &Intent,
    observations: &Observations,
    id: ReplicaId,
) -> Result<Planning, Refusal> {
    let replica = &intent.replicas()[&id];
    let name = replica.replica_name();
    if !replica.was_built() {
        return Err(Refusal::Conflict(format!("{name} is still being built")));
    } else if needs_new_home(intent, replica, &replica.spec) {
        let search = HomeSearch::new(intent, observations, id, &replica.spec);
        return Ok(Box::new(move |snapshot, policy| {
            let home = search.run(snapshot, policy)?;
            Checked::new(snapshot, policy, planner::plan_move(snapshot, policy, &name, &home))
        }));
    }
    // One drive at a time, since the steps of one volume could not run side by side anyway.
    let step = strays(intent, observations, id).first().map(|&drive| {
        let from = intent.drive_name(drive);
        let pages = observations.pages_on(id, |it| it == drive).unwrap_or(0);
        let reason = format!(
            "The pages of {name} on {from} go home, because its settings forbid that drive."
        );
        let task = Task { volume: name, work: Work::Vacate { drive: from } };
        growth::step(intent, StepKind::Move, task, pages, (&[drive], &replica.home), reason)
    });
    let plan = growth::plan(Vec::from_iter(step)).map(|checked| checked.plan);
    let plan = plan.ok_or_else(|| Refusal::Conflict("its pages have moved meanwhile".into()))?;
    Ok(Box::new(|snapshot, policy| {
        Checked::new(snapshot, policy, Ok(plan)).map_err(|refusal| {
            Refusal::Conflict(format!("its pages cannot go home yet, because {refusal}"))
        })
    }))
}
