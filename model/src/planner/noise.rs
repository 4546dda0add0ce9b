//! Tells a gain that is real from one that is an accident of the last measurement.
//!
//! Every volume's load is taken to be uncertain. A change is tried again with each load pushed
//! the way that hurts it, and is worth starting only if it still gains. Once drives are being
//! rearranged, a step need only gain more than the prediction's own error. That gap is the
//! hysteresis: a plan ends so far inside the band that jitter seldom carries the cluster out of it.

use std::collections::BTreeMap;

use super::cluster::{Applied, Cluster, ROUNDING};
use super::facts::Facts;
use super::index::{DriveIndex, VolumeIndex};
use crate::load::Load;
use crate::queueing::Demand;

/// How far any one volume's load may be from its reading.
const JITTER: f64 = 0.2;
/// The same for a round trip, which swings with how busy both nodes' processors are.
const ROUND_TRIP_JITTER: f64 = 0.5;

/// A drive up to this busy stays clear of overload however its load jitters.
pub(super) const CALM_UTILIZATION: f64 = 0.7;

/// The fraction of what is at stake that a step must be sure to save, to disturb settled drives.
pub(super) const STARTING_GAIN: f64 = 0.1;
/// The same for a detour, once drives are disturbed. All of the cluster's response is at stake.
pub(super) const DETOUR_GAIN: f64 = 0.02;
/// How far a predicted response may be from the real one: the most that `make bench-prediction`
/// has measured.
pub(super) const PREDICTION_ERROR: f64 = 0.07;

/// What the last change's gain is measured against: the requests outstanding on its drives.
///
/// A volume that overloads any drive would make the rescue of its neighbours look like a small
/// gain, so that is bounded for a step that adds load only where there is plenty of capacity.
fn stake(cluster: &Cluster, applied: &Applied) -> f64 {
    const RESCUE_STAKE: f64 = 20.0;
    let is_rescue = applied.touched.iter().all(|(drive, before)| {
        cluster.peak_utilization(*drive) <= before.peak_utilization.max(CALM_UTILIZATION)
    });
    if is_rescue { applied.stake().min(RESCUE_STAKE) } else { applied.stake() }
}

/// What the last change must be sure to save to disturb settled drives, as a function of the
/// requests outstanding on them under adverse load.
///
/// Less load on a drive near overload shrinks the stake as much as the gain. Against the stake as
/// it was measured, the cure of an overload would look like noise.
pub(super) fn least_start(cluster: &Cluster, applied: &Applied) -> impl Fn(f64) -> f64 + use<> {
    let measured = stake(cluster, applied);
    move |adverse| STARTING_GAIN * measured.min(adverse)
}

/// The error in the predicted response of the requests on the last change's drives.
///
/// The errors of other drives are the same before and after, and cancel. So a step in a large
/// cluster need not stand out against the cluster's mean, which no single step could.
pub(super) fn prediction_error(cluster: &Cluster, applied: &Applied) -> f64 {
    let requests = applied.touched.iter().map(|(_, before)| before.requests).sum();
    error_of(cluster.facts, stake(cluster, applied), requests)
}

/// [`prediction_error`] for the drives on which two states of a cluster differ.
pub(super) fn prediction_error_between(before: &Cluster, after: &Cluster) -> f64 {
    let stats = changed_drives(before, after).map(|drive| &before.drives[drive].stats);
    stats.map(|stats| error_of(before.facts, stats.outstanding, stats.requests)).sum()
}

fn error_of(facts: &Facts, outstanding: f64, requests: f64) -> f64 {
    PREDICTION_ERROR * (outstanding + requests * facts.snapshot.handling_seconds)
}

/// How many volumes are taken to be off by the whole jitter at once.
#[derive(Debug, Clone, Copy)]
pub(super) enum Uncertainty {
    /// A few. Errors are independent, so they mostly cancel.
    Few,
    /// All. A search through many placements finds the one that the errors flatter most.
    All,
}

/// Which volumes load some drives, and by how much.
pub(super) struct DriveLoads(Vec<(DriveIndex, Vec<(VolumeIndex, Load)>)>);

impl DriveLoads {
    pub fn of(cluster: &Cluster, drives: impl IntoIterator<Item = DriveIndex>) -> Self {
        let loads = |drive: DriveIndex| {
            let share = |&volume: &VolumeIndex| {
                let layout = &cluster.layouts[volume];
                Some((volume, layout.pieces[layout.position(drive)?].share))
            };
            (drive, cluster.drives[drive].volumes.iter().filter_map(share).collect())
        };
        Self(drives.into_iter().map(loads).collect())
    }

    fn demand(
        facts: &Facts,
        drive: DriveIndex,
        loads: &[(VolumeIndex, Load)],
        scale: impl Fn(VolumeIndex) -> f64,
    ) -> Vec<Demand> {
        let mut sums = vec![Demand::default(); facts.intervals];
        for (volume, share) in loads {
            let demands =
                facts.demands(*volume, &(*share * scale(*volume)), drive).collect::<Vec<_>>();
            sums.iter_mut().zip(demands).for_each(|(sum, demand)| *sum = *sum + demand);
        }
        sums
    }

