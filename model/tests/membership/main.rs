//! Visits every state that three replicas can reach under the membership protocol.
//!
//! The search has no bound on the number of changes, since `protocol` keeps only the order of
//! versions and terms. It runs once with every rule, and once without each.

mod protocol;

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use self::protocol::{Action, Rule, State, Violation};

/// With delayed records there are too many states, so only this many of the nearest are explored.
const STATES_WITH_DELAYS: usize = 500_000;

/// The number of states reached, or a violation with the shortest way to it.
fn explore(without: Option<Rule>, delays_records: bool) -> Result<usize, (Violation, Vec<Action>)> {
    let start = State::start();
    let mut arrivals = FxHashMap::<State, Option<(State, Action)>>::default();
    arrivals.insert(start, None);
    let mut frontier = VecDeque::from([start]);
    let most = if delays_records { STATES_WITH_DELAYS } else { usize::MAX };
    while let Some(state) = frontier.pop_front().filter(|_| arrivals.len() < most) {
        for action in state.actions(delays_records) {
            match state.after(action, without) {
                Ok(None) => {}
                Ok(Some(next)) => {
                    arrivals.entry(next).or_insert_with(|| {
                        frontier.push_back(next);
                        Some((state, action))
                    });
                }
                Err(violation) => {
                    let back = std::iter::successors(Some((state, action)), |(it, _)| arrivals[it]);
                    let mut way = Vec::from_iter(back.map(|(_, action)| action));
                    way.reverse();
                    return Err((violation, way));
                }
            }
        }
    }
    Ok(arrivals.len())
}

#[test]
fn no_reachable_state_loses_a_write_or_has_two_primaries() {
    let states = explore(None, false).unwrap();
    println!("{states} states");
    assert!(states > 1_000_000, "only {states} states are reachable");
}

#[test]
fn short_histories_are_safe_when_records_arrive_after_they_were_replaced() {
    assert!(explore(None, true).unwrap() >= STATES_WITH_DELAYS);
}

#[test]
fn the_search_finds_a_violation_without_any_one_rule() {
    use Violation::{LostWrite, TwoPrimaries};
    for (rule, expected) in [
        (Rule::WaitForJoiner, LostWrite),
        (Rule::RememberJoiner, LostWrite),
        (Rule::CopyBeforeJoin, LostWrite),
        (Rule::FenceFirst, TwoPrimaries),
        (Rule::RefuseOldTerms, TwoPrimaries),
        (Rule::StaleMayNotTakeOver, LostWrite),
        (Rule::CompareVersions, LostWrite),
    ] {
        let (violation, way) = explore(Some(rule), false).unwrap_err();
        println!("without {rule:?}: {violation:?} after {way:?}");
        assert_eq!(violation, expected, "without {rule:?}: {way:?}");
    }
}
