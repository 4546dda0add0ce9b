//! Brings back the volumes whose owner was retired.
//!
//! 1. Every other node confirms the retirement. From then on the old owner reaches no slot, and
//!    no handover of its own can arrive.
//! 2. An agent counts each volume's surviving pages. A volume without any stays lost.
//! 3. The store gives the volume a new home and owner under a later owner epoch. That is stored before
//!    any agent serves it, so a repeat or another leader cannot make a second owner.
//! 4. The new owner rebuilds the page map from the labels.
//!
//! Of several replicas only the primary is recovered, and only if no other is in sync. The others are
//! then removed. While one of them could still be forced, that choice is left to an operator.
//!
//! The old owner may have written pages since its last report, so no report can tell a page that
//! was never written from a lost one. The rebuild counts both as lost.

use std::collections::BTreeMap;
use std::time::Duration;

use ballast_model::ids::{DriveId, OwnerEpoch, ReplicaId};
use ballast_model::name::Name;
use ballast_proto::node::{self, Answer, question};
use tokio::sync::oneshot::{self, error::TryRecvError};
use tokio::time::Instant;

use super::rebuild::Rebuild;
use crate::leader::Refusal;
use crate::leader::agents::{Agents, ClusterMapVersion};
use crate::leader::problems::{About, Kind, Problem, Severity};
use crate::state::intent::{Change, Intent, Phase, ReplicaRecord, Succession};
use crate::state::observed::{Observations, Presence};
use crate::wire::{StrandedVolume, bounded};

/// How far the owner epoch and the home revision skip. The old owner may have gone on with handovers.
const SKIPPED_HANDOVERS: u64 = 1 << 10;
const VOLUMES_PER_QUESTION: usize = 256;
/// Each try reads every drive's labels.
const RETRY_PAUSE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Orphans {
    volumes: BTreeMap<ReplicaId, Orphan>,
    /// How many nodes were retired when the volumes were last looked through.
    retired_nodes: Option<usize>,
    /// A cluster map in which the owner of each of `volumes` is retired.
    fence: ClusterMapVersion,
    /// A node that is offline, or has yet to confirm that cluster map.
    awaited: Option<Name>,
    asked: Option<Asked>,
    /// Nodes take turns at searching, since one may be too old to know how.
    searches: usize,
    /// How many page maps each node last said that it lacks.
    unmapped: BTreeMap<Name, u32>,
}

struct Orphan {
    stage: Stage,
    /// The pages that the search found on each drive.
    found: Vec<(DriveId, u64)>,
    /// Why the last try at this stage failed.
    obstacle: Option<String>,
    not_before: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Unsearched,
    /// No page survives.
    Empty,
    /// The drive has slots that the old owner had stopped using, and they pass for pages.
    Stale(DriveId),
    /// This leader has had no report from the old owner that could rule such slots out.
    Unverified,
    /// It could come back, but a stale replica may be the better one to go on with.
    Rivalled,
    /// The store names a new owner, which has yet to report the volume.
    Rebuilding,
}

struct Asked {
    stage: Stage,
    volumes: Vec<ReplicaId>,
    answer: oneshot::Receiver<Result<Answer, Refusal>>,
}

/// The outcome of the question that was out.
pub struct Answered {
    stage: Stage,
    pub volumes: Vec<ReplicaId>,
    answer: Result<Answer, Refusal>,
}

/// The losses that an operator accepts.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Accepted {
    pub missing: bool,
    pub stale: bool,
}

impl Orphan {
    fn at(stage: Stage) -> Self {
        Self { stage, found: Vec::new(), obstacle: None, not_before: Instant::now() }
    }
}

impl ReplicaRecord {
    /// The retired owner, until the node that was named in its place has rebuilt the page map.
    fn former_owner(&self) -> Option<&Name> {
        self.succession
            .as_ref()
            .filter(|it| it.owner_epoch == self.owner_epoch)
            .map(|it| &it.former_owner)
    }
}

impl Orphans {
    /// Whether a volume's owner is retired, and a search has found no page of it on any drive.
    pub fn has_no_pages(&self, id: ReplicaId) -> bool {
        self.volumes.get(&id).is_some_and(|orphan| orphan.stage == Stage::Empty)
    }

