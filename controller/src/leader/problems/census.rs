//! A pass over every volume, which finds the volumes' own problems and the users of each node and
//! drive.
//!
//! A small cluster's census is taken whenever it is needed. A large cluster's is taken a slice at
//! each tick, so that it never holds up the leader, and the last whole one is used meanwhile.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::time::Duration;

use ballast_model::ids::{DriveId, VolumeId};
use ballast_model::name::Name;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use tokio::time::Instant;

use super::space::Space;
use super::{About, Kind, List, Problem, Severity, VolumeSample};
use crate::leader::recovery::{moved, retirement};
use crate::leader::replicas::{Health, health};
use crate::leader::{State, volatile};
use crate::state::intent::Intent;

const VOLUMES_PER_SLICE: usize = 1_000;
/// While nothing changes but the figures in reports, a large cluster has a census this often.
const QUIET_INTERVAL: Duration = Duration::from_secs(60);

/// The volumes that have a replica's owner, home or pages on one node or drive.
#[derive(Default)]
pub(super) struct Users {
    pub volumes: VolumeSample,
    pub has_unavailable: bool,
}

/// Volumes of one health, and why the first of them has it.
#[derive(Default)]
struct Unwell {
    volumes: VolumeSample,
    first_cause: String,
}

#[derive(Default)]
pub(super) struct Census {
    /// The last volume that has been looked at.
    cursor: Option<Name>,
    all: VolumeSample,
    nodes: FxHashMap<Name, Users>,
    drives: FxHashMap<DriveId, Users>,
    /// The problems of single volumes.
    own: List,
    unavailable: Unwell,
    degraded: Unwell,
    /// The volumes that are degraded only because there is no second node.
    alone: VolumeSample,
    /// By offline owner, the volumes whose home is now in another node, and the first one's home.
    pub moved: BTreeMap<Name, (DriveId, VolumeSample)>,
    space: Space,
}

#[derive(Default)]
pub(super) struct Censuses {
    latest: Census,
    under_way: Option<Census>,
    began: Option<Instant>,
    /// Something has changed since the last census began.
    is_outdated: bool,
}

impl Censuses {
    pub fn latest(&self) -> &Census {
        &self.latest
    }

    pub fn note_change(&mut self) {
        self.is_outdated = true;
    }

    /// Takes the next slice. A new census begins only if `may_begin`.
    pub fn advance(&mut self, state: &State, may_begin: bool) {
        let is_due = self.is_outdated
            || is_small(&state.intent)
            || self.began.is_none_or(|at| at.elapsed() >= QUIET_INTERVAL);
        if self.under_way.is_none() && may_begin && is_due {
            self.under_way = Some(Census::begin(state));
            (self.began, self.is_outdated) = (Some(Instant::now()), false);
        }
        if let Some(whole) = self.under_way.take_if(|census| census.take_slice(state)) {
            self.latest = whole;
        }
    }
}

fn is_small(intent: &Intent) -> bool {
    intent.volume_names().len() <= VOLUMES_PER_SLICE
}

impl Census {
    /// A whole census, if that takes only one slice.
    pub fn at_once(state: &State) -> Option<Self> {
        let mut census = is_small(&state.intent).then(|| Self::begin(state))?;
        census.take_slice(state).then_some(census)
    }

    fn begin(state: &State) -> Self {
        Self { space: Space::new(&state.intent, &state.observations), ..Self::default() }
    }

    /// Returns whether the census is now whole.
    fn take_slice(&mut self, state: &State) -> bool {
        let after = self.cursor.take().map_or(Bound::Unbounded, Bound::Excluded);
        let mut rest = state.intent.volume_names().range((after, Bound::Unbounded));
        let is_single_node = state.intent.members().nth(1).is_none();
        let mut last = None;
        for (name, &volume) in rest.by_ref().take(VOLUMES_PER_SLICE) {
            self.count(state, name, volume, is_single_node);
            last = Some(name);
        }
        self.cursor = last.cloned();
        rest.next().is_none()
    }

    fn count(&mut self, state: &State, name: &Name, volume: VolumeId, is_single_node: bool) {
        let State { intent, observations, .. } = state;
        let (health, cause) = state.health(volume);
        self.all.add(name);
        self.count_as_user(state, name, volume, health == Health::Unavailable);
        self.space.count(intent, observations, name, volume);
        let primary = intent.primary(volume);
        if let Some(home) = moved::home(intent, observations, primary) {
            let owner = intent.replicas()[&primary].owner.clone();
            self.moved.entry(owner).or_insert((home, VolumeSample::default())).1.add(name);
        }

        let stranding = (health == Health::Unavailable)
            .then(|| health::stranding(intent, observations, volume))
            .flatten()
            .map(|why| {
                let (about, message) =
                    (About::Volume(name.clone()), format!("volume {name} waits: {why}"));
                Problem::of_message(Kind::VolumeStranded, Severity::Critical, about, &message)
            });
        let own = [loss(state, volume), stranding];
        // A volume's own problem says more than its place among the unavailable ones would.
        let is_explained = own.iter().flatten().any(|it| it.severity == Severity::Critical);
        self.own.extend(own.into_iter().flatten());
        match health {
            Health::Unavailable if !is_explained => self.unavailable.add(name, cause),
            Health::Degraded if is_single_node => self.alone.add(name),
            Health::Degraded => self.degraded.add(name, cause),
            Health::Unavailable | Health::Healthy | Health::Unknown => {}
        }
    }

