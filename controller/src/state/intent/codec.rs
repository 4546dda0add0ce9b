//! Records as the store holds them: JSON with a format version, under keys that name their kind.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::str::FromStr;

use ballast_model::ids::{ReplicaId, VolumeId};
use ballast_model::membership::Membership;
use ballast_model::name::Name;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Change, ClusterRecord, Intent, NodeRecord, Phase, ReplicaRecord, Route};
use crate::store::{Batch, MEMBERSHIPS, Records, Store, Swap};

/// The newest format that this build reads, and the one that it writes. A record of format 1 lacks
/// fields that have defaults, and has the old names in [`RENAMED_KEYS`]. It is migrated as it is
/// read. The first leader rewrites the cluster's record, and from then on a controller of format 1
/// refuses the store.
pub(crate) const FORMAT: u32 = 2;
const CLUSTER_KEY: &str = "cluster";
/// The key is there, with any text, while the store is known to be from the past.
const OUTRUN_KEY: &str = "memberships/outrun";

/// The keys of single records, for [`Store::read`].
pub(crate) mod keys {
    use super::*;

    pub fn cluster() -> String {
        CLUSTER_KEY.to_owned()
    }

    pub fn outrun() -> String {
        OUTRUN_KEY.to_owned()
    }

    pub fn node(name: &Name) -> String {
        format!("nodes/{name}")
    }

    pub fn replica(id: ReplicaId) -> String {
        format!("volumes/{id}")
    }

    pub fn membership(volume: VolumeId) -> String {
        format!("{MEMBERSHIPS}{volume}")
    }
}

/// Top-level keys of records, each with its name in format 1 and in format 2.
const RENAMED_KEYS: [(&str, &str); 3] = [
    ("directoryRevision", "clusterMapRevision"),
    ("tenure", "ownerEpoch"),
    ("exclusion", "attachment"),
];

/// A stored record that cannot be used.
#[derive(Debug, Clone, thiserror::Error)]
pub enum RecordError {
    /// A later version of Ballast wrote it.
    #[error(
        "the stored record {key} has format {format}, and this Ballast reads up to {FORMAT}; \
         upgrade it"
    )]
    Newer {
        /// The record's key.
        key: String,
        /// Its format.
        format: u32,
    },
    /// It is not what its key and format say.
    #[error("the stored record {key} is damaged: {cause}")]
    Damaged {
        /// The record's key.
        key: String,
        /// What is wrong with it.
        cause: String,
    },
}

fn damaged(key: &str, cause: impl Display) -> RecordError {
    RecordError::Damaged { key: key.to_owned(), cause: cause.to_string() }
}

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    format: u32,
    record: T,
}

fn encode_all<'a, K: Display, T: Serialize + 'a>(
    batch: &mut Batch,
    kind: &str,
    records: impl Iterator<Item = (K, Option<&'a T>)>,
) -> Result<(), RecordError> {
    for (id, record) in records {
        let key = format!("{kind}{id}");
        let text = record.map(|record| serde_json::to_string(&Envelope { format: FORMAT, record }));
        let text = text.transpose().map_err(|error| damaged(&key, error))?;
        batch.insert(key, text);
    }
    Ok(())
}

fn decode<T: DeserializeOwned>(key: &str, text: &str) -> Result<T, RecordError> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u32,
    }
    let Versioned { format } = serde_json::from_str(text).map_err(|error| damaged(key, error))?;
    if format > FORMAT {
        return Err(RecordError::Newer { key: key.to_owned(), format });
    }
    let record = match format {
        FORMAT => serde_json::from_str(text).map(|envelope: Envelope<T>| envelope.record),
        _ => decode_format_1(text),
    };
    record.map_err(|error| damaged(key, error))
}

fn decode_format_1<T: DeserializeOwned>(text: &str) -> serde_json::Result<T> {
    let Envelope::<serde_json::Map<_, _>> { mut record, .. } = serde_json::from_str(text)?;
    for (old, new) in RENAMED_KEYS {
        if let Some(field) = record.remove(old) {
            record.insert(new.into(), field);
        }
    }
    serde_json::from_value(record.into())
}

