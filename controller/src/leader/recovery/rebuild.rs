//! Collects the agents' state dumps when the store is lost, or is from the past.
//!
//! Once one agent has shown a cluster map that is not in the store's history, no agent is admitted and nothing is
//! given up until the store is rebuilt. The same holds while another cluster's agents call a store
//! that has no drives, which may have taken the place of theirs. A rebuild begins only when an operator asks, lasts while
//! they keep asking, and admits no agent meanwhile, so that no cluster map changes under it. It
//! writes once, at its end.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ballast_model::history::incarnation;
use ballast_model::ids::{ClusterId, Epoch};
use ballast_model::name::Name;
use ballast_model::units::PageSize;
use tokio::time::Instant;

use super::merge::{self, Merged};
use super::salvage;
use crate::leader::{Refusal, admission};
use crate::state::intent::{Change, Intent, NodeRecord};
use crate::state::observed::Observations;
use crate::wire::{Hello, StateDump};

/// A rebuild, and the memory of an agent that called for one, lapse after this long.
const LAPSE: Duration = Duration::from_secs(15);

/// How long a vacant store is kept for another cluster after one of its agents has called.
const KEPT_FOR: Duration = Duration::from_secs(60);

/// Time for every running agent to call and answer, before a node or cluster counts as absent.
pub const LEAST_WAIT: Duration = Duration::from_secs(5);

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

/// The signs that the store must be rebuilt, and the rebuild under way.
#[derive(Default)]
pub(in crate::leader) struct Rebuild {
    /// The page size that this controller insists on.
    configured_page_size: Option<PageSize>,
    /// When an agent of this cluster last showed that the store is from the past.
    outrun: Option<Instant>,
    /// When an agent of another cluster last called this store while it was vacant, and which.
    claimed: Option<(Instant, ClusterId)>,
    /// When the rebuild began, and when an operator last asked for it.
    asked: Option<(Instant, Instant)>,
    dumps: Vec<StateDump>,
    /// The cluster of which an operator was last told that only its drives have been heard of.
    warned_of: Option<ClusterId>,
}

impl Rebuild {
    pub fn new(configured_page_size: Option<PageSize>) -> Self {
        Self { configured_page_size, ..Self::default() }
    }

    fn is_open(&self) -> bool {
        self.asked.is_some_and(|(_, last)| last.elapsed() < LAPSE)
    }

    pub fn wants_dump(&self, hello: &Hello) -> bool {
        // An agent that has restarted may have other drives to survey.
        let is_current = |dump: &StateDump| {
            let is_same_run = dump.hello.history.head().run == hello.history.head().run;
            dump.hello.record.agent == hello.record.agent && (is_same_run || dump.has_cluster_map())
        };
        self.is_open() && !self.dumps.iter().any(is_current)
    }

    pub fn take_dump(&mut self, dump: StateDump) {
        if self.wants_dump(&dump.hello) && self.dumps.len() < MAX_DUMPS {
            self.dumps.retain(|it| it.hello.record.agent != dump.hello.record.agent);
            self.dumps.push(dump);
        }
    }

    /// The cluster whose lost store this vacant one seems to stand in for.
    pub fn claimant(&self, intent: &Intent) -> Option<ClusterId> {
        let (when, cluster) = self.claimed?;
        (when.elapsed() < KEPT_FOR && intent.is_vacant()).then_some(cluster)
    }

    fn is_needed(&self, intent: &Intent) -> bool {
        self.is_open()
            || self.outrun.is_some_and(|when| when.elapsed() < LAPSE)
            || is_marked_as_past(intent)
            || self.claimant(intent).is_some()
    }

    /// Guards what cannot be undone: in a store from the past, live agents look offline and the
    /// later nodes and volumes are missing.
    pub fn require_current_store(&self, intent: &Intent) -> Result<(), Refusal> {
        if self.is_needed(intent) {
            return Err(Refusal::Conflict(NEEDS_REBUILD.into()));
        }
        Ok(())
    }

    /// Keeps a store that has lost volumes from saying that they do not exist, which a caller would
    /// take for a deletion or a detachment that is done. One who knows a volume's ID shows by that
    /// alone that a vacant store is not the one that gave it out.
    pub fn require_known_volumes(&self, intent: &Intent, has_id: bool) -> Result<(), Refusal> {
        if self.is_needed(intent) {
            Err(Refusal::Unavailable(NEEDS_REBUILD.into()))
        } else if has_id && intent.is_vacant() {
            Err(Refusal::Unavailable(
                "this controller's store has never had a drive or a volume; if the cluster's store \
                 was lost, run `ballast recover controller`"
                    .into(),
            ))
        } else {
            Ok(())
        }
    }

