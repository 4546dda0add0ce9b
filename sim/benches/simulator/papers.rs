//! The experiments of the tiering papers, on the workloads that are at hand.

use ballast_model::policy::Queueing;
use ballast_sim::workload::{Scale, Scenario};
use ballast_sim::{Method, Outcome};

use crate::cases::Case;
use crate::{Result, print_header, print_row};

/// The depth at which a replay keeps an overloaded drive, as `btoreplay` does in the paper.
const REPLAY_DEPTH: usize = 32;

fn change(from: f64, to: f64) -> String {
    format!("{:+.0}%", 100.0 * (to / from - 1.0))
}

pub fn run() -> Result<Vec<String>> {
    relocation()?;
    throughput()?;
    Ok(Vec::new())
}

/// Akutsu et al.: the order of pages, and the order of a drive's queue.
fn relocation() -> Result<()> {
    let mut cases = Vec::new();
    cases.extend(Case::captured("cloudphysics.vscsi", 1.0, 8, 20.0)?);
    cases.extend(Case::captured("flashsim.disksim.gz", 4.0, 1, 20.0)?);
    for scenario in [Scenario::LongSpikes, Scenario::MovingHotSet, Scenario::BackupScan] {
        let scale = Scale { pages: 10_000, requests_per_second: 60.0, seed: 1 };
        cases.push(Case::generated(scenario, scale, 1, 20.0)?);
    }
    let mut rows = Vec::new();
    for case in &mut cases {
        let hol = case.run(Method::Cycle)?;
        case.setup.policy.queueing = Queueing::Fcfs;
        rows.push((&case.name, [case.run(Method::AddressFcfs)?, case.run(Method::Cycle)?, hol]));
    }
    let columns = ["Workload", "Address order, FCFS", "Heat order, FCFS", "Heat order, HOL"];
    let table = |title: &str, figure: fn(&Outcome) -> f64| {
        print_header(
            title,
            &[&columns[..], &["Heat against address", "HOL against FCFS"]].concat(),
        );
        for (name, outcomes) in &rows {
            let [address, fcfs, hol] = outcomes.each_ref().map(figure);
            let means = [address, fcfs, hol].map(|ms| format!("{ms:.2}"));
            print_row(
                [(*name).clone()]
                    .into_iter()
                    .chain(means)
                    .chain([change(address, fcfs), change(fcfs, hol)]),
            );
        }
    };
    table("Simulated mean response in ms while pages move.", |run| {
        run.relocating_mean_ms.unwrap_or(f64::NAN)
    });
    table("Simulated mean response in ms over the whole trace.", |run| run.mean_ms);
    Ok(())
}

/// Oe et al.: the requests that an overloaded HDD completes with a little SSD beside it.
fn throughput() -> Result<()> {
    let methods = [Method::Watermark, Method::Cache, Method::Adaptive];
    print_header(
        "Simulated requests a second from one overloaded HDD, with an SSD of 5%.",
        &["Workload", "HDD alone", "watermark", "cache", "adaptive"],
    );
    let mut cases = Vec::new();
    cases.extend(Case::captured("cloudphysics.vscsi", 30.0, 1, 5.0)?);
    cases.extend(Case::captured("flashsim.disksim.gz", 60.0, 1, 5.0)?);
    for scenario in [Scenario::LongSpikes, Scenario::ShortSpikes] {
        let scale = Scale { pages: 2_000, requests_per_second: 300.0, seed: 1 };
        cases.push(Case::generated(scenario, scale, 1, 5.0)?);
    }
    for mut case in cases {
        case.setup.queue_depth = REPLAY_DEPTH;
        let alone = case.run(Method::None)?.requests_per_second;
        let mut cells = vec![case.name.clone(), format!("{alone:.0}")];
        for method in methods {
            let rate = case.run(method)?.requests_per_second;
            cells.push(format!("{rate:.0} ({})", change(alone, rate)));
        }
        print_row(cells);
    }
    Ok(())
}
