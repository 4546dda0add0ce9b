//! Loop devices, by the requests of `linux/loop.h`.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use super::device::Device;
use crate::error::{Action, Result};

const CLEAR_FD: libc::Ioctl = 0x4C01;
const SET_CAPACITY: libc::Ioctl = 0x4C07;
const CONFIGURE: libc::Ioctl = 0x4C0A;
const GET_FREE: libc::Ioctl = 0x4C82;

/// Requests overlap, and no second cache lies under the device's own.
const DIRECT_IO: u32 = 16;

/// How often another process may take a free device first.
const MAX_ATTEMPTS: usize = 64;

/// `struct loop_config`, with the fields that stay zero run together.
#[repr(C)]
struct Config {
    fd: u32,
    block_bytes: u32,
    before_flags: [u32; 13],
    flags: u32,
    after_flags: [u64; 30],
}

const _: () = assert!(size_of::<Config>() == 304);

fn checked(returned: libc::c_int) -> io::Result<u32> {
    u32::try_from(returned).map_err(|_| io::Error::last_os_error())
}

/// Makes one of the requests that take no argument.
fn ask(file: &File, request: libc::Ioctl) -> io::Result<u32> {
    // SAFETY: the descriptor is open, and these requests touch no memory of this process.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), request, 0) })
}

/// Puts a free loop device on `backing`. It is read-only if `backing` was opened so.
pub fn attach(backing: &File) -> Result<Device> {
    let control = File::open("/dev/loop-control").action("open /dev/loop-control")?;
    let config = Config {
        fd: backing.as_raw_fd() as u32,
        block_bytes: 512,
        before_flags: [0; 13],
        flags: DIRECT_IO,
        after_flags: [0; 30],
    };
    let mut attempts = 0;
    loop {
        let device = Device::Loop(ask(&control, GET_FREE).action("find a free loop device")?);
        let file = File::options().read(true).write(true).open(device.path());
        let configured = file.and_then(|file| {
            // SAFETY: the descriptor is open, and the kernel reads one `loop_config`, whose size
            // and layout `config` has.
            checked(unsafe { libc::ioctl(file.as_raw_fd(), CONFIGURE, &raw const config) })
        });
        attempts += 1;
        match configured.as_ref().map_err(io::Error::raw_os_error) {
            Err(Some(libc::EBUSY | libc::ENXIO)) if attempts < MAX_ATTEMPTS => {}
            _ => return configured.map(|_| device).action(format!("set up /dev/{device}")),
        }
    }
}

/// Gives the device the size that its file has now.
pub fn refresh_size(device: Device) -> Result<()> {
    ask(&device.open()?, SET_CAPACITY).map(drop).action(format!("grow /dev/{device}"))
}

/// The device lets go of its file once nobody has it open.
pub fn detach(device: Device) -> Result<()> {
    ask(&device.open()?, CLEAR_FD).map(drop).action(format!("detach /dev/{device}"))
}
