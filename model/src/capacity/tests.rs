use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::contention::{Contention, Costs};
use super::fit::fit_costs;
use super::rivals::linear_ceiling;
use super::tree::Tree;
use super::*;
use crate::cases;
use crate::load::Load;
use crate::snapshot::Snapshot;

const READ: Costs = Costs {
    processor_seconds: 100e-6,
    processor_seconds_per_byte: 0.0,
    path_seconds: 12e-6,
    path_seconds_per_byte: 2e-9,
    contention_seconds: 20e-6,
};
const WRITE: Costs = Costs {
    processor_seconds: 180e-6,
    processor_seconds_per_byte: 0.0,
    path_seconds: 30e-6,
    path_seconds_per_byte: 4e-9,
    contention_seconds: 60e-6,
};
const ARRAY: Contention = Contention { read: READ, write: WRITE };

fn grid() -> Vec<Configuration> {
    let mut all = Vec::new();
    for (processors, data_paths) in [(2, 4), (8, 1), (8, 2), (8, 4), (8, 16)] {
        for request_bytes in [1 << 10, 8 << 10, 32 << 10, 128 << 10] {
            let at =
                |read_share| Configuration { processors, data_paths, request_bytes, read_share };
            all.extend([0.0, 0.6, 1.0].map(at));
        }
    }
    all
}

/// Each measurement is off by up to the fraction `noise`.
fn measure(truth: &Contention, noise: f64, seed: u64) -> Vec<Measurement> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let measured = |configuration| {
        let factor = 1.0 + noise * rng.random_range(-1.0..=1.0);
        Measurement { configuration, requests_per_second: truth.ceiling(&configuration) * factor }
    };
    grid().into_iter().map(measured).collect()
}

#[track_caller]
fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!((found / expected - 1.0).abs() <= tolerance, "{found} is not near {expected}");
}

fn worked_example() -> NodeModel {
    let costs = r#"{"processorSeconds": 100e-6, "pathSeconds": 10e-6, "contentionSeconds": 20e-6}"#;
    let text = format!(
        r#"{{"version":1, "processors":8, "dataPaths":1, "read":{costs}, "write":{costs}}}"#
    );
    serde_json::from_str(&text).unwrap()
}

#[test]
fn eight_processors_behind_a_path_of_100_000_a_second_sustain_60_961() {
    let model = worked_example();
    let at_ceiling = model.predict(&model.configuration(8_192, 0.6)).unwrap();
    assert_eq!(at_ceiling.requests_per_second.round(), 60_961.0);
    assert_eq!(at_ceiling.uncontended_requests_per_second.round(), 80_000.0);
    assert_eq!(at_ceiling.limit, Limit::Processors);
    let wider = Configuration { processors: 16, ..model.configuration(8_192, 0.6) };
    assert_eq!(model.predict(&wider).unwrap().limit, Limit::DataPaths);
}

#[test]
fn each_ceiling_is_the_fixed_point_of_its_published_equation() {
    for at in grid() {
        let mean =
            |of: fn(&Costs) -> f64| at.read_share * of(&READ) + (1.0 - at.read_share) * of(&WRITE);
        let (processors, paths) = (f64::from(at.processors), f64::from(at.data_paths));
        let tp = mean(|costs| costs.processor_seconds);
        let tc = mean(|costs| costs.path_seconds_per_byte) * at.request_bytes as f64;
        let ec = paths / (tc + mean(|costs| costs.path_seconds));

        let rate = ARRAY.ceiling(&at);
        let added = rate / (ec - rate) * mean(|costs| costs.contention_seconds);
        assert!(rate < ec);
        assert_near(rate, processors / (tp + added), 1e-9);

        let rate = linear_ceiling(&ARRAY, 50e-6, &at);
        assert_near(rate, (processors / (tp + 50e-6 * rate / ec)).min(ec), 1e-9);
    }
}

#[test]
fn the_fit_recovers_known_coefficients_from_noisy_measurements() {
    for (noise, tolerance) in [(0.0, 0.001), (0.02, 0.15)] {
        for seed in 0..cases(5) {
            let found = fit_costs(Method::Queueing, None, &measure(&ARRAY, noise, seed)).unwrap();
            for (found, known) in [(found.read, READ), (found.write, WRITE)] {
                assert_near(found.processor_seconds, known.processor_seconds, tolerance / 5.0);
                assert_near(
                    found.path_seconds_per_byte,
                    known.path_seconds_per_byte,
                    tolerance / 5.0,
                );
                assert_near(found.path_seconds, known.path_seconds, tolerance);
                assert_near(found.contention_seconds, known.contention_seconds, tolerance);
            }
        }
    }
}

