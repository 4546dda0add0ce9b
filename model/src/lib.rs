//! Ballast's decisions as pure logic. Nothing here does I/O, reads a clock or spawns a task,
//! so the daemons and the tests run the same code.

pub mod cache;
pub mod capacity;
pub mod checker;
pub mod clients;
pub mod drive_model;
pub mod emulation;
pub mod heat;
pub mod history;
pub mod ids;
pub mod io_scheduler;
pub mod learner;
pub mod load;
pub mod membership;
pub mod name;
pub mod plan;
pub mod planner;
pub mod policy;
pub mod queueing;
pub mod snapshot;
pub mod throttle;
pub mod trust;
pub mod units;
pub mod wear;
pub mod what_if;

/// How many seeds a randomized test tries: `usual` times `BALLAST_TEST_SCALE`, if that is set.
#[cfg(test)]
fn cases(usual: u64) -> u64 {
    let Ok(text) = std::env::var("BALLAST_TEST_SCALE") else { return usual };
    usual * text.parse::<std::num::NonZeroU64>().expect("BALLAST_TEST_SCALE is 1 or more").get()
}
