//! Admits agents and takes in their reports.
//!
//! A report that says what the store already holds writes nothing. One whose change cannot be
//! stored is not lost: the next report says the same.

use ballast_model::history::Mark;
use ballast_model::ids::{AgentId, DriveId};
use ballast_model::name::{MAX_NAME_BYTES, Name};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::agents::StreamId;
use super::{Leader, Refusal, Subject, recovery};
use crate::host;
use crate::state::intent::{Change, DriveRecord, Intent, Phase, Retired, VolumeRecord};
use crate::state::observed::Presence;
use crate::state::observed::traffic::Traffic;
use crate::wire::{DriveReport, Hello, Outbound, Report, VolumeReport};

const MAX_NODES: usize = 10_000;

impl Leader {
    #[tracing::instrument(skip_all, fields(node = %hello.node))]
    pub(super) async fn attach(
        &mut self,
        hello: Hello,
    ) -> Result<(StreamId, mpsc::Receiver<Outbound>), Refusal> {
        self.hold_for_recovery(&hello).await?;
        let admitted = self.admit(&hello).and_then(|()| self.refuse_copy(&hello));
        admitted.inspect_err(|refusal| match refusal {
            // An agent that has just been restarted meets this too.
            Refusal::Duplicate(_) => {}
            refusal => self.state.problems.note(&refusal.to_string()),
        })?;
        let Hello { node, mut record, ceiling, history, .. } = hello;
        let same_agent = self.state.intent.nodes().get(&node).filter(|it| it.agent == record.agent);
        record.mark = same_agent.map_or(history.head(), |known| known.mark);
        if self.state.intent.nodes().get(&node) != Some(&record) {
            // A new data directory remembers no drive's mark, so its cluster map must have the latest.
            let drives = self.state.drives_with_later_marks().filter(|(_, it)| it.node == node);
            let (drives, nodes) = (drives.collect(), [(node.clone(), record)].into());
            let change = Change { nodes, drives, ..Change::default() };
            self.commit(change).await.map_err(|error| Refusal::Unavailable(error.to_string()))?;
        }
        tracing::info!("an agent attached");
        self.state.recovery.marks.note_attached(&node, history.head());
        self.state.observations.reset(&node, Presence::Unknown);
        self.state.observations.set_ceiling(&node, ceiling);
        self.changes.insert(Subject::Node(node.clone()));
        Ok(self.agents.open(node, &self.state.intent))
    }

    /// A conflict makes a new agent exit and a dismissal any, so they are kept
    /// for what waiting cannot mend.
    fn admit(&self, hello: &Hello) -> Result<(), Refusal> {
        let (intent, node, epoch) = (&self.state.intent, &hello.node, self.state.epoch);
        let ours = intent.cluster().id;
        if let Some(theirs) = hello.cluster.filter(|&theirs| theirs != ours) {
            if intent
                .nodes()
                .get(node)
                .is_some_and(|it| it.retired && it.agent == hello.record.agent)
            {
                return Err(Refusal::Conflict(format!(
                    "node {node} joined while the store of cluster {ours} was lost, and has no \
                     drives; stop its agent, remove its data directory, and start it again"
                )));
            }
            if intent.is_vacant() && hello.highest_epoch.0 > 0 {
                return Err(Refusal::Unavailable(format!(
                    "node {node} belongs to cluster {theirs}, and this controller's store is \
                     empty; if that cluster's store was lost, run `ballast recover controller`"
                )));
            }
            return Err(Refusal::Conflict(format!(
                "node {node} belongs to cluster {theirs}, and this is cluster {ours}"
            )));
        }
        if let Some(theirs) = self.state.claimant() {
            return Err(Refusal::Unavailable(format!(
                "node {node} must wait, because agents of cluster {theirs} call this controller, \
                 whose store is empty; run `ballast recover controller`, or stop those agents to \
                 begin a new cluster"
            )));
        }
        // A retirement stands however old the store is. A replacement may have been superseded.
        if intent.nodes().get(node).is_some_and(|it| it.retired && it.agent == hello.record.agent) {
            return self.state.check_identity(hello);
        }
        if hello.highest_epoch > epoch {
            return Err(Refusal::Unavailable(format!(
                "node {node} has obeyed epoch {}, and this controller has epoch {epoch}, so it \
                 sends that node no commands: either it is no longer the leader, or its store was \
                 restored from the past and needs `ballast recover controller`",
                hello.highest_epoch
            )));
        }
        if self.state.is_behind(hello) {
            return Err(Refusal::Unavailable(format!(
                "node {node} has a later cluster map than this controller's store, which must have \
                 been restored from the past; run `ballast recover controller`"
            )));
        }
        if self.state.is_marked_as_past() {
            return Err(Refusal::Unavailable(
                "this controller's store was restored from the past, so it admits no agent; run \
                 `ballast recover controller`"
                    .into(),
            ));
        }
        self.state.check_identity(hello)?;
        let agent = hello.record.agent;
        match intent.nodes().get(node) {
            Some(_) => Ok(()),
            None => match intent.nodes().iter().find(|(_, known)| known.agent == agent) {
                Some((name, _)) => Err(Refusal::Conflict(format!(
                    "the data directory of node {node} joined the cluster as node {name}; \
                     use that name"
                ))),
                None if intent.nodes().len() >= MAX_NODES => Err(Refusal::Conflict(format!(
                    "node {node} cannot join, because a cluster has at most {MAX_NODES} nodes"
                ))),
                None => Ok(()),
            },
        }
    }

