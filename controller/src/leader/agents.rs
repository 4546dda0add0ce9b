//! The leader's end of each agent's stream: a bounded queue, and what the agent has confirmed.
//!
//! The leader never waits for an agent. One that falls behind is dropped, and starts over from a
//! whole cluster map when it reconnects.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use ballast_model::ids::{JobId, ReplicaId};
use ballast_model::name::Name;
use ballast_proto::node::{Answer, Question, question};
use ballast_telemetry::context;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::event::answer;
use super::{Obstacle, Refusal, Reply};
use crate::state::intent::{Intent, JobState};
use crate::wire::{Assignments, ClusterMap, Outbound, bounded};

const MAX_QUEUED_PER_AGENT: usize = 4_096;
/// How long an agent may leave the cluster map unconfirmed.
const CONFIRM_TIMEOUT: Duration = Duration::from_secs(15);

/// Tells an agent's stream from its earlier ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct StreamId(u64);

/// Counts the cluster map's changes in this leadership.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ClusterMapVersion(u64);

struct Unconfirmed {
    last_sequence: u64,
    version: ClusterMapVersion,
    sent: Instant,
}

struct Stream {
    node: Name,
    /// `None` once it has overflowed: nothing may follow a gap.
    queue: Option<mpsc::Sender<Outbound>>,
    last_sequence: u64,
    unconfirmed: VecDeque<Unconfirmed>,
    confirmed: Option<ClusterMapVersion>,
    /// `None` until the first assignments are sent, which are due even if they are empty.
    assigned: Option<Vec<(JobId, ReplicaId)>>,
    last_question: u64,
    /// Those who wait for an answer. They hear of it when the stream closes.
    askers: BTreeMap<u64, Reply<Answer>>,
}

impl Drop for Stream {
    fn drop(&mut self) {
        for asker in std::mem::take(&mut self.askers).into_values() {
            let why = format!("node {} went offline before it answered", self.node);
            answer(asker, Err(Refusal::Unavailable(why)));
        }
    }
}

impl Stream {
    fn send(&mut self, outbound: Outbound) {
        self.queue = self.queue.take().filter(|queue| queue.try_send(outbound).is_ok());
    }

    fn send_cluster_map(&mut self, cluster_map: &ClusterMap, version: ClusterMapVersion) {
        let first_sequence = self.last_sequence + 1;
        self.last_sequence += cluster_map.messages();
        let sent = Instant::now();
        self.unconfirmed.push_back(Unconfirmed {
            last_sequence: self.last_sequence,
            version,
            sent,
        });
        self.send(Outbound::ClusterMap { cluster_map: cluster_map.clone(), first_sequence });
    }
}

#[derive(Default)]
pub(super) struct Agents {
    streams: BTreeMap<StreamId, Stream>,
    by_node: HashMap<Name, StreamId>,
    last_stream: u64,
    version: ClusterMapVersion,
    /// Kept until the next change, because after a failover every agent asks for it at once.
    whole: Option<ClusterMap>,
}

impl Agents {
    /// Opens a node's stream, in place of any other, with the cluster map and its tasks queued.
    pub fn open(&mut self, node: Name, intent: &Intent) -> (StreamId, mpsc::Receiver<Outbound>) {
        self.last_stream += 1;
        let id = StreamId(self.last_stream);
        if let Some(replaced) = self.by_node.insert(node.clone(), id) {
            self.streams.remove(&replaced);
        }
        let (queue, receiver) = mpsc::channel(MAX_QUEUED_PER_AGENT);
        let mut stream = Stream {
            node,
            queue: Some(queue),
            last_sequence: 0,
            unconfirmed: VecDeque::new(),
            confirmed: None,
            assigned: None,
            last_question: 0,
            askers: BTreeMap::new(),
        };
        let whole = self.whole.get_or_insert_with(|| ClusterMap::whole(intent));
        stream.send_cluster_map(whole, self.version);
        self.streams.insert(id, stream);
        self.assign(intent);
        (id, receiver)
    }

    /// Closes a stream, and returns its node unless it was closed or replaced already.
    pub fn close(&mut self, id: StreamId) -> Option<Name> {
        let node = self.streams.remove(&id)?.node.clone();
        self.by_node.remove(&node);
        Some(node)
    }

    pub fn stream_of(&self, node: &Name) -> Option<StreamId> {
        self.by_node.get(node).copied()
    }

