//! A small controller for volumes with replicas, which costs a seed far less than the real one.
//!
//! Swaps reach it over the simulated network, and agents apply its cluster maps with their real code.
//! In place of reports, it looks into the agents that it can reach.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::{DriveId, OwnerEpoch, ReplicaId, VolumeId};
use ballast_model::membership::{Membership, Transition};
use ballast_model::name::Name;
use ballast_proto::node::{self as wire, VolumePhase};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::super::machine::{Process, Running, settings};
use super::super::world::{CONTROLLER, MOST_NODES, PAGE, World, drive_id};
use crate::cluster_map::{ClusterMap, Update};
use crate::control::{self, Parts};
use crate::types::Attachment;
use crate::volume::Volume;

const TENDING_INTERVAL: Duration = Duration::from_millis(250);
const RESTING_INTERVAL: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(20);

pub struct StandIn {
    state: Mutex<State>,
    changes: Notify,
    /// Whether updates of the cluster map take seconds now and then.
    has_late_maps: bool,
}

#[derive(Clone, PartialEq)]
struct State {
    revision: u64,
    /// Each with its node, and whether it is retired.
    drives: BTreeMap<DriveId, (usize, bool)>,
    volumes: Vec<Record>,
    deaf_until: [Instant; MOST_NODES],
}

#[derive(Clone, PartialEq)]
pub struct Record {
    /// `None` while the volume has only ever had one replica.
    pub membership: Option<Membership>,
    pub replicas: BTreeMap<ReplicaId, Replica>,
    pub wanted: usize,
    pub min_replicas: usize,
    pub preferred_primary: Option<ReplicaId>,
    /// The replica to remove while there are too many.
    pub unwanted: Option<ReplicaId>,
    attachment: Attachment,
}

#[derive(Clone, PartialEq)]
pub struct Replica {
    pub phase: VolumePhase,
    pub owner: usize,
    owner_epoch: OwnerEpoch,
    home: DriveId,
    pub nodes: BTreeSet<usize>,
    /// `nodes`, and those that the owner may still use.
    claimed: BTreeSet<usize>,
    /// A job needs all of `nodes`.
    pub has_job: bool,
    /// The nodes of `claimed` that have lost their data directories.
    wiped: BTreeSet<usize>,
}

pub fn node_number(name: &Name) -> usize {
    name.as_str()[1..].parse().unwrap()
}

impl Replica {
    fn on(node: usize, home: DriveId) -> Self {
        let (nodes, claimed, wiped) = ([node].into(), [node].into(), BTreeSet::new());
        let (phase, owner_epoch) = (VolumePhase::Creating, OwnerEpoch(1));
        Self { phase, owner: node, owner_epoch, home, nodes, claimed, has_job: false, wiped }
    }

    pub fn give(&mut self, world: &World, node: usize) {
        if self.claimed.insert(node) && world.failures().lock().have_hit(node) {
            world.note_weakening();
        }
        self.nodes.insert(node);
    }
}

impl Record {
    pub fn living(&self) -> impl Iterator<Item = (ReplicaId, &Replica)> {
        let living = self.replicas.iter().filter(|(_, it)| it.phase != VolumePhase::Deleting);
        living.map(|(&id, replica)| (id, replica))
    }

    pub fn is_free(&self, node: usize) -> bool {
        self.living().all(|(_, replica)| !replica.claimed.contains(&node))
    }

    fn change(&mut self, world: &World, transition: Transition) {
        let first = *self.replicas.keys().next().unwrap();
        let membership = self.membership.get_or_insert_with(|| Membership::of(first));
        *membership = membership.after(transition).unwrap();
        world.log(format_args!("{transition:?} makes version {}", membership.version));
    }
}

impl World {
    pub fn stand_in(&self) -> &StandIn {
        self.stand_in.as_ref().unwrap()
    }

    /// When a node and the controller reach each other again, unless they do now.
    fn controller_returns_to(&self, node: usize) -> Option<Instant> {
        let blocked = self.blocked_until.lock();
        let end = blocked[node][CONTROLLER].max(blocked[CONTROLLER][node]);
        (Instant::now() < end).then_some(end)
    }

    fn reporting_agents(&self) -> impl Iterator<Item = Arc<Running>> {
        self.agents().filter(|agent| self.controller_returns_to(agent.process.node).is_none())
    }
}

impl StandIn {
    pub fn new(nodes: usize, has_late_maps: bool) -> Self {
        let drives = (0..nodes).map(|node| (drive_id(node), (node, false))).collect();
        let deaf_until = [Instant::now(); MOST_NODES];
        let state = State { revision: 1, drives, volumes: Vec::new(), deaf_until }.into();
        Self { state, changes: Notify::new(), has_late_maps }
    }

