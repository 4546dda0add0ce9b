//! Which slot of which drive holds each page.
//!
//! Every page that the trace touches exists from the start, on its volume's home: the slowest
//! tier, striped by page and laid out in address order.
//!
//! Each replica counts as a volume, with pages of its own. The recording's numbers are those of the
//! primaries, and each further replica's follow. The nodes are divided into one group for each
//! replica, and a replica stays within its group. Volumes' primaries take turns among the groups.

use ballast_model::emulation::Profile;
use ballast_model::ids::PageIndex;
use ballast_model::units::Bytes;

use super::hardware::{Caller, Class, Operation};
use crate::recording::TouchedPage;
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
    /// For each page of each replica.
    pub places: Vec<SlotAddress>,
    pub replicas: u32,
    /// The group of each node.
    pub node_groups: Vec<usize>,
    /// For each group, its drives of the slowest tier.
    homes: Vec<Vec<u16>>,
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
        let (replicas, groups) = (setup.replicas, setup.replicas as usize);
        let slowest = &tiers[tiers.len() - 1].1;
        let node_of = |drive: u16| usize::from(drives[usize::from(drive)].node);
        // Nodes that can hold a home are dealt out first, so that every group gets one.
        let mut dealt = Vec::from_iter(0..nodes.len());
        dealt.sort_by_key(|&node| slowest.iter().all(|&drive| node_of(drive) != node));
        let (mut node_groups, mut homes) = (vec![0; nodes.len()], vec![Vec::new(); groups]);
        dealt.into_iter().enumerate().for_each(|(turn, node)| node_groups[node] = turn % groups);
        slowest.iter().for_each(|&drive| homes[node_groups[node_of(drive)]].push(drive));

        let (owners, places) =
            (Vec::new(), vec![SlotAddress::default(); recording.pages.len() * groups]);
        let mut placement =
            Self { recording, nodes, drives, tiers, owners, places, replicas, node_groups, homes };
        let owner = |volume| placement.drives[usize::from(placement.stripe(volume, 0))].node;
        placement.owners = (0..recording.volumes as u32 * replicas).map(owner).collect();
        for page in placement.by_address() {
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

    /// The pages of every replica, by replica, volume and address.
    pub fn by_address(&self) -> Vec<u32> {
        let primaries = self.recording.by_address();
        let of = |replica| primaries.iter().map(move |&page| self.replica_page(page, replica));
        (0..self.replicas).flat_map(of).collect()
    }

    /// The number that a page of the recording has in a replica. The primary is replica 0.
    pub fn replica_page(&self, page: u32, replica: u32) -> u32 {
        page + replica * self.recording.pages.len() as u32
    }

    /// A page of any replica. Only writes reach a secondary.
    #[inline]
    pub fn page(&self, page: u32) -> TouchedPage {
        let pages = &self.recording.pages;
        pages.get(page as usize).copied().unwrap_or_else(|| {
            let (replica, primary) =
                (page / pages.len() as u32, pages[page as usize % pages.len()]);
            let volume = primary.volume + replica * self.recording.volumes as u32;
            TouchedPage { volume, requests: primary.writes, ..primary }
        })
    }

    /// The number of a volume's page, if the trace touches it.
    pub fn find_page(&self, volume: u32, index: PageIndex) -> Option<u32> {
        let page = self.recording.position(self.primary_of(volume), index)?;
        Some(self.replica_page(page, volume / self.recording.volumes as u32))
    }

    pub fn primary_of(&self, volume: u32) -> u32 {
        volume % self.recording.volumes as u32
    }

    /// The group of nodes that a volume may use.
    pub fn group_of(&self, volume: u32) -> usize {
        let replica = volume / self.recording.volumes as u32;
        ((self.primary_of(volume) + replica) % self.replicas) as usize
    }

    pub fn drive_group(&self, drive: u16) -> usize {
        self.node_groups[usize::from(self.drives[usize::from(drive)].node)]
    }

    /// Each volume starts its stripes on the next drive, so that their first pages are apart.
    fn stripe(&self, volume: u32, index: u32) -> u16 {
        let drives = &self.homes[self.group_of(volume)];
        let first = self.primary_of(volume) / self.replicas;
        drives[(first as usize + index as usize) % drives.len()]
    }

    /// The drives of a volume's home, in order.
    pub fn home(&self, volume: u32) -> impl Iterator<Item = u16> {
        (0..self.homes[self.group_of(volume)].len() as u32)
            .map(move |index| self.stripe(volume, index))
    }

    pub fn home_of(&self, page: u32) -> u16 {
        let page = self.page(page);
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

    /// Puts a page, at no cost, on its group's emptiest drive of the fastest tier that has more
    /// than `spare_slots` free, if there is one.
    pub fn place_fast(&mut self, page: u32, spare_slots: u32) {
        let free = |drive: &u16| {
            let drive = &self.drives[usize::from(*drive)];
            drive.slots - drive.used_slots()
        };
        let group = self.group_of(self.page(page).volume);
        let emptiest = self.tiers.iter().filter_map(|(_, drives)| {
            drives
                .iter()
                .copied()
                .filter(|&drive| self.drive_group(drive) == group)
                .max_by_key(free)
        });
        let target =
            emptiest.filter(|&drive| self.is_fast(drive)).find(|drive| free(drive) > spare_slots);
        let Some(place) = target.and_then(|drive| self.reserve(drive)) else { return };
        let old = std::mem::replace(&mut self.places[page as usize], place);
        self.release(old);
    }

    /// A read of part of a slot for `volume`. Its owner asks for a copy, and its primary for a host.
    pub fn read(
        &self,
        caller: Caller,
        volume: u32,
        place: SlotAddress,
        offset: u32,
        bytes: u32,
    ) -> Operation {
        let slot_offset = u64::from(place.slot) * self.recording.page_size().bytes();
        let asker =
            if matches!(caller, Caller::Copier(_)) { volume } else { self.primary_of(volume) };
        Operation {
            caller,
            class: Class::Host,
            from: self.owners[asker as usize],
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
