//! How often each block has been read lately, whether or not it is held, in fixed memory.
//!
//! This is a count-min sketch with conservative updates: a block has a few counters in one line,
//! which other blocks share, and its heat is the least of them. Lines fade in turn, so no read
//! pays for a pass over all of them.

use super::Key;

/// What one read adds. Counters have fractions so that they fade smoothly.
pub(super) const ONE_READ: u32 = 16;
/// One line is 64 bytes, and there is one for each block of capacity.
const LINE_COUNTERS: usize = 32;
/// A line loses an eighth at each turn, so heat halves in about 20 capacities of reads.
const READS_PER_TURN: u64 = 4;

pub(super) struct Heat {
    counters: Vec<u16>,
    reads: u64,
}

impl Heat {
    pub fn new(lines: usize) -> Self {
        Self { counters: vec![0; lines * LINE_COUNTERS], reads: 0 }
    }

    fn lines(&self) -> u64 {
        (self.counters.len() / LINE_COUNTERS) as u64
    }

    fn positions(&self, key: Key) -> [usize; 3] {
        let bits = key.scrambled();
        let start = (((bits >> 32) * self.lines()) >> 32) as usize * LINE_COUNTERS;
        [0, 5, 10].map(|shift| start + (bits >> shift) as usize % LINE_COUNTERS)
    }

    pub fn of(&self, key: Key) -> u32 {
        self.positions(key).into_iter().map(|at| self.counters[at]).min().unwrap_or(0).into()
    }

    pub fn count(&mut self, key: Key) {
        let raised = u16::try_from(self.of(key) + ONE_READ).unwrap_or(u16::MAX);
        for at in self.positions(key) {
            self.counters[at] = self.counters[at].max(raised);
        }
        self.reads += 1;
        if self.reads.is_multiple_of(READS_PER_TURN) {
            let start = (self.reads / READS_PER_TURN % self.lines()) as usize * LINE_COUNTERS;
            for counter in &mut self.counters[start..start + LINE_COUNTERS] {
                *counter -= counter.div_ceil(8);
            }
        }
    }
}
