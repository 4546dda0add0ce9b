//! The latest state of every resource, in the order in which they last changed.
//!
//! The leader's task shows each resource once when it changes, however many watch. A watcher is
//! only a position in that order, so nothing queues for a slow one: it finds a resource further on,
//! in its latest state. Only removals are forgotten, the oldest first, and a watcher that has
//! missed one must start over. A watch cache lasts for one leadership.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ballast_model::ids::Epoch;
use ballast_model::name::Name;
use ballast_model::trust::Trust;
use ballast_proto::v1::change::Resource;
use ballast_proto::v1::{self, ResourceKind};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{cluster, drives, jobs, plans, volume_view};
use crate::leader::problems::Counts;
use crate::leader::{Changes, Handle, Refusal, State, Subject};
use crate::state::intent::JobState;
use crate::state::observed::since_unix_epoch;

/// Changes within this time are merged.
const REFRESH_INTERVAL: Duration = Duration::from_millis(100);
/// How many removals of each kind are remembered.
pub(super) const MAX_REMOVALS: usize = 10_000;

/// A change and its number. Numbers begin at 1.
pub(super) type Numbered = (u64, Arc<v1::Change>);

pub(crate) struct WatchCache {
    /// Tells it from every other watch cache. Epochs can repeat after a store is lost.
    pub(super) id: String,
    contents: Mutex<Contents>,
    /// Signals that there are new changes.
    pub(super) notifier: watch::Sender<()>,
    /// Cancelled when the leadership ends.
    pub(super) closed: CancellationToken,
}

#[derive(Default)]
struct Contents {
    logs: HashMap<ResourceKind, KindLog>,
    entries: HashMap<Subject, Entry>,
    /// What to show again when something happens to a node.
    dependents: HashMap<Name, HashSet<Subject>>,
    last: u64,
    problems: Counts,
    trust: Trust,
    space: v1::Space,
}

/// The changes of one kind.
#[derive(Default)]
struct KindLog {
    changes: BTreeMap<u64, Arc<v1::Change>>,
    /// How many resources are in each state.
    counts: HashMap<i32, u64>,
    tally: Tally,
    removals: VecDeque<u64>,
    last_forgotten: u64,
}

/// Sums over volumes.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Tally {
    /// By the number of [`v1::VolumeHealth`].
    pub healths: [u64; 4],
    pub unprotected: u64,
    /// In sync, stale and rebuilding.
    pub replicas: [u64; 3],
    pub remaining_bytes: u64,
}

impl Tally {
    /// Adds a volume, or takes it out again if `sign` is -1.
    pub fn with(mut self, volume: &v1::Volume, sign: i64) -> Self {
        let add =
            |sum: &mut u64, amount: u64| *sum = sum.wrapping_add(amount.wrapping_mul(sign as u64));
        add(&mut self.healths[volume.health() as usize], 1);
        add(&mut self.unprotected, volume.unprotected.into());
        for replica in &volume.replicas {
            add(&mut self.replicas[(replica.state() as usize).saturating_sub(1)], 1);
            add(&mut self.remaining_bytes, replica.remaining_bytes);
        }
        self
    }
}

struct Entry {
    number: u64,
    nodes: Vec<Name>,
}

/// A resource as watchers see it.
pub(super) struct Update {
    pub resource: Resource,
    /// The nodes whose state it follows.
    pub nodes: Vec<Name>,
}

/// Where a watcher is.
#[derive(Debug, Clone, Copy)]
pub(super) struct Position {
    /// It has every change up to this one.
    pub seen: u64,
    /// Removals up to this one are of resources that it never had.
    pub began: u64,
}

impl WatchCache {
    pub fn new(epoch: Epoch) -> Self {
        Self {
            id: format!("{epoch}-{:x}", since_unix_epoch(SystemTime::now()).as_nanos()),
            contents: Mutex::default(),
            notifier: watch::Sender::new(()),
            closed: CancellationToken::new(),
        }
    }

    /// Keeps the watch cache current, and closes it when dropped.
    pub async fn follow(self: &Arc<Self>, leader: &Handle) -> Infallible {
        let _close = self.closed.drop_guard_ref();
        loop {
            // This fails only once the leadership is over, and then the caller drops this future.
            let _ = self.refresh(leader).await;
            sleep(REFRESH_INTERVAL).await;
        }
    }

    /// Returns once the watch cache has everything that the leader did before the call.
    pub(super) async fn refresh(self: &Arc<Self>, leader: &Handle) -> Result<(), Refusal> {
        let cache = Arc::clone(self);
        leader.take_changes(move |state, changes| cache.take(state, changes)).await
    }

