//! Claims the drives of an agent's set-up, and keeps each name with the drive that has it.
//!
//! A name goes neither to an added drive that has come to be at its path, nor to a new file in the
//! bare mount point of a disk that is not mounted.

use std::collections::BTreeMap;

use ballast_model::ids::DriveId;
use ballast_model::name::Name;
use ballast_model::snapshot::Backing;

use crate::blocking;
use crate::cluster_map::{ClusterMap, ClusterView, DriveEntry};
use crate::drive::{ClaimedDrive, DriveDirs, DriveSpec, claim_all, claim_present};
use crate::error::AgentError;
use crate::store::AddedDrive;

/// The drives of an agent's set-up.
#[derive(Default)]
pub(crate) struct ConfiguredDrives {
    pub claimed: Vec<ClaimedDrive>,
    /// The drives that the cluster knows and whose files are missing.
    pub absent: BTreeMap<DriveId, DriveSpec>,
}

impl ConfiguredDrives {
    /// `has_rebooted` says that the machine has restarted since the last run. Blocks.
    pub fn claim(
        specs: &[DriveSpec],
        added: &[AddedDrive],
        dirs: &DriveDirs,
        node: &Name,
        cluster_map: Option<&ClusterMap>,
        has_rebooted: bool,
    ) -> Result<Self, AgentError> {
        let specs = follow_configured_drives(specs, added, dirs, node, cluster_map)?;
        let is_added_elsewhere = |id| {
            added.iter().any(|it| it.id == id && specs.iter().all(|spec| spec.path != it.path))
        };
        let listed = cluster_map.iter().flat_map(|cluster_map| cluster_map.drives_of(node));
        let is_gone = |entry: &DriveEntry| has_rebooted && entry.backing == Backing::Memory;
        let known: BTreeMap<_, _> = listed
            .filter(|&(id, entry)| !is_gone(entry) && !is_added_elsewhere(id))
            .map(|(id, entry)| (&entry.name, id))
            .collect();
        let cluster = cluster_map.map(|cluster_map| cluster_map.settings.cluster);
        let (claimed, absent) = claim_present(&specs, cluster, |name| known.contains_key(name))?;
        let mut absent = BTreeMap::from_iter(absent.into_iter().map(|it| (known[&it.name], it)));
        absent.retain(|&id, _| claimed.iter().all(|drive| drive.id() != id));
        Ok(Self { claimed, absent })
    }

    /// Creates the absent drives that were retired while the agent was away.
    pub(super) async fn replace_retired(
        &mut self,
        cluster: &ClusterView,
    ) -> Result<(), AgentError> {
        let is_retired =
            |id: &DriveId| cluster.map.read().drives.get(id).is_some_and(|it| it.retired);
        let specs =
            Vec::from_iter(self.absent.extract_if(.., |id, _| is_retired(id)).map(|it| it.1));
        if !specs.is_empty() {
            let cluster = Some(cluster.id);
            self.claimed.extend(blocking(move || claim_all(&specs, cluster)).await?);
        }
        Ok(())
    }
}

/// `specs`, with each path that now holds an added drive replaced by the path to which a
/// configured drive has moved. Which of them gets which name is for the claim to settle. Blocks.
fn follow_configured_drives(
    specs: &[DriveSpec],
    added: &[AddedDrive],
    dirs: &DriveDirs,
    node: &Name,
    cluster_map: Option<&ClusterMap>,
) -> Result<Vec<DriveSpec>, AgentError> {
    let mut specs = specs.to_vec();
    let Some(cluster_map) = cluster_map.filter(|_| !added.is_empty()) else { return Ok(specs) };
    let names = Vec::from_iter(specs.iter().map(|spec| spec.name.clone()));
    let found = dirs.identify(&Vec::from_iter(specs.iter().map(|spec| spec.path.clone())));
    let mut moved = cluster_map
        .drives_of(node)
        .filter(|(id, entry)| names.contains(&entry.name) && !found.contains(&Some(*id)));
    for (spec, &id) in specs.iter_mut().zip(&found) {
        let is_there =
            |record: &&AddedDrive| Some(record.id) == id && !names.contains(&record.name);
        let Some(record) = added.iter().find(is_there) else { continue };
        let path = moved.find_map(|(id, _)| dirs.find(&[(id, record.path.clone())]).remove(0).ok());
        spec.path = path.ok_or_else(|| {
            AgentError::Config(format!(
                "{} holds the drive that was added as {}, and not drive {}; correct the path",
                spec.path.display(),
                record.name,
                spec.name
            ))
        })?;
    }
    Ok(specs)
}