    pub fn wake(&self) {
        self.changes.notify_waiters();
    }

    fn edit_state<T>(&self, edit: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *self.state.lock();
        let (before, outcome) = (state.clone(), edit(state));
        if *state != before {
            state.revision += 1;
            self.wake();
        }
        outcome
    }

    pub fn edit<T>(&self, volume: usize, edit: impl FnOnce(&mut Record) -> T) -> T {
        self.edit_state(|state| edit(&mut state.volumes[volume]))
    }

    pub fn look<T>(&self, volume: usize, look: impl FnOnce(&Record) -> T) -> T {
        look(&self.state.lock().volumes[volume])
    }

    pub fn revision(&self) -> u64 {
        self.state.lock().revision
    }

    /// The next volume, whose first replica is on `node`.
    pub fn create(&self, world: &World, node: usize, wanted: usize, min_replicas: usize) {
        self.edit_state(|state| {
            let first = world.volume_id(state.volumes.len());
            state.volumes.push(Record {
                membership: (wanted > 1).then(|| Membership::of(first)),
                replicas: [(first, Replica::on(node, drive_id(node)))].into(),
                wanted,
                min_replicas,
                preferred_primary: None,
                unwanted: None,
                attachment: Attachment::default(),
            });
        });
    }

    /// An operator's change.
    pub fn force(&self, world: &World, volume: usize, replica: ReplicaId) {
        self.edit(volume, |record| record.change(world, Transition::Force(replica)));
    }

    pub fn deafen(&self, node: usize, end: Instant) {
        self.state.lock().deaf_until[node] = end;
    }

    pub fn note_lost_store(&self, node: usize) {
        let state = &mut *self.state.lock();
        let replicas = state.volumes.iter_mut().flat_map(|it| it.replicas.values_mut());
        replicas.filter(|it| it.claimed.contains(&node)).for_each(|it| _ = it.wiped.insert(node));
    }

    pub fn retire(&self, world: &World, drive: DriveId) {
        world.log(format_args!("drive {drive} is retired"));
        self.edit_state(|state| {
            state.drives.entry(drive).and_modify(|it| it.1 = true).key().as_u128()
        });
    }

    /// A node that comes with another drive has lost its last.
    fn admit(&self, world: &World, node: usize) {
        let drive = world.machines[node].drive_id();
        self.edit_state(|state| {
            state.drives.values_mut().filter(|it| it.0 == node).for_each(|it| it.1 = true);
            state.drives.insert(drive, (node, false));
        });
    }

    /// For an agent with an empty data directory.
    pub async fn first_map(&self, world: &World, node: usize) -> ClusterMap {
        while let Some(end) = world.controller_returns_to(node) {
            sleep_until(end).await;
        }
        self.admit(world, node);
        ClusterMap::new(Update::try_from(&self.whole_map(world)).unwrap()).unwrap()
    }

    pub fn swap(
        &self,
        world: &World,
        request: wire::SwapMembershipsRequest,
    ) -> wire::SwapMembershipsResponse {
        let swap = |swap: wire::Swap| {
            let (by, id): (_, VolumeId) =
                (swap.replica_id.parse().unwrap(), swap.volume_id.parse().unwrap());
            let volume = (0..).find(|&it| world.volume_id(it) == id.first_replica()).unwrap();
            let expected = Membership::try_from(&swap.expected.unwrap()).unwrap();
            let transition = swap.transition.unwrap().asked_by(by).unwrap();
            self.edit(volume, |record| {
                let is_allowed = expected.author_of(transition) == Some(by)
                    && expected.after(transition).is_ok();
                if record.membership.as_ref() == Some(&expected) && is_allowed {
                    record.change(world, transition);
                } else if record.membership.as_ref() == Some(&expected) {
                    world.violated(format!("{by} asks for {transition:?} in {expected:?}"));
                }
                wire::SwapResult {
                    membership: record.membership.as_ref().map(Into::into),
                    attachment: Some(record.attachment.for_leader()),
                    ..Default::default()
                }
            })
        };
        wire::SwapMembershipsResponse { results: request.swaps.into_iter().map(swap).collect() }
    }

    /// Returns once the primary has the attachment in force.
    pub async fn attach(&self, world: &World, volume: usize, attachment: &Attachment) {
        self.edit(volume, |record| record.attachment = attachment.clone());
        loop {
            let primary = self.look(volume, |it| it.membership.as_ref().map(|it| it.primary));
            let primary = primary.unwrap_or(world.volume_id(volume));
            let mut owned =
                world.reporting_agents().filter_map(|it| it.parts.volumes.owned(primary));
            if owned.any(|replica| replica.attachment_in_force() == attachment.revision) {
                return;
            }
            sleep(POLL).await;
        }
    }

