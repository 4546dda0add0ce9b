//! Makes block devices of volumes, by the kernel's nbd driver or else by the bridge.
//!
//! A device stays of the kind that it was made as, whatever the node has gained or lost since.

use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use ballast_nbd::client::ClientError;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::programs;
use super::reconnector::Reconnector;
use crate::agent::Agent;
use crate::bridge::protocol::{self, Reply, Request};
use crate::error::{Action, Error, Result};
use crate::kernel::device::Device;
use crate::kernel::nbd::{Driver, Timeouts};
use crate::kernel::{fuse, loop_device};
use crate::names::{Attachment, Tag};

/// Why a staged device cannot reach its volume.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("{0}")]
    AgentUnreachable(ClientError),
    #[error("the volume has been detached from this node since it was staged")]
    Detached,
    #[error("the bridge has stopped since the volume was staged")]
    BridgeStopped,
    #[error("the file system has shut down after an error")]
    ShutDown,
}

impl Fault {
    /// Whether only staging the volume anew ends it.
    pub fn is_final(&self) -> bool {
        !matches!(self, Self::AgentUnreachable(_))
    }
}

pub struct Devices {
    agent: Agent,
    runtime: Handle,
    driver: Option<Driver>,
    uses_bridge: bool,
    timeouts: Timeouts,
    bridge: Option<PathBuf>,
    reconnectors: Mutex<HashMap<Tag, DropGuard>>,
}

fn load_driver() -> io::Result<Driver> {
    Driver::find().or_else(|_| {
        let loaded = programs::run(Command::new("modprobe").arg("nbd"));
        Driver::find().map_err(|error| match loaded {
            _ if error.kind() != io::ErrorKind::NotFound => error,
            _ if Path::new("/sys/module/nbd").exists() => {
                io::Error::other("it answers only in the host's network namespace")
            }
            Ok(()) => error,
            Err(failure) => io::Error::other(failure.to_string()),
        })
    })
}

impl Devices {
    pub fn new(
        agent: Agent,
        bridge: Option<PathBuf>,
        prefer_bridge: bool,
        timeouts: Timeouts,
    ) -> Result<Self> {
        let driver = match if prefer_bridge { Driver::find() } else { load_driver() } {
            Ok(driver) => Some(driver),
            Err(_) if prefer_bridge => None,
            Err(cause) if bridge.is_some() => {
                tracing::warn!(%cause, "cannot use the kernel's nbd driver; using the bridge");
                None
            }
            Err(cause) => {
                return Err(cause).action("use the kernel's nbd driver, and no bridge is named");
            }
        };
        Ok(Self {
            agent,
            runtime: Handle::current(),
            driver,
            uses_bridge: prefer_bridge || driver.is_none(),
            timeouts,
            bridge,
            reconnectors: Mutex::default(),
        })
    }

    pub fn uses_bridge(&self) -> bool {
        self.uses_bridge
    }

    fn driver(&self) -> Result<Driver> {
        let missing = || Error::Conflict("the kernel's nbd driver is out of reach".to_owned());
        self.driver.ok_or_else(missing)
    }

    pub fn attach(&self, tag: Tag, attachment: &Attachment) -> Result<Device> {
        let Some(driver) = self.driver.filter(|_| !self.uses_bridge) else {
            let (mount, channel) = fuse::Mount::new()?;
            self.tell_bridge(
                &Request::Serve { tag, attachment: attachment.clone() },
                Some(channel),
            )?;
            return loop_device::attach(&mount.open(&tag.to_string())?);
        };
        let opened = self.runtime.block_on(self.agent.open_for_kernel(attachment))?;
        let index = driver.connect(tag, &opened, self.timeouts)?;
        self.start_reconnector(tag, attachment, index, Some(opened.socket))?;
        Ok(Device::Nbd(index))
    }