    /// The drives' part of the objective, with each volume's load scaled.
    fn outstanding(&self, facts: &Facts, scale: impl Fn(VolumeIndex) -> f64) -> f64 {
        let on_drive = |(drive, loads): &(DriveIndex, Vec<_>)| {
            let demand = Self::demand(facts, *drive, loads, &scale);
            demand.iter().map(|d| d.in_system(facts.drives[*drive].foreign)).sum::<f64>()
        };
        self.0.iter().map(on_drive).sum::<f64>() / facts.intervals as f64
    }

    /// Adds to `slopes` how fast a measure of the drives grows with each volume's load, times `sign`.
    fn add_slopes(
        &self,
        facts: &Facts,
        measure: Measure,
        sign: f64,
        slopes: &mut BTreeMap<VolumeIndex, f64>,
    ) {
        const NUDGE: f64 = 1e-3;
        for (drive, loads) in &self.0 {
            let foreign = facts.drives[*drive].foreign;
            let sums = Self::demand(facts, *drive, loads, |_| 1.0);
            let base: f64 = sums.iter().map(|sum| measure(sum, foreign)).sum();
            for (volume, share) in loads {
                let nudged = sums.iter().zip(facts.demands(*volume, share, *drive));
                let nudged: f64 =
                    nudged.map(|(&sum, d)| measure(&(sum + d * NUDGE), foreign)).sum();
                *slopes.entry(*volume).or_default() += sign * (nudged - base);
            }
        }
    }
}

/// How badly off a drive is in an interval, given its demand and its foreign utilization.
type Measure = fn(&Demand, f64) -> f64;

/// The objective shows which way hurts, except on an overloaded drive: there it is a straight line,
/// and hides that less load would end the overload. Squared utilization shows that.
const MEASURES: [Measure; 2] =
    [Demand::in_system, |demand, foreign| (demand.utilization + foreign).powi(2)];

/// Whether going from `before` to `after`, which gains `gain`, still gains enough under adverse
/// load. `least` gives what is enough from the requests outstanding before, under that same load.
pub(super) fn is_assured(
    facts: &Facts,
    [before, after]: [&DriveLoads; 2],
    gain: f64,
    uncertainty: Uncertainty,
    least: impl Fn(f64) -> f64,
) -> bool {
    let outstanding =
        |scale: &dyn Fn(VolumeIndex) -> f64| [before, after].map(|t| t.outstanding(facts, scale));
    let pushed = MEASURES.map(|measure| {
        let mut slopes = BTreeMap::new();
        before.add_slopes(facts, measure, 1.0, &mut slopes);
        after.add_slopes(facts, measure, -1.0, &mut slopes);
        let length =
            slopes.values().map(|slope| slope * slope).sum::<f64>().sqrt().max(f64::MIN_POSITIVE);
        let reach = match uncertainty {
            Uncertainty::Few => 2.0,
            Uncertainty::All => slopes.len() as f64,
        };
        let adverse = |volume| 1.0 - JITTER * (reach * slopes[&volume] / length).clamp(-1.0, 1.0);
        outstanding(&adverse)
    });
    let nominal = outstanding(&|_| 1.0);
    let on_network = gain - (nominal[0] - nominal[1]);
    let on_network = on_network - on_network.abs() * ROUND_TRIP_JITTER;
    // A push this large can overshoot into a gain, so the measured load must gain too.
    pushed.into_iter().chain([nominal]).all(|[was, is]| was - is + on_network > least(was))
}

/// [`is_assured`] for two whole states of a cluster, when every load may be off at once.
pub(super) fn is_assured_between(before: &Cluster, after: &Cluster, least: f64) -> bool {
    let drives = || changed_drives(before, after);
    let gain = before.objective() - after.objective();
    let loads = [before, after].map(|cluster| DriveLoads::of(cluster, drives()));
    is_assured(before.facts, loads.each_ref(), gain, Uncertainty::All, |_| least)
}

/// The drives whose load differs between two states of a cluster.
fn changed_drives(before: &Cluster, after: &Cluster) -> impl Iterator<Item = DriveIndex> {
    before.drives.indices().filter(move |&drive| {
        let [was, is] = [before, after].map(|cluster| cluster.drives[drive].stats.outstanding);
        (was - is).abs() > was * ROUNDING
    })
}

/// Whether going from one state to another adds load only to drives that stay calm. Nearer to
/// overload the objective is so steep that a search always finds a placement that fits the noise.
pub(super) fn loads_only_calm_drives(before: &Cluster, after: &Cluster) -> bool {
    before.drives.iter().zip(after.drives.iter()).all(|(was, is)| {
        is.stats.peak_utilization <= (was.stats.peak_utilization + ROUNDING).max(CALM_UTILIZATION)
    })
}
