//! Keeps calls at one controller, and looks for another in the background when that one fails.
//!
//! A search can last as long as an election, and no call waits it out. After [`MAX_SEARCH_WAIT`]
//! the call goes to the last controller that answered, whose failure says what is wrong.

use std::time::Duration;

use tokio::sync::{Mutex, mpsc, watch};
use tonic::transport::Channel;

use crate::{Client, Error};

const MAX_SEARCH_WAIT: Duration = Duration::from_secs(1);

pub struct Search {
    /// Asks for one more search. Dropping it ends the task that searches.
    wanted: mpsc::Sender<()>,
    found: watch::Receiver<Channel>,
    /// The channel in use, or `None` if the next call is to search first. Calls that arrive
    /// during that wait queue on the lock and share its result.
    current: Mutex<Option<Channel>>,
}

impl Search {
    pub fn start(finder: Client, first: Channel) -> Self {
        let ((wanted, mut requests), (latest, found)) = (mpsc::channel(1), watch::channel(first));
        tokio::spawn(async move {
            while requests.recv().await.is_some() {
                if let Ok(channel) = finder.find_controller().await {
                    latest.send_replace(channel);
                }
            }
        });
        Self { wanted, found, current: Mutex::default() }
    }

    pub async fn channel(&self) -> Channel {
        let mut current = self.current.lock().await;
        if let Some(channel) = &*current {
            return channel.clone();
        }
        let mut found = self.found.clone();
        found.mark_unchanged();
        // A full queue means that a search is already due.
        let _ = self.wanted.try_send(());
        let _ = tokio::time::timeout(MAX_SEARCH_WAIT, found.changed()).await;
        current.insert(found.borrow().clone()).clone()
    }

    /// Makes the next call search first, if this call was not served.
    pub fn note(&self, error: &Error) {
        // A call that holds the lock is searching already.
        if let (true, Ok(mut current)) = (error.is_unserved(), self.current.try_lock()) {
            *current = None;
        }
    }
}