    /// Notes an agent that shows the store to be from the past, or to stand in for a lost one.
    pub fn note_call(&mut self, intent: &Intent, epoch: Epoch, hello: &Hello) {
        if is_ours(intent, hello) {
            if hello.highest_epoch > epoch || is_behind(intent, hello) {
                self.outrun = Some(Instant::now());
            }
        } else if let Some(theirs) = hello.cluster
            && !admission::is_retired(intent, hello)
            && intent.is_vacant()
        {
            self.claimed = Some((Instant::now(), theirs));
        }
    }

    /// Refuses every agent during a rebuild, and frees the dumps of a rebuild that has lapsed.
    pub fn require_closed(&mut self) -> Result<(), Refusal> {
        if self.is_open() {
            return Err(Refusal::Unavailable("the controller is rebuilding its state".into()));
        }
        self.dumps.clear();
        Ok(())
    }

    /// Opens the rebuild or keeps it open, and returns its age.
    pub fn keep_open(
        &mut self,
        intent: &Intent,
        observations: &Observations,
    ) -> Result<Duration, Refusal> {
        if !intent.nodes().is_empty() && !self.is_needed(intent) {
            return Err(match observations.unheard(intent) {
                Some(node) => Refusal::Unavailable(format!("node {node} has not reported yet")),
                None => Refusal::Conflict(format!(
                    "there is nothing to recover: the store holds cluster {}, and none of its \
                     agents knows more. Another cluster can be recovered only into a store without drives",
                    intent.cluster().id
                )),
            });
        }
        if !self.is_open() {
            (self.asked, self.dumps) = (None, Vec::new());
        }
        let began = self.asked.map_or_else(Instant::now, |(began, _)| began);
        self.asked = Some((began, Instant::now()));
        Ok(began.elapsed())
    }

    /// How far the rebuild has come, and the rebuilt records once nothing is left to wait for.
    pub fn merge(
        &mut self,
        intent: &Intent,
        request: &RebuildRequest,
        age: Duration,
    ) -> Result<(RebuildProgress, Option<Change>), Refusal> {
        let cluster = self.rebuilt_cluster(intent, request.cluster)?;
        let dumps = self.dumps.iter().filter(|dump| Some(dump.cluster) == cluster);
        let (merged, source) = merge_or_salvage(intent, dumps)?;
        let Some(Merged { change, heard, unheard, notes, lost_primaries }) = merged else {
            return Ok((RebuildProgress { cluster, ..RebuildProgress::default() }, None));
        };
        let unconfirmed =
            lost_primaries.into_iter().find(|it| !request.without.contains(&it.owner));
        if let Some(lost) = unconfirmed.filter(|_| age >= LEAST_WAIT) {
            return Err(Refusal::Conflict(lost.refusal));
        }
        let awaited: Vec<_> = unheard.difference(&request.without).cloned().collect();
        let has_named_all = heard.is_subset(&request.without);
        let progress = RebuildProgress {
            cluster,
            heard: heard.into_iter().collect(),
            awaited,
            ..Default::default()
        };
        // `--without` also skips a lost node while another still has a cluster map. So it confirms
        // a recovery from the drives only as the answer to the warning.
        match source {
            Source::ClusterMaps => self.warned_of = None,
            Source::Drives if !has_named_all => {
                self.warned_of = cluster;
                let notes = vec![salvage::warning(&progress.heard)];
                return Ok((RebuildProgress { notes, ..progress }, None));
            }
            Source::Drives if self.warned_of != cluster && age >= LEAST_WAIT => {
                return Err(Refusal::Conflict(salvage::UNCONFIRMED.into()));
            }
            // The operator has confirmed a node that no longer calls.
            Source::Drives if age >= LEAST_WAIT && progress.heard.len() < request.without.len() => {
                let notes = vec![salvage::warning(&progress.heard)];
                return Ok((RebuildProgress { notes, ..progress }, None));
            }
            Source::Drives => {}
        }
        if !progress.awaited.is_empty() || age < LEAST_WAIT {
            return Ok((progress, None));
        }
        let configured = self.configured_page_size;
        if let Some((found, asked)) = change.cluster.as_ref().map(|it| it.page_size).zip(configured)
            && found != asked
        {
            return Err(Refusal::Conflict(format!(
                "the cluster has pages of {found}, and this controller was started with {asked}; \
                 start it without a page size"
            )));
        }
        Ok((RebuildProgress { recovered: true, notes, ..progress }, Some(change)))
    }

