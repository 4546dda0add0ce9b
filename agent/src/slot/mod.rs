//! Typed requests for slots, on this node's drives or a peer's.
//!
//! Every request can be repeated. A reservation that is repeated may label a second slot, which
//! the collector frees.
//!
//! A request that misses its deadline fails, and may still take effect. An abandoned write lands
//! before any later request to its slot, or never. On this node the drive guarantees that, and on
//! a peer the fence between sessions does. An abandoned reservation is left to the collector.

mod budget;
mod drives;
mod labels;
mod last_slots;
mod old_copies;
mod request;
mod stamps;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::{DriveId, ReplicaId};
use ballast_proto::peer::{self as wire, SlotVerb, request::Kind};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

pub(crate) use drives::Drives;
pub(crate) use labels::{Found, VOLUMES_PER_SEARCH};
pub(crate) use old_copies::{Objection, Withheld, check_store};
pub(crate) use request::{
    Checksum, Command, Read, Reply, Reserve, SlotRange, SlotRequest, Write, Zero, checksum,
};

use self::budget::LinkBudget;
use crate::cluster_map::{ClusterView, Phase};
use crate::drive::Drive;
use crate::peer::{Lane, Links, codec};
use crate::types::IoError;

/// How long a live peer may hold a copy request, which waits for budgets and an idle drive.
const THROTTLED_REPLY_TIMEOUT: Duration = Duration::from_secs(600);

/// How long past its deadline a request waits for one of this node's drives. Linux retries a SCSI
/// command for up to this long, and a drive that recovers meanwhile should fail no request.
pub(crate) const LOCAL_GRACE: Duration = Duration::from_secs(180);

/// The client of every drive's holder, and the server of this node's drives.
pub(crate) struct Slots {
    drives: Arc<Drives>,
    links: Arc<Links>,
    cluster: Arc<ClusterView>,
    budget: LinkBudget,
    /// See [`LOCAL_GRACE`].
    local_grace: Duration,
    /// Makes this holder refuse or ignore what one of format 1 does not know.
    #[cfg(test)]
    pub acts_as_released: std::sync::atomic::AtomicBool,
}

impl Slots {
    pub fn new(
        drives: Arc<Drives>,
        links: Arc<Links>,
        cluster: Arc<ClusterView>,
        local_grace: Duration,
    ) -> Self {
        let budget = LinkBudget::new(cluster.map.read().settings.link_copy_bytes_per_second);
        Self {
            drives,
            links,
            cluster,
            budget,
            local_grace,
            #[cfg(test)]
            acts_as_released: false.into(),
        }
    }

    /// Gives the link and the drives what the cluster map now says about them.
    pub fn follow_cluster_map(&self) {
        self.budget.set_rate(self.cluster.map.read().settings.link_copy_bytes_per_second);
        self.drives.follow_cluster_map();
    }

    /// The volumes that have slots on this node's drives.
    pub fn held_volumes(&self) -> BTreeSet<ReplicaId> {
        self.drives.iter().flat_map(Drive::holdings).map(|(id, _)| id).collect()
    }

    /// Charges this node's link for a copy that travels outside slot requests.
    pub async fn spend_on_link(&self, len: u32, class: crate::drive::Class) {
        self.budget.spend_bytes(len, class).await;
    }

    /// The deadline of a request that begins now.
    pub fn deadline(&self) -> Instant {
        self.links.deadline()
    }

    /// The deadline of a request that has already read the clock.
    pub fn deadline_from(&self, began: Instant) -> Instant {
        began + self.links.unreachable_timeout
    }

    /// Runs a request on whichever node holds `drive`.
    pub async fn call<R: SlotRequest>(
        &self,
        drive: DriveId,
        request: R,
        deadline: Instant,
    ) -> Result<Reply<R::Output>, IoError> {
        match self.drives.get(drive) {
            Some(local) => self.call_local(local, request, deadline).await,
            None => Box::pin(self.call_holder(drive, request, deadline)).await,
        }
    }

