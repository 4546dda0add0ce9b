//! Staging: a volume gets its device, and its file system is mounted once.
//!
//! Every step can be repeated, so a call that was cut short is finished by the next.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use ballast_nbd::client::{Client, ClientError};
use rustix::io::Errno;

use super::devices::Fault;
use super::format::{Contents, MAX_IMAGE_BYTES};
use super::records::Record;
use super::{Node, paths, programs};
use crate::capability::{Access, Capability, FileSystem, Writers};
use crate::error::{Error, Result};
use crate::kernel::device::Device;
use crate::kernel::mounts::{self, Options};
use crate::names::{Attachment, Handle, Tag};

/// How long the agent has to hear of an attachment or a new size that the controller has made.
const PROPAGATION_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_millis(200);

/// A volume whose record and device both exist.
pub struct Staged {
    pub record: Record,
    pub device: Device,
}

impl Staged {
    fn options(&self) -> Options {
        let capability = &self.record.capability;
        Options::new(capability.flags(), capability.writers == Writers::Nobody)
    }

    /// Whether the volume is what is mounted at `path`.
    pub fn is_at(&self, path: &Path) -> Result<bool> {
        let Some(number) = mounts::mounted_at(path)? else { return Ok(false) };
        Ok(match self.record.file_system {
            Some(_) => number == self.device.number()?,
            None => self.record.targets.contains_key(path),
        })
    }

    /// The paths at which it is published now.
    pub fn targets(&self) -> Result<Vec<&Path>> {
        let mut targets = Vec::new();
        for path in self.record.targets.keys() {
            if self.is_at(path)? {
                targets.push(path.as_path());
            }
        }
        Ok(targets)
    }

    /// Whether the file system has stopped writing after an error.
    fn has_shut_down(&self) -> Result<bool> {
        let root = &self.record.staging_path;
        let probed = match self.record.file_system {
            _ if !self.is_at(root)? => Ok(()),
            Some(FileSystem::Xfs) => rustix::fs::stat(root).map(drop),
            // Some kernels show an aborted journal nowhere. This needs the journal, and changes
            // nothing.
            Some(FileSystem::Ext4) if !self.options().is_read_only() => {
                rustix::fs::removexattr(root, "trusted.ballast.absent")
            }
            Some(FileSystem::Ext4) | None => Ok(()),
        };
        Ok(matches!(probed, Err(Errno::IO | Errno::ROFS)))
    }

    fn mount(&self) -> Result<()> {
        let (path, device, options) = (&self.record.staging_path, self.device, self.options());
        let Some(kind) = self.record.file_system else { return Ok(()) };
        if !self.is_at(path)? {
            refuse_if_mounted(path)?;
            paths::make_directory(path)?;
            // It can be mounted still in some container, and must not be checked then.
            if !options.is_read_only() && device.open_unused().is_ok() {
                programs::check(kind, device)?;
            }
            mounts::mount(device, path, kind, &options)?;
        }
        if !options.is_read_only() && device.size_bytes()? > MAX_IMAGE_BYTES {
            programs::grow(kind, device, path)?;
        }
        Ok(())
    }
}

pub fn refuse_if_mounted(path: &Path) -> Result<()> {
    match mounts::mounted_at(path)? {
        Some(_) => Err(Error::Conflict(format!("something else is mounted at {}", path.display()))),
        None => Ok(()),
    }
}

impl Node {
    pub fn staged(&self, volume: &Handle) -> Result<Option<Staged>> {
        let Some(record) = self.records.load(volume)? else { return Ok(None) };
        Ok(Device::find(record.tag)?.map(|device| Staged { record, device }))
    }

    /// The volume, if it is staged or published at `path`.
    pub fn staged_at(&self, volume: &Handle, path: &Path) -> Result<Staged> {
        let path = paths::resolve(path)?;
        match self.staged(volume)? {
            Some(staged) if staged.is_at(&path)? => Ok(staged),
            Some(it) if it.record.file_system.is_none() && it.record.staging_path == path => Ok(it),
            _ => Err(Error::NotFound(format!("the volume {volume} is not at {}", path.display()))),
        }
    }

