//! Problems as the API shows them.

use ballast_model::name::Name;
use ballast_proto::v1;

use crate::leader::State;
use crate::leader::problems::{About, Problem, Severity, Since};

/// The list, and the same list as lines of text without what needs no operator.
pub(super) fn list(state: &State) -> (Vec<v1::Problem>, Vec<String>) {
    let problems = state.problems();
    let urgent = problems.iter().filter(|(problem, _)| problem.severity > Severity::Info);
    let lines = urgent.map(|(problem, _)| problem.to_string()).collect();
    (problems.into_iter().map(|(problem, since)| show(problem, since)).collect(), lines)
}

fn show(problem: Problem, since: Since) -> v1::Problem {
    let severity = match problem.severity {
        Severity::Info => v1::ProblemSeverity::Info,
        Severity::Warning => v1::ProblemSeverity::Warning,
        Severity::Critical => v1::ProblemSeverity::Critical,
    };
    let (node, drive, job_id) = match &problem.about {
        About::Node(node) => (node.to_string(), String::new(), 0),
        About::Drive(drive) => (drive.node.to_string(), drive.to_string(), 0),
        About::Job(job) => (String::new(), String::new(), job.0),
        About::Cluster | About::Volume(_) | About::Other(_) => Default::default(),
    };
    let command = problem.command().to_owned();
    let volumes = problem.volumes.unwrap_or_default();
    v1::Problem {
        kind: problem.kind.name().to_owned(),
        severity: severity.into(),
        subject: problem.about.to_string(),
        summary: problem.summary,
        remedy: problem.remedy,
        command,
        volumes: volumes.names.iter().map(Name::to_string).collect(),
        volume_count: volumes.count,
        since_time: Some(since.time.into()),
        may_be_older: since.may_be_older,
        node,
        drive,
        job_id,
    }
}
