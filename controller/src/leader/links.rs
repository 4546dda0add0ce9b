//! The leader's steps when an agent attaches, reports, answers or goes away, when it swaps a
//! membership, and when what agents say calls for a recovery or another replica.

use ballast_model::ids::{AgentId, ReplicaId, Term, VolumeId};
use ballast_model::membership::Membership;
use ballast_model::name::Name;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::agents::StreamId;
use super::problems::{About, Kind, Problem, Severity};
use super::recovery::rebuild;
use super::recovery::withheld::{self, Verdict};
use super::replicas::Wait;
use super::replicas::tending::{Step, View};
use super::{Leader, Refusal, State, Subject, admission, reports};
use crate::state::intent::{Change, Excerpt, VolumeSpec, keys};
use crate::state::observed::Presence;
use crate::state::observed::traffic::Traffic;
use crate::store::{MAX_SWAPS_PER_COMMIT, Records};
use crate::wire::{Hello, Outbound, Report, VolumeReport, WithheldDrive};

/// The most volumes whose replicas one tick changes, so that reports do not wait long.
const CHANGES_PER_TICK: usize = 16;

/// How far a replica's owner has seen its volume's membership come.
struct Seen {
    version: u64,
    term: Term,
}

impl Seen {
    /// `None` for a volume that has only ever had one replica.
    fn in_report(report: &VolumeReport) -> Option<Self> {
        let version = report.replication.as_ref().map_or(0, |it| it.membership_version);
        (version > 0).then_some(Self { version, term: report.stored_term })
    }

    /// A store from the past soon passes the version of a failover that it has missed, but not its term.
    fn passes(&self, known: Option<&Membership>) -> bool {
        known.is_none_or(|known| known.version < self.version || known.term < self.term)
    }
}

impl Leader {
    #[tracing::instrument(skip_all, fields(node = %hello.node))]
    pub(super) async fn attach(
        &mut self,
        hello: Hello,
    ) -> Result<(StreamId, mpsc::Receiver<Outbound>), Refusal> {
        self.hold_for_recovery(&hello).await?;
        let State { intent, epoch, rebuild, marks, problems, .. } = &mut self.state;
        let admitted = admission::admit(intent, *epoch, rebuild.claimant(intent), &hello)
            .and_then(|()| marks.refuse_copy(intent, &self.agents, &hello));
        admitted.inspect_err(|refusal| match refusal {
            // An agent that has just been restarted meets this too.
            Refusal::Duplicate(_) => {}
            refusal => problems.note(Problem::of_message(
                Kind::AgentRefused,
                Severity::Warning,
                About::Node(hello.node.clone()),
                &refusal.to_string(),
            )),
        })?;
        let change = admission::record(intent, marks, &hello);
        self.commit(change).await.map_err(|error| Refusal::Unavailable(error.to_string()))?;
        let Hello { node, ceiling, history, .. } = hello;
        tracing::info!("an agent attached");
        self.state.marks.note_attached(&node, history.head());
        self.state.observations.reset(&node, Presence::Unknown);
        self.state.connections.forget(&node);
        self.state.observations.set_ceiling(&node, ceiling);
        self.changes.note([Subject::Node(node.clone())]);
        Ok(self.agents.open(node, &self.state.intent))
    }

    /// Notes an agent that shows the store to be from the past, and admits none during a rebuild.
    async fn hold_for_recovery(&mut self, hello: &Hello) -> Result<(), Refusal> {
        let State { intent, epoch, rebuild, .. } = &mut self.state;
        rebuild.note_call(intent, *epoch, hello);
        // A newcomer that stayed online would make the empty store look like the cluster's.
        if rebuild.claimant(intent).is_some() {
            self.detach_all("the store awaits another cluster's recovery");
        }
        self.state.rebuild.require_closed()?;
        if let Some(change) = rebuild::mark_as_past(&self.state.intent, hello) {
            // An agent that heard of the store's later changes would seem to have the latest cluster map.
            self.detach_all("the store is from the past");
            self.try_commit(change).await;
        }
        Ok(())
    }

