//! What the parts of a running agent share.

use std::collections::BTreeMap;
use std::future::Future;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use ballast_model::ids::{ClusterId, DriveId};
use ballast_model::name::Name;
use ballast_model::units::PageSize;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::agent::AgentError;
use crate::cache::Cache;
use crate::cluster_map::ClusterMap;
use crate::connections::Connections;
use crate::contact::Contact;
use crate::drive::{Drive, DriveList};
use crate::old_copies::{Stamps, Withheld};
use crate::peer::{LinkBudget, Links, Network};
use crate::store::{Change, Identity, LastRun, Store};

/// An agent that has joined a cluster.
pub(crate) struct Node {
    pub name: Name,
    pub cluster: ClusterId,
    pub page_size: PageSize,
    pub identity: Identity,
    /// How long a request waits for a node that does not answer.
    pub unreachable_timeout: Duration,
    pub drives: DriveList,
    pub stamps: Stamps,
    /// The drives that were found and are left alone.
    pub withheld: Mutex<BTreeMap<DriveId, Withheld>>,
    /// The drives that were added, open or not. Requests for one that is not open wait for it.
    pub added_drives: Mutex<Vec<DriveId>>,
    /// Set by such a request, to hasten the search.
    pub drive_wanted: AtomicBool,
    pub store: Arc<Store>,
    pub cache: Option<Arc<Cache>>,
    pub tracks_heat: bool,
    pub fast_copy_rate: f64,
    pub cluster_map: RwLock<ClusterMap>,
    /// Signalled after each change of `cluster_map`, and when an owner knows a later attachment.
    pub cluster_map_changes: watch::Sender<()>,
    pub links: Links,
    pub link_budget: LinkBudget,
    /// Whether the agent has a stream with the leader.
    pub attached: AtomicBool,
    /// Whether it has had one in this run.
    pub has_attached: AtomicBool,
    pub contact: Contact,
    pub connections: Connections,
    pub pages_moved: AtomicU64,
    /// Asks for a report ahead of the next regular one.
    pub report_now: Notify,
    /// True while a starting agent asks its peers whether it is an old copy. It then serves no data.
    pub is_in_doubt: AtomicBool,
    /// Why the agent has stopped without being asked to.
    pub stop_cause: Mutex<Option<AgentError>>,
    /// Cancelled when the agent stops.
    pub stopping: CancellationToken,
    /// The tasks that the agent waits for before it closes its drives.
    pub tasks: TaskTracker,
}

/// How a node serves requests.
pub(crate) struct Manner {
    pub unreachable_timeout: Duration,
    pub cache: Option<Arc<Cache>>,
    pub tracks_heat: bool,
    /// From this many bytes per second on, a task moves several pages at once.
    pub fast_copy_rate: f64,
}

impl Node {
    pub fn new(
        identity: Identity,
        cluster_map: ClusterMap,
        drives: DriveList,
        stamps: Stamps,
        store: Arc<Store>,
        network: Box<dyn Network>,
        Manner { unreachable_timeout, cache, tracks_heat, fast_copy_rate }: Manner,
    ) -> Arc<Self> {
        let settings = cluster_map.settings;
        let node = Arc::new(Self {
            name: identity.node.clone(),
            cluster: settings.cluster,
            page_size: settings.page_size,
            identity,
            unreachable_timeout,
            drives,
            stamps,
            withheld: Mutex::default(),
            store,
            cache,
            tracks_heat,
            fast_copy_rate,
            cluster_map: RwLock::new(cluster_map),
            cluster_map_changes: watch::Sender::new(()),
            links: Links::new(network),
            link_budget: LinkBudget::new(settings.link_copy_bytes_per_second),
            added_drives: Mutex::default(),
            drive_wanted: AtomicBool::new(false),
            has_attached: AtomicBool::new(false),
            attached: AtomicBool::new(false),
            contact: Contact::default(),
            connections: Connections::default(),
            pages_moved: AtomicU64::new(0),
            report_now: Notify::new(),
            is_in_doubt: AtomicBool::new(false),
            stop_cause: Mutex::default(),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        });
        node.stamp_map_changes();
        node
    }

