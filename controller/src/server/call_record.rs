//! The span, the count and the deadline of one call. Every call gets a status, also one that is
//! dropped because its caller has hung up.
//!
//! The span follows OpenTelemetry's conventions for gRPC servers.

use std::sync::Arc;
use std::time::Duration;

use ballast_telemetry::{Attributes, context};
use ballast_tls::grpc::Caller;
use tokio::time::{Instant, timeout_at};
use tonic::codegen::http::HeaderMap;
use tonic::codegen::http::request::Parts;
use tonic::{Code, Status};
use tracing::field::Empty;
use tracing::{Instrument, Span};

use super::access::{Kind, Peer};
use super::forward::FORWARDED;
use super::guard::STANDARD_PREFIX;
use crate::metrics::{CODES, Metrics};

/// The codes that are the server's fault. The others are the caller's, or no fault at all.
const ERRORS: [Code; 6] = [
    Code::Unknown,
    Code::DeadlineExceeded,
    Code::Unimplemented,
    Code::Internal,
    Code::Unavailable,
    Code::DataLoss,
];

/// A caller's timer starts before its request arrives, so it hangs up up to this much earlier than
/// the deadline that is counted here.
const TRANSIT: Duration = Duration::from_millis(250);

/// It ends the span and counts the call when it is dropped.
pub(super) struct CallRecord {
    span: Span,
    path: String,
    metrics: Arc<Metrics>,
    began: Instant,
    timeout: Option<Duration>,
    /// `None` until the call is answered.
    status: Option<Status>,
}

impl CallRecord {
    pub fn open(head: &mut Parts, metrics: Arc<Metrics>) -> Self {
        let (path, timeout) = (head.uri.path().to_owned(), timeout_of(&head.headers));
        Self { span: open_span(head), path, metrics, began: Instant::now(), timeout, status: None }
    }

    /// Runs the call within its span, for as long as its caller allows.
    pub async fn within_deadline<T>(
        &self,
        call: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Status> {
        let call = call.instrument(self.span.clone());
        let Some(timeout) = self.timeout else { return call.await };
        timeout_at(self.began + timeout, call).await.unwrap_or_else(|_| Err(late(timeout)))
    }

    pub fn note_answer(&mut self, failure: Option<Status>) {
        self.status = Some(failure.unwrap_or_else(|| Status::ok("")));
    }

    fn status_of_hang_up(&self) -> Status {
        match self.timeout {
            Some(timeout) if self.began.elapsed() + TRANSIT.min(timeout / 2) >= timeout => {
                late(timeout)
            }
            _ => Status::cancelled("the caller hung up"),
        }
    }
}

impl Drop for CallRecord {
    fn drop(&mut self) {
        let status = self.status.take().unwrap_or_else(|| self.status_of_hang_up());
        let (code, span) = (status.code(), &self.span);
        self.metrics.count_call(&self.path, code);
        span.set("rpc.response.status_code", CODES[code as usize]);
        span.set("rpc.grpc.status_code", code as i64);
        if ERRORS.contains(&code) {
            span.set("error.type", CODES[code as usize]);
            let cause = Some(status.message()).filter(|it| !it.is_empty());
            span.record("otel.status_description", cause.unwrap_or(code.description()));
        }
    }
}

fn late(timeout: Duration) -> Status {
    Status::deadline_exceeded(format!(
        "the call passed its deadline of {timeout:?}, and may have taken effect"
    ))
}

/// gRPC's `grpc-timeout`: up to eight digits and a unit. tonic keeps its own reader private.
fn timeout_of(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get("grpc-timeout")?.to_str().ok().filter(|text| text.len() <= 9)?;
    let (digits, unit) = text.split_at(text.len().checked_sub(1)?);
    let unit = match unit {
        "H" => Duration::from_hours(1),
        "M" => Duration::from_mins(1),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    Some(unit * digits.parse::<u32>().ok()?)
}

/// Continues the caller's trace, and leaves the headers so that the leader continues this span.
///
/// Probes, and the dashboard's and reconcilers' own reads, come every few seconds for ever. They
/// would bury every other trace, so they begin none.
fn open_span(head: &mut Parts) -> Span {
    let (path, kind) = (head.uri.path(), Kind::of(head.uri.path()));
    let is_own = head.extensions.get::<Peer>().is_some() || head.headers.contains_key(FORWARDED);
    let is_routine = path.starts_with(STANDARD_PREFIX)
        || (is_own && matches!(kind, Some(Kind::Read | Kind::Watch)));
    if is_routine && !head.headers.contains_key("traceparent") {
        return Span::none();
    }
    // A caller may send any path, and must not make up names of spans with it.
    let called = path.trim_start_matches('/');
    let method = kind.map(|_| called);
    let span = tracing::info_span!(
        parent: None,
        "rpc",
        otel.name = method.unwrap_or("grpc"),
        otel.kind = "server",
        otel.status_description = Empty,
    );
    span.set("rpc.system.name", "grpc");
    span.set("rpc.method", method.unwrap_or("_OTHER").to_owned());
    // Backends that know only the conventions up to 1.37 read `rpc.system`, `rpc.service` and
    // `rpc.grpc.status_code`.
    span.set("rpc.system", "grpc");
    match method.and_then(|method| method.split_once('/')) {
        Some((service, _)) => span.set("rpc.service", service.to_owned()),
        None => span.set("rpc.method_original", crate::wire::bounded(called)),
    }
    if let Some(host) = head.uri.host() {
        span.set("server.address", host.trim_matches(['[', ']']).to_owned());
    }
    if let Some(port) = head.uri.port_u16() {
        span.set("server.port", i64::from(port));
    }
    if let Some(Caller { address, .. }) = head.extensions.get() {
        span.set("network.peer.address", address.ip().to_string());
        span.set("network.peer.port", i64::from(address.port()));
    }
    context::set_parent_from(&span, &head.headers);
    context::inject(&span, &mut head.headers);
    span
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use prometheus_client::registry::Registry;
    use tokio::time::timeout;
    use tonic::codegen::http::Request;

    use super::*;

    /// The code under which a call that never ends is counted, if its caller waits this long.
    async fn counted(header: &str, waits: Duration) -> String {
        let (metrics, mut registry) = (Arc::new(Metrics::default()), Registry::default());
        metrics.register(&mut registry);
        let request = Request::post("/ballast.v1.ClusterService/GetStatus");
        let (mut head, ()) = request.header("grpc-timeout", header).body(()).unwrap().into_parts();
        let mut record = CallRecord::open(&mut head, metrics);
        let call = record.within_deadline(pending::<Result<(), _>>());
        if let Ok(outcome) = timeout(waits, call).await {
            record.note_answer(outcome.err());
        }
        drop(record);
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &registry).unwrap();
        let lines = text.lines().filter(|it| it.starts_with("rpcs_total") && it.ends_with(" 1"));
        lines.map(|line| line.split('"').nth(3).unwrap()).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_call_without_an_answer_is_counted_once_as_late_or_as_cancelled() {
        for (header, waits_ms, code) in [
            ("2S", 9_000, "DEADLINE_EXCEEDED"),
            ("2000000u", 1_950, "DEADLINE_EXCEEDED"),
            ("2000m", 1_000, "CANCELLED"),
            ("99999999H", 9_000, "CANCELLED"),
            ("100000000n", 9_000, "CANCELLED"),
            ("S", 9_000, "CANCELLED"),
            ("", 9_000, "CANCELLED"),
        ] {
            assert_eq!(counted(header, Duration::from_millis(waits_ms)).await, code, "{header}");
        }
    }
}