    /// Like [`Self::call`]. `None` if the holder is of format 1, and has done nothing.
    pub async fn zero(
        &self,
        drive: DriveId,
        request: Zero,
        deadline: Instant,
    ) -> Result<Option<Reply<bool>>, IoError> {
        match self.call(drive, request, deadline).await {
            Err(error) if error == request::unknown_verb() => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    fn call_local<R: SlotRequest>(
        &self,
        drive: &Drive,
        request: R,
        deadline: Instant,
    ) -> impl Future<Output = Result<Reply<R::Output>, IoError>> {
        // A copy may rightly wait for its budget for ever, and no host waits for it.
        // The grace is the drive's own, however long the request has waited for the store.
        let with_grace = || deadline.max(Instant::now()) + self.local_grace;
        let deadline = (!request.is_throttled()).then(with_grace);
        self.drives.perform(drive, request, deadline)
    }

    async fn call_holder<R: SlotRequest>(
        &self,
        drive: DriveId,
        request: R,
        deadline: Instant,
    ) -> Result<Reply<R::Output>, IoError> {
        self.budget.spend(request.payload()).await;
        let (lane, reply_deadline) = match request.is_throttled() {
            true => (Lane::Copy(Some(drive)), deadline + THROTTLED_REPLY_TIMEOUT),
            false => (Lane::Host(Some(drive)), deadline),
        };
        if request.reserves_for().is_some()
            && let Some(why) = self.drives.why_closed(drive)
        {
            return Err(IoError::NoSpace(why));
        }
        let message = wire::SlotRequest { drive: codec::id(drive.as_u128()), ..request.encode() };
        let (flushes, mut retry) =
            (message.verb() == SlotVerb::Flush, self.links.retry_until(deadline));
        let failure =
            |why: &str| IoError::Failed(format!("drive {} {why}", self.cluster.drive_name(drive)));
        loop {
            // The holder of a drive that left empty can still vouch for its write verifier, but is
            // not waited for.
            let retired = self.drives.has_lost(drive);
            if retired && !(flushes && self.drives.left_empty(drive)) {
                return Err(failure("has been retired"));
            }
            let outcome = match self.drives.holder_of(drive) {
                Some(holder) if holder == self.cluster.node => match self.drives.get(drive) {
                    Some(found) => {
                        return self.call_local(found, R::decode(message)?, deadline).await;
                    }
                    None => Ok(self.drives.answer_absent(drive, flushes)),
                },
                Some(holder) => {
                    let reply =
                        self.links.call(&holder, lane, Kind::Slot(message.clone()), reply_deadline);
                    reply.await.map(codec::check_failure).map_err(|error| error.to_string())
                }
                None => Err("the controller has not named its node".to_owned()),
            };
            let cause = match outcome {
                Ok(Err(IoError::DriveSought(cause))) | Err(cause) => cause,
                Ok(reply) => return Reply::decode(reply?, &message),
            };
            if retired || !retry.again().await {
                return Err(failure(&format!("is unavailable: {cause}")));
            }
        }
    }

    /// Answers a request of a peer's session, which is over once `ended` is cancelled.
    pub async fn answer(
        &self,
        message: wire::SlotRequest,
        ended: &CancellationToken,
    ) -> Result<wire::Reply, IoError> {
        match message.verb() {
            SlotVerb::Read => self.answer_as::<Read>(message, ended).await,
            SlotVerb::Write => self.answer_as::<Write>(message, ended).await,
            SlotVerb::Checksum => self.answer_as::<Checksum>(message, ended).await,
            SlotVerb::ReserveZeroed | SlotVerb::ReserveForCopy => {
                self.answer_as::<Reserve>(message, ended).await
            }
            #[cfg(test)]
            SlotVerb::Zero | SlotVerb::Discard
                if self.acts_as_released.load(std::sync::atomic::Ordering::Relaxed) =>
            {
                Err(request::unknown_verb())
            }
            SlotVerb::Zero | SlotVerb::Discard => self.answer_as::<Zero>(message, ended).await,
            _ => self.answer_as::<Command>(message, ended).await,
        }
    }

    async fn answer_as<R: SlotRequest>(
        &self,
        message: wire::SlotRequest,
        ended: &CancellationToken,
    ) -> Result<wire::Reply, IoError> {
        let (id, flushes) = (codec::read_drive(message.drive)?, message.verb() == SlotVerb::Flush);
        let request = R::decode(message)?;
        let Some(drive) = self.drives.get(id) else {
            return self.drives.answer_absent(id, flushes);
        };
        if request.reserves_for().and_then(|id| self.cluster.phase_of(id)) == Some(Phase::Deleting)
        {
            return Err(IoError::Failed("the volume has been deleted".into()));
        }
        let throttled = request.is_throttled();
        // The deadline is the caller's to keep. Its next session waits for this request to end.
        let work = async {
            self.budget.spend(request.payload()).await;
            self.drives.perform(drive, request, None).await.map(Reply::encode)
        };
        if !throttled {
            return work.await;
        }
        // The budget may never allow it. A dropped request happens before any later one, or never.
        let given_up = || Err(IoError::Failed(format!("node {} is stopping", self.cluster.node)));
        ended.run_until_cancelled(work).await.unwrap_or_else(given_up)
    }
}
