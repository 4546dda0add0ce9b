//! Has volumes go on without a node that is about to stop, so that their clients do not pause.
//!
//! That concerns the replicas that the node owns, and those of other nodes that have pages here. Each
//! of them serves on until another has taken over from it, or its primary has dropped it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ballast_model::ids::ReplicaId;
use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::Replication;

/// How long a stopping agent waits for its volumes to go on without it.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(20);

impl Replication {
    pub async fn leave(self: &Arc<Self>) {
        // Otherwise the whole cluster is probably stopping, and no membership can change.
        if !self.router.cluster.leader.is_connected() {
            return;
        }
        self.is_leaving.store(true, Relaxed);
        let members = self.members();
        members.iter().for_each(|member| member.begin_leaving());
        let own = async {
            while members.iter().any(|member| member.holds_others_up()) {
                sleep(POLL).await;
            }
        };
        let held = self.slots.held_volumes();
        let others = join_all(held.into_iter().map(|id| self.leave_as_holder(id)));
        if timeout(LEAVE_TIMEOUT, futures::future::join(own, others)).await.is_err() {
            tracing::warn!("stopping although some volumes still count on this node");
        }
    }

    async fn leave_as_holder(&self, replica: ReplicaId) {
        let (cluster, volumes) = (&self.router.cluster, &self.router.volumes);
        while let Some(listed) = cluster.replication_of(replica)
            && let Some(owner) = volumes.owner_of(replica).filter(|it| it.node != cluster.node)
            && let Some(reply) = self.ask(&owner.node, listed.volume, Some(replica)).await
            && reply.number == 1
        {
            sleep(POLL).await;
        }
    }
}
