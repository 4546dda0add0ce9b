//! Keeps a configured drive's name from going to an added drive that has come to be at its path.

use ballast_model::name::Name;

use crate::cluster_map::ClusterMap;
use crate::drive::{DriveDirs, DriveSpec};
use crate::error::AgentError;
use crate::store::AddedDrive;

/// `specs`, with each path that now holds an added drive replaced by the path to which a
/// configured drive has moved. Which of them gets which name is for the claim to settle. Blocks.
pub(crate) fn follow_configured_drives(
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
