use std::cmp::Reverse;
use std::collections::BinaryHeap;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::emulation::{Emulator, Profile};
use crate::units::CHUNK_BYTES;

const SMALL: u32 = 4096;

/// An emulated drive and a clock.
struct Rig {
    emulator: Emulator,
    random: SmallRng,
    now: Duration,
    head: u64,
}

impl Rig {
    fn new(profile: Profile) -> Self {
        let (emulator, random) = (Emulator::new(profile, 7), SmallRng::seed_from_u64(7));
        Self { emulator, random, now: Duration::ZERO, head: 0 }
    }

    fn read(&mut self, began: Duration, bytes: u32, sequential: bool) -> Observation {
        let offset = self.head + u64::from(!sequential);
        self.head = offset + u64::from(bytes);
        let ended = self.emulator.serve(began, offset, bytes.into());
        self.now = self.now.max(ended);
        Observation { work: Work::Read, bytes, sequential, began, ended }
    }

    /// Keeps `depth` reads on the drive until `count` are done.
    fn closed_loop(
        &mut self,
        count: usize,
        depth: usize,
        bytes: u32,
        sequential: bool,
    ) -> Vec<Observation> {
        let mut free_at = BinaryHeap::from(vec![Reverse(self.now); depth]);
        let next = |_| {
            let request = self.read(free_at.pop().unwrap().0, bytes, sequential);
            free_at.push(Reverse(request.ended));
            request
        };
        (0..count).map(next).collect()
    }

    /// Poisson arrivals of reads of every size, a third of them sequential.
    fn open_loop(&mut self, count: usize, per_second: f64) -> Vec<Observation> {
        let mut arrival = self.now;
        let next = |_| {
            arrival +=
                Duration::from_secs_f64(-(1.0 - self.random.random::<f64>()).ln() / per_second);
            let (bytes, sequential) =
                (SMALL << self.random.random_range(0..8), self.random.random_ratio(1, 3));
            self.read(arrival, bytes, sequential)
        };
        (0..count).map(next).collect()
    }
}

fn learn(start: DriveModel, mut requests: Vec<Observation>) -> DriveModel {
    requests.sort_by_key(|request| request.ended);
    let mut learner = Learner::new(start);
    for request in requests {
        learner.observe(request);
        learner.correct();
    }
    learner.model()
}

fn slowed(profile: Profile, factor: f64) -> Profile {
    profile.at_speed(1.0 / factor).unwrap()
}

fn with_parallelism(mut model: DriveModel, parallelism: f64) -> DriveModel {
    model.read.parallelism = parallelism;
    model
}

#[track_caller]
fn assert_near(actual: f64, expected: f64, tolerance: f64) {
    assert!((actual / expected - 1.0).abs() <= tolerance, "{actual} is not {expected}");
}

#[track_caller]
fn assert_recovers(learned: RequestCost, profile: Profile, tolerance: f64) {
    let truth = profile.model().read;
    for (bytes, sequential) in [(4096.0, 0.0), (4096.0, 1.0), (524_288.0, 1.0)] {
        let [learned, truth] = [learned, truth].map(|cost| cost.seconds(1.0, bytes, sequential));
        assert_near(learned, truth, tolerance);
    }
    assert_near(learned.parallelism, truth.parallelism, tolerance);
}

#[test]
fn a_probe_recovers_each_profile_despite_a_stall() {
    for profile in [Profile::HDD, slowed(Profile::HDD, 5.0), Profile::SSD, Profile::NVME] {
        let mut rig = Rig::new(profile);
        let mut probe = Probe {
            random: rig.closed_loop(32, 1, SMALL, false),
            sequential: rig.closed_loop(32, 1, SMALL, true),
            large: rig.closed_loop(8, 1, CHUNK_BYTES, true),
            deep: rig.closed_loop(384, 64, SMALL, false),
        };
        probe.random[3].ended += Duration::from_secs(2);
        assert_recovers(probe.cost(), profile, 0.12);
    }
}

#[test]
fn mixed_traffic_corrects_a_model_that_is_wrong_in_every_term() {
    // Flash is slowed, so that a few requests span many windows.
    let ssd = slowed(Profile::SSD, 50.0);
    for (truth, start) in [(Profile::HDD, Profile::SSD), (ssd, Profile::HDD)] {
        let model = truth.model().read;
        let per_second = 0.5 * model.parallelism / model.seconds(1.0, 130_000.0, 1.0 / 3.0);
        let learned = learn(start.model(), Rig::new(truth).open_loop(60_000, per_second));
        assert_recovers(learned.read, truth, 0.12);
        assert_recovers(learned.write, start, 1e-9);
    }
}

