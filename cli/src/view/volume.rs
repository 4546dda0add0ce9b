//! Volumes.

use std::time::Duration;

use ballast_model::units::Bytes;
use ballast_proto::v1;
use serde::Serialize;

use super::cache::Cache;
use super::client::{self, Client};
use super::load::Load;
use super::replica::Replica;
use super::{given, join, time};
use crate::output::{Row, UNKNOWN, View, count, fields, or_unknown, table};
use crate::period::Period;

api_enum! {
    /// Whether a volume can be used.
    VolumeState: Creating, Online, Partial, Offline
}

api_enum! {
    /// Whether a volume has the replicas that it should have.
    VolumeHealth: Healthy, Degraded, Unavailable
}

api_enum! {
    /// Where a volume's pages may be.
    Locality: Cluster, Node
}

/// A block device. Its owner, home, allocation and load are those of its primary replica.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Volume {
    pub name: String,
    pub id: String,
    pub uri: String,
    pub state: VolumeState,
    pub health: VolumeHealth,
    pub health_detail: Option<String>,
    pub unprotected: bool,
    pub replica_count: u32,
    pub min_replicas: u32,
    pub replicas: Vec<Replica>,
    pub size_bytes: u64,
    pub owner: String,
    pub home: Vec<String>,
    pub depends_on: Vec<String>,
    pub locality: Locality,
    pub allowed_tiers: Vec<String>,
    pub relocating: bool,
    pub relocation_detail: Option<String>,
    pub allowed_identities: Vec<String>,
    pub pinned: bool,
    pub exclusive: bool,
    pub attached_node: Option<String>,
    pub clients: Vec<Client>,
    pub client_count: u32,
    pub attachment_revision: u64,
    pub allocated_pages: Option<u64>,
    pub allocated_bytes: Option<u64>,
    pub allocation_age_seconds: Option<f64>,
    pub allocation: Vec<DrivePages>,
    pub load: Load,
    pub cache: Option<Cache>,
    pub job_ids: Vec<u64>,
    pub create_time: Option<String>,
}

/// What `volume create` came to.
#[derive(Debug, Serialize)]
pub struct Creation {
    #[serde(flatten)]
    pub volume: Volume,
    /// False if the volume existed already, as it was asked for.
    pub created: bool,
}

impl View for Creation {
    fn text(&self) -> String {
        let Volume { name, uri, .. } = &self.volume;
        let (size, home) = (Bytes(self.volume.size_bytes), join(&self.volume.home));
        match self.created {
            true => format!("Created {name} of {size} on {home}.\n{uri}"),
            false => {
                format!("{name} already exists, with {size} on {home}, and keeps its data.\n{uri}")
            }
        }
    }
}

/// A volume's pages on one drive.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct DrivePages {
    pub drive: String,
    pub tier: String,
    pub pages: u64,
    pub bytes: u64,
    pub requests_per_second: Option<f64>,
}

impl Volume {
    /// `NAME@ID`, which never reaches a later volume of the same name.
    pub fn export_name(&self) -> String {
        format!("{}@{}", self.name, self.id)
    }

    fn serving_replicas(&self) -> usize {
        self.replicas.iter().filter(|replica| replica.can_serve()).count()
    }

    /// Whether it has as many replicas as it should, no more, and each of them can serve.
    pub fn has_its_replicas(&self) -> bool {
        let wanted = self.replica_count as usize;
        self.replicas.len() == wanted && self.serving_replicas() == wanted
    }

    /// About how much must still be compared or copied before it has its replicas.
    pub fn bytes_to_rebuild(&self) -> u64 {
        let rebuilding = self.replicas.iter().filter(|replica| replica.is_rebuilding());
        let unstarted = (self.replica_count as usize)
            .saturating_sub(self.serving_replicas() + rebuilding.clone().count());
        rebuilding.map(|replica| replica.remaining_bytes).sum::<u64>()
            + unstarted as u64 * self.allocated_bytes.unwrap_or(self.size_bytes)
    }

    /// How much has been written, with the figure's age if the owner no longer reports it.
    pub fn allocated(&self) -> String {
        or_unknown(self.allocated_bytes, |bytes| format!("{}{}", Bytes(bytes), self.age_remark()))
    }

    fn allocated_in_pages(&self) -> String {
        match self.allocated_bytes.zip(self.allocated_pages) {
            Some((bytes, pages)) => {
                format!("{} in {}{}", Bytes(bytes), count(pages, "page"), self.age_remark())
            }
            None => format!("{UNKNOWN} until {} reports; it may hold data", self.owner),
        }
    }

    fn age_remark(&self) -> String {
        let age = |seconds: f64| Period(Duration::from_secs(seconds.ceil() as u64));
        self.allocation_age_seconds.map(|it| format!(" ({} ago)", age(it))).unwrap_or_default()
    }

