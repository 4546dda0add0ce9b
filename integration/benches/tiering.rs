//! Tiering on live clusters of emulated drives, beside the simulator and the queueing formula.
//!
//! Arguments choose the parts whose names contain them. It fails if any figure misses its target.

use std::fmt::Write;
use std::process::ExitCode;
use std::thread::sleep;
use std::time::{Duration, Instant};

use ballast_integration::{Cluster, PAGE_BYTES, Requests, SteadyLoad, eventually, number};
use ballast_model::emulation::Profile;
use ballast_model::queueing::{Service, hol_response_seconds, seek_variance};
use ballast_model::units::CHUNK_BYTES;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

const SAMPLE_INTERVAL: Duration = Duration::from_millis(500);

/// A drive's superblock and labels take this much beside its slots.
const METADATA_PAGES: usize = 2;

fn figure(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}

/// One node with the drives `hdd` and `ssd`.
fn start(hdd_pages: usize, ssd_pages: usize) -> Cluster {
    let mut cluster = Cluster::with_nodes(0);
    let drive = |name, pages| {
        format!("name={name},emulate={name},size={}", (pages + METADATA_PAGES) * PAGE_BYTES)
    };
    cluster.add_agent("n1", &[&drive("hdd", hdd_pages), &drive("ssd", ssd_pages)]);
    cluster.wait_until_online();
    cluster
}

fn verdict(met: bool) -> bool {
    println!("  {}", if met { "met" } else { "MISSED" });
    met
}

fn within(target: f64, what: &str, expected_ms: f64, live_ms: f64) -> bool {
    let error = expected_ms / live_ms - 1.0;
    print!("  {what:<42}{expected_ms:>8.2} ms, live {live_ms:>6.2} ms, {:>+6.1}%", 100.0 * error);
    verdict(error.abs() <= target)
}

/// A minute of Poisson arrivals in Alibaba's format. Four in five go to a hot tenth of the
/// pages, which changes half-way.
fn write_trace(cluster: &Cluster, pages: usize) {
    let (mut random, mut text, mut seconds) = (StdRng::seed_from_u64(1), String::new(), 0.0);
    while seconds < 60.0 {
        seconds -= (1.0 - random.random::<f64>()).ln() / 70.0;
        let hot = usize::from(seconds > 30.0) * pages / 2;
        let among = if random.random_bool(0.8) { hot..hot + pages / 10 } else { 0..pages };
        let bytes = [4096, 16_384, 65_536][random.random_range(0..3)];
        let offset = random.random_range(among) * PAGE_BYTES + random.random_range(0..16) * 65_536;
        let kind = if random.random_bool(0.7) { 'R' } else { 'W' };
        writeln!(text, "0,{kind},{offset},{bytes},{}", (seconds * 1e6) as u64).expect("a line");
    }
    cluster.sandbox.write("trace.csv", text);
}

fn simulator_against_replay() -> bool {
    println!("The simulator against a replay of the same trace (target: within 20%)");
    let (pages, ssd_pages) = (100, 20);
    let agrees = |policy| {
        let cluster = start(2 * pages, ssd_pages);
        write_trace(&cluster, pages);
        let simulated = cluster.sandbox.run(&format!(
            "ballast simulate trace.csv --format alibaba --json --page-size {PAGE_BYTES} \
             --ssd-size {} --policy {policy}",
            ssd_pages * PAGE_BYTES
        ));
        // The volume is larger than the SSD, so only its pages can go there.
        cluster.create("v", pages, "n1/hdd");
        cluster.json(&format!("policy set --mode auto --tiering {policy}"));
        let live = cluster.json("trace replay trace.csv --format alibaba --volume v");
        let simulated_ms = figure(&simulated.json()["policies"][policy]["meanMs"]);
        // The replay's own lateness in sending is no part of the cluster's response.
        let lag_ms = figure(&live["meanLagMs"]);
        let what = format!("{policy}, sent {lag_ms:.2} ms late: simulated");
        within(0.2, &what, simulated_ms, figure(&live["meanMs"]) - lag_ms)
    };
    ["none", "adaptive"].map(agrees) == [true; 2]
}

