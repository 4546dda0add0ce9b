//! Volumes whose home was put into another node, while their owner is away.
//!
//! The page maps stayed with the owner, and only an operator knows whether the owner will return.

use std::collections::BTreeMap;

use crate::state::intent::Intent;
use crate::state::observed::{Observations, Presence};

/// A problem for each offline node that owns such volumes.
pub fn problems(intent: &Intent, observations: &Observations) -> impl Iterator<Item = String> {
    let is_offline = |node| observations.presence(node) == Presence::Offline;
    let mut waiting = BTreeMap::new();
    if intent.members().any(|(node, _)| is_offline(node)) {
        for id in intent.living_replicas().filter(|&id| intent.siblings(id).count() == 0) {
            let volume = &intent.replicas()[&id];
            let home = volume.home[0];
            if is_offline(&volume.owner)
                && !intent.is_lost(id)
                && observations.drive(intent, home).is_some()
            {
                waiting.entry(&volume.owner).or_insert((home, &volume.name, 0)).2 += 1;
            }
        }
    }
    waiting.into_iter().map(|(node, (home, name, volumes))| {
        format!(
            "node {node} is offline, and has the page maps of {volumes} of the volumes whose drive \
             has moved to another node, such as {name} on {}. Start its agent again, or bring the \
             volumes back with `ballast recover node {node}` and an agent of that name on an empty \
             data directory. If the node is gone for good, put its other drives into nodes too, and \
             then `ballast node retire {node}` brings the volumes back where the drives are",
            intent.drive_name(home)
        )
    })
}
