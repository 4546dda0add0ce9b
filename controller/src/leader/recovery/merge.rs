//! Joins cluster maps of different ages, and whatever the store still holds, into one set of records.
//!
//! The result is their union. Where they disagree the latest revision wins, but for what only moves
//! one way: a deletion or a drive's retirement anywhere stands, sizes grow, the highest owner epoch
//! names the owner, and the highest revision of an attachment counts.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use ballast_model::history::{Mark, REVISIONS_PER_INCARNATION};
use ballast_model::ids::{DriveId, JobId, PlanId, ReplicaId};
use ballast_model::name::Name;
use ballast_model::policy::{Mode, Policy};

use super::memberships::{self, LostPrimary};
use crate::leader::Refusal;
use crate::leader::reports::displaced_name;
use crate::state::intent::{
    Change, ClusterRecord, DriveRecord, Intent, NodeRecord, Phase, ReplicaRecord, Retired, Route,
};
use crate::wire::{Hello, Listing, StateDump};

/// How far the cluster map's revision skips ahead, so that it passes that of any absent node.
const SKIPPED_REVISIONS: u64 = 1 << 32;

/// Each rebuild begins a new range of this many numbers for plans and jobs, so that a repeated
/// command cannot reach a later one under a number that the lost store had given out.
const NUMBERS_PER_REBUILD: u64 = 1_000_000_000;

const MAX_NOTES: usize = 100;

pub(super) struct Merged {
    pub change: Change,
    pub heard: BTreeSet<Name>,
    /// The nodes that some cluster map lists and that gave no state dump.
    pub unheard: BTreeSet<Name>,
    pub notes: Vec<String>,
    pub lost_primaries: Vec<LostPrimary>,
}

