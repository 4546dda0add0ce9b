//! What could make a volume's cached blocks differ from its drives: the writes and fills under
//! way, the writes whose outcome is unknown, and the drives' write verifiers.

use std::ops::Range;

use ballast_model::cache::blocks_of;

use crate::types::{Receipt, overlap};

/// Past this many ranges in doubt, the two nearest become one.
const MAX_DOUBTS: usize = 256;

/// Names a write or a fill under way.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Ticket(u64);

#[derive(Default)]
pub(super) struct Hazards {
    last_ticket: Ticket,
    /// In blocks. A fill that is invalidated leaves the list.
    fills: Vec<(Ticket, Range<u64>)>,
    /// In bytes.
    writes: Vec<(Ticket, Range<u64>)>,
    /// The bytes of writes that did not succeed, in order and without overlap.
    doubts: Vec<Range<u64>>,
    /// The latest of each drive.
    verifiers: Vec<Receipt>,
}

impl Hazards {
    fn ticket(&mut self) -> Ticket {
        self.last_ticket.0 += 1;
        self.last_ticket
    }

    /// `None` if the drive may be changing one of the blocks.
    pub fn begin_fill(&mut self, blocks: Range<u64>) -> Option<Ticket> {
        let mut unsettled = self.writes.iter().map(|(_, bytes)| bytes).chain(&self.doubts);
        if unsettled.any(|bytes| overlap(&blocks_of(bytes.clone()), &blocks)) {
            return None;
        }
        let ticket = self.ticket();
        self.fills.push((ticket, blocks));
        Some(ticket)
    }

    pub fn invalidate_fills(&mut self, blocks: &Range<u64>) {
        self.fills.retain(|(_, filled)| !overlap(filled, blocks));
    }

    pub fn is_valid(&self, fill: Ticket) -> bool {
        self.fills.iter().any(|(ticket, _)| *ticket == fill)
    }

    pub fn end_fill(&mut self, fill: Ticket) {
        self.fills.retain(|(ticket, _)| *ticket != fill);
    }

    pub fn begin_write(&mut self, bytes: Range<u64>) -> Ticket {
        let ticket = self.ticket();
        self.writes.push((ticket, bytes));
        ticket
    }

    pub fn end_write(&mut self, write: Ticket, succeeded: bool) {
        let Some(at) = self.writes.iter().position(|(ticket, _)| *ticket == write) else { return };
        let (_, bytes) = self.writes.swap_remove(at);
        self.settle(&bytes);
        if !succeeded {
            self.doubts.insert(self.doubts.partition_point(|it| it.start < bytes.start), bytes);
            self.bound_doubts();
        }
    }

    /// Ends the doubt about bytes that have been replaced.
    pub fn settle(&mut self, bytes: &Range<u64>) {
        if self.doubts.iter().any(|doubt| overlap(doubt, bytes)) {
            let rest = |it: &Range<u64>| {
                [it.start..it.end.min(bytes.start), it.start.max(bytes.end)..it.end]
            };
            self.doubts = self.doubts.iter().flat_map(rest).filter(|it| !it.is_empty()).collect();
            self.bound_doubts();
        }
    }

    /// Each change adds at most one range.
    fn bound_doubts(&mut self) {
        if self.doubts.len() > MAX_DOUBTS {
            let gap = |&at: &usize| self.doubts[at].start.saturating_sub(self.doubts[at - 1].end);
            let at = (1..self.doubts.len()).min_by_key(gap).unwrap_or(1);
            let later = self.doubts.remove(at);
            self.doubts[at - 1].end = later.end;
        }
    }

    /// Notes a drive's write verifier, and says whether it had another before.
    pub fn changes_verifier(&mut self, receipt: Receipt) -> bool {
        match self.verifiers.iter_mut().find(|known| known.drive == receipt.drive) {
            Some(known) => std::mem::replace(known, receipt) != receipt,
            None => {
                self.verifiers.push(receipt);
                false
            }
        }
    }
}
