//! Fits every model to measurements, and scores each on configurations that it was not shown.
//!
//! The result does not depend on the order of the measurements.

use std::cmp::Ordering;
use std::fmt;

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use serde::Serialize;

use super::contention::{Contention, Costs};
use super::least_squares::solve;
use super::rivals::{TreeModel, linear_ceiling};
use super::{CapacityError, Configuration, Measurement, NodeModel, within};

/// The largest model has ten coefficients, and one configuration is always held out.
pub const MIN_CONFIGURATIONS: usize = 12;
/// The most different configurations in a fit.
pub const MAX_CONFIGURATIONS: usize = 1_000;

/// With TP and TC known, the largest model has six coefficients.
const MIN_WITH_KNOWN_COSTS: usize = 6;

/// The configurations are split into this many groups, and each is held out in turn.
const FOLDS: usize = MIN_CONFIGURATIONS;

/// Where the solver starts, as multiples of the costs' scales, in the order of [`Costs`]. They are
/// a node bound by its paths, one that contends heavily, one bound by copying, and one in between.
const STARTS: [[f64; TERMS]; 4] = [
    [0.9, 0.01, 0.05, 0.9, 0.1],
    [0.5, 0.1, 0.3, 0.5, 2.0],
    [0.9, 0.9, 0.05, 0.1, 0.1],
    [0.5, 0.5, 0.8, 0.8, 0.3],
];
const TERMS: usize = 5;

/// A way to predict a node's ceiling.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    /// The lower of what the processors and the data paths could each serve.
    Independent,
    /// Contention adds processor time in proportion to the paths' utilization.
    Linear,
    /// A regression tree gives the processor time that contention adds.
    Tree,
    /// The contention model as published.
    Queueing,
    /// The contention model, with processors that also spend time on each byte.
    Copying,
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// How far a model's predictions were from measurements that it was not fitted to, as fractions
/// of the measurements.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Score {
    /// The model.
    pub model: Method,
    /// The mean of the absolute errors.
    pub mean_error: f64,
    /// The largest.
    pub worst_error: f64,
    /// Where the largest was.
    pub worst_at: Configuration,
}

/// What came of a fit.
#[derive(Debug, Clone, PartialEq)]
pub struct Fit {
    /// One for each different configuration, in order. Repeats count as their median.
    pub measurements: Vec<Measurement>,
    /// One for each method.
    pub scores: Vec<Score>,
    /// Whichever of the two contention models has the lower mean error.
    pub chosen: Method,
    /// That model, fitted to all of the measurements.
    pub model: NodeModel,
}

/// What a read, or a write, costs a node in which nothing contends.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Uncontended {
    /// TP.
    pub processor_seconds: f64,
    /// TC for one byte.
    pub path_seconds_per_byte: f64,
}

/// The costs of reads and then of writes, if they are given and are not to be fitted.
type Known = Option<[Uncontended; 2]>;

/// Fits and scores every model.
pub fn fit(measurements: &[Measurement]) -> Result<Fit, CapacityError> {
    measurements.iter().try_for_each(Measurement::validate)?;
    check_coverage(measurements.iter().map(|measured| measured.configuration))?;
    let measurements = medians(measurements.to_vec());
    let score = |method| score(method, &measurements).ok_or(CapacityError::Unsolved(method));
    let (queueing, copying) = (score(Method::Queueing)?, score(Method::Copying)?);
    let rivals = [score(Method::Independent)?, score(Method::Linear)?, score(Method::Tree)?];
    let best = if copying.mean_error < queueing.mean_error { copying } else { queueing };
    let costs =
        fit_costs(best.model, None, &measurements).ok_or(CapacityError::Unsolved(best.model))?;
    Ok(Fit {
        scores: rivals.into_iter().chain([queueing, copying]).collect(),
        chosen: best.model,
        model: NodeModel::fitted(costs, &measurements, best.worst_error),
        measurements,
    })
}

