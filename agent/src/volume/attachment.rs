//! A volume's attachment on its owner.
//!
//! A new one turns requests away as soon as it is noted. It is in force once those that were let
//! in before have ended, which a moment with no request in flight proves.

use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::{Frozen, Serving, Volume};
use crate::store::Change;
use crate::types::{Attachment, Revision, Via};

/// How long requests are held back for that moment. One that waits for a dead node must not stop
/// the others, so each try is short, and is followed by a longer pause. Both double.
const FIRST_HOLD: Duration = Duration::from_millis(100);
const LONGEST_HOLD: Duration = Duration::from_secs(2);
const PAUSE_PER_HOLD: u32 = 4;

impl Volume {
    pub fn attachment(&self) -> Attachment {
        self.state.lock().record.attachment.clone()
    }

    pub fn attachment_in_force(&self) -> Revision {
        Revision(self.attachment_in_force.load(Ordering::Relaxed))
    }

    pub fn access_in_force(&self) -> u64 {
        self.access_in_force.load(Ordering::Relaxed)
    }

    /// Returns whether the attachment is news. Later requests and handovers then have it.
    pub fn note_attachment(&self, attachment: &Attachment) -> bool {
        let noted = &mut self.state.lock().record.attachment;
        let is_newer = noted.advance_to(attachment);
        self.attachment_noted.store(noted.version(), Ordering::Relaxed);
        is_newer
    }

    /// Brings the attachment that was noted into force. Must run to its end.
    pub async fn enforce_attachment(&self) {
        let (wanted, mut hold) = (self.attachment().version(), FIRST_HOLD);
        let twice_the_timeout = self.env.slots.deadline_from(self.env.slots.deadline());
        let frozen = loop {
            // Slow requests that it admits can overlap for good, and only a full wait ends that.
            if Instant::now() >= twice_the_timeout {
                break self.freeze().await;
            }
            if let Ok(frozen) = timeout(hold, self.freeze()).await {
                break frozen;
            }
            sleep(hold * PAUSE_PER_HOLD).await;
            hold = LONGEST_HOLD.min(hold * 2);
            // A later attachment has a task of its own.
            if self.attachment().version() > wanted {
                return;
            }
        };
        if let Some(mut frozen) = frozen {
            frozen.enforce_attachment().await;
        }
    }
}

impl Frozen<'_> {
    /// Stores the attachment that was noted, and brings it into force.
    pub async fn enforce_attachment(&mut self) {
        let (volume, record) = (self.volume, self.volume.record());
        let mut attachment = self.gate.attachment.clone();
        if attachment.advance_to(&record.attachment) {
            volume.env.store.commit(vec![Change::Volume(volume.id, Some(record))]).await;
            volume.attachment_in_force.store(attachment.revision.0, Ordering::Relaxed);
            volume.access_in_force.store(attachment.access.revision, Ordering::Relaxed);
            self.gate.attachment = attachment;
            volume.env.cluster.leader.request_report();
        }
    }
}

impl Serving<'_> {
    /// The attachment that rules a client's request out, if one does.
    pub fn objection(&self, via: Via<'_>) -> Option<Attachment> {
        let in_force = &self.gate.attachment;
        let is_latest = self.volume.attachment_noted.load(Ordering::Relaxed) == in_force.version();
        if is_latest && in_force.admits(via) {
            return None;
        }
        // The next node waits until the last one's requests have ended, or they could land on its own.
        [self.volume.attachment(), in_force.clone()].into_iter().find(|it| !it.admits(via))
    }
}
