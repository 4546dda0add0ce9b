//! Decides what a path that is to be added holds, and whether it may be formatted.
//!
//! Examining writes nothing. The path stays locked from then until it is formatted or given up, so
//! what is formatted is what was examined. A Ballast drive is never formatted here.

use std::path::{Path, PathBuf};

use ballast_model::ids::DriveId;
use ballast_model::units::CHUNK_BYTES;

use super::claim::{ClaimedDrive, check_drive};
use super::error::{AddError, During, OpenError};
use super::file::{DriveFile, Target};
use super::format::{check_fit, create, erase, may_hold_data, size_to_create};
use super::spec::DriveSpec;
use super::superblock::{Binding, Layout, MIN_DRIVE_BYTES, Superblock, TABLE_OFFSET};
use ballast_nbd::buffer::Buffer;

/// What may be written over.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Formatting {
    Never,
    IfBlank,
    Overwrite,
}

pub(crate) enum Examined {
    /// A drive that is blank or belongs to the cluster.
    Drive(ClaimedDrive),
    Unformatted(Unformatted),
}

/// A path that is no drive and has not been touched. With [`Formatting::IfBlank`] it may be formatted
/// only after [`Unformatted::require_blank`].
pub(crate) struct Unformatted {
    spec: DriveSpec,
    /// `None` for a file that is to be created.
    file: Option<DriveFile>,
    superblock: Superblock,
}

/// Locks and examines the path of `spec`, which has no symbolic links. Blocks.
pub(crate) fn examine(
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

    /// Reads all of it, with `go_on` as [`may_hold_data`] takes it. Blocks, for hours on a large disk.
    pub fn require_blank(self, go_on: impl Fn(u64, u64) -> bool) -> Result<Self, AddError> {
        let path = self.spec.path.clone();
        match &self.file {
            Some(file) if may_hold_data(file, go_on)? => Err(AddError::NotBlank { path }),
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

impl ClaimedDrive {
    pub(crate) fn path(&self) -> &Path {
        self.file.path()
    }

    /// Has the drive reported under `path`, which leads to it through symbolic links.
    pub(crate) fn shown_as(mut self, path: PathBuf) -> Self {
        self.file.show_as(path);
        self
    }

    /// Whether any slot has a label, sound or not. Blocks.
    pub(crate) fn holds_pages(&self) -> Result<bool, OpenError> {
        let Some(binding) = self.superblock.binding else { return Ok(false) };
        let layout = Layout::for_drive(self.path(), self.superblock.size_bytes, binding.page_size)?;
        let (zeros, mut labels) = (Buffer::zeroed(0, CHUNK_BYTES), Buffer::zeroed(0, CHUNK_BYTES));
        for offset in (TABLE_OFFSET..layout.slots_offset).step_by(CHUNK_BYTES as usize) {
            self.file.read_at(&mut labels, offset).during("read the labels of", self.path())?;
            if *labels != *zeros {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
