//! One client's connection to a volume: who the client is, and the last stamp that it has seen.

use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use ballast_model::ids::VolumeId;
use ballast_model::name::Name;
use ballast_nbd::{Probe, ReadAhead, Remote, SocketState};
use ballast_proto::node::OpenConnection;
use ballast_tls::Identity;
use bytes::Bytes;
use parking_lot::Mutex;

use crate::safeguard::Safeguard;
use crate::types::{ChangeStamp, IoError, Revision, Via};

/// A client counts as connected once its input has outlasted all reading ahead by this long.
const TIME_TO_DRAIN: Duration = Duration::from_millis(100);

/// Asking the socket is a system call, so a stamp is replaced only once it is this far behind.
const STAMP_LAG: u64 = 32;

/// One client's connection to a volume.
pub(crate) struct Connection {
    pub pinned: Option<Revision>,
    /// Who the client is, as [`Via::client`] says it.
    pub client: Bytes,
    /// The export name had no ID, so a reconnection reaches whichever volume has the name then.
    pub is_by_name: bool,
    pub read_ahead: ReadAhead,
    /// Absent until the handshake ends.
    socket: OnceLock<Socket>,
    /// The client was still connected after the volume's owner had given this stamp out.
    seen: Mutex<ChangeStamp>,
}

struct Socket {
    probe: Probe,
    remote: Remote,
    opened: SystemTime,
}

impl Connection {
    pub fn new(pinned: Option<Revision>, client: Bytes) -> Self {
        let (read_ahead, socket, seen) = Default::default();
        Self { pinned, client, is_by_name: false, read_ahead, socket, seen }
    }

    pub fn watch(&self, probe: Probe, remote: Remote) {
        let _ = self.socket.set(Socket { probe, remote, opened: SystemTime::now() });
    }

    /// `None` while the client only asks about the volume, and once it has hung up.
    pub fn report(&self, volume: VolumeId) -> Option<OpenConnection> {
        let Socket { remote, opened, .. } =
            self.socket.get().filter(|_| self.state() != SocketState::HungUp)?;
        let identity = str::from_utf8(&self.client).ok().and_then(|it| it.parse::<Identity>().ok());
        Some(OpenConnection {
            volume_id: volume.to_string(),
            address: remote.address.map(|address| address.to_string()).unwrap_or_default(),
            process_id: remote.process_id.unwrap_or(0),
            identity: identity.map(|identity| identity.to_string()).unwrap_or_default(),
            opened_unix_seconds: opened
                .duration_since(SystemTime::UNIX_EPOCH)
                .unwrap_or_default()
                .as_secs(),
        })
    }

    pub fn via<'a>(&'a self, gateway: &'a Name) -> Via<'a> {
        let seen = Some(*self.seen.lock());
        Via { gateway, pinned: self.pinned, client: &self.client, seen, urgent: false }
    }

    pub fn state(&self) -> SocketState {
        self.socket.get().map_or(SocketState::Open, |socket| (socket.probe)())
    }

    /// Takes the stamp of a reply, if that is worth the while and the client is surely there.
    pub fn keep_up_with(&self, stamp: ChangeStamp) {
        let seen = *self.seen.lock();
        let lags = stamp.run != seen.run || stamp.changes >= seen.changes + STAMP_LAG;
        if lags && !self.read_ahead.backlog_may_be_under_way() && self.state() == SocketState::Open
        {
            self.seen.lock().advance_to(stamp);
        }
    }

    /// Takes the stamp with which the owner has refused a change, so that the change can be sent
    /// again. Fails if the client has hung up: what overtook the change may be its own later write.
    pub async fn catch_up_with(&self, stamp: ChangeStamp) -> Result<(), IoError> {
        self.read_ahead.until(|| self.state() == SocketState::Unread, TIME_TO_DRAIN).await;
        if self.state() == SocketState::HungUp && Safeguard::HangUpCheck.is_enabled() {
            let why = "the client has hung up, and may since have written through another agent";
            return Err(IoError::Failed(why.into()));
        }
        self.seen.lock().advance_to(stamp);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, sleep};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_close_that_is_still_crossing_the_network_behind_a_backlog_is_waited_for() {
        let connection = Connection::new(None, Bytes::new());
        let close = Instant::now() + Duration::from_millis(5_080);
        let state =
            move || if Instant::now() < close { SocketState::Open } else { SocketState::HungUp };
        connection.watch(Box::new(state), Remote::default());
        let stamp = |changes| ChangeStamp { changes, ..ChangeStamp::default() };

        connection.read_ahead.note_remote_input();
        connection.keep_up_with(stamp(100));
        sleep(Duration::from_secs(5)).await;
        connection.read_ahead.note_remote_input();
        connection.keep_up_with(stamp(200));
        assert!(connection.catch_up_with(stamp(300)).await.is_err());
        assert_eq!(connection.seen.lock().changes, 100);
    }

    #[tokio::test(start_paused = true)]
    async fn a_remote_client_waits_only_once_after_a_pause() {
        let connection = Connection::new(None, Bytes::new());
        connection.read_ahead.note_remote_input();
        sleep(Duration::from_secs(5)).await;
        let began = Instant::now();
        for changes in 1..=10 {
            connection.read_ahead.note_remote_input();
            connection
                .catch_up_with(ChangeStamp { changes, ..ChangeStamp::default() })
                .await
                .unwrap();
        }
        assert!(began.elapsed() < Duration::from_millis(300));
    }
}
