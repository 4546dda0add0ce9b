//! Makes blank drives. This is the only code that writes to something that is not yet a drive.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use ballast_model::ids::DriveId;
use ballast_model::units::{Bytes, MIB};
use ballast_nbd::buffer::MAX_BLOCK_BYTES;
use rustix::fs::{CWD, FlockOperation, RenameFlags};
use rustix::io::Errno;

use super::layout::{BACKUP_OFFSET, MIN_DRIVE_BYTES};
use super::superblock::Superblock;
use crate::drive::device::{DriveFile, Target};
use crate::drive::error::{During, OpenError};

/// File systems, partition tables, RAID, LVM, LUKS and ZFS keep their signatures this close to
/// one end of a device or the other.
const END_BYTES: u64 = 8 * MIB;

/// Makes `path` a blank drive that belongs to no cluster, and returns its new identity. Blocks.
///
/// `size` is needed to create a file. Otherwise it resizes a file, or limits how much of a block
/// device is used, also if the device grows. Without `force`, a path that holds data or a Ballast drive is refused. A path
/// that is locked, mounted or open in another program is always refused.
pub fn format(path: &Path, size: Option<u64>, force: bool) -> Result<DriveId, OpenError> {
    format_with_progress(path, size, force, |_, _| {})
}

/// The same. While it searches for data, it tells `progress` the bytes so far and the bytes in all.
#[tracing::instrument(name = "format", skip(progress))]
pub fn format_with_progress(
    path: &Path,
    size: Option<u64>,
    force: bool,
    progress: impl Fn(u64, u64),
) -> Result<DriveId, OpenError> {
    if let Target::Missing(_) = Target::of(path)? {
        let superblock = Superblock::blank(size_to_create(path, size)?, None);
        return create(path, &superblock).map(|_| superblock.id);
    }
    let mut file = DriveFile::open(path)?;
    if !force {
        refuse_data(&file, progress)?;
    }
    let size_bytes = size_to_create(path, size.or(Some(file.size_bytes())))?;
    check_fit(&file, size_bytes)?;
    let limited = file.is_device() && size_bytes < file.size_bytes();
    let superblock = Superblock { limited, ..Superblock::blank(size_bytes, None) };
    erase(&mut file, &superblock).map(|()| superblock.id)
}

/// A file can grow, and a device cannot.
pub fn check_fit(file: &DriveFile, size_bytes: u64) -> Result<(), OpenError> {
    if file.is_device() && size_bytes > file.size_bytes() {
        let (size, actual) = (Bytes(size_bytes), Bytes(file.size_bytes()));
        return Err(OpenError::Short { path: file.path().to_owned(), size, actual });
    }
    Ok(())
}

/// Makes a file or device the blank drive that `superblock` describes, which fits it.
pub fn erase(file: &mut DriveFile, superblock: &Superblock) -> Result<(), OpenError> {
    let path = file.path().to_owned();
    file.take_over()?;
    if file.is_device() {
        for offset in [0, file.size_bytes() - END_BYTES] {
            file.write_zeros(offset, END_BYTES).during("erase", &path)?;
        }
    } else {
        file.empty(superblock.size_bytes).during("resize", &path)?;
    }
    superblock.store(file)
}

const _: () = assert!(END_BYTES <= MIN_DRIVE_BYTES);

/// The size for a new drive, if there is one and it is enough.
pub fn size_to_create(path: &Path, size: Option<u64>) -> Result<u64, OpenError> {
    let (path, needed) = (path.to_owned(), Bytes(MIN_DRIVE_BYTES));
    match size {
        None => Err(OpenError::Missing { path }),
        Some(size @ ..MIN_DRIVE_BYTES) => {
            Err(OpenError::TooSmall { path, size: Bytes(size), needed })
        }
        Some(size) => Ok(size),
    }
}

