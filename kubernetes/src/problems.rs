//! Tells Kubernetes of Ballast's problems, as Events.
//!
//! The problem of a node or a drive is an Event of that Node, and any other is one of the CSIDriver.
//! A new leader does not know what the last one recorded, and records each problem again.

use std::collections::BTreeMap;
use std::time::Duration;

use ballast_proto::v1::{self, ProblemSeverity};
use ballast_telemetry::explain;
use k8s_openapi::api::core::v1::ObjectReference;
use tokio::time::{Instant, sleep};

use crate::ballast::Ballast;
use crate::kube_api::{Notice, Recorder};

const POLL_INTERVAL: Duration = Duration::from_secs(5);
/// The API server drops an Event after an hour, so a lasting problem is recorded again.
const REPEAT_INTERVAL: Duration = Duration::from_mins(30);
/// An outage must not flood the API server. What is left waits for the next poll.
const MAX_EVENTS_PER_POLL: usize = 20;
const CSI_DRIVER: &str = "csi.ballast.io";

/// Records Events for ever.
pub(crate) async fn announce(ballast: &Ballast, recorder: Recorder) {
    let mut announced = Announced::default();
    loop {
        sleep(POLL_INTERVAL).await;
        // The reconcilers log a failure of this call.
        let Ok(status) = ballast.status().await else { continue };
        for news in announced.news(&status.problem_details).into_iter().take(MAX_EVENTS_PER_POLL) {
            if let Err(error) = recorder.record(news.notice()).await {
                tracing::warn!("cannot record a problem as an Event: {}", explain(&error));
                break;
            }
            announced.note(news);
        }
    }
}

enum News {
    Lasts(v1::Problem),
    Ended(v1::Problem),
}

/// The problems that have an Event, as they were then, by kind and subject.
#[derive(Default)]
struct Announced(BTreeMap<(String, String), (v1::Problem, Instant)>);

fn key(problem: &v1::Problem) -> (String, String) {
    (problem.kind.clone(), problem.subject.clone())
}

impl Announced {
    fn news(&self, problems: &[v1::Problem]) -> Vec<News> {
        // Of several with one kind and subject, the first is the most severe.
        let current = BTreeMap::from_iter(problems.iter().rev().map(|it| (key(it), it)));
        let is_due = |problem: &&v1::Problem| {
            self.0.get(&key(problem)).is_none_or(|(old, when)| {
                old.severity != problem.severity
                    || (old.severity() != ProblemSeverity::Info
                        && when.elapsed() >= REPEAT_INTERVAL)
            })
        };
        let due = problems.iter().filter(|&it| current[&key(it)] == it).filter(is_due);
        let ended = self.0.iter().filter(|(key, _)| !current.contains_key(key));
        let ended = ended.map(|(_, (old, _))| News::Ended(old.clone()));
        due.cloned().map(News::Lasts).chain(ended).collect()
    }

    fn note(&mut self, news: News) {
        match news {
            News::Lasts(problem) => self.0.insert(key(&problem), (problem, Instant::now())),
            News::Ended(problem) => self.0.remove(&key(&problem)),
        };
    }
}

impl News {
    fn notice(&self) -> Notice {
        let (Self::Lasts(problem) | Self::Ended(problem)) = self;
        let (regarding, kind) = (regarding(problem), &problem.kind);
        if let Self::Ended(_) = self {
            let note = format!("{kind} of {} has ended", problem.subject);
            return Notice { regarding, is_warning: false, reason: "ProblemEnded".into(), note };
        }
        let volumes = match problem.volumes.first() {
            Some(first) => {
                format!(" (volumes affected: {}, such as {first})", problem.volume_count)
            }
            None => String::new(),
        };
        let note = format!("{}{volumes}; {}", problem.summary, problem.remedy);
        let is_warning = problem.severity() != ProblemSeverity::Info;
        let note = note.trim_end_matches("; ").to_owned();
        Notice { regarding, is_warning, reason: kind.clone(), note }
    }
}

fn regarding(problem: &v1::Problem) -> ObjectReference {
    // `kubectl describe node` finds the Events whose UID is the node's name, as the kubelet's is.
    let (api_version, kind, name, uid) = match problem.node.as_str() {
        "" => ("storage.k8s.io/v1", "CSIDriver", CSI_DRIVER, None),
        node => ("v1", "Node", node, Some(node.to_owned())),
    };
    ObjectReference {
        api_version: Some(api_version.to_owned()),
        kind: Some(kind.to_owned()),
        name: Some(name.to_owned()),
        uid,
        ..ObjectReference::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn problem(kind: &str, node: &str, severity: ProblemSeverity) -> v1::Problem {
        v1::Problem {
            kind: kind.into(),
            severity: severity.into(),
            subject: if node.is_empty() { "cluster".into() } else { format!("node {node}") },
            summary: "it is bad".into(),
            remedy: "mend it".into(),
            node: node.into(),
            ..Default::default()
        }
    }

    fn poll(announced: &mut Announced, problems: &[v1::Problem]) -> Vec<String> {
        let news = announced.news(problems);
        let record = |news: News| {
            let Notice { regarding, is_warning, reason, note } = news.notice();
            announced.note(news);
            format!("{} {is_warning} {reason}: {note}", regarding.name.unwrap())
        };
        news.into_iter().map(record).collect()
    }

    #[test]
    fn a_problem_has_an_event_when_it_begins_worsens_lasts_and_ends() {
        let mut announced = Announced::default();
        let mut problems = vec![
            problem("NodeOffline", "n1", ProblemSeverity::Warning),
            problem("SingleNode", "", ProblemSeverity::Info),
        ];
        let offline = "n1 true NodeOffline: it is bad; mend it";
        let single = "csi.ballast.io false SingleNode: it is bad; mend it";
        assert_eq!(poll(&mut announced, &problems), [offline, single]);
        problems[0].summary = "its figures have changed".into();
        assert_eq!(poll(&mut announced, &problems), [""; 0]);

        problems[0] = problem("NodeOffline", "n1", ProblemSeverity::Critical);
        assert_eq!(poll(&mut announced, &problems), [offline]);
        announced.0.values_mut().for_each(|(_, when)| *when -= REPEAT_INTERVAL);
        assert_eq!(poll(&mut announced, &problems), [offline]);

        let ended = "n1 false ProblemEnded: NodeOffline of node n1 has ended";
        assert_eq!(poll(&mut announced, &problems[1..]), [ended]);
        assert_eq!(poll(&mut announced, &problems[1..]), [""; 0]);
    }
}
