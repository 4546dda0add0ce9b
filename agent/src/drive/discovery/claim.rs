//! Finds and locks an agent's drives. If any of them is refused, nothing is created or changed.

use std::path::{Path, PathBuf};

use ballast_model::emulation::Profile;
use ballast_model::ids::{ClusterId, DriveId};
use ballast_model::name::Name;
use ballast_model::units::{Bytes, CHUNK_BYTES};
use ballast_nbd::buffer::Buffer;

use super::spec::DriveSpec;
use crate::drive::device::{DriveFile, Target};
use crate::drive::error::{During, OpenError};
use crate::drive::format::{
    LABELS_PER_CHUNK, Stamp, Superblock, create, size_to_create, with_draft,
};

/// A drive that is locked, and not yet serving. Dropping it unlocks it.
#[derive(Debug)]
pub struct ClaimedDrive {
    pub(in crate::drive) file: DriveFile,
    pub(in crate::drive) superblock: Superblock,
    pub(in crate::drive) stamp: Option<Stamp>,
    pub(in crate::drive) name: Name,
    pub(in crate::drive) tier: Name,
    pub(in crate::drive) emulate: Option<Profile>,
    /// The size in the drive's spec.
    pub(in crate::drive) wanted_bytes: Option<u64>,
}

impl ClaimedDrive {
    /// The drive's identity.
    pub fn id(&self) -> DriveId {
        self.superblock.id
    }

    /// The name under which the drive will serve.
    pub(crate) fn name(&self) -> &Name {
        &self.name
    }

    /// `None` if the drive is new, is in format 1, or has no sound stamp.
    pub(crate) fn stamp(&self) -> Option<&Stamp> {
        self.stamp.as_ref()
    }

    /// A spec that claims this drive again. It has no size, so it never creates a missing file.
    pub(crate) fn spec(&self) -> DriveSpec {
        let (name, path) = (self.name.clone(), self.file.path().to_owned());
        DriveSpec { name, path, size: None, tier: Some(self.tier.clone()), emulate: self.emulate }
    }

    /// The cluster to which the drive belongs, unless it has never been started.
    pub fn cluster(&self) -> Option<ClusterId> {
        self.superblock.binding.map(|binding| binding.cluster)
    }

    pub(crate) fn path(&self) -> &Path {
        self.file.path()
    }

    /// Reports the drive under `path` from now on. That path leads to it through symbolic links.
    pub(crate) fn shown_as(mut self, path: PathBuf) -> Self {
        self.file.show_as(path);
        self
    }

