//! Finds out whether another program is using a file or a device that Ballast is about to write.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use linux_raw_sys::general::{CIFS_SUPER_MAGIC, F_SETSIG, NFS_SUPER_MAGIC, SMB2_SUPER_MAGIC};
use rustix::process::{Flock, FlockType, fcntl_getlk};

/// These file systems refuse a lease whenever their server has not delegated the file.
const NETWORK_MAGICS: [u32; 3] = [NFS_SUPER_MAGIC, CIFS_SUPER_MAGIC, SMB2_SUPER_MAGIC];

/// Whether another program has locked any of its bytes, as QEMU and databases do. `flock` does not
/// see such locks.
pub fn has_record_lock(file: &File) -> bool {
    fcntl_getlk(file, &Flock::from(FlockType::WriteLock)).is_ok_and(|lock| lock.is_some())
}

/// Whether a regular file is also open or mapped elsewhere. The kernel tells only root and the
/// file's owner, by granting a write lease only to the file's sole user.
pub fn is_open_elsewhere(file: &File) -> bool {
    if rustix::fs::fstatfs(file).is_ok_and(|fs| NETWORK_MAGICS.contains(&(fs.f_type as u32))) {
        return false;
    }
    let control = |command, argument: libc::c_int| {
        // SAFETY: the descriptor is open, and these commands take an integer and touch no memory.
        match unsafe { libc::fcntl(file.as_raw_fd(), command, argument) } {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    };
    // Opening the file during the lease signals its holder. SIGURG is ignored, and SIGIO would kill.
    control(F_SETSIG as libc::c_int, libc::SIGURG)
        .and_then(|()| control(libc::F_SETLEASE, libc::F_WRLCK))
        .and_then(|()| control(libc::F_SETLEASE, libc::F_UNLCK))
        .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
}
