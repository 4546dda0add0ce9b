//! pgbench on PostgreSQL on a volume whose home is an emulated HDD, beside an emulated SSD that
//! holds a fifth of the database.
//!
//! It needs root. Arguments choose the runs whose names contain them all, such as `select default`,
//! and `--plans` lists each plan. It fails if a target is missed.

mod database;

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use ballast_integration::{
    Cluster, Sandbox, Targets, eventually, eventually_succeeds, median, number,
};
use ballast_model::plan::Prediction;
use ballast_model::units::{Bytes, GIB, PageSize};
use serde_json::Value;

use self::database::{Database, evict};

const SCALE: u32 = 20;
const CLIENTS: u32 = 4;
const VOLUME_BYTES: u64 = 2 * GIB;
/// Planning begins this long after pgbench. Until PostgreSQL's buffers are full of changed pages
/// its load keeps growing, and no plan's gain could be told from that.
const WARM_UP_SECONDS: u64 = 40;
/// Figures are those of the last seconds of a run.
const MEASURED_SECONDS: u64 = 30;
const EVICTION_INTERVAL: Duration = Duration::from_millis(100);
/// A plan that predicts less than this is for load that has yet to come, such as a log's next page.
const LEAST_GAIN: f64 = 0.02;
/// Set once the benchmark runs in a mount namespace of its own.
const IN_NAMESPACE: &str = "BENCH_IN_NAMESPACE";

/// Nine transactions in ten read one of the first tenth of the accounts: e^(−23 / 10) is 0.1.
const SKEWED_SELECT: &str = "\\set aid random_exponential(1, 100000 * :scale, 23)
SELECT abalance FROM pgbench_accounts WHERE aid = :aid;
";

struct Workload {
    name: &'static str,
    flags: &'static str,
    /// What the default must reach, as a multiple of the HDD's rate.
    target: f64,
}

const WORKLOADS: [Workload; 2] = [
    Workload { name: "select-only", flags: "--file select.sql", target: 8.0 },
    Workload { name: "read-write", flags: "--builtin tpcb-like", target: 2.0 },
];

struct Placement {
    name: &'static str,
    home: &'static str,
    /// Flags of `policy set`.
    policy: &'static str,
    /// After the warm-up.
    seconds: u64,
}

const PLACEMENTS: [Placement; 4] = [
    Placement { name: "off", home: "hdd", policy: "--tiering none", seconds: 30 },
    // With the default window it would move nothing for half an hour.
    Placement {
        name: "cycle",
        home: "hdd",
        policy: "--tiering cycle --heat-window 30s",
        seconds: 120,
    },
    Placement { name: "default", home: "hdd", policy: "", seconds: 120 },
    Placement { name: "ssd", home: "ssd", policy: "--tiering none", seconds: 30 },
];

struct Run {
    per_second: f64,
    p99_ms: f64,
    /// Oldest first.
    plans: Vec<Value>,
}

/// Drives are files in memory, so that they take no time but what is emulated.
fn sandbox() -> Sandbox {
    Sandbox::within(Path::new("/dev/shm"))
}

fn start_cluster(image: &Path, ssd_bytes: u64, placement: &Placement) -> Cluster {
    let flags = ["--data-dir c1 --mode paused".to_owned()];
    let mut cluster = Cluster::of_controllers(sandbox(), None, flags);
    // A drive's superblock and labels take a page.
    let page_bytes = PageSize::default().bytes();
    let drive = |name| {
        let bytes = if name == placement.home { 2 * VOLUME_BYTES } else { ssd_bytes };
        format!("name={name},emulate={name},size={}", bytes + page_bytes)
    };
    cluster.add_agent("n1", &[&drive("hdd"), &drive("ssd")]);
    cluster.wait_until_online();
    cluster.json(&format!("policy set --mode paused {}", placement.policy));
    cluster.json(&format!("volume create db --size {VOLUME_BYTES} --drive n1/{}", placement.home));
    let (image, uri) = (image.display(), cluster.unix_uri("n1", "db"));
    let copy = format!("qemu-img convert -n --target-is-zero -S 1M -f raw -O raw {image} {uri}");
    cluster.sandbox.run(&copy).success();
    cluster
}

