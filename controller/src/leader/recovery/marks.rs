//! Remembers how far each data directory and drive has got, and refuses agents that are copies.
//!
//! Marks move every second while hosts write, so the leader keeps the latest in memory. It stores
//! them at once when a node starts or goes away, which is when copies are put in place, and
//! otherwise about once a minute.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use ballast_model::history::Mark;
use ballast_model::ids::DriveId;
use ballast_model::name::Name;
use ballast_model::throttle::EventBudget;
use tokio::time::Instant;

use crate::leader::{Leader, Refusal, State};
use crate::state::intent::{Change, DriveRecord, NodeRecord};
use crate::wire::{DriveMark, Hello};

/// Beyond a short burst, marks are stored this often. Every agent hears of every mark, so a cluster
/// with more nodes than this has seconds waits a second for each node.
const STORE_INTERVAL: Duration = Duration::from_secs(60);

/// Nodes that start or go away within this time share one write.
const LEAST_GAP: Duration = Duration::from_millis(250);

/// A dead agent's stream ends sooner than this, by its silence at the latest.
const RIVAL_WAIT: Duration = Duration::from_secs(15);

pub(in crate::leader) struct Marks {
    began: Instant,
    budget: EventBudget,
    stored_at: Option<Instant>,
    /// The marks that are later than the stored ones.
    nodes: BTreeMap<Name, Mark>,
    drives: BTreeMap<DriveId, DriveMark>,
    /// Each node that has attached in this leadership, and the other runs of its agent that have called
    /// since, each with the time of its first call.
    rivals: HashMap<Name, HashMap<u64, Instant>>,
}

impl Marks {
    pub(super) fn new() -> Self {
        let (budget, stored_at, nodes, drives, rivals) = Default::default();
        Self { began: Instant::now(), budget, stored_at, nodes, drives, rivals }
    }

    pub fn note_attached(&mut self, node: &Name, mark: Mark) {
        self.nodes.insert(node.clone(), mark);
        self.rivals.insert(node.clone(), HashMap::new());
    }

    /// Whether the node has attached in this leadership, so that this leader would have heard of any run
    /// since then that could reach it.
    pub(super) fn has_watched(&self, node: &Name) -> bool {
        self.rivals.contains_key(node)
    }

    pub(super) fn forget_drive(&mut self, id: DriveId) {
        self.drives.remove(&id);
    }
}

impl State {
    fn node_mark(&self, node: &Name) -> Mark {
        let stored = || self.intent.nodes().get(node).map(|known| known.mark);
        self.recovery.marks.nodes.get(node).copied().or_else(stored).unwrap_or_default()
    }

    pub(super) fn drive_mark(&self, id: DriveId, record: &DriveRecord) -> DriveMark {
        let stored = DriveMark { grant: record.grant, mark: record.mark };
        self.recovery.marks.drives.get(&id).copied().unwrap_or(stored)
    }

    /// The records of the drives whose latest marks are only in memory, with those marks.
    pub(in crate::leader) fn drives_with_later_marks(
        &self,
    ) -> impl Iterator<Item = (DriveId, DriveRecord)> {
        self.recovery.marks.drives.iter().filter_map(|(&id, &DriveMark { grant, mark })| {
            let stored = self.intent.drives().get(&id).filter(|it| it.retired.is_none())?;
            Some((id, DriveRecord { grant, mark, ..stored.clone() }))
        })
    }

    /// Takes in the marks of a node's report.
    pub(in crate::leader) fn note_marks(
        &mut self,
        node: &Name,
        mark: Mark,
        drives: Vec<(DriveId, DriveMark)>,
    ) {
        if mark.step > self.node_mark(node).step {
            self.recovery.marks.nodes.insert(node.clone(), mark);
        }
        let order = |it: DriveMark| (it.grant, it.mark.step);
        for (id, reported) in drives {
            let own =
                self.intent.drives().get(&id).filter(|it| it.node == *node && it.retired.is_none());
            if own.is_some_and(|record| order(reported) > order(self.drive_mark(id, record))) {
                self.recovery.marks.drives.insert(id, reported);
            }
        }
    }
}

impl Leader {
    /// Refuses an agent whose data directory is a copy of the one that has the node's name.
    pub(in crate::leader) fn refuse_copy(&mut self, hello: &Hello) -> Result<(), Refusal> {
        let node = &hello.node;
        if self.state.intent.nodes().get(node).is_none_or(|it| it.agent != hello.record.agent) {
            return Ok(());
        }
        let known = self.state.node_mark(node);
        if !hello.history.contains(known) {
            return Err(Refusal::Dismissed(format!(
                "the data directory of node {node} is an older copy, since the controller knows of \
                 a later state of it. Start the agent with that one. If it is lost, move this one \
                 aside, run `ballast recover node {node}`, and start the agent again"
            )));
        }
        let run = hello.history.head().run;
        if self.agents.stream_of(node).is_none() || [0, run].contains(&known.run) {
            return Ok(());
        }
        let rivals = self.state.recovery.marks.rivals.entry(node.clone()).or_default();
        let waited = rivals.entry(run).or_insert_with(Instant::now).elapsed();
        rivals.retain(|&other, since| other == run || since.elapsed() < 2 * RIVAL_WAIT);
        Err(match waited < RIVAL_WAIT {
            true => Refusal::Duplicate(format!("another run of node {node} is still attached")),
            false => Refusal::Dismissed(format!(
                "an agent was started on a copy of the data directory of node {node}, which is \
                 running. To make it a node of its own, give it another name, an empty data \
                 directory and formatted drives"
            )),
        })
    }

    /// Stores the marks that are only in memory, if it is time to.
    pub(in crate::leader) async fn store_marks(&mut self) {
        let State { intent, recovery, .. } = &mut self.state;
        let (marks, nodes, drives) = (&mut recovery.marks, intent.nodes(), intent.drives());
        marks.nodes.retain(|name, mark| nodes.get(name).is_some_and(|it| it.mark != *mark));
        marks.drives.retain(|id, _| drives.get(id).is_some_and(|it| it.retired.is_none()));
        let is_idle = marks.nodes.is_empty() && marks.drives.is_empty();
        if is_idle || marks.stored_at.is_some_and(|at| at.elapsed() < LEAST_GAP) {
            return;
        }
        let is_away = |node| self.agents.stream_of(node).is_none();
        let is_urgent =
            marks.nodes.iter().any(|(it, mark)| nodes[it].mark.run != mark.run || is_away(it))
                || marks.drives.iter().any(|(id, it)| drives[id].mark.run != it.mark.run);
        let interval = STORE_INTERVAL.max(Duration::from_secs(nodes.len() as u64));
        if !is_urgent && !marks.budget.try_take(marks.began.elapsed(), interval) {
            return;
        }
        marks.stored_at = Some(Instant::now());
        let mut change = Change::default();
        for (name, &mark) in &marks.nodes {
            change.nodes.insert(name.clone(), NodeRecord { mark, ..nodes[name].clone() });
        }
        change.drives.extend(self.state.drives_with_later_marks());
        if self.try_commit(change).await {
            self.state.recovery.marks.drives.clear();
        }
    }
}
