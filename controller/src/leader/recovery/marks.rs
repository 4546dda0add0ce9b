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

use crate::leader::Refusal;
use crate::leader::agents::Agents;
use crate::state::intent::{Change, DriveRecord, Intent, NodeRecord};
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
    pub fn new() -> Self {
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

    pub fn forget_drive(&mut self, id: DriveId) {
        self.drives.remove(&id);
    }

    fn node_mark(&self, intent: &Intent, node: &Name) -> Mark {
        let stored = || intent.nodes().get(node).map(|known| known.mark);
        self.nodes.get(node).copied().or_else(stored).unwrap_or_default()
    }

    pub(super) fn drive_mark(&self, id: DriveId, record: &DriveRecord) -> DriveMark {
        let stored = DriveMark { grant: record.grant, mark: record.mark };
        self.drives.get(&id).copied().unwrap_or(stored)
    }

    /// The records of the drives whose latest marks are only in memory, with those marks.
    pub fn drives_with_later_marks(
        &self,
        intent: &Intent,
    ) -> impl Iterator<Item = (DriveId, DriveRecord)> {
        self.drives.iter().filter_map(|(&id, &DriveMark { grant, mark })| {
            let stored = intent.drives().get(&id).filter(|it| it.retired.is_none())?;
            Some((id, DriveRecord { grant, mark, ..stored.clone() }))
        })
    }

    /// Takes in the marks of a node's report.
    pub fn note_report(
        &mut self,
        intent: &Intent,
        node: &Name,
        mark: Mark,
        drives: Vec<(DriveId, DriveMark)>,
    ) {
        if mark.step > self.node_mark(intent, node).step {
            self.nodes.insert(node.clone(), mark);
        }
        let order = |it: DriveMark| (it.grant, it.mark.step);
        for (id, reported) in drives {
            let own =
                intent.drives().get(&id).filter(|it| it.node == *node && it.retired.is_none());
            if own.is_some_and(|record| order(reported) > order(self.drive_mark(id, record))) {
                self.drives.insert(id, reported);
            }
        }
    }

    /// Refuses an agent whose data directory is a copy of the one that has the node's name.
    pub fn refuse_copy(
        &mut self,
        intent: &Intent,
        agents: &Agents,
        hello: &Hello,
    ) -> Result<(), Refusal> {
        let node = &hello.node;
        if intent.nodes().get(node).is_none_or(|it| it.agent != hello.record.agent) {
            return Ok(());
        }
        let known = self.node_mark(intent, node);
        if !hello.history.contains(known) {
            return Err(Refusal::Dismissed(format!(
                "the data directory of node {node} is an older copy, since the controller knows of \
                 a later state of it. Start the agent with that one. If it is lost, move this one \
                 aside, run `ballast recover node {node}`, and start the agent again"
            )));
        }
        let run = hello.history.head().run;
        if agents.stream_of(node).is_none() || [0, run].contains(&known.run) {
            return Ok(());
        }
        let rivals = self.rivals.entry(node.clone()).or_default();
        let waited = rivals.entry(run).or_insert_with(Instant::now).elapsed();
        rivals.retain(|&other, since| other == run || since.elapsed() < 2 * RIVAL_WAIT);
        Err(match waited < RIVAL_WAIT {
            true => Refusal::Duplicate(format!("another run of node {node} is still attached")),
            false => Refusal::Dismissed(format!(
                "an agent was started on a copy of the data directory of node {node}, which is \
                 running. To make it a node of its own, give it another name, an empty data \
                 directory and new drives"
            )),
        })
    }

    /// The marks that are only in memory, if it is time to store them.
    pub fn due(&mut self, intent: &Intent, agents: &Agents) -> Option<Change> {
        let (nodes, drives) = (intent.nodes(), intent.drives());
        self.nodes.retain(|name, mark| nodes.get(name).is_some_and(|it| it.mark != *mark));
        self.drives.retain(|id, _| drives.get(id).is_some_and(|it| it.retired.is_none()));
        let is_idle = self.nodes.is_empty() && self.drives.is_empty();
        if is_idle || self.stored_at.is_some_and(|at| at.elapsed() < LEAST_GAP) {
            return None;
        }
        let is_away = |node| agents.stream_of(node).is_none();
        let is_urgent =
            self.nodes.iter().any(|(it, mark)| nodes[it].mark.run != mark.run || is_away(it))
                || self.drives.iter().any(|(id, it)| drives[id].mark.run != it.mark.run);
        let interval = STORE_INTERVAL.max(Duration::from_secs(nodes.len() as u64));
        if !is_urgent && !self.budget.try_take(self.began.elapsed(), interval) {
            return None;
        }
        self.stored_at = Some(Instant::now());
        let mut change = Change::default();
        for (name, &mark) in &self.nodes {
            change.nodes.insert(name.clone(), NodeRecord { mark, ..nodes[name].clone() });
        }
        change.drives.extend(self.drives_with_later_marks(intent));
        Some(change)
    }

    /// Notes that the change from [`Self::due`] is stored.
    pub fn note_stored(&mut self) {
        self.drives.clear();
    }
}
