//! The cluster's status, nodes, load and policy.

use std::ops::Bound;
use std::sync::Arc;
use std::time::SystemTime;

use ballast_model::name::Name;
use ballast_model::policy::{MAX_COPY_WINDOWS, Mode, OvercommitLimit, Policy};
use ballast_proto::v1;
use ballast_proto::v1::cluster_service_server::ClusterService;
use tonic::{Request, Response, Status};

use super::error::bad_field;
use super::maintenance::Holdings;
use super::watch_cache::{Tally, WatchCache};
use super::{
    Answer, AnyOf, Api, MAX_PAGE_ITEMS, drives, open, page, parse, parse_all, parse_token, plans,
    problems, show_load, volume_view,
};
use crate::leader::{Event, PolicyEdit, State};
use crate::state::intent::NodeRecord;
use crate::state::observed::Presence;

const DEFAULT_SPAN_SECONDS: u64 = 3_600;

#[tonic::async_trait]
impl ClusterService for Api {
    async fn get_load_history(
        &self,
        request: Request<v1::GetLoadHistoryRequest>,
    ) -> Answer<v1::GetLoadHistoryResponse> {
        let (leader, request) = open(request)?;
        let span_seconds = match request.span_seconds {
            0 => DEFAULT_SPAN_SECONDS,
            asked => asked.into(),
        };
        let history = move |state: &State| {
            Ok((SystemTime::now(), state.observations.load_history(span_seconds)))
        };
        let (now, samples) = leader.read(history).await?;
        let samples = samples.into_iter().map(|sample| v1::LoadSample {
            time: now.checked_sub(sample.age).map(Into::into),
            length_seconds: sample.length_seconds as f64,
            load: sample.per_second.map(show_load),
        });
        Ok(Response::new(v1::GetLoadHistoryResponse { samples: samples.collect() }))
    }

    async fn list_nodes(
        &self,
        request: Request<v1::ListNodesRequest>,
    ) -> Answer<v1::ListNodesResponse> {
        let (leader, request) = open(request)?;
        let (after, states) =
            (parse_token::<Name>(&request.page_token)?, AnyOf::new(&request.states));
        let listed = leader.read(move |state| {
            let range = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
            let nodes =
                state.intent.nodes().range::<Name, _>(range).filter(|(_, node)| !node.retired);
            let holdings = Holdings::of(state);
            Ok(page(nodes, request.page_size, |name, node| {
                Some(holdings.show(name, node)).filter(|node| states.allows(node.state))
            }))
        });
        let (nodes, next_page_token) = listed.await?;
        Ok(Response::new(v1::ListNodesResponse { nodes, next_page_token }))
    }

    async fn get_status(
        &self,
        request: Request<v1::GetStatusRequest>,
    ) -> Answer<v1::GetStatusResponse> {
        let cached = request.extensions().get::<Arc<WatchCache>>().map(|cache| cache.tally());
        let (leader, _) = open(request)?;
        let status = move |state: &State| Ok(show_status(state, cached.unwrap_or_default()));
        Ok(Response::new(leader.read(status).await?))
    }

    async fn get_policy(
        &self,
        request: Request<v1::GetPolicyRequest>,
    ) -> Answer<v1::GetPolicyResponse> {
        let (leader, _) = open(request)?;
        let policy = leader.read(|state| Ok(show_policy(state.policy()))).await?;
        Ok(Response::new(v1::GetPolicyResponse { policy: Some(policy) }))
    }

    async fn update_policy(
        &self,
        request: Request<v1::UpdatePolicyRequest>,
    ) -> Answer<v1::UpdatePolicyResponse> {
        let (leader, request) = open(request)?;
        let edit = parse_edit(request.policy.unwrap_or_default())?;
        leader.ask(|reply| Event::UpdatePolicy { edit, reply }).await?;
        let policy = leader.read(|state| Ok(show_policy(state.policy()))).await?;
        Ok(Response::new(v1::UpdatePolicyResponse { policy: Some(policy) }))
    }
}

/// `cached` is a moment old. It spares the leader a look at the volumes that the status leaves out.
fn show_status(state: &State, cached: Tally) -> v1::GetStatusResponse {
    let intent = &state.intent;
    let (volumes, _) = volume_view::list(state, &Default::default(), None, MAX_PAGE_ITEMS as u32);
    let tally = match volumes.len() == intent.volume_names().len() {
        true => volumes.iter().fold(Tally::default(), |tally, volume| tally.with(volume, 1)),
        false => cached,
    };
    let (problem_details, problems) = problems::list(state);
    v1::GetStatusResponse {
        degraded_volume_count: tally.healths[v1::VolumeHealth::Degraded as usize] as u32,
        unavailable_volume_count: tally.healths[v1::VolumeHealth::Unavailable as usize] as u32,
        unprotected_volume_count: tally.unprotected as u32,
        cluster_id: intent.cluster().id.to_string(),
        leader: state.url.clone(),
        epoch: state.epoch.0,
        mode: show_mode(state.policy().mode).into(),
        page_bytes: intent.cluster().page_size.bytes(),
        problems,
        problem_details,
        nodes: intent.members().map(|(name, node)| show_node(state, name, node)).collect(),
        drives: drives::list(state, &drives::Filter::default(), None, MAX_PAGE_ITEMS as u32).0,
        volumes,
        drive_count: intent.drives().keys().filter(|&&id| !intent.is_retired(id)).count() as u32,
        volume_count: intent.volume_names().len() as u32,
        load: (!state.observations.is_silent(intent))
            .then(|| show_load(state.observations.cluster_traffic())),
        active_job_count: intent.active_jobs().len() as u32,
        last_round: Some(plans::show_round(state)),
        space: Some(super::space::show(&state.space())),
    }
}

