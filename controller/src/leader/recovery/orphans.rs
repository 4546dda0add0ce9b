//! Brings back the volumes whose owner was retired.
//!
//! 1. Every other node confirms the retirement. From then on the old owner reaches no slot, and
//!    no handover of its own can arrive.
//! 2. An agent counts each volume's surviving pages. A volume without any stays lost.
//! 3. The store gives the volume a new home and owner under a later owner epoch. That is stored before
//!    any agent serves it, so a repeat or another leader cannot make a second owner.
//! 4. The new owner rebuilds the page map from the labels.
//!
//! The old owner may have written pages since its last report, so no report can tell a page that
//! was never written from a lost one. The rebuild counts both as lost.

use std::collections::BTreeMap;
use std::time::Duration;

use ballast_model::ids::{DriveId, OwnerEpoch, VolumeId};
use ballast_model::name::Name;
use ballast_proto::node::{self, Answer, question};
use tokio::sync::oneshot::{self, error::TryRecvError};
use tokio::time::Instant;

use crate::leader::agents::ClusterMapVersion;
use crate::leader::{Leader, Refusal, State};
use crate::state::intent::{Change, Phase, Succession, VolumeRecord, VolumeSpec};
use crate::state::observed::Presence;
use crate::wire::{StrandedVolume, bounded};

/// How far the owner epoch and the home revision skip. The old owner may have gone on with handovers.
const SKIPPED_HANDOVERS: u64 = 1 << 10;
const VOLUMES_PER_QUESTION: usize = 256;
/// Each try reads every drive's labels.
const RETRY_PAUSE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Orphans {
    volumes: BTreeMap<VolumeId, Orphan>,
    /// How many nodes were retired when the volumes were last looked through.
    retired_nodes: Option<usize>,
    /// A cluster map in which the owner of each of `volumes` is retired.
    fence: ClusterMapVersion,
    /// A node that is offline, or has yet to confirm that cluster map.
    awaited: Option<Name>,
    asked: Option<Asked>,
    /// Nodes take turns at searching, since one may be too old to know how.
    searches: usize,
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
    /// The store names a new owner, which has yet to report the volume.
    Rebuilding,
}

struct Asked {
    stage: Stage,
    volumes: Vec<VolumeId>,
    answer: oneshot::Receiver<Result<Answer, Refusal>>,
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

impl super::Recovery {
    /// Whether a volume's owner is retired, and a search has found no page of it on any drive.
    pub(in crate::leader) fn has_no_pages(&self, id: VolumeId) -> bool {
        self.orphans.volumes.get(&id).is_some_and(|orphan| orphan.stage == Stage::Empty)
    }
}

impl VolumeRecord {
    /// The retired owner, until the node that was named in its place has rebuilt the page map.
    fn former_owner(&self) -> Option<&Name> {
        self.succession
            .as_ref()
            .filter(|it| it.owner_epoch == self.owner_epoch)
            .map(|it| &it.former_owner)
    }
}

impl State {
    /// The stage at which the store alone puts a volume, if the volume is an orphan.
    fn stored_stage(&self, id: VolumeId) -> Option<Stage> {
        let volume = self.intent.volumes().get(&id).filter(|it| it.phase == Phase::Active)?;
        match self.intent.is_lost(id) {
            true => Some(Stage::Unsearched),
            false => volume.former_owner().map(|_| Stage::Rebuilding),
        }
    }

    /// How many page maps a node lacks only because it has yet to rebuild them for a retired one.
    pub(super) fn orphans_given_to(&self, node: &Name) -> u32 {
        let volumes = self.recovery.orphans.volumes.keys();
        let volumes = volumes.filter_map(|id| self.intent.volumes().get(id));
        volumes.filter(|volume| volume.owner == *node).count() as u32
    }

    /// What an orphan waits for, and what an operator can do about it.
    pub fn orphan_problem(&self, id: VolumeId) -> Option<String> {
        let stored = self.stored_stage(id)?;
        let (orphans, volume) = (&self.recovery.orphans, &self.intent.volumes()[&id]);
        let (name, owner, orphan) = (&volume.name, &volume.owner, orphans.volumes.get(&id));
        let awaited = orphans.awaited.as_ref().map(|node| {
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
                self.intent.drive_name(drive)
            ),
            Stage::Unverified => format!(
                "volume {name} lost its owner {owner}, and its surviving pages cannot be checked \
                 against a report of that node; a page that was trimmed while its drive was away \
                 would come back with its old bytes, so they are kept until \
                 `{recover} --accept-stale` brings the volume back with them"
            ),
            Stage::Rebuilding => format!(
                "volume {name} lost its owner, and node {owner} is to rebuild its page \
                 map{obstacle}; `{recover}` tries now, and shows the choices"
            ),
        })
    }

