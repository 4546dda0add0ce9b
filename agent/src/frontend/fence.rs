//! Keeps the sessions of one peer's lane from overlapping.
//!
//! A session begins only when every request of the earlier sessions has ended, so a request that
//! the peer gave up cannot land after a later one. Sessions for different drives are independent.
//! A session for any drive, as an agent of format 1 opens it, overlaps with all of them, so the
//! guarantee also holds across that agent's upgrade.

use std::collections::BTreeMap;
use std::sync::Arc;

use ballast_model::ids::DriveId;
use ballast_model::name::Name;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::peer::Lane;
use crate::safeguard::Safeguard;

/// A peer, and a lane for any drive.
type Key = (Name, Lane);

/// The sessions that are waiting, serving or finishing their last requests.
#[derive(Default)]
pub(super) struct Fences(Mutex<BTreeMap<Key, Vec<Arc<Session>>>>);

struct Session {
    drive: Option<DriveId>,
    /// Tells the session to take no more requests.
    ended: CancellationToken,
    /// Cancelled when its last request has finished.
    finished: CancellationToken,
}

/// A session's place in the order. It must be kept until the session's last request has finished.
pub(super) struct Turn {
    fences: Arc<Fences>,
    key: Key,
    session: Arc<Session>,
    earlier: Vec<Arc<Session>>,
}

impl Fences {
    /// Ends the sessions that a new one overlaps with. A later session will cancel `ended` in turn.
    pub fn supersede(self: &Arc<Self>, peer: Name, lane: Lane, ended: CancellationToken) -> Turn {
        let (key, drive) = ((peer, lane.for_any_drive()), lane.drive());
        let session = Arc::new(Session { drive, ended, finished: CancellationToken::new() });
        let overlaps = |other: &&Arc<Session>| {
            drive.zip(other.drive).is_none_or(|(own, other)| own == other)
                && Safeguard::SessionFence.is_enabled()
        };
        let mut all = self.0.lock();
        let sessions = all.entry(key.clone()).or_default();
        let earlier = Vec::from_iter(sessions.iter().filter(overlaps).cloned());
        earlier.iter().for_each(|session| session.ended.cancel());
        sessions.push(Arc::clone(&session));
        Turn { fences: Arc::clone(self), key, session, earlier }
    }
}

impl Turn {
    /// Returns when the session may begin.
    pub async fn wait(&mut self) {
        for session in std::mem::take(&mut self.earlier) {
            session.finished.cancelled().await;
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut all = self.fences.0.lock();
        if let Some(sessions) = all.get_mut(&self.key) {
            sessions.retain(|other| !Arc::ptr_eq(other, &self.session));
            if sessions.is_empty() {
                all.remove(&self.key);
            }
        }
        self.session.finished.cancel();
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_session_ends_and_awaits_those_for_its_own_drive_and_those_for_any() {
        let [a, b] = [1, 2].map(|bits| Some(DriveId::from_u128(bits)));
        for (first, second, overlap) in
            [(a, a, true), (a, b, false), (None, a, true), (a, None, true), (None, None, true)]
        {
            let (fences, ended) = (Arc::<Fences>::default(), CancellationToken::new());
            let open =
                |drive, ended| fences.supersede("n1".parse().unwrap(), Lane::Host(drive), ended);
            let hung = open(first, ended.clone());
            // A session that was given up while it waited does not let the next one through.
            drop(open(second, CancellationToken::new()));
            let mut newest = open(second, CancellationToken::new());
            let mut wait = Box::pin(newest.wait());
            let waits = wait.as_mut().now_or_never().is_none();
            assert_eq!((ended.is_cancelled(), waits), (overlap, overlap), "{first:?} {second:?}");
            drop(hung);
            assert!(!waits || wait.as_mut().now_or_never().is_some());
            drop(wait);
            drop(newest);
            assert!(fences.0.lock().is_empty());
        }
    }
}
