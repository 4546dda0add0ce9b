//! Which replicas of a volume are in sync, and which of them is the primary.
//!
//! The record lives in the controller's store, and changes only by a compare-and-swap of its
//! version. [`Membership::after`] is the one place that says which changes are allowed. It keeps
//! these true:
//!
//! - The primary is in sync, so there is always a replica that has every acknowledged write.
//! - Only the primary brings a replica into sync.
//! - Only an in-sync replica becomes the primary, unless an operator forces another.
//! - Each new primary has a higher term, and each record a higher version.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::ids::{ReplicaId, Term};

/// The most replicas that an operator can ask for.
pub const MAX_REPLICAS: u32 = 3;

/// The most replicas in a membership, which also holds those that are being replaced.
pub const MAX_MEMBERS: usize = 2 * MAX_REPLICAS as usize;

/// How far a forced change skips, to pass versions and terms that only an absent node knows.
const SKIPPED_BY_FORCE: u64 = 1 << 10;

/// Whether a replica has every acknowledged write.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum ReplicaState {
    /// No write is acknowledged without it.
    InSync,
    /// It is new, or may have missed writes.
    Stale,
}

/// The replicas of one volume.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Membership {
    /// Grows with every change. Of two records, the higher version is right.
    pub version: u64,
    /// Grows with every change of primary.
    pub term: Term,
    /// The replica whose owner serves clients.
    pub primary: ReplicaId,
    /// Every replica, the primary included.
    pub replicas: BTreeMap<ReplicaId, ReplicaState>,
    /// The least count of lost writes that the primary shows to clients. Forcing a primary raises it
    /// past any count that an earlier primary reached, so that the clients' next flush fails.
    pub losses: u64,
}

/// A change of a membership.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Transition {
    /// The primary goes on without a secondary. Dropping a stale one only raises the version,
    /// which defeats a [`Self::Join`] whose outcome is unknown.
    Drop(ReplicaId),
    /// The primary has made a stale replica equal to its own.
    Join(ReplicaId),
    /// An in-sync secondary becomes the primary.
    TakeOver {
        /// The secondary.
        by: ReplicaId,
        /// Whether the old primary stays in sync, as it does when it has only passed its role on.
        keeps_primary: bool,
    },
    /// The leader lists a new replica, which is stale until it has been built.
    Add(ReplicaId),
    /// The leader takes a secondary off the list, in order to delete it.
    Remove(ReplicaId),
    /// An operator makes a replica the primary and the only one in sync, whatever it lacks.
    Force(ReplicaId),
}

/// Why a transition is not allowed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message says what it means")]
pub enum Forbidden {
    #[error("the replica is not one of the volume's")]
    NotMember,
    #[error("the replica is already one of the volume's")]
    AlreadyMember,
    #[error("the replica is the primary")]
    IsPrimary,
    #[error("the replica is stale")]
    Stale,
    #[error("the replica is already in sync")]
    AlreadyInSync,
    #[error("a volume has at most {MAX_MEMBERS} replicas, with those that are being replaced")]
    TooMany,
}

impl Membership {
    /// The membership of a volume that so far has one replica.
    pub fn of(only: ReplicaId) -> Self {
        let replicas = [(only, ReplicaState::InSync)].into();
        Self { version: 1, term: Term(1), primary: only, replicas, losses: 0 }
    }

    /// Whether the record keeps this module's guarantees. One that comes from outside may not.
    pub fn is_sound(&self) -> bool {
        self.is_in_sync(self.primary) && self.replicas.len() <= MAX_MEMBERS
    }

    /// Whether a replica is listed, and in sync.
    pub fn is_in_sync(&self, replica: ReplicaId) -> bool {
        self.replicas.get(&replica) == Some(&ReplicaState::InSync)
    }

    /// The in-sync replicas, the primary included.
    pub fn in_sync(&self) -> impl Iterator<Item = ReplicaId> {
        self.replicas.keys().copied().filter(|&replica| self.is_in_sync(replica))
    }

    /// The replica whose owner may ask for a transition. `None` if only the leader makes it.
    pub fn author_of(&self, transition: Transition) -> Option<ReplicaId> {
        match transition {
            Transition::Drop(_) | Transition::Join(_) => Some(self.primary),
            Transition::TakeOver { by, .. } => Some(by),
            Transition::Add(_) | Transition::Remove(_) | Transition::Force(_) => None,
        }
    }

