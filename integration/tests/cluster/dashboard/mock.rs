//! A controller's read-only calls over real gRPC, answered from a [`World`] that a test makes up.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};

use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::http::{HeaderMap, Response, Uri};
use ballast_integration::Sandbox;
use ballast_proto::v1;
use http_body_util::{BodyExt, Full};
use prost::Message;
use tokio::runtime::Runtime;
use tonic::Status;

use super::world::World;

const PAGE_ITEMS: usize = 1_000;
/// The flag and the length before each gRPC message.
const PREFIX_BYTES: usize = 5;

/// What the mock says, and what it has been asked.
#[derive(Default)]
pub struct Script {
    pub world: World,
    /// What every call gets in place of its answer.
    pub failure: Option<Status>,
    /// Calls are never answered.
    pub hangs: bool,
    /// How often each method has been called.
    pub calls: BTreeMap<String, usize>,
}

/// It serves until it is dropped.
pub struct Mock {
    pub address: SocketAddr,
    script: Arc<Mutex<Script>>,
    _runtime: Runtime,
}

impl Mock {
    pub fn start(sandbox: &Sandbox, world: World) -> Self {
        let runtime = Runtime::new().expect("a runtime");
        let listener = runtime.block_on(tokio::net::TcpListener::bind((sandbox.host(), 0)));
        let listener = listener.expect("a free port");
        let address = listener.local_addr().expect("an address");
        let script = Arc::new(Mutex::new(Script { world, ..Script::default() }));
        let routes = axum::Router::new().fallback(serve).with_state(script.clone());
        runtime.spawn(async { axum::serve(listener, routes).await });
        Self { address, script, _runtime: runtime }
    }

    pub fn script(&self) -> MutexGuard<'_, Script> {
        self.script.lock().expect("the script")
    }

    pub fn calls(&self, method: &str) -> usize {
        self.script().calls.get(method).copied().unwrap_or(0)
    }
}

async fn serve(State(script): State<Arc<Mutex<Script>>>, uri: Uri, body: Bytes) -> Response<Body> {
    let method = uri.path().rsplit('/').next().expect("a method");
    let outcome = {
        let mut script = script.lock().expect("the script");
        *script.calls.entry(method.to_owned()).or_default() += 1;
        let answered = || answer(&script.world, method, &body[PREFIX_BYTES..]);
        (!script.hangs).then(|| script.failure.clone().map_or_else(answered, Err))
    };
    let message = match outcome {
        Some(Ok(message)) => message,
        Some(Err(status)) => return status.into_http(),
        None => std::future::pending().await,
    };
    let framed = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
    let mut trailers = HeaderMap::new();
    trailers.insert("grpc-status", 0.into());
    let body = Full::new(Bytes::from(framed)).with_trailers(async { Some(Ok(trailers)) });
    let response = Response::builder().header("content-type", "application/grpc");
    response.body(Body::new(body)).expect("a response")
}

fn answer(world: &World, method: &str, request: &[u8]) -> Result<Vec<u8>, Status> {
    let volume = |name: &str| {
        let found = world.volumes.iter().find(|volume| volume.name == name);
        found.ok_or_else(|| Status::not_found(format!("there is no volume {name}")))
    };
    Ok(match method {
        "GetPolicy" => v1::GetPolicyResponse::default().encode_to_vec(),
        "GetStatus" => v1::GetStatusResponse {
            drives: page(&world.drives, "", 0).0,
            volumes: page(&world.volumes, "", 0).0,
            drive_count: world.drives.len() as u32,
            volume_count: world.volumes.len() as u32,
            ..world.status.clone()
        }
        .encode_to_vec(),
        "GetLoadHistory" => {
            v1::GetLoadHistoryResponse { samples: world.history.clone() }.encode_to_vec()
        }
        "ListDrives" => {
            let asked: v1::ListDrivesRequest = decode(request);
            let (drives, next_page_token) = page(&world.drives, &asked.page_token, asked.page_size);
            v1::ListDrivesResponse { drives, next_page_token }.encode_to_vec()
        }
        "ListVolumes" => {
            let asked: v1::ListVolumesRequest = decode(request);
            let (volumes, next_page_token) =
                page(&world.volumes, &asked.page_token, asked.page_size);
            v1::ListVolumesResponse { volumes, next_page_token }.encode_to_vec()
        }
        "GetVolume" => {
            let volume = Some(volume(&decode::<v1::GetVolumeRequest>(request).name)?.clone());
            v1::GetVolumeResponse { volume }.encode_to_vec()
        }
        "GetVolumeHeat" => {
            let asked: v1::GetVolumeHeatRequest = decode(request);
            super::world::heat(volume(&asked.name)?, asked.max_ranges).encode_to_vec()
        }
        "ListJobs" => {
            let asked: v1::ListJobsRequest = decode(request);
            let wanted =
                |job: &&v1::Job| asked.states.is_empty() || asked.states.contains(&job.state);
            let jobs: Vec<_> = world.jobs.iter().filter(wanted).cloned().collect();
            let (jobs, next_page_token) = page(&jobs, &asked.page_token, asked.page_size);
            v1::ListJobsResponse { jobs, next_page_token }.encode_to_vec()
        }
        "ListPlans" => {
            let asked: v1::ListPlansRequest = decode(request);
            let (plans, next_page_token) = page(&world.plans, &asked.page_token, asked.page_size);
            v1::ListPlansResponse { plans, next_page_token, ..Default::default() }.encode_to_vec()
        }
        "GetPlan" => {
            let id = decode::<v1::GetPlanRequest>(request).id;
            let found = world.plans.iter().find(|plan| plan.id == id).cloned();
            let plan = found.ok_or_else(|| Status::not_found(format!("there is no plan {id}")))?;
            v1::GetPlanResponse { plan: Some(plan) }.encode_to_vec()
        }
        _ => return Err(Status::unimplemented(method)),
    })
}

fn decode<M: Message + Default>(request: &[u8]) -> M {
    M::decode(request).expect("a request")
}

fn page<T: Clone>(all: &[T], token: &str, size: u32) -> (Vec<T>, String) {
    let start = token.parse().unwrap_or(0);
    let end = all.len().min(start + if size == 0 { PAGE_ITEMS } else { size as usize });
    (all[start..end].to_vec(), if end < all.len() { end.to_string() } else { String::new() })
}
