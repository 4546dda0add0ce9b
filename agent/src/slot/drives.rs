//! This node as a holder: its open drives, the ones that it lacks, and what it knows of the others.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ballast_model::ids::DriveId;
use ballast_model::name::Name;
use ballast_proto::peer as wire;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

use super::last_slots::LastSlots;
use super::stamps::Stamps;
use super::{Reply, SlotRequest, Withheld};
use crate::cluster_map::ClusterView;
use crate::drive::{Drive, DriveError, DriveList};
use crate::store::{Change, DriveMark, Identity, LastRun, Store};
use crate::tasks::Tasks;
use crate::types::{DriveEpoch, IoError, WriteVerifier};

pub(crate) struct Drives {
    pub list: DriveList,
    pub identity: Identity,
    /// The drives that were found and are left alone.
    pub withheld: Mutex<BTreeMap<DriveId, Withheld>>,
    /// The drives that the node should have. Requests for one that is not open wait for it.
    pub sought: Mutex<Vec<DriveId>>,
    /// Set by such a request, to hasten the search.
    pub is_one_wanted: AtomicBool,
    pub(super) stamps: Stamps,
    pub(super) last_slots: LastSlots,
    /// The retired drives that an operator has added again, until the cluster map has them back.
    pub returning: Mutex<Vec<DriveId>>,
    pub(super) cluster: Arc<ClusterView>,
    pub(super) store: Arc<Store>,
    pub(super) tasks: Arc<Tasks>,
}

impl From<DriveError> for IoError {
    fn from(error: DriveError) -> Self {
        let text = error.to_string();
        match error {
            DriveError::Full { .. } => Self::NoSpace(text),
            DriveError::StaleSlot { .. } => Self::StaleSlot(text),
            _ => Self::Failed(text),
        }
    }
}

impl Drives {
    /// No drive is open yet. `marks` are the store's.
    pub fn start(
        list: DriveList,
        identity: Identity,
        marks: BTreeMap<DriveId, DriveMark>,
        cluster: Arc<ClusterView>,
        store: Arc<Store>,
        tasks: Arc<Tasks>,
    ) -> Arc<Self> {
        let ((withheld, sought, is_one_wanted), stamps) = (Default::default(), Stamps::new(marks));
        let drives = Arc::new(Self {
            list,
            identity,
            withheld,
            sought,
            is_one_wanted,
            stamps,
            last_slots: LastSlots::default(),
            returning: Mutex::default(),
            cluster,
            store,
            tasks,
        });
        drives.stamp_map_changes();
        drives
    }

    /// The open drives.
    pub fn iter(&self) -> impl Iterator<Item = &Drive> {
        self.list.iter()
    }

    pub fn get(&self, id: DriveId) -> Option<&Drive> {
        self.iter().find(|drive| drive.id() == id)
    }

    /// The node that holds a drive, if the cluster map knows it.
    pub fn holder_of(&self, drive: DriveId) -> Option<Name> {
        match self.get(drive) {
            Some(_) => Some(self.cluster.node.clone()),
            None => Some(self.cluster.map.read().drives.get(&drive)?.node.clone()),
        }
    }

    /// Whether a drive has been retired, so that its pages are out of reach for good.
    pub fn has_lost(&self, drive: DriveId) -> bool {
        self.get(drive).is_none()
            && self.cluster.map.read().drives.get(&drive).is_some_and(|entry| entry.retired)
    }

    pub(super) fn left_empty(&self, drive: DriveId) -> bool {
        self.cluster.map.read().drives.get(&drive).is_some_and(|it| it.retired && !it.lost_pages)
    }

    pub fn is_draining(&self, drive: DriveId) -> bool {
        self.cluster.map.read().drives.get(&drive).is_some_and(|entry| entry.draining)
    }

    /// Why a drive takes no new pages, if this node knows a reason.
    pub fn why_closed(&self, drive: DriveId) -> Option<String> {
        let own = self.get(drive).and_then(|drive| drive.condition().failing);
        let cluster_map = self.cluster.map.read();
        let entry = cluster_map.drives.get(&drive);
        if entry.is_some_and(|entry| entry.retired) {
            return Some(format!("drive {} has been retired", cluster_map.drive_name(drive)));
        }
        let cause = own.or_else(|| entry?.failing.clone())?;
        Some(format!("drive {} is failing ({cause})", cluster_map.drive_name(drive)))
    }

    pub(super) fn follow_cluster_map(&self) {
        // Held throughout, so that of two calls at once the later cluster map wins.
        let map = self.cluster.map.read();
        for drive in self.iter() {
            drive.set_copy_limits(map.settings.drive_copy_limits);
            drive.follow_clearances(map.drives.get(&drive.id()).map_or(0, |it| it.clearances));
            drive.set_discipline(map.settings.discipline);
        }
        drop(map);
        self.cluster.changes.send_replace(());
    }