    pub fn lacks_page_maps(&self, node: &Name) -> bool {
        self.unmapped.contains_key(node)
    }

    /// Has the volumes looked through again, because a replica may have lost its last sibling.
    pub fn list_again(&mut self) {
        self.retired_nodes = None;
    }

    pub fn note_unmapped(&mut self, node: &Name, volumes: u32) {
        match volumes {
            0 => self.unmapped.remove(node),
            _ => self.unmapped.insert(node.clone(), volumes),
        };
    }

    /// A problem for each node that lacks page maps which no recovery of orphans is to rebuild.
    pub fn unmapped_volumes(
        &self,
        intent: &Intent,
        observations: &Observations,
    ) -> impl Iterator<Item = Problem> {
        let unmapped = self.unmapped.iter();
        let unmapped = unmapped.filter(|(node, _)| observations.presence(node) == Presence::Online);
        let unmapped = unmapped.filter(|&(node, &volumes)| volumes > self.given_to(intent, node));
        unmapped.map(|(node, volumes)| {
            Problem::new(
                Kind::PageMapsMissing,
                Severity::Critical,
                About::Node(node.clone()),
                format!("node {node} lacks the page maps of {volumes} of its volumes"),
                format!("run `ballast recover node {node}`"),
            )
        })
    }

    /// How many page maps a node lacks only because it has yet to rebuild them for a retired one.
    fn given_to(&self, intent: &Intent, node: &Name) -> u32 {
        let volumes = self.volumes.keys().filter_map(|id| intent.replicas().get(id));
        volumes.filter(|volume| volume.owner == *node).count() as u32
    }

    /// What an orphan waits for, and what an operator can do about it.
    pub fn problem(&self, intent: &Intent, id: ReplicaId) -> Option<String> {
        let stored = stored_stage(intent, id)?;
        let volume = &intent.replicas()[&id];
        let (name, owner, orphan) = (&volume.name, &volume.owner, self.volumes.get(&id));
        let awaited = self.awaited.as_ref().map(|node| {
            format!("node {node} may hold pages of it; bring that node back, or retire it")
        });
        let obstacle = awaited.or_else(|| orphan?.obstacle.clone());
        let obstacle = obstacle.map(|why| format!(", but {why}")).unwrap_or_default();
        let recover = format!("ballast recover volume {name}");
        Some(match orphan.map_or(stored, |orphan| orphan.stage) {
            Stage::Unsearched => format!(
                "volume {name} lost its owner {owner}, and is to be recovered from the pages on \
                 other nodes{obstacle}"
            ),
            Stage::Empty => format!(
                "volume {name} was lost with node {owner}, and no other node has a page of it; \
                 `ballast volume delete {name}` frees its name, and `{recover} --accept-missing` \
                 brings it back empty"
            ),
            Stage::Stale(drive) => format!(
                "volume {name} lost its owner {owner}, and some of its pages on {} are older than \
                 what was last written or trimmed there; labels cannot tell which, so its pages \
                 are kept until `{recover} --accept-stale` brings it back with them",
                intent.drive_name(drive)
            ),
            Stage::Unverified => format!(
                "volume {name} lost its owner {owner}, and its surviving pages cannot be checked \
                 against a report of that node; a page that was trimmed while its drive was away \
                 would come back with its old bytes, so they are kept until \
                 `{recover} --accept-stale` brings the volume back with them"
            ),
            Stage::Rivalled => format!(
                "volume {name} lost its last in-sync replica with node {owner}; `ballast volume \
                 force-primary {name}` goes on with a stale replica, and `{recover} --accept-stale` \
                 with the pages of the lost one that other nodes have, in place of every other replica"
            ),
            Stage::Rebuilding => format!(
                "volume {name} lost its owner, and node {owner} is to rebuild its page \
                 map{obstacle}; `{recover}` tries now, and shows the choices"
            ),
        })
    }

