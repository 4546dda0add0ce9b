//! The file or block device under a drive: opened exclusively, with blocking I/O.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use ballast_model::units::CHUNK_BYTES;
use ballast_nbd::buffer::{Buffer, MAX_BLOCK_BYTES};
use ballast_tls::{GroupAccess, make_private, refuse_foreign_owner};
use linux_raw_sys::general::TMPFS_MAGIC;
use rustix::fs::{AtFlags, FallocateFlags, FlockOperation, Mode, OFlags, SeekFrom, StatxFlags};
use rustix::io::{Errno, retry_on_intr};

use super::sysfs::DeviceNumber;
use super::{discard, sharing, sysfs};
use crate::drive::error::{During, OpenError};

/// How long to wait for another holder. udev locks a device briefly after each change, and a
/// killed agent keeps its lock until the kernel has finished its last requests.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);
const LOCK_RETRY: Duration = Duration::from_millis(20);

/// What a path leads to. Two paths to one thing have equal targets.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Target {
    Device(DeviceNumber),
    File {
        device: DeviceNumber,
        inode: u64,
    },
    /// Nothing yet. A file can be created at this canonical path.
    Missing(PathBuf),
}

impl Target {
    /// Does not open the path, because opening a pipe or a character device can block or act.
    pub fn of(path: &Path) -> Result<Self, OpenError> {
        match fs::metadata(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && !path.is_symlink() => {
                Self::missing(path)
            }
            metadata => Self::existing(&metadata.during("open", path)?, path),
        }
    }

    fn existing(metadata: &Metadata, path: &Path) -> Result<Self, OpenError> {
        if metadata.file_type().is_block_device() {
            Ok(Self::Device(DeviceNumber::from_raw(metadata.rdev())))
        } else if metadata.is_file() {
            Ok(Self::File { device: DeviceNumber::from_raw(metadata.dev()), inode: metadata.ino() })
        } else {
            Err(OpenError::WrongKind { path: path.to_owned() })
        }
    }

    fn missing(path: &Path) -> Result<Self, OpenError> {
        let absolute = std::path::absolute(path).during("open", path)?;
        let (Some(directory), Some(name)) = (absolute.parent(), absolute.file_name()) else {
            return Err(OpenError::WrongKind { path: path.to_owned() });
        };
        let directory = fs::canonicalize(directory).during("find the directory of", path)?;
        // A mistyped device would otherwise become a file in memory, lost at the next boot.
        if is_for_devices(&directory) {
            return Err(OpenError::NoSuchDevice { path: path.to_owned() });
        }
        Ok(Self::Missing(directory.join(name)))
    }
}

/// A file or block device that no other agent can open while this exists.
#[derive(Debug)]
pub struct DriveFile {
    file: File,
    path: PathBuf,
    device: DeviceNumber,
    is_device: bool,
    /// Some network and FUSE file systems give every file a link count of zero.
    counts_links: bool,
    size_bytes: u64,
    block_bytes: usize,
    /// True of a file until its file system has refused to zero a range without writing it.
    allocates_zeros: AtomicBool,
}

