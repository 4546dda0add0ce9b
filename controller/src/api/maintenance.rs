//! Shows, drains and holds nodes, and says whether they can stop.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use ballast_model::ids::DriveId;
use ballast_model::name::Name;
use ballast_proto::v1;
use ballast_proto::v1::maintenance_service_server::MaintenanceService;
use tonic::{Request, Response, Status};

use super::error::bad_field;
use super::{Answer, Api, MAX_PAGE_ITEMS, clients, cluster, drives, open, parse, parse_all};
use crate::leader::maintenance::{self, Harm, Order};
use crate::leader::replicas::nodes;
use crate::leader::{Event, Handle, Refusal, State};
use crate::state::intent::NodeRecord;
use crate::state::observed::Presence;

/// A slip of a unit must not leave volumes without their replicas for good.
const MAX_HOLD: Duration = Duration::from_hours(30 * 24);

#[tonic::async_trait]
impl MaintenanceService for Api {
    async fn get_node(&self, request: Request<v1::GetNodeRequest>) -> Answer<v1::GetNodeResponse> {
        let (leader, request) = open(request)?;
        let node = get(&leader, parse("name", &request.name)?).await?;
        Ok(Response::new(v1::GetNodeResponse { node }))
    }

    async fn drain_node(
        &self,
        request: Request<v1::DrainNodeRequest>,
    ) -> Answer<v1::DrainNodeResponse> {
        let (leader, request) = open(request)?;
        let node = maintain(&leader, &request.name, Order::Drain).await?;
        Ok(Response::new(v1::DrainNodeResponse { node }))
    }

    async fn undrain_node(
        &self,
        request: Request<v1::UndrainNodeRequest>,
    ) -> Answer<v1::UndrainNodeResponse> {
        let (leader, request) = open(request)?;
        let node = maintain(&leader, &request.name, Order::Undrain).await?;
        Ok(Response::new(v1::UndrainNodeResponse { node }))
    }

    async fn hold_node(
        &self,
        request: Request<v1::HoldNodeRequest>,
    ) -> Answer<v1::HoldNodeResponse> {
        let (leader, request) = open(request)?;
        let time = Duration::try_from_secs_f64(request.seconds).ok().filter(|&it| it <= MAX_HOLD);
        let time = time.ok_or_else(|| bad_field("seconds", "a hold lasts from 0 to 30 days"))?;
        let node = maintain(&leader, &request.name, Order::Hold(time)).await?;
        Ok(Response::new(v1::HoldNodeResponse { node }))
    }

    async fn check_stop(
        &self,
        request: Request<v1::CheckStopRequest>,
    ) -> Answer<v1::CheckStopResponse> {
        let (leader, request) = open(request)?;
        let names =
            BTreeSet::from_iter(parse_all("names", "nodes", &request.names, MAX_PAGE_ITEMS)?);
        if names.is_empty() {
            return Err(bad_field("names", "give at least one node"));
        }
        clients::await_new_reports(&leader, None).await?;
        let check = move |state: &State| check_stop(state, names, request.allow_clients);
        Ok(Response::new(leader.read(check).await?))
    }
}

async fn maintain(leader: &Handle, name: &str, order: Order) -> Result<Option<v1::Node>, Status> {
    let node: Name = parse("name", name)?;
    leader.ask(|reply| Event::Maintain { node: node.clone(), order, reply }).await?;
    get(leader, node).await
}

async fn get(leader: &Handle, name: Name) -> Result<Option<v1::Node>, Status> {
    let show = move |state: &State| {
        state.intent.require_member(&name)?;
        Ok(Holdings::of(state).show(&name, state.intent.find_node(&name)?))
    };
    Ok(Some(leader.read(show).await?))
}

/// What each node has, from one pass over the drives and one over the replicas.
pub(super) struct Holdings<'a> {
    state: &'a State,
    nodes: HashMap<&'a Name, Holding>,
}

#[derive(Default)]
struct Holding {
    drives: Vec<DriveId>,
    replicas: u32,
    primaries: u32,
    /// If the node is draining, the replicas that have their owner, their home or pages there.
    remaining: u32,
}

impl<'a> Holdings<'a> {
    pub fn of(state: &'a State) -> Self {
        let State { intent, observations, .. } = state;
        let mut nodes: HashMap<_, _> =
            intent.nodes().keys().map(|node| (node, Holding::default())).collect();
        for &id in intent.drive_names().values().filter(|&&id| !intent.is_retired(id)) {
            nodes.entry(&intent.drives()[&id].node).or_default().drives.push(id);
        }
        let has_drain = intent.members().any(|(_, node)| node.maintenance.draining);
        for id in intent.living_replicas() {
            let owner = nodes.entry(&intent.replicas()[&id].owner).or_default();
            owner.replicas += 1;
            owner.primaries += u32::from(intent.primary(intent.volume_of(id)) == id);
            for node in has_drain.then(|| nodes::in_use(intent, observations, id)).iter().flatten()
            {
                nodes.get_mut(node).into_iter().for_each(|it| it.remaining += 1);
            }
        }
        Self { state, nodes }
    }

