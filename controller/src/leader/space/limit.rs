//! The guards on what volumes are promised.
//!
//! They bind only an operator's calls. A rebuild restores what was promised already, and a cluster
//! that is past its limit may still do anything that promises no more.

use std::collections::{BTreeMap, BTreeSet};

use ballast_model::name::Name;
use ballast_model::policy::OvercommitLimit;
use ballast_model::units::Bytes;

use crate::leader::Refusal;
use crate::state::intent::{Change, Intent, ReplicaRecord};

/// A slip to the next unit multiplies a size by at least 900, even from `GiB` to `TB`.
const MAX_GROWTH_FACTOR: u64 = 500;

/// Refuses a resize that looks like a slip of a unit, because no resize can be undone.
pub fn require_plausible_growth(volume: &ReplicaRecord, size_bytes: u64) -> Result<(), Refusal> {
    let most_bytes = volume.size_bytes.saturating_mul(MAX_GROWTH_FACTOR);
    if size_bytes <= most_bytes {
        return Ok(());
    }
    let why = format!(
        "{} has {}, and {} is over {MAX_GROWTH_FACTOR} times as much; check the unit, because a \
         volume cannot shrink. If you mean it, grow the volume in steps of at most that factor",
        volume.name,
        Bytes(volume.size_bytes),
        Bytes(size_bytes),
    );
    Err(Refusal::BadField { field: "size_bytes", why })
}

/// The most replicas that one volume can have, which is the number of zones and of nodes in none.
fn failure_domains(intent: &Intent) -> u32 {
    let domains = intent.members().map(|(name, node)| node.zone.as_ref().ok_or(name));
    BTreeSet::from_iter(domains).len().max(1) as u32
}

/// A volume's size, for each replica that it should have and that the nodes allow.
fn promised_bytes(volume: &ReplicaRecord, domains: u32) -> u128 {
    u128::from(volume.size_bytes) * u128::from(volume.replica_count.min(domains))
}

/// What all volumes together have been promised.
pub(super) fn provisioned_bytes(intent: &Intent) -> u128 {
    let domains = failure_domains(intent);
    intent.volume_names().values().map(|&id| promised_bytes(intent.volume(id), domains)).sum()
}

/// Refuses a change that takes the promises past the overcommit limit, or further past it. The
/// limit holds for all drives together, and for the tiers to which a changed volume is confined.
pub fn require_within_limit(intent: &Intent, change: &Change) -> Result<(), Refusal> {
    let Some(limit) = intent.policy().overcommit_limit else { return Ok(()) };
    let changed = change.replicas.iter().filter_map(|(&id, new)| Some((id, new.as_ref()?)));
    let changed = BTreeMap::from_iter(changed.map(|(id, new)| (new.volume(id), new)));
    let (domains, any_tier) = (failure_domains(intent), BTreeSet::new());
    let pools = changed.values().map(|volume| &volume.spec.allowed_tiers).chain([&any_tier]);
    for tiers in BTreeSet::from_iter(pools) {
        let promised = |volume: &ReplicaRecord| {
            let allowed = &volume.spec.allowed_tiers;
            let is_within = tiers.is_empty() || (!allowed.is_empty() && allowed.is_subset(tiers));
            if is_within { promised_bytes(volume, domains) } else { 0 }
        };
        let (mut before, mut after) = (0, changed.values().map(|new| promised(new)).sum::<u128>());
        for id in intent.volume_names().values() {
            let bytes = promised(intent.volume(*id));
            before += bytes;
            after += if changed.contains_key(id) { 0 } else { bytes };
        }
        let capacity = capacity_bytes(intent, tiers);
        let most = (capacity as f64 * limit).round() as u128;
        if after > most.max(before) {
            let shown = |bytes: u128| Bytes(bytes.try_into().unwrap_or(u64::MAX));
            let names = Vec::from_iter(tiers.iter().map(Name::as_str));
            let pool = match names.as_slice() {
                [] => "the drives".to_owned(),
                names => format!("the tier {}", names.join(" and ")),
            };
            return Err(Refusal::Overcommitted(format!(
                "that would provision {} more, counting each replica, and only {} is left under \
                 the overcommit limit, which is {} of the {} of {pool}; add drives, delete \
                 volumes, or raise it with `ballast policy set --overcommit-limit`",
                shown(after - before),
                shown(most.saturating_sub(before)),
                OvercommitLimit(Some(limit)),
                shown(capacity),
            )));
        }
    }
    Ok(())
}

/// The capacity of the drives of some tiers, or of all drives if `tiers` is empty.
fn capacity_bytes(intent: &Intent, tiers: &BTreeSet<Name>) -> u128 {
    let drives = intent.drives().values().filter(|drive| {
        drive.retired.is_none() && (tiers.is_empty() || tiers.contains(drive.tier.as_str()))
    });
    let slots: u128 = drives.map(|drive| u128::from(drive.total_slots)).sum();
    slots * u128::from(intent.cluster().page_size.bytes())
}
