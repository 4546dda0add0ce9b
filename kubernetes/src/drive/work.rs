//! Carries out a decision about one BallastDrive.
//!
//! What must outlast a crash is stored in the resource before Ballast is asked for anything: the
//! finalizer, the drive's UUID, who began a drain, and that an Overwrite has been spent.

use std::mem::discriminant;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use ballast_proto::v1;
use ballast_telemetry::explain;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use serde_json::{Value, json};
use tokio::time::Instant;
use tonic::Code;

use super::decide::{Call, Decision, Target};
use super::resource::{
    BallastDrive, DRIVE_ID, DeletionPolicy, DriveStatus, FINALIZER, Format, OVERWRITE_TRIED,
};
use crate::Error;
use crate::ballast::Ballast;
use crate::conditions::Finding;
use crate::kube_api::KubeApi;

/// How often a status is written for its figures and messages alone: in a drain, and otherwise.
const PROGRESS_PAUSE: Duration = Duration::from_secs(3);
const FIGURES_PAUSE: Duration = Duration::from_secs(30);
/// The pauses before a call is repeated.
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_secs(2))
    .with_max_delay(Duration::from_secs(120))
    .without_max_times();

/// What paces the work on one resource. Losing it costs one early write or call.
#[derive(Debug, Default)]
pub(super) struct Pace {
    written: Option<Instant>,
    attempt: Option<Attempt>,
}

#[derive(Debug)]
struct Attempt {
    call: Call,
    generation: Option<i64>,
    refusal: Option<String>,
    /// The refusal only says how far the work has come.
    in_progress: bool,
    ended: Instant,
    pause: Duration,
    later_pauses: ExponentialBackoff,
}

/// The steps that are due, in order.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Work {
    pub metadata: Option<Value>,
    pub status: Option<DriveStatus>,
    pub findings: Vec<Finding>,
    pub call: Option<Call>,
}

impl Pace {
    /// What there is to do now, if anything.
    pub fn due(&mut self, resource: &BallastDrive, decision: Decision) -> Option<Work> {
        let mut upkeep = match decision {
            Decision::Wait => return None,
            Decision::Release(finding) => {
                let metadata = metadata(resource, false, None);
                return Some(Work { metadata, findings: vec![finding], ..Work::default() });
            }
            Decision::Keep(upkeep) => upkeep,
        };
        self.attempt.take_if(|last| {
            last.generation != resource.metadata.generation
                || upkeep.call.as_ref().map(discriminant) != Some(discriminant(&last.call))
        });
        match &self.attempt {
            Some(Attempt { refusal: Some(how_far), in_progress: true, .. }) => {
                upkeep.note_progress(how_far)
            }
            Some(Attempt { refusal: Some(why), .. }) => upkeep.note_refusal(resource, why),
            _ => {}
        }
        let is_due = self.attempt.as_ref().is_none_or(|last| last.ended.elapsed() >= last.pause);
        let call = upkeep.call.clone().filter(|call| is_due || call.overwrites());

        // With Retain there is nothing to wait for, so a deletion needs no controller.
        let held = resource.is_deleted() || resource.spec.deletion_policy == DeletionPolicy::Drain;
        let mut metadata = metadata(resource, held, upkeep.drive.map(|drive| &*drive.id));
        if upkeep.spends_overwrite {
            metadata.get_or_insert_default()["annotations"] = overwrite_spent();
        }

        let pause = if upkeep.drained.is_some() { PROGRESS_PAUSE } else { FIGURES_PAUSE };
        let figures_are_due = self.written.is_none_or(|written| written.elapsed() >= pause);
        let status = Some(upkeep.status(resource)).filter(|new| match &resource.status {
            Some(old) if figures_are_due => old != new,
            Some(old) => without_figures(old) != without_figures(new),
            None => true,
        });
        (metadata.is_some() || status.is_some() || call.is_some()).then(|| Work {
            metadata,
            status,
            findings: upkeep.findings(),
            call,
        })
    }

    pub fn note_write(&mut self) {
        self.written = Some(Instant::now());
    }

    pub fn note_call(&mut self, resource: &BallastDrive, call: Call, refusal: Option<String>) {
        let mut pauses = self.attempt.take().map_or(BACKOFF.build(), |last| last.later_pauses);
        self.attempt = Some(Attempt {
            call,
            generation: resource.metadata.generation,
            refusal,
            in_progress: false,
            ended: Instant::now(),
            pause: pauses.next().unwrap_or(Duration::MAX),
            later_pauses: pauses,
        });
    }

