//! A leader's writes to etcd.
//!
//! Every transaction requires the leader key at the leadership's revision, and `head` as this writer
//! left it, and puts a token of its own in `head`. So a transaction can be sent any number of
//! times and takes effect once, and `head` tells whether it did.
//!
//! A batch that does not fit one transaction goes to the journal in parts. Sealing the journal
//! commits it: readers lay a sealed journal over the records, and a writer copies it to the
//! records and clears it before it writes anything else. The swaps of a batch are made by the
//! transaction that commits it, and are never in the journal.

use etcd_client::{
    Compare, CompareOp, DeleteOptions, GetOptions, KeyValue, LeaderKey, Txn, TxnOp, TxnOpResponse,
};
use tokio::time::{Instant, sleep};

use super::{Etcd, Fault, MAX_OPERATIONS, PART_BYTES, RETRY_PAUSE, RETRY_WINDOW, swaps};
use crate::store::{Batch, MEMBERSHIPS, StoreError, Swap};

/// The journal's last key: it sorts after the numbered parts.
pub(super) const SEAL: &str = "sealed";
/// By default etcd takes 1.5 MiB. This leaves room for the guards and the swaps.
const MAX_TRANSACTION_BYTES: usize = 1024 * 1024;

pub(super) struct Writer {
    etcd: Etcd,
    leader: LeaderKey,
    head_revision: i64,
    transactions: u64,
    sealed: Option<Batch>,
}

impl Writer {
    pub async fn new(etcd: Etcd, leader: LeaderKey) -> Result<Self, StoreError> {
        let head_revision = read_head(&etcd).await?.map_or(0, |head| head.mod_revision());
        let sealed = etcd.sealed_journal(&mut 0).await?;
        Ok(Self { etcd, leader, head_revision, transactions: 0, sealed })
    }

    pub async fn commit(&mut self, batch: Batch, swaps: &[Swap]) -> Result<(), StoreError> {
        self.apply_journal().await?;
        let mut transactions = self.transactions_for(&batch);
        let operations: usize = transactions.iter().map(Vec::len).sum();
        if transactions.len() <= 1 && operations + swaps.len() <= MAX_OPERATIONS {
            return self.transact_with(transactions.pop().unwrap_or_default(), swaps).await;
        }
        self.seal_journal(batch, swaps).await?;
        match self.apply_journal().await {
            // The batch is committed. Whoever writes next finishes the copy.
            Err(StoreError::Full | StoreError::Fenced) => Ok(()),
            outcome => outcome,
        }
    }

    async fn seal_journal(&mut self, batch: Batch, swaps: &[Swap]) -> Result<(), StoreError> {
        let bytes = serde_json::to_vec(&batch)
            .map_err(|error| self.etcd.error(Fault::Other(error.to_string())))?;
        self.clear_journal().await?;
        for (number, part) in bytes.chunks(PART_BYTES).enumerate() {
            let key = self.etcd.key(format_args!("journal/{number:06}"));
            self.transact(vec![TxnOp::put(key, part, None)]).await?;
        }
        let seal = self.etcd.key(format_args!("journal/{SEAL}"));
        self.transact_with(vec![TxnOp::put(seal, "", None)], swaps).await?;
        self.sealed = Some(batch);
        Ok(())
    }

    async fn apply_journal(&mut self) -> Result<(), StoreError> {
        let Some(batch) = &self.sealed else { return Ok(()) };
        for operations in self.transactions_for(batch) {
            self.transact(operations).await?;
        }
        self.clear_journal().await?;
        self.sealed = None;
        Ok(())
    }

    async fn clear_journal(&mut self) -> Result<(), StoreError> {
        let all = DeleteOptions::new().with_prefix();
        self.transact(vec![TxnOp::delete(self.etcd.key("journal/"), Some(all))]).await
    }

