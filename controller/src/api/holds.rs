//! Deletes or renames a volume, unless that would harm a client that is connected to it.
//!
//! Reports are up to a second old, so every agent is asked. One that has no client holds new ones
//! back until it hears the outcome, so none can connect between the answer and the deletion. A node
//! that the leader cannot reach is asked through one that it can. A node that nobody reaches is not
//! waited for: if it is the owner, it keeps what it acknowledges meanwhile.
//!
//! A rename harms only a client that opened the volume by its bare name. When such a client
//! reconnects, it reaches whichever volume has taken the name.

use std::collections::BTreeSet;
use std::time::Duration;

use ballast_model::ids::VolumeId;
use ballast_model::name::Name;
use ballast_proto::node::{HoldVolume, question};
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::recovery::ask;
use super::{REPORT_POLL, REPORT_WAIT};
use crate::leader::{Event, Handle, Obstacle, Refusal, State, plan_rename};
use crate::state::intent::Server;
use crate::state::observed::Presence;
use crate::wire::bounded;

/// It must leave time to store the deletion within the 5 s for which agents hold clients back.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(3_500);
const MAX_NAMED_NODES: usize = 10;

/// What an agent from before `HoldVolume` answers. It must not stop deletions during an upgrade.
const UNKNOWN_QUESTION: &str = "it does not know the request";

/// Why the agents are asked.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Deletion,
    Rename,
    Search,
}

/// The nodes through which a client could be using a volume.
struct Gateways {
    purpose: Purpose,
    volume: VolumeId,
    /// The owner comes first, because every client that can use the volume reaches that node.
    online: Vec<Name>,
    offline: Vec<Name>,
    /// Some of `offline` may be about to attach to this leader.
    is_early: bool,
}

/// `leader` is bound to the volume.
pub(super) async fn delete(leader: &Handle, name: Name, force: bool) -> Result<(), Refusal> {
    let delete = || leader.ask(|reply| Event::DeleteVolume { volume: name.clone(), reply });
    if force {
        return delete().await;
    }
    let _holding = leader.holds.read().await;
    let gateways = Gateways::find(leader, &name, Purpose::Deletion).await?;
    let remedy = format!("or use `ballast volume delete {name} --force`");
    let outcome = match gateways.hold(leader, &name, false).await {
        Ok(nodes) if nodes.is_empty() => delete().await,
        Ok(nodes) => {
            let nodes = nodes.join(", ");
            let why = format!(
                "a client is connected to the volume {name} through {nodes}; disconnect it, {remedy}"
            );
            Err(Refusal::Blocked(Obstacle::VolumeInUse, why))
        }
        Err(Refusal::Unavailable(why)) => Err(Refusal::Unavailable(format!("{why}, {remedy}"))),
        Err(refusal) => Err(refusal),
    };
    if outcome.is_err() {
        let leader = leader.clone();
        // If this fails, the holds lapse.
        tokio::spawn(async move { gateways.hold(&leader, &name, true).await });
    }
    outcome
}

/// `leader` is bound to the volume.
pub(super) async fn rename(
    leader: &Handle,
    name: &Name,
    new_name: &Name,
    force: bool,
) -> Result<VolumeId, Refusal> {
    let names = || (name.clone(), new_name.clone());
    let rename = || {
        let (name, new_name) = names();
        leader.ask(|reply| Event::RenameVolume { name, new_name, reply })
    };
    if force || name == new_name {
        return rename().await;
    }
    let gateways = Gateways::find(leader, name, Purpose::Rename).await?;
    let (old, new) = names();
    let owner = leader.read(move |State { intent, .. }| {
        Ok(intent.volume(plan_rename(intent, &old, &new)?.0).owner.clone())
    });
    let owner = owner.await?;
    let remedy = format!("or use `ballast volume rename {name} {new_name} --force`");
    let out_of_touch = |node: &str| {
        Refusal::Conflict(format!(
            "node {node} is out of touch with the controller, and could go on serving the volume \
             as {name}; wait until it is online, {remedy}"
        ))
    };
    // Even if no other node reaches the owner, its own clients reach the volume. And nobody passes
    // the question on to the node of an attached volume.
    let is_unasked = |node: &&Name| **node == owner || gateways.online.is_empty();
    if let Some(node) = gateways.offline.iter().find(is_unasked) {
        return Err(out_of_touch(node.as_str()));
    }
    let _alone = leader.holds.write().await;
    let is_offline = |node: &&String| gateways.offline.iter().any(|it| it.as_str() == *node);
    let outcome = match gateways.hold(leader, name, false).await {
        Ok(nodes) if nodes.is_empty() => rename().await,
        Ok(ref nodes) if let Some(node) = nodes.iter().find(is_offline) => Err(out_of_touch(node)),
        Ok(nodes) => {
            let why = format!(
                "a client has opened the volume {name} by its bare name through {}, and would \
                 reconnect to any later volume of that name; have it use the URI from `ballast \
                 volume show {name}`, {remedy}",
                nodes.join(", ")
            );
            Err(Refusal::Blocked(Obstacle::VolumeInUse, why))
        }
        Err(Refusal::Unavailable(why)) => Err(Refusal::Unavailable(format!("{why}, {remedy}"))),
        Err(Refusal::Conflict(why)) => Err(Refusal::Conflict(format!("{why}, {remedy}"))),
        Err(refusal) => Err(refusal),
    };
    // A client that was held back must find the new name. If the release fails, the holds lapse.
    let leader = leader.clone().unbound();
    if let Ok(id) = outcome {
        leader.ask(|reply| Event::AwaitVolume { id, reply }).await?;
    }
    let _ = gateways.hold(&leader, name, true).await;
    outcome
}

