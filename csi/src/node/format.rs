//! Finds a volume's file system, and gives one to a volume that is blank.
//!
//! A volume is blank only if every byte of it is known to be zero. Formatting is all or nothing,
//! wherever it is cut short and whichever node tries next:
//!
//! 1. mkfs works on a sparse image on this node.
//! 2. A marker is flushed to the sector in which the file system will have its signature.
//! 3. The rest of the image is copied and flushed.
//! 4. The real sector replaces the marker.
//!
//! While the marker is there nothing can mount the volume, so it holds nobody's data.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use ballast_model::ids::VolumeId;
use ballast_nbd::client::Client;
use futures::future::try_join_all;
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;
use tokio::runtime::Handle;

use super::programs;
use crate::capability::FileSystem;
use crate::error::{Action, Error, Result};

const SECTOR_BYTES: u64 = 512;

/// The start of a volume, which holds every signature.
const HEAD_BYTES: u64 = 4096;

/// The largest image, which any likely disk can hold as a sparse file. On a larger volume the file
/// system grows once it is mounted.
pub const MAX_IMAGE_BYTES: u64 = 4 << 40;

/// The longest range that one request asks about or zeroes.
const MAX_SPAN_BYTES: u64 = 1 << 30;

/// The unit of reading and copying, and how many writes overlap.
const PIECE_BYTES: u64 = 256 << 10;
const MAX_WRITES: usize = 32;

const FILE_SYSTEMS: [FileSystem; 2] = [FileSystem::Ext4, FileSystem::Xfs];

/// A file system's magic number, and where it is.
fn signature(kind: FileSystem) -> (&'static [u8], u64) {
    match kind {
        FileSystem::Ext4 => (&[0x53, 0xEF], 1080),
        FileSystem::Xfs => (b"XFSB", 0),
    }
}

fn signature_sector(kind: FileSystem) -> u64 {
    signature(kind).1 / SECTOR_BYTES * SECTOR_BYTES
}