    fn whole_map(&self, world: &World) -> wire::ClusterMapUpdate {
        let (state, name) = (self.state.lock(), |node: usize| format!("n{node}"));
        let node = |node| wire::NodeEntry {
            name: name(node),
            peer_address: node.to_string(),
            ..Default::default()
        };
        let drive = |(id, &(node, retired)): (&DriveId, _)| wire::DriveEntry {
            id: id.to_string(),
            node: name(node),
            name: "d".into(),
            retired,
            lost_pages: retired,
            ..Default::default()
        };
        let mut volumes = Vec::new();
        for (volume, record) in state.volumes.iter().enumerate() {
            let replication = |replica: &Replica| {
                Some(wire::Replication {
                    volume_id: world.volume_id(volume).to_string(),
                    membership: Some(record.membership.as_ref()?.into()),
                    nodes: replica.nodes.iter().copied().map(name).collect(),
                    min_replicas: record.min_replicas as u32,
                    preferred_primary: record
                        .preferred_primary
                        .map(|it| it.to_string())
                        .unwrap_or_default(),
                    resync_paused: false,
                })
            };
            volumes.extend(record.replicas.iter().map(|(id, replica)| wire::VolumeEntry {
                id: id.to_string(),
                name: format!("v{volume}"),
                size_bytes: world.pages * PAGE,
                phase: replica.phase.into(),
                owner: name(replica.owner),
                owner_epoch: replica.owner_epoch.0,
                home_drive_ids: vec![replica.home.to_string()],
                attachment: Some(record.attachment.for_leader()),
                replication: replication(replica),
                ..Default::default()
            }));
        }
        wire::ClusterMapUpdate {
            reset: true,
            settings: Some(settings(state.revision)),
            nodes: (0..world.nodes()).map(node).collect(),
            drives: state.drives.iter().map(drive).collect(),
            volumes,
            ..Default::default()
        }
    }

    /// Follows the replicas' owners, and adds and removes replicas. Never returns.
    pub async fn keep_tending(world: Arc<World>) {
        loop {
            let agents = Vec::from_iter(world.reporting_agents());
            let is_at_rest =
                world.stand_in().edit_state(|State { revision, drives, volumes, .. }| {
                    for record in &mut *volumes {
                        for (&id, replica) in &mut record.replicas {
                            follow_owner(&world, &agents, id, replica, *revision);
                        }
                        remove_one(&world, &agents, drives, record);
                        add_one(&world, &agents, drives, record, *revision);
                    }
                    volumes.iter().all(|it| {
                        it.living().count() == it.wanted
                            && it.living().all(|it| it.1.phase == VolumePhase::Active)
                    })
                });
            if is_at_rest {
                let _ = timeout(RESTING_INTERVAL, world.stand_in().changes.notified()).await;
            }
            sleep(TENDING_INTERVAL).await;
        }
    }
}

type Drives = BTreeMap<DriveId, (usize, bool)>;

fn owned_by(agents: &[Arc<Running>], id: ReplicaId) -> Option<(&Running, Arc<Volume>)> {
    agents.iter().find_map(|agent| Some((&**agent, agent.parts.volumes.owned(id)?)))
}

fn follow_owner(
    world: &World,
    agents: &[Arc<Running>],
    id: ReplicaId,
    replica: &mut Replica,
    revision: u64,
) {
    if replica.phase == VolumePhase::Deleting {
        return;
    }
    let Some((agent, volume)) = owned_by(agents, id) else {
        // A successor that has lost its data directory never reports, so its predecessor must.
        let named = agents.iter().filter_map(|agent| agent.parts.volumes.owner_of(id));
        let mut later = named.filter(|owner| owner.owner_epoch > replica.owner_epoch);
        if let Some(owner) = later.find(|owner| replica.wiped.contains(&node_number(&owner.node))) {
            (replica.owner, replica.owner_epoch) = (node_number(&owner.node), owner.owner_epoch);
        }
        return;
    };
    (replica.phase, replica.home) = (VolumePhase::Active, volume.home()[0]);
    (replica.owner, replica.owner_epoch) = (agent.process.node, volume.owner_epoch());
    if replica.claimed.len() == 1 || replica.has_job || volume.task_turn.try_lock().is_err() {
        return;
    }
    if agent.parts.cluster.map.read().settings.revision == revision
        && let claimed @ [_, ..] = &volume.claimed_nodes()[..]
    {
        replica.claimed = claimed.iter().map(node_number).collect();
    }
    let holds =
        |node: usize| volume.allocation().iter().any(|it| it.0 == world.machines[node].drive_id());
    replica.nodes.retain(|&node| node == replica.owner || holds(node));
    replica.claimed.extend(&replica.nodes);
}

