//! The in-memory copy of a volume's page map.

use ballast_model::ids::{DriveId, Generation, PageIndex, SlotIndex};

use crate::drive::Digest;
use crate::page_table::{PageTable, Row, TableLoader};

/// Where a page is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct PageLocation {
    pub drive: DriveId,
    pub slot: SlotIndex,
    pub generation: Generation,
}

impl From<PageLocation> for Row<DriveId> {
    fn from(PageLocation { drive, slot, generation }: PageLocation) -> Self {
        Self { group: drive, number: slot.0, generation }
    }
}

impl From<Row<DriveId>> for PageLocation {
    fn from(Row { group, number, generation }: Row<DriveId>) -> Self {
        Self { drive: group, slot: SlotIndex(number), generation }
    }
}

#[derive(Clone, Default)]
pub(crate) struct PageMap {
    locations: PageTable<DriveId>,
    /// Every drive that has held a page, with the digest of those that it holds now.
    drives: Vec<(DriveId, Digest)>,
}

impl PageMap {
    /// The map of some pages, which must ascend, or the first error among them.
    pub fn from_ascending<E>(
        pages: impl Iterator<Item = Result<(PageIndex, PageLocation), E>>,
    ) -> Result<Self, E> {
        let (mut map, mut locations) = (Self::default(), TableLoader::default());
        for entry in pages {
            let (page, location) = entry?;
            map.digest_mut(location.drive).add(location.generation);
            locations.push(page.0, location.into());
        }
        Ok(Self { locations: locations.finish(), ..map })
    }

    pub fn get(&self, page: PageIndex) -> Option<PageLocation> {
        self.locations.get(page.0).map(PageLocation::from)
    }

    pub fn set(&mut self, page: PageIndex, location: Option<PageLocation>) {
        if let Some(old) =
            self.locations.set(page.0, location.map(Row::from)).map(PageLocation::from)
        {
            self.digest_mut(old.drive).remove(old.generation);
        }
        if let Some(new) = location {
            self.digest_mut(new.drive).add(new.generation);
        }
        let digested: u64 = self.drives.iter().map(|(_, digest)| u64::from(digest.slots)).sum();
        assert_eq!(digested, self.allocated_pages(), "the digests count every page once");
    }

    /// The allocated pages, in order.
    pub fn iter(&self) -> impl Iterator<Item = (PageIndex, PageLocation)> {
        self.iter_from(PageIndex(0))
    }

    pub fn iter_from(&self, first: PageIndex) -> impl Iterator<Item = (PageIndex, PageLocation)> {
        self.locations.iter_from(first.0).map(|(page, row)| (PageIndex(page), row.into()))
    }

    /// The drives that hold pages, with the digest of those pages.
    pub fn drives(&self) -> impl Iterator<Item = (DriveId, Digest)> {
        self.drives.iter().copied().filter(|(_, digest)| digest.slots > 0)
    }

    pub fn digest(&self, drive: DriveId) -> Digest {
        self.drives().find(|(id, _)| *id == drive).map(|(_, digest)| digest).unwrap_or_default()
    }

    pub fn allocated_pages(&self) -> u64 {
        self.locations.len()
    }

    fn digest_mut(&mut self, drive: DriveId) -> &mut Digest {
        let known = self.drives.iter().position(|(id, _)| *id == drive);
        let position = known.unwrap_or_else(|| {
            self.drives.push((drive, Digest::default()));
            self.drives.len() - 1
        });
        &mut self.drives[position].1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digests_follow_pages_as_they_move_and_go() {
        let (a, b) = (DriveId::from_u128(1), DriveId::from_u128(2));
        let location = |drive, generation| PageLocation {
            drive,
            slot: SlotIndex(5),
            generation: Generation(generation),
        };
        let mut map = PageMap::default();
        map.set(PageIndex(70), Some(location(a, 1)));
        map.set(PageIndex(3), Some(location(a, 2)));
        map.set(PageIndex(70), Some(location(b, 3)));
        map.set(PageIndex(3), None);

        let mut expected = Digest::default();
        expected.add(Generation(3));
        assert_eq!(map.drives().collect::<Vec<_>>(), [(b, expected)]);
        assert_eq!(map.iter().collect::<Vec<_>>(), [(PageIndex(70), location(b, 3))]);
        assert_eq!((map.get(PageIndex(3)), map.allocated_pages()), (None, 1));

        let loaded = PageMap::from_ascending(map.iter().map(Ok::<_, ()>)).unwrap();
        assert!(loaded.iter().eq(map.iter()) && loaded.drives().eq(map.drives()));
    }
}
