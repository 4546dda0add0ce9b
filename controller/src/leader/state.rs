//! What callers can see of the leader: the records, the observations, and the parts that reads need.
//!
//! Its methods only read. They join what several parts know, and no part is given the whole.

use ballast_model::ids::{Epoch, JobId, ReplicaId, VolumeId};
use ballast_model::policy::Policy;
use ballast_model::trust::Trust;
use tokio::time::Instant;

use super::Refusal;
use super::connections::Connections;
use super::drains::Drains;
use super::jobs::{Jobs, Progress};
use super::measurements::{self, Measurements};
use super::problems::{self, Counts, Problem, Problems, Since};
use super::recovery::marks::Marks;
use super::recovery::orphans::Orphans;
use super::recovery::rebuild::{LEAST_WAIT, Rebuild};
use super::recovery::withheld::Withheld;
use super::relocation::Relocations;
use super::replicas::{Health, Replicas, health};
use super::rounds::{self, Round, Rounds};
use super::space::{Space, Survey};
use crate::state::ages::Ages;
use crate::state::intent::{Intent, JobRecord};
use crate::state::observed::{Observations, Presence};
use crate::store::StoreError;
use crate::wire::Hello;
use crate::{Config, host};

pub(crate) struct State {
    pub url: String,
    pub epoch: Epoch,
    pub intent: Intent,
    pub observations: Observations,
    pub drains: Drains,
    pub connections: Connections,
    pub relocations: Relocations,
    pub(super) jobs: Jobs,
    pub(super) rounds: Rounds,
    pub(super) space: Space,
    pub(super) ages: Ages,
    pub(super) measurements: Measurements,
    pub(super) problems: Problems,
    pub(super) rebuild: Rebuild,
    pub(super) marks: Marks,
    pub(super) withheld: Withheld,
    pub(super) orphans: Orphans,
    pub(super) replicas: Replicas,
    /// Why, and when, the store last refused a write. `None` once it has taken another.
    pub(super) degraded: Option<(StoreError, Instant)>,
}

impl State {
    pub(super) fn new(url: &str, epoch: Epoch, intent: Intent, config: &Config) -> Self {
        Self {
            url: url.to_owned(),
            epoch,
            observations: Observations::new(intent.policy(), intent.cluster().page_size),
            problems: Problems::new(config.tls.clone(), !intent.nodes().is_empty()),
            relocations: Relocations::resume(&intent),
            intent,
            drains: Drains::default(),
            connections: Connections::default(),
            jobs: Jobs::default(),
            rounds: Rounds::default(),
            space: Space::default(),
            ages: Ages::new(host::now()),
            measurements: Measurements::default(),
            rebuild: Rebuild::new(config.page_size),
            marks: Marks::new(),
            withheld: Withheld::default(),
            orphans: Orphans::default(),
            replicas: Replicas::default(),
            degraded: None,
        }
    }

    pub fn policy(&self) -> &Policy {
        self.intent.policy()
    }

    /// Everything that harms or threatens a volume, with the most severe first.
    pub fn problems(&self) -> Vec<(Problem, Since)> {
        problems::list(self)
    }

    /// These are up to a second old, and take no work to find.
    pub fn problem_counts(&self) -> &Counts {
        self.problems.counts()
    }

    /// A volume's health, and why it is not better.
    pub fn health(&self, volume: VolumeId) -> (Health, String) {
        let wait = self.replicas.wait(&self.intent, volume);
        health::of(&self.intent, &self.observations, volume, wait)
    }

    /// Whether every running agent has had its chance to show that the store is from the past, and
    /// none has.
    pub fn is_store_proven(&self) -> bool {
        let Self { intent, observations, .. } = self;
        let is_online = |(node, _)| observations.presence(node) == Presence::Online;
        self.require_current_store().is_ok()
            && (observations.age() >= LEAST_WAIT || intent.members().all(is_online))
    }

    pub fn orphan_problem(&self, id: ReplicaId) -> Option<String> {
        self.orphans.problem(&self.intent, id)
    }

    pub fn progress(&self, id: JobId, job: &JobRecord) -> Progress {
        self.jobs.progress(&self.intent, id, job)
    }

    pub fn job_detail(&self, id: JobId, job: &JobRecord) -> String {
        self.jobs.detail(&self.intent, &self.observations, id, job)
    }

    pub fn last_round(&self) -> &Round {
        self.rounds.last()
    }

    pub fn planning_halted(&self) -> Option<String> {
        rounds::planning_halted(
            &self.intent,
            &self.observations,
            self.degraded.as_ref().map(|it| &it.0),
        )
    }

    pub fn space(&self) -> Survey {
        self.space.current(&self.intent, &self.observations)
    }

    /// [`Self::space`] as it was a moment ago. Reading it looks at no volume.
    pub fn recent_space(&self) -> &Survey {
        self.space.latest()
    }

    pub fn trust(&self) -> Trust {
        measurements::trust(&self.intent, &self.ages)
    }

    pub fn wants_dump(&self, hello: &Hello) -> bool {
        self.rebuild.wants_dump(hello)
    }

    pub fn require_current_store(&self) -> Result<(), Refusal> {
        self.rebuild.require_current_store(&self.intent)
    }

    pub fn require_known_volumes(&self, has_id: bool) -> Result<(), Refusal> {
        self.rebuild.require_known_volumes(&self.intent, has_id)
    }
}
