//! Times a planning round on large generated clusters: `cargo bench -p ballast-model`.
//!
//! Each case runs in a process of its own, so that its peak memory is its own. Planning uses one
//! thread and never waits, so times are CPU time, which other work on the machine disturbs least.

use std::error::Error;
use std::process::Command;

use ballast_model::checker::check;
use ballast_model::drive_model::{DriveModel, RequestCost};
use ballast_model::ids::PageIndex;
use ballast_model::load::Load;
use ballast_model::planner::{Options, plan};
use ballast_model::policy::Policy;
use ballast_model::snapshot::{Drive, Page, PageGroup, Snapshot, Volume};
use ballast_model::units::{GIB, TIB};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

const INTERVALS: usize = 24;
const VOLUMES_PER_DRIVE: usize = 10;
const TARGET_SECONDS: f64 = 2.0;
const TARGET_MIB: u64 = 300;

struct Case {
    name: &'static str,
    drives: usize,
    /// Drives have learned models rather than service rates.
    learned: bool,
    /// Warm pages in each volume. With any, every tenth node also has an SSD.
    pages: u32,
}

const CASES: [Case; 5] = [
    Case { name: "service rates", drives: 1_000, learned: false, pages: 0 },
    Case { name: "service rates", drives: 10_000, learned: false, pages: 0 },
    Case { name: "learned models", drives: 1_000, learned: true, pages: 0 },
    Case { name: "learned models", drives: 10_000, learned: true, pages: 0 },
    Case { name: "3.2M warm pages", drives: 1_000, learned: true, pages: 320 },
];

fn drive(position: usize, node: usize, tier: &str, iops: f64, learned: bool) -> Drive {
    let cost = RequestCost {
        overhead_seconds: 2.0 / iops,
        sequential_overhead_seconds: 0.0,
        bytes_per_second: 200e6,
        parallelism: 2.0,
    };
    Drive {
        name: format!("n{node}/{tier}{position}"),
        node: format!("n{node}"),
        tier: tier.into(),
        capacity_bytes: 360 * GIB,
        service_rate_iops: Some(iops),
        model: learned.then_some(DriveModel { read: cost, write: cost, flush_seconds: 0.0 }),
        ..Drive::default()
    }
}

/// Drives of speeds 1, 2 and 4, and volumes of skewed load that each peak at their own hour.
fn generate(case: &Case) -> Snapshot {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let hdd = |d: usize| drive(d, d / 10, "hdd", [150.0, 300.0, 600.0][d % 3], case.learned);
    let mut snapshot =
        Snapshot { drives: (0..case.drives).map(hdd).collect(), ..Snapshot::default() };
    let reads = |reads: f64| Load { reads, read_bytes: reads * 8_192.0, ..Load::default() };
    for v in 0..case.drives * VOLUMES_PER_DRIVE {
        let (mean, peak) = (40.0 * rng.random::<f64>().powi(3), rng.random_range(0..INTERVALS));
        let size_bytes = rng.random_range(16..48) * GIB;
        let hourly = (0..INTERVALS)
            .map(|hour| mean * if hour == peak { 3.0 } else { rng.random_range(0.5..1.3) });
        let pages =
            (0..case.pages).map(|p| Page::new(PageIndex(p), reads(mean / 6.3 / f64::from(p + 1))));
        let pages = PageGroup { pages: pages.collect(), ..PageGroup::default() };
        snapshot.volumes.push(Volume {
            name: format!("v{v}"),
            home: vec![snapshot.drives[v % case.drives].name.clone()],
            size_bytes,
            load: hourly.map(reads).collect(),
            pages: if case.pages > 0 { vec![pages] } else { Vec::new() },
            ..Volume::default()
        });
    }
    if case.pages > 0 {
        snapshot
            .drives
            .extend((0..case.drives / 100).map(|d| drive(d, d * 10, "ssd", 20_000.0, true)));
    }
    snapshot
}

fn peak_mib() -> Result<u64, Box<dyn Error>> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).ok_or("no VmHWM")?;
    Ok(line.trim().trim_end_matches("kB").trim().parse::<u64>()? / 1_024)
}

fn cpu_seconds() -> Result<f64, Box<dyn Error>> {
    const TICKS_PER_SECOND: f64 = 100.0;
    let stat = std::fs::read_to_string("/proc/self/stat")?;
    // User and system time are the 12th and 13th fields after the command's name.
    let fields = stat.rsplit_once(')').ok_or("no command name")?.1.split_whitespace();
    let ticks: Result<f64, _> = fields.skip(11).take(2).map(str::parse::<f64>).sum();
    Ok(ticks? / TICKS_PER_SECOND)
}

fn measure(case: &Case) -> Result<(), Box<dyn Error>> {
    let (snapshot, policy) =
        (generate(case), Policy { max_plan_bytes: 100 * TIB, ..Policy::default() });
    let start = cpu_seconds()?;
    let plan = plan(&snapshot, &policy, Options::default())?;
    let seconds = cpu_seconds()? - start;
    check(&snapshot, &policy, &plan)?;
    let (check_seconds, mib) = (cpu_seconds()? - start - seconds, peak_mib()?);
    println!(
        "{:<16}{:>7}{:>9}{:>7}{seconds:>8.2}{check_seconds:>9.2}{mib:>10}{:>11.1}{:>10.1}",
        case.name,
        case.drives,
        snapshot.volumes.len(),
        plan.steps.len(),
        plan.predicted.before_ms,
        plan.predicted.after_ms,
    );
    if plan.steps.len() < policy.max_steps {
        return Err("the plan is shorter than the case means to time".into());
    }
    if case.drives == 1_000 && case.pages == 0 && (seconds > TARGET_SECONDS || mib > TARGET_MIB) {
        return Err(format!("the target is {TARGET_SECONDS} s and {TARGET_MIB} MiB").into());
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    if let Some(case) = std::env::args().find_map(|arg| CASES.get(arg.parse::<usize>().ok()?)) {
        return measure(case);
    }
    // `cargo test --all-targets` starts benchmarks too, without this flag.
    if !std::env::args().any(|arg| arg == "--bench") {
        return Ok(());
    }
    println!(
        "case             drives  volumes  steps  plan s  check s  peak MiB  before ms  after ms"
    );
    let mut passed = true;
    for position in 0..CASES.len() {
        passed &=
            Command::new(std::env::current_exe()?).arg(position.to_string()).status()?.success();
    }
    if passed { Ok(()) } else { Err("a case failed".into()) }
}
