//! Strays: slots that the page map does not name, and whose sealed labels may stand for a page's
//! old bytes. A move leaves one on its source or on its target, until a release gets through.
//!
//! The collector frees strays in its own time. The owner tracks them for another reason: a trimmed
//! page must keep its empty slot while it has one, or a rebuild would find only the old bytes.
//!
//! The slots are known only in memory. Their drives are in the store before any stray can exist,
//! and go to the next owner. After a restart or a handover, those drives are searched.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ballast_model::ids::{DriveId, PageIndex};
use futures::future::join_all;
use tokio::time::timeout;

use super::allocate::HOST_TIMEOUT;
use super::{State, Volume};
use crate::drive::{Content, Slot};
use crate::page_map::PageLocation;

/// Strays are listed for at most so many pages. A drive that has more is searched again later.
const MAX_PAGES: usize = 4_096;

const RELEASES_AT_ONCE: usize = 32;

#[derive(Default)]
pub(super) struct Strays {
    /// They include slots that are reserved and may yet enter the map, such as the target of a move.
    slots: BTreeMap<PageIndex, Vec<PageLocation>>,
    /// The drives that may have strays which `slots` lacks, each with a count of the reasons.
    unsearched: BTreeMap<DriveId, u64>,
    /// The drives that have not answered. No host waits for them until they answer a sweep.
    silent: BTreeSet<DriveId>,
    /// The drives that the store is known to list.
    stored: BTreeSet<DriveId>,
    /// The drives on which a stray was expected since the last sweep. They stay in the store, so
    /// that a run of moves costs one commit.
    expected: BTreeSet<DriveId>,
    /// The pages that keep an empty slot only because of strays.
    pub emptied: BTreeSet<PageIndex>,
    is_sweeping: bool,
}

impl Strays {
    pub fn new(drives: &[DriveId]) -> Self {
        Self { unsearched: drives.iter().map(|&drive| (drive, 0)).collect(), ..Self::default() }
    }

    /// The drives that may have strays.
    pub fn drives(&self) -> Vec<DriveId> {
        let listed = self.slots.values().flatten().map(|location| location.drive);
        Vec::from_iter(BTreeSet::from_iter(listed.chain(self.unsearched.keys().copied())))
    }

    pub fn add(&mut self, page: PageIndex, location: PageLocation) {
        let slots = self.slots.entry(page).or_default();
        if !slots.contains(&location) {
            slots.push(location);
        }
    }

    /// A page leaves the map only from a slot that is empty, so that slot is no stray.
    pub fn note_new_location(
        &mut self,
        page: PageIndex,
        old: Option<PageLocation>,
        new: Option<PageLocation>,
    ) {
        match new {
            Some(new) => {
                self.remove(page, new);
                old.into_iter().for_each(|old| self.add_within_limit(page, old));
            }
            None => _ = self.emptied.remove(&page),
        }
    }

    pub fn note_silent(&mut self, drive: DriveId) {
        self.silent.insert(drive);
    }

    fn add_within_limit(&mut self, page: PageIndex, location: PageLocation) {
        if self.slots.len() < MAX_PAGES {
            self.add(page, location);
        } else {
            *self.unsearched.entry(location.drive).or_default() += 1;
        }
    }

    fn remove(&mut self, page: PageIndex, location: PageLocation) {
        if let Some(slots) = self.slots.get_mut(&page) {
            slots.retain(|&other| other != location);
            if slots.is_empty() {
                self.slots.remove(&page);
            }
        }
    }

    fn may_have(&self, page: PageIndex) -> bool {
        self.slots.contains_key(&page) || !self.unsearched.is_empty()
    }

    fn note_answer(&mut self, drive: DriveId, has_answered: bool) {
        match has_answered {
            true => self.silent.remove(&drive),
            false => self.silent.insert(drive),
        };
    }
}

impl Volume {
    /// Returns once the store lists these drives. It can be dropped at any await.
    pub(super) async fn expect_strays_on(&self, drives: &[DriveId]) {
        {
            let State { strays, writes, .. } = &mut *self.state.lock();
            strays.expected.extend(drives);
            if drives.iter().all(|drive| strays.stored.contains(drive)) {
                return;
            }
            writes.stray_drives.retain(|drive| !drives.contains(drive));
            writes.stray_drives.extend(drives);
        }
        loop {
            self.store_writes().await;
            let State { strays, writes, .. } = &mut *self.state.lock();
            strays.expected.extend(drives);
            // Sweeps may have taken the drives off the list during a slow commit.
            let missing = drives.iter().filter(|drive| !writes.stray_drives.contains(drive));
            let missing: Vec<DriveId> = missing.copied().collect();
            if missing.is_empty() {
                return strays.stored.extend(drives);
            }
            writes.stray_drives.extend(missing);
        }
    }

    /// Returns whether the page has no strays left. The caller holds the page's lock, and no move of
    /// the page can commit.
    pub(super) async fn release_strays_of(&self, page: PageIndex) -> bool {
        let is_asked = |drive: &DriveId| {
            self.env.drives.has_lost(*drive) || !self.state.lock().strays.silent.contains(drive)
        };
        let unsearched = Vec::from_iter(self.state.lock().strays.unsearched.keys().copied());
        for drive in unsearched {
            if is_asked(&drive) && timeout(HOST_TIMEOUT, self.search(drive)).await.is_err() {
                self.state.lock().strays.note_silent(drive);
            }
        }
        let slots = self.state.lock().strays.slots.get(&page).cloned().unwrap_or_default();
        for location in slots {
            if is_asked(&location.drive) {
                self.release_stray(page, location).await;
            }
        }
        !self.state.lock().strays.may_have(page)
    }

