//! The store's tables, and how values are laid out in them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ballast_model::history::{History, Mark};
use ballast_model::ids::{DriveId, Epoch, Generation, PageIndex, ReplicaId, SlotIndex};
use ballast_model::learner::Learned;
use ballast_model::load::LoadProfile;
use ballast_proto::node as wire;
use prost::Message;
use redb::{Database, ReadTransaction, ReadableDatabase, ReadableTable, Table, TableDefinition};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::page_log::Logged;
use super::{
    AddedDrive, Cause, DriveMark, Identity, OwnedVolume, StoreError, VolumeRecord, WritesRecord,
    migration,
};
use crate::cluster_map::ClusterMap;
use crate::page_map::{PageLocation, PageMap};

pub(crate) const FORMAT: u32 = 2;

pub(super) const LOCATION_BYTES: usize = 28;

/// JSON values under `format`, `commits`, `history`, `identity`, `epoch` and `added-drives`.
pub(super) const META: TableDefinition<&str, &[u8]> = TableDefinition::new("meta");
/// Each entry as a `ClusterMapUpdate` that holds it alone, so that together they are a whole one.
const CLUSTER_MAP: TableDefinition<&str, &[u8]> = TableDefinition::new("directory");
/// A [`VolumeRecord`] in JSON.
pub(super) const VOLUMES: TableDefinition<u128, &[u8]> = TableDefinition::new("volumes");
/// A list of places, each a drive ID, a slot and a generation, little-endian. It has one so far.
const PAGES: TableDefinition<(u128, u32), &[u8]> = TableDefinition::new("pages");
/// A volume's `LoadProfile` message.
const PROFILES: TableDefinition<u128, &[u8]> = TableDefinition::new("profiles");
/// A volume's [`WritesRecord`] in JSON.
pub(super) const WRITES: TableDefinition<u128, &[u8]> = TableDefinition::new("writes");
/// A [`Learned`] in JSON.
const DRIVE_MODELS: TableDefinition<u128, &[u8]> = TableDefinition::new("drive-models");
/// A [`DriveMark`] in JSON. Format 1 lacks this table.
pub(super) const DRIVE_MARKS: TableDefinition<u128, &[u8]> = TableDefinition::new("drive-marks");
/// How often each drive may have lost unflushed writes. Format 1 lacks this table.
const DRIVE_LOSSES: TableDefinition<u128, u32> = TableDefinition::new("drive-losses");

pub(crate) enum Change {
    Identity(Identity),
    /// The runs so far. The last is this one, which ends wherever the count of commits does.
    History(History),
    Epoch(Epoch),
    AddedDrives(Vec<AddedDrive>),
    ClusterMap(Box<wire::ClusterMapUpdate>),
    Volume(ReplicaId, Option<VolumeRecord>),
    Page(ReplicaId, PageIndex, Option<PageLocation>),
    Writes(ReplicaId, WritesRecord),
    /// Removes the volume's page map, its record of writes and its profile.
    ClearPages(ReplicaId),
    Profile(ReplicaId, LoadProfile),
    DriveModel(DriveId, Learned),
    DriveMark(DriveId, DriveMark),
    /// Raises a drive's count of losses to at least this.
    DriveLosses(DriveId, u32),
}

impl Change {
    /// Whether a store that lacks this change has an outdated page map.
    pub(super) fn alters_maps(&self) -> bool {
        matches!(self, Self::Volume(..) | Self::Page(..) | Self::ClearPages(_))
    }

    /// Whether a store that lacks this change must be refused as an old copy.
    pub(super) fn moves_mark(&self) -> bool {
        self.alters_maps() || matches!(self, Self::History(_) | Self::DriveMark(..))
    }
}

/// Sets a new store up, or migrates one of format 1, in one transaction.
/// Returns how many commits the database holds, and the history up to the last of them.
pub(super) fn prepare(database: &Database) -> Result<(u64, History), Cause> {
    let transaction = database.begin_write()?;
    let mut meta = transaction.open_table(META)?;
    let format = meta.get("format")?.map(|value| from_json(value.value(), "format number"));
    let format = format.transpose()?;
    if let Some(newer) = format.filter(|&format| format > FORMAT) {
        return Err(Cause::Newer(newer));
    }
    let history = meta.get("history")?.map(|value| from_json(value.value(), "history"));
    let (mut history, count): (History, _) =
        (history.transpose()?.unwrap_or_default(), commits(&meta)?);
    history.advance(Mark { run: history.head().run, step: count });
    if format != Some(FORMAT) {
        meta.insert("format", &*to_json(&FORMAT)?)?;
        drop(meta);
        migration::rename_keys(&transaction, &migration::RENAMED_KEYS)?;
        transaction.open_table(CLUSTER_MAP)?;
        transaction.open_table(PAGES)?;
        transaction.open_table(DRIVE_LOSSES)?;
        for table in [VOLUMES, WRITES, PROFILES, DRIVE_MODELS, DRIVE_MARKS] {
            transaction.open_table(table)?;
        }
        transaction.commit()?;
    }
    Ok((count, history))
}

