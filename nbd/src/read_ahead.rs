//! Finds a client's close, which arrives behind all that the client has sent.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

/// More than Linux's default buffers hold on both ends of a connection. So a client whose input has
/// not ended after this much was still there when the reading began.
pub(super) const MAX_READ_AHEAD_BYTES: usize = 12 << 20;

/// Input from another machine that follows a pause of this length may be the backlog of a client that
/// has given up. The rest of it, with the close, then gets as long to cross the network.
const TIME_TO_CROSS: Duration = Duration::from_millis(250);

/// Asks a connection at its limits to go on reading, without starting what it reads.
#[derive(Debug, Default)]
pub struct ReadAhead {
    askers: AtomicUsize,
    read_bytes: AtomicUsize,
    /// Absent for a client on this machine, whose close is never under way.
    arrivals: Mutex<Option<Arrivals>>,
}

#[derive(Debug, Clone, Copy)]
struct Arrivals {
    latest: Instant,
    /// When input last resumed after a pause.
    resumed: Option<Instant>,
}

impl ReadAhead {
    /// Waits until no backlog is under way and `is_hidden` is false, or the connection has read
    /// nothing ahead for `quiet`. It must run on the connection's task, as a request does.
    pub async fn until(&self, is_hidden: impl Fn() -> bool, quiet: Duration) {
        struct Asking<'a>(&'a AtomicUsize);
        impl Drop for Asking<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Ordering::Relaxed);
            }
        }
        self.askers.fetch_add(1, Ordering::Relaxed);
        let _asking = Asking(&self.askers);
        let before = self.read_bytes.load(Ordering::Relaxed);
        let (mut read, mut deadline) = (before, Instant::now() + quiet);
        let waits_for_backlog = self.backlog_may_be_under_way();
        while read - before < MAX_READ_AHEAD_BYTES
            && (self.backlog_may_be_under_way() || is_hidden() && Instant::now() < deadline)
        {
            sleep(Duration::from_millis(2)).await;
            let latest = self.read_bytes.load(Ordering::Relaxed);
            if std::mem::replace(&mut read, latest) != latest {
                deadline = Instant::now() + quiet;
            }
        }
        // A client that was waiting for its reply has not paused.
        if waits_for_backlog && let Some(arrivals) = &mut *self.arrivals.lock() {
            arrivals.latest = Instant::now();
        }
    }

    /// Whether an empty socket may fail to show that the client has left.
    pub fn backlog_may_be_under_way(&self) -> bool {
        let resumed = self.arrivals.lock().and_then(|arrivals| arrivals.resumed);
        resumed.is_some_and(|resumed| resumed.elapsed() < TIME_TO_CROSS)
    }

    /// Called at the handshake of a client on another machine, and whenever its input is read.
    pub fn note_remote_input(&self) {
        let (mut arrivals, now) = (self.arrivals.lock(), Instant::now());
        let has_paused = arrivals.is_some_and(|it| now - it.latest >= TIME_TO_CROSS);
        let resumed = if has_paused { Some(now) } else { arrivals.and_then(|it| it.resumed) };
        *arrivals = Some(Arrivals { latest: now, resumed });
    }

    pub(super) fn is_wanted(&self) -> bool {
        self.askers.load(Ordering::Relaxed) > 0
    }

    pub(super) fn note_read(&self, bytes: usize) {
        self.read_bytes.fetch_add(bytes, Ordering::Relaxed);
    }
}