fn decode_into<K: FromStr<Err: Display> + Ord, T: DeserializeOwned>(
    records: &mut BTreeMap<K, T>,
    (key, id, text): (&str, &str, &str),
) -> Result<(), RecordError> {
    records.insert(id.parse().map_err(|error| damaged(key, error))?, decode(key, text)?);
    Ok(())
}

/// A swap compares text, so a membership must encode as it did when it was stored. It therefore has a
/// format of its own, which does not follow [`FORMAT`].
pub(crate) fn membership_swap(
    volume: VolumeId,
    expected: Option<&Membership>,
    new: Option<&Membership>,
) -> Swap {
    let text = |record| {
        serde_json::to_string(&Envelope { format: 2, record }).expect("its keys are strings")
    };
    Swap { key: keys::membership(volume), expected: expected.map(text), new: new.map(text) }
}

/// Sets or clears the mark of a store from the past.
pub(crate) fn outrun_swap(is_outrun: bool) -> Swap {
    let text = |is_set: bool| is_set.then(|| "true".to_owned());
    Swap { key: keys::outrun(), expected: text(!is_outrun), new: text(is_outrun) }
}

/// Some of the store's records, read without the others.
pub(crate) struct Excerpt(pub Records);

impl Excerpt {
    fn get<T: DeserializeOwned>(&self, key: String) -> Result<Option<T>, RecordError> {
        self.0.get(&key).map(|text| decode(&key, text)).transpose()
    }

    pub fn cluster(&self) -> Result<Option<ClusterRecord>, RecordError> {
        self.get(keys::cluster())
    }

    pub fn is_outrun(&self) -> bool {
        self.0.contains_key(OUTRUN_KEY)
    }

    pub fn node(&self, name: &Name) -> Result<Option<NodeRecord>, RecordError> {
        self.get(keys::node(name))
    }

    pub fn replica(&self, id: ReplicaId) -> Result<Option<ReplicaRecord>, RecordError> {
        self.get(keys::replica(id))
    }

    pub fn membership(&self, volume: VolumeId) -> Result<Option<Membership>, RecordError> {
        match self.get::<Membership>(keys::membership(volume))? {
            Some(membership) if !membership.is_sound() => {
                Err(damaged(&keys::membership(volume), "its primary is not in sync"))
            }
            membership => Ok(membership),
        }
    }

    pub fn memberships(&self) -> Result<BTreeMap<VolumeId, Membership>, RecordError> {
        let mut all = BTreeMap::new();
        for key in self.0.keys().filter(|&key| key != OUTRUN_KEY) {
            let Some(id) = key.strip_prefix(MEMBERSHIPS) else { continue };
            let volume = id.parse().map_err(|error| damaged(key, error))?;
            all.extend(self.membership(volume)?.map(|membership| (volume, membership)));
        }
        Ok(all)
    }
}

impl Change {
    /// The swaps that go with the batch.
    pub fn swaps(&self, before: &Intent) -> Vec<Swap> {
        if self.route != Route::Swap {
            return Vec::new();
        }
        let memberships = (self.memberships.iter())
            .map(|(&volume, new)| membership_swap(volume, before.membership(volume), new.as_ref()));
        let outrun = self.is_outrun.filter(|&new| new != before.is_outrun).map(outrun_swap);
        memberships.chain(outrun).collect()
    }

    pub fn encode(&self) -> Result<Batch, RecordError> {
        let mut batch = Batch::new();
        encode_all(&mut batch, CLUSTER_KEY, self.cluster.iter().map(|record| ("", Some(record))))?;
        encode_all(&mut batch, "nodes/", self.nodes.iter().map(|(id, node)| (id, Some(node))))?;
        encode_all(&mut batch, "drives/", self.drives.iter().map(|(id, drive)| (id, Some(drive))))?;
        encode_all(&mut batch, "volumes/", self.replicas.iter().map(|(id, v)| (id, v.as_ref())))?;
        encode_all(&mut batch, "plans/", self.plans.iter().map(|(id, plan)| (id, plan.as_ref())))?;
        encode_all(&mut batch, "jobs/", self.jobs.iter().map(|(id, job)| (id, job.as_ref())))?;
        for (&volume, new) in self.memberships.iter().filter(|_| self.route == Route::Overwrite) {
            let Swap { key, new, .. } = membership_swap(volume, None, new.as_ref());
            batch.insert(key, new);
        }
        Ok(batch)
    }
}

