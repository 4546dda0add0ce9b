//! The outside programs that make, check and grow file systems. None is run through a shell.

use std::io;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::capability::FileSystem;
use crate::error::{Action, Result};
use crate::kernel::device::Device;

/// How much of what a program printed goes into an error.
const MAX_OUTPUT_CHARS: usize = 1000;

/// e2fsck's exit codes below this mean that the file system is sound now.
const UNCORRECTED: i32 = 4;

pub fn run(command: &mut Command) -> Result<()> {
    run_allowing(command, |code| code == 0)
}

fn run_allowing(command: &mut Command, is_success: impl Fn(i32) -> bool) -> Result<()> {
    let outcome = command.stdin(Stdio::null()).output().and_then(|output| {
        if output.status.code().is_some_and(is_success) {
            return Ok(());
        }
        let text = [output.stderr, output.stdout].concat();
        let text = String::from_utf8_lossy(&text);
        Err(io::Error::other(format!("{}: {:.MAX_OUTPUT_CHARS$}", output.status, text.trim())))
    });
    outcome.action(format!("run {}", command.get_program().display()))
}

/// Makes a file system that fills the sparse file `image`.
pub fn make(kind: FileSystem, image: &Path, size_bytes: u64) -> Result<()> {
    let mut command = Command::new(format!("mkfs.{kind}"));
    // Sizes are given, because the defaults follow the disk that the image happens to be on.
    match kind {
        FileSystem::Ext4 => {
            command.args(["-q", "-F", "-b", "4096", "-m", "0", "-E", "lazy_journal_init=1"])
        }
        FileSystem::Xfs => {
            // A recent mkfs.xfs turns this on, and kernels before 5.19 cannot mount the result.
            command.args(["-i", "nrext64=0"]);
            command.args(["-q", "-s", "size=512", "-d", &format!("file,size={size_bytes}")])
        }
    };
    run(command.arg(image))
}

/// Repairs what needs no decision, and fails on other damage. XFS does both as it is mounted.
pub fn check(kind: FileSystem, device: Device) -> Result<()> {
    match kind {
        FileSystem::Ext4 => {
            run_allowing(Command::new("e2fsck").arg("-p").arg(device.path()), |code| {
                code < UNCORRECTED
            })
        }
        FileSystem::Xfs => Ok(()),
    }
}

/// Grows a mounted file system to fill its device.
pub fn grow(kind: FileSystem, device: Device, mounted_at: &Path) -> Result<()> {
    match kind {
        FileSystem::Ext4 => run(Command::new("resize2fs").arg(device.path())),
        FileSystem::Xfs => run(Command::new("xfs_growfs").arg("-d").arg(mounted_at)),
    }
}
