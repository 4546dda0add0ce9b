//! Whole runs of the policies, in the situations that tiering is known to get wrong.

use std::time::Duration;

use ballast_model::emulation::Profile;
use ballast_model::policy::FirstWrite;
use ballast_model::units::{MIB, PageSize};

use crate::trace::{Request, Source};
use crate::workload::{Scale, Scenario};
use crate::*;

const PAGE: u64 = 4 * MIB;

/// How many seeds a randomized test tries: `usual` times `BALLAST_TEST_SCALE`, if that is set.
pub fn cases(usual: u64) -> u64 {
    let Ok(text) = std::env::var("BALLAST_TEST_SCALE") else { return usual };
    usual * text.parse::<std::num::NonZeroU64>().expect("BALLAST_TEST_SCALE is 1 or more").get()
}

fn record(requests: impl IntoIterator<Item = Request>) -> Recording {
    Recording::of(requests, PageSize::default()).unwrap()
}

fn generated(scenario: Scenario, pages: u32, requests_per_second: f64) -> Recording {
    record(scenario.requests(Scale { pages, requests_per_second, seed: 7 }))
}

fn ssd_of(pages: u64) -> Setup {
    Setup::hdds_and_ssd(1, Capacity::Bytes(pages * PAGE))
}

fn run(recording: &Recording, setup: &Setup, method: Method) -> Outcome {
    let outcome = simulate(recording, setup, method, |_| ()).unwrap();
    assert_eq!(outcome.refused_plans, 0);
    outcome
}

/// Small reads at a steady rate, which take turns among some pages.
fn reads(
    seconds: std::ops::Range<u64>,
    rate: u64,
    pages: std::ops::Range<u64>,
) -> impl Iterator<Item = Request> {
    (seconds.start * rate..seconds.end * rate).map(move |nth| Request {
        time: Duration::from_secs_f64(nth as f64 / rate as f64),
        volume: 0,
        offset: (pages.start + nth % (pages.end - pages.start)) * PAGE
            + nth * 28_672 % (PAGE - 4_096) / 4_096 * 4_096,
        bytes: 4_096,
        write: false,
    })
}

fn hit_ratio(moments: &[Moment]) -> f64 {
    let all: Moment = moments.iter().sum();
    all.fast_hits as f64 / all.requests as f64
}

#[test]
fn a_nightly_backup_leaves_the_idle_hot_set_on_the_fast_tier() {
    // The backup is either one stream, or two whose requests alternate and never look sequential.
    for streams in [1, 2] {
        let (request_bytes, pages) = (512 * 1_024, 300);
        let count = pages * PAGE / request_bytes;
        let backup = (0..count).map(|nth| Request {
            time: Duration::from_secs(6 * 3_600) + Duration::from_millis(30 * nth),
            volume: 0,
            offset: (nth % streams * count / streams + nth / streams) * request_bytes,
            bytes: request_bytes as u32,
            write: false,
        });
        let morning = reads(12 * 3_600..12 * 3_600 + 1, 20, 0..20);
        let recording = record(reads(0..1_800, 2, 0..20).chain(backup).chain(morning));
        let outcome = run(&recording, &ssd_of(21), Method::Adaptive);
        assert_eq!((outcome.moved_bytes, hit_ratio(&outcome.timeline[119..])), (20 * PAGE, 1.0));
    }
}

#[test]
fn uniform_load_fills_the_fast_tier_once_and_then_almost_nothing_moves() {
    let (recording, setup) = (generated(Scenario::Uniform, 400, 8.0), ssd_of(20));
    let [none, cycle, adaptive] =
        [Method::None, Method::Cycle, Method::Adaptive].map(|m| run(&recording, &setup, m));
    let late = |outcome: &Outcome| outcome.timeline[30..].iter().sum::<Moment>().moved_bytes / PAGE;
    assert!(
        late(&adaptive) <= 10 && late(&cycle) > 100,
        "{} and {}",
        late(&adaptive),
        late(&cycle)
    );
    assert!(adaptive.moved_bytes < 100 * PAGE, "{}", adaptive.moved_bytes / PAGE);
    assert!(adaptive.mean_ms < none.mean_ms);
}