/// `None` if no state dump counts. All are of one cluster.
pub(super) fn merge(
    intent: &Intent,
    mut dumps: Vec<&StateDump>,
) -> Result<Option<Merged>, Refusal> {
    // Only a vacant store takes another cluster's records, and its own then count for nothing.
    let is_other = dumps.iter().any(|dump| dump.cluster != intent.cluster().id);
    let stored = match is_other {
        true => Listing::default(),
        false => Listing {
            revision: shared_revision(intent),
            nodes: intent.nodes().clone(),
            drives: intent.drives().clone(),
            volumes: intent.replicas().clone(),
            memberships: intent.memberships().clone().into_iter().collect(),
        },
    };
    let mut nodes = BTreeMap::new();
    for listing in latest_first(intent, &stored, &dumps).into_iter().rev() {
        nodes.extend(listing.nodes.clone());
    }
    // A retired or replaced agent was not waited for when volumes were deleted, and would bring
    // them back. So would an old copy of an agent that has since confirmed a deletion.
    dumps.retain(|StateDump { hello, .. }| {
        nodes.get(&hello.node).is_some_and(|it| {
            !it.retired && it.agent == hello.record.agent && hello.history.contains(it.mark)
        })
    });
    let Some(latest) = dumps.iter().max_by_key(|dump| rank(intent, dump)) else {
        return Ok(None);
    };
    let listings = latest_first(intent, &stored, &dumps);
    let revision = rank(intent, latest).max(stored.revision);
    let is_later = stored.nodes.is_empty() || rank(intent, latest) > stored.revision;

    let heard: BTreeSet<_> = dumps.iter().map(|dump| dump.hello.node.clone()).collect();
    nodes.extend(dumps.iter().map(|StateDump { hello, .. }| {
        (hello.node.clone(), NodeRecord { mark: hello.history.head(), ..hello.record.clone() })
    }));
    let (mut unheard, mut notes) = (BTreeSet::new(), Vec::new());
    notes.push(what_is_lost(stored.nodes.is_empty()).to_owned());
    for (name, node) in nodes.iter_mut().filter(|(name, it)| !it.retired && !heard.contains(*name))
    {
        *node = NodeRecord {
            unheard_past_revision: node.unheard_past_revision.or(Some(revision)),
            ..node.clone()
        };
        unheard.insert(name.clone());
        notes.push(format!(
            "Node {name} was not heard. If it returns and knows more than the others did, it is \
             refused until this command is run again."
        ));
    }

    for (name, node) in intent.nodes().iter().filter(|_| is_other) {
        let record = NodeRecord { retired: true, unheard_past_revision: None, ..node.clone() };
        nodes.entry(name.clone()).or_insert(record);
        notes.push(format!(
            "Node {name} joined while the store was lost, and has no drives. Stop its agent, \
             remove its data directory, and start it again."
        ));
    }

    let drives = drives(&listings, &stored);
    let mut volumes = volumes(&listings, &stored);
    follow_owners(&dumps, &drives, &mut volumes, &mut notes);
    let mut change = Change { nodes, ..Change::default() };
    for (&id, volume) in &stored.volumes {
        // A record leaves the cluster map only when every node has released the volume's slots.
        let is_known = |dump: &&StateDump| {
            dump.listing.volumes.contains_key(&id) || dump.owned.iter().any(|it| it.id == id)
        };
        if (is_later || heard.contains(&volume.owner)) && !dumps.iter().any(is_known) {
            let name = volume.replica_name();
            notes.push(format!("Volume {name} was deleted after the store was saved."));
            volumes.remove(&id);
            change.replicas.insert(id, None);
        }
    }
    let sources = memberships::Sources {
        listings: &listings,
        stored: &stored,
        dumps: &dumps,
        heard: &heard,
        drives: &drives,
    };
    let mut lost_primaries = Vec::new();
    for (volume, membership) in sources.settle(&mut volumes, &mut notes, &mut lost_primaries)? {
        if intent.membership(volume) != Some(&membership) {
            change.memberships.insert(volume, Some(membership));
        }
    }
    if !change.memberships.is_empty() {
        change.route = Route::Overwrite;
    }
    settle_names(&listings, &mut volumes, &mut notes);
    settle_placement(&listings, &mut volumes);
    if let Some(volume) =
        volumes.values().find(|it| !it.home.iter().all(|id| drives.contains_key(id)))
    {
        let name = &volume.name;
        return Err(Refusal::Conflict(format!("no cluster map lists the home of volume {name}")));
    }
    change.drives = drives;
    change.replicas.extend(volumes.into_iter().map(|(id, volume)| (id, Some(volume))));
    intent.cancel(&mut change, intent.active_jobs(), "the store was rebuilt");

    let old = intent.cluster();
    let policy = Some(latest.policy(&old.policy)).filter(|it| is_later && it.validate().is_ok());
    let epochs = dumps.iter().map(|dump| dump.hello.highest_epoch.0);
    let mut history = old.history.clone();
    history.vouch_up_to(revision);
    let highest = dumps.iter().map(|dump| dump.listing.revision);
    let highest = highest.fold(old.cluster_map_revision, u64::max);
    let rebuilds = highest % REVISIONS_PER_INCARNATION / SKIPPED_REVISIONS;
    let last_number = (rebuilds + 1).saturating_mul(NUMBERS_PER_REBUILD);
    change.cluster = Some(ClusterRecord {
        last_plan: old.last_plan.max(PlanId(last_number)),
        last_job: old.last_job.max(JobId(last_number)),
        history,
        id: latest.cluster,
        page_size: latest.page_size,
        policy: Policy { mode: Mode::Paused, ..policy.unwrap_or_else(|| old.policy.clone()) },
        mode_set_by_operator: true,
        epoch_base: epochs.fold(old.epoch_base, u64::max),
        cluster_map_revision: highest.saturating_add(SKIPPED_REVISIONS),
        ..old.clone()
    });
    notes.truncate(MAX_NOTES);
    Ok(Some(Merged { change, heard, unheard, notes, lost_primaries }))
}

/// Whether the store has ever held the cluster map that an agent has.
pub(super) fn is_in_history(intent: &Intent, hello: &Hello) -> bool {
    let cluster = intent.cluster();
    // An agent of format 1 keeps no run, and so hands none to its upgraded self. Only one that has
    // attached since the store's migration can have a later revision without a run.
    let has_attached = intent.nodes().get(&hello.node).is_some_and(|node| node.format > 0);
    match hello.cluster_map.run {
        0 if has_attached => hello.cluster_map.step <= cluster.cluster_map_revision,
        _ => cluster.history.contains(hello.cluster_map),
    }
}

