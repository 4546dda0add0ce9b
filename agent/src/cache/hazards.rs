//! What could make a volume's cached blocks differ from its drives: the writes and fills under
//! way, the writes whose outcome is unknown, and the drives' eras.

use std::ops::Range;

use ballast_model::cache::blocks_of;

use crate::era::Receipt;

/// Past this many, the ranges in doubt become one that spans them all.
const MAX_DOUBTS: usize = 256;

/// Names a write or a fill under way.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Ticket(u64);

#[derive(Default)]
pub(super) struct Hazards {
    last_ticket: Ticket,
    /// In blocks. A fill that is spoiled leaves the list.
    fills: Vec<(Ticket, Range<u64>)>,
    /// In bytes.
    writes: Vec<(Ticket, Range<u64>)>,
    /// The bytes of writes that did not succeed.
    doubts: Vec<Range<u64>>,
    /// The latest of each drive.
    eras: Vec<Receipt>,
}

fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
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

    pub fn spoil_fills(&mut self, blocks: &Range<u64>) {
        self.fills.retain(|(_, filled)| !overlap(filled, blocks));
    }

    pub fn is_unspoiled(&self, fill: Ticket) -> bool {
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
        let (_, mut bytes) = self.writes.swap_remove(at);
        self.settle(&bytes);
        if succeeded {
            return;
        }
        if self.doubts.len() == MAX_DOUBTS {
            let span = |a: Range<u64>, b: Range<u64>| a.start.min(b.start)..a.end.max(b.end);
            bytes = self.doubts.drain(..).fold(bytes, span);
        }
        self.doubts.push(bytes);
    }

    /// Forgets the doubts within bytes that have been replaced.
    pub fn settle(&mut self, bytes: &Range<u64>) {
        self.doubts.retain(|doubt| doubt.start < bytes.start || doubt.end > bytes.end);
    }

    /// Notes a drive's era, and says whether it had another before.
    pub fn changes_era(&mut self, receipt: Receipt) -> bool {
        match self.eras.iter_mut().find(|known| known.drive == receipt.drive) {
            Some(known) => std::mem::replace(known, receipt) != receipt,
            None => {
                self.eras.push(receipt);
                false
            }
        }
    }
}
