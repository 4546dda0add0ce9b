//! Which groups another user is in. Everything here but [`is_root_or_own`] may block.
//!
//! The kernel records only a socket's user. That user's groups come from the user database, and
//! from the user's processes, to which a service manager or a container may have given others.

use std::ffi::CString;
use std::fs;
use std::path::{Path, PathBuf};

use nix::unistd::{Gid, Group, Uid, User, getegid, geteuid, getgrouplist, getgroups};
use procfs::FromRead;
use procfs::process::Status;

use super::sockets::Owner;

/// The account of the shipped systemd units. Only root can create it.
const SERVICE_USER: &str = "ballast";

/// The groups of an account or of a process.
struct Groups {
    primary: Gid,
    supplementary: Vec<Gid>,
}

impl Groups {
    fn contains(&self, group: Gid) -> bool {
        self.primary == group || self.supplementary.contains(&group)
    }
}

pub(super) fn is_root_or_own(uid: Uid) -> bool {
    uid.is_root() || uid == geteuid()
}

pub(super) fn is_in_own_group(owner: Owner) -> bool {
    has_groups(owner.uid, Some(owner.inode), |groups| groups.contains(getegid()))
}

/// Whether the user may run a daemon of this process's cluster, or own its files. That takes a user
/// whom this process admits, or one whose group this process was put in.
pub(super) fn is_trusted(uid: Uid, socket: Option<u32>) -> bool {
    let own = Groups { primary: getegid(), supplementary: getgroups().unwrap_or_default() };
    is_root_or_own(uid)
        || account(uid).is_some_and(|user| user.name == SERVICE_USER)
        || has_groups(uid, socket, |its| its.contains(own.primary) || own.contains(its.primary))
}

/// Whether the user's account passes `test`, or else every process that may hold `socket` does.
fn has_groups(uid: Uid, socket: Option<u32>, test: impl Fn(&Groups) -> bool) -> bool {
    listed_groups(uid).is_some_and(|groups| test(&groups))
        || socket.is_some_and(|inode| {
            let holders = possible_holders(Owner { uid, inode });
            !holders.is_empty() && holders.iter().all(test)
        })
}

fn account(uid: Uid) -> Option<User> {
    User::from_uid(uid).ok().flatten()
}

fn listed_groups(uid: Uid) -> Option<Groups> {
    let User { name, gid, .. } = account(uid)?;
    let supplementary = getgrouplist(&CString::new(name).ok()?, gid).ok()?;
    Some(Groups { primary: gid, supplementary })
}

/// The groups of the user's processes, but for those that are seen not to hold the socket. Only
/// root can see that.
fn possible_holders(owner: Owner) -> Vec<Groups> {
    let link = PathBuf::from(format!("socket:[{}]", owner.inode));
    let may_hold = |process: &Path| {
        let Ok(descriptors) = fs::read_dir(process.join("fd")) else { return process.exists() };
        descriptors.flatten().any(|entry| match fs::read_link(entry.path()) {
            Ok(target) => target == link,
            Err(error) => error.kind() == std::io::ErrorKind::PermissionDenied,
        })
    };
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten().map(|entry| entry.path());
    let holder = |process: PathBuf| {
        let (uid, groups) = parse_status(&fs::read(process.join("status")).ok()?)?;
        (uid == owner.uid && may_hold(&process)).then_some(groups)
    };
    processes.filter_map(holder).collect()
}

/// A process's effective user, and its groups. The real group counts and the effective one does
/// not, because anyone may run a set-group-ID program.
fn parse_status(status: &[u8]) -> Option<(Uid, Groups)> {
    // A process chooses its own name, which need not be UTF-8.
    let status = Status::from_read(String::from_utf8_lossy(status).as_bytes()).ok()?;
    let supplementary = status.groups.into_iter().map(Gid::from_raw).collect();
    Some((
        Uid::from_raw(status.euid),
        Groups { primary: Gid::from_raw(status.rgid), supplementary },
    ))
}

pub(super) fn user_name(uid: Uid) -> String {
    account(uid).map_or_else(|| uid.to_string(), |user| user.name)
}

pub(super) fn own_user_name() -> String {
    user_name(geteuid())
}

pub(super) fn own_group_name() -> String {
    let group = Group::from_gid(getegid()).ok().flatten();
    group.map_or_else(|| getegid().to_string(), |group| group.name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_group_id_program_does_not_make_its_user_a_member() {
        // These lines replace the same ones of a whole status.
        let lines = b"Name:\t\xff\nUid:\t7\t7\t7\t7\nGid:\t20\t30\t30\t30\nGroups:\t40 50 \n";
        let status = [&fs::read("/proc/self/status").unwrap()[..], lines].concat();
        let (uid, groups) = parse_status(&status).unwrap();
        assert_eq!(uid.as_raw(), 7);
        let is_member = [20, 30, 40, 50].map(|group| groups.contains(Gid::from_raw(group)));
        assert_eq!(is_member, [true, false, true, true]);
    }
}
