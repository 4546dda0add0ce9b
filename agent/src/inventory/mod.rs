//! Opens a node's drives: those of its set-up, and those that are added and closed while it runs.
//!
//! - A drive that may be an old copy or another node's is withheld, until the cluster map allows it.
//! - Only `add` formats, and only under a name that no drive of this node has or may have. The
//!   UUID is stored before the first byte is written, so a repeat finds what an earlier try made.
//! - A stored drive is looked for by its UUID, at each start and then until it turns up.
//! - One change runs at a time. Any of them may be dropped at any await, as in a crash, but only
//!   when the agent stops.

mod add;
mod configured;
mod erase;
mod left_out;
mod search;
mod upkeep;

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use ballast_model::ids::DriveId;
use ballast_model::name::Name;
use futures::future::join_all;
use tokio::sync::{Mutex, OwnedMutexGuard, oneshot};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

pub(crate) use add::Addition;
pub(crate) use configured::ConfiguredDrives;

use self::search::Searches;
use self::upkeep::Upkeep;
use crate::blocking;
use crate::cluster_map::ClusterView;
use crate::drive::{self, AddError, ClaimedDrive, DriveDirs, DriveSpec, Examined, Formatting};
use crate::error::AgentError;
use crate::slot::{Drives, Objection, Withheld, check_store};
use crate::store::{AddedDrive, Change, Store, StoreError};
use crate::tasks::Tasks;

/// How often to look whether a search for missing drives is due, and to check each open drive.
const TICK: Duration = Duration::from_secs(1);

/// The pauses between searches for missing drives, unless requests are waiting for one.
const SEARCH_PAUSES: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(TICK)
    .with_max_delay(Duration::from_secs(300))
    .without_max_times();

/// How long a start waits for a drive that is in use. A killed agent keeps its locks until the
/// kernel has finished its last requests, and clients are better held than failed meanwhile.
const IN_USE_TIMEOUT: Duration = Duration::from_secs(10);

/// How long a request waits for a whole drive to be read or erased before it is answered with the
/// progress. That is well within any caller's timeout.
const LONG_WORK_WAIT: Duration = Duration::from_secs(3);

/// Why a drive was not added, opened or closed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error(transparent)]
    Path(#[from] AddError),
    #[error(transparent)]
    Drive(#[from] drive::OpenError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(
        "drive {drive} exists already, so nothing is formatted, but {cause}; if it is gone for \
         good, retire it or use another name"
    )]
    NameTaken { drive: String, cause: AddError },
    #[error("another drive has been given its name in the agent's configuration")]
    NameConfigured,
    #[error(
        "{path} does not exist, and is not created again because the cluster knows the drive; mount \
         its disk, or if it is gone for good, retire the drive and restart the agent"
    )]
    Absent { path: PathBuf },
    #[error("{path} is drive {drive}; remove that first")]
    Known { path: PathBuf, drive: String },
    #[error("{path} is a retired drive that held pages, and may have their only copy; add another")]
    Retired { path: PathBuf },
    #[error("{path} is a Ballast drive that holds pages, and is never formatted")]
    HoldsPages { path: PathBuf },
    #[error("{path} is a file of the agent's data directory")]
    OwnStore { path: PathBuf },
    #[error("an agent opens at most {} added drives in one run", drive::MAX_ADDED_DRIVES)]
    TooMany,
    #[error(
        "drive {0} is in the agent's configuration; retire it, which erases it, and then take it out there"
    )]
    Configured(String),
    #[error("drive {0} still has slots in use")]
    NotEmpty(String),
    #[error("drive {0} is not open, so it cannot be erased; bring it back, or retire it as it is")]
    NotOpen(String),
    #[error("cannot erase drive {drive}: {cause}")]
    NotErased { drive: String, cause: drive::EraseError },
    #[error("drive {drive} is being erased, and {percent}% is done")]
    Erasing { drive: String, percent: u64 },
    #[error("{path} is being read to make sure that it is blank, and {percent}% is done")]
    Searching { path: PathBuf, percent: u64, ended: CancellationToken },
    #[error("the drive is not used, because {0}; `ballast status` says what to do")]
    Withheld(Objection),
    #[error("the agent is stopping")]
    Stopping,
}

impl Refusal {
    /// Whether the work goes on, so that a repeat of the request will get its result.
    pub fn is_in_progress(&self) -> bool {
        matches!(self, Self::Erasing { .. } | Self::Searching { .. })
    }
}

/// The added drives of a node.
pub(crate) struct AddedDrives(Arc<Mutex<Inventory>>);

