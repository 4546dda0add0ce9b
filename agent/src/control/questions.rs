//! Answers the leader's questions, beside its commands and without holding them up.

use std::sync::Arc;

use ballast_model::ids::VolumeId;
use ballast_proto::node::{self as wire, attach_request, question};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::Parts;
use super::attachment::Uplink;
use crate::directory::Malformed;
use crate::recovery::{check, rebuild};
use crate::volumes::Volumes;

/// Each question searches every drive, so further ones are refused.
const MAX_QUESTIONS: usize = 8;

/// The questions of one stream.
pub(super) struct Questions {
    volumes: Arc<Volumes>,
    uplink: Uplink,
    stream_ended: CancellationToken,
    room: Arc<Semaphore>,
}

impl Questions {
    pub fn new(parts: &Parts, uplink: &Uplink, stream_ended: &CancellationToken) -> Self {
        Self {
            volumes: Arc::clone(&parts.volumes),
            uplink: uplink.clone(),
            stream_ended: stream_ended.clone(),
            room: Arc::new(Semaphore::new(MAX_QUESTIONS)),
        }
    }

    pub fn begin(&self, wire::Question { id, kind, .. }: wire::Question) {
        let (volumes, uplink) = (Arc::clone(&self.volumes), self.uplink.clone());
        let permit = Arc::clone(&self.room).try_acquire_owned();
        let work = async move {
            let outcome = match permit {
                Ok(_permit) => answer(&volumes, kind).await,
                Err(_) => Err(format!("it is busy with {MAX_QUESTIONS} other requests").into()),
            };
            let failed = |error| wire::Answer { error, ..Default::default() };
            let answer = outcome.map_err(|error| error.to_string()).unwrap_or_else(failed);
            let answer = attach_request::Kind::Answer(wire::Answer { id, ..answer });
            // If the leader takes nothing, the next report ends the stream.
            while uplink.tell(answer.clone()).await.is_err() {
                tokio::time::sleep(super::REPORT_INTERVAL).await;
            }
        };
        let stream_ended = self.stream_ended.clone();
        self.volumes.node().spawn(async move {
            stream_ended.run_until_cancelled(work).await;
        });
    }
}

async fn answer(
    volumes: &Arc<Volumes>,
    question: Option<question::Kind>,
) -> Result<wire::Answer, Malformed> {
    let mut answer = wire::Answer::default();
    match question.ok_or("it does not know the request; upgrade it")? {
        question::Kind::CheckMaps(request) => {
            let ids = request.volume_ids.iter().map(|id| id.parse());
            let ids: Vec<VolumeId> = ids.collect::<Result<_, _>>()?;
            let (checked, result) = check::maps(volumes, &ids).await;
            answer.checked_volume_ids = checked.iter().map(ToString::to_string).collect();
            answer.check = Some(result);
        }
        question::Kind::CheckLabels(request) => {
            let only = super::commands::optional(&request.volume_id)?;
            answer.check = Some(check::labels(volumes.node(), only).await);
        }
        question::Kind::AddDrive(_) | question::Kind::CloseDrive(_) => {
            return Err("it does not know the request; upgrade it".into());
        }
        question::Kind::Rebuild(request) => {
            let keep = request.keep.into_iter().map(|slot| (slot.drive, slot.slot)).collect();
            let choices = rebuild::Choices { accept_missing: request.accept_missing, keep };
            answer.rebuild = Some(rebuild::page_maps(volumes, &choices).await);
        }
    }
    Ok(answer)
}
