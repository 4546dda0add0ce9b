//! An agent's background tasks, and the signal that stops them.

use std::collections::BTreeSet;
use std::pin::pin;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::error::AgentError;

#[derive(Default)]
pub(crate) struct Tasks {
    /// Cancelled when the agent stops.
    pub stopping: CancellationToken,
    tracker: TaskTracker,
    /// Why the agent has stopped without being asked to.
    stop_cause: Mutex<Option<AgentError>>,
    #[cfg(test)]
    pub freezer: crate::tests::Freezer,
}

impl Tasks {
    /// Runs work that can be dropped at any await, until it ends or the agent stops.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.spawn_to_end(self.stopping.clone().run_until_cancelled_owned(work).map(drop));
    }

    /// Runs work that must not be dropped. A stopping agent waits for it.
    pub fn spawn_to_end<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        #[cfg(test)]
        let work = self.freezer.hold(work);
        self.tracker.spawn(work)
    }

    /// Stops the agent at once, because its page maps may be out of date.
    pub fn stop_with(&self, cause: AgentError) {
        self.stop_cause.lock().get_or_insert(cause);
        self.stopping.cancel();
    }

    /// Fails with the cause that [`Self::stop_with`] was given, if it has been called.
    pub fn take_stop_cause(&self) -> Result<(), AgentError> {
        self.stop_cause.lock().take().map_or(Ok(()), Err)
    }

    /// Returns once every task has ended.
    pub async fn wait(&self) {
        self.tracker.close();
        self.tracker.wait().await;
    }
}

/// Starts a `job` for each key and value of `list`, waits for `pause`, and repeats that for ever. A job that
/// outlasts its round holds up no other, and its key is left out until it has ended.
pub(crate) async fn in_rounds<K: Ord + Copy, V, J: Future<Output = ()>, P: Future>(
    list: impl Fn() -> Vec<(K, V)>,
    job: impl Fn(K, V) -> J,
    pause: impl Fn() -> P,
) {
    let (mut busy, mut running) = (BTreeSet::new(), FuturesUnordered::new());
    loop {
        for (key, value) in list() {
            if busy.insert(key) {
                running.push(job(key, value).map(move |()| key));
            }
        }
        let mut pause = pin!(pause());
        loop {
            tokio::select! {
                biased;
                Some(key) = running.next() => {
                    busy.remove(&key);
                }
                _ = &mut pause => break,
            }
        }
    }
}

/// Runs `work` to its end, but keeps `permit` for `limit` at most. So work that waits for a dead node
/// or a hung drive does not keep other work from its turn.
pub(crate) async fn holding<T>(
    permit: impl Sized,
    limit: Duration,
    work: impl Future<Output = T>,
) -> T {
    let mut work = pin!(work);
    let in_time = timeout(limit, &mut work).await;
    drop(permit);
    match in_time {
        Ok(output) => output,
        Err(_) => work.await,
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::Semaphore;
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_job_that_hangs_keeps_neither_its_permit_nor_the_next_round_from_others() {
        let (second, room) = (Duration::from_secs(1), Semaphore::new(1));
        let (started, ended) = (Mutex::new([0; 2]), Mutex::new([0; 2]));
        let job = async |key: usize, seconds: u32| {
            let permit = room.acquire().await;
            started.lock()[key] += 1;
            holding(permit, second, sleep(seconds * second)).await;
            ended.lock()[key] += 1;
        };
        let rounds = in_rounds(|| vec![(0, 95), (1, 0)], job, || sleep(10 * second));
        timeout(99 * second, rounds).await.unwrap_err();
        assert_eq!((*started.lock(), *ended.lock()), ([1, 10], [1, 10]));
    }
}
