//! The leader: one task that owns all state and applies one event at a time.
//!
//! Every change of intent goes through [`Leader::commit`], which stores it, applies it, and only
//! then tells agents. So no agent acts on something that the next leader would not know.
//!
//! | Module | Job |
//! |---|---|
//! | `links`, `agents` | Admit agents, take in their reports, feed their queues |
//! | `volumes` | Create, resize, pin and delete |
//! | `binding` | Keep a call from reaching a later volume or drive of the same name |
//! | `kept` | Take back the deletion of a volume that was written afterwards |
//! | `attachment` | Attach a volume to one node, and detach it |
//! | `added_drives` | Add and remove drives |
//! | `rounds`, `snapshot` | Observe, plan and check, off this task |
//! | `plans`, `drains` | Record, approve, cancel and compare |
//! | `volatile` | Keep durable volumes out of drives in memory |
//! | `jobs` | Dispatch, follow and end |
//! | `recovery` | Rebuild a lost store, replace agents, retire nodes and drives |
//! | `tls` | Record the CAs of the cluster |
//! | `inbox` | Show the state to callers, also while other work is waited for |
//! | `changes`, `traces` | Tell watchers and trace backends what has changed |

pub(crate) mod added_drives;
mod agents;
mod attachment;
mod authorities;
mod binding;
mod changes;
mod configured;
mod drains;
mod event;
mod first_write;
mod inbox;
mod jobs;
mod kept;
mod links;
mod measurements;
mod plans;
mod problems;
pub(crate) mod recovery;
mod rounds;
mod snapshot;
mod traces;
mod volatile;
mod volumes;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use ballast_model::history::Mark;
use ballast_model::ids::{DriveId, Epoch, JobId, PlanId, VolumeId};
use ballast_model::name::{DriveName, Name};
use ballast_model::policy::Policy;
use tokio::time::Instant;
use tracing::Instrument;

use self::agents::Agents;
pub(crate) use self::changes::{Changes, Subject};
pub(crate) use self::drains::Drain;
pub(crate) use self::event::{
    Event, Handle, NewVolume, Obstacle, OnMissingReports, PolicyEdit, Refusal, Reply,
};
use self::event::{Queued, answer};
use self::inbox::{Inbox, Input};
use self::jobs::TaskProgress;
pub(crate) use self::plans::Checked;
use self::problems::Problems;
pub(crate) use self::rounds::Round;
use crate::Config;
use crate::host;
use crate::metrics::Metrics;
use crate::state::ages::Ages;
use crate::state::intent::tls;
use crate::state::intent::{Change, Intent, JobRecord, PlanRecord};
use crate::state::observed::Observations;
use crate::store::{Leadership, StoreError};
use crate::wire::ClusterMap;
pub(crate) use volumes::MAX_ALLOWED_IDENTITIES;

/// How often a store that refused a write is tried again by work that no caller waits for.
const STORE_RETRY: Duration = Duration::from_secs(1);

/// What the API can see of the leader.
pub(crate) struct State {
    pub url: String,
    pub epoch: Epoch,
    pub intent: Intent,
    pub observations: Observations,
    pub last_round: Round,
    pub drains: BTreeMap<DriveId, Drain>,
    progress: HashMap<(JobId, VolumeId), TaskProgress>,
    /// Volumes that the planner leaves alone, because their last job failed or was unwanted.
    resting_since: HashMap<VolumeId, Instant>,
    ages: Ages,
    measurements: measurements::Measurements,
    problems: Problems,
    pub recovery: recovery::Recovery,
    /// Why, and when, the store last refused a write. `None` once it has taken another.
    degraded: Option<(StoreError, Instant)>,
}

impl State {
    pub fn policy(&self) -> &Policy {
        &self.intent.cluster().policy
    }

    pub fn problems(&self) -> Vec<String> {
        let mut problems = self.faults();
        problems.extend(self.losses().take(recovery::MAX_PROBLEMS_OF_A_KIND));
        problems
    }

    /// The problems other than volumes' losses. Finding them looks at no volume.
    pub fn faults(&self) -> Vec<String> {
        let degraded = self.degraded.iter().map(|(error, _)| {
            format!("nothing can be changed or planned, though I/O goes on: {error}")
        });
        let noted = self.problems.current().map(str::to_owned);
        degraded.chain(noted).chain(self.lasting_problems()).chain(self.revived_volumes()).collect()
    }

    pub fn find_volume(&self, name: &Name) -> Result<VolumeId, Refusal> {
        let id = self.intent.volume_names().get(name).copied();
        id.ok_or_else(|| Refusal::missing("volume", name))
    }

