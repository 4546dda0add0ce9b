//! Host reads and writes.

use std::time::Duration;

use ballast_model::ids::{DriveId, PageIndex};
use ballast_nbd::Extent;
use ballast_nbd::buffer::Buffer;
use tokio::time::Instant;

use super::Volume;
use super::heat::Access;
use crate::drive::{Class, Drive, Fill, RANGES_PER_SLOT};
use crate::memory_cache::{Lookup, VolumeCache};
use crate::slot::{Read, Reply, SlotRange, Write};
use crate::types::{IoError, Receipt, Via};

/// Cuts a range at the multiples of `unit`, into offsets and lengths.
pub(crate) fn pieces(offset: u64, len: u32, unit: u64) -> impl Iterator<Item = (u64, u32)> {
    let end = offset + u64::from(len);
    let boundary_after = move |start: u64| (start / unit + 1) * unit;
    std::iter::successors(Some(offset), move |&start| Some(boundary_after(start)))
        .take_while(move |&start| start < end)
        .map(move |start| (start, (boundary_after(start).min(end) - start) as u32))
}

impl Volume {
    pub(super) async fn read(&self, offset: u64, len: u32) -> Result<Buffer, IoError> {
        match &self.cache {
            None => self.read_drive(offset, len).await,
            Some(cache) => self.read_through(cache, offset, len).await,
        }
    }

    async fn read_through(
        &self,
        cache: &VolumeCache,
        offset: u64,
        len: u32,
    ) -> Result<Buffer, IoError> {
        // A hole needs no cache, and a lost page must fail whatever the cache has of it.
        let location = self.location_of(self.page_size.locate(offset).0);
        let fill = match location.filter(|location| !self.env.drives.has_lost(location.drive)) {
            None => None,
            Some(_) => match cache.look_up(offset, len) {
                Lookup::Hit(data) => return Ok(data),
                Lookup::Miss(fill) => fill,
            },
        };
        let (start, whole_len) = fill.as_ref().map_or((offset, len), |fill| fill.range());
        let data = self.read_drive(start, whole_len).await?;
        Ok(match fill {
            Some(fill) => fill.finish(data, offset, len),
            None => data,
        })
    }