    /// Adds that volumes belong to the retired nodes to which they were handed. Such a node died
    /// before it reported the volume, so only the sender knows.
    pub(in crate::leader) fn follow_stranded(
        &mut self,
        stranded: Vec<StrandedVolume>,
        change: &mut Change,
    ) {
        for StrandedVolume { id, owner, owner_epoch } in stranded {
            let is_retired = self.intent.nodes().get(&owner).is_some_and(|node| node.retired);
            if let Some(known) = self.intent.volumes().get(&id)
                && is_retired
                && known.phase == Phase::Active
                && known.owner_epoch < owner_epoch
            {
                change
                    .volumes
                    .insert(id, Some(VolumeRecord { owner, owner_epoch, ..known.clone() }));
                self.recovery.orphans.retired_nodes = None;
            }
        }
    }

    /// The drive with most of a volume's pages, among those that are fit to be its home.
    fn fullest_fit_drive(
        &self,
        volume: &VolumeRecord,
        found: &[(DriveId, u64)],
    ) -> Option<DriveId> {
        let (drives, tiers) = (self.intent.drives(), &volume.spec.allowed_tiers);
        let old_backing = volume.home.iter().map(|drive| drives[drive].backing()).min()?;
        let is_fit = |id| {
            drives.get(&id).is_some_and(|drive| {
                (tiers.is_empty() || tiers.contains(drive.tier.as_str()))
                    && drive.backing() <= old_backing
                    && !drive.draining
                    && drive.failing.is_none()
                    && self.observations.drive(&self.intent, id).is_some()
            })
        };
        fullest(found.iter().filter(|&&(id, _)| is_fit(id)))
    }

    /// What the search for a volume's pages means. `None` if the volume can come back.
    fn hindrance(&self, id: VolumeId, found: &[(DriveId, &node::FoundPages)]) -> Option<Stage> {
        let seen = self.observations.volume(id);
        let reported = |wanted: DriveId| self.pages_on(id, |drive| drive == wanted).unwrap_or(0);
        let stale = found.iter().find(|(drive, found)| found.settled_pages > reported(*drive));
        let was_unwritten = seen.is_some_and(|seen| seen.allocated_pages() == 0);
        let is_verified = seen.is_some_and(|seen| seen.settled_generation > 0);
        match stale {
            _ if !found.is_empty() && !is_verified => Some(Stage::Unverified),
            Some(&(drive, _)) => Some(Stage::Stale(drive)),
            None => (found.is_empty() && !was_unwritten).then_some(Stage::Empty),
        }
    }
}

fn fullest<'a>(found: impl Iterator<Item = &'a (DriveId, u64)>) -> Option<DriveId> {
    found.max_by_key(|(_, pages)| pages).map(|&(drive, _)| drive)
}

fn orphan_entry(id: VolumeId, volume: &VolumeRecord) -> node::VolumeToRecover {
    let former_owner = volume.former_owner().map(Name::to_string).unwrap_or_default();
    node::VolumeToRecover { id: id.to_string(), former_owner }
}

impl Leader {
    /// Takes each orphan as far as it can go without waiting. One question is out at a time.
    pub(in crate::leader) async fn recover_orphans(&mut self) {
        self.list_orphans();
        if let Some(mut asked) = self.state.recovery.orphans.asked.take() {
            let answer = match asked.answer.try_recv() {
                Err(TryRecvError::Empty) => return self.state.recovery.orphans.asked = Some(asked),
                answer => answer.unwrap_or(Err(Refusal::SteppedDown)),
            };
            self.take_orphans_answer(asked, answer).await;
        }
        let (state, orphans) = (&self.state, &self.state.recovery.orphans);
        if orphans.volumes.is_empty() {
            return;
        }
        let is_ready = |node: &Name| {
            state.observations.presence(node) == Presence::Online
                && self.agents.has_confirmed(node, orphans.fence)
        };
        let awaited = state.intent.members().map(|(node, _)| node).find(|node| !is_ready(node));
        let may_ask = awaited.is_none() && state.require_current_store().is_ok();
        // A node that is online confirms within moments, and is not worth naming.
        let awaited = awaited.filter(|node| state.observations.presence(node) != Presence::Online);
        self.state.recovery.orphans.awaited = awaited.cloned();
        if may_ask {
            self.ask_about_orphans();
        }
    }

