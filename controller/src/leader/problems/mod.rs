//! The one list of everything that harms or threatens a volume.
//!
//! Problems are worked out from the leader's state when they are asked for, so one that is mended
//! is gone at once. Only events that leave no trace in the state, such as a refused agent, are
//! noted here, and are listed for as long as they recur. To add a problem, give it a [`Kind`] and
//! add its source to [`find`], or to the census if finding it takes a look at every volume.
//!
//! | Module | Job |
//! |---|---|
//! | `problem` | One problem, and a bounded list of them |
//! | `census` | Look at every volume, a slice at a time |
//! | `space` | Find the volumes whose drives are nearly full |
//! | `nodes` | Offline nodes, and what agents say of their peers, clocks, certificates and versions |
//! | `work` | Jobs and drains that do not advance |
//!
//! Once a second the leader reviews the list, to date and log each problem and count them for the
//! metrics. None of this is stored, so a new leader dates every problem anew.

mod census;
mod nodes;
mod problem;
mod space;
mod work;

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use ballast_tls::Credentials;
use tokio::time::Instant;

use self::census::{Census, Censuses};
use self::nodes::Conditions;
use self::problem::List;
pub(crate) use self::problem::{About, Kind, Problem, Severity, VolumeSample};
use self::work::Stalls;
use super::recovery::failing;
use super::{Changes, State, Subject, kept, unbacked};
use crate::host;

const MAX_NOTED: usize = 100;
/// How long an event is listed after it last happened.
const NOTED_FOR: Duration = Duration::from_secs(60);
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);
/// A new leader has found the problems that it inherited within this time.
const DISCOVERY_TIME: Duration = Duration::from_secs(30);

/// How many problems there are of each kind and severity.
pub(crate) type Counts = BTreeMap<(Kind, Severity), u64>;

/// When a problem was first seen.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Since {
    pub time: SystemTime,
    /// It may have begun under an earlier leader.
    pub may_be_older: bool,
    instant: Instant,
}

pub(super) struct Problems {
    /// Events by their text, with when each last happened.
    noted: BTreeMap<String, (Problem, Instant)>,
    pub conditions: Conditions,
    stalls: Stalls,
    censuses: Censuses,
    /// The leader's own certificate.
    tls: Option<Credentials>,
    /// Whether the cluster had nodes before this leadership.
    is_inherited: bool,
    reviewed: Option<Instant>,
    /// These two are as of the last review.
    since: BTreeMap<(Kind, About), Since>,
    counts: Counts,
}

impl Problems {
    pub fn new(tls: Option<Credentials>, is_inherited: bool) -> Self {
        let (noted, conditions, stalls, censuses, since, counts) = Default::default();
        Self {
            noted,
            conditions,
            stalls,
            censuses,
            tls,
            is_inherited,
            reviewed: None,
            since,
            counts,
        }
    }

    /// Lists an event for a while, and logs it unless it is already listed.
    pub fn note(&mut self, problem: Problem) {
        let text = problem.to_string();
        if let Some((_, seen)) = self.noted.get_mut(&text) {
            *seen = Instant::now();
        } else if self.noted.len() < MAX_NOTED {
            tracing::error!(kind = problem.kind.name(), "{text}");
            self.noted.insert(text, (problem, Instant::now()));
        }
    }

    /// Notes a fault of the controller itself, or of its store. It harms no volume by itself.
    pub fn note_own(&mut self, kind: Kind, message: &str) {
        let problem = Problem::of_message(kind, Severity::Warning, About::Cluster, message);
        self.note(problem.affecting(VolumeSample::default()));
    }

    pub fn note_changes(&mut self, changes: &Changes) {
        if changes.iter().any(|it| !matches!(it, Subject::Job(_) | Subject::Plan(_))) {
            self.censuses.note_change();
        }
    }

    pub fn counts(&self) -> &Counts {
        &self.counts
    }

    /// How long a problem has been listed.
    fn age(&self, kind: Kind, about: About) -> Duration {
        self.since.get(&(kind, about)).map_or(Duration::ZERO, |since| since.instant.elapsed())
    }
}