/// Creates a sparse file. It appears at `path` whole, durable and locked, or not at all.
pub fn create(path: &Path, superblock: &Superblock) -> Result<DriveFile, OpenError> {
    let file = with_draft(path, superblock, |draft| {
        match rustix::fs::renameat_with(CWD, draft, CWD, path, RenameFlags::NOREPLACE) {
            // Network file systems lack the flag. A link does not replace anything either.
            Err(Errno::INVAL) => fs::hard_link(draft, path).during("create", path),
            renamed => renamed.during("create", path),
        }
    })?;
    let absolute = std::path::absolute(path).during("create", path)?;
    let directory = File::open(absolute.parent().unwrap_or(&absolute));
    directory.and_then(|directory| directory.sync_all()).during("record the creation of", path)?;
    Ok(file)
}

/// Makes a whole drive file under another name beside `path`, and removes that name after `publish`.
pub fn with_draft(
    path: &Path,
    superblock: &Superblock,
    publish: impl FnOnce(&Path) -> Result<(), OpenError>,
) -> Result<DriveFile, OpenError> {
    let absolute = std::path::absolute(path).during("create", path)?;
    let draft = absolute.with_file_name(format!(".ballast-{}", superblock.id));
    let mut options = File::options();
    let file = options.read(true).write(true).create_new(true).mode(0o600).open(&draft);
    let file = file.during("create", path)?;
    let finish = || {
        rustix::fs::flock(&file, FlockOperation::NonBlockingLockExclusive).during("lock", path)?;
        let mut file = DriveFile::new(file, path)?;
        file.empty(superblock.size_bytes).during("set the size of", path)?;
        superblock.store(&file)?;
        publish(&draft)?;
        Ok(file)
    };
    let created = finish();
    // After a rename there is nothing left to remove.
    let _ = fs::remove_file(&draft);
    created
}

fn refuse_data(file: &DriveFile, progress: impl Fn(u64, u64)) -> Result<(), OpenError> {
    let keep_going = |searched_bytes, size_bytes| {
        progress(searched_bytes, size_bytes);
        true
    };
    let path = file.path().to_owned();
    match Superblock::load(file) {
        Err(OpenError::Foreign { .. }) if may_hold_data(file, keep_going)? => {
            Err(OpenError::HoldsData { path })
        }
        Err(OpenError::Foreign { .. }) => Ok(()),
        Err(unreadable @ OpenError::Io { .. }) => Err(unreadable),
        _ => Err(OpenError::AlreadyFormatted { path }),
    }
}

/// Reads all of the file but its holes, and is false only if every byte is zero.
///
/// `keep_going` is told the bytes so far and the bytes in all, and can end the search early.
pub fn may_hold_data(
    file: &DriveFile,
    keep_going: impl Fn(u64, u64) -> bool,
) -> Result<bool, OpenError> {
    // The backup superblock is written first, so it is all that an interrupted format leaves.
    let interrupted = Superblock::backup(file).is_some_and(|backup| backup.binding.is_none());
    let size_bytes = file.size_bytes();
    let (zeros, mut bytes) = (vec![0; MIB as usize], vec![0; MIB as usize]);
    // The far end comes first, so that a signature there is not found only after hours.
    let far_end = size_bytes.saturating_sub(END_BYTES) / MIB * MIB;
    for (start, end, before) in [(far_end, size_bytes, 0), (0, far_end, size_bytes - far_end)] {
        let mut offset = file.skip_hole(start);
        while offset < end {
            let bytes = &mut bytes[..MIB.min(end - offset) as usize];
            file.read_at(bytes, offset).during("read", file.path())?;
            if interrupted && let Some(at) = BACKUP_OFFSET.checked_sub(offset) {
                bytes.iter_mut().skip(at as usize).take(MAX_BLOCK_BYTES).for_each(|byte| *byte = 0);
            }
            if *bytes != zeros[..bytes.len()] || !keep_going(before + offset - start, size_bytes) {
                return Ok(true);
            }
            offset = file.skip_hole(offset + bytes.len() as u64);
        }
    }
    Ok(false)
}
