//! Lists, adds, drains and removes drives.

use std::ops::Bound;

use ballast_model::drive_model::RequestCost;
use ballast_model::ids::DriveId;
use ballast_model::name::{DriveName, Name};
use ballast_proto::v1;
use ballast_proto::v1::drive_service_server::DriveService;
use tonic::{Request, Response, Status};

use super::{
    Answer, Api, added_drives, bind_drive, open, page, parse_optional, parse_token, show_load,
};
use crate::leader::{Drain, Event, Handle, State};
use crate::state::observed::DriveObservation;

#[tonic::async_trait]
impl DriveService for Api {
    async fn add_drive(
        &self,
        request: Request<v1::AddDriveRequest>,
    ) -> Answer<v1::AddDriveResponse> {
        let (leader, request) = open(request)?;
        let drive = added_drives::add(&leader, request).await?;
        Ok(Response::new(v1::AddDriveResponse { drive: Some(drive) }))
    }

    async fn remove_drive(
        &self,
        request: Request<v1::RemoveDriveRequest>,
    ) -> Answer<v1::RemoveDriveResponse> {
        let (leader, request) = open(request)?;
        let (leader, name) = bind_drive(leader, &request.name, &request.id)?;
        added_drives::remove(&leader, name).await?;
        Ok(Response::new(v1::RemoveDriveResponse {}))
    }

    async fn list_drives(
        &self,
        request: Request<v1::ListDrivesRequest>,
    ) -> Answer<v1::ListDrivesResponse> {
        let (leader, request) = open(request)?;
        let after = parse_token(&request.page_token)?;
        let filter = Filter {
            node: parse_optional("node", &request.node)?,
            tier: parse_optional("tier", &request.tier)?,
            online: request.online,
            draining: request.draining,
        };
        let listed = leader.read(move |state| {
            state.require_known_volumes(false)?;
            Ok(list(state, &filter, after, request.page_size))
        });
        let (drives, next_page_token) = listed.await?;
        Ok(Response::new(v1::ListDrivesResponse { drives, next_page_token }))
    }

    async fn get_drive(
        &self,
        request: Request<v1::GetDriveRequest>,
    ) -> Answer<v1::GetDriveResponse> {
        let (leader, request) = open(request)?;
        let (leader, name) = bind_drive(leader, &request.name, &request.id)?;
        let drive = get(&leader, name).await?;
        Ok(Response::new(v1::GetDriveResponse { drive }))
    }

    async fn drain_drive(
        &self,
        request: Request<v1::DrainDriveRequest>,
    ) -> Answer<v1::DrainDriveResponse> {
        let (leader, request) = open(request)?;
        let (leader, name) = bind_drive(leader, &request.name, &request.id)?;
        let drive = set_draining(&leader, name, true).await?;
        Ok(Response::new(v1::DrainDriveResponse { drive }))
    }

    async fn undrain_drive(
        &self,
        request: Request<v1::UndrainDriveRequest>,
    ) -> Answer<v1::UndrainDriveResponse> {
        let (leader, request) = open(request)?;
        let (leader, name) = bind_drive(leader, &request.name, &request.id)?;
        let drive = set_draining(&leader, name, false).await?;
        Ok(Response::new(v1::UndrainDriveResponse { drive }))
    }
}

async fn set_draining(
    leader: &Handle,
    name: DriveName,
    draining: bool,
) -> Result<Option<v1::Drive>, Status> {
    leader.ask(|reply| Event::DrainDrive { name: name.clone(), draining, reply }).await?;
    get(leader, name).await
}

pub(super) async fn get(leader: &Handle, name: DriveName) -> Result<Option<v1::Drive>, Status> {
    Ok(Some(leader.read(move |state| Ok(show(state, state.intent.find_drive(&name)?))).await?))
}

#[derive(Default)]
pub(super) struct Filter {
    node: Option<Name>,
    tier: Option<Name>,
    online: Option<bool>,
    draining: Option<bool>,
}

