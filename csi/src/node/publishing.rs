//! Publishing: a staged file system, or a device's file, is bound to a workload's path.

use std::path::Path;

use super::devices::Fault;
use super::records::Target;
use super::staging::refuse_if_mounted;
use super::{Node, paths};
use crate::capability::{Access, Writers};
use crate::error::{Error, Result};
use crate::kernel::mounts::{self, Options};
use crate::names::{Attachment, Handle};

impl Node {
    /// A kubelet keeps a volume staged for as long as any pod wants it, and only publishes it for a
    /// replacement pod. So publishing has to replace a staging that no longer works.
    fn restage_if_dead(&self, attachment: &Attachment, staging_path: &Path) -> Result<()> {
        let Some(record) = self.records.load(&attachment.volume)? else { return Ok(()) };
        let is_in_use = match self.staged(&attachment.volume)? {
            Some(staged) => !staged.targets()?.is_empty(),
            None => false,
        };
        if is_in_use || record.staging_path != paths::resolve(staging_path)? {
            return Ok(());
        }
        self.stage(attachment.clone(), staging_path, record.capability)
    }

    pub fn publish(
        &self,
        attachment: Attachment,
        staging_path: &Path,
        path: &Path,
        target: Target,
    ) -> Result<()> {
        self.restage_if_dead(&attachment, staging_path)?;
        let volume = &attachment.volume;
        let mut staged = self.staged_at(volume, staging_path).map_err(|error| match error {
            Error::NotFound(why) => Error::Conflict(format!("{why}; stage it first")),
            error => error,
        })?;
        let path = paths::resolve(path)?;
        if staged.is_at(&path)? {
            return match staged.record.targets.get(&path) {
                Some(known) if *known == target => Ok(()),
                _ => Err(Error::Exists("the volume is there with other settings".to_owned())),
            };
        }
        refuse_if_mounted(&path)?;

        let record = &staged.record;
        let is_as_staged = match (&target.capability.access, record.file_system) {
            (Access::Block, None) => true,
            (Access::Mount { file_system, .. }, Some(found)) => {
                file_system.is_none_or(|it| it == found)
            }
            _ => false,
        };
        if !is_as_staged {
            return Err(Error::Conflict("the volume is staged for another use".to_owned()));
        }
        let is_alone = |target: &Target| target.capability.writers == Writers::One;
        let excludes = |other: &&Path| is_alone(&target) || is_alone(&record.targets[*other]);
        if let Some(other) = staged.targets()?.into_iter().find(excludes) {
            let other = other.display();
            return Err(Error::Conflict(format!(
                "the volume allows one workload, and is at {other}"
            )));
        }
        if let Some(dead) = self.fault(&staged)?.filter(Fault::is_final) {
            return Err(Error::Conflict(format!("{dead}; stop every workload that uses it here")));
        }

        let writers = [target.capability.writers, record.capability.writers];
        let read_only = target.read_only || writers.contains(&Writers::Nobody);
        let options = Options::new(target.capability.flags(), read_only);
        staged.record.targets.insert(path.clone(), target);
        self.records.store(&staged.record)?;
        let source = if staged.record.file_system.is_some() {
            paths::make_directory(&path)?;
            staged.record.staging_path
        } else {
            paths::make_file(&path)?;
            if read_only { self.devices.read_only_view(staged.device)? } else { staged.device }
                .path()
        };
        mounts::bind(&source, &path, &options)?;
        tracing::info!(path = %path.display(), read_only, "published");
        Ok(())
    }

    pub fn unpublish(&self, volume: &Handle, path: &Path) -> Result<()> {
        let path = paths::resolve(path)?;
        let Some(mut record) =
            self.records.load(volume)?.filter(|it| it.targets.contains_key(&path))
        else {
            // The mount point goes before the record of it, so what is there is someone else's.
            return refuse_if_mounted(&path);
        };
        let is_mounted = match self.staged(volume)? {
            Some(staged) => staged.is_at(&path)?,
            // A device's file stays mounted even if someone has detached the device.
            None => record.file_system.is_none() && mounts::mounted_at(&path)?.is_some(),
        };
        if is_mounted {
            mounts::unmount(&path)?;
        }
        refuse_if_mounted(&path)?;
        paths::remove_if_empty(&path)?;
        record.targets.remove(&path);
        self.records.store(&record)?;
        tracing::info!(path = %path.display(), "unpublished");
        Ok(())
    }
}
