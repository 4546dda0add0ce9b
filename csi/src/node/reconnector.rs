//! Keeps a device of the kernel's nbd driver connected to its volume.
//!
//! The reconnector holds the socket that the device uses, to see it die. It then opens a new socket
//! and offers that until the device takes it. After a restart it holds no socket, and cannot ask
//! whether the device's socket is alive, so it starts by offering one.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use ballast_nbd::client::ClientError;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio_util::sync::CancellationToken;

use crate::agent::Agent;
use crate::calls::blocking;
use crate::error::{Error, Result};
use crate::kernel::device::Device;
use crate::kernel::nbd::Driver;
use crate::names::{Attachment, Tag};

/// How often the socket is checked. Waiting on it would wake the task for every reply.
const INTERVAL: Duration = Duration::from_millis(250);

pub struct Reconnector {
    pub driver: Driver,
    pub agent: Agent,
    pub attachment: Attachment,
    pub tag: Tag,
    pub index: u32,
}

#[derive(Default)]
enum Socket {
    #[default]
    None,
    /// Open at the agent, and declined by the device so far.
    Spare(Arc<UnixStream>),
    Taken(Arc<UnixStream>),
}

fn is_alive(socket: &UnixStream) -> bool {
    let mut polled = [PollFd::new(socket, PollFlags::RDHUP)];
    !poll(&mut polled, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}

impl Reconnector {
    /// Runs until `stop`, or until the device or its attachment is gone. `taken` is the device's
    /// socket, if this process gave it one.
    #[tracing::instrument(
        parent = None,
        level = "debug",
        skip_all,
        fields(volume = %self.attachment)
    )]
    pub async fn run(self, taken: Option<UnixStream>, stop: CancellationToken) {
        let (driver, index, tag, volume) = (self.driver, self.index, self.tag, &self.attachment);
        let mut socket = taken.map_or(Socket::None, |socket| Socket::Taken(Arc::new(socket)));
        let mut last_error = String::new();
        while !stop.is_cancelled() {
            match self.step(std::mem::take(&mut socket)).await {
                Ok(next) => {
                    socket = next;
                    last_error.clear();
                }
                Err(Error::NotFound(why)) => return tracing::warn!(%volume, "{why}"),
                Err(Error::Agent(ClientError::Superseded(why))) => {
                    tracing::error!(%volume, why, "the volume has left this node; its I/O fails");
                    if let Err(error) = self.on_device(move || driver.abandon(index, tag)).await {
                        tracing::warn!(%volume, %error, "its I/O fails only after the timeout");
                    }
                    return;
                }
                Err(error) if error.to_string() == last_error => {}
                Err(error) => {
                    tracing::warn!(%volume, %error, "cannot reconnect yet");
                    last_error = error.to_string();
                }
            }
            stop.run_until_cancelled(tokio::time::sleep(INTERVAL)).await;
        }
    }

    async fn step(&self, socket: Socket) -> Result<Socket> {
        let (driver, index, tag, volume) = (self.driver, self.index, self.tag, &self.attachment);
        let (socket, is_new) = match socket {
            Socket::Taken(socket) if is_alive(&socket) => return Ok(Socket::Taken(socket)),
            Socket::Spare(socket) if is_alive(&socket) => (socket, false),
            _ => (Arc::new(self.agent.open_for_kernel(volume).await?.socket), true),
        };
        let offered = Arc::clone(&socket);
        if self.on_device(move || driver.offer(index, tag, &offered)).await? {
            tracing::info!(%volume, index, "reconnected");
            return Ok(Socket::Taken(socket));
        }
        if is_new {
            tracing::info!(%volume, index, "the device keeps its socket; another stands by");
        }
        Ok(Socket::Spare(socket))
    }

    /// The kernel checks the tag too, but not against a device that someone made without one.
    async fn on_device<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (device, tag) = (Device::Nbd(self.index), self.tag);
        blocking(move || match device.has_tag(tag)? {
            true => work(),
            false => Err(Error::NotFound(format!("/dev/{device} is no longer this volume's"))),
        })
        .await
    }
}
