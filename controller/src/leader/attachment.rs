//! Attaches a volume to one node, and detaches it.
//!
//! The volume's owner is what shuts other nodes out, so an attachment holds once the owner has
//! applied it. That the recorded owner has confirmed the cluster map proves nothing, because it may
//! just have handed the volume to a node that has not. So the proof is the revision that a
//! report of the volume gives as in force: any later handover carries the attachment along.

use std::time::Duration;

use ballast_model::ids::VolumeId;
use ballast_model::name::Name;
use tokio::time::Instant;

use super::agents::ClusterMapVersion;
use super::event::answer;
use super::{Leader, Obstacle, Refusal, Reply};
use crate::state::intent::{Attachment, Change, Phase, Server, VolumeRecord};

const ATTACH_TIMEOUT: Duration = Duration::from_secs(15);

/// A caller who waits for an attachment to hold.
pub(super) struct Attaching {
    volume: VolumeId,
    node: Name,
    /// A cluster map that has the attachment.
    version: ClusterMapVersion,
    revision: u64,
    since: Instant,
    reply: Reply<()>,
}

pub(super) fn attached(volume: &VolumeRecord, node: &Name) -> Refusal {
    let why = format!("the volume {} is attached to node {node}; detach it first", volume.name);
    Refusal::Blocked(Obstacle::VolumeAttached, why)
}

impl Leader {
    pub(super) async fn attach_volume(&mut self, name: &Name, node: Name, reply: Reply<()>) {
        match self.store_attachment(name, &node).await {
            Ok(volume) => self.attaching.push(Attaching {
                volume,
                node,
                version: self.agents.version(),
                revision: self.state.intent.volumes()[&volume].attachment_revision(),
                since: Instant::now(),
                reply,
            }),
            Err(refusal) => answer(reply, Err(refusal)),
        }
    }

    async fn store_attachment(&mut self, name: &Name, node: &Name) -> Result<VolumeId, Refusal> {
        self.state.require_current_store()?;
        let id = self.state.find_volume(name)?;
        if self.state.find_node(node)?.retired {
            return Err(Refusal::Conflict(format!("node {node} has been retired")));
        } else if self.state.intent.is_lost(id) {
            return Err(Refusal::Conflict(format!("{name} was lost with its owner")));
        }
        let volume = &self.state.intent.volumes()[&id];
        if let Some(other) = volume.attached_node().filter(|&other| other != node) {
            return Err(attached(volume, other));
        }
        self.set_server(id, Server::Node(node.clone())).await?;
        Ok(id)
    }

    pub(super) async fn detach_volume(
        &mut self,
        name: &Name,
        node: Option<&Name>,
        share: bool,
    ) -> Result<VolumeId, Refusal> {
        self.state.require_current_store()?;
        let id = self.state.find_volume(name)?;
        let volume = &self.state.intent.volumes()[&id];
        if *volume.server() != Server::Any && (node.is_none() || volume.attached_node() == node) {
            self.set_server(id, if share { Server::Any } else { Server::None }).await?;
        }
        Ok(id)
    }

    async fn set_server(&mut self, id: VolumeId, server: Server) -> Result<(), Refusal> {
        let intent = &self.state.intent;
        let old = &intent.volumes()[&id];
        if *old.server() == server {
            return Ok(());
        }
        // A rebuilt store's cluster map revision skips far ahead, so this also passes any revision
        // that only an absent node knows.
        let latest = old.attachment_revision().max(intent.cluster().cluster_map_revision);
        let attachment = Some(Attachment { revision: latest.saturating_add(1), server });
        self.commit(Change::of_volume(id, VolumeRecord { attachment, ..old.clone() })).await?;
        let volume = &self.state.intent.volumes()[&id];
        tracing::info!(volume = %volume.name, server = ?volume.server(), "an attachment changed");
        Ok(())
    }

    pub(super) fn answer_attachments(&mut self) {
        for waiter in std::mem::take(&mut self.attaching) {
            match self.attachment_outcome(&waiter) {
                Some(outcome) => answer(waiter.reply, outcome),
                None if waiter.reply.is_closed() => {}
                None => self.attaching.push(waiter),
            }
        }
    }

    /// `None` while the caller must wait.
    fn attachment_outcome(&self, waiter: &Attaching) -> Option<Result<(), Refusal>> {
        let volume = self.state.intent.volumes().get(&waiter.volume);
        let Some(volume) = volume.filter(|volume| volume.phase != Phase::Deleting) else {
            return Some(Err(Refusal::deleted_meanwhile(waiter.volume)));
        };
        let (name, owner, node) = (&volume.name, &volume.owner, &waiter.node);
        if volume.attachment_revision() != waiter.revision {
            return Some(Err(Refusal::Conflict(format!("{name} was detached meanwhile"))));
        }
        let in_force = self.state.observations.attachment_in_force(waiter.volume);
        let is_enforced = in_force == Some(waiter.revision);
        if is_enforced && self.agents.has_confirmed(node, waiter.version) {
            return Some(Ok(()));
        }
        (waiter.since.elapsed() >= ATTACH_TIMEOUT).then(|| {
            let (role, silent) = if is_enforced { ("node", node) } else { ("its owner", owner) };
            Err(Refusal::Unavailable(format!(
                "{name} is recorded as attached to node {node}, but {role} {silent} has not \
                 confirmed that within {ATTACH_TIMEOUT:?}; try again"
            )))
        })
    }
}
