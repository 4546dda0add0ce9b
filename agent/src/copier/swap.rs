//! Makes the two volumes of a swap take turns, so that it needs only a few spare slots.
//!
//! The two halves may run on different nodes and share no state. Each asks the other's owner
//! how many pages are where, and waits while it is ahead or its target is full.
//!
//! If first writes have taken the spare slots, each half would wait for the other. A half then makes
//! room by letting a page overflow to a third drive, and fetches that page at the end.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use ballast_model::ids::{DriveId, PageIndex, ReplicaId};
use tokio::time::Instant;

use super::Speed;
use super::change_home::Change;
use super::run::{Run, TaskError};
use crate::route::Route;
use crate::volume::Volume;
use crate::volume::request::Tally;

/// How many pages one half may be ahead of the other, at first.
const MAX_LEAD_PAGES: u64 = 1;

/// After this long a half goes on although it is ahead: its next page may be what makes room
/// for the other.
const TURN_TIMEOUT: Duration = Duration::from_secs(5);

/// How long a half waits for the other to free a slot. It allows for the largest page at the
/// lowest rate that feedback sets.
const ROOM_TIMEOUT: Duration = Duration::from_secs(20 * 60);

const POLL: Duration = Duration::from_millis(20);

pub(super) struct Swap<'a> {
    run: &'a Run,
    volume: &'a Volume,
    partner: Route,
    old_home: Vec<DriveId>,
    new_home: &'a [DriveId],
    max_lead_pages: AtomicU64,
}

impl<'a> Swap<'a> {
    pub fn new(
        run: &'a Run,
        volume: &'a Volume,
        partner: ReplicaId,
        new_home: &'a [DriveId],
    ) -> Self {
        let partner = run.copier.router.for_inquiries(partner);
        let max_lead_pages = MAX_LEAD_PAGES.into();
        Self { run, volume, partner, old_home: volume.home(), new_home, max_lead_pages }
    }

    pub async fn move_pages(
        &self,
        change: &Change<'_>,
        moves: impl Iterator<Item = (PageIndex, DriveId)>,
    ) -> Result<(), TaskError> {
        let (mut overflowed, mut has_arrived) = (Vec::new(), true);
        for (page, target) in moves {
            // A target that one page has given up on is not given as long again.
            let grace = if has_arrived { TURN_TIMEOUT } else { Duration::ZERO };
            has_arrived = self.move_page(change, page, target, grace).await?;
            overflowed.extend((!has_arrived).then_some((page, target)));
        }
        self.fetch(overflowed).await
    }

    /// Moves pages that have overflowed to their targets, for as long as the other half makes room.
    async fn fetch(&self, pages: Vec<(PageIndex, DriveId)>) -> Result<(), TaskError> {
        let (mut partner_pages, mut since) = (0, Instant::now());
        for (page, target) in pages {
            while let Err(error) = self.run.move_page(self.volume, page, target, Speed::Slow).await
            {
                if !error.is_target_full() {
                    return Err(error);
                }
                let left = self.partner_pages_on(self.new_home).await?;
                if left != partner_pages {
                    (partner_pages, since) = (left, Instant::now());
                } else if since.elapsed() >= TURN_TIMEOUT {
                    return Ok(());
                }
                self.run.pause(POLL).await?;
            }
        }
        Ok(())
    }

    /// Returns `false` if the page overflowed, which it may once `target` has been full for `grace`.
    async fn move_page(
        &self,
        change: &Change<'_>,
        page: PageIndex,
        target: DriveId,
        grace: Duration,
    ) -> Result<bool, TaskError> {
        let began = Instant::now();
        let (mut next_look, mut has_waited, mut was_ahead) = (began + grace, false, false);
        let arrived = loop {
            let partner_has_more = self.partner_pages_on(self.new_home).await? > 0;
            let wait =
                partner_has_more && began.elapsed() < TURN_TIMEOUT && self.is_ahead().await?;
            // The other half's pages that have overflowed put it behind for good, so each turn that
            // it misses lets this half lead by one more page.
            if was_ahead && began.elapsed() >= TURN_TIMEOUT && !wait {
                self.max_lead_pages.fetch_add(1, Ordering::Relaxed);
            }
            was_ahead = wait;
            if !wait {
                let full = match self.run.move_page(self.volume, page, target, Speed::Slow).await {
                    Err(error) if error.is_target_full() => error,
                    result => break result.map(|_| true)?,
                };
                if Instant::now() >= next_look {
                    let is_stuck = !partner_has_more
                        || self.run.unless_cancelled(self.volume.is_on_full_drive(page)).await?;
                    if is_stuck && change.overflow(self.run, page, target).await? {
                        break false;
                    }
                    if !partner_has_more || began.elapsed() >= ROOM_TIMEOUT {
                        return Err(full);
                    }
                    let target = self.run.cluster.drive_name(target);
                    self.run.progress.lock().error = match is_stuck {
                        true => format!(
                            "waiting for room on {target}, or on any other drive that the volume may use"
                        ),
                        false => format!("waiting for the other volume to make room on {target}"),
                    };
                    (next_look, has_waited) = (Instant::now() + TURN_TIMEOUT, true);
                }
            }
            self.run.pause(POLL).await?;
        };
        if has_waited {
            self.run.progress.lock().error.clear();
        }
        Ok(arrived)
    }

    async fn is_ahead(&self) -> Result<bool, TaskError> {
        let arrived =
            self.volume.allocation().into_iter().filter(|(on, _)| self.new_home.contains(on));
        let arrived: u64 = arrived.map(|(_, pages)| u64::from(pages)).sum();
        let max_lead_pages = self.max_lead_pages.load(Ordering::Relaxed);
        Ok(arrived > self.partner_pages_on(&self.old_home).await? + max_lead_pages)
    }

    async fn partner_pages_on(&self, drives: &[DriveId]) -> Result<u64, TaskError> {
        let mut pages = 0;
        for &drive in drives {
            let tally = self.partner.call(Tally(drive));
            pages += u64::from(self.run.unless_cancelled(tally).await??.slots);
        }
        Ok(pages)
    }
}