#[test]
fn small_requests_alone_correct_the_overhead_and_leave_the_rest() {
    let requests = Rig::new(slowed(Profile::HDD, 2.0)).closed_loop(3000, 1, SMALL, false);
    let learned = learn(with_parallelism(Profile::HDD.model(), 4.0), requests).read;
    assert_near(learned.overhead_seconds, 0.016, 0.05);
    assert_near(learned.bytes_per_second, 150e6, 0.01);
    assert_eq!((learned.sequential_overhead_seconds, learned.parallelism), (0.0, 4.0));
}

#[test]
fn a_scan_corrects_the_bandwidth_and_leaves_the_seek() {
    let requests = Rig::new(slowed(Profile::HDD, 2.0)).closed_loop(3000, 1, CHUNK_BYTES, true);
    let learned = learn(Profile::HDD.model(), requests).read;
    assert_near(learned.bytes_per_second, 75e6, 0.02);
    assert_near(learned.overhead_seconds, 0.008, 1e-9);
}

#[test]
fn deep_traffic_finds_the_parallelism_from_above_and_below() {
    let profile = slowed(Profile::NVME, 100.0);
    for start in [1.0, 100.0] {
        let requests = Rig::new(profile).closed_loop(60_000, 32, SMALL, false);
        assert_recovers(
            learn(with_parallelism(profile.model(), start), requests).read,
            profile,
            0.05,
        );
    }
}

#[test]
fn shallow_traffic_does_not_make_a_parallel_drive_look_serial() {
    let profile = slowed(Profile::NVME, 100.0);
    let requests = Rig::new(profile).closed_loop(20_000, 2, SMALL, false);
    let slightly_fast = slowed(Profile::NVME, 90.0).model();
    assert_eq!(learn(slightly_fast, requests).read.parallelism, 16.0);
}

#[test]
fn a_drive_that_never_idles_shows_its_capacity() {
    for factor in [0.5, 1.0, 3.0] {
        let profile = slowed(Profile::HDD, factor);
        let requests = Rig::new(profile).closed_loop(10_000, 2, SMALL, false);
        let learned = learn(Profile::HDD.model(), requests).read;
        assert_near(learned.overhead_seconds / learned.parallelism, 0.008 * factor, 0.05);
    }
}

#[test]
fn one_stall_barely_moves_the_model() {
    let mut rig = Rig::new(Profile::HDD);
    let mut requests = rig.closed_loop(1000, 1, SMALL, false);
    requests.last_mut().unwrap().ended += Duration::from_secs(30);
    assert_recovers(learn(Profile::HDD.model(), requests).read, Profile::HDD, 0.05);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::with_cases(crate::cases(128) as u32) })]

    #[test]
    fn nonsense_never_yields_an_impossible_model(
        start in prop::array::uniform4(prop::num::f64::ANY),
        timings in prop::collection::vec((0..3usize, 0..=CHUNK_BYTES, 0..9000u64, 0..9000u64), 0..60),
    ) {
        let [overhead_seconds, sequential_overhead_seconds, bytes_per_second, parallelism] = start;
        let cost = RequestCost { overhead_seconds, sequential_overhead_seconds, bytes_per_second, parallelism };
        let requests = Vec::from_iter(timings.into_iter().map(|(work, bytes, began, ended)| Observation {
            work: [Work::Read, Work::Write, Work::Other][work],
            bytes,
            sequential: bytes % 2 == 0,
            began: Duration::from_millis(began),
            ended: Duration::from_millis(ended),
        }));
        let probed = Probe { random: requests.clone(), ..Probe::default() }.cost();
        let model = learn(DriveModel { read: cost, write: probed, flush_seconds: 0.0 }, requests);
        for cost in [model.read, model.write, probed] {
            let seconds = cost.seconds(1.0, 4096.0, 0.5);
            prop_assert!(seconds > 0.0 && seconds.is_finite() && cost.parallelism >= 1.0);
        }
    }
}

#[test]
fn a_flush_is_learned_without_the_time_that_it_waits_behind_a_read() {
    let ms = Duration::from_millis;
    let commits = (0..500).flat_map(|n| {
        let began = ms(20 * n);
        let read = Observation {
            work: Work::Read,
            bytes: SMALL,
            sequential: false,
            began,
            ended: began + ms(8),
        };
        [
            read,
            Observation {
                work: Work::Flush,
                bytes: 0,
                began: began + ms(1),
                ended: began + ms(18),
                ..read
            },
        ]
    });
    let commits: Vec<_> = commits.collect();
    for flush_seconds in [0.0, 1e-4, 0.05] {
        let model = learn(DriveModel { flush_seconds, ..Profile::HDD.model() }, commits.clone());
        assert!((model.flush_seconds / 0.01 - 1.0).abs() < 0.02, "{flush_seconds}: {model:?}");
    }
}
