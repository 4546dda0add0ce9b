//! Collects the agents' state dumps when the store is lost, or is from the past.
//!
//! Once one agent has shown a cluster map that is not in the store's history, no agent is admitted and nothing is
//! given up until the store is rebuilt. The same holds while another cluster's agents call a store
//! that has no drives, which may have taken the place of theirs. A rebuild begins only when an operator asks, lasts while
//! they keep asking, and admits no agent meanwhile, so that no cluster map changes under it. It
//! writes once, at its end.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ballast_model::ids::ClusterId;
use ballast_model::name::Name;
use tokio::time::Instant;

use super::Recovery;
use super::merge::{self, Merged};
use crate::leader::{Leader, Refusal, State};
use crate::state::intent::{Change, NodeRecord};
use crate::store::StoreError;
use crate::wire::{Hello, StateDump};

/// A rebuild, and the memory of an agent that called for one, lapse after this long.
const LAPSE: Duration = Duration::from_secs(15);

/// How long a vacant store is kept for another cluster after one of its agents has called.
const KEPT_FOR: Duration = Duration::from_secs(60);

/// Time for every running agent to call and answer, before a node or cluster counts as absent.
const LEAST_WAIT: Duration = Duration::from_secs(5);

const MAX_DUMPS: usize = 10_000;

const NEEDS_REBUILD: &str = "agents know more than this controller's store, or it is being rebuilt; \
                            run `ballast recover controller` first";

/// What an operator asks.
#[derive(Debug, Clone)]
pub(crate) struct RebuildRequest {
    pub without: BTreeSet<Name>,
    pub cluster: Option<ClusterId>,
}

#[derive(Debug, Default)]
pub(crate) struct RebuildProgress {
    pub recovered: bool,
    pub cluster: Option<ClusterId>,
    pub heard: Vec<Name>,
    pub awaited: Vec<Name>,
    pub drives: usize,
    pub volumes: usize,
    pub notes: Vec<String>,
}

#[derive(Default)]
pub(super) struct Collection {
    /// When an agent of this cluster last showed that the store is from the past.
    outrun: Option<Instant>,
    /// When an agent of another cluster last called this store while it was vacant, and which.
    claimed: Option<(Instant, ClusterId)>,
    /// When the rebuild began, and when an operator last asked for it.
    asked: Option<(Instant, Instant)>,
    dumps: Vec<StateDump>,
}

impl Collection {
    fn is_open(&self) -> bool {
        self.asked.is_some_and(|(_, last)| last.elapsed() < LAPSE)
    }

    fn has_dump(&self, hello: &Hello) -> bool {
        self.dumps.iter().any(|dump| dump.hello.record.agent == hello.record.agent)
    }

    /// Opens the rebuild or keeps it open, and returns its age.
    fn keep_open(&mut self) -> Duration {
        if !self.is_open() {
            (self.asked, self.dumps) = (None, Vec::new());
        }
        let began = self.asked.map_or_else(Instant::now, |(began, _)| began);
        self.asked = Some((began, Instant::now()));
        began.elapsed()
    }
}

impl Recovery {
    pub fn wants_dump(&self, hello: &Hello) -> bool {
        self.collection.is_open() && !self.collection.has_dump(hello)
    }

    pub(super) fn take_dump(&mut self, dump: StateDump) {
        if self.wants_dump(&dump.hello) && self.collection.dumps.len() < MAX_DUMPS {
            self.collection.dumps.push(dump);
        }
    }
}

impl State {
    /// Whether an agent of this cluster has a cluster map that the store knows nothing of.
    pub(in crate::leader) fn is_behind(&self, hello: &Hello) -> bool {
        let unheard = self.intent.nodes().get(&hello.node).and_then(|it| it.unheard_past_revision);
        let shared = merge::shared_revision(&self.intent);
        hello.cluster_map.step > unheard.map_or(shared, |unheard| unheard.min(shared))
            || !merge::is_in_history(&self.intent, hello)
    }

    /// Whether the store holds the mark of being from the past, which only a rebuild removes.
    pub(in crate::leader) fn is_marked_as_past(&self) -> bool {
        merge::outrun_at(&self.intent).is_some()
    }