impl DriveFile {
    /// Opens and locks a path whose [`Target`] exists, with I/O through the page cache.
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        let deadline = Instant::now() + LOCK_TIMEOUT;
        let file = loop {
            match open_locked(path) {
                Err(Errno::BUSY | Errno::WOULDBLOCK | Errno::TXTBSY)
                    if Instant::now() < deadline =>
                {
                    std::thread::sleep(LOCK_RETRY);
                }
                Err(Errno::BUSY | Errno::WOULDBLOCK | Errno::TXTBSY) => {
                    return Err(OpenError::InUse { path: path.to_owned() });
                }
                file => break file.during("open", path)?,
            }
        };
        if sysfs::backs_a_loop_device(path) {
            return Err(OpenError::InUse { path: path.to_owned() });
        }
        // The cache may hold what a failed flush left unwritten, or what another machine has changed.
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).during("open", path)?;
        Self::new(file, path)
    }

    /// Wraps a file that the caller has locked, and that is or will be at `path`.
    pub fn new(file: File, path: &Path) -> Result<Self, OpenError> {
        let metadata = file.metadata().during("examine", path)?;
        let is_device = matches!(Target::existing(&metadata, path)?, Target::Device(_));
        let device =
            DeviceNumber::from_raw(if is_device { metadata.rdev() } else { metadata.dev() });
        let size_bytes = rustix::fs::seek(&file, SeekFrom::End(0)).during("measure", path)?;
        let (path, counts_links) = (path.to_owned(), !is_device && metadata.nlink() > 0);
        let (block_bytes, allocates_zeros) = (1, AtomicBool::new(!is_device));
        Ok(Self {
            file,
            path,
            device,
            is_device,
            counts_links,
            size_bytes,
            block_bytes,
            allocates_zeros,
        })
    }

    /// Takes away other users' access to a drive that is about to serve.
    pub fn restrict_to_this_user(&self) -> Result<(), OpenError> {
        // A device's group is the system's choice, such as `disk`.
        let group = if self.is_device { GroupAccess::Kept } else { GroupAccess::IfNeeded };
        let closed =
            refuse_foreign_owner(&self.file).and_then(|()| make_private(&self.file, group));
        closed.during("keep other users out of", &self.path)
    }

    /// Makes sure that no other program has the file open, and that no other user can open it.
    pub fn take_over(&self) -> Result<(), OpenError> {
        self.require_sole_use()?;
        make_private(&self.file, GroupAccess::Kept)
            .during("keep other users out of", &self.path)?;
        // Whoever opened it under the old mode could read volumes' bytes for good.
        self.require_sole_use()
    }

    fn require_sole_use(&self) -> Result<(), OpenError> {
        // An agent that searches for a drive has each file open for a moment.
        let deadline = Instant::now() + LOCK_TIMEOUT;
        while !self.is_device && sharing::is_open_elsewhere(&self.file) {
            if Instant::now() >= deadline {
                return Err(OpenError::InUse { path: self.path.clone() });
            }
            std::thread::sleep(LOCK_RETRY);
        }
        Ok(())
    }

    /// Bypasses the page cache from now on, where that is possible and means something.
    pub fn go_direct(&mut self) {
        if self.is_in_memory() {
            return;
        }
        match self.direct_block_bytes() {
            Some(bytes) if rustix::fs::fcntl_setfl(&self.file, OFlags::DIRECT).is_ok() => {
                self.block_bytes = bytes;
            }
            _ => tracing::warn!(
                path = %self.path.display(),
                "direct I/O is refused here; using the page cache, which hides the drive's speed"
            ),
        }
    }

    fn direct_block_bytes(&self) -> Option<usize> {
        let asked = StatxFlags::DIOALIGN;
        let bytes = match rustix::fs::statx(&self.file, "", AtFlags::EMPTY_PATH, asked) {
            Ok(status) if status.stx_mask & asked.bits() != 0 => {
                status.stx_dio_offset_align.max(status.stx_dio_mem_align) as usize
            }
            _ if self.is_device => rustix::fs::ioctl_blksszget(&self.file).ok()? as usize,
            _ => MAX_BLOCK_BYTES,
        };
        (bytes.is_power_of_two() && bytes <= MAX_BLOCK_BYTES).then_some(bytes)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Sets the path that messages and reports show.
    pub fn show_as(&mut self, path: PathBuf) {
        self.path = path;
    }

    /// Whether this was opened as `path` with no symbolic link on the way. Where `/proc` is
    /// hidden, it is taken to be.
    pub fn is_at(&self, path: &Path) -> bool {
        let opened = fs::read_link(format!("/proc/self/fd/{}", self.file.as_raw_fd()));
        opened.ok().is_none_or(|opened| opened == path)
    }

    /// The size at the time of opening.
    pub fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    pub fn present_size_bytes(&self) -> Result<u64, Errno> {
        rustix::fs::seek(&self.file, SeekFrom::End(0))
    }

    /// Whether this is a file that no directory names, so that closing it destroys it.
    pub fn is_deleted(&self) -> Result<bool, Errno> {
        Ok(self.counts_links && self.file.metadata().map_err(errno)?.nlink() == 0)
    }

    /// How much of its file system a regular file takes.
    pub fn allocated_bytes(&self) -> Result<u64, Errno> {
        Ok(self.file.metadata().map_err(errno)?.blocks() * 512)
    }

    /// The size of a regular file's file system, and how much of it is free to any user. `None` if
    /// the file system has no size, like ramfs.
    pub fn file_system_space(&self) -> Result<Option<(u64, u64)>, Errno> {
        let system = rustix::fs::fstatvfs(&self.file)?;
        let bytes = |blocks: u64| blocks.saturating_mul(system.f_frsize);
        Ok((system.f_blocks > 0).then(|| (bytes(system.f_blocks), bytes(system.f_bavail))))
    }

    /// What the offset, length and address of every transfer must be a multiple of.
    pub fn block_bytes(&self) -> usize {
        self.block_bytes
    }

    pub fn is_device(&self) -> bool {
        self.is_device
    }

    /// The block device itself, or the one that holds the file.
    pub fn device(&self) -> DeviceNumber {
        self.device
    }

    /// Whether this is a file on tmpfs. Device nodes live on a tmpfs too, but their bytes do not.
    pub fn is_in_memory(&self) -> bool {
        !self.is_device
            && rustix::fs::fstatfs(&self.file).is_ok_and(|fs| fs.f_type as u32 == TMPFS_MAGIC)
    }

    pub fn read_at(&self, bytes: &mut [u8], offset: u64) -> Result<(), Errno> {
        self.file.read_exact_at(bytes, offset).map_err(errno)
    }

    pub fn write_at(&self, bytes: &[u8], offset: u64) -> Result<(), Errno> {
        self.file.write_all_at(bytes, offset).map_err(errno)
    }

    pub fn flush(&self) -> Result<(), Errno> {
        self.file.sync_data().map_err(errno)
    }

    /// Makes whole blocks read as zeros. It also allocates them, so that a later write to a
    /// sparse file does not find the file system full.
    pub fn zero(&self, offset: u64, bytes: u64) -> Result<(), Errno> {
        let result = self.zero_without_writing(offset, bytes);
        if refused(result) { self.write_zeros(offset, bytes) } else { result }
    }

    fn zero_without_writing(&self, offset: u64, bytes: u64) -> Result<(), Errno> {
        let result = self.fallocate(FallocateFlags::ZERO_RANGE, offset, bytes);
        if !refused(result) {
            return result;
        }
        self.fallocate(FallocateFlags::PUNCH_HOLE, offset, bytes)?;
        self.fallocate(FallocateFlags::empty(), offset, bytes)
    }

    /// Sets space aside in a sparse file, so that a later write does not find the file system full.
    /// It also zeroes the blocks if that takes no writing. It does nothing where neither can be done.
    pub fn allocate(&self, offset: u64, bytes: u64) -> Result<(), Errno> {
        if self.is_device {
            return Ok(());
        }
        if self.allocates_zeros() {
            let result = self.zero_without_writing(offset, bytes);
            if !refused(result) {
                return result;
            }
            self.allocates_zeros.store(false, Ordering::Relaxed);
        }
        self.fill_holes(offset, bytes)
    }

    /// Like [`Self::allocate`], and changes no byte.
    pub fn fill_holes(&self, offset: u64, bytes: u64) -> Result<(), Errno> {
        let result = self.fallocate(FallocateFlags::empty(), offset, bytes);
        if refused(result) { Ok(()) } else { result }
    }

    pub fn allocates_zeros(&self) -> bool {
        self.allocates_zeros.load(Ordering::Relaxed)
    }

    /// Makes allocations keep the old bytes, as they do on a block device.
    #[cfg(test)]
    pub fn stop_allocating_zeros(&self) {
        self.allocates_zeros.store(false, Ordering::Relaxed);
    }

    /// Makes whole blocks read as zeros in the quickest way, which may give their space back.
    pub fn erase(&self, offset: u64, bytes: u64) -> Result<(), Errno> {
        // Unlike a plain discard, this fails on a device that does not promise zeros.
        let result = self.fallocate(FallocateFlags::PUNCH_HOLE, offset, bytes);
        if refused(result) { self.zero(offset, bytes) } else { result }
    }

    /// Gives the space of whole blocks back, after which they may hold anything. Fails with
    /// `OPNOTSUPP` where that cannot be done.
    pub fn discard(&self, offset: u64, bytes: u64) -> Result<(), Errno> {
        let result = match self.is_device {
            true => retry_on_intr(|| discard::discard_blocks(&self.file, offset, bytes)),
            false => self.fallocate(FallocateFlags::PUNCH_HOLE, offset, bytes),
        };
        if refused(result) { Err(Errno::OPNOTSUPP) } else { result }
    }

    fn fallocate(&self, mode: FallocateFlags, offset: u64, bytes: u64) -> Result<(), Errno> {
        let mode = mode | FallocateFlags::KEEP_SIZE;
        retry_on_intr(|| rustix::fs::fallocate(&self.file, mode, offset, bytes))
    }

    pub fn write_zeros(&self, offset: u64, bytes: u64) -> Result<(), Errno> {
        let (zeros, end) = (Buffer::zeroed(0, CHUNK_BYTES), offset + bytes);
        (offset..end).step_by(zeros.len()).try_for_each(|at| {
            self.write_at(&zeros[..(end - at).min(CHUNK_BYTES.into()) as usize], at)
        })
    }

    /// Replaces a regular file's contents with a hole of `size_bytes`.
    pub fn empty(&mut self, size_bytes: u64) -> io::Result<()> {
        // Growing comes first, so that a size that the file system refuses costs no data.
        for length in [size_bytes.max(self.size_bytes), 0, size_bytes] {
            self.file.set_len(length)?;
        }
        self.size_bytes = size_bytes;
        Ok(())
    }

    /// The first offset from `offset` on that is not known to be in a hole, or else `u64::MAX`.
    pub fn skip_hole(&self, offset: u64) -> u64 {
        match rustix::fs::seek(&self.file, SeekFrom::Data(offset)) {
            Ok(data) => data,
            Err(Errno::NXIO) => u64::MAX,
            Err(_) => offset,
        }
    }

    /// Gives up a file's lock. The caller writes nothing afterwards.
    pub fn unlock(&self) {
        // It cannot fail on an open file, and closing would release the lock anyway.
        let _ = rustix::fs::flock(&self.file, FlockOperation::Unlock);
    }
}

