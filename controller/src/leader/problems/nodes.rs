//! The problems of nodes: those that are offline, and those that report to the leader and are
//! still of little use, because of their network, certificate, clock or version.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use ballast_model::name::Name;
use ballast_tls::{Credentials, Validity};
use tokio::time::Instant;

use super::census::Census;
use super::{About, Kind, Problem, Severity, VolumeSample};
use crate::host;
use crate::leader::State;
use crate::leader::recovery::moved;
use crate::state::intent::FORMAT;
use crate::state::observed::Presence;
use crate::wire::Condition;

const MAX_SKEW_SECONDS: f64 = 10.0;
/// A report that was delayed looks like a clock that is behind, so skew must last this long.
const SKEWED_AFTER: Duration = Duration::from_secs(10);
/// A certificate is a problem for the last quarter of its life, and at most for this long.
/// cert-manager renews one when a third is left, so automatic renewal comes first.
const EXPIRY_NOTICE: Duration = Duration::from_hours(30 * 24);
/// Versions are mixed during every rolling upgrade. After this long, the upgrade has stalled.
const UPGRADE_TIME: Duration = Duration::from_hours(24);
const MAX_NAMED_NODES: usize = 5;

/// What each agent last said about itself.
#[derive(Default)]
pub(in crate::leader) struct Conditions(BTreeMap<Name, Heard>);

struct Heard {
    /// This is empty for an agent of format 1.
    condition: Condition,
    received: Instant,
    /// When the first report of the agent's present stream came.
    online_since: Instant,
    /// How many seconds its clock is ahead, and since when, while that is beyond the limit.
    skew: Option<(f64, Instant)>,
}

impl Conditions {
    /// `was_online` is false for the first report on a stream.
    pub fn note_report(&mut self, node: &Name, was_online: bool, condition: Condition) {
        let (now, before) = (Instant::now(), self.0.get(node).filter(|_| was_online));
        let ahead = condition.clock.map(|clock| match clock.duration_since(host::now()) {
            Ok(ahead) => ahead.as_secs_f64(),
            Err(behind) => -behind.duration().as_secs_f64(),
        });
        let skewed_since = before.and_then(|it| it.skew).map_or(now, |(_, since)| since);
        let skew = ahead.filter(|it| it.abs() > MAX_SKEW_SECONDS).map(|it| (it, skewed_since));
        let online_since = before.map_or(now, |before| before.online_since);
        self.0.insert(node.clone(), Heard { condition, received: now, online_since, skew });
    }
}

fn online(state: &State) -> impl Iterator<Item = (&Name, &Heard)> {
    let all = state.problems.conditions.0.iter();
    all.filter(|(node, _)| state.observations.presence(node) == Presence::Online)
}

/// Such as "node a" or "nodes a, b, c, d, e and 2 more".
fn name_nodes(nodes: &[&Name]) -> String {
    let named = Vec::from_iter(nodes.iter().take(MAX_NAMED_NODES).map(|it| it.as_str())).join(", ");
    match nodes.len() {
        1 => format!("node {named}"),
        ..=MAX_NAMED_NODES => format!("nodes {named}"),
        count => format!("nodes {named} and {} more", count - MAX_NAMED_NODES),
    }
}

pub(super) fn offline(state: &State, census: &Census) -> impl Iterator<Item = Problem> {
    let nodes = state.intent.members().map(|(node, _)| node);
    nodes.filter(|node| state.observations.presence(node) == Presence::Offline).map(|node| {
        let (summary, remedy) = match census.moved.get(node) {
            Some((home, volumes)) => moved::explain(node, volumes, &state.intent.drive_name(*home)),
            None => (
                format!("node {node} is offline"),
                format!(
                    "start its agent, or see in the agent's log why it cannot reach the leader. If \
                     the node is gone for good, `ballast node retire {node}` shows what giving it \
                     up would cost"
                ),
            ),
        };
        let about = About::Node(node.clone());
        let problem = Problem::new(Kind::NodeOffline, Severity::Warning, about, summary, remedy);
        census.rate(&state.intent, problem)
    })
}

/// One online node's failure to call another.
struct FailedCall<'a> {
    from: &'a Name,
    to: &'a Name,
    cause: &'a str,
}

