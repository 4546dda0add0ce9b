//! Which resource stands for which drive.
//!
//! A drive has at most one holder. A resource that has recorded a UUID goes by that alone, so it is
//! never [`Claim::New`] again, and neither is one whose name or path the cluster already knows.

use std::cmp::Reverse;
use std::collections::HashMap;

use kube::ResourceExt;

use super::cluster::{Cluster, Drive};
use super::resource::BallastDrive;

/// What a resource stands for.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Claim<'a> {
    /// A drive that has yet to be added.
    New,
    /// This drive. `heir` is another resource that names it and is not deleted.
    Holds { drive: &'a Drive, heir: Option<String> },
    /// The same as the resource of this name, which came first.
    Duplicate(String),
    /// Nothing, because this drive has its name or its path, but not both.
    Taken(&'a Drive),
    /// A drive that the cluster no longer has.
    Gone,
}

/// The claim of each resource.
pub(super) fn settle<'a>(
    mut all: Vec<&'a BallastDrive>,
    cluster: &'a Cluster,
) -> Vec<(&'a BallastDrive, Claim<'a>)> {
    all.sort_by_key(|it| {
        let created = it.metadata.creation_timestamp.as_ref().map(|time| time.0);
        let proofs = [it.id_in_status().is_some(), it.drive_id().is_some(), it.has_asked_to_add()];
        (Reverse(proofs), created, it.metadata.name.clone())
    });
    let drives = || cluster.drives.iter();
    let by_id: HashMap<_, _> = drives().map(|drive| (&*drive.id, drive)).collect();
    let by_name: HashMap<_, _> = drives().map(|drive| (&*drive.name, drive)).collect();
    let by_path: HashMap<_, _> = drives()
        .filter_map(|drive| Some(((&*drive.node, &*drive.seen.as_ref()?.path), drive)))
        .collect();

    let mut claims: Vec<(&BallastDrive, Claim)> = Vec::new();
    // Where in `claims` the holder of each drive is.
    let mut holders = HashMap::<&str, usize>::new();
    let (mut new_names, mut new_paths) = (HashMap::new(), HashMap::new());
    for resource in all {
        let (name, place) = (resource.drive_name(), (&*resource.spec.node, &*resource.spec.path));
        let named = match (resource.drive_id(), by_name.get(&*name), by_path.get(&place)) {
            (Some(id), ..) => by_id.get(id).copied().ok_or(Claim::Gone),
            (None, Some(&drive), _) => {
                let holder = holders.get(&*drive.id).map(|&at| &claims[at].0.spec.path);
                // An offline drive shows no path. Unless a holder gives one, the name decides.
                let path = drive.seen.as_ref().map(|seen| &seen.path).or(holder);
                let fits = path.is_none_or(|path| *path == resource.spec.path)
                    || holder.map_or(resource.has_asked_to_add(), |it| *it == resource.spec.path);
                if fits { Ok(drive) } else { Err(Claim::Taken(drive)) }
            }
            (None, None, Some(&drive)) => Err(Claim::Taken(drive)),
            (None, None, None) => match new_names.get(&name).or(new_paths.get(&place)) {
                Some(first) => Err(Claim::Duplicate(BallastDrive::name_any(*first))),
                None => {
                    new_names.insert(name, resource);
                    new_paths.insert(place, resource);
                    Err(Claim::New)
                }
            },
        };
        let claim = match named.map(|drive| (drive, holders.get(&*drive.id).copied())) {
            Ok((drive, None)) => {
                holders.insert(&drive.id, claims.len());
                Claim::Holds { drive, heir: None }
            }
            Ok((_, Some(at))) => {
                let (holder, claim) = &mut claims[at];
                if let Claim::Holds { heir, .. } = claim
                    && !resource.is_deleted()
                {
                    heir.get_or_insert_with(|| resource.name_any());
                }
                Claim::Duplicate(holder.name_any())
            }
            Err(claim) => claim,
        };
        claims.push((resource, claim));
    }
    claims
}