    fn list_orphans(&mut self) {
        let mut orphans = std::mem::take(&mut self.state.recovery.orphans);
        let (state, intent) = (&self.state, &self.state.intent);
        orphans.volumes.retain(|&id, orphan| {
            let stored = state.stored_stage(id);
            stored
                .is_some_and(|it| (it == Stage::Rebuilding) == (orphan.stage == Stage::Rebuilding))
        });
        let retired_nodes = Some(intent.nodes().values().filter(|node| node.retired).count());
        if std::mem::replace(&mut orphans.retired_nodes, retired_nodes) != retired_nodes {
            orphans.fence = self.agents.version();
            for &id in intent.volume_names().values() {
                if let Some(stage) = state.stored_stage(id) {
                    let orphan = orphans.volumes.entry(id).or_insert_with(|| Orphan::at(stage));
                    orphan.not_before = Instant::now();
                }
            }
        }
        self.state.recovery.orphans = orphans;
    }

    fn ask_about_orphans(&mut self) {
        let (state, intent) = (&self.state, &self.state.intent);
        let (orphans, now) = (&state.recovery.orphans, Instant::now());
        let due = |stage| {
            let due = move |it: &(_, &Orphan)| it.1.stage == stage && it.1.not_before <= now;
            orphans.volumes.iter().filter(due).map(|(&id, _)| id)
        };
        let (stage, node, volumes, question);
        if let Some(first) = due(Stage::Rebuilding).next() {
            (stage, node) = (Stage::Rebuilding, &intent.volumes()[&first].owner);
            let own = due(stage).filter(|id| intent.volumes()[id].owner == *node);
            volumes = Vec::from_iter(own.take(VOLUMES_PER_QUESTION));
            let listed = volumes.iter().map(|&id| orphan_entry(id, &intent.volumes()[&id]));
            let request = node::RecoverVolumes { volumes: listed.collect(), ..Default::default() };
            question = question::Kind::RecoverVolumes(request);
        } else {
            volumes = Vec::from_iter(due(Stage::Unsearched).take(VOLUMES_PER_QUESTION));
            let turn = orphans.searches % intent.members().count().max(1);
            let searcher = intent.members().nth(turn).filter(|_| !volumes.is_empty());
            let Some((searcher, _)) = searcher else { return };
            (stage, node) = (Stage::Unsearched, searcher);
            let sought = volumes.iter().map(|&id| node::SoughtVolume {
                id: id.to_string(),
                settled_generation: state
                    .observations
                    .volume(id)
                    .map_or(0, |it| it.settled_generation),
            });
            question = question::Kind::FindPages(node::FindPages { volumes: sought.collect() });
        }
        let (reply, answer) = oneshot::channel();
        self.agents.ask(node, question, reply);
        let orphans = &mut self.state.recovery.orphans;
        orphans.searches += usize::from(stage == Stage::Unsearched);
        orphans.asked = Some(Asked { stage, volumes, answer });
    }

    async fn take_orphans_answer(&mut self, asked: Asked, answer: Result<Answer, Refusal>) {
        for id in asked.volumes {
            let orphan = self.state.recovery.orphans.volumes.get(&id);
            if orphan.is_none_or(|orphan| orphan.stage != asked.stage) {
                continue;
            }
            let obstacle = match &answer {
                Err(refusal) => Some(refusal.to_string()),
                Ok(answer) if asked.stage == Stage::Unsearched => {
                    self.take_search(id, answer).await.err().map(|refusal| refusal.to_string())
                }
                Ok(answer) => {
                    let name = self.state.intent.volumes()[&id].name.as_str();
                    let rebuilds = answer.recovered.iter().flat_map(|it| &it.rebuild);
                    let mut outcomes = rebuilds.flat_map(|rebuild| &rebuild.volumes);
                    let refused = outcomes.find(|it| it.name == name && !it.refusal.is_empty());
                    refused.map(|outcome| bounded(&outcome.refusal))
                }
            };
            let orphan = self.state.recovery.orphans.volumes.get_mut(&id);
            if let Some(orphan) = orphan.filter(|orphan| orphan.stage == asked.stage) {
                (orphan.obstacle, orphan.not_before) = (obstacle, Instant::now() + RETRY_PAUSE);
            }
        }
    }