pub(super) fn show_node(state: &State, name: &Name, node: &NodeRecord) -> v1::Node {
    let presence = match state.observations.presence(name) {
        Presence::Unknown => v1::NodeState::Unknown,
        Presence::Online => v1::NodeState::Online,
        Presence::Offline => v1::NodeState::Offline,
    };
    v1::Node {
        name: name.to_string(),
        online: presence == v1::NodeState::Online,
        state: presence.into(),
        peer_address: node.peer_address.clone(),
        nbd_address: node.nbd_address.clone(),
        nbd_socket: node.nbd_socket.clone(),
        format: node.format,
        draining: node.maintenance.draining,
        hold_end_time: node.maintenance.held_until.map(Into::into),
        usage: None,
        zone: node.zone.as_ref().map(Name::to_string).unwrap_or_default(),
    }
}

fn show_mode(mode: Mode) -> v1::Mode {
    match mode {
        Mode::Auto => v1::Mode::Auto,
        Mode::Advise => v1::Mode::Advise,
        Mode::Paused => v1::Mode::Paused,
    }
}

fn parse_mode(number: i32) -> Result<Mode, Status> {
    match v1::Mode::try_from(number) {
        Ok(v1::Mode::Auto) => Ok(Mode::Auto),
        Ok(v1::Mode::Advise) => Ok(Mode::Advise),
        Ok(v1::Mode::Paused) => Ok(Mode::Paused),
        _ => Err(bad_field("policy.mode", "the mode must be auto, advise or paused")),
    }
}

/// Converts the policy both ways. `$number` are the fields that are the same on both sides.
macro_rules! policy_conversions {
    ($($number:ident),+) => {
        pub(super) fn show_policy(policy: &Policy) -> v1::Policy {
            let windows = policy.copy_windows.iter().map(ToString::to_string).collect();
            v1::Policy {
                mode: Some(show_mode(policy.mode).into()),
                strategy: Some(policy.strategy.to_string()),
                tiering: Some(policy.tiering.to_string()),
                queueing: Some(policy.queueing.to_string()),
                first_write: Some(policy.first_write.to_string()),
                max_steps: Some(policy.max_steps as u32),
                copy_windows: Some(v1::CopyWindows { windows }),
                overcommit_limit: Some(OvercommitLimit(policy.overcommit_limit).to_api()),
                $($number: Some(policy.$number),)+
            }
        }

        fn set_numbers(policy: &mut Policy, edit: &v1::Policy) {
            $(policy.$number = edit.$number.unwrap_or(policy.$number);)+
        }
    };
}

policy_conversions!(
    drive_copy_bytes_per_second,
    link_copy_bytes_per_second,
    host_latency_limit_seconds,
    default_replicas,
    rebuild_after_seconds,
    profile_period_seconds,
    profile_interval_seconds,
    utilization_cap,
    growth_reserve,
    planning_interval_seconds,
    heat_window_seconds,
    settle_seconds,
    payback_horizon_seconds,
    max_plan_bytes,
    daily_write_budget_bytes
);

fn parse_edit(edit: v1::Policy) -> Result<PolicyEdit, Status> {
    let mode = edit.mode.map(parse_mode).transpose()?;
    let strategy =
        edit.strategy.as_deref().map(|text| parse("policy.strategy", text)).transpose()?;
    let tiering = edit.tiering.as_deref().map(|text| parse("policy.tiering", text)).transpose()?;
    let queueing =
        edit.queueing.as_deref().map(|text| parse("policy.queueing", text)).transpose()?;
    let first_write =
        edit.first_write.as_deref().map(|text| parse("policy.first_write", text)).transpose()?;
    let windows = edit.copy_windows.as_ref().map(|given| given.windows.as_slice());
    let windows = windows
        .map(|texts| parse_all("policy.copy_windows", "copy windows", texts, MAX_COPY_WINDOWS))
        .transpose()?;
    let apply = move |policy: &mut Policy| {
        set_numbers(policy, &edit);
        policy.mode = mode.unwrap_or(policy.mode);
        policy.strategy = strategy.unwrap_or(policy.strategy);
        policy.tiering = tiering.unwrap_or(policy.tiering);
        policy.queueing = queueing.unwrap_or(policy.queueing);
        policy.first_write = first_write.unwrap_or(policy.first_write);
        policy.max_steps = edit.max_steps.map_or(policy.max_steps, |steps| steps as usize);
        if let Some(ratio) = edit.overcommit_limit {
            policy.overcommit_limit = OvercommitLimit::from_api(ratio).0;
        }
        if let Some(windows) = windows {
            policy.copy_windows = windows;
        }
    };
    Ok(PolicyEdit { sets_mode: mode.is_some(), apply: Box::new(apply) })
}
