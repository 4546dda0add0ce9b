//! Open connections as the API shows them, and the refusal of a change that would harm them.

use std::collections::BTreeSet;

use ballast_model::ids::VolumeId;
use ballast_model::name::Name;
use ballast_proto::v1;
use tokio::time::{Instant, sleep};

use super::{REPORT_POLL, REPORT_WAIT};
use crate::leader::{Handle, Obstacle, Refusal, State};
use crate::wire::Connection;

const MAX_PER_VOLUME: usize = 100;
const MAX_AFFECTED: usize = 1_000;
/// How many a message names.
const MAX_NAMED: usize = 3;

fn show(state: &State, node: &Name, connection: &Connection) -> v1::ClientConnection {
    let Connection { volume, address, process_id, identity, opened } = connection;
    v1::ClientConnection {
        volume: state.intent.volume(*volume).name.to_string(),
        node: node.to_string(),
        address: address.map(|address| address.to_string()).unwrap_or_default(),
        process_id: *process_id,
        identity: identity.as_ref().map(ToString::to_string).unwrap_or_default(),
        open_time: Some((*opened).into()),
    }
}

/// The first connections to a volume, and the number of all.
pub(super) fn of_volume(state: &State, id: VolumeId) -> (Vec<v1::ClientConnection>, u32) {
    let first = state.connections.to(id).take(MAX_PER_VOLUME);
    let first = first.map(|(node, connection)| show(state, node, connection)).collect();
    (first, state.connections.to(id).count() as u32)
}

/// The connections through a node, if it says. Those to deleted volumes have nothing to lose.
pub(super) fn through<'a>(
    state: &'a State,
    node: &Name,
) -> Option<impl Iterator<Item = &'a Connection> + use<'a>> {
    Some(state.connections.through(node)?.iter().filter(|it| state.intent.has_volume(it.volume)))
}

/// The connections through any of `nodes`, and those to any of `volumes`.
pub(super) fn affected(
    state: &State,
    nodes: &BTreeSet<Name>,
    volumes: &[Name],
) -> v1::AffectedClients {
    let cut_off = nodes
        .iter()
        .flat_map(|node| through(state, node).into_iter().flatten().map(move |it| (node, it)));
    let ids = volumes.iter().filter_map(|name| state.intent.find_volume(name).ok());
    let others = ids.flat_map(|id| state.connections.to(id)).filter(|it| !nodes.contains(it.0));
    let all = Vec::from_iter(cut_off.chain(others));
    let is_too_old = |node: &&Name| {
        state.connections.reports(node).is_some() && state.connections.through(node).is_none()
    };
    let members = state.intent.members().map(|(node, _)| node);
    let unreported =
        members.filter(|&node| nodes.contains(node) || !volumes.is_empty()).filter(is_too_old);
    v1::AffectedClients {
        connections: all.iter().take(MAX_AFFECTED).map(|it| show(state, it.0, it.1)).collect(),
        count: all.len() as u32,
        unreported_nodes: unreported.map(Name::to_string).collect(),
    }
}

/// The same, once the reports are newer than the call.
pub(super) async fn affected_now(
    leader: &Handle,
    nodes: BTreeSet<Name>,
    volumes: Vec<Name>,
) -> Result<v1::AffectedClients, Refusal> {
    let only = volumes.is_empty().then(|| nodes.clone());
    await_new_reports(leader, only).await?;
    leader.read(move |state| Ok(affected(state, &nodes, &volumes))).await
}

/// Waits a while until the online nodes, or `only` some, have each sent a report that was sampled
/// after this call began. That is the second, since the first may already be on its way.
pub(super) async fn await_new_reports(
    leader: &Handle,
    only: Option<BTreeSet<Name>>,
) -> Result<(), Refusal> {
    let counts = move |state: &State| {
        let nodes = state.intent.members().map(|(node, _)| node);
        let nodes = nodes.filter(|&node| only.as_ref().is_none_or(|only| only.contains(node)));
        Ok(Vec::from_iter(
            nodes.filter_map(|it| Some((it.clone(), state.connections.reports(it)?))),
        ))
    };
    let (mut awaited, deadline) = (leader.read(counts).await?, Instant::now() + REPORT_WAIT);
    while !awaited.is_empty() && Instant::now() < deadline {
        sleep(REPORT_POLL).await;
        let still = move |state: &State| {
            awaited.retain(|(node, then)| {
                state.connections.reports(node).is_some_and(|now| (*then..then + 2).contains(&now))
            });
            Ok(awaited)
        };
        awaited = leader.read(still).await?;
    }
    Ok(())
}

/// Who is connected, in words. `None` if it is certain that nobody is.
pub(super) fn describe(clients: &v1::AffectedClients) -> Option<String> {
    let Some(first) = clients.connections.first() else {
        let node = clients.unreported_nodes.first()?;
        return Some(format!("the agent of node {node} is too old to report its clients"));
    };
    let route = |it: &v1::ClientConnection| format!("to {} through {}", it.volume, it.node);
    if clients.count == 1 {
        return Some(format!("a connection is open {}", route(first)));
    }
    let routes = BTreeSet::from_iter(clients.connections.iter().map(route));
    let more = if routes.len() > MAX_NAMED { ", and others" } else { "" };
    let named = Vec::from_iter(routes.into_iter().take(MAX_NAMED)).join(", ");
    Some(format!("{} connections are open: {named}{more}", clients.count))
}

pub(super) fn require_none(clients: &v1::AffectedClients, force: bool) -> Result<(), Refusal> {
    match describe(clients).filter(|_| !force) {
        None => Ok(()),
        Some(who) => Err(Refusal::Blocked(
            Obstacle::VolumeInUse,
            format!("{who}; disconnect the clients, or add --force"),
        )),
    }
}
