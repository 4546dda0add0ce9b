//! The five capacity models on a simulated node whose processors and data paths contend.

use std::num::NonZeroU64;

use ballast_model::capacity::{Method, Score, fit, score_unseen};
use ballast_sim::contention::{
    Node, calibration_configurations, extreme_configurations, published_configurations,
    small_configurations, wider_configurations,
};

use crate::{Result, print_header, print_row};

/// The requests that are counted in each configuration.
const REQUESTS: u64 = 10_000;
const SEED: u64 = 1;

pub fn run() -> Result<Vec<String>> {
    let measure = |node: Node, all: Vec<_>| node.measure_all(&all, REQUESTS, SEED);
    let small = measure(Node::ARRAY, small_configurations())?;
    let extreme = measure(Node::ARRAY, extreme_configurations())?;
    let published = measure(Node::ARRAY, published_configurations())?;
    let wider = measure(Node::ARRAY, wider_configurations())?;

    let known = Some(Node::ARRAY.uncontended());
    let mut rows = vec![
        ("6 small", "The other 14", score_unseen(known, &small, &published)?),
        ("6 extreme", "The other 14", score_unseen(known, &extreme, &published)?),
        ("6 small", "12 wider", score_unseen(known, &small, &wider)?),
    ];
    for (name, bandwidth) in [
        ("6 small, at half the bandwidth", 500_000_000),
        ("6 small, at twice the bandwidth", 2_000_000_000),
    ] {
        let node = Node { path_bytes_per_second: NonZeroU64::try_from(bandwidth)?, ..Node::ARRAY };
        let shown = measure(node, small_configurations())?;
        let judged = measure(node, published_configurations())?;
        rows.push((name, "The other 14", score_unseen(Some(node.uncontended()), &shown, &judged)?));
    }
    print_table("TP and TC are known, as in the paper.", &rows);
    let mut missed = Vec::new();
    for (shown, judged, scores) in &rows {
        missed.extend(misses(scores)?.iter().map(|miss| format!("{shown} / {judged}: {miss}")));
    }

    let twelve = [small_configurations(), calibration_configurations()].concat();
    let twelve = measure(Node::ARRAY, twelve)?;
    print_table(
        "Every coefficient is fitted, as in `ballast capacity fit`. These have no target.",
        &[
            ("The paper's 20", "Each group, held out", fit(&published)?.scores),
            ("12 small", "The other 14", score_unseen(None, &twelve, &published)?),
            ("12 small", "12 wider", score_unseen(None, &twelve, &wider)?),
        ],
    );
    Ok(missed)
}

/// Each row says what the models were fitted on and judged on, and has a score for each model.
fn print_table(title: &str, rows: &[(&str, &str, Vec<Score>)]) {
    let models = Vec::from_iter(rows[0].2.iter().map(|score| format!("`{}`", score.model)));
    let columns = ["Fitted on", "Judged on"].into_iter().chain(models.iter().map(String::as_str));
    print_header(
        &format!("Mean / worst error in percent on a simulated node. {title}"),
        &Vec::from_iter(columns),
    );
    let cell = |score: &Score| {
        format!("{:.1} / {:.1}", 100.0 * score.mean_error, 100.0 * score.worst_error)
    };
    for (shown, judged, scores) in rows {
        print_row(
            [shown.to_string(), judged.to_string()].into_iter().chain(scores.iter().map(cell)),
        );
    }
}

/// The queueing model is to beat each of its three rivals, and the paper's 4.0% and 15.5%.
fn misses(scores: &[Score]) -> Result<Vec<String>> {
    let errors = |model| {
        let score = scores.iter().find(|score| score.model == model);
        score
            .map(|score| (score.mean_error, score.worst_error))
            .ok_or(format!("{model} has no score"))
    };
    let (mean, worst) = errors(Method::Queueing)?;
    let mut targets = vec![("the paper's figures".to_owned(), (0.04, 0.155))];
    for rival in [Method::Independent, Method::Linear, Method::Tree] {
        targets.push((format!("the {rival} model"), errors(rival)?));
    }
    targets.retain(|(_, target)| !(mean < target.0 && worst < target.1));
    Ok(targets.iter().map(|(name, _)| format!("the queueing model does not beat {name}")).collect())
}
