//! `ballast simulate`: reads a trace once, and runs it under each policy on all cores.

mod cluster;
mod view;

use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::Result;
use ballast_model::units::Bytes;
use ballast_sim::report::Report;
use ballast_sim::sizing::{Overload, SizeRuns};
use ballast_sim::{Capacity, Method, Outcome, Recorder, Recording, Setup, simulate};

use self::cluster::Cluster;
use self::view::Comparison;
use crate::new_file::{Kind, NewFile, is_marked};
use crate::output::{Format, remark};
use crate::trace_files::{TraceFiles, bar, scan};

/// The sizes of the fastest tier that are tried, as percentages of the touched pages.
const SIZE_PERCENTS: [f64; 8] = [0.0, 2.0, 5.0, 10.0, 20.0, 35.0, 60.0, 100.0];
/// Each run holds its own state for every page, so more at once would cost too much memory.
const MAX_THREADS: usize = 8;

const REPORT: Kind = Kind {
    name: "a simulation's report",
    is_at: |path| is_marked(path, "<!DOCTYPE html>", "<title>Ballast simulation: "),
};

#[derive(Debug, clap::Args)]
pub struct Options {
    #[command(flatten)]
    trace: TraceFiles,
    /// Run the trace this many times as fast as it was captured
    #[arg(long, value_name = "N", default_value_t = 1.0)]
    speed: f64,
    /// none, address-fcfs, cycle, watermark, cache, oracle or adaptive [default: all, and other SSD
    /// sizes for a recommendation]
    #[arg(long, value_name = "POLICY,...", value_delimiter = ',')]
    policy: Vec<Method>,
    /// Also try other SSD sizes, and write charts to this HTML file
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    #[command(flatten)]
    cluster: Cluster,
}

pub fn run(options: Options, format: Format) -> Result<()> {
    let count_flag = options.cluster.count_flag();
    let (setup, page_size) = options.cluster.resolve()?;
    let mut methods = Vec::new();
    for &method in if options.policy.is_empty() { Method::ALL } else { &options.policy } {
        methods.extend((!methods.contains(&method)).then_some(method));
    }
    let mut recorder = Recorder::new(page_size, options.speed)?;
    let report_file =
        options.report.as_deref().map(|path| NewFile::at(path, REPORT)).transpose()?;
    let reader = scan(&options.trace.source()?, |request| Ok(recorder.push(*request)?))?;
    let recording = recorder.finish()?;

    let mut warnings = reader.warnings();
    for caveat in caveats(&recording, &setup, &methods) {
        remark(format!("warning: {caveat}"));
        warnings.push(caveat);
    }
    let tries_sizes = report_file.is_some() || options.policy.is_empty();
    let resized = if tries_sizes { resized(&recording, &setup) } else { Vec::new() };
    // Only a report's chart compares the policies by size.
    let swept: Vec<Method> = methods
        .iter()
        .copied()
        .filter(|m| !matches!(m, Method::None | Method::AddressFcfs))
        .filter(|&method| report_file.is_some() || method == Method::Adaptive)
        .collect();
    let mut runs: Vec<_> = methods.iter().map(|&method| (&setup, method)).collect();
    runs.extend(
        resized.iter().flat_map(|(_, setup)| swept.iter().map(move |&method| (setup, method))),
    );
    let mut outcomes = run_all(&recording, &runs)?;
    let others = outcomes.split_off(methods.len());
    let sizes = resized.iter().zip(others.chunks(swept.len().max(1)));
    let sizes: Vec<_> = sizes
        .map(|((bytes, _), runs)| SizeRuns { bytes: *bytes, outcomes: runs.to_vec() })
        .collect();

    let mut every_run = outcomes.iter().chain(sizes.iter().flat_map(|size| &size.outcomes));
    let mut overload = None;
    if every_run.any(|(_, outcome)| outcome.is_overloaded) {
        let bar = bar(0, "Trying more drives: {human_pos} requests")?;
        overload = Overload::find(&recording, &setup, |sent| bar.inc(sent))?;
    }

    if let Some(file) = report_file {
        warnings.extend(overload.as_ref().map(|overload| overload.text(count_flag)));
        let names = options.trace.paths().iter().map(|path| match path.file_name() {
            Some(name) if name != "-" => name.to_string_lossy(),
            _ => "standard input".into(),
        });
        let mut title = names.collect::<Vec<_>>().join(", ");
        if options.speed != 1.0 {
            title += &format!(" at {} times its speed", options.speed);
        }
        let report = Report {
            title: &title,
            warnings: &warnings,
            recording: &recording,
            setup: &setup,
            outcomes: &outcomes,
            sizes: &sizes,
        };
        let wrote = format!("Wrote {}", file.path().display());
        file.save(&report.html()?)?;
        remark(wrote);
    }
    let comparison = Comparison::new((&reader).into(), &recording, &setup, &outcomes, &sizes);
    format.print(&comparison.with_overload(overload, count_flag))
}

/// Why some policy will move nothing, which would otherwise look like a fault.
fn caveats(recording: &Recording, setup: &Setup, methods: &[Method]) -> Vec<String> {
    let mut caveats = Vec::new();
    let page_bytes = recording.page_size().bytes();
    if let Some(bytes) = setup.fastest_bytes(recording).filter(|&bytes| bytes < 2 * page_bytes) {
        caveats.push(format!(
            "The fastest tier has {}, and Ballast keeps one page free, so no page is promoted to it. Raise --ssd-size.",
            Bytes(bytes)
        ));
    }
    let is_short = recording.duration().as_secs_f64() < setup.policy.heat_window_seconds;
    if is_short
        && methods.iter().any(|method| matches!(method, Method::Cycle | Method::AddressFcfs))
    {
        caveats.push("The trace ends before the first cycle does, so cycle moves nothing.".into());
    }
    caveats
}

/// The cluster with each size of its fastest tier that is tried.
fn resized(recording: &Recording, setup: &Setup) -> Vec<(u64, Setup)> {
    let mut sizes: Vec<u64> =
        SIZE_PERCENTS.map(|percent| Capacity::Percent(percent).bytes(recording)).into();
    sizes.dedup();
    sizes
        .into_iter()
        .filter_map(|bytes| Some((bytes, setup.with_fastest_size(Capacity::Bytes(bytes))?)))
        .collect()
}

/// The outcomes of the runs, in their order.
fn run_all(recording: &Recording, runs: &[(&Setup, Method)]) -> Result<Vec<(Method, Outcome)>> {
    let bar = bar(
        recording.requests() * runs.len() as u64,
        "Simulating {bar:30.cyan} {percent}%, {eta} left",
    )?;
    let (next, results) =
        (AtomicUsize::new(0), Vec::from_iter(runs.iter().map(|_| OnceLock::new())));
    let work = || {
        let turns = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        for at in turns.take_while(|&at| at < runs.len()) {
            results[at]
                .get_or_init(|| simulate(recording, runs[at].0, runs[at].1, |sent| bar.inc(sent)));
        }
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS);
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    let outcomes = runs.iter().zip(results.into_iter().filter_map(OnceLock::into_inner));
    outcomes.map(|((_, method), outcome)| Ok((*method, outcome?))).collect()
}
