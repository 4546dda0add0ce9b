//! Which slot of which drive holds each page.
//!
//! Every page that the trace touches exists from the start, on its volume's home: the slowest
//! tier, striped by page and laid out in address order.

use ballast_model::emulation::Profile;
use ballast_model::units::Bytes;

use super::hardware::{Caller, Class, Operation};
use crate::{Recording, Setup, SimError};

/// Slots begin here, so that no label is next to any page.
const FIRST_SLOT_OFFSET: u64 = 1 << 40;
const LABEL_BLOCK_BYTES: u32 = 4_096;
const LABELS_PER_BLOCK: u32 = 64;

pub(super) struct Drive {
    pub name: String,
    pub node: u16,
    /// A position in [`Placement::tiers`].
    pub tier: usize,
    pub profile: Profile,
    pub slots: u32,
    /// How many slots have ever been used.
    high_water: u32,
    released: Vec<u32>,
}

impl Drive {
    pub fn used_slots(&self) -> u32 {
        self.high_water - self.released.len() as u32
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct SlotAddress {
    pub drive: u16,
    pub slot: u32,
}

pub(super) struct Placement<'a> {
    pub recording: &'a Recording,
    pub nodes: Vec<String>,
    pub drives: Vec<Drive>,
    /// Each tier's name and drives, fastest first.
    pub tiers: Vec<(String, Vec<u16>)>,
    /// For each volume, the node of the first drive of its home.
    pub owners: Vec<u16>,
    /// For each of the recording's pages.
    pub places: Vec<SlotAddress>,
}

impl<'a> Placement<'a> {
    pub fn new(recording: &'a Recording, setup: &Setup) -> Result<Self, SimError> {
        let page_bytes = recording.page_size().bytes();
        let mut tiers: Vec<_> =
            setup.tiers().iter().map(|&name| (name.to_owned(), Vec::new())).collect();
        let (mut nodes, mut drives) = (Vec::new(), Vec::new());
        for group in &setup.drives {
            let node = nodes.iter().position(|name| *name == group.node).unwrap_or_else(|| {
                nodes.push(group.node.clone());
                nodes.len() - 1
            });
            let tier = tiers.iter().take_while(|(name, _)| *name != group.tier).count();
            for nth in 0..group.count as u64 {
                let slots = match group.size {
                    Some(size) => (size.bytes(recording) / page_bytes + nth) / group.count as u64,
                    // Twice the need, so that the planner's margins never bind.
                    None => 2 * recording.pages.len() as u64 + 2,
                };
                tiers[tier].1.push(drives.len() as u16);
                drives.push(Drive {
                    name: format!("{}/{}-{}", group.node, group.tier, drives.len() + 1),
                    node: node as u16,
                    tier,
                    profile: group.profile,
                    slots: slots.min(u32::MAX.into()) as u32,
                    high_water: 0,
                    released: Vec::new(),
                });
            }
        }
        let places = vec![SlotAddress::default(); recording.pages.len()];
        let mut placement = Self { recording, nodes, drives, tiers, owners: Vec::new(), places };
        let owner = |volume| placement.drives[usize::from(placement.stripe(volume, 0))].node;
        placement.owners = (0..recording.volumes as u32).map(owner).collect();
        for page in recording.by_address() {
            let drive = placement.home_of(page);
            let used = &mut placement.drives[usize::from(drive)].high_water;
            placement.places[page as usize] = SlotAddress { drive, slot: *used };
            *used += 1;
        }
        match placement.drives.iter().find(|drive| drive.high_water > drive.slots) {
            Some(drive) => Err(SimError::HomeTooSmall {
                drive: drive.name.clone(),
                needed: Bytes(u64::from(drive.high_water) * page_bytes),
                size: Bytes(u64::from(drive.slots) * page_bytes),
            }),
            None => Ok(placement),
        }
    }

    fn slowest(&self) -> &[u16] {
        &self.tiers[self.tiers.len() - 1].1
    }

    /// Each volume starts its stripes on the next drive, so that their first pages are apart.
    fn stripe(&self, volume: u32, index: u32) -> u16 {
        self.slowest()[(volume as usize + index as usize) % self.slowest().len()]
    }

    /// The drives of a volume's home, in order.
    pub fn home(&self, volume: u32) -> impl Iterator<Item = u16> {
        (0..self.slowest().len() as u32).map(move |index| self.stripe(volume, index))
    }

    pub fn home_of(&self, page: u32) -> u16 {
        let page = &self.recording.pages[page as usize];
        self.stripe(page.volume, page.index.0)
    }

    pub fn tier_of(&self, drive: u16) -> usize {
        self.drives[usize::from(drive)].tier
    }

    pub fn is_fast(&self, drive: u16) -> bool {
        self.tier_of(drive) + 1 < self.tiers.len()
    }

    /// Takes a slot, if the drive has one.
    pub fn reserve(&mut self, drive: u16) -> Option<SlotAddress> {
        let state = &mut self.drives[usize::from(drive)];
        let slot = state.released.pop().or_else(|| {
            (state.high_water < state.slots).then(|| {
                state.high_water += 1;
                state.high_water - 1
            })
        })?;
        Some(SlotAddress { drive, slot })
    }

    pub fn release(&mut self, place: SlotAddress) {
        self.drives[usize::from(place.drive)].released.push(place.slot);
    }

    /// Puts a page, at no cost, on the emptiest drive of the fastest tier that has more than
    /// `spare_slots` free. Says whether there was one.
    pub fn place_fast(&mut self, page: u32, spare_slots: u32) -> bool {
        let free = |drive: &u16| {
            let drive = &self.drives[usize::from(*drive)];
            drive.slots - drive.used_slots()
        };
        let emptiest =
            self.tiers.iter().filter_map(|(_, drives)| drives.iter().copied().max_by_key(free));
        let target =
            emptiest.filter(|&drive| self.is_fast(drive)).find(|drive| free(drive) > spare_slots);
        let Some(place) = target.and_then(|drive| self.reserve(drive)) else { return false };
        let old = std::mem::replace(&mut self.places[page as usize], place);
        self.release(old);
        true
    }

    /// A host's read of part of a slot, by the owner of `volume`.
    pub fn read(
        &self,
        caller: Caller,
        volume: u32,
        place: SlotAddress,
        offset: u32,
        bytes: u32,
    ) -> Operation {
        let slot_offset = u64::from(place.slot) * self.recording.page_size().bytes();
        Operation {
            caller,
            class: Class::Host,
            from: self.owners[volume as usize],
            drive: place.drive,
            offset: FIRST_SLOT_OFFSET + slot_offset + u64::from(offset),
            bytes,
            write: false,
            has_payload: true,
        }
    }

    /// The write of a slot's label.
    pub fn label(&self, volume: u32, place: SlotAddress) -> Operation {
        Operation {
            class: Class::Label,
            offset: u64::from(place.slot / LABELS_PER_BLOCK) * u64::from(LABEL_BLOCK_BYTES),
            write: true,
            has_payload: false,
            ..self.read(Caller::Copier(volume), volume, place, 0, LABEL_BLOCK_BYTES)
        }
    }
}
