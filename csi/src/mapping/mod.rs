//! Block devices for volumes without Kubernetes, as `ballast volume map` makes them.
//!
//! A command makes the device just as the node service does, and ends. A [`mapper`] process for
//! each device stays behind. A mapping names one attachment of one volume by its ID, so no rename,
//! no later volume and no later attachment changes what its device reaches.
//!
//! A record says what was meant, and is written before the kernel is asked. Whether the device
//! exists is always asked of the kernel. Every call here blocks.

pub mod mapper;

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use ballast_model::ids::VolumeId;
use ballast_model::name::Name;
use ballast_nbd::Address;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle as Runtime;

use crate::agent::Agent;
use crate::error::{Action, Error, Result};
use crate::kernel::device::Device;
use crate::kernel::nbd::Timeouts;
use crate::names::{Attachment, Handle, Tag};
use crate::node::Config;
use crate::node::devices::Devices;

/// How long a mapper has to start or to end.
const MAPPER_TIMEOUT: Duration = Duration::from_secs(20);
/// How long udev, or a client that is just leaving, may keep a device open.
const TIME_TO_LEAVE: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(20);

/// One attachment of a volume, for which this machine has made a device.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Mapping {
    /// What the volume was called when it was mapped.
    pub name: Name,
    /// The volume.
    pub id: VolumeId,
    /// The node that it is attached to.
    pub node: Name,
    /// The revision of that attachment.
    pub revision: u64,
    /// The volume was shared before it was mapped, and is to be shared again afterwards.
    pub was_shared: bool,
    /// The NBD address of the node's agent.
    pub agent: String,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Record {
    mapping: Mapping,
    tag: Tag,
}

impl Record {
    fn attachment(&self) -> Attachment {
        let Mapping { name, id, revision, .. } = self.mapping.clone();
        Attachment { volume: Handle { name, id }, revision }
    }

    fn agent(&self) -> Result<Agent> {
        let address = self.mapping.agent.parse().map_err(io::Error::other);
        Ok(Agent { address: address.action("read the mapping")? })
    }
}

/// The directory that has a machine's mappings. It need not outlast a reboot, since no device does.
#[derive(Debug, Clone)]
pub struct Mappings(PathBuf);

impl Mappings {
    /// Creates the directory if need be.
    pub fn open(dir: &Path) -> Result<Self> {
        let dir = std::path::absolute(dir).and_then(|dir| {
            DirBuilder::new().recursive(true).mode(0o700).create(&dir).map(|()| dir)
        });
        dir.map(Self).action("use the directory of mappings")
    }

    /// The directory.
    pub fn path(&self) -> &Path {
        &self.0
    }

    fn file(&self, id: VolumeId, extension: &str) -> PathBuf {
        self.0.join(format!("{id}.{extension}"))
    }

    /// Each mapper has a socket of its own, so that one which is ending is never taken for the next.
    fn socket(&self, tag: Tag) -> PathBuf {
        self.0.join(tag.to_string())
    }

    fn load(&self, id: VolumeId) -> Result<Option<Record>> {
        let path = self.file(id, "json");
        match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            text => text
                .and_then(|text| Ok(serde_json::from_slice(&text)?))
                .action(format!("read {}", path.display())),
        }
    }

    /// The mappings on record. One that cannot be read does not hide the others.
    pub fn all(&self) -> Result<Vec<Mapping>> {
        let entries = fs::read_dir(&self.0).action(format!("list {}", self.0.display()))?;
        let ids = entries
            .flatten()
            .filter_map(|entry| entry.file_name().to_str()?.strip_suffix(".json")?.parse().ok());
        Ok(ids.filter_map(|id| Some(self.load(id).ok()??.mapping)).collect())
    }

    fn lock_file(&self, id: VolumeId) -> Result<File> {
        let path = self.file(id, "lock");
        File::create(&path).action(format!("open {}", path.display()))
    }

    /// Waits until no other command is at work on a volume.
    pub fn lock(&self, id: VolumeId) -> Result<Locked> {
        let lock = self.lock_file(id)?;
        lock.lock().action("lock the mapping")?;
        Ok(Locked { mappings: self.clone(), id, record: self.load(id)?, _lock: lock })
    }

    /// `loads_driver` is for a device that is yet to be made.
    fn devices(&self, record: &Record, loads_driver: bool) -> Result<Devices> {
        let agent = record.agent()?;
        let prefers_bridge = !loads_driver || matches!(agent.address, Address::Tcp(_));
        let timeouts =
            Timeouts { request: Config::REQUEST_TIMEOUT, reconnect: Config::RECONNECT_TIMEOUT };
        Devices::new(agent, Some(self.socket(record.tag)), prefers_bridge, timeouts)
    }
}

/// One volume's mapping, or the lack of one, while no other command can change it.
#[derive(Debug)]
pub struct Locked {
    mappings: Mappings,
    id: VolumeId,
    record: Option<Record>,
    _lock: File,
}

/// What became of a device that was to be taken down.
#[derive(Debug, Default)]
pub struct Released {
    /// `None` if the kernel no longer had it.
    pub device: Option<PathBuf>,
    /// Why its last writes may be lost.
    pub failed_flush: Option<io::Error>,
}

impl Locked {
    /// The mapping on record, whether or not its device still exists.
    pub fn mapping(&self) -> Option<&Mapping> {
        self.record.as_ref().map(|record| &record.mapping)
    }

    fn device(&self) -> Result<Option<(&Record, Device)>> {
        let Some(record) = &self.record else { return Ok(None) };
        Ok(Device::find(record.tag)?.map(|device| (record, device)))
    }

