//! Answers the leader's questions, beside its commands and without holding them up.

use std::sync::Arc;

use ballast_model::ids::ReplicaId;
use ballast_model::name::{DriveName, Name};
use ballast_proto::node::{self as wire, attach_request, question};
use ballast_proto::v1;
use ballast_telemetry::context;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::Parts;
use super::commands::optional;
use super::link::Uplink;
use crate::cluster_map::Malformed;
use crate::drive::{DriveSpec, Formatting};
use crate::inventory::{AddedDrives, Addition, Refusal};
use crate::recovery::{check, orphans, rebuild};
use crate::trace::{self, Purpose};

/// Each question searches every drive, so further ones are refused.
const MAX_QUESTIONS: usize = 8;

/// Changes of drives only wait for their turn, and a node's drives are often added all at once.
const MAX_DRIVE_CHANGES: usize = 256;

/// A controller serves no more calls than this at once.
const MAX_HOLDS: usize = 256;

/// The questions of one stream.
pub(super) struct Questions {
    parts: Arc<Parts>,
    added: Arc<AddedDrives>,
    uplink: Uplink,
    stream_ended: CancellationToken,
    room: Arc<Semaphore>,
    room_for_drive_changes: Arc<Semaphore>,
    room_for_holds: Arc<Semaphore>,
}

impl Questions {
    pub fn new(
        parts: &Arc<Parts>,
        added: &Arc<AddedDrives>,
        uplink: &Uplink,
        stream_ended: &CancellationToken,
    ) -> Self {
        Self {
            parts: Arc::clone(parts),
            added: Arc::clone(added),
            uplink: uplink.clone(),
            stream_ended: stream_ended.clone(),
            room: Arc::new(Semaphore::new(MAX_QUESTIONS)),
            room_for_drive_changes: Arc::new(Semaphore::new(MAX_DRIVE_CHANGES)),
            room_for_holds: Arc::new(Semaphore::new(MAX_HOLDS)),
        }
    }

    pub fn begin(&self, wire::Question { id, kind, trace_parent }: wire::Question) {
        let (parts, uplink) = (Arc::clone(&self.parts), self.uplink.clone());
        let added = Arc::clone(&self.added);
        let (room, limit) = match kind {
            Some(question::Kind::HoldVolume(_)) => (&self.room_for_holds, MAX_HOLDS),
            Some(
                question::Kind::AddDrive(_)
                | question::Kind::CloseDrive(_)
                | question::Kind::EraseDrive(_),
            ) => (&self.room_for_drive_changes, MAX_DRIVE_CHANGES),
            _ => (&self.room, MAX_QUESTIONS),
        };
        let permit = Arc::clone(room).try_acquire_owned();
        let span = tracing::info_span!(parent: None, "answer", node = %parts.cluster.node);
        context::set_parent(&span, &trace_parent);
        let work = async move {
            let outcome = match permit {
                Ok(_permit) => {
                    trace::follow(span, Purpose::Other, answer(&parts, &added, kind)).await
                }
                Err(_) => Err(format!("it is busy with {limit} other requests").into()),
            };
            let failed = |error| wire::Answer { error, ..Default::default() };
            let answer = outcome.map_err(|error| error.to_string()).unwrap_or_else(failed);
            let answer = attach_request::Kind::Answer(wire::Answer { id, ..answer });
            // If the leader takes nothing, the next report ends the stream.
            loop {
                let turn = uplink.turn().await;
                if uplink.tell(answer.clone()).await.is_ok() {
                    break parts.cluster.leader.request_report();
                }
                drop(turn);
                tokio::time::sleep(super::REPORT_INTERVAL).await;
            }
        };
        let stream_ended = self.stream_ended.clone();
        self.parts.tasks.spawn(async move {
            stream_ended.run_until_cancelled(work).await;
        });
    }
}

async fn answer(
    parts: &Parts,
    added: &AddedDrives,
    question: Option<question::Kind>,
) -> Result<wire::Answer, Malformed> {
    let mut answer = wire::Answer::default();
    match question.ok_or("it does not know the request; upgrade it")? {
        question::Kind::CheckMaps(request) => {
            let ids = request.volume_ids.iter().map(|id| id.parse());
            let ids: Vec<ReplicaId> = ids.collect::<Result<_, _>>()?;
            let (checked, result) = check::maps(&parts.recovery, &ids).await;
            answer.checked_volume_ids = checked.iter().map(ToString::to_string).collect();
            answer.check = Some(result);
        }
        question::Kind::CheckLabels(request) => {
            let only = optional(&request.volume_id)?;
            answer.check = Some(check::labels(&parts.recovery, only).await);
        }
        question::Kind::AddDrive(request) => {
            let addition = read_addition(&parts.cluster.node, request)?;
            match added.add(addition).await {
                Ok(id) => answer.drive_id = id.to_string(),
                Err(refusal) => return Ok(refuse(&refusal)),
            }
        }
        question::Kind::EraseDrive(request) => {
            if let Err(refusal) = added.erase(request.drive_id.parse()?, request.close).await {
                return Ok(refuse(&refusal));
            }
        }
        question::Kind::CloseDrive(request) => added.close(request.drive_id.parse()?).await?,
        question::Kind::HoldVolume(request) => {
            answer.nodes_with_clients = parts.gateway.holds.answer_leader(request).await?;
        }
        question::Kind::FindPages(request) => {
            answer.found = orphans::find_pages(&parts.recovery, request).await?;
        }
        question::Kind::RecoverVolumes(request) => {
            answer.recovered = Some(orphans::recover(&parts.recovery, request).await?);
        }
        question::Kind::Rebuild(request) => {
            let keep = request.keep.into_iter().map(|slot| (slot.drive, slot.slot)).collect();
            let choices = rebuild::Choices { accept_missing: request.accept_missing, keep };
            answer.rebuild = Some(rebuild::page_maps(&parts.recovery, &choices).await);
        }
    }
    Ok(answer)
}

fn refuse(refusal: &Refusal) -> wire::Answer {
    let (error, in_progress) = (refusal.to_string(), refusal.is_in_progress());
    wire::Answer { error, in_progress, ..Default::default() }
}

fn read_addition(here: &Name, request: v1::AddDriveRequest) -> Result<Addition, Malformed> {
    let DriveName { node, drive } = request.name.parse()?;
    if node != *here {
        return Err(format!("drive {} is not for node {here}", request.name).into());
    }
    let formatting = match request.formatting() {
        v1::Formatting::Unspecified | v1::Formatting::Never => Formatting::Never,
        v1::Formatting::IfBlank => Formatting::IfBlank,
        v1::Formatting::Overwrite => Formatting::Overwrite,
    };
    let spec = DriveSpec {
        name: drive,
        path: request.path.into(),
        size: Some(request.size_bytes).filter(|&bytes| bytes > 0),
        tier: optional(&request.tier)?,
        emulate: optional(&request.emulation)?,
    };
    Ok(Addition { spec, formatting })
}
