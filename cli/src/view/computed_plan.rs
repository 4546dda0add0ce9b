//! A plan that was asked for only to be read.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow};
use ballast_model::policy::{Policy, Strategy};
use ballast_model::snapshot::Snapshot;
use ballast_model::units::Bytes;
use ballast_proto::v1;
use serde::Serialize;

use super::plan::{Effect, Rejected, Step, explain};
use crate::output::{View, fields};

/// How one plan departs from the policy.
#[derive(Debug, Clone, Copy, clap::Args)]
pub struct Departures {
    /// How volumes' homes are chosen: default, greedy-swap or equal-utilization [default: the
    /// policy's]
    #[arg(long)]
    strategy: Option<Strategy>,
    /// Find the best placement as if copying were free, past the policy's limits on copying
    #[arg(long)]
    ignore_move_cost: bool,
    /// Stop after N steps
    #[arg(long, value_name = "N")]
    max_steps: Option<u32>,
}

/// A plan that is not recorded and does not run.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ComputedPlan {
    summary: String,
    strategy: String,
    predicted: Effect,
    bytes: u64,
    placement: BTreeMap<String, String>,
    steps: Vec<Step>,
    rejected: Vec<Rejected>,
}

impl ComputedPlan {
    /// Plans here, with the code that a controller would use.
    pub fn of(snapshot: &Snapshot, policy: Policy, departures: Departures) -> Result<Self> {
        let plan = ballast_controller::compute_plan(snapshot, policy, &departures.into());
        Ok(plan.map_err(|refusal| anyhow!("{}", refusal.message()))?.into())
    }
}

impl From<Departures> for v1::ComputePlanRequest {
    fn from(Departures { strategy, ignore_move_cost, max_steps }: Departures) -> Self {
        let strategy = strategy.map(|strategy| strategy.to_string()).unwrap_or_default();
        Self { strategy, ignore_move_cost, max_steps }
    }
}

impl From<v1::ComputePlanResponse> for ComputedPlan {
    fn from(plan: v1::ComputePlanResponse) -> Self {
        Self {
            summary: plan.summary,
            strategy: plan.strategy,
            predicted: plan.predicted.into(),
            bytes: plan.steps.iter().fold(0, |sum, step| step.bytes.saturating_add(sum)),
            placement: plan.placement.into_iter().collect(),
            steps: plan.steps.into_iter().map(Into::into).collect(),
            rejected: plan.rejected.into_iter().map(Into::into).collect(),
        }
    }
}

impl View for ComputedPlan {
    fn text(&self) -> String {
        let mut lines = vec![fields([
            ("Summary", self.summary.clone()),
            ("Strategy", self.strategy.clone()),
            ("Copies", Bytes(self.bytes).to_string()),
            ("Predicted response", self.predicted.summary()),
        ])];
        lines.extend(explain(&self.steps, &self.rejected));
        lines.join("\n")
    }
}