    fn count_as_user(&mut self, state: &State, name: &Name, id: VolumeId, is_unavailable: bool) {
        let State { intent, observations, .. } = state;
        let held = intent.replicas_of(id).flat_map(|it| health::drives(intent, observations, it.0));
        let mut drives = SmallVec::<[DriveId; 8]>::from_iter(held);
        drives.sort_unstable();
        drives.dedup();
        let holders = drives.iter().filter_map(|it| Some(&intent.drives().get(it)?.node));
        let owners = intent.replicas_of(id).map(|(_, replica)| &replica.owner);
        let mut nodes = SmallVec::<[&Name; 12]>::from_iter(holders.chain(owners));
        nodes.sort_unstable();
        nodes.dedup();
        let add_to = |users: &mut Users| {
            users.volumes.add(name);
            users.has_unavailable |= is_unavailable;
        };
        nodes.into_iter().for_each(|node| add_to(self.nodes.entry(node.clone()).or_default()));
        drives.into_iter().for_each(|drive| add_to(self.drives.entry(drive).or_default()));
    }

    /// The problems that the census has found by itself.
    pub fn problems(&self) -> List {
        let mut list = self.own.clone();
        list.extend(self.space.problems());
        list.extend(self.unavailable.problem(
            Kind::VolumesUnavailable,
            Severity::Critical,
            "unavailable",
        ));
        list.extend(self.degraded.problem(Kind::VolumesDegraded, Severity::Warning, "degraded"));
        list.extend(self.alone.names.first().map(|first| {
            let volumes = self.alone.with_verb("has", "have");
            let summary = format!("{volumes} only one replica, because the cluster has one node");
            let remedy = format!(
                "replicas are built when a second node joins. If none will, run `ballast volume \
                 set {first} --replicas 1` for each volume, and `ballast policy set \
                 --default-replicas 1`"
            );
            Problem::new(Kind::SingleNode, Severity::Info, About::Cluster, summary, remedy)
                .affecting(self.alone.clone())
        }));
        list
    }

    pub fn users(&self, intent: &Intent, about: &About) -> Option<&Users> {
        match about {
            About::Node(node) => self.nodes.get(node),
            About::Drive(drive) => self.drives.get(intent.drive_names().get(drive)?),
            _ => None,
        }
    }

    /// Makes the problem of an absent node or drive critical if a volume on it is unavailable.
    pub fn rate(&self, intent: &Intent, problem: Problem) -> Problem {
        let harms = self.users(intent, &problem.about).is_some_and(|it| it.has_unavailable);
        problem.rated(Severity::critical_if(harms))
    }

    /// Gives a problem that names no volumes those of its subject.
    pub fn name_volumes(&self, intent: &Intent, mut problem: Problem) -> Problem {
        problem.volumes.get_or_insert_with(|| match &problem.about {
            About::Cluster => self.all.clone(),
            about => self.users(intent, about).map(|it| it.volumes.clone()).unwrap_or_default(),
        });
        problem
    }
}

impl Unwell {
    fn add(&mut self, name: &Name, cause: String) {
        if self.volumes.count == 0 {
            self.first_cause = cause;
        }
        self.volumes.add(name);
    }

    fn problem(&self, kind: Kind, severity: Severity, health: &str) -> Option<Problem> {
        let (first, cause) = (self.volumes.names.first()?, &self.first_cause);
        let (summary, remedy) = match self.volumes.count {
            1 => (
                format!("volume {first} is {health}: {cause}"),
                format!("`ballast volume show {first}` shows its replicas"),
            ),
            count => (
                format!("{count} volumes are {health}, such as {first}: {cause}"),
                "`ballast volume list` says what each waits for".to_owned(),
            ),
        };
        let problem = Problem::new(kind, severity, About::Cluster, summary, remedy);
        Some(problem.affecting(self.volumes.clone()))
    }
}

/// What a volume has lost to a retirement, or would lose at a restart. What a secondary lacks is
/// no loss, because it comes back from the primary.
fn loss(state: &State, volume: VolumeId) -> Option<Problem> {
    let State { intent, observations, .. } = state;
    let id = intent.primary(volume);
    let name = &intent.replicas()[&id].name;
    let problem = |kind, severity, message: String| {
        Problem::of_message(kind, severity, About::Volume(name.clone()), &message)
    };
    if let Some(message) = state.orphan_problem(id) {
        // Without a flag, this command loses nothing, and shows the choices.
        let command = format!("ballast recover volume {name}");
        return Some(problem(Kind::VolumeLost, Severity::Critical, message).helped_by(command));
    }
    let has_sibling = || intent.siblings(id).any(|it| health::is_sound(intent, observations, it.0));
    let lost = retirement::lost_pages(intent, observations, id).filter(|_| !has_sibling());
    lost.map(|message| problem(Kind::PagesLost, Severity::Critical, message)).or_else(|| {
        let message = volatile::pages_in_memory(intent, observations, id)?;
        Some(problem(Kind::PagesInMemory, Severity::Warning, message))
    })
}
