//! The process that stays with one mapped device.
//!
//! It is the bridge of a loop device, or it reconnects a device of the nbd driver. It also gives the
//! device the volume's size whenever that grows. It never talks to a controller, and it ends when
//! its device is gone.

use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::VolumeId;
use ballast_nbd::client::ClientError;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{Mappings, POLL, Record, take_down};
use crate::calls::blocking;
use crate::error::{Error, Result};
use crate::kernel::device::Device;
use crate::node::Config;
use crate::node::devices::Devices;
use crate::{Endpoint, bridge};

/// How often the kernel is asked whether the device still exists.
const DEVICE_INTERVAL: Duration = Duration::from_millis(200);
/// How often the agent is asked for the volume's size, which NBD cannot announce.
const SIZE_INTERVAL: Duration = Duration::from_secs(1);

/// Serves the device of the volume's mapping until that device is gone.
///
/// After `stop` it takes the device down itself, but only once the device is unused. A shutdown
/// stops processes before it unmounts, and the last writes must still arrive.
pub async fn run(mappings: Mappings, id: VolumeId, stop: CancellationToken) -> Result<()> {
    let record = mappings.load(id)?;
    let record = record.ok_or_else(|| Error::NotFound(format!("volume {id} is not mapped")))?;
    let socket = mappings.socket(record.tag);
    let (endpoint, address) = (Endpoint::bind_private(&socket)?, record.agent()?.address);
    let ended = CancellationToken::new();
    let bridge = bridge::serve(endpoint, address, Config::RECONNECT_TIMEOUT, ended.clone());
    let tend = async {
        let _end = ended.drop_guard_ref();
        let Some(device) = until_made(&mappings, &record).await? else { return Ok(()) };
        let devices = Arc::new(mappings.devices(&record, false)?);
        devices.resume(record.tag, &record.attachment())?;
        tracing::info!(volume = %record.attachment(), %device, "mapped");
        tokio::select! {
            // An error in reading sysfs must not end the device's I/O.
            () = async {
                while device.is_backed_by(record.tag).unwrap_or(true) {
                    sleep(DEVICE_INTERVAL).await;
                }
            } => {}
            never = follow_size(&devices, &record, device) => match never {},
            never = take_down_after(&stop, &devices, &record, device) => match never {},
        }
        tracing::info!(volume = %record.attachment(), %device, "unmapped");
        Ok(())
    };
    let ((), outcome) = tokio::join!(bridge, tend);
    let _ = std::fs::remove_file(socket);
    outcome
}

/// The device, or `None` if the command that was to make it has ended without one.
async fn until_made(mappings: &Mappings, record: &Record) -> Result<Option<Device>> {
    loop {
        let has_ended = mappings.lock_file(record.mapping.id)?.try_lock().is_ok();
        match Device::find(record.tag)? {
            None if !has_ended => sleep(POLL).await,
            found => return Ok(found),
        }
    }
}

async fn follow_size(
    devices: &Arc<Devices>,
    record: &Record,
    device: Device,
) -> std::convert::Infallible {
    let (tag, volume) = (record.tag, record.attachment());
    let (mut given_bytes, mut last_error) = (0, String::new());
    loop {
        let step = async {
            let size_bytes = record.agent()?.size_bytes(&volume).await?;
            if size_bytes > given_bytes {
                let devices = Arc::clone(devices);
                blocking(move || match device.has_tag(tag)? {
                    true => devices.grow(tag, device, size_bytes),
                    false => Ok(()),
                })
                .await?;
                tracing::info!(%volume, size_bytes, "the device has the volume's size");
            }
            Result::<u64>::Ok(size_bytes.max(given_bytes))
        };
        match step.await {
            Ok(size_bytes) => (given_bytes, last_error) = (size_bytes, String::new()),
            Err(Error::Agent(ClientError::Superseded(why))) => {
                tracing::error!(%volume, why, "the volume has been detached; unmap the device");
                return std::future::pending().await;
            }
            Err(error) if error.to_string() == last_error => {}
            Err(error) => {
                tracing::warn!(%volume, %error, "cannot follow the volume's size for now");
                last_error = error.to_string();
            }
        }
        sleep(SIZE_INTERVAL).await;
    }
}

async fn take_down_after(
    stop: &CancellationToken,
    devices: &Arc<Devices>,
    record: &Record,
    device: Device,
) -> std::convert::Infallible {
    stop.cancelled().await;
    let (tag, mut is_first) = (record.tag, true);
    loop {
        let devices = Arc::clone(devices);
        match blocking(move || take_down(&devices, tag, device)).await {
            Ok(released) => {
                if let Some(error) = released.failed_flush {
                    tracing::error!(%device, %error, "the device's last writes may be lost");
                }
                return std::future::pending().await;
            }
            Err(error) if std::mem::take(&mut is_first) => {
                tracing::warn!(%error, "stopping only once the device is unused");
            }
            Err(_) => {}
        }
        sleep(DEVICE_INTERVAL).await;
    }
}
