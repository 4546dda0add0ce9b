//! Erases a drive before it leaves the cluster. That can take hours, so it runs beside other changes
//! of drives, and goes on after the request has been answered with its progress.

use std::sync::Arc;

use ballast_model::ids::DriveId;
use tokio::time::timeout;

use super::{AddedDrives, Inventory, LONG_WORK_WAIT, Refusal};
use crate::drive::Drive;

impl AddedDrives {
    /// Erases an empty drive. With `close` it must be an added one, which is closed and forgotten.
    pub async fn erase(&self, id: DriveId, close: bool) -> Result<(), Refusal> {
        let Some((drive, name)) = self.0.lock().await.begin_erasing(id, close)? else {
            return Ok(());
        };
        let Ok(erased) = timeout(LONG_WORK_WAIT, drive.erase()).await else {
            let percent = u64::from(drive.erased_slots()) * 100 / u64::from(drive.total_slots());
            return Err(Refusal::Erasing { drive: name, percent });
        };
        erased.map_err(|cause| Refusal::NotErased { drive: name, cause })?;
        if close {
            self.change(move |mut inventory| async move { inventory.close(id, true).await })
                .await?;
        }
        Ok(())
    }
}

impl Inventory {
    /// Returns the drive and its full name, unless an earlier request has erased and closed it.
    fn begin_erasing(
        &mut self,
        id: DriveId,
        close: bool,
    ) -> Result<Option<(Drive, String)>, Refusal> {
        let Some(drive) = self.drives.get(id).cloned() else {
            return match self.drives.list.removed(id) {
                Some(closed) if closed.is_erased() => Ok(None),
                _ => Err(Refusal::NotOpen(self.cluster.drive_name(id))),
            };
        };
        let name = format!("{}/{}", self.cluster.node, drive.name());
        if close && self.configured.contains_key(&id) {
            return Err(Refusal::Configured(name));
        }
        self.erasures.retain(|_, running| running.strong_count() > 0);
        if !drive.is_erased() && !self.erasures.contains_key(&id) {
            let (running, drive, name) = (Arc::new(()), drive.clone(), name.clone());
            self.erasures.insert(id, Arc::downgrade(&running));
            self.tasks.spawn(async move {
                let _running = running;
                match drive.erase().await {
                    Ok(()) => tracing::info!(target: "audit", drive = name, "erased a drive"),
                    Err(cause) => tracing::warn!(drive = name, %cause, "cannot erase a drive"),
                }
            });
        }
        Ok(Some((drive, name)))
    }
}
