//! What the leader does when state or hardware is lost.
//!
//! | Module | Job |
//! |---|---|
//! | `rebuild`, `merge` | Collect the agents' state dumps, and rebuild the store from them |
//! | `marks`, `withheld` | Tell old copies of data directories and drives from the present ones |
//! | `retirement` | Take nodes and drives out of the cluster |
//! | `orphans` | Bring back the volumes of retired nodes |
//! | `failing` | Keep new pages off failing drives |
//!
//! Nothing here deletes a volume or frees a slot.

mod failing;
mod marks;
mod merge;
mod orphans;
mod rebuild;
mod retirement;
mod withheld;

use std::collections::BTreeMap;

use ballast_model::name::{DriveName, Name};
use ballast_model::units::PageSize;
use ballast_proto::node::{Answer, VolumeToRecover, question};

pub(crate) use self::orphans::Accepted;
pub(crate) use self::rebuild::{RebuildProgress, RebuildRequest};
pub(crate) use self::retirement::{Affected, Effect, Retiree, Retirement};
pub(crate) use self::withheld::Acceptance;
pub(super) use self::withheld::{duplicate_drive_problem, retired_drive_problem};
use super::agents::StreamId;
use super::event::answer;
use super::{Leader, OnMissingReports, Refusal, Reply, State};
use crate::state::intent::{Change, NodeRecord};
use crate::state::observed::Presence;
use crate::wire::{Hello, StateDump, WithheldDrive};

/// The most problems of one kind that the status lists.
pub(crate) const MAX_PROBLEMS_OF_A_KIND: usize = 20;

pub(crate) enum Request {
    Ask {
        node: Name,
        question: question::Kind,
        reply: Reply<Answer>,
    },
    Answered {
        stream: StreamId,
        answer: Box<Answer>,
    },
    /// Answers whether the node has an agent. If not, the next one may take its name over.
    ExpectAgent {
        node: Name,
        reply: Reply<bool>,
    },
    Rebuild {
        request: RebuildRequest,
        reply: Reply<RebuildProgress>,
    },
    Dumped(Box<StateDump>),
    Retire {
        retiree: Retiree,
        confirm: bool,
        on_missing: OnMissingReports,
        reply: Reply<Retirement>,
    },
    /// Answers with the node that is to recover a volume, and what to ask it about.
    PrepareVolume {
        volume: Name,
        accepted: Accepted,
        reply: Reply<(Name, VolumeToRecover)>,
    },
    ClearDrive {
        name: DriveName,
        reply: Reply<()>,
    },
    AcceptDrive {
        name: DriveName,
        confirm: bool,
        reply: Reply<Acceptance>,
    },
}

/// What the leader has in memory about recoveries.
pub(crate) struct Recovery {
    /// The page size that this controller insists on.
    configured_page_size: Option<PageSize>,
    collection: rebuild::Collection,
    /// How many page maps each node last said that it lacks.
    unmapped: BTreeMap<Name, u32>,
    pub(super) marks: marks::Marks,
    /// The drives that each node last said it leaves alone.
    withheld: BTreeMap<Name, Vec<WithheldDrive>>,
    orphans: orphans::Orphans,
}

impl Recovery {
    pub(super) fn new(configured_page_size: Option<PageSize>) -> Self {
        let (collection, unmapped, withheld, orphans) = Default::default();
        Self {
            configured_page_size,
            collection,
            unmapped,
            marks: marks::Marks::new(),
            withheld,
            orphans,
        }
    }

    pub(super) fn note_unmapped(&mut self, node: &Name, volumes: u32) {
        match volumes {
            0 => self.unmapped.remove(node),
            _ => self.unmapped.insert(node.clone(), volumes),
        };
    }
}

impl State {
    pub fn find_node(&self, name: &Name) -> Result<&NodeRecord, Refusal> {
        let node = self.intent.nodes().get(name);
        node.ok_or_else(|| Refusal::missing("node", name))
    }

