//! Measures a drive that has no model yet, in about a second, or a few if something limits its
//! rate. It writes only to free slots.

use std::time::Duration;

use ballast_model::drive_model::{DriveModel, RequestCost};
use ballast_model::ids::SlotIndex;
use ballast_model::learner::{Learned, Observation, Probe, RateLimit, Work, probed_flush_seconds};
use ballast_model::units::CHUNK_BYTES;
use ballast_nbd::buffer::{Buffer, MAX_BLOCK_BYTES};
use rand::rngs::SmallRng;
use rand::{Rng, RngExt, SeedableRng};
use rustix::io::Errno;

use crate::drive::device::{Action, Clock, Command, Completion, Device};
use crate::drive::format::Layout;
use crate::drive::slots::SlotTable;

const SMALL_BYTES: u32 = MAX_BLOCK_BYTES as u32;

/// How many slots, spread over the drive, the probe visits.
const SLOTS: usize = 512;

/// A stage ends after this long, once it has sent [`MIN_REQUESTS`].
const STAGE_TIME: Duration = Duration::from_millis(220);
const MIN_REQUESTS: usize = 12;

const SMALL_REQUESTS: usize = 128;
const LARGE_REQUESTS: usize = 10;
const FLUSHES: usize = 3;

/// Each depth is tried only if the one before it was not enough to fill the drive.
const DEPTHS: [usize; 3] = [4, 16, 64];
const REQUESTS_PER_DEPTH: usize = 6;

/// A drive that stalled is kept busy for this long, or for this many bytes, to see whether it is
/// held to a rate.
const LIMIT_TIME: Duration = Duration::from_millis(900);
const LIMIT_BYTES: u32 = 32 << 20;
/// Deep enough that a whole burst takes few wake-ups, which a busy machine delays.
const LIMIT_DEPTHS: (usize, usize) = (32, 4);

/// `sparse` says that what has never been written reads without touching a drive.
pub async fn probe(
    device: &mut (dyn Device + 'static),
    clock: Clock,
    layout: Layout,
    slots: &SlotTable,
    sparse: bool,
) -> Result<Learned, Errno> {
    let mut prober = Prober { device, clock, random: SmallRng::seed_from_u64(0) };
    let spread = |count: u32| (count as usize).div_ceil(SLOTS).max(1);
    let free = Vec::from_iter(slots.free_list().step_by(spread(slots.free_slots())));
    let mut written = None;
    if !free.is_empty() {
        let mut targets = Offsets::new(layout, &free, &mut prober.random);
        match prober.measure(Action::Write, &mut targets).await {
            Ok(cost) => written = Some((cost, targets)),
            Err(Errno::NOSPC | Errno::DQUOT) => {}
            Err(error) => return Err(error),
        }
    }
    let write = written.as_ref().map(|(cost, _)| *cost);
    let flush_seconds = match &written {
        Some((_, targets)) => prober.measure_flush(&targets.random).await?,
        None => 0.0,
    };
    let mut targets = match written {
        Some((_, targets)) if sparse => targets,
        // A drive would serve what was just written from its cache.
        _ => {
            let total = slots.total_slots();
            let all = Vec::from_iter((0..total).step_by(spread(total)).map(SlotIndex));
            Offsets::new(layout, &all, &mut prober.random)
        }
    };
    let read = prober.measure(Action::Read, &mut targets).await?;
    let write = write.unwrap_or(read);
    Ok(Learned {
        unlimited: DriveModel { read: read.0, write: write.0, flush_seconds },
        limits: [read.1, write.1],
    })
}

/// The offsets for each stage.
struct Offsets {
    random: Vec<u64>,
    sequential: Vec<u64>,
    large: Vec<u64>,
    deep: Vec<u64>,
}

impl Offsets {
    fn new(layout: Layout, slots: &[SlotIndex], random: &mut SmallRng) -> Self {
        let page_bytes = layout.page_size.bytes();
        let mut scattered = |count: usize| {
            let place = |_| {
                let block = random.random_range(0..page_bytes / u64::from(SMALL_BYTES));
                layout.offset_of(slots[random.random_range(0..slots.len())])
                    + block * u64::from(SMALL_BYTES)
            };
            (0..count).map(place).collect()
        };
        let in_order = |bytes: u32, count: usize| {
            let pages = slots.iter().cycle().map(|&slot| layout.offset_of(slot));
            pages
                .flat_map(|page| (page..page + page_bytes).step_by(bytes as usize))
                .take(count)
                .collect()
        };
        Self {
            random: scattered(SMALL_REQUESTS),
            sequential: in_order(SMALL_BYTES, SMALL_REQUESTS),
            large: in_order(CHUNK_BYTES, LARGE_REQUESTS),
            deep: scattered(DEPTHS[DEPTHS.len() - 1] * REQUESTS_PER_DEPTH),
        }
    }
}

struct Prober<'a> {
    device: &'a mut (dyn Device + 'static),
    clock: Clock,
    random: SmallRng,
}

