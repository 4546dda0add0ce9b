//! Lets one call at a time change a volume.
//!
//! A call runs to its end even if its caller stops waiting, and holds the volume until then.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::task::TaskTracker;
use tracing::Instrument;

use crate::error::{Action, Error, Result};

/// The most calls that are under way at once.
const MAX_CALLS: usize = 256;

/// The calls under way, and the names of their volumes.
#[derive(Debug, Clone, Default)]
pub struct Calls {
    busy: Arc<Mutex<HashSet<String>>>,
    tasks: TaskTracker,
}

struct VolumeLock {
    busy: Arc<Mutex<HashSet<String>>>,
    volume: String,
}

impl Drop for VolumeLock {
    fn drop(&mut self) {
        self.busy.lock().remove(&self.volume);
    }
}

impl Calls {
    pub async fn run<T: Send + 'static>(
        &self,
        call: &'static str,
        volume: &str,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let lock = self.lock_volume(volume)?;
        let work = async move {
            let outcome = work.await;
            drop(lock);
            outcome.inspect_err(|error| tracing::warn!(%error, "the call failed"))
        };
        let span = tracing::info_span!("csi", call, volume);
        self.tasks.spawn(work.instrument(span)).await.action("finish the call")?
    }

    /// Waits until no call is under way.
    pub async fn finish(&self) {
        self.tasks.close();
        self.tasks.wait().await;
    }

    fn lock_volume(&self, volume: &str) -> Result<VolumeLock> {
        let mut busy = self.busy.lock();
        if busy.len() >= MAX_CALLS {
            Err(Error::Aborted(format!("{MAX_CALLS} calls are under way")))
        } else if busy.insert(volume.to_owned()) {
            Ok(VolumeLock { busy: Arc::clone(&self.busy), volume: volume.to_owned() })
        } else {
            Err(Error::Aborted(format!("another call for the volume {volume} is under way")))
        }
    }
}

/// Runs work that blocks, on a thread that may.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let span = tracing::Span::current();
    tokio::task::spawn_blocking(move || span.in_scope(work)).await.action("finish the call")?
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_call_whose_caller_left_holds_its_volume_until_it_ends() {
        let calls = Calls::default();
        let (finish, finished) = tokio::sync::oneshot::channel::<()>();
        let abandoned = calls.run("slow", "a", async { Ok(finished.await) }).now_or_never();
        assert!(abandoned.is_none());

        let quick = |volume| calls.run("quick", volume, async { Ok(()) });
        assert!(matches!(quick("a").await, Err(Error::Aborted(_))));
        quick("b").await.unwrap();
        assert!(calls.finish().now_or_never().is_none());
        finish.send(()).unwrap();
        calls.finish().await;
        quick("a").await.unwrap();
    }
}