    /// The cluster whose lost store this vacant one seems to stand in for.
    pub(in crate::leader) fn claimant(&self) -> Option<ClusterId> {
        let (when, cluster) = self.recovery.collection.claimed?;
        (when.elapsed() < KEPT_FOR && self.intent.is_vacant()).then_some(cluster)
    }

    fn needs_rebuild(&self) -> bool {
        let collection = &self.recovery.collection;
        collection.is_open()
            || collection.outrun.is_some_and(|when| when.elapsed() < LAPSE)
            || self.is_marked_as_past()
            || self.claimant().is_some()
    }

    /// Guards what cannot be undone: in a store from the past, live agents look offline and the
    /// later nodes and volumes are missing.
    pub fn require_current_store(&self) -> Result<(), Refusal> {
        if self.needs_rebuild() {
            return Err(Refusal::Conflict(NEEDS_REBUILD.into()));
        }
        Ok(())
    }

    /// Keeps a store that has lost volumes from saying that they do not exist, which a caller would
    /// take for a deletion or a detachment that is done. One who knows a volume's ID shows by that
    /// alone that a vacant store is not the one that gave it out.
    pub fn require_known_volumes(&self, has_id: bool) -> Result<(), Refusal> {
        if self.needs_rebuild() {
            Err(Refusal::Unavailable(NEEDS_REBUILD.into()))
        } else if has_id && self.intent.is_vacant() {
            Err(Refusal::Unavailable(
                "this controller's store has never had a drive or a volume; if the cluster's store \
                 was lost, run `ballast recover controller`"
                    .into(),
            ))
        } else {
            Ok(())
        }
    }

    /// The cluster to recover, once that is clear.
    fn rebuilt_cluster(&self, asked: Option<ClusterId>) -> Result<Option<ClusterId>, Refusal> {
        let ours = self.intent.cluster().id;
        if !self.intent.is_vacant() {
            return match asked.filter(|&asked| asked != ours) {
                None => Ok(Some(ours)),
                Some(asked) => Err(Refusal::Conflict(format!(
                    "this store holds cluster {ours}; recover cluster {asked} into an empty one"
                ))),
            };
        }
        let mut clusters = BTreeMap::new();
        for dump in &self.recovery.collection.dumps {
            // Agents that joined this store while the real one was lost are no rival to it.
            if dump.cluster != ours || !dump.listing.drives.is_empty() {
                clusters.insert(dump.cluster, &dump.hello.node);
            }
        }
        if asked.is_some() || clusters.len() <= 1 {
            let is_ours = self.claimant().is_none() && !self.intent.nodes().is_empty();
            return Ok(asked.or(clusters.into_keys().next()).or(is_ours.then_some(ours)));
        }
        let list = clusters.iter().take(10).map(|(id, node)| format!("{id} (node {node})"));
        Err(Refusal::Conflict(format!(
            "agents of several clusters call this controller: {}; choose one with --cluster",
            list.collect::<Vec<_>>().join(", ")
        )))
    }
}

impl Leader {
    /// Notes an agent that shows the store to be from the past, and admits none during a rebuild.
    pub(in crate::leader) async fn hold_for_recovery(
        &mut self,
        hello: &Hello,
    ) -> Result<(), Refusal> {
        let state = &mut self.state;
        // A rebuild ignores a retired agent, so what that one knows must not call for one.
        let known = state.intent.nodes().get(&hello.node);
        let is_retired = known.is_some_and(|it| it.retired && it.agent == hello.record.agent);
        let is_ours = hello.cluster == Some(state.intent.cluster().id) && !is_retired;
        if is_ours && (hello.highest_epoch > state.epoch || state.is_behind(hello)) {
            state.recovery.collection.outrun = Some(Instant::now());
        }
        let has_joined = hello.highest_epoch.0 > 0 && !is_retired;
        if let Some(theirs) = hello.cluster.filter(|_| has_joined && !is_ours)
            && state.intent.is_vacant()
        {
            state.recovery.collection.claimed = Some((Instant::now(), theirs));
        }
        // A newcomer that stayed online would make the empty store look like the cluster's.
        if state.claimant().is_some() {
            self.detach_all("the store awaits another cluster's recovery");
        }
        let state = &mut self.state;
        let collection = &mut state.recovery.collection;
        if collection.is_open() {
            return Err(Refusal::Unavailable("the controller is rebuilding its state".into()));
        }
        collection.dumps.clear();
        if is_ours
            && !state.is_marked_as_past()
            && let Some(revision) = merge::parting_revision(&state.intent, hello)
        {
            self.mark_as_past(&hello.node, revision).await;
        }
        Ok(())
    }