    fn has_mapper(&self, record: &Record) -> bool {
        UnixStream::connect(self.mappings.socket(record.tag)).is_ok()
    }

    /// The device, if it exists and its mapper is running or can be replaced by starting `mapper`.
    /// A loop device fails for good when its mapper ends.
    pub fn resume(&self, mapper: Command) -> Result<Option<PathBuf>> {
        match self.device()? {
            Some((record, device)) if self.has_mapper(record) => Ok(Some(device.path())),
            Some((record, device @ Device::Nbd(_))) => {
                self.start_mapper(record, mapper).map(|()| Some(device.path()))
            }
            Some((_, Device::Loop(_))) | None => Ok(None),
        }
    }

    /// Makes a device, after any earlier one has been released. `mapper` must run [`mapper::run`].
    /// Also returns whether writes that an earlier user had not flushed may be lost.
    pub fn create(&mut self, mapping: Mapping, mapper: Command) -> Result<(PathBuf, bool)> {
        let record = Record { mapping, tag: Tag::random() };
        let attachment = record.attachment();
        // Lost writes fail one flush, which must not be the first one of a new mount.
        let agent = record.agent()?;
        let has_lost_writes = Runtime::current().block_on(async {
            let client = agent.open(&attachment).await?;
            match client.flush().await {
                Ok(()) => Ok(false),
                Err(_) => client.flush().await.map(|()| true),
            }
        })?;
        self.store(record.clone())?;
        self.start_mapper(&record, mapper)?;
        let device = self.mappings.devices(&record, true)?.attach(record.tag, &attachment)?;
        Ok((device.path(), has_lost_writes))
    }

    fn store(&mut self, record: Record) -> Result<()> {
        let path = self.mappings.file(self.id, "json");
        let store = || {
            let mut file = tempfile::NamedTempFile::new_in(self.mappings.path())?;
            file.write_all(&serde_json::to_vec_pretty(&record)?)?;
            io::Result::Ok(file.persist(&path)?)
        };
        store().action(format!("write {}", path.display()))?;
        self.record = Some(record);
        Ok(())
    }

    /// Returns once the mapper listens. It keeps none of the command's streams, which a caller may
    /// be reading to their end, unless standard error is systemd's journal.
    fn start_mapper(&self, record: &Record, mut mapper: Command) -> Result<()> {
        let log = self.mappings.file(self.id, "log");
        if !logs_to_journal() {
            let file = File::options().create(true).append(true).open(&log);
            mapper.stderr(file.action(format!("open {}", log.display()))?);
        }
        mapper.stdin(Stdio::null()).stdout(Stdio::null()).current_dir("/");
        let mut child = mapper.spawn().action("start the mapper")?;
        let deadline = Instant::now() + MAPPER_TIMEOUT;
        while !self.has_mapper(record) {
            if child.try_wait().action("wait for the mapper")?.is_some()
                || Instant::now() >= deadline
            {
                let log = fs::read_to_string(&log).unwrap_or_default();
                let cause = log.lines().last().unwrap_or("it did not begin to listen");
                return Err(io::Error::other(cause.to_owned())).action("start the mapper");
            }
            std::thread::sleep(POLL);
        }
        Ok(())
    }

    /// Flushes the device and takes it down, unless it is in use. The record stays.
    pub fn release(&self) -> Result<Released> {
        let Some(record) = &self.record else { return Ok(Released::default()) };
        let released = match Device::find(record.tag)? {
            Some(device) => take_down(&self.mappings.devices(record, false)?, record.tag, device)?,
            None => Released::default(),
        };
        // The mapper's connection must be gone before anyone looks for the volume's clients.
        let deadline = Instant::now() + MAPPER_TIMEOUT;
        while released.device.is_some() && self.has_mapper(record) && Instant::now() < deadline {
            std::thread::sleep(POLL);
        }
        let _ = fs::remove_file(self.mappings.socket(record.tag));
        Ok(released)
    }

    /// Removes the record of a mapping that has been released. The lock's file stays, since another
    /// command may be waiting on it.
    pub fn forget(&mut self) -> Result<()> {
        let _ = fs::remove_file(self.mappings.file(self.id, "log"));
        let path = self.mappings.file(self.id, "json");
        match self.record.take() {
            Some(_) => fs::remove_file(&path).action(format!("remove {}", path.display())),
            None => Ok(()),
        }
    }
}

/// systemd names the device and inode of the journal's stream, which a shell may only have inherited.
fn logs_to_journal() -> bool {
    let own = rustix::fs::fstat(io::stderr()).map(|it| format!("{}:{}", it.st_dev, it.st_ino));
    own.is_ok_and(|own| std::env::var("JOURNAL_STREAM").is_ok_and(|stream| stream == own))
}

fn take_down(devices: &Devices, tag: Tag, device: Device) -> Result<Released> {
    let deadline = Instant::now() + TIME_TO_LEAVE;
    while let Some(user) = device.user()? {
        if Instant::now() >= deadline {
            return Err(Error::Conflict(format!("/dev/{device} is in use: {user}")));
        }
        std::thread::sleep(10 * POLL);
    }
    // The claim keeps a mount from coming in between.
    let claim = device.open_unused()?;
    let failed_flush = claim.sync_all().err();
    // Only the kernel's tag shows that the number has not passed to another device meanwhile.
    if device.has_tag(tag)? {
        devices.detach(tag, device)?;
    }
    drop(claim);
    Ok(Released { device: Some(device.path()), failed_flush })
}
