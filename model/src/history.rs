//! Histories, which tell a store or a drive from an older copy of it.
//!
//! A counter alone cannot: a copy that is used again counts on, and in time passes the original.
//! So each run of a writer takes a random ID, and a history lists how far each run got. Whoever
//! remembers a [`Mark`] can then ask whether a history has passed through it.

use serde::{Deserialize, Serialize};

/// How far the cluster map's revision skips when a cluster is recovered from its drives alone.
pub const REVISIONS_PER_INCARNATION: u64 = 1 << 48;

/// How often the cluster had been recovered from its drives alone at a revision of its cluster map.
///
/// Such a recovery cannot know which nodes and drives it has missed. Whatever turns up later with
/// a revision of an earlier incarnation was missed, and may have pages that the new page maps lack.
pub fn incarnation(cluster_map_revision: u64) -> u64 {
    cluster_map_revision / REVISIONS_PER_INCARNATION
}

/// A point in a history. The default is the beginning, which every history contains.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    /// The random ID of the run that made it. Format 1 has no runs, and counts as run 0.
    pub run: u64,
    /// How many changes had been made, in this run and all before it.
    pub step: u64,
}

/// The latest runs that have changed something, each with its last step.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    /// The runs up to this step are forgotten, so any mark up to it counts as contained.
    floor: u64,
    /// Oldest first.
    runs: Vec<Mark>,
}

impl History {
    /// As many as fit in one sector of a drive, beside the rest of its stamp.
    const MAX_RUNS: usize = 24;

    /// The most bytes that [`Self::encode`] returns.
    pub const MAX_BYTES: usize = 8 + 16 * Self::MAX_RUNS;

    /// The latest mark.
    pub fn head(&self) -> Mark {
        self.runs.last().copied().unwrap_or_default()
    }

    /// Goes on to `mark`, which is in the latest run or begins another.
    pub fn advance(&mut self, mark: Mark) {
        self.runs.pop_if(|last| last.run == mark.run);
        self.runs.push(mark);
        if self.runs.len() > Self::MAX_RUNS {
            let forgotten = self.runs.remove(0);
            self.vouch_up_to(forgotten.step);
        }
    }

    /// Makes every mark up to `step` count as contained, whatever its run.
    pub fn vouch_up_to(&mut self, step: u64) {
        self.floor = self.floor.max(step);
    }

    /// The last step that `run` made in this history, unless the run is unknown here.
    pub fn end_of(&self, run: u64) -> Option<u64> {
        self.runs.iter().find(|end| end.run == run).map(|end| end.step)
    }

    /// Whether this history has passed through `mark`. If not, it is an older copy of the history
    /// that made the mark, or has gone another way since it was copied.
    pub fn contains(&self, mark: Mark) -> bool {
        mark.step <= self.floor || self.end_of(mark.run).is_some_and(|end| mark.step <= end)
    }

    /// The floor, and then each run's ID and last step, as little-endian words of 64 bits.
    pub fn encode(&self) -> Vec<u8> {
        let runs = self.runs.iter().flat_map(|end| [end.run, end.step]);
        [self.floor].into_iter().chain(runs).flat_map(u64::to_le_bytes).collect()
    }

    /// No bytes are the empty history of format 1. `None` if [`Self::encode`] cannot give `bytes`.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (words, []) = bytes.as_chunks() else { return None };
        let Some((floor, runs)) = words.split_first() else { return Some(Self::default()) };
        let (runs, []) = runs.as_chunks() else { return None };
        let mark = |ends: &[[u8; 8]; 2]| {
            let [run, step] = ends.map(u64::from_le_bytes);
            Mark { run, step }
        };
        (runs.len() <= Self::MAX_RUNS).then(|| Self {
            floor: u64::from_le_bytes(*floor),
            runs: runs.iter().map(mark).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(mut history: History, marks: impl IntoIterator<Item = (u64, u64)>) -> History {
        marks.into_iter().for_each(|(run, step)| history.advance(Mark { run, step }));
        history
    }

    #[test]
    fn a_copy_that_counts_past_its_original_still_lacks_what_the_original_did() {
        let copy = after(History::default(), [(1, 4), (2, 10)]);
        let original = after(copy.clone(), [(2, 11)]);
        let used_again = after(copy.clone(), [(3, 50)]);
        assert!(original.contains(copy.head()) && used_again.contains(copy.head()));
        assert!(!copy.contains(original.head()) && !used_again.contains(original.head()));
        assert!(!original.contains(used_again.head()));
        assert!(History::default().contains(Mark::default()));
    }

    #[test]
    fn a_history_still_contains_the_runs_that_it_has_forgotten() {
        let long = after(History::default(), (1..=100).map(|run| (run, 10 * run)));
        assert!((1..=100).all(|run| long.contains(Mark { run, step: 10 * run })));
        assert!(!long.contains(Mark { run: 99, step: 991 }));
        assert_eq!(long.encode().len(), History::MAX_BYTES);
    }

    #[test]
    fn only_whole_histories_are_decoded() {
        let history = after(History::default(), (1..=30).map(|run| (run, run)));
        let bytes = history.encode();
        assert_eq!(History::decode(&bytes), Some(history));
        assert_eq!(History::decode(&[]), Some(History::default()));
        for wrong in [&bytes[..7], &bytes[..16], &[&bytes[..], &[0; 16]].concat()] {
            assert_eq!(History::decode(wrong), None);
        }
    }
}