/// The drives that a node should have. Only the holder of its lock opens or closes one.
struct Inventory {
    drives: Arc<Drives>,
    cluster: Arc<ClusterView>,
    store: Arc<Store>,
    tasks: Arc<Tasks>,
    dirs: DriveDirs,
    /// The drives of the set-up, each with what claims it again.
    configured: BTreeMap<DriveId, DriveSpec>,
    /// As they are stored.
    records: Vec<AddedDrive>,
    searches: Searches,
    /// Each lives as long as the task that erases the drive.
    erasures: HashMap<DriveId, Weak<()>>,
}

impl AddedDrives {
    /// Starts the `configured` drives, opens those of `records` that can be found, and goes on
    /// looking for the rest.
    pub async fn start(
        drives: Arc<Drives>,
        cluster: Arc<ClusterView>,
        store: Arc<Store>,
        tasks: Arc<Tasks>,
        dirs: DriveDirs,
        mut configured: ConfiguredDrives,
        records: Vec<AddedDrive>,
    ) -> Result<Self, AgentError> {
        configured.create_new(&cluster).await?;
        let ConfiguredDrives { claimed, absent, .. } = configured;
        let present = claimed.iter().map(|drive| (drive.id(), drive.spec()));
        let sought = absent.iter().map(|(&id, it)| (id, DriveSpec { size: None, ..it.clone() }));
        let specs = present.chain(sought).collect();
        let (searches, erasures) = Default::default();
        let mut inventory = Inventory {
            drives,
            cluster,
            store,
            tasks: Arc::clone(&tasks),
            dirs,
            configured: specs,
            records,
            searches,
            erasures,
        };
        for served in
            join_all(claimed.into_iter().map(|drive| inventory.vet_and_serve(drive))).await
        {
            match served {
                Err(Refusal::Drive(error)) => return Err(error.into()),
                Err(Refusal::Store(error)) => return Err(error.into()),
                _ => {}
            }
        }
        for (id, DriveSpec { name, path, .. }) in absent {
            inventory.note_missing(id, &name, &Refusal::Absent { path });
        }
        inventory.publish_records();
        inventory.follow_cluster_map().await;
        let is_in_use = |refusal: &Refusal| {
            matches!(refusal, Refusal::Path(AddError::Open(drive::OpenError::InUse { .. })))
        };
        let deadline = Instant::now() + IN_USE_TIMEOUT;
        // Each try waits a while for the lock.
        while inventory.open_missing(|_| true).await.iter().any(is_in_use)
            && Instant::now() < deadline
        {}
        let inventory = Arc::new(Mutex::new(inventory));
        tasks.spawn(keep_searching(Arc::clone(&inventory)));
        Ok(Self(inventory))
    }

    /// Opens a drive, now and at every later start, unless the node has one of that name.
    pub async fn add(&self, addition: Addition) -> Result<DriveId, Refusal> {
        let deadline = Instant::now() + LONG_WORK_WAIT;
        loop {
            let addition = addition.clone();
            let outcome =
                self.change(|mut inventory| async move { inventory.add(addition).await }).await;
            match &outcome {
                Err(Refusal::Searching { ended, .. })
                    if timeout_at(deadline, ended.cancelled()).await.is_ok() => {}
                _ => return outcome,
            }
        }
    }

    /// Closes and forgets an empty drive.
    pub async fn close(&self, id: DriveId) -> Result<(), Refusal> {
        self.change(move |mut inventory| async move { inventory.close(id, false).await }).await
    }

    /// A change that has had its turn goes on when its caller is dropped.
    async fn change<T: Send + 'static, F: Future<Output = Result<T, Refusal>> + Send + 'static>(
        &self,
        change: impl FnOnce(OwnedMutexGuard<Inventory>) -> F,
    ) -> Result<T, Refusal> {
        let inventory = Arc::clone(&self.0).lock_owned().await;
        let (tasks, (done, outcome)) = (Arc::clone(&inventory.tasks), oneshot::channel());
        let change = change(inventory).in_current_span();
        tasks.spawn(async move { drop(done.send(change.await)) });
        outcome.await.unwrap_or(Err(Refusal::Stopping))
    }
}

/// The path and the stamp of each added drive that can be found. Blocks.
pub(crate) fn stamps_of_added(
    records: &[AddedDrive],
    dirs: &DriveDirs,
) -> Vec<(PathBuf, Option<drive::Stamp>)> {
    let sought = Vec::from_iter(records.iter().map(|record| (record.id, record.path.clone())));
    let found = dirs.find(&sought).into_iter().zip(records);
    let read = |path: PathBuf, id| (path.clone(), drive::Stamp::peek(&path, id));
    found.filter_map(|(path, record)| Some(read(path.ok()?, record.id))).collect()
}

