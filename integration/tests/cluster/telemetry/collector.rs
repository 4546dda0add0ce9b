//! An OTLP receiver inside the test, for gRPC and for HTTP.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use axum::body::Bytes;
use ballast_integration::{Sandbox, eventually, runtime};
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest as Batch, ExportTraceServiceResponse as Receipt,
};
use opentelemetry_proto::tonic::common::v1::KeyValue;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use prost::Message;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tokio_stream::wrappers::TcpListenerStream;
use tokio_util::sync::CancellationToken;
use tonic::transport::Server;

/// A span that has arrived. IDs are in hex.
#[derive(Debug, Clone)]
pub struct Span {
    pub name: String,
    pub trace: String,
    pub id: String,
    /// Empty for the root of a trace.
    pub parent: String,
    /// Why it failed, if it says so.
    pub failure: String,
    /// Its own and its process's, as text. An array has a line for each item.
    pub attributes: BTreeMap<String, String>,
}

impl Span {
    #[track_caller]
    pub fn get(&self, key: &str) -> &str {
        self.attributes.get(key).unwrap_or_else(|| panic!("no {key} in {self:#?}"))
    }
}

#[derive(Clone, Default)]
struct Inbox(Arc<Mutex<Vec<Span>>>);

pub struct Collector {
    inbox: Inbox,
    address: SocketAddr,
    _runtime: Runtime,
}

impl Collector {
    /// Listens for one of OTLP's protocols.
    pub fn start(protocol: &str) -> Self {
        let runtime = runtime();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).expect("a free port");
        let (address, inbox) = (listener.local_addr().expect("a bound address"), Inbox::default());
        let receiver = inbox.clone();
        if protocol == "grpc" {
            let router = Server::builder().add_service(TraceServiceServer::new(receiver));
            runtime.spawn(router.serve_with_incoming(TcpListenerStream::new(listener)));
        } else {
            let take = move |body: Bytes| {
                receiver.take(Batch::decode(body).expect("a batch"));
                std::future::ready(())
            };
            let routes = axum::Router::new().route("/v1/traces", axum::routing::post(take));
            runtime.spawn(ballast_tls::http::serve(
                listener,
                None,
                ballast_tls::LocalUsers::Any,
                routes,
                CancellationToken::new(),
            ));
        }
        Self { inbox, address, _runtime: runtime }
    }

    /// A collector, and a sandbox whose processes export to it promptly.
    pub fn with_sandbox(protocol: &str) -> (Self, Sandbox) {
        let collector = Self::start(protocol);
        let sandbox = Sandbox::default().with_variables(&[
            ("OTEL_EXPORTER_OTLP_ENDPOINT", &collector.url()),
            ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol),
            ("OTEL_BSP_SCHEDULE_DELAY", "50"),
            ("BALLAST_LOG_FORMAT", "json"),
        ]);
        (collector, sandbox)
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn spans(&self) -> Vec<Span> {
        self.inbox.0.lock().expect("spans that no panic has touched").clone()
    }

    /// Waits for a line of descent in `trace`, from its root, whose spans have these names.
    #[track_caller]
    pub fn lineage<const N: usize>(&self, trace: &str, names: [&str; N]) -> [Span; N] {
        eventually(&format!("the spans {names:?}"), || {
            let spans: Vec<_> = self.spans().into_iter().filter(|it| it.trace == trace).collect();
            let parent = |child: &&Span| spans.iter().find(|span| span.id == child.parent);
            let lines = spans.iter().map(|last| {
                let line: Vec<_> = std::iter::successors(Some(last), parent).collect();
                line.into_iter().rev().cloned().collect::<Vec<_>>()
            });
            let named = |line: &[Span]| line.iter().map(|it| it.name.clone()).collect::<Vec<_>>();
            let found =
                lines.clone().find(|line| named(line) == names && line[0].parent.is_empty());
            let found = found.and_then(|line| line.try_into().ok());
            found.ok_or_else(|| lines.map(|line| named(&line).join(" > ")).collect::<BTreeSet<_>>())
        })
    }
}

impl Inbox {
    fn take(&self, batch: Batch) {
        let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        for sent in batch.resource_spans {
            let process = sent.resource.expect("a resource").attributes;
            let spans = sent.scope_spans.into_iter().flat_map(|scope| scope.spans);
            self.0.lock().expect("spans that no panic has touched").extend(spans.map(|span| {
                Span {
                    trace: hex(&span.trace_id),
                    id: hex(&span.span_id),
                    parent: hex(&span.parent_span_id),
                    attributes: process.iter().chain(&span.attributes).map(as_text).collect(),
                    failure: span.status.unwrap_or_default().message,
                    name: span.name,
                }
            }));
        }
    }
}

fn as_text(attribute: &KeyValue) -> (String, String) {
    let text = match attribute.value.clone().and_then(|value| value.value) {
        Some(Value::StringValue(text)) => text,
        Some(Value::IntValue(number)) => number.to_string(),
        Some(Value::DoubleValue(number)) => number.to_string(),
        Some(Value::BoolValue(flag)) => flag.to_string(),
        Some(Value::ArrayValue(array)) => {
            let item = |value| as_text(&KeyValue { value: Some(value), ..Default::default() }).1;
            Vec::from_iter(array.values.into_iter().map(item)).join("\n")
        }
        other => format!("{other:?}"),
    };
    (attribute.key.clone(), text)
}

#[tonic::async_trait]
impl TraceService for Inbox {
    async fn export(
        &self,
        batch: tonic::Request<Batch>,
    ) -> tonic::Result<tonic::Response<Receipt>> {
        self.take(batch.into_inner());
        Ok(Receipt::default().into())
    }
}
