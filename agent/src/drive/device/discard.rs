//! The discard request of block devices, which many take although they cannot zero by unmapping.
#![allow(unsafe_code)]

use std::fs::File;

use rustix::io::Errno;
use rustix::ioctl::{Opcode, Setter, ioctl, opcode};

const BLKDISCARD: Opcode = opcode::none(0x12, 119);

pub fn discard_blocks(device: &File, offset: u64, bytes: u64) -> Result<(), Errno> {
    // SAFETY: BLKDISCARD reads a start and a length, each of 64 bits, and writes no memory.
    unsafe { ioctl(device, Setter::<BLKDISCARD, [u64; 2]>::new([offset, bytes])) }
}
