//! Sorts requests that are nearly in order. One that is in order costs a push and a pop on a
//! queue; only the others go through a heap.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::formats::Stage;
use super::volumes::VolumeKey;

/// A request that waits for its turn. Those of one time keep the order of their file.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Held {
    pub time_ns: u64,
    pub position: u64,
    pub offset: u64,
    pub bytes: u32,
    pub volume: VolumeKey,
    pub write: bool,
    pub stage: Stage,
}

#[derive(Default)]
pub struct Window {
    in_order: VecDeque<Held>,
    late: BinaryHeap<Reverse<Held>>,
}

impl Window {
    pub fn len(&self) -> usize {
        self.in_order.len() + self.late.len()
    }

    #[inline]
    pub fn push(&mut self, request: Held) {
        if self.in_order.back().is_some_and(|last| request.time_ns < last.time_ns) {
            self.late.push(Reverse(request));
        } else {
            self.in_order.push_back(request);
        }
    }

    /// Removes the earliest request.
    #[inline]
    pub fn pop(&mut self) -> Option<Held> {
        match self.late.peek() {
            Some(Reverse(late)) if self.in_order.front().is_none_or(|first| late < first) => {
                self.late.pop().map(|Reverse(late)| late)
            }
            _ => self.in_order.pop_front(),
        }
    }

    pub fn keep_only(&mut self, stage: Stage) {
        self.in_order.retain(|request| request.stage == stage);
        self.late.retain(|Reverse(request)| request.stage == stage);
    }
}
