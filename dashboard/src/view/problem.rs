//! What harms or threatens a volume.

use ballast_proto::v1;
use serde::Serialize;

use super::{unix_ms, word};

/// One entry of the leader's list.
#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Problem {
    kind: String,
    severity: String,
    summary: String,
    remedy: String,
    command: String,
    /// The first few of `volume_count`.
    volumes: Vec<String>,
    volume_count: u32,
    since_ms: Option<f64>,
    may_be_older: bool,
    node: String,
    drive: String,
}

impl Problem {
    /// The problems of a status. A leader of the last release gives only their `lines` of text.
    pub fn list(details: Vec<v1::Problem>, lines: Vec<String>) -> Vec<Self> {
        if !details.is_empty() {
            return details.into_iter().map(Self::from).collect();
        }
        let problem = |summary| Self { summary, severity: "warning".to_owned(), ..Self::default() };
        lines.into_iter().map(problem).collect()
    }
}

impl From<v1::Problem> for Problem {
    fn from(problem: v1::Problem) -> Self {
        Self {
            severity: word(problem.severity().as_str_name()),
            kind: problem.kind,
            summary: problem.summary,
            remedy: problem.remedy,
            command: problem.command,
            volumes: problem.volumes,
            volume_count: problem.volume_count,
            since_ms: unix_ms(problem.since_time),
            may_be_older: problem.may_be_older,
            node: problem.node,
            drive: problem.drive,
        }
    }
}
