//! An agent's memory for each allocated page, and the time that it takes to restart.
//!
//! The agent is a real process, and `planting` gives it its pages. `ARGS` may set `pages=N,...`,
//! `spacing=N,...` (one page in so many is allocated), `runs=N` and `volumes=N,...` (the sizes of
//! the cluster maps in the last part). A list may be empty.

mod cluster_map;
mod planting;

use std::fs::File;
use std::process::ExitCode;
use std::thread::sleep;
use std::time::{Duration, Instant};

use ballast_integration::{Cluster, Disk, Targets, eventually, eventually_eq, median};
use rustix::fs::{Advice, fadvise};

use self::planting::{NODE, Planted, STORE, Sample};

const TARGET_BYTES_PER_PAGE: f64 = 32.0;
const TARGET_SECONDS: f64 = 10.0;
/// From this size on, the target for memory also covers what the agent takes without pages.
const FULL_SIZE_PAGES: u64 = 10_000_000;

/// Long enough for a round of the collector, and for several reports.
const SETTLING: Duration = Duration::from_secs(4);

/// The numbers that an argument `name=N,...` gives.
fn argument(name: &str, default: &[u64]) -> Vec<u64> {
    let list = |word: String| Some(word.strip_prefix(name)?.strip_prefix('=')?.to_owned());
    std::env::args().find_map(list).map_or(default.to_vec(), |list| {
        let parse = |item: &str| item.parse().unwrap_or_else(|_| panic!("{item:?} is no number"));
        list.split_terminator(',').map(parse).collect()
    })
}

/// The agent's memory in a new run. Its first one also measures the drives.
fn settled_bytes(cluster: &mut Cluster) -> f64 {
    cluster.stop(NODE);
    cluster.start(NODE);
    cluster.wait_until_online();
    sleep(SETTLING);
    cluster.process(NODE).memory_bytes() as f64
}

fn assert_serves(disk: &Disk, sample: &Sample) {
    let found = disk.read(sample.offset, sample.bytes.len()).expect("a read");
    assert!(found == sample.bytes, "{} has other bytes at {}", sample.volume, sample.offset);
}

/// Starts the agent, and returns the seconds until it has answered a read.
fn start(cluster: &mut Cluster, planted: &Planted) -> f64 {
    let (began, sample) = (Instant::now(), &planted.samples[planted.samples.len() - 1]);
    cluster.start(NODE);
    let open = || Disk::open(&cluster.nbd_address(NODE), &sample.volume);
    assert_serves(&eventually("the agent serving", open), sample);
    began.elapsed().as_secs_f64()
}

/// Waits until exactly the planted pages are allocated, and reads every sample.
fn assert_whole(cluster: &Cluster, planted: &Planted) {
    cluster.wait_until_online();
    let sum = |list, key| cluster.list(list).iter().map(|it| it[key].as_u64()).sum::<Option<u64>>();
    eventually_eq("the slots in use", || sum("drive list", "usedSlots"), Some(planted.pages));
    eventually_eq("the pages", || sum("volume list", "allocatedPages"), Some(planted.pages));
    for samples in planted.samples.chunk_by(|a, b| a.volume == b.volume) {
        let disk = cluster.open(NODE, &samples[0].volume);
        samples.iter().for_each(|sample| assert_serves(&disk, sample));
    }
}

/// Drives are read with direct I/O, so the store is all that the kernel caches.
fn evict_store(cluster: &Cluster) {
    let file = File::open(cluster.sandbox.path(STORE)).expect("the store");
    file.sync_all().expect("a flush");
    fadvise(&file, 0, None, Advice::DontNeed).expect("advice");
}

fn measure(pages: u64, spacing: u64, runs: u64, empty_bytes: f64, targets: &mut Targets) {
    let mut cluster = Cluster::with_nodes(0);
    let plot = planting::prepare(&mut cluster, pages, spacing);
    let pageless_bytes = settled_bytes(&mut cluster);
    let planted = planting::plant(&mut cluster, plot);
    let store_bytes = cluster.sandbox.path(STORE).metadata().expect("the store").len();
    println!("\n{pages} pages, one in {spacing} allocated; a store of {} MiB", store_bytes >> 20);

    // In this run the collector finds the orphans, and so compares every label with its page map.
    start(&mut cluster, &planted);
    assert_whole(&cluster, &planted);
    sleep(SETTLING);
    assert_whole(&cluster, &planted);
    let peak_memory = |cluster: &Cluster| cluster.process(NODE).peak_memory_bytes() as f64;
    let collecting = peak_memory(&cluster);

    let mut peak = 0f64;
    for (signal, end) in [("SIGTERM", Cluster::stop as fn(&mut _, &_)), ("SIGKILL", Cluster::kill)]
    {
        for (place, is_cold) in [("in", false), ("out of", true)] {
            let seconds = Vec::from_iter((0..runs).map(|_| {
                end(&mut cluster, NODE);
                if is_cold {
                    evict_store(&cluster);
                }
                let seconds = start(&mut cluster, &planted);
                peak = peak.max(peak_memory(&cluster));
                seconds
            }));
            let slowest = seconds.iter().copied().fold(0.0, f64::max);
            let (middle, verdict) = (median(seconds), targets.judge(slowest < TARGET_SECONDS));
            let case = format!("after {signal}, store {place} the page cache");
            println!("  {case:<44}{middle:>6.2} s, at most {slowest:.2} s: {verdict}");
        }
    }
    sleep(SETTLING);
    assert_whole(&cluster, &planted);

    println!("  with its drives and volumes but no pages: {:.1} MiB", mib(pageless_bytes));
    println!("  {:<24}{:>8}   bytes per page: whole, above empty, above no pages", "memory", "MiB");
    for (what, bytes, has_target) in [
        ("serving", cluster.process(NODE).memory_bytes() as f64, true),
        ("peak of the restarts", peak.max(peak_memory(&cluster)), true),
        ("peak while collecting", collecting, false),
    ] {
        let [whole, above, added] =
            [0.0, empty_bytes, pageless_bytes].map(|base| (bytes - base) / pages as f64);
        let judged = if pages >= FULL_SIZE_PAGES { whole } else { added };
        let verdict = if has_target { targets.judge(judged <= TARGET_BYTES_PER_PAGE) } else { "" };
        println!(
            "  {what:<24}{:>8.1}{whole:>24.1}{above:>13.1}{added:>16.1}  {verdict}",
            mib(bytes)
        );
    }
}

fn mib(bytes: f64) -> f64 {
    bytes / f64::from(1 << 20)
}

fn main() -> ExitCode {
    let mut targets = Targets::default();
    let empty_bytes = settled_bytes(&mut Cluster::with_nodes(1));
    println!("An empty agent, with one small drive, takes {:.1} MiB.", mib(empty_bytes));
    println!(
        "Targets: a first read within {TARGET_SECONDS} s, and {TARGET_BYTES_PER_PAGE} bytes per \
         page\n(whole from {FULL_SIZE_PAGES} pages on, and otherwise \
         above the same agent with no pages)."
    );
    let runs = argument("runs", &[3]).first().map_or(1, |&runs| runs.max(1));
    for pages in argument("pages", &[FULL_SIZE_PAGES / 10, FULL_SIZE_PAGES]) {
        for spacing in argument("spacing", &[1, 100]) {
            measure(pages, spacing, runs, empty_bytes, &mut targets);
        }
    }
    for volumes in argument("volumes", &[5_000, 50_000]) {
        cluster_map::measure(volumes, &mut targets);
    }
    targets.conclude()
}