#[test]
fn small_configurations_predict_large_ones() {
    let (small, large): (Vec<_>, Vec<_>) =
        measure(&ARRAY, 0.02, 1).into_iter().partition(|m| m.configuration.data_paths <= 4);
    let found = fit_costs(Method::Queueing, None, &small).unwrap();
    for Measurement { configuration, .. } in large {
        assert_near(found.ceiling(&configuration), ARRAY.ceiling(&configuration), 0.03);
    }
}

#[test]
fn the_model_that_made_the_measurements_scores_best() {
    let errors = |fit: &Fit| Vec::from_iter(fit.scores.iter().map(|score| score.mean_error));
    let published = errors(&fit(&measure(&ARRAY, 0.02, 1)).unwrap());
    // Noise of up to 2% is off by 1% on average, and no model that is not shown it can do better.
    assert!((0.008..0.015).contains(&published[3]), "{published:?}");
    assert!(published[..3].iter().all(|&rival| (published[3] * 1.5..0.3).contains(&rival)));

    let copies = |costs| Costs { processor_seconds_per_byte: 6e-9, ..costs };
    let agent = Contention { read: copies(READ), write: copies(WRITE) };
    let found = fit(&measure(&agent, 0.02, 1)).unwrap();
    assert_eq!(found.chosen, Method::Copying);
    assert!(errors(&found)[4] < 0.015 && errors(&found)[3] > 0.03, "{:?}", errors(&found));
}

#[test]
fn a_stray_measurement_is_scored_by_a_fit_that_never_saw_it() {
    let mut measurements = Vec::from_iter(measure(&ARRAY, 0.0, 0).into_iter().step_by(2));
    measurements[7].requests_per_second /= 1.5;
    let queueing = fit(&measurements).unwrap().scores[3];
    assert_near(queueing.worst_error, 0.5, 0.01);
    assert_eq!(queueing.worst_at, measurements[7].configuration);
}

#[test]
fn a_fit_to_chosen_configurations_is_scored_on_the_others_only() {
    let mut all = measure(&ARRAY, 0.0, 0);
    let shown = all[..48].to_vec();
    all[0].requests_per_second /= 9.0;
    all[50].requests_per_second /= 1.6;
    let queueing = score_unseen(None, &shown, &all).unwrap()[3];
    assert_eq!((queueing.model, queueing.worst_at), (Method::Queueing, all[50].configuration));
    assert_near(queueing.worst_error, 0.6, 0.01);
    assert_near(queueing.mean_error, 0.6 / 12.0, 0.02);
    assert_eq!(score_unseen(None, &shown, &shown), Err(CapacityError::NothingUnseen));
    assert_eq!(score_unseen(None, &shown[..6], &all), Err(CapacityError::Count(6)));
}

#[test]
fn order_does_not_matter_and_repeats_count_as_their_median() {
    let once = Vec::from_iter(measure(&ARRAY, 0.02, 2).into_iter().step_by(4));
    let times = |factor: f64| {
        let scale = move |m: &Measurement| Measurement {
            requests_per_second: m.requests_per_second * factor,
            ..*m
        };
        once.iter().rev().map(scale)
    };
    let thrice = Vec::from_iter(times(9.0).chain(times(1.0)).chain(times(0.5)));
    assert_eq!(fit(&thrice), fit(&once));
}

#[test]
fn measurements_that_cannot_be_fitted_are_refused_with_the_cause() {
    let error = |change: fn(&mut Vec<Measurement>)| {
        let mut measurements = measure(&ARRAY, 0.0, 0);
        change(&mut measurements);
        fit(&measurements).unwrap_err().to_string()
    };
    assert!(error(Vec::clear).ends_with("there are 0"));
    assert!(error(|all| *all = vec![all[0]; 50]).ends_with("there are 1"));
    assert!(error(|all| all[3].requests_per_second = 0.0).contains("per second is 0"));
    assert!(error(|all| all[3].requests_per_second = f64::NAN).contains("per second is NaN"));
    assert!(error(|all| all[3].configuration.read_share = f64::NAN).contains("share is NaN"));
    assert!(error(|all| all[3].configuration.processors = 0).contains("processors is 0"));
    let one_size = error(|all| all.retain(|m| m.configuration.request_bytes == 8 << 10));
    assert!(one_size.contains("the same request size"));
    assert!(error(|all| all.retain(|m| m.configuration.read_share == 1.0)).contains("read share"));
}