fn run(image: &Path, ssd_bytes: u64, workload: &Workload, placement: &Placement) -> Run {
    let cluster = start_cluster(image, ssd_bytes, placement);
    let sandbox = &cluster.sandbox;
    fs::create_dir(sandbox.path("fuse")).expect("a mount point");
    let line = format!("nbdfuse -o auto_unmount fuse {}", cluster.unix_uri("n1", "db"));
    let nbdfuse = sandbox.start("nbdfuse", &line);
    eventually("the FUSE mount", || fs::metadata(sandbox.path("fuse/nbd")));
    let database = Database::start(sandbox, "fuse/nbd");
    sandbox.write("select.sql", SKEWED_SELECT);

    let seconds = WARM_UP_SECONDS + placement.seconds;
    let pgbench = database.client(&format!(
        "pgbench --no-vacuum --scale {SCALE} --client {CLIENTS} --time {seconds} --log --log-prefix run/tx {}",
        workload.flags
    ));
    let (began, files) = (Instant::now(), database.table_files());
    let evict_until = |seconds| {
        while began.elapsed().as_secs() < seconds {
            evict(&files);
            thread::sleep(EVICTION_INTERVAL);
        }
    };
    evict_until(WARM_UP_SECONDS);
    cluster.json("policy set --mode auto");
    evict_until(seconds);
    // Later measurements would be of a cluster without load.
    let mut plans = cluster.list("plan list");
    plans.reverse();
    pgbench.finish().success();
    if env::args().any(|word| word == "--plans") {
        plans.iter().for_each(|plan| print_plan(&cluster, number(&plan["id"])));
    }

    cluster.json("policy set --mode paused");
    drop(files);
    database.stop();
    // The loop device lets go of the file a moment after its own unmount.
    eventually_succeeds("the FUSE unmount", || sandbox.run("fusermount3 -u fuse"));
    nbdfuse.finish().success();
    let (per_second, p99_ms) = read_log(sandbox);
    Run { per_second, p99_ms, plans }
}

/// The rate and the 99th percentile of the transactions that ended in the last seconds.
fn read_log(sandbox: &Sandbox) -> (f64, f64) {
    let files = fs::read_dir(sandbox.path("run")).expect("pgbench's logs").flatten();
    let logs = files.filter(|file| file.file_name().to_string_lossy().starts_with("tx."));
    let text: String = logs.map(|log| fs::read_to_string(log.path()).expect("a log")).collect();
    let transactions = Vec::from_iter(text.lines().map(|line| {
        let fields = Vec::from_iter(line.split(' ').map(|it| it.parse::<f64>().expect("a number")));
        (fields[4] + fields[5] / 1e6, fields[2] / 1e3)
    }));
    let from = transactions.iter().map(|it| it.0).fold(0.0, f64::max) - MEASURED_SECONDS as f64;
    let mut times = Vec::from_iter(transactions.iter().filter(|it| it.0 > from).map(|it| it.1));
    times.sort_by(f64::total_cmp);
    (times.len() as f64 / MEASURED_SECONDS as f64, times[times.len() * 99 / 100])
}

fn print_plan(cluster: &Cluster, id: u64) {
    let plan = cluster.json(&format!("plan show {id}"));
    let steps = plan["steps"].as_array().into_iter().flatten();
    let steps = Vec::from_iter(steps.map(|step| format!("{} {}", step["kind"], step["pages"])));
    let [predicted, measured] = ["predicted", "measured"].map(|key| match effect(&plan[key]) {
        Some(it) => format!("{:.2} to {:.2} ms", it.before_ms, it.after_ms),
        None => "nothing".to_owned(),
    });
    let (from, to, steps) = (&plan["createTime"], &plan["endTime"], steps.join(", "));
    println!("  plan {id}, {from} to {to}: {steps}; predicted {predicted}, measured {measured}");
}

fn effect(shown: &Value) -> Option<Prediction> {
    Some(Prediction {
        before_ms: shown["beforeMs"].as_f64()?,
        after_ms: shown["afterMs"].as_f64()?,
    })
}

