//! Stamps drives as their data changes, and remembers each stamp in the data directory.
//!
//! A copy is found out if it lacks a stamp, so a stamp should follow every flush. But it costs a
//! read, a write and a commit. So a flush waits for its stamp only while flushes are rare, and
//! otherwise the stamp follows within a second.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use ballast_model::history::{History, Mark};
use ballast_model::ids::DriveId;
use ballast_model::name::Name;
use ballast_model::throttle::EventBudget;
use ballast_proto::node as wire;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::{Drives, Objection};
use crate::drive::{Class, Drive, DriveError, Stamp};
use crate::store::{Change, DriveMark};
use crate::types::DriveEpoch;

/// The longest that a stamp is put off.
const DELAY: Duration = Duration::from_secs(1);

/// Beyond a short burst, a stamp is made at once only this often.
const HURRY_INTERVAL: Duration = Duration::from_secs(10);

/// After this long, a stamp that any drive could take goes to the next drive.
const DRIVE_TIMEOUT: Duration = Duration::from_secs(2);

/// How long a stopping agent gives its last report to reach the leader, which confirms none.
const TIME_TO_REPORT: Duration = Duration::from_millis(100);

pub(super) fn node_hash(node: &Name) -> u64 {
    xxhash_rust::xxh3::xxh3_64(node.as_str().as_bytes())
}

/// The stamps of a node's drives.
pub(super) struct Stamps {
    began: Instant,
    /// As the data directory has them.
    marks: Mutex<BTreeMap<DriveId, DriveMark>>,
    stampers: Mutex<BTreeMap<DriveId, Arc<Stamper>>>,
    /// The data directory's step in the latest durable stamp on any drive.
    stamped_step: AtomicU64,
}

/// Stamps one open drive.
struct Stamper {
    drive: Drive,
    /// Locked while a stamp is made.
    history: tokio::sync::Mutex<History>,
    /// Counts the reasons for a stamp, and those that a stamp has answered.
    asked: AtomicU64,
    answered: AtomicU64,
    /// [`Drive::changes`] before the last stamp.
    stamped_changes: AtomicU64,
    budget: Mutex<EventBudget>,
}

impl Stamps {
    pub fn new(marks: BTreeMap<DriveId, DriveMark>) -> Self {
        let (stampers, stamped_step) = Default::default();
        Self { began: Instant::now(), marks: Mutex::new(marks), stampers, stamped_step }
    }

    pub(super) fn mark_of(&self, drive: DriveId) -> Option<DriveMark> {
        self.marks.lock().get(&drive).copied()
    }

    fn stamper(&self, drive: &Drive) -> Option<Arc<Stamper>> {
        self.stampers.lock().get(&drive.id()).cloned()
    }

    /// Asks for a stamp if the drive has changed since its last.
    fn ask_if_changed(&self, drive: &Drive) -> Option<Arc<Stamper>> {
        let stamper = self.stamper(drive)?;
        (drive.changes() != stamper.stamped_changes.load(Ordering::Relaxed)).then(|| {
            stamper.asked.fetch_add(1, Ordering::Relaxed);
            stamper
        })
    }

    /// For a change that has made itself durable, such as the sealing of a slot.
    pub fn follow_change(&self, drive: &Drive) {
        self.ask_if_changed(drive);
    }
}

