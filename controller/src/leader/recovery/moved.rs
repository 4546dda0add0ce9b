//! Volumes whose home was put into another node, while their owner is away.
//!
//! The page maps stayed with the owner, and only an operator knows whether the owner will return.

use ballast_model::ids::{DriveId, ReplicaId};
use ballast_model::name::Name;

use crate::leader::problems::VolumeSample;
use crate::state::intent::Intent;
use crate::state::observed::{Observations, Presence};

/// The home of a volume's only replica, if it is online and the replica's owner is not.
pub fn home(intent: &Intent, observations: &Observations, id: ReplicaId) -> Option<DriveId> {
    let replica = &intent.replicas()[&id];
    let has_moved = observations.presence(&replica.owner) == Presence::Offline
        && !intent.is_lost(id)
        && intent.siblings(id).next().is_none()
        && observations.drive(intent, replica.home[0]).is_some();
    has_moved.then(|| replica.home[0])
}

/// The summary and the remedy for the offline owner of such volumes. `home` is the first one's.
pub fn explain(node: &Name, volumes: &VolumeSample, home: &str) -> (String, String) {
    let summary = format!(
        "node {node} is offline, and has the page maps of {} of the volumes whose drive has moved \
         to another node, such as {} on {home}",
        volumes.count, volumes.names[0]
    );
    let remedy = format!(
        "start its agent again, or bring the volumes back with `ballast recover node {node}` and an \
         agent of that name on an empty data directory. If the node is gone for good, put its other \
         drives into nodes too, and then `ballast node retire {node}` brings the volumes back where \
         the drives are"
    );
    (summary, remedy)
}
