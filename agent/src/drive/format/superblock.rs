//! The block that says which drive this is.
//!
//! There are two copies, written one after the other, so a crash leaves at least one sound.
//! The backup stands in for a first block that is damaged or unreadable, but never for one that
//! another program has overwritten: the device may hold that program's data by now.
//!
//! Migrating a drive from format 1 rewrites only these two blocks. That comes before any other
//! write, because a release refuses a drive as soon as either copy names a newer format.

use std::mem::offset_of;
use std::path::Path;

use ballast_model::ids::{ClusterId, DriveId};
use ballast_model::name::Name;
use ballast_model::units::{MIB, PageSize};
use ballast_nbd::buffer::{Buffer, MAX_BLOCK_BYTES};
use rustix::io::Errno;
use zerocopy::byteorder::{big_endian as be, little_endian as le};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::layout::{BACKUP_OFFSET, Layout, PRIMARY_OFFSET, TABLE_OFFSET};
use crate::drive::device::{Action, Device, DriveFile};
use crate::drive::error::{During, OpenError};

/// The format of the superblock, the layout, the stamp and the labels.
pub const VERSION: u32 = 2;

/// In the order in which they are written.
const COPIES: [u64; 2] = [BACKUP_OFFSET, PRIMARY_OFFSET];

const MAGIC: [u8; 8] = *b"BALLAST\0";

/// The start of a superblock as it is on the drive. The rest of the block is zeros. Those cover the
/// place of a partition table, which some tools write while they keep the bytes before it.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Stored {
    magic: [u8; 8],
    format: le::U32,
    checksum: le::U32,
    id: be::U128,
    cluster: be::U128,
    size_bytes: le::U64,
    /// Zero until the drive is bound.
    page_bytes: le::U32,
    name_len: u8,
    name: [u8; 255],
    limited: u8,
    reserved: u8,
    /// Zero until the drive has grown.
    slots_offset_mib: le::U16,
}

impl Stored {
    fn expected_checksum(&self) -> u32 {
        let head = crc32c::crc32c(&self.as_bytes()[..offset_of!(Self, checksum)]);
        crc32c::crc32c_append(head, &self.as_bytes()[offset_of!(Self, id)..])
    }
}

/// What a drive takes on, for life, when it first starts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Binding {
    pub cluster: ClusterId,
    pub page_size: PageSize,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Superblock {
    pub format: u32,
    pub id: DriveId,
    pub size_bytes: u64,
    /// The drive was given only a part of its device, so it does not grow with the device.
    pub limited: bool,
    /// Where slot 0 begins on a drive that has grown. On any other, that follows from the size.
    pub slots_offset: Option<u64>,
    /// The name under which the drive was last used.
    pub name: Option<Name>,
    pub binding: Option<Binding>,
}

/// Why a block is not a superblock.
#[derive(Debug, PartialEq, Eq)]
pub enum DecodeError {
    Foreign,
    Newer(u32),
    Damaged,
}

impl Superblock {
    /// A new drive that belongs to no cluster.
    pub fn blank(size_bytes: u64, name: Option<Name>) -> Self {
        let (format, id) = (VERSION, DriveId::random());
        Self { format, id, size_bytes, limited: false, slots_offset: None, name, binding: None }
    }

    /// The layout that the drive at `path` has with pages of this size.
    pub fn layout(&self, path: &Path, page_size: PageSize) -> Result<Layout, OpenError> {
        let Some(slots_offset) = self.slots_offset else {
            return Layout::for_drive(path, self.size_bytes, page_size);
        };
        let layout = Layout { page_size, slots_offset };
        let is_sound = slots_offset > TABLE_OFFSET && layout.slots_in(self.size_bytes) > 0;
        is_sound.then_some(layout).ok_or_else(|| OpenError::Damaged { path: path.to_owned() })
    }

