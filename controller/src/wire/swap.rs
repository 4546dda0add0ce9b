//! The swaps of memberships for which an agent asks, checked.

use std::collections::BTreeSet;

use ballast_model::history::Mark;
use ballast_model::ids::{AgentId, ClusterId, ReplicaId, VolumeId};
use ballast_model::membership::{Membership, Transition};
use ballast_model::name::Name;
use ballast_proto::node;
use tonic::Status;

use super::up::{bounded, checked_membership, parse};

const MAX_SWAPS: usize = 128;

#[derive(Debug)]
pub(crate) struct SwapRequest {
    pub node: Name,
    pub agent: AgentId,
    pub cluster: ClusterId,
    /// The mark of the controller's store from which the agent has its cluster map.
    pub store_mark: Mark,
    pub swaps: Vec<AskedSwap>,
}

#[derive(Debug)]
pub(crate) struct AskedSwap {
    pub volume: VolumeId,
    /// The replica that asks.
    pub by: ReplicaId,
    pub expected: Membership,
    pub transition: Transition,
    pub trace_parent: String,
}

impl TryFrom<node::SwapMembershipsRequest> for SwapRequest {
    type Error = Status;

    fn try_from(request: node::SwapMembershipsRequest) -> Result<Self, Status> {
        let swaps: Vec<_> = request.swaps.into_iter().map(swap).collect::<Result<_, _>>()?;
        let volumes = BTreeSet::from_iter(swaps.iter().map(|swap| swap.volume));
        if swaps.len() > MAX_SWAPS || volumes.len() < swaps.len() {
            return Err(Status::invalid_argument(format!(
                "a call has at most {MAX_SWAPS} swaps, and one for each volume"
            )));
        }
        Ok(Self {
            node: parse(&request.node)?,
            agent: parse(&request.agent_id)?,
            cluster: parse(&request.cluster_id)?,
            store_mark: request.store_mark.unwrap_or_default().into(),
            swaps,
        })
    }
}

fn swap(swap: node::Swap) -> Result<AskedSwap, Status> {
    let by = parse(&swap.replica_id)?;
    let transition = swap.transition.ok_or_else(|| "a swap names no transition".into());
    let transition = transition.and_then(|transition| transition.asked_by(by));
    Ok(AskedSwap {
        volume: parse(&swap.volume_id)?,
        by,
        expected: checked_membership(swap.expected.as_ref())?,
        transition: transition
            .map_err(|why| Status::invalid_argument(bounded(&why.to_string())))?,
        trace_parent: swap.trace_parent,
    })
}