    pub fn fault(&self, staged: &Staged) -> Result<Option<Fault>> {
        let Staged { record, device } = staged;
        Ok(match self.devices.fault(record.tag, &record.attachment, *device)? {
            // Without the agent, asking the file system could wait for it.
            None if staged.has_shut_down()? => Some(Fault::ShutDown),
            fault => fault,
        })
    }

    pub fn stage(&self, attachment: Attachment, path: &Path, capability: Capability) -> Result<()> {
        let volume = attachment.volume.clone();
        let is_new = self.records.load(&volume)?.is_none();
        let Err(error) = self.try_stage(attachment, paths::resolve(path)?, capability) else {
            return Ok(());
        };
        match self.staged(&volume)? {
            // A kubelet unstages after this code, and takes most others to mean that nothing is left.
            Some(_) if !matches!(error, Error::Exists(_) | Error::Conflict(_)) || is_new => {
                Err(Error::Aborted(error.to_string()))
            }
            None if is_new => self.records.remove(&volume).and(Err(error)),
            _ => Err(error),
        }
    }

    fn try_stage(
        &self,
        attachment: Attachment,
        path: PathBuf,
        capability: Capability,
    ) -> Result<()> {
        if let Some(mut staged) = self.staged(&attachment.volume)? {
            let record = &staged.record;
            let is_dead = self.fault(&staged)?.is_some_and(|fault| fault.is_final());
            if is_dead || record.attachment.revision < attachment.revision {
                tracing::warn!(device = %staged.device, "replacing a staging that no longer works");
                self.tear_down(&mut staged)?;
            } else if record.staging_path != path {
                let at = record.staging_path.display();
                return Err(Error::Conflict(format!("the volume is staged at {at}")));
            } else if record.capability.access != capability.access
                || (record.capability.writers == Writers::Nobody)
                    != (capability.writers == Writers::Nobody)
            {
                return Err(Error::Exists("the volume is staged for another use".to_owned()));
            } else {
                return self.mount_or_tear_down(staged);
            }
        }
        self.stage_anew(attachment, path, capability)
    }

    /// A caller whose staging failed does not unstage.
    fn mount_or_tear_down(&self, mut staged: Staged) -> Result<()> {
        staged.mount().inspect_err(|_| {
            if let Err(error) = self.tear_down(&mut staged) {
                tracing::warn!(%error, "cannot undo the staging");
            }
        })
    }

    fn stage_anew(
        &self,
        attachment: Attachment,
        staging_path: PathBuf,
        capability: Capability,
    ) -> Result<()> {
        let client = self.open(&attachment, 0)?;
        let volume = attachment.volume.id;
        let contents = Contents { client, volume, runtime: self.runtime.clone() };
        contents.clear_old_flush_error()?;
        let file_system = match capability.access {
            Access::Block => contents.prepare_raw().map(|()| None)?,
            Access::Mount { file_system, .. } => {
                Some(contents.prepare(file_system, &self.records.scratch)?)
            }
        };
        drop(contents);

        // After a reboot, the mount points of the last staging are still to be removed, and a
        // flush that it failed is still to be reported.
        let old = self.records.load(&attachment.volume)?;
        let (targets, failed_flush) =
            old.map(|it| (it.targets, it.failed_flush)).unwrap_or_default();
        let tag = Tag::random();
        let record = Record {
            attachment,
            tag,
            staging_path,
            capability,
            file_system,
            targets,
            failed_flush,
        };
        self.records.store(&record)?;
        let device = self.devices.attach(tag, &record.attachment)?;
        self.mount_or_tear_down(Staged { record, device })?;
        tracing::info!(%device, "staged");
        Ok(())
    }