impl Drop for DriveFile {
    /// A child process that is just being started shares the lock, so closing is not enough.
    fn drop(&mut self) {
        self.unlock();
    }
}

impl AsRawFd for DriveFile {
    fn as_raw_fd(&self) -> RawFd {
        self.file.as_raw_fd()
    }
}

/// Whether `fallocate` lacks the mode here.
fn refused(result: Result<(), Errno>) -> bool {
    matches!(result, Err(Errno::OPNOTSUPP | Errno::INVAL | Errno::NOSYS))
}

fn is_for_devices(directory: &Path) -> bool {
    directory.starts_with("/dev") && !directory.starts_with("/dev/shm")
}

fn open_locked(path: &Path) -> Result<File, Errno> {
    // On a block device O_EXCL fails if it is mounted or claimed. Linux ignores it on a file.
    let file =
        rustix::fs::open(path, OFlags::RDWR | OFlags::CLOEXEC | OFlags::EXCL, Mode::empty())?;
    let file = File::from(file);
    // This comes first, because NFS and SMB turn the lock below into a record lock.
    if sharing::has_record_lock(&file) {
        return Err(Errno::BUSY);
    }
    rustix::fs::flock(&file, FlockOperation::NonBlockingLockExclusive)?;
    // udev handles no event of a disk while it is locked, and O_EXCL keeps other agents out.
    if file.metadata().map_err(errno)?.file_type().is_block_device() {
        rustix::fs::flock(&file, FlockOperation::Unlock)?;
    }
    Ok(file)
}

