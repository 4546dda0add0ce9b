//! A part of what a volume's clients are asking for at this moment.

use std::ops::{AddAssign, SubAssign};

use rustc_hash::FxHashMap;

use crate::clients::Clients;
use crate::ids::PageIndex;
use crate::load::Load;

/// Fractions of the reads, the writes and the flushes.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Portion([f32; 3]);

impl Portion {
    /// A kind of request that no page has had is expected to go where the others do.
    pub fn by_page(clients: &Clients) -> FxHashMap<PageIndex, Self> {
        let counts =
            || clients.pages.iter().map(|it| (it.index, [it.reads, it.writes, it.flushes]));
        let sums = [0, 1, 2].map(|kind| counts().map(|(_, counts)| counts[kind]).sum::<f32>());
        let mut portions = FxHashMap::<PageIndex, Self>::default();
        for (index, counts) in counts().filter(|_| sums[0] + sums[1] > 0.0) {
            let usual = (counts[0] + counts[1]) / (sums[0] + sums[1]);
            let part =
                |kind: usize| if sums[kind] > 0.0 { counts[kind] / sums[kind] } else { usual };
            *portions.entry(index).or_default() += Self([0, 1, 2].map(part));
        }
        portions
    }

    pub fn of(self, load: &Load) -> Load {
        // Rounding leaves a little over when every page has gone.
        let [reads, writes, flushes] = self.0.map(|it| if it > 1e-6 { f64::from(it) } else { 0.0 });
        let requests = reads * load.reads + writes * load.writes;
        Load {
            reads: reads * load.reads,
            writes: writes * load.writes,
            read_bytes: reads * load.read_bytes,
            write_bytes: writes * load.write_bytes,
            sequential: load.sequential * requests / load.requests().max(f64::MIN_POSITIVE),
            flushes: flushes * load.flushes,
        }
    }
}

impl AddAssign for Portion {
    fn add_assign(&mut self, other: Self) {
        self.0.iter_mut().zip(other.0).for_each(|(sum, more)| *sum += more);
    }
}

impl SubAssign for Portion {
    fn sub_assign(&mut self, other: Self) {
        self.0.iter_mut().zip(other.0).for_each(|(sum, less)| *sum -= less);
    }
}