/// It names the volume, so that a copy in another volume is data like any other.
fn marker(volume: VolumeId) -> Vec<u8> {
    let mut sector = format!("Ballast is formatting {volume}\n").into_bytes();
    sector.resize(SECTOR_BYTES as usize, 0);
    sector
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

fn pieces(range: Range<u64>) -> impl Iterator<Item = (u64, u32)> {
    let end = range.end;
    range.step_by(PIECE_BYTES as usize).map(move |at| (at, (end - at).min(PIECE_BYTES) as u32))
}

/// What the start of a volume shows.
#[derive(Debug, PartialEq, Eq)]
enum Head {
    /// The marker, at this offset.
    Unfinished(u64),
    Holds(FileSystem),
    /// No signature, or more than one.
    Unknown,
}

impl Head {
    fn of(head: &[u8], volume: VolumeId) -> Self {
        let has =
            |bytes: &[u8], at: u64| head.get(at as usize..).is_some_and(|it| it.starts_with(bytes));
        if let Some(at) =
            FILE_SYSTEMS.map(signature_sector).into_iter().find(|&at| has(&marker(volume), at))
        {
            return Self::Unfinished(at);
        }
        let mut found =
            FILE_SYSTEMS.into_iter().filter(|&kind| has(signature(kind).0, signature(kind).1));
        match (found.next(), found.next()) {
            (Some(kind), None) => Self::Holds(kind),
            _ => Self::Unknown,
        }
    }
}

/// A volume that has no device yet. Its calls block.
pub struct Contents {
    pub client: Client,
    pub volume: VolumeId,
    pub runtime: Handle,
}

impl Contents {
    /// After a machine's crash a volume's first flush can fail, for writes of an earlier user.
    /// That error must not reach the next user, whose file system would shut down.
    pub fn clear_old_flush_error(&self) -> Result<()> {
        self.flush().or_else(|error| {
            tracing::warn!(%error, "the last user's unflushed writes may be lost");
            self.flush()
        })
    }

    /// Readies the volume for use as a raw device, so that the marker never sits among data.
    pub fn prepare_raw(&self) -> Result<()> {
        match self.head()? {
            Head::Unfinished(at) => self.undo(at),
            Head::Holds(_) | Head::Unknown => Ok(()),
        }
    }

    /// Returns the volume's file system, which it makes with an image in `scratch` if need be.
    pub fn prepare(&self, wanted: Option<FileSystem>, scratch: &Path) -> Result<FileSystem> {
        let refuse = |what: String| Err(Error::Conflict(format!("{what}; nothing was changed")));
        match (self.head()?, wanted) {
            (Head::Holds(found), Some(wanted)) if found != wanted => {
                return refuse(format!("the volume holds {found}, and {wanted} was asked for"));
            }
            (Head::Holds(found), _) => return Ok(found),
            (Head::Unknown, _) if !self.is_blank()? => {
                return refuse("the volume holds data that is neither ext4 nor xfs".to_owned());
            }
            (Head::Unknown, _) => {}
            (Head::Unfinished(at), _) => self.undo(at)?,
        }
        let kind = wanted.unwrap_or_default();
        self.format(kind, scratch)?;
        tracing::info!(%kind, "formatted");
        Ok(kind)
    }

    fn format(&self, kind: FileSystem, scratch: &Path) -> Result<()> {
        let size_bytes = self.client.size_bytes().min(MAX_IMAGE_BYTES) / HEAD_BYTES * HEAD_BYTES;
        let making = format!("make an image in {}", scratch.display());
        let image = tempfile::NamedTempFile::new_in(scratch).action(&making)?;
        image.as_file().set_len(size_bytes).action(&making)?;
        programs::make(kind, image.path(), size_bytes)?;

        let (image, at) = (image.as_file(), signature_sector(kind));
        let mut sector = [0; SECTOR_BYTES as usize];
        image.read_exact_at(&mut sector, at).action(&making)?;
        let marker = marker(self.volume);
        image.write_all_at(&marker, at).action(&making)?;

        self.commit(at, &marker)?;
        self.copy(image)?;
        self.flush()?;
        self.commit(at, &sector)
    }

    /// Zeros are there already, and writing them would take space.
    fn copy(&self, image: &File) -> Result<()> {
        let mut batch = Vec::new();
        let mut from = 0;
        while let Some(range) = next_data(image, from).action("read the image")? {
            from = range.end;
            for (at, len) in pieces(range) {
                let mut data = vec![0; len as usize];
                image.read_exact_at(&mut data, at).action("read the image")?;
                if !is_zero(&data) {
                    batch.push((at, data));
                }
                if batch.len() == MAX_WRITES {
                    self.write_all(&std::mem::take(&mut batch))?;
                }
            }
        }
        self.write_all(&batch)
    }

    fn write_all(&self, batch: &[(u64, Vec<u8>)]) -> Result<()> {
        let writes = batch.iter().map(|(at, data)| self.client.write(*at, data));
        Ok(self.runtime.block_on(try_join_all(writes)).map(drop)?)
    }

    fn head(&self) -> Result<Head> {
        let len = self.client.size_bytes().min(HEAD_BYTES) as u32;
        Ok(Head::of(&self.runtime.block_on(self.client.read(0, len))?, self.volume))
    }

    fn is_blank(&self) -> Result<bool> {
        let mut from = 0;
        while let Some(range) = self.next_allocated(from)? {
            from = range.end;
            for (at, len) in pieces(range) {
                if !is_zero(&self.runtime.block_on(self.client.read(at, len))?) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Makes the volume blank again. The marker, in `sector`, goes last.
    fn undo(&self, sector: u64) -> Result<()> {
        tracing::warn!("undoing a formatting that was cut short");
        if sector > 0 {
            self.runtime.block_on(self.client.write_zeroes(0, sector as u32))?;
        }
        let mut from = sector + SECTOR_BYTES;
        while let Some(Range { start, end }) = self.next_allocated(from)? {
            self.runtime.block_on(self.client.write_zeroes(start, (end - start) as u32))?;
            from = end;
        }
        self.flush()?;
        self.commit(sector, &[0; SECTOR_BYTES as usize])
    }

    fn next_allocated(&self, mut from: u64) -> Result<Option<Range<u64>>> {
        while from < self.client.size_bytes() {
            let len = (self.client.size_bytes() - from).min(MAX_SPAN_BYTES) as u32;
            for extent in self.runtime.block_on(self.client.extents(from, len))? {
                let end = from + u64::from(extent.bytes);
                if extent.allocated {
                    return Ok(Some(from..end));
                }
                from = end;
            }
        }
        Ok(None)
    }

    /// Drives write one sector whole or not at all.
    fn commit(&self, at: u64, sector: &[u8]) -> Result<()> {
        self.runtime.block_on(self.client.write(at, sector))?;
        self.flush()
    }

    fn flush(&self) -> Result<()> {
        Ok(self.runtime.block_on(self.client.flush())?)
    }
}

fn next_data(image: &File, from: u64) -> io::Result<Option<Range<u64>>> {
    match seek(image, SeekFrom::Data(from)) {
        Ok(start) => Ok(Some(start..seek(image, SeekFrom::Hole(start))?)),
        Err(Errno::NXIO) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_volumes_marker_and_a_lone_signature_are_recognized() {
        let volume = VolumeId::random();
        let head = |parts: &[(&[u8], u64)]| {
            let mut head = vec![0; HEAD_BYTES as usize];
            for &(bytes, at) in parts {
                head[at as usize..][..bytes.len()].copy_from_slice(bytes);
            }
            Head::of(&head, volume)
        };
        let [ext4, xfs] = FILE_SYSTEMS.map(signature);
        assert_eq!(head(&[ext4]), Head::Holds(FileSystem::Ext4));
        assert_eq!(head(&[ext4, xfs]), Head::Unknown);
        assert_eq!(head(&[(&marker(volume), 0), ext4]), Head::Unfinished(0));
        assert_eq!(head(&[(&marker(VolumeId::random()), 1024)]), Head::Unknown);
        assert_eq!(Head::of(&[0; 512], volume), Head::Unknown);
    }
}
