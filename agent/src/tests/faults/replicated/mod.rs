//! The fault simulation of volumes with replicas.
//!
//! | Module | Job |
//! |---|---|
//! | `cluster` | Starts the agents, waits for health, and inspects the replicas at the end |
//! | `stand_in` | The controller, unless the real one runs |
//! | `mishap` | The faults that only replicas ride out |
//! | `failures` | What the volume still promises after the faults so far |
//! | `chance` | The history that a seed draws |
//! | `situations` | A directed test for each failure that operators know |
//! | `pages` | The same for allocation, holes and new replicas |
//! | `damage` | The same for damage that nobody has noticed yet |
//! | `forks` | The same for what a recovery from a restored store leaves |
//! | `roles` | The same for a primary that lacks secondaries, or has just got its role |
//! | `partitions` | The same for nodes that reach only their peers, or only the controller |
//! | `safeguards` | Takes each safeguard out |

mod chance;
mod cluster;
mod damage;
mod failures;
mod forks;
mod logging;
mod mishap;
mod pages;
mod partitions;
mod roles;
mod safeguards;
mod situations;
mod stand_in;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

pub use failures::Failures;
pub use mishap::Mishap;
use parking_lot::Mutex;
pub use stand_in::{StandIn, follow_stand_in};

use self::chance::Scenario;
use super::{on_all_cores, seeds_or};

fn seeds() -> Range<u64> {
    seeds_or(300)
}

/// What a run counts among its events, to show that the seeds reach the code.
const COUNTED: [&str; 7] =
    ["TakeOver {", "Drop(", "Join(", "Remove(", "Destruction", "DeadDrive", "may be lost"];

fn run_seeds(seeds: Range<u64>, scenario: fn(u64) -> Scenario) -> BTreeMap<&'static str, u64> {
    let (count, is_replay) = (seeds.end - seeds.start, self::seeds().count() == 1);
    let totals = Mutex::new((BTreeMap::new(), Duration::ZERO));
    let failures = on_all_cores(seeds, |seed| {
        let outcome = scenario(seed).run();
        if is_replay {
            println!("{}", outcome.events.join("\n"));
        }
        let found =
            COUNTED.map(|text| outcome.events.iter().filter(|it| it.contains(text)).count());
        let (counts, longest_pause) = &mut *totals.lock();
        for (text, found) in
            COUNTED.into_iter().zip(found).chain([("faults", outcome.faults as usize)])
        {
            *counts.entry(text).or_default() += found as u64;
        }
        *longest_pause = outcome.longest_pause.max(*longest_pause);
        let failure = format!("BALLAST_SEEDS={seed}: {}", outcome.violation?);
        // A long run shows each failure at once.
        println!("{failure}");
        Some(failure)
    });
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    let (counts, longest_pause) = totals.into_inner();
    println!(
        "{count} seeds with replicas: {counts:?}; a single fault paused clients for up to {longest_pause:?}"
    );
    counts
}

#[test]
fn no_seed_makes_replicas_break_a_promise() {
    let counts = run_seeds(seeds(), Scenario::random);
    assert!(seeds().count() < 200 || counts.values().all(|&count| count > 0));
}

#[test]
fn no_seed_makes_replicas_mislead_the_real_leader() {
    let Range { start, end } = seeds();
    run_seeds(start..start + (end - start).div_ceil(50), Scenario::with_leader);
}

#[test]
fn a_seed_with_replicas_replays_event_for_event() {
    for scenario in (0..crate::tests::cases(5)).map(Scenario::random) {
        assert_eq!(scenario.run().events, scenario.run().events);
    }
}