    /// Adds that volumes belong to the retired nodes to which they were handed. Such a node died
    /// before it reported the volume, so only the sender knows.
    pub fn follow_stranded(
        &mut self,
        intent: &Intent,
        stranded: Vec<StrandedVolume>,
        change: &mut Change,
    ) {
        for StrandedVolume { id, owner, owner_epoch } in stranded {
            let is_retired = intent.nodes().get(&owner).is_some_and(|node| node.retired);
            if let Some(known) = intent.replicas().get(&id)
                && is_retired
                && known.phase == Phase::Active
                && known.owner_epoch < owner_epoch
            {
                change
                    .replicas
                    .insert(id, Some(ReplicaRecord { owner, owner_epoch, ..known.clone() }));
                self.retired_nodes = None;
            }
        }
    }

    /// Brings the list of orphans up to date with the store.
    pub fn list(&mut self, intent: &Intent, agents: &Agents) {
        self.volumes.retain(|&id, orphan| {
            let stored = stored_stage(intent, id);
            stored
                .is_some_and(|it| (it == Stage::Rebuilding) == (orphan.stage == Stage::Rebuilding))
        });
        let retired_nodes = Some(intent.nodes().values().filter(|node| node.retired).count());
        if std::mem::replace(&mut self.retired_nodes, retired_nodes) != retired_nodes {
            self.fence = agents.version();
            for id in intent.living_replicas() {
                if let Some(stage) = stored_stage(intent, id) {
                    let orphan = self.volumes.entry(id).or_insert_with(|| Orphan::at(stage));
                    orphan.not_before = Instant::now();
                }
            }
        }
    }

    /// Asks an agent about the orphans that are due, once every node has confirmed the retirements.
    /// One question is out at a time.
    pub fn ask(
        &mut self,
        intent: &Intent,
        observations: &Observations,
        rebuild: &Rebuild,
        agents: &mut Agents,
    ) {
        if self.asked.is_some() || self.volumes.is_empty() {
            return;
        }
        let is_online = |node| observations.presence(node) == Presence::Online;
        let mut members = intent.members().map(|(node, _)| node);
        let awaited =
            members.find(|&node| !is_online(node) || !agents.has_confirmed(node, self.fence));
        // A node that is online confirms within moments, and is not worth naming.
        self.awaited = awaited.filter(|&node| !is_online(node)).cloned();
        if awaited.is_some() || rebuild.require_current_store(intent).is_err() {
            return;
        }
        let now = Instant::now();
        let due = |stage| {
            let due = move |it: &(_, &Orphan)| it.1.stage == stage && it.1.not_before <= now;
            self.volumes.iter().filter(due).map(|(&id, _)| id)
        };
        let (stage, node, volumes, question);
        if let Some(first) = due(Stage::Rebuilding).next() {
            (stage, node) = (Stage::Rebuilding, &intent.replicas()[&first].owner);
            let own = due(stage).filter(|id| intent.replicas()[id].owner == *node);
            volumes = Vec::from_iter(own.take(VOLUMES_PER_QUESTION));
            let listed = volumes.iter().map(|&id| orphan_entry(id, &intent.replicas()[&id]));
            let request = node::RecoverVolumes { volumes: listed.collect(), ..Default::default() };
            question = question::Kind::RecoverVolumes(request);
        } else {
            volumes = Vec::from_iter(due(Stage::Unsearched).take(VOLUMES_PER_QUESTION));
            let turn = self.searches % intent.members().count().max(1);
            let searcher = intent.members().nth(turn).filter(|_| !volumes.is_empty());
            let Some((searcher, _)) = searcher else { return };
            (stage, node) = (Stage::Unsearched, searcher);
            let sought = volumes.iter().map(|&id| node::SoughtVolume {
                id: id.to_string(),
                settled_generation: observations.volume(id).map_or(0, |it| it.settled_generation),
            });
            question = question::Kind::FindPages(node::FindPages { volumes: sought.collect() });
        }
        let (reply, answer) = oneshot::channel();
        agents.ask(node, question, reply);
        self.searches += usize::from(stage == Stage::Unsearched);
        self.asked = Some(Asked { stage, volumes, answer });
    }

    pub fn take_answer(&mut self) -> Option<Answered> {
        let answer = match self.asked.as_mut()?.answer.try_recv() {
            Err(TryRecvError::Empty) => return None,
            answer => answer.unwrap_or(Err(Refusal::SteppedDown)),
        };
        self.asked.take().map(|Asked { stage, volumes, .. }| Answered { stage, volumes, answer })
    }

