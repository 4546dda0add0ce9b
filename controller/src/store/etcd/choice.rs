//! Decides which etcd to use when the addresses lead to several, or when some do not answer.
//!
//! The decision does not depend on the order of the addresses, so controllers that get the same
//! answers choose the same etcd. When the answers leave room for doubt, no etcd is chosen.

/// How much of a cluster an etcd holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Holdings {
    Nothing,
    /// A cluster that has never had a drive. Any controller writes one to an empty etcd.
    VacantCluster,
    Drives,
}

/// One etcd that answered.
#[derive(Debug, Clone, Copy)]
pub(super) struct Contender {
    pub holdings: Holdings,
    /// The addresses that answered for this etcd, and the silent ones that are known to be its own.
    pub votes: usize,
}

/// The silent addresses that belong to no known etcd.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Unknown {
    pub count: usize,
    /// Each of them refuses connections, so no other controller can be leading there.
    pub are_down: bool,
}

/// The index of the etcd to use.
pub(super) fn choose(contenders: &[Contender], unknown: Unknown) -> Option<usize> {
    let ranked = contenders.iter().enumerate();
    let (index, best) = ranked.clone().max_by_key(|(_, it)| (it.holdings, it.votes))?;
    let others = ranked.filter(|&(other, _)| other != index).map(|(_, it)| it);
    if others.clone().any(|other| other.votes > best.votes) {
        return None;
    }
    let rivals: usize = others.filter(|it| it.holdings == best.holdings).map(|it| it.votes).sum();
    let wins_a_tie = rivals == 0 && (best.holdings == Holdings::Drives || unknown.are_down);
    let against = rivals + unknown.count;
    (best.votes > against || (best.votes == against && wins_a_tie)).then_some(index)
}

#[cfg(test)]
mod tests {
    use super::Holdings::{Drives, Nothing, VacantCluster};
    use super::*;

    #[test]
    fn an_etcd_is_chosen_only_if_no_other_can_be_the_real_one() {
        let (none, hung, down) = ((0, true), (1, false), (1, true));
        for (contenders, (count, are_down), expected) in [
            (&[(Nothing, 1)][..], none, Some(0)),
            (&[(Drives, 1), (Nothing, 1)], none, Some(0)),
            (&[(Drives, 1), (VacantCluster, 1)], none, Some(0)),
            (&[(Drives, 1), (Nothing, 1), (Nothing, 1)], none, Some(0)),
            (&[(Drives, 2), (Drives, 1)], none, Some(0)),
            (&[(Nothing, 2), (Nothing, 1)], none, Some(0)),
            (&[(Drives, 1), (Drives, 1)], none, None),
            (&[(Nothing, 1), (Nothing, 1)], none, None),
            (&[(Drives, 1), (Nothing, 2)], none, None),
            (&[(Nothing, 2)], hung, Some(0)),
            (&[(Drives, 1)], hung, Some(0)),
            (&[(Nothing, 1)], hung, None),
            (&[(Nothing, 1)], down, Some(0)),
            (&[(Nothing, 1)], (2, true), None),
            (&[(Drives, 1)], (2, true), None),
            (&[(Drives, 2), (Drives, 1)], down, None),
            (&[], down, None),
        ] {
            let unknown = Unknown { count, are_down };
            let contender = |&(holdings, votes)| Contender { holdings, votes };
            let mut all: Vec<_> = contenders.iter().map(contender).collect();
            assert_eq!(choose(&all, unknown), expected, "{all:?} {unknown:?}");
            all.reverse();
            let reversed = expected.map(|index| all.len() - 1 - index);
            assert_eq!(choose(&all, unknown), reversed, "{all:?} {unknown:?}");
        }
    }
}