#[test]
fn ever_changing_load_keeps_within_the_daily_write_budget() {
    let (recording, mut setup) = (generated(Scenario::MovingHotSet, 100, 1.0), ssd_of(12));
    for method in [Method::Cycle, Method::Adaptive] {
        let promoted = [1_000, 25].map(|budget| {
            setup.policy.daily_write_budget_bytes = budget * PAGE;
            run(&recording, &setup, method).promoted_bytes / PAGE
        });
        assert!(promoted[0] > 50 && (20..=25).contains(&promoted[1]), "{method}: {promoted:?}");
    }
}

#[test]
fn a_new_hot_set_starts_to_displace_the_old_within_ten_seconds() {
    // The last rate saturates the HDD, which must still take back the cold pages.
    for (before, rate) in [(5, 40), (40, 40), (40, 200)] {
        let recording = record(reads(0..100, before, 0..10).chain(reads(100..120, rate, 10..20)));
        let outcome = run(&recording, &ssd_of(11), Method::Adaptive);
        let start = outcome.timeline[50..].iter().position(|second| second.relocating_requests > 0);
        assert!(matches!(start, Some(50..59)), "from {before} to {rate} a second: {start:?}");
        assert!(hit_ratio(&outcome.timeline[118..]) > 0.0);
    }
}

#[test]
#[ignore = "needs BALLAST_DATA"]
fn shared_data_adaptive_serves_as_many_requests_as_watermark_from_an_overloaded_hdd() {
    let folder = std::path::PathBuf::from(std::env::var_os("BALLAST_DATA").unwrap());
    for (speed, ssd_percent) in [(20.0, 5.0), (30.0, 2.5), (30.0, 5.0), (30.0, 10.0)] {
        let mut recorder = Recorder::new(PageSize::default(), speed).unwrap();
        let trace = Source::new([folder.join("traces/cloudphysics.vscsi")]).open().unwrap();
        trace.for_each(|request| recorder.push(request.unwrap()).unwrap());
        let recording = recorder.finish().unwrap();
        let setup =
            Setup { queue_depth: 32, ..Setup::hdds_and_ssd(1, Capacity::Percent(ssd_percent)) };
        let [watermark, adaptive] = [Method::Watermark, Method::Adaptive]
            .map(|method| run(&recording, &setup, method).requests_per_second);
        assert!(adaptive >= watermark, "×{speed}, {ssd_percent}%: {adaptive} and {watermark}");
    }
}

#[test]
fn cycle_waits_for_a_whole_cycle_and_address_order_ends_in_the_same_place() {
    let recording =
        record(reads(0..1_800, 1, 0..30).chain(reads(1_800..3_590, 1, 0..10)).chain(reads(
            3_590..5_400,
            1,
            5..10,
        )));
    for method in [Method::Cycle, Method::AddressFcfs] {
        let outcome = run(&recording, &ssd_of(11), method);
        assert_eq!(
            [hit_ratio(&outcome.timeline[..40]), hit_ratio(&outcome.timeline[81..])],
            [0.0, 1.0]
        );
    }
}

#[test]
fn watermark_relieves_a_busy_drive_to_the_middle_mark_and_refills_an_idle_one() {
    // Ten pages take 8% of the HDD each, so four must go to leave it under 50%.
    let recording = record(reads(0..180, 100, 0..10).chain(reads(600..601, 1, 0..1)));
    let outcome = run(&recording, &ssd_of(11), Method::Watermark);
    assert_eq!((outcome.promoted_bytes, outcome.moved_bytes), (4 * PAGE, 8 * PAGE));
    assert_eq!(hit_ratio(&outcome.timeline[..12]), 0.0);
}