    /// Like [`Self::note_call`], for a call whose work goes on.
    pub fn note_progress(&mut self, resource: &BallastDrive, call: Call, how_far: String) {
        self.note_call(resource, call, Some(how_far));
        self.attempt.iter_mut().for_each(|attempt| attempt.in_progress = true);
    }
}

fn without_figures(status: &DriveStatus) -> DriveStatus {
    let mut status = DriveStatus { used: None, message: None, ..status.clone() };
    status.conditions.iter_mut().for_each(|condition| condition.message.clear());
    status
}

/// The patch that gives a resource the finalizer or takes it away, and records its drive.
fn metadata(resource: &BallastDrive, held: bool, id: Option<&str>) -> Option<Value> {
    let mut patch = serde_json::Map::new();
    if held != resource.is_held() {
        let others = resource.finalizers().iter().map(String::as_str).filter(|it| *it != FINALIZER);
        let finalizers: Vec<_> = others.chain(held.then_some(FINALIZER)).collect();
        patch.insert("finalizers".to_owned(), json!(finalizers));
    }
    if id.is_some() && resource.annotations().get(DRIVE_ID).map(String::as_str) != id {
        patch.insert("annotations".to_owned(), json!({ DRIVE_ID: id }));
    }
    (!patch.is_empty()).then_some(Value::Object(patch))
}

fn overwrite_spent() -> Value {
    json!({ OVERWRITE_TRIED: Timestamp::now().to_string() })
}

impl Work {
    pub async fn carry_out(
        self,
        mut resource: BallastDrive,
        pace: &mut Pace,
        drives: &KubeApi<BallastDrive>,
        ballast: &Ballast,
    ) -> Result<(), Error> {
        let old = resource.status.clone().unwrap_or_default().conditions;
        if let Some(metadata) = self.metadata {
            resource = drives.patch_metadata(&resource, metadata).await?;
        }
        if let Some(status) = &self.status {
            resource = drives.write_status(&resource, status).await?;
            pace.note_write();
        }
        drives.announce(&resource, &old, &self.findings).await;

        let Some(call) = self.call else { return Ok(()) };
        if call.overwrites() {
            drives.patch_metadata(&resource, json!({ "annotations": overwrite_spent() })).await?;
        } else {
            drives.confirm(&resource).await?;
        }
        let refusal = ask(ballast, &resource, call.clone()).await.err();
        if refusal.as_ref().is_some_and(|refusal| shows_that_nothing_was_added(&resource, refusal))
        {
            let release = metadata(&resource, false, None).unwrap_or_else(|| json!({}));
            return drives.patch_metadata(&resource, release).await.map(drop);
        }
        match refusal {
            Some(Error::Ballast(error)) if error.is_in_progress() => {
                pace.note_progress(&resource, call, explain(&error))
            }
            _ => pace.note_call(&resource, call, refusal.map(|error| explain(&error))),
        }
        Ok(())
    }
}

/// Whether a deleted resource that never had a drive has been refused one for good.
pub(super) fn shows_that_nothing_was_added(resource: &BallastDrive, refusal: &Error) -> bool {
    let is_final = matches!(refusal, Error::Ballast(error)
        if matches!(error.code(), Code::FailedPrecondition | Code::InvalidArgument));
    is_final && resource.is_deleted() && resource.drive_id().is_none()
}

#[tracing::instrument(name = "reconcile_drive", skip(ballast, resource), fields(name = resource.name_any()))]
async fn ask(ballast: &Ballast, resource: &BallastDrive, call: Call) -> Result<(), Error> {
    match call {
        Call::Add { format, size_bytes } => {
            let formatting = match format {
                Format::Never => v1::Formatting::Never,
                Format::IfBlank => v1::Formatting::IfBlank,
                Format::Overwrite => v1::Formatting::Overwrite,
            };
            let drive = v1::AddDriveRequest {
                name: resource.drive_name(),
                path: resource.spec.path.clone(),
                formatting: formatting.into(),
                size_bytes,
                tier: resource.spec.tier.clone().unwrap_or_default(),
                emulation: resource.spec.emulate.clone().unwrap_or_default(),
            };
            ballast.add_drive(drive).await
        }
        Call::Drain(Target { name, id }) => ballast.drain_drive(name, id).await,
        Call::Undrain(Target { name, id }) => ballast.undrain_drive(name, id).await,
        Call::Remove(Target { name, id }) => ballast.remove_drive(name, id).await,
    }
}
