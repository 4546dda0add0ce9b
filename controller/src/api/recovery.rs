//! Recovers nodes, volumes and the store, retires nodes and drives, and clears failing drives.

use std::collections::BTreeSet;

use ballast_model::name::{DriveName, Name};
use ballast_proto::node::{self, question};
use ballast_proto::v1;
use ballast_proto::v1::recovery_service_server::RecoveryService;
use tonic::{Request, Response, Status};

use super::{
    Answer, Api, added_drives, ask_after_reports, bind_drive, bind_volume, check, clients, drives,
    open, parse, parse_all, parse_optional,
};
use crate::leader::recovery::{Acceptance, Accepted, Affected, Effect, RebuildRequest, Retiree};
use crate::leader::{Event, Handle, Refusal};

/// The most nodes, drives or slots that one request names.
const MAX_NAMES: usize = 10_000;
const MAX_AFFECTED_VOLUMES: usize = 10_000;

#[tonic::async_trait]
impl RecoveryService for Api {
    async fn check(&self, request: Request<v1::CheckRequest>) -> Answer<v1::CheckResponse> {
        let (leader, request) = open(request)?;
        let volume: Option<Name> = parse_optional("volume", &request.volume)?;
        let id = parse_optional("volume_id", &request.volume_id)?;
        let leader = match volume.clone() {
            Some(name) => leader.bound_to_volume(name, id),
            None => leader,
        };
        Ok(Response::new(check::run(&leader, volume).await?))
    }

    async fn recover_node(
        &self,
        request: Request<v1::RecoverNodeRequest>,
    ) -> Answer<v1::RecoverNodeResponse> {
        let (leader, request) = open(request)?;
        let node: Name = parse("name", &request.name)?;
        check_choices(&leader, &request.accept_missing, &request.keep).await?;
        let expect = |reply| Event::ExpectAgent { node: node.clone(), reply };
        let rebuild = match leader.ask(expect).await? {
            true => ask(&leader, &node, question::Kind::Rebuild(request)).await?.rebuild,
            false => None,
        };
        Ok(Response::new(v1::RecoverNodeResponse { rebuild }))
    }

    async fn recover_volume(
        &self,
        request: Request<v1::RecoverVolumeRequest>,
    ) -> Answer<v1::RecoverVolumeResponse> {
        let (leader, request) = open(request)?;
        let v1::RecoverVolumeRequest { name, id, accept_missing, accept_stale, keep } = request;
        let (leader, volume) = bind_volume(leader, &name, &id)?;
        check_choices(&leader, &[], &keep).await?;
        let accepted = Accepted { missing: accept_missing, stale: accept_stale };
        let prepare = |reply| Event::PrepareRecovery { volume, accepted, reply };
        let (owner, volume) = leader.ask(prepare).await?;
        let request = node::RecoverVolumes { volumes: vec![volume], accept_missing, keep };
        let answer = ask(&leader, &owner, question::Kind::RecoverVolumes(request)).await?;
        Ok(Response::new(answer.recovered.unwrap_or_default()))
    }

    async fn recover_controller(
        &self,
        request: Request<v1::RecoverControllerRequest>,
    ) -> Answer<v1::RecoverControllerResponse> {
        let (leader, request) = open(request)?;
        let request = RebuildRequest {
            without: parse_all("without", "nodes", &request.without, MAX_NAMES)?
                .into_iter()
                .collect(),
            cluster: parse_optional("cluster_id", &request.cluster_id)?,
        };
        let progress = leader.ask(|reply| Event::Rebuild { request, reply }).await?;
        Ok(Response::new(v1::RecoverControllerResponse {
            recovered: progress.recovered,
            cluster_id: progress.cluster.map(|id| id.to_string()).unwrap_or_default(),
            heard_nodes: progress.heard.into_iter().map(Into::into).collect(),
            awaited_nodes: progress.awaited.into_iter().map(Into::into).collect(),
            drive_count: progress.drives as u32,
            volume_count: progress.volumes as u32,
            notes: progress.notes,
        }))
    }

    async fn retire_node(
        &self,
        request: Request<v1::RetireNodeRequest>,
    ) -> Answer<v1::RetireNodeResponse> {
        let (leader, request) = open(request)?;
        let node = Retiree::Node(parse("name", &request.name)?);
        let retirement = retire(&leader, node, request.confirm, request.force);
        Ok(Response::new(v1::RetireNodeResponse { retirement: Some(retirement.await?) }))
    }

    async fn retire_drive(
        &self,
        request: Request<v1::RetireDriveRequest>,
    ) -> Answer<v1::RetireDriveResponse> {
        let (leader, request) = open(request)?;
        let (leader, name) = bind_drive(leader, &request.name, &request.id)?;
        let retirement = retire(&leader, Retiree::Drive(name), request.confirm, request.force);
        Ok(Response::new(v1::RetireDriveResponse { retirement: Some(retirement.await?) }))
    }