fn remove_one(world: &World, agents: &[Arc<Running>], drives: &Drives, record: &mut Record) {
    let Some(membership) = &record.membership else { return };
    let is_ruined = |id: ReplicaId| {
        let replica = &record.replicas[&id];
        let is_forgotten = replica.phase == VolumePhase::Active
            && replica.wiped.contains(&replica.owner)
            && owned_by(agents, id).is_none();
        drives[&replica.home].1 || is_forgotten
    };
    let primary = membership.primary;
    let ruined = record.living().map(|(id, _)| id).find(|&id| id != primary && is_ruined(id));
    let is_surplus = record.living().count() > record.wanted
        && owned_by(agents, primary).is_some_and(|(_, it)| {
            let works = |drive| {
                world.machines.iter().any(|it| it.drive_id() == drive && !it.is_drive_broken())
            };
            it.allocation().into_iter().map(|(drive, _)| drive).chain(it.home()).all(works)
        });
    let removed = match (ruined, record.unwanted.filter(|_| is_surplus)) {
        _ if is_ruined(primary) => {
            record.preferred_primary = membership.in_sync().find(|&id| !is_ruined(id));
            return;
        }
        (Some(id), _) => id,
        (None, Some(id)) if id == primary => {
            record.preferred_primary = membership.in_sync().find(|&other| other != id);
            return;
        }
        (None, Some(id)) => {
            world.note_weakening();
            id
        }
        (None, None) => return,
    };
    record.unwanted.take_if(|id| *id == removed);
    record.change(world, Transition::Remove(removed));
    record.replicas.entry(removed).and_modify(|it| it.phase = VolumePhase::Deleting);
}

fn add_one(
    world: &World,
    agents: &[Arc<Running>],
    drives: &Drives,
    record: &mut Record,
    revision: u64,
) {
    let (&first, &last) =
        (record.replicas.keys().next().unwrap(), record.replicas.keys().last().unwrap());
    if record.living().count() >= record.wanted {
        return;
    } else if record.membership.is_none() {
        record.membership = Some(Membership::of(first));
        return;
    }
    // The owner of a volume's only replica must first have heard of its list of nodes.
    if first == last && owned_by(agents, first).is_none_or(|it| it.1.claimed_nodes().is_empty()) {
        return;
    }
    let is_open = |&(id, &(node, is_retired)): &(&DriveId, &(usize, bool))| {
        let reports = agents.iter().any(|agent| agent.process.node == node);
        let has_failed =
            world.machines[node].is_drive_broken() || world.machines[node].drive_id() != *id;
        reports && !is_retired && !has_failed && record.is_free(node)
    };
    let open = drives.iter().filter(is_open).min_by_key(|(_, it)| it.0);
    let Some((&home, &(node, _))) = open else { return };
    let id = ReplicaId::from_u128(first.as_u128() + 0x100 * u128::from(revision));
    world.log(format_args!("n{node} gets {id}"));
    record.replicas.insert(id, Replica::on(node, home));
    record.change(world, Transition::Add(id));
}

/// An agent's stream with the stand-in. Never returns.
pub async fn follow_stand_in(process: Arc<Process>, parts: Arc<Parts>) {
    let (world, node, leader) = (&process.world, process.node, &parts.cluster.leader);
    let (stand_in, mut sent) = (world.stand_in(), None::<wire::ClusterMapUpdate>);
    while process.is_alive() {
        if let Some(end) = world.controller_returns_to(node) {
            // The agent takes a while to notice.
            if timeout_at(end, sleep(Duration::from_secs(5))).await.is_ok() {
                leader.set_connected(false);
                sent = None;
                sleep_until(end).await;
            }
            continue;
        }
        let deaf_until = stand_in.state.lock().deaf_until[node];
        if Instant::now() < deaf_until {
            sleep_until(deaf_until).await;
            continue;
        }
        if sent.is_none() {
            stand_in.admit(world, node);
            leader.set_connected(true);
        }
        if sent
            .as_ref()
            .and_then(|it| it.settings.as_ref())
            .is_some_and(|it| it.revision == stand_in.revision())
        {
            stand_in.changes.notified().await;
            continue;
        }
        let whole = stand_in.whole_map(world);
        let mut update = whole.clone();
        if let Some(before) = sent.replace(whole) {
            (update.reset, update.nodes) = (false, Vec::new());
            update.drives.retain(|drive| !before.drives.contains(drive));
            update.volumes.retain(|volume| !before.volumes.contains(volume));
        }
        let is_late = stand_in.has_late_maps && world.chance(0.5);
        sleep(if is_late { world.any_while() } else { world.millis_below(3) }).await;
        control::apply_cluster_map(&parts, update).await;
    }
}
