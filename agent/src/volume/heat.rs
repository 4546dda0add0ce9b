//! Counts the host requests that reach drives, page by page, between one report and the next.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use ballast_model::ids::{DriveId, Generation, PageIndex};
use ballast_model::load::{Load, LoadProfile, Observed, ProfileShape};
use rustc_hash::FxHashMap;

use super::Volume;

/// A flush is shared among at most this many of the pages that needed it.
const MAX_UNFLUSHED: usize = 32;

/// How many host requests and flushes a volume has outstanding.
#[derive(Default)]
pub(super) struct Depth(AtomicU32);

/// Counts as outstanding until dropped.
pub(super) struct Outstanding<'a> {
    depth: Option<&'a Depth>,
    /// The others that were outstanding when it arrived.
    pub found: u32,
}

impl Depth {
    pub fn enter(&self, tracks_heat: bool) -> Outstanding<'_> {
        let depth = tracks_heat.then_some(self);
        Outstanding { depth, found: depth.map_or(0, |depth| depth.0.fetch_add(1, Relaxed)) }
    }
}

impl Drop for Outstanding<'_> {
    fn drop(&mut self) {
        self.depth.inspect(|depth| _ = depth.0.fetch_sub(1, Relaxed));
    }
}

/// One host request.
pub(super) struct Access {
    pub page: PageIndex,
    pub len: u32,
    pub write: bool,
    pub sequential: bool,
    /// See [`Outstanding::found`].
    pub found: u32,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct PageCounts {
    pub reads: u32,
    pub writes: u32,
    pub sequential: u32,
    pub flushes: f32,
    pub read_bytes: u64,
    pub write_bytes: u64,
}

impl From<PageCounts> for Load {
    fn from(counts: PageCounts) -> Self {
        Self {
            reads: counts.reads.into(),
            writes: counts.writes.into(),
            read_bytes: counts.read_bytes as f64,
            write_bytes: counts.write_bytes as f64,
            sequential: counts.sequential.into(),
            flushes: counts.flushes.into(),
        }
    }
}

pub(super) struct Heat {
    touched: FxHashMap<PageIndex, PageCounts>,
    response: Duration,
    found: u64,
    /// Pages that have been written since the last flush.
    unflushed: Vec<(DriveId, PageIndex)>,
    last_end: u64,
    profile: Option<LoadProfile>,
}

/// A volume at one report.
pub(crate) struct VolumeSample {
    pub home: Vec<DriveId>,
    pub home_revision: u64,
    pub allocation: Vec<(DriveId, u32)>,
    /// A slot of a lower generation is counted in `allocation`, or else will never hold a page.
    pub settled_generation: Generation,
    pub observed: Observed,
    /// The summed response time of the requests observed, and of their flushes.
    pub response: Duration,
    /// The sum of their [`Outstanding::found`].
    pub found: u64,
    /// Pages that saw I/O or changed place, each with its drive unless it was trimmed.
    pub pages: Vec<(Option<DriveId>, PageIndex, PageCounts)>,
    /// Whether `pages` also names every page that is off its home.
    pub places_reset: bool,
}

impl Heat {
    pub fn new(profile: Option<LoadProfile>) -> Self {
        Self {
            touched: FxHashMap::default(),
            response: Duration::ZERO,
            found: 0,
            unflushed: Vec::new(),
            last_end: u64::MAX,
            profile,
        }
    }

    pub fn profile(&self) -> Option<&LoadProfile> {
        self.profile.as_ref()
    }

    /// Notes the start of a request, and says whether it begins where the last one ended.
    pub fn follows_last(&mut self, offset: u64, len: u32) -> bool {
        std::mem::replace(&mut self.last_end, offset + u64::from(len)) == offset
    }

    pub fn count(&mut self, access: Access, response: Duration) {
        let counts = self.touched.entry(access.page).or_default();
        let (requests, bytes) = match access.write {
            true => (&mut counts.writes, &mut counts.write_bytes),
            false => (&mut counts.reads, &mut counts.read_bytes),
        };
        *requests = requests.saturating_add(1);
        *bytes += u64::from(access.len);
        counts.sequential = counts.sequential.saturating_add(access.sequential.into());
        self.response += response;
        self.found += u64::from(access.found);
    }