    /// Reads the superblock, and changes nothing.
    pub fn load(file: &DriveFile) -> Result<Self, OpenError> {
        let path = file.path().to_owned();
        let read = |offset| {
            if file.size_bytes() < offset + MAX_BLOCK_BYTES as u64 {
                return Ok(Err(DecodeError::Foreign));
            }
            read_block(file, offset).map(|block| Self::decode(&block))
        };
        match (read(PRIMARY_OFFSET), read(BACKUP_OFFSET)) {
            (Ok(Err(DecodeError::Foreign)), _) => Err(OpenError::Foreign { path }),
            (Ok(Err(DecodeError::Newer(version))), _)
            | (_, Ok(Err(DecodeError::Newer(version)))) => {
                Err(OpenError::NewerFormat { path, version })
            }
            (Ok(Ok(primary)), _) => Ok(primary),
            (_, Ok(Ok(backup))) => {
                tracing::warn!(path = %path.display(), "the superblock is damaged; using its backup");
                Ok(backup)
            }
            (Err(unreadable), _) => Err(unreadable),
            (Ok(Err(DecodeError::Damaged)), _) => Err(OpenError::Damaged { path }),
        }
    }

    /// What the backup says, whatever has become of the first block.
    pub fn backup(file: &DriveFile) -> Option<Self> {
        Self::decode(&read_block(file, BACKUP_OFFSET).ok()?).ok()
    }

    /// Makes both copies say this, durably. A copy that already does is left alone.
    pub fn store(&self, file: &DriveFile) -> Result<(), OpenError> {
        for offset in self.copies_to_write(COPIES.map(|offset| read_block(file, offset).ok())) {
            let written = file.write_at(&self.encode(), offset).and_then(|()| file.flush());
            written.during("write the superblock of", file.path())?;
        }
        Ok(())
    }

    /// Like [`Self::store`], on the idle device of a drive that is starting.
    pub async fn store_on(&self, device: &mut (dyn Device + 'static)) -> Result<(), Errno> {
        let mut blocks = [None, None];
        for (block, offset) in blocks.iter_mut().zip(COPIES) {
            let buffer = Buffer::for_range(offset, MAX_BLOCK_BYTES as u32);
            *block = device.perform(Action::Read, offset, buffer).await.ok();
        }
        for offset in self.copies_to_write(blocks) {
            device.perform(Action::Write, offset, self.encode()).await?;
            device.perform(Action::Flush, 0, Buffer::default()).await?;
        }
        Ok(())
    }

    /// The offsets of the copies that differ from this, given the readable blocks at [`COPIES`].
    fn copies_to_write(&self, blocks: [Option<Buffer>; 2]) -> Vec<u64> {
        let copies = blocks.map(|block| Self::decode(&block?).ok());
        let mut copies = Vec::from_iter(COPIES.into_iter().zip(copies));
        copies.retain(|(_, copy)| copy.as_ref() != Some(self));
        // An unsound copy goes first, so that the only sound one is never at risk.
        copies.sort_by_key(|(_, copy)| copy.is_some());
        copies.into_iter().map(|(offset, _)| offset).collect()
    }

    pub fn encode(&self) -> Buffer {
        let name = self.name.as_ref().map_or("", Name::as_str);
        let mut stored = Stored {
            magic: MAGIC,
            format: self.format.into(),
            id: self.id.as_u128().into(),
            size_bytes: self.size_bytes.into(),
            name_len: name.len() as u8,
            limited: self.limited.into(),
            slots_offset_mib: (self.slots_offset.map_or(0, |offset| offset / MIB) as u16).into(),
            ..Stored::new_zeroed()
        };
        if let Some(Binding { cluster, page_size }) = self.binding {
            stored.cluster.set(cluster.as_u128());
            stored.page_bytes.set(page_size.bytes() as u32);
        }
        stored.name[..name.len()].copy_from_slice(name.as_bytes());
        stored.checksum.set(stored.expected_checksum());
        let mut block = Buffer::zeroed(0, MAX_BLOCK_BYTES as u32);
        block[..size_of::<Stored>()].copy_from_slice(stored.as_bytes());
        block
    }

    pub fn decode(block: &[u8]) -> Result<Self, DecodeError> {
        use DecodeError::{Damaged, Foreign, Newer};
        let (stored, rest) = Stored::read_from_prefix(block).map_err(|_| Foreign)?;
        let format = stored.format.get();
        if stored.magic != MAGIC {
            return Err(Foreign);
        }
        // A later format may checksum differently, so its version is believed as it stands.
        if format > VERSION {
            return Err(Newer(format));
        }
        if rest.iter().any(|&byte| byte != 0) {
            return Err(Foreign);
        }
        if stored.checksum != stored.expected_checksum() {
            return Err(Damaged);
        }
        let name = match &stored.name[..stored.name_len.into()] {
            [] => None,
            name => Some(String::from_utf8_lossy(name).parse().map_err(|_| Damaged)?),
        };
        let binding = match stored.page_bytes.get() {
            0 => None,
            page_bytes => Some(Binding {
                cluster: ClusterId::from_u128(stored.cluster.get()),
                page_size: u64::from(page_bytes).try_into().map_err(|_| Damaged)?,
            }),
        };
        let (id, size_bytes) = (DriveId::from_u128(stored.id.get()), stored.size_bytes.get());
        let slots_offset = Some(u64::from(stored.slots_offset_mib.get()) * MIB);
        let (limited, slots_offset) = (stored.limited != 0, slots_offset.filter(|&it| it > 0));
        Ok(Self { format, id, size_bytes, limited, slots_offset, name, binding })
    }
}

pub fn read_block(file: &DriveFile, offset: u64) -> Result<Buffer, OpenError> {
    let mut block = Buffer::for_range(offset, MAX_BLOCK_BYTES as u32);
    file.read_at(&mut block, offset).during("read the superblock of", file.path())?;
    Ok(block)
}

#[cfg(test)]
mod tests {
    use ballast_model::ids::SlotIndex;
    use ballast_model::name::MAX_NAME_BYTES;
    use ballast_model::units::{GIB, TIB};
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn a_superblock_reads_back_and_every_flipped_bit_is_detected() {
        let binding = Binding { cluster: ClusterId::random(), page_size: GIB.try_into().unwrap() };
        let name = "n".repeat(MAX_NAME_BYTES).parse().ok();
        let bound = Superblock { binding: Some(binding), ..Superblock::blank(TIB, name) };
        let grown =
            Superblock { limited: true, slots_offset: Some(16 * GIB + MIB), ..bound.clone() };
        for superblock in [Superblock::blank(GIB, None), bound, grown] {
            let mut block = superblock.encode();
            assert_eq!(Superblock::decode(&block), Ok(superblock));
            for bit in 0..512 * 8 {
                block[bit / 8] ^= 1 << (bit % 8);
                assert!(Superblock::decode(&block).is_err(), "bit {bit}");
                block[bit / 8] ^= 1 << (bit % 8);
            }
        }
    }