    pub fn find_drive(&self, name: &DriveName) -> Result<DriveId, Refusal> {
        let id = self.intent.drive_names().get(name).copied();
        id.ok_or_else(|| Refusal::missing("drive", name))
    }

    pub fn find_plan(&self, id: PlanId) -> Result<&PlanRecord, Refusal> {
        let plan = self.intent.plans().get(&id);
        plan.ok_or_else(|| Refusal::missing("plan", id))
    }

    pub fn find_job(&self, id: JobId) -> Result<&JobRecord, Refusal> {
        let job = self.intent.jobs().get(&id);
        job.ok_or_else(|| Refusal::missing("job", id))
    }

    /// Holds a call back while reports that bear on it are due.
    fn require_reports(&self, on_missing: OnMissingReports) -> Result<(), Refusal> {
        match (on_missing, self.observations.unheard(&self.intent)) {
            (OnMissingReports::Wait, Some(node)) => {
                Err(Refusal::TooEarly(format!("node {node} has not reported yet")))
            }
            (OnMissingReports::Wait, None) if self.intent.drives().is_empty() => {
                Err(Refusal::TooEarly("no agent has reported a drive yet".to_owned()))
            }
            _ => Ok(()),
        }
    }
}

pub(crate) struct Leader {
    state: State,
    leadership: Arc<dyn Leadership>,
    tls: Option<authorities::Own>,
    inbox: Inbox,
    /// A caller has been answered, and what it reads next must show the jobs that its call starts.
    holds_reads: bool,
    agents: Agents,
    volumes: volumes::Pending,
    attaching: Vec<attachment::Attaching>,
    expected_drives: added_drives::Expected,
    changes: Changes,
    /// The changes has yet to say which nodes this leader has given up waiting for.
    awaits_nodes: bool,
    metrics: Arc<Metrics>,
    rounds: rounds::Schedule,
    /// This leadership's run in the store's history.
    run: u64,
    /// Counts the changes of intent in this leadership.
    revision: u64,
    /// Something has happened that may let a queued job start.
    may_start_jobs: bool,
    /// Why the leadership must end.
    fatal: Option<StoreError>,
}

impl Leader {
    /// Takes over a stored cluster, or creates one.
    pub async fn begin(
        leadership: Arc<dyn Leadership>,
        stored: Option<Intent>,
        config: &Config,
        url: &str,
        metrics: Arc<Metrics>,
    ) -> Result<(Self, Handle), crate::ControllerError> {
        let old = stored.as_ref().map(Intent::cluster);
        let mut cluster = configured::configured_cluster(old, config);
        tls::replace(&mut cluster, tls::to_record(stored.as_ref(), config));
        let change = Change { cluster: Some(cluster.clone()), ..Change::default() };
        if old != Some(&cluster) {
            leadership.commit(change.encode()?).await?;
        }
        let mut intent = stored.unwrap_or_else(|| Intent::new(cluster));
        intent.apply(change);

        let epoch = Epoch(leadership.epoch().0.saturating_add(intent.cluster().epoch_base));
        let (inbox, handle) = Inbox::new(epoch);
        traces::resume(&intent);
        let mut leader = Self {
            changes: changes::everything(&intent),
            volumes: volumes::Pending::resume(&intent),
            state: State {
                url: url.to_owned(),
                epoch,
                observations: Observations::new(
                    &intent.cluster().policy,
                    intent.cluster().page_size,
                ),
                intent,
                last_round: Round::default(),
                drains: BTreeMap::new(),
                progress: HashMap::new(),
                resting_since: HashMap::new(),
                ages: Ages::new(host::now()),
                measurements: measurements::Measurements::default(),
                problems: Problems::default(),
                recovery: recovery::Recovery::new(config.page_size),
                degraded: None,
            },
            leadership,
            tls: config.tls.clone().map(authorities::Own::new),
            inbox,
            holds_reads: false,
            agents: Agents::default(),
            attaching: Vec::new(),
            expected_drives: added_drives::Expected::default(),
            awaits_nodes: true,
            metrics,
            rounds: rounds::Schedule::default(),
            run: (host::random() as u64).max(1),
            revision: 0,
            may_start_jobs: true,
            fatal: None,
        };
        leader.resume_drains();
        Ok((leader, handle))
    }