    /// Connects to a volume of at least `least_bytes`, or to what the agent has after a while.
    fn open(&self, attachment: &Attachment, least_bytes: u64) -> Result<Client> {
        let deadline = Instant::now() + PROPAGATION_TIMEOUT;
        loop {
            let opened = self.runtime.block_on(self.agent.open(attachment));
            let is_behind = match &opened {
                Ok(client) => client.size_bytes() < least_bytes,
                Err(error) => matches!(error, ClientError::Refused(_)),
            };
            if !is_behind || Instant::now() >= deadline {
                return Ok(opened?);
            }
            std::thread::sleep(RETRY_INTERVAL);
        }
    }

    /// A flush waits for the agent, so retrying a failed flush would not help. The failure is
    /// reported, but only once the volume is unstaged.
    pub fn unstage(&self, volume: &Handle, path: &Path) -> Result<()> {
        let path = paths::resolve(path)?;
        let Some(record) = self.records.load(volume)? else { return refuse_if_mounted(&path) };
        let failed_flush = match Device::find(record.tag)? {
            None => record.failed_flush,
            Some(device) if record.staging_path == path => {
                let mut staged = Staged { record, device };
                self.tear_down(&mut staged)?;
                staged.record.failed_flush
            }
            Some(_) => return Ok(()),
        };
        self.records.remove(volume)?;
        failed_flush.map_or(Ok(()), |cause| {
            Err(Error::Unflushed(format!(
                "the volume {volume} is unstaged, but its last writes may be lost: {cause}"
            )))
        })
    }

    /// Unmounts, flushes and detaches. The record stays.
    fn tear_down(&self, staged: &mut Staged) -> Result<()> {
        if let Some(target) = staged.targets()?.first() {
            let target = target.display();
            return Err(Error::Conflict(format!("the volume is still published at {target}")));
        }
        let (path, device) = (staged.record.staging_path.clone(), staged.device);
        if staged.is_at(&path)? {
            // Unmounting flushes too, but tells nobody of a failure.
            let flushed = File::open(&path).and_then(|root| Ok(rustix::fs::syncfs(root)?));
            self.note_flush(&mut staged.record, flushed)?;
            // Some kernels flush a file system that has shut down by doing nothing.
            if staged.has_shut_down()? {
                self.note_flush(&mut staged.record, Err(std::io::Error::other(Fault::ShutDown)))?;
            }
            mounts::unmount(&path)?;
        }
        let flushed = device.open_unused()?.sync_all();
        self.note_flush(&mut staged.record, flushed)?;
        self.devices.detach(staged.record.tag, device)?;
        tracing::info!(%device, "unstaged");
        Ok(())
    }

    /// Stores a failed flush. Lost writes fail only one flush, so a repeated call would miss them.
    fn note_flush(&self, record: &mut Record, flushed: std::io::Result<()>) -> Result<()> {
        let Err(error) = flushed else { return Ok(()) };
        tracing::error!(%error, "the volume's last writes may be lost");
        record.failed_flush = Some(error.to_string());
        self.records.store(record)
    }

    /// Grows the device and its file system to the volume's size, and returns that.
    pub fn expand(&self, staged: &Staged, least_bytes: u64) -> Result<u64> {
        let Staged { record, device } = staged;
        let size_bytes = self.open(&record.attachment, least_bytes)?.size_bytes();
        if size_bytes < least_bytes {
            return Err(Error::OutOfRange(format!(
                "the volume has {size_bytes} bytes, and must be expanded at the controller first"
            )));
        }
        self.devices.grow(record.tag, *device, size_bytes)?;
        if let Some(kind) = record.file_system {
            if staged.options().is_read_only() || !staged.is_at(&record.staging_path)? {
                return Err(Error::Conflict(
                    "only a file system staged for writing can grow".into(),
                ));
            }
            programs::grow(kind, *device, &record.staging_path)?;
        }
        tracing::info!(size_bytes, "expanded");
        Ok(size_bytes)
    }
}