impl ClusterRecord {
    /// The cluster's own record, read without the others.
    pub async fn peek(store: &dyn Store) -> Option<Self> {
        Excerpt(store.read(&[keys::cluster()]).await.ok()?).cluster().ok()?
    }
}

impl Intent {
    /// The stored cluster, or `None` if the store is empty.
    pub fn decode(mut records: Records) -> Result<Option<Self>, RecordError> {
        let mut intent = match records.remove(CLUSTER_KEY) {
            Some(text) => Self::new(decode(CLUSTER_KEY, &text)?),
            None if records.is_empty() => return Ok(None),
            None => return Err(damaged(CLUSTER_KEY, "it is missing, and other records are not")),
        };
        intent.cluster.policy.validate().map_err(|error| damaged(CLUSTER_KEY, error))?;
        let mut all = Change::default();
        let (mut plans, mut jobs) = (BTreeMap::new(), BTreeMap::new());
        let records = Excerpt(records);
        all.memberships =
            records.memberships()?.into_iter().map(|(id, it)| (id, Some(it))).collect();
        all.is_outrun = Some(records.is_outrun());
        for (key, text) in &records.0 {
            let (kind, id) = key.split_once('/').unwrap_or_default();
            let record = (key.as_str(), id, text.as_str());
            match kind {
                "nodes" => decode_into(&mut all.nodes, record)?,
                "drives" => decode_into(&mut all.drives, record)?,
                "volumes" => decode_into(&mut all.replicas, record)?,
                "memberships" => {}
                "plans" => decode_into(&mut plans, record)?,
                "jobs" => decode_into(&mut jobs, record)?,
                _ => {
                    decode::<serde::de::IgnoredAny>(key, text)?;
                    return Err(damaged(key, "there is no such kind of record"));
                }
            }
        }
        all.plans = plans.into_iter().map(|(id, plan)| (super::PlanId(id), plan)).collect();
        all.jobs = jobs.into_iter().map(|(id, job)| (super::JobId(id), job)).collect();
        intent.apply(all);
        intent.check_references()?;
        Ok(Some(intent))
    }

    /// The leader indexes by these references, so a store that lost records must not reach it.
    fn check_references(&self) -> Result<(), RecordError> {
        let dangling = |key: String| Err(damaged(&key, "it names a record that is missing"));
        let has_drive = |drive| self.drives.contains_key(drive);
        for (id, volume) in &self.replicas {
            let membership = self.membership(volume.volume(*id));
            let is_listed = membership.is_some_and(|it| it.replicas.contains_key(id));
            let lacks_membership = volume.replication.is_some()
                && (membership.is_none() || !is_listed && volume.phase != Phase::Deleting);
            if !volume.home.iter().all(has_drive) || lacks_membership {
                return dangling(format!("volumes/{id}"));
            }
        }
        for (&volume, membership) in &self.memberships {
            let has_record = |id| self.replicas.contains_key(id);
            if self.has_volume(volume) && !membership.replicas.keys().all(has_record) {
                return dangling(keys::membership(volume));
            }
        }
        for (id, plan) in &self.plans {
            let has_jobs = plan.jobs.iter().all(|job| self.jobs.contains_key(job));
            if !has_jobs || !plan.drive_ids.values().all(has_drive) {
                return dangling(format!("plans/{id}"));
            }
        }
        for (id, job) in &self.jobs {
            let listed = self.plans.get(&job.plan).and_then(|plan| plan.jobs.get(job.step));
            let has_volumes = job.volumes.iter().all(|volume| self.replicas.contains_key(volume));
            if listed != Some(id) || (job.state.is_active() && !has_volumes) {
                return dangling(format!("jobs/{id}"));
            }
        }
        Ok(())
    }
}