fn reaction_to_a_new_hot_set() -> bool {
    println!("From a new hot set to its first page on the SSD, by default policy (target: 10 s)");
    let cluster = start(256, 8);
    let volumes = ["first", "second", "third"];
    for volume in volumes {
        cluster.create_full(volume, 12, "n1/hdd");
    }
    sleep(Duration::from_secs(10));
    cluster.json("policy set --mode auto");
    let reacts = |volume| {
        let on_ssd = || {
            let shown = cluster.json(&format!("volume show {volume}"));
            shown["allocation"].to_string().contains("n1/ssd")
        };
        assert!(!on_ssd(), "{volume} was promoted before it was hot");
        let began = Instant::now();
        let _load = SteadyLoad::start(&cluster, "n1", volume, Requests::small_reads(60.0));
        eventually("a promotion", || on_ssd().then_some(()).ok_or("no page is on the SSD"));
        let took = began.elapsed();
        // The next hot set then has to push this one out.
        sleep(Duration::from_secs(20));
        print!("  the {volume:<7} hot set{:>6.1} s", took.as_secs_f64());
        verdict(took <= Duration::from_secs(10))
    };
    volumes.map(reacts) == [true; 3]
}

/// The paper's form for variable service times, from each side's utilization and rate.
fn hol_formula(host: f64, requests: f64, copy: f64, chunks: f64) -> f64 {
    let hdd = Profile::HDD.model();
    // Each page also costs its source a label and a flush, which go first as hosts' requests do.
    let pages = chunks * f64::from(CHUNK_BYTES) / PAGE_BYTES as f64;
    let (small, flush) = (host / requests, hdd.flush_seconds);
    let first = host + pages * (small + flush);
    let squares = (requests + pages) * (small.powi(2) + seek_variance(&hdd.read, 0.0))
        + pages * flush.powi(2);
    let commands = requests + 2.0 * pages;
    let seconds = first / commands;
    // What is left of the copies' time says how many chunks had to seek.
    let chunk = (host + copy - first) / chunks;
    let seeking = hdd.read.seconds(1.0, CHUNK_BYTES.into(), 0.0);
    let sequential = ((seeking - chunk) / hdd.read.overhead_seconds).clamp(0.0, 1.0);
    let response = hol_response_seconds(
        Service { utilization: first, seconds, variance: squares / commands - seconds.powi(2) },
        Service {
            utilization: chunk * chunks,
            seconds: chunk,
            variance: seek_variance(&hdd.read, sequential),
        },
    );
    response - seconds + small
}

fn host_response_during_copies() -> bool {
    println!("Host response on an HDD that copies fill, against the HOL formula (target: 15%)");
    let agrees = |per_second: f64| {
        let cluster = start(1100, 1100);
        cluster.json("policy set --drive-copy-rate 10GiB --host-latency-limit 10s");
        cluster.create_full("host", 8, "n1/hdd");
        // Several moves at once keep a copy waiting whenever the drive is free.
        let movers = ["a", "b", "c", "d"];
        for volume in movers {
            cluster.create(volume, 256, "n1/hdd");
            let fill = format!(
                "--rw=write:1020k --bs=4k --iodepth=64 --uri={}",
                cluster.uri("n1", volume)
            );
            cluster
                .sandbox
                .run(&format!("fio --name=fill --ioengine=nbd --io_size=1m {fill}"))
                .success();
            cluster.wait_for_pages(volume, 256);
        }
        let _load = SteadyLoad::start(&cluster, "n1", "host", Requests::small_reads(per_second));
        let jobs = movers.map(|volume| {
            number(&cluster.json(&format!("volume move {volume} --to n1/ssd"))["id"])
        });
        // The controller's figures are averages over the last few seconds.
        sleep(Duration::from_secs(8));
        let (mut sums, mut samples) = ([0.0; 5], 0.0);
        while jobs.iter().all(|job| cluster.json(&format!("job show {job}"))["state"] == "running")
        {
            let hdd = cluster.json("drive show n1/hdd");
            let requests = figure(&hdd["load"]["readsPerSecond"]);
            let sample = [
                requests,
                requests * figure(&hdd["load"]["meanMs"]),
                figure(&hdd["hostUtilization"]),
                figure(&hdd["copyUtilization"]),
                figure(&hdd["copyBytesPerSecond"]) / f64::from(CHUNK_BYTES),
            ];
            sums.iter_mut().zip(sample).for_each(|(sum, value)| *sum += value);
            samples += 1.0;
            sleep(SAMPLE_INTERVAL);
        }
        assert!(samples >= 10.0, "the copies ended too soon to be measured");
        let [requests, response_ms, host, copy, chunks] = sums.map(|sum| sum / samples);
        let formula = hol_formula(host, requests, copy, chunks);
        let what = format!("hosts {:.0}%, copies {:.0}%: formula", 100.0 * host, 100.0 * copy);
        within(0.15, &what, 1e3 * formula, response_ms / requests)
    };
    [30.0, 60.0].map(agrees) == [true; 2]
}