    /// Leads until the store says that it may not, or leaves in doubt what it holds.
    pub async fn run(mut self) -> StoreError {
        loop {
            match self.inbox.next().await {
                Input::Event(Queued { event, span, turn, precondition }) => {
                    if let Some((check, refuse)) = precondition
                        && let Err(refusal) = check(&self.state)
                    {
                        let _ = refuse.send(refusal);
                        continue;
                    }
                    let is_call = !matches!(event, Event::Reported { .. } | Event::TakeChanges(_));
                    self.apply(event).instrument(span).await;
                    self.holds_reads = is_call;
                    drop(turn);
                }
                Input::Read(read) => read(&self.state),
                Input::Planned(outcome) => self.finish_round(outcome).await,
                Input::Tick => self.tick().await,
            }
            if std::mem::take(&mut self.may_start_jobs) {
                self.start_jobs().await;
            }
            self.holds_reads = false;
            if let Some(error) = self.fatal.take() {
                return error;
            }
            self.answer_waiters();
            self.answer_attachments();
        }
    }

    async fn apply(&mut self, event: Event) {
        match event {
            Event::ResizeVolume { reply, .. }
            | Event::DeleteVolume { reply, .. }
            | Event::AttachVolume { reply, .. }
            | Event::DetachVolume { reply, .. }
                if let Err(refusal) = self.state.require_known_volumes(false) =>
            {
                answer(reply, Err(refusal));
            }
            Event::Waiting { node, agent } => self.note_waiting(node, agent),
            Event::Attached { hello, reply } => {
                self.confirm_authorities(&hello).await;
                answer(reply, self.attach(hello).await);
            }
            Event::Reported { stream, report } => self.take_report(stream, report).await,
            Event::Detached { stream } => self.detach(stream, "its stream ended"),
            Event::Snapshot { reply }
                if let Err(refusal) = self.state.require_known_volumes(false) =>
            {
                answer(reply, Err(refusal));
            }
            Event::Snapshot { reply } => answer(reply, self.whole_snapshot().await),
            Event::TakeChanges(look) => {
                let changes = self.take_changes();
                look(&self.state, changes);
            }
            Event::UpdatePolicy { edit, reply } => answer(reply, self.update_policy(edit).await),
            Event::CreateVolume { volume, on_missing, reply } => {
                answer(reply, self.create_volume(volume, on_missing).await);
            }
            Event::AwaitVolume { id, reply } => self.answer_once_served(reply, Ok(id)),
            Event::ResizeVolume { volume, size_bytes, reply } => {
                let outcome = self.resize_volume(&volume, size_bytes).await;
                self.answer_once_served(reply, outcome);
            }
            Event::UpdateAccess { name, allow, disallow, reply } => {
                let outcome = self.update_access(&name, allow, &disallow).await;
                self.answer_once_served(reply, outcome);
            }
            Event::DeleteVolume { volume, reply } => {
                answer(reply, self.delete_volume(&volume).await)
            }
            Event::AttachVolume { volume, node, reply } => {
                self.attach_volume(&volume, node, reply).await
            }
            Event::DetachVolume { volume, node, share, reply } => {
                match self.detach_volume(&volume, node.as_ref(), share).await {
                    outcome if share => self.answer_once_served(reply, outcome),
                    outcome => answer(reply, outcome.map(drop)),
                }
            }
            Event::PinVolume { name, pinned, reply } => {
                answer(reply, self.pin_volume(&name, pinned).await);
            }
            Event::MoveVolume { name, to, on_missing, reply } => {
                answer(reply, self.move_volume(&name, &to, on_missing).await);
            }
            Event::DrainDrive { name, draining, reply } => {
                answer(reply, self.set_draining(&name, draining).await);
            }
            Event::ApprovePlan { id, on_missing, reply } => {
                answer(reply, self.approve_plan(id, on_missing).await);
            }
            Event::CancelPlan { id, reply } => answer(reply, self.cancel_plan(id).await),
            Event::CancelJob { id, reply } => answer(reply, self.cancel_job(id).await),
            Event::Drives(request) => self.change_drives(request).await,
            Event::Recovery(request) => self.recover(request).await,
        }
    }

    async fn tick(&mut self) {
        if self.state.degraded.is_some() && self.may_write() {
            // Writing nothing finds out whether the store has recovered.
            let _ = self.store(&Change::default()).await;
        }
        for stream in self.agents.lagging() {
            self.detach(stream, "it does not keep up with the cluster map");
        }
        self.changes.extend(self.state.observations.end_waits(Instant::now()).map(Subject::Node));
        self.abandon_stalled_creations().await;
        self.recover_orphans().await;
        self.record_measurements().await;
        self.store_marks().await;
        self.follow_fastest_tier().await;
        self.follow_authorities().await;
        self.leadership.problems().iter().for_each(|problem| self.state.problems.note(problem));
        self.start_round().await;
    }

