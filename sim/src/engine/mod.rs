//! The discrete-event simulator. The same recording and set-up always give the same outcome.
//!
//! Hosts send the recording's requests at its times, whether or not earlier ones have completed.
//! Unless `read_caches` answers one, `placement` says where it goes and `hardware` serves it. The
//! `leader` hears of the pages' counts each second and plans, and the `copier` moves pages through
//! the same drives. A write goes to every replica, and ends when the last has it.

mod cache;
mod copier;
mod hardware;
mod leader;
mod placement;
mod read_caches;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;

use ballast_model::heat::Pace;
use ballast_model::planner::PageOrder;
use ballast_model::policy::{FirstWrite, Mode, Policy, Queueing, Tiering};
use slab::Slab;

use self::cache::Cache;
use self::copier::{Copier, WriteRoute};
use self::hardware::{Caller, Ended, Hardware, Operation};
use self::leader::Leader;
use self::placement::Placement;
use self::read_caches::ReadCaches;
use crate::outcome::{Meter, Underway};
use crate::recording::Piece;
use crate::{Method, Outcome, Recording, Setup, SimError};

/// Progress is reported after this many requests.
const PROGRESS_REQUESTS: u64 = 4_096;
const TICK_NANOS: u64 = Pace::TICK.as_nanos() as u64;
/// While nothing happens, each report covers this fraction of the silence so far, so that a gap
/// of a year costs a few hundred reports.
const SILENCE_PER_REPORT: u64 = 16;

/// Runs a recording on a cluster. `progress` is given each further number of requests sent.
#[tracing::instrument(level = "debug", skip(recording, setup, progress))]
pub fn simulate(
    recording: &Recording,
    setup: &Setup,
    method: Method,
    progress: impl FnMut(u64),
) -> Result<Outcome, SimError> {
    setup.validate()?;
    let policy = Policy {
        mode: Mode::Auto,
        tiering: method.tiering(),
        queueing: if method == Method::AddressFcfs {
            Queueing::Fcfs
        } else {
            setup.policy.queueing
        },
        growth_reserve: 0.0,
        ..setup.policy.clone()
    };
    Engine::new(recording, setup, method, &policy)?.run(progress)
}

struct Engine<'a> {
    queue_depth: usize,
    placement: Placement<'a>,
    hardware: Hardware,
    copier: Copier,
    leader: Option<Leader<'a>>,
    /// For each group of nodes, if the fastest tier is a cache.
    caches: Vec<Option<Cache>>,
    /// Where each volume's last write ended, which is what its secondaries see as sequential.
    write_ends: Vec<u64>,
    read_caches: Option<ReadCaches<'a>>,
    meter: Meter<'a>,
    requests: Slab<Underway>,
    /// The pages below this position have had their first request, or need nothing done at it.
    unseen_from: u32,
    next_tick_nanos: u64,
    /// When a request or a copy was last under way.
    active_nanos: u64,
}

impl<'a> Engine<'a> {
    fn new(
        recording: &'a Recording,
        setup: &Setup,
        method: Method,
        policy: &'a Policy,
    ) -> Result<Self, SimError> {
        let mut placement = Placement::new(recording, setup)?;
        if method == Method::Oracle {
            let mut pages = placement.by_address();
            pages.sort_by_key(|&page| Reverse(placement.page(page).requests));
            pages.into_iter().for_each(|page| placement.place_fast(page, 0));
        }
        let order =
            if method == Method::AddressFcfs { PageOrder::Address } else { PageOrder::Heat };
        let leader = (policy.tiering != Tiering::None)
            .then(|| Leader::new(&placement, setup.network, policy, order));
        let places_new_pages = policy.first_write == FirstWrite::Fastest
            && !matches!(method, Method::Cache | Method::Oracle);
        let groups = 0..if method == Method::Cache { setup.replicas as usize } else { 0 };
        Ok(Self {
            queue_depth: setup.queue_depth,
            hardware: Hardware::new(&placement, setup.network, policy),
            copier: Copier::new(&placement),
            next_tick_nanos: if leader.is_some() { TICK_NANOS } else { u64::MAX },
            leader: leader.transpose()?,
            caches: groups.map(|group| Cache::new(&placement, group)).collect(),
            write_ends: vec![u64::MAX; recording.volumes],
            read_caches: ReadCaches::new(recording, setup),
            meter: Meter::new(recording),
            requests: Slab::new(),
            unseen_from: if places_new_pages { 0 } else { u32::MAX },
            active_nanos: 0,
            placement,
        })
    }

    fn run(mut self, mut progress: impl FnMut(u64)) -> Result<Outcome, SimError> {
        let (mut pieces, mut request, mut sent) = (self.placement.recording.pieces(), 0, 0u64);
        while let Some(piece) = pieces.read()? {
            if piece.starts_request {
                while self.step(piece.time_nanos)? {}
                self.drain_to(self.queue_depth - 1)?;
                request = self.requests.insert(Underway {
                    arrival_nanos: piece.time_nanos,
                    unfinished: 0,
                    is_fast: true,
                    met_relocation: !self.copier.jobs.is_empty(),
                }) as u32;
            }
            if piece.page >= self.unseen_from {
                self.place_new_page(piece.page);
            }
            let missed = self.read_caches.as_mut().map_or(Some(piece), |it| it.filter(piece));
            match missed {
                Some(piece) => self.send_to_replicas(piece, request),
                None if piece.ends_request => self.end_if_served(request),
                None => {}
            }
            sent += u64::from(piece.ends_request);
            if sent == PROGRESS_REQUESTS {
                progress(std::mem::take(&mut sent));
            }
        }
        self.drain_to(0)?;
        progress(sent);
        let refused_plans = self.leader.map_or(0, |leader| leader.refused_plans);
        Ok(self.meter.finish(refused_plans, self.read_caches.map(ReadCaches::finish)))
    }