/// Each failed call is put down to the end that has more of them, so one node with a closed port or
/// a bad certificate is one problem however many peers it has.
pub(super) fn unreachable(state: &State, census: &Census) -> Vec<Problem> {
    let heard = BTreeMap::from_iter(online(state));
    let mut calls = Vec::new();
    for (&from, caller) in &heard {
        for failure in &caller.condition.unreachable_peers {
            // A call that failed before the peer came back says nothing about the peer now.
            let is_current = heard.get(&failure.node).is_some_and(|peer| {
                caller.received.saturating_duration_since(peer.online_since) > failure.age
            });
            if is_current {
                calls.push(FailedCall { from, to: &failure.node, cause: &failure.cause });
            }
        }
    }
    let mut counts = BTreeMap::<&Name, usize>::new();
    for node in calls.iter().flat_map(|call| [call.from, call.to]) {
        *counts.entry(node).or_default() += 1;
    }
    let mut by_suspect = BTreeMap::<&Name, Vec<&FailedCall>>::new();
    for call in &calls {
        let suspect = if counts[call.from] > counts[call.to] { call.from } else { call.to };
        by_suspect.entry(suspect).or_default().push(call);
    }
    let problem = |(node, calls): (&Name, Vec<&FailedCall>)| {
        let (incoming, outgoing): (Vec<&FailedCall>, _) =
            calls.iter().partition(|it| it.to == node);
        let address = state.intent.nodes().get(node).map_or("", |it| it.peer_address.as_str());
        let unreached = incoming.first().map(|first| {
            let callers = name_nodes(&Vec::from_iter(incoming.iter().map(|call| call.from)));
            format!("cannot be reached at {address} by {callers} ({})", first.cause)
        });
        let unreaching = outgoing.first().map(|first| {
            let callees = name_nodes(&Vec::from_iter(outgoing.iter().map(|call| call.to)));
            format!("cannot reach {callees} ({})", first.cause)
        });
        let faults = Vec::from_iter(unreached.into_iter().chain(unreaching)).join(", and ");
        let summary = format!("node {node} reports to the leader, but {faults}");
        let remedy = "check the agents' --advertise addresses, which `ballast node list` shows, \
                      the firewalls between them, and their certificates";
        let about = About::Node(node.clone());
        // A client's requests cross between nodes even if its volume counts as healthy.
        let severity = Severity::critical_if(census.users(&state.intent, &about).is_some());
        Problem::new(Kind::PeerUnreachable, severity, about, summary, remedy)
    };
    by_suspect.into_iter().map(problem).collect()
}

/// An offline node's certificate counts as last reported, because it may be why the node is offline.
pub(super) fn certificates(state: &State) -> impl Iterator<Item = Problem> {
    let of_agents = state.intent.members().filter_map(|(node, _)| {
        let validity = state.problems.conditions.0.get(node)?.condition.certificate?;
        expiry(validity, || (About::Node(node.clone()), format!("agent/{node}")))
    });
    let own = state.problems.tls.iter().filter_map(|tls: &Credentials| {
        let identity = tls.identity()?;
        let about = About::Other(format!("controller {}", identity.name));
        expiry(tls.validity()?, || (about, identity.to_string()))
    });
    own.chain(of_agents)
}

/// `holder` gives the subject, and the identity that a new certificate needs.
fn expiry(validity: Validity, holder: impl FnOnce() -> (About, String)) -> Option<Problem> {
    let until = |from: SystemTime| validity.until.duration_since(from).unwrap_or_default();
    let (left, notice) = (until(host::now()), EXPIRY_NOTICE.min(until(validity.from) / 4));
    if left > notice {
        return None;
    }
    let ((about, identity), end) = (holder(), validity.end());
    let summary = match left.is_zero() {
        true => format!("the certificate of {about} expired at {end}, so its new connections fail"),
        false => format!("the certificate of {about} expires at {end}"),
    };
    let remedy = format!(
        "make another with `ballast certs --out renewed {identity}`, and replace the daemon's \
         files, which needs no restart"
    );
    let severity = Severity::critical_if(left <= notice / 10);
    Some(Problem::new(Kind::CertificateExpiring, severity, about, summary, remedy))
}

pub(super) fn clocks(state: &State) -> impl Iterator<Item = Problem> {
    online(state).filter_map(|(node, heard)| {
        let (ahead, _) = heard.skew.filter(|&(_, since)| heard.received - since >= SKEWED_AFTER)?;
        let (seconds, side) = (ahead.abs(), if ahead > 0.0 { "ahead of" } else { "behind" });
        let summary = format!(
            "the clock of node {node} is {seconds:.0} s {side} the leader's, which upsets \
             certificates and load profiles"
        );
        let remedy = "synchronize the clocks of both machines, as `timedatectl set-ntp true` does";
        let about = About::Node(node.clone());
        Some(Problem::new(Kind::ClockSkewed, Severity::Warning, about, summary, remedy))
    })
}

pub(super) fn versions(state: &State) -> Option<Problem> {
    let own = env!("CARGO_PKG_VERSION");
    let differing = state.intent.members().filter(|(node, record)| {
        let version = state.problems.conditions.0.get(*node).map(|it| &it.condition.version);
        record.format < FORMAT || version.is_some_and(|it| !it.is_empty() && it != own)
    });
    let nodes = Vec::from_iter(differing.map(|(node, _)| node));
    if nodes.is_empty() {
        return None;
    }
    let summary = format!("the leader's version, {own}, is not that of {}", name_nodes(&nodes));
    let remedy = "finish the upgrade, one node at a time. `ballast node list` shows the nodes";
    let has_stalled = state.problems.age(Kind::MixedVersions, About::Cluster) >= UPGRADE_TIME;
    let severity = if has_stalled { Severity::Warning } else { Severity::Info };
    let problem = Problem::new(Kind::MixedVersions, severity, About::Cluster, summary, remedy);
    Some(problem.affecting(VolumeSample::default()))
}