/// If an agent's cluster map shows the store to be from the past, the last revision that the two can
/// have in common. It is below the agent's, so that the agent's word counts as the later.
pub(super) fn parting_revision(intent: &Intent, hello: &Hello) -> Option<u64> {
    let ClusterRecord { history, cluster_map_revision, .. } = intent.cluster();
    let Mark { run, step } = hello.cluster_map;
    // Without a run, a revision beyond the store's says only that the store has stopped short.
    let end_of_run = history.end_of(run).filter(|_| run != 0 || step <= *cluster_map_revision);
    let parted = end_of_run.unwrap_or(*cluster_map_revision).min(step.saturating_sub(1));
    // A node that was away during a rebuild shows nothing about the rebuilt store.
    (!is_in_history(intent, hello) && cluster_map_revision - parted < SKIPPED_REVISIONS)
        .then_some(parted)
}

/// How late a state dump counts. What an agent heard from a store of the past is as old as that store.
fn rank(intent: &Intent, dump: &StateDump) -> u64 {
    let parted = outrun_at(intent).filter(|_| is_in_history(intent, &dump.hello));
    dump.listing.revision.min(parted.unwrap_or(u64::MAX))
}

/// The store's revision, less what it has added since an agent showed it to be from the past.
/// Those changes must not make its old records look later than the agents'.
pub(super) fn shared_revision(intent: &Intent) -> u64 {
    outrun_at(intent).unwrap_or(intent.cluster().cluster_map_revision)
}

/// The store's revision when an agent showed it to be from the past, unless it was rebuilt since.
pub(super) fn outrun_at(intent: &Intent) -> Option<u64> {
    let revision = intent.cluster().cluster_map_revision;
    let marks = intent.nodes().values().filter_map(|node| node.unheard_past_revision);
    // A mark from before a rebuild is only of a node that was away.
    marks.filter(|&mark| revision.saturating_sub(mark) < SKIPPED_REVISIONS).min()
}

fn what_is_lost(store_was_empty: bool) -> &'static str {
    if store_was_empty {
        "Not recovered: plans, jobs, pins, creation times, and the policy but for the copy rates, \
         the host latency limit and the profile's period and interval. Moves that were under way \
         have stopped."
    } else {
        "Plans, pins and most of the policy are as the store had them. Unfinished jobs are cancelled."
    }
}

fn latest_first<'a>(
    intent: &Intent,
    stored: &'a Listing,
    dumps: &[&'a StateDump],
) -> Vec<&'a Listing> {
    let listings = dumps.iter().map(|dump| (rank(intent, dump), &dump.listing));
    let mut listings: Vec<_> = [(stored.revision, stored)].into_iter().chain(listings).collect();
    listings.sort_by_key(|&(rank, _)| Reverse(rank));
    listings.into_iter().map(|(_, listing)| listing).collect()
}

fn drives(listings: &[&Listing], stored: &Listing) -> BTreeMap<DriveId, DriveRecord> {
    let (mut drives, mut names) = (BTreeMap::new(), BTreeSet::new());
    for (&id, listed) in listings.iter().flat_map(|listing| &listing.drives) {
        let drive = drives.entry(id).or_insert_with(|| {
            let mut drive = listed.clone();
            if let Some(old) = stored.drives.get(&id) {
                (drive.emulation, drive.total_slots) = (old.emulation.clone(), old.total_slots);
            }
            if !names.insert(drive.full_name()) {
                drive.name = displaced_name(&drive.name, &id.to_string());
            }
            drive
        });
        let came_back =
            listed.retired == Some(Retired::Empty) && listed.clearances < drive.clearances;
        if !came_back {
            drive.retired = drive.retired.max(listed.retired);
        }
    }
    drives
}

