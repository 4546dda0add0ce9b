//! Keeps an older copy of a drive, a data directory or a whole machine from passing for the present.
//!
//! The data directory and each drive have a history, and the others remember a mark of it:
//!
//! | Copy | Found out by | Result |
//! |---|---|---|
//! | A drive | The data directory's mark of it, or the controller's | The drive is withheld |
//! | A data directory | Its mark in a drive's stamp | The agent does not start |
//! | Both together | The controller's mark of the data directory, which the peers have too | The agent stops for good |
//!
//! A mark is shown to others only once it is durable, so no crash makes the original look like a
//! copy. Nothing is written to a withheld drive. This module judges a drive before it is started,
//! `stamps` moves the marks on, and `peer/old_copies.rs` checks a caller and its callee.

use std::path::Path;

use ballast_model::history::History;
use ballast_model::ids::DriveId;
use ballast_model::name::Name;
use ballast_proto::node as wire;

use super::Drives;
use super::stamps::node_hash;
use crate::cluster_map::ClusterMap;
use crate::drive::{Drive, Stamp};
use crate::error::AgentError;
use crate::store::Identity;

/// Why a drive is withheld. Each message completes "because".
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Objection {
    #[error("it has been retired")]
    Retired,
    #[error("the cluster has it as drive {0}")]
    Elsewhere(String),
    #[error("another node has used it last")]
    UsedElsewhere,
    #[error("it is an older copy, which lacks later writes")]
    OldCopy,
    #[error(
        "it holds pages, and was left out when the cluster was recovered from its drives. To get \
         those pages back, recover again with all of the drives. Accepting it frees them"
    )]
    LeftOut,
}

/// A drive that was found and is left alone.
#[derive(Debug, Clone)]
pub(crate) struct Withheld {
    pub name: Name,
    pub stamp: Option<Stamp>,
    pub objection: Objection,
}

impl Withheld {
    pub fn report(&self, id: DriveId) -> wire::WithheldDrive {
        let stamp = self.stamp.as_ref();
        wire::WithheldDrive {
            id: id.to_string(),
            name: self.name.to_string(),
            cause: self.objection.to_string(),
            history: stamp.map(|stamp| stamp.history.encode()).unwrap_or_default(),
            grant: stamp.map_or(0, |stamp| stamp.grant),
            closed: stamp.is_some_and(|stamp| stamp.closed),
        }
    }
}

/// Refuses a data directory that the stamp of the drive at `path` shows to be out of date.
pub(crate) fn check_store(
    identity: &Identity,
    history: &History,
    cluster_map: &ClusterMap,
    stamp: Option<&Stamp>,
    path: &Path,
) -> Result<(), AgentError> {
    let Some(stamp) = stamp else { return Ok(()) };
    let finding = if stamp.agent == identity.agent {
        (!history.contains(stamp.store_mark)).then_some("a later state of it")
    } else {
        // The agent that took the name over has had a cluster map that says so, and this one has not.
        let is_later = stamp.cluster_map_revision > cluster_map.settings.revision;
        (is_later && stamp.node_hash == node_hash(&identity.node))
            .then_some("the data directory that has replaced it")
    };
    finding.map_or(Ok(()), |user| {
        Err(AgentError::OldDataDirectory(format!(
            "drive {} has been used with {user}. Start the agent with that one. If it is lost, \
             move this one aside, run `ballast recover node {}`, and start the agent again",
            path.display(),
            identity.node
        )))
    })
}

impl Drives {
    /// Whether this node may start the drive that has `stamp`. A drive without one has an empty history.
    pub fn judge(&self, id: DriveId, stamp: Option<&Stamp>) -> Result<(), Objection> {
        let cluster_map = self.cluster.map.read();
        let entry = cluster_map.drives.get(&id);
        match entry {
            Some(entry) if entry.retired => return Err(Objection::Retired),
            Some(entry) if entry.node != self.cluster.node => {
                return Err(Objection::Elsewhere(cluster_map.drive_name(id)));
            }
            _ => {}
        }
        // This node may follow another only under a later grant than that one had.
        let grant = entry.map_or(0, |entry| entry.grant);
        if stamp.is_some_and(|stamp| {
            stamp.node_hash != node_hash(&self.cluster.node) && stamp.grant >= grant
        }) {
            return Err(Objection::UsedElsewhere);
        }
        let history = stamp.map(|stamp| stamp.history.clone()).unwrap_or_default();
        let own = self.stamps.mark_of(id).filter(|own| own.grant >= grant).map(|own| own.mark);
        match own
            .into_iter()
            .chain(entry.map(|entry| entry.mark))
            .all(|mark| history.contains(mark))
        {
            true => Ok(()),
            false => Err(Objection::OldCopy),
        }
    }

    /// Closes the open drives that the cluster map has given to another node, or has accepted another
    /// copy of.
    pub async fn withhold_reassigned(&self) {
        for drive in self.iter() {
            let objection = {
                let cluster_map = self.cluster.map.read();
                match cluster_map.drives.get(&drive.id()).filter(|entry| !entry.retired) {
                    Some(entry) if entry.node != self.cluster.node => {
                        Objection::Elsewhere(cluster_map.drive_name(drive.id()))
                    }
                    Some(entry) if entry.grant > drive.epoch().grant => Objection::UsedElsewhere,
                    _ => continue,
                }
            };
            let stamp = drive.read_stamp().await.unwrap_or_default();
            self.withhold_open(drive, stamp, objection).await;
        }
    }

    /// Takes a drive out of service. If it comes back, it may lack the writes that it took last.
    pub(super) async fn withhold_open(
        &self,
        drive: &Drive,
        stamp: Option<Stamp>,
        objection: Objection,
    ) {
        let noted = self.note_loss(drive.id(), drive.epoch());
        self.withhold(drive.id(), Withheld { name: drive.name().clone(), stamp, objection });
        self.list.remove(drive);
        tokio::join!(drive.close(), noted);
    }

    /// Notes that a drive is left alone, for the leader and for the requests that need it.
    pub fn withhold(&self, id: DriveId, withheld: Withheld) {
        let (drive, cause) = (withheld.name.clone(), withheld.objection.clone());
        if self.withheld.lock().insert(id, withheld).is_none_or(|old| old.objection != cause) {
            tracing::error!(%drive, "the drive is not used, because {cause}; see `ballast status`");
            self.cluster.leader.request_report();
        }
    }
}
