//! The records that the store keeps as JSON. Their field names are part of its format.

use std::path::PathBuf;

use ballast_model::history::Mark;
use ballast_model::ids::{AgentId, DriveId, Generation, OwnerEpoch, ReplicaId, VolumeId};
use ballast_model::membership::Membership;
use ballast_model::name::Name;
use serde::{Deserialize, Serialize};

use crate::types::{Attachment, ByteRanges, Fence, Losses, Receipt, WriteVerifier};

/// Whose data directory this is, and how its last run ended.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Identity {
    pub agent: AgentId,
    pub node: Name,
    pub verifier: WriteVerifier,
    pub last_run: LastRun,
    /// The ID of the kernel boot in which the latest run began. Format 1 lacks it.
    #[serde(default)]
    pub boot: String,
    /// Another agent was this node before, and may have served volumes that this one never saw.
    #[serde(default)]
    pub took_name_over: bool,
    /// Why the cluster has told this data directory never to serve again.
    #[serde(default)]
    pub dismissed: Option<String>,
}

/// What became of the writes of an agent's latest run.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum LastRun {
    /// Drives may hold unflushed writes, which last as long as the kernel boot with this ID.
    RunningInBoot(String),
    Flushed,
    LostWrites,
}

impl Identity {
    /// The identity for a run in the kernel boot `boot`. The verifier stays unless writes may be lost.
    pub fn for_run(last: Option<Self>, node: &Name, boot: String) -> Self {
        let agent = last.as_ref().map_or_else(AgentId::random, |last| last.agent);
        let intact = |last: &Self| match &last.last_run {
            LastRun::RunningInBoot(last) => *last == boot,
            LastRun::Flushed => true,
            LastRun::LostWrites => false,
        };
        let took_name_over = last.as_ref().is_some_and(|last| last.took_name_over);
        let verifier = last.filter(intact).map_or_else(WriteVerifier::random, |last| last.verifier);
        Self {
            agent,
            node: node.clone(),
            verifier,
            last_run: LastRun::RunningInBoot(boot.clone()),
            boot,
            took_name_over,
            dismissed: None,
        }
    }
}

/// A drive that was added through the API.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct AddedDrive {
    pub id: DriveId,
    pub name: Name,
    /// As it was given, and where to look first.
    pub path: PathBuf,
    pub tier: Option<Name>,
    pub emulation: Option<String>,
    /// False from before the drive is formatted until it is known to have been.
    pub formatted: bool,
    /// It was added again after its removal, and the cluster map still has it as retired.
    pub returning: bool,
}

/// The last stamp that is known to be durable on a drive.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DriveMark {
    /// The controller's grant under which the drive was stamped.
    pub grant: u32,
    pub mark: Mark,
}

/// What a volume's next flush must check, should the owner restart before it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct WritesRecord {
    /// Covers every write that may be unflushed.
    pub receipts: Vec<Receipt>,
    pub losses: Losses,
    /// Some were taken while the owner could not have heard that the volume was deleted.
    #[serde(default)]
    pub unconfirmed: bool,
    /// The drives that may hold old bytes of a page, in a sealed slot that the map does not name.
    #[serde(default)]
    pub stray_drives: Vec<DriveId>,
    #[serde(default, skip_serializing_if = "ReplicaRecord::is_unused")]
    pub replica: ReplicaRecord,
}

/// What one replica of several must not forget.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ReplicaRecord {
    /// The volume, and the latest membership that this replica has acted on.
    pub group: Option<(VolumeId, Membership)>,
    /// The highest that it has followed, or has led under.
    pub fence: Fence,
    /// As the primary, it has asked for this replica to join the membership of this version.
    pub joining: Option<(ReplicaId, u64)>,
    /// The regions that it has changed since all replicas last agreed.
    pub marks: ByteRanges,
    /// The bytes that may differ from the primary's although nobody changed them.
    pub unknown: ByteRanges,
    /// It has taken new writes while it lacked older ones, so it is no state that the volume had.
    pub is_mixed: bool,
    /// The volume's, as clients are shown them. `WritesRecord::losses` are this replica's own.
    pub losses: Losses,
}

impl ReplicaRecord {
    pub fn is_unused(&self) -> bool {
        *self == Self::default()
    }
}

/// This node's part in a volume.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum OwnershipState {
    Owned,
    /// The volume is this node's no longer, and the named one has yet to confirm that it has
    /// the page map.
    Leaving(Name),
    /// The named node has confirmed. The record stays to redirect requests, and so that a
    /// repeated handover of an earlier owner epoch is ignored.
    Left(Name),
}

/// A volume that this node owns or has owned.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct VolumeRecord {
    pub ownership: OwnershipState,
    /// This node's owner epoch while it is the owner, and its successor's afterwards.
    pub owner_epoch: OwnerEpoch,
    pub home: Vec<DriveId>,
    pub home_revision: u64,
    /// No run of any owner has used this generation or a higher one.
    pub unused_generation: Generation,
    #[serde(default)]
    pub attachment: Attachment,
}

impl VolumeRecord {
    /// How many reservations one run of one owner may make for a volume.
    const GENERATIONS_PER_RUN: u64 = 1 << 36;

    pub fn new(owner_epoch: OwnerEpoch, home: Vec<DriveId>) -> Self {
        let (unused_generation, attachment) = (Generation(1), Attachment::default());
        Self {
            ownership: OwnershipState::Owned,
            owner_epoch,
            home,
            home_revision: 1,
            unused_generation,
            attachment,
        }
    }

    /// Sets a run's generations aside and returns the first. The record must be committed
    /// before any is used; after that, reservations need no commit to stay unique.
    pub fn claim_generations(&mut self) -> Generation {
        let first = self.unused_generation;
        self.unused_generation = Generation(first.0 + Self::GENERATIONS_PER_RUN);
        first
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_reboot_under_a_running_agent_changes_the_verifier() {
        let node = "n1".parse().unwrap();
        let running = Identity::for_run(None, &node, "first".into());
        let stopped = Identity { last_run: LastRun::Flushed, ..running.clone() };
        let next =
            |last: &Identity, boot: &str| Identity::for_run(Some(last.clone()), &node, boot.into());
        assert_eq!(next(&running, "first").verifier, running.verifier);
        assert_eq!(next(&stopped, "second").verifier, running.verifier);
        assert_ne!(next(&running, "second").verifier, running.verifier);
        assert_eq!(next(&running, "second").agent, running.agent);
    }
}
