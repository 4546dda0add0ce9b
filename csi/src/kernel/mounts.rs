//! Mounts, made by system calls: no flag or path passes through a program.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::{fs, io};

use linux_raw_sys::general::mount_attr;
use procfs::process::MountInfo;
use rustix::fs::{CWD, makedev};
use rustix::mount::{MountAttrFlags, MountFlags, MoveMountFlags, OpenTreeFlags, UnmountFlags};

use super::device::Device;
use crate::capability::FileSystem;
use crate::error::{Action, Result};

/// The flags that belong to no one file system: the word that sets each, and the one that clears it.
const GENERAL_FLAGS: [(&str, &str, MountFlags); 11] = [
    ("ro", "rw", MountFlags::RDONLY),
    ("nosuid", "suid", MountFlags::NOSUID),
    ("nodev", "dev", MountFlags::NODEV),
    ("noexec", "exec", MountFlags::NOEXEC),
    ("sync", "async", MountFlags::SYNCHRONOUS),
    ("dirsync", "nodirsync", MountFlags::DIRSYNC),
    ("noatime", "atime", MountFlags::NOATIME),
    ("nodiratime", "diratime", MountFlags::NODIRATIME),
    ("relatime", "norelatime", MountFlags::RELATIME),
    ("strictatime", "nostrictatime", MountFlags::STRICTATIME),
    ("lazytime", "nolazytime", MountFlags::LAZYTIME),
];

/// Words that mean something in fstab only.
const FSTAB_ONLY_FLAGS: [&str; 3] = ["defaults", "_netdev", "nofail"];

/// A user's mount flags, sorted as the kernel wants them.
#[derive(Debug, PartialEq, Eq)]
pub struct Options {
    general: MountFlags,
    /// For the file system, which refuses what it does not know.
    data: Vec<String>,
}

impl Options {
    /// No flag undoes `read_only`.
    pub fn new(flags: &[String], read_only: bool) -> Self {
        let (mut general, mut data) = (MountFlags::empty(), Vec::new());
        for flag in flags.iter().filter(|flag| !FSTAB_ONLY_FLAGS.contains(&flag.as_str())) {
            match GENERAL_FLAGS.iter().find(|(set, clear, _)| flag == set || flag == clear) {
                Some(&(set, _, bit)) => general.set(bit, flag == set),
                None => data.push(flag.clone()),
            }
        }
        if read_only {
            general |= MountFlags::RDONLY;
        }
        Self { general, data }
    }

    pub fn is_read_only(&self) -> bool {
        self.general.contains(MountFlags::RDONLY)
    }

    /// What a bind mount can forbid beyond its source.
    fn restrictions(&self) -> MountAttrFlags {
        let pairs = [
            (MountFlags::RDONLY, MountAttrFlags::MOUNT_ATTR_RDONLY),
            (MountFlags::NOSUID, MountAttrFlags::MOUNT_ATTR_NOSUID),
            (MountFlags::NODEV, MountAttrFlags::MOUNT_ATTR_NODEV),
            (MountFlags::NOEXEC, MountAttrFlags::MOUNT_ATTR_NOEXEC),
        ];
        pairs.into_iter().filter(|pair| self.general.contains(pair.0)).map(|pair| pair.1).collect()
    }
}

pub fn mount(device: Device, at: &Path, kind: FileSystem, options: &Options) -> Result<()> {
    let mounted = CString::new(options.data.join(",")).map_err(io::Error::from).and_then(|data| {
        Ok(rustix::mount::mount(device.path(), at, kind.name(), options.general, &*data)?)
    });
    mounted.action(format!(
        "mount /dev/{device} as {kind} at {} (the kernel's log names a bad flag or any damage)",
        at.display()
    ))
}

/// Shows `source` at `at` too. The mount is restricted before it appears, because a later change
/// would not reach the copies that propagate to the host.
pub fn bind(source: &Path, at: &Path, options: &Options) -> Result<()> {
    let bind = || {
        let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
        let tree = rustix::mount::open_tree(CWD, source, flags)?;
        restrict(&tree, options.restrictions())?;
        let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH;
        io::Result::Ok(rustix::mount::move_mount(&tree, "", CWD, at, flags)?)
    };
    bind().action(format!("bind {} to {}", source.display(), at.display()))
}

fn restrict(tree: &OwnedFd, restrictions: MountAttrFlags) -> io::Result<()> {
    let attr_set = restrictions.bits().into();
    let attributes = mount_attr { attr_set, attr_clr: 0, propagation: 0, userns_fd: 0 };
    // SAFETY: the descriptor is open, and the kernel only reads the string and the attributes,
    // whose size it is given.
    let returned = unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            tree.as_raw_fd(),
            c"".as_ptr(),
            libc::AT_EMPTY_PATH,
            &raw const attributes,
            size_of_val(&attributes),
        )
    };
    if returned == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

pub fn unmount(at: &Path) -> Result<()> {
    rustix::mount::unmount(at, UnmountFlags::NOFOLLOW).action(format!("unmount {}", at.display()))
}

/// The device number of the topmost mount at a path without links. It asks the mount table,
/// because a file system that has shut down fails even `stat`.
pub fn mounted_at(path: &Path) -> Result<Option<u64>> {
    Ok(find_in(&fs::read("/proc/self/mountinfo").action("read the mount table")?, path))
}

fn find_in(table: &[u8], path: &Path) -> Option<u64> {
    // procfs leaves the kernel's escapes in a path, and refuses a whole table that is not UTF-8.
    let escape = |text: String, c: char| text.replace(c, &format!("\\{:03o}", c as u8));
    let escaped = ['\\', ' ', '\t', '\n'].into_iter().fold(path.display().to_string(), escape);
    let table = String::from_utf8_lossy(table);
    let mut mounts = table.lines().rev().flat_map(MountInfo::from_line);
    let mount = mounts.find(|mount| mount.mount_point.as_os_str() == escaped.as_str())?;
    let (major, minor) = mount.majmin.split_once(':')?;
    Some(makedev(major.parse().ok()?, minor.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_word_on_a_flag_counts_and_none_undoes_read_only() {
        let flags = ["ro", "noatime", "defaults", "rw", "discard", "bind"].map(String::from);
        let data = vec!["discard".to_owned(), "bind".to_owned()];
        assert_eq!(Options::new(&flags, false), Options { general: MountFlags::NOATIME, data });
        assert!(Options::new(&flags, true).is_read_only());
    }

    #[test]
    fn the_topmost_mount_at_exactly_that_path_is_found() {
        let table = b"1 0 7:1 / /a\\040b rw - ext4 /dev/loop1 rw\n\
                      2 1 43:32 / /a\\040b rw - xfs /dev/nbd1 rw\n\
                      3 2 0:5 /c /a\\040b/\xff rw - tmpfs none rw\n";
        assert_eq!(find_in(table, Path::new("/a b")), Some(makedev(43, 32)));
        assert_eq!(find_in(table, Path::new("/a")), None);
        assert_eq!(find_in(table, Path::new("/c")), None);
    }
}
