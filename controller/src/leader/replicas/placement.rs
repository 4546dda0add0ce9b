//! Finds homes for further replicas: by the placement of new volumes, with drives ruled out.

use std::collections::{BTreeMap, BTreeSet};

use ballast_model::ids::{DriveId, ReplicaId, VolumeId};
use ballast_model::name::Name;
use ballast_model::planner::{self, NewVolume};
use ballast_model::policy::Policy;
use ballast_model::snapshot::{Drive, Locality, Snapshot};
use ballast_model::units::Bytes;

use super::nodes::Nodes;
use crate::leader::{Obstacle, Refusal};
use crate::state::intent::{Intent, VolumeSpec};
use crate::state::observed::Observations;

/// The first stored format whose agents replicate.
const FORMAT_WITH_REPLICAS: u32 = 2;
const MAX_NAMED_NODES: usize = 10;
/// A rebuild leaves this fraction of a drive free for hosts' writes.
const HEADROOM_DIVISOR: u64 = 20;

/// An agent that does not replicate would serve a stale replica as if it were the volume.
pub fn require_upgraded(intent: &Intent) -> Result<(), Refusal> {
    let old = intent.members().filter(|(_, node)| node.format < FORMAT_WITH_REPLICAS);
    let old = Vec::from_iter(old.take(MAX_NAMED_NODES).map(|(name, _)| name.as_str()));
    match old.is_empty() {
        true => Ok(()),
        false => Err(Refusal::Conflict(format!(
            "replicas begin once every agent is upgraded, and wait for {}",
            old.join(", ")
        ))),
    }
}

/// The pages that a stale replica lacks on each drive of its home.
fn lacking_pages(intent: &Intent, observations: &Observations, id: ReplicaId) -> u64 {
    let pages = |id| observations.volume(id).map_or(0, |seen| seen.allocated_pages());
    let lacking = pages(intent.primary(intent.volume_of(id))).saturating_sub(pages(id));
    lacking.div_ceil(intent.replicas()[&id].home.len() as u64)
}

/// A drive that is nearly full, and on which a stale replica would leave hosts almost no room.
pub fn tight_drive(intent: &Intent, observations: &Observations, id: ReplicaId) -> Option<DriveId> {
    let lacking = lacking_pages(intent, observations, id);
    let is_tight = |&drive: &DriveId| {
        let total = u64::from(intent.drives()[&drive].total_slots);
        observations.drive(intent, drive).is_some_and(|seen| {
            let free = total.saturating_sub(u64::from(seen.used_slots + seen.unbacked_slots));
            let headroom = total.div_ceil(HEADROOM_DIVISOR);
            free < headroom && free < lacking + headroom.div_ceil(5)
        })
    };
    intent.replicas()[&id].home.iter().copied().filter(|_| lacking > 0).find(is_tight)
}

/// What the further replicas of one volume need.
pub struct Request {
    volume: NewVolume,
    /// Whether a home with fewer stripes is better than none.
    may_have_one_stripe: bool,
    is_durable: bool,
    /// What each will hold at once.
    bytes: u64,
    /// What the rebuilds under way have yet to put on each drive.
    promised_bytes: BTreeMap<String, u64>,
    /// The nodes to keep away from, with their zones. Each set is tried if the one before fails.
    avoided: Vec<Nodes>,
    zones: BTreeMap<String, Name>,
    count: u32,
}

/// The homes that were found, and why there are no more.
pub struct Placement(Vec<Vec<String>>, Option<Refusal>);

impl Placement {
    /// The homes, if there are at least `needed`.
    pub fn homes(self, intent: &Intent, needed: u32) -> Result<Vec<Vec<DriveId>>, Refusal> {
        if let Some(refusal) = self.1.filter(|_| self.0.len() < needed as usize) {
            return Err(refusal);
        }
        self.0.iter().map(|home| home.iter().map(|it| intent.planned_drive(it)).collect()).collect()
    }
}

impl Request {
    /// For `count` replicas beside the first of a new volume, whose home is `first`.
    pub fn beside_new(intent: &Intent, spec: &VolumeSpec, first: &[DriveId], count: u32) -> Self {
        let drives = || first.iter().map(|drive| &intent.drives()[drive]);
        let zones = intent
            .nodes()
            .iter()
            .filter_map(|(name, it)| Some((name.to_string(), it.zone.clone()?)));
        Self {
            volume: NewVolume {
                size_bytes: spec.size_bytes,
                allowed_tiers: spec.allowed_tiers.iter().map(Name::to_string).collect(),
                stripes: spec.stripes.unwrap_or(first.len()),
                locality: spec.locality,
                ..NewVolume::default()
            },
            may_have_one_stripe: spec.stripes.is_none(),
            is_durable: drives().any(|drive| !drive.volatile),
            bytes: 0,
            promised_bytes: BTreeMap::new(),
            avoided: vec![drives().map(|drive| drive.node.clone()).collect()],
            zones: zones.collect(),
            count,
        }
    }

    /// For `count` more replicas of an existing volume.
    pub fn beside(
        intent: &Intent,
        observations: &Observations,
        volume: VolumeId,
        avoided: Vec<Nodes>,
        count: u32,
    ) -> Self {
        let (primary, page_bytes) = (intent.volume(volume), intent.cluster().page_size.bytes());
        let mut request = Self::beside_new(intent, &primary.spec, &primary.home, count);
        request.volume.size_bytes = primary.size_bytes;
        request.volume.preferred_node = primary.attached_node().map(Name::to_string);
        let mut homes = intent.replicas_of(volume).flat_map(|(_, replica)| &replica.home);
        request.is_durable = homes.any(|drive| !intent.drives()[drive].volatile);
        for (_, job) in intent.active_jobs().filter(|(_, job)| intent.is_rebuild(job)) {
            let bytes = lacking_pages(intent, observations, job.volumes[0]) * page_bytes;
            for &drive in &intent.replicas()[&job.volumes[0]].home {
                *request.promised_bytes.entry(intent.drive_name(drive)).or_default() += bytes;
            }
        }
        let pages =
            observations.volume(intent.primary(volume)).map_or(0, |it| it.allocated_pages());
        Self { bytes: pages.saturating_mul(page_bytes), avoided, ..request }
    }