/// Fits every model to `shown`, and scores it on the configurations of `judged` that are not among
/// those. The scores are in the order of [`Fit::scores`].
///
/// `known` gives the costs of reads and then of writes. With it only the terms for contention are
/// fitted, as in the paper, and six configurations are enough.
pub fn score_unseen(
    known: Option<[Uncontended; 2]>,
    shown: &[Measurement],
    judged: &[Measurement],
) -> Result<Vec<Score>, CapacityError> {
    shown.iter().chain(judged).try_for_each(Measurement::validate)?;
    let (shown, mut unseen) = (medians(shown.to_vec()), medians(judged.to_vec()));
    if let Some(known) = known {
        let enough = MIN_WITH_KNOWN_COSTS as f64..=MAX_CONFIGURATIONS as f64;
        within("the number of configurations", shown.len() as f64, enough)?;
        for costs in known {
            within("TP in seconds", costs.processor_seconds, 1e-15..=1e3)?;
            within("TC in seconds per byte", costs.path_seconds_per_byte, 1e-15..=1e3)?;
        }
    } else {
        check_coverage(shown.iter().map(|measured| measured.configuration))?;
    }
    unseen.retain(|each| shown.iter().all(|seen| seen.configuration != each.configuration));
    let score = |method| {
        let predict = predictor(method, known, &shown).ok_or(CapacityError::Unsolved(method))?;
        let errors = Vec::from_iter(unseen.iter().map(|measured| error(&predict, measured)));
        summarize(method, errors).ok_or(CapacityError::NothingUnseen)
    };
    [Method::Independent, Method::Linear, Method::Tree, Method::Queueing, Method::Copying]
        .into_iter()
        .map(score)
        .collect()
}

/// Checks that measurements of these configurations would be enough for a fit.
pub fn check_coverage(all: impl IntoIterator<Item = Configuration>) -> Result<(), CapacityError> {
    let mut all = Vec::from_iter(all);
    all.iter().try_for_each(Configuration::validate)?;
    all.sort_by(in_order);
    all.dedup();
    if !(MIN_CONFIGURATIONS..=MAX_CONFIGURATIONS).contains(&all.len()) {
        Err(CapacityError::Count(all.len()))
    } else if all.iter().all(|each| each.request_bytes == all[0].request_bytes) {
        Err(CapacityError::Uniform("request size"))
    } else if all.iter().all(|each| each.read_share == all[0].read_share) {
        Err(CapacityError::Uniform("read share"))
    } else {
        Ok(())
    }
}

/// Valid configurations hold no NaN, so they all compare.
fn in_order(a: &Configuration, b: &Configuration) -> Ordering {
    a.partial_cmp(b).unwrap_or(Ordering::Equal)
}

fn medians(mut all: Vec<Measurement>) -> Vec<Measurement> {
    all.sort_by(|a, b| {
        in_order(&a.configuration, &b.configuration)
            .then(a.requests_per_second.total_cmp(&b.requests_per_second))
    });
    let median = |repeats: &[Measurement]| {
        let (low, high) = (repeats[(repeats.len() - 1) / 2], repeats[repeats.len() / 2]);
        let requests_per_second = low.requests_per_second.midpoint(high.requests_per_second);
        Measurement { requests_per_second, ..low }
    };
    all.chunk_by(|a, b| a.configuration == b.configuration).map(median).collect()
}

fn score(method: Method, measurements: &[Measurement]) -> Option<Score> {
    // Split in order, a grid would put all of one size or one read share in the same group.
    let mut shuffled = measurements.to_vec();
    shuffled.shuffle(&mut Xoshiro256PlusPlus::seed_from_u64(0));
    let mut errors = Vec::new();
    for fold in 0..FOLDS {
        let shown = shuffled.iter().enumerate().filter(|(at, _)| at % FOLDS != fold);
        let shown = Vec::from_iter(shown.map(|(_, &measured)| measured));
        let predict = predictor(method, None, &shown)?;
        let held_out = shuffled.iter().skip(fold).step_by(FOLDS);
        errors.extend(held_out.map(|measured| error(&predict, measured)));
    }
    summarize(method, errors)
}

/// How far the prediction is from `measured`, as a fraction of the measurement, and where.
fn error(predict: &Predictor, measured: &Measurement) -> (f64, Configuration) {
    let ratio = predict(&measured.configuration) / measured.requests_per_second;
    ((ratio - 1.0).abs(), measured.configuration)
}