fn commits(meta: &impl ReadableTable<&'static str, &'static [u8]>) -> Result<u64, Cause> {
    meta.get("commits")?.map_or(Ok(0), |value| from_json(value.value(), "count of commits"))
}

/// Makes the commit `number`, and takes in the `logged` ones before it.
pub(super) fn commit<'a>(
    database: &Database,
    logged: &Logged,
    number: u64,
    changes: impl Iterator<Item = &'a Change>,
) -> Result<(), Cause> {
    let transaction = database.begin_write()?;
    let mut pages = transaction.open_table(PAGES)?;
    for &(id, page, location) in logged.values().flatten() {
        set_page(&mut pages, id, page, location)?;
    }
    for change in changes {
        match change {
            Change::Identity(identity) => {
                transaction.open_table(META)?.insert("identity", &*to_json(identity)?)?;
            }
            Change::History(history) => {
                transaction.open_table(META)?.insert("history", &*to_json(history)?)?;
            }
            Change::Epoch(epoch) => {
                transaction.open_table(META)?.insert("epoch", &*to_json(epoch)?)?;
            }
            Change::AddedDrives(drives) => {
                transaction.open_table(META)?.insert("added-drives", &*to_json(drives)?)?;
            }
            Change::ClusterMap(update) => {
                update_cluster_map(&mut transaction.open_table(CLUSTER_MAP)?, update)?;
            }
            Change::Volume(id, Some(record)) => {
                transaction.open_table(VOLUMES)?.insert(id.as_u128(), &*to_json(record)?)?;
            }
            Change::Volume(id, None) => {
                transaction.open_table(VOLUMES)?.remove(id.as_u128())?;
            }
            Change::Page(id, page, location) => set_page(&mut pages, *id, *page, *location)?,
            Change::ClearPages(id) => {
                pages.retain_in((id.as_u128(), 0)..=(id.as_u128(), u32::MAX), |_, _| false)?;
                transaction.open_table(WRITES)?.remove(id.as_u128())?;
                transaction.open_table(PROFILES)?.remove(id.as_u128())?;
            }
            Change::Writes(id, record) => {
                transaction.open_table(WRITES)?.insert(id.as_u128(), &*to_json(record)?)?;
            }
            Change::Profile(id, profile) => {
                let encoded = wire::LoadProfile::from(profile).encode_to_vec();
                transaction.open_table(PROFILES)?.insert(id.as_u128(), &*encoded)?;
            }
            Change::DriveModel(id, model) => {
                transaction.open_table(DRIVE_MODELS)?.insert(id.as_u128(), &*to_json(model)?)?;
            }
            Change::DriveMark(id, mark) => {
                transaction.open_table(DRIVE_MARKS)?.insert(id.as_u128(), &*to_json(mark)?)?;
            }
            Change::DriveLosses(id, losses) => {
                let mut table = transaction.open_table(DRIVE_LOSSES)?;
                let stored = table.get(id.as_u128())?.map_or(0, |it| it.value());
                table.insert(id.as_u128(), stored.max(*losses))?;
            }
        }
    }
    drop(pages);
    transaction.open_table(META)?.insert("commits", &*to_json(&number)?)?;
    Ok(transaction.commit()?)
}

fn set_page(
    pages: &mut Table<(u128, u32), &[u8]>,
    id: ReplicaId,
    page: PageIndex,
    location: Option<PageLocation>,
) -> Result<(), Cause> {
    match location {
        Some(location) => pages.insert((id.as_u128(), page.0), &encode_location(&location)[..])?,
        None => pages.remove((id.as_u128(), page.0))?,
    };
    Ok(())
}

