//! Drains. The store holds only that a drive is draining or failing. From that, rounds plan what
//! is left again and again, so a drain outlasts failed jobs, changes of leader and a lack of room.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

use ballast_model::ids::DriveId;
use ballast_model::policy::Mode;
use tokio::time::Instant;

use super::changes::ChangeLog;
use super::recovery::orphans::Orphans;
use super::{Refusal, Subject, maintenance};
use crate::state::intent::{Change, DriveRecord, Intent, Origin};
use crate::state::observed::Observations;

/// How long a drain waits after a round that could move nothing.
const BLOCKED_PAUSE: Duration = Duration::from_secs(3);
/// How long it waits after one of its jobs failed or was cancelled.
const FAILED_PAUSE: Duration = Duration::from_secs(30);

/// A drain counts as blocked after this many rounds that found nothing to move.
const IDLE_ROUNDS: u32 = 3;

/// A drain, as of the last survey.
#[derive(Debug, Default)]
pub(crate) struct Drain {
    /// Volumes with pages or their home on the drive.
    pub remaining_volumes: u32,
    /// The drive is known to hold nothing.
    pub empty: bool,
    /// Why nothing is moving.
    pub blocked: Option<String>,
    not_before: Option<Instant>,
    /// Rounds in a row that found nothing to move.
    idle_rounds: u32,
}

/// Whether a drive is to be emptied: because an operator has asked, or because it is failing.
fn is_to_drain(drive: &DriveRecord, mode: Mode) -> bool {
    let by_itself = drive.failing.is_some() && !drive.drain_declined && mode != Mode::Paused;
    drive.retired.is_none() && (drive.draining || by_itself)
}

/// Records that an operator wants a drive drained, or no longer does.
pub fn set_draining(intent: &Intent, id: DriveId, draining: bool) -> Result<Change, Refusal> {
    let (old, name) = (&intent.drives()[&id], intent.drive_name(id));
    if old.retired.is_some() {
        return Err(Refusal::Conflict(format!("the drive {name} has been retired")));
    }
    if old.draining && intent.is_draining_node(&old.node) {
        return maintenance::drain_separately(intent, id, draining);
    }
    let drain_declined = !draining && old.failing.is_some();
    let drive = DriveRecord { draining, drain_declined, ..old.clone() };
    if drive == *old {
        return Ok(Change::default());
    }
    let mut change = Change::of_drive(id, drive);
    let jobs = intent.active_jobs().filter(|(_, job)| draining && intent.fills(job, id));
    intent.cancel(&mut change, jobs, &format!("{name} is draining"));
    Ok(change)
}

/// The drains under way.
#[derive(Default)]
pub(crate) struct Drains(BTreeMap<DriveId, Drain>);

impl Drains {
    pub fn get(&self, drive: DriveId) -> Option<&Drain> {
        self.0.get(&drive)
    }

    pub(super) fn is_drained(&self, drive: DriveId) -> bool {
        self.get(drive).is_some_and(|drain| drain.empty)
    }

    /// Adds the cancellation of the jobs of each drain that `change` ends.
    pub(super) fn cancel_ended(&self, intent: &Intent, change: &mut Change) {
        let mode = change.cluster.as_ref().unwrap_or(intent.cluster()).policy.mode;
        for id in self.0.keys() {
            let Some(drive) = change.drives.get(id).or(intent.drives().get(id)) else { continue };
            if is_to_drain(drive, mode) {
                continue;
            }
            let detail = format!("{} is no longer draining", drive.full_name());
            let jobs =
                intent.active_jobs().filter(|(_, job)| intent.origin(job) == Origin::Drain(*id));
            intent.cancel(change, jobs, &detail);
        }
    }

    /// Begins and ends drains as the drives' records and the mode now say. Returns whether any began.
    pub(super) fn follow(&mut self, intent: &Intent, changes: &mut ChangeLog) -> bool {
        let (drains, mode) = (&mut self.0, intent.policy().mode);
        let is_wanted = |id: &DriveId| is_to_drain(&intent.drives()[id], mode);
        changes
            .note(drains.extract_if(.., |id, _| !is_wanted(id)).map(|(id, _)| Subject::Drive(id)));
        let before = drains.len();
        for &id in intent.drives().iter().filter(|it| is_to_drain(it.1, mode)).map(|it| it.0) {
            drains.entry(id).or_default();
        }
        drains.len() > before
    }