async fn keep_searching(inventory: Arc<Mutex<Inventory>>) {
    let mut changes = inventory.lock().await.cluster.changes.subscribe();
    let mut pauses = SEARCH_PAUSES.build();
    let mut after_pause = || Instant::now() + pauses.next().unwrap_or(TICK);
    let mut next_search = after_pause();
    loop {
        let next_look = Instant::now() + TICK;
        inventory.lock().await.follow_cluster_map().await;
        while timeout_at(next_look, changes.changed()).await.is_ok() {
            inventory.lock().await.follow_cluster_map().await;
        }
        let mut inventory = inventory.lock().await;
        inventory.searches.drop_abandoned();
        if inventory.drives.is_one_wanted.swap(false, Ordering::Relaxed)
            || Instant::now() >= next_search
        {
            inventory.open_configured().await;
            inventory.open_missing(|record| record.formatted).await;
            next_search = after_pause();
        }
    }
}

impl Inventory {
    fn binding(&self) -> drive::Binding {
        drive::Binding { cluster: self.cluster.id, page_size: self.cluster.page_size }
    }

    fn is_retired(&self, id: DriveId) -> bool {
        self.cluster.map.read().drives.get(&id).is_some_and(|entry| entry.retired)
    }

    fn publish_records(&self) {
        let returning = self.records.iter().filter(|record| record.returning);
        *self.drives.returning.lock() = returning.map(|record| record.id).collect();
        let added = self.records.iter().map(|record| record.id);
        *self.drives.sought.lock() = added.chain(self.configured.keys().copied()).collect();
    }

    async fn save(&self) {
        self.store.commit(vec![Change::AddedDrives(self.records.clone())]).await;
        self.publish_records();
    }

    /// Stores a record in place of any other of its name or drive.
    async fn remember(&mut self, record: AddedDrive) {
        if !self.records.contains(&record) {
            self.records.retain(|other| other.id != record.id && other.name != record.name);
            self.records.push(record);
            self.save().await;
        }
    }

    async fn forget(&mut self, id: DriveId) {
        if self.records.extract_if(.., |record| record.id == id).count() > 0 {
            self.drives
                .withheld
                .lock()
                .retain(|it, _| *it != id || self.configured.contains_key(it));
            self.save().await;
        }
    }

    /// Lets go of drives that were retired or reassigned, or that the configuration has taken over.
    /// Opens the withheld ones that the cluster map now allows.
    async fn follow_cluster_map(&mut self) {
        self.drives.withhold_reassigned().await;
        for record in self.records.clone() {
            let (id, retired) = (record.id, self.is_retired(record.id));
            if self.configured.contains_key(&id) {
                self.forget(id).await;
            } else if retired && !record.returning {
                if let Err(refusal) = self.close(id, false).await {
                    tracing::warn!(%refusal, "a retired drive stays open until the agent stops");
                    self.forget(id).await;
                }
            } else if record.returning && !retired {
                self.remember(AddedDrive { returning: false, ..record }).await;
            }
        }
        let withheld = self.drives.withheld.lock().clone();
        let is_allowed = |(&id, it): (_, &Withheld)| match it.objection {
            Objection::LeftOut => !self.may_be_left_out(id),
            _ => self.drives.judge(id, it.stamp.as_ref()).is_ok(),
        };
        if withheld.iter().any(is_allowed) {
            self.open_configured().await;
            self.open_missing(|record| record.formatted).await;
        }
    }

    /// Tries again the drives of the set-up that were withheld or absent.
    async fn open_configured(&self) {
        for (&id, spec) in self.configured.iter().filter(|(id, _)| self.drives.get(**id).is_none())
        {
            let (spec, cluster) = (spec.clone(), self.cluster.id);
            let path = spec.path.clone();
            let served = match blocking(move || drive::claim_all(&[spec], Some(cluster))).await {
                Ok(mut claimed) => match claimed.pop().filter(|drive| drive.id() == id) {
                    Some(drive) => self.vet_and_serve(drive).await,
                    None => Err(AddError::Replaced { path }.into()),
                },
                Err(drive::OpenError::Missing { path }) => Err(Refusal::Absent { path }),
                Err(error) => Err(error.into()),
            };
            if let Err(cause) = served {
                self.note_missing(id, &self.configured[&id].name, &cause);
            }
        }
    }

    fn note_missing(&self, id: DriveId, drive: &Name, cause: &Refusal) {
        if !matches!(cause, Refusal::Withheld(_)) {
            self.drives.withheld.lock().remove(&id);
            tracing::error!(%drive, %id, %cause, "a drive is missing");
        }
    }

    /// With `erased`, it also refuses a drive that has been used since it was erased.
    async fn close(&mut self, id: DriveId, erased: bool) -> Result<(), Refusal> {
        if let Some(drive) = self.drives.get(id) {
            let name = format!("{}/{}", self.cluster.node, drive.name());
            if self.configured.contains_key(&id) {
                return Err(Refusal::Configured(name));
            }
            if !drive.begin_closing_if_empty(erased) {
                return Err(Refusal::NotEmpty(name));
            }
            self.drives.list.remove(drive);
            drive.close().await;
            tracing::info!(drive = name, "closed a drive");
        }
        self.forget(id).await;
        Ok(())
    }