/// The nodes through which a client is connected. `leader` is bound to the volume.
pub(super) async fn find_clients(leader: &Handle, name: &Name) -> Result<Vec<String>, Refusal> {
    let gateways = Gateways::find(leader, name, Purpose::Search).await?;
    let _alone = leader.holds.write().await;
    let nodes = gateways.hold(leader, name, false).await;
    let _ = gateways.hold(leader, name, true).await;
    nodes
}

impl Gateways {
    async fn find(leader: &Handle, name: &Name, purpose: Purpose) -> Result<Self, Refusal> {
        let deadline = Instant::now() + REPORT_WAIT;
        loop {
            let name = name.clone();
            let gateways = leader.read(move |state| Self::of(state, &name, purpose)).await?;
            if !gateways.is_early || Instant::now() >= deadline {
                return Ok(gateways);
            }
            sleep(REPORT_POLL).await;
        }
    }

    fn of(state: &State, name: &Name, purpose: Purpose) -> Result<Self, Refusal> {
        state.require_known_volumes(false)?;
        let volume = state.intent.find_volume(name)?;
        let record = state.intent.volume(volume);
        let nodes = state.intent.members().filter(|&(node, _)| match record.server() {
            Server::Any => true,
            // An attached volume cannot be deleted, with or without clients.
            Server::Node(attached) => node == attached && purpose != Purpose::Deletion,
            Server::None => false,
        });
        let is = |node: &Name, presence| state.observations.presence(node) == presence;
        let (mut online, offline): (Vec<_>, Vec<_>) =
            nodes.map(|(node, _)| node.clone()).partition(|node| is(node, Presence::Online));
        online.sort_by_key(|node| *node != record.owner);
        let is_early = offline.iter().any(|node| is(node, Presence::Unknown));
        Ok(Self { purpose, volume, online, offline, is_early })
    }

    /// Has every agent hold new clients back, or `release` them. Returns the nodes that have one.
    async fn hold(
        &self,
        leader: &Handle,
        name: &Name,
        release: bool,
    ) -> Result<Vec<String>, Refusal> {
        let for_rename = self.purpose == Purpose::Rename;
        let answers = self.online.iter().enumerate().map(async |(position, node)| {
            let relay_to = self.offline.iter().filter(|_| position == 0).map(Name::to_string);
            let (volume_id, relay_to) = (self.volume.to_string(), relay_to.collect());
            let question =
                question::Kind::HoldVolume(HoldVolume { volume_id, release, relay_to, for_rename });
            (node, timeout(ANSWER_TIMEOUT, ask(leader, node, question)).await)
        });
        let (mut with_clients, mut silent) = (BTreeSet::new(), None);
        for (node, answer) in join_all(Vec::from_iter(answers)).await {
            match answer {
                Ok(Ok(answer)) => with_clients.extend(answer.nodes_with_clients),
                Ok(Err(Refusal::Blocked(_, why))) if why.contains(UNKNOWN_QUESTION) => {
                    if for_rename {
                        return Err(Refusal::Conflict(format!(
                            "the agent of node {node} is too old to say whether a client has \
                             opened the volume {name} by its bare name; upgrade it"
                        )));
                    }
                }
                Ok(Err(Refusal::Blocked(..) | Refusal::Unavailable(_))) | Err(_) => {
                    silent = Some(node);
                }
                Ok(Err(refusal)) => return Err(refusal),
            }
        }
        match silent {
            Some(node) if with_clients.is_empty() => Err(Refusal::Unavailable(format!(
                "node {node} has not said whether a client is connected to the volume {name}; try \
                 again"
            ))),
            _ => Ok(with_clients.iter().take(MAX_NAMED_NODES).map(|node| bounded(node)).collect()),
        }
    }
}
