//! The gRPC services. They check what a call says, hand it to the leader as an event, and show
//! the result. They hold no state and decide nothing about the cluster.

mod check;
mod cluster;
mod drives;
mod export;
mod jobs;
mod node;
mod plans;
mod recovery;
mod snapshots;
mod volumes;

use std::fmt::{Debug, Display};
use std::str::FromStr;
use std::time::Duration;

use ballast_proto::node::node_service_server::NodeServiceServer;
use ballast_proto::v1;
use tokio::time::{Instant, sleep};
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use self::snapshots::Snapshots;
pub use self::snapshots::compute_plan;
use crate::access::{Call, Kind};
use crate::leader::{Event, Handle, Patience, Refusal, Reply};
use crate::observation::Traffic;
use crate::store::StoreError;

const DEFAULT_PAGE_ITEMS: usize = 100;
const MAX_PAGE_ITEMS: usize = 1_000;
/// A page ends early at this size, so that it fits the 4 MiB that clients accept by default.
const MAX_PAGE_BYTES: usize = 1024 * 1024;
/// How long a call waits for agents' first reports.
const REPORT_WAIT: Duration = Duration::from_secs(5);
const REPORT_POLL: Duration = Duration::from_millis(50);

type Answer<T> = Result<Response<T>, Status>;

/// Implements every service that needs no limits of its own.
struct Api;

pub(crate) fn routes() -> Routes {
    Routes::new(NodeServiceServer::new(Api))
        .add_service(v1::cluster_service_server::ClusterServiceServer::new(Api))
        .add_service(v1::drive_service_server::DriveServiceServer::new(Api))
        .add_service(v1::job_service_server::JobServiceServer::new(Api))
        .add_service(v1::plan_service_server::PlanServiceServer::new(Api))
        .add_service(v1::recovery_service_server::RecoveryServiceServer::new(Api))
        .add_service(v1::snapshot_service_server::SnapshotServiceServer::new(Snapshots::default()))
        .add_service(v1::volume_service_server::VolumeServiceServer::new(Api))
        .prepare()
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        let message = refusal.to_string();
        match refusal {
            Refusal::Invalid(_) => Self::invalid_argument(message),
            Refusal::NotFound(_) => Self::not_found(message),
            Refusal::Exists(_) => Self::already_exists(message),
            Refusal::Conflict(_) => Self::failed_precondition(message),
            Refusal::Dismissed(_) => Self::aborted(message),
            Refusal::Internal(_) => Self::internal(message),
            Refusal::Store(StoreError::Full) => Self::resource_exhausted(message),
            Refusal::Unavailable(_)
            | Refusal::TooEarly(_)
            | Refusal::Store(_)
            | Refusal::SteppedDown => Self::unavailable(message),
        }
    }
}

/// The leader that the forwarder chose for a call, and the call's message.
///
/// A change is logged here, before it is tried, since its caller may not wait for the outcome.
fn open<T: Debug>(request: Request<T>) -> Result<(Handle, T), Status> {
    let (_, mut extensions, message) = request.into_parts();
    if let Some(Call { kind: Some(Kind::Change), by, path }) = extensions.get() {
        tracing::info!(target: "audit", %by, call = path, request = ?message, "a change is asked for");
    }
    Ok((extensions.remove().ok_or(Refusal::SteppedDown)?, message))
}

/// Asks the leader, giving agents that have only just started a moment to report.
async fn ask_patiently<T>(
    leader: &Handle,
    event: impl Fn(Patience, Reply<T>) -> Event,
) -> Result<T, Refusal> {
    let deadline = Instant::now() + REPORT_WAIT;
    while Instant::now() < deadline {
        match leader.ask(|reply| event(Patience::Wait, reply)).await {
            Err(Refusal::TooEarly(_)) => sleep(REPORT_POLL).await,
            outcome => return outcome,
        }
    }
    leader.ask(|reply| event(Patience::Decide, reply)).await
}

fn parse<T: FromStr<Err: Display>>(text: &str) -> Result<T, Status> {
    text.parse().map_err(|error: T::Err| Status::invalid_argument(error.to_string()))
}

fn parse_all<T: FromStr<Err: Display>>(
    what: &str,
    texts: &[String],
    most: usize,
) -> Result<Vec<T>, Status> {
    if texts.len() > most {
        return Err(Status::invalid_argument(format!("give at most {most} {what}")));
    }
    texts.iter().map(|text| parse(text)).collect()
}

/// The key of the last item on the page before.
fn parse_token<T: FromStr>(token: &str) -> Result<Option<T>, Status> {
    let bad = |_| Status::invalid_argument("the page token is not one that this list gave out");
    (!token.is_empty()).then(|| token.parse().map_err(bad)).transpose()
}

/// The first page of `items`, and the token of the next.
fn page<K: Display, T, M: prost::Message>(
    items: impl Iterator<Item = (K, T)>,
    page_size: u32,
    show: impl Fn(&K, T) -> M,
) -> (Vec<M>, String) {
    let most = match page_size as usize {
        0 => DEFAULT_PAGE_ITEMS,
        asked => asked.min(MAX_PAGE_ITEMS),
    };
    let (mut items, mut page, mut bytes) = (items.peekable(), Vec::new(), 0);
    while let Some((key, item)) = items.next() {
        let message = show(&key, item);
        bytes += message.encoded_len();
        page.push(message);
        if (page.len() >= most || bytes >= MAX_PAGE_BYTES) && items.peek().is_some() {
            return (page, key.to_string());
        }
    }
    (page, String::new())
}

fn show_load(per_second: Traffic) -> v1::Load {
    v1::Load {
        reads_per_second: per_second.load.reads,
        writes_per_second: per_second.load.writes,
        read_bytes_per_second: per_second.load.read_bytes,
        write_bytes_per_second: per_second.load.write_bytes,
        mean_response_seconds: per_second.mean_response_seconds(),
    }
}
