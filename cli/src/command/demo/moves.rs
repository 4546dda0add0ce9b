//! The moves that the planner makes during the demo, as its jobs and plans tell them.

use std::collections::BTreeMap;

use anyhow::Result;

use crate::api::{Api, JobFilter};
use crate::view::job::{Job, JobKind, JobState};
use crate::view::plan::Step;

/// More jobs than the demo's cluster starts between two looks.
const RECENT_JOBS: usize = 200;

/// A change in a job.
pub enum Event {
    /// A job has begun to carry out this step of a plan.
    Began(Step),
    /// The job has failed or been cancelled.
    Abandoned(Job),
}

/// Every job seen so far, as last seen.
#[derive(Default)]
pub struct Moves {
    jobs: BTreeMap<u64, Job>,
}

impl Moves {
    /// Asks the cluster, and returns what has happened since the last look.
    pub async fn look(&mut self, api: &Api) -> Result<Vec<Event>> {
        let recent = JobFilter { limit: Some(RECENT_JOBS), ..JobFilter::default() };
        let mut events = Vec::new();
        for job in api.jobs(&recent).await?.into_iter().rev() {
            let known = self.jobs.get(&job.id);
            if job.start_time.is_some() && known.is_none_or(|known| known.start_time.is_none()) {
                let steps = api.plan(job.plan_id).await?.steps.into_iter();
                events.extend(steps.filter(|step| step.job_id == Some(job.id)).map(Event::Began));
            }
            let abandoned = matches!(job.state, JobState::Failed | JobState::Cancelled);
            if abandoned && known.is_none_or(|known| known.state != job.state) {
                events.push(Event::Abandoned(job.clone()));
            }
            self.jobs.insert(job.id, job);
        }
        Ok(events)
    }

    /// The jobs that are copying now.
    pub fn running(&self) -> impl Iterator<Item = &Job> {
        self.jobs.values().filter(|job| job.state == JobState::Running)
    }

    /// How many jobs of a kind are done.
    pub fn done(&self, kind: JobKind) -> u64 {
        self.jobs.values().filter(|job| job.kind == kind && job.state == JobState::Done).count()
            as u64
    }

    /// How many pages the jobs that `wanted` picks have moved.
    pub fn pages(&self, wanted: impl Fn(&Job) -> bool) -> u64 {
        self.jobs.values().filter(|job| wanted(job)).map(|job| job.moved_pages).sum()
    }
}
