//! Jobs.

use ballast_model::units::Bytes;
use ballast_proto::v1;
use serde::Serialize;

use super::{given, join, time};
use crate::output::{Row, View, count, fields};

api_enum! {
    /// What a step or a job does.
    JobKind: Promote, Demote, Move, Swap, Drain, Rebuild
}

api_enum! {
    /// Where a job is in its life.
    JobState: Queued, Running, Done, Failed, Cancelled
}

/// One dispatched step.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Job {
    pub id: u64,
    pub plan_id: u64,
    pub kind: JobKind,
    pub state: JobState,
    pub volumes: Vec<String>,
    pub source_drives: Vec<String>,
    pub target_drives: Vec<String>,
    pub crosses_nodes: bool,
    pub moved_pages: u64,
    pub total_pages: u64,
    pub moved_bytes: u64,
    pub total_bytes: u64,
    pub detail: Option<String>,
    pub retries: u32,
    pub create_time: Option<String>,
    pub start_time: Option<String>,
    pub end_time: Option<String>,
}

impl From<v1::Job> for Job {
    fn from(job: v1::Job) -> Self {
        let progress = job.progress.unwrap_or_default();
        Self {
            id: job.id,
            plan_id: job.plan_id,
            kind: job.kind().into(),
            state: job.state().into(),
            volumes: job.volumes,
            source_drives: job.source_drives,
            target_drives: job.target_drives,
            crosses_nodes: job.crosses_nodes,
            moved_pages: progress.moved_pages,
            total_pages: progress.total_pages,
            moved_bytes: progress.moved_bytes,
            total_bytes: progress.total_bytes,
            detail: given(job.detail),
            retries: job.retries,
            create_time: time(job.create_time),
            start_time: time(job.start_time),
            end_time: time(job.end_time),
        }
    }
}

/// What a step or a job does, in words.
pub(super) fn action(
    kind: JobKind,
    volumes: &[String],
    sources: &[String],
    targets: &[String],
    pages: u64,
) -> String {
    let (from, to) = (join(sources), join(targets));
    match (kind, volumes) {
        (JobKind::Swap, [first, second]) => format!("swap {first} on {from} with {second} on {to}"),
        (JobKind::Promote | JobKind::Demote, _) => {
            format!("{kind} {} of {} from {from} to {to}", count(pages, "page"), join(volumes))
        }
        (JobKind::Rebuild, _) => format!("rebuild {} on {to}", join(volumes)),
        _ => format!("{kind} {} from {from} to {to}", join(volumes)),
    }
}

impl Job {
    /// What it does, such as `move db from n1/hdd to n2/hdd`.
    pub fn action(&self) -> String {
        action(self.kind, &self.volumes, &self.source_drives, &self.target_drives, self.total_pages)
    }

    /// How much it has moved, of how much.
    pub fn progress(&self) -> String {
        match self.state {
            _ if self.total_bytes > 0 => {
                format!("{} of {}", Bytes(self.moved_bytes), Bytes(self.total_bytes))
            }
            // The owner has not counted the pages yet, and its last report had none.
            JobState::Queued | JobState::Running => "nothing yet".to_owned(),
            _ => "nothing".to_owned(),
        }
    }
}

impl Row for Job {
    const NONE: &str = "No jobs.";
    const HEADER: &[&str] = &["JOB", "PLAN", "STATE", "MOVED", "ACTION"];

    fn cells(&self) -> Vec<String> {
        let (id, plan) = (self.id.to_string(), self.plan_id.to_string());
        vec![id, plan, self.state.to_string(), self.progress(), self.action()]
    }
}

impl View for Job {
    fn text(&self) -> String {
        let optional = |text: &Option<String>| text.clone().unwrap_or_default();
        fields([
            ("Job", self.id.to_string()),
            ("Plan", self.plan_id.to_string()),
            ("Action", self.action()),
            ("State", self.state.to_string()),
            ("Detail", optional(&self.detail)),
            ("Moved", self.progress()),
            ("Retries", self.retries.to_string()),
            ("Created", optional(&self.create_time)),
            ("Started", optional(&self.start_time)),
            ("Ended", optional(&self.end_time)),
        ])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_whose_size_is_not_known_shows_no_figures() {
        let job = |state: v1::JobState| v1::Job { state: state.into(), ..Default::default() };
        assert_eq!(Job::from(job(v1::JobState::Running)).progress(), "nothing yet");
        assert_eq!(Job::from(job(v1::JobState::Done)).progress(), "nothing");
    }
}
