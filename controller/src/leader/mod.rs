//! The leader: one task that owns all state and applies one event at a time.
//!
//! Every change of intent goes through [`Leader::commit`], which stores it, applies it, and only
//! then tells agents. So no agent acts on something that the next leader would not know.
//!
//! [`Leader`] only puts steps in order: it asks a part for a change, commits the change, and tells
//! the part. This file has the loop and the commit, `links` follows agents, `calls` follows
//! operators, and `planning` has the work that takes a snapshot.
//!
//! The parts decide. A part's fields are private, it gets what it reads as arguments, and it neither
//! waits nor writes to the store.
//!
//! | Part | Job |
//! |---|---|
//! | `admission`, `agents`, `reports` | Admit agents, feed their queues, follow their reports |
//! | `volumes`, `attachment` | Create, resize, rename, pin, delete, attach and detach |
//! | `relocation` | Move data to where a volume's new tiers and locality allow it |
//! | `replicas` | Build, replace and remove replicas, and keep them on different nodes |
//! | `space` | Keep volumes within the overcommit limit, and estimate when tiers fill |
//! | `kept` | Take back the deletion of a volume that was written afterwards |
//! | `added_drives`, `drains` | Add, empty and remove drives |
//! | `maintenance`, `connections` | Drain and hold nodes, and know which clients a change would cut off |
//! | `rounds`, `plans`, `measurements` | Schedule planning, record plans, compare them with the result |
//! | `jobs` | Start, follow and end |
//! | `volatile`, `first_write` | Keep durable volumes out of memory, and choose the fastest tier |
//! | `recovery` | Rebuild a lost store, replace agents, retire nodes and drives |
//! | `authorities` | Record the CAs of the cluster |
//! | `changes`, `traces`, `problems` | Tell watchers, trace backends and operators |
//!
//! Callers reach the leader through `event`, `binding` and `inbox`. They see its `state`, and
//! planners see a `snapshot` of that.

mod added_drives;
mod admission;
mod agents;
mod attachment;
mod authorities;
mod binding;
mod calls;
mod changes;
mod configured;
mod connections;
mod drains;
mod event;
mod first_write;
mod inbox;
mod jobs;
mod kept;
mod links;
mod lookup;
pub(crate) mod maintenance;
mod measurements;
mod planning;
mod plans;
pub(crate) mod problems;
pub(crate) mod recovery;
mod relocation;
pub(crate) mod replicas;
mod reports;
mod rounds;
mod snapshot;
pub(crate) mod space;
mod state;
mod traces;
mod unbacked;
mod volatile;
mod volumes;

use std::sync::Arc;
use std::time::Duration;

use ballast_model::history::Mark;
use ballast_model::ids::{Epoch, JobId};
use tokio::time::Instant;
use tracing::Instrument;

use self::agents::Agents;
use self::attachment::Attachments;
use self::authorities::Authorities;
use self::changes::ChangeLog;
pub(crate) use self::changes::{Changes, Subject};
pub(crate) use self::drains::Drain;
pub(crate) use self::event::{
    Event, Handle, Move, NewVolume, Obstacle, OnMissingReports, PolicyEdit, Refusal, Reply,
    VolumeEdit,
};
use self::event::{Queued, answer};
use self::inbox::{Inbox, Input};
pub(crate) use self::plans::Checked;
use self::problems::Kind;
pub(crate) use self::state::State;
use self::volumes::Volumes;
pub(crate) use self::volumes::{MAX_ALLOWED_IDENTITIES, rename as plan_rename};
use crate::metrics::Metrics;
use crate::state::intent::{Change, Intent, JobRecord, JobState, Origin, Phase, tls};
use crate::store::{Leadership, StoreError};
use crate::wire::ClusterMap;
use crate::{Config, host};

/// How often a store that refused a write is tried again by work that no caller waits for.
const STORE_RETRY: Duration = Duration::from_secs(1);