    async fn clear_drive(
        &self,
        request: Request<v1::ClearDriveRequest>,
    ) -> Answer<v1::ClearDriveResponse> {
        let (leader, request) = open(request)?;
        let (leader, name) = bind_drive(leader, &request.name, &request.id)?;
        let clear = |reply| Event::ClearDrive { name: name.clone(), reply };
        leader.ask(clear).await?;
        Ok(Response::new(v1::ClearDriveResponse { drive: drives::get(&leader, name).await? }))
    }

    async fn accept_drive(
        &self,
        request: Request<v1::AcceptDriveRequest>,
    ) -> Answer<v1::AcceptDriveResponse> {
        let (leader, v1::AcceptDriveRequest { name, confirm, force }) = open(request)?;
        let name: &DriveName = &parse("name", &name)?;
        let ask_to_accept = |confirm| {
            leader.ask(move |reply| Event::AcceptDrive { name: name.clone(), confirm, reply })
        };
        let mut acceptance = ask_to_accept(false).await?;
        let harmed = losing_data(&acceptance.volumes);
        let clients = clients::affected_now(&leader, BTreeSet::new(), harmed).await?;
        if confirm {
            clients::require_none(&clients, force)?;
            acceptance = ask_to_accept(true).await?;
        }
        let Acceptance { accepted, cause, volumes } = acceptance;
        Ok(Response::new(v1::AcceptDriveResponse {
            accepted,
            cause,
            volumes: show_affected(&volumes),
            clients: Some(clients),
        }))
    }
}

/// Puts a question to a node's agent.
pub(super) async fn ask(
    leader: &Handle,
    node: &Name,
    question: question::Kind,
) -> Result<node::Answer, Refusal> {
    let node = node.clone();
    leader.ask(|reply| Event::Ask { node, question, reply }).await
}

/// A choice that names nothing is a typing mistake, and must not pass for a choice.
async fn check_choices(
    leader: &Handle,
    accept_missing: &[String],
    keep: &[v1::SlotName],
) -> Result<(), Status> {
    let kept: Vec<_> = keep.iter().map(|slot| slot.drive.clone()).collect();
    let (drives, nodes): (Vec<_>, Vec<_>) =
        accept_missing.iter().cloned().partition(|subject| subject.contains('/'));
    let nodes: Vec<Name> = parse_all("accept_missing", "nodes", &nodes, MAX_NAMES)?;
    let mut drives: Vec<DriveName> = parse_all("accept_missing", "drives", &drives, MAX_NAMES)?;
    drives.extend(parse_all("keep", "slots", &kept, MAX_NAMES)?);
    let known = leader.read(move |state| {
        nodes.iter().try_for_each(|node| state.intent.find_node(node).map(drop))?;
        drives.iter().try_for_each(|drive| state.intent.find_drive(drive).map(drop))
    });
    Ok(known.await?)
}

async fn retire(
    leader: &Handle,
    retiree: Retiree,
    confirm: bool,
    force: bool,
) -> Result<v1::Retirement, Status> {
    let retiree = &retiree;
    let ask_to_retire = |confirm| {
        ask_after_reports(leader, move |on_missing, reply| Event::Retire {
            what: retiree.clone(),
            confirm,
            on_missing,
            reply,
        })
    };
    // Nothing is erased until a trial has shown that the retirement is allowed.
    let (mut retirement, mut unerased_drives) = (ask_to_retire(false).await?, Vec::new());
    let nodes = BTreeSet::from_iter(retiree.node().cloned());
    let harmed = if retirement.retired { Vec::new() } else { losing_data(&retirement.volumes) };
    let mut clients = clients::affected_now(leader, nodes.clone(), harmed.clone()).await?;
    if confirm {
        clients::require_none(&clients, force)?;
        unerased_drives = added_drives::erase_retiring(leader, retirement.drives).await?;
        // Erasing takes a while, during which a client may have come.
        clients = leader.read(move |state| Ok(clients::affected(state, &nodes, &harmed))).await?;
        clients::require_none(&clients, force)?;
        retirement = ask_to_retire(true).await?;
    }
    Ok(v1::Retirement {
        retired: retirement.retired,
        volumes: show_affected(&retirement.volumes),
        volume_count: retirement.volumes.len() as u32,
        drives: retirement.drives,
        unerased_drives,
        clients: Some(clients),
    })
}

fn losing_data(volumes: &[Affected]) -> Vec<Name> {
    volumes.iter().filter(|it| it.effect != Effect::Rebuilt).map(|it| it.name.clone()).collect()
}

fn show_affected(volumes: &[Affected]) -> Vec<v1::AffectedVolume> {
    let volumes = volumes.iter().take(MAX_AFFECTED_VOLUMES).map(|volume| {
        let effect = match volume.effect {
            Effect::Lost => v1::Effect::Lost,
            Effect::Rebuilt => v1::Effect::Rebuilt,
            Effect::Partial => v1::Effect::Partial,
            Effect::Uncertain => v1::Effect::Uncertain,
        };
        v1::AffectedVolume {
            name: volume.name.to_string(),
            effect: effect.into(),
            pages: volume.pages,
        }
    });
    volumes.collect()
}
