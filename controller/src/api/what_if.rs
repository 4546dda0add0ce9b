//! Answers what would become of a cluster that is different. It needs only a snapshot.

use std::collections::BTreeSet;

use ballast_model::planner::predict_ms;
use ballast_model::policy::Policy;
use ballast_model::snapshot::Snapshot;
use ballast_model::what_if::{SupposedSpeed, Supposition, WhatIfError, suppose};
use ballast_proto::v1;
use ballast_proto::v1::supposed_drive::Speed;
use ballast_proto::v1::supposition::Kind;
use tonic::Status;

use super::error::bad_field;
use super::{compute_plan, parse};
use crate::leader::Refusal;

const MAX_NAMED_VOLUMES: usize = 1_000;

/// What `WhatIf` answers in a cluster that has this snapshot and policy. It needs no cluster.
#[tracing::instrument(level = "debug", skip_all)]
pub fn what_if(
    snapshot: &Snapshot,
    policy: Policy,
    request: &v1::WhatIfRequest,
) -> Result<v1::WhatIfResponse, Status> {
    let suppositions = request.suppositions.iter().enumerate();
    let suppositions = suppositions.map(|(at, given)| read(&format!("suppositions[{at}]"), given));
    let suppositions: Vec<_> = suppositions.collect::<Result<_, _>>()?;
    let supposed = suppose(snapshot, &policy, &suppositions).map_err(|error| {
        let why = error.to_string();
        match error {
            WhatIfError::Plan(error) => error.into(),
            WhatIfError::NoNode(name) => Refusal::NotFound { kind: "node", name, why },
            _ => Refusal::BadField { field: "suppositions", why },
        }
    })?;
    let present_seconds = predict_ms(snapshot, &policy).map_err(Refusal::from)? / 1e3;
    let plan =
        compute_plan(&supposed.snapshot, policy, &request.options.clone().unwrap_or_default())?;
    let predicted = plan.predicted.unwrap_or_default();
    let first = |names: &BTreeSet<String>| names.iter().take(MAX_NAMED_VOLUMES).cloned().collect();
    Ok(v1::WhatIfResponse {
        present_seconds,
        changed_seconds: predicted.before_seconds,
        planned_seconds: predicted.after_seconds,
        plan: Some(plan),
        affected_volumes: first(&supposed.affected),
        affected_volume_count: supposed.affected.len() as u32,
        unplaced_volumes: first(&supposed.unplaced),
        unplaced_volume_count: supposed.unplaced.len() as u32,
        drained_bytes: supposed.drained_bytes,
        warnings: supposed.warnings,
    })
}

fn read(field: &str, given: &v1::Supposition) -> Result<Supposition, Status> {
    let unless_empty = |text: &String| Some(text.clone()).filter(|text| !text.is_empty());
    Ok(match &given.kind {
        Some(Kind::AddDrive(drive)) => Supposition::AddDrive {
            name: drive.name.clone(),
            capacity_bytes: Some(drive.capacity_bytes).filter(|&bytes| bytes > 0),
            tier: unless_empty(&drive.tier),
            speed: read_speed(&format!("{field}.add_drive"), drive)?,
        },
        Some(Kind::LoseDrive(name)) => Supposition::LoseDrive(name.clone()),
        Some(Kind::LoseNode(name)) => Supposition::LoseNode(name.clone()),
        Some(Kind::ScaleLoad(v1::LoadScaling { volume, factor })) => {
            Supposition::ScaleLoad { volume: unless_empty(volume), factor: *factor }
        }
        None => {
            let why = "a supposition adds a drive, loses a drive or a node, or scales load";
            return Err(bad_field(field, why));
        }
    })
}

fn read_speed(field: &str, drive: &v1::SupposedDrive) -> Result<SupposedSpeed, Status> {
    match &drive.speed {
        Some(Speed::LikeDrive(name)) => Ok(SupposedSpeed::Like(name.clone())),
        Some(Speed::Profile(name)) => {
            parse(&format!("{field}.profile"), name).map(SupposedSpeed::Profile)
        }
        Some(Speed::RequestsPerSecond(rate)) => Ok(SupposedSpeed::RequestsPerSecond(*rate)),
        None => {
            let why = "say how fast the drive is: like another, by a profile, or by a request rate";
            Err(bad_field(field, why))
        }
    }
}
