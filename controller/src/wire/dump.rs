//! What an agent has stored about its cluster, checked and turned back into records.

use std::collections::BTreeMap;
use std::time::SystemTime;

use ballast_model::history::Mark;
use ballast_model::ids::{ClusterId, DriveId, OwnerEpoch, PageIndex, ReplicaId, VolumeId};
use ballast_model::membership::{MAX_REPLICAS, Membership};
use ballast_model::name::Name;
use ballast_model::policy::Policy;
use ballast_model::snapshot::{Locality, MAX_STRIPES};
use ballast_model::units::PageSize;
use ballast_proto::node;
use tonic::Status;

use super::up::{
    Hello, VolumeReport, bounded, checked_membership, parse, parse_unless_empty, volume,
};
use crate::state::intent::{
    Attachment, DriveRecord, NodeRecord, Phase, ReplicaRecord, Replication, Retired, Server,
    VolumeSpec,
};

/// The cluster map at one revision. What a cluster map does not say has its default.
#[derive(Debug, Default)]
pub(crate) struct Listing {
    pub revision: u64,
    pub nodes: BTreeMap<Name, NodeRecord>,
    pub drives: BTreeMap<DriveId, DriveRecord>,
    pub volumes: BTreeMap<ReplicaId, ReplicaRecord>,
    /// Every membership that it holds. The entries of one volume may have different ones.
    pub memberships: Vec<(VolumeId, Membership)>,
}

#[derive(Debug)]
pub(crate) struct StateDump {
    pub hello: Hello,
    pub cluster: ClusterId,
    pub page_size: PageSize,
    pub listing: Listing,
    pub owned: Vec<VolumeReport>,
    /// Empty unless the agent lacks a cluster map. `listing` then has only the latest revision that
    /// was stamped on these drives.
    pub surveyed: BTreeMap<DriveId, SurveyedDrive>,
    settings: Option<node::ClusterSettings>,
}

/// What a drive's stamp and labels say.
#[derive(Debug)]
pub(crate) struct SurveyedDrive {
    pub name: Name,
    pub volatile: bool,
    pub mark: Mark,
    pub grant: u32,
    pub volumes: Vec<SurveyedVolume>,
}

#[derive(Debug)]
pub(crate) struct SurveyedVolume {
    pub id: ReplicaId,
    pub pages: u32,
    pub last_page: PageIndex,
}

impl StateDump {
    /// `None` if the agent has neither a cluster map nor a drive of any cluster.
    pub fn read(hello: Hello, parts: Vec<node::Account>) -> Result<Option<Self>, Status> {
        let (mut listing, mut owned, mut settings) = (Listing::default(), Vec::new(), None);
        let mut drives = Vec::new();
        for part in parts {
            drives.extend(part.surveyed_drives);
            let cluster_map = part.cluster_map.unwrap_or_default();
            settings = cluster_map.settings.or(settings);
            for entry in cluster_map.nodes {
                listing.nodes.insert(parse(&entry.name)?, node_record(entry)?);
            }
            for entry in cluster_map.drives {
                listing.drives.insert(parse(&entry.id)?, drive_record(entry)?);
            }
            for entry in cluster_map.volumes {
                listing.memberships.extend(entry.replication.as_ref().map(membership).transpose()?);
                listing.volumes.insert(parse(&entry.id)?, volume_record(entry)?);
            }
            for report in part.owned {
                owned.push(volume(report)?);
            }
        }
        let Some(settings) = settings else { return Self::of_drives(hello, drives) };
        Ok(Some(Self {
            hello,
            cluster: parse(&settings.cluster_id)?,
            page_size: page_size(settings.page_bytes)?,
            listing: Listing { revision: settings.revision, ..listing },
            owned,
            surveyed: BTreeMap::new(),
            settings: Some(settings),
        }))
    }

    fn of_drives(hello: Hello, drives: Vec<node::SurveyedDrive>) -> Result<Option<Self>, Status> {
        let Some(first) = drives.first() else { return Ok(None) };
        let (cluster_id, page_bytes) = (first.cluster_id.clone(), first.page_bytes);
        let (mut surveyed, mut revision) = (BTreeMap::new(), 0);
        // The agent refuses to start any drive that is bound otherwise.
        let is_alike =
            |it: &node::SurveyedDrive| (&it.cluster_id, it.page_bytes) == (&cluster_id, page_bytes);
        for drive in drives.into_iter().filter(is_alike) {
            revision = revision.max(drive.cluster_map_revision);
            let known = surveyed.entry(parse(&drive.id)?).or_insert(SurveyedDrive {
                name: parse(&drive.name)?,
                volatile: drive.volatile,
                mark: drive.mark.unwrap_or_default().into(),
                grant: drive.grant,
                volumes: Vec::new(),
            });
            for node::SurveyedVolume { id, pages, last_page } in drive.volumes {
                let (id, last_page) = (parse(&id)?, PageIndex(last_page));
                known.volumes.push(SurveyedVolume { id, pages, last_page });
            }
        }
        Ok(Some(Self {
            hello,
            cluster: parse(&cluster_id)?,
            page_size: page_size(page_bytes)?,
            listing: Listing { revision, ..Listing::default() },
            owned: Vec::new(),
            surveyed,
            settings: None,
        }))
    }

    pub fn has_cluster_map(&self) -> bool {
        self.settings.is_some()
    }

