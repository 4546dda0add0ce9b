//! The controller's Prometheus metrics.
//!
//! Every label is a node, a drive or one of a fixed list. A scrape reads the leader's board and
//! never waits for its task, so a leader that is stuck can still be seen to be.

use std::fmt;
use std::time::Duration;

use ballast_model::plan::StepKind;
use ballast_proto::v1::change::Resource;
use ballast_proto::v1::{self, ResourceKind};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use tokio::sync::watch;
use tonic::Code;

use crate::access::CALLS;
use crate::api::Board;
use crate::forward::Route;
use crate::intent::{JobState, Origin};

type Labels<const N: usize> = [(&'static str, &'static str); N];

/// By number.
const CODES: [&str; 17] = [
    "OK",
    "CANCELLED",
    "UNKNOWN",
    "INVALID_ARGUMENT",
    "DEADLINE_EXCEEDED",
    "NOT_FOUND",
    "ALREADY_EXISTS",
    "PERMISSION_DENIED",
    "RESOURCE_EXHAUSTED",
    "FAILED_PRECONDITION",
    "ABORTED",
    "OUT_OF_RANGE",
    "UNIMPLEMENTED",
    "INTERNAL",
    "UNAVAILABLE",
    "DATA_LOSS",
    "UNAUTHENTICATED",
];
const JOB_KINDS: [(StepKind, &str); 5] = [
    (StepKind::Promote, "promote"),
    (StepKind::Demote, "demote"),
    (StepKind::Move, "move"),
    (StepKind::Swap, "swap"),
    (StepKind::Drain, "drain"),
];
const JOB_ENDS: [(JobState, &str); 3] =
    [(JobState::Done, "done"), (JobState::Failed, "failed"), (JobState::Cancelled, "cancelled")];

/// What a round plans.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RoundKind {
    Planner,
    Pages,
    Drain,
}

impl RoundKind {
    pub fn word(self) -> &'static str {
        match self {
            Self::Planner => "planner",
            Self::Pages => "pages",
            Self::Drain => "drain",
        }
    }
}

/// What this process has done. It outlasts terms.
pub(crate) struct Metrics {
    rounds: Family<Labels<1>, Counter>,
    round_seconds: Family<Labels<1>, Histogram, fn() -> Histogram>,
    plans: Family<Labels<1>, Counter>,
    jobs_ended: Family<Labels<2>, Counter>,
    calls: Family<Labels<2>, Counter>,
    store_write_seconds: Histogram,
    store_errors: Counter,
}

/// From 1 ms to about half a minute.
fn durations() -> Histogram {
    Histogram::new(exponential_buckets(0.001, 2.0, 16))
}

impl Default for Metrics {
    fn default() -> Self {
        let metrics = Self {
            rounds: Family::default(),
            round_seconds: Family::new_with_constructor(durations),
            plans: Family::default(),
            jobs_ended: Family::default(),
            calls: Family::default(),
            store_write_seconds: durations(),
            store_errors: Counter::default(),
        };
        // A series that appears only with its first event hides that event from `rate`.
        for kind in [RoundKind::Planner, RoundKind::Pages, RoundKind::Drain] {
            drop(metrics.rounds.get_or_create(&[("kind", kind.word())]));
            drop(metrics.round_seconds.get_or_create(&[("kind", kind.word())]));
        }
        for origin in ["planner", "operator", "drain"] {
            drop(metrics.plans.get_or_create(&[("origin", origin)]));
        }
        for (_, kind) in JOB_KINDS {
            for (_, state) in JOB_ENDS {
                drop(metrics.jobs_ended.get_or_create(&[("kind", kind), ("state", state)]));
            }
        }
        for (path, _) in CALLS {
            drop(metrics.calls.get_or_create(&call_labels(path, Code::Ok)));
        }
        metrics
    }
}

fn call_labels(path: &str, code: Code) -> Labels<2> {
    let listed = CALLS.iter().find(|(listed, _)| *listed == path);
    let method = listed.map_or("unknown", |(listed, _)| listed.trim_start_matches('/'));
    [("method", method), ("code", CODES[code as usize])]
}

impl Metrics {
    pub fn register(&self, registry: &mut Registry, route: watch::Receiver<Route>) {
        registry.register("rounds", "Planning rounds that have ended", self.rounds.clone());
        let help = "The time that a round took to observe, plan and check";
        registry.register("round_duration_seconds", help, self.round_seconds.clone());
        registry.register("plans", "Plans that were recorded", self.plans.clone());
        registry.register("jobs_ended", "Jobs that have ended", self.jobs_ended.clone());
        let help = "Calls that were answered or forwarded; a stream counts as it begins";
        registry.register("rpcs", help, self.calls.clone());
        let help = "The time that a write to the store took";
        registry.register("store_write_duration_seconds", help, self.store_write_seconds.clone());
        let help = "Writes that the store refused or did not confirm";
        registry.register("store_errors", help, self.store_errors.clone());
        registry.register_collector(Box::new(Gauges(route)));
    }

    pub fn count_call(&self, path: &str, code: Code) {
        self.calls.get_or_create(&call_labels(path, code)).inc();
    }

    pub fn count_round(&self, kind: RoundKind, took: Duration) {
        self.rounds.get_or_create(&[("kind", kind.word())]).inc();
        self.round_seconds.get_or_create(&[("kind", kind.word())]).observe(took.as_secs_f64());
    }

    pub fn count_plan(&self, origin: Origin) {
        self.plans.get_or_create(&[("origin", origin.word())]).inc();
    }