fn update_cluster_map(
    table: &mut Table<&str, &[u8]>,
    update: &wire::ClusterMapUpdate,
) -> Result<(), Cause> {
    if update.reset {
        table.retain(|_, _| false)?;
    }
    for (kind, keys) in [
        ("node", &update.removed_nodes),
        ("drive", &update.removed_drive_ids),
        ("volume", &update.removed_volume_ids),
    ] {
        for key in keys {
            table.remove(&*format!("{kind}/{key}"))?;
        }
    }
    let mut put = |key: String, fill: &dyn Fn(&mut wire::ClusterMapUpdate)| {
        let mut entry = wire::ClusterMapUpdate::default();
        fill(&mut entry);
        table.insert(&*key, &*entry.encode_to_vec()).map(drop)
    };
    if update.settings.is_some() {
        put("settings".into(), &|entry| entry.settings = update.settings.clone())?;
    }
    for node in &update.nodes {
        put(format!("node/{}", node.name), &|entry| entry.nodes.push(node.clone()))?;
    }
    for drive in &update.drives {
        put(format!("drive/{}", drive.id), &|entry| entry.drives.push(drive.clone()))?;
    }
    for volume in &update.volumes {
        put(format!("volume/{}", volume.id), &|entry| entry.volumes.push(volume.clone()))?;
    }
    Ok(())
}

/// The store as it was at one moment.
pub(crate) struct Contents {
    transaction: ReadTransaction,
    /// The commits that follow the transaction's.
    logged: Logged,
    path: PathBuf,
}

impl Contents {
    /// The log was read first, so the database may have taken it in since.
    pub(super) fn new(mut logged: Logged, database: &Database, path: &Path) -> Result<Self, Cause> {
        let transaction = database.begin_read()?;
        let stored = commits(&transaction.open_table(META)?)?;
        Ok(Self { transaction, logged: logged.split_off(&(stored + 1)), path: path.to_owned() })
    }

    fn read<T>(
        &self,
        work: impl FnOnce(&ReadTransaction) -> Result<T, Cause>,
    ) -> Result<T, StoreError> {
        work(&self.transaction)
            .map_err(|cause| StoreError { path: self.path.clone(), cause: Arc::new(cause) })
    }

    fn meta<T: DeserializeOwned>(&self, key: &'static str) -> Result<Option<T>, StoreError> {
        self.read(|transaction| {
            let table = transaction.open_table(META)?;
            let value = table.get(key)?;
            value.map(|value| from_json(value.value(), key)).transpose()
        })
    }

    pub fn identity(&self) -> Result<Option<Identity>, StoreError> {
        self.meta("identity")
    }

    pub fn highest_epoch(&self) -> Result<Epoch, StoreError> {
        Ok(self.meta("epoch")?.unwrap_or_default())
    }

    pub fn added_drives(&self) -> Result<Vec<AddedDrive>, StoreError> {
        Ok(self.meta("added-drives")?.unwrap_or_default())
    }

    /// `None` until the agent has joined a cluster.
    pub fn cluster_map(&self) -> Result<Option<ClusterMap>, StoreError> {
        self.read(|transaction| {
            let mut whole = wire::ClusterMapUpdate::default();
            for entry in transaction.open_table(CLUSTER_MAP)?.iter()? {
                whole.merge(entry?.1.value()).map_err(|_| unreadable("cluster map"))?;
            }
            if whole == wire::ClusterMapUpdate::default() {
                return Ok(None);
            }
            let cluster_map = (&whole).try_into().and_then(ClusterMap::new);
            cluster_map.map(Some).map_err(|_| unreadable("cluster map"))
        })
    }

    /// The cluster map's entries, each as an update that holds it alone.
    pub fn cluster_map_entries(&self) -> Result<Vec<wire::ClusterMapUpdate>, StoreError> {
        self.read(|transaction| {
            let mut entries = Vec::new();
            for entry in transaction.open_table(CLUSTER_MAP)?.iter()? {
                let entry = wire::ClusterMapUpdate::decode(entry?.1.value());
                entries.push(entry.map_err(|_| unreadable("cluster map"))?);
            }
            Ok(entries)
        })
    }

    /// Every volume that this node owns or has owned.
    pub fn owned_volumes(&self) -> Result<Vec<OwnedVolume>, StoreError> {
        let owned_volume = |(id, record)| {
            let (map, writes, profile) = (self.page_map(id)?, self.writes(id)?, self.profile(id)?);
            Ok(OwnedVolume { id, record, map, writes, profile })
        };
        self.volumes()?.into_iter().map(owned_volume).collect()
    }