fn volumes(listings: &[&Listing], stored: &Listing) -> BTreeMap<ReplicaId, ReplicaRecord> {
    let mut volumes = BTreeMap::new();
    for (&id, listed) in listings.iter().flat_map(|listing| &listing.volumes) {
        // No volume is left as being created: a creation that its owner does not confirm is undone
        // by deleting it, and an absent owner may have been serving it for long.
        let volume = volumes.entry(id).or_insert_with(|| ReplicaRecord {
            name: listed.name.clone(),
            allowed_identities: listed.allowed_identities.clone(),
            // A store from the past may have made another change under the same revision.
            attachment: listed.attachment.clone(),
            access_revision: listed.access_revision,
            phase: Phase::Active,
            revivals: listed.revivals,
            ..stored.volumes.get(&id).unwrap_or(listed).clone()
        });
        if volume.replication.is_none() {
            volume.replication = listed.replication.clone();
        }
        volume.size_bytes = volume.size_bytes.max(listed.size_bytes);
        if listed.phase == Phase::Deleting && listed.revivals >= volume.revivals {
            volume.phase = Phase::Deleting;
        }
        if listed.access_revision > volume.access_revision {
            volume.allowed_identities = listed.allowed_identities.clone();
            volume.access_revision = listed.access_revision;
        }
        if listed.attachment_revision() > volume.attachment_revision() {
            volume.attachment = listed.attachment.clone();
        }
        if listed.owner_epoch > volume.owner_epoch {
            (volume.owner, volume.owner_epoch) = (listed.owner.clone(), listed.owner_epoch);
        }
        if listed.home_revision > volume.home_revision {
            (volume.home, volume.home_revision) = (listed.home.clone(), listed.home_revision);
        }
    }
    volumes
}

/// Applies the handovers and changes of home that no cluster map has heard of.
fn follow_owners(
    dumps: &[&StateDump],
    drives: &BTreeMap<DriveId, DriveRecord>,
    volumes: &mut BTreeMap<ReplicaId, ReplicaRecord>,
    notes: &mut Vec<String>,
) {
    for StateDump { hello, owned, .. } in dumps {
        for report in owned {
            let Some(volume) = volumes.get_mut(&report.id) else {
                notes.push(format!(
                    "Node {} owns volume {}, which no cluster map lists. Its data is left alone.",
                    hello.node, report.id
                ));
                continue;
            };
            if report.owner_epoch > volume.owner_epoch {
                (volume.owner, volume.owner_epoch) = (hello.node.clone(), report.owner_epoch);
            }
            if report.home_revision > volume.home_revision
                && report.home.iter().all(|drive| drives.contains_key(drive))
            {
                (volume.home, volume.home_revision) = (report.home.to_vec(), report.home_revision);
            }
        }
    }
}

/// Gives all replicas of a volume the locality and the tiers of the latest listing that has it.
/// If an earlier listing has others, the data may have yet to follow.
fn settle_placement(listings: &[&Listing], volumes: &mut BTreeMap<ReplicaId, ReplicaRecord>) {
    let mut latest = BTreeMap::new();
    for (&id, listed) in listings.iter().flat_map(|listing| &listing.volumes) {
        let Some(replica) = volumes.get_mut(&id) else { continue };
        let spec = *latest.entry(replica.volume(id)).or_insert(&listed.spec);
        replica.relocating |= listed.relocating
            || (spec.locality, &spec.allowed_tiers)
                != (listed.spec.locality, &listed.spec.allowed_tiers);
        replica.spec.locality = spec.locality;
        replica.spec.allowed_tiers.clone_from(&spec.allowed_tiers);
    }
}

/// A volume has the name that the latest listing gives it. Of two volumes with one name, the one in
/// the later cluster map keeps it. The other was probably deleted or renamed, but no cluster map
/// says so, and so it stays under another name.
fn settle_names(
    listings: &[&Listing],
    volumes: &mut BTreeMap<ReplicaId, ReplicaRecord>,
    notes: &mut Vec<String>,
) {
    let mut holders = BTreeMap::new();
    let mut names = BTreeMap::new();
    for (&id, listed) in listings.iter().flat_map(|listing| &listing.volumes) {
        let Some(replica) = volumes.get_mut(&id).filter(|it| it.phase != Phase::Deleting) else {
            continue;
        };
        let volume = replica.volume(id);
        let name = names.entry(volume).or_insert_with(|| {
            if *holders.entry(listed.name.clone()).or_insert(volume) == volume {
                return listed.name.clone();
            }
            let name = displaced_name(&listed.name, &volume.to_string());
            notes.push(format!(
                "Two volumes were named {}. The earlier is now {name}.",
                listed.name
            ));
            holders.insert(name.clone(), volume);
            name
        });
        replica.name = name.clone();
    }
}