    fn take(&self, state: &State, mut changes: Changes) {
        let contents = self.contents.lock();
        let nodes = changes.iter().filter_map(|subject| match subject {
            Subject::Node(node) => contents.dependents.get(node),
            _ => None,
        });
        changes.extend(nodes.flatten().cloned().collect::<Vec<_>>());
        drop(contents);
        let mut updates: Vec<_> = changes.into_iter().map(|it| (show(state, &it), it)).collect();
        // Removals go first, since a name may have passed from a removed resource to a new one.
        updates.sort_by(|a, b| (a.0.is_some(), &a.1).cmp(&(b.0.is_some(), &b.1)));
        let (problems, trust) = (state.problem_counts().clone(), state.trust());
        self.put(updates);
        let mut contents = self.contents.lock();
        (contents.problems, contents.trust) = (problems, trust);
        contents.space = super::space::show(state.recent_space());
    }

    /// No update means that the subject is gone.
    pub(super) fn put(&self, updates: Vec<(Option<Update>, Subject)>) {
        let mut contents = self.contents.lock();
        let before = contents.last;
        // A watcher may keep volumes by name, so a renamed one is first removed under its old name.
        for (update, subject) in &updates {
            if let Some(Update { resource: Resource::Volume(new), .. }) = update
                && contents.volume_name(subject).is_some_and(|old| old != new.name)
            {
                contents.put(subject.clone(), None);
            }
        }
        for (update, subject) in updates {
            contents.put(subject, update);
        }
        if contents.last != before {
            self.notifier.send_replace(());
        }
    }

    /// The position of a watcher that has nothing.
    pub(super) fn beginning(&self) -> Position {
        Position { seen: 0, began: self.contents.lock().last }
    }

    /// Up to `most` changes after a position, in order, and the number of the watch cache's last change.
    /// `None` if a removal after the position is forgotten, or the position is not of this watch cache.
    pub(super) fn after(
        &self,
        Position { seen, began }: Position,
        kinds: &[ResourceKind],
        most: usize,
    ) -> Option<(Vec<Numbered>, u64)> {
        let contents = self.contents.lock();
        let logs = || kinds.iter().filter_map(|kind| contents.logs.get(kind));
        if seen > contents.last || logs().any(|log| log.last_forgotten > seen.max(began)) {
            return None;
        }
        let mut changes = Vec::new();
        for log in logs() {
            let later = log.changes.range(seen + 1..);
            let wanted = later.filter(|&(&number, change)| !change.removed || number > began);
            changes.extend(wanted.take(most).map(|(&number, change)| (number, Arc::clone(change))));
        }
        changes.sort_by_key(|&(number, _)| number);
        changes.truncate(most);
        Some((changes, contents.last))
    }

    /// Whether it has been refreshed. A cluster has at least a policy.
    pub fn is_filled(&self) -> bool {
        self.contents.lock().last > 0
    }

    /// How many resources of a kind are in a state.
    pub fn count(&self, kind: ResourceKind, state: i32) -> u64 {
        let contents = self.contents.lock();
        contents.logs.get(&kind).and_then(|log| log.counts.get(&state).copied()).unwrap_or(0)
    }

    pub fn tally(&self) -> Tally {
        self.contents
            .lock()
            .logs
            .get(&ResourceKind::Volume)
            .map(|log| log.tally)
            .unwrap_or_default()
    }

    pub fn space(&self) -> v1::Space {
        self.contents.lock().space.clone()
    }

    pub fn trust(&self) -> Trust {
        self.contents.lock().trust
    }

    /// How many problems the status lists.
    pub fn problems(&self) -> Counts {
        self.contents.lock().problems.clone()
    }

    /// Every resource of a kind.
    pub fn all(&self, kind: ResourceKind) -> Vec<Arc<v1::Change>> {
        let contents = self.contents.lock();
        let changes = contents.logs.get(&kind).into_iter().flat_map(|it| it.changes.values());
        changes.filter(|change| !change.removed).cloned().collect()
    }
}

impl Contents {
    fn volume_name(&self, subject: &Subject) -> Option<&str> {
        let changes = &self.logs.get(&ResourceKind::Volume)?.changes;
        match &changes.get(&self.entries.get(subject)?.number)?.resource {
            Some(Resource::Volume(volume)) => Some(&volume.name),
            _ => None,
        }
    }

