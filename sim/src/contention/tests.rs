use std::num::NonZeroU32;

use ballast_model::capacity::{Configuration, Method, score_unseen};

use super::*;
use crate::tests::cases;

fn reads(processors: u32, data_paths: u32, request_bytes: u64) -> Configuration {
    Configuration { processors, data_paths, request_bytes, read_share: 1.0 }
}

fn with_clients(clients: u32, node: Node) -> Node {
    Node { clients_per_processor: NonZeroU32::new(clients).unwrap(), ..node }
}

fn rate(node: Node, at: Configuration, requests: u64, seed: u64) -> f64 {
    node.measure(at, requests, seed).unwrap().requests_per_second
}

#[track_caller]
fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!((found / expected - 1.0).abs() <= tolerance, "{found} is not near {expected}");
}

/// Takács's exact rate of services in the M/D/1 queue with a finite number of sources, each of
/// which is away for an exponential time between its services.
fn finite_source_rate(sources: u32, away_seconds: f64, service_seconds: f64) -> f64 {
    let (mut term, mut sum) = (1.0, 1.0);
    for k in 1..sources {
        let ways = f64::from(sources - k) / f64::from(k);
        term *= ways * (f64::from(k) * service_seconds / away_seconds).exp_m1();
        sum += term;
    }
    (service_seconds + away_seconds / (f64::from(sources) * sum)).recip()
}

#[test]
fn processors_that_share_a_path_for_metadata_match_the_finite_source_queue() {
    let read = RequestCosts { work_nanos: 50_000, accesses: 10, crossings: 0 };
    for seed in 0..cases(1) {
        for processors in [1, 3, 6, 12] {
            let found = rate(Node { read, ..Node::ARRAY }, reads(processors, 1, 1), 4_000, seed);
            assert_near(found * 10.0, finite_source_rate(processors, 5e-6, 1e-6), 0.02);
        }
    }
}

#[test]
fn transfers_that_share_a_path_match_the_finite_source_queue() {
    let read = RequestCosts { work_nanos: 20_000, accesses: 0, crossings: 2 };
    let node = with_clients(1, Node { read, ..Node::ARRAY });
    for seed in 0..cases(1) {
        for clients in [1, 3, 6, 12] {
            let found = rate(node, reads(clients, 1, 2_000), 20_000, seed);
            assert_near(found, finite_source_rate(clients, 20e-6, 4e-6), 0.025);
        }
    }
}

#[test]
fn a_lone_request_takes_the_sum_of_its_work_its_accesses_and_its_bursts() {
    let (read_seconds, write_seconds) = ((90.0 + 10.0 + 20.0) / 1e6, (150.0 + 25.0 + 40.0) / 1e6);
    let at = Configuration { read_share: 0.6, ..reads(1, 3, 10_000) };
    for seed in 0..cases(1) {
        let found = rate(with_clients(1, Node::ARRAY), at, 4_000, seed);
        assert_near(found.recip(), 0.6 * read_seconds + 0.4 * write_seconds, 0.025);
    }
}

#[test]
fn transfers_slow_the_processors_before_the_paths_are_full() {
    for seed in 0..cases(1) {
        // Four processors could serve 40,000 reads a second, and two paths 47,000 of 16 KiB.
        assert_near(rate(Node::ARRAY, reads(4, 2, 1), 2_000, seed), 40_000.0, 0.04);
        let contended = rate(Node::ARRAY, reads(4, 2, 16 << 10), 2_000, seed);
        assert!(contended < 34_000.0, "seed {seed}: {contended}");
    }
}

#[test]
fn more_clients_get_no_more_from_the_node() {
    for seed in 0..cases(1) {
        for at in [reads(8, 2, 8 << 10), reads(8, 16, 48 << 10), reads(2, 1, 32 << 10)] {
            let doubled = rate(with_clients(32, Node::ARRAY), at, 2_000, seed);
            assert_near(rate(Node::ARRAY, at, 2_000, seed), doubled, 0.03);
        }
    }
}

#[test]
fn a_seed_decides_the_rate_and_an_impossible_run_is_refused() {
    let [first, again, other] = [1, 1, 2].map(|seed| rate(Node::ARRAY, reads(2, 2, 512), 50, seed));
    assert!(first == again && first != other);
    assert!(Node::ARRAY.measure(reads(2, 0, 512), 50, 1).is_err());
    assert!(Node::ARRAY.measure(reads(2, 2, 512), 0, 1).is_err());
}

#[test]
fn fitted_as_in_the_paper_the_queueing_model_beats_its_three_rivals() {
    let (all, known) = (published_configurations(), Some(Node::ARRAY.uncontended()));
    for seed in 0..cases(2) {
        let measured = Node::ARRAY.measure_all(&all, 3_000, seed).unwrap();
        for chosen in [small_configurations(), extreme_configurations()] {
            let mut shown = measured.clone();
            shown.retain(|each| chosen.contains(&each.configuration));
            assert_eq!((shown.len(), measured.len()), (6, 20));
            let scores = score_unseen(known, &shown, &measured).unwrap();
            println!(
                "{:.3?}",
                Vec::from_iter(scores.iter().map(|s| (s.mean_error, s.worst_error)))
            );
            let [independent, linear, tree, queueing, _] = scores[..] else { panic!("{scores:?}") };
            assert_eq!(queueing.model, Method::Queueing);
            for rival in [independent, linear, tree] {
                let wins = queueing.mean_error < rival.mean_error
                    && queueing.worst_error < rival.worst_error;
                assert!(wins, "seed {seed}: {queueing:?} against {rival:?}");
            }
            assert!(queueing.mean_error < 0.04 && queueing.worst_error < 0.155, "seed {seed}");
        }
    }
}

#[test]
fn known_costs_need_six_configurations_and_must_be_positive() {
    let measured = Node::ARRAY.measure_all(&published_configurations()[..7], 10, 1).unwrap();
    let error = |known, shown| score_unseen(Some(known), shown, &measured).unwrap_err().to_string();
    assert!(error(Node::ARRAY.uncontended(), &measured[..5]).contains("configurations is 5"));
    assert!(error(Node::ARRAY.uncontended(), &measured).contains("was also fitted"));
    assert!(error(Default::default(), &measured[..6]).starts_with("TP in seconds is 0"));
}
