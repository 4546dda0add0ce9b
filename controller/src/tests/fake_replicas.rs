//! What a scripted agent does about replicas, and a cluster of such agents.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use ballast_proto::node::node_service_client::NodeServiceClient;
use ballast_proto::node::swap::Transition;
use ballast_proto::node::{self, VolumePhase};
use ballast_proto::v1;
use parking_lot::Mutex;
use tokio::time::sleep;
use tonic::Status;
use tonic::transport::Channel;

use super::eventually;
use super::fake_agent::{FakeAgent, Owned, Script, hdd};
use super::harness::{Running, VOLUME_PAGES, volume_request};

pub const FAIL_OVER: Transition = Transition::TakeOver(false);
pub const SWITCH_OVER: Transition = Transition::TakeOver(true);

#[derive(Default)]
pub struct Replicating {
    /// As the primary, it brings the stale replicas of these nodes into sync.
    pub joins: Vec<String>,
    /// As the primary, it has no leases.
    pub withholds_service: bool,
    /// The memberships that swaps have returned, by volume.
    pub learned: BTreeMap<String, node::Membership>,
}

impl Script {
    /// An agent of format 2 with a drive `hdd`, which brings any replica into sync.
    pub fn replicating(node: &str) -> Self {
        let mut script = Self::new(node, vec![hdd()]);
        script.hello.format = 2;
        script.replicating.joins = ["a", "b", "c", "d"].map(Into::into).into();
        script
    }

    /// An entry of the cluster map, with the highest membership that the agent has seen.
    pub fn entry(&self, id: &str) -> Option<node::VolumeEntry> {
        let mut entry = self.cluster_map.get(id)?.clone();
        if let Some(it) = &mut entry.replication {
            let learned = self.replicating.learned.get(&it.volume_id).cloned();
            it.membership =
                learned.into_iter().chain(it.membership.take()).max_by_key(|it| it.version);
        }
        Some(entry)
    }

    /// The same in an account, where a replica's own record also counts if its term is higher.
    pub fn account_entry(&self, id: &str) -> Option<node::VolumeEntry> {
        let mut entry = self.entry(id)?;
        if let Some(it) = &mut entry.replication
            && it.membership.as_ref()?.term < self.stored_term(id)
        {
            it.membership = self.replicating.learned.get(&it.volume_id).cloned();
        }
        Some(entry)
    }

    pub fn stored_term(&self, id: &str) -> u64 {
        let entry = self.cluster_map.get(id).filter(|_| self.owned.contains_key(id));
        let volume = entry.and_then(|it| it.replication.as_ref()).map(|it| &it.volume_id);
        volume.and_then(|it| self.replicating.learned.get(it)).map_or(0, |it| it.term)
    }

    pub fn replication_report(&self, id: &str, owned: &Owned) -> Option<node::ReplicationReport> {
        let node::Replication { membership, nodes, .. } = self.entry(id)?.replication?;
        let (membership, mut report) = (membership?, owned.replication.clone());
        report.membership_version = membership.version;
        report.serving = membership.primary == id && !self.replicating.withholds_service;
        report.claimed_nodes.extend(nodes);
        Some(report)
    }

    /// The ID of its replica of a volume.
    pub fn replica(&self, volume: &str) -> String {
        let is_it = |entry: &&node::VolumeEntry| {
            entry.name == volume
                && entry.owner == self.hello.node
                && entry.phase() != VolumePhase::Deleting
        };
        self.cluster_map.values().find(is_it).unwrap().id.clone()
    }

    pub fn owned_mut(&mut self, volume: &str) -> &mut Owned {
        let id = self.replica(volume);
        self.owned.get_mut(&id).unwrap()
    }

    pub fn replication(&self, volume: &str) -> node::Replication {
        self.entry(&self.replica(volume)).unwrap().replication.unwrap()
    }

    pub fn swap_request(
        &self,
        volume: &str,
        transition: Transition,
    ) -> node::SwapMembershipsRequest {
        let node::Replication { volume_id, membership: expected, .. } = self.replication(volume);
        let (replica_id, transition) = (self.replica(volume), Some(transition));
        node::SwapMembershipsRequest {
            node: self.hello.node.clone(),
            agent_id: self.hello.agent_id.clone(),
            cluster_id: self.hello.cluster_id.clone(),
            store_mark: Some(node::Mark { run: self.settings.run, step: self.settings.revision }),
            swaps: vec![node::Swap {
                volume_id,
                replica_id,
                expected,
                transition,
                ..Default::default()
            }],
        }
    }

    fn join_request(&self) -> Option<node::SwapMembershipsRequest> {
        self.cluster_map.values().find_map(|stale| {
            let membership = self.entry(&stale.id)?.replication?.membership?;
            let is_due = self.owned.contains_key(&membership.primary)
                && membership.stale.contains(&stale.id)
                && stale.phase() == VolumePhase::Active
                && self.replicating.joins.contains(&stale.owner);
            is_due.then(|| self.swap_request(&stale.name, Transition::Join(stale.id.clone())))
        })
    }

