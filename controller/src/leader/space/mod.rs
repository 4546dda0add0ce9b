//! Sets what thin volumes were promised against what the drives hold.
//!
//! `limit` refuses calls that promise too much, and `growth` measures how fast volumes are written.
//! A replica counts in the tier of its home's first drive.

mod growth;
mod limit;
mod problems;

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use self::growth::Growth;
pub(super) use self::limit::{require_plausible_growth, require_within_limit};
use super::problems::VolumeSample;
use crate::state::intent::Intent;
use crate::state::observed::Observations;

/// A survey looks at every replica, so a large cluster rests this much longer for each.
const REST_PER_REPLICA: Duration = Duration::from_micros(100);
const LEAST_REST: Duration = Duration::from_secs(1);
/// Up to this many replicas, a read gets a survey of its own.
const MAX_REPLICAS_FOR_FRESH_SURVEY: usize = 3_000;

/// The cluster's space at one moment.
#[derive(Debug, Clone, Default)]
pub(crate) struct Survey {
    /// What counts against the overcommit limit: see [`limit::provisioned_bytes`].
    pub provisioned_bytes: u64,
    pub overcommit_limit: Option<f64>,
    pub tiers: BTreeMap<String, Tier>,
}

/// The space of the drives of one tier that are not retired.
#[derive(Debug, Clone, Default)]
pub(crate) struct Tier {
    pub capacity_bytes: u64,
    /// On the drives that are online.
    pub used_bytes: u64,
    /// The capacity of the other drives.
    pub offline_bytes: u64,
    /// What new pages can take.
    pub free_bytes: u64,
    /// The sizes of the replicas whose home is here.
    pub provisioned_bytes: u64,
    /// What those replicas have yet to write.
    unwritten_bytes: u64,
    /// The volumes of those replicas that are not written in full.
    thin_volumes: VolumeSample,
    /// `None` until this leader has watched for long enough.
    pub growth_bytes_per_second: Option<f64>,
}

impl Tier {
    /// `None` if its volumes do not grow or would fit when written in full, or no drive is online.
    pub fn full_in_seconds(&self) -> Option<f64> {
        let rate = self.growth_bytes_per_second.filter(|&rate| rate > 0.0)?;
        let may_fill =
            self.unwritten_bytes > self.free_bytes && self.offline_bytes < self.capacity_bytes;
        may_fill.then(|| self.free_bytes as f64 / rate)
    }
}

impl Survey {
    pub fn sum(&self, bytes: impl Fn(&Tier) -> u64) -> u64 {
        self.tiers.values().map(bytes).fold(0, u64::saturating_add)
    }
}

/// The latest survey, and the growth that the surveys have shown.
#[derive(Default)]
pub(super) struct Space {
    growth: Growth,
    latest: Survey,
    rests_until: Option<Instant>,
}

impl Space {
    /// Takes a survey, if one is due.
    pub fn follow(&mut self, intent: &Intent, observations: &Observations) {
        let now = Instant::now();
        if self.rests_until.is_none_or(|until| now >= until) {
            let rest = LEAST_REST + REST_PER_REPLICA * intent.replicas().len() as u32;
            self.rests_until = Some(now + rest);
            self.growth.record(intent, observations, now);
            self.latest = self.survey(intent, observations);
        }
    }

    /// A second or so old.
    pub fn latest(&self) -> &Survey {
        &self.latest
    }

    /// As it is now, unless the cluster is too large to look at for each read.
    pub fn current(&self, intent: &Intent, observations: &Observations) -> Survey {
        match intent.replicas().len() <= MAX_REPLICAS_FOR_FRESH_SURVEY {
            true => self.survey(intent, observations),
            false => self.latest.clone(),
        }
    }

    fn survey(&self, intent: &Intent, observations: &Observations) -> Survey {
        let page_bytes = intent.cluster().page_size.bytes();
        let bytes = |slots: u32| u64::from(slots) * page_bytes;
        let add = |sum: &mut u64, more: u64| *sum = sum.saturating_add(more);
        let mut tiers = BTreeMap::<String, Tier>::new();
        for (&id, drive) in intent.drives().iter().filter(|(_, drive)| drive.retired.is_none()) {
            let tier = tiers.entry(drive.tier.clone()).or_default();
            add(&mut tier.capacity_bytes, bytes(drive.total_slots));
            let Some(seen) = observations.drive(intent, id) else {
                add(&mut tier.offline_bytes, bytes(drive.total_slots));
                continue;
            };
            add(&mut tier.used_bytes, bytes(seen.used_slots));
            if !drive.draining && drive.failing.is_none() {
                let taken = seen.used_slots.saturating_add(seen.unbacked_slots);
                add(&mut tier.free_bytes, bytes(drive.total_slots.saturating_sub(taken)));
            }
        }
        let mut thin_in = Vec::new();
        for (name, &volume) in intent.volume_names() {
            thin_in.clear();
            for (id, replica) in intent.replicas_of(volume) {
                let Some(home) = intent.drives().get(&replica.home[0]) else { continue };
                let Some(tier) = tiers.get_mut(&home.tier) else { continue };
                let pages = observations.volume(id).map_or(0, |seen| seen.allocated_pages());
                let unwritten = replica.size_bytes.saturating_sub(pages.saturating_mul(page_bytes));
                add(&mut tier.provisioned_bytes, replica.size_bytes);
                add(&mut tier.unwritten_bytes, unwritten);
                if unwritten > 0 && !thin_in.contains(&&home.tier) {
                    thin_in.push(&home.tier);
                    tier.thin_volumes.add(name);
                }
            }
        }
        for (name, tier) in &mut tiers {
            let pages = self.growth.pages_per_second(name);
            tier.growth_bytes_per_second = pages.map(|pages| pages * page_bytes as f64);
        }
        Survey {
            provisioned_bytes: limit::provisioned_bytes(intent).try_into().unwrap_or(u64::MAX),
            overcommit_limit: intent.policy().overcommit_limit,
            tiers,
        }
    }
}
