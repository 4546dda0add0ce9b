//! What a controller's own configuration decides about the cluster that it leads.

use ballast_model::history::{History, Mark};
use ballast_model::ids::{ClusterId, JobId, PlanId};

use crate::Config;
use crate::host;
use crate::state::intent::ClusterRecord;

/// The cluster's record with this controller's configuration applied.
pub(super) fn configured_cluster(stored: Option<&ClusterRecord>, config: &Config) -> ClusterRecord {
    let mut cluster = stored.cloned().unwrap_or_else(|| ClusterRecord {
        first_write_tier: None,
        tls: None,
        former_authorities: Vec::new(),
        id: ClusterId::from_u128(host::random()),
        page_size: config.page_size.unwrap_or_default(),
        policy: config.policy.clone().unwrap_or_default(),
        mode_set_by_operator: false,
        last_plan: PlanId(0),
        last_job: JobId(0),
        epoch_base: 0,
        cluster_map_revision: 0,
        history: History::default(),
    });
    // This migrates a store of format 1, whose revisions all count as those of run 0.
    if cluster.history == History::default() {
        cluster.history.advance(Mark { run: 0, step: cluster.cluster_map_revision });
    }
    match config.mode {
        Some(mode) if !cluster.mode_set_by_operator => cluster.policy.mode = mode,
        Some(mode) if mode != cluster.policy.mode => tracing::warn!(
            "the mode stays {}, as an operator set it; the configured mode, {mode}, is ignored",
            cluster.policy.mode
        ),
        _ => {}
    }
    cluster
}
