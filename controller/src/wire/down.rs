//! What the leader tells agents: the cluster map, and each agent's tasks.

use std::collections::BTreeSet;
use std::sync::Arc;

use ballast_model::ids::{DriveId, JobId, PageIndex, ReplicaId};
use ballast_model::membership::Membership;
use ballast_model::name::Name;
use ballast_model::plan::Work;
use ballast_model::policy::{FirstWrite, Queueing};
use ballast_model::snapshot::Locality;
use ballast_proto::node::attach_response::Kind;
use ballast_proto::node::{self, ClusterMapUpdate};
use prost::Message;
use prost::bytes::Bytes;

use super::Command;
use crate::state::intent::{
    Attachment, Change, ClusterRecord, DriveRecord, Intent, NodeRecord, Phase, ReplicaRecord,
    Retired, Server,
};

/// A cluster map update is cut at about this size. Every stream keeps a buffer as large as its
/// largest message.
pub(super) const CHUNK_BYTES: usize = 32 * 1024;

/// One item of an agent's queue.
pub(crate) enum Outbound {
    ClusterMap { cluster_map: ClusterMap, first_sequence: u64 },
    Assignments(Assignments),
    Question(node::Question),
}

impl Outbound {
    /// Its messages, made one at a time so that a queue holds no copy of a shared cluster map.
    pub fn into_commands(self) -> Box<dyn Iterator<Item = Command> + Send> {
        let one = |kind| Box::new(std::iter::once(Command::new(kind)));
        match self {
            Self::ClusterMap { cluster_map: ClusterMap(chunks), first_sequence } => {
                Box::new((0..chunks.len()).zip(first_sequence..).map(move |(at, sequence)| {
                    let numbered = ClusterMapUpdate { sequence, ..ClusterMapUpdate::default() };
                    Command::adding_to(chunks[at].clone(), Kind::ClusterMap(numbered))
                }))
            }
            Self::Assignments(Assignments(tasks)) => {
                one(Kind::Assignments(node::Assignments { tasks }))
            }
            Self::Question(question) => one(Kind::Question(question)),
        }
    }
}

/// The whole cluster map or a change to it, in encoded chunks that every agent's queue shares.
#[derive(Clone)]
pub(crate) struct ClusterMap(Arc<[Bytes]>);

impl ClusterMap {
    pub fn whole(intent: &Intent) -> Self {
        let mut chunks = Chunks::default();
        chunks.last.reset = true;
        chunks.last.settings = Some(settings(intent.cluster()));
        for (name, record) in intent.nodes() {
            chunks.push(node_entry(name, record), |update| &mut update.nodes);
        }
        for (&id, record) in intent.drives() {
            chunks.push(drive_entry(id, record), |update| &mut update.drives);
        }
        for (&id, record) in intent.replicas() {
            let entry = volume_entry(id, record, intent.membership(record.volume(id)));
            chunks.push(entry, |update| &mut update.volumes);
        }
        chunks.finish(false)
    }

