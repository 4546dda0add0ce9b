//! The simulator's speed and memory, and the planner's time for a huge heat table.
//!
//! Times are this thread's processor time, so other work on the machine matters little.

use std::process::Command;

use ballast_model::emulation::Profile;
use ballast_model::ids::PageIndex;
use ballast_model::planner::{PageOrder, plan_pages};
use ballast_model::policy::{Policy, Tiering};
use ballast_model::snapshot::{Drive, Page, PageGroup, Snapshot, Volume};
use ballast_model::units::{MIB, PageSize};
use ballast_sim::workload::{Scale, Scenario};
use ballast_sim::{Capacity, Method, Recording, Setup, simulate};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::{Result, print_header, print_row};

/// The argument with which the benchmark runs itself to measure one peak of memory.
pub const MEMORY_PROBE: &str = "probe-memory";
const LEAST_REQUESTS_PER_SECOND: f64 = 2e6;
const CHOICE_PAGES: u32 = 32 << 20;

fn timed<T>(work: impl FnOnce() -> T) -> Result<(T, f64)> {
    let now = || -> Result<f64> {
        let stat = std::fs::read_to_string("/proc/thread-self/schedstat")?;
        Ok(stat.split(' ').next().unwrap_or_default().parse::<f64>()? / 1e9)
    };
    let (start, result) = (now()?, work());
    Ok((result, now()? - start))
}

/// The start of a moving hot set over 2,000 pages, on drives that keep up with it.
fn busy_cluster(requests: usize) -> Result<(Recording, Setup)> {
    let scale = Scale { pages: 2_000, requests_per_second: 500.0, seed: 1 };
    let requests = Scenario::MovingHotSet.requests(scale).take(requests);
    Ok((
        Recording::of(requests, PageSize::default())?,
        Setup::hdds_and_ssd(8, Capacity::Percent(20.0)),
    ))
}

pub fn requests_per_second() -> Result<Vec<String>> {
    let (recording, setup) = busy_cluster(5_000_000)?;
    print_header(
        "Speed on one core.",
        &["Policy", "Million requests a second", "Time over none's"],
    );
    let (mut missed, mut none_seconds) = (Vec::new(), None);
    for &method in Method::ALL {
        let (outcome, seconds) = timed(|| simulate(&recording, &setup, method, |_| ()))?;
        let rate = outcome.map(|_| recording.requests() as f64 / seconds)?;
        let ratio = seconds / *none_seconds.get_or_insert(seconds);
        print_row([method.to_string(), format!("{:.1}", rate / 1e6), format!("{ratio:.2}")]);
        missed.extend(
            (rate < LEAST_REQUESTS_PER_SECOND)
                .then(|| format!("{method} ran {rate:.0} requests a second")),
        );
    }
    Ok(missed)
}

/// Runs `adaptive` on that many requests, and prints this process's peak memory in KiB.
pub fn probe_memory(requests: usize) -> Result<()> {
    let (recording, setup) = busy_cluster(requests)?;
    simulate(&recording, &setup, Method::Adaptive, |_| ())?;
    let status = std::fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).ok_or("no VmHWM")?;
    println!("{}", peak.trim_end_matches("kB").trim());
    Ok(())
}

pub fn memory() -> Result<Vec<String>> {
    print_header("Peak memory for the same 2,000 pages.", &["Requests", "MiB"]);
    let mut peaks = Vec::new();
    for requests in ["500000", "10000000"] {
        let output =
            Command::new(std::env::current_exe()?).args([MEMORY_PROBE, requests]).output()?;
        let mib = String::from_utf8(output.stdout)?.trim().parse::<f64>()? / 1_024.0;
        print_row([requests, &format!("{mib:.1}")]);
        peaks.push(mib);
    }
    Ok(Vec::from_iter(
        (peaks[1] > 1.25 * peaks[0]).then(|| "memory grows with the trace's length".into()),
    ))
}

/// 32 volumes on an HDD each, with every page warm and every 16th on a full SSD.
fn huge_snapshot() -> Snapshot {
    let (volumes, mut random) = (32, Xoshiro256PlusPlus::seed_from_u64(1));
    let pages = CHOICE_PAGES / volumes;
    let drive = |name: String, profile: Profile, pages: u32| Drive {
        name,
        node: "node".into(),
        tier: profile.name().into(),
        capacity_bytes: u64::from(pages) * 4 * MIB,
        model: Some(profile.model()),
        ..Drive::default()
    };
    let mut snapshot = Snapshot::default();
    snapshot.drives.push(drive("ssd".into(), Profile::SSD, CHOICE_PAGES / 16));
    for volume in 0..volumes {
        snapshot.drives.push(drive(format!("hdd{volume}"), Profile::HDD, 2 * pages));
        let all = (0..pages).map(|index| {
            let reads = 5e-6 / (random.random::<f32>() + 1e-6);
            Page { index: PageIndex(index), reads, read_bytes: 4_096.0 * reads, ..Page::default() }
        });
        let (fast, slow) = all.partition(|page| page.index.0 % 16 == 0);
        let group = |drive, pages| PageGroup { drive, pages, ..PageGroup::default() };
        snapshot.volumes.push(Volume {
            name: format!("v{volume}"),
            home: vec![format!("hdd{volume}")],
            size_bytes: u64::from(pages) * 4 * MIB,
            pages: vec![group(None, slow), group(Some("ssd".into()), fast)],
            ..Volume::default()
        });
    }
    snapshot
}

pub fn choosing() -> Result<Vec<String>> {
    let snapshot = huge_snapshot();
    print_header(
        "One round over 32 million warm pages.",
        &["Policy", "Seconds", "Time over a sort's", "Pages chosen"],
    );
    let pages =
        snapshot.volumes.iter().flat_map(|volume| &volume.pages).flat_map(|group| &group.pages);
    let sort =
        || pages.map(|page| (page.reads.to_bits(), page.index)).collect::<Vec<_>>().sort_unstable();
    let ((), sort_seconds) = timed(sort)?;
    let mut missed = Vec::new();
    for tiering in [Tiering::Cycle, Tiering::Adaptive] {
        let policy = Policy { tiering, ..Policy::default() };
        let (plan, seconds) = timed(|| plan_pages(&snapshot, &policy, PageOrder::Heat))?;
        let chosen = plan?.bytes() / snapshot.page_bytes.bytes();
        print_row([
            tiering.to_string(),
            format!("{seconds:.2}"),
            format!("{:.2}", seconds / sort_seconds),
            chosen.to_string(),
        ]);
        missed.extend(
            (seconds >= 1.0 || chosen == 0)
                .then(|| format!("{tiering} chose {chosen} pages in {seconds:.2} s")),
        );
    }
    Ok(missed)
}