    /// An agent that waits for its turn at the cluster map is alive, and must not pass for dead.
    pub(super) fn note_waiting(&mut self, node: Name, agent: AgentId) {
        if self.state.intent.nodes().get(&node).is_some_and(|it| it.agent == agent && !it.retired)
            && self.state.observations.note_wait(&node, Instant::now())
        {
            self.changes.note([Subject::Node(node)]);
        }
    }

    pub(super) fn detach(&mut self, stream: StreamId, why: &str) {
        if let Some(node) = self.agents.close(stream) {
            tracing::warn!(%node, "a node is offline, because {why}");
            self.state.observations.reset(&node, Presence::Offline);
            self.state.connections.forget(&node);
            self.changes.note([Subject::Node(node)]);
        }
    }

    pub(super) fn detach_all(&mut self, why: &str) {
        let nodes = self.state.intent.nodes().keys();
        for stream in nodes.filter_map(|node| self.agents.stream_of(node)).collect::<Vec<_>>() {
            self.detach(stream, why);
        }
    }

    pub(super) async fn take_report(&mut self, stream: StreamId, mut report: Report) {
        let Some(node) = self.agents.confirm(stream, report.cluster_map_sequence) else { return };
        self.state.observations.prefetch(&report);
        if !report.supplement {
            let State { intent, observations, orphans, problems, withheld, .. } = &mut self.state;
            let was_online = observations.presence(&node) == Presence::Online;
            self.may_start_jobs |= !was_online;
            problems.conditions.note_report(&node, was_online, report.condition);
            let expected = &self.expected_drives;
            let unclaimed = report.drives.extract_if(.., |it| {
                !reports::may_claim(intent, observations, expected, problems, &node, it)
            });
            withheld.note_unclaimed(&node, unclaimed.map(|it| (it.id, it.name)).collect());
            orphans.note_unmapped(&node, report.unmapped_volumes);
            let mut change = reports::drive_changes(intent, &node, &report.drives);
            orphans.follow_stranded(intent, report.stranded, &mut change);
            self.volumes.note_purged(intent, &node, &report.purged, &mut change);
            self.try_commit(change).await;
            let State { intent, observations, marks, .. } = &mut self.state;
            marks.note_report(intent, &node, report.mark, report.drive_marks);
            let has_changed = observations.record_node(
                &node,
                report.elapsed_seconds,
                report.drives,
                report.round_trip_seconds,
            );
            self.state.connections.note_report(&node, report.connections);
            self.changes.note(has_changed.then(|| Subject::Node(node.clone())));
            self.follow_withheld_drives(&node, report.withheld_drives).await;
        }

        let State { intent, observations, jobs, measurements, problems, replicas, .. } =
            &mut self.state;
        // This comes before a change of owner, which takes the node's tasks from it.
        let assigned = self.agents.assigned(stream);
        let tasks =
            report.tasks.into_iter().filter(|task| assigned.contains(&(task.job, task.volume)));
        jobs.note_progress(&node, tasks, &mut self.changes);
        let (mut change, mut ahead) = (Change::default(), Vec::new());
        let (mut traffic, mut seconds) = (Traffic::default(), report.elapsed_seconds);
        // In a loop of their own, these look-ups wait for memory together.
        let is_as_stored =
            |it: &VolumeReport| intent.is_active_as(it.id, &node, it.owner_epoch, it.home_revision);
        let as_stored: Vec<bool> = report.volumes.iter().map(is_as_stored).collect();
        for (volume, is_as_stored) in report.volumes.into_iter().zip(as_stored) {
            // This includes a replica that is being deleted, which may be the latest primary.
            if let Some(seen) = Seen::in_report(&volume)
                && let Some(of) = intent.replicas().get(&volume.id).map(|it| it.volume(volume.id))
                && seen.passes(intent.membership(of))
            {
                ahead.push((of, seen));
            }
            if is_as_stored || reports::follow_owner(intent, problems, &node, &volume, &mut change)
            {
                let replication = volume.replication.as_deref();
                // What a secondary gets is counted at its primary.
                if replication.is_none_or(|replication| replication.serving) {
                    traffic = traffic + Traffic::of(&volume);
                }
                seconds = seconds.max(volume.load.seconds);
                let id = volume.id;
                if let Some(replication) = replication {
                    jobs.note_resyncs(intent, &node, &replication.resyncs, &mut self.changes);
                }
                if observations.record_volume(&node, intent.policy(), volume) {
                    self.changes.note([Subject::Volume(intent.volume_of(id))]);
                    replicas.look_at(intent.volume_of(id));
                }
            }
        }
        observations.record_traffic(&node, seconds, traffic);
        measurements.measure(traffic);
        observations.record_pages(&node, report.pages, &report.page_loads);
        self.try_commit(change).await;
        self.check_reported_memberships(&node, ahead).await;
        let State { intent, observations, jobs, .. } = &self.state;
        self.try_commit(jobs.end(intent, observations, &node, self.agents.assigned(stream))).await;
    }

