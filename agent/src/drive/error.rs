//! Why a drive could not be opened, and why a request to one failed.

use std::io;
use std::path::{Path, PathBuf};

use ballast_model::ids::{ClusterId, DriveId, SlotIndex};
use ballast_model::name::Name;
use ballast_model::units::{Bytes, PageSize};
use rustix::io::Errno;

use super::format::VERSION;

/// Why a drive could not be formatted, claimed or started.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its fields mean")]
pub enum OpenError {
    #[error("two drives are named {name}; give each its own name")]
    DuplicateName { name: Name },
    #[error("{first} and {second} are the same file or device; give each drive its own path")]
    DuplicatePath { first: PathBuf, second: PathBuf },
    #[error("{first} and {second} both hold drive {id}; leave out the copy or the second route")]
    DuplicateId { id: DriveId, first: PathBuf, second: PathBuf },
    #[error("{path} does not exist; give a size to have it created")]
    Missing { path: PathBuf },
    #[error("there is no device {path}")]
    NoSuchDevice { path: PathBuf },
    #[error("{path} is neither a regular file nor a block device")]
    WrongKind { path: PathBuf },
    #[error("{path} is too small: it needs at least {needed} and would have {size}")]
    TooSmall { path: PathBuf, size: Bytes, needed: Bytes },
    #[error(
        "{path} holds only {actual}, less than the drive's size of {size}; restore it, because in a \
         file that is merely enlarged the lost pages would read as zeros"
    )]
    Short { path: PathBuf, size: Bytes, actual: Bytes },
    #[error(
        "{path} is in use: a running agent holds it, another program has it open, or it is \
         mounted or part of another device"
    )]
    InUse { path: PathBuf },
    #[error(
        "{path} is not a Ballast drive; check the path. `ballast drive format` makes a drive of a \
         blank path, and `ballast drive format --force` would destroy whatever this one holds"
    )]
    Foreign { path: PathBuf },
    #[error("{path} holds data; check the path, because `--force` would destroy that data")]
    HoldsData { path: PathBuf },
    #[error(
        "{path} is already a Ballast drive, and an agent can use it as it is; `--force` would \
         destroy any volumes' pages on it"
    )]
    AlreadyFormatted { path: PathBuf },
    #[error(
        "{path} has drive format {version}, newer than format {VERSION} that this Ballast reads; \
         upgrade Ballast"
    )]
    NewerFormat { path: PathBuf, version: u32 },
    #[error("{path} has a damaged superblock and no sound backup of it")]
    Damaged { path: PathBuf },
    #[error("{path} belongs to another cluster, {found}, and not to {expected}")]
    OtherCluster { path: PathBuf, found: ClusterId, expected: ClusterId },
    #[error("{path} has pages of {found}, and the cluster's page size is {expected}")]
    OtherPageSize { path: PathBuf, found: PageSize, expected: PageSize },
    #[error("cannot {action} {path}: {cause}")]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
}

/// Why a path cannot be added, or a drive cannot be found.
#[derive(Debug, thiserror::Error)]
pub(crate) enum AddError {
    #[error("the agent was started without --drive-dir, so it takes no drives from the API")]
    NoDirectories,
    #[error("{path} is not an absolute path")]
    Relative { path: PathBuf },
    #[error("{path} is outside the directories that the agent's --drive-dir allows: {allowed}")]
    Outside { path: PathBuf, allowed: String },
    #[error("{path} does not exist, and is created only if formatting is allowed")]
    NotCreated { path: PathBuf },
    #[error("{path} is not a Ballast drive, and formatting it is not allowed")]
    NotADrive { path: PathBuf },
    #[error("{path} holds data, and is formatted only if overwriting is allowed")]
    NotBlank { path: PathBuf },
    #[error(
        "{path} may be a Ballast volume: it is an NBD device, or loops to FUSE or a hidden file"
    )]
    Volume { path: PathBuf },
    #[error("{path} is no device, and a file under /dev is in memory and would be lost")]
    InMemory { path: PathBuf },
    #[error("{path} was replaced while it was being opened")]
    Replaced { path: PathBuf },
    #[error("it is neither at {path} nor elsewhere in the directories for drives")]
    Absent { path: PathBuf },
    #[error("both {first} and {second} have its UUID; add it with the path of the right one")]
    Twice { first: PathBuf, second: PathBuf },
    #[error(transparent)]
    Open(#[from] OpenError),
}

/// Adds what was being done, and to what, to an error of the operating system.
pub(super) trait During<T> {
    /// `action` completes "cannot ... PATH".
    fn during(self, action: &'static str, path: &Path) -> Result<T, OpenError>;
}

impl<T, E: Into<io::Error>> During<T> for Result<T, E> {
    fn during(self, action: &'static str, path: &Path) -> Result<T, OpenError> {
        self.map_err(|cause| OpenError::Io { action, path: path.to_owned(), cause: cause.into() })
    }
}

/// Why a request to a started drive failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its fields mean")]
pub enum DriveError {
    /// No slot is free, or the file system under a sparse file has run out of space.
    #[error("drive {drive} is full")]
    Full { drive: Name },
    #[error("slot {slot} of drive {drive} does not hold the page that was asked for")]
    StaleSlot { drive: Name, slot: SlotIndex },
    #[error("drive {drive} refuses {len} bytes at offset {offset}: not within one chunk of a page")]
    BadRange { drive: Name, offset: u32, len: usize },
    #[error("drive {drive} refuses a buffer that was not made for offset {offset}")]
    Misaligned { drive: Name, offset: u32 },
    #[error("drive {drive} failed to {action}: {cause}")]
    Io { drive: Name, action: &'static str, cause: Errno },
    #[error("drive {drive} is closed")]
    Closed { drive: Name },
}