    /// An agent that waits for its turn at the cluster map is alive, and must not pass for dead.
    pub(super) fn note_waiting(&mut self, node: Name, agent: AgentId) {
        if self.state.intent.nodes().get(&node).is_some_and(|it| it.agent == agent && !it.retired)
            && self.state.observations.note_wait(&node, Instant::now())
        {
            self.changes.insert(Subject::Node(node));
        }
    }

    pub(super) fn detach(&mut self, stream: StreamId, why: &str) {
        if let Some(node) = self.agents.close(stream) {
            tracing::warn!(%node, "a node is offline, because {why}");
            self.state.observations.reset(&node, Presence::Offline);
            self.changes.insert(Subject::Node(node));
        }
    }

    pub(super) async fn take_report(&mut self, stream: StreamId, mut report: Report) {
        let Some(node) = self.agents.confirm(stream, report.cluster_map_sequence) else { return };
        self.state.observations.prefetch(&report);
        if !report.supplement {
            self.may_start_jobs |= self.state.observations.presence(&node) != Presence::Online;
            report.drives.retain(|drive| self.may_claim(&node, drive));
            self.state.recovery.note_unmapped(&node, report.unmapped_volumes);
            let mut change = self.drive_changes(&node, &report.drives);
            self.state.stop_filling_failing_drives(&mut change);
            self.state.stop_filling_volatile_drives(&mut change);
            self.state.follow_stranded(report.stranded, &mut change);
            self.volumes.note_purged(&self.state.intent, &node, &report.purged, &mut change);
            self.try_commit(change).await;
            self.state.note_marks(&node, report.mark, report.drive_marks);
            let has_changed = self.state.observations.record_node(
                &node,
                report.elapsed_seconds,
                report.drives,
                report.round_trip_seconds,
            );
            self.changes.extend(has_changed.then(|| Subject::Node(node.clone())));
            self.follow_withheld_drives(&node, report.withheld_drives).await;
        }

        // This comes before a change of owner, which takes the node's tasks from it.
        self.note_progress(stream, &node, report.tasks);
        let mut change = Change::default();
        let (mut traffic, mut seconds) = (Traffic::default(), report.elapsed_seconds);
        // In a loop of their own, these look-ups wait for memory together.
        let is_as_stored = |it: &VolumeReport| {
            self.state.intent.is_active_as(it.id, &node, it.owner_epoch, it.home_revision)
        };
        let as_stored: Vec<bool> = report.volumes.iter().map(is_as_stored).collect();
        for (volume, is_as_stored) in report.volumes.into_iter().zip(as_stored) {
            if is_as_stored || self.follow_owner(&node, &volume, &mut change) {
                (traffic, seconds) =
                    (traffic + Traffic::of(&volume), seconds.max(volume.load.seconds));
                let (id, policy) = (volume.id, &self.state.intent.cluster().policy);
                if self.state.observations.record_volume(&node, policy, volume) {
                    self.changes.insert(Subject::Volume(id));
                }
            }
        }
        self.state.observations.record_traffic(seconds, traffic);
        self.state.measure(traffic);
        self.state.observations.record_pages(&node, report.pages, &report.page_loads);
        self.try_commit(change).await;
        self.end_jobs(stream, &node).await;
    }

