//! Loop devices, by the requests of `linux/loop.h`.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use linux_raw_sys::loop_device::{
    LO_FLAGS_DIRECT_IO, LOOP_CLR_FD, LOOP_CONFIGURE, LOOP_CTL_GET_FREE, LOOP_SET_CAPACITY,
    loop_config,
};

use super::device::Device;
use crate::error::{Action, Result};

/// How often another process may take a free device first.
const MAX_ATTEMPTS: usize = 64;

fn checked(returned: libc::c_int) -> io::Result<u32> {
    u32::try_from(returned).map_err(|_| io::Error::last_os_error())
}

/// Makes one of the requests that take no argument.
fn ioctl(file: &File, request: u32) -> io::Result<u32> {
    // SAFETY: the descriptor is open, and these requests touch no memory of this process.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), request as _, 0) })
}

/// Puts a free loop device on `backing`. It is read-only if `backing` was opened so.
pub fn attach(backing: &File) -> Result<Device> {
    let control = File::open("/dev/loop-control").action("open /dev/loop-control")?;
    // SAFETY: a `loop_config` holds only integers, for which zero is valid.
    let mut config: loop_config = unsafe { std::mem::zeroed() };
    (config.fd, config.block_size) = (backing.as_raw_fd() as u32, 512);
    // Requests overlap, and no second cache lies under the device's own.
    config.info.lo_flags = LO_FLAGS_DIRECT_IO as u32;
    let mut attempts = 0;
    loop {
        let device =
            Device::Loop(ioctl(&control, LOOP_CTL_GET_FREE).action("find a free loop device")?);
        let file = File::options().read(true).write(true).open(device.path());
        let configured = file.and_then(|file| {
            // SAFETY: the descriptor is open, and the kernel reads one `loop_config`.
            checked(unsafe {
                libc::ioctl(file.as_raw_fd(), LOOP_CONFIGURE as _, &raw const config)
            })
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
    ioctl(&device.open()?, LOOP_SET_CAPACITY).map(drop).action(format!("grow /dev/{device}"))
}

/// The device lets go of its file once nobody has it open.
pub fn detach(device: Device) -> Result<()> {
    ioctl(&device.open()?, LOOP_CLR_FD).map(drop).action(format!("detach /dev/{device}"))
}
