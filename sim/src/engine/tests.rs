//! The engine against queueing theory, and against sums done by hand.

use std::time::Duration;

use ballast_model::emulation::Profile;
use ballast_model::units::{CHUNK_BYTES, GIB, MIB, PageSize};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::copier::Job;
use super::*;
use crate::trace::Request;
use crate::{Capacity, DriveGroup};

const HOST_BYTES: u32 = 4_096;
/// The service times of Akutsu et al. for a host's request and for a chunk.
const HOST_MS: f64 = 0.19;
const CHUNK_MS: f64 = 2.67;

fn constant(command_ms: f64, bytes_per_second: f64) -> Profile {
    let command = Duration::from_secs_f64(command_ms / 1e3);
    Profile::custom(command, Duration::ZERO, Duration::ZERO, bytes_per_second as u64, 1)
}

fn read(seconds: f64, offset: u64, bytes: u32) -> Request {
    Request { time: Duration::from_secs_f64(seconds), volume: 0, offset, bytes, write: false }
}

fn cluster(slow: Profile, fast: Profile) -> Setup {
    let group =
        |tier: &str, profile| DriveGroup { tier: tier.into(), ..DriveGroup::new(profile, 1, None) };
    let mut setup = Setup::new(vec![group("slow", slow), group("fast", fast)]);
    setup.policy.tiering = Tiering::None;
    setup.policy.drive_copy_bytes_per_second = u64::MAX;
    setup
}

/// Runs a recording while `pages` move to the second drive.
fn run_moving(recording: &Recording, setup: &Setup, pages: std::ops::Range<u32>) -> Outcome {
    let mut engine = Engine::new(recording, setup, Method::None, &setup.policy).unwrap();
    engine.copier.assign(Job {
        volume: 0,
        pages: pages.collect(),
        to: Some(1),
        waits_for: Vec::new(),
    });
    engine.copier.start_moves(0, &mut engine.placement, &mut engine.hardware);
    engine.run(|_| ()).unwrap()
}

/// Poisson reads of one page at `utilization`, while `moving` other pages leave the drive as fast
/// as it can read them.
fn poisson_mean_ms(utilization: f64, queueing: Queueing, moving: u32) -> f64 {
    let bytes_per_ms = f64::from(CHUNK_BYTES - HOST_BYTES) / (CHUNK_MS - HOST_MS);
    let drive = constant(HOST_MS - f64::from(HOST_BYTES) / bytes_per_ms, 1e3 * bytes_per_ms);
    let mut setup = cluster(drive, constant(0.0, 1e18));
    setup.policy.queueing = queueing;
    let (mut random, mut seconds) = (Xoshiro256PlusPlus::seed_from_u64(1), 0.0);
    let others = (0..moving).map(|page| read(0.0, u64::from(page + 1) * GIB, HOST_BYTES));
    let arrivals = (0..200_000).map(|_| {
        seconds -= (1.0 - random.random::<f64>()).ln() * HOST_MS / 1e3 / utilization;
        read(seconds, 0, HOST_BYTES)
    });
    let recording = Recording::of(others.chain(arrivals), GIB.try_into().unwrap()).unwrap();
    let outcome = run_moving(&recording, &setup, 0..moving);
    assert!(outcome.moved_bytes <= u64::from(moving.saturating_sub(1)) * GIB, "the copies ran out");
    outcome.mean_ms
}

#[track_caller]
fn assert_within(fraction: f64, found: f64, expected: f64) {
    println!("{found:.4} against {expected:.4}");
    assert!((found / expected - 1.0).abs() < fraction, "{found} is not {expected}");
}

#[test]
fn a_drive_without_copies_is_an_md1_queue() {
    for host in [0.2, 0.5, 0.7] {
        let expected = host * HOST_MS / (2.0 * (1.0 - host)) + HOST_MS;
        assert_within(0.03, poisson_mean_ms(host, Queueing::Hol, 0), expected);
    }
}

#[test]
fn copies_in_a_shared_queue_cost_what_the_fcfs_formula_says() {
    for host in [0.2, 0.5, 0.7] {
        let expected = ((1.0 + host) * CHUNK_MS + host * HOST_MS) / (2.0 * (1.0 - host)) + HOST_MS;
        assert_within(0.03, poisson_mean_ms(host, Queueing::Fcfs, 40), expected);
    }
}

