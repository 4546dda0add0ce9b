//! Jobs and drains that do not advance.

use std::collections::BTreeMap;
use std::time::Duration;

use ballast_model::ids::JobId;
use tokio::time::Instant;

use super::{About, Kind, Problem, Severity};
use crate::leader::State;
use crate::leader::jobs::Jobs;
use crate::state::intent::{Intent, JobState};

const STUCK_AFTER: Duration = Duration::from_mins(5);

/// How many pages each running job has moved, and since when. A queued job only waits its turn.
#[derive(Default)]
pub(super) struct Stalls(BTreeMap<JobId, (u64, Instant)>);

impl Stalls {
    pub fn follow(&mut self, intent: &Intent, jobs: &Jobs) {
        let running = intent.active_jobs().filter(|(_, job)| job.state == JobState::Running);
        let followed = running.map(|(id, job)| {
            let moved_pages = jobs.progress(intent, id, job).moved_pages;
            let unchanged = self.0.get(&id).filter(|&&(before, _)| before == moved_pages);
            (id, unchanged.copied().unwrap_or((moved_pages, Instant::now())))
        });
        self.0 = followed.collect();
    }

    pub fn problems(&self, state: &State) -> impl Iterator<Item = Problem> {
        let intent = &state.intent;
        let stalled = self.0.iter().filter(|(_, (_, since))| since.elapsed() >= STUCK_AFTER);
        stalled.filter_map(move |(&id, (_, since))| {
            let job = intent.jobs().get(&id).filter(|job| job.state == JobState::Running)?;
            let cause = match state.job_detail(id, job) {
                detail if detail.is_empty() => detail,
                detail => format!(": {detail}"),
            };
            let minutes = since.elapsed().as_secs() / 60;
            let summary = format!("job {id} has moved no page for {minutes} minutes{cause}");
            let remedy = format!(
                "`ballast job show {id}` names its drives. Check those and the policy's copy \
                 rates, or stop it with `ballast job cancel {id}`"
            );
            let volumes =
                job.volumes.iter().filter_map(|it| Some(&intent.replicas().get(it)?.name));
            let problem =
                Problem::new(Kind::JobStuck, Severity::Warning, About::Job(id), summary, remedy);
            Some(problem.affecting(volumes.collect()))
        })
    }
}

/// The problem of a failing drive already says how its drain is going.
pub(super) fn blocked_drains(state: &State) -> impl Iterator<Item = Problem> {
    let drives = state.intent.drives().iter();
    drives.filter(|(_, drive)| drive.draining && drive.failing.is_none()).filter_map(|(&id, drive)| {
        let why = state.drains.get(id).filter(|drain| !drain.empty)?.blocked.as_ref()?;
        let name = drive.full_name();
        let summary = format!("the drain of {name} is blocked: {why}");
        let undrain = match state.intent.is_draining_node(&drive.node) {
            true => format!("node undrain {}", drive.node),
            false => format!("drive undrain {name}"),
        };
        let remedy = format!(
            "`ballast drive show {name}` says what is left. Remove the obstacle, or end the drain \
             with `ballast {undrain}`"
        );
        Some(Problem::new(Kind::DrainBlocked, Severity::Warning, About::Drive(name), summary, remedy))
    })
}