impl Drives {
    /// Stamps a drive that has just started with the stamp `found`, and puts it into service.
    /// `losses` is the store's count for the drive.
    pub async fn put_into_service(
        self: &Arc<Self>,
        drive: Drive,
        found: Option<Stamp>,
        losses: u32,
    ) {
        let epoch = self.epoch_of(drive.id(), found.as_ref(), losses);
        drive.use_journal(self.store.journal.of(drive.id(), &self.identity.boot, epoch));
        // A flush may fail with no request waiting for it.
        let (drives, watched) = (Arc::clone(self), drive.clone());
        self.tasks.spawn(async move {
            watched.until_closed_or_failed().await;
            if watched.has_failed_flush() {
                drives.note_loss(watched.id(), epoch).await;
            }
        });
        let stamper = Arc::new(Stamper {
            drive: drive.clone(),
            history: found.map(|found| found.history).unwrap_or_default().into(),
            asked: AtomicU64::new(1),
            answered: AtomicU64::new(0),
            stamped_changes: AtomicU64::new(0),
            budget: Mutex::default(),
        });
        self.stamps.stampers.lock().insert(drive.id(), Arc::clone(&stamper));
        // A drive that takes no writes can still be read and drained.
        stamper.stamp(self, false).await;
        self.list.push(drive);
        self.withheld.lock().remove(&stamper.drive.id());
        self.follow_cluster_map();
        self.cluster.leader.request_report();
        let (drives, drive) = (Arc::clone(self), stamper.drive.clone());
        self.tasks.spawn(async move { drive.flush_first_writes().await });
        self.tasks.spawn(async move {
            while stamper.drive.is_open() && !stamper.drive.has_failed_flush() {
                sleep(DELAY).await;
                if stamper.is_due() {
                    stamper.stamp(&drives, false).await;
                }
            }
        });
    }

    /// For a drive whose start has met an I/O error. That may have been the flush of an earlier
    /// process's writes, and the kernel would not tell the next start that they are lost.
    pub async fn note_failed_start(&self, drive: DriveId, found: Option<&Stamp>, losses: u32) {
        let epoch = self.epoch_of(drive, found, losses);
        self.store.journal.of(drive, &self.identity.boot, epoch).void();
        self.note_loss(drive, epoch).await;
    }

    /// The epoch in which a drive with the stamp `found` is opened.
    fn epoch_of(&self, drive: DriveId, found: Option<&Stamp>, losses: u32) -> DriveEpoch {
        let listed = self.cluster.map.read().drives.get(&drive).map_or(0, |it| it.grant);
        DriveEpoch { grant: found.map_or(listed, |found| found.grant.max(listed)), losses }
    }

    /// Flushes a drive for a host, so that a copy from before the flush is found out.
    pub(super) async fn flush(&self, drive: &Drive, class: Class) -> Result<(), DriveError> {
        if let Some(stamper) = self.stamps.ask_if_changed(drive)
            && stamper.budget.lock().try_take(self.stamps.began.elapsed(), HURRY_INTERVAL)
            && Box::pin(stamper.stamp(self, false)).await
        {
            self.cluster.leader.request_report();
            return Ok(());
        }
        drive.flush_for(class).await
    }

    /// Stamps a drive at once. Returns whether that was done.
    pub async fn stamp_now(&self, drive: &Drive) -> bool {
        let Some(stamper) = self.stamps.stamper(drive) else { return false };
        stamper.stamp(self, false).await
    }

    /// Has some drive record each change of a page map, even of one whose pages are on other nodes.
    pub(super) fn stamp_map_changes(self: &Arc<Self>) {
        let drives = Arc::clone(self);
        self.tasks.spawn(async move {
            let (stamps, mut budget) = (&drives.stamps, EventBudget::default());
            let stamped_step = || stamps.stamped_step.load(Ordering::Relaxed);
            loop {
                drives.store.maps_altered_after(stamped_step).await;
                if budget.try_take(stamps.began.elapsed(), HURRY_INTERVAL) {
                    drives.cluster.leader.request_report();
                } else {
                    sleep(DELAY).await;
                }
                let altered = drives.store.maps_altered_at();
                for stamper in drives.iter().filter_map(|drive| stamps.stamper(drive)) {
                    if stamped_step() < altered && stamper.drive.condition().failing.is_none() {
                        let _ = timeout(DRIVE_TIMEOUT, stamper.stamp(&drives, false)).await;
                    }
                }
            }
        });
    }