    /// Takes in the withheld drives of a node's report, and grants those that have simply moved.
    async fn follow_withheld_drives(&mut self, node: &Name, drives: Vec<WithheldDrive>) {
        for drive in &drives {
            let State { intent, observations, marks, withheld, .. } = &self.state;
            let verdict = withheld.judge(intent, observations, marks, node, drive);
            if matches!(verdict, Verdict::Grant) && self.may_write() {
                // If the store refuses it, the next report says the same.
                let _ = self.grant(node, drive).await;
            }
        }
        self.state.withheld.note_report(node, drives);
    }

    pub(super) async fn grant(
        &mut self,
        node: &Name,
        drive: &WithheldDrive,
    ) -> Result<(), Refusal> {
        self.commit(withheld::grant(&self.state.intent, &self.state.marks, node, drive)).await?;
        self.state.marks.forget_drive(drive.id);
        tracing::info!(%node, drive = %drive.name, "granted a withheld drive");
        Ok(())
    }

    /// Takes each orphan as far as it can go without waiting.
    pub(super) async fn recover_orphans(&mut self) {
        self.state.orphans.list(&self.state.intent, &self.agents);
        if let Some(answered) = self.state.orphans.take_answer() {
            for &id in &answered.volumes {
                let State { intent, observations, orphans, .. } = &mut self.state;
                if orphans.follow_answer(intent, observations, id, &answered)
                    && let Err(refusal) = self.give_to_survivor(id).await
                {
                    self.state.orphans.postpone(id, Some(refusal.to_string()));
                }
            }
        }
        let State { intent, observations, rebuild, orphans, .. } = &mut self.state;
        orphans.ask(intent, observations, rebuild, &mut self.agents);
    }

    /// Stores a new home and owner for a volume whose pages have been searched for.
    pub(super) async fn give_to_survivor(&mut self, id: ReplicaId) -> Result<(), Refusal> {
        self.state.require_current_store()?;
        let State { intent, observations, .. } = &self.state;
        let drive = match self.state.orphans.fullest_fit_drive(intent, observations, id) {
            Some(drive) => drive,
            None => {
                let spec = VolumeSpec { stripes: None, ..intent.replicas()[&id].spec.clone() };
                let placed = self.place(&spec, None).await.map(|home| home[0]);
                self.state.orphans.other_drive(&self.state.intent, id, placed)?
            }
        };
        self.commit(self.state.orphans.give(&self.state.intent, id, drive)).await?;
        self.state.orphans.note_given(id);
        let new = &self.state.intent.replicas()[&id];
        tracing::warn!(volume = %new.name, owner = %new.owner, "a volume of a retired node has a new owner");
        Ok(())
    }

    /// Takes in memberships as the store has them, and tells the agents of those that are new.
    pub(super) async fn follow_swaps(&mut self, swapped: Records) {
        match self.state.replicas.note_swapped(&Excerpt(swapped)) {
            Ok(()) => self.catch_up().await,
            Err(error) => self.state.problems.note_own(Kind::StoreFaulty, &error.to_string()),
        }
    }