    fn drain_to(&mut self, requests: usize) -> Result<(), SimError> {
        while self.requests.len() > requests {
            if !self.step(u64::MAX)? {
                return Err(SimError::Setup(
                    "the drives would need centuries for this trace".into(),
                ));
            }
        }
        Ok(())
    }

    /// Handles the next thing that happens up to `limit_nanos`, and says whether there was one.
    fn step(&mut self, limit_nanos: u64) -> Result<bool, SimError> {
        match self.hardware.run_until(limit_nanos.min(self.next_tick_nanos)) {
            Some(Ended::Operation(operation)) => self.finish(operation),
            Some(Ended::Pause(volume)) => self.proceed(volume),
            None if self.next_tick_nanos < limit_nanos => self.tick(limit_nanos)?,
            None => return Ok(false),
        }
        Ok(true)
    }

    /// Lets the leader act. No request arrives before `limit_nanos`.
    fn tick(&mut self, limit_nanos: u64) -> Result<(), SimError> {
        if let Some(leader) = &mut self.leader {
            leader.tick(&mut self.placement, &mut self.hardware, &mut self.copier)?;
        }
        let now = self.hardware.now_nanos();
        if !self.requests.is_empty() || !self.copier.jobs.is_empty() {
            self.active_nanos = now;
        }
        let skipped = ((now - self.active_nanos) / SILENCE_PER_REPORT).min(limit_nanos - now);
        self.next_tick_nanos = now.saturating_add((skipped / TICK_NANOS).max(1) * TICK_NANOS);
        Ok(())
    }

    fn place_new_page(&mut self, page: u32) {
        self.unseen_from = page + 1;
        // One slot stays free, so that pages can still be exchanged.
        if self.placement.recording.pages[page as usize].is_new {
            for replica in 0..self.placement.replicas {
                self.placement.place_fast(self.placement.replica_page(page, replica), 1);
            }
        }
    }

    fn send_to_replicas(&mut self, piece: Piece, request: u32) {
        self.send(piece, request);
        if piece.write && self.placement.replicas > 1 {
            let (page, page_size) =
                (self.placement.page(piece.page), self.placement.recording.page_size());
            let start =
                u64::from(page.index.0) * page_size.bytes() + u64::from(piece.offset_in_page);
            let end = &mut self.write_ends[page.volume as usize];
            let sequential = std::mem::replace(end, start + u64::from(piece.bytes)) == start;
            for replica in 1..self.placement.replicas {
                let page = self.placement.replica_page(piece.page, replica);
                self.send(Piece { page, sequential, ..piece }, request);
            }
        }
    }

    fn send(&mut self, piece: Piece, request: u32) {
        let underway = &mut self.requests[request as usize];
        let group = || self.placement.group_of(self.placement.page(piece.page).volume);
        if !self.caches.is_empty()
            && let Some(cache) = &mut self.caches[group()]
        {
            underway.is_fast &= cache.serve(piece, request, &self.placement, &mut self.meter);
            for operation in cache.operations.drain(..) {
                underway.unfinished += u32::from(matches!(operation.caller, Caller::Request(_)));
                self.hardware.submit(operation);
            }
        } else {
            underway.unfinished += 1;
            self.send_to_page(piece, request);
        }
    }

    fn send_to_page(&mut self, piece: Piece, request: u32) {
        let (placement, page) = (&self.placement, piece.page);
        let (volume, place) = (placement.page(page).volume, placement.places[page as usize]);
        let operation = |caller, place| Operation {
            write: piece.write,
            ..placement.read(caller, volume, place, piece.offset_in_page, piece.bytes)
        };
        let underway = &mut self.requests[request as usize];
        match if piece.write {
            self.copier.note_write(volume, piece, request)
        } else {
            WriteRoute::Direct
        } {
            WriteRoute::Wait => return,
            WriteRoute::Mirror(target) => {
                underway.unfinished += 1;
                self.hardware.submit(operation(Caller::Request(request), target));
            }
            WriteRoute::Direct => {}
        }
        underway.is_fast &= placement.is_fast(place.drive);
        self.hardware.submit(operation(
            Caller::Piece { request, page, sequential: piece.sequential },
            place,
        ));
    }

    fn finish(&mut self, operation: Operation) {
        let request = match operation.caller {
            Caller::Piece { request, page, sequential } => {
                if let Some(leader) = &mut self.leader {
                    leader.count(&self.placement, page, &operation, sequential);
                }
                request
            }
            Caller::Request(request) => request,
            Caller::Copier(volume) => return self.proceed(volume),
            Caller::Cache => {
                let cache = &mut self.caches[self.placement.drive_group(operation.drive)];
                return cache.iter_mut().for_each(|cache| cache.backlog -= 1);
            }
        };
        self.requests[request as usize].unfinished -= 1;
        self.end_if_served(request);
    }

    fn end_if_served(&mut self, request: u32) {
        if self.requests[request as usize].unfinished == 0 {
            self.active_nanos = self.hardware.now_nanos();
            self.meter.served(self.active_nanos, &self.requests.remove(request as usize));
        }
    }

    fn proceed(&mut self, volume: u32) {
        let progress =
            self.copier.proceed(volume, &mut self.placement, &mut self.hardware, &mut self.meter);
        if let Some((leader, page)) = self.leader.as_mut().zip(progress.moved) {
            leader.note_move(&self.placement, page);
        }
        if let Some((caches, page)) = self.read_caches.as_mut().zip(progress.moved)
            && self.placement.primary_of(volume) == volume
        {
            caches.note_move(page);
        }
        progress
            .unlocked
            .into_iter()
            .for_each(|(piece, request)| self.send_to_page(piece, request));
    }
}
