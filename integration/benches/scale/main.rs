//! One real controller on a real etcd, with simulated agents. The method is in
//! `docs/benchmarks/scale.md`.
//!
//! Arguments: `--agents N` for one size instead of 50 and 500, `--warm-pages N` for each volume's
//! mean number of warm pages, and `--rounds N` for the full rounds to follow in `auto` mode.

mod agent;
mod reader;
mod report;
mod seed;
mod timeline;
mod world;

use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::sleep;
use std::time::{Duration, Instant};

use ballast_integration::{Cluster, Sandbox, Targets, etcd, eventually, median, runtime};
use ballast_model::policy::Policy;
use ballast_proto::v1;
use ballast_proto::v1::cluster_service_client::ClusterServiceClient;
use ballast_proto::v1::plan_service_client::PlanServiceClient;
use ballast_proto::v1::volume_service_client::VolumeServiceClient;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tonic::transport::{Channel, Endpoint};

use self::agent::Fleet;
use self::reader::Reads;
use self::timeline::{Probe, Timeline};
use self::world::World;

const MOST_MEMORY_BYTES: u64 = 1 << 30;
const MOST_CORES: f64 = 0.5;
const MOST_ROUND_SECONDS: f64 = 10.0;
const MOST_READ_SECONDS: f64 = 0.05;

/// The planning interval while nothing changes, so that the phase has rounds and is short.
const QUIET_INTERVAL_SECONDS: f64 = 10.0;
const QUIET_ROUNDS: usize = 2;
const CREATIONS_AT_ONCE: usize = 8;

#[derive(Clone, Copy)]
struct Settings {
    warm_pages: usize,
    rounds: usize,
}

/// A cluster in which every agent is online.
struct Rig<'a> {
    /// Runs the benchmark's own calls, which so never wait for the simulated agents' thread.
    calls: &'a Runtime,
    channel: Channel,
    etcd: etcd_client::Client,
    fleet: Arc<Fleet>,
    probe: Probe<'a>,
}

fn row(what: &str, figure: impl std::fmt::Display, verdict: &str) {
    println!("{}", format!("  {what:<48} {figure:<44} {verdict}").trim_end());
}

fn percentile(sorted: &[f64], share: f64) -> f64 {
    sorted[(share * sorted.len() as f64).ceil() as usize - 1]
}