    /// This moves the store's mark on, so every agent that hears of a swap can tell a backup from
    /// before it.
    pub(super) async fn catch_up(&mut self) {
        let change = self.state.replicas.unfollowed(&self.state.intent);
        if change.is_outrun.is_some() {
            self.detach_all("the store is from the past");
        }
        self.try_commit(change).await;
    }

    /// Reads some memberships linearizably, and follows them.
    pub(super) async fn refresh(&mut self, volumes: Vec<VolumeId>) -> Result<Excerpt, Refusal> {
        let keys =
            Vec::from_iter(volumes.into_iter().map(keys::membership).chain([keys::outrun()]));
        let read = self.inbox.serve_reads_during(&self.state, self.leadership.read(&keys)).await?;
        self.follow_swaps(read.clone()).await;
        Ok(Excerpt(read))
    }

    /// Whether a volume's primary is still that of `term`. If so, whichever replica takes over is
    /// told of all that is stored by now.
    pub(super) async fn confirm_term(
        &mut self,
        volume: VolumeId,
        term: Term,
    ) -> Result<bool, Refusal> {
        Ok(self.refresh(vec![volume]).await?.membership(volume)?.is_some_and(|it| it.term == term))
    }

    /// A node knows memberships that the leader does not. Either the leader has yet to
    /// follow them, or the store is from the past.
    async fn check_reported_memberships(&mut self, node: &Name, ahead: Vec<(VolumeId, Seen)>) {
        if ahead.is_empty() {
            return;
        }
        let Ok(stored) = self.refresh(ahead.iter().map(|it| it.0).collect()).await else { return };
        let lacks = |(volume, seen): &(VolumeId, Seen)| {
            stored.membership(*volume).is_ok_and(|it| seen.passes(it.as_ref()))
        };
        if ahead.iter().any(lacks) && !self.state.intent.is_outrun() {
            tracing::error!(%node, "an agent knows a later membership than the store");
            self.detach_all("the store is from the past");
            self.try_commit(Change::of_outrun(true)).await;
        }
    }

    /// Marks the store so that no further swap counts, and follows those that do.
    pub(super) async fn stop_swaps(&mut self) -> Result<(), Refusal> {
        self.commit(Change::of_outrun(true)).await?;
        self.refresh(self.state.intent.memberships().keys().copied().collect()).await?;
        let unfollowed = self.state.replicas.unfollowed(&self.state.intent);
        self.commit(unfollowed).await.map(drop)
    }

    /// Takes each volume that is due one step towards the replicas that it should have.
    pub(super) async fn tend_replicas(&mut self) {
        self.catch_up().await;
        if self.state.require_current_store().is_err() || !self.may_write() {
            return;
        }
        let spent = self.state.intent.spent_memberships().take(MAX_SWAPS_PER_COMMIT);
        let memberships = spent.map(|volume| (volume, None)).collect();
        self.try_commit(Change { memberships, ..Change::default() }).await;

        let mut changes = 0;
        for volume in self.state.replicas.due(&self.state.intent, &self.state.observations) {
            match changes < CHANGES_PER_TICK {
                true => changes += usize::from(self.tend(volume).await),
                false => self.state.replicas.look_at(volume),
            }
        }
    }

    /// Returns whether there was anything to do.
    async fn tend(&mut self, volume: VolumeId) -> bool {
        let State { intent, observations, orphans, replicas, .. } = &mut self.state;
        let view =
            View { intent, observations, orphans, agents: &self.agents, volumes: &self.volumes };
        let step = replicas.tend(&view, volume);
        let has_work = matches!(step, Step::Commit(_) | Step::Place(_));
        let wait = match step {
            Step::Rest => None,
            Step::Wait(wait) => Some(wait),
            Step::Commit(change) => return self.try_commit(*change).await,
            Step::Place(request) => {
                let began = Instant::now();
                let wait = self.rebuild_replica(volume, *request).await;
                let wait = wait.unwrap_or_else(|why| Some(Wait::Place(why.to_string())));
                self.state.replicas.note_placement(volume, began, wait.is_some());
                wait
            }
        };
        if self.state.replicas.set_wait(volume, wait) {
            self.changes.note([Subject::Volume(volume)]);
        }
        has_work
    }
}