    /// A node with its usage.
    pub fn show(&self, name: &Name, record: &NodeRecord) -> v1::Node {
        let (state, holding) = (self.state, &self.nodes[name]);
        let drives = Vec::from_iter(holding.drives.iter().map(|&id| drives::show(state, id)));
        let usage = v1::NodeUsage {
            drive_count: drives.len() as u32,
            total_bytes: drives.iter().map(|drive| drive.total_bytes).sum(),
            used_bytes: drives.iter().map(|drive| drive.online.then_some(drive.used_bytes)).sum(),
            replica_count: holding.replicas,
            primary_count: holding.primaries,
            client_count: clients::through(state, name).map(|all| all.count() as u32),
            drain: record.maintenance.draining.then(|| join_drains(&drives, holding)),
        };
        v1::Node { usage: Some(usage), ..cluster::show_node(state, name, record) }
    }
}

/// A node's drain is running while any drive's is, because that may clear the way for the others.
fn join_drains(drives: &[v1::Drive], holding: &Holding) -> v1::Drain {
    let drains = || drives.iter().filter_map(|drive| Some((&drive.name, drive.drain.as_ref()?)));
    let first = |state| drains().find(|(_, drain)| drain.state() == state);
    let (state, reason) = match (first(v1::DrainState::Running), first(v1::DrainState::Blocked)) {
        (Some(_), _) => (v1::DrainState::Running, String::new()),
        (None, Some((name, drain))) => {
            (v1::DrainState::Blocked, format!("{name}: {}", drain.reason))
        }
        (None, None) if holding.replicas > 0 => (
            v1::DrainState::Blocked,
            "it owns volumes whose homes are elsewhere; give them to another node with \
             `ballast volume move`"
                .to_owned(),
        ),
        (None, None) => (v1::DrainState::Empty, String::new()),
    };
    v1::Drain {
        state: state.into(),
        reason,
        remaining_volumes: holding.remaining,
        remaining_pages: drains().map(|(_, drain)| drain.remaining_pages).sum(),
        remaining_bytes: drains().map(|(_, drain)| drain.remaining_bytes).sum(),
    }
}

fn check_stop(
    state: &State,
    nodes: BTreeSet<Name>,
    allow_clients: bool,
) -> Result<v1::CheckStopResponse, Refusal> {
    let State { intent, observations, .. } = state;
    state.require_current_store()?;
    nodes.iter().try_for_each(|node| intent.require_member(node))?;
    if let Some(node) = observations.unheard(intent) {
        return Err(Refusal::Unavailable(format!("node {node} has not reported yet")));
    }
    // An offline node may only have lost the leader, and still serve its volumes.
    let offline = nodes.iter().find(|node| observations.presence(node) == Presence::Offline);
    let unheard = offline.map(|node| format!("node {node} is offline, so its clients are unknown"));
    let mut response = v1::CheckStopResponse::default();
    for (name, &volume) in intent.volume_names() {
        match maintenance::harm_of_stop(intent, observations, &nodes, volume) {
            None => {}
            Some(Harm::Degraded) => response.degraded_volume_count += 1,
            Some(Harm::Stopped(reason)) => {
                response.volume_count += 1;
                if response.volumes.len() < MAX_PAGE_ITEMS {
                    response.volumes.push(v1::StoppedVolume { name: name.to_string(), reason });
                }
            }
        }
    }
    let clients = clients::affected(state, &nodes, &[]);
    let stopped = response.volumes.first().map(|first| match response.volume_count {
        1 => format!("volume {} would stop serving, because {}", first.name, first.reason),
        count => format!("{count} volumes would stop serving, among them {}", first.name),
    });
    let connected = clients::describe(&clients).or(unheard).filter(|_| !allow_clients);
    let reasons = Vec::from_iter(stopped.into_iter().chain(connected));
    response.safe = reasons.is_empty();
    response.reason = match response.degraded_volume_count {
        _ if !response.safe => reasons.join("; "),
        0 => "no volume would lose a replica that is in sync".to_owned(),
        1 => "1 volume would go on with fewer replicas".to_owned(),
        count => format!("{count} volumes would go on with fewer replicas"),
    };
    Ok(v1::CheckStopResponse { clients: Some(clients), ..response })
}