    /// The record that follows this one.
    pub fn after(&self, transition: Transition) -> Result<Self, Forbidden> {
        use {ReplicaState::*, Transition::*};
        let (Drop(replica)
        | Join(replica)
        | TakeOver { by: replica, .. }
        | Add(replica)
        | Remove(replica)
        | Force(replica)) = transition;
        let mut next = Self { version: self.version + 1, ..self.clone() };
        match (transition, self.replicas.get(&replica)) {
            (Add(_), Some(_)) => return Err(Forbidden::AlreadyMember),
            (Add(_), None) if self.replicas.len() >= MAX_MEMBERS => return Err(Forbidden::TooMany),
            (Add(_), None) => _ = next.replicas.insert(replica, Stale),
            (_, None) => return Err(Forbidden::NotMember),
            (Force(_), Some(_)) => {
                next.replicas.values_mut().for_each(|state| *state = Stale);
                next.replicas.insert(replica, InSync);
                (next.primary, next.version) = (replica, self.version + SKIPPED_BY_FORCE);
                next.term = Term(self.term.0 + SKIPPED_BY_FORCE);
                next.losses = next.term.0.saturating_mul(1 << 40);
            }
            _ if replica == self.primary => return Err(Forbidden::IsPrimary),
            (Drop(_), Some(_)) => _ = next.replicas.insert(replica, Stale),
            (Remove(_), Some(_)) => _ = next.replicas.remove(&replica),
            (Join(_), Some(InSync)) => return Err(Forbidden::AlreadyInSync),
            (Join(_), Some(Stale)) => _ = next.replicas.insert(replica, InSync),
            (TakeOver { .. }, Some(Stale)) => return Err(Forbidden::Stale),
            (TakeOver { keeps_primary, .. }, Some(InSync)) => {
                next.replicas.insert(self.primary, if keeps_primary { InSync } else { Stale });
                (next.primary, next.term) = (replica, Term(self.term.0 + 1));
            }
        }
        Ok(next)
    }
}

#[cfg(test)]
mod tests {
    use super::Transition::*;
    use super::*;

    const A: ReplicaId = ReplicaId::from_u128(1);
    const B: ReplicaId = ReplicaId::from_u128(2);
    const C: ReplicaId = ReplicaId::from_u128(3);
    const UNLISTED: ReplicaId = ReplicaId::from_u128(4);

    /// A is the primary, B is in sync and C is stale, at version 4 and term 1.
    fn three() -> Membership {
        let after = |record: Membership, transition| record.after(transition).unwrap();
        [Add(B), Join(B), Add(C)].into_iter().fold(Membership::of(A), after)
    }

    #[test]
    fn each_transition_changes_what_it_names_and_raises_the_version() {
        for (transition, author, primary, term, in_sync, listed) in [
            (Drop(B), Some(A), A, 1, vec![A], 3),
            (Drop(C), Some(A), A, 1, vec![A, B], 3),
            (Join(C), Some(A), A, 1, vec![A, B, C], 3),
            (TakeOver { by: B, keeps_primary: false }, Some(B), B, 2, vec![B], 3),
            (TakeOver { by: B, keeps_primary: true }, Some(B), B, 2, vec![A, B], 3),
            (Add(UNLISTED), None, A, 1, vec![A, B], 4),
            (Remove(B), None, A, 1, vec![A], 2),
        ] {
            let next = three().after(transition).unwrap();
            assert_eq!(three().author_of(transition), author, "{transition:?}");
            assert_eq!(
                (next.version, next.term, next.losses),
                (5, Term(term), 0),
                "{transition:?}"
            );
            assert_eq!((next.primary, next.replicas.len()), (primary, listed), "{transition:?}");
            assert_eq!(Vec::from_iter(next.in_sync()), in_sync, "{transition:?}");
        }
    }

    #[test]
    fn a_forbidden_transition_names_its_reason() {
        let take_over = |by| TakeOver { by, keeps_primary: true };
        for transition in [Drop, Join, take_over, Remove, Force] {
            assert_eq!(three().after(transition(UNLISTED)), Err(Forbidden::NotMember));
        }
        for transition in [Drop, Join, take_over, Remove] {
            assert_eq!(three().after(transition(A)), Err(Forbidden::IsPrimary));
        }
        assert_eq!(three().after(Add(C)), Err(Forbidden::AlreadyMember));
        assert_eq!(three().after(Join(B)), Err(Forbidden::AlreadyInSync));
        assert_eq!(three().after(take_over(C)), Err(Forbidden::Stale));

        let add = |record: Membership, id| record.after(Add(ReplicaId::from_u128(id)));
        assert!((4..=6).try_fold(three(), add).unwrap().is_sound());
        assert_eq!((4..=7).try_fold(three(), add), Err(Forbidden::TooMany));
    }

    #[test]
    fn a_forced_primary_stands_alone_and_outranks_what_absent_nodes_may_know() {
        let take_over = |record: Membership, turn: usize| {
            record.after(TakeOver { by: [B, A][turn % 2], keeps_primary: true }).unwrap()
        };
        let unheard_of = (0..100).fold(three(), take_over);
        for replica in [A, B, C] {
            let forced = three().after(Force(replica)).unwrap();
            assert_eq!(three().author_of(Force(replica)), None);
            assert_eq!(
                (forced.primary, Vec::from_iter(forced.in_sync())),
                (replica, vec![replica])
            );
            assert_eq!(forced.replicas.len(), 3);
            assert!(forced.version > unheard_of.version && forced.term > unheard_of.term);

            let again = forced.after(Force(A)).unwrap();
            assert!(three().losses < forced.losses && forced.losses < again.losses);
            assert_eq!(forced.after(Add(UNLISTED)).unwrap().losses, forced.losses);
        }
    }
}
