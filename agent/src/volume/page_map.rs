//! The in-memory copy of a volume's page map: about 16 bytes per page where pages are dense.

use std::collections::BTreeMap;

use ballast_model::ids::{DriveId, Generation, PageIndex, SlotIndex};

use crate::drive::Digest;

const PAGES_PER_LEAF: u32 = 64;

/// Where a page is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Place {
    pub drive: DriveId,
    pub slot: SlotIndex,
    pub generation: Generation,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    generation: Generation,
    slot: SlotIndex,
    /// One more than the drive's position in `PageMap::drives`; zero for an unallocated page.
    drive: u32,
}

#[derive(Clone, Default)]
pub(crate) struct PageMap {
    leaves: BTreeMap<u32, Box<[Entry; PAGES_PER_LEAF as usize]>>,
    /// Every drive that has held a page, with the digest of those that it holds now.
    drives: Vec<(DriveId, Digest)>,
}

impl PageMap {
    pub fn get(&self, page: PageIndex) -> Option<Place> {
        let leaf = self.leaves.get(&(page.0 / PAGES_PER_LEAF))?;
        self.place(leaf[(page.0 % PAGES_PER_LEAF) as usize])
    }

    pub fn set(&mut self, page: PageIndex, place: Option<Place>) {
        let new = place.map_or_else(Entry::default, |place| {
            let known = self.drives.iter().position(|(drive, _)| *drive == place.drive);
            let position = known.unwrap_or_else(|| {
                self.drives.push((place.drive, Digest::default()));
                self.drives.len() - 1
            });
            self.drives[position].1.add(place.generation);
            Entry { generation: place.generation, slot: place.slot, drive: position as u32 + 1 }
        });
        let key = page.0 / PAGES_PER_LEAF;
        let leaf = self.leaves.entry(key).or_insert_with(|| Box::new([Entry::default(); _]));
        let old = std::mem::replace(&mut leaf[(page.0 % PAGES_PER_LEAF) as usize], new);
        if let Some(position) = old.drive.checked_sub(1) {
            self.drives[position as usize].1.remove(old.generation);
        }
        if place.is_none() && leaf.iter().all(|entry| entry.drive == 0) {
            self.leaves.remove(&key);
        }
    }

    /// The allocated pages, in order.
    pub fn iter(&self) -> impl Iterator<Item = (PageIndex, Place)> {
        self.leaves.iter().flat_map(move |(key, leaf)| {
            (0..PAGES_PER_LEAF).filter_map(move |index| {
                Some((PageIndex(key * PAGES_PER_LEAF + index), self.place(leaf[index as usize])?))
            })
        })
    }

    /// The drives that hold pages, with the digest of those pages.
    pub fn drives(&self) -> impl Iterator<Item = (DriveId, Digest)> {
        self.drives.iter().copied().filter(|(_, digest)| digest.slots > 0)
    }

    pub fn digest(&self, drive: DriveId) -> Digest {
        self.drives().find(|(id, _)| *id == drive).map(|(_, digest)| digest).unwrap_or_default()
    }

    pub fn allocated_pages(&self) -> u64 {
        self.drives().map(|(_, digest)| u64::from(digest.slots)).sum()
    }

    fn place(&self, entry: Entry) -> Option<Place> {
        let (drive, _) = self.drives[entry.drive.checked_sub(1)? as usize];
        Some(Place { drive, slot: entry.slot, generation: entry.generation })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digests_follow_pages_as_they_move_and_go() {
        let (a, b) = (DriveId::from_u128(1), DriveId::from_u128(2));
        let place = |drive, generation| Place {
            drive,
            slot: SlotIndex(5),
            generation: Generation(generation),
        };
        let mut map = PageMap::default();
        map.set(PageIndex(70), Some(place(a, 1)));
        map.set(PageIndex(3), Some(place(a, 2)));
        map.set(PageIndex(70), Some(place(b, 3)));
        map.set(PageIndex(3), None);

        let mut expected = Digest::default();
        expected.add(Generation(3));
        assert_eq!(map.drives().collect::<Vec<_>>(), [(b, expected)]);
        assert_eq!(map.iter().collect::<Vec<_>>(), [(PageIndex(70), place(b, 3))]);
        assert_eq!((map.get(PageIndex(3)), map.leaves.len()), (None, 1));
    }
}