#[test]
fn senseless_measurements_still_give_a_usable_model_and_a_large_error() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(3);
    for _ in 0..3 {
        let anything = |configuration| Measurement {
            configuration,
            requests_per_second: 10f64.powf(rng.random_range(-2.0..10.0)),
        };
        let found = fit(&Vec::from_iter(grid().into_iter().step_by(5).map(anything))).unwrap();
        assert!(found.scores.iter().all(|s| s.mean_error.is_finite() && s.worst_error > 0.9));
        assert_eq!(found.model.validate(), Ok(()));
        let ceilings = vec![found.model.ceiling("n1", 8, 1)];
        assert_eq!(Snapshot { ceilings, ..Snapshot::default() }.validate(), Ok(()));
    }
}

#[test]
fn a_tree_finds_steps_in_either_input() {
    let truth = |[x, y]: [f64; 2]| if x > 6.5 { 10.0 } else { f64::from(y > 0.5) };
    let inputs = || (0..10).flat_map(|x| [[x.into(), 0.0], [x.into(), 1.0]]);
    let tree = Tree::grow(&mut Vec::from_iter(inputs().map(|at| (at, truth(at)))));
    for at in [[0.3, 0.2], [6.4, 0.9], [6.6, 0.1], [50.0, 1.0]] {
        assert_eq!(tree.value(at), truth(at));
    }
}

#[test]
fn planners_are_allowed_no_load_past_the_ceiling_less_the_worst_error() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(4);
    let mut around =
        |value: f64, decades: f64| value * 10f64.powf(rng.random_range(-decades..decades));
    for _ in 0..40 {
        let [read, write] = [(); 2].map(|()| Costs {
            processor_seconds: around(1e-5, 2.0),
            processor_seconds_per_byte: around(1e-11, 2.0),
            path_seconds: around(1e-6, 2.0),
            path_seconds_per_byte: around(1e-9, 2.0),
            contention_seconds: around(1e-5, 2.0),
        });
        let costs = Contention { read, write };
        let ceiling = NodeModel::fitted(costs, &measure(&costs, 0.0, 0), 0.1).ceiling("n1", 4, 1);
        for _ in 0..2_000 {
            let (reads, writes) = (around(1e3, 3.0), around(1e3, 3.0));
            let (read_bytes, write_bytes) = (reads * around(3e4, 3.0), writes * around(3e4, 3.0));
            let load = Load { reads, writes, read_bytes, write_bytes, ..Load::default() };
            assert!(ceiling.utilization(&load) >= 1.1 * costs.demand(4, 1, &load).seconds());
        }
    }
}

#[test]
fn planners_are_allowed_nearly_all_of_a_ceiling_that_is_linear() {
    let ceiling = worked_example().ceiling("n1", 64, 1);
    assert_near(ceiling.reads_per_second.unwrap(), 60_961.0, 0.02);
    assert_eq!(ceiling.read_bytes_per_second, None);
    assert!(worked_example().ceiling("n1", 2, 1).reads_per_second.unwrap() < 20_000.0);
}

#[test]
fn a_saved_model_reads_back_and_a_damaged_one_is_named() {
    let model = NodeModel::fitted(ARRAY, &measure(&ARRAY, 0.0, 0), 0.1);
    let saved = serde_json::to_value(&model).unwrap();
    assert_eq!(serde_json::from_value::<NodeModel>(saved.clone()).unwrap(), model);
    let error = |key: &str, value: serde_json::Value| {
        let mut changed = saved.clone();
        changed[key] = value;
        serde_json::from_value::<NodeModel>(changed).unwrap().validate().unwrap_err().to_string()
    };
    assert!(error("version", 2.into()).contains("upgrade"));
    assert!(error("processors", 0.into()).contains("processors is 0"));
    assert_eq!(error("write", serde_json::json!({})), "writes cost nothing in the model");
    assert!(error("read", serde_json::json!({"pathSeconds": -1})).starts_with("pathSeconds is -1"));
}