impl Rig<'_> {
    fn set_mode(&self, mode: v1::Mode, planning_interval_seconds: f64) {
        let policy = Some(v1::Policy {
            mode: Some(mode.into()),
            planning_interval_seconds: Some(planning_interval_seconds),
            ..Default::default()
        });
        let mut cluster = ClusterServiceClient::new(self.channel.clone());
        let updated = cluster.update_policy(v1::UpdatePolicyRequest { policy });
        self.calls.block_on(updated).expect("UpdatePolicy");
    }

    /// Leases' renewals do not change it.
    fn etcd_revision(&self) -> i64 {
        let got = self.calls.block_on(self.etcd.kv_client().get("/ballast/head", None));
        got.expect("a read of etcd").header().expect("a header").revision()
    }

    /// Has the planner propose a plan, and returns its ID.
    fn propose(&self) -> u64 {
        self.set_mode(v1::Mode::Advise, QUIET_INTERVAL_SECONDS);
        let mut plans = PlanServiceClient::new(self.channel.clone());
        eventually("a proposal", || {
            let listed = self.calls.block_on(plans.list_plans(v1::ListPlansRequest::default()));
            let listed = listed.expect("ListPlans").into_inner();
            listed.plans.first().map(|plan| plan.id).ok_or(listed.last_round)
        })
    }

    /// Load, reports and rounds go on, and the proposal waits.
    fn change_nothing(&self, targets: &mut Targets) {
        let before = self.etcd_revision();
        let timeline = self.probe.follow(QUIET_ROUNDS, Duration::ZERO);
        let writes = self.etcd_revision() - before;
        let figure = format!("{writes} in {:.0} s", timeline.seconds());
        row("etcd writes while nothing changes", figure, targets.judge(writes == 0));
    }

    fn follow_plans(&self, rounds: usize, targets: &mut Targets) {
        let counts = || {
            [&self.fleet.reports, &self.fleet.touched_pages].map(|it| it.load(Ordering::Relaxed))
        };
        let (before, revision) = (counts(), self.etcd_revision());
        let timeline = std::thread::scope(|scope| {
            // The first sample must be older than the round that the change of mode begins.
            let following = scope.spawn(|| self.probe.follow(rounds, Duration::from_secs(5)));
            sleep(Duration::from_millis(300));
            self.set_mode(v1::Mode::Auto, Policy::default().planning_interval_seconds);
            following.join().expect("a timeline")
        });
        let (after, seconds) = (counts(), timeline.seconds());
        let [reports, pages] = [0, 1].map(|at: usize| (after[at] - before[at]) as f64 / seconds);
        let figure = format!("{reports:.0} reports and {pages:.0} pages a second");
        row(&format!("Load in auto mode, over {seconds:.0} s"), figure, "");
        let [pages, homes] =
            [["promote", "demote"], ["move", "swap"]].map(|kinds| timeline.jobs(&kinds, "done"));
        let writes = self.etcd_revision() - revision;
        row("Jobs done", format!("{pages} on pages, {homes} on homes; {writes} etcd writes"), "");
        assert!(pages > 0.0 && homes > 0.0 && writes > 0, "the load led to no moves");
        print_rounds(&timeline, targets);
    }

    fn time_other_calls(&self) {
        let mut cluster = ClusterServiceClient::new(self.channel.clone());
        let status = median((0..9).map(|_| {
            let began = Instant::now();
            self.calls.block_on(cluster.get_status(v1::GetStatusRequest {})).expect("GetStatus");
            began.elapsed().as_secs_f64()
        }));
        row("GetStatus", format!("{:.0} ms", 1e3 * status), "");
        let mut names = (0..).map(|number| format!("new-{number}"));
        let mut create = |count: usize| {
            let (began, mut calls) = (Instant::now(), JoinSet::new());
            for name in names.by_ref().take(count) {
                let mut volumes = VolumeServiceClient::new(self.channel.clone());
                let request =
                    v1::CreateVolumeRequest { name, size_bytes: 10 << 30, ..Default::default() };
                let created = async move { volumes.create_volume(request).await.map(drop) };
                calls.spawn_on(created, self.calls.handle());
            }
            let outcomes = self.calls.block_on(calls.join_all());
            outcomes.into_iter().for_each(|outcome| outcome.expect("CreateVolume"));
            began.elapsed().as_secs_f64()
        };
        let (one, many) = (median((0..3).map(|_| create(1))), create(CREATIONS_AT_ONCE));
        let figure = format!("{one:.2} s; {many:.2} s for {CREATIONS_AT_ONCE} at once");
        row("CreateVolume, placed by the controller", figure, "");
    }
}

fn print_rounds(timeline: &Timeline, targets: &mut Targets) {
    for (what, kind) in [("Full rounds", "planner"), ("Page rounds", "pages")] {
        let seconds = timeline.round_seconds(kind);
        let longest = seconds.iter().copied().reduce(f64::max).expect("a round of each kind");
        let count = seconds.len();
        let figure = format!("median {:.2} s, longest {longest:.2} s, of {count}", median(seconds));
        row(what, figure, targets.judge(longest < MOST_ROUND_SECONDS));
    }
    let show = |cores: Option<f64>| cores.map_or("no such time".into(), |it| format!("{it:.2}"));
    let between = timeline.cores_outside(&["planner"]);
    let verdict = targets.judge(between.is_some_and(|cores| cores < MOST_CORES));
    row("Cores between full rounds, page rounds included", show(between), verdict);
    row("Cores outside all rounds", show(timeline.cores_outside(&["planner", "pages"])), "");
    row("Cores overall", show(timeline.cores_outside(&[])), "");
}

fn print_reads(Reads { gets, lists, least_steps }: Reads, targets: &mut Targets) {
    assert!(least_steps > 0, "a plan without steps was read");
    let get = format!("GetPlan, of {least_steps} steps or more");
    for (what, seconds) in [(get.as_str(), gets), ("ListPlans", lists)] {
        let [p50, p99, most] = [0.5, 0.99, 1.0].map(|share| 1e3 * percentile(&seconds, share));
        let figure = format!("p50 {p50:.1}, p99 {p99:.1}, most {most:.0} ms, of {}", seconds.len());
        row(what, figure, targets.judge(p99 < 1e3 * MOST_READ_SECONDS));
    }
}