    async fn read_drive(&self, offset: u64, len: u32) -> Result<Buffer, IoError> {
        let began = Instant::now();
        let deadline = self.env.slots.deadline_from(began);
        let outstanding = self.depth.enter(self.env.tracks_heat);
        let (page, within) = self.page_size.locate(offset);
        let (mut found, sequential) = {
            let mut state = self.state.lock();
            (state.map.get(page), state.heat.follows_last(offset, len))
        };
        while let Some(location) = found {
            let slot = self.slot_of(page, location);
            let range = SlotRange { slot, offset: within, len, class: Class::Host };
            match self.env.slots.call(location.drive, Read(range), deadline).await {
                Ok(Reply { verifier, output: (data, broke_run) }) => {
                    let sequential = sequential && !broke_run.0;
                    let access =
                        Access { page, len, write: false, sequential, found: outstanding.found };
                    if self.env.tracks_heat {
                        let response = self.response_from(location.drive, began);
                        self.state.lock().heat.count(access, response);
                    }
                    let answer = Receipt { drive: location.drive, verifier };
                    self.check_verifier(answer);
                    if let Some(cache) = &self.cache {
                        cache.note_answer(answer);
                    }
                    return Ok(data);
                }
                // The page moved, or was trimmed, after it was looked up.
                Err(IoError::StaleSlot(_)) if self.location_of(page) != found => {
                    found = self.location_of(page);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(Buffer::zeroed(offset, len))
    }

    /// Takes `data` only once the write can no longer be refused as overtaken.
    pub(super) fn write(
        &self,
        offset: u64,
        data: &mut Buffer,
        fua: bool,
        via: Via<'_>,
    ) -> impl Future<Output = Result<(), IoError>> {
        self.write_as(Class::Host, offset, data, fua, via)
    }

    pub(super) async fn write_as(
        &self,
        class: Class,
        offset: u64,
        data: &mut Buffer,
        fua: bool,
        via: Via<'_>,
    ) -> Result<(), IoError> {
        let began = Instant::now();
        if self.must_record_unconfirmed(began) {
            Box::pin(self.record_unconfirmed()).await;
        }
        let deadline = self.env.slots.deadline_from(began);
        let outstanding = self.depth.enter(self.env.tracks_heat);
        let (page, within) = self.page_size.locate(offset);
        let len = data.len() as u32;
        let (_lock, location, mirror, mut sequential) = loop {
            let lock = self.locks.lock(offset, len.into()).await;
            let found = {
                let mut state = self.state.lock();
                let location = state.map.get(page);
                if location.is_some() {
                    state.order.admit(via, offset, len.into())?;
                }
                location.map(|location| {
                    let mut moves = state.moves.iter();
                    let mirror =
                        moves.find(|page_move| page_move.note_write(page, within)).cloned();
                    (location, mirror, state.heat.follows_last(offset, len))
                })
            };
            match found {
                Some((location, ..)) if self.env.drives.has_lost(location.drive) => {
                    drop(lock);
                    Box::pin(self.await_rewrite(page, location, within, data)).await?;
                }
                Some((location, mirror, sequential)) => break (lock, location, mirror, sequential),
                None => {
                    drop(lock);
                    // A larger write does its own padding, if it needs any.
                    let is_small = u64::from(len) < self.page_size.bytes() / RANGES_PER_SLOT;
                    let fill = if is_small { Fill::ZerosForWriteAt(within) } else { Fill::Zeros };
                    Box::pin(self.allocate(page, fill, deadline)).await?;
                }
            }
        };
        let slot = self.slot_of(page, location);
        let range = SlotRange { slot, offset: within, len, class };
        let data = std::mem::take(data);
        let writing = self.cache.as_ref().map(|cache| cache.begin_write(offset, len));
        let verifier = match mirror {
            None => {
                let request = Write { range, data, fua };
                let reply = self.env.slots.call(location.drive, request, deadline).await?;
                sequential &= !reply.output.0;
                Some(reply.verifier)
            }
            Some(page_move) => {
                Box::pin(page_move.write_both(&self.env.slots, range, data, fua, deadline)).await?
            }
        };
        if let Some(writing) = writing {
            writing.succeeded();
        }
        let answer = verifier.map(|verifier| Receipt { drive: location.drive, verifier });
        answer.inspect(|&answer| self.check_verifier(answer));
        let receipt = answer.filter(|_| !fua);
        let is_recorded = {
            let mut state = self.state.lock();
            if self.env.tracks_heat && class == Class::Host {
                let access =
                    Access { page, len, write: true, sequential, found: outstanding.found };
                state.heat.count(access, began.elapsed());
                match fua {
                    true => state.heat.count_flush(&[(location.drive, page)], Duration::ZERO),
                    false => state.heat.note_unflushed(location.drive, page),
                }
            }
            receipt.is_none_or(|receipt| state.writes.add(receipt))
        };
        if !is_recorded {
            Box::pin(self.store_writes()).await;
        }
        Ok(())
    }

    /// The time from `began` until a drive's answer, which has just come.
    fn response_from(&self, drive: DriveId, began: Instant) -> Duration {
        // Reading the clock for each request would be a third of what heat costs.
        self.env.drives.get(drive).map_or_else(Instant::now, Drive::last_collected) - began
    }

    pub(super) fn extents(&self, offset: u64, len: u32) -> Vec<Extent> {
        let state = self.state.lock();
        let mut extents: Vec<Extent> = Vec::new();
        for piece in self.page_pieces(offset, len) {
            let allocated = state.map.get(piece.page).is_some();
            match extents.last_mut() {
                Some(last) if last.allocated == allocated => last.bytes += piece.len,
                _ => extents.push(Extent { bytes: piece.len, allocated }),
            }
        }
        extents
    }

    pub(super) fn page_pieces(&self, offset: u64, len: u32) -> impl Iterator<Item = PagePiece> {
        let size = self.page_size;
        pieces(offset, len, size.bytes()).map(move |(offset, len)| PagePiece {
            page: size.locate(offset).0,
            offset,
            len,
            whole: u64::from(len) == size.bytes(),
        })
    }
}

/// The part of a request that lies in one page.
pub(super) struct PagePiece {
    pub page: PageIndex,
    /// From the start of the volume.
    pub offset: u64,
    pub len: u32,
    pub whole: bool,
}