    /// Counts what each draining drive still holds, in one pass over the volumes.
    pub(super) fn survey(
        &mut self,
        intent: &Intent,
        observations: &Observations,
        orphans: &Orphans,
        changes: &mut ChangeLog,
    ) {
        let drains = &mut self.0;
        if drains.is_empty() {
            return;
        }
        changes.note(drains.keys().copied().map(Subject::Drive));
        drains.values_mut().for_each(|drain| drain.remaining_volumes = 0);
        let mut all_seen = true;
        for id in intent.living_replicas() {
            let seen = observations.volume(id);
            // An owner that is away may have put pages anywhere since it last reported.
            all_seen &= observations.served_volume(id).is_some() || orphans.has_no_pages(id);
            let held = seen.into_iter().flat_map(|volume| volume.drives());
            let home = intent.replicas()[&id].home.iter().copied();
            let drives = held.chain(home).filter(|drive| drains.contains_key(drive));
            for drive in drives.collect::<BTreeSet<_>>() {
                drains.entry(drive).and_modify(|drain| drain.remaining_volumes += 1);
            }
        }
        for (&id, drain) in drains {
            // A failing drive may be unable to clear the labels of pages that have left it.
            let sound = intent.drives()[&id].failing.is_none();
            let used_slots = observations.drive(intent, id).map(|drive| drive.used_slots);
            let used_slots = used_slots.filter(|&used| sound || used == 0);
            drain.empty =
                drain.remaining_volumes == 0 && used_slots.map_or(all_seen, |used| used == 0);
        }
    }

    /// The draining drive that has waited longest for a round, among those with no job.
    pub(super) fn due(&self, intent: &Intent) -> Option<DriveId> {
        let origins = intent.active_jobs().map(|(_, job)| intent.origin(job));
        let busy: HashSet<_> = origins
            .filter_map(|origin| if let Origin::Drain(drive) = origin { Some(drive) } else { None })
            .collect();
        let due = self.0.iter().filter(|(id, drain)| {
            !drain.empty
                && !busy.contains(id)
                && drain.not_before.is_none_or(|at| at <= Instant::now())
        });
        due.min_by_key(|(_, drain)| drain.not_before).map(|(&id, _)| id)
    }

    /// Notes whether a drain's round started jobs, or why it could not.
    pub(super) fn note_round(
        &mut self,
        intent: &Intent,
        drive: DriveId,
        started: Result<bool, Refusal>,
    ) {
        let others_run = intent.active_jobs().len() > 0;
        let Some(drain) = self.0.get_mut(&drive) else { return };
        let pause = if matches!(started, Ok(true)) { Duration::ZERO } else { BLOCKED_PAUSE };
        drain.not_before = Some(Instant::now() + pause);
        // Slots are released a moment after their job ends, and other jobs may be emptying the
        // drive, so one round with nothing to move is no sign of trouble.
        let idle = matches!(started, Ok(false)) && !others_run;
        drain.idle_rounds = if idle { drain.idle_rounds.saturating_add(1) } else { 0 };
        drain.blocked = match started {
            Err(refusal) => Some(refusal.to_string()),
            Ok(_) => (drain.idle_rounds > IDLE_ROUNDS).then(|| {
                "it holds slots that no online volume names; their owner is offline, or has yet \
                 to release them"
                    .to_owned()
            }),
        };
    }

    pub(super) fn pause(&mut self, drive: DriveId, why: String) {
        if let Some(drain) = self.0.get_mut(&drive) {
            (drain.blocked, drain.not_before) = (Some(why), Some(Instant::now() + FAILED_PAUSE));
        }
    }

    /// Ends a drain's pause, and forgets its last survey.
    pub(super) fn restart(&mut self, drive: DriveId) {
        self.0.entry(drive).and_modify(|drain| *drain = Drain::default());
    }
}