    /// Whether any slot has a label, sound or not. Blocks.
    pub(crate) fn holds_pages(&self) -> Result<bool, OpenError> {
        let Some(binding) = self.superblock.binding else { return Ok(false) };
        let layout = self.superblock.layout(self.path(), binding.page_size)?;
        let (zeros, mut labels) = (Buffer::zeroed(0, CHUNK_BYTES), Buffer::zeroed(0, CHUNK_BYTES));
        let slots = layout.slots_in(self.superblock.size_bytes);
        for first in (0..slots).step_by(LABELS_PER_CHUNK as usize) {
            let offset = layout.label_offset(first);
            self.file.read_at(&mut labels, offset).during("read the labels of", self.path())?;
            if *labels != *zeros {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(super) fn new(mut file: DriveFile, superblock: Superblock, spec: &DriveSpec) -> Self {
        let (drive, path) = (&spec.name, file.path().display());
        if file.path() != spec.path {
            tracing::warn!(%drive, %path, "the drive is at another path than the one given for it");
        }
        if let Some(old) = superblock.name.as_ref().filter(|&old| old != drive) {
            tracing::warn!(%drive, %path, "the drive was named {old} before");
        }
        if spec.size.is_some_and(|size| size > file.size_bytes()) {
            let size = Bytes(file.size_bytes());
            tracing::warn!(%drive, %path, "the path holds only {size}; enlarge it to grow the drive");
        }
        let tier = spec.tier.clone().unwrap_or_else(|| {
            let kind = spec.emulate.map_or_else(|| file.device().kind(), |profile| profile.name());
            kind.parse().expect("hdd, ssd and nvme are names")
        });
        file.go_direct();
        let stamp = Stamp::load(&file, superblock.id);
        let (name, emulate, wanted_bytes) = (spec.name.clone(), spec.emulate, spec.size);
        Self { file, superblock, stamp, name, tier, emulate, wanted_bytes }
    }
}

/// What is at a spec's path.
enum Found {
    Drive(DriveFile, Superblock),
    Nothing { size_bytes: u64 },
}

impl Found {
    fn superblock(&self) -> Option<&Superblock> {
        match self {
            Self::Drive(_, superblock) => Some(superblock),
            Self::Nothing { .. } => None,
        }
    }
}

/// Locks the drives of `specs`, creating the files that are missing. Blocks.
///
/// The result has the names of `specs`, in their order. A drive that remembers one of those
/// names gets it, with its tier and emulation, at whichever of the paths it is found.
/// If `cluster` is given, drives of any other cluster are refused.
pub fn claim_all(
    specs: &[DriveSpec],
    cluster: Option<ClusterId>,
) -> Result<Vec<ClaimedDrive>, OpenError> {
    Ok(claim_present(specs, cluster, |_| false)?.0)
}

/// Like [`claim_all`], but creates no file under a name that `is_known`. Also returns a spec for
/// each such drive, with the path at which nothing was found.
#[tracing::instrument(name = "claim_all", skip_all)]
pub fn claim_present(
    specs: &[DriveSpec],
    cluster: Option<ClusterId>,
    is_known: impl Fn(&Name) -> bool,
) -> Result<(Vec<ClaimedDrive>, Vec<DriveSpec>), OpenError> {
    let paths =
        |(first, second): (usize, usize)| (specs[first].path.clone(), specs[second].path.clone());
    if let Some((at, _)) = duplicate(&Vec::from_iter(specs.iter().map(|spec| Some(&spec.name)))) {
        return Err(OpenError::DuplicateName { name: specs[at].name.clone() });
    }
    let targets: Vec<_> =
        specs.iter().map(|spec| Target::of(&spec.path)).collect::<Result<_, _>>()?;
    if let Some((first, second)) = duplicate(&Vec::from_iter(targets.iter().map(Some))).map(paths) {
        return Err(OpenError::DuplicatePath { first, second });
    }
    let examine = |(spec, target): (&DriveSpec, &Target)| match target {
        Target::Missing(_) => {
            Ok(Found::Nothing { size_bytes: size_to_create(&spec.path, spec.size)? })
        }
        _ => open(&spec.path, cluster),
    };
    let found: Vec<_> = specs.iter().zip(&targets).map(examine).collect::<Result<_, _>>()?;
    let ids = Vec::from_iter(found.iter().map(|found| Some(found.superblock()?.id)));
    if let Some(pair) = duplicate(&ids)
        && let Some(id) = ids[pair.0]
    {
        let (first, second) = paths(pair);
        return Err(OpenError::DuplicateId { id, first, second });
    }

    let remembered = Vec::from_iter(found.iter().map(|found| found.superblock()?.name.as_ref()));
    let names = assign_names(specs, &remembered);
    let (mut claimed, mut created, mut absent) = (Vec::new(), Vec::new(), Vec::new());
    for ((found, at), named) in found.into_iter().zip(specs).zip(names) {
        let (file, superblock) = match found {
            Found::Drive(file, superblock) => (file, superblock),
            Found::Nothing { .. } if is_known(&specs[named].name) => {
                let (path, size) = (at.path.clone(), at.size);
                absent.push(DriveSpec { path, size, ..specs[named].clone() });
                continue;
            }
            Found::Nothing { size_bytes } => {
                let superblock = Superblock::blank(size_bytes, Some(specs[named].name.clone()));
                let file = create(&at.path, &superblock).inspect_err(|_| remove(&created))?;
                created.push(at.path.as_path());
                (file, superblock)
            }
        };
        claimed.push((named, ClaimedDrive::new(file, superblock, &specs[named])));
    }
    claimed.sort_by_key(|(named, _)| *named);
    Ok((claimed.into_iter().map(|(_, drive)| drive).collect(), absent))
}

/// Finds out whether a missing file could be created, without ever putting one at its path. Blocks.
pub fn check_creation(spec: &DriveSpec) -> Result<(), OpenError> {
    let superblock = Superblock::blank(size_to_create(&spec.path, spec.size)?, None);
    with_draft(&spec.path, &superblock, |_| Ok(())).map(drop)
}

fn open(path: &Path, cluster: Option<ClusterId>) -> Result<Found, OpenError> {
    let file = DriveFile::open(path)?;
    let superblock = Superblock::load(&file)?;
    check_drive(&file, &superblock, cluster)?;
    Ok(Found::Drive(file, superblock))
}

/// Refuses a drive that has shrunk, or that belongs to another cluster than `cluster`.
pub fn check_drive(
    file: &DriveFile,
    superblock: &Superblock,
    cluster: Option<ClusterId>,
) -> Result<(), OpenError> {
    let path = file.path().to_owned();
    if file.size_bytes() < superblock.size_bytes {
        let (size, actual) = (Bytes(superblock.size_bytes), Bytes(file.size_bytes()));
        return Err(OpenError::Short { path, size, actual });
    }
    match (superblock.binding, cluster) {
        (Some(binding), Some(expected)) if binding.cluster != expected => {
            Err(OpenError::OtherCluster { path, found: binding.cluster, expected })
        }
        _ => Ok(()),
    }
}

fn remove(created: &[&Path]) {
    for path in created {
        if let Err(error) = std::fs::remove_file(path) {
            tracing::warn!(path = %path.display(), %error, "cannot remove a new, blank drive");
        }
    }
}

/// The positions of two values that are present and equal.
fn duplicate<T: PartialEq>(values: &[Option<T>]) -> Option<(usize, usize)> {
    values.iter().enumerate().find_map(|(second, value)| {
        let first =
            values[..second].iter().position(|earlier| value.is_some() && earlier == value)?;
        Some((first, second))
    })
}

/// For the drive at each spec's path, the position of the spec whose name it gets.
fn assign_names(specs: &[DriveSpec], remembered: &[Option<&Name>]) -> Vec<usize> {
    let mut assigned = vec![None; specs.len()];
    // From the best claim on a name to the weakest: (needs its memory, needs its own path).
    for (by_memory, by_path) in [(true, true), (true, false), (false, true), (false, false)] {
        for (named, spec) in specs.iter().enumerate() {
            let fits = |&at: &usize| {
                assigned[at].is_none()
                    && (!by_memory || remembered[at] == Some(&spec.name))
                    && (!by_path || at == named)
            };
            if !assigned.contains(&Some(named))
                && let Some(at) = (0..specs.len()).find(fits)
            {
                assigned[at] = Some(named);
            }
        }
    }
    assigned.into_iter().flatten().collect()
}
