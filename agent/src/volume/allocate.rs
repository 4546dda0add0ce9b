//! How pages get slots and give them back.

use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::{DriveId, Generation, PageIndex};
use ballast_model::snapshot::Backing;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{State, Volume, home_of};
use crate::cluster_map::ClusterMap;
use crate::drive::{Fill, Label, Slot};
use crate::page_map::PageLocation;
use crate::slot::{Command, Reserve, Slots};
use crate::types::{IoError, RangeGuard, Receipt, WriteVerifier};

/// How long a host request waits for a drive that it can do without.
pub(super) const HOST_TIMEOUT: Duration = Duration::from_secs(2);

const FIRST_WRITE_TRIES: usize = 3;

/// How often a first write looks whether a copy has freed its old slot.
const ROOM_POLL: Duration = Duration::from_millis(50);

/// A labelled slot that the page map does not name yet. Dropping it releases the slot.
pub(super) struct Reservation<'a> {
    claim: Claim<'a>,
    pub location: PageLocation,
    /// The holder's write verifier when it labelled the slot.
    pub verifier: WriteVerifier,
}

/// Keeps the collector away from the slots of one generation, from before any is labelled.
struct Claim<'a> {
    volume: &'a Volume,
    generation: Generation,
    slot: Option<(DriveId, Slot)>,
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.volume.state.lock().reserved.remove(&self.generation);
        if let Some((drive, slot)) = self.slot {
            let slots = Arc::clone(&self.volume.env.slots);
            self.volume.env.tasks.spawn(async move { _ = release(&slots, drive, slot).await });
        }
    }
}

impl Reservation<'_> {
    /// Makes the slot the page's place. Must run to its end.
    pub async fn commit(self, page: PageIndex) {
        let volume = self.claim.volume;
        // From here on the stored map may name the slot, so nothing may release it, not even
        // if this future is dropped as the agent stops.
        std::mem::forget(self.claim);
        volume.commit_location(page, Some(self.location)).await;
    }
}

/// Frees a slot that no map names. If its holder is slow or away, the collector does it later.
/// Returns the holder's write verifier if the slot is known to be free.
async fn release(slots: &Slots, drive: DriveId, slot: Slot) -> Option<WriteVerifier> {
    let request = slots.call(drive, Command::Release(slot), slots.deadline());
    let reply = timeout(HOST_TIMEOUT, request).await.ok().and_then(Result::ok);
    if reply.is_none() {
        tracing::debug!(%drive, slot = %slot.index, "left a slot to the collector");
    }
    reply.map(|reply| reply.verifier)
}

impl Volume {
    /// Frees a slot that the map does not name, and returns whether it is known to be free.
    ///
    /// A drive that still has its write verifier after the last page has left it gave every write to
    /// the copies. No flush then needs that drive, so its silence is not taken for a loss.
    pub(super) async fn release(&self, drive: DriveId, slot: Slot) -> bool {
        let emptied_at = {
            let State { map, writes, .. } = &*self.state.lock();
            (map.digest(drive).slots == 0).then(|| writes.latest())
        };
        let Some(verifier) = release(&self.env.slots, drive, slot).await else { return false };
        let receipt = Receipt { drive, verifier };
        if emptied_at.is_some_and(|at| self.state.lock().writes.forget(receipt, at)) {
            self.store_writes().await;
        }
        true
    }