impl Filter {
    fn allows(&self, state: &State, id: DriveId) -> bool {
        let record = &state.intent.drives()[&id];
        let is_online = || state.observations.drive(&state.intent, id).is_some();
        self.node.as_ref().is_none_or(|node| *node == record.node)
            && self.tier.as_ref().is_none_or(|tier| tier.as_str() == record.tier)
            && self.online.is_none_or(|online| online == is_online())
            && self.draining.is_none_or(|draining| draining == state.drains.get(id).is_some())
    }
}

pub(super) fn list(
    state: &State,
    filter: &Filter,
    after: Option<DriveName>,
    page_size: u32,
) -> (Vec<v1::Drive>, String) {
    let range = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
    let drives = state.intent.drive_names().range(range);
    page(drives.filter(|&(_, &id)| !state.intent.is_retired(id)), page_size, |_, &id| {
        filter.allows(state, id).then(|| show(state, id))
    })
}

pub(super) fn show(state: &State, id: DriveId) -> v1::Drive {
    let (outline, seen) = (outline(state, id), state.observations.drive(&state.intent, id));
    let Some(seen) = seen else { return outline };
    let used_slots = u64::from(seen.used_slots);
    let page_bytes = state.intent.cluster().page_size.bytes();
    v1::Drive {
        used_slots,
        used_bytes: used_slots * page_bytes,
        unbacked_bytes: u64::from(seen.unbacked_slots) * page_bytes,
        load: Some(show_load(seen.traffic.per_second())),
        host_utilization: seen.host_utilization.per_second(),
        copy_utilization: seen.copy_utilization.per_second(),
        foreign_utilization: seen.foreign_utilization.per_second(),
        copy_bytes_per_second: seen.copy_bytes.per_second(),
        saturated: seen.saturated,
        speed: seen.model.map(|model| v1::DriveSpeed {
            read: Some(show_cost(model.read)),
            write: Some(show_cost(model.write)),
            flush_seconds: model.flush_seconds,
        }),
        io_errors: seen.io_errors,
        ..outline
    }
}

/// A drive without the figures that change with every report.
pub(super) fn outline(state: &State, id: DriveId) -> v1::Drive {
    let (record, seen) = (&state.intent.drives()[&id], state.observations.drive(&state.intent, id));
    let page_bytes = state.intent.cluster().page_size.bytes();
    v1::Drive {
        name: record.full_name().to_string(),
        id: id.to_string(),
        node: record.node.to_string(),
        tier: record.tier.clone(),
        emulation: record.emulation.clone(),
        volatile: record.volatile,
        total_slots: record.total_slots.into(),
        total_bytes: u64::from(record.total_slots) * page_bytes,
        drain: state.drains.get(id).map(|drain| show_drain(drain, seen, page_bytes)),
        failing: record.failing.clone().unwrap_or_default(),
        path: seen.map(|seen| seen.path.clone()).unwrap_or_default(),
        online: seen.is_some(),
        ..v1::Drive::default()
    }
}

fn show_cost(cost: RequestCost) -> v1::RequestCost {
    v1::RequestCost {
        overhead_seconds: cost.overhead_seconds,
        sequential_overhead_seconds: cost.sequential_overhead_seconds,
        bytes_per_second: cost.bytes_per_second,
        parallelism: cost.parallelism,
    }
}

fn show_drain(drain: &Drain, seen: Option<&DriveObservation>, page_bytes: u64) -> v1::Drain {
    let used_slots = seen.map_or(0, |seen| u64::from(seen.used_slots));
    let (state, reason) = match &drain.blocked {
        _ if drain.empty => (v1::DrainState::Empty, String::new()),
        _ if seen.is_none() => (v1::DrainState::Blocked, "the drive is offline".to_owned()),
        Some(reason) => (v1::DrainState::Blocked, reason.clone()),
        None => (v1::DrainState::Running, String::new()),
    };
    v1::Drain {
        state: state.into(),
        reason,
        remaining_volumes: drain.remaining_volumes,
        remaining_pages: used_slots,
        remaining_bytes: used_slots * page_bytes,
    }
}
