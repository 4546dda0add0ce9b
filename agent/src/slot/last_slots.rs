//! Settles who gets a drive's last free slots: a first write comes before a copy.
//!
//! A page that is being copied takes two slots, so a pool can look full although it is not. The
//! holder therefore tells whoever it refuses that a copy is under way, and a first write then waits
//! for the copy's old slot. Meanwhile, the drives that refused the write start no further copy.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::{DriveId, SlotIndex};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::drive::{Content, Drive, DriveError, Fill, Label};

/// How long a drive that has refused a first write keeps its free slots for that write's next try.
const KEPT_FOR_HOST: Duration = Duration::from_millis(500);

/// How long after its seal a copy may still have to be committed, and to free its old slot.
const COMMIT_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct LastSlots(Mutex<BTreeMap<DriveId, Demand>>);

#[derive(Default)]
struct Demand {
    /// The slots that were reserved for copies. Some may have been sealed or released since.
    copies: Vec<(SlotIndex, Label)>,
    /// Shared with each copy whose slot is still being labelled.
    reserving: Arc<()>,
    last_seal: Option<Instant>,
    last_refused_write: Option<Instant>,
}

impl Demand {
    fn forget_ended_copies(&mut self, drive: &Drive) {
        self.copies.retain(|&(index, label)| {
            drive.contents([index.0].into_iter()) == [(index, Content::Unsealed(label))]
        });
    }
}

fn is_within(time: Duration, moment: Option<Instant>) -> bool {
    moment.is_some_and(|moment| moment.elapsed() < time)
}

impl LastSlots {
    fn with<T>(&self, drive: &Drive, look: impl FnOnce(&mut Demand) -> T) -> T {
        look(self.0.lock().entry(drive.id()).or_default())
    }

    pub async fn reserve(
        &self,
        drive: &Drive,
        label: Label,
        fill: Fill,
    ) -> Result<SlotIndex, DriveError> {
        let is_copy = fill == Fill::Copy;
        if is_copy && self.with(drive, |it| is_within(KEPT_FOR_HOST, it.last_refused_write)) {
            return Err(DriveError::Full { drive: drive.name().clone() });
        }
        let _reserving = is_copy.then(|| self.with(drive, |it| Arc::clone(&it.reserving)));
        let reserved = drive.reserve(label, fill).await;
        match reserved {
            Ok(index) if is_copy => self.with(drive, |demand| {
                demand.forget_ended_copies(drive);
                demand.copies.push((index, label));
            }),
            Err(DriveError::Full { .. }) if !is_copy => {
                self.with(drive, |demand| demand.last_refused_write = Some(Instant::now()));
            }
            _ => {}
        }
        reserved
    }

    pub fn note_seal(&self, drive: &Drive) {
        self.with(drive, |demand| demand.last_seal = Some(Instant::now()));
    }

    /// Whether a page that has a slot here may still have its old slot too.
    pub fn is_copy_under_way(&self, drive: &Drive) -> bool {
        self.with(drive, |demand| {
            demand.forget_ended_copies(drive);
            Arc::strong_count(&demand.reserving) > 1
                || !demand.copies.is_empty()
                || is_within(COMMIT_TIME, demand.last_seal)
        })
    }
}
