//! The gRPC services. They check what a call says, hand it to the leader as an event, and show
//! the result. They decide nothing about the cluster.

mod added_drives;
mod check;
mod clients;
mod cluster;
mod drives;
pub(crate) mod error;
mod export;
mod heat;
mod holds;
mod jobs;
mod maintenance;
mod node;
mod plans;
mod problems;
mod recovery;
mod replicas;
mod snapshots;
mod space;
mod standard;
mod volume_view;
mod volumes;
mod watch;
mod watch_cache;
mod what_if;

use std::collections::HashSet;
use std::fmt::{Debug, Display};
use std::str::FromStr;
use std::time::Duration;

use ballast_model::name::{DriveName, Name};
use ballast_proto::v1;
use tokio::time::{Instant, sleep};
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use self::error::bad_field;
#[cfg(test)]
pub(crate) use self::node::MAX_WHOLE_CLUSTER_MAPS;
use self::snapshots::Snapshots;
pub use self::snapshots::compute_plan;
pub(crate) use self::standard::standard_routes;
pub(crate) use self::watch_cache::WatchCache;
pub use self::what_if::what_if;
use crate::leader::{Event, Handle, OnMissingReports, Refusal, Reply};
use crate::server::access::{Call, Kind};
use crate::state::observed::traffic::Traffic;

const DEFAULT_PAGE_ITEMS: usize = 100;
const MAX_PAGE_ITEMS: usize = 1_000;
/// A page ends early at this size, so that it fits the 4 MiB that clients accept by default.
const MAX_PAGE_BYTES: usize = 1024 * 1024;
/// A page also ends once a filter has been tried on this many, so that the leader is soon free.
const MAX_EXAMINED_ITEMS: usize = 20_000;
/// How long a call waits for agents' first reports.
const REPORT_WAIT: Duration = Duration::from_secs(5);
const REPORT_POLL: Duration = Duration::from_millis(50);

type Answer<T> = Result<Response<T>, Status>;

/// Implements every service that needs no limits of its own.
struct Api;

pub(crate) fn routes() -> Routes {
    Routes::new(node::NodeService::default())
        .add_service(v1::cluster_service_server::ClusterServiceServer::new(Api))
        .add_service(v1::drive_service_server::DriveServiceServer::new(Api))
        .add_service(v1::job_service_server::JobServiceServer::new(Api))
        .add_service(v1::maintenance_service_server::MaintenanceServiceServer::new(Api))
        .add_service(v1::plan_service_server::PlanServiceServer::new(Api))
        .add_service(v1::recovery_service_server::RecoveryServiceServer::new(Api))
        .add_service(v1::snapshot_service_server::SnapshotServiceServer::new(Snapshots::default()))
        .add_service(v1::volume_service_server::VolumeServiceServer::new(Api))
        .add_service(v1::watch_service_server::WatchServiceServer::new(Api))
        .prepare()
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

/// The name of a call's volume, and a leader that reaches no later volume of that name.
fn bind_volume(leader: Handle, name: &str, id: &str) -> Result<(Handle, Name), Status> {
    let name: Name = parse("name", name)?;
    Ok((leader.bound_to_volume(name.clone(), parse_optional("id", id)?), name))
}

/// The same for a drive.
fn bind_drive(leader: Handle, name: &str, id: &str) -> Result<(Handle, DriveName), Status> {
    let name: DriveName = parse("name", name)?;
    Ok((leader.bound_to_drive(name.clone(), parse_optional("id", id)?), name))
}

/// Asks the leader, giving agents that have only just started a moment to report.
async fn ask_after_reports<T>(
    leader: &Handle,
    event: impl Fn(OnMissingReports, Reply<T>) -> Event,
) -> Result<T, Refusal> {
    let deadline = Instant::now() + REPORT_WAIT;
    while Instant::now() < deadline {
        match leader.ask_in_turn(|reply| event(OnMissingReports::Wait, reply)).await {
            Err(Refusal::TooEarly(_)) => sleep(REPORT_POLL).await,
            outcome => return outcome,
        }
    }
    leader.ask_in_turn(|reply| event(OnMissingReports::Decide, reply)).await
}

/// `field` is where the request has `text`.
fn parse<T: FromStr<Err: Display>>(field: &str, text: &str) -> Result<T, Status> {
    text.parse().map_err(|error: T::Err| bad_field(field, error))
}

fn parse_optional<T: FromStr<Err: Display>>(field: &str, text: &str) -> Result<Option<T>, Status> {
    (!text.is_empty()).then(|| parse(field, text)).transpose()
}

fn parse_all<T: FromStr<Err: Display>>(
    field: &str,
    what: &str,
    texts: &[String],
    most: usize,
) -> Result<Vec<T>, Status> {
    if texts.len() > most {
        return Err(bad_field(field, format!("give at most {most} {what}")));
    }
    texts.iter().map(|text| parse(field, text)).collect()
}

/// The key of the last item on the page before.
fn parse_token<T: FromStr>(token: &str) -> Result<Option<T>, Status> {
    let bad = |_| bad_field("page_token", "the page token is not one that this list gave out");
    (!token.is_empty()).then(|| token.parse().map_err(bad)).transpose()
}

/// A filter on an enum. An empty one allows any value.
#[derive(Default)]
struct AnyOf(HashSet<i32>);

impl AnyOf {
    fn new(values: &[i32]) -> Self {
        Self(values.iter().copied().collect())
    }

    fn allows(&self, value: impl Into<i32>) -> bool {
        self.0.is_empty() || self.0.contains(&value.into())
    }
}

/// The first page of the `items` that `show` does not pass over, and the token of the next.
fn page<K: Display, T, M: prost::Message>(
    items: impl Iterator<Item = (K, T)>,
    page_size: u32,
    show: impl Fn(&K, T) -> Option<M>,
) -> (Vec<M>, String) {
    let most = match page_size as usize {
        0 => DEFAULT_PAGE_ITEMS,
        asked => asked.min(MAX_PAGE_ITEMS),
    };
    let (mut items, mut page, mut bytes) = ((1..).zip(items).peekable(), Vec::new(), 0);
    while let Some((examined, (key, item))) = items.next() {
        if let Some(message) = show(&key, item) {
            bytes += message.encoded_len();
            page.push(message);
        }
        let is_full =
            page.len() >= most || bytes >= MAX_PAGE_BYTES || examined >= MAX_EXAMINED_ITEMS;
        if is_full && items.peek().is_some() {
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
        flushes_per_second: per_second.load.flushes,
        mean_response_seconds: per_second.mean_response_seconds(),
    }
}