/// Prints what the default's plans were predicted to save of the mean response, and what they did.
fn judge_gains(runs: &[(&str, Vec<Value>)], targets: &mut Targets) {
    println!(
        "\n| Workload | Plan | Predicted gain | Measured gain | Error |\n|---|---|---|---|---|"
    );
    let (mut errors, mut unchanged) = (Vec::new(), Vec::new());
    for (workload, plan) in
        runs.iter().flat_map(|(name, plans)| plans.iter().map(move |it| (name, it)))
    {
        let Some((predicted, measured)) = effect(&plan["predicted"]).zip(effect(&plan["measured"]))
        else {
            continue;
        };
        let [predicted, measured] = [predicted, measured].map(Prediction::saved_share);
        if predicted < LEAST_GAIN {
            unchanged.push(measured);
            continue;
        }
        errors.push(measured / predicted - 1.0);
        let [predicted, measured, error] =
            [predicted, measured, measured / predicted - 1.0].map(|it| 100.0 * it);
        println!(
            "| {workload} | {} | {predicted:.0}% | {measured:.0}% | {error:+.0}% |",
            plan["id"]
        );
    }
    if !unchanged.is_empty() {
        let (count, gain) = (unchanged.len(), 100.0 * median(unchanged));
        println!("\n{count} more plans predicted no gain, and measured a median of {gain:+.0}%.");
    }
    // Without a plan there is no error, and the target is missed.
    errors.extend(errors.is_empty().then_some(f64::NAN));
    let (error, size) = (median(errors.clone()), median(errors.into_iter().map(f64::abs)));
    let verdict = targets.judge(error.abs() <= 0.3);
    println!("The median error is {:+.0}% (target: within 30%): {verdict}", 100.0 * error);
    println!("Half of the plans are within {:.0}% of their prediction.", 100.0 * size);
}

fn main() -> ExitCode {
    if env::var_os(IN_NAMESPACE).is_none() {
        // Mounts and loop devices then go away however the benchmark ends.
        let error =
            Command::new("unshare").arg("--mount").args(env::args()).env(IN_NAMESPACE, "1").exec();
        eprintln!("error: cannot run unshare: {error}");
        return ExitCode::FAILURE;
    }
    let words = Vec::from_iter(env::args().skip(1).filter(|word| !word.starts_with("--")));
    let template = sandbox();
    let database_bytes = Database::create(&template, "db.img", VOLUME_BYTES, SCALE);
    let page_bytes = PageSize::default().bytes();
    let ssd_bytes = database_bytes / 5 / page_bytes * page_bytes;
    println!(
        "Emulated drives. The database has {}, the SSD {}, and pgbench {CLIENTS} clients.\n",
        Bytes(database_bytes),
        Bytes(ssd_bytes)
    );
    println!("| Workload | Tiering | Transactions a second | p99, ms | Against off | Plans |");
    println!("|---|---|---|---|---|---|");

    let (mut targets, mut planned) = (Targets::default(), Vec::new());
    for workload in &WORKLOADS {
        let mut off = None;
        for placement in &PLACEMENTS {
            let name = format!("{} {}", workload.name, placement.name);
            if !words.iter().all(|word| name.contains(word)) {
                continue;
            }
            let Run { per_second, p99_ms, plans } =
                run(&template.path("db.img"), ssd_bytes, workload, placement);
            off = off.or((placement.name == "off").then_some(per_second));
            let mut ratio = off.map_or("-".to_owned(), |off| format!("{:.1}", per_second / off));
            if let Some(off) = off.filter(|_| placement.name == "default") {
                let verdict = targets.judge(per_second >= workload.target * off);
                ratio += &format!(" (target {}: {verdict})", workload.target);
            }
            let (workload, tiering, count) = (workload.name, placement.name, plans.len());
            println!(
                "| {workload} | {tiering} | {per_second:.0} | {p99_ms:.1} | {ratio} | {count} |"
            );
            planned.extend((tiering == "default").then_some((workload, plans)));
        }
    }
    if !planned.is_empty() {
        judge_gains(&planned, &mut targets);
    }
    targets.conclude()
}
