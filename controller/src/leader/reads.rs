//! Looks at the leader's state. They have a queue of their own, so they wait for no backlog of
//! reports, and are served while the leader waits for the store or for work on a snapshot.
//!
//! A look sees every change that was answered before it was asked for, and none that is not stored.

use std::pin::pin;

use tokio::sync::mpsc;
use tracing::Span;

use super::{Leader, Refusal, State};

/// Callers wait when this many are queued.
const MAX_QUEUED_LOOKS: usize = 256;

pub(super) type Look = Box<dyn FnOnce(&State) + Send>;

pub(super) struct Reads(mpsc::Receiver<Look>);

impl Reads {
    pub fn new() -> (mpsc::Sender<Look>, Self) {
        let (sender, receiver) = mpsc::channel(MAX_QUEUED_LOOKS);
        (sender, Self(receiver))
    }

    pub async fn next(&mut self) -> Option<Look> {
        self.0.recv().await
    }

    /// Serves the looks that wait now, and lets other tasks run.
    pub async fn catch_up(&mut self, state: &State) {
        for _ in 0..self.0.len() {
            let Ok(look) = self.0.try_recv() else { break };
            look(state);
        }
        tokio::task::yield_now().await;
    }

    pub async fn serve_during<T>(&mut self, state: &State, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                biased;
                outcome = &mut work => return outcome,
                Some(look) = self.next() => look(state),
            }
        }
    }
}

impl Leader {
    /// Computes on another thread. No event is applied meanwhile, so what the work finds out about
    /// a snapshot still holds when it returns.
    pub(super) async fn compute<T: Send + 'static>(
        &mut self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let span = Span::current();
        let working = tokio::task::spawn_blocking(move || span.in_scope(work));
        let outcome = self.reads.serve_during(&self.state, working).await;
        outcome
            .map_err(|error| Refusal::Internal(format!("the work on a snapshot failed: {error}")))
    }
}
