//! A seeded simulation of three agents under faults.
//!
//! The drives' queues and labels, the store, the page store, the read cache, peer sessions, the
//! copier, handovers and the collector are the real ones. Below them `hardware` and `network` stand
//! in for the machine, on one thread and a virtual clock, so a seed decides all that happens.
//! A `scenario` runs clients and jobs, and the `oracle` judges what the clients see. Some
//! scenarios also run the real `leader`. Volumes with several replicas have scenarios of their own, in
//! `replicated`.
//!
//! `BALLAST_SEEDS=FIRST..END` chooses other seeds, and `BALLAST_SEEDS=N` replays one and prints
//! its events.

mod attaching;
mod client;
mod freezer;
mod hardware;
mod leader;
mod machine;
mod medium;
mod network;
mod oracle;
mod replicated;
mod scenario;
mod upgrading;
mod world;
mod written;

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

pub(crate) use freezer::Freezer;
use scenario::{Job, Round, Scenario};
use world::{ErrorRates, Fault};

use crate::safeguard::{REMOVED, Safeguard};

fn seeds() -> Range<u64> {
    seeds_or(1000)
}

/// Those of `BALLAST_SEEDS`, or else the first `count`.
fn seeds_or(count: u64) -> Range<u64> {
    let Ok(text) = std::env::var("BALLAST_SEEDS") else { return 0..count };
    let number = |text: &str| text.parse::<u64>().expect("BALLAST_SEEDS is N or FIRST..END");
    let seeds = match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    };
    assert!(!seeds.is_empty(), "BALLAST_SEEDS={text} holds no seed");
    seeds
}

/// Runs `check` for each number, on every core, and returns the failures.
fn on_all_cores(numbers: Range<u64>, check: impl Fn(u64) -> Option<String> + Sync) -> Vec<String> {
    let next = AtomicU64::new(numbers.start);
    let work = || {
        let taken = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        taken.take_while(|&number| number < numbers.end).filter_map(&check).take(5).collect()
    };
    std::thread::scope(|scope| {
        let cores = std::thread::available_parallelism().unwrap().get();
        let threads: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        threads.into_iter().flat_map(|thread| -> Vec<_> { thread.join().unwrap() }).collect()
    })
}

#[test]
fn no_seed_loses_a_write_or_leaks_a_slot() {
    let (seeds, moved_pages, faults) = (seeds(), AtomicU64::new(0), AtomicU64::new(0));
    let count = seeds.end - seeds.start;
    let failures = on_all_cores(seeds, |seed| {
        let outcome = Scenario::random(seed).run();
        if count == 1 {
            println!("{}", outcome.events.join("\n"));
        }
        moved_pages.fetch_add(outcome.moved_pages, Ordering::Relaxed);
        faults.fetch_add(outcome.faults, Ordering::Relaxed);
        outcome.violation.map(|violation| format!("BALLAST_SEEDS={seed}: {violation}"))
    });
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    let (moved_pages, faults) = (moved_pages.into_inner(), faults.into_inner());
    println!("{count} seeds moved {moved_pages} pages under {faults} crashes and partitions");
    assert!(count < 100 || (moved_pages > count && faults > count));
}

fn with_attachments(seed: u64) -> Scenario {
    Scenario { attaches: true, ..Scenario::random(seed) }
}

#[test]
fn no_seed_lets_an_excluded_node_in() {
    let Range { start, end } = seeds();
    let refusals = AtomicU64::new(0);
    let failures = on_all_cores(start..start + (end - start).div_ceil(10), |seed| {
        let outcome = with_attachments(seed).run();
        if end - start == 1 {
            println!("{}", outcome.events.join("\n"));
        }
        let refused = outcome.events.iter().filter(|event| event.contains(": the volume is att"));
        refusals.fetch_add(refused.count() as u64, Ordering::Relaxed);
        outcome.violation.map(|violation| format!("BALLAST_SEEDS={seed}: {violation}"))
    });
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(end - start < 100 || refusals.into_inner() > (end - start) / 10);
}

#[test]
fn no_seed_misleads_the_real_leader() {
    let (Range { start, end }, finished_jobs) = (seeds(), AtomicU64::new(0));
    let failures = on_all_cores(start..start + (end - start).div_ceil(20), |seed| {
        let outcome = Scenario::with_leader(seed).run();
        if end - start == 1 {
            println!("{}", outcome.events.join("\n"));
        }
        finished_jobs.fetch_add(outcome.finished_jobs, Ordering::Relaxed);
        outcome.violation.map(|violation| format!("BALLAST_SEEDS={seed}: {violation}"))
    });
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(end - start < 100 || finished_jobs.into_inner() > (end - start) / 40);
}

#[test]
fn the_simulation_notices_a_handover_without_its_attachment() {
    REMOVED.set(Some(Safeguard::AttachmentHandover));
    let lets_in = |&seed: &u64| {
        with_attachments(seed).run().violation.is_some_and(|text| text.contains("excluded"))
    };
    let caught = (0..1000).find(lets_in);
    REMOVED.set(None);
    let seed = caught.expect("no seed noticed");
    println!("seed {seed} notices a handover without its attachment");
    assert_eq!(with_attachments(seed).run().violation, None);
}