fn measure(agents: usize, settings: Settings, targets: &mut Targets) {
    let world = World::new(agents, settings.warm_pages);
    let (drives, volumes, pages) = (world.drives.len(), world.volumes.len(), world.warm_pages());
    println!("\n{agents} simulated agents, {drives} drives, {volumes} volumes, {pages} warm pages");
    let (sandbox, calls) = (Sandbox::default(), runtime());
    let (etcd_process, etcd_url) = etcd::start(&sandbox);
    let mut etcd = calls.block_on(etcd_client::Client::connect([&etcd_url], None)).expect("etcd");
    calls.block_on(seed::write(&mut etcd, &world));

    let began = Instant::now();
    let flags = format!("--etcd {etcd_url} --metrics-listen {}:0", sandbox.host());
    let cluster = Cluster::of_controllers(sandbox, Some(etcd_process), [flags]);
    let metrics_address = cluster.first_line("c1")["metricsListen"].as_str().expect("an address");
    let probe = Probe { process: cluster.process("c1"), metrics_address };
    let simulation = runtime();
    let fleet = simulation.block_on(async { Fleet::start(world, cluster.controllers()) });
    let mut leading = None;
    eventually("every agent being online", || {
        let sample = probe.sample();
        leading = leading.or(sample.sum(&["leader_epoch"]).map(|_| began.elapsed()));
        let online = sample.sum(&[r#"nodes{state="online"}"#]);
        if online == Some(agents as f64) { Ok(()) } else { Err(online) }
    });
    let (leading, online) = (leading.unwrap_or_default(), began.elapsed());
    let figure = format!("{leading:.1?} to lead, {online:.1?} until all are online");
    row("A new controller takes", figure, "");
    sleep(Duration::from_secs(report::CATCH_UP_REPORTS as u64 + 1));

    let endpoint = Endpoint::from_shared(cluster.controllers().to_owned()).expect("a URL");
    let channel = calls.block_on(endpoint.connect()).expect("a connection to the controller");
    let rig = Rig { calls: &calls, channel, etcd, fleet, probe };
    let (proposal, stop) = (rig.propose(), CancellationToken::new());
    let reads = calls.spawn(reader::read_until(rig.channel.clone(), proposal, stop.clone()));
    rig.change_nothing(targets);
    rig.follow_plans(settings.rounds, targets);
    stop.cancel();
    print_reads(calls.block_on(reads).expect("every read succeeding"), targets);
    rig.time_other_calls();

    let [now, peak] = [rig.probe.process.memory_bytes(), rig.probe.process.peak_memory_bytes()];
    let figure = format!("{} MiB at most, {} MiB at the end", peak >> 20, now >> 20);
    row("Memory", figure, targets.judge(peak < MOST_MEMORY_BYTES));
    let lost = rig.fleet.lost_streams.load(Ordering::Relaxed);
    row("Agents' streams that were lost", lost, targets.judge(lost == 0));
}

fn main() -> ExitCode {
    let (mut sizes, mut settings) = (vec![50, 500], Settings { warm_pages: 50, rounds: 2 });
    // Cargo adds `--bench`.
    let mut words = std::env::args().skip(1).filter(|word| word != "--bench");
    while let Some(flag) = words.next() {
        match (flag.as_str(), words.next().and_then(|word| word.parse().ok())) {
            ("--agents", Some(count @ 2..=world::MAX_NODES)) => sizes = vec![count],
            ("--warm-pages", Some(count @ 1..)) => settings.warm_pages = count,
            ("--rounds", Some(count @ 2..)) => settings.rounds = count,
            _ => {
                eprintln!(
                    "cannot use {flag}; give --agents (2 to {}), --warm-pages (1 or more) or \
                     --rounds (2 or more)",
                    world::MAX_NODES
                );
                return ExitCode::FAILURE;
            }
        }
    }
    let mut targets = Targets::default();
    sizes.into_iter().for_each(|agents| measure(agents, settings, &mut targets));
    targets.conclude()
}