    /// Stops the agent at once, because its page maps may be out of date.
    pub fn stop_with(&self, cause: AgentError) {
        self.stop_cause.lock().get_or_insert(cause);
        self.stopping.cancel();
    }

    /// For a drive that has failed a flush. It refuses flushes for the rest of this run, but a
    /// next run would not know, because the kernel reports a loss only once.
    pub async fn change_verifier_at_next_start(&self) {
        let identity = Identity { last_run: LastRun::LostWrites, ..self.identity.clone() };
        self.store.commit(vec![Change::Identity(identity)]).await;
    }

    pub fn drive(&self, id: DriveId) -> Option<&Drive> {
        self.drives.iter().find(|drive| drive.id() == id)
    }

    /// The node that holds a drive, if the cluster map knows it.
    pub fn holder_of(&self, drive: DriveId) -> Option<Name> {
        match self.drive(drive) {
            Some(_) => Some(self.name.clone()),
            None => Some(self.cluster_map.read().drives.get(&drive)?.node.clone()),
        }
    }

    /// Whether a drive has been retired, so that its pages are out of reach for good.
    pub fn has_lost(&self, drive: DriveId) -> bool {
        self.drive(drive).is_none()
            && self.cluster_map.read().drives.get(&drive).is_some_and(|entry| entry.retired)
    }

    /// Why a drive takes no new pages, if this node knows a reason.
    pub fn why_closed(&self, drive: DriveId) -> Option<String> {
        let own = self.drive(drive).and_then(|drive| drive.condition().failing);
        let cluster_map = self.cluster_map.read();
        let entry = cluster_map.drives.get(&drive);
        if entry.is_some_and(|entry| entry.retired) {
            return Some(format!("drive {} has been retired", cluster_map.drive_name(drive)));
        }
        let cause = own.or_else(|| entry?.failing.clone())?;
        Some(format!("drive {} is failing ({cause})", cluster_map.drive_name(drive)))
    }

    /// When a request that begins now stops waiting for a node that does not answer.
    pub fn deadline(&self) -> Instant {
        Instant::now() + self.unreachable_timeout
    }

    /// Runs work that can be dropped at any await, until it ends or the agent stops.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.stopping.clone().run_until_cancelled_owned(work));
    }

    /// Gives the drives and the link what the cluster map now says about them.
    pub fn follow_cluster_map(&self) {
        // Held throughout, so that of two calls at once the later cluster map wins.
        let cluster_map = self.cluster_map.read();
        let settings = cluster_map.settings;
        for drive in self.drives.iter() {
            drive.set_copy_limits(settings.drive_copy_limits);
            drive.follow_clearances(
                cluster_map.drives.get(&drive.id()).map_or(0, |it| it.clearances),
            );
            drive.set_discipline(settings.discipline);
        }
        self.link_budget.set_rate(settings.link_copy_bytes_per_second);
        drop(cluster_map);
        self.cluster_map_changes.send_replace(());
    }
}

/// Growing pauses between tries of a request that waits for another node.
pub(crate) struct Retry {
    pause: Duration,
    deadline: Instant,
}

impl Retry {
    const FIRST_PAUSE: Duration = Duration::from_millis(2);
    const LONGEST_PAUSE: Duration = Duration::from_millis(200);

    pub fn until(deadline: Instant) -> Self {
        Self { pause: Self::FIRST_PAUSE, deadline }
    }

    /// Pauses, and says whether to try again.
    pub async fn again(&mut self, node: &Node) -> bool {
        let next = Instant::now() + self.pause;
        self.pause = (self.pause * 2).min(Self::LONGEST_PAUSE);
        next < self.deadline
            && node.stopping.run_until_cancelled(tokio::time::sleep_until(next)).await.is_some()
    }
}
