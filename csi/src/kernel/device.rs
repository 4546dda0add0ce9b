//! The block devices that the driver makes, and how it finds them again.
//!
//! The kernel holds each one's tag, so nothing that the driver stores can name the wrong device.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::{fmt, io};

use procfs::process::{FDInfo, FDTarget};

use crate::error::{Action, Error, Result};
use crate::names::Tag;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Device {
    Nbd(u32),
    Loop(u32),
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nbd(index) => write!(f, "nbd{index}"),
            Self::Loop(index) => write!(f, "loop{index}"),
        }
    }
}

impl Device {
    pub fn find(tag: Tag) -> Result<Option<Self>> {
        Self::search(|device| device.has_tag(tag))
    }

    /// The read-only loop device on top of this one.
    pub fn find_read_only_view(self) -> Result<Option<Self>> {
        Self::search(|view| Ok(view.loops_over(&self.to_string())? && view.shows("ro", "1")?))
    }

    fn search(wanted: impl Fn(Self) -> Result<bool>) -> Result<Option<Self>> {
        for entry in fs::read_dir("/sys/block").action("list /sys/block")? {
            let name = entry.action("list /sys/block")?.file_name();
            let index = |kind| name.to_str()?.strip_prefix(kind)?.parse().ok();
            let device = index("nbd").map(Self::Nbd).or_else(|| index("loop").map(Self::Loop));
            if let Some(device) = device
                && wanted(device)?
            {
                return Ok(Some(device));
            }
        }
        Ok(None)
    }

    pub fn has_tag(self, tag: Tag) -> Result<bool> {
        match self {
            Self::Nbd(_) => self.shows("backend", &tag.to_string()),
            Self::Loop(_) => self.loops_over(&tag.to_string()),
        }
    }

    /// The same, but also true of a loop device that has been detached and still has a user.
    pub fn is_backed_by(self, tag: Tag) -> Result<bool> {
        Ok(self.has_file(&tag.to_string())? || self.has_tag(tag)?)
    }

    /// Only the file's name counts, since its path depends on who looks.
    fn has_file(self, file_name: &str) -> Result<bool> {
        let path = self.attribute("loop/backing_file")?.unwrap_or_default();
        Ok(path.rsplit('/').next() == Some(file_name))
    }

    /// A device that clears itself has been detached already, and merely waits for its last user.
    fn loops_over(self, file_name: &str) -> Result<bool> {
        Ok(self.has_file(file_name)? && self.shows("loop/autoclear", "0")?)
    }

    fn shows(self, attribute: &str, value: &str) -> Result<bool> {
        Ok(self.attribute(attribute)?.is_some_and(|found| found == value))
    }

    fn attribute(self, name: &str) -> Result<Option<String>> {
        let path = format!("/sys/block/{self}/{name}");
        match fs::read(&path) {
            Ok(text) => Ok(Some(String::from_utf8_lossy(&text).trim_end().to_owned())),
            // It is not set up, or is being taken down.
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENODEV)) => {
                Ok(None)
            }
            Err(error) => Err(error).action(format!("read {path}")),
        }
    }

    pub fn path(self) -> PathBuf {
        format!("/dev/{self}").into()
    }

    /// Its major and minor number.
    pub fn number(self) -> Result<u64> {
        Ok(fs::metadata(self.path()).action(format!("find /dev/{self}"))?.rdev())
    }

    pub fn open(self) -> Result<File> {
        File::open(self.path()).action(format!("open /dev/{self}"))
    }

    /// Fails while it is mounted anywhere, also where this process cannot see.
    pub fn open_unused(self) -> Result<File> {
        match File::options().read(true).custom_flags(libc::O_EXCL).open(self.path()) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => Err(Error::Conflict(
                format!("/dev/{self} is still in use, perhaps mounted in another container"),
            )),
            opened => opened.action(format!("open /dev/{self}")),
        }
    }

    /// What keeps it from being taken down: a mount, a device on top, or a process that has it open.
    pub fn user(self) -> Result<Option<String>> {
        match self.open_unused() {
            Err(Error::Conflict(_)) => return Ok(Some("it is mounted or claimed".to_owned())),
            opened => drop(opened?),
        }
        if let Some(above) = Self::search(|other| other.has_file(&self.to_string()))? {
            return Ok(Some(format!("/dev/{above} lies on it")));
        }
        // The links are compared, because asking a file on a dead file system about itself can hang.
        let is_this = |fd: FDInfo| matches!(fd.target, FDTarget::Path(path) if path == self.path());
        let processes = procfs::process::all_processes().map_err(io::Error::other);
        let mut processes = processes.action("list the processes")?.flatten();
        let opener = processes.find(|it| it.fd().is_ok_and(|fds| fds.flatten().any(is_this)));
        Ok(opener.map(|process| {
            let program = process.stat().map(|stat| stat.comm).unwrap_or_default();
            format!("process {} ({program}) has it open", process.pid)
        }))
    }

    /// Returns once a request has reached the volume.
    pub fn wait_until_connected(self) -> Result<()> {
        #[repr(align(4096))]
        struct Sector([u8; 512]);
        let file = File::options().read(true).custom_flags(libc::O_DIRECT).open(self.path());
        let read = file.and_then(|file| file.read_exact_at(&mut Sector([0; 512]).0, 0));
        read.action(format!("read /dev/{self}"))
    }

    pub fn size_bytes(self) -> Result<u64> {
        self.open()?.seek(SeekFrom::End(0)).action(format!("measure /dev/{self}"))
    }
}
