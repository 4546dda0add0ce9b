//! Tells a gain that is real from one that is an accident of the last measurement.
//!
//! Every volume's load is taken to be uncertain. A change is tried again with each load pushed
//! the way that hurts it, and is worth making only if it still gains. A change that passes lowers
//! the objective under the true load as well, so jitter cannot make a later plan reverse it.

use std::collections::BTreeMap;

use super::cluster::Cluster;
use super::facts::Facts;
use crate::load::Load;
use crate::queueing::Demand;

/// How far any one volume's load may be from its reading.
const JITTER: f64 = 0.2;

/// How many volumes are taken to be off by the whole jitter at once.
#[derive(Debug, Clone, Copy)]
pub(super) enum Doubt {
    /// A few. Errors are independent, so they mostly cancel.
    Few,
    /// All. A search through many placements finds the one that the errors flatter most.
    All,
}

/// Which volumes load some drives, and by how much.
pub(super) struct Tenants(Vec<(usize, Vec<(usize, Load)>)>);

impl Tenants {
    pub fn of(cluster: &Cluster, drives: impl IntoIterator<Item = usize>) -> Self {
        let tenants = |drive: usize| {
            let share = |&volume: &usize| {
                let layout = &cluster.layouts[volume];
                Some((volume, layout.pieces[layout.position(drive)?].share))
            };
            (drive, cluster.drives[drive].volumes.iter().filter_map(share).collect())
        };
        Self(drives.into_iter().map(tenants).collect())
    }

    fn demand(
        facts: &Facts,
        drive: usize,
        tenants: &[(usize, Load)],
        scale: impl Fn(usize) -> f64,
    ) -> Vec<Demand> {
        let mut sums = vec![Demand::default(); facts.intervals];
        for (volume, share) in tenants {
            let demands =
                facts.demands(*volume, &(*share * scale(*volume)), drive).collect::<Vec<_>>();
            sums.iter_mut().zip(demands).for_each(|(sum, demand)| *sum = *sum + demand);
        }
        sums
    }

    /// The drives' part of the objective, with each volume's load scaled.
    fn outstanding(&self, facts: &Facts, scale: impl Fn(usize) -> f64) -> f64 {
        let on_drive = |(drive, tenants): &(usize, Vec<_>)| {
            let demand = Self::demand(facts, *drive, tenants, &scale);
            demand.iter().map(|d| d.in_system(facts.drives[*drive].foreign)).sum::<f64>()
        };
        self.0.iter().map(on_drive).sum::<f64>() / facts.intervals as f64
    }

    /// Adds to `slopes` how fast that part grows with each volume's load, times `sign`.
    fn add_slopes(&self, facts: &Facts, sign: f64, slopes: &mut BTreeMap<usize, f64>) {
        const NUDGE: f64 = 1e-3;
        for (drive, tenants) in &self.0 {
            let foreign = facts.drives[*drive].foreign;
            let sums = Self::demand(facts, *drive, tenants, |_| 1.0);
            let base: f64 = sums.iter().map(|sum| sum.in_system(foreign)).sum();
            for (volume, share) in tenants {
                let nudged = sums.iter().zip(facts.demands(*volume, share, *drive));
                let nudged: f64 =
                    nudged.map(|(&sum, d)| (sum + d * NUDGE).in_system(foreign)).sum();
                *slopes.entry(*volume).or_default() += sign * (nudged - base);
            }
        }
    }
}

/// What is left of `gain`, the gain of going from `before` to `after`, under adverse load.
pub(super) fn assured_gain(
    facts: &Facts,
    before: &Tenants,
    after: &Tenants,
    gain: f64,
    doubt: Doubt,
) -> f64 {
    let mut slopes = BTreeMap::new();
    before.add_slopes(facts, 1.0, &mut slopes);
    after.add_slopes(facts, -1.0, &mut slopes);
    let length = slopes.values().map(|slope| slope * slope).sum::<f64>().sqrt();
    if length == 0.0 {
        return gain;
    }
    let reach = match doubt {
        Doubt::Few => 2.0,
        Doubt::All => slopes.len() as f64,
    };
    let adverse = |volume| 1.0 - JITTER * (reach * slopes[&volume] / length).clamp(-1.0, 1.0);
    let nominal = before.outstanding(facts, |_| 1.0) - after.outstanding(facts, |_| 1.0);
    gain - nominal + before.outstanding(facts, adverse) - after.outstanding(facts, adverse)
}

/// The same for two whole states of a cluster.
pub(super) fn assured_gain_between(before: &Cluster, after: &Cluster, doubt: Doubt) -> f64 {
    let drives = || changed_drives(before, after);
    let gain = before.objective() - after.objective();
    assured_gain(
        before.facts,
        &Tenants::of(before, drives()),
        &Tenants::of(after, drives()),
        gain,
        doubt,
    )
}

/// The drives whose load differs between two states of a cluster.
pub(super) fn changed_drives(before: &Cluster, after: &Cluster) -> impl Iterator<Item = usize> {
    (0..before.drives.len()).filter(move |&drive| {
        let [was, is] = [before, after].map(|cluster| cluster.drives[drive].reading.outstanding);
        (was - is).abs() > was * super::cluster::ROUNDING
    })
}