#[test]
fn watermark_promotes_a_page_after_eight_samples_in_a_row() {
    let outcome = run(&record(reads(0..1_200, 1, 0..1)), &ssd_of(4), Method::Watermark);
    assert_eq!(
        [hit_ratio(&outcome.timeline[..48]), hit_ratio(&outcome.timeline[49..])],
        [0.0, 1.0]
    );
    assert_eq!(outcome.moved_bytes, PAGE);
}

#[test]
fn adaptive_prefers_a_near_ssd_to_a_far_nvme_drive_and_uses_both_when_it_must() {
    let recording = record(reads(0..120, 40, 0..8));
    let late_mean_ms = |ssd_pages: u64, round_trip_ms| {
        let mut setup = ssd_of(ssd_pages);
        setup
            .drives
            .push(DriveGroup { node: "node2".into(), ..DriveGroup::new(Profile::NVME, 1, None) });
        setup.network.round_trip = Duration::from_millis(round_trip_ms);
        run(&recording, &setup, Method::Adaptive).timeline[60..]
            .iter()
            .sum::<Moment>()
            .mean_ms()
            .unwrap()
    };
    let means = [late_mean_ms(9, 0), late_mean_ms(9, 2), late_mean_ms(5, 2), late_mean_ms(5, 20)];
    let expected = [0.057, 0.108, 1.08, 4.07];
    assert!(
        means.iter().zip(expected).all(|(ms, expected)| (ms / expected - 1.0).abs() < 0.05),
        "{means:?}"
    );
}

#[test]
fn adaptive_has_a_daily_peak_on_the_ssd_before_it_begins_again() {
    // Days of an hour. Other pages are warm meanwhile, and take the SSD once the peak has faded.
    let day = |day: u64| {
        let [dawn, noon, dusk, night] = [0, 2_430, 2_610, 3_600].map(|second| 3_600 * day + second);
        let quiet = |seconds| reads(seconds, 6, 20..28);
        quiet(dawn..noon).chain(reads(noon..dusk, 40, 0..8)).chain(quiet(dusk..night))
    };
    let recording = record((0..3).flat_map(day));
    let mut setup = ssd_of(9);
    (setup.policy.heat_window_seconds, setup.policy.profile_period_seconds) = (60.0, 3_600);
    (setup.policy.profile_interval_seconds, setup.policy.planning_interval_seconds) = (150, 2.0);
    let with = run(&recording, &setup, Method::Adaptive);
    setup.policy.profile_period_seconds = 86_400;
    let without = run(&recording, &setup, Method::Adaptive);
    let onset = |outcome: &Outcome| {
        let mut peaks =
            outcome.timeline.windows(2).filter(|it| it[1].requests > 2 * it[0].requests);
        let last = &peaks.next_back().unwrap()[1];
        last.fast_hits as f64 / last.requests as f64
    };
    assert!(
        onset(&with) == 1.0 && onset(&without) < 0.97,
        "{} and {}",
        onset(&with),
        onset(&without)
    );
}

#[test]
fn first_writes_fill_the_fastest_tier_only_if_asked_to() {
    let recording =
        record(reads(0..1, 8, 0..8).map(|read| Request { write: read.offset >= 2 * PAGE, ..read }));
    let mut setup = ssd_of(5);
    assert_eq!(run(&recording, &setup, Method::None).fast_hit_ratio, 0.0);
    setup.policy.first_write = FirstWrite::Fastest;
    assert_eq!(run(&recording, &setup, Method::None).fast_hit_ratio, 0.5);
}