    /// The dump of the same agent, had it had this cluster map and nothing else.
    pub fn with_listing(&self, listing: Listing) -> Self {
        let (hello, (owned, surveyed, settings)) = (self.hello.clone(), Default::default());
        Self { hello, listing, owned, surveyed, settings, ..*self }
    }

    /// `policy` with the settings that agents are told.
    pub fn policy(&self, policy: &Policy) -> Policy {
        let Some(settings) = &self.settings else { return policy.clone() };
        Policy {
            drive_copy_bytes_per_second: settings.drive_copy_bytes_per_second,
            link_copy_bytes_per_second: settings.link_copy_bytes_per_second,
            host_latency_limit_seconds: settings.host_latency_limit_seconds,
            profile_period_seconds: settings.profile_period_seconds,
            profile_interval_seconds: settings.profile_interval_seconds,
            ..policy.clone()
        }
    }
}

fn page_size(bytes: u64) -> Result<PageSize, Status> {
    PageSize::try_from(bytes).map_err(|error| Status::invalid_argument(error.to_string()))
}

fn node_record(entry: node::NodeEntry) -> Result<NodeRecord, Status> {
    Ok(NodeRecord {
        agent: parse(&entry.agent_id)?,
        peer_address: bounded(&entry.peer_address),
        nbd_address: String::new(),
        nbd_socket: String::new(),
        nbd_tls: false,
        retired: entry.retired,
        replaceable: false,
        maintenance: Default::default(),
        unheard_past_revision: None,
        format: 0,
        zone: None,
        mark: entry.mark.unwrap_or_default().into(),
    })
}

fn drive_record(entry: node::DriveEntry) -> Result<DriveRecord, Status> {
    let held = if entry.lost_pages { Retired::WithPages } else { Retired::Empty };
    Ok(DriveRecord {
        node: parse(&entry.node)?,
        name: parse(&entry.name)?,
        tier: parse_unless_empty::<Name>(&entry.tier)?.map(String::from).unwrap_or_default(),
        emulation: bounded(&entry.emulation),
        volatile: entry.volatile,
        drain_declined: false,
        total_slots: 0,
        draining: entry.draining,
        relieved: None,
        promoted: Default::default(),
        failing: Some(bounded(&entry.failing)).filter(|cause| !cause.is_empty()),
        clearances: entry.clearances,
        retired: entry.retired.then_some(held),
        mark: entry.mark.unwrap_or_default().into(),
        grant: entry.grant,
    })
}

fn volume_record(entry: node::VolumeEntry) -> Result<ReplicaRecord, Status> {
    let name = parse(&entry.name)?;
    if !(1..=MAX_STRIPES).contains(&entry.home_drive_ids.len()) {
        return Err(Status::invalid_argument(format!("the home of volume {name} is malformed")));
    }
    let allowed = entry.allowed_identities.iter().map(|identity| parse(identity));
    let spec = VolumeSpec {
        allowed_identities: allowed.collect::<Result<_, _>>()?,
        size_bytes: entry.size_bytes,
        drives: Vec::new(),
        stripes: Some(entry.home_drive_ids.len()).filter(|&stripes| stripes > 1),
        pinned: false,
        replica_count: None,
        min_replicas: None,
        locality: if entry.node_local { Locality::Node } else { Locality::Cluster },
        allowed_tiers: entry.allowed_tiers.iter().map(|it| parse(it)).collect::<Result<_, _>>()?,
    };
    Ok(ReplicaRecord {
        name,
        allowed_identities: spec.allowed_identities.clone(),
        spec,
        size_bytes: entry.size_bytes,
        phase: match entry.phase() {
            node::VolumePhase::Deleting => Phase::Deleting,
            _ => Phase::Active,
        },
        pinned: false,
        owner: parse(&entry.owner)?,
        owner_epoch: OwnerEpoch(entry.owner_epoch),
        home: entry.home_drive_ids.iter().map(|id| parse(id)).collect::<Result<_, _>>()?,
        home_revision: entry.home_revision,
        created: SystemTime::now(),
        moved: None,
        succession: None,
        attachment: entry.attachment.as_ref().map(attachment).transpose()?,
        access_revision: entry.access_revision,
        request: None,
        revivals: entry.revivals,
        relocating: false,
        // The merge counts the replicas.
        replica_count: 1,
        min_replicas: (entry.replication.as_ref())
            .map_or(1, |it| it.min_replicas.clamp(1, MAX_REPLICAS)),
        replication: entry.replication.as_ref().map(replication).transpose()?,
    })
}

fn replication(entry: &node::Replication) -> Result<Replication, Status> {
    let nodes = entry.nodes.iter().map(|node| parse(node)).collect::<Result<_, _>>()?;
    Ok(Replication::first(parse(&entry.volume_id)?, nodes, SystemTime::now()))
}

fn membership(entry: &node::Replication) -> Result<(VolumeId, Membership), Status> {
    Ok((parse(&entry.volume_id)?, checked_membership(entry.membership.as_ref())?))
}

fn attachment(entry: &node::Attachment) -> Result<Attachment, Status> {
    let server = match entry.shared {
        true => Server::Any,
        false => parse_unless_empty(&entry.node)?.map_or(Server::None, Server::Node),
    };
    Ok(Attachment { revision: entry.revision, server })
}