    /// Stamps, flushes and closes the drives of a stopping agent. Returns what the run leaves behind.
    pub async fn close_all(&self) -> LastRun {
        self.stamp_as_closed().await;
        let close = |drive| async move {
            let flushed = Drive::flush(drive).await;
            drive.close().await;
            if drive.has_failed_flush() {
                self.note_loss(drive.id(), drive.epoch()).await;
            }
            flushed.is_ok()
        };
        let is_flushed = join_all(self.iter().map(close)).await.into_iter().all(|it| it);
        let cluster_map = self.cluster.map.read();
        let mut own = cluster_map.drives.iter().filter(|(_, it)| it.node == self.cluster.node);
        if !is_flushed {
            LastRun::LostWrites
        } else if own.any(|(&id, it)| !it.retired && self.get(id).is_none()) {
            // A drive that is not open may have an earlier run's writes, which a reboot would lose.
            self.identity.last_run.clone()
        } else {
            LastRun::Flushed
        }
    }

    /// Stores that a drive may have lost writes, which the kernel reports only once. When the drive
    /// is next opened, it has another write verifier and an empty journal.
    pub(super) fn note_loss(
        &self,
        drive: DriveId,
        epoch: DriveEpoch,
    ) -> impl Future<Output = ()> + use<> {
        self.store.commit(vec![Change::DriveLosses(drive, epoch.losses.saturating_add(1))])
    }

    fn verifier_of(&self, drive: &Drive) -> WriteVerifier {
        self.identity.verifier.of_drive(drive.epoch(), drive.has_failed_flush())
    }

    /// For a drive that does not answer. Its flush may yet fail when this process is there no more.
    async fn change_verifier_at_next_start(&self) {
        let identity = Identity { last_run: LastRun::LostWrites, ..self.identity.clone() };
        self.store.commit(vec![Change::Identity(identity)]).await;
    }

    pub(super) async fn perform<R: SlotRequest>(
        &self,
        drive: &Drive,
        request: R,
        deadline: Option<Instant>,
    ) -> Result<Reply<R::Output>, IoError> {
        // A drive that takes no new pages is as good as full, so callers look for another.
        let adds_page = request.adds_page();
        let refusal =
            || adds_page.then(|| self.why_closed(drive.id())).flatten().map(IoError::NoSpace);
        if let Some(refusal) = refusal() {
            return Err(refusal);
        }
        let reserves = request.reserves_for().is_some();
        // The time is noted before the seal too, so that the copy is never out of sight.
        let note_seal = || (adds_page && !reserves).then(|| self.last_slots.note_seal(drive));
        note_seal();
        let outcome = match deadline {
            Some(deadline) => timeout_at(deadline, request.perform(self, drive)).await,
            None => Ok(request.perform(self, drive).await),
        };
        note_seal();
        if adds_page {
            self.stamps.follow_change(drive);
        }
        let error = match outcome {
            Ok(Ok(output)) => return Ok(Reply { verifier: self.verifier_of(drive), output }),
            Ok(Err(full @ DriveError::Full { .. }))
                if reserves && self.last_slots.is_copy_under_way(drive) =>
            {
                IoError::NoSpaceDuringCopy(full.to_string())
            }
            Ok(Err(error)) => error.into(),
            Err(_) => {
                Box::pin(self.change_verifier_at_next_start()).await;
                IoError::Failed(format!("drive {} does not answer", drive.name()))
            }
        };
        if drive.has_failed_flush() {
            self.note_loss(drive.id(), drive.epoch()).await;
        }
        Err(refusal().unwrap_or(error))
    }

    /// Answers a request for a drive of this node that is not open. Only a flush can succeed.
    pub(super) fn answer_absent(
        &self,
        drive: DriveId,
        flushes: bool,
    ) -> Result<wire::Reply, IoError> {
        if self.withheld.lock().contains_key(&drive) && !self.left_empty(drive) {
            return Err(IoError::DriveSought(self.missing(drive).to_string()));
        }
        // Its pages are durable elsewhere. They were copied with every write if the write verifier
        // is the same.
        let was_emptied = match self.list.removed(drive) {
            Some(closed) => !closed.has_failed_flush(),
            None => self.left_empty(drive),
        };
        if was_emptied && flushes {
            let losses = self.store.contents().and_then(|stored| stored.drive_losses(drive));
            let losses = losses.map_err(|error| IoError::Failed(error.to_string()))?;
            let grant = self.stamps.mark_of(drive).map_or(0, |mark| mark.grant);
            let verifier = self.identity.verifier.of_drive(DriveEpoch { grant, losses }, false);
            return Ok(Reply { verifier, output: () }.encode());
        }
        let missing = self.missing(drive);
        if self.sought.lock().contains(&drive) {
            self.is_one_wanted.store(true, Ordering::Relaxed);
            return Err(IoError::DriveSought(missing.to_string()));
        }
        Err(missing)
    }

    pub(super) fn missing(&self, drive: DriveId) -> IoError {
        let (node, name) = (&self.cluster.node, self.cluster.drive_name(drive));
        IoError::Failed(match self.withheld.lock().get(&drive) {
            Some(it) => format!("node {node} does not use drive {name}, because {}", it.objection),
            None => format!("node {node} was started without drive {name}"),
        })
    }
}