    #[test]
    fn a_superblock_has_the_bytes_of_released_drives() {
        let mut block = [0; 4096];
        block[..16].copy_from_slice(b"BALLAST\0\x02\0\0\0\xb1\x71\x3c\x9b");
        (block[31], block[47], block[53], block[58]) = (9, 7, 1, 0x40);
        block[60..65].copy_from_slice(b"\x04disk");
        let (cluster, page_size) = (ClusterId::from_u128(7), (4_u64 << 20).try_into().unwrap());
        let (id, binding) = (DriveId::from_u128(9), Some(Binding { cluster, page_size }));
        let superblock = Superblock { id, binding, ..Superblock::blank(TIB, "disk".parse().ok()) };
        assert_eq!(*superblock.encode(), block);
    }

    /// The checksum is made to match, so that the fields behind it are reached.
    #[test]
    fn any_record_is_refused_or_gives_a_layout_within_its_size() {
        let mut random = SmallRng::seed_from_u64(1);
        let binding =
            Some(Binding { cluster: ClusterId::random(), page_size: PageSize::default() });
        let sound = Superblock { binding, ..Superblock::blank(TIB, "disk".parse().ok()) };
        let mut layouts = 0;
        for _ in 0..5000 {
            let mut block = sound.encode();
            for _ in 0..random.random_range(1..6) {
                block[random.random_range(8..offset_of!(Stored, name) + 8)] =
                    [0, 0xff, random.random()][random.random_range(0..3)];
            }
            block[offset_of!(Stored, slots_offset_mib)] = random.random_range(0..4);
            let checksum = Stored::read_from_prefix(&block).unwrap().0.expected_checksum();
            block[12..16].copy_from_slice(&checksum.to_le_bytes());
            if let Ok(found @ Superblock { binding: Some(binding), size_bytes, .. }) =
                Superblock::decode(&block)
                && let Ok(layout) = found.layout(Path::new("drive"), binding.page_size)
            {
                let last = layout.offset_of(SlotIndex(layout.slots_in(size_bytes) - 1));
                assert!(last + binding.page_size.bytes() <= size_bytes);
                layouts += 1;
            }
        }
        assert!((1000..4900).contains(&layouts), "{layouts}");
    }
}
