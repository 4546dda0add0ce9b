//! Decides what a path that is to be added holds, and whether it may be formatted.
//!
//! Examining writes nothing. The path stays locked from then until it is formatted or given up, so
//! what is formatted is what was examined. A Ballast drive is never formatted here.

use ballast_model::ids::DriveId;

use super::claim::{ClaimedDrive, check_drive};
use super::spec::DriveSpec;
use crate::drive::device::{DriveFile, Target};
use crate::drive::error::{AddError, OpenError};
use crate::drive::format::{
    Binding, Layout, MIN_DRIVE_BYTES, Superblock, check_fit, create, erase, may_hold_data,
    size_to_create,
};

/// What may be written over.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Formatting {
    Never,
    IfBlank,
    Overwrite,
}

pub enum Examined {
    /// A drive that is blank or belongs to the cluster.
    Drive(ClaimedDrive),
    Unformatted(Unformatted),
}

/// A path that is no drive and has not been touched. With [`Formatting::IfBlank`] it may be formatted
/// only after [`Unformatted::require_blank`].
pub struct Unformatted {
    spec: DriveSpec,
    /// `None` for a file that is to be created.
    file: Option<DriveFile>,
    superblock: Superblock,
}

/// Locks and examines the path of `spec`, which has no symbolic links. Blocks.
pub fn examine(
    spec: DriveSpec,
    formatting: Formatting,
    binding: Binding,
) -> Result<Examined, AddError> {
    let path = spec.path.clone();
    let file = match Target::of(&path)? {
        Target::Missing(_) | Target::File { .. } if path.starts_with("/dev") => {
            return Err(AddError::InMemory { path });
        }
        Target::Missing(_) if formatting == Formatting::Never => {
            return Err(AddError::NotCreated { path });
        }
        Target::Missing(_) => None,
        Target::Device(device) if device.may_be_a_volume() => {
            return Err(AddError::Volume { path });
        }
        _ => Some(DriveFile::open(&path)?),
    };
    let Some(file) = file else { return unformatted(spec, None, binding) };
    if !file.is_at(&path) {
        return Err(AddError::Replaced { path });
    }
    match (Superblock::load(&file), formatting) {
        (Ok(superblock), _) => {
            check_drive(&file, &superblock, Some(binding.cluster))?;
            Ok(Examined::Drive(ClaimedDrive::new(file, superblock, &spec)))
        }
        (Err(OpenError::Foreign { .. }), Formatting::Never) => Err(AddError::NotADrive { path }),
        (Err(OpenError::Foreign { .. }), _) => unformatted(spec, Some(file), binding),
        (Err(error), _) => Err(error.into()),
    }
}

fn unformatted(
    mut spec: DriveSpec,
    file: Option<DriveFile>,
    binding: Binding,
) -> Result<Examined, AddError> {
    // A size is for creating. Only a file that is too small to keep its own is given it.
    let own = file.as_ref().map(DriveFile::size_bytes);
    let size = own.filter(|&own| own >= MIN_DRIVE_BYTES).or(spec.size.take()).or(own);
    let size_bytes = size_to_create(&spec.path, size)?;
    file.as_ref().map_or(Ok(()), |file| check_fit(file, size_bytes))?;
    Layout::for_drive(&spec.path, size_bytes, binding.page_size)?;
    let superblock = Superblock::blank(size_bytes, Some(spec.name.clone()));
    Ok(Examined::Unformatted(Unformatted { spec, file, superblock }))
}

impl Unformatted {
    /// The identity that the drive will have.
    pub fn id(&self) -> DriveId {
        self.superblock.id
    }

    /// The drive that was here until something overwrote its first block. Blocks.
    pub fn former_id(&self) -> Option<DriveId> {
        Some(Superblock::backup(self.file.as_ref()?)?.id)
    }

    /// Whether there is a file or a device at the path already.
    pub fn exists(&self) -> bool {
        self.file.is_some()
    }

    /// Reads every byte, as [`may_hold_data`] does. Blocks, for hours on a large disk.
    pub fn require_blank(self, keep_going: impl Fn(u64, u64) -> bool) -> Result<Self, AddError> {
        let path = self.spec.path.clone();
        match &self.file {
            Some(file) if may_hold_data(file, keep_going)? => Err(AddError::NotBlank { path }),
            Some(file) if !file.is_at(&path) => Err(AddError::Replaced { path }),
            _ => Ok(self),
        }
    }

    /// Blocks.
    pub fn format(self) -> Result<ClaimedDrive, OpenError> {
        let Self { spec, file, superblock } = self;
        let file = match file {
            Some(mut file) => erase(&mut file, &superblock).map(|()| file)?,
            None => create(&spec.path, &superblock)?,
        };
        Ok(ClaimedDrive::new(file, superblock, &spec))
    }
}
