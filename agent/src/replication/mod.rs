//! Keeps the replicas of a volume equal, above the page store. docs/internals/replication.md has
//! the protocol and its argument.
//!
//! - A write is acknowledged once every replica that may be in sync has it.
//! - A replica obeys only the last primary that has begun with it.
//! - A read is answered under a lease from every in-sync secondary, and with bytes that all of them
//!   have, so no later primary returns older ones.
//! - Only a change of membership waits for a controller.
//!
//! | Module | Job |
//! |---|---|
//! | `member` | One replica on its owner: follows a primary, takes over, or runs the `primary` |
//! | `primary` | Serves clients, drops secondaries, and brings them back |
//! | `leases` | Asks for and grants leases, in one batch for each pair of nodes |
//! | `swaps` | Changes memberships through a controller |
//! | `leaving` | Has volumes go on without a node that is about to stop |
//! | `directory` | Finds the primary of any volume, for gateways |

mod client;
mod directory;
mod leases;
mod leaving;
mod member;
mod primary;
mod request;
mod swaps;
mod timing;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use ballast_model::ids::{AgentId, DriveId, OwnerEpoch, ReplicaId};
use ballast_model::name::Name;
use ballast_proto::{node, peer as wire};
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, Semaphore};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

pub(crate) use client::{ClientRequest, is_from_client};
pub(crate) use primary::Primary;
pub(crate) use swaps::Arbiter;
pub(crate) use timing::LeaseClock;

use self::member::Member;
use self::request::{Request, read_fence};
use self::swaps::Swaps;
use crate::peer::codec;
use crate::route::Router;
use crate::slot::Slots;
use crate::tasks::Tasks;
use crate::types::IoError;
use crate::volume::Volume;

/// How many chunks the primaries whose home is on one drive hold in memory for copying.
const CHUNKS_PER_DRIVE: usize = 4;

pub(crate) struct Replication {
    pub router: Router,
    slots: Arc<Slots>,
    tasks: Arc<Tasks>,
    clock: LeaseClock,
    swaps: Swaps,
    members: RwLock<BTreeMap<ReplicaId, Arc<Member>>>,
    directory: Mutex<directory::Directory>,
    /// The nodes whose answer to a batch of leases is still to come.
    asked_nodes: Mutex<BTreeSet<Name>>,
    /// Starts a round of leases before the next tick.
    wants_leases: Notify,
    chunk_permits: Mutex<BTreeMap<DriveId, Arc<Semaphore>>>,
    /// False until the agent serves its peers.
    is_started: AtomicBool,
    /// The agent is stopping, so its replicas give up their parts.
    is_leaving: AtomicBool,
    failovers: AtomicU64,
    drops: AtomicU64,
    resync_bytes: AtomicU64,
}

/// An agent's figures, for its metrics.
#[derive(Default)]
pub(crate) struct ReplicationTotals {
    pub primaries: u64,
    pub failovers: u64,
    pub drops: u64,
    pub resync_bytes: u64,
}

impl Replication {
    pub fn new(
        router: Router,
        slots: Arc<Slots>,
        tasks: Arc<Tasks>,
        agent: AgentId,
        arbiters: Vec<Arc<dyn Arbiter>>,
        clock: LeaseClock,
    ) -> Arc<Self> {
        let (members, directory, asked_nodes, wants_leases, chunk_permits) = Default::default();
        let (is_started, is_leaving, failovers, drops, resync_bytes) = Default::default();
        Arc::new(Self {
            router,
            slots,
            tasks,
            clock,
            swaps: Swaps::new(arbiters, agent),
            members,
            directory,
            asked_nodes,
            wants_leases,
            chunk_permits,
            is_started,
            is_leaving,
            failovers,
            drops,
            resync_bytes,
        })
    }

    /// Lets this node's replicas take their parts. The agent knows by now that it is no old copy.
    pub fn start(self: &Arc<Self>) {
        self.is_started.store(true, Relaxed);
        let this = Arc::clone(self);
        self.tasks.spawn(async move {
            let ticks = async {
                loop {
                    // Those whose replicas have left this node need a last tick, to end their runs.
                    let left = |it: &&Arc<Member>| it.volume.is_closed();
                    let left = Vec::from_iter(this.members.read().values().filter(left).cloned());
                    left.into_iter().chain(this.members()).for_each(|member| member.tick());
                    this.wants_leases.notify_one();
                    sleep(timing::TICK).await;
                }
            };
            tokio::join!(ticks, this.keep_leases(), this.swaps.run(&this.router.cluster));
        });
    }

