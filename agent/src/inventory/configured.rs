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
use crate::drive::{ClaimedDrive, DriveDirs, DriveSpec, check_creation, claim_all, claim_present};
use crate::error::AgentError;
use crate::store::AddedDrive;

/// The drives of an agent's set-up.
#[derive(Default)]
pub(crate) struct ConfiguredDrives {
    pub claimed: Vec<ClaimedDrive>,
    /// The drives that the cluster knows and whose files are missing.
    pub absent: BTreeMap<DriveId, DriveSpec>,
    /// The missing files of a new data directory, which has yet to learn what the cluster knows.
    undecided: Vec<DriveSpec>,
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
        let mut known =
            cluster_map.map(|it| known_drives(it, node, has_rebooted)).unwrap_or_default();
        known.retain(|_, &mut id| !is_added_elsewhere(id));
        let cluster = cluster_map.map(|cluster_map| cluster_map.settings.cluster);
        let may_be_known = |name: &Name| cluster_map.is_none() || known.contains_key(name);
        let (claimed, missing) = claim_present(&specs, cluster, may_be_known)?;
        let mut drives = Self { claimed, ..Self::default() };
        drives.undecided = drives.await_known(missing, &known);
        drives.undecided.iter().try_for_each(check_creation)?;
        Ok(drives)
    }

    /// Notes which of the `missing` drives are absent, and returns those that are not `known`.
    fn await_known(
        &mut self,
        mut missing: Vec<DriveSpec>,
        known: &BTreeMap<Name, DriveId>,
    ) -> Vec<DriveSpec> {
        let awaited = missing.extract_if(.., |spec| known.contains_key(&spec.name));
        self.absent.extend(awaited.map(|spec| (known[&spec.name], spec)));
        self.absent.retain(|&id, _| self.claimed.iter().all(|drive| drive.id() != id));
        missing
    }

    /// Creates the files of drives that are new to the cluster, or were retired while the agent was
    /// away.
    pub(super) async fn create_new(&mut self, cluster: &ClusterView) -> Result<(), AgentError> {
        // A new data directory cannot tell whether the machine has restarted.
        let known = known_drives(&cluster.map.read(), &cluster.node, true);
        let undecided = std::mem::take(&mut self.undecided);
        let mut specs = self.await_known(undecided, &known);
        let is_retired =
            |id: &DriveId| cluster.map.read().drives.get(id).is_some_and(|it| it.retired);
        specs.extend(self.absent.extract_if(.., |id, _| is_retired(id)).map(|it| it.1));
        if !specs.is_empty() {
            let cluster = Some(cluster.id);
            self.claimed.extend(blocking(move || claim_all(&specs, cluster)).await?);
        }
        Ok(())
    }
}

/// The drives of a node that the cluster lists, and that may still exist.
fn known_drives(map: &ClusterMap, node: &Name, has_rebooted: bool) -> BTreeMap<Name, DriveId> {
    let is_gone = |entry: &DriveEntry| has_rebooted && entry.backing == Backing::Memory;
    let listed = map.drives_of(node).filter(|(_, entry)| !is_gone(entry));
    listed.map(|(id, entry)| (entry.name.clone(), id)).collect()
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
