//! An agent's background tasks, and the signal that stops them.

use parking_lot::Mutex;
use tokio::task::JoinHandle;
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
}

impl Tasks {
    /// Runs work that can be dropped at any await, until it ends or the agent stops.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.tracker.spawn(self.stopping.clone().run_until_cancelled_owned(work));
    }

    /// Runs work that must not be dropped. A stopping agent waits for it.
    pub fn spawn_to_end<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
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
