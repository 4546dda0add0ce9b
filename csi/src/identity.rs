//! CSI's identity service, which is the same in every part of the driver.

use tonic::{Request, Response, Status};

use crate::spec;
use crate::spec::plugin_capability::{Service, Type, VolumeExpansion, service, volume_expansion};

const DRIVER_NAME: &str = "csi.ballast.io";

pub type Answer<T> = Result<Response<T>, Status>;

pub struct Identity;

#[tonic::async_trait]
impl spec::identity_server::Identity for Identity {
    async fn get_plugin_info(
        &self,
        _: Request<spec::GetPluginInfoRequest>,
    ) -> Answer<spec::GetPluginInfoResponse> {
        Ok(Response::new(spec::GetPluginInfoResponse {
            name: DRIVER_NAME.to_owned(),
            vendor_version: env!("CARGO_PKG_VERSION").to_owned(),
        }))
    }

    async fn get_plugin_capabilities(
        &self,
        _: Request<spec::GetPluginCapabilitiesRequest>,
    ) -> Answer<spec::GetPluginCapabilitiesResponse> {
        let service = |kind: service::Type| Type::Service(Service { r#type: kind.into() });
        let capabilities = [
            service(service::Type::ControllerService),
            // No volume is constrained, but only with this is the driver told a pod's node.
            service(service::Type::VolumeAccessibilityConstraints),
            Type::VolumeExpansion(VolumeExpansion {
                r#type: volume_expansion::Type::Online.into(),
            }),
        ];
        let capabilities = capabilities.map(|kind| spec::PluginCapability { r#type: Some(kind) });
        Ok(Response::new(spec::GetPluginCapabilitiesResponse { capabilities: capabilities.into() }))
    }

    /// A failed probe restarts the driver, which would not bring an agent or a controller back.
    async fn probe(&self, _: Request<spec::ProbeRequest>) -> Answer<spec::ProbeResponse> {
        Ok(Response::new(spec::ProbeResponse { ready: Some(true) }))
    }
}
