//! Winning and keeping the leader key.
//!
//! A candidate creates its key with a transaction, and leads once that key is the oldest. etcd's
//! own Campaign call is not used: etcd deletes the key when that call is cancelled, and a member
//! that was frozen does so long after its candidate has won. The keys are those that the call would
//! create, so controllers that still use it take part in the same election.
//!
//! A leadership ends by this controller's own clock no later than its lease can expire, so a leader that
//! is cut off or frozen stops without being told. Safety does not rest on that clock: the writer
//! guards every transaction with the key.

use std::time::Duration;

use ballast_model::ids::Epoch;
use etcd_client::{Compare, CompareOp, KeyValue, LeaderKey, PutOptions, Txn, TxnOp};
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::writer::Writer;
use super::{Etcd, Fault, RETRY_PAUSE, persist, swaps};
use crate::store::{Batch, Leadership, Records, Store, StoreError, Swap};

/// A dead leader is replaced after this long, and a live one survives a pause nearly as long.
const LEASE: Duration = Duration::from_secs(5);
const RENEW_INTERVAL: Duration = Duration::from_millis(500);
/// How often a leader looks whether someone has deleted its key.
const CONFIRM_INTERVAL: Duration = Duration::from_secs(1);
/// How often a standby looks whether it has won.
const STANDBY_INTERVAL: Duration = Duration::from_millis(200);

/// A lease that is renewed until it is dropped.
struct Lease {
    etcd: Etcd,
    id: i64,
    valid_until: watch::Receiver<Instant>,
    _renewing: AbortOnDropHandle<()>,
}

impl Lease {
    async fn grant(etcd: &Etcd) -> Result<Self, StoreError> {
        let asked = Instant::now();
        let seconds = LEASE.as_secs() as i64;
        let granted = etcd.ask(|mut client| async move { client.lease_grant(seconds, None).await });
        let granted = granted.await.map_err(|fault| etcd.error(fault))?;
        let (extend, valid_until) = watch::channel(asked + LEASE);
        let renewing = tokio::spawn(renew(etcd.clone(), granted.id(), extend));
        Ok(Self {
            etcd: etcd.clone(),
            id: granted.id(),
            valid_until,
            _renewing: AbortOnDropHandle::new(renewing),
        })
    }

    async fn expired(&self) {
        loop {
            let valid_until = *self.valid_until.borrow();
            if valid_until <= Instant::now() {
                return;
            }
            sleep_until(valid_until).await;
        }
    }

    async fn revoke(&self) {
        let revoked = self.etcd.ask(|mut client| async move { client.lease_revoke(self.id).await });
        if let Err(fault) = revoked.await {
            tracing::debug!(?fault, "the lease is left to expire");
        }
    }
}

async fn renew(etcd: Etcd, id: i64, valid_until: watch::Sender<Instant>) {
    loop {
        if let Err(fault) = renew_at_one_member(&etcd, id, &valid_until).await {
            tracing::debug!(%fault, "the lease was not renewed");
        }
        sleep(RETRY_PAUSE).await;
    }
}

/// Returns when the member fails, or says that the lease is gone.
async fn renew_at_one_member(
    etcd: &Etcd,
    id: i64,
    valid_until: &watch::Sender<Instant>,
) -> Result<(), Fault> {
    let member = etcd.members.best()?;
    let (mut client, mut stream) = (etcd.members.all[member].client.lease_client(), None);
    loop {
        let asked = Instant::now();
        let renewed = etcd.ask_member(member, async {
            let (keeper, answers) = match &mut stream {
                Some(open) => open,
                closed => closed.insert(client.keep_alive(id).await?),
            };
            keeper.keep_alive().await?;
            let ended = || etcd_client::Error::LeaseKeepAliveError("the stream ended".into());
            answers.message().await?.ok_or_else(ended)
        });
        if renewed.await?.ttl() <= 0 {
            return Ok(());
        }
        valid_until.send_replace(asked + LEASE);
        sleep(RENEW_INTERVAL).await;
    }
}

