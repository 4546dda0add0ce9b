//! Leaves out the steps that make a replica faster and no client any faster.
//!
//! A write waits for its slowest replica, so of two steps that together gain, the first may gain
//! nothing. The searches therefore lower the response of every replica, and their steps are judged
//! for clients only at the end, each with all the others made. The round is then planned again
//! without the volumes whose steps were futile.

use super::cluster::Cluster;
use super::draft::{Draft, Limits};
use super::facts::Facts;
use super::index::VolumeIndex;
use super::why_empty;
use crate::plan::{Aim, Plan, Rejected, Rejection, Step, StepKind};
use crate::policy::Tiering;

/// How often one round is planned at most.
const MAX_ATTEMPTS: usize = 3;
/// A step is futile if clients get less than this share of what it saves replicas.
const LEAST_SHARE: f64 = 0.01;
/// How many futile promotions a plan lists. Balancing lists its own moves.
const MAX_NOTES: usize = 3;

/// Plans a round. `extend` adds steps to a draft, and gives the best that it left out.
pub(super) fn plan_without(
    mut facts: Facts,
    limits: Limits,
    extend: impl Fn(&mut Draft) -> Vec<Rejected>,
) -> Plan {
    let (mut notes, mut attempts) = (Vec::new(), 0);
    loop {
        attempts += 1;
        let mut draft = Draft::new(Cluster::new(&facts), limits);
        let start = (!facts.replica_sets.is_empty()).then(|| draft.clone());
        let mut rejected = extend(&mut draft);
        if let Some(start) = start {
            let is_harmful = is_harmful(&draft, &start);
            // A limit may have left the second step of a pair to the next plan.
            let is_cut_short = rejected.iter().any(|it| {
                matches!(
                    it.reason,
                    Rejection::StepLimit | Rejection::ByteLimit | Rejection::CopyWindow
                )
            });
            if attempts < MAX_ATTEMPTS && (is_harmful || !is_cut_short) {
                let futile = futile_volumes(&mut draft, &start.cluster, &mut notes);
                if !futile.is_empty() {
                    futile.into_iter().for_each(|volume| facts.volumes[volume].is_futile = true);
                    continue;
                }
            }
            if is_harmful {
                let gain_ms = start.response_ms() - draft.response_ms();
                notes.push(no_gain(
                    "take the steps that would speed up single replicas".into(),
                    gain_ms,
                ));
                (draft, rejected) = (start, Vec::new());
            }
            rejected.append(&mut notes);
        }
        let why = why_empty(&draft, rejected.first());
        return draft.finish(rejected, || why);
    }
}

/// Whether a step must make clients faster. `watermark` moves pages by its thresholds instead.
fn is_for_speed(facts: &Facts, step: &Step) -> bool {
    let moves_pages = matches!(step.kind, StepKind::Promote | StepKind::Demote);
    step.aim == Aim::Speed && !(moves_pages && facts.policy.tiering == Tiering::Watermark)
}

/// Whether the steps that are for speed leave clients slower.
fn is_harmful(draft: &Draft, start: &Draft) -> bool {
    let steps = draft.steps.iter().filter(|step| is_for_speed(draft.cluster.facts, step));
    let losses = steps.map(|step| step.predicted.after_ms - step.predicted.before_ms);
    draft.response_ms() > start.response_ms() && losses.sum::<f64>() > 0.0
}

/// The volumes that could go back to where they were at the `start` at no loss to clients.
fn futile_volumes(
    draft: &mut Draft,
    start: &Cluster,
    notes: &mut Vec<Rejected>,
) -> Vec<VolumeIndex> {
    let (facts, mut futile) = (start.facts, Vec::new());
    for position in 0..draft.steps.len() {
        let (step, volumes) = (&draft.steps[position], draft.step_volumes[position].clone());
        if !is_for_speed(facts, step) || step.kind == StepKind::Demote {
            continue;
        }
        let note = (step.kind == StepKind::Promote).then(|| format!("promote {}", step.tasks[0]));
        let back = volumes.iter().map(|&volume| (volume, start.layouts[volume].clone()));
        let (before, after) = (draft.response, draft.response_with(back.collect()));
        let saved_ms = after.replica_ms - before.replica_ms;
        let gain_ms = after.client_ms - before.client_ms;
        if saved_ms > 0.0 && gain_ms < LEAST_SHARE * saved_ms {
            futile.extend(volumes);
            notes.extend(note.filter(|_| notes.len() < MAX_NOTES).map(|it| no_gain(it, gain_ms)));
        }
    }
    futile
}

fn no_gain(candidate: String, gain_ms: f64) -> Rejected {
    Rejected { candidate, gain_ms, reason: Rejection::NoGain, wait_seconds: None }
}