    /// Takes in what an answer says of one volume. Returns whether the volume is now to get a new owner.
    pub fn follow_answer(
        &mut self,
        intent: &Intent,
        observations: &Observations,
        id: ReplicaId,
        answered: &Answered,
    ) -> bool {
        if self.volumes.get(&id).is_none_or(|orphan| orphan.stage != answered.stage) {
            return false;
        }
        let obstacle = match &answered.answer {
            Err(refusal) => Some(refusal.to_string()),
            Ok(answer) if answered.stage == Stage::Unsearched => {
                let volume_id = id.to_string();
                let found = answer.found.iter().filter(|found| found.volume_id == volume_id);
                let found =
                    Vec::from_iter(found.filter_map(|it| Some((it.drive_id.parse().ok()?, it))));
                let has_rival =
                    intent.siblings(id).any(|(id, it)| it.was_built() && !intent.is_lost(id));
                let hindrance =
                    hindrance(observations, id, &found).or(has_rival.then_some(Stage::Rivalled));
                let found = found.iter().map(|&(drive, found)| (drive, found.pages)).collect();
                let orphan = Orphan { found, ..Orphan::at(hindrance.unwrap_or(Stage::Unsearched)) };
                self.volumes.insert(id, orphan);
                return hindrance.is_none();
            }
            Ok(answer) => {
                let name = intent.replicas()[&id].name.as_str();
                let rebuilds = answer.recovered.iter().flat_map(|it| &it.rebuild);
                let mut outcomes = rebuilds.flat_map(|rebuild| &rebuild.volumes);
                let refused = outcomes.find(|it| it.name == name && !it.refusal.is_empty());
                refused.map(|outcome| bounded(&outcome.refusal))
            }
        };
        self.postpone(id, obstacle);
        false
    }

    /// Leaves a pause before the next try at a volume.
    pub fn postpone(&mut self, id: ReplicaId, obstacle: Option<String>) {
        if let Some(orphan) = self.volumes.get_mut(&id) {
            (orphan.obstacle, orphan.not_before) = (obstacle, Instant::now() + RETRY_PAUSE);
        }
    }

    /// Whether a volume is to get a new owner, given the losses that an operator accepts.
    pub fn accept(
        &self,
        intent: &Intent,
        id: ReplicaId,
        accepted: Accepted,
    ) -> Result<bool, Refusal> {
        let problem = || self.problem(intent, id).unwrap_or_default();
        match self.volumes.get(&id).map(|orphan| (orphan.stage, &orphan.obstacle)) {
            None | Some((Stage::Rebuilding, _)) => Ok(false),
            Some((Stage::Empty, _)) if accepted.missing => Ok(true),
            Some((Stage::Stale(_) | Stage::Unverified | Stage::Rivalled, _)) if accepted.stale => {
                Ok(true)
            }
            Some((Stage::Unsearched, None)) if self.awaited.is_none() => {
                Err(Refusal::Unavailable(problem()))
            }
            Some(_) => Err(Refusal::Conflict(problem())),
        }
    }

    /// The drive with most of a volume's pages, among those that are fit to be its home.
    pub fn fullest_fit_drive(
        &self,
        intent: &Intent,
        observations: &Observations,
        id: ReplicaId,
    ) -> Option<DriveId> {
        let (volume, found) = (&intent.replicas()[&id], &self.volumes[&id].found);
        let (drives, tiers) = (intent.drives(), &volume.spec.allowed_tiers);
        let old_backing = volume.home.iter().map(|drive| drives[drive].backing()).min()?;
        let is_fit = |id| {
            drives.get(&id).is_some_and(|drive| {
                (tiers.is_empty() || tiers.contains(drive.tier.as_str()))
                    && drive.backing() <= old_backing
                    && !drive.draining
                    && drive.failing.is_none()
                    && observations.drive(intent, id).is_some()
            })
        };
        fullest(found.iter().filter(|&&(id, _)| is_fit(id)))
    }

