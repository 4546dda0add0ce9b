//! The agent's side of its stream with the leader: commands down, reports up.
//!
//! No host request waits for anything here. Without a leader the agent keeps serving from its
//! stored cluster map, keeps its tasks running, and keeps its volumes' load history.

mod account;
mod commands;
mod joining;
mod link;
mod questions;
mod report;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use ballast_tls::Credentials;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

pub(crate) use account::survey;
pub(crate) use joining::{hello, join, rejoin};
pub(crate) use link::{Controller, Dialer, GrpcController, LeaderLink};
#[cfg(test)]
pub(crate) use link::{call_attach, call_swap};
pub(crate) use report::save_what_was_learned;

use crate::cluster_map::ClusterView;
use crate::collector::Collector;
use crate::copier::Copier;
use crate::error::AgentError;
use crate::frontend::Gateway;
use crate::inventory::AddedDrives;
use crate::memory_cache::Cache;
use crate::ownership::Volumes;
use crate::peer::Links;
use crate::recovery::Recovery;
use crate::replication::Replication;
use crate::slot::{Drives, Slots};
use crate::store::Store;
use crate::tasks::Tasks;
use link::Detached;
use report::Reporter;

const REPORT_INTERVAL: Duration = Duration::from_secs(1);

/// Reports that are asked for early are still at least this far apart.
const MIN_REPORT_GAP: Duration = Duration::from_millis(10);

const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(2);

/// The parts of the agent that the leader commands and hears from.
pub(crate) struct Parts {
    pub tasks: Arc<Tasks>,
    pub cluster: Arc<ClusterView>,
    pub store: Arc<Store>,
    pub links: Arc<Links>,
    pub drives: Arc<Drives>,
    pub slots: Arc<Slots>,
    pub cache: Option<Arc<Cache>>,
    pub volumes: Arc<Volumes>,
    pub replication: Arc<Replication>,
    pub gateway: Arc<Gateway>,
    pub copier: Arc<Copier>,
    pub collector: Arc<Collector>,
    pub recovery: Recovery,
    /// The leader is told when its certificate ends.
    pub tls: Option<Credentials>,
}

/// For the fault simulation's stand-in for the leader.
#[cfg(test)]
pub(crate) async fn apply_cluster_map(
    parts: &Parts,
    update: ballast_proto::node::ClusterMapUpdate,
) {
    assert!(commands::apply_cluster_map(parts, update).await.is_ok(), "the update is well-formed");
}

/// Follows whichever controller leads, starting with `attached` if the agent has just joined.
///
/// Returns only if the agent was retired or replaced, or is an old copy. No other refusal stops it: a controller that
/// has lost its state refuses everyone, and losing the controller must not stop I/O.
pub(crate) async fn follow_leader(
    parts: &Arc<Parts>,
    added: Arc<AddedDrives>,
    mut dialer: Dialer,
    mut attached: Option<LeaderLink>,
) -> AgentError {
    let mut reporter = Reporter::new(parts.clone());
    loop {
        let link = match attached.take() {
            Some(link) => Ok(link),
            None => tokio::select! {
                biased;
                link = dialer.attach() => link,
                never = reporter.record_unheard() => match never {},
            },
        };
        parts.cluster.leader.set_connected(link.is_ok());
        let detached = match link {
            Ok(link) => converse(parts, &added, &mut dialer, &mut reporter, link).await,
            Err(refusal) => Detached::Refused(refusal),
        };
        parts.cluster.leader.set_connected(false);
        match detached {
            Detached::Lost(cause) | Detached::Busy(cause) | Detached::Duplicate(cause) => {
                tracing::warn!(%cause, "lost the leader")
            }
            Detached::Refused(dismissal @ AgentError::Dismissed(_)) => return dismissal,
            Detached::Refused(refusal) => {
                tracing::error!("{refusal}; serving on from the stored cluster map");
                let _ = timeout(PAUSE_AFTER_REFUSAL, reporter.record_unheard()).await;
            }
        }
    }
}

async fn converse(
    parts: &Arc<Parts>,
    added: &Arc<AddedDrives>,
    dialer: &mut Dialer,
    reporter: &mut Reporter,
    link: LeaderLink,
) -> Detached {
    let LeaderLink { mut downlink, uplink, cluster_map } = link;
    let applied_sequence = match commands::apply_cluster_map(parts, cluster_map).await {
        Ok(sequence) => AtomicU64::new(sequence),
        Err(detached) => return detached,
    };
    let stop = CancellationToken::new();
    let questions = questions::Questions::new(parts, added, &uplink, &stop);

    // A command is never dropped half-way, so the two halves stop each other between steps.
    let obey = async {
        let _stop = stop.drop_guard_ref();
        while let Some(command) = stop.run_until_cancelled(downlink.next(dialer)).await {
            match command? {
                link::Command::ClusterMap(update) => {
                    let unhurried = update.unhurried;
                    applied_sequence.store(
                        commands::apply_cluster_map(parts, update).await?,
                        Ordering::Relaxed,
                    );
                    if unhurried {
                        continue;
                    }
                }
                link::Command::Assign(assignments) => commands::assign(parts, assignments)?,
                link::Command::Ask(question) => questions.begin(question),
                link::Command::Recall => {
                    return Err(Detached::Lost("the controller is rebuilding its state".into()));
                }
            }
            parts.cluster.leader.request_report();
        }
        Ok(())
    };
    let report = async {
        let _stop = stop.drop_guard_ref();
        let mut heard = report::Heard::default();
        loop {
            let began = Instant::now();
            let turn = uplink.turn().await;
            for message in reporter.report(&mut heard, applied_sequence.load(Ordering::Relaxed)) {
                if let Err(detached) = uplink.send(message).await {
                    return detached;
                }
            }
            drop(turn);
            tokio::time::sleep(MIN_REPORT_GAP).await;
            let _ =
                timeout_at(began + REPORT_INTERVAL, parts.cluster.leader.report_requested()).await;
        }
    };
    match tokio::join!(obey, stop.run_until_cancelled(report)) {
        (Err(detached), _) | (_, Some(detached)) => detached,
        (Ok(()), None) => Detached::Lost("the stream ended".into()),
    }
}
