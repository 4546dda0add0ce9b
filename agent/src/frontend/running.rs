//! The requests that a session is running. They start in their order of arrival, and none needs an
//! allocation of its own.
//!
//! A node may have thousands of sessions, so only those that are busy have room for many requests.

use std::task::{Context, Poll};

use futures::StreamExt;
use futures_buffered::FuturesUnorderedBounded;

/// The most requests of a session that are running or whose replies wait to be sent.
pub(super) const MAX_IN_FLIGHT: usize = 512;

const FEW: usize = 8;

pub(super) struct Running<F> {
    few: FuturesUnorderedBounded<F>,
    /// Takes every request from the first that `few` had no room for.
    many: Option<FuturesUnorderedBounded<F>>,
}

impl<F: Future> Running<F> {
    pub fn new() -> Self {
        Self { few: FuturesUnorderedBounded::new(FEW), many: None }
    }

    pub fn len(&self) -> usize {
        self.few.len() + self.many.as_ref().map_or(0, FuturesUnorderedBounded::len)
    }

    pub fn push(&mut self, request: F) {
        if self.many.is_none() && self.few.len() < FEW {
            return self.few.push(request);
        }
        self.many.get_or_insert_with(|| FuturesUnorderedBounded::new(MAX_IN_FLIGHT)).push(request);
    }

    /// The outcome of the next request to finish. It stays pending while there is no request.
    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<F::Output> {
        for requests in [&mut self.few].into_iter().chain(&mut self.many) {
            if let Poll::Ready(Some(outcome)) = requests.poll_next_unpin(cx) {
                return Poll::Ready(outcome);
            }
        }
        Poll::Pending
    }

    pub fn can_shrink(&self) -> bool {
        self.many.as_ref().is_some_and(FuturesUnorderedBounded::is_empty)
    }

    /// Frees the room for many requests, unless it is in use.
    pub fn shrink(&mut self) {
        self.many.take_if(|many| many.is_empty());
    }
}
