//! The next step for one BallastDrive, and what its status says, as pure logic.
//!
//! Formatting is asked for in one place, and only for a [`Claim::New`]. A deleted resource is let go
//! only when it has no drive, or the drive is meant to stay.

use ballast_model::units::Bytes;
use kube::ResourceExt;

use super::claims::Claim;
use super::cluster::{Cluster, Drain, Drive, Presence};
use super::resource::{
    BallastDrive, DRIVE_ID, DeletionPolicy, DriveStatus, Format, OVERWRITE_TRIED,
};
use crate::conditions::Verdict::{Holds, Lacks, Warns};
use crate::conditions::{self, Finding};

const READY: &str = "Ready";
const DRAINED: &str = "Drained";
const NODE_OFFLINE: &str = "NodeOffline";

/// Whether the definition of BallastDrive is being deleted, or why that is not known.
pub(super) type Uninstalling = Result<bool, String>;

/// A change to Ballast.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Call {
    Add { format: Format, size_bytes: u64 },
    Drain(Target),
    Undrain(Target),
    Remove(Target),
}

/// A drive's NODE/DRIVE, and the ID that keeps a late call from a later drive of that name.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Target {
    pub name: String,
    pub id: String,
}

impl Target {
    pub fn of(drive: &Drive) -> Self {
        Self { name: drive.name.clone(), id: drive.id.clone() }
    }
}

impl Call {
    pub fn overwrites(&self) -> bool {
        matches!(self, Self::Add { format: Format::Overwrite, .. })
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Decision<'a> {
    /// Too little is known to say anything.
    Wait,
    /// The deleted resource may go.
    Release(Finding),
    Keep(Upkeep<'a>),
}

/// What to record of a resource that stays for now, and then what to ask of Ballast.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Upkeep<'a> {
    pub drive: Option<&'a Drive>,
    pub ready: Finding,
    pub drained: Option<Finding>,
    pub drain_requested: bool,
    /// Its disk is another's, which refuses an Overwrite as surely as the agent would.
    pub spends_overwrite: bool,
    pub call: Option<Call>,
}

pub(super) fn decide<'a>(
    resource: &BallastDrive,
    claim: &Claim<'a>,
    cluster: &Cluster,
    uninstalling: &Uninstalling,
) -> Decision<'a> {
    let release = |message| Decision::Release(Finding::new(READY, Lacks, "Released", message));
    let trouble = |reason, message| {
        let upkeep = Upkeep::without_drive(Finding::new(READY, Warns, reason, message), None);
        let is_spoken_for = match claim {
            Claim::Taken(drive) => {
                drive.seen.as_ref().is_some_and(|it| it.path == resource.spec.path)
            }
            _ => matches!(claim, Claim::Duplicate(_)),
        };
        let spends_overwrite = is_spoken_for && resource.may_overwrite();
        Decision::Keep(Upkeep { spends_overwrite, ..upkeep })
    };
    let is_awaited =
        resource.spec.deletion_policy == DeletionPolicy::Drain && *uninstalling != Ok(true);
    // An empty or restored store lacks drives that still hold pages.
    let store_is_sure = cluster.may_change && !cluster.nodes.is_empty();
    match claim {
        Claim::Holds { drive, heir } => {
            hold(resource, drive, heir.as_deref(), cluster, uninstalling)
        }
        Claim::Gone if resource.is_deleted() && (store_is_sure || !is_awaited) => {
            release("its drive has left the cluster")
        }
        // An agent finishes an addition whose caller has gone, so only its answer settles one.
        Claim::New if is_awaited && resource.has_asked_to_add() => add(resource, cluster),
        Claim::Gone => trouble(
            "Gone",
            format!(
                "the cluster has no drive {}: it was retired or removed, or the controller's store \
                 awaits recovery; nothing is formatted in its place",
                resource.drive_id().unwrap_or_default()
            ),
        ),
        _ if resource.is_deleted() => release("it has no drive of its own"),
        Claim::New => add(resource, cluster),
        Claim::Duplicate(first) => {
            let copied = resource.annotations().contains_key(DRIVE_ID);
            let by = if copied { format!(", by the annotation {DRIVE_ID}") } else { String::new() };
            trouble("Duplicate", format!("it names the same drive as the BallastDrive {first}{by}"))
        }
        Claim::Taken(Drive { name, id, seen, .. }) => trouble(
            "Taken",
            format!(
                "the drive {name}{} has this name or this path, but not both; if it is the one \
                 meant, add the annotation {DRIVE_ID}={id}",
                seen.as_ref().map_or(String::new(), |seen| format!(" at {}", seen.path))
            ),
        ),
    }
}

