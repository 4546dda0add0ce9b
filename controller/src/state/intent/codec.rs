//! Records as the store holds them: JSON with a format version, under keys that name their kind.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::str::FromStr;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Change, ClusterRecord, Intent};
use crate::store::{Batch, Records, Store};

/// The newest format that this build reads, and the one that it writes. A record of format 1 lacks
/// fields that have defaults, and has the old names in [`RENAMED_KEYS`]. It is migrated as it is
/// read. The first leader rewrites the cluster's record, and from then on a controller of format 1
/// refuses the store.
const FORMAT: u32 = 2;
const CLUSTER_KEY: &str = "cluster";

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

impl Change {
    pub fn encode(&self) -> Result<Batch, RecordError> {
        let mut batch = Batch::new();
        encode_all(&mut batch, CLUSTER_KEY, self.cluster.iter().map(|record| ("", Some(record))))?;
        encode_all(&mut batch, "nodes/", self.nodes.iter().map(|(id, node)| (id, Some(node))))?;
        encode_all(&mut batch, "drives/", self.drives.iter().map(|(id, drive)| (id, Some(drive))))?;
        encode_all(&mut batch, "volumes/", self.volumes.iter().map(|(id, v)| (id, v.as_ref())))?;
        encode_all(&mut batch, "plans/", self.plans.iter().map(|(id, plan)| (id, plan.as_ref())))?;
        encode_all(&mut batch, "jobs/", self.jobs.iter().map(|(id, job)| (id, job.as_ref())))?;
        Ok(batch)
    }
}

impl ClusterRecord {
    /// The cluster's own record, read without the others.
    pub async fn peek(store: &dyn Store) -> Option<Self> {
        decode(CLUSTER_KEY, &store.peek(CLUSTER_KEY).await.ok()??).ok()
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
        for (key, text) in &records {
            let (kind, id) = key.split_once('/').unwrap_or_default();
            let record = (key.as_str(), id, text.as_str());
            match kind {
                "nodes" => decode_into(&mut all.nodes, record)?,
                "drives" => decode_into(&mut all.drives, record)?,
                "volumes" => decode_into(&mut all.volumes, record)?,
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
        for (id, volume) in &self.volumes {
            if !volume.home.iter().all(has_drive) {
                return dangling(format!("volumes/{id}"));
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
            let has_volumes = job.volumes.iter().all(|volume| self.volumes.contains_key(volume));
            if listed != Some(id) || (job.state.is_active() && !has_volumes) {
                return dangling(format!("jobs/{id}"));
            }
        }
        Ok(())
    }
}
