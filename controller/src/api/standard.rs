//! gRPC's health and reflection services. Every controller answers them itself.

use ballast_proto::FILE_DESCRIPTOR_SET;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use tokio::sync::watch;
use tonic::service::Routes;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_server::{self, HealthServer};
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};
use tonic_reflection::server::{Builder, Error};

use super::Answer;
use crate::leader::Refusal;
use crate::server::access::{CALLS, Kind};
use crate::server::forward::{Route, readiness};

/// A question to reflection holds one name.
const MAX_QUESTION_BYTES: usize = 4 << 10;

pub(crate) fn standard_routes(route: watch::Receiver<Route>) -> Result<Routes, Error> {
    let v1 = reflection().build_v1()?.max_decoding_message_size(MAX_QUESTION_BYTES);
    let v1alpha = reflection().build_v1alpha()?.max_decoding_message_size(MAX_QUESTION_BYTES);
    Ok(Routes::new(HealthServer::new(Health(route))).add_service(v1).add_service(v1alpha).prepare())
}

/// The services that are not for agents alone.
fn public_services() -> Vec<&'static str> {
    let public = CALLS.iter().filter(|(_, kind)| !matches!(kind, Kind::Attach | Kind::Swap));
    let mut services: Vec<_> = public.filter_map(|(path, _)| path.split('/').nth(1)).collect();
    services.dedup();
    services
}

fn reflection() -> Builder<'static> {
    let sets = [
        FILE_DESCRIPTOR_SET,
        tonic_health::pb::FILE_DESCRIPTOR_SET,
        tonic_reflection::pb::v1::FILE_DESCRIPTOR_SET,
        tonic_reflection::pb::v1alpha::FILE_DESCRIPTOR_SET,
        // With these, a client can show the details of a failure.
        tonic_types::pb::FILE_DESCRIPTOR_SET,
    ];
    let builder = Builder::configure().include_reflection_service(false);
    let builder = sets.into_iter().fold(builder, Builder::register_encoded_file_descriptor_set);
    public_services().into_iter().fold(builder, Builder::with_service_name)
}

struct Health(watch::Receiver<Route>);

fn status(route: &watch::Receiver<Route>, service: &str) -> ServingStatus {
    if !service.is_empty() && !public_services().contains(&service) {
        ServingStatus::ServiceUnknown
    } else if readiness(route).is_ok() {
        ServingStatus::Serving
    } else {
        ServingStatus::NotServing
    }
}

#[tonic::async_trait]
impl health_server::Health for Health {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(&self, request: Request<HealthCheckRequest>) -> Answer<HealthCheckResponse> {
        let service = request.into_inner().service;
        match status(&self.0, &service) {
            ServingStatus::ServiceUnknown => Err(Refusal::missing("service", service).into()),
            status => Ok(Response::new(HealthCheckResponse { status: status.into() })),
        }
    }

    /// The stream ends with the controller.
    async fn watch(&self, request: Request<HealthCheckRequest>) -> Answer<Self::WatchStream> {
        let start = (self.0.clone(), request.into_inner().service, None);
        let changes = stream::unfold(start, |(mut route, service, told)| async move {
            loop {
                let status = status(&route, &service);
                if told != Some(status) {
                    let response = HealthCheckResponse { status: status.into() };
                    return Some((Ok(response), (route, service, Some(status))));
                }
                route.changed().await.ok()?;
            }
        });
        Ok(Response::new(changes.boxed()))
    }
}
