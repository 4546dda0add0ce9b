//! Keeps blocks allocated to the store's file, in its holes and past its end.
//!
//! Every start and every deletion of a volume needs a commit. So a store that cannot commit on a
//! full file system would keep the agent from freeing the very space that it lacks.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::FallocateFlags;

const SPARE_BYTES: u64 = 8 << 20;

pub(super) struct SpareRoom(File);

impl SpareRoom {
    pub fn of(path: &Path) -> io::Result<Self> {
        let room = Self(File::options().write(true).open(path)?);
        room.renew();
        Ok(room)
    }

    /// Follows the file's length. Where the file system is full or cannot allocate ahead, the store
    /// goes on with what it has.
    pub fn renew(&self) {
        let Ok(metadata) = self.0.metadata() else { return };
        let wanted_bytes = metadata.len() + SPARE_BYTES;
        if metadata.blocks() * 512 < wanted_bytes {
            let _ = rustix::fs::fallocate(&self.0, FallocateFlags::KEEP_SIZE, 0, wanted_bytes);
        }
    }
}
