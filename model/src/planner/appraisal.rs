//! Decides whether a change of home is worth its copy.

use super::cluster::ROUNDING;
use super::cost;
use super::draft::{Draft, Proposal};
use super::index::DriveIndex;
use super::noise::{self, DriveLoads, Uncertainty};
use crate::plan::Rejection;

impl Draft<'_> {
    /// Whether a step is allowed and worth taking by itself. The draft stays as it is.
    pub fn appraise(&mut self, proposal: &Proposal) -> Result<(), Rejection> {
        let facts = self.cluster.facts;
        let applied = self.cluster.attempt(proposal.change.clone(), proposal.space)?;
        let (gain, stake) = (applied.gain, applied.stake());
        let least_start = noise::least_start(&self.cluster, &applied);
        let least_measured = least_start(f64::INFINITY);
        let error = noise::prediction_error(&self.cluster, &applied);
        let cost = cost::of(&self.cluster, &applied);
        let limits = self.within_limits(proposal.kind, &applied, &cost);
        let drives: Vec<DriveIndex> = applied.touched.iter().map(|(drive, _)| *drive).collect();
        let after = DriveLoads::of(&self.cluster, drives.iter().copied());
        let charges = applied
            .old
            .iter()
            .map(|(volume, old)| self.cluster.layouts[*volume].node_charge(facts, *volume, old));
        let charge: f64 = charges.sum();
        let lowers_response = self.replica_ms_with(&applied) <= self.response.replica_ms;
        self.cluster.undo(applied);

        if gain <= stake * ROUNDING || !lowers_response {
            return Err(Rejection::NoGain);
        }
        if facts.counts_cost() {
            if gain * facts.policy.payback_horizon_seconds < cost.penalty_seconds {
                return Err(Rejection::NoPayback);
            }
            if gain <= error {
                return Err(Rejection::WithinError);
            }
            let goes_on = drives.iter().any(|&drive| self.rearranged[drive]);
            let is_assured = || {
                let before = DriveLoads::of(&self.cluster, drives);
                noise::is_assured(facts, [&before, &after], gain, Uncertainty::Few, least_start)
            };
            if !goes_on && !is_assured() {
                return Err(Rejection::WithinNoise);
            }
            if charge > 0.0 && gain - charge <= error {
                return Err(Rejection::AddsNode);
            }
            let believed = gain * facts.trust().homes;
            let least = if goes_on { error } else { least_measured.max(error) };
            let pays = believed * facts.policy.payback_horizon_seconds >= cost.penalty_seconds;
            if believed < gain && (believed <= least || !pays) {
                return Err(Rejection::Distrusted);
            }
        }
        limits.map(drop)
    }

    /// How long a step's copy would take. The draft stays as it is.
    pub fn copy_seconds(&mut self, proposal: &Proposal) -> f64 {
        let applied = self.cluster.apply(proposal.change.clone());
        let seconds = cost::of(&self.cluster, &applied).seconds;
        self.cluster.undo(applied);
        seconds
    }
}