#[test]
fn runs_repeat_exactly_and_years_of_silence_cost_little() {
    let years = 5 * 365 * 86_400;
    let busy = Scenario::ShortSpikes
        .requests(Scale { pages: 100, requests_per_second: 20.0, seed: 7 })
        .take(3_000);
    let busy = busy.zip(0..).map(|(request, nth)| Request { volume: nth % 6, ..request });
    let recording = record(busy.chain(reads(years..years + 1, 1, 0..1)));
    let setup = Setup::hdds_and_ssd(3, Capacity::Percent(10.0));
    for &method in Method::ALL {
        let mut sent = 0;
        let outcome = simulate(&recording, &setup, method, |more| sent += more).unwrap();
        assert_eq!((sent, outcome), (3_001, run(&recording, &setup, method)));
    }
}

fn writes(requests: impl Iterator<Item = Request>) -> impl Iterator<Item = Request> {
    requests.map(|request| Request { write: true, ..request })
}

#[test]
fn a_write_waits_for_its_slowest_replica_and_a_read_only_for_the_primary() {
    let drive = |node: &str, ms: u64| {
        let (time, none) = (Duration::from_millis(ms), Duration::ZERO);
        let profile = Profile::custom(time, none, none, u64::MAX, 1);
        DriveGroup { tier: "one".into(), node: node.into(), ..DriveGroup::new(profile, 1, None) }
    };
    let drives = vec![drive("a", 2), drive("b", 9), drive("c", 5)];
    let setup = Setup { replicas: 3, ..Setup::new(drives) };
    let read = run(&record(reads(0..10, 10, 0..4)), &setup, Method::None);
    let written = run(&record(writes(reads(0..10, 10, 0..4))), &setup, Method::None);
    assert!((read.mean_ms - 2.0).abs() < 0.01, "{}", read.mean_ms);
    // The round trip adds 0.2 ms.
    assert!((written.mean_ms - 9.2).abs() < 0.01, "{}", written.mean_ms);
    assert_eq!(written.timeline.iter().sum::<Moment>().requests, 100);
}

#[test]
fn writes_warm_every_replica_and_reads_only_the_primary() {
    let setup = ssd_of(9).on_each_node(2);
    let (read, written) =
        (record(reads(0..120, 40, 0..4)), record(writes(reads(0..120, 40, 0..4))));
    for (recording, pages) in [(&read, 4), (&written, 8)] {
        let outcome = run(recording, &setup, Method::Adaptive);
        assert_eq!(outcome.promoted_bytes, pages * PAGE);
        assert_eq!(hit_ratio(&outcome.timeline[100..]), 1.0);
    }
}

#[test]
fn a_replica_gets_no_flash_for_writes_that_wait_for_a_sibling_without_any() {
    let mut setup = ssd_of(9).on_each_node(2);
    setup.drives.pop();
    let outcome = run(&record(writes(reads(0..120, 40, 0..4))), &setup, Method::Adaptive);
    assert_eq!(outcome.promoted_bytes, 0);
}

#[test]
fn every_method_serves_every_request_of_replicated_volumes() {
    let requests = reads(0..60, 40, 0..30).zip(0..).map(|(request, nth)| Request {
        volume: nth % 4,
        write: nth % 3 == 0,
        ..request
    });
    let (recording, mut setup) = (record(requests), ssd_of(12).on_each_node(3));
    setup.drives.push(DriveGroup { node: "flash".into(), ..setup.drives[1].clone() });
    (setup.policy.first_write, setup.policy.heat_window_seconds) = (FirstWrite::Fastest, 20.0);
    setup.server_cache_bytes = MIB;
    for (replicas, &method) in
        [2, 3].into_iter().flat_map(|n| Method::ALL.iter().map(move |it| (n, it)))
    {
        let outcome = run(&recording, &Setup { replicas, ..setup.clone() }, method);
        assert_eq!(outcome.timeline.iter().sum::<Moment>().requests, 2_400, "{method}");
    }
}

#[test]
fn a_replica_count_that_cannot_be_met_is_refused_with_the_reason() {
    for (replicas, cause) in [(0, "1 to 3"), (4, "1 to 3"), (3, "the cluster has 2")] {
        let error = Setup { replicas, ..ssd_of(9).on_each_node(2) }.validate().unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}