/// A transfer that ends early has no error number of its own.
fn errno(error: io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap_or(Errno::IO)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_are_not_created_among_device_nodes() {
        let directories = ["/dev", "/dev/disk/by-id", "/dev/shm/demo", "/devel"];
        assert_eq!(directories.map(Path::new).map(is_for_devices), [true, true, false, false]);
    }

    #[test]
    fn a_file_counts_as_deleted_only_if_it_has_lost_its_links() {
        let open = |file| DriveFile::new(file, Path::new("scratch")).unwrap();
        assert_eq!(open(tempfile::tempfile().unwrap()).is_deleted(), Ok(false));
        let (file, path) = tempfile::NamedTempFile::new().unwrap().into_parts();
        let file = open(file);
        assert_eq!(file.is_deleted(), Ok(false));
        drop(path);
        assert_eq!(file.is_deleted(), Ok(true));
    }

    #[test]
    fn written_zeros_cover_the_range_and_no_more() {
        let file = DriveFile::new(tempfile::tempfile().unwrap(), Path::new("scratch")).unwrap();
        let mut bytes = vec![7; 2 << 20];
        file.write_at(&bytes, 0).unwrap();
        file.write_zeros(4096, 1028 << 10).unwrap();
        file.read_at(&mut bytes, 0).unwrap();
        let runs = bytes.chunk_by(|a, b| a == b).map(|run| (run[0], run.len()));
        assert_eq!(Vec::from_iter(runs), [(7, 4096), (0, 1028 << 10), (7, 1016 << 10)]);
    }
}
