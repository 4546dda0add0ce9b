//! Jobs.

use std::slice;

use ballast_proto::v1;
use serde::Serialize;

use super::{unix_ms, word};
use crate::listing::{Column, Row, Scope};

/// What a step or a job does.
#[derive(Debug, Clone, Serialize)]
pub struct Action {
    pub(super) kind: String,
    pub(super) volumes: Vec<String>,
    pub(super) sources: Vec<String>,
    pub(super) targets: Vec<String>,
    pub(super) pages: u64,
    pub(super) bytes: u64,
}

/// One dispatched step.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Job {
    pub id: u64,
    pub(super) plan_id: u64,
    pub state: String,
    pub(super) action: Action,
    pub(super) moved_bytes: u64,
    detail: String,
    retries: u32,
    pub(super) start_ms: Option<f64>,
    end_ms: Option<f64>,
}

impl From<v1::Job> for Job {
    fn from(job: v1::Job) -> Self {
        let (progress, kind) = (job.progress.unwrap_or_default(), word(job.kind().as_str_name()));
        Self {
            id: job.id,
            plan_id: job.plan_id,
            state: word(job.state().as_str_name()),
            action: Action {
                kind,
                volumes: job.volumes,
                sources: job.source_drives,
                targets: job.target_drives,
                pages: progress.total_pages,
                bytes: progress.total_bytes,
            },
            moved_bytes: progress.moved_bytes,
            detail: job.detail,
            retries: job.retries,
            start_ms: unix_ms(job.start_time),
            end_ms: unix_ms(job.end_time),
        }
    }
}

impl Row for Job {
    const COLUMNS: &'static [Column<Self>] =
        &[("id", |a, b| a.id.cmp(&b.id)), ("size", |a, b| a.action.bytes.cmp(&b.action.bytes))];

    fn text(&self) -> String {
        let Action { kind, volumes, sources, targets, .. } = &self.action;
        let names = [volumes, sources, targets].map(|names| names.join(" ")).join(" ");
        format!("{} {kind} {names} {}", self.id, self.detail)
    }

    fn conditions(&self) -> &[String] {
        slice::from_ref(&self.state)
    }

    fn is_in(&self, scope: Scope<'_>) -> bool {
        match scope {
            Scope::Plan(id) => id.parse() == Ok(self.plan_id),
            // A later replica is called VOLUME/N.
            Scope::Volume(name) => {
                self.action.volumes.iter().any(|replica| replica.split('/').next() == Some(name))
            }
            Scope::Node(_) | Scope::Drive(_) => false,
        }
    }
}
