//! Counts what has failed since the volumes were last healthy, and so what they still promise.
//!
//! Replicas share no node. So while fewer nodes have failed than there were replicas, one replica is
//! untouched, and no acknowledged write may be lost. After a single fault, no client of another node
//! may see an error or a long pause.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::VolumeId;
use tokio::time::Instant;

use super::super::world::{CONTROLLER, Fault, World};
use super::mishap::{Kind, Mishap};

const LONGEST_PAUSE: Duration = Duration::from_secs(15);
const LONGEST_PLANNED_PAUSE: Duration = Duration::from_secs(1);

pub struct Failures {
    /// How many replicas were in sync, less those that the leader has taken away since.
    replicas: usize,
    /// How many of them a write needs.
    min_replicas: usize,
    nodes: BTreeSet<usize>,
    faults: Vec<Fault>,
    /// Commands have failed or stalled, or connections have broken by chance.
    is_noisy: bool,
    has_lost_cache: bool,
    /// A drive or a data directory is gone for good.
    pub has_destroyed: bool,
    pub has_move: bool,
    /// When the last fault ends.
    pub end: Instant,
    /// Each swap that may yet be made holds a clone.
    swaps: Arc<()>,
    /// The longest pause that was held to a limit.
    pub longest_pause: Duration,
}

impl Failures {
    pub fn new(min_replicas: usize) -> Self {
        Self {
            replicas: 1,
            min_replicas,
            nodes: BTreeSet::new(),
            faults: Vec::new(),
            is_noisy: false,
            has_lost_cache: false,
            has_destroyed: false,
            has_move: false,
            end: Instant::now(),
            swaps: Arc::default(),
            longest_pause: Duration::ZERO,
        }
    }

    /// Whether no fault lasts, and no swap is on its way.
    pub fn are_over(&self) -> bool {
        self.end <= Instant::now() && Arc::strong_count(&self.swaps) == 1
    }

    pub fn have_hit(&self, node: usize) -> bool {
        self.nodes.contains(&node)
    }

    /// Whether another replica than the node's is sure to be in sync.
    pub fn can_spare(&self, node: usize) -> bool {
        self.replicas > 1 && !self.has_destroyed && self.nodes.iter().all(|&it| it == node)
    }

    fn excuse_a_loss(&self) -> bool {
        self.has_lost_cache && self.nodes.len() >= self.replicas
    }

    fn pause_limit(&self, gateway: usize) -> Option<Duration> {
        if self.is_noisy || self.have_hit(gateway) {
            return None;
        }
        match self.faults[..] {
            [] => Some(LONGEST_PAUSE),
            _ if self.replicas <= self.min_replicas => None,
            // A move goes on while its nodes stop, and a handover waits for its successor.
            [Fault::Mishap(Mishap { kind: Kind::Stop, .. })] if !self.has_move => {
                Some(LONGEST_PLANNED_PAUSE)
            }
            [Fault::Mishap(Mishap { kind: Kind::Deafness, .. })] => None,
            [_] | [Fault::PowerLossInCommit(_), Fault::PowerLoss(_)] => Some(LONGEST_PAUSE),
            _ => None,
        }
    }
}

/// These do nothing for volumes without replicas.
impl World {
    fn note(&self, edit: impl FnOnce(&mut Failures)) {
        let Some(failures) = &self.failures else { return };
        let failures = &mut *failures.lock();
        let was_excused = failures.excuse_a_loss();
        edit(failures);
        if failures.excuse_a_loss() && !was_excused {
            self.log(format_args!("every replica may have failed"));
            self.oracle.lock().put_exposed_at_risk();
        }
    }

