//! Reusable buffers that suit direct I/O.
//!
//! A buffer's bytes sit at the same offset from a 4 KiB boundary in memory as they do on the
//! drive. A request at any alignment can therefore be widened to whole blocks in place.

use std::cell::RefCell;
use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::LazyLock;

use ballast_model::units::CHUNK_BYTES;
use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;

/// The largest block size, and memory alignment, that a drive may ask for.
pub const MAX_BLOCK_BYTES: usize = 4096;

/// Buffers come in powers of two from one block to one chunk.
const CLASSES: usize = (CHUNK_BYTES as usize / MAX_BLOCK_BYTES).ilog2() as usize + 1;

/// How much each thread keeps for reuse in each class.
const KEPT_BYTES_PER_CLASS: usize = 16 << 20;

thread_local! {
    static FREE: RefCell<[Vec<Vec<u8>>; CLASSES]> =
        const { RefCell::new([const { Vec::new() }; CLASSES]) };
}

const HUGE_PAGE_BYTES: usize = 2 << 20;

/// How much is set aside in huge pages. It takes memory only once it is used, and then for good.
const HUGE_BYTES: usize = 32 << 20;

/// Chunks in huge pages. A drive takes one as a single stretch of memory, where it would otherwise
/// have 128 pages to pin and to gather.
static HUGE_CHUNKS: LazyLock<Mutex<Vec<&'static mut [u8]>>> = LazyLock::new(|| {
    let Ok(map) = MmapMut::map_anon(HUGE_BYTES + HUGE_PAGE_BYTES) else { return Mutex::default() };
    // Where the kernel refuses, these are ordinary pages.
    let _ = map.advise(Advice::HugePage);
    let memory = &mut Box::leak(Box::new(map))[..];
    let address = memory.as_ptr().addr();
    let aligned = &mut memory[address.next_multiple_of(HUGE_PAGE_BYTES) - address..][..HUGE_BYTES];
    Mutex::new(aligned.chunks_exact_mut(CHUNK_BYTES as usize).rev().collect())
});

enum Memory {
    /// A block longer than its class, so that it can be aligned.
    Heap(Vec<u8>),
    Huge(&'static mut [u8]),
}

impl Default for Memory {
    fn default() -> Self {
        Self::Heap(Vec::new())
    }
}

impl Memory {
    fn take(class_bytes: usize) -> Self {
        if class_bytes == CHUNK_BYTES as usize
            && let Some(chunk) = HUGE_CHUNKS.lock().pop()
        {
            return Self::Huge(chunk);
        }
        let kept = FREE.with_borrow_mut(|free| free.get_mut(class_of(class_bytes))?.pop());
        Self::Heap(kept.unwrap_or_else(|| vec![0; class_bytes + MAX_BLOCK_BYTES]))
    }

    fn bytes(&self) -> &[u8] {
        match self {
            Self::Heap(bytes) => bytes,
            Self::Huge(bytes) => bytes,
        }
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Heap(bytes) => bytes,
            Self::Huge(bytes) => bytes,
        }
    }
}

/// Bytes on their way to or from a drive. They keep their address when the buffer is moved.
#[derive(Default)]
pub struct Buffer {
    memory: Memory,
    start: usize,
    len: usize,
}

impl Buffer {
    /// Room for the `len` bytes at `offset`, which lie within one chunk.
    ///
    /// It holds whatever an earlier request left in it, so fill all of it before it goes anywhere.
    pub fn for_range(offset: u64, len: u32) -> Self {
        let (head, len) = (offset as usize % MAX_BLOCK_BYTES, len as usize);
        let class_bytes = (head + len).next_power_of_two().max(MAX_BLOCK_BYTES);
        let memory = Memory::take(class_bytes);
        let address = memory.bytes().as_ptr().addr();
        let start = address.next_multiple_of(MAX_BLOCK_BYTES) - address + head;
        Self { memory, start, len }
    }

    /// `len` zeros for `offset`.
    pub fn zeroed(offset: u64, len: u32) -> Self {
        let mut buffer = Self::for_range(offset, len);
        buffer.fill(0);
        buffer
    }

    /// A copy of `bytes` for `offset`.
    pub fn copy_of(offset: u64, bytes: &[u8]) -> Self {
        let mut buffer = Self::for_range(offset, bytes.len() as u32);
        buffer.copy_from_slice(bytes);
        buffer
    }

    /// The bytes widened at both ends to whole blocks of `block_bytes`, a power of two up to
    /// [`MAX_BLOCK_BYTES`].
    pub fn blocks_mut(&mut self, block_bytes: usize) -> &mut [u8] {
        let head = self.as_ptr().addr() % block_bytes;
        let first = self.start - head;
        &mut self.memory.bytes_mut()[first..first + (head + self.len).next_multiple_of(block_bytes)]
    }
}

fn class_of(class_bytes: usize) -> usize {
    (class_bytes / MAX_BLOCK_BYTES).ilog2() as usize
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let memory = match std::mem::take(&mut self.memory) {
            Memory::Heap(memory) => memory,
            Memory::Huge(chunk) => return HUGE_CHUNKS.lock().push(chunk),
        };
        let Some(class_bytes) = memory.len().checked_sub(MAX_BLOCK_BYTES) else { return };
        // While a thread ends its list may be gone already; the memory is then simply freed.
        let _ = FREE.try_with(|free| {
            if let Some(list) = free.borrow_mut().get_mut(class_of(class_bytes))
                && list.len() * class_bytes < KEPT_BYTES_PER_CLASS
            {
                list.push(memory);
            }
        });
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory.bytes()[self.start..self.start + self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory.bytes_mut()[self.start..self.start + self.len]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Buffer({} bytes)", self.len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn odd_ranges_widen_to_aligned_blocks_in_place() {
        let mut buffer = Buffer::copy_of(8192 + 4000, &[7; 200]);
        let blocks = buffer.blocks_mut(4096);
        assert_eq!((blocks.as_ptr().addr() % 4096, blocks.len()), (0, 8192));
        assert_eq!(blocks[4000..4200], [7; 200]);
        assert_eq!(buffer.blocks_mut(512).len(), 1024);
    }

    #[test]
    fn chunks_are_aligned_and_apart_within_the_huge_pages_and_beyond() {
        let (offset, len) = (100, CHUNK_BYTES - 100);
        let filled = |number| Buffer::copy_of(offset, &vec![number; len as usize]);
        let count = (HUGE_BYTES / CHUNK_BYTES as usize + 2) as u8;
        for (mut buffer, number) in Vec::from_iter((0..count).map(filled)).into_iter().zip(0..) {
            assert_eq!((buffer[0], buffer[len as usize - 1]), (number, number));
            let blocks = buffer.blocks_mut(4096);
            assert_eq!((blocks.as_ptr().addr() % 4096, blocks.len()), (0, CHUNK_BYTES as usize));
        }
    }

    #[test]
    fn a_dropped_buffer_is_reused() {
        let address = Buffer::copy_of(0, &[7; 4096]).as_ptr();
        let reused = Buffer::for_range(0, 100);
        assert_eq!((reused.as_ptr(), reused[0]), (address, 7));
    }
}
