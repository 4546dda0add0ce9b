//! How a starting agent first meets the leader.

use ballast_model::ids::Epoch;
use ballast_proto::node as wire;

use super::{Dialer, LeaderLink};
use crate::cluster_map::{ClusterMap, Update};
use crate::error::AgentError;
use crate::store::{self, Change, Identity, Store};

/// What an agent tells the leader from its store.
pub(crate) fn hello(identity: &Identity, stored: Option<&ClusterMap>, epoch: Epoch) -> wire::Hello {
    let settings = stored.map(|cluster_map| &cluster_map.settings);
    wire::Hello {
        node: identity.node.to_string(),
        agent_id: identity.agent.to_string(),
        cluster_id: settings.map(|it| it.cluster.to_string()).unwrap_or_default(),
        cluster_map_revision: settings.map_or(0, |it| it.revision),
        cluster_map_run: settings.map_or(0, |it| it.run),
        format: store::FORMAT,
        highest_epoch: epoch.0,
        ..Default::default()
    }
}

/// Gives a leader the chance to refuse an old copy before it serves. If one admits the agent, its
/// word on the drives replaces the stored one, so that none is started which is another's by now.
pub(crate) async fn rejoin(
    dialer: &mut Dialer,
    mut cluster_map: ClusterMap,
) -> Result<(ClusterMap, Option<LeaderLink>), AgentError> {
    let attached = dialer.attach_before_serving().await?;
    let latest =
        attached.as_ref().map(|it| Update::try_from(&it.cluster_map).and_then(ClusterMap::new));
    if let Some(Ok(latest)) = latest {
        cluster_map.drives = latest.drives;
    }
    Ok((cluster_map, attached))
}

/// Makes a new agent a member of the controller's cluster.
pub(crate) async fn join(
    dialer: &mut Dialer,
    store: &Store,
    identity: &mut Identity,
) -> Result<(ClusterMap, LeaderLink), AgentError> {
    let attached = dialer.attach().await?;
    let cluster_map = Update::try_from(&attached.cluster_map)
        .and_then(ClusterMap::new)
        .map_err(|error| AgentError::Refused(format!("its cluster map is malformed: {error}")))?;
    // This agent has reported nothing yet, so a drive under its name is an earlier agent's.
    identity.took_name_over = cluster_map.drives.values().any(|drive| drive.node == identity.node);
    let listed = Change::ClusterMap(Box::new(attached.cluster_map.clone()));
    store.commit(vec![Change::Identity(identity.clone()), listed]).await;
    dialer.set_cluster(cluster_map.settings.cluster);
    Ok((cluster_map, attached))
}
