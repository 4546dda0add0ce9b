//! The bridge, which serves volumes as files for loop devices where the kernel has no nbd driver.
//!
//! It is a process apart so that the node service can restart. The node service mounts FUSE and
//! hands over the channel, so the bridge needs no privilege and stores nothing. A volume is served
//! until its loop device is detached. If the bridge ends first, that device fails for good.

mod file;
mod link;
pub(crate) mod protocol;

use std::collections::HashMap;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ballast_nbd::Address;
use fuser::{Notifier, Session, SessionACL};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use self::file::{FILE, Volume, VolumeFile};
use self::link::Link;
use self::protocol::{Reply, Request};
use crate::Endpoint;
use crate::agent::Agent;
use crate::names::{Attachment, Tag};

/// The most volumes that one bridge serves.
const MAX_VOLUMES: usize = 1024;

/// The wait after a failure to accept, such as for want of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_secs(1);

/// Serves until `stop`. A request waits up to `reconnect_timeout` for the agent at `address`.
pub async fn serve(
    endpoint: Endpoint,
    address: Address,
    reconnect_timeout: Duration,
    stop: CancellationToken,
) {
    let bridge = Arc::new(Bridge {
        agent: Agent { address },
        reconnect_timeout,
        runtime: tokio::runtime::Handle::current(),
        served: Mutex::default(),
    });
    while let Some(accepted) = stop.run_until_cancelled(endpoint.0.accept()).await {
        match accepted.and_then(|(stream, _)| stream.into_std()) {
            Ok(stream) => {
                let bridge = Arc::clone(&bridge);
                tokio::task::spawn_blocking(move || bridge.answer(stream));
            }
            // Ending here would take every volume down.
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
    let volumes = bridge.served.lock().len();
    if volumes > 0 {
        tracing::error!(volumes, "stopping with volumes in use, which fail until staged again");
    }
}

struct Bridge {
    agent: Agent,
    reconnect_timeout: Duration,
    runtime: tokio::runtime::Handle,
    served: Mutex<HashMap<Tag, (Arc<Volume>, Notifier)>>,
}

impl Bridge {
    fn answer(self: Arc<Self>, mut stream: UnixStream) {
        let reply = protocol::receive(&stream).and_then(|received| match received {
            (Request::Serve { tag, attachment }, channel) => {
                let channel = channel.ok_or_else(|| io::Error::other("no FUSE channel came"))?;
                self.start(tag, attachment, channel).map(|()| Reply::Done)
            }
            (Request::Grow { tag, size_bytes }, _) => self.grow(tag, size_bytes),
            (Request::Check { tag }, _) if self.served.lock().contains_key(&tag) => Ok(Reply::Done),
            (Request::Check { .. }, _) => Ok(Reply::Unknown),
        });
        let reply = reply.unwrap_or_else(|error| Reply::Failed(error.to_string()));
        let text = serde_json::to_vec(&reply).map_err(io::Error::from);
        if let Err(error) = text.and_then(|text| stream.write_all(&text)) {
            tracing::debug!(%error, "the caller left before the reply");
        }
    }

    fn start(
        self: &Arc<Self>,
        tag: Tag,
        attachment: Attachment,
        channel: OwnedFd,
    ) -> io::Result<()> {
        if self.served.lock().len() >= MAX_VOLUMES {
            return Err(io::Error::other(format!("it serves {MAX_VOLUMES} volumes already")));
        }
        let client =
            self.runtime.block_on(self.agent.open(&attachment)).map_err(io::Error::other)?;
        let volume = Arc::new(Volume {
            file_name: tag.to_string(),
            size_bytes: client.size_bytes().into(),
            link: Link::new(self.agent.clone(), attachment.clone(), client, self.reconnect_timeout),
            failing: false.into(),
        });
        let file = VolumeFile { volume: Arc::clone(&volume), runtime: self.runtime.clone() };
        let session = Session::from_fd(file, channel, SessionACL::All, fuser::Config::default())?;
        let (bridge, notifier) = (Arc::clone(self), session.notifier());
        // Held until the volume is listed, so that a session that ends at once still unlists it.
        let mut served = self.served.lock();
        std::thread::Builder::new().name("volume".to_owned()).spawn(move || {
            tracing::info!(volume = %attachment, file = %tag, "serving");
            match session.run() {
                Ok(()) => tracing::info!(volume = %attachment, "released"),
                Err(error) => tracing::error!(volume = %attachment, %error, "FUSE failed"),
            }
            bridge.served.lock().remove(&tag);
        })?;
        served.insert(tag, (volume, notifier));
        Ok(())
    }

    fn grow(&self, tag: Tag, size_bytes: u64) -> io::Result<Reply> {
        let Some((volume, notifier)) = self.served.lock().get(&tag).cloned() else {
            return Ok(Reply::Unknown);
        };
        volume.size_bytes.fetch_max(size_bytes, Ordering::Relaxed);
        // Putting a last byte in the file's cache, which no request uses, moves its end. Waiting to
        // be asked would not do: the kernel discards attributes that cross with a write.
        notifier.store(FILE, size_bytes.saturating_sub(1), &[0])?;
        Ok(Reply::Done)
    }
}