fn add(resource: &BallastDrive, cluster: &Cluster) -> Decision<'static> {
    let (spec, node) = (&resource.spec, &resource.spec.node);
    let trouble = |reason, message| {
        Decision::Keep(Upkeep::without_drive(Finding::new(READY, Warns, reason, message), None))
    };
    let size_bytes = match spec.size.as_deref().map(str::parse::<Bytes>).transpose() {
        Ok(size) => size.unwrap_or_default().0,
        Err(error) => return trouble("Invalid", error.to_string()),
    };
    // An Overwrite that kept trying would wipe a disk that it was refused, on the day that the
    // disk is next unmounted.
    let format = match spec.format {
        _ if resource.is_deleted() => Format::Never,
        Format::Overwrite if !resource.may_overwrite() => Format::IfBlank,
        format => format,
    };
    match cluster.nodes.get(node) {
        // An emptied store must not make the resource forget that it has asked.
        None if resource.has_asked_to_add() && cluster.nodes.is_empty() => Decision::Wait,
        None => trouble("UnknownNode", format!("no agent has joined as node {node}")),
        Some(Presence::Unknown) => Decision::Wait,
        Some(Presence::Offline) => trouble(NODE_OFFLINE, format!("node {node} is offline")),
        Some(Presence::Online) => Decision::Keep(Upkeep::without_drive(
            Finding::new(READY, Lacks, "Adding", format!("node {node} is opening {}", spec.path)),
            Some(Call::Add { format, size_bytes }),
        )),
    }
}

fn hold<'a>(
    resource: &BallastDrive,
    drive: &'a Drive,
    heir: Option<&str>,
    cluster: &Cluster,
    uninstalling: &Uninstalling,
) -> Decision<'a> {
    let kept_because = match heir {
        _ if resource.spec.deletion_policy == DeletionPolicy::Retain => {
            Some("deletionPolicy is Retain".to_owned())
        }
        _ if *uninstalling == Ok(true) => Some("the definition is being deleted".to_owned()),
        Some(heir) => Some(format!("the BallastDrive {heir} names it too")),
        None => None,
    };
    let leaves = resource.is_deleted() && kept_because.is_none();
    let doubt = uninstalling.as_ref().err().filter(|_| leaves);
    let was_requested = resource.status.as_ref().is_some_and(|status| status.drain_requested);
    let wants_drain = resource.spec.drain || (leaves && (doubt.is_none() || was_requested));
    // A drain that an operator began with the ballast command is theirs to end.
    let must_undrain = was_requested && !wants_drain && drive.drain.is_some();
    if let Some(why) = kept_because.filter(|_| resource.is_deleted() && !must_undrain) {
        let message = format!("{} stays in the cluster, because {why}", drive.name);
        return Decision::Release(Finding::new(READY, Lacks, "Retained", message));
    }

    let node_is_online = match cluster.nodes.get(&drive.node) {
        Some(Presence::Unknown) => return Decision::Wait,
        presence => presence == Some(&Presence::Online),
    };
    let call = match &drive.drain {
        _ if !cluster.may_change || doubt.is_some() => None,
        _ if must_undrain => Some(Call::Undrain(Target::of(drive))),
        None if wants_drain => Some(Call::Drain(Target::of(drive))),
        _ if !node_is_online => None,
        Some(Drain::Empty) if !leaves => None,
        // An agent that has lost its data directory has forgotten its drives, and can erase a drive
        // only once it has opened it again.
        _ if drive.seen.is_none() && drive.name == resource.drive_name() => {
            Some(Call::Add { format: Format::Never, size_bytes: 0 })
        }
        Some(Drain::Empty) => Some(Call::Remove(Target::of(drive))),
        _ => None,
    };
    let drained = match doubt {
        Some(why) => Some(Finding::new(
            DRAINED,
            Warns,
            "Blocked",
            format!("cannot tell whether Ballast is being uninstalled: {why}"),
        )),
        None => {
            (wants_drain || drive.drain.is_some()).then(|| drained(drive, node_is_online, leaves))
        }
    };
    Decision::Keep(Upkeep {
        drive: Some(drive),
        ready: ready(drive, node_is_online),
        drained,
        drain_requested: wants_drain || must_undrain,
        spends_overwrite: false,
        call,
    })
}

fn ready(drive: &Drive, node_is_online: bool) -> Finding {
    let Drive { name, node, .. } = drive;
    let (verdict, reason, message) = match &drive.failing {
        _ if !node_is_online => (Warns, NODE_OFFLINE, format!("node {node} is offline")),
        _ if drive.seen.is_none() => (Warns, "Offline", format!("its agent has not opened {name}")),
        Some(why) => (Warns, "Failing", format!("{name} takes no new pages: {why}")),
        None if drive.volatile => (
            Holds,
            "Online",
            format!("{name} is online, and volatile: its bytes are only in memory"),
        ),
        None => (Holds, "Online", format!("{name} is online")),
    };
    Finding::new(READY, verdict, reason, message)
}