/// Moves `volumes` of `pages` each from the HDD at once, beside `hosts` reads a second on it.
fn estimate(what: &str, rate: &str, volumes: usize, pages: usize, hosts: f64) -> bool {
    let cluster = start(1100, 1100);
    cluster.set_copy_rate(rate);
    let names = Vec::from_iter((0..volumes).map(|number| format!("v{number}")));
    names.iter().for_each(|name| drop(cluster.create_full(name, pages, "n1/hdd")));
    cluster.create_full("host", 8, "n1/hdd");
    cluster.json("volume pin host");
    let outstanding = || {
        let load = &cluster.json("volume show host")["load"];
        figure(&load["readsPerSecond"]) * load["meanMs"].as_f64().unwrap_or(0.0) / 1e3
    };
    // Until then, the planner rightly takes the writing of the volumes for load that goes on.
    sleep(Duration::from_secs(15));
    let mut outstanding_before = 0.0;
    let _load = (hosts > 0.0).then(|| {
        let load = SteadyLoad::start(&cluster, "n1", "host", Requests::small_reads(hosts));
        sleep(Duration::from_secs(10));
        let samples = (0..60).map(|_| (sleep(SAMPLE_INTERVAL), outstanding()).1);
        outstanding_before = samples.sum::<f64>() / 60.0;
        load
    });

    let (began, mut added_seconds) = (Instant::now(), 0.0);
    let plan = match volumes {
        1 => number(&cluster.json("volume move v0 --to n1/ssd")["planId"]),
        _ => {
            cluster.json("drive drain n1/hdd");
            eventually("a plan", || {
                cluster.list("plan list").last().map(|it| number(&it["id"])).ok_or("none")
            })
        }
    };
    let mut sampled = began;
    let plan = loop {
        sleep(SAMPLE_INTERVAL / 5);
        let elapsed = std::mem::replace(&mut sampled, Instant::now()).elapsed().as_secs_f64();
        added_seconds += (outstanding() - outstanding_before) * elapsed;
        let shown = cluster.json(&format!("plan show {plan}"));
        if shown["state"] != "running" {
            break shown;
        }
    };
    assert_eq!(plan["state"], "done", "{plan}");
    let steps = || plan["steps"].as_array().into_iter().flatten();
    let planned = steps().map(|step| figure(&step["copySeconds"])).fold(0.0, f64::max);
    let is_on_time = within(0.25, what, 1e3 * planned, 1e3 * began.elapsed().as_secs_f64());
    if hosts == 0.0 {
        return is_on_time;
    }
    // The controller's figures lag by a few seconds.
    for _ in 0..12 {
        sleep(SAMPLE_INTERVAL);
        added_seconds += (outstanding() - outstanding_before) * SAMPLE_INTERVAL.as_secs_f64();
    }
    let penalty: f64 = steps().map(|step| figure(&step["penaltySeconds"])).sum();
    within(0.25, "  and the waiting that it adds", 1e3 * penalty, 1e3 * added_seconds) && is_on_time
}

fn estimates_of_copies() -> bool {
    println!("A plan's estimate of its copies from an HDD to an SSD (target: within 25%)");
    let met = [
        estimate("32 MiB at 4 MiB/s", "4MiB", 1, 32, 0.0),
        estimate("256 MiB at the default rate", "200MiB", 1, 256, 0.0),
        estimate("a drain of 6 volumes at 16 MiB/s", "16MiB", 6, 24, 0.0),
        estimate("a drain of 6 volumes at the default rate", "200MiB", 6, 48, 0.0),
        estimate("768 MiB beside 40 reads a second", "200MiB", 1, 768, 40.0),
    ];
    !met.contains(&false)
}

fn main() -> ExitCode {
    let parts = [
        ("replay", simulator_against_replay as fn() -> bool),
        ("reaction", reaction_to_a_new_hot_set),
        ("copies", host_response_during_copies),
        ("estimates", estimates_of_copies),
    ];
    let words: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with("--")).collect();
    let chosen = parts.iter().filter(|(name, _)| words.iter().all(|word| name.contains(word)));
    let met: Vec<bool> = chosen.map(|(_, run)| run()).collect();
    if met.is_empty() {
        eprintln!("error: the parts are replay, reaction, copies and estimates");
    }
    if !met.is_empty() && !met.contains(&false) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
