//! Turns a claimed drive into one that serves: binds it, loads its labels and measures it.

use std::sync::Arc;

use ballast_model::emulation::Emulator;
use ballast_model::ids::ClusterId;
use ballast_model::learner::Learned;
use ballast_model::units::{Bytes, PageSize};
use ballast_nbd::buffer::Buffer;
use rustix::io::Errno;

use super::device::{Action, Clock, Device, DriveFile, EmulatedDevice, Engine, RealDevice};
use super::discovery::{ClaimedDrive, check_drive, is_volatile};
use super::error::{During, OpenError};
use super::format::{
    Binding, LABEL_BYTES, LABELS_PER_CHUNK, Layout, Superblock, TABLE_OFFSET, VERSION,
};
use super::handle::{Description, Drive};
use super::slots::{Loader, SlotTable};
use super::stats::probe;

/// Past this many, damaged labels are counted and not listed.
const LOGGED_LABELS: usize = 100;

impl ClaimedDrive {
    /// Starts serving. A blank drive joins `cluster` for life, and any other must match it.
    ///
    /// Without a `model` from an earlier run, a short probe measures the drive. It writes only
    /// to free slots.
    pub async fn start(
        self,
        cluster: ClusterId,
        page_size: PageSize,
        model: Option<Learned>,
    ) -> Result<Drive, OpenError> {
        let engine = Engine::best_for(&self.file);
        self.start_on(engine, Binding { cluster, page_size }, model).await
    }

    #[tracing::instrument(name = "start", skip_all, fields(drive = %self.name))]
    pub(super) async fn start_on(
        self,
        engine: Engine,
        binding: Binding,
        model: Option<Learned>,
    ) -> Result<Drive, OpenError> {
        let layout = self.layout_for(binding)?;
        self.file.restrict_to_this_user()?;
        let limit_bytes = self.limit_bytes();
        let Self { file, superblock, stamp, name, tier, emulate, .. } = self;
        if let Some(limit) = limit_bytes.filter(|&limit| limit < file.size_bytes()).map(Bytes) {
            tracing::info!(
                "the drive is limited to {limit} of its device; a larger size= raises that"
            );
        }
        let (path, file) = (file.path().to_owned(), Arc::new(file));
        let description = Description {
            id: superblock.id,
            name: name.clone(),
            tier,
            path: path.clone(),
            emulate,
            volatile: is_volatile(&path),
            layout,
            limit_bytes,
            disk: (file.is_device() && emulate.is_none()).then(|| file.device().whole_disk()),
            file: Arc::downgrade(&file),
        };
        let (to_bind, claimed) = (file.clone(), superblock.clone());
        let ready = tokio::task::spawn_blocking(move || prepare(&to_bind, &claimed, layout));
        ready.await.during("start", &path)??;

        let (clock, sparse) = (Clock::start(), !file.is_device());
        let mut device: Box<dyn Device> =
            Box::new(RealDevice::new(file, clock, engine).during("start", &path)?);
        let (size_bytes, limited) = (superblock.size_bytes, limit_bytes.is_some());
        let bound = Superblock { name: Some(name), binding: Some(binding), limited, ..superblock };
        migrate(device.as_mut(), bound).await.during("write the superblock of", &path)?;
        let slots = load_labels(device.as_mut(), &description, size_bytes).await;
        let slots = slots.during("read the labels of", &path)?;
        if let Some(profile) = emulate {
            let emulator = Emulator::new(profile, description.id.as_u128() as u64);
            device = Box::new(EmulatedDevice::new(device, emulator, clock).during("start", &path)?);
        }
        let model = match model {
            Some(model) => model,
            None => probe(device.as_mut(), clock, layout, &slots, sparse)
                .await
                .during("measure", &path)?,
        };
        tracing::debug!(slots = slots.total_slots(), free = slots.free_slots(), ?model, "started");
        // A cut matters for as long as it may have taken a page.
        let first_lost_slot = stamp.and_then(|stamp| stamp.first_lost_slot);
        let first_lost_slot = first_lost_slot.filter(|&first| slots.has_used_from(first));
        let drive = Drive::launch(description, clock, slots, model, device);
        drive.shared().state.lock().first_lost_slot = first_lost_slot;
        Ok(drive)
    }

    fn layout_for(&self, wanted: Binding) -> Result<Layout, OpenError> {
        let path = self.file.path().to_owned();
        check_drive(&self.file, &self.superblock, Some(wanted.cluster))?;
        let (found, expected) =
            (self.superblock.binding.unwrap_or(wanted).page_size, wanted.page_size);
        if found != expected {
            return Err(OpenError::OtherPageSize { path, found, expected });
        }
        self.superblock.layout(&path, wanted.page_size)
    }

    /// The size past which the drive does not grow, if it was given only a part of its device.
    fn limit_bytes(&self) -> Option<u64> {
        let Superblock { format, size_bytes, limited, .. } = self.superblock;
        // Format 1 does not record whether the rest of a device was left out on purpose.
        let may_be_limited = format == 1 && size_bytes < self.file.size_bytes();
        let limit_bytes = size_bytes.max(self.wanted_bytes.unwrap_or(0));
        (self.file.is_device() && (limited || may_be_limited)).then_some(limit_bytes)
    }
}

/// Empties the label table of a blank drive. That is durable before the superblock says that there
/// is a table, so a crash leaves a blank drive.
fn prepare(file: &DriveFile, claimed: &Superblock, layout: Layout) -> Result<(), OpenError> {
    if claimed.binding.is_some() {
        return Ok(());
    }
    // A lock does not reach another machine, which may have taken the device since it was claimed.
    if Superblock::load(file)? != *claimed {
        return Err(OpenError::InUse { path: file.path().to_owned() });
    }
    let cleared = file.zero(TABLE_OFFSET, layout.slots_offset - TABLE_OFFSET);
    cleared.and_then(|()| file.flush()).during("clear the labels of", file.path())
}

/// Stores `superblock` in the present format, which also mends a damaged copy of it.
pub(super) async fn migrate(
    device: &mut (dyn Device + 'static),
    superblock: Superblock,
) -> Result<(), Errno> {
    Superblock { format: VERSION, ..superblock }.store_on(device).await
}

pub(super) async fn load_labels(
    device: &mut (dyn Device + 'static),
    drive: &Description,
    size_bytes: u64,
) -> Result<SlotTable, Errno> {
    // A predecessor may have cleared a label without flushing. Its slot is not free until then.
    device.perform(Action::Flush, 0, Buffer::default()).await?;
    let mut loader = Loader::new(drive.id);
    let total = drive.layout.slots_in(size_bytes);
    for first in (0..total).step_by(LABELS_PER_CHUNK as usize) {
        let (offset, count) =
            (drive.layout.label_offset(first), LABELS_PER_CHUNK.min(total - first));
        let buffer = Buffer::for_range(offset, count * LABEL_BYTES as u32);
        let labels = device.perform(Action::Read, offset, buffer).await?;
        labels.as_chunks().0.iter().for_each(|bytes| loader.push(bytes));
        // A device in memory never makes this task wait.
        tokio::task::yield_now().await;
    }
    let slots = loader.finish();
    let (drive, damaged) = (&drive.name, slots.quarantined());
    for slot in damaged.iter().take(LOGGED_LABELS) {
        tracing::error!(%drive, %slot, "the slot's label is damaged; it is neither served nor reused");
    }
    if damaged.len() > LOGGED_LABELS {
        tracing::error!(%drive, slots = damaged.len(), "more labels are damaged than are listed");
    }
    Ok(slots)
}