    /// What agents must hear of a change that is about to be applied, if anything.
    pub fn delta(before: &Intent, change: &Change) -> Option<Self> {
        let mut chunks = Chunks::default();
        let old_settings = settings(before.cluster());
        chunks.last.settings =
            change.cluster.as_ref().map(settings).filter(|new| *new != old_settings);
        // The store's mark moves with every change, so it says nothing of this one.
        let node::ClusterSettings { revision, run, .. } = old_settings;
        let is_same = |new: &node::ClusterSettings| {
            old_settings == node::ClusterSettings { revision, run, ..new.clone() }
        };
        let mut unhurried = chunks.last.settings.iter().all(is_same);
        for (name, record) in &change.nodes {
            let old = before.nodes().get(name).map(|old| node_entry(name, old));
            let new = node_entry(name, record);
            if old.as_ref() != Some(&new) {
                unhurried &=
                    old.is_some_and(|old| node::NodeEntry { mark: new.mark, ..old } == new);
                chunks.push(new, |update| &mut update.nodes);
            }
        }
        for (&id, record) in &change.drives {
            let old = before.drives().get(&id).map(|old| drive_entry(id, old));
            let new = drive_entry(id, record);
            if old.as_ref() != Some(&new) {
                unhurried &=
                    old.is_some_and(|old| node::DriveEntry { mark: new.mark, ..old } == new);
                chunks.push(new, |update| &mut update.drives);
            }
        }
        let swapped = change.memberships.keys().flat_map(|&volume| before.records_of(volume));
        for id in
            BTreeSet::from_iter(swapped.map(|(id, _)| id).chain(change.replicas.keys().copied()))
        {
            let old = (before.replicas().get(&id))
                .map(|old| volume_entry(id, old, before.membership(old.volume(id))));
            let new = (before.replica_after(change, id))
                .map(|new| volume_entry(id, new, before.membership_after(change, new.volume(id))));
            unhurried &=
                old.clone().map(without_owner_and_home) == new.clone().map(without_owner_and_home);
            match new {
                entry if entry == old => {}
                Some(entry) => chunks.push(entry, |update| &mut update.volumes),
                None => chunks.push(id.to_string(), |update| &mut update.removed_volume_ids),
            }
        }
        (chunks.last != ClusterMapUpdate::default()).then(|| chunks.finish(unhurried))
    }

    /// How many sequence numbers it takes on a stream.
    pub fn messages(&self) -> u64 {
        self.0.len() as u64
    }
}

#[derive(Default)]
struct Chunks {
    full: Vec<Bytes>,
    last: ClusterMapUpdate,
    last_bytes: usize,
}

impl Chunks {
    fn push<T: Message>(&mut self, entry: T, list: fn(&mut ClusterMapUpdate) -> &mut Vec<T>) {
        if self.last_bytes >= CHUNK_BYTES {
            let full = ClusterMapUpdate { continued: true, ..std::mem::take(&mut self.last) };
            self.full.push(Command::share(Kind::ClusterMap(full)));
            self.last_bytes = 0;
        }
        self.last_bytes += entry.encoded_len();
        list(&mut self.last).push(entry);
    }

    fn finish(mut self, unhurried: bool) -> ClusterMap {
        // The flag counts only in an update's first message.
        self.last.unhurried = unhurried && self.full.is_empty();
        self.full.push(Command::share(Kind::ClusterMap(self.last)));
        ClusterMap(self.full.into())
    }
}

fn settings(cluster: &ClusterRecord) -> node::ClusterSettings {
    node::ClusterSettings {
        cluster_id: cluster.id.to_string(),
        page_bytes: cluster.page_size.bytes(),
        drive_copy_bytes_per_second: cluster.policy.drive_copy_bytes_per_second,
        link_copy_bytes_per_second: cluster.policy.link_copy_bytes_per_second,
        host_latency_limit_seconds: cluster.policy.host_latency_limit_seconds,
        profile_period_seconds: cluster.policy.profile_period_seconds,
        profile_interval_seconds: cluster.policy.profile_interval_seconds,
        revision: cluster.cluster_map_revision,
        run: cluster.history.head().run,
        first_come_first_served: cluster.policy.queueing == Queueing::Fcfs,
        first_write_tier: cluster
            .first_write_tier
            .clone()
            .filter(|_| cluster.policy.first_write == FirstWrite::Fastest)
            .unwrap_or_default(),
    }
}

fn node_entry(name: &Name, record: &NodeRecord) -> node::NodeEntry {
    node::NodeEntry {
        name: name.to_string(),
        peer_address: record.peer_address.clone(),
        agent_id: record.agent.to_string(),
        retired: record.retired,
        mark: Some(record.mark.into()),
    }
}

fn drive_entry(id: DriveId, record: &DriveRecord) -> node::DriveEntry {
    node::DriveEntry {
        id: id.to_string(),
        node: record.node.to_string(),
        name: record.name.to_string(),
        draining: record.draining,
        tier: record.tier.clone(),
        failing: record.failing.clone().unwrap_or_default(),
        clearances: record.clearances,
        volatile: record.volatile,
        emulation: record.emulation.clone(),
        retired: record.retired.is_some(),
        lost_pages: record.retired == Some(Retired::WithPages),
        mark: Some(record.mark.into()),
        grant: record.grant,
    }
}