    /// Counts a job if `state` is an end.
    pub fn count_job(&self, kind: StepKind, state: JobState) {
        let kind = JOB_KINDS.iter().find(|(listed, _)| *listed == kind);
        let state = JOB_ENDS.iter().find(|(listed, _)| *listed == state);
        if let Some((&(_, kind), &(_, state))) = kind.zip(state) {
            self.jobs_ended.get_or_create(&[("kind", kind), ("state", state)]).inc();
        }
    }

    pub fn count_store_write(&self, took: Duration, failed: bool) {
        self.store_write_seconds.observe(took.as_secs_f64());
        self.store_errors.inc_by(failed.into());
    }
}

struct Gauges(watch::Receiver<Route>);

impl fmt::Debug for Gauges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Gauges")
    }
}

impl Collector for Gauges {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        let route = self.0.borrow().clone();
        let leads = matches!(route, Route::Here(..));
        gauge(&mut out, "leader", "1 while this controller leads", leads.into())?;
        let Route::Here(leader, board) = route else { return Ok(()) };
        gauge(&mut out, "leader_epoch", "The leader's epoch", leader.epoch().0)?;
        // Before that, zeros would pass for an empty cluster.
        if board.is_filled() {
            encode_counts(&mut out, &board)?;
            encode_drives(&mut out, &board)?;
            encode_latest_plan(&mut out, &board)?;
            let (trust, help) = (board.trust(), "The share of a predicted gain that is counted on");
            let series = [([("kind", "pages")], trust.pages), ([("kind", "homes")], trust.homes)];
            gauges(&mut out, "gain_trust_ratio", help, series)?;
        }
        Ok(())
    }
}

fn gauge(out: &mut DescriptorEncoder, name: &str, help: &str, value: u64) -> fmt::Result {
    out.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&value)
}

fn gauges<'a, const N: usize>(
    out: &mut DescriptorEncoder,
    name: &str,
    help: &str,
    series: impl IntoIterator<Item = ([(&'a str, &'a str); N], f64)>,
) -> fmt::Result {
    let mut family = out.encode_descriptor(name, help, None, MetricType::Gauge)?;
    for (labels, value) in series {
        family.encode_family(&labels)?.encode_gauge(&value)?;
    }
    Ok(())
}

fn encode_counts(out: &mut DescriptorEncoder, board: &Board) -> fmt::Result {
    gauge(out, "problems", "Problems in the status, which need an operator", board.problems())?;
    let proposed = board.count(ResourceKind::Plan, v1::PlanState::Proposed.into());
    gauge(out, "plans_proposed", "Plans that wait for approval", proposed)?;
    let mut by_state = |name: &str, help: &str, kind, states: &[(i32, &str)]| {
        let series = states
            .iter()
            .map(|&(state, word)| ([("state", word)], board.count(kind, state) as f64));
        gauges(out, name, help, series)
    };
    let nodes = [
        (v1::NodeState::Unknown.into(), "unknown"),
        (v1::NodeState::Online.into(), "online"),
        (v1::NodeState::Offline.into(), "offline"),
    ];
    by_state("nodes", "Nodes that are not retired", ResourceKind::Node, &nodes)?;
    let volumes = [
        (v1::VolumeState::Creating.into(), "creating"),
        (v1::VolumeState::Online.into(), "online"),
        (v1::VolumeState::Partial.into(), "partial"),
        (v1::VolumeState::Offline.into(), "offline"),
    ];
    by_state("volumes", "Volumes", ResourceKind::Volume, &volumes)?;
    let jobs = [(v1::JobState::Queued.into(), "queued"), (v1::JobState::Running.into(), "running")];
    by_state("jobs", "Jobs that have not ended", ResourceKind::Job, &jobs)
}

fn encode_drives(out: &mut DescriptorEncoder, board: &Board) -> fmt::Result {
    let posted = board.all(ResourceKind::Drive);
    let mut flags = |name: &str, help: &str, holds: fn(&v1::Drive) -> bool| {
        let series = posted.iter().filter_map(|change| {
            let Some(Resource::Drive(drive)) = &change.resource else { return None };
            let (node, name) = drive.name.split_once('/')?;
            Some(([("node", node), ("drive", name)], f64::from(u8::from(holds(drive)))))
        });
        gauges(out, name, help, series)
    };
    flags("drive_online", "1 while the drive's agent reports it", |drive| drive.online)?;
    flags("drive_failing", "1 while the drive is failing", |drive| !drive.failing.is_empty())?;
    flags("drive_volatile", "1 if the drive's bytes are only in memory", |drive| drive.volatile)?;
    flags("drive_drain_blocked", "1 while the drive's drain cannot go on", |drive| {
        drive.drain.as_ref().is_some_and(|drain| drain.state() == v1::DrainState::Blocked)
    })
}

fn encode_latest_plan(out: &mut DescriptorEncoder, board: &Board) -> fmt::Result {
    let posted = board.all(ResourceKind::Plan);
    let measured = posted.iter().filter_map(|change| {
        let Some(Resource::Plan(plan)) = &change.resource else { return None };
        let measured = plan.measured.filter(|measured| measured.after_seconds.is_some())?;
        Some((plan.id, plan.predicted?, measured))
    });
    let latest = measured.max_by_key(|&(id, ..)| id);
    let series = latest.into_iter().flat_map(|(_, predicted, measured)| {
        [
            ("predicted", "before", Some(predicted.before_seconds)),
            ("predicted", "after", Some(predicted.after_seconds)),
            ("measured", "before", measured.before_seconds),
            ("measured", "after", measured.after_seconds),
        ]
    });
    let series = series.filter_map(|(source, when, seconds)| {
        Some(([("source", source), ("when", when)], seconds?))
    });
    let help = "The cluster's mean host response around the latest plan that was measured";
    gauges(out, "plan_response_seconds", help, series)
}
