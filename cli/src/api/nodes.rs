//! The calls that list, drain and hold nodes.

use std::time::Duration;

use anyhow::Result;
use ballast_model::name::Name;
use ballast_proto::v1;

use super::{Api, present, texts};
use crate::view::drive::Drive;
use crate::view::node::{NodeUsage, StopCheck};

impl Api {
    pub async fn nodes(&self) -> Result<Vec<NodeUsage>> {
        Ok(self.client.all_nodes(Default::default(), None).await?)
    }

    pub async fn node(&self, name: &Name) -> Result<NodeUsage> {
        present(self.client.get_node(v1::GetNodeRequest { name: name.to_string() }).await?.node)
    }

    pub async fn draining_drives_of(&self, node: &Name) -> Result<Vec<Drive>> {
        let (node, draining) = (node.to_string(), Some(true));
        let request = v1::ListDrivesRequest { node, draining, ..Default::default() };
        Ok(self.client.all_drives(request, None).await?)
    }

    pub async fn drain_node(&self, name: &Name) -> Result<NodeUsage> {
        present(self.client.drain_node(v1::DrainNodeRequest { name: name.to_string() }).await?.node)
    }

    pub async fn undrain_node(&self, name: &Name) -> Result<NodeUsage> {
        let request = v1::UndrainNodeRequest { name: name.to_string() };
        present(self.client.undrain_node(request).await?.node)
    }

    pub async fn hold_node(&self, name: &Name, time: Duration) -> Result<NodeUsage> {
        let request = v1::HoldNodeRequest { name: name.to_string(), seconds: time.as_secs_f64() };
        present(self.client.hold_node(request).await?.node)
    }

    pub async fn check_stop(&self, names: &[Name], allow_clients: bool) -> Result<StopCheck> {
        let request = v1::CheckStopRequest { names: texts(names), allow_clients };
        Ok(self.client.check_stop(request).await?.into())
    }
}
