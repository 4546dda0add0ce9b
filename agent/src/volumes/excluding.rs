//! Brings the exclusions that this node hears of into force.

use ballast_model::ids::VolumeId;

use super::{Held, Volumes};
use crate::exclusion::Exclusion;

impl Volumes {
    /// The latest that the directory, this node's own record or an owner has said.
    pub fn exclusion_of(&self, id: VolumeId) -> Exclusion {
        let mut latest = match self.held(id) {
            Some(Held::Owned(volume)) => volume.exclusion(),
            Some(Held::Passed(record)) => record.exclusion,
            None => Exclusion::default(),
        };
        if let Some(entry) = self.node.directory.read().volumes.get(&id) {
            latest.advance_to(&entry.exclusion);
        }
        if let Some(heard) = self.heard_exclusions.lock().get(&id) {
            latest.advance_to(heard);
        }
        latest
    }

    /// Takes an owner's word, for a node whose directory is behind.
    pub fn hear_of_exclusion(&self, id: VolumeId, exclusion: &Exclusion) {
        let is_news = self.heard_exclusions.lock().entry(id).or_default().advance_to(exclusion);
        if is_news {
            self.node.directory_changes.send_replace(());
        }
    }

    /// Begins to enforce what the directory now says about these volumes.
    pub async fn follow_exclusions(&self, ids: &[VolumeId]) {
        {
            let directory = self.node.directory.read();
            self.heard_exclusions.lock().retain(|id, heard| {
                directory.volumes.get(id).is_some_and(|it| it.exclusion.clone().advance_to(heard))
            });
        }
        if ids.is_empty() {
            return;
        }
        // A volume that is half adopted has read the directory already, and is not listed yet.
        let _step = self.step.lock().await;
        for volume in ids.iter().filter_map(|&id| self.owned(id)) {
            if volume.note_exclusion(&self.exclusion_of(volume.id())) {
                self.node.spawn(async move { volume.enforce_exclusion().await });
            }
        }
    }
}
