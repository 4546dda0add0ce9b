//! Writes that begin or end within a block of the device, and so must read those blocks first.

use std::ops::Range;

use super::request::Request;
use crate::drive::device::Action;

/// For a write that covers its first or last block only in part, the one stretch of the device
/// that holds those blocks. Reading what lies between them costs less than a second command.
pub fn partial_blocks(request: &Request, block_bytes: u64) -> Option<Range<u64>> {
    let (start, end) = (request.offset, request.offset + request.buffer.len() as u64);
    let mask = block_bytes - 1;
    if request.action != Action::Write || (start | end) & mask == 0 {
        return None;
    }
    let first = if start & mask != 0 { start } else { end };
    let last = if end & mask != 0 { end } else { start };
    Some(first & !mask..(last & !mask) + block_bytes)
}

/// Completes a write's first and last block with what [`partial_blocks`] held.
pub fn fill_edges(request: &mut Request, old: &[u8], block_bytes: usize) {
    let (head, len) = (request.offset as usize % block_bytes, request.buffer.len());
    let blocks = request.buffer.blocks_mut(block_bytes);
    blocks[..head].copy_from_slice(&old[..head]);
    let tail = &mut blocks[head + len..];
    tail.copy_from_slice(&old[old.len() - tail.len()..]);
}