    pub fn note_unflushed(&mut self, drive: DriveId, page: PageIndex) {
        if self.unflushed.len() < MAX_UNFLUSHED && !self.unflushed.contains(&(drive, page)) {
            self.unflushed.push((drive, page));
        }
    }

    pub fn take_unflushed(&mut self) -> Vec<(DriveId, PageIndex)> {
        std::mem::take(&mut self.unflushed)
    }

    /// Counts a host's flush. The pages written on each drive share that drive's flush.
    pub fn count_flush(&mut self, written: &[(DriveId, PageIndex)], response: Duration) {
        for &(drive, page) in written {
            let sharers = written.iter().filter(|(other, _)| *other == drive).count();
            self.touched.entry(page).or_default().flushes += (sharers as f32).recip();
        }
        self.response += response;
    }

    pub fn note_new_location(&mut self, page: PageIndex) {
        self.touched.entry(page).or_default();
    }
}

impl Volume {
    /// Takes the counts of the last `elapsed`, and adds them to the volume's profile.
    ///
    /// Unless `places_known` says that the leader follows the places of this home revision, the
    /// sample names every page that is off its home. `None` once the volume has left.
    pub fn sample(
        &self,
        since_epoch: Duration,
        elapsed: Duration,
        shape: ProfileShape,
        places_known: impl FnOnce(u64) -> bool,
    ) -> Option<VolumeSample> {
        let state = &mut *self.state.lock();
        if state.closed {
            return None;
        }
        let home = &state.record.home;
        let mut touched = std::mem::take(&mut state.heat.touched);
        state.heat.touched.reserve(touched.len());
        let places_reset = !places_known(state.record.home_revision);
        if places_reset {
            // Lost pages can be most of a volume, and the planner has no use for them.
            let drives = state.map.drives().map(|(drive, _)| drive);
            let away =
                drives.filter(|&drive| !home.contains(&drive) && !self.env.drives.has_lost(drive));
            let away: Vec<_> = away.collect();
            for (page, _) in state.map.iter().filter(|(_, location)| away.contains(&location.drive))
            {
                touched.entry(page).or_default();
            }
        }

        let mut observed = Observed { seconds: elapsed.as_secs_f64(), ..Observed::default() };
        let mut pages = Vec::with_capacity(touched.len());
        for (page, counts) in touched {
            let drive = state.map.get(page).map(|location| location.drive);
            observed.total += counts.into();
            if drive.is_none_or(|drive| home.contains(&drive)) {
                observed.home += counts.into();
            }
            pages.push((drive, page, counts));
        }
        let profile = &mut state.heat.profile;
        profile.take_if(|profile| profile.shape() != shape);
        profile.get_or_insert_with(|| LoadProfile::new(shape)).record(since_epoch, observed);

        Some(VolumeSample {
            home: home.clone(),
            home_revision: state.record.home_revision,
            allocation: state.map.drives().map(|(drive, digest)| (drive, digest.slots)).collect(),
            settled_generation: state
                .reserved
                .iter()
                .copied()
                .fold(state.next_generation, Ord::min),
            observed,
            response: std::mem::take(&mut state.heat.response),
            found: std::mem::take(&mut state.heat.found),
            pages,
            places_reset,
        })
    }

    /// Adds the time that a host's request has waited for other replicas to its response.
    pub fn count_wait(&self, wait: Duration) {
        if self.env.tracks_heat {
            self.state.lock().heat.response += wait;
        }
    }

    /// Has the next sample say where a page is, or that it is nowhere.
    pub fn report_location(&self, page: PageIndex) {
        self.state.lock().heat.note_new_location(page);
    }

    pub fn profile(&self) -> Option<LoadProfile> {
        self.state.lock().heat.profile.clone()
    }
}