    /// Takes over a device that an earlier node service made.
    pub fn resume(&self, tag: Tag, attachment: &Attachment) -> Result<()> {
        match Device::find(tag)? {
            Some(Device::Nbd(index)) => self.start_reconnector(tag, attachment, index, None),
            Some(Device::Loop(_)) | None => Ok(()),
        }
    }

    fn start_reconnector(
        &self,
        tag: Tag,
        attachment: &Attachment,
        index: u32,
        socket: Option<UnixStream>,
    ) -> Result<()> {
        let (driver, agent, attachment) = (self.driver()?, self.agent.clone(), attachment.clone());
        let stop = CancellationToken::new();
        let reconnector = Reconnector { driver, agent, attachment, tag, index };
        self.runtime.spawn(reconnector.run(socket, stop.clone()));
        self.reconnectors.lock().insert(tag, stop.drop_guard());
        Ok(())
    }

    /// The caller has flushed it.
    pub fn detach(&self, tag: Tag, device: Device) -> Result<()> {
        if let Some(view) = device.find_read_only_view()? {
            loop_device::detach(view)?;
        }
        match device {
            Device::Nbd(index) => {
                // An offer that is under way does no harm: it names the tag.
                self.reconnectors.lock().remove(&tag);
                self.driver()?.disconnect(index)
            }
            Device::Loop(_) => loop_device::detach(device),
        }
    }

    /// A device that refuses writes. A read-only mount of a device's file would let them through.
    pub fn read_only_view(&self, device: Device) -> Result<Device> {
        match device.find_read_only_view()? {
            Some(view) => Ok(view),
            None => loop_device::attach(&device.open()?),
        }
    }

    pub fn grow(&self, tag: Tag, device: Device, size_bytes: u64) -> Result<()> {
        match device {
            _ if device.size_bytes()? >= size_bytes => {}
            Device::Nbd(index) => {
                // Newer kernels first drain the device, and accept no socket for any meanwhile.
                device.wait_until_connected()?;
                self.driver()?.resize(index, tag, size_bytes)?;
            }
            Device::Loop(_) => {
                self.tell_bridge(&Request::Grow { tag, size_bytes }, None)?;
                loop_device::refresh_size(device)?;
            }
        }
        if device.size_bytes()? < size_bytes {
            let cause = io::Error::other("the kernel kept the old size");
            return Err(cause).action(format!("grow /dev/{device}"));
        }
        device.find_read_only_view()?.map_or(Ok(()), loop_device::refresh_size)
    }

    pub fn fault(
        &self,
        tag: Tag,
        attachment: &Attachment,
        device: Device,
    ) -> Result<Option<Fault>> {
        if let Device::Loop(_) = device {
            use io::ErrorKind::{ConnectionRefused, NotFound};
            match self.tell_bridge(&Request::Check { tag }, None) {
                Err(Error::System { cause, .. })
                    if matches!(cause.kind(), NotFound | ConnectionRefused) =>
                {
                    return Ok(Some(Fault::BridgeStopped));
                }
                checked => checked?,
            }
        }
        Ok(match self.runtime.block_on(self.agent.open(attachment)) {
            Ok(_) => None,
            Err(ClientError::Superseded(_)) => Some(Fault::Detached),
            Err(error) => Some(Fault::AgentUnreachable(error)),
        })
    }

    fn tell_bridge(&self, request: &Request, channel: Option<OwnedFd>) -> Result<()> {
        let missing = || Error::Conflict("the volume needs the bridge, and none is named".into());
        let socket = self.bridge.as_ref().ok_or_else(missing)?;
        let outcome = protocol::ask(socket, request, channel).and_then(|reply| match reply {
            Reply::Done => Ok(()),
            Reply::Unknown => {
                Err(io::Error::new(io::ErrorKind::NotFound, Fault::BridgeStopped.to_string()))
            }
            Reply::Failed(cause) => Err(io::Error::other(cause)),
        });
        outcome.action(format!("use the bridge at {}", socket.display()))
    }
}