    /// The replicas that this node owns.
    fn members(self: &Arc<Self>) -> Vec<Arc<Member>> {
        let owned = self.router.volumes.all_owned();
        owned.iter().filter_map(|volume| self.member_of(volume)).collect()
    }

    /// `None` if the volume is not replicated, or has left.
    fn member_of(self: &Arc<Self>, volume: &Arc<Volume>) -> Option<Arc<Member>> {
        if !volume.is_replicated() || !self.is_started.load(Relaxed) {
            return None;
        }
        let known = |members: &BTreeMap<_, Arc<Member>>| {
            members.get(&volume.id()).filter(|member| Arc::ptr_eq(&member.volume, volume)).cloned()
        };
        if let Some(member) = known(&self.members.read()) {
            return Some(member);
        }
        let mut members = self.members.write();
        known(&members).or_else(|| {
            let member = Member::start(self, volume)?;
            // The replica may have left and returned between two ticks.
            members.insert(volume.id(), Arc::clone(&member)).inspect(|former| former.tick());
            Some(member)
        })
    }

    /// Acts on the entries that an update of the cluster map has `listed`.
    pub fn follow_cluster_map(self: &Arc<Self>, listed: &[ReplicaId]) {
        for volume in listed.iter().filter_map(|&id| self.router.volumes.owned(id)) {
            volume.follow_cluster_map();
            self.member_of(&volume).inspect(|member| member.follow_cluster_map());
        }
        // A primary may be waiting for another replica's entry to become active.
        self.members.read().values().for_each(|member| member.wake());
        self.forget_listed_memberships();
    }

    /// The running primary of a replica that this node owns.
    pub fn primary_of(self: &Arc<Self>, volume: &Arc<Volume>) -> Result<Arc<Primary>, IoError> {
        let node = &self.router.cluster.node;
        if volume.is_closed() {
            return Err(IoError::NotNow(format!("it is leaving {node}")));
        }
        let member = self.member_of(volume);
        member.ok_or_else(|| IoError::NotNow(format!("{node} is starting")))?.serving_primary()
    }

    /// Answers a request of a primary's session, which is over once `ended` is cancelled.
    pub async fn answer_primary(
        self: &Arc<Self>,
        message: wire::ReplicaRequest,
        ended: &CancellationToken,
    ) -> Result<wire::Reply, IoError> {
        let (id, volumes) = (codec::read_volume(message.replica)?, &self.router.volumes);
        let volume = volumes.owned(id);
        let volume = volume.filter(|it| it.owner_epoch() == OwnerEpoch(message.owner_epoch));
        let outcome = match volume.and_then(|volume| self.member_of(&volume)) {
            Some(member) => {
                member.volume.check_range(message.offset, message.length)?;
                member.answer(read_fence(message.fence), Request::decode(&message)?, ended).await
            }
            None => Err(IoError::NotOwner(None)),
        };
        match outcome {
            Ok(answer) => Ok(answer.encode()),
            Err(IoError::NotOwner(_)) => Err(IoError::NotOwner(volumes.owner_of(id))),
            // Stopping cuts this node's own links. That is no fault of the replica's.
            Err(_) if self.tasks.stopping.is_cancelled() => Err(IoError::NotOwner(None)),
            Err(error) => Err(error),
        }
    }

    pub fn report(self: &Arc<Self>, volume: &Arc<Volume>) -> Option<node::ReplicationReport> {
        Some(self.member_of(volume)?.report())
    }

    /// Whether a replica of this node would acknowledge a client's request now.
    #[cfg(test)]
    pub fn holds_lease_of(&self, volume: ballast_model::ids::VolumeId) -> bool {
        let members = self.members.read();
        let primaries = members.values().filter(|it| it.id == volume && !it.volume.is_closed());
        let primaries = primaries.filter_map(|it| it.primary());
        primaries.into_iter().any(|primary| primary.holds_lease())
    }

    pub fn totals(&self) -> ReplicationTotals {
        let members = self.members.read();
        ReplicationTotals {
            primaries: members.values().filter(|it| it.serving_primary().is_ok()).count() as u64,
            failovers: self.failovers.load(Relaxed),
            drops: self.drops.load(Relaxed),
            resync_bytes: self.resync_bytes.load(Relaxed),
        }
    }

    fn chunk_permits(&self, volume: &Volume) -> Arc<Semaphore> {
        let (home, mut permits) = (volume.home()[0], self.chunk_permits.lock());
        Arc::clone(permits.entry(home).or_insert_with(|| Semaphore::new(CHUNKS_PER_DRIVE).into()))
    }
}