    pub fn note_fault(&self, fault: Fault) {
        let (nodes, millis) = match fault {
            Fault::Kill(node)
            | Fault::PowerLoss(node)
            | Fault::PowerLossInCommit(node)
            | Fault::PowerLossOnArrival(node) => ([node; 2], 0),
            Fault::Partition { from, to, millis }
            | Fault::Mishap(Mishap { kind: Kind::CutFrom(to), node: from, millis }) => {
                // Losing the controller alone fails no replica.
                (if from.max(to) == CONTROLLER { [CONTROLLER; 2] } else { [from, to] }, millis)
            }
            Fault::Mishap(Mishap {
                kind: Kind::ControllerOutage | Kind::Deafness, millis, ..
            }) => ([CONTROLLER; 2], millis),
            Fault::Mishap(Mishap { node, millis, .. }) => ([node; 2], millis),
        };
        self.note(|failures| {
            failures.faults.push(fault);
            failures.nodes.extend(nodes.into_iter().filter(|&node| node != CONTROLLER));
            failures.end = failures.end.max(Instant::now() + Duration::from_millis(millis));
            failures.has_destroyed |= matches!(fault, Fault::Mishap(it) if it.kind.is_for_good());
        });
    }

    /// A stall or a broken connection, whose message may still arrive for some time.
    pub fn note_noise(&self, lasts: Duration) {
        self.note(|failures| {
            failures.is_noisy = true;
            failures.nodes.extend(0..self.nodes());
            failures.end = failures.end.max(Instant::now() + lasts);
        });
    }

    /// A command that has failed.
    pub fn note_error(&self, node: usize) {
        self.note(|failures| {
            failures.is_noisy |= !self.machines[node].is_drive_broken();
            failures.nodes.insert(node);
        });
    }

    /// A node loses the writes that it has not flushed. This counts for any volume.
    pub fn note_lost_cache(&self, node: usize) {
        self.oracle.lock().set_exposed(true);
        self.note(|failures| {
            failures.has_lost_cache = true;
            failures.nodes.insert(node);
        });
        if self.failures.as_ref().is_none_or(|failures| failures.lock().excuse_a_loss()) {
            self.oracle.lock().put_exposed_at_risk();
        }
    }

    /// The leader has removed a replica, or has given one a node that has failed.
    pub fn note_weakening(&self) {
        self.note(|failures| failures.replicas = failures.replicas.saturating_sub(1));
    }

    /// Keep the result until the swap has been made, or never will be.
    pub fn note_swap(&self) -> Option<Arc<()>> {
        self.failures.as_ref().map(|failures| Arc::clone(&failures.lock().swaps))
    }

    /// Every replica is in sync and flushed, and every loss has been reported.
    pub fn note_health(&self, replicas: usize) {
        self.log(format_args!("healthy with {replicas} replicas"));
        self.oracle.lock().set_exposed(false);
        self.note(|it| {
            let (swaps, longest_pause) = (Arc::clone(&it.swaps), it.longest_pause);
            *it = Failures { replicas, swaps, longest_pause, ..Failures::new(it.min_replicas) };
        });
    }

    /// Holds a request that has just ended against the promises.
    pub fn judge_answer(
        &self,
        volume: usize,
        gateway: usize,
        began: Instant,
        error: Option<&String>,
    ) {
        let Some(failures) = &self.failures else { return };
        let (id, pause) = (VolumeId::created_with(self.volume_id(volume)), began.elapsed());
        let primaries = self.agents().filter(|it| it.parts.replication.holds_lease_of(id));
        let primaries = Vec::from_iter(primaries.map(|agent| agent.process.node));
        if primaries.len() > 1 {
            self.violated(format!("nodes {primaries:?} would both acknowledge writes"));
        }
        let failures = &mut *failures.lock();
        let is_loss = error.is_some_and(|error| error.contains("may be lost"));
        if is_loss && !failures.excuse_a_loss() {
            self.violated("a flush reports a loss although a replica has not failed".into());
        }
        // A short timeout rightly fails requests, and an attachment makes them wait for the leader.
        let is_exempt = self.unreachable_timeout < LONGEST_PAUSE
            || self.attachments[volume].lock().has_changed()
            || is_loss;
        let Some(limit) = failures.pause_limit(gateway).filter(|_| !is_exempt) else { return };
        failures.longest_pause = failures.longest_pause.max(pause);
        if let Some(error) = error {
            self.violated(format!("a request fails after {:?}: {error}", failures.faults));
        } else if pause >= limit {
            self.violated(format!("a client pauses for {pause:?} after {:?}", failures.faults));
        }
    }
}
