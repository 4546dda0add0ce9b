//! Predictions for clients that wait for their answers, against the emulated drives' timelines.

use std::time::Duration;

use ballast_model::clients::{Clients, Concurrency, PageRequests};
use ballast_model::emulation::{Emulator, Profile};
use ballast_model::ids::PageIndex;
use ballast_model::planner::predict_ms;
use ballast_model::policy::Policy;
use ballast_model::snapshot::{Drive, Snapshot};
use ballast_model::what_if::{Supposition, suppose};
use rand::RngExt;

use crate::clusters::*;

const PAGES: u32 = 20;

/// A minute of `depth` clients that read pages at random, of which `on_ssd` are on the SSD.
/// Returns their mean response in ms, and what a leader makes of them.
fn run(depth: usize, think_ms: f64, on_ssd: u32) -> (f64, Option<Clients>) {
    let (mut random, mut watched) = (rng(depth as u64), Concurrency::default());
    let mut drives = [Profile::SSD, Profile::HDD].map(|profile| Emulator::new(profile, 1));
    // For each client, when its last request ends and when its next one begins.
    let mut clients = vec![(Duration::ZERO, Duration::ZERO); depth];
    let (mut requests, mut response, mut found) = (0.0, 0.0, 0.0);
    loop {
        let (client, now) =
            clients.iter().map(|it| it.1).enumerate().min_by_key(|it| it.1).unwrap();
        if now.as_secs() >= 60 {
            break;
        }
        found += clients.iter().filter(|(ends, _)| *ends > now).count() as f64;
        let drive = &mut drives[usize::from(random.random_range(0..PAGES) >= on_ssd)];
        let ends = drive.serve(now, random.random_range(1..u32::MAX).into(), 4_096);
        let think = -(1.0 - random.random::<f64>()).ln() * think_ms / 1e3;
        clients[client] = (ends, ends + Duration::from_secs_f64(think));
        (requests, response) = (requests + 1.0, response + (ends - now).as_secs_f64());
    }
    watched.record(60.0, small_reads(requests), response, Some(found));
    (1e3 * response / requests, watched.clients(Default::default()))
}

fn on_hdd(depth: usize, think_ms: f64) -> (f64, Clients) {
    let (response_ms, clients) = run(depth, think_ms, 0);
    (response_ms, clients.unwrap())
}

fn snapshot(clients: Clients, ssd_slots: u64) -> Snapshot {
    let heat = [clients.load.reads / f64::from(PAGES); PAGES as usize];
    let like = |drive: Drive, profile: Profile| Drive { model: Some(profile.model()), ..drive };
    let drives =
        [like(hdd("a/hdd", 99), Profile::HDD), like(ssd("a/ssd", ssd_slots), Profile::SSD)];
    let mut snapshot = cluster(drives, [volume("v", "a/hdd", &heat)]);
    snapshot.drives[0].saturated = clients.load.reads > 120.0;
    snapshot.volumes[0].clients = Some(clients);
    snapshot
}

#[track_caller]
fn assert_within(share: f64, predicted: f64, measured: f64, case: &str) {
    assert!((predicted / measured - 1.0).abs() < share, "{case}: {predicted} against {measured}");
}

#[test]
fn the_response_before_and_after_a_promotion_is_predicted_at_any_depth() {
    for (depth, think_ms) in
        [(1, 0.1), (1, 10.0), (2, 5.0), (4, 0.2), (8, 0.2), (8, 40.0), (64, 1.0)]
    {
        let case = format!("{depth} clients that think for {think_ms} ms");
        let (before_ms, clients) = on_hdd(depth, think_ms);
        assert_within(0.2, clients.depth, depth as f64, &case);
        let plan = checked(&snapshot(clients, 11), &Policy::default(), FREE_MOVES);
        assert_eq!(outline(&plan), ["promote 10 pages of v to a/ssd"]);
        assert_within(0.1, plan.predicted.before_ms, before_ms, &case);
        assert_within(0.2, plan.predicted.after_ms, run(depth, think_ms, 10).0, &case);
    }
}

#[test]
fn twice_the_load_is_twice_the_clients() {
    let (snapshot, policy) = (snapshot(on_hdd(8, 0.2).1, 1), Policy::default());
    let doubled =
        suppose(&snapshot, &policy, &[Supposition::ScaleLoad { volume: None, factor: 2.0 }]);
    let predicted_ms = predict_ms(&doubled.unwrap().snapshot, &policy).unwrap();
    assert_within(0.1, predicted_ms, on_hdd(16, 0.2).0, "16 clients");
}

#[test]
fn no_rejected_candidate_would_save_more_than_the_whole_response() {
    let (measured_ms, clients) = on_hdd(8, 0.2);
    let plan = default_plan(&snapshot(clients, 1));
    assert!(plan.rejected.iter().any(|it| it.candidate.starts_with("promote") && it.gain_ms > 1.0));
    assert!(plan.rejected.iter().all(|it| it.gain_ms < measured_ms), "{:?}", plan.rejected);
}

#[test]
fn the_present_response_follows_the_pages_in_use_and_not_those_that_were_hot() {
    let (measured_ms, clients) = on_hdd(4, 0.2);
    let pages = vec![PageRequests { index: PageIndex(19), reads: 5.0, ..PageRequests::default() }];
    let mut snapshot = snapshot(Clients { pages, ..clients }, 20);
    snapshot.volumes = vec![with_pages_on(snapshot.volumes.remove(0), "a/ssd", 0..19)];
    assert_within(0.1, predict_ms(&snapshot, &Policy::default()).unwrap(), measured_ms, "one page");
}