    /// The home of a volume that has no pages on a fit drive. It is the `placed` home of a new volume,
    /// but is not in memory unless the old home was.
    pub fn other_drive(
        &self,
        intent: &Intent,
        id: ReplicaId,
        placed: Result<DriveId, Refusal>,
    ) -> Result<DriveId, Refusal> {
        let is_durable =
            |id: &DriveId| intent.drives().get(id).is_some_and(|drive| !drive.volatile);
        let refusal = match placed {
            Ok(drive)
                if is_durable(&drive) || !intent.replicas()[&id].home.iter().any(is_durable) =>
            {
                return Ok(drive);
            }
            Ok(_) => Refusal::Conflict(
                "the only drives of its tiers are in memory; add a durable one".into(),
            ),
            Err(refusal) => refusal,
        };
        // A poor home is better than pages that nobody can read. The operator can move it.
        fullest(self.volumes[&id].found.iter().filter(|(id, _)| is_durable(id))).ok_or(refusal)
    }

    /// Notes that the change from [`give`] is stored.
    pub fn note_given(&mut self, id: ReplicaId) {
        self.volumes.insert(id, Orphan::at(Stage::Rebuilding));
    }

    /// Gives an orphan a new home, and that drive's node as its owner.
    pub fn give(&self, intent: &Intent, id: ReplicaId, drive: DriveId) -> Change {
        assert!(intent.is_lost(id), "volume {id} is taken from an owner that is not retired");
        let old = &intent.replicas()[&id];
        let owner_epoch = OwnerEpoch(old.owner_epoch.0.saturating_add(SKIPPED_HANDOVERS));
        let volume = ReplicaRecord {
            owner: intent.drives()[&drive].node.clone(),
            owner_epoch,
            home: vec![drive],
            home_revision: old.home_revision.saturating_add(SKIPPED_HANDOVERS),
            succession: Some(Succession { former_owner: old.owner.clone(), owner_epoch }),
            ..old.clone()
        };
        let found = self.volumes[&id].found.iter().filter_map(|(id, _)| intent.drives().get(id));
        let nodes = found.map(|drive| drive.node.clone()).chain([volume.owner.clone()]).collect();
        let mut change = Change::of_replica(id, volume);
        intent.edit_replication(&mut change, id, |it| it.nodes = nodes);
        intent.keep_only(&mut change, id, "the last replica in sync was recovered");
        intent.edit_replications(&mut change, old.volume(id), |it| it.unconfirmed = false);
        change
    }
}

/// The stage at which the store alone puts a volume, if the volume is an orphan.
fn stored_stage(intent: &Intent, id: ReplicaId) -> Option<Stage> {
    let volume = intent.replicas().get(&id).filter(|it| it.phase == Phase::Active)?;
    let is_last = || {
        intent.primary(volume.volume(id)) == id
            && intent
                .siblings(id)
                .all(|(other, _)| !intent.is_in_sync(other) || intent.is_lost(other))
    };
    match intent.is_lost(id) {
        true => is_last().then_some(Stage::Unsearched),
        false => volume.former_owner().map(|_| Stage::Rebuilding),
    }
}

/// What the search for a volume's pages means. `None` if the volume can come back.
fn hindrance(
    observations: &Observations,
    id: ReplicaId,
    found: &[(DriveId, &node::FoundPages)],
) -> Option<Stage> {
    let seen = observations.volume(id);
    let reported =
        |wanted: DriveId| observations.pages_on(id, |drive| drive == wanted).unwrap_or(0);
    let stale = found.iter().find(|(drive, found)| found.settled_pages > reported(*drive));
    let was_unwritten = seen.is_some_and(|seen| seen.allocated_pages() == 0);
    let is_verified = seen.is_some_and(|seen| seen.settled_generation > 0);
    match stale {
        _ if !found.is_empty() && !is_verified => Some(Stage::Unverified),
        Some(&(drive, _)) => Some(Stage::Stale(drive)),
        None => (found.is_empty() && !was_unwritten).then_some(Stage::Empty),
    }
}

fn fullest<'a>(found: impl Iterator<Item = &'a (DriveId, u64)>) -> Option<DriveId> {
    found.max_by_key(|(_, pages)| pages).map(|&(drive, _)| drive)
}

pub fn orphan_entry(id: ReplicaId, volume: &ReplicaRecord) -> node::VolumeToRecover {
    let former_owner = volume.former_owner().map(Name::to_string).unwrap_or_default();
    node::VolumeToRecover { id: id.to_string(), former_owner }
}
