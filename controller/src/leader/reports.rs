//! Turns what an agent reports of its drives and volumes into changes of their records.
//!
//! A report that says what the store already holds writes nothing. One whose change cannot be
//! stored is not lost: the next report says the same.

use ballast_model::history::Mark;
use ballast_model::ids::DriveId;
use ballast_model::name::{MAX_NAME_BYTES, Name};

use super::added_drives::Expected;
use super::problems::{About, Kind, Problem, Problems, Severity, VolumeSample};
use super::recovery::{failing, withheld};
use super::{kept, volatile};
use crate::host;
use crate::state::intent::{Change, DriveRecord, Intent, Phase, ReplicaRecord, Retired};
use crate::state::observed::{Observations, Presence};
use crate::wire::{DriveReport, VolumeReport};

/// An agent of format 2 withholds another node's drive until it is granted. One of format 1
/// reports it, and may have it if it has no history and its old node is known not to have it.
pub fn may_claim(
    intent: &Intent,
    observations: &Observations,
    expected: &Expected,
    problems: &mut Problems,
    node: &Name,
    drive: &DriveReport,
) -> bool {
    let retired = intent.drives().get(&drive.id).and_then(|known| known.retired);
    let was_added = || drive.returning || expected.contains(node, &drive.name);
    if retired.is_some_and(|held| held == Retired::WithPages || !was_added()) {
        return false;
    }
    let Some(known) = intent.drives().get(&drive.id).filter(|known| known.node != *node) else {
        return true;
    };
    if observations.drive(intent, drive.id).is_some() {
        let message = withheld::duplicate_drive_problem(node, &drive.name, known);
        problems.note(withheld::refused(node, &drive.name, &message));
        return false;
    }
    retired.is_some()
        || (known.mark == Mark::default() && observations.presence(&known.node) == Presence::Online)
}

/// The drives' new records, and the end of the jobs that must no longer fill those drives.
pub fn drive_changes(intent: &Intent, node: &Name, drives: &[DriveReport]) -> Change {
    let mut change = Change::default();
    for drive in drives {
        let known = intent.drives().get(&drive.id);
        // A drive that was removed and is added again starts afresh.
        let is_back = intent.is_retired(drive.id);
        let clearances = known.map_or(0, |known| known.clearances.wrapping_add(is_back.into()));
        let grant = known.map_or(0, |known| known.grant);
        let known = known.filter(|_| !is_back);
        // A report from before a clearance must not undo it.
        let reported = || drive.failing.clone().filter(|_| drive.clearances == clearances);
        let record = DriveRecord {
            node: node.clone(),
            name: drive.name.clone(),
            tier: drive.tier.clone(),
            emulation: drive.emulation.clone(),
            volatile: drive.volatile,
            drain_declined: known.is_some_and(|known| known.drain_declined),
            total_slots: drive.total_slots,
            draining: known.is_some_and(|known| known.draining) || intent.is_draining_node(node),
            relieved: known.and_then(|known| known.relieved),
            promoted: known.map(|known| known.promoted.clone()).unwrap_or_default(),
            failing: known.and_then(|known| known.failing.clone()).or_else(reported),
            clearances,
            retired: None,
            mark: known.map(|known| known.mark).unwrap_or_default(),
            grant,
        };
        if known == Some(&record) {
            continue;
        }
        if let Some(&replaced) = intent.drive_names().get(&record.full_name())
            && drives.iter().all(|drive| drive.id != replaced)
        {
            displace_drive(intent, replaced, &mut change);
        }
        change.drives.insert(drive.id, record);
    }
    failing::stop_filling(intent, &mut change);
    volatile::stop_filling(intent, &mut change);
    change
}

/// Adds what a report says that is newer than the record, and returns whether it is from the
/// volume's owner.
pub fn follow_owner(
    intent: &Intent,
    problems: &mut Problems,
    node: &Name,
    report: &VolumeReport,
    change: &mut Change,
) -> bool {
    let Some(known) = intent.replicas().get(&report.id) else {
        let problem = Problem::new(
            Kind::VolumeUnknown,
            Severity::Warning,
            About::Node(node.clone()),
            format!("node {node} owns a volume that the store does not know"),
            "its data is left alone",
        );
        problems.note(problem.affecting(VolumeSample::default()).helped_by("ballast check"));
        return false;
    };
    let handed_over = report.owner_epoch > known.owner_epoch;
    let from_owner =
        handed_over || (report.owner_epoch == known.owner_epoch && known.owner == *node);
    if from_owner && known.phase == Phase::Deleting && report.written_after_deletion {
        return kept::revive(intent, node, report, change);
    }
    if !from_owner || known.phase == Phase::Deleting {
        return false;
    }
    let rehomed = report.home_revision > known.home_revision
        && report.home.iter().all(|drive| intent.drives().contains_key(drive));
    if !handed_over && !rehomed && known.phase == Phase::Active {
        return true;
    }
    let mut volume = ReplicaRecord {
        phase: Phase::Active,
        owner: node.clone(),
        owner_epoch: report.owner_epoch,
        ..known.clone()
    };
    if rehomed {
        let now = Some(host::now());
        (volume.home, volume.home_revision) = (report.home.to_vec(), report.home_revision);
        volume.moved = now;
        for left in known.home.iter().filter(|drive| !report.home.contains(drive)) {
            let drive = DriveRecord { relieved: now, ..intent.drives()[left].clone() };
            change.drives.insert(*left, drive);
        }
    }
    change.replicas.insert(report.id, Some(volume));
    true
}

/// Frees the name of a drive that was replaced. It keeps its record, since pages may still be
/// mapped to it.
pub(super) fn displace_drive(intent: &Intent, id: DriveId, change: &mut Change) {
    let old = intent.drives()[&id].clone();
    let name = displaced_name(&old.name, &id.to_string());
    change.drives.insert(id, DriveRecord { name, ..old });
}

/// The old name with the start of the drive's ID after it.
pub(super) fn displaced_name(old: &Name, id: &str) -> Name {
    let renamed = format!("{:.*}.{id:.8}", MAX_NAME_BYTES - 9, old.as_str());
    renamed.parse().unwrap_or_else(|_| old.clone())
}
