//! Memberships and their swaps, to and from the wire.

use std::error::Error;

use ballast_model::ids::{ReplicaId, Term};
use ballast_model::membership::{Membership, ReplicaState, Transition};

use crate::node::{self, swap};

type Malformed = Box<dyn Error + Send + Sync>;

impl From<&Membership> for node::Membership {
    fn from(membership: &Membership) -> Self {
        let ids = |wanted| {
            let replicas = membership.replicas.iter().filter(|&(_, &state)| state == wanted);
            replicas.map(|(id, _)| id.to_string()).collect()
        };
        Self {
            version: membership.version,
            term: membership.term.0,
            primary: membership.primary.to_string(),
            in_sync: ids(ReplicaState::InSync),
            stale: ids(ReplicaState::Stale),
            losses: membership.losses,
        }
    }
}

impl TryFrom<&node::Membership> for Membership {
    type Error = Malformed;

    fn try_from(message: &node::Membership) -> Result<Self, Malformed> {
        let in_sync = message.in_sync.iter().map(|id| (id, ReplicaState::InSync));
        let replicas = in_sync.chain(message.stale.iter().map(|id| (id, ReplicaState::Stale)));
        let membership = Self {
            version: message.version,
            term: Term(message.term),
            primary: message.primary.parse()?,
            replicas: replicas
                .map(|(id, state)| id.parse().map(|id| (id, state)))
                .collect::<Result<_, _>>()?,
            losses: message.losses,
        };
        // The limit leaves room for every later version and term.
        let is_in_range = membership.version.max(membership.term.0) < 1 << 62;
        match membership.is_sound() && is_in_range {
            true => Ok(membership),
            false => Err("a membership has a stale primary, or is past its limits".into()),
        }
    }
}

impl swap::Transition {
    /// `None` for a transition that only the leader makes.
    pub fn of(transition: Transition) -> Option<Self> {
        match transition {
            Transition::Drop(replica) => Some(Self::Drop(replica.to_string())),
            Transition::Join(replica) => Some(Self::Join(replica.to_string())),
            Transition::TakeOver { keeps_primary, .. } => Some(Self::TakeOver(keeps_primary)),
            Transition::Add(_) | Transition::Remove(_) | Transition::Force(_) => None,
        }
    }

    /// The transition for which the replica `by` asks.
    pub fn asked_by(&self, by: ReplicaId) -> Result<Transition, Malformed> {
        Ok(match self {
            Self::Drop(replica) => Transition::Drop(replica.parse()?),
            Self::Join(replica) => Transition::Join(replica.parse()?),
            &Self::TakeOver(keeps_primary) => Transition::TakeOver { by, keeps_primary },
        })
    }
}