/// Every problem as of now, with the most severe first.
pub(super) fn list(state: &State) -> Vec<(Problem, Since)> {
    let at_once = Census::at_once(state);
    let problems = find(state, at_once.as_ref().unwrap_or(state.problems.censuses.latest()));
    problems.into_iter().map(|problem| dated(state, problem)).collect()
}

/// Does one tick's share of the census, and reviews the list if that is due.
pub(super) fn review(state: &mut State) {
    let is_due = state.problems.reviewed.is_none_or(|at| at.elapsed() >= REVIEW_INTERVAL);
    let mut censuses = std::mem::take(&mut state.problems.censuses);
    censuses.advance(state, is_due);
    state.problems.censuses = censuses;
    if !is_due {
        return;
    }
    state.problems.noted.retain(|_, (_, seen)| seen.elapsed() < NOTED_FOR);
    state.problems.stalls.follow(&state.intent, &state.jobs);

    let (mut dates, mut counts) = (BTreeMap::new(), Counts::new());
    for problem in find(state, state.problems.censuses.latest()) {
        let (problem, since) = dated(state, problem);
        let key = (problem.kind, problem.about.clone());
        if !state.problems.since.contains_key(&key)
            && !state.problems.noted.contains_key(&problem.to_string())
        {
            let kind = problem.kind.name();
            match problem.severity {
                Severity::Info => tracing::info!(kind, "{problem}"),
                Severity::Warning | Severity::Critical => tracing::warn!(kind, "{problem}"),
            }
        }
        *counts.entry((problem.kind, problem.severity)).or_default() += 1;
        dates.insert(key, since);
    }
    let problems = &mut state.problems;
    for (kind, about) in problems.since.keys().filter(|&key| !dates.contains_key(key)) {
        tracing::info!(kind = kind.name(), subject = %about, "a problem has ended");
    }
    (problems.since, problems.counts, problems.reviewed) = (dates, counts, Some(Instant::now()));
}

fn dated(state: &State, problem: Problem) -> (Problem, Since) {
    let known = state.problems.since.get(&(problem.kind, problem.about.clone())).copied();
    let may_be_older = state.problems.is_inherited && state.observations.age() < DISCOVERY_TIME;
    (problem, known.unwrap_or(Since { time: host::now(), may_be_older, instant: Instant::now() }))
}

/// Asks every source. None of them looks at all volumes, because the census has done that.
fn find(state: &State, census: &Census) -> Vec<Problem> {
    let State { intent, observations, problems, withheld, .. } = state;
    let mut list: List = census.problems();
    list.extend(state.degraded.iter().map(|(error, _)| {
        let summary = format!("nothing can be changed or planned, though I/O goes on: {error}");
        let remedy = "check etcd, or the disk under the controller's --data-dir";
        Problem::new(Kind::StoreUnwritable, Severity::Critical, About::Cluster, summary, remedy)
    }));
    list.extend(problems.noted.values().map(|(problem, _)| problem.clone()));
    list.extend(nodes::offline(state, census));
    list.extend(nodes::unreachable(state, census));
    list.extend(nodes::certificates(state));
    list.extend(nodes::clocks(state));
    list.extend(nodes::versions(state));
    list.extend(state.orphans.unmapped_volumes(intent, observations));
    list.extend(withheld.problems(intent, observations, &state.marks));
    list.extend(withheld.open_retired_drives(intent, observations));
    list.extend(withheld.missing(intent, observations).map(|it| census.rate(intent, it)));
    list.extend(failing::problems(intent, &state.drains));
    list.extend(unbacked::problems(intent, observations));
    list.extend(state.replicas.problems(intent));
    list.extend(state.recent_space().problems());
    list.extend(kept::problems(intent));
    list.extend(work::blocked_drains(state));
    list.extend(state.relocations.problems(intent));
    list.extend(problems.stalls.problems(state));
    list.finish().map(|problem| census.name_volumes(intent, problem)).collect()
}