    /// The replicas that can serve, of those that it should have, such as `1/2`.
    pub fn replica_ratio(&self) -> String {
        format!("{}/{}", self.serving_replicas(), self.replica_count)
    }

    /// The replicas that cannot serve, such as `n2 rebuilding 40%`.
    fn lagging_replicas(&self) -> String {
        let lagging = self.replicas.iter().filter(|replica| !replica.can_serve());
        let texts = lagging.map(|replica| format!("{} {}", replica.owner, replica.condition()));
        texts.collect::<Vec<_>>().join("; ")
    }

    /// Its health, such as `degraded` or `healthy,unprotected`.
    fn health_words(&self) -> String {
        format!("{}{}", self.health, if self.unprotected { ",unprotected" } else { "" })
    }
}

impl From<v1::DrivePages> for DrivePages {
    fn from(on: v1::DrivePages) -> Self {
        let v1::DrivePages { drive, tier, pages, bytes, requests_per_second } = on;
        Self { drive, tier, pages, bytes, requests_per_second }
    }
}

impl From<v1::Volume> for Volume {
    fn from(volume: v1::Volume) -> Self {
        Self {
            state: volume.state().into(),
            locality: volume.locality().into(),
            health: volume.health().into(),
            health_detail: given(volume.health_detail),
            unprotected: volume.unprotected,
            replica_count: volume.replica_count,
            min_replicas: volume.min_replicas,
            replicas: volume.replicas.into_iter().map(Into::into).collect(),
            name: volume.name,
            id: volume.id,
            uri: volume.uri,
            size_bytes: volume.size_bytes,
            owner: volume.owner,
            home: volume.home_drives,
            depends_on: volume.depends_on,
            allowed_tiers: volume.allowed_tiers,
            relocating: volume.relocating,
            relocation_detail: given(volume.relocation_detail),
            allowed_identities: volume.allowed_identities,
            pinned: volume.pinned,
            exclusive: volume.exclusive,
            attached_node: given(volume.attached_node),
            clients: volume.clients.into_iter().map(Into::into).collect(),
            client_count: volume.client_count,
            attachment_revision: volume.attachment_revision,
            allocated_pages: (!volume.allocation_unknown).then_some(volume.allocated_pages),
            allocated_bytes: (!volume.allocation_unknown).then_some(volume.allocated_bytes),
            allocation_age_seconds: volume.allocation_age_seconds,
            allocation: volume.allocation.into_iter().map(Into::into).collect(),
            load: volume.load.into(),
            cache: volume.cache.map(Into::into),
            job_ids: volume.job_ids,
            create_time: time(volume.create_time),
        }
    }
}

impl Volume {
    fn attachment(&self) -> String {
        let without_node = if self.exclusive { "no node, so none serves it" } else { "" };
        self.attached_node.as_deref().unwrap_or(without_node).to_owned()
    }

    fn relocation(&self) -> String {
        match &self.relocation_detail {
            Some(detail) => format!("blocked: {detail}"),
            None if self.relocating => "its data is following its tiers and locality".to_owned(),
            None => String::new(),
        }
    }

    fn condition(&self) -> String {
        format!("{}{}", self.state, if self.pinned { ",pinned" } else { "" })
    }

    fn replica_summary(&self) -> String {
        let mut text = format!("{} of {} in sync", self.serving_replicas(), self.replica_count);
        if self.min_replicas > 1 {
            text += &format!(", and writes need {}", self.min_replicas);
        }
        if self.unprotected {
            text += &format!("; `ballast volume set {} --replicas 2` protects it", self.name);
        }
        text
    }

    /// Where the pages of all replicas are. No two replicas share a drive.
    fn places(&self) -> impl Iterator<Item = &DrivePages> {
        let secondaries = self.replicas.iter().filter(|replica| !replica.primary);
        self.allocation.iter().chain(secondaries.flat_map(|replica| &replica.allocation))
    }
}

impl Row for Volume {
    const NONE: &str = "No volumes. Make one with `ballast volume create NAME --size SIZE`.";
    const HEADER: &[&str] =
        &["VOLUME", "STATE", "HEALTH", "REPLICAS", "SIZE", "ALLOCATED", "HOME", "IOPS", "RESPONSE"];

    fn cells(&self) -> Vec<String> {
        vec![
            self.name.clone(),
            self.condition(),
            self.health_words(),
            self.replica_ratio(),
            Bytes(self.size_bytes).to_string(),
            self.allocated(),
            join(&self.home),
            self.load.iops(),
            self.load.response(),
        ]
    }

