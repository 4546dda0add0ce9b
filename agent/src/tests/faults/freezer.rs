//! Holds a process's tasks still, as `SIGSTOP` or a paused virtual machine does.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::ready;

use parking_lot::Mutex;
use tokio::time::{Instant, Sleep, sleep_until};

#[derive(Default)]
pub struct Freezer(Arc<Mutex<Option<Instant>>>);

impl Freezer {
    pub fn freeze_until(&self, end: Instant) {
        *self.0.lock() = Some(end);
    }

    /// The same work, which makes no progress while the process is frozen.
    pub fn hold<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        let (end, mut work) = (Arc::clone(&self.0), Box::pin(work));
        let mut pause: Option<Pin<Box<Sleep>>> = None;
        poll_fn(move |cx| {
            if let Some(end) = { *end.lock() }
                && Instant::now() < end
            {
                ready!(pause.insert(Box::pin(sleep_until(end))).as_mut().poll(cx));
            }
            work.as_mut().poll(cx)
        })
    }
}
