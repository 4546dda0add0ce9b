//! The in-memory copy of a volume's page map.

use ballast_model::ids::{DriveId, Generation, PageIndex, SlotIndex};

use crate::drive::Digest;
use crate::page_table::{PageTable, Row, TableLoader};

/// Where a page is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Place {
    pub drive: DriveId,
    pub slot: SlotIndex,
    pub generation: Generation,
}

impl From<Place> for Row<DriveId> {
    fn from(Place { drive, slot, generation }: Place) -> Self {
        Self { group: drive, number: slot.0, generation }
    }
}

impl From<Row<DriveId>> for Place {
    fn from(Row { group, number, generation }: Row<DriveId>) -> Self {
        Self { drive: group, slot: SlotIndex(number), generation }
    }
}

#[derive(Clone, Default)]
pub(crate) struct PageMap {
    places: PageTable<DriveId>,
    /// Every drive that has held a page, with the digest of those that it holds now.
    drives: Vec<(DriveId, Digest)>,
}

impl PageMap {
    /// The map of some pages, which must ascend, or the first error among them.
    pub fn from_ascending<E>(
        pages: impl Iterator<Item = Result<(PageIndex, Place), E>>,
    ) -> Result<Self, E> {
        let (mut map, mut places) = (Self::default(), TableLoader::default());
        for entry in pages {
            let (page, place) = entry?;
            map.digest_mut(place.drive).add(place.generation);
            places.push(page.0, place.into());
        }
        Ok(Self { places: places.finish(), ..map })
    }

    pub fn get(&self, page: PageIndex) -> Option<Place> {
        self.places.get(page.0).map(Place::from)
    }

    pub fn set(&mut self, page: PageIndex, place: Option<Place>) {
        if let Some(old) = self.places.set(page.0, place.map(Row::from)).map(Place::from) {
            self.digest_mut(old.drive).remove(old.generation);
        }
        if let Some(new) = place {
            self.digest_mut(new.drive).add(new.generation);
        }
    }

    /// The allocated pages, in order.
    pub fn iter(&self) -> impl Iterator<Item = (PageIndex, Place)> {
        self.places.iter_from(0).map(|(page, row)| (PageIndex(page), row.into()))
    }

    /// The drives that hold pages, with the digest of those pages.
    pub fn drives(&self) -> impl Iterator<Item = (DriveId, Digest)> {
        self.drives.iter().copied().filter(|(_, digest)| digest.slots > 0)
    }

    pub fn digest(&self, drive: DriveId) -> Digest {
        self.drives().find(|(id, _)| *id == drive).map(|(_, digest)| digest).unwrap_or_default()
    }

    pub fn allocated_pages(&self) -> u64 {
        self.places.len()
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
        assert_eq!((map.get(PageIndex(3)), map.allocated_pages()), (None, 1));

        let loaded = PageMap::from_ascending(map.iter().map(Ok::<_, ()>)).unwrap();
        assert!(loaded.iter().eq(map.iter()) && loaded.drives().eq(map.drives()));
    }
}