    /// The cluster to recover, once that is clear.
    fn rebuilt_cluster(
        &self,
        intent: &Intent,
        asked: Option<ClusterId>,
    ) -> Result<Option<ClusterId>, Refusal> {
        let ours = intent.cluster().id;
        if !intent.is_vacant() {
            return match asked.filter(|&asked| asked != ours) {
                None => Ok(Some(ours)),
                Some(asked) => Err(Refusal::Conflict(format!(
                    "this store holds cluster {ours}; recover cluster {asked} into an empty one"
                ))),
            };
        }
        let mut clusters = BTreeMap::new();
        for dump in &self.dumps {
            // Agents that joined this store while the real one was lost are no rival to it.
            if dump.cluster != ours || !dump.listing.drives.is_empty() {
                clusters.insert(dump.cluster, &dump.hello.node);
            }
        }
        if asked.is_some() || clusters.len() <= 1 {
            let is_ours = self.claimant(intent).is_none() && !intent.nodes().is_empty();
            return Ok(asked.or(clusters.into_keys().next()).or(is_ours.then_some(ours)));
        }
        let list = clusters.iter().take(10).map(|(id, node)| format!("{id} (node {node})"));
        Err(Refusal::Conflict(format!(
            "agents of several clusters call this controller: {}; choose one with --cluster",
            list.collect::<Vec<_>>().join(", ")
        )))
    }
}

enum Source {
    ClusterMaps,
    Drives,
}

/// The records come from the agents' cluster maps, and from the drives only if there is no other source.
fn merge_or_salvage<'a>(
    intent: &Intent,
    dumps: impl Iterator<Item = &'a StateDump> + Clone,
) -> Result<(Option<Merged>, Source), Refusal> {
    // A cluster map that an earlier recovery from the drives has left out knows nothing of the page
    // maps since then.
    let revisions = dumps.clone().map(|dump| dump.listing.revision);
    let latest = incarnation(revisions.fold(intent.cluster().cluster_map_revision, u64::max));
    // Such a store lists the drives that were left out, so agents would no longer withhold them.
    if !intent.is_vacant() && incarnation(intent.cluster().cluster_map_revision) < latest {
        return Err(Refusal::Conflict(
            "this store is from before the cluster was recovered from its drives; start the \
             controller on an empty store, and try again"
                .into(),
        ));
    }
    let (mut mapped, surveys): (Vec<_>, Vec<_>) = dumps.partition(|dump| dump.has_cluster_map());
    mapped.retain(|dump| incarnation(dump.listing.revision) == latest);
    if latest > 0 {
        salvage::require_one_recovery(intent, &mapped)?;
    }
    if !mapped.is_empty() || !intent.is_vacant() {
        return Ok((merge::merge(intent, mapped)?, Source::ClusterMaps));
    }
    let made_up = salvage::dumps(&surveys)?;
    let merged = merge::merge(intent, made_up.iter().collect())?;
    Ok((merged.map(|it| Merged { notes: salvage::notes(it.notes), ..it }), Source::Drives))
}

/// A rebuild ignores an agent that is retired or was left out, so what that agent knows must not
/// call for one.
fn is_ours(intent: &Intent, hello: &Hello) -> bool {
    hello.cluster == Some(intent.cluster().id)
        && !admission::is_retired(intent, hello)
        && !salvage::was_left_out(intent, hello)
}

/// Whether an agent of this cluster has a cluster map that the store knows nothing of.
pub fn is_behind(intent: &Intent, hello: &Hello) -> bool {
    let unheard = intent.nodes().get(&hello.node).and_then(|it| it.unheard_past_revision);
    let shared = merge::shared_revision(intent);
    hello.cluster_map.step > unheard.map_or(shared, |unheard| unheard.min(shared))
        || !merge::is_in_history(intent, hello)
}

/// Whether the store holds the mark of being from the past, which only a rebuild removes.
pub fn is_marked_as_past(intent: &Intent) -> bool {
    merge::outrun_at(intent).is_some() || intent.is_outrun()
}

/// Marks the store as from the past, if the caller is the first to show that it is.
///
/// The mark is the revision up to which the store and the caller agree. It keeps out agents that
/// know no better, and keeps the store's later changes from passing for the agents' later ones. It
/// holds for the whole store, so any node's record can carry it for an unknown caller.
pub fn mark_as_past(intent: &Intent, hello: &Hello) -> Option<Change> {
    if !is_ours(intent, hello) || merge::outrun_at(intent).is_some() {
        return None;
    }
    let unheard_past_revision = Some(merge::parting_revision(intent, hello)?);
    let mut bearers = intent.nodes().get_key_value(&hello.node).into_iter().chain(intent.nodes());
    let bearer = bearers.find(|(_, it)| it.unheard_past_revision.is_none());
    let change = bearer.map_or_else(Change::default, |(name, known)| {
        Change::of_node(name, NodeRecord { unheard_past_revision, ..known.clone() })
    });
    // That tells the controllers that swap memberships.
    Some(Change { is_outrun: Some(true), ..change })
}