    /// Looks for the `wanted` drives that are not open. Returns why some still are not.
    async fn open_missing(&mut self, wanted: fn(&AddedDrive) -> bool) -> Vec<Refusal> {
        let mut missing = self.records.clone();
        missing.retain(|record| wanted(record) && self.drives.get(record.id).is_none());
        missing.truncate(self.drives.list.room());
        if missing.is_empty() {
            return Vec::new();
        }
        let sought = Vec::from_iter(missing.iter().map(|record| (record.id, record.path.clone())));
        let dirs = self.dirs.clone();
        let paths = blocking(move || dirs.find(&sought)).await;
        let opened = missing.iter().zip(paths).map(|(record, path)| self.reopen(record, path));
        let (outcomes, mut refusals) = (join_all(opened).await, Vec::new());
        for (record, outcome) in missing.into_iter().zip(outcomes) {
            match outcome {
                Ok(()) => self.remember(AddedDrive { formatted: true, ..record }).await,
                Err(cause) if record.formatted => {
                    self.note_missing(record.id, &record.name, &cause);
                    refusals.push(cause);
                }
                Err(cause) => {
                    tracing::debug!(drive = %record.name, %cause, "it was never formatted")
                }
            }
        }
        refusals
    }

    async fn reopen(
        &self,
        record: &AddedDrive,
        found: Result<PathBuf, AddError>,
    ) -> Result<(), Refusal> {
        if self.is_configured(&record.name) {
            return Err(Refusal::NameConfigured);
        }
        let drive = self.claim(record, found?).await?;
        match record.returning && self.is_retired(record.id) {
            true => self.serve(drive).await,
            false => self.vet_and_serve(drive).await,
        }
    }

    fn is_configured(&self, name: &Name) -> bool {
        self.configured.values().any(|spec| spec.name == *name)
    }

    /// Locks the drive of a record, which was just seen at `path`.
    async fn claim(&self, record: &AddedDrive, path: PathBuf) -> Result<ClaimedDrive, Refusal> {
        let (id, binding) = (record.id, self.binding());
        let emulate = record.emulation.as_ref().and_then(|profile| profile.parse().ok());
        let (name, tier) = (record.name.clone(), record.tier.clone());
        blocking(move || {
            let real = std::fs::canonicalize(&path).unwrap_or_else(|_| path.clone());
            let spec = DriveSpec { name, path: real, size: None, tier, emulate };
            match drive::examine(spec, Formatting::Never, binding)? {
                Examined::Drive(drive) if drive.id() == id => Ok(drive.shown_as(path)),
                _ => Err(AddError::Replaced { path }.into()),
            }
        })
        .await
    }

    /// Serves a drive unless it is an old copy or another node's. If it shows the data directory to
    /// be an old copy, the agent stops.
    async fn vet_and_serve(&self, drive: ClaimedDrive) -> Result<(), Refusal> {
        let stamp = drive.stamp();
        let (identity, history) = (&self.drives.identity, self.store.history());
        let checked =
            check_store(identity, &history, &self.cluster.map.read(), stamp, drive.path());
        if let Err(error) = checked {
            self.tasks.stop_with(error);
            return Err(Refusal::Stopping);
        }
        let drive = self.unless_left_out(drive).await?;
        match self.drives.judge(drive.id(), drive.stamp()) {
            Ok(()) => self.serve(drive).await,
            Err(objection) => Err(self.withhold(&drive, objection)),
        }
    }

    /// Starts a drive, and lets requests and reports reach it.
    async fn serve(&self, drive: ClaimedDrive) -> Result<(), Refusal> {
        if self.drives.list.room() == 0 {
            return Err(Refusal::TooMany);
        }
        let (id, stamp) = (drive.id(), drive.stamp().cloned());
        if self.drives.list.removed(id).is_some() {
            // The loss that was noted when the drive was closed may still await its commit.
            self.store.commit(Vec::new()).await;
        }
        let (model, losses) = {
            let stored = self.store.contents()?;
            (stored.drive_model(id)?, stored.drive_losses(id)?)
        };
        let started = drive.start(self.cluster.id, self.cluster.page_size, model).await;
        if matches!(started, Err(drive::OpenError::Io { .. })) {
            self.drives.note_failed_start(id, stamp.as_ref(), losses).await;
        }
        let drive = started?;
        tracing::info!(drive = %drive.name(), path = %drive.path().display(), "opened a drive");
        let upkeep = Upkeep::begin(Arc::clone(&self.drives), drive.clone()).await;
        self.drives.put_into_service(drive, stamp, losses).await;
        self.tasks.spawn(upkeep.run());
        Ok(())
    }
}