#[tokio::test(start_paused = true)]
async fn the_simulation_notices_a_panic_in_a_task() {
    let world = world::World::new(0, 1, Default::default(), false);
    let history = async { tokio::spawn(async { panic!("a broken invariant") }).await.is_ok() };
    world.unless_a_task_panics(history).await;
    assert!(world.tally.lock().violation.as_ref().unwrap().contains("a broken invariant"));
}

#[test]
fn a_seed_replays_event_for_event() {
    let led = (0..crate::tests::cases(3)).map(Scenario::with_leader);
    for scenario in (0..crate::tests::cases(10)).map(Scenario::random).chain(led) {
        assert_eq!(scenario.run().events, scenario.run().events);
    }
}

/// Crashes each node that takes part, and then all at once, at each step of the job: each
/// completed drive command, each delivered message, and before and after each commit.
fn crash_at_every_step_of(job: Job) {
    let scenario = |faults| Scenario {
        seed: 1,
        error_rates: ErrorRates::NONE,
        pages: 1,
        attaches: false,
        is_led: false,
        cache: Default::default(),
        rounds: vec![Round { job: job.clone(), requests: 4, faults, cancel_after: None }],
    };
    let steps = scenario(Vec::new()).run().steps_of_last_job;
    assert!(steps > 30, "the job took only {steps} steps");
    let crashes = |step| {
        let power = |node| (step, Fault::PowerLoss(node));
        let kill = |node| vec![(step, Fault::Kill(node))];
        [kill(0), kill(1), vec![power(0)], vec![power(1)], vec![power(0), power(1), power(2)]]
    };
    let failures = on_all_cores(0..steps, |step| {
        crashes(step).into_iter().find_map(|faults| {
            let outcome = scenario(faults.clone()).run();
            let unfinished = (outcome.finished_jobs != 1).then(|| "the job did not finish".into());
            outcome.violation.or(unfinished).map(|violation| format!("{faults:?}: {violation}"))
        })
    });
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn a_crash_at_any_step_of_a_page_move_loses_nothing() {
    crash_at_every_step_of(Job::MovePages { volume: 0, pages: vec![0], to: 1 });
}

#[test]
fn a_crash_at_any_step_of_a_handover_loses_nothing() {
    crash_at_every_step_of(Job::MoveHome { volume: 0, home: vec![1] });
}

#[test]
fn a_crash_at_any_step_of_a_swap_loses_nothing() {
    crash_at_every_step_of(Job::Swap);
}

fn assert_noticed(safeguard: Safeguard) {
    assert_noticed_in(Scenario::random, safeguard);
}

fn assert_noticed_in(scenario: fn(u64) -> Scenario, safeguard: Safeguard) {
    REMOVED.set(Some(safeguard));
    let wrong_read =
        |seed| scenario(seed).run().violation.filter(|text| text.starts_with("a read"));
    let caught = (0..1000).find_map(|seed| Some((seed, wrong_read(seed)?)));
    REMOVED.set(None);
    let (seed, violation) = caught.expect("no seed noticed");
    println!("seed {seed} notices the lack of {safeguard:?}: {violation}");

    assert_eq!(scenario(seed).run().violation, None);
}

#[test]
fn the_simulation_notices_a_move_that_skips_its_flush() {
    assert_noticed(Safeguard::TargetFlush);
}

#[test]
fn the_simulation_notices_a_mirrored_write_that_skips_its_flush() {
    assert_noticed_in(Scenario::of_targets_that_lose_power, Safeguard::MirrorFlush);
}

#[test]
fn the_simulation_notices_sessions_that_are_not_fenced() {
    assert_noticed(Safeguard::SessionFence);
}

#[test]
fn the_simulation_notices_a_late_write_that_follows_another_agents() {
    assert_noticed(Safeguard::ChangeOrder);
}

#[test]
fn the_simulation_notices_a_write_that_is_sent_again_for_a_client_that_has_gone() {
    assert_noticed(Safeguard::HangUpCheck);
}

#[test]
fn the_simulation_notices_a_flush_that_ignores_verifiers() {
    assert_noticed(Safeguard::WriteVerifierCheck);
}

#[test]
fn the_simulation_notices_a_write_that_leaves_its_blocks_cached() {
    assert_noticed(Safeguard::CacheWrite);
}

#[test]
fn the_simulation_notices_a_fill_that_ignores_a_racing_write() {
    assert_noticed(Safeguard::CacheFill);
}

#[test]
fn the_simulation_notices_a_trim_that_leaves_its_page_cached() {
    assert_noticed(Safeguard::CacheLocation);
}

#[test]
fn the_simulation_notices_a_cache_that_keeps_lost_writes() {
    assert_noticed(Safeguard::CacheLoss);
}
