//! Each call between agents compares what the two know of each other's data directories.

use std::time::Duration;

use ballast_model::history::{History, Mark, incarnation};
use ballast_model::ids::AgentId;
use ballast_model::name::Name;
use ballast_proto::peer as wire;
use futures::{StreamExt, stream};
use tokio::time::{Instant, timeout_at};
use tonic::{Code, Status};

use super::{Lane, Links, codec};
use crate::error::AgentError;

/// How long a starting agent waits for peers that neither answer nor refuse the connection.
const ASKING_TIMEOUT: Duration = Duration::from_secs(2);
const PEERS_AT_ONCE: usize = 64;

/// A refusal carries only a code and a text, so the mark follows this as RUN/STEP.
const OUT_OF_DATE: &str = "the greeting is from before the mark ";

fn later_mark(refusal: &str) -> Option<Mark> {
    let (run, step) = refusal.strip_prefix(OUT_OF_DATE)?.split_once('/')?;
    Some(Mark { run: run.parse().ok()?, step: step.parse().ok()? })
}

fn old_copy(node: &Name, peer: &Name) -> String {
    format!(
        "the data directory of node {node} is an older copy, since node {peer} knows of a later \
         state of it. Start the agent with that one. If it is lost, move this one aside, run \
         `ballast recover node {node}`, and start the agent again"
    )
}

impl Links {
    /// Refuses a call if either side is an old copy. If that is this node, it stops.
    pub fn check_caller(&self, from: &Name, caller: &wire::Caller) -> Result<(), Status> {
        let agent = |id| codec::read_id(id).ok().map(AgentId::from_u128);
        let own_mark: Mark = caller.to_mark.unwrap_or_default().into();
        if agent(caller.to_agent) == Some(self.agent) && !self.store.history().contains(own_mark) {
            let why = old_copy(&self.cluster.node, from);
            self.tasks.stop_with(AgentError::Dismissed(why.clone()));
            return Err(Status::unavailable(why));
        }
        let cluster_map = self.cluster.map.read();
        if let Some(why) = cluster_map.objection_to(from, agent(caller.agent)) {
            // Otherwise it is this node's cluster map that may be behind.
            let is_newer =
                (1..cluster_map.settings.revision).contains(&caller.cluster_map_revision);
            let code = if is_newer { Code::AlreadyExists } else { Code::FailedPrecondition };
            return Err(Status::new(code, why));
        }
        // Its page maps and this cluster's know nothing of each other's slots.
        if incarnation(caller.cluster_map_revision) < incarnation(cluster_map.settings.revision) {
            return Err(Status::failed_precondition(format!(
                "node {from} was left out when the cluster was recovered from its drives"
            )));
        }
        let history = History::decode(&caller.history)
            .ok_or_else(|| Status::invalid_argument("the caller's history is malformed"))?;
        match cluster_map
            .nodes
            .get(from)
            .map(|entry| entry.mark)
            .filter(|&it| !history.contains(it))
        {
            None => Ok(()),
            // Either the greeting was slow to arrive, or the caller was resumed from a snapshot of its
            // memory. Only the caller can tell which.
            Some(mark) if mark.run == history.head().run => {
                Err(Status::unavailable(format!("{OUT_OF_DATE}{}/{}", mark.run, mark.step)))
            }
            Some(_) => Err(Status::aborted(old_copy(from, &self.cluster.node))),
        }
    }

    /// Stops this node if a peer's refusal says that its data directory is out of date.
    pub fn heed_refusal(&self, peer: &Name, refusal: &Status) {
        let why = refusal.message();
        match refusal.code() {
            Code::Aborted => self.tasks.stop_with(AgentError::Dismissed(why.to_owned())),
            Code::Unavailable
                if later_mark(why).is_some_and(|it| !self.store.history().contains(it)) =>
            {
                self.tasks.stop_with(AgentError::Dismissed(old_copy(&self.cluster.node, peer)));
            }
            // A leader's word counts for more, and a peer's cluster map may come from a restored store.
            Code::AlreadyExists if !self.cluster.leader.has_connected() => {
                self.tasks.stop_with(AgentError::OldDataDirectory(format!(
                    "node {peer} has a later cluster map and refuses it, because {why}"
                )));
            }
            _ => {}
        }
    }

    /// Calls every peer, so that one which knows better can stop this node before it serves.
    pub async fn greet_all(&self) {
        let greet_all = stream::iter(self.cluster.peers()).for_each_concurrent(
            PEERS_AT_ONCE,
            |peer| async move {
                if let Err(error) = self.greet(&peer, Lane::Inquiry).await {
                    tracing::debug!(%error, "a peer did not vouch for this node");
                }
            },
        );
        let _ = timeout_at(Instant::now() + ASKING_TIMEOUT, greet_all).await;
    }
}