    fn note(&self) -> Option<String> {
        let lagging = given(self.lagging_replicas()).filter(|_| self.replicas.len() > 1);
        let blocked =
            self.relocation_detail.as_ref().map(|it| format!("its data cannot move: {it}"));
        let parts: Vec<_> =
            self.health_detail.iter().cloned().chain(lagging).chain(blocked).collect();
        given(parts.join("; ")).map(|text| format!("{}: {text}", self.name))
    }
}

impl View for Volume {
    fn text(&self) -> String {
        let summary = fields([
            ("Volume", self.name.clone()),
            ("ID", self.id.clone()),
            ("URI", self.uri.clone()),
            ("State", self.condition()),
            ("Health", self.health_words()),
            ("Cause", self.health_detail.clone().unwrap_or_default()),
            ("Replicas", self.replica_summary()),
            ("Size", Bytes(self.size_bytes).to_string()),
            ("Allocated", self.allocated_in_pages()),
            ("Owner", self.owner.clone()),
            ("Attached to", self.attachment()),
            ("Clients", count(self.client_count.into(), "connection")),
            ("Home", join(&self.home)),
            ("Depends on", join(&self.depends_on)),
            ("Locality", self.locality.to_string()),
            ("Allowed tiers", join(&self.allowed_tiers)),
            ("Relocation", self.relocation()),
            ("Allowed over TLS", join(&self.allowed_identities)),
            ("Load", self.load.summary()),
            ("Cache", self.cache.as_ref().map(Cache::summary).unwrap_or_default()),
            ("Jobs", join(&self.job_ids)),
            ("Created", self.create_time.clone().unwrap_or_default()),
        ]);
        let mut parts = vec![summary];
        parts.extend((self.replicas.len() > 1).then(|| self.replicas.text()));
        parts.extend(client::list(&self.clients, self.client_count));
        if self.places().next().is_none() {
            return parts.join("\n\n");
        }
        let places = self.places().map(|place| {
            let size = Bytes(place.bytes).to_string();
            let iops = place.requests_per_second.map_or("-".to_owned(), |it| format!("{it:.0}"));
            vec![place.drive.clone(), place.tier.clone(), place.pages.to_string(), size, iops]
        });
        parts.push(table(&["DRIVE", "TIER", "PAGES", "SIZE", "IOPS"], places));
        parts.extend(self.cache.as_ref().and_then(Cache::histogram));
        parts.join("\n\n")
    }
}

#[cfg(test)]
mod tests {
    use ballast_model::units::MIB;
    use serde_json::json;
    use v1::ReplicaState::{InSync, Rebuilding, Stale};

    use super::*;

    /// A volume of 10 MiB that should have `replica_count` replicas, and has these.
    fn volume(replica_count: u32, replicas: &[(v1::ReplicaState, bool)]) -> Volume {
        let replica = |(number, &(state, online)): (u32, &(v1::ReplicaState, bool))| v1::Replica {
            name: format!("db/{number}"),
            owner: format!("n{number}"),
            primary: number == 1,
            state: state.into(),
            online,
            compared_bytes: 4 * MIB,
            copied_bytes: MIB,
            remaining_bytes: 6 * MIB,
            ..Default::default()
        };
        Volume::from(v1::Volume {
            name: "db".to_owned(),
            allocated_bytes: 10 * MIB,
            replica_count,
            replicas: (1..).zip(replicas).map(replica).collect(),
            ..Default::default()
        })
    }

    #[test]
    fn a_volume_has_its_replicas_only_with_the_right_number_in_sync_and_online() {
        let serving = (InSync, true);
        assert!(volume(2, &[serving, serving]).has_its_replicas());
        for (replicas, left_mib) in [
            (&[serving][..], 10),
            (&[serving, (InSync, false)], 10),
            (&[serving, (Stale, true)], 10),
            (&[serving, (Rebuilding, true)], 6),
            (&[serving, serving, serving], 0),
            (&[serving, serving, (Stale, false)], 0),
        ] {
            let volume = volume(2, replicas);
            assert!(!volume.has_its_replicas(), "{replicas:?}");
            assert_eq!(volume.bytes_to_rebuild(), left_mib * MIB, "{replicas:?}");
        }
    }

    #[test]
    fn replicas_are_shown_with_their_states_and_progress() {
        let volume = volume(3, &[(InSync, true), (Rebuilding, true), (Stale, false)]);
        assert_eq!(json!(volume)["replicas"][0]["state"], "inSync");
        assert_eq!(volume.note().unwrap(), "db: n2 rebuilding 40%; n3 stale,offline");
        let shown = volume.text();
        for part in
            ["1 of 3 in sync", "in-sync", "db/2: compared 4 MiB of 10 MiB, and copied 1 MiB"]
        {
            assert!(shown.contains(part), "{shown}");
        }
    }
}