    /// Releases a slot that the map will never name.
    pub(super) async fn release_stray(&self, page: PageIndex, location: PageLocation) {
        assert_ne!(self.location_of(page), Some(location), "the map never names a released slot");
        let (drive, slot) = (location.drive, self.slot_of(page, location));
        // No rebuild searches a drive that has been retired.
        let is_gone = self.env.drives.has_lost(drive) || self.release(drive, slot).await;
        let strays = &mut self.state.lock().strays;
        strays.note_answer(drive, is_gone);
        if is_gone {
            strays.remove(page, location);
        }
    }

    /// Lists the strays on a drive. It can be dropped at any await.
    async fn search(&self, drive: DriveId) {
        let _turn = self.search_turn.lock().await;
        let Some(reasons) = self.state.lock().strays.unsearched.get(&drive).copied() else {
            return;
        };
        let mut found = Vec::new();
        if !self.env.drives.has_lost(drive) {
            // Until a leader has admitted this run, the map may be an old copy.
            if !self.env.cluster.leader.has_connected()
                || self.state.lock().strays.slots.len() >= MAX_PAGES
            {
                return;
            }
            let slot = |index, content: Content| Some(Slot { index, label: content.label()? });
            let is_unnamed =
                |index, content| slot(index, content).is_some_and(|it| !self.needs(drive, it));
            let volumes = [self.id];
            let outcome = self.env.slots.search_for(drive, &volumes, is_unnamed).await;
            self.state.lock().strays.note_answer(drive, outcome.is_ok());
            let Ok(unnamed) = outcome else { return };
            let unnamed = unnamed.slots.into_iter().filter_map(|(index, it)| slot(index, it));
            found = self.orphans(drive, unnamed.collect());
        }
        let State { strays, closed, .. } = &mut *self.state.lock();
        // The map of a closed volume has been taken away, so it names nothing.
        if *closed {
            return;
        }
        for Slot { index, label } in found {
            let location = PageLocation { drive, slot: index, generation: label.generation };
            strays.add_within_limit(label.page, location);
        }
        if strays.unsearched.get(&drive) == Some(&reasons) {
            strays.unsearched.remove(&drive);
        }
    }

    /// Starts to release the strays and to free the pages that waited for that, unless there is
    /// nothing to do or the last sweep still runs.
    pub fn sweep_in_background(self: &Arc<Self>) {
        let State { strays, writes, .. } = &mut *self.state.lock();
        let is_tidy = writes.stray_drives.is_empty()
            && strays.slots.is_empty()
            && strays.unsearched.is_empty()
            && strays.emptied.is_empty();
        if !is_tidy && !std::mem::replace(&mut strays.is_sweeping, true) {
            let volume = Arc::clone(self);
            self.env.tasks.spawn(async move {
                volume.sweep().await;
                volume.state.lock().strays.is_sweeping = false;
            });
        }
    }

    async fn sweep(self: &Arc<Self>) {
        let unsearched = Vec::from_iter(self.state.lock().strays.unsearched.keys().copied());
        for drive in unsearched {
            self.search(drive).await;
        }
        let drives = self.state.lock().strays.drives();
        join_all(drives.into_iter().map(|drive| self.release_strays_on(drive))).await;
        self.forget_tidy_drives().await;
        let ready: Vec<PageIndex> = {
            let strays = &self.state.lock().strays;
            strays.emptied.iter().copied().filter(|&page| !strays.may_have(page)).collect()
        };
        for pages in ready.chunks(RELEASES_AT_ONCE) {
            let free = |&page| {
                let volume = Arc::clone(self);
                self.env.tasks.spawn_to_end(async move { volume.free_if_empty(page).await })
            };
            let frees: Vec<_> = pages.iter().map(free).collect();
            if !join_all(frees).await.into_iter().any(|answered| answered.unwrap_or(false)) {
                return;
            }
        }
    }

    async fn release_strays_on(&self, drive: DriveId) {
        let slots: Vec<(PageIndex, PageLocation)> = {
            let State { strays, reserved, .. } = &*self.state.lock();
            let all =
                strays.slots.iter().flat_map(|(&page, all)| all.iter().map(move |&it| (page, it)));
            all.filter(|(_, it)| it.drive == drive && !reserved.contains(&it.generation)).collect()
        };
        for some in slots.chunks(RELEASES_AT_ONCE) {
            let releases: Vec<_> =
                some.iter().map(|&(page, it)| self.release_stray(page, it)).collect();
            join_all(releases).await;
            if self.state.lock().strays.silent.contains(&drive) {
                return;
            }
        }
    }

    async fn forget_tidy_drives(&self) {
        {
            let State { strays, writes, moves, .. } = &mut *self.state.lock();
            let mut kept = std::mem::take(&mut strays.expected);
            kept.extend(strays.drives());
            kept.extend(moves.iter().flat_map(|page_move| page_move.drives()));
            strays.silent.retain(|drive| kept.contains(drive));
            if writes.stray_drives.iter().all(|drive| kept.contains(drive)) {
                return;
            }
            writes.stray_drives.retain(|drive| kept.contains(drive));
            strays.stored.retain(|drive| kept.contains(drive));
        }
        self.store_writes().await;
    }
}
