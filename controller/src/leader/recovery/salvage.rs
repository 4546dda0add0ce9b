//! Makes up a cluster map from the drives' labels, when no store and no data directory is left.
//!
//! Labels name volumes only by their IDs, and no drive lists the others. So nothing can tell whether
//! a node or a drive is missing. The made-up map therefore begins a new incarnation of the cluster.
//! An agent or a drive that turns up later from an earlier incarnation is not let in by itself,
//! because the rebuilt page maps lack its pages, and the collector would free them.

use std::collections::BTreeMap;

use ballast_model::history::{REVISIONS_PER_INCARNATION, incarnation};
use ballast_model::ids::{DriveId, OwnerEpoch, ReplicaId};
use ballast_model::name::Name;
use ballast_model::snapshot::Locality;

use crate::host;
use crate::leader::Refusal;
use crate::state::intent::{DriveRecord, Intent, Phase, ReplicaRecord, VolumeSpec};
use crate::wire::{Hello, Listing, StateDump};

/// What an operator must do to get back the pages that a recovery from the drives has missed.
pub const HOW_TO_REPEAT: &str = "stop the cluster, move the controller's store and every data \
                                 directory aside, and recover again with all of the drives";

/// The refusal for an operator who has not yet been shown the [`warning`].
pub(super) const UNCONFIRMED: &str = "no agent that calls has its data directory, and only such an \
    agent knows the volumes' names, sizes, access lists and attachments. Start one, and try again. \
    If none is left, run `ballast recover controller` with no `--without`, which says how to \
    recover from the drives alone";

/// What a recovery from the drives of `nodes` would lose, and how to confirm it.
pub(super) fn warning(nodes: &[Name]) -> String {
    let nodes = nodes.iter().map(Name::to_string).collect::<Vec<_>>().join(",");
    format!(
        "Only the drives of {nodes} have been found. Recovering from them alone loses the volumes' \
         names, sizes, access lists and attachments for good. If no data directory is left on any \
         node, start every agent, and confirm with `ballast recover controller --without {nodes}`"
    )
}

/// Whether an agent's data directory is from before the cluster was recovered from its drives.
pub fn was_left_out(intent: &Intent, hello: &Hello) -> bool {
    let (theirs, ours) = (hello.cluster_map.step, intent.cluster().cluster_map_revision);
    theirs > 0 && incarnation(theirs) < incarnation(ours)
}

/// Refuses to join what two recoveries from different drives have made. Both begin the same
/// incarnation, but each has page maps that lack the other's pages. A cluster map never forgets a
/// drive, so any two that descend from one recovery have a drive in common.
pub(super) fn require_one_recovery(intent: &Intent, dumps: &[&StateDump]) -> Result<(), Refusal> {
    let stored = Some(intent.drives()).filter(|drives| !drives.is_empty());
    let Some(first) = stored.or(dumps.first().map(|dump| &dump.listing.drives)) else {
        return Ok(());
    };
    match dumps.iter().find(|dump| !dump.listing.drives.keys().any(|id| first.contains_key(id))) {
        None => Ok(()),
        Some(StateDump { hello, .. }) => Err(Refusal::Conflict(format!(
            "node {} belongs to another recovery of this cluster, which was made from other drives; \
             stop its agent and try again in a minute or, to have the pages of both, {HOW_TO_REPEAT}",
            hello.node
        ))),
    }
}

/// The state dumps that the agents would have given, had they had the made-up cluster map.
pub(super) fn dumps(surveys: &[&StateDump]) -> Result<Vec<StateDump>, Refusal> {
    let stamped = surveys.iter().map(|dump| dump.listing.revision).max().unwrap_or(0);
    let revision = stamped.saturating_add(REVISIONS_PER_INCARNATION);
    let mut listing = Listing { revision, ..Listing::default() };
    // For each volume, its size and the best claim of a drive to be its home.
    let mut found = BTreeMap::<ReplicaId, (u64, (bool, u32, DriveId))>::new();
    for StateDump { hello, page_size, surveyed, .. } in surveys {
        if listing.nodes.insert(hello.node.clone(), hello.record.clone()).is_some() {
            return Err(Refusal::Conflict(format!(
                "two agents call as node {}; stop one or rename it, and try again in a minute",
                hello.node
            )));
        }
        for (&id, drive) in surveyed {
            let record = DriveRecord {
                volatile: drive.volatile,
                mark: drive.mark,
                // The drive may have been another node's, or its node may have had another name.
                grant: drive.grant.saturating_add(1),
                ..DriveRecord::new(&hello.node, &drive.name)
            };
            if let Some(twin) = listing.drives.insert(id, record) {
                return Err(Refusal::Conflict(format!(
                    "drives {} and {}/{} have the same ID, so one is a copy of the other, or both \
                     nodes reach the same device; start one agent without it, and try again in a \
                     minute",
                    twin.full_name(),
                    hello.node,
                    drive.name
                )));
            }
            for volume in &drive.volumes {
                let size_bytes = (u64::from(volume.last_page.0) + 1) * page_size.bytes();
                let claim = (!drive.volatile, volume.pages, id);
                let known = found.entry(volume.id).or_insert((size_bytes, claim));
                *known = (known.0.max(size_bytes), known.1.max(claim));
            }
        }
    }
    for (id, (size_bytes, (.., home))) in found {
        let owner = listing.drives[&home].node.clone();
        listing.volumes.insert(id, volume(id, size_bytes, owner, home));
    }
    // The merge takes the union of the dumps, so one of them can carry the whole cluster map.
    let mut listing = Some(listing);
    let mut next = || listing.take().unwrap_or_else(|| Listing { revision, ..Listing::default() });
    Ok(surveys.iter().map(|dump| dump.with_listing(next())).collect())
}

fn volume(id: ReplicaId, size_bytes: u64, owner: Name, home: DriveId) -> ReplicaRecord {
    let name = format!("recovered-{:.8}", id.to_string());
    ReplicaRecord {
        name: name.parse().expect("a word and hexadecimal digits make a name"),
        spec: VolumeSpec {
            size_bytes,
            drives: Vec::new(),
            locality: Locality::Cluster,
            allowed_tiers: Default::default(),
            allowed_identities: Default::default(),
            stripes: None,
            pinned: false,
            replica_count: None,
            min_replicas: None,
        },
        size_bytes,
        phase: Phase::Active,
        pinned: false,
        allowed_identities: Default::default(),
        owner,
        owner_epoch: OwnerEpoch(1),
        home: vec![home],
        home_revision: 1,
        created: host::now(),
        moved: None,
        attachment: None,
        access_revision: 0,
        request: None,
        revivals: 0,
        relocating: false,
        succession: None,
        replica_count: 1,
        min_replicas: 1,
        replication: None,
    }
}

/// What the operator must know and do next. It replaces the merge's first note, on what is lost.
pub(super) fn notes(merged: Vec<String>) -> Vec<String> {
    let notes = [
        "No agent had its data directory, so the cluster was recovered from its drives alone. Each \
         volume is named after its ID, ends with its last written page, and has no access list. \
         Resize it to its old size before you use it. Each replica of a volume is now a volume of its \
         own, and nothing shows which of them had missed writes.",
        "The drives cannot show whether others are missing, so check `ballast drive list`. If it \
         is complete, run `ballast recover node` for each node.",
    ];
    let repeat = format!("If a drive is missing, its pages would read as zeros: {HOW_TO_REPEAT}.");
    notes.into_iter().map(str::to_owned).chain([repeat]).chain(merged.into_iter().skip(1)).collect()
}
