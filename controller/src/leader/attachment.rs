//! Attaches a volume to one node, and detaches it.
//!
//! The volume's owner is what shuts other nodes out, so an attachment holds once the owner has
//! applied it. That the recorded owner has confirmed the cluster map proves nothing, because it may
//! just have handed the volume to a node that has not. So the proof is the revision that a
//! report of the volume gives as in force: any later handover carries the attachment along.
//! Of several replicas it is the primary that counts, and the caller then confirms the primary's term.

use std::time::Duration;

use ballast_model::ids::VolumeId;
use ballast_model::name::Name;
use tokio::time::Instant;

use super::agents::{Agents, ClusterMapVersion};
use super::event::answer;
use super::{Obstacle, Refusal, Reply};
use crate::state::intent::{Attachment, Change, Intent, ReplicaRecord, Server};
use crate::state::observed::Observations;

const ATTACH_TIMEOUT: Duration = Duration::from_secs(15);

/// A caller who waits for an attachment to hold.
struct Attaching {
    volume: VolumeId,
    node: Name,
    /// A cluster map that has the attachment.
    version: ClusterMapVersion,
    revision: u64,
    since: Instant,
    reply: Reply<()>,
}

pub(super) fn attached(volume: &ReplicaRecord, node: &Name) -> Refusal {
    let why = format!("the volume {} is attached to node {node}; detach it first", volume.name);
    Refusal::Blocked(Obstacle::VolumeAttached, why)
}

pub fn attach(intent: &Intent, name: &Name, node: &Name) -> Result<(VolumeId, Change), Refusal> {
    let id = intent.find_volume(name)?;
    intent.require_member(node)?;
    if intent.replicas_of(id).all(|(replica, _)| intent.is_lost(replica)) {
        return Err(Refusal::Conflict(format!("{name} was lost with its owner")));
    }
    let volume = intent.volume(id);
    if let Some(other) = volume.attached_node().filter(|&other| other != node) {
        return Err(attached(volume, other));
    }
    Ok((id, set_server(intent, id, Server::Node(node.clone()))))
}

pub fn detach(
    intent: &Intent,
    name: &Name,
    node: Option<&Name>,
    share: bool,
) -> Result<(VolumeId, Change), Refusal> {
    let id = intent.find_volume(name)?;
    node.map(|node| intent.find_node(node)).transpose()?;
    let volume = intent.volume(id);
    if *volume.server() != Server::Any && (node.is_none() || volume.attached_node() == node) {
        return Ok((id, set_server(intent, id, if share { Server::Any } else { Server::None })));
    }
    Ok((id, Change::default()))
}

fn set_server(intent: &Intent, id: VolumeId, server: Server) -> Change {
    let old = intent.volume(id);
    if *old.server() == server {
        return Change::default();
    }
    // A rebuilt store's cluster map revision skips far ahead, so this also passes any revision
    // that only an absent node knows.
    let latest = old.attachment_revision().max(intent.cluster().cluster_map_revision);
    let attachment = Some(Attachment { revision: latest.saturating_add(1), server });
    let mut change = Change::default();
    intent.edit_volume(&mut change, id, |replica| replica.attachment = attachment.clone());
    change
}

/// The callers who wait for attachments to hold.
#[derive(Default)]
pub(super) struct Attachments(Vec<Attaching>);

impl Attachments {
    /// Keeps `reply` until the volume's stored attachment holds.
    pub fn wait(
        &mut self,
        intent: &Intent,
        agents: &Agents,
        volume: VolumeId,
        node: Name,
        reply: Reply<()>,
    ) {
        let (version, revision) = (agents.version(), intent.volume(volume).attachment_revision());
        self.0.push(Attaching { volume, node, version, revision, since: Instant::now(), reply });
    }

    pub fn answer_waiters(
        &mut self,
        intent: &Intent,
        observations: &Observations,
        agents: &Agents,
    ) {
        for waiter in std::mem::take(&mut self.0) {
            match waiter.outcome(intent, observations, agents) {
                Some(outcome) => answer(waiter.reply, outcome),
                None if waiter.reply.is_closed() => {}
                None => self.0.push(waiter),
            }
        }
    }
}

impl Attaching {
    /// `None` while the caller must wait.
    fn outcome(
        &self,
        intent: &Intent,
        observations: &Observations,
        agents: &Agents,
    ) -> Option<Result<(), Refusal>> {
        if !intent.has_volume(self.volume) {
            return Some(Err(Refusal::deleted_meanwhile(self.volume)));
        }
        let volume = intent.volume(self.volume);
        let (name, owner, node) = (&volume.name, &volume.owner, &self.node);
        if volume.attachment_revision() != self.revision {
            return Some(Err(Refusal::Conflict(format!("{name} was detached meanwhile"))));
        }
        let in_force = observations.attachment_in_force(intent.primary(self.volume));
        let is_enforced = in_force == Some(self.revision);
        if is_enforced && agents.has_confirmed(node, self.version) {
            return Some(Ok(()));
        }
        (self.since.elapsed() >= ATTACH_TIMEOUT).then(|| {
            let (role, silent) = if is_enforced { ("node", node) } else { ("its owner", owner) };
            Err(Refusal::Unavailable(format!(
                "{name} is recorded as attached to node {node}, but {role} {silent} has not \
                 confirmed that within {ATTACH_TIMEOUT:?}; try again"
            )))
        })
    }
}