    pub(super) async fn reserve(
        &self,
        page: PageIndex,
        drive: DriveId,
        fill: Fill,
        deadline: Instant,
    ) -> Result<Reservation<'_>, IoError> {
        let holder = self.env.drives.holder_of(drive);
        let generation = {
            let mut state = self.state.lock();
            if !state.replica.allows(holder.as_ref()) {
                drop(state);
                let drive = self.env.cluster.drive_name(drive);
                return Err(IoError::NoSpace(format!(
                    "drive {drive} is on none of the replica's nodes"
                )));
            }
            let generation = state.next_generation;
            if generation >= state.record.unused_generation {
                return Err(IoError::Failed("the volume's owner must be restarted".into()));
            }
            state.next_generation.0 += 1;
            assert!(state.reserved.insert(generation), "a generation is claimed once");
            generation
        };
        let mut claim = Claim { volume: self, generation, slot: None };
        let label = Label { volume: self.id, page, generation };
        let reply = self.env.slots.call(drive, Reserve(label, fill), deadline).await?;
        let index = reply.output;
        claim.slot = Some((drive, Slot { index, label }));
        Ok(Reservation {
            claim,
            location: PageLocation { drive, slot: index, generation },
            verifier: reply.verifier,
        })
    }

    /// Gives a page a slot that reads as zeros, unless it has a slot already.
    pub(super) async fn allocate(
        &self,
        page: PageIndex,
        fill: Fill,
        deadline: Instant,
    ) -> Result<(), IoError> {
        let _lock = self.lock_page(page).await;
        if self.location_of(page).is_none() {
            self.reserve_new(page, fill, deadline).await?.commit(page).await;
        }
        Ok(())
    }

    /// A slot for a page's first write. If only a copy's second slot makes the drives full, it waits
    /// for that copy.
    pub(super) async fn reserve_new(
        &self,
        page: PageIndex,
        fill: Fill,
        deadline: Instant,
    ) -> Result<Reservation<'_>, IoError> {
        // Waiting and detours get half of the time, so that the drive that has room gets the rest.
        let now = Instant::now();
        let halfway = now + deadline.saturating_duration_since(now) / 2;
        loop {
            match self.reserve_anywhere(page, fill, halfway, deadline).await {
                Err(IoError::NoSpaceDuringCopy(_)) if Instant::now() < halfway => {
                    sleep(ROOM_POLL).await;
                }
                result => return result,
            }
        }
    }

    async fn reserve_anywhere(
        &self,
        page: PageIndex,
        fill: Fill,
        halfway: Instant,
        deadline: Instant,
    ) -> Result<Reservation<'_>, IoError> {
        let (home, next_home) = {
            let state = self.state.lock();
            let next_home = state.next_home.as_deref().map(|home| home_of(home, page));
            (home_of(&state.record.home, page), next_home)
        };
        let try_briefly = |drive| self.reserve_briefly(page, drive, fill, deadline);
        let mut is_copy_under_way = false;
        let mut take = |outcome| {
            is_copy_under_way |= matches!(outcome, Some(Err(IoError::NoSpaceDuringCopy(_))));
            outcome.and_then(Result::ok)
        };
        for drive in self.first_write_drives(page, home).into_iter().chain(next_home) {
            if let Some(reservation) = take(try_briefly(drive).await) {
                return Ok(reservation);
            }
        }
        // A draining home takes the page only if the write would otherwise fail or be less safe.
        if self.env.drives.is_draining(home) {
            for drive in self.stand_ins_for(home) {
                let Ok(outcome) = timeout_at(halfway, try_briefly(drive)).await else { break };
                if let Some(reservation) = take(outcome) {
                    return Ok(reservation);
                }
            }
        }
        let full = match self.reserve(page, home, fill, deadline).await {
            Err(full @ (IoError::NoSpace(_) | IoError::NoSpaceDuringCopy(_))) => full,
            result => return result,
        };
        for drive in self.overflow_drives(home) {
            if Instant::now() < deadline
                && let Some(reservation) = take(try_briefly(drive).await)
            {
                return Ok(reservation);
            }
        }
        let why = format!("{full}, and no other drive that the volume may use has room");
        Err(match is_copy_under_way || matches!(full, IoError::NoSpaceDuringCopy(_)) {
            true => IoError::NoSpaceDuringCopy(why),
            false => IoError::NoSpace(why),
        })
    }

    /// The drives that may take a page in place of `drive`, and are no less trusted, best first.
    pub fn stand_ins_for(&self, drive: DriveId) -> Vec<DriveId> {
        let mut drives = self.overflow_drives(drive);
        let cluster_map = self.env.cluster.map.read();
        drives.retain(|&other| {
            self.backing(&cluster_map, other) <= self.backing(&cluster_map, drive)
        });
        drives
    }

    /// Whether the page's drive has no slot for a copy, and is not taking one either.
    pub async fn is_on_full_drive(&self, page: PageIndex) -> bool {
        let Some(PageLocation { drive, .. }) = self.location_of(page) else { return false };
        // Only the holder knows, so this reserves a slot and drops it.
        let reserved = self.reserve(page, drive, Fill::Copy, self.env.slots.deadline()).await;
        matches!(reserved, Err(IoError::NoSpace(_)))
    }

    /// A slot that reads as zeros, on a drive other than `avoided` that answers promptly.
    pub(super) async fn reserve_elsewhere(
        &self,
        page: PageIndex,
        avoided: DriveId,
    ) -> Option<Reservation<'_>> {
        let deadline = self.env.slots.deadline();
        for drive in self.overflow_drives(avoided) {
            if Instant::now() < deadline
                && let Some(Ok(reservation)) =
                    self.reserve_briefly(page, drive, Fill::Zeros, deadline).await
            {
                return Some(reservation);
            }
        }
        None
    }

    async fn reserve_briefly(
        &self,
        page: PageIndex,
        drive: DriveId,
        fill: Fill,
        deadline: Instant,
    ) -> Option<Result<Reservation<'_>, IoError>> {
        timeout(HOST_TIMEOUT, self.reserve(page, drive, fill, deadline)).await.ok()
    }

    /// Where the policy wants a new page instead of `home`. Only a few drives are tried, because a
    /// full tier is the usual case.
    fn first_write_drives(&self, page: PageIndex, home: DriveId) -> Vec<DriveId> {
        if self.env.cluster.map.read().first_write_tier.is_empty() {
            return Vec::new();
        }
        let mut drives = self.overflow_drives(home);
        let cluster_map = self.env.cluster.map.read();
        let is_fastest = |id: &DriveId| {
            cluster_map
                .drives
                .get(id)
                .is_some_and(|drive| drive.tier == cluster_map.first_write_tier)
        };
        let backing = |drive| self.backing(&cluster_map, drive);
        let is_trusted = |drive| backing(drive) <= backing(home);
        drives.retain(|&drive| is_fastest(&drive) && !is_fastest(&home) && is_trusted(drive));
        // Pages take turns at the drives, and this node's come first.
        let turn = page.0 as usize % drives.len().max(1);
        drives.rotate_left(turn);
        drives.sort_by_key(|&drive| self.env.drives.get(drive).is_none());
        drives.truncate(FIRST_WRITE_TRIES);
        drives
    }

    /// Where a new page may go when `full`, its home drive, has no room: the rest of the home
    /// first, then this node, and in each group the home's tier first. A page of a real drive goes
    /// to an emulated one last of all, and a page of a durable drive never goes to memory.
    fn overflow_drives(&self, full: DriveId) -> Vec<DriveId> {
        let home = self.home();
        let cluster_map = self.env.cluster.map.read();
        let Some(volume) = cluster_map.volumes.get(&self.id) else { return Vec::new() };
        let home_tier = cluster_map.drives.get(&full).map(|drive| &drive.tier);
        let (home_backing, mut ranked) = (self.backing(&cluster_map, full), Vec::new());
        for (&id, drive) in &cluster_map.drives {
            let remote = drive.node != self.env.cluster.node;
            let tier_allowed =
                volume.allowed_tiers.is_empty() || volume.allowed_tiers.contains(&drive.tier);
            let backing = self.backing(&cluster_map, id);
            let is_less_trusted = backing > home_backing;
            let would_lose = is_less_trusted && backing == Backing::Memory;
            let open = !drive.draining && !drive.retired && drive.failing.is_none() && !would_lose;
            let nodes = volume.replication.as_ref().map_or(&[][..], |it| &it.nodes);
            let open = open && (nodes.is_empty() || nodes.contains(&drive.node));
            if id != full && open && tier_allowed && !(remote && volume.node_local) {
                let other_tier = Some(&drive.tier) != home_tier;
                ranked.push((!home.contains(&id), is_less_trusted, remote, other_tier, id));
            }
        }
        ranked.sort_unstable();
        ranked.into_iter().map(|(.., id)| id).collect()
    }

    /// This node knows its own drives before the cluster map does.
    fn backing(&self, cluster_map: &ClusterMap, id: DriveId) -> Backing {
        match self.env.drives.get(id) {
            Some(own) => Backing::of(own.is_volatile(), own.emulation().is_some()),
            None => cluster_map.drives.get(&id).map_or(Backing::Real, |drive| drive.backing),
        }
    }

    pub(super) async fn lock_page(&self, page: PageIndex) -> RangeGuard<'_> {
        let bytes = self.page_size.bytes();
        self.locks.lock(u64::from(page.0) * bytes, bytes).await
    }

    /// Those of a drive's slots that the map does not name and never will.
    ///
    /// A generation is claimed before its slot is labelled and is never claimed twice, so the
    /// answer stays true however late it is acted on. Until a leader has admitted this run, the map
    /// may be an old copy that lacks pages, so no slot is given up on its word.
    pub(super) fn orphans(&self, drive: DriveId, mut slots: Vec<Slot>) -> Vec<Slot> {
        if !self.env.cluster.leader.has_connected() {
            return Vec::new();
        }
        let state = self.state.lock();
        slots.retain(|&Slot { index, label }| {
            let location = PageLocation { drive, slot: index, generation: label.generation };
            label.volume == self.id
                && label.generation < state.next_generation
                && !state.reserved.contains(&label.generation)
                && state.map.get(label.page) != Some(location)
        });
        slots
    }
}
