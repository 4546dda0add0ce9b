//! Who is connected to which volume through which node, as the online agents last reported.

use std::collections::{BTreeSet, HashMap};

use ballast_model::ids::VolumeId;
use ballast_model::name::Name;

use crate::wire::Connection;

#[derive(Default)]
pub(crate) struct Connections {
    nodes: HashMap<Name, Reported>,
    /// The nodes through which each volume has a connection.
    gateways: HashMap<VolumeId, BTreeSet<Name>>,
}

/// What a node has said on its present stream.
#[derive(Default)]
struct Reported {
    reports: u64,
    /// In order of volume. `None` from an agent that is too old to say.
    connections: Option<Vec<Connection>>,
}

impl Connections {
    /// Takes in a report, which has the connections only if they have changed.
    pub(super) fn note_report(&mut self, node: &Name, changed: Option<Vec<Connection>>) {
        let reports = self.reports(node).unwrap_or(0) + 1;
        if let Some(mut connections) = changed {
            self.forget(node);
            connections.sort_by_key(|it| (it.volume, it.opened));
            for connection in &connections {
                self.gateways.entry(connection.volume).or_default().insert(node.clone());
            }
            self.nodes.entry(node.clone()).or_default().connections = Some(connections);
        }
        self.nodes.entry(node.clone()).or_default().reports = reports;
    }

    /// Forgets what a node said on a stream that has ended.
    pub(super) fn forget(&mut self, node: &Name) {
        let connections = self.nodes.remove(node).and_then(|it| it.connections);
        for Connection { volume, .. } in connections.into_iter().flatten() {
            if let Some(gateways) = self.gateways.get_mut(&volume)
                && gateways.remove(node)
                && gateways.is_empty()
            {
                self.gateways.remove(&volume);
            }
        }
    }

    /// How many reports a node has sent on its stream. `None` unless it is online.
    pub fn reports(&self, node: &Name) -> Option<u64> {
        self.nodes.get(node).map(|it| it.reports)
    }

    /// `None` if the node is not online, or its agent is too old to say.
    pub fn through(&self, node: &Name) -> Option<&[Connection]> {
        self.nodes.get(node)?.connections.as_deref()
    }

    /// A volume's connections, in order of node.
    pub fn to(&self, volume: VolumeId) -> impl Iterator<Item = (&Name, &Connection)> {
        self.gateways.get(&volume).into_iter().flatten().flat_map(move |node| {
            let all = self.through(node).unwrap_or_default();
            let from_first = &all[all.partition_point(|it| it.volume < volume)..];
            from_first.iter().take_while(move |it| it.volume == volume).map(move |it| (node, it))
        })
    }
}
