//! What harms or threatens a volume.

use ballast_proto::v1;
use serde::Serialize;

use super::{given, given_id, time};
use crate::output::View;

api_enum! {
    /// How soon a problem needs an operator.
    ProblemSeverity: Info, Warning, Critical
}

/// One problem.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Problem {
    pub kind: String,
    pub severity: ProblemSeverity,
    pub subject: String,
    pub summary: String,
    pub remedy: Option<String>,
    pub command: Option<String>,
    pub volumes: Vec<String>,
    pub volume_count: u32,
    pub since_time: Option<String>,
    pub may_be_older: bool,
    pub node: Option<String>,
    pub drive: Option<String>,
    pub job_id: Option<u64>,
}

impl From<v1::Problem> for Problem {
    fn from(problem: v1::Problem) -> Self {
        Self {
            severity: problem.severity().into(),
            kind: problem.kind,
            subject: problem.subject,
            summary: problem.summary,
            remedy: given(problem.remedy),
            command: given(problem.command),
            volumes: problem.volumes,
            volume_count: problem.volume_count,
            since_time: time(problem.since_time),
            may_be_older: problem.may_be_older,
            node: given(problem.node),
            drive: given(problem.drive),
            job_id: given_id(problem.job_id),
        }
    }
}

impl Problem {
    /// Whether it fails `status --check`. A severity that only a newer controller knows does.
    pub fn needs_operator(&self) -> bool {
        self.severity != ProblemSeverity::Info
    }

    /// Its severity in capitals, padded so that what follows lines up.
    pub fn label(&self) -> String {
        format!("{:10}", self.severity.to_string().to_uppercase())
    }

    fn text(&self) -> String {
        let unnamed = (self.volume_count as usize).saturating_sub(self.volumes.len());
        let volumes = given(self.volumes.join(", ")).map(|names| match unnamed {
            0 => names,
            more => format!("{names} and {more} more"),
        });
        let earlier = if self.may_be_older { " or earlier" } else { "" };
        let details = [
            ("Volumes:", volumes),
            ("Since:", self.since_time.as_ref().map(|time| format!("{time}{earlier}"))),
            ("Remedy:", self.remedy.clone()),
            ("Command:", self.command.clone()),
        ];
        let details = details
            .into_iter()
            .filter_map(|(label, text)| Some(format!("\n{:10}{label:10}{}", "", text?)));
        format!("{}{}: {}{}", self.label(), self.kind, self.summary, String::from_iter(details))
    }
}

/// The cluster's problems, with the most severe first.
#[derive(Debug, Clone, Serialize)]
pub struct Problems(pub Vec<Problem>);

impl From<&v1::GetStatusResponse> for Problems {
    fn from(status: &v1::GetStatusResponse) -> Self {
        // A controller of format 1 has only the lines of text.
        let lines = status.problems.iter().filter(|_| status.problem_details.is_empty());
        let of_lines = lines.map(|line| v1::Problem {
            kind: "Problem".into(),
            severity: v1::ProblemSeverity::Warning.into(),
            subject: "cluster".into(),
            summary: line.clone(),
            ..Default::default()
        });
        Self(status.problem_details.iter().cloned().chain(of_lines).map(Into::into).collect())
    }
}

impl View for Problems {
    fn text(&self) -> String {
        let texts = Vec::from_iter(self.0.iter().map(Problem::text));
        given(texts.join("\n")).unwrap_or_else(|| "No problems.".to_owned())
    }
}
