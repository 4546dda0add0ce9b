//! A fixed number of places for work that can be held up by its client, such as a handshake.
//!
//! Places are given in order of arrival. When none is free, whoever has kept the server waiting
//! longest is turned out, so stuck clients delay a healthy one but cannot shut it out.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

/// Nobody is turned out sooner, so a crowd of healthy clients only queues.
const GRACE: Duration = Duration::from_secs(2);

/// How often a newcomer looks again for someone to turn out.
const RECHECK: Duration = Duration::from_millis(100);

/// The places. Clones share them.
#[derive(Clone)]
pub struct Lobby(Arc<Shared>);

struct Shared {
    free: Semaphore,
    held_up: Mutex<HeldUp>,
}

/// The places that wait for their clients, the longest first.
#[derive(Default)]
struct HeldUp {
    by_ticket: BTreeMap<u64, (Instant, CancellationToken)>,
    last_ticket: u64,
}

/// One place, which is given back when dropped.
pub struct Place {
    lobby: Arc<Shared>,
    turn_out: CancellationToken,
    ticket: Option<u64>,
}

impl Lobby {
    /// A lobby with this many places.
    pub fn new(places: usize) -> Self {
        Self(Arc::new(Shared { free: Semaphore::new(places), held_up: Mutex::default() }))
    }

    /// Takes a place, which starts as waiting for its client. If `turn_out` is cancelled, the
    /// holder must drop the client and the place.
    pub async fn enter(&self, turn_out: CancellationToken) -> Place {
        let mut turn = pin!(self.0.free.acquire());
        let permit = loop {
            if self.0.free.available_permits() == 0 {
                self.turn_out_the_slowest();
            }
            if let Ok(permit) = timeout(RECHECK, &mut turn).await {
                break permit;
            }
        };
        // The semaphore is never closed, and dropping the place returns the permit.
        permit.into_iter().for_each(|permit| permit.forget());
        let mut place = Place { lobby: Arc::clone(&self.0), turn_out, ticket: None };
        place.wait_for_client();
        place
    }

    fn turn_out_the_slowest(&self) {
        let mut held_up = self.0.held_up.lock();
        if let Some(slowest) = held_up.by_ticket.first_entry()
            && slowest.get().0.elapsed() >= GRACE
        {
            slowest.remove().1.cancel();
        }
    }
}

impl Place {
    /// From now on any delay is the client's.
    pub fn wait_for_client(&mut self) {
        self.work();
        let mut held_up = self.lobby.held_up.lock();
        held_up.last_ticket += 1;
        let ticket = held_up.last_ticket;
        held_up.by_ticket.insert(ticket, (Instant::now(), self.turn_out.clone()));
        self.ticket = Some(ticket);
    }

    /// From now on any delay is the server's, so the holder is not turned out.
    pub fn work(&mut self) {
        if let Some(ticket) = self.ticket.take() {
            self.lobby.held_up.lock().by_ticket.remove(&ticket);
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.work();
        self.lobby.free.add_permits(1);
    }
}
