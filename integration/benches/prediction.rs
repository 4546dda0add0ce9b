//! Predicted against measured mean response, on live clusters of emulated drives.
//!
//! Each case is a new cluster of two nodes with two drives each, and two volumes on each drive
//! under Poisson arrivals, or under fio at a fixed depth. The prediction is the leader's own, from the drive models and the load
//! that the agents reported. It fails unless every case is within [`TARGET`].
//!
//! Arguments choose the cases whose names contain them. `BENCH_SECONDS` sets each case's length.

use std::process::ExitCode;
use std::thread::sleep;
use std::time::{Duration, Instant};

use ballast_integration::{Answered, Cluster, Process, Requests, SteadyLoad};
use ballast_model::emulation::Profile;
use ballast_model::load::Load;
use serde_json::Value;

const TARGET: f64 = 0.15;
const DEFAULT_SECONDS: u64 = 30;
/// Lets the queues fill, and the agents correct their probes.
const WARM_UP: Duration = Duration::from_secs(8);
const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);
const DRIVES: [&str; 4] = ["n1/a", "n1/b", "n2/a", "n2/b"];
const VOLUME_PAGES: usize = 8;

struct Case {
    name: &'static str,
    /// The emulated profile, and the speeds of each node's two drives.
    drives: (&'static str, [f64; 2]),
    utilization: f64,
    /// For each drive's two volumes, which share its utilization equally.
    requests: [Requests; 2],
    /// Each volume also has half of its pages on the other node.
    striped: bool,
    /// Flags for a fio job on each volume, which takes the place of `requests`.
    fio: Option<&'static str>,
}

fn cases() -> Vec<Case> {
    let small = Requests { read_share: 0.7, ..Requests::small_reads(1.0) };
    let large = Requests { bytes: 256 << 10, ..small };
    let runs = Requests { bytes: 64 << 10, sequential_share: 0.7, ..small };
    let case = |name, drives, utilization, requests| Case {
        name,
        drives,
        utilization,
        requests,
        striped: false,
        fio: None,
    };
    let (hdd, slow_ssd, ssd) = (("hdd", [1.0, 2.0]), ("ssd", [0.02, 0.04]), ("ssd", [1.0, 1.0]));
    let fio = |name, flags| Case { fio: Some(flags), ..case(name, hdd, 0.0, [small; 2]) };
    vec![
        case("hdd, 4 KiB", hdd, 0.2, [small; 2]),
        case("hdd, 4 KiB", hdd, 0.4, [small; 2]),
        case("hdd, 4 KiB", hdd, 0.6, [small; 2]),
        case("hdd, 4 KiB", hdd, 0.75, [small; 2]),
        case("hdd, 4 and 256 KiB", hdd, 0.6, [small, large]),
        case("hdd, runs beside random", hdd, 0.5, [small, runs]),
        Case { striped: true, ..case("hdd, striped over nodes", hdd, 0.6, [small; 2]) },
        case("slowed ssd, 4 KiB", slow_ssd, 0.4, [small; 2]),
        case("slowed ssd, 4 KiB", slow_ssd, 0.75, [small; 2]),
        case("ssd, 4 KiB", ssd, 0.02, [small; 2]),
        fio("hdd, depth 1, thinking", "--rw=randread --thinktime=20ms"),
        fio("hdd, depth 4", "--rw=randread --iodepth=4"),
        fio("hdd, depth 32", "--rw=randrw --iodepth=32"),
        fio("hdd, commits", "--rw=randwrite --fsync=1"),
    ]
}

struct Outcome {
    utilization: f64,
    predicted_ms: f64,
    /// As the agents timed it, which is what plans are compared with.
    measured_ms: f64,
    /// The same with NBD and the client's own delays.
    at_client_ms: Option<f64>,
}

fn figure(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}

fn start(case: &Case, cluster: &mut Cluster) -> (Vec<SteadyLoad>, Option<Process>) {
    let (profile, speeds) = case.drives;
    let drive = |name, speed| format!("name={name},size=64MiB,emulate={profile},speed={speed}");
    for node in ["n1", "n2"] {
        cluster.add_agent(node, &[&drive("a", speeds[0]), &drive("b", speeds[1])]);
    }
    cluster.wait_until_online();
    let mut volumes = Vec::new();
    for (at, drive) in DRIVES.iter().enumerate() {
        let twin = DRIVES[(at + 2) % DRIVES.len()];
        let home = if case.striped { format!("{drive},{twin}") } else { (*drive).to_owned() };
        let profile = profile.parse::<Profile>().and_then(|it| it.at_speed(speeds[at % 2]));
        let model = profile.expect("a profile").model();
        for requests in case.requests {
            let name = format!("v{}", volumes.len());
            cluster.create_full(&name, VOLUME_PAGES, &home);
            let one = Load { reads: 1.0, read_bytes: requests.bytes as f64, ..Load::default() };
            let per_second = case.utilization / 2.0 / model.utilization(&one);
            volumes.push((&drive[..2], name, Requests { per_second, ..requests }));
        }
    }
    if let Some(flags) = case.fio {
        let job = |(node, name, _): &(&str, String, Requests)| {
            format!("--name={name} --uri={}", cluster.uri(node, name))
        };
        let jobs = Vec::from_iter(volumes.iter().map(job)).join(" ");
        let line =
            format!("fio --thread --ioengine=nbd --bs=4k --time_based --runtime=1d {flags} {jobs}");
        return (Vec::new(), Some(cluster.sandbox.start("fio", &line)));
    }
    let load =
        |(node, name, requests): (_, String, _)| SteadyLoad::start(cluster, node, &name, requests);
    (volumes.into_iter().map(load).collect(), None)
}

fn run(case: &Case, seconds: u64) -> Outcome {
    let mut cluster = Cluster::with_nodes(0);
    // With one long interval, the load that the leader plans for is that of the heat window.
    cluster.json(&format!(
        "policy set --profile-period 365d --profile-interval 365d --heat-window {seconds}s"
    ));
    let (loads, _fio) = start(case, &mut cluster);
    sleep(WARM_UP);
    let answered = || loads.iter().map(SteadyLoad::take_answered).collect::<Vec<Answered>>();
    answered();

    let (began, mut samples) = (Instant::now(), 0.0);
    let (mut requests, mut response_ms, mut utilization) = (0.0, 0.0, 0.0);
    while began.elapsed().as_secs() < seconds {
        sleep(SAMPLE_INTERVAL);
        let status = cluster.json("status");
        for load in status["volumes"].as_array().expect("volumes").iter().map(|it| &it["load"]) {
            let rate = figure(&load["readsPerSecond"]) + figure(&load["writesPerSecond"]);
            (requests, response_ms) =
                (requests + rate, response_ms + rate * figure(&load["meanMs"]));
        }
        for drive in status["drives"].as_array().expect("drives") {
            (utilization, samples) =
                (utilization + figure(&drive["hostUtilization"]), samples + 1.0);
        }
    }
    let (predicted, answered) = (cluster.json("plan compute --max-steps 0"), answered());
    let at_client: Duration = answered.iter().map(|each| each.response).sum();
    let answers: f64 = answered.iter().map(|each| each.requests as f64).sum();
    Outcome {
        utilization: utilization / samples,
        predicted_ms: figure(&predicted["predicted"]["beforeMs"]),
        measured_ms: response_ms / requests,
        at_client_ms: (answers > 0.0).then(|| 1e3 * at_client.as_secs_f64() / answers),
    }
}

fn main() -> ExitCode {
    let seconds = std::env::var("BENCH_SECONDS").map_or(Ok(DEFAULT_SECONDS), |text| text.parse());
    let Ok(seconds @ 1..) = seconds else {
        eprintln!("error: BENCH_SECONDS is not a number of seconds");
        return ExitCode::FAILURE;
    };
    let words: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with("--")).collect();
    let mut cases = cases();
    cases.retain(|case| words.iter().all(|word| case.name.contains(word)));
    if cases.is_empty() {
        eprintln!("error: no case is named so");
        return ExitCode::FAILURE;
    }
    println!("Mean response on emulated drives, {seconds} s for each case");
    println!(
        "{:<26}{:>6}{:>14}{:>13}{:>8}{:>14}  target",
        "case", "load", "predicted ms", "measured ms", "error", "at client ms"
    );
    let mut missed = 0;
    for case in &cases {
        let Outcome { utilization, predicted_ms, measured_ms, at_client_ms } = run(case, seconds);
        let at_client_ms = at_client_ms.map_or("-".to_owned(), |ms| format!("{ms:.3}"));
        let error = predicted_ms / measured_ms - 1.0;
        let verdict = if error.abs() <= TARGET { "met" } else { "MISSED" };
        missed += usize::from(verdict != "met");
        println!(
            "{:<26}{:>5.0}%{predicted_ms:>14.3}{measured_ms:>13.3}{:>+7.1}%{at_client_ms:>14}  {verdict}",
            case.name,
            100.0 * utilization,
            100.0 * error,
        );
    }
    if missed == 0 {
        return ExitCode::SUCCESS;
    }
    eprintln!(
        "error: {missed} of {} cases were off by more than {:.0}%",
        cases.len(),
        100.0 * TARGET
    );
    ExitCode::FAILURE
}