    fn put(&mut self, subject: Subject, update: Option<Update>) {
        let old = self.entries.remove(&subject).map(|old| {
            for node in &old.nodes {
                self.dependents.get_mut(node).map(|dependents| dependents.remove(&subject));
            }
            old.number
        });
        let log = self.logs.entry(kind_of(&subject)).or_default();
        let Some(Update { resource, nodes }) = update else {
            if let Some(last_state) = old.and_then(|number| log.take(number)) {
                self.last += 1;
                log.put_removal(self.last, Arc::unwrap_or_clone(last_state));
            }
            return;
        };
        let change = v1::Change { removed: false, resource: Some(resource) };
        let same = old.filter(|number| log.changes.get(number).is_some_and(|it| **it == change));
        let number = same.unwrap_or_else(|| {
            old.and_then(|number| log.take(number));
            self.last += 1;
            log.count(&change, 1);
            log.changes.insert(self.last, Arc::new(change));
            self.last
        });
        for node in &nodes {
            self.dependents.entry(node.clone()).or_default().insert(subject.clone());
        }
        self.entries.insert(subject, Entry { number, nodes });
    }
}

impl KindLog {
    fn count(&mut self, change: &v1::Change, sign: i64) {
        let count = self.counts.entry(state_of(change)).or_default();
        *count = count.wrapping_add_signed(sign);
        if let Some(Resource::Volume(volume)) = &change.resource {
            self.tally = self.tally.with(volume, sign);
        }
    }

    fn take(&mut self, number: u64) -> Option<Arc<v1::Change>> {
        let change = self.changes.remove(&number)?;
        self.count(&change, -1);
        Some(change)
    }

    fn put_removal(&mut self, number: u64, last_state: v1::Change) {
        self.changes.insert(number, Arc::new(v1::Change { removed: true, ..last_state }));
        self.removals.push_back(number);
        if self.removals.len() > MAX_REMOVALS
            && let Some(oldest) = self.removals.pop_front()
        {
            self.changes.remove(&oldest);
            self.last_forgotten = oldest;
        }
    }
}

fn kind_of(subject: &Subject) -> ResourceKind {
    match subject {
        Subject::Policy => ResourceKind::Policy,
        Subject::Node(_) => ResourceKind::Node,
        Subject::Drive(_) => ResourceKind::Drive,
        Subject::Volume(_) => ResourceKind::Volume,
        Subject::Plan(_) => ResourceKind::Plan,
        Subject::Job(_) => ResourceKind::Job,
    }
}

fn state_of(change: &v1::Change) -> i32 {
    match &change.resource {
        Some(Resource::Node(node)) => node.state,
        Some(Resource::Volume(volume)) => volume.state,
        Some(Resource::Plan(plan)) => plan.state,
        Some(Resource::Job(job)) => job.state,
        Some(Resource::Drive(_) | Resource::Policy(_)) | None => 0,
    }
}

/// `None` for what no list would show.
fn show(state: &State, subject: &Subject) -> Option<Update> {
    let intent = &state.intent;
    let mut nodes = Vec::new();
    let resource = match *subject {
        Subject::Policy => Resource::Policy(cluster::show_policy(state.policy())),
        Subject::Node(ref name) => {
            let node = intent.nodes().get(name).filter(|node| !node.retired)?;
            Resource::Node(cluster::show_node(state, name, node))
        }
        Subject::Drive(id) => {
            nodes.push(intent.drives().get(&id).filter(|it| it.retired.is_none())?.node.clone());
            Resource::Drive(drives::outline(state, id))
        }
        Subject::Volume(id) => {
            intent.has_volume(id).then_some(())?;
            let drives =
                volume_view::drives_of(state, id).filter_map(|it| intent.drives().get(&it));
            let owners = intent.replicas_of(id).map(|(_, replica)| &replica.owner);
            nodes.extend(drives.map(|drive| &drive.node).chain(owners).cloned());
            Resource::Volume(volume_view::outline(state, id))
        }
        Subject::Plan(id) => Resource::Plan(plans::show_briefly(id, intent.plans().get(&id)?)),
        Subject::Job(id) => {
            let record = intent.jobs().get(&id)?;
            let mut job = jobs::show(state, id, record);
            match record.state {
                // What it waits for changes with other jobs and the clock.
                JobState::Queued => job.detail.clear(),
                JobState::Running => {
                    nodes.extend(
                        record.volumes.iter().map(|id| intent.replicas()[id].owner.clone()),
                    );
                }
                JobState::Done | JobState::Failed | JobState::Cancelled => {}
            }
            Resource::Job(job)
        }
    };
    nodes.sort();
    nodes.dedup();
    Some(Update { resource, nodes })
}
