//! Decides whether an agent may join the cluster, or come back to it, under a node's name.

use ballast_model::history::incarnation;
use ballast_model::ids::{ClusterId, Epoch};

use super::Refusal;
use super::recovery::marks::Marks;
use super::recovery::rebuild::{is_behind, is_marked_as_past};
use super::recovery::salvage;
use crate::state::intent::{Change, Intent, NodeRecord};
use crate::wire::Hello;

const MAX_NODES: usize = 10_000;

/// Whether the caller is the agent of a retired node.
pub fn is_retired(intent: &Intent, hello: &Hello) -> bool {
    intent.nodes().get(&hello.node).is_some_and(|it| it.retired && it.agent == hello.record.agent)
}

/// A conflict makes a new agent exit and a dismissal any, so they are kept
/// for what waiting cannot mend.
pub fn admit(
    intent: &Intent,
    epoch: Epoch,
    claimant: Option<ClusterId>,
    hello: &Hello,
) -> Result<(), Refusal> {
    let node = &hello.node;
    let ours = intent.cluster().id;
    if let Some(theirs) = hello.cluster.filter(|&theirs| theirs != ours) {
        if is_retired(intent, hello) {
            return Err(Refusal::Conflict(format!(
                "node {node} joined while the store of cluster {ours} was lost, and has no \
                     drives; stop its agent, remove its data directory, and start it again"
            )));
        }
        if intent.is_vacant() {
            return Err(Refusal::Unavailable(format!(
                "node {node} belongs to cluster {theirs}, and this controller's store is \
                     empty; if that cluster's store was lost, run `ballast recover controller`. To \
                     begin a new cluster, start the agent with an empty data directory and new drives"
            )));
        }
        return Err(Refusal::Conflict(format!(
            "node {node} belongs to cluster {theirs}, and this is cluster {ours}"
        )));
    }
    if let Some(theirs) = claimant {
        return Err(Refusal::Unavailable(format!(
            "node {node} must wait, because agents of cluster {theirs} call this controller, \
                 whose store is empty; run `ballast recover controller`, or stop those agents to \
                 begin a new cluster"
        )));
    }
    // A retirement stands however old the store is. A replacement may have been superseded.
    if is_retired(intent, hello) {
        return check_identity(intent, hello);
    }
    if salvage::was_left_out(intent, hello) {
        return Err(Refusal::Conflict(format!(
            "node {node} was left out when the cluster was recovered from its drives, so the \
             volumes lack its pages; to get them back, {}",
            salvage::HOW_TO_REPEAT
        )));
    }
    // An agent of format 1 withholds no drive, so it would free the pages of one that was left out.
    if hello.record.format < 2 && incarnation(intent.cluster().cluster_map_revision) > 0 {
        return Err(Refusal::Conflict(format!(
            "the agent of node {node} is too old for a cluster that was recovered from its \
             drives; upgrade it"
        )));
    }
    // It would serve each replica as a volume of its own, a stale one too.
    if hello.record.format < 2 && !intent.memberships().is_empty() {
        return Err(Refusal::Conflict(format!(
            "the agent of node {node} is too old for a cluster whose volumes have replicas; \
             upgrade it"
        )));
    }
    if hello.highest_epoch > epoch {
        return Err(Refusal::Unavailable(format!(
            "node {node} has obeyed epoch {}, and this controller has epoch {epoch}, so it \
                 sends that node no commands: either it is no longer the leader, or its store was \
                 restored from the past and needs `ballast recover controller`",
            hello.highest_epoch
        )));
    }
    if is_behind(intent, hello) {
        return Err(Refusal::Unavailable(format!(
            "node {node} has a later cluster map than this controller's store, which must have \
                 been restored from the past; run `ballast recover controller`"
        )));
    }
    if is_marked_as_past(intent) {
        return Err(Refusal::Unavailable(
            "this controller's store was restored from the past, so it admits no agent; run \
                 `ballast recover controller`"
                .into(),
        ));
    }
    check_identity(intent, hello)?;
    let agent = hello.record.agent;
    match intent.nodes().get(node) {
        Some(_) => Ok(()),
        None => match intent.nodes().iter().find(|(_, known)| known.agent == agent) {
            Some((name, _)) => Err(Refusal::Conflict(format!(
                "the data directory of node {node} joined the cluster as node {name}; \
                     use that name"
            ))),
            None if intent.nodes().len() >= MAX_NODES => Err(Refusal::Conflict(format!(
                "node {node} cannot join, because a cluster has at most {MAX_NODES} nodes"
            ))),
            None => Ok(()),
        },
    }
}

/// Refuses an agent that may not use its node's name.
fn check_identity(intent: &Intent, hello: &Hello) -> Result<(), Refusal> {
    let node = &hello.node;
    let Some(known) = intent.nodes().get(node) else { return Ok(()) };
    let owns = |id| intent.replicas()[&id].owner == *node;
    // An agent that has a cluster map but not the name was replaced, and its maps are stale.
    let is_new = hello.cluster_map.step == 0;
    Err(Refusal::Conflict(match (known.agent == hello.record.agent, known.retired) {
        (true, false) => return Ok(()),
        (true, true) => {
            return Err(Refusal::Dismissed(format!(
                "node {node} has been retired; to use the machine again, start its agent with an \
                 empty data directory and new drives. Keep the old ones while a volume lacks pages"
            )));
        }
        (false, _) if !is_new => {
            return Err(Refusal::Dismissed(format!(
                "another data directory has replaced this one as node {node}, so its page maps \
                 are out of date; start the agent with the other"
            )));
        }
        (false, _) if known.replaceable => return Ok(()),
        (false, true) if !intent.living_replicas().any(owns) => {
            return Ok(());
        }
        (false, true) => format!(
            "the retired node {node} still owns lost volumes; `ballast status` says what to \
                 do about each, or use another name"
        ),
        (false, false) => format!(
            "the node name {node} belongs to an agent with another data directory; use that \
                 directory or another name. If it is lost, run `ballast recover node {node}` and \
                 start the agent with an empty one"
        ),
    }))
}

/// What must be stored before an admitted agent gets the cluster map.
pub fn record(intent: &Intent, marks: &Marks, hello: &Hello) -> Change {
    let (node, known) = (&hello.node, intent.nodes().get(&hello.node));
    let same_agent = known.filter(|it| it.agent == hello.record.agent);
    let mark = same_agent.map_or(hello.history.head(), |known| known.mark);
    let maintenance = known.filter(|it| !it.retired).map(|it| it.maintenance.clone());
    let record =
        NodeRecord { mark, maintenance: maintenance.unwrap_or_default(), ..hello.record.clone() };
    if known == Some(&record) {
        return Change::default();
    }
    // A new data directory remembers no drive's mark, so its cluster map must have the latest.
    let drives = marks.drives_with_later_marks(intent).filter(|(_, it)| it.node == *node);
    Change { drives: drives.collect(), ..Change::of_node(node, record) }
}
