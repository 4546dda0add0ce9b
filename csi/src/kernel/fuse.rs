//! A FUSE mount that is in no mount table.
//!
//! It lasts as long as a file of it is open. So it needs no mount point or propagation, a crash
//! leaves nothing behind, and detaching the loop device that holds the file ends it.

use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::fs::{Mode, OFlags, openat};
use rustix::mount::{
    FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsconfig_set_flag,
    fsconfig_set_string, fsmount, fsopen,
};

use crate::error::{Action, Result};

pub struct Mount(OwnedFd);

impl Mount {
    /// Also returns the channel on which the kernel sends the mount's requests.
    pub fn new() -> Result<(Self, OwnedFd)> {
        let channel = File::options().read(true).write(true).open("/dev/fuse");
        let channel = OwnedFd::from(channel.action("open /dev/fuse")?);
        let mount = || {
            let context = fsopen("fuse", FsOpenFlags::FSOPEN_CLOEXEC)?;
            let fd = channel.as_raw_fd().to_string();
            let options =
                [("fd", &*fd), ("rootmode", "40000"), ("user_id", "0"), ("group_id", "0")];
            for (key, value) in options {
                fsconfig_set_string(&context, key, value)?;
            }
            // Asking a loop device about itself reaches the file, whichever user asks.
            fsconfig_set_flag(&context, "allow_other")?;
            fsconfig_create(&context)?;
            fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())
        };
        Ok((Self(mount().action("mount FUSE")?), channel))
    }

    /// Waits until the channel is served or closed.
    pub fn open(self, name: &str) -> Result<File> {
        let flags = OFlags::RDWR | OFlags::DIRECT | OFlags::CLOEXEC;
        openat(&self.0, name, flags, Mode::empty()).map(File::from).action("open the bridge's file")
    }
}