    /// Remembers the `revision` up to which the store and the caller agree, so that agents which
    /// know no better are not admitted either, and the store's later changes do not pass for the later ones.
    /// It holds for the whole store, so any node's record can carry it for an unknown caller.
    async fn mark_as_past(&mut self, caller: &Name, revision: u64) {
        // An agent that heard of those changes would seem to have the latest cluster map.
        self.detach_all("the store is from the past");
        let nodes = self.state.intent.nodes();
        let mut bearers = nodes.get_key_value(caller).into_iter().chain(nodes);
        if let Some((name, known)) = bearers.find(|(_, it)| it.unheard_past_revision.is_none()) {
            let record = NodeRecord { unheard_past_revision: Some(revision), ..known.clone() };
            let nodes = [(name.clone(), record)].into();
            self.try_commit(Change { nodes, ..Change::default() }).await;
        }
    }

    fn detach_all(&mut self, why: &str) {
        let nodes = self.state.intent.nodes().keys();
        for stream in nodes.filter_map(|node| self.agents.stream_of(node)).collect::<Vec<_>>() {
            self.detach(stream, why);
        }
    }

    pub(super) async fn rebuild(
        &mut self,
        rebuild: &RebuildRequest,
    ) -> Result<RebuildProgress, Refusal> {
        let intent = &self.state.intent;
        if !intent.nodes().is_empty() && !self.state.needs_rebuild() {
            return Err(match self.state.observations.unheard(intent) {
                Some(node) => Refusal::Unavailable(format!("node {node} has not reported yet")),
                None => Refusal::Conflict(format!(
                    "there is nothing to recover: the store holds cluster {}, and none of its \
                     agents knows more. Another cluster can be recovered only into a store without drives",
                    intent.cluster().id
                )),
            });
        }
        let age = self.state.recovery.collection.keep_open();
        self.detach_all("the store is being rebuilt");

        let cluster = self.state.rebuilt_cluster(rebuild.cluster)?;
        let dumps = self.state.recovery.collection.dumps.iter();
        let dumps = dumps.filter(|dump| Some(dump.cluster) == cluster).collect();
        let Some(Merged { change, heard, unheard, notes }) = merge::merge(&self.state, dumps)?
        else {
            return Ok(RebuildProgress { cluster, ..RebuildProgress::default() });
        };
        let awaited: Vec<_> = unheard.difference(&rebuild.without).cloned().collect();
        let mut progress = RebuildProgress {
            cluster,
            heard: heard.into_iter().collect(),
            awaited,
            ..Default::default()
        };
        if !progress.awaited.is_empty() || age < LEAST_WAIT {
            return Ok(progress);
        }
        let configured = self.state.recovery.configured_page_size;
        if let Some((found, asked)) = change.cluster.as_ref().map(|it| it.page_size).zip(configured)
            && found != asked
        {
            return Err(Refusal::Conflict(format!(
                "the cluster has pages of {found}, and this controller was started with {asked}; \
                 start it without a page size"
            )));
        }
        self.commit(change).await?;
        tracing::warn!(?notes, "rebuilt the store from the agents; planning is paused");
        // The next leadership starts from the new records, under an epoch that every agent accepts.
        self.fatal = Some(StoreError::Fenced);
        let intent = &self.state.intent;
        progress.drives = intent.drives().keys().filter(|&&id| !intent.is_retired(id)).count();
        Ok(RebuildProgress {
            recovered: true,
            volumes: intent.volume_names().len(),
            notes,
            ..progress
        })
    }
}
