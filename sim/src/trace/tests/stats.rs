//! Skew and spikes.

use ballast_model::units::{MIB, PageSize};

use super::*;
use crate::trace::stats::{Stats, Tally};

const PAGE_BYTES: u64 = 4 * MIB;

fn stats(mut requests: Vec<Request>) -> Stats {
    requests.sort_by_key(|request| request.time);
    let mut tally = Tally::new(PageSize::default());
    requests.iter().for_each(|request| tally.add(request).unwrap());
    tally.finish()
}

#[test]
fn skew_is_the_share_of_the_hottest_pages() {
    let mut requests: Vec<_> =
        (0..100).map(|page| request(page, 0, page * PAGE_BYTES, 512, true)).collect();
    requests.extend([request(1_000_000, 0, 7 * PAGE_BYTES, 512, false); 300]);
    let stats = stats(requests);
    assert_eq!((stats.requests, stats.reads, stats.writes, stats.peak_iops), (400, 300, 100, 300));
    let skew: Vec<_> =
        stats.skew.iter().map(|set| (set.bytes / PAGE_BYTES, set.access_share)).collect();
    assert_eq!(skew, [(1, 0.7525), (5, 0.7625), (10, 0.775), (20, 0.8), (50, 0.875)]);
}

#[test]
fn pages_are_counted_for_each_volume_and_across_boundaries() {
    let whole_page = request(0, 0, 0, PAGE_BYTES as u32, false);
    assert_eq!(stats(vec![whole_page, request(0, 1, PAGE_BYTES - 1, 2, false)]).touched_pages, 3);
}

#[test]
fn a_spike_lasts_until_a_quiet_or_empty_minute() {
    let busy_page = [60, 60, 60, 59, 61, 0, 60, 60];
    let steady_page = [60; 20];
    let mut requests = Vec::new();
    for (volume, minutes) in [(0, &busy_page[..]), (1, &steady_page)] {
        for (minute, &accesses) in minutes.iter().enumerate() {
            requests
                .extend(vec![request(minute as u64 * 60_000_000, volume, 0, 512, false); accesses]);
        }
    }
    let spikes = stats(requests).spikes;
    assert_eq!((spikes.count, spikes.median_seconds, spikes.longest_seconds), (4, 120, 1200));
    let classes: Vec<_> = spikes
        .durations
        .iter()
        .map(|class| (class.count, (class.access_share * 1620.0).round()))
        .collect();
    assert_eq!(classes, [(1, 61.0), (2, 300.0), (0, 0.0), (1, 1200.0), (0, 0.0)]);
}
