//! Brings the attachments that this node hears of into force.

use ballast_model::ids::{ReplicaId, VolumeId};

use super::{Held, Volumes};
use crate::types::Attachment;

impl Volumes {
    /// The latest that the cluster map, this node's own record or an owner has said.
    pub fn attachment_of(&self, id: ReplicaId) -> Attachment {
        let mut latest = match self.held(id) {
            Some(Held::Owned(volume)) => volume.attachment(),
            Some(Held::Passed(record)) => record.attachment,
            None => Attachment::default(),
        };
        if let Some(entry) = self.cluster.map.read().volumes.get(&id) {
            latest.advance_to(&entry.attachment);
        }
        if let Some(heard) = self.heard_attachments.lock().get(&id) {
            latest.advance_to(heard);
        }
        latest
    }

    /// The latest attachment of any of a volume's replicas.
    pub fn attachment_of_volume(&self, id: VolumeId) -> Attachment {
        let mut latest = self.attachment_of(id.first_replica());
        for replica in self.cluster.live_replicas(id) {
            latest.advance_to(&self.attachment_of(replica));
        }
        latest
    }

    /// Takes an owner's word, for a node whose cluster map is behind.
    pub fn hear_of_attachment(&self, id: ReplicaId, attachment: &Attachment) {
        let is_newer = self.heard_attachments.lock().entry(id).or_default().advance_to(attachment);
        if is_newer {
            self.cluster.changes.send_replace(());
        }
    }

    /// Begins to enforce what the cluster map now says about these volumes.
    pub async fn follow_attachments(&self, ids: &[ReplicaId]) {
        {
            let cluster_map = self.cluster.map.read();
            self.heard_attachments.lock().retain(|id, heard| {
                cluster_map
                    .volumes
                    .get(id)
                    .is_some_and(|it| it.attachment.clone().advance_to(heard))
            });
        }
        if ids.is_empty() {
            return;
        }
        // A volume that is half adopted has read the cluster map already, and is not listed yet.
        let _step = self.step.lock().await;
        for volume in ids.iter().filter_map(|&id| self.owned(id)) {
            if volume.note_attachment(&self.attachment_of(volume.id())) {
                self.env.tasks.spawn(async move { volume.enforce_attachment().await });
            }
        }
    }
}
