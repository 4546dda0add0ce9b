//! The counters and histograms of what this controller has done. Every label is from a fixed list.

use std::time::Duration;

use ballast_model::membership::Transition;
use ballast_model::plan::StepKind;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use tonic::Code;

use crate::server::access::CALLS;
use crate::state::intent::{JobState, Origin};

type Labels<const N: usize> = [(&'static str, &'static str); N];

/// By number.
pub(crate) const CODES: [&str; 17] = [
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
const JOB_KINDS: [(StepKind, &str); 6] = [
    (StepKind::Promote, "promote"),
    (StepKind::Demote, "demote"),
    (StepKind::Move, "move"),
    (StepKind::Swap, "swap"),
    (StepKind::Drain, "drain"),
    (StepKind::Rebuild, "rebuild"),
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

/// What became of an agent's swap.
#[derive(Debug, Clone, Copy)]
pub(crate) enum SwapOutcome {
    Made,
    /// Another change of the membership came first.
    Lost,
    Refused,
}

impl SwapOutcome {
    pub fn word(self) -> &'static str {
        match self {
            Self::Made => "made",
            Self::Lost => "lost",
            Self::Refused => "refused",
        }
    }
}

pub(crate) fn swap_kind(transition: Transition) -> &'static str {
    match transition {
        Transition::Drop(_) => "drop",
        Transition::Join(_) => "join",
        Transition::TakeOver { keeps_primary: false, .. } => "failover",
        Transition::TakeOver { keeps_primary: true, .. } => "switchover",
        Transition::Add(_) => "add",
        Transition::Remove(_) => "remove",
        Transition::Force(_) => "force",
    }
}

/// What this process has done. It outlasts leaderships.
pub(crate) struct Metrics {
    rounds: Family<Labels<1>, Counter>,
    round_seconds: Family<Labels<1>, Histogram, fn() -> Histogram>,
    plans: Family<Labels<1>, Counter>,
    jobs_ended: Family<Labels<2>, Counter>,
    calls: Family<Labels<2>, Counter>,
    swaps: Family<Labels<2>, Counter>,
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
            swaps: Family::default(),
            store_write_seconds: durations(),
            store_errors: Counter::default(),
        };
        // A series that appears only with its first event hides that event from `rate`.
        for kind in [RoundKind::Planner, RoundKind::Pages, RoundKind::Drain] {
            drop(metrics.rounds.get_or_create(&[("kind", kind.word())]));
            drop(metrics.round_seconds.get_or_create(&[("kind", kind.word())]));
        }
        for origin in ["planner", "operator", "drain", "rebuild"] {
            drop(metrics.plans.get_or_create(&[("origin", origin)]));
        }
        for (_, kind) in JOB_KINDS {
            for (_, state) in JOB_ENDS {
                drop(metrics.jobs_ended.get_or_create(&[("kind", kind), ("state", state)]));
            }
        }
        for kind in ["drop", "join", "failover", "switchover"] {
            for outcome in [SwapOutcome::Made, SwapOutcome::Lost, SwapOutcome::Refused] {
                drop(metrics.swaps.get_or_create(&[("kind", kind), ("outcome", outcome.word())]));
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
    pub fn register(&self, registry: &mut Registry) {
        registry.register("rounds", "Planning rounds that have ended", self.rounds.clone());
        let help = "The time that a round took to observe, plan and check";
        registry.register("round_duration_seconds", help, self.round_seconds.clone());
        registry.register("plans", "Plans that were recorded", self.plans.clone());
        registry.register("jobs_ended", "Jobs that have ended", self.jobs_ended.clone());
        let help = "Calls that have ended here; a stream counts as it begins";
        registry.register("rpcs", help, self.calls.clone());
        let help = "Changes of memberships for which agents have asked this controller";
        registry.register("membership_swaps", help, self.swaps.clone());
        let help = "The time that a write to the store took";
        registry.register("store_write_duration_seconds", help, self.store_write_seconds.clone());
        let help = "Writes that the store refused or did not confirm";
        registry.register("store_errors", help, self.store_errors.clone());
    }

    pub fn count_call(&self, path: &str, code: Code) {
        self.calls.get_or_create(&call_labels(path, code)).inc();
    }

    pub fn count_swap(&self, transition: Transition, outcome: SwapOutcome) {
        let labels = [("kind", swap_kind(transition)), ("outcome", outcome.word())];
        self.swaps.get_or_create(&labels).inc();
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