    async fn update_policy(&mut self, edit: PolicyEdit) -> Result<(), Refusal> {
        let mut cluster = self.state.intent.cluster().clone();
        (edit.apply)(&mut cluster.policy);
        cluster.policy.validate().map_err(|error| Refusal::Invalid(error.to_string()))?;
        cluster.mode_set_by_operator |= edit.sets_mode;
        if cluster != *self.state.intent.cluster() {
            self.commit(Change { cluster: Some(cluster), ..Change::default() }).await?;
            self.state.observations.follow_policy(&self.state.intent.cluster().policy);
            self.rounds.plan_soon();
            tracing::info!(policy = ?self.state.policy(), "the policy changed");
        }
        Ok(())
    }

    /// Stores a change with all that follows from it, applies it, and tells the agents.
    async fn commit(&mut self, mut change: Change) -> Result<(), Refusal> {
        if change.is_empty() {
            return Ok(());
        }
        self.require_confirmed_authorities(&change)?;
        self.state.cancel_ended_drains(&mut change);
        self.state.intent.conclude(&mut change);
        self.state.write_down_progress(&mut change);
        self.state.charge_write_budgets(&mut change);
        if change.plans.keys().any(|id| !self.state.intent.plans().contains_key(id)) {
            self.state.intent.prune(&mut change, |moment| self.state.ages.of(moment));
        }
        if ClusterMap::delta(&self.state.intent, &change).is_some() {
            let cluster = change.cluster.get_or_insert_with(|| self.state.intent.cluster().clone());
            cluster.cluster_map_revision = cluster.cluster_map_revision.saturating_add(1);
            cluster.history.advance(Mark { run: self.run, step: cluster.cluster_map_revision });
        }
        let spans = traces::Spans::open(&self.state.intent, &mut change);
        self.store(&change).await.inspect_err(|refusal| spans.fail(refusal))?;

        self.revision += 1;
        spans.succeed(&self.state.intent, &change, &self.metrics);
        changes::note(&mut self.changes, &self.state.intent, &change);
        self.note_transitions(&change);
        self.state.start_measurements(&change);
        self.state.ages.note_change(&self.state.intent, &change);
        let delta = ClusterMap::delta(&self.state.intent, &change);
        let has_jobs = |&id| self.state.intent.active_jobs_of(id).next().is_some();
        let reassign = !change.jobs.is_empty() || change.volumes.keys().any(has_jobs);
        let bears_on_drains = change.cluster.is_some() || !change.drives.is_empty();
        self.state.intent.apply(change);
        if bears_on_drains {
            self.follow_drains();
        }
        if let Some(delta) = delta {
            self.agents.publish(&delta);
        }
        if reassign {
            self.agents.assign(&self.state.intent);
            self.may_start_jobs = true;
        }
        Ok(())
    }

    /// Commits a change that no caller waits for, and returns whether it is stored. If it is not,
    /// whatever called for it will call for it again.
    async fn try_commit(&mut self, change: Change) -> bool {
        change.is_empty() || (self.may_write() && self.commit(change).await.is_ok())
    }

    fn may_write(&self) -> bool {
        self.state.degraded.as_ref().is_none_or(|(_, at)| at.elapsed() >= STORE_RETRY)
    }

    async fn store(&mut self, change: &Change) -> Result<(), Refusal> {
        if self.fatal.is_some() {
            return Err(Refusal::SteppedDown);
        }
        let batch = change.encode().map_err(|error| Refusal::Internal(error.to_string()))?;
        let began = Instant::now();
        let outcome = match self.leadership.commit(batch) {
            writing if self.holds_reads => writing.await,
            writing => self.inbox.serve_reads_during(&self.state, writing).await,
        };
        self.metrics.count_store_write(began.elapsed(), outcome.is_err());
        match &outcome {
            Ok(()) if self.state.degraded.take().is_some() => {
                tracing::info!("the store takes writes again");
            }
            Ok(()) => {}
            Err(error @ (StoreError::Fenced | StoreError::Unconfirmed(_))) => {
                self.fatal = Some(error.clone());
            }
            Err(error) => {
                if self.state.degraded.replace((error.clone(), Instant::now())).is_none() {
                    tracing::error!(%error, "the store refuses writes");
                }
            }
        }
        Ok(outcome?)
    }
}