impl Prober<'_> {
    /// Runs every stage, and cuts `targets` down to those that it reached.
    async fn measure(
        &mut self,
        action: Action,
        targets: &mut Offsets,
    ) -> Result<(RequestCost, RateLimit), Errno> {
        let (mut probe, mut all) = (Probe::default(), Vec::new());
        for (offsets, bytes, sequential, seen) in [
            (&mut targets.random, SMALL_BYTES, false, &mut probe.random),
            (&mut targets.sequential, SMALL_BYTES, true, &mut probe.sequential),
            (&mut targets.large, CHUNK_BYTES, true, &mut probe.large),
        ] {
            *seen = self.stage(action, bytes, 1, offsets, STAGE_TIME).await?;
            all.extend_from_slice(seen);
            offsets.truncate(seen.len());
            seen.retain(|request| request.sequential == sequential);
        }
        let mut reached = 0;
        for depth in DEPTHS {
            let offsets = Vec::from_iter(
                targets.deep.iter().copied().cycle().take(depth * REQUESTS_PER_DEPTH),
            );
            probe.deep = self.stage(action, SMALL_BYTES, depth, &offsets, STAGE_TIME).await?;
            all.extend_from_slice(&probe.deep);
            reached = probe.deep.len().max(reached);
            if probe.cost().parallelism < depth as f64 / 2.0 {
                break;
            }
        }
        targets.deep.truncate(reached);

        let (cost, mut limit) = (probe.cost(), RateLimit::default());
        if RateLimit::is_suspected(&cost, &all) {
            for (offsets, bytes, depth) in [
                (&targets.random, SMALL_BYTES, LIMIT_DEPTHS.0),
                (&targets.large, CHUNK_BYTES, LIMIT_DEPTHS.1),
            ] {
                let again = offsets.iter().copied().cycle().take((LIMIT_BYTES / bytes) as usize);
                let offsets = Vec::from_iter(again);
                limit.probe(&cost, &self.stage(action, bytes, depth, &offsets, LIMIT_TIME).await?);
            }
        }
        Ok((cost, limit))
    }

    /// Times flushes that each follow one small write, at one of `offsets`.
    async fn measure_flush(&mut self, offsets: &[u64]) -> Result<f64, Errno> {
        self.stage(Action::Flush, 0, 1, &[0], STAGE_TIME).await?;
        let mut flushes = Vec::new();
        for offset in offsets.chunks(1).take(FLUSHES) {
            self.stage(Action::Write, SMALL_BYTES, 1, offset, STAGE_TIME).await?;
            flushes.extend(self.stage(Action::Flush, 0, 1, &[0], STAGE_TIME).await?);
        }
        Ok(probed_flush_seconds(&flushes))
    }

    /// Keeps `depth` requests on the device until the offsets or the time run out.
    async fn stage(
        &mut self,
        action: Action,
        bytes: u32,
        depth: usize,
        offsets: &[u64],
        time: Duration,
    ) -> Result<Vec<Observation>, Errno> {
        let work = match action {
            Action::Read => Work::Read,
            Action::Flush => Work::Flush,
            _ => Work::Write,
        };
        // Random bytes, for some drives compress what they are given.
        let mut pattern = vec![0; bytes as usize];
        self.random.fill_bytes(&mut pattern);
        let command = |key: usize, began| {
            let offset = *offsets.get(key)?;
            Some(Command { key, action, offset, buffer: Buffer::copy_of(offset, &pattern), began })
        };
        let start = self.clock.now();
        let mut commands = Vec::from_iter((0..depth).filter_map(|key| command(key, start)));
        let (mut sent, mut seen, mut done, mut outcome) = (0, Vec::new(), Vec::new(), Ok(()));
        while !commands.is_empty() || seen.len() < sent {
            sent += commands.len();
            self.device.submit(&mut commands);
            self.device.wait(&mut done).await;
            for Completion { command: Command { key, offset, began, .. }, result, ended } in
                done.drain(..)
            {
                let sequential = key > 0 && offsets[key - 1] + u64::from(bytes) == offset;
                seen.push(Observation { work, bytes, sequential, began, ended });
                outcome = outcome.and(result);
                if outcome.is_ok() && (sent < MIN_REQUESTS || ended < start + time) {
                    commands.extend(command(sent + commands.len(), ended));
                }
            }
        }
        outcome.map(|()| seen)
    }
}
