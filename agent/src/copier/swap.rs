//! Makes the two volumes of a swap take turns, so that it needs only a few spare slots.
//!
//! The two halves may run on different nodes and share no state. Each asks the other's owner
//! how many pages are where, and waits while it is ahead or its target is full.

use std::time::Duration;

use ballast_model::ids::{DriveId, PageIndex, VolumeId};
use tokio::time::Instant;

use super::Speed;
use super::run::{Run, TaskError};
use crate::route::Route;
use crate::volume::Volume;
use crate::volume::request::Tally;

/// How many pages one half may be ahead of the other.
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
}

impl<'a> Swap<'a> {
    pub fn new(
        run: &'a Run,
        volume: &'a Volume,
        partner: VolumeId,
        new_home: &'a [DriveId],
    ) -> Self {
        let partner = run.copier.router.for_inquiries(partner);
        Self { run, volume, partner, old_home: volume.home(), new_home }
    }

    pub async fn move_page(&self, page: PageIndex, target: DriveId) -> Result<(), TaskError> {
        let began = Instant::now();
        loop {
            let partner_has_more = self.partner_pages_on(self.new_home).await? > 0;
            let wait =
                partner_has_more && began.elapsed() < TURN_TIMEOUT && self.is_ahead().await?;
            if !wait {
                let room_is_coming = partner_has_more && began.elapsed() < ROOM_TIMEOUT;
                match self.run.move_page(self.volume, page, target, Speed::Slow).await {
                    Err(error) if error.is_target_full() && room_is_coming => {}
                    result => return result.map(drop),
                }
            }
            self.run.pause(POLL).await?;
        }
    }

    async fn is_ahead(&self) -> Result<bool, TaskError> {
        let arrived =
            self.volume.allocation().into_iter().filter(|(on, _)| self.new_home.contains(on));
        let arrived: u64 = arrived.map(|(_, pages)| u64::from(pages)).sum();
        Ok(arrived > self.partner_pages_on(&self.old_home).await? + MAX_LEAD_PAGES)
    }

    async fn partner_pages_on(&self, drives: &[DriveId]) -> Result<u64, TaskError> {
        let mut pages = 0;
        for &drive in drives {
            let tally = self.partner.call(Tally(drive), None);
            pages += u64::from(self.run.unless_cancelled(tally).await??.slots);
        }
        Ok(pages)
    }
}
