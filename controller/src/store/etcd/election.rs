//! Winning and keeping the leader key.
//!
//! A term ends by this controller's own clock no later than its lease can expire, so a leader that
//! is cut off or frozen stops without being told. Safety does not rest on that clock: the writer
//! guards every transaction with the key.

use std::time::Duration;

use ballast_model::ids::Epoch;
use etcd_client::{LeaderKey, LeaseKeepAliveStream, LeaseKeeper};
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::writer::Writer;
use super::{Etcd, Fault, RETRY_PAUSE, request};
use crate::store::{Batch, Store, StoreError, Term};

/// A dead leader is replaced after this long, and a live one survives a pause nearly as long.
const LEASE: Duration = Duration::from_secs(5);
const RENEW_INTERVAL: Duration = Duration::from_millis(500);
/// How often a leader looks whether someone has deleted its key, and a standby whether it has won.
const CONFIRM_INTERVAL: Duration = Duration::from_secs(1);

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
        let granted = request(etcd.client.lease_client().grant(LEASE.as_secs() as i64, None))
            .await
            .map_err(|fault| etcd.error(fault))?;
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
        if let Err(fault) = request(self.etcd.client.lease_client().revoke(self.id)).await {
            tracing::debug!(?fault, "the lease is left to expire");
        }
    }
}

async fn renew(etcd: Etcd, id: i64, valid_until: watch::Sender<Instant>) {
    let mut stream: Option<(LeaseKeeper, LeaseKeepAliveStream)> = None;
    loop {
        let asked = Instant::now();
        let renewed = request(async {
            let (mut keeper, mut answers) = match stream.take() {
                Some(open) => open,
                None => etcd.client.lease_client().keep_alive(id).await?,
            };
            keeper.keep_alive().await?;
            let alive = answers.message().await?.is_some_and(|answer| answer.ttl() > 0);
            Ok(alive.then_some((keeper, answers)))
        });
        stream = renewed.await.ok().flatten();
        if stream.is_some() {
            valid_until.send_replace(asked + LEASE);
        }
        sleep(if stream.is_some() { RENEW_INTERVAL } else { RETRY_PAUSE }).await;
    }
}

pub(super) async fn campaign(
    etcd: &Etcd,
    address: &str,
    withdraw: &CancellationToken,
) -> Result<EtcdTerm, StoreError> {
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
        Ok((epoch, writer)) => Ok(EtcdTerm { epoch, lease, writer: Mutex::new(writer) }),
        Err(error) => {
            lease.revoke().await;
            Err(error)
        }
    }
}

async fn win(etcd: &Etcd, address: &str, lease: i64) -> Result<(Epoch, Writer), StoreError> {
    let mut client = etcd.client.election_client();
    let told = async {
        let won = client.campaign(etcd.key("election"), address, lease).await;
        won.map_err(|error| etcd.error(error.into()))?.take_leader().ok_or(StoreError::Fenced)
    };
    // The member that holds the campaign may be cut off or frozen, or its watch may have fallen
    // behind a compaction. The key would then lead, and block all others, without anyone knowing.
    let found = async {
        loop {
            sleep(CONFIRM_INTERVAL).await;
            if let Ok(Some(oldest)) = etcd.oldest_candidate().await
                && oldest.lease() == lease
            {
                return LeaderKey::new().with_key(oldest.key()).with_rev(oldest.create_revision());
            }
        }
    };
    let key = tokio::select! {
        told = told => told?,
        found = found => found,
    };
    let epoch = Epoch(key.rev().unsigned_abs());
    // A campaign returns when the keys before its own are gone, even if its own is gone too.
    if etcd.incumbent().await?.is_none_or(|incumbent| incumbent.epoch != epoch) {
        return Err(StoreError::Fenced);
    }
    Ok((epoch, Writer::new(etcd.clone(), key).await?))
}

pub(super) struct EtcdTerm {
    epoch: Epoch,
    lease: Lease,
    writer: Mutex<Writer>,
}

#[tonic::async_trait]
impl Term for EtcdTerm {
    fn epoch(&self) -> Epoch {
        self.epoch
    }

    async fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        self.writer.lock().await.commit(batch).await
    }

    async fn lost(&self) {
        let replaced = async {
            loop {
                sleep(CONFIRM_INTERVAL).await;
                if let Ok(incumbent) = self.lease.etcd.incumbent().await
                    && incumbent.is_none_or(|incumbent| incumbent.epoch != self.epoch)
                {
                    return;
                }
            }
        };
        tokio::select! {
            () = self.lease.expired() => {}
            () = replaced => {}
        }
    }

    async fn resign(&self) {
        self.lease.revoke().await;
    }
}