#[test]
fn copies_that_yield_cost_what_the_hol_formula_says() {
    for host in [0.2, 0.5, 0.7] {
        let expected = ((1.0 - host) * CHUNK_MS + host * HOST_MS) / (2.0 * (1.0 - host)) + HOST_MS;
        assert_within(0.03, poisson_mean_ms(host, Queueing::Hol, 40), expected);
    }
}

#[test]
fn a_page_changes_place_after_its_labels_chunks_verification_and_commit() {
    // Two labels with their flushes, 8 writes and 8 checks at 1 ms, 8 reads at 10 ms, and the commit.
    let commit_seconds = 0.020 + 0.080 + 0.002;
    let setup = cluster(constant(10.0, 1e18), constant(1.0, 1e18));
    let is_fast_at = |seconds| {
        let recording = Recording::of([read(seconds, 0, 512)], PageSize::default()).unwrap();
        run_moving(&recording, &setup, 0..1).fast_hit_ratio == 1.0
    };
    assert_eq!([commit_seconds - 1e-4, commit_seconds + 1e-4].map(is_fast_at), [false, true]);
}

#[test]
fn a_write_to_a_copied_chunk_also_waits_for_the_target() {
    let mut setup = cluster(constant(10.0, 1e18), constant(1.0, 1e18));
    setup.drives[1].node = "node2".into();
    setup.network.round_trip = Duration::from_millis(50);
    let write_ms = |offset| {
        let write = Request { write: true, ..read(0.14, offset, 512) };
        run_moving(&Recording::of([write], PageSize::default()).unwrap(), &setup, 0..1).mean_ms
    };
    assert_within(1e-3, write_ms(0), 51.0);
    assert_within(1e-3, write_ms(3 * MIB), 10.0);
}

#[test]
fn a_remote_page_pays_the_round_trip_and_the_transfer() {
    let mut setup = cluster(constant(10.0, 1e18), constant(1.0, 1e18));
    setup.drives[1].node = "node2".into();
    setup.network.round_trip = Duration::from_millis(2);
    setup.network.bytes_per_second = 100_000_000;
    let recording = Recording::of([read(0.0, 0, 400_000)], PageSize::default()).unwrap();
    assert_within(1e-6, simulate(&recording, &setup, Method::Oracle, |_| ()).unwrap().mean_ms, 7.0);
}

#[test]
fn a_request_is_cut_at_chunks_and_ends_with_its_last_piece() {
    let setup = cluster(constant(10.0, 1e18), constant(1.0, 1e18));
    let recording =
        Recording::of([read(0.0, 4 * MIB - 512, CHUNK_BYTES + 1_024)], PageSize::default())
            .unwrap();
    assert_eq!(recording.touched_bytes(), 8 * MIB);
    assert_within(1e-6, simulate(&recording, &setup, Method::None, |_| ()).unwrap().mean_ms, 30.0);
}

#[test]
fn the_cache_evicts_the_least_recent_block_and_writes_its_dirty_neighbours_back_with_it() {
    let mut setup = cluster(constant(10.0, 1e18), constant(1.0, 1e18));
    setup.drives[1].size = Some(Capacity::Bytes(MIB));
    let half = CHUNK_BYTES;
    let requests = [
        read(0.0, 0, half),
        Request { write: true, ..read(1.0, 8 * MIB, half) },
        read(2.0, 0, half),
        read(3.0, 16 * MIB, 4_096),
        read(4.0, 0, half),
        read(5.0, 8 * MIB, 4_096),
    ];
    let recording = Recording::of(requests, MIB.try_into().unwrap()).unwrap();
    let outcome = simulate(&recording, &setup, Method::Cache, |_| ()).unwrap();
    let hits: Vec<u64> =
        outcome.timeline.iter().filter(|m| m.requests > 0).map(|m| m.fast_hits).collect();
    assert_eq!(hits, [0, 1, 1, 0, 1, 0]);
    assert_eq!(outcome.promoted_bytes, u64::from(half) + 8_192);
    assert_eq!(outcome.moved_bytes - outcome.promoted_bytes, u64::from(half));
}