pub(super) async fn campaign(
    etcd: &Etcd,
    address: &str,
    withdraw: &CancellationToken,
) -> Result<EtcdLeadership, StoreError> {
    let lease = Lease::grant(etcd).await?;
    let outcome = tokio::select! {
        biased;
        () = withdraw.cancelled() => Err(StoreError::Fenced),
        () = lease.expired() => {
            Err(etcd.error(Fault::Other("the lease could not be renewed".to_owned())))
        }
        outcome = win(etcd, address, lease.id) => outcome,
    };
    match outcome {
        Ok((epoch, writer)) => {
            let swaps_seen = Mutex::new(epoch.0.cast_signed());
            Ok(EtcdLeadership { epoch, lease, writer: Mutex::new(writer), swaps_seen })
        }
        Err(error) => {
            lease.revoke().await;
            Err(error)
        }
    }
}

async fn win(etcd: &Etcd, address: &str, lease: i64) -> Result<(Epoch, Writer), StoreError> {
    let key = etcd.key(format_args!("election/{lease:x}"));
    let create = Txn::new()
        .when([Compare::create_revision(key.as_str(), CompareOp::Equal, 0)])
        .and_then([TxnOp::put(key.as_str(), address, Some(PutOptions::new().with_lease(lease)))]);
    persist(|| etcd.transact(create.clone())).await.map_err(|fault| etcd.error(fault))?;
    let revision = loop {
        let candidates = etcd.candidates().await?;
        match candidates.iter().position(|pair| pair.key() == key.as_bytes()) {
            None => return Err(StoreError::Fenced),
            Some(0) => break candidates[0].create_revision(),
            Some(_) if candidates[0].lease() == 0 => remove_leaseless(etcd, &candidates[0]).await?,
            Some(_) => sleep(STANDBY_INTERVAL).await,
        }
    };
    etcd.members.confirm_choice().await;
    let writer = Writer::new(etcd.clone(), LeaderKey::new().with_key(key).with_rev(revision));
    Ok((Epoch(revision.unsigned_abs()), writer.await?))
}

/// A key that was copied from another etcd has no lease, so it would lead for ever.
async fn remove_leaseless(etcd: &Etcd, pair: &KeyValue) -> Result<(), StoreError> {
    let remove = Txn::new()
        .when([Compare::mod_revision(pair.key(), CompareOp::Equal, pair.mod_revision())])
        .and_then([TxnOp::delete(pair.key(), None)]);
    if etcd.transact(remove).await.map_err(|fault| etcd.error(fault))?.succeeded() {
        let key = String::from_utf8_lossy(pair.key());
        tracing::warn!(%key, "removed an election key without a lease, which no controller holds");
    }
    Ok(())
}

pub(super) struct EtcdLeadership {
    epoch: Epoch,
    lease: Lease,
    writer: Mutex<Writer>,
    /// The revision up to which swaps have been read.
    swaps_seen: Mutex<i64>,
}

#[tonic::async_trait]
impl Leadership for EtcdLeadership {
    fn epoch(&self) -> Epoch {
        self.epoch
    }

    async fn commit(&self, batch: Batch, swaps: Vec<Swap>) -> Result<(), StoreError> {
        self.writer.lock().await.commit(batch, &swaps).await
    }

    async fn read(&self, keys: &[String]) -> Result<Records, StoreError> {
        self.lease.etcd.read(keys).await
    }

    async fn swapped(&self) -> Result<Records, StoreError> {
        swaps::after(&self.lease.etcd, &mut *self.swaps_seen.lock().await).await
    }

    async fn lost(&self) {
        let etcd = &self.lease.etcd;
        let replaced = async {
            loop {
                sleep(CONFIRM_INTERVAL).await;
                let is_replaced = match etcd.incumbent().await {
                    Ok(incumbent) => incumbent.is_none_or(|it| it.epoch != self.epoch),
                    Err(_) => etcd.pin.as_ref().is_some_and(|pin| etcd.members.check(pin).is_err()),
                };
                if is_replaced {
                    return;
                }
            }
        };
        tokio::select! {
            () = self.lease.expired() => {}
            () = replaced => {}
        }
    }

    async fn successor(&self) -> Option<String> {
        let candidates = self.lease.etcd.candidates().await.ok()?;
        let next = candidates.iter().skip(1).find(|pair| pair.lease() != 0)?;
        Some(String::from_utf8_lossy(next.value()).into_owned())
    }

    fn problems(&self) -> Vec<String> {
        self.lease.etcd.members.view.lock().foreign.clone()
    }

    async fn resign(&self) {
        self.lease.revoke().await;
    }
}
