//! The open connections of NBD clients.

use ballast_proto::v1;
use serde::Serialize;

use super::{given, time};
use crate::output::{Row, View};

/// One open connection to a volume.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Client {
    pub volume: String,
    pub node: String,
    pub address: Option<String>,
    pub process_id: Option<u32>,
    pub identity: Option<String>,
    pub open_time: Option<String>,
}

/// The open connections that a change would harm.
#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct AffectedClients {
    pub clients: Vec<Client>,
    pub client_count: u32,
    pub unreported_nodes: Vec<String>,
}

impl From<v1::ClientConnection> for Client {
    fn from(connection: v1::ClientConnection) -> Self {
        Self {
            volume: connection.volume,
            node: connection.node,
            address: given(connection.address),
            process_id: Some(connection.process_id).filter(|&id| id != 0),
            identity: given(connection.identity),
            open_time: time(connection.open_time),
        }
    }
}

impl From<Option<v1::AffectedClients>> for AffectedClients {
    fn from(affected: Option<v1::AffectedClients>) -> Self {
        let v1::AffectedClients { connections, count, unreported_nodes } =
            affected.unwrap_or_default();
        let clients = connections.into_iter().map(Into::into).collect();
        Self { clients, client_count: count, unreported_nodes }
    }
}

impl Row for Client {
    const NONE: &str = "No client is connected.";
    const HEADER: &[&str] = &["CLIENT", "IDENTITY", "VOLUME", "THROUGH", "SINCE"];

    fn cells(&self) -> Vec<String> {
        let process = self.process_id.map(|id| format!("process {id}"));
        vec![
            self.address.clone().or(process).unwrap_or_else(|| "Unix socket".to_owned()),
            self.identity.as_deref().unwrap_or("-").to_owned(),
            self.volume.clone(),
            self.node.clone(),
            self.open_time.clone().unwrap_or_default(),
        ]
    }
}

/// A table of the first of `count` connections. `None` if there are none.
pub fn list(clients: &Vec<Client>, count: u32) -> Option<String> {
    let more = match (count as usize).saturating_sub(clients.len()) {
        0 => String::new(),
        omitted => format!("\n{omitted} more connections are not listed."),
    };
    (!clients.is_empty()).then(|| clients.text() + &more)
}

impl AffectedClients {
    /// The lines that name them, each with its line end. Empty if there are none.
    pub fn text(&self) -> String {
        let open = list(&self.clients, self.client_count);
        let open = open.map(|table| format!("This affects these open connections:\n{table}\n"));
        let unreported = self.unreported_nodes.iter().map(|node| {
            format!("The agent of {node} is too old to report its clients, and may have some.\n")
        });
        open.into_iter().chain(unreported).collect()
    }

    /// What follows the command that confirms a change.
    pub fn caveat(&self) -> &'static str {
        match self.client_count == 0 && self.unreported_nodes.is_empty() {
            true => "",
            false => " Disconnect the clients first, or add --force.",
        }
    }
}