    async fn take_search(&mut self, id: VolumeId, answer: &Answer) -> Result<(), Refusal> {
        let volume_id = id.to_string();
        let found = answer.found.iter().filter(|found| found.volume_id == volume_id);
        let found = Vec::from_iter(found.filter_map(|it| Some((it.drive_id.parse().ok()?, it))));
        let hindrance = self.state.hindrance(id, &found);
        let found = found.iter().map(|&(drive, found)| (drive, found.pages)).collect();
        let orphan = Orphan { found, ..Orphan::at(hindrance.unwrap_or(Stage::Unsearched)) };
        self.state.recovery.orphans.volumes.insert(id, orphan);
        if hindrance.is_none() { self.give_to_survivor(id).await } else { Ok(()) }
    }

    /// A home as for a new volume, but not in memory unless the old one was.
    async fn place_orphan(&mut self, old: &VolumeRecord) -> Result<DriveId, Refusal> {
        let drive = self.place(&VolumeSpec { stripes: None, ..old.spec.clone() }, None).await?[0];
        let is_volatile = |id: &DriveId| self.state.intent.drives()[id].volatile;
        match is_volatile(&drive) && !old.home.iter().all(is_volatile) {
            true => Err(Refusal::Conflict(
                "the only drives of its tiers are in memory; add a durable one".into(),
            )),
            false => Ok(drive),
        }
    }

    /// Stores a new home and owner for a volume whose pages have been searched for.
    async fn give_to_survivor(&mut self, id: VolumeId) -> Result<(), Refusal> {
        self.state.require_current_store()?;
        let old = self.state.intent.volumes()[&id].clone();
        let found = self.state.recovery.orphans.volumes[&id].found.clone();
        let drive = match self.state.fullest_fit_drive(&old, &found) {
            Some(drive) => drive,
            None => match self.place_orphan(&old).await {
                Ok(drive) => drive,
                // A poor home is better than pages that nobody can read. The operator can move it.
                Err(refusal) => {
                    let drives = self.state.intent.drives();
                    let is_durable = |id| drives.get(id).is_some_and(|drive| !drive.volatile);
                    fullest(found.iter().filter(|(id, _)| is_durable(id))).ok_or(refusal)?
                }
            },
        };
        let owner_epoch = OwnerEpoch(old.owner_epoch.0.saturating_add(SKIPPED_HANDOVERS));
        let owner = self.state.intent.drives()[&drive].node.clone();
        let volume = VolumeRecord {
            owner: owner.clone(),
            owner_epoch,
            home: vec![drive],
            home_revision: old.home_revision.saturating_add(SKIPPED_HANDOVERS),
            succession: Some(Succession { former_owner: old.owner.clone(), owner_epoch }),
            ..old.clone()
        };
        self.commit(Change::of_volume(id, volume)).await?;
        self.state.recovery.orphans.volumes.insert(id, Orphan::at(Stage::Rebuilding));
        tracing::warn!(volume = %old.name, %owner, "a volume of a retired node has a new owner");
        Ok(())
    }

    /// Lets an orphan go on with the losses that an operator accepts. Returns the node that is to
    /// recover the volume, and what to ask it about.
    pub(super) async fn prepare_recovery(
        &mut self,
        name: &Name,
        accepted: Accepted,
    ) -> Result<(Name, node::VolumeToRecover), Refusal> {
        self.state.require_current_store()?;
        let id = self.state.find_volume(name)?;
        self.list_orphans();
        let orphans = &self.state.recovery.orphans;
        let problem = || self.state.orphan_problem(id).unwrap_or_default();
        match orphans.volumes.get(&id).map(|orphan| (orphan.stage, &orphan.obstacle)) {
            None | Some((Stage::Rebuilding, _)) => {}
            Some((Stage::Empty, _)) if accepted.missing => self.give_to_survivor(id).await?,
            Some((Stage::Stale(_) | Stage::Unverified, _)) if accepted.stale => {
                self.give_to_survivor(id).await?
            }
            Some((Stage::Unsearched, None)) if orphans.awaited.is_none() => {
                return Err(Refusal::Unavailable(problem()));
            }
            Some(_) => return Err(Refusal::Conflict(problem())),
        }
        let volume = &self.state.intent.volumes()[&id];
        Ok((volume.owner.clone(), orphan_entry(id, volume)))
    }
}