    /// Before a stopping agent leaves the leader, tells it of the writes that no host has flushed.
    /// The stop makes them durable, so a copy of the machine that lacks them is an old one.
    pub async fn report_last_marks(&self) {
        if self.cluster.leader.is_connected() {
            let changed = self.iter().filter_map(|drive| self.stamps.ask_if_changed(drive));
            let stamps = changed.map(|stamper| async move { stamper.stamp(self, false).await });
            let _ = timeout(DELAY, join_all(stamps)).await;
            self.cluster.leader.request_report();
            sleep(TIME_TO_REPORT).await;
        }
    }

    /// The last thing that a stopping agent writes to its drives.
    pub(super) async fn stamp_as_closed(&self) {
        let stampers = self.iter().filter_map(|drive| self.stamps.stamper(drive));
        join_all(stampers.map(|stamper| async move { stamper.stamp(self, true).await })).await;
    }

    /// The marks of the drives that are open, or that the cluster map gives this node.
    pub fn marks(&self) -> Vec<wire::DriveMark> {
        let marks = self.stamps.marks.lock().clone();
        let own = marks
            .into_iter()
            .filter(|&(id, _)| self.holder_of(id).as_ref() == Some(&self.cluster.node));
        let report = |(id, DriveMark { grant, mark }): (DriveId, _)| wire::DriveMark {
            drive_id: id.to_string(),
            grant,
            mark: Some(mark.into()),
        };
        own.map(report).collect()
    }
}

impl Stamper {
    fn is_due(&self) -> bool {
        self.asked.load(Ordering::Relaxed) > self.answered.load(Ordering::Relaxed)
    }

    /// Writes the next stamp, flushes the drive, and stores the mark. Returns whether all of that
    /// was done. It can be dropped at any await.
    async fn stamp(&self, drives: &Drives, closed: bool) -> bool {
        let (drive, mut history) = (&self.drive, self.history.lock().await);
        if drive.has_failed_flush() || !self.is_still_ours(drives).await {
            return false;
        }
        let (asked, changes) = (self.asked.load(Ordering::Relaxed), drive.changes());
        let store_mark = drives.store.mark();
        let mark = Mark { run: store_mark.run, step: history.head().step + 1 };
        history.advance(mark);
        let stamp = Stamp {
            agent: drives.identity.agent,
            node_hash: node_hash(&drives.cluster.node),
            store_mark,
            cluster_map_revision: drives.cluster.map.read().settings.revision,
            grant: drive.epoch().grant,
            closed,
            history: history.clone(),
            first_lost_slot: drive.first_lost_slot(),
        };
        if drive.write_stamp(&stamp).await.is_err() || drive.flush().await.is_err() {
            return false;
        }
        drives.stamps.stamped_step.fetch_max(store_mark.step, Ordering::Relaxed);
        let mark = DriveMark { grant: drive.epoch().grant, mark };
        drives.store.commit(vec![Change::DriveMark(drive.id(), mark)]).await;
        drives.stamps.marks.lock().insert(drive.id(), mark);
        self.stamped_changes.store(changes, Ordering::Relaxed);
        self.answered.store(asked, Ordering::Relaxed);
        true
    }

    /// Withholds a drive that was rolled back under the agent, or that another machine has stamped.
    /// A new stamp would hide that for good.
    async fn is_still_ours(&self, drives: &Drives) -> bool {
        let has_stamped = self.answered.load(Ordering::Relaxed) > 0;
        let Some(own) = drives.stamps.mark_of(self.drive.id()).filter(|_| has_stamped) else {
            return true;
        };
        // A block that cannot be read is mended by writing it.
        let Ok(found) = self.drive.read_stamp().await else { return true };
        let objection = match &found {
            Some(found) if found.agent != drives.identity.agent => Objection::UsedElsewhere,
            Some(found) if found.history.contains(own.mark) => return true,
            _ => Objection::OldCopy,
        };
        drives.withhold_open(&self.drive, found, objection).await;
        false
    }
}