    /// The operations that make a batch's changes, in groups that each fit a transaction.
    fn transactions_for(&self, batch: &Batch) -> Vec<Vec<TxnOp>> {
        let mut groups: Vec<Vec<TxnOp>> = Vec::new();
        let mut group_bytes = 0;
        let mut push = |operation, bytes| match groups.last_mut() {
            Some(group)
                if group.len() < MAX_OPERATIONS && group_bytes + bytes <= MAX_TRANSACTION_BYTES =>
            {
                group.push(operation);
                group_bytes += bytes;
            }
            _ => {
                groups.push(vec![operation]);
                group_bytes = bytes;
            }
        };
        for (key, text) in batch {
            if key.starts_with(MEMBERSHIPS) {
                let bytes = self.etcd.key(key).len() + text.as_ref().map_or(0, String::len);
                push(swaps::operation(&self.etcd, key, text.as_deref()), bytes);
                continue;
            }
            let part_key = |number| self.etcd.key(format_args!("records/{key}#{number:06}"));
            let parts = text.as_deref().unwrap_or_default().as_bytes().chunks(PART_BYTES);
            // The record may have been longer. `$` follows `#` in ASCII.
            let end = self.etcd.key(format_args!("records/{key}$"));
            let key_bytes = 2 * end.len();
            let surplus = DeleteOptions::new().with_range(end);
            push(TxnOp::delete(part_key(parts.len()), Some(surplus)), key_bytes);
            for (number, part) in parts.enumerate() {
                push(TxnOp::put(part_key(number), part, None), key_bytes + part.len());
            }
        }
        groups
    }

    async fn transact(&mut self, operations: Vec<TxnOp>) -> Result<(), StoreError> {
        self.transact_with(operations, &[]).await
    }

    async fn transact_with(
        &mut self,
        mut operations: Vec<TxnOp>,
        swaps: &[Swap],
    ) -> Result<(), StoreError> {
        self.transactions += 1;
        let token = format!("{}.{}", self.leader.rev(), self.transactions);
        let head = self.etcd.key("head");
        operations.push(TxnOp::put(head.as_str(), token.as_str(), None));
        operations.extend(
            swaps.iter().map(|swap| swaps::operation(&self.etcd, &swap.key, swap.new.as_deref())),
        );
        let guards = || {
            vec![
                Compare::create_revision(self.leader.key(), CompareOp::Equal, self.leader.rev()),
                Compare::mod_revision(head.as_str(), CompareOp::Equal, self.head_revision),
            ]
        };
        let mut comparisons = guards();
        comparisons.extend(swaps.iter().map(|swap| swaps::comparison(&self.etcd, swap)));
        // If the guards alone hold, a swap has failed, and no attempt has taken effect or ever will.
        let diagnosis = [TxnOp::txn(Txn::new().when(guards())), TxnOp::get(head.as_str(), None)];
        let transaction = Txn::new().when(comparisons).and_then(operations).or_else(diagnosis);

        let deadline = Instant::now() + RETRY_WINDOW;
        let mut unanswered = None;
        let (head, refusal) = loop {
            match self.etcd.transact(transaction.clone()).await {
                Ok(response) if response.succeeded() => {
                    self.head_revision = response.header().map_or(0, |header| header.revision());
                    return Ok(());
                }
                Ok(response) => match response.op_responses().as_mut_slice() {
                    [TxnOpResponse::Txn(guards), _] if guards.succeeded() => {
                        return Err(StoreError::Outdated);
                    }
                    [_, TxnOpResponse::Get(head)] => {
                        break (head.take_kvs().pop(), StoreError::Fenced);
                    }
                    _ => break (None, StoreError::Fenced),
                },
                // etcd can apply the write that crosses its quota and still report an error.
                Err(Fault::NoSpace) => match read_head(&self.etcd).await {
                    Ok(head) => break (head, StoreError::Full),
                    Err(error) => return Err(StoreError::Unconfirmed(error.to_string())),
                },
                Err(fault) if Instant::now() >= deadline || matches!(fault, Fault::Refused(_)) => {
                    return Err(StoreError::Unconfirmed(fault.to_string()));
                }
                Err(fault) => unanswered = Some(fault.to_string()),
            }
            sleep(RETRY_PAUSE).await;
        };
        match head.filter(|head| head.value() == token.as_bytes()) {
            Some(head) => self.head_revision = head.mod_revision(),
            // An earlier attempt may yet arrive, or a later leader may have written over its token.
            None => return Err(unanswered.map_or(refusal, StoreError::Unconfirmed)),
        }
        Ok(())
    }
}

async fn read_head(etcd: &Etcd) -> Result<Option<KeyValue>, StoreError> {
    Ok(etcd.get(etcd.key("head").as_bytes(), GetOptions::new()).await?.take_kvs().pop())
}