pub(crate) struct Leader {
    state: State,
    leadership: Arc<dyn Leadership>,
    authorities: Option<Authorities>,
    inbox: Inbox,
    /// A caller has been answered, and what it reads next must show the jobs that its call starts.
    holds_reads: bool,
    agents: Agents,
    volumes: Volumes,
    attachments: Attachments,
    expected_drives: added_drives::Expected,
    changes: ChangeLog,
    metrics: Arc<Metrics>,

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
        let change = Change::of_cluster(cluster.clone());
        if old != Some(&cluster) {
            leadership.commit(change.encode()?, Vec::new()).await?;
        }
        let mut intent = stored.unwrap_or_else(|| Intent::new(cluster));
        intent.apply(change);

        let epoch = Epoch(leadership.epoch().0.saturating_add(intent.cluster().epoch_base));
        let (inbox, handle) = Inbox::new(epoch, Arc::clone(&leadership));
        traces::resume(&intent);
        let mut leader = Self {
            changes: ChangeLog::new(&intent),
            volumes: Volumes::resume(&intent),
            state: State::new(url, epoch, intent, config),
            leadership,
            authorities: config.tls.clone().map(Authorities::new),
            inbox,
            holds_reads: false,
            agents: Agents::default(),
            attachments: Attachments::default(),
            expected_drives: added_drives::Expected::default(),

            metrics,

            run: (host::random() as u64).max(1),
            revision: 0,
            may_start_jobs: true,
            fatal: None,
        };
        leader.follow_drains();
        Ok((leader, handle))
    }

    /// Leads until the store says that it may not, or leaves in doubt what it holds.
    ///
    /// The controller awaits this on its own task, so a panic here ends the whole controller.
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
                Input::Swapped(swapped) => self.follow_swaps(swapped).await,
                Input::Tick => self.tick().await,
            }
            if std::mem::take(&mut self.may_start_jobs) {
                let started = self.state.jobs.start(&self.state.intent, &self.state.observations);
                self.try_commit(started).await;
            }
            self.holds_reads = false;
            if let Some(error) = self.fatal.take() {
                return error;
            }
            let State { intent, observations, .. } = &self.state;
            self.volumes.answer_waiters(intent, &self.agents);
            self.attachments.answer_waiters(intent, observations, &self.agents);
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
                let (own, cluster) = (self.authorities.as_ref(), self.state.intent.cluster());
                self.record_authorities(own.and_then(|own| own.confirm(cluster, &hello))).await;
                answer(reply, self.attach(hello).await);
            }
            Event::Reported { stream, report } => self.take_report(stream, report).await,
            Event::Detached { stream } => self.detach(stream, "its stream ended"),

            Event::Snapshot { reply } => answer(reply, self.whole_snapshot().await),
            Event::TakeChanges(look) => {
                let changes = self.changes.take(&self.state.intent, &self.state.observations);
                self.state.problems.note_changes(&changes);
                look(&self.state, changes);
            }
            Event::UpdatePolicy { edit, reply } => answer(reply, self.update_policy(edit).await),
            Event::CreateVolume { volume, on_missing, reply } => {
                answer(reply, self.create_volume(volume, on_missing).await);
            }
            Event::AwaitVolume { id, reply } => self.volumes.answer_once_served(reply, Ok(id)),
            Event::ResizeVolume { volume, size_bytes, reply } => {
                let outcome = self.resize_volume(&volume, size_bytes).await;
                self.volumes.answer_once_served(reply, outcome);
            }
            Event::UpdateAccess { name, allow, disallow, reply } => {
                let outcome = self.update_access(&name, allow, &disallow).await;
                self.volumes.answer_once_served(reply, outcome);
            }
            Event::DeleteVolume { volume, reply } => {
                answer(reply, self.delete_volume(&volume).await)
            }
            Event::AttachVolume { volume, node, reply } => match self
                .attach_volume(&volume, &node)
                .await
            {
                Ok(id) => self.attachments.wait(&self.state.intent, &self.agents, id, node, reply),
                Err(refusal) => answer(reply, Err(refusal)),
            },
            Event::DetachVolume { volume, node, share, reply } => {
                match self.detach_volume(&volume, node.as_ref(), share).await {
                    outcome if share => self.volumes.answer_once_served(reply, outcome),
                    outcome => answer(reply, outcome.map(drop)),
                }
            }
            Event::PinVolume { name, pinned, reply } => {
                answer(reply, self.pin_volume(&name, pinned).await);
            }
            Event::MoveVolume { request, on_missing, reply } => {
                answer(reply, self.move_volume(&request, on_missing).await);
            }
            Event::UpdateVolume { edit, on_missing, reply } => {
                answer(reply, self.update_volume(&edit, on_missing).await);
            }
            Event::RenameVolume { name, new_name, reply } => {
                answer(reply, self.rename_volume(&name, &new_name).await);
            }
            Event::ProtectVolumes { reply } => answer(reply, self.protect_volumes().await),
            Event::ForcePrimary { request, on_missing, reply } => {
                answer(reply, self.force_primary(&request, on_missing).await);
            }
            Event::ConfirmTerm { volume, term, reply } => {
                answer(reply, self.confirm_term(volume, term).await);
            }
            Event::DrainDrive { name, draining, reply } => {
                answer(reply, self.set_draining(&name, draining).await);
            }
            Event::Maintain { node, order, reply } => {
                answer(reply, self.maintain(&node, order).await)
            }
            Event::ApprovePlan { id, on_missing, reply } => {
                answer(reply, self.approve_plan(id, on_missing).await);
            }
            Event::CancelPlan { id, reply } => answer(reply, self.cancel_plan(id).await),
            Event::CancelJob { id, reply } => answer(reply, self.cancel_job(id).await),
            Event::ExpectDrive { name, reply } => answer(reply, self.expect_drive(name)),
            Event::CheckRemoval { name, reply } => answer(reply, self.check_removal(&name)),
            Event::RemoveDrive { id, reply } => answer(reply, self.remove_drive(id).await),
            Event::ClearDrive { name, reply } => answer(reply, self.clear_drive(&name).await),
            Event::AcceptDrive { name, confirm, reply } => {
                answer(reply, self.accept_drive(&name, confirm).await);
            }
            Event::Retire { what, confirm, on_missing, reply } => {
                answer(reply, self.retire(&what, confirm, on_missing).await);
            }
            Event::ExpectAgent { node, reply } => answer(reply, self.expect_agent(node).await),
            Event::PrepareRecovery { volume, accepted, reply } => {
                answer(reply, self.prepare_recovery(&volume, accepted).await);
            }
            Event::Rebuild { request, reply } => answer(reply, self.rebuild(&request).await),
            Event::Dumped(dump) => self.state.rebuild.take_dump(*dump),
            Event::Ask { node, question, reply } => self.agents.ask(&node, question, reply),
            Event::Answered { stream, answer } => self.agents.take_answer(stream, *answer),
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
        self.changes.note(self.state.observations.end_waits(Instant::now()).map(Subject::Node));
        self.abandon_stalled_creations().await;
        self.try_commit(maintenance::end_holds(&self.state.intent)).await;
        self.tend_replicas().await;
        self.recover_orphans().await;
        self.state.space.follow(&self.state.intent, &self.state.observations);
        self.relocate().await;
        let measured = self.state.measurements.finish(&self.state.intent);
        self.try_commit(measured).await;
        if let Some(marks) = self.state.marks.due(&self.state.intent, &self.agents)
            && self.try_commit(marks).await
        {
            self.state.marks.note_stored();
        }
        let State { intent, observations, .. } = &self.state;
        self.try_commit(first_write::follow_fastest_tier(intent, observations)).await;
        let authorities =
            self.authorities.as_mut().and_then(|own| own.follow(self.state.intent.cluster()));
        self.record_authorities(authorities).await;
        for message in self.leadership.problems() {
            self.state.problems.note_own(Kind::StoreFaulty, &message);
        }
        problems::review(&mut self.state);
        self.start_round().await;
    }

    async fn record_authorities(&mut self, change: Option<Change>) {
        if let Some(change) = change
            && self.try_commit(change).await
        {
            tracing::info!("recorded the cluster's CAs");
        }
    }

    /// Stores a change with all that follows from it, applies it, and tells the agents. Returns
    /// whether there was anything to store.
    async fn commit(&mut self, mut change: Change) -> Result<bool, Refusal> {
        if change.is_empty() {
            return Ok(false);
        }
        let State { intent, ages, .. } = &self.state;
        authorities::require_confirmed(change.cluster.as_ref().unwrap_or(intent.cluster()))?;
        self.state.drains.cancel_ended(intent, &mut change);
        intent.conclude(&mut change);
        self.state.jobs.write_down_progress(intent, &mut change);
        jobs::charge_write_budgets(intent, ages, &mut change);
        intent.assert_invariants(&change);
        if change.plans.keys().any(|id| !intent.plans().contains_key(id)) {
            intent.prune(&mut change, |moment| ages.of(moment));
        }
        if ClusterMap::delta(intent, &change).is_some() {
            let cluster = change.cluster.get_or_insert_with(|| intent.cluster().clone());
            cluster.cluster_map_revision = cluster.cluster_map_revision.saturating_add(1);
            cluster.history.advance(Mark { run: self.run, step: cluster.cluster_map_revision });
        }
        let spans = traces::Spans::open(intent, &mut change);
        self.store(&change).await.inspect_err(|refusal| spans.fail(refusal))?;

        self.revision += 1;
        spans.succeed(&self.state.intent, &change, &self.metrics);
        self.changes.note_change(&self.state.intent, &change);
        for (&id, job) in &change.jobs {
            let Some(job) = job.as_ref().filter(|job| !job.state.is_active()) else { continue };
            self.state.jobs.forget(id, job);
            if job.state == JobState::Failed {
                self.hold_off(id, job);
            }
        }
        self.state.measurements.note_change(&self.state.intent, &change);
        self.state.ages.note_change(&self.state.intent, &change);
        self.volumes.note_change(&self.state.intent, &change);
        self.state.relocations.note_change(&self.state.intent, &change);
        self.state.replicas.note_change(&self.state.intent, &self.agents, &change);
        for (&id, replica) in &change.replicas {
            if replica.as_ref().is_some_and(|replica| replica.phase == Phase::Deleting) {
                self.state.observations.forget_volume(id);
            }
        }
        let delta = ClusterMap::delta(&self.state.intent, &change);
        let has_jobs = |&id| self.state.intent.active_jobs_of(id).next().is_some();
        let reassign = !change.jobs.is_empty() || change.replicas.keys().any(has_jobs);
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
        Ok(true)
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
        let (batch, swaps) = (change.encode()?, change.swaps(&self.state.intent));
        let began = Instant::now();
        let outcome = match self.leadership.commit(batch, swaps) {
            writing if self.holds_reads => writing.await,
            writing => self.inbox.serve_reads_during(&self.state, writing).await,
        };
        let has_failed = !matches!(outcome, Ok(()) | Err(StoreError::Outdated));
        self.metrics.count_store_write(began.elapsed(), has_failed);
        match &outcome {
            Ok(()) if self.state.degraded.take().is_some() => {
                tracing::info!("the store takes writes again");
            }
            Ok(()) | Err(StoreError::Outdated) => {}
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

    /// Keeps a job that failed, or that an operator stopped, from being planned again at once.
    fn hold_off(&mut self, id: JobId, job: &JobRecord) {
        if let Origin::Drain(drive) = self.state.intent.origin(job) {
            self.state.drains.pause(drive, format!("job {id} did not finish: {}", job.detail));
        }
        if self.state.intent.origin(job) == Origin::Rebuild {
            self.state.replicas.hold_off(&self.state.intent, id, job);
        }
        self.state.relocations.hold_off(id, job);
        self.state.rounds.rest(job.volumes.iter().copied());
    }

    fn follow_drains(&mut self) {
        if self.state.drains.follow(&self.state.intent, &mut self.changes) {
            self.survey_drains();
        }
    }

    fn survey_drains(&mut self) {
        let State { intent, observations, drains, orphans, .. } = &mut self.state;
        drains.survey(intent, observations, orphans, &mut self.changes);
    }
}
