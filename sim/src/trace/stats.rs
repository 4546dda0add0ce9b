//! A trace in figures: its totals, how much of its load goes to few pages, and for how long pages
//! stay busy. One pass suffices, in memory that follows the touched pages.
//!
//! An *access* is one request's visit to one page, so a request across a boundary makes two.

use std::collections::BTreeMap;
use std::time::Duration;

use ballast_model::units::PageSize;
use rustc_hash::FxHashMap;
use serde::Serialize;

use super::Request;

/// The most pages that are followed.
pub const MAX_TOUCHED_PAGES: usize = 1 << 25;

/// A page is in a spike during each minute of the trace in which it has this many accesses. One a
/// second takes about 1% of a hard disk's time.
pub const SPIKE_ACCESSES_PER_MINUTE: u32 = 60;

/// The sizes of the hot sets that are reported, in percent of the touched pages.
const HOT_PERCENTS: [u32; 5] = [1, 5, 10, 20, 50];

/// Where each class of spike durations starts.
const SPIKE_CLASS_MINUTES: [u32; 5] = [1, 2, 5, 15, 60];

/// The trace touches more than [`MAX_TOUCHED_PAGES`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the trace touches more than {MAX_TOUCHED_PAGES} pages; give a larger --page-size")]
pub struct TooManyPages;

/// What a trace holds.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Stats {
    /// Reads and writes.
    pub requests: u64,
    /// Reads alone.
    pub reads: u64,
    /// Writes alone.
    pub writes: u64,
    /// The bytes of all requests.
    pub bytes: u64,
    /// The bytes of the reads.
    pub read_bytes: u64,
    /// The volumes that have requests.
    pub volumes: u32,
    /// From the first request to the last.
    pub duration_seconds: f64,
    /// The requests in the busiest second.
    pub peak_iops: u64,
    /// The size of the pages that the figures below count.
    pub page_bytes: u64,
    /// The pages with at least one access.
    pub touched_pages: u64,
    /// The size of those pages.
    pub touched_bytes: u64,
    /// Hot sets of growing size.
    pub skew: Vec<HotSet>,
    /// How long pages stay busy.
    pub spikes: Spikes,
}

/// The pages with the most accesses over the whole trace.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct HotSet {
    /// Their percentage of the touched pages, which is rounded up to whole pages.
    pub page_percent: u32,
    /// Their size.
    pub bytes: u64,
    /// Their fraction of all accesses.
    pub access_share: f64,
}

/// The runs of minutes in which a page has [`SPIKE_ACCESSES_PER_MINUTE`].
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Spikes {
    /// How many there are, over all pages.
    pub count: u64,
    /// Their fraction of all accesses.
    pub access_share: f64,
    /// The median duration, or 0 if there are none.
    pub median_seconds: u64,
    /// The longest duration, or 0.
    pub longest_seconds: u64,
    /// The same by duration, shortest first.
    pub durations: Vec<SpikeClass>,
}

/// The spikes whose duration is in one range.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct SpikeClass {
    /// The shortest duration in the class.
    pub from_seconds: u64,
    /// Where the next class starts, if there is one.
    pub below_seconds: Option<u64>,
    /// How many there are.
    pub count: u64,
    /// Their fraction of all accesses.
    pub access_share: f64,
}

/// Works out [`Stats`] from requests in time order.
#[derive(Debug, Default)]
pub struct Tally {
    page_size: PageSize,
    totals: Stats,
    latest: Duration,
    requests_in_latest_second: u64,
    /// By volume and page.
    pages: FxHashMap<(u32, u32), Page>,
    ended: EndedSpikes,
}

#[derive(Debug, Default)]
struct Page {
    accesses: u64,
    /// The latest minute with an access.
    minute: u32,
    accesses_in_minute: u32,
    /// The spike that reaches up to that minute, not counting it.
    spike_minutes: u32,
    spike_accesses: u64,
}

/// By duration in minutes, the number of spikes and their accesses.
#[derive(Debug, Default)]
struct EndedSpikes(BTreeMap<u32, (u64, u64)>);

impl Tally {
    /// Counts pages of this size.
    pub fn new(page_size: PageSize) -> Self {
        Self { page_size, ..Self::default() }
    }

