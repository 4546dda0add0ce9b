//! Tells agents which tier is the fastest, while first writes are to go there.
//!
//! Agents allocate without the leader, so the choice is stored and sent with the cluster map.

use std::collections::BTreeMap;

use ballast_model::load::Load;
use ballast_model::policy::FirstWrite;

use crate::state::intent::{Change, ClusterRecord, Intent};
use crate::state::observed::Observations;

/// Another tier takes over only if it is faster by this factor, so noise stores nothing.
const LEAD: f64 = 1.25;

pub fn follow_fastest_tier(intent: &Intent, observations: &Observations) -> Change {
    let (first_write_tier, cluster) = (first_write_tier(intent, observations), intent.cluster());
    if first_write_tier == cluster.first_write_tier {
        return Change::default();
    }
    Change::of_cluster(ClusterRecord { first_write_tier, ..cluster.clone() })
}

fn first_write_tier(intent: &Intent, observations: &Observations) -> Option<String> {
    if intent.policy().first_write != FirstWrite::Fastest {
        return None;
    }
    let small_read = Load { reads: 1.0, read_bytes: 4096.0, ..Load::default() };
    let mut tiers = BTreeMap::<String, Vec<f64>>::new();
    let drives = || intent.drives().iter().filter(|(_, drive)| drive.retired.is_none());
    // Memory takes no page of a durable volume, so it must not outrank the tier that would.
    let has_durable = drives().any(|(_, drive)| !drive.volatile);
    for (&id, drive) in drives().filter(|(_, drive)| !(drive.volatile && has_durable)) {
        if let Some(model) = observations.drive(intent, id).and_then(|seen| seen.model) {
            tiers
                .entry(drive.tier.to_string())
                .or_default()
                .push(model.service_seconds(&small_read));
        }
    }
    let present = &intent.cluster().first_write_tier;
    let seconds = |(tier, times): (String, Vec<f64>)| {
        let handicap = if Some(&tier) == present.as_ref() { 1.0 } else { LEAD };
        (handicap * times.iter().sum::<f64>() / times.len() as f64, tier)
    };
    let fastest = tiers.into_iter().map(seconds).min_by(|a, b| a.0.total_cmp(&b.0));
    fastest.map(|(_, tier)| tier).or_else(|| present.clone())
}
