//! What would become of a different cluster.

use ballast_model::units::Bytes;
use ballast_proto::v1;
use serde::Serialize;

use super::computed_plan::ComputedPlan;
use super::join;
use crate::output::{View, fields, predicted_response};

/// The predicted mean response of the cluster as it is, once changed, and after its plan.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct WhatIf {
    present_ms: f64,
    changed_ms: f64,
    planned_ms: f64,
    affected_volumes: Vec<String>,
    affected_volume_count: u32,
    unplaced_volumes: Vec<String>,
    unplaced_volume_count: u32,
    drained_bytes: u64,
    pub warnings: Vec<String>,
    plan: ComputedPlan,
}

impl From<v1::WhatIfResponse> for WhatIf {
    fn from(answer: v1::WhatIfResponse) -> Self {
        Self {
            present_ms: answer.present_seconds * 1e3,
            changed_ms: answer.changed_seconds * 1e3,
            planned_ms: answer.planned_seconds * 1e3,
            affected_volumes: answer.affected_volumes,
            affected_volume_count: answer.affected_volume_count,
            unplaced_volumes: answer.unplaced_volumes,
            unplaced_volume_count: answer.unplaced_volume_count,
            drained_bytes: answer.drained_bytes,
            warnings: answer.warnings,
            plan: answer.plan.unwrap_or_default().into(),
        }
    }
}

impl View for WhatIf {
    fn text(&self) -> String {
        let some_of =
            |names: &[String], count: u32| match (count as usize).saturating_sub(names.len()) {
                0 => join(names),
                more => format!("{} and {more} more", join(names)),
            };
        let drained = (self.drained_bytes > 0).then(|| Bytes(self.drained_bytes).to_string());
        let heading = fields([
            ("Response now", predicted_response(self.present_ms)),
            ("With the change", predicted_response(self.changed_ms)),
            ("After the plan below", predicted_response(self.planned_ms)),
            (
                "Lose data unless drained first",
                some_of(&self.affected_volumes, self.affected_volume_count),
            ),
            ("A drain would copy", drained.unwrap_or_default()),
            (
                "Fit nowhere, and are left out",
                some_of(&self.unplaced_volumes, self.unplaced_volume_count),
            ),
        ]);
        format!("{heading}\n\n{}", self.plan.text())
    }
}
