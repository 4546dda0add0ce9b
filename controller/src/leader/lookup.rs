//! Finds the records that a caller names, or says why the call must be refused.

use std::collections::BTreeSet;

use ballast_model::ids::{DriveId, JobId, PlanId, ReplicaId, VolumeId};
use ballast_model::name::{DriveName, Name};

use super::{OnMissingReports, Refusal};
use crate::state::intent::{Intent, JobRecord, NodeRecord, PlanRecord};
use crate::state::observed::Observations;

impl Intent {
    pub fn find_volume(&self, name: &Name) -> Result<VolumeId, Refusal> {
        self.volume_names().get(name).copied().ok_or_else(|| Refusal::missing("volume", name))
    }

    /// Refuses a tier that no drive has, since it is most likely misspelt.
    pub(super) fn require_tiers(&self, tiers: &BTreeSet<Name>) -> Result<(), Refusal> {
        let drives = self.drives().values().filter(|drive| drive.retired.is_none());
        let known = BTreeSet::from_iter(drives.map(|drive| drive.tier.as_str()));
        // Without any drive, the lack of drives is the more telling cause.
        match tiers.iter().find(|tier| !known.is_empty() && !known.contains(tier.as_str())) {
            None => Ok(()),
            Some(tier) => {
                let known = Vec::from_iter(known).join(", ");
                let why = format!("there is no tier {tier}; the cluster's drives are in {known}");
                Err(Refusal::NotFound { kind: "tier", name: tier.to_string(), why })
            }
        }
    }

    /// The replica of a volume that a node owns.
    pub fn find_replica(&self, volume: VolumeId, node: &Name) -> Result<ReplicaId, Refusal> {
        let found = self.replicas_of(volume).find(|(_, replica)| replica.owner == *node);
        found.map(|(id, _)| id).ok_or_else(|| {
            let owners = Vec::from_iter(self.replicas_of(volume).map(|(_, it)| it.owner.as_str()));
            let (name, owners) = (&self.volume(volume).name, owners.join(", "));
            let why =
                format!("node {node} owns no replica of {name}, whose replicas are on {owners}");
            Refusal::NotFound { kind: "replica", name: node.to_string(), why }
        })
    }

    pub fn find_drive(&self, name: &DriveName) -> Result<DriveId, Refusal> {
        self.drive_names().get(name).copied().ok_or_else(|| Refusal::missing("drive", name))
    }

    pub fn find_node(&self, name: &Name) -> Result<&NodeRecord, Refusal> {
        self.nodes().get(name).ok_or_else(|| Refusal::missing("node", name))
    }

    pub fn find_plan(&self, id: PlanId) -> Result<&PlanRecord, Refusal> {
        self.plans().get(&id).ok_or_else(|| Refusal::missing("plan", id))
    }

    pub fn find_job(&self, id: JobId) -> Result<&JobRecord, Refusal> {
        self.jobs().get(&id).ok_or_else(|| Refusal::missing("job", id))
    }

    pub fn require_member(&self, node: &Name) -> Result<(), Refusal> {
        if self.find_node(node)?.retired {
            return Err(Refusal::Conflict(format!("node {node} has been retired")));
        }
        Ok(())
    }

    /// The drives of a home that a caller has named.
    pub(super) fn find_home(&self, names: &[DriveName]) -> Result<Vec<DriveId>, Refusal> {
        let mut seen = BTreeSet::new();
        match names.iter().find(|&name| !seen.insert(name)) {
            Some(name) => Err(Refusal::Invalid(format!("the drive {name} is named twice"))),
            None => names.iter().map(|name| self.find_drive(name)).collect(),
        }
    }

    /// The drive that a plan names.
    pub(super) fn planned_drive(&self, name: &str) -> Result<DriveId, Refusal> {
        self.find_drive(&name.parse().map_err(|error| Refusal::Internal(format!("{error}")))?)
    }
}

impl OnMissingReports {
    /// Holds a call back while reports that bear on it are due.
    pub(super) fn require(
        self,
        intent: &Intent,
        observations: &Observations,
    ) -> Result<(), Refusal> {
        match (self, observations.unheard(intent)) {
            (Self::Wait, Some(node)) => {
                Err(Refusal::TooEarly(format!("node {node} has not reported yet")))
            }
            (Self::Wait, None) if intent.drives().is_empty() => {
                Err(Refusal::TooEarly("no agent has reported a drive yet".to_owned()))
            }
            _ => Ok(()),
        }
    }
}