    pub fn writes(&self, volume: ReplicaId) -> Result<WritesRecord, StoreError> {
        self.read(|transaction| {
            let table = transaction.open_table(WRITES)?;
            let value = table.get(volume.as_u128())?;
            value.map_or(Ok(Default::default()), |value| {
                from_json(value.value(), "record of writes")
            })
        })
    }

    pub fn volumes(&self) -> Result<Vec<(ReplicaId, VolumeRecord)>, StoreError> {
        self.read(|transaction| {
            let mut volumes = Vec::new();
            for entry in transaction.open_table(VOLUMES)?.iter()? {
                let (id, record) = entry?;
                let record = from_json(record.value(), "volume record")?;
                volumes.push((ReplicaId::from_u128(id.value()), record));
            }
            Ok(volumes)
        })
    }

    pub fn page_map(&self, volume: ReplicaId) -> Result<PageMap, StoreError> {
        let mut map = self.read(|transaction| {
            let (id, table) = (volume.as_u128(), transaction.open_table(PAGES)?);
            PageMap::from_ascending(table.range((id, 0)..=(id, u32::MAX))?.map(|entry| {
                let (key, value) = entry?;
                let location =
                    decode_location(value.value()).ok_or_else(|| unreadable("page map"))?;
                Ok((PageIndex(key.value().1), location))
            }))
        })?;
        for &(_, page, location) in self.logged.values().flatten().filter(|it| it.0 == volume) {
            map.set(page, location);
        }
        Ok(map)
    }

    /// A profile that cannot be read counts as absent, since it can be learned again.
    fn profile(&self, volume: ReplicaId) -> Result<Option<LoadProfile>, StoreError> {
        self.read(|transaction| {
            let table = transaction.open_table(PROFILES)?;
            let value = table.get(volume.as_u128())?;
            Ok(value
                .and_then(|value| wire::LoadProfile::decode(value.value()).ok()?.try_into().ok()))
        })
    }

    /// The last stamp that this agent gave each drive that it has ever had.
    pub fn drive_marks(&self) -> Result<BTreeMap<DriveId, DriveMark>, StoreError> {
        self.read(|transaction| {
            let mut marks = BTreeMap::new();
            for entry in transaction.open_table(DRIVE_MARKS)?.iter()? {
                let (id, mark) = entry?;
                marks
                    .insert(DriveId::from_u128(id.value()), from_json(mark.value(), "drive mark")?);
            }
            Ok(marks)
        })
    }

    pub fn drive_losses(&self, drive: DriveId) -> Result<u32, StoreError> {
        self.read(|transaction| {
            let table = transaction.open_table(DRIVE_LOSSES)?;
            Ok(table.get(drive.as_u128())?.map_or(0, |it| it.value()))
        })
    }

    /// A model that cannot be read counts as absent, since it can be learned again.
    pub fn drive_model(&self, drive: DriveId) -> Result<Option<Learned>, StoreError> {
        self.read(|transaction| {
            let table = transaction.open_table(DRIVE_MODELS)?;
            let value = table.get(drive.as_u128())?;
            Ok(value.and_then(|value| serde_json::from_slice(value.value()).ok()))
        })
    }
}

pub(super) fn to_json(value: &impl Serialize) -> Result<Vec<u8>, Cause> {
    Ok(serde_json::to_vec(value).map_err(std::io::Error::from)?)
}

pub(super) fn from_json<T: DeserializeOwned>(bytes: &[u8], what: &'static str) -> Result<T, Cause> {
    serde_json::from_slice(bytes).map_err(|_| unreadable(what))
}

fn unreadable(what: &str) -> Cause {
    Cause::Damaged(format!("its {what} cannot be read"))
}

pub(super) fn encode_location(location: &PageLocation) -> [u8; LOCATION_BYTES] {
    let mut bytes = [0; LOCATION_BYTES];
    bytes[..16].copy_from_slice(&location.drive.as_u128().to_le_bytes());
    bytes[16..20].copy_from_slice(&location.slot.0.to_le_bytes());
    bytes[20..].copy_from_slice(&location.generation.0.to_le_bytes());
    bytes
}

pub(super) fn decode_location(bytes: &[u8]) -> Option<PageLocation> {
    let (drive, rest) = bytes.split_first_chunk()?;
    let (slot, generation) = rest.split_first_chunk()?;
    Some(PageLocation {
        drive: DriveId::from_u128(u128::from_le_bytes(*drive)),
        slot: SlotIndex(u32::from_le_bytes(*slot)),
        generation: Generation(u64::from_le_bytes(generation.try_into().ok()?)),
    })
}
