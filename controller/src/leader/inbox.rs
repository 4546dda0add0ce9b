//! Everything that the leader waits for: events, reads, the end of a planning round, swaps of
//! memberships, and ticks.
//!
//! The five take turns, so none can starve another and their order owes nothing to chance.
//!
//! Reads have a queue of their own. They wait for no backlog of reports, and are served while the
//! leader waits for the store or for work on a snapshot. A read sees every change that was answered
//! before the read was asked for, and none that is not stored.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use ballast_model::ids::Epoch;
use futures::stream::{self, BoxStream, FuturesUnordered, StreamExt};
use tokio::sync::mpsc;
use tokio::task::{JoinError, JoinHandle};
use tokio::time::{Interval, MissedTickBehavior, sleep};

use super::event::{Handle, Queued, Read};
use super::{State, rounds};
use crate::host;
use crate::store::{Leadership, Records};

/// Senders wait when this many events are queued. It bounds the reports that are being decoded, too.
const MAX_QUEUED_EVENTS: usize = 8;
const MAX_QUEUED_READS: usize = 256;
const TICK: Duration = Duration::from_millis(100);

#[expect(clippy::large_enum_variant, reason = "there is only one at a time")]
pub(super) enum Input {
    Event(Queued),
    Read(Read),
    Planned(Result<rounds::Outcome, JoinError>),
    Swapped(Records),
    Tick,
}

pub(super) struct Inbox {
    events: mpsc::Receiver<Queued>,
    reads: mpsc::Receiver<Read>,
    /// The round that is being computed, if any.
    planning: FuturesUnordered<JoinHandle<rounds::Outcome>>,
    swaps: BoxStream<'static, Records>,
    ticks: Interval,
    /// Which of the five was polled last.
    turn: u8,
}

impl Inbox {
    pub fn new(epoch: Epoch, leadership: Arc<dyn Leadership>) -> (Self, Handle) {
        let (event_sender, events) = mpsc::channel(MAX_QUEUED_EVENTS);
        let (read_sender, reads) = mpsc::channel(MAX_QUEUED_READS);
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let swaps = stream::unfold(leadership, async |leadership| {
            loop {
                match leadership.swapped().await {
                    Ok(swapped) => return Some((swapped, leadership)),
                    Err(error) => tracing::debug!(%error, "cannot look for swaps"),
                }
                sleep(TICK).await;
            }
        });
        let (planning, swaps) = (FuturesUnordered::new(), swaps.boxed());
        let inbox = Self { events, reads, planning, swaps, ticks, turn: 0 };
        (inbox, Handle::new(event_sender, read_sender, epoch))
    }

    pub async fn next(&mut self) -> Input {
        poll_fn(|cx| (0..5).find_map(|_| self.poll_one(cx)).map_or(Poll::Pending, Poll::Ready))
            .await
    }

    fn poll_one(&mut self, cx: &mut Context<'_>) -> Option<Input> {
        self.turn = (self.turn + 1) % 5;
        let polled = match self.turn {
            0 => self.events.poll_recv(cx).map(|it| it.map(Input::Event)),
            1 => self.reads.poll_recv(cx).map(|it| it.map(Input::Read)),
            2 => self.planning.poll_next_unpin(cx).map(|it| it.map(Input::Planned)),
            3 => self.swaps.poll_next_unpin(cx).map(|it| it.map(Input::Swapped)),
            _ => self.ticks.poll_tick(cx).map(|_| Some(Input::Tick)),
        };
        if let Poll::Ready(input) = polled { input } else { None }
    }

    pub fn is_planning(&self) -> bool {
        !self.planning.is_empty()
    }

    /// Computes a round on another thread. Its outcome arrives as [`Input::Planned`].
    pub fn plan(&mut self, round: impl FnOnce() -> rounds::Outcome + Send + 'static) {
        self.planning.push(host::compute(round));
    }

    /// Serves the reads that wait now, and lets other tasks run.
    pub async fn serve_reads(&mut self, state: &State) {
        for _ in 0..self.reads.len() {
            let Ok(read) = self.reads.try_recv() else { break };
            read(state);
        }
        tokio::task::yield_now().await;
    }

    pub async fn serve_reads_during<T>(
        &mut self,
        state: &State,
        work: impl Future<Output = T>,
    ) -> T {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                biased;
                outcome = &mut work => return outcome,
                Some(read) = self.reads.recv() => read(state),
            }
        }
    }
}
