//! A volume's page reports of the last few seconds, as they came.
//!
//! Heat says which pages deserve a fast tier, and rightly looks back for minutes. A prediction of
//! the present response needs to know where requests are going now.

use std::collections::{BTreeMap, VecDeque};

use crate::clients::PageRequests;
use crate::ids::PageIndex;
use crate::load::Load;

const SECONDS: f64 = 8.0;
/// A volume that touches more pages than this is known from a shorter time.
const MAX_ENTRIES: usize = 16_384;

#[derive(Debug, Clone, Default)]
pub(super) struct LatestRequests {
    /// Oldest first, each with its time in whole seconds.
    entries: VecDeque<(u32, PageRequests)>,
}

impl LatestRequests {
    pub fn count(&mut self, now: f64, index: PageIndex, load: &Load) {
        if self.entries.len() == MAX_ENTRIES {
            self.entries.pop_front();
        }
        let [reads, writes, flushes] = [load.reads, load.writes, load.flushes].map(|it| it as f32);
        self.entries.push_back((now as u32, PageRequests { index, reads, writes, flushes }));
    }

    pub fn forget_old(&mut self, now: f64) {
        self.begin_at(now - SECONDS);
        if self.entries.capacity() > 4 * self.entries.len() + 16 {
            self.entries.shrink_to(2 * self.entries.len());
        }
    }

    /// Forgets the reports from before a change of the load.
    pub fn begin_at(&mut self, seconds: f64) {
        while self.entries.pop_front_if(|(then, _)| *then < seconds as u32).is_some() {}
    }

    /// Credits a page's requests to the page that a log's head has gone on to.
    pub fn pass_on(&mut self, from: PageIndex, to: PageIndex) {
        let left = self.entries.iter_mut().filter(|(_, page)| page.index == from);
        left.for_each(|(_, page)| page.index = to);
    }

    pub fn pages(&self) -> Vec<PageRequests> {
        let mut pages = BTreeMap::new();
        for (_, page) in &self.entries {
            let sum = pages
                .entry(page.index)
                .or_insert(PageRequests { index: page.index, ..<_>::default() });
            sum.reads += page.reads;
            sum.writes += page.writes;
            sum.flushes += page.flushes;
        }
        pages.into_values().collect()
    }
}