fn volume_entry(
    id: ReplicaId,
    record: &ReplicaRecord,
    membership: Option<&Membership>,
) -> node::VolumeEntry {
    let phase = match record.phase {
        Phase::Creating => node::VolumePhase::Creating,
        Phase::Active => node::VolumePhase::Active,
        Phase::Deleting => node::VolumePhase::Deleting,
    };
    node::VolumeEntry {
        id: id.to_string(),
        name: record.name.to_string(),
        size_bytes: record.size_bytes,
        phase: phase.into(),
        owner: record.owner.to_string(),
        owner_epoch: record.owner_epoch.0,
        home_drive_ids: record.home.iter().map(ToString::to_string).collect(),
        home_revision: record.home_revision,
        node_local: record.spec.locality == Locality::Node,
        allowed_tiers: record.spec.allowed_tiers.iter().map(ToString::to_string).collect(),
        allowed_identities: record.allowed_identities.iter().map(ToString::to_string).collect(),
        access_revision: record.access_revision,
        revivals: record.revivals,
        attachment: record.attachment.as_ref().map(Into::into),
        replication: record.replication.as_ref().map(|replication| node::Replication {
            volume_id: replication.volume.to_string(),
            membership: membership.map(Into::into),
            nodes: replication.nodes.iter().map(ToString::to_string).collect(),
            min_replicas: record.min_replicas,
            preferred_primary: (replication.preferred_primary.map(|id| id.to_string()))
                .unwrap_or_default(),
            resync_paused: replication.resync_paused,
        }),
    }
}

impl From<&Attachment> for node::Attachment {
    fn from(Attachment { revision, server }: &Attachment) -> Self {
        let node = if let Server::Node(node) = server { node.to_string() } else { String::new() };
        Self { revision: *revision, shared: *server == Server::Any, node }
    }
}

/// An entry without what follows its owners' reports.
fn without_owner_and_home(entry: node::VolumeEntry) -> node::VolumeEntry {
    let (owner, owner_epoch, home_drive_ids, home_revision) = Default::default();
    node::VolumeEntry { owner, owner_epoch, home_drive_ids, home_revision, ..entry }
}

/// Every task that one agent should be running.
pub(crate) struct Assignments(Vec<node::Task>);

impl Assignments {
    pub fn new(intent: &Intent, tasks: &[(JobId, ReplicaId)]) -> Self {
        Self(tasks.iter().map(|&(job, volume)| task(intent, job, volume)).collect())
    }
}

fn task(intent: &Intent, id: JobId, volume: ReplicaId) -> node::Task {
    let job = &intent.jobs()[&id];
    let drive_id = |name: &String| intent.plans()[&job.plan].drive_ids[name].to_string();
    let work = intent.tasks(job).find(|&(of, _)| of == volume).and_then(|(_, task)| {
        Some(match &task.work {
            Work::Rebuild { .. } => return None,
            Work::MovePages { pages, to } => {
                let drive_id = to.as_ref().map(drive_id).unwrap_or_default();
                let target = |page: &PageIndex| node::PageTarget {
                    page: page.0,
                    drive_id: drive_id.clone(),
                };
                node::task::Work::MovePages(node::MovePages {
                    pages: pages.iter().map(target).collect(),
                })
            }
            Work::MoveHome { to, .. } => {
                let partner = job.volumes.iter().find(|&&other| other != volume);
                node::task::Work::MoveHome(node::MoveHome {
                    home_drive_ids: to.iter().map(drive_id).collect(),
                    partner_volume_id: partner.map(ToString::to_string).unwrap_or_default(),
                })
            }
            Work::Vacate { drive } => {
                node::task::Work::Vacate(node::Vacate { drive_id: drive_id(drive) })
            }
        })
    });
    let trace_parent = job.trace_parent.clone().unwrap_or_default();
    node::Task { job_id: id.0, volume_id: volume.to_string(), work, trace_parent }
}
