//! Overload and recommendations, on loads whose answer follows from the HDD's 125 requests a second.

use std::time::Duration;

use ballast_model::units::{MIB, PageSize};

use super::*;
use crate::Capacity;
use crate::trace::{Request, Source};

const PAGE: u64 = 4 * MIB;

/// `count` small reads at a steady rate, which take turns among some pages.
fn reads(count: u64, rate: u64, pages: u64) -> impl Iterator<Item = Request> {
    (0..count).map(move |nth| Request {
        time: Duration::from_secs_f64(nth as f64 / rate as f64),
        volume: 0,
        offset: nth % pages * PAGE + nth * 7 % 1_000 * 4_096,
        bytes: 4_096,
        write: false,
    })
}

fn record(requests: impl IntoIterator<Item = Request>) -> Recording {
    Recording::of(requests, PageSize::default()).unwrap()
}

fn hdds(count: usize) -> Setup {
    Setup::hdds_and_ssd(count, Capacity::Percent(20.0))
}

fn overload(recording: &Recording, setup: &Setup) -> Option<Overload> {
    Overload::find(recording, setup, |_| ()).unwrap()
}

fn recommend(recording: &Recording, setup: &Setup, percents: &[f64]) -> Recommendation {
    let runs = |&percent| {
        let size = Capacity::Percent(percent);
        let setup = setup.with_fastest_size(size).unwrap();
        let outcome = simulate(recording, &setup, Method::Adaptive, |_| ()).unwrap();
        SizeRuns { bytes: size.bytes(recording), outcomes: vec![(Method::Adaptive, outcome)] }
    };
    Recommendation::of(&Vec::from_iter(percents.iter().map(runs))).unwrap()
}

#[test]
fn the_drives_needed_are_the_fewest_that_serve_the_rate() {
    let recording = record(reads(5_600, 560, 840));
    for count in [1, 3, 4] {
        let found = overload(&recording, &hdds(count)).unwrap();
        assert_eq!((found.drives, found.drives_needed), (count, Some(5)));
    }
    assert_eq!(overload(&recording, &hdds(5)), None);

    let writes = record(reads(5_600, 560, 840).map(|read| Request { write: true, ..read }));
    let found = overload(&writes, &hdds(1).on_each_node(2)).unwrap();
    let text = found.text("--hdds ");
    assert!(text.ends_with("10 hdd would carry it: simulate again with --hdds 5."), "{text}");
}

#[test]
fn a_burst_or_a_trace_of_under_a_second_can_overload_too() {
    let hour_later =
        reads(1, 1, 1).map(|read| Request { time: Duration::from_secs(3_600), ..read });
    assert!(overload(&record(reads(1_000, 500, 840).chain(hour_later)), &hdds(1)).is_some());
    assert!(overload(&record(reads(100, 500, 840)), &hdds(1)).is_some());
    // Without times, a trace has no rate to keep up with.
    let at_once = reads(1_000, 1, 840).map(|read| Request { time: Duration::ZERO, ..read });
    assert_eq!(overload(&record(at_once), &hdds(1)), None);
}

#[test]
fn no_number_of_drives_carries_one_hot_page() {
    let found = overload(&record(reads(1_000, 500, 1)), &hdds(1)).unwrap();
    assert_eq!(found.drives_needed, None);
    assert!(found.text("--hdds ").contains("Even --hdds 256 would not"));
}

#[test]
fn a_size_is_recommended_only_from_runs_that_keep_up() {
    let percents = [0.0, 25.0, 125.0, 200.0];
    let recommend = |requests| recommend(&record(requests), &hdds(1), &percents);
    let gain = recommend(reads(4_800, 40, 4));
    assert!(matches!(gain, Recommendation::Gain { bytes, .. } if bytes == 5 * PAGE), "{gain:?}");
    // A tier of one page holds none, since one stays free.
    let relief = recommend(reads(15_600, 130, 4));
    assert!(
        matches!(relief, Recommendation::Relief { bytes, .. } if bytes == 5 * PAGE),
        "{relief:?}"
    );
    assert_eq!(recommend(reads(2_000, 500, 2_000)), Recommendation::Overloaded);
    assert_eq!(recommend(reads(200, 20, 200)).bytes(), Some(0));
}

#[test]
#[ignore = "needs BALLAST_DATA"]
fn shared_data_one_hdd_is_overloaded_by_cloudphysics_and_gets_no_size() {
    let folder = std::path::PathBuf::from(std::env::var_os("BALLAST_DATA").unwrap());
    let trace = Source::new([folder.join("traces/cloudphysics.vscsi")]).open().unwrap();
    let recording = record(trace.map(Result::unwrap));
    assert_eq!(recommend(&recording, &hdds(1), &[0.0, 100.0]), Recommendation::Overloaded);
    let needed = overload(&recording, &hdds(1)).unwrap().drives_needed.unwrap();
    assert_eq!(overload(&recording, &hdds(needed)), None);
    assert!(overload(&recording, &hdds(needed - 1)).is_some());
}