    /// The same request under the locality and the tiers that the volume is about to get.
    pub fn within(mut self, spec: &VolumeSpec) -> Self {
        self.volume.locality = spec.locality;
        self.volume.allowed_tiers = spec.allowed_tiers.iter().map(Name::to_string).collect();
        self
    }

    pub fn choose(&self, snapshot: &mut Snapshot, policy: &Policy) -> Placement {
        let mut placement = Placement(Vec::new(), None);
        for avoided in &self.avoided {
            let mut avoided = BTreeSet::from_iter(avoided.iter().map(Name::to_string));
            placement = Placement(Vec::new(), None);
            while placement.0.len() < self.count as usize && placement.1.is_none() {
                match self.choose_one(snapshot, policy, &avoided) {
                    Ok(home) => {
                        let drives = snapshot.drives.iter().filter(|it| home.contains(&it.name));
                        avoided.extend(drives.map(|drive| drive.node.clone()));
                        placement.0.push(home);
                    }
                    Err(refusal) => placement.1 = Some(refusal),
                }
            }
            if placement.1.is_none() {
                break;
            }
        }
        placement
    }

    /// A home on one node comes first, because it leaves more nodes for other replicas.
    fn choose_one(
        &self,
        snapshot: &mut Snapshot,
        policy: &Policy,
        avoided: &BTreeSet<String>,
    ) -> Result<Vec<String>, Refusal> {
        let NewVolume { stripes, locality, .. } = self.volume;
        let mut choose = |stripes, locality| {
            let volume = NewVolume { stripes, locality, ..self.volume.clone() };
            let fit = self.fit_drives(&snapshot.drives, avoided, stripes)?;
            // The placement of new volumes passes over a draining drive.
            let mut set_draining = |flags: Vec<bool>| {
                let drives = snapshot.drives.iter_mut().zip(flags);
                Vec::from_iter(drives.map(|(it, flag)| std::mem::replace(&mut it.draining, flag)))
            };
            let were_draining = set_draining(fit.into_iter().map(|is_fit| !is_fit).collect());
            let home = planner::choose_home(snapshot, policy, &volume);
            snapshot.drives.iter_mut().zip(were_draining).for_each(|(it, was)| it.draining = was);
            home.map_err(|error| match Refusal::from(error) {
                Refusal::Blocked(obstacle, why) => no_home(obstacle, &why),
                Refusal::Conflict(why) => no_home(Obstacle::TooFewDrives, &why),
                refusal => refusal,
            })
        };
        let mut home = choose(stripes, Locality::Node);
        if stripes > 1 && locality == Locality::Cluster {
            home = home.or_else(|_| choose(stripes, locality));
        }
        if stripes > 1 && self.may_have_one_stripe {
            home = home.or_else(|_| choose(1, locality));
        }
        home
    }

    /// Whether each drive may be in the home. If none may, the first test that leaves none says why.
    fn fit_drives(
        &self,
        drives: &[Drive],
        avoided: &BTreeSet<String>,
        stripes: usize,
    ) -> Result<Vec<bool>, Refusal> {
        let zones = BTreeSet::from_iter(avoided.iter().filter_map(|node| self.zones.get(node)));
        let tiers = &self.volume.allowed_tiers;
        let has_room = |drive: &Drive| {
            let promised = self.promised_bytes.get(&drive.name).copied().unwrap_or(0);
            let headroom =
                if self.bytes == 0 { 0 } else { drive.capacity_bytes / HEADROOM_DIVISOR };
            let needed = self.bytes.div_ceil(stripes as u64).max(1) + promised + headroom;
            drive.capacity_bytes.saturating_sub(drive.used_bytes.unwrap_or(0)) >= needed
        };
        let mut fit = vec![true; drives.len()];
        let mut require = |test: &dyn Fn(&Drive) -> bool, obstacle, why: &str| {
            fit.iter_mut().zip(drives).for_each(|(is_fit, drive)| *is_fit &= test(drive));
            fit.contains(&true).then_some(()).ok_or_else(|| no_home(obstacle, why))
        };
        let few = Obstacle::TooFewDrives;
        require(
            &|it| !avoided.contains(&it.node),
            few,
            "replicas share no node, and no other node has a drive",
        )?;
        require(
            &|it| self.zones.get(&it.node).is_none_or(|zone| !zones.contains(zone)),
            few,
            "replicas share no zone, and no other zone has a drive",
        )?;
        require(
            &|it| tiers.is_empty() || tiers.contains(&it.tier),
            few,
            "no other node has a drive of the volume's tiers",
        )?;
        require(
            &|it| !(self.is_durable && it.volatile),
            few,
            "the other nodes' drives are in memory",
        )?;
        require(
            &|it| it.online && !it.draining,
            few,
            "the other nodes' drives are offline, draining or failing",
        )?;
        let why = format!(
            "no drive of another node has room for {}, and some to spare",
            Bytes(self.bytes)
        );
        require(&has_room, Obstacle::NoRoom, &why)?;
        Ok(fit)
    }
}

fn no_home(obstacle: Obstacle, why: &str) -> Refusal {
    Refusal::Blocked(obstacle, format!("a further replica has no home: {why}"))
}