    /// An agent of format 2 withholds another node's drive until it is granted. One of format 1
    /// reports it, and may have it if it has no history and its old node is known not to have it.
    fn may_claim(&mut self, node: &Name, drive: &DriveReport) -> bool {
        let super::State { intent, observations, problems, .. } = &mut self.state;
        let retired = intent.drives().get(&drive.id).and_then(|known| known.retired);
        let is_back =
            || retired == Some(Retired::Empty) && self.expected_drives.contains(node, &drive.name);
        if retired.is_some() && !is_back() {
            problems.note(&recovery::retired_drive_problem(node, &drive.name));
            return false;
        }
        let Some(known) = intent.drives().get(&drive.id).filter(|known| known.node != *node) else {
            return true;
        };
        if observations.drive(intent, drive.id).is_some() {
            problems.note(&recovery::duplicate_drive_problem(node, &drive.name, known));
            return false;
        }
        retired.is_some()
            || (known.mark == Mark::default()
                && observations.presence(&known.node) == Presence::Online)
    }

    fn drive_changes(&self, node: &Name, drives: &[DriveReport]) -> Change {
        let intent = &self.state.intent;
        let mut change = Change::default();
        for drive in drives {
            let known = intent.drives().get(&drive.id);
            // A drive that was removed and is added again starts afresh.
            let is_back = intent.is_retired(drive.id);
            let clearances = known.map_or(0, |known| known.clearances.wrapping_add(is_back.into()));
            let grant = known.map_or(0, |known| known.grant);
            let known = known.filter(|_| !is_back);
            // A report from before a clearance must not undo it.
            let reported = || drive.failing.clone().filter(|_| drive.clearances == clearances);
            let record = DriveRecord {
                node: node.clone(),
                name: drive.name.clone(),
                tier: drive.tier.clone(),
                emulation: drive.emulation.clone(),
                volatile: drive.volatile,
                drain_declined: known.is_some_and(|known| known.drain_declined),
                total_slots: drive.total_slots,
                draining: known.is_some_and(|known| known.draining),
                relieved: known.and_then(|known| known.relieved),
                promoted: known.map(|known| known.promoted.clone()).unwrap_or_default(),
                failing: known.and_then(|known| known.failing.clone()).or_else(reported),
                clearances,
                retired: None,
                mark: known.map(|known| known.mark).unwrap_or_default(),
                grant,
            };
            if known == Some(&record) {
                continue;
            }
            if let Some(&replaced) = intent.drive_names().get(&record.full_name())
                && drives.iter().all(|drive| drive.id != replaced)
            {
                displace_drive(intent, replaced, &mut change);
            }
            change.drives.insert(drive.id, record);
        }
        change
    }

    /// Adds what a report says that is newer than the record, and returns whether it is from the
    /// volume's owner.
    fn follow_owner(&mut self, node: &Name, report: &VolumeReport, change: &mut Change) -> bool {
        let intent = &self.state.intent;
        let Some(known) = intent.volumes().get(&report.id) else {
            self.state.problems.note(&format!(
                "node {node} owns a volume that the store does not know; its data is left alone"
            ));
            return false;
        };
        let handed_over = report.owner_epoch > known.owner_epoch;
        let from_owner =
            handed_over || (report.owner_epoch == known.owner_epoch && known.owner == *node);
        if from_owner && known.phase == Phase::Deleting && report.written_after_deletion {
            change.volumes.insert(report.id, Some(self.state.revived(node, report)));
            return true;
        }
        if !from_owner || known.phase == Phase::Deleting {
            return false;
        }
        let rehomed = report.home_revision > known.home_revision
            && report.home.iter().all(|drive| intent.drives().contains_key(drive));
        if !handed_over && !rehomed && known.phase == Phase::Active {
            return true;
        }
        let mut volume = VolumeRecord {
            phase: Phase::Active,
            owner: node.clone(),
            owner_epoch: report.owner_epoch,
            ..known.clone()
        };
        if rehomed {
            let now = Some(host::now());
            (volume.home, volume.home_revision) = (report.home.to_vec(), report.home_revision);
            volume.moved = now;
            for left in known.home.iter().filter(|drive| !report.home.contains(drive)) {
                let drive = DriveRecord { relieved: now, ..intent.drives()[left].clone() };
                change.drives.insert(*left, drive);
            }
        }
        change.volumes.insert(report.id, Some(volume));
        true
    }
}

/// Frees the name of a drive that was replaced. It keeps its record, since pages may still be
/// mapped to it.
pub(super) fn displace_drive(intent: &Intent, id: DriveId, change: &mut Change) {
    let old = intent.drives()[&id].clone();
    let name = displaced_name(&old.name, &id.to_string());
    change.drives.insert(id, DriveRecord { name, ..old });
}

/// The old name with the start of the drive's ID after it.
pub(super) fn displaced_name(old: &Name, id: &str) -> Name {
    let renamed = format!("{:.*}.{id:.8}", MAX_NAME_BYTES - 9, old.as_str());
    renamed.parse().unwrap_or_else(|_| old.clone())
}