    /// Swaps, and remembers the result.
    pub async fn swap(
        &mut self,
        cluster: &Running,
        volume: &str,
        transition: Transition,
    ) -> Swapped {
        let request = self.swap_request(volume, transition);
        let volume_id = request.swaps[0].volume_id.clone();
        let result = send(cluster.connect(), request).await?;
        self.replicating.learned.extend(result.membership.clone().map(|it| (volume_id, it)));
        Ok(result)
    }
}

pub type Swapped = Result<node::SwapResult, Status>;

pub async fn send(channel: Channel, request: node::SwapMembershipsRequest) -> Swapped {
    let response = NodeServiceClient::new(channel).swap_memberships(request).await?;
    Ok(response.into_inner().results.remove(0))
}

pub async fn join_stale(channel: Channel, script: &Mutex<Script>) -> Infallible {
    loop {
        sleep(Duration::from_millis(100)).await;
        let request = script.lock().join_request();
        if let Some(request) = request {
            let _ = send(channel.clone(), request).await;
        }
    }
}

impl FakeAgent {
    pub fn replica(&self, volume: &str) -> String {
        self.script().replica(volume)
    }

    /// Makes a swap that must succeed, and waits until the leader has published it.
    pub async fn swap(&self, cluster: &Running, volume: &str, transition: Transition) {
        let request = self.script().swap_request(volume, transition);
        let result = send(cluster.connect(), request).await.unwrap();
        let version = result.membership.expect(&result.refusal).version;
        let has_it =
            |it: &Script| it.replication(volume).membership.filter(|it| it.version >= version);
        self.until("the swap is published", has_it).await;
    }

    /// As the primary, goes on without another node's replica, and leaves it stale.
    pub async fn drop_replica(&self, cluster: &Running, volume: &str, node: &str) {
        self.script().replicating.joins.retain(|it| it != node);
        let shown = cluster.volume(volume).await.unwrap();
        let replica = shown.replicas.into_iter().find(|it| it.owner == node).unwrap();
        self.swap(cluster, volume, Transition::Drop(replica.id)).await;
    }
}

/// Each replica's owner, in capitals if it is in sync, beginning with the primary's.
pub fn layout(volume: &v1::Volume) -> String {
    let letter = |replica: &v1::Replica| match replica.state() {
        v1::ReplicaState::InSync => replica.owner.to_uppercase(),
        _ => replica.owner.clone(),
    };
    volume.replicas.iter().map(letter).collect()
}

impl Running {
    pub async fn start_agent(&self, script: Script) -> FakeAgent {
        let (node, agent) = (script.hello.node.clone(), super::recovery::resume(self, script));
        self.until_online(&node, true).await;
        agent
    }

    pub async fn join_replicating(&self, node: &str) -> FakeAgent {
        self.start_agent(Script::replicating(node)).await
    }

    /// Adds nodes `a` and `b`, and a full volume `db` with its primary on `a` and a replica on `b`.
    pub async fn replicate(&self) -> (FakeAgent, FakeAgent) {
        let (a, b) = (self.join_replicating("a").await, self.join_replicating("b").await);
        let request =
            v1::CreateVolumeRequest { replica_count: 2, ..volume_request("db", &["a/hdd"]) };
        assert_eq!(layout(&self.create(request).await.unwrap()), "AB");
        [&a, &b].iter().for_each(|agent| agent.script().owned_mut("db").pages = VOLUME_PAGES);
        a.report_a_while().await;
        (a, b)
    }

    pub async fn db_until(&self, what: &str, holds: impl Fn(&v1::Volume) -> bool) -> v1::Volume {
        eventually(what, async || self.volume("db").await.ok().filter(&holds)).await
    }

    pub async fn until_layout(&self, wanted: &str) -> v1::Volume {
        self.db_until(wanted, |volume| layout(volume) == wanted).await
    }

    pub async fn until_detail(&self, words: &str) -> v1::Volume {
        self.db_until(words, |volume| volume.health_detail.contains(words)).await
    }

    /// Fails unless `db` has this layout for a while.
    pub async fn assert_stays(&self, wanted: &str, seconds: u64) {
        for _ in 0..2 * seconds {
            assert_eq!(layout(&self.volume("db").await.unwrap()), wanted);
            sleep(Duration::from_millis(500)).await;
        }
    }

    pub async fn set_replicas(&self, count: u32) -> Result<v1::Volume, Status> {
        let request = v1::UpdateVolumeRequest {
            name: "db".into(),
            replica_count: Some(count),
            ..Default::default()
        };
        Ok(self.volumes().update_volume(request).await?.into_inner().volume.unwrap())
    }

    pub async fn rebuild_after(&self, seconds: f64) {
        let policy = v1::Policy { rebuild_after_seconds: Some(seconds), ..Default::default() };
        self.update(policy).await.unwrap();
    }

    pub async fn force(
        &self,
        node: &str,
        confirm: bool,
    ) -> Result<v1::ForcePrimaryResponse, Status> {
        let request = v1::ForcePrimaryRequest {
            name: "db".into(),
            node: node.into(),
            confirm,
            ..Default::default()
        };
        Ok(self.volumes().force_primary(request).await?.into_inner())
    }

    /// Stops an agent, and returns once the leader has noticed.
    pub async fn lose(&self, agent: FakeAgent) -> Script {
        let script = agent.stop();
        self.until_online(&script.hello.node, false).await;
        script
    }
}
