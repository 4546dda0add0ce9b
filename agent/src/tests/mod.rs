//! Tests of whole agents, with real drives and sockets, under a scripted leader.

mod adding;
mod caching;
mod checking;
mod cluster;
mod copying;
mod deleting;
mod excluding;
mod failing;
mod faults;
mod flushing;
mod leader;
mod old_copies;
mod orphans;
mod page_store;
mod rebuilding;
mod reconnecting;
mod serving;
mod vitals;
mod writers;

/// How many seeds a randomized test tries: `usual` times `BALLAST_TEST_SCALE`, if that is set.
pub fn cases(usual: u64) -> u64 {
    let Ok(text) = std::env::var("BALLAST_TEST_SCALE") else { return usual };
    usual * text.parse::<std::num::NonZeroU64>().expect("BALLAST_TEST_SCALE is 1 or more").get()
}