fn drained(drive: &Drive, node_is_online: bool, leaves: bool) -> Finding {
    let Drive { name, node, .. } = drive;
    let give_up = format!("bring it back, or give the drive up with `ballast drive retire {name}`");
    let (verdict, reason, message) = match &drive.drain {
        Some(Drain::Empty) if (node_is_online && drive.seen.is_some()) || !leaves => {
            (Holds, "Drained", format!("{name} is empty"))
        }
        _ if !node_is_online => {
            (Warns, NODE_OFFLINE, format!("the drain waits for node {node}; {give_up}"))
        }
        _ if drive.seen.is_none() => (Warns, "Blocked", format!("{name} is offline; {give_up}")),
        Some(Drain::Blocked(why)) => (Warns, "Blocked", why.clone()),
        Some(Drain::Running { volumes, bytes }) => {
            let plural = if *volumes == 1 { "" } else { "s" };
            (Lacks, "Draining", format!("{} of {volumes} volume{plural} to move", Bytes(*bytes)))
        }
        _ => (Lacks, "Draining", format!("{name} is about to be drained")),
    };
    Finding::new(DRAINED, verdict, reason, message)
}

impl Upkeep<'_> {
    fn without_drive(ready: Finding, call: Option<Call>) -> Self {
        Self {
            drive: None,
            ready,
            drained: None,
            drain_requested: false,
            spends_overwrite: false,
            call,
        }
    }

    /// Shows how far the agent has come with `call`.
    pub fn note_progress(&mut self, how_far: &str) {
        match self.call {
            Some(Call::Remove(_)) => {
                self.drained = Some(Finding::new(DRAINED, Holds, "Erasing", how_far));
            }
            _ => self.ready = Finding::new(READY, Lacks, "Adding", how_far),
        }
    }

    /// Shows that the last attempt at `call` failed.
    pub fn note_refusal(&mut self, resource: &BallastDrive, why: &str) {
        let refused = |kind, message: String| Finding::new(kind, Warns, "Refused", message);
        match &self.call {
            Some(Call::Add { .. }) if self.drive.is_some() => {
                let message = format!("{}: {why}", self.ready.message);
                self.ready = Finding::new(READY, Warns, self.ready.reason, message);
            }
            Some(Call::Add { .. }) => {
                let remedy = match resource.spec.format {
                    Format::Overwrite => format!(
                        "Overwrite is tried once; remove the annotation {OVERWRITE_TRIED} to try again"
                    ),
                    format => format!("spec.format is {format:?}"),
                };
                self.ready = refused(READY, format!("{why} ({remedy})"));
            }
            Some(Call::Remove(Target { name, .. })) => {
                let message = format!("{name} is empty, but cannot be removed: {why}");
                self.drained = Some(refused(DRAINED, message));
            }
            Some(Call::Drain(_) | Call::Undrain(_)) => {
                self.drained = Some(refused(DRAINED, why.to_owned()));
            }
            None => {}
        }
    }

    pub fn findings(&self) -> Vec<Finding> {
        [&self.ready].into_iter().chain(&self.drained).cloned().collect()
    }

    pub fn status(&self, resource: &BallastDrive) -> DriveStatus {
        let generation = resource.metadata.generation;
        let old = resource.status.as_ref().map_or(&[][..], |status| &status.conditions);
        let headline = self.drained.as_ref().unwrap_or(&self.ready);
        let id = self.drive.map(|drive| &*drive.id).or(resource.id_in_status());
        let seen = self.drive.and_then(|drive| drive.seen.as_ref());
        let add_requested = self.drive.is_none()
            && (self.call.is_some()
                || (resource.has_asked_to_add() && self.ready.reason == NODE_OFFLINE));
        DriveStatus {
            observed_generation: generation,
            conditions: conditions::renew(old, &self.findings(), generation),
            state: Some(headline.reason.to_owned()),
            message: Some(headline.message.clone()),
            id: id.map(str::to_owned),
            drive: self.drive.map(|drive| drive.name.clone()),
            tier: self.drive.map(|drive| drive.tier.clone()),
            capacity: self.drive.map(|drive| Bytes(drive.total_bytes).to_string()),
            used: seen.map(|seen| Bytes(seen.used_bytes).to_string()),
            add_requested,
            drain_requested: self.drain_requested,
        }
    }
}
