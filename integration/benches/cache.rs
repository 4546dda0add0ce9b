//! The read cache's policies on a live agent with an emulated HDD, behind a client's LRU cache.
//!
//! The load is that of Miyano, Yamaguchi and Asatani, with files of 64 KiB where theirs had 1 MB:
//! 10,000 uniformly random reads of 1,400 files, with room for 800 in each cache, both cold at the
//! start. It fails unless `auto` takes 13% less time than `lru`, as their pinning did.

use std::collections::VecDeque;
use std::process::ExitCode;
use std::time::Instant;

use ballast_integration::{Cluster, PAGE_BYTES, assert_same, number};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

const FILE_BYTES: usize = 64 << 10;
const FILES: usize = 1_400;
const CACHED_FILES: usize = 800;
const READS: usize = 10_000;
const TARGET_SAVING: f64 = 0.13;

/// The reads that the client's cache does not answer.
fn client_misses() -> Vec<usize> {
    let (mut random, mut held) = (StdRng::seed_from_u64(1), VecDeque::new());
    let misses = |&file: &usize| {
        let found = held.iter().position(|&other| other == file).and_then(|at| held.remove(at));
        held.push_front(file);
        held.truncate(CACHED_FILES);
        found.is_none()
    };
    (0..READS).map(|_| random.random_range(0..FILES)).filter(misses).collect()
}

/// The seconds that the reads take, one after another.
fn run(policy: &str, files: &[usize]) -> f64 {
    let (mut cluster, pages) = (Cluster::with_nodes(0), (FILES * FILE_BYTES).div_ceil(PAGE_BYTES));
    let drive = format!("name=hdd,emulate=hdd,size={}", 2 * pages * PAGE_BYTES);
    let flags = format!("--cache-size {} --cache-policy {policy}", CACHED_FILES * FILE_BYTES);
    cluster.add_agent_with("n1", &[&drive], &flags);
    cluster.wait_until_online();
    let contents = cluster.create_full("v", pages, "n1/hdd");
    let disk = cluster.open("n1", "v");
    disk.flush().expect("a flush");

    let began = Instant::now();
    for offset in files.iter().map(|file| file * FILE_BYTES) {
        let found = disk.read(offset, FILE_BYTES).expect("a read");
        assert_same(offset, &found, &contents[offset..][..FILE_BYTES]);
    }
    let seconds = began.elapsed().as_secs_f64();

    let reads = |cache: &Value| number(&cache["hits"]) + number(&cache["misses"]);
    let shown = cluster.wait_for("volume show v", |it| reads(&it["cache"]) == files.len() as u64);
    let cache = &shown["cache"];
    let percent = 100.0 * number(&cache["hits"]) as f64 / files.len() as f64;
    println!("  {policy:<8}{seconds:>6.1} s{percent:>6.1}% hits, ending as {}", cache["policy"]);
    seconds
}

fn main() -> ExitCode {
    let files = client_misses();
    println!("{} of {READS} reads miss the client's cache. On an emulated HDD:", files.len());
    let [lru, _, auto] = ["lru", "pinned", "auto"].map(|policy| run(policy, &files));
    let saving = 1.0 - auto / lru;
    let met = saving >= TARGET_SAVING;
    println!(
        "auto takes {:.1}% less time than lru (target: {:.0}%): {}",
        100.0 * saving,
        100.0 * TARGET_SAVING,
        if met { "met" } else { "MISSED" }
    );
    if met { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