/// `None` if there are no errors.
fn summarize(method: Method, errors: Vec<(f64, Configuration)>) -> Option<Score> {
    let mean_error = errors.iter().map(|(error, _)| error).sum::<f64>() / errors.len() as f64;
    let (worst_error, worst_at) = errors.into_iter().max_by(|a, b| a.0.total_cmp(&b.0))?;
    Some(Score { model: method, mean_error, worst_error, worst_at })
}

type Predictor = Box<dyn Fn(&Configuration) -> f64>;

fn predictor(method: Method, known: Known, measurements: &[Measurement]) -> Option<Predictor> {
    Some(match method {
        Method::Independent | Method::Queueing | Method::Copying => {
            let costs = fit_costs(method, known, measurements)?;
            Box::new(move |at| costs.ceiling(at))
        }
        Method::Tree => {
            let tree = TreeModel::fit(fit_costs(method, known, measurements)?, measurements);
            Box::new(move |at| tree.ceiling(at))
        }
        Method::Linear => {
            // βρ is a time per request as α is, and follows the costs among the coefficients.
            let terms = method.terms(known);
            let lay_out = |all: [f64; TERMS]| [both_kinds(terms, all), vec![all[4]]].concat();
            let predict = move |values: &[f64], at: &Configuration| {
                linear_ceiling(&costs_from(known, terms, values), values[2 * terms.len()], at)
            };
            let scales = lay_out(scales(measurements));
            let values = solve(measurements, &scales, STARTS.map(lay_out), predict)?;
            Box::new(move |at| predict(&values, at))
        }
    })
}

impl Method {
    /// The positions, in the order of [`Costs`], of the costs that are fitted. The others are
    /// known, or 0.
    fn terms(self, known: Known) -> &'static [usize] {
        match (self, known) {
            (Self::Independent | Self::Linear | Self::Tree, None) => &[0, 3],
            (Self::Queueing, None) => &[0, 2, 3, 4],
            (Self::Copying, None) => &[0, 1, 2, 3, 4],
            (Self::Independent | Self::Tree, Some(_)) => &[],
            // βr and βw add to TP, so fitting them is fitting TP.
            (Self::Linear, Some(_)) => &[0],
            (Self::Queueing, Some(_)) => &[2, 4],
            (Self::Copying, Some(_)) => &[1, 2, 4],
        }
    }
}

pub(super) fn fit_costs(
    method: Method,
    known: Known,
    measurements: &[Measurement],
) -> Option<Contention> {
    let terms = method.terms(known);
    if terms.is_empty() {
        return Some(costs_from(known, terms, &[]));
    }
    let lay_out = |all| both_kinds(terms, all);
    let predict = |values: &[f64], at: &Configuration| costs_from(known, terms, values).ceiling(at);
    let values = solve(measurements, &lay_out(scales(measurements)), STARTS.map(lay_out), predict)?;
    Some(costs_from(known, terms, &values))
}

/// The solver's coefficients: `terms` for reads, and then for writes.
fn both_kinds(terms: &[usize], all: [f64; TERMS]) -> Vec<f64> {
    terms.iter().chain(terms).map(|&term| all[term]).collect()
}

fn costs_from(known: Known, terms: &[usize], values: &[f64]) -> Contention {
    let costs = |given: Uncontended, values: &[f64]| {
        let mut all = [given.processor_seconds, 0.0, 0.0, given.path_seconds_per_byte, 0.0];
        terms.iter().zip(values).for_each(|(&term, &value)| all[term] = value);
        Costs {
            processor_seconds: all[0],
            processor_seconds_per_byte: all[1],
            path_seconds: all[2],
            path_seconds_per_byte: all[3],
            contention_seconds: all[4],
        }
    };
    let [read, write] = known.unwrap_or_default();
    Contention { read: costs(read, values), write: costs(write, &values[terms.len()..]) }
}

/// The size of each cost: the most that it could be if it alone explained the measurements.
fn scales(measurements: &[Measurement]) -> [f64; TERMS] {
    measurements.iter().fold([f64::INFINITY; TERMS], |least, measured| {
        let Measurement { configuration: at, requests_per_second } = measured;
        let processor = f64::from(at.processors) / requests_per_second;
        let path = f64::from(at.data_paths) / requests_per_second;
        let bytes = at.request_bytes as f64;
        let alone = [processor, processor / bytes, path, path / bytes, processor];
        std::array::from_fn(|term| least[term].min(alone[term]))
    })
}
