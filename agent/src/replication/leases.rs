//! Carries the leases of all volumes between two nodes in one message each way.
//!
//! The messages have a connection of their own and wait for no drive, so a busy replica keeps its
//! leases.

use std::collections::BTreeMap;
use std::sync::Arc;

use ballast_model::name::Name;
use ballast_proto::peer::{self as wire, request::Kind};
use tokio::time::Instant;

use super::primary::Secondary;
use super::request::{encode_fence, encode_membership, read_fence, read_membership};
use super::timing::LEASE;
use super::{Primary, Replication};
use crate::peer::{Lane, codec};
use crate::types::{Fence, IoError};

/// This keeps a message under a frame's limit of 4 MiB.
const LEASES_PER_MESSAGE: usize = 8_192;

type Wanted = (Arc<Primary>, Arc<Secondary>, Fence);

impl Replication {
    /// Never returns.
    pub(super) async fn keep_leases(self: &Arc<Self>) {
        loop {
            self.wants_leases.notified().await;
            let mut by_node = BTreeMap::<Name, Vec<Wanted>>::new();
            let primaries =
                Vec::from_iter(self.members.read().values().filter_map(|it| it.primary()));
            for primary in primaries {
                for secondary in primary.secondaries().iter() {
                    if let Some((owner, fence)) =
                        secondary.route.remote_owner().zip(secondary.session())
                    {
                        let wanted = (Arc::clone(&primary), Arc::clone(secondary), fence);
                        by_node.entry(owner.node.clone()).or_default().push(wanted);
                    }
                }
            }
            for (node, wanted) in by_node {
                if self.asked_nodes.lock().insert(node.clone()) {
                    self.tasks.spawn(Arc::clone(self).ask_for_leases(node, wanted));
                }
            }
        }
    }

    async fn ask_for_leases(self: Arc<Self>, node: Name, wanted: Vec<Wanted>) {
        for wanted in wanted.chunks(LEASES_PER_MESSAGE) {
            let lease = |(primary, secondary, fence): &Wanted| wire::Lease {
                replica: codec::id(secondary.id().as_u128()),
                fence: encode_fence(*fence),
                membership: encode_membership(&primary.member.membership()),
            };
            let request =
                Kind::Leases(wire::LeasesRequest { leases: wanted.iter().map(lease).collect() });
            let (lease_end, deadline) = (self.clock.now() + LEASE, Instant::now() + LEASE);
            let reply = self.router.links.call(&node, Lane::Leases, request, deadline).await;
            let mut grants = reply.map(|reply| reply.grants).unwrap_or_default().into_iter();
            for (primary, secondary, fence) in wanted {
                let Some(wire::Grant { failure, wants_out, membership }) = grants.next() else {
                    secondary.route.refresh(None);
                    continue;
                };
                if let Ok(Some(later)) = read_membership(&membership) {
                    primary.member.hear_from_peer(later);
                }
                match codec::check_failure(wire::Reply { failure, ..Default::default() }) {
                    Ok(_) => primary.note_lease(secondary, lease_end, wants_out),
                    Err(IoError::NotOwner(hint)) => _ = secondary.route.refresh(hint),
                    Err(_) => secondary.lose_session(*fence),
                }
            }
        }
        self.asked_nodes.lock().remove(&node);
    }

    pub fn grant_leases(self: &Arc<Self>, request: wire::LeasesRequest) -> wire::Reply {
        let grant = |lease| {
            let mut grant = wire::Grant::default();
            if let Err(error) = self.grant(lease, &mut grant) {
                grant.failure = codec::failure(error).failure;
            }
            grant
        };
        wire::Reply {
            grants: request.leases.into_iter().map(grant).collect(),
            ..Default::default()
        }
    }

    fn grant(self: &Arc<Self>, lease: wire::Lease, grant: &mut wire::Grant) -> Result<(), IoError> {
        let (id, volumes) = (codec::read_volume(lease.replica)?, &self.router.volumes);
        let member = volumes.owned(id).and_then(|volume| self.member_of(&volume));
        let member = member.filter(|member| !member.volume.is_closed());
        let member = member.ok_or_else(|| IoError::NotOwner(volumes.owner_of(id)))?;
        if let Some(theirs) = read_membership(&lease.membership)? {
            let own = member.membership();
            if own.version > theirs.version {
                grant.membership = encode_membership(&own);
            }
            member.hear_from_peer(theirs);
        }
        grant.wants_out = member.grant_lease(read_fence(lease.fence))?.unwrap_or_default();
        Ok(())
    }
}
