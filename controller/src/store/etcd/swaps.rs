//! The reads and swaps that any controller makes, and the leader's search for them.
//!
//! Clients wait while a swap does, and what calls for one has often taken a member of etcd along.
//! So a request that is not answered at once also goes to the next member, and the first answer
//! counts. A swap that arrives twice fails its comparison the second time.

use std::time::Duration;

use etcd_client::{Compare, CompareOp, GetOptions, Txn, TxnOp, TxnOpResponse, TxnResponse};
use futures::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, interval, sleep};

use super::{Etcd, Fault, MAX_OPERATIONS, RETRY_WINDOW, writer};
use crate::store::{MEMBERSHIPS, Records, StoreError, Swap};

const NEXT_MEMBER_AFTER: Duration = Duration::from_millis(250);
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Written by every transaction that swaps.
const SWAPPED: &str = "swapped";

pub(super) fn comparison(etcd: &Etcd, swap: &Swap) -> Compare {
    match &swap.expected {
        Some(text) => Compare::value(etcd.key(&swap.key), CompareOp::Equal, text.as_str()),
        None => Compare::create_revision(etcd.key(&swap.key), CompareOp::Equal, 0),
    }
}

pub(super) fn operation(etcd: &Etcd, key: &str, new: Option<&str>) -> TxnOp {
    match new {
        Some(text) => TxnOp::put(etcd.key(key), text, None),
        None => TxnOp::delete(etcd.key(key), None),
    }
}

pub(super) async fn make(etcd: &Etcd, swaps: &[Swap]) -> Result<(), StoreError> {
    for swaps in swaps.chunks(MAX_OPERATIONS) {
        let alone = |swap: &Swap| {
            let write = operation(etcd, &swap.key, swap.new.as_deref());
            Txn::new().when([comparison(etcd, swap)]).and_then([write])
        };
        let mut operations = Vec::from_iter(swaps.iter().map(alone).map(TxnOp::txn));
        operations.push(TxnOp::put(etcd.key(SWAPPED), "", None));
        ask_any(etcd, operations).await.map_err(|fault| match fault {
            Fault::NoSpace => StoreError::Full,
            fault => StoreError::Unconfirmed(fault.to_string()),
        })?;
    }
    Ok(())
}

pub(super) async fn read(etcd: &Etcd, keys: &[String]) -> Result<Records, StoreError> {
    let (etcd, mut records) = (etcd.pinned(), Records::new());
    let get = |key: &String| match key.starts_with(MEMBERSHIPS) {
        true => TxnOp::get(etcd.key(key), None),
        false => {
            let parts = etcd.key(format_args!("records/{key}#"));
            TxnOp::get(parts, Some(GetOptions::new().with_prefix()))
        }
    };
    for keys in keys.chunks(MAX_OPERATIONS) {
        let seal = TxnOp::get(etcd.key(format_args!("journal/{}", writer::SEAL)), None);
        let response = ask_any(&etcd, keys.iter().map(get).chain([seal]).collect()).await;
        let response = response.map_err(|fault| etcd.error(fault))?;
        let mut revision = response.header().map_or(0, |header| header.revision());
        let mut found = Vec::from_iter(response.op_responses().into_iter().map(|it| match it {
            TxnOpResponse::Get(mut got) => got.take_kvs(),
            _ => Vec::new(),
        }));
        let journal = match found.pop().is_some_and(|seal| !seal.is_empty()) {
            true => etcd.sealed_journal(&mut revision).await?.unwrap_or_default(),
            false => Default::default(),
        };
        for (key, parts) in keys.iter().zip(found) {
            let bytes = parts.into_iter().flat_map(|part| part.into_key_value().1).collect();
            let stored = Some(etcd.text(key, bytes)?).filter(|text| !text.is_empty());
            let text = journal.get(key).map_or(stored, Clone::clone);
            records.extend(text.map(|text| (key.clone(), text)));
        }
    }
    Ok(records)
}

/// Waits for swaps after the revision `seen`, reads what they wrote, and advances `seen`.
pub(super) async fn after(etcd: &Etcd, seen: &mut i64) -> Result<Records, StoreError> {
    loop {
        sleep(POLL_INTERVAL).await;
        let response = ask_any(etcd, vec![TxnOp::get(etcd.key(SWAPPED), None)]).await;
        if let Some(TxnOpResponse::Get(got)) =
            response.map_err(|fault| etcd.error(fault))?.op_responses().pop()
            && got.kvs().iter().any(|key| key.mod_revision() > *seen)
        {
            let mut revision = 0;
            let swapped = etcd.memberships(*seen, &mut revision).await?;
            *seen = revision;
            return Ok(swapped);
        }
    }
}

/// Sends a transaction to one member after another, without giving up on the earlier ones.
async fn ask_any(etcd: &Etcd, operations: Vec<TxnOp>) -> Result<TxnResponse, Fault> {
    let (transaction, deadline) = (Txn::new().and_then(operations), Instant::now() + RETRY_WINDOW);
    let ask = |member: usize| {
        let (mut client, transaction) =
            (etcd.members.all[member].client.kv_client(), transaction.clone());
        etcd.ask_member(member, async move { client.txn(transaction).await })
    };
    let (mut tries, mut turns) = (FuturesUnordered::new(), interval(NEXT_MEMBER_AFTER));
    turns.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let (mut untried, mut last) = (Vec::new(), Fault::Other("no member answers".into()));
    loop {
        tokio::select! {
            biased;
            Some(outcome) = tries.next() => match outcome {
                Err(fault @ (Fault::Down(_) | Fault::Other(_))) => last = fault,
                outcome => return outcome,
            },
            _ = turns.tick() => {
                if Instant::now() >= deadline {
                    return Err(last);
                }
                if untried.is_empty() {
                    match etcd.members.best_first() {
                        Ok(members) => untried.extend(members.into_iter().rev()),
                        Err(fault @ Fault::Refused(_)) => return Err(fault),
                        Err(fault) => last = fault,
                    }
                }
                tries.extend(untried.pop().map(ask));
            }
        }
    }
}