    /// Counts the next request.
    pub fn add(&mut self, request: &Request) -> Result<(), TooManyPages> {
        let totals = &mut self.totals;
        totals.requests += 1;
        totals.bytes = totals.bytes.saturating_add(request.bytes.into());
        if !request.write {
            totals.reads += 1;
            totals.read_bytes = totals.read_bytes.saturating_add(request.bytes.into());
        }
        totals.volumes = totals.volumes.max(request.volume.saturating_add(1));
        if request.time.as_secs() != self.latest.as_secs() {
            self.requests_in_latest_second = 0;
        }
        self.latest = request.time;
        self.requests_in_latest_second += 1;
        totals.peak_iops = totals.peak_iops.max(self.requests_in_latest_second);

        let minute = (request.time.as_secs() / 60) as u32;
        for index in request.pages(self.page_size) {
            let page = self.pages.entry((request.volume, index)).or_default();
            if page.minute != minute {
                page.end_minute(page.minute + 1 == minute, &mut self.ended);
                page.minute = minute;
            }
            page.accesses += 1;
            page.accesses_in_minute = page.accesses_in_minute.saturating_add(1);
        }
        if self.pages.len() > MAX_TOUCHED_PAGES { Err(TooManyPages) } else { Ok(()) }
    }

    /// The figures for the requests so far.
    pub fn finish(mut self) -> Stats {
        let mut accesses = Vec::with_capacity(self.pages.len());
        for mut page in self.pages.into_values() {
            page.end_minute(false, &mut self.ended);
            accesses.push(page.accesses);
        }
        accesses.sort_unstable_by(|a, b| b.cmp(a));
        let all_accesses = accesses.iter().sum::<u64>().max(1) as f64;
        let page_bytes = self.page_size.bytes();
        let hot_set = |page_percent: u32| {
            let pages = (accesses.len() * page_percent as usize).div_ceil(100);
            let access_share = accesses[..pages].iter().sum::<u64>() as f64 / all_accesses;
            HotSet { page_percent, bytes: pages as u64 * page_bytes, access_share }
        };
        Stats {
            writes: self.totals.requests - self.totals.reads,
            duration_seconds: self.latest.as_secs_f64(),
            page_bytes,
            touched_pages: accesses.len() as u64,
            touched_bytes: accesses.len() as u64 * page_bytes,
            skew: HOT_PERCENTS.map(hot_set).into(),
            spikes: self.ended.summary(all_accesses),
            ..self.totals
        }
    }
}

impl Page {
    fn end_minute(&mut self, next_has_access: bool, ended: &mut EndedSpikes) {
        let accesses = std::mem::take(&mut self.accesses_in_minute);
        let busy = accesses >= SPIKE_ACCESSES_PER_MINUTE;
        if busy {
            self.spike_minutes += 1;
            self.spike_accesses += u64::from(accesses);
        }
        if self.spike_minutes > 0 && !(busy && next_has_access) {
            let (count, accesses) = ended.0.entry(self.spike_minutes).or_default();
            *count += 1;
            *accesses += self.spike_accesses;
            (self.spike_minutes, self.spike_accesses) = (0, 0);
        }
    }
}

impl EndedSpikes {
    fn summary(&self, all_accesses: f64) -> Spikes {
        let seconds = |minutes: u32| u64::from(minutes) * 60;
        let class = |from: u32, below: Option<u32>| {
            let spikes = self.0.range(from..below.unwrap_or(u32::MAX)).map(|(_, sums)| sums);
            SpikeClass {
                from_seconds: seconds(from),
                below_seconds: below.map(seconds),
                count: spikes.clone().map(|(count, _)| count).sum(),
                access_share: spikes.map(|(_, sum)| sum).sum::<u64>() as f64 / all_accesses,
            }
        };
        let SpikeClass { count, access_share, .. } = class(0, None);
        let mut counted = 0;
        let median = self.0.iter().find(|(_, (spikes, _))| {
            counted += spikes;
            counted * 2 >= count
        });
        let starts = SPIKE_CLASS_MINUTES.into_iter().enumerate();
        Spikes {
            count,
            access_share,
            median_seconds: median.map_or(0, |(&minutes, _)| seconds(minutes)),
            longest_seconds: self.0.last_key_value().map_or(0, |(&minutes, _)| seconds(minutes)),
            durations: starts
                .map(|(at, from)| class(from, SPIKE_CLASS_MINUTES.get(at + 1).copied()))
                .collect(),
        }
    }
}
