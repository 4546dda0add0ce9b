//! Finds out which replica of a volume is the primary, also while there is no leader to say.
//!
//! What a gateway believes affects only where its requests go. A former primary refuses them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::{ReplicaId, VolumeId};
use ballast_model::membership::Membership;
use ballast_model::name::Name;
use ballast_proto::peer::{self as wire, request::Kind};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep};

use super::Replication;
use super::request::{encode_membership, read_membership};
use crate::peer::{Lane, codec};
use crate::types::IoError;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

/// How many nodes are asked in order to find out whether this one is cut off.
const WITNESSES: usize = 3;

/// The least time between two questions to one node about one volume.
const QUESTION_GAP: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct Directory {
    /// The memberships that are later than the cluster map's.
    heard: BTreeMap<VolumeId, Membership>,
    /// The questions that are under way.
    asked: Vec<(VolumeId, Name)>,
}

impl Replication {
    /// The latest that this node knows. `None` for a volume that has only ever had one replica.
    pub fn membership_of(&self, volume: VolumeId) -> Option<Membership> {
        let heard = self.directory.lock().heard.get(&volume).cloned();
        self.listed_membership(volume).into_iter().chain(heard).max_by_key(|it| it.version)
    }

    fn listed_membership(&self, volume: VolumeId) -> Option<Membership> {
        let map = self.router.cluster.map.read();
        let listed = map.replicas_of(volume).filter_map(|(_, entry)| entry.replication.as_ref());
        listed.map(|it| &it.membership).max_by_key(|it| it.version).cloned()
    }

    /// The replica that serves a volume's clients, as far as this node knows.
    pub fn serving_replica(&self, volume: VolumeId) -> ReplicaId {
        self.membership_of(volume).map_or(volume.first_replica(), |it| it.primary)
    }

    pub(super) fn hear(&self, volume: VolumeId, membership: &Membership) {
        let mut directory = self.directory.lock();
        if directory.heard.get(&volume).is_none_or(|known| known.version < membership.version) {
            directory.heard.insert(volume, membership.clone());
        }
    }

    /// Forgets what the cluster map has caught up with, and volumes that are gone.
    pub(super) fn forget_listed_memberships(&self) {
        self.directory.lock().heard.retain(|&volume, heard| {
            self.listed_membership(volume).is_some_and(|listed| listed.version < heard.version)
        });
    }

    /// Asks the owners of a volume's replicas for its membership, in the background.
    pub fn ask_around(self: &Arc<Self>, volume: VolumeId) {
        let replicas = self.router.cluster.live_replicas(volume);
        let owners = replicas.into_iter().filter_map(|id| self.router.volumes.owner_of(id));
        for owner in owners.filter(|owner| owner.node != self.router.cluster.node) {
            let (question, mut directory) = ((volume, owner.node), self.directory.lock());
            if directory.asked.contains(&question) {
                continue;
            }
            directory.asked.push(question.clone());
            let this = Arc::clone(self);
            self.tasks.spawn(async move {
                if let Some(membership) = this.ask_node(&question.1, volume).await {
                    this.hear(volume, &membership);
                }
                sleep(QUESTION_GAP).await;
                this.directory.lock().asked.retain(|other| *other != question);
            });
        }
    }

    /// Whether there are other nodes than this and the `silent` one, and none of them answers.
    pub(super) async fn is_cut_off(&self, volume: VolumeId, silent: &str) -> bool {
        let witnesses: Vec<Name> = {
            let cluster = &self.router.cluster;
            let (map, is_third) =
                (cluster.map.read(), |it: &Name| *it != cluster.node && it.as_str() != silent);
            let others = map.nodes.iter().filter(|(name, node)| is_third(name) && !node.retired);
            others.take(WITNESSES).map(|(name, _)| name.clone()).collect()
        };
        let mut answers = FuturesUnordered::new();
        for node in &witnesses {
            answers.push(self.ask(node, volume, None));
        }
        while let Some(answer) = answers.next().await {
            if answer.is_some() {
                return false;
            }
        }
        !witnesses.is_empty()
    }

    async fn ask_node(&self, node: &Name, volume: VolumeId) -> Option<Membership> {
        read_membership(&self.ask(node, volume, None).await?.membership).ok()?
    }

    pub(super) async fn ask(
        &self,
        node: &Name,
        volume: VolumeId,
        leaving_holder_of: Option<ReplicaId>,
    ) -> Option<wire::Reply> {
        let question = Kind::Membership(wire::MembershipRequest {
            volume: codec::id(volume.as_u128()),
            leaving_holder_of: leaving_holder_of.and_then(|id| codec::id(id.as_u128())),
        });
        let deadline = Instant::now() + ANSWER_TIMEOUT;
        self.router.links.call(node, Lane::Leases, question, deadline).await.ok()
    }

    pub fn answer_for_membership(
        &self,
        question: wire::MembershipRequest,
    ) -> Result<wire::Reply, IoError> {
        let known = self.membership_of(VolumeId::from_u128(codec::read_id(question.volume)?));
        let membership = known.as_ref().map(encode_membership).unwrap_or_default();
        let replica = codec::read_volume(question.leaving_holder_of).ok();
        let member = replica.and_then(|id| self.members.read().get(&id).cloned());
        let holds_others_up = member.is_some_and(|member| {
            member.note_leaving_holder();
            member.holds_others_up()
        });
        Ok(wire::Reply { membership, number: holds_others_up.into(), ..Default::default() })
    }
}