    /// Puts a question to a node, behind every cluster map update so far.
    pub fn ask(&mut self, node: &Name, question: question::Kind, reply: Reply<Answer>) {
        let Some(stream) = self.stream_of(node).and_then(|id| self.streams.get_mut(&id)) else {
            return answer(reply, Err(Refusal::Unavailable(format!("node {node} is offline"))));
        };
        stream.last_question += 1;
        stream.askers.retain(|_, asker| !asker.is_closed());
        stream.askers.insert(stream.last_question, reply);
        stream.send(Outbound::Question(Question {
            id: stream.last_question,
            kind: Some(question),
            trace_parent: context::trace_parent(&tracing::Span::current()).unwrap_or_default(),
        }));
    }

    pub fn take_answer(&mut self, id: StreamId, given: Answer) {
        let Some(stream) = self.streams.get_mut(&id) else { return };
        let Some(asker) = stream.askers.remove(&given.id) else { return };
        if given.in_progress {
            return answer(asker, Err(Refusal::InProgress(bounded(&given.error).to_string())));
        }
        let refusal = format!("node {} refuses: {}", stream.node, bounded(&given.error));
        let outcome = Some(given).filter(|given| given.error.is_empty());
        answer(asker, outcome.ok_or(Refusal::Blocked(Obstacle::AgentRefused, refusal)));
    }

    pub fn publish(&mut self, delta: &ClusterMap) {
        self.version.0 += 1;
        self.whole = None;
        for stream in self.streams.values_mut() {
            stream.send_cluster_map(delta, self.version);
        }
    }

    /// Gives each running task to its volume's owner. Only agents whose tasks changed hear of it.
    pub fn assign(&mut self, intent: &Intent) {
        let mut by_owner = HashMap::<&Name, Vec<_>>::new();
        for (id, job) in intent.active_jobs().filter(|(_, job)| job.state == JobState::Running) {
            for &volume in job.volumes.iter().filter(|_| !intent.is_rebuild(job)) {
                by_owner.entry(&intent.replicas()[&volume].owner).or_default().push((id, volume));
            }
        }
        for stream in self.streams.values_mut() {
            let tasks = by_owner.remove(&stream.node).unwrap_or_default();
            if stream.assigned.as_ref() != Some(&tasks) {
                stream.send(Outbound::Assignments(Assignments::new(intent, &tasks)));
                stream.assigned = Some(tasks);
            }
        }
    }

    /// Notes the sequence that a report echoes, and returns the node unless the stream is closed.
    pub fn confirm(&mut self, id: StreamId, sequence: u64) -> Option<Name> {
        let stream = self.streams.get_mut(&id)?;
        while let Some(update) = stream.unconfirmed.pop_front_if(|it| it.last_sequence <= sequence)
        {
            stream.confirmed = Some(update.version);
        }
        Some(stream.node.clone())
    }

    /// Whether a node is connected, and has applied this version or a later one.
    pub fn has_confirmed(&self, node: &Name, version: ClusterMapVersion) -> bool {
        let stream = self.stream_of(node).and_then(|id| self.streams.get(&id));
        stream.is_some_and(|stream| stream.confirmed >= Some(version))
    }

    /// Whether a node is connected, and has applied a later version than `version`, if that is given.
    pub fn has_confirmed_after(&self, node: &Name, version: Option<ClusterMapVersion>) -> bool {
        let stream = self.stream_of(node).and_then(|id| self.streams.get(&id));
        stream.is_some_and(|stream| stream.confirmed > version)
    }

    pub fn assigned(&self, id: StreamId) -> &[(JobId, ReplicaId)] {
        self.streams.get(&id).and_then(|stream| stream.assigned.as_deref()).unwrap_or_default()
    }

    pub fn version(&self) -> ClusterMapVersion {
        self.version
    }

    /// The oldest version that some agent has been sent and has not confirmed.
    pub fn oldest_unconfirmed(&self) -> Option<ClusterMapVersion> {
        self.streams.values().filter_map(|stream| Some(stream.unconfirmed.front()?.version)).min()
    }

    pub fn lagging(&self) -> Vec<StreamId> {
        let lags = |stream: &Stream| {
            let overdue = |update: &Unconfirmed| update.sent.elapsed() >= CONFIRM_TIMEOUT;
            stream.queue.is_none() || stream.unconfirmed.front().is_some_and(overdue)
        };
        self.streams.iter().filter(|(_, stream)| lags(stream)).map(|(&id, _)| id).collect()
    }
}
