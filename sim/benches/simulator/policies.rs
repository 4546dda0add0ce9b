//! `adaptive` against the other policies.

use ballast_model::units::GIB;
use ballast_sim::Method;
use ballast_sim::workload::{Scale, Scenario};

use crate::cases::Case;
use crate::{Result, print_header, print_row};

/// Each with its speed and its HDDs. The first two are the headline set-ups.
const CAPTURED: [(&str, f64, usize); 9] = [
    ("cloudphysics.vscsi", 1.0, 8),
    ("flashsim.disksim.gz", 4.0, 1),
    ("websearch.disksim", 1.0, 6),
    ("financial1.disksim", 1.0, 1),
    ("msr-hm0.csv", 1.0, 1),
    ("msr-wdev3.csv", 1.0, 1),
    ("ext4.blkparse", 1.0, 1),
    ("sample.blktrace.0", 1.0, 1),
    ("fio-v3.iolog", 1.0, 1),
];
const RIVALS: [Method; 3] = [Method::None, Method::Cycle, Method::Watermark];
const MAX_OVER_BEST_RIVAL: f64 = 1.02;
const MAX_OVER_CYCLE: f64 = 0.25;

/// Prints a case's row, and gives `adaptive`'s mean response over `cycle`'s.
fn compare(case: &Case, beside: &[Method], missed: &mut Vec<String>) -> Result<f64> {
    let methods = RIVALS.iter().chain(&[Method::Adaptive]).chain(beside);
    let outcomes = methods.map(|&method| case.run(method)).collect::<Result<Vec<_>>>()?;
    let best =
        outcomes[..RIVALS.len()].iter().map(|each| each.mean_ms).fold(f64::INFINITY, f64::min);
    let adaptive = outcomes[RIVALS.len()].mean_ms;
    let cells = outcomes.iter().map(|outcome| match outcome.moved_bytes {
        0 => format!("{:.2}", outcome.mean_ms),
        bytes => format!("{:.2} ({:.2})", outcome.mean_ms, bytes as f64 / GIB as f64),
    });
    print_row(
        [case.name.clone()].into_iter().chain(cells).chain([format!("{:.3}", adaptive / best)]),
    );
    // A mean of 0, or one that is not a number, is a run that served nothing.
    if !(f64::MIN_POSITIVE..=MAX_OVER_BEST_RIVAL * best).contains(&adaptive) {
        missed.push(format!(
            "adaptive takes {:.3} of its best rival's time on {}",
            adaptive / best,
            case.name
        ));
    }
    Ok(adaptive / outcomes[1].mean_ms)
}

fn header(title: &str, beside: &[Method]) {
    let methods =
        RIVALS.iter().chain(&[Method::Adaptive]).chain(beside).map(|method| method.name());
    let columns: Vec<&str> = ["Workload"].into_iter().chain(methods).chain(["Ratio"]).collect();
    print_header(&format!("Simulated mean response in ms (GiB moved). {title}"), &columns);
}

pub fn tuned_on() -> Result<Vec<String>> {
    let (beside, mut missed, mut over_cycle) =
        ([Method::Cache, Method::Oracle], Vec::new(), Vec::new());
    header("SSD 20%.", &beside);
    for (file, speed, hdds) in CAPTURED {
        if let Some(case) = Case::captured(file, speed, hdds, 20.0)? {
            over_cycle.push(compare(&case, &beside, &mut missed)?);
        }
    }
    let scale = Scale { pages: 2_000, requests_per_second: 60.0, seed: 1 };
    for &scenario in Scenario::ALL {
        compare(&Case::generated(scenario, scale, 1, 20.0)?, &beside, &mut missed)?;
    }
    if let [first, second, ..] = over_cycle[..] {
        let mean = (first * second).sqrt();
        println!("\nadaptive over cycle on the first two rows, by geometric mean: {mean:.3}");
        missed.extend(
            (mean > MAX_OVER_CYCLE).then(|| format!("adaptive takes {mean:.3} of cycle's time")),
        );
    } else {
        eprintln!("not judged: adaptive against cycle, whose target needs BALLAST_DATA");
    }
    Ok(missed)
}

/// Other seeds, sizes and speeds than those of the main table.
pub fn unseen() -> Result<Vec<String>> {
    let mut missed = Vec::new();
    for (speed, hdds, ssd_percent) in
        [(1.0, 2, 5.0), (2.0, 4, 50.0), (0.5, 1, 35.0), (1.0, 8, 20.0)]
    {
        header(&format!("SSD {ssd_percent}%."), &[]);
        for (file, ..) in CAPTURED {
            if let Some(case) = Case::captured(file, speed, hdds, ssd_percent)? {
                compare(&case, &[], &mut missed)?;
            }
        }
    }
    for (pages, requests_per_second, seed, hdds, ssd_percent) in
        [(500, 100.0, 2, 1, 8.0), (12_000, 150.0, 3, 3, 12.0), (4_000, 10.0, 4, 1, 40.0)]
    {
        header(
            &format!("{pages} pages, {requests_per_second} requests a second, SSD {ssd_percent}%."),
            &[],
        );
        for &scenario in Scenario::ALL {
            let scale = Scale { pages, requests_per_second, seed };
            compare(&Case::generated(scenario, scale, hdds, ssd_percent)?, &[], &mut missed)?;
        }
    }
    Ok(missed)
}