    /// Refuses an agent that may not use its node's name.
    pub(super) fn check_identity(&self, hello: &Hello) -> Result<(), Refusal> {
        let node = &hello.node;
        let Some(known) = self.intent.nodes().get(node) else { return Ok(()) };
        let owns = |id| self.intent.volumes()[id].owner == *node;
        // An agent that has a cluster map but not the name was replaced, and its maps are stale.
        let is_new = hello.cluster_map.step == 0;
        Err(Refusal::Conflict(match (known.agent == hello.record.agent, known.retired) {
            (true, false) => return Ok(()),
            (true, true) => {
                return Err(Refusal::Dismissed(format!(
                    "node {node} has been retired; to use the machine again, remove its data \
                 directory and format its drives"
                )));
            }
            (false, _) if !is_new => {
                return Err(Refusal::Dismissed(format!(
                    "another data directory has replaced this one as node {node}, so its page maps \
                 are out of date; start the agent with the other"
                )));
            }
            (false, _) if known.replaceable => return Ok(()),
            (false, true) if !self.intent.volume_names().values().any(owns) => {
                return Ok(());
            }
            (false, true) => format!(
                "the retired node {node} still owns lost volumes; `ballast status` says what to \
                 do about each, or use another name"
            ),
            (false, false) => format!(
                "the node name {node} belongs to an agent with another data directory; use that \
                 cluster map or another name. If it is lost, run `ballast recover node {node}` and \
                 start the agent with an empty one"
            ),
        }))
    }

    /// The problems that follow from the state, and last until an operator acts.
    pub(super) fn lasting_problems(&self) -> Vec<String> {
        let unmapped = self.recovery.unmapped.iter();
        let unmapped =
            unmapped.filter(|(node, _)| self.observations.presence(node) == Presence::Online);
        let unmapped = unmapped.filter(|&(node, &volumes)| volumes > self.orphans_given_to(node));
        let unmapped = unmapped.map(|(node, volumes)| {
            format!(
                "node {node} lacks the page maps of {volumes} of its volumes; run \
                 `ballast recover node {node}`"
            )
        });
        let mut problems: Vec<_> = unmapped.take(MAX_PROBLEMS_OF_A_KIND).collect();
        problems.extend(self.withheld_drives().take(MAX_PROBLEMS_OF_A_KIND));
        problems.extend(self.failing_drives().take(MAX_PROBLEMS_OF_A_KIND));
        problems
    }
}

impl Leader {
    pub(super) async fn recover(&mut self, request: Request) {
        match request {
            Request::Ask { node, question, reply } => self.agents.ask(&node, question, reply),
            Request::Answered { stream, answer } => self.agents.take_answer(stream, *answer),
            Request::ExpectAgent { node, reply } => answer(reply, self.expect_agent(node).await),
            Request::Rebuild { request, reply } => answer(reply, self.rebuild(&request).await),
            Request::Dumped(dump) => self.state.recovery.take_dump(*dump),
            Request::Retire { retiree, confirm, on_missing, reply } => {
                answer(reply, self.retire(&retiree, confirm, on_missing).await);
            }
            Request::PrepareVolume { volume, accepted, reply } => {
                answer(reply, self.prepare_recovery(&volume, accepted).await);
            }
            Request::ClearDrive { name, reply } => answer(reply, self.clear_drive(&name).await),
            Request::AcceptDrive { name, confirm, reply } => {
                answer(reply, self.accept_drive(&name, confirm).await);
            }
        }
    }

    /// The leave ends when any agent attaches under the name, the old one included.
    async fn expect_agent(&mut self, node: Name) -> Result<bool, Refusal> {
        self.state.require_current_store()?;
        let record = self.state.find_node(&node)?;
        if self.agents.stream_of(&node).is_some() {
            return Ok(true);
        }
        if !record.replaceable {
            let nodes = [(node.clone(), NodeRecord { replaceable: true, ..record.clone() })].into();
            self.commit(Change { nodes, ..Change::default() }).await?;
            tracing::warn!(%node, "the next agent with this name may take it over");
        }
        Ok(false)
    }
}
