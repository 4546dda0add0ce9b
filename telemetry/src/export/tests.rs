use std::collections::BTreeMap;
use std::io::Read;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ballast_tls::grpc::{self, Caller};
use ballast_tls::{Authority, Credentials, Files, LocalUsers, Validity};
use http::HeaderMap;
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTracePartialSuccess, ExportTraceServiceRequest as Request,
    ExportTraceServiceResponse as Response,
};
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use parking_lot::Mutex;
use prost::Message;
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;
use tonic::codec::CompressionEncoding;
use tracing::{Span, debug_span, info_span};
use tracing_subscriber::fmt;
use tracing_subscriber::layer::SubscriberExt;

use super::*;
use crate::{WithTraceIds, context};

const PARENT: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";

/// Reads `NAME=VALUE` words, where a name that starts with `_` is an option of the exporter.
fn read(line: &str) -> Result<Option<Settings>, ExportError> {
    let pairs = line.split_whitespace().map(|word| {
        let (name, value) = word.split_once('=').unwrap();
        let prefix = if name.starts_with('_') { "OTEL_EXPORTER_OTLP" } else { "" };
        (format!("{prefix}{name}").into(), value.into())
    });
    Settings::read(&Variables::new(pairs))
}

fn start(line: &str) -> Export {
    Export::with(read(line).unwrap().unwrap(), Service::daemon("test", Some("n1".into()))).unwrap()
}

/// Runs `work` traced, and returns the JSON log of its warnings.
fn traced(export: &Export, work: impl FnOnce()) -> Vec<serde_json::Value> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let log =
        fmt::layer().json().map_event_format(WithTraceIds).with_writer(file.reopen().unwrap());
    let log = log.with_filter(tracing::level_filters::LevelFilter::WARN);
    let subscriber = tracing_subscriber::registry().with(export.layer()).with(log);
    tracing::subscriber::with_default(subscriber, work);
    let text = fs::read_to_string(file).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn count(export: &Export, outcome: &str) -> u64 {
    let (mut registry, mut text) = (Registry::default(), String::new());
    export.register_metrics(&mut registry);
    prometheus_client::encoding::text::encode(&mut text, &registry).unwrap();
    let line = text.lines().find(|line| line.contains(&format!("\"{outcome}\""))).unwrap();
    line.rsplit(' ').next().unwrap().parse().unwrap()
}

#[track_caller]
fn wait_until(condition: impl Fn() -> bool) {
    let met = (0..6000).any(|_| {
        std::thread::sleep(Duration::from_millis(10));
        condition()
    });
    assert!(met);
}

/// What a collector has been sent and by whom, and what it answers.
#[derive(Clone, Default)]
struct Inbox(Arc<Mutex<Vec<(Caller, HeaderMap, Request)>>>, Response);

#[tonic::async_trait]
impl TraceService for Inbox {
    async fn export(
        &self,
        request: tonic::Request<Request>,
    ) -> tonic::Result<tonic::Response<Response>> {
        let (metadata, mut extensions, request) = request.into_parts();
        self.0.lock().push((extensions.remove().unwrap(), metadata.into_headers(), request));
        Ok(self.1.clone().into())
    }
}

impl Inbox {
    /// Listens for gzipped batches.
    fn open(&self, runtime: &Runtime, protocol: &str, tls: Option<Credentials>) -> SocketAddr {
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let (address, inbox) = (listener.local_addr().unwrap(), self.clone());
        if protocol == "grpc" {
            let (connections, window_bytes) = (8, 1 << 20);
            let limits =
                grpc::Limits { connections, connections_for_one: 8, streams: 8, window_bytes };
            let service =
                TraceServiceServer::new(inbox).accept_compressed(CompressionEncoding::Gzip);
            let router = grpc::server(limits).add_service(service);
            runtime.spawn(router.serve_with_incoming(grpc::incoming(
                listener,
                tls,
                LocalUsers::Any,
                limits,
            )));
        } else {
            let take = move |caller: axum::Extension<Caller>, headers, body: axum::body::Bytes| {
                let mut bytes = Vec::new();
                flate2::read::GzDecoder::new(&*body).read_to_end(&mut bytes).unwrap();
                inbox.0.lock().push((caller.0, headers, Request::decode(&*bytes).unwrap()));
                std::future::ready(inbox.1.encode_to_vec())
            };
            let routes = axum::Router::new().route("/v1/traces", axum::routing::post(take));
            runtime.spawn(ballast_tls::http::serve(
                listener,
                tls,
                LocalUsers::Any,
                routes,
                CancellationToken::new(),
            ));
        }
        address
    }
}

fn certificates(dir: &TempDir) -> [Files; 2] {
    let ca = Authority::generate().unwrap();
    ["agent/collector", "client/exporter"].map(|who| {
        let issued =
            ca.issue(&who.parse().unwrap(), &[], Validity::lasting(Duration::from_hours(1)));
        issued.unwrap().write(&dir.path().join(who)).unwrap()
    })
}

#[test]
fn export_is_off_until_an_endpoint_or_an_exporter_is_named() {
    for (line, is_on) in [
        ("", false),
        ("_ENDPOINT= _PROTOCOL=nonsense BALLAST_TRACE_HOST_IO=1", false),
        ("_METRICS_ENDPOINT=http://c", false),
        ("_ENDPOINT=http://c OTEL_SDK_DISABLED=TRUE", false),
        ("_ENDPOINT=http://c OTEL_TRACES_EXPORTER=none", false),
        ("_ENDPOINT=http://c OTEL_SDK_DISABLED=false", true),
        ("_TRACES_ENDPOINT=http://c", true),
        ("OTEL_TRACES_EXPORTER=otlp", true),
    ] {
        assert_eq!(read(line).unwrap().is_some(), is_on, "{line}");
    }
}

#[test]
fn endpoints_are_completed_as_the_specification_says() {
    for (line, url) in [
        ("OTEL_TRACES_EXPORTER=otlp", "http://localhost:4318/v1/traces"),
        ("OTEL_TRACES_EXPORTER=otlp _PROTOCOL=GRPC", "http://localhost:4317/"),
        ("_ENDPOINT=https://c/base/", "https://c/base/v1/traces"),
        ("_ENDPOINT=http://[::1]:1", "http://[::1]:1/v1/traces"),
        ("_ENDPOINT=http://c _TRACES_ENDPOINT=http://t:1", "http://t:1/"),
        ("_ENDPOINT=http://c _TRACES_ENDPOINT=", "http://c/v1/traces"),
        ("_ENDPOINT=c:1 _PROTOCOL=http/protobuf _TRACES_PROTOCOL=grpc", "https://c:1/"),
        ("_ENDPOINT=c:1 _PROTOCOL=grpc _INSECURE=true", "http://c:1/"),
        ("_ENDPOINT=https://c:1 _PROTOCOL=grpc _INSECURE=true", "https://c:1/"),
    ] {
        assert_eq!(read(line).unwrap().unwrap().collector.endpoint.to_string(), url, "{line}");
    }
}

#[test]
fn a_bad_value_is_an_error_that_names_its_variable_and_no_secret() {
    for (line, cause) in [
        ("OTEL_SDK_DISABLED=1", "OTEL_SDK_DISABLED: \"1\" is not one of true, false"),
        ("OTEL_TRACES_EXPORTER=zipkin", "is not one of otlp, none"),
        ("_TRACES_PROTOCOL=http/json", "TRACES_PROTOCOL: \"http/json\" is not one of"),
        ("_TRACES_ENDPOINT=c:4318", "is not http://HOST:PORT"),
        ("_TRACES_ENDPOINT=ftp://c", "is not http://HOST:PORT"),
        ("_TRACES_ENDPOINT=http://c:99999", "is not http://HOST:PORT"),
        ("_TRACES_ENDPOINT=http://me:secret@c", "it holds a user name"),
        ("_HEADERS=a=b,secret", "OTLP_HEADERS: entry 2 is not KEY=VALUE"),
        ("_HEADERS=a=secret%0A", "entry 1 is no HTTP header"),
        ("_TIMEOUT=10s", "not a whole number of milliseconds"),
        ("_COMPRESSION=zstd", "is not one of gzip, none"),
        ("_CLIENT_KEY=k", "CLIENT_CERTIFICATE: it is not set"),
        ("OTEL_TRACES_SAMPLER=xray", "is not one of parentbased_always_on"),
        ("OTEL_TRACES_SAMPLER=traceidratio OTEL_TRACES_SAMPLER_ARG=2", "from 0 to 1"),
        ("OTEL_BSP_MAX_QUEUE_SIZE=0", "from 1 to 1048576"),
        ("OTEL_RESOURCE_ATTRIBUTES==x", "entry 1 is not KEY=VALUE"),
        ("BALLAST_TRACE_HOST_IO=NaN", "from 0 to 1"),
    ] {
        let error = read(&format!("_ENDPOINT=http://c {line}")).unwrap_err().to_string();
        assert!(error.contains(cause) && !error.contains("secret"), "{line}: {error}");
    }
}

#[tokio::test]
async fn a_missing_certificate_is_an_error_at_the_start() {
    let settings = read("_ENDPOINT=https://c _CERTIFICATE=/no/ca.crt").unwrap().unwrap();
    let error = Export::with(settings, Service::command("test")).unwrap_err();
    assert!(error.to_string().contains("cannot use /no/ca.crt"), "{error}");
}

#[test]
fn both_protocols_carry_headers_and_gzip_over_mutual_tls_and_are_flushed_at_exit() {
    let (runtime, dir) = (Runtime::new().unwrap(), TempDir::new().unwrap());
    let [server, Files { certificate, key, ca }] = certificates(&dir);
    let tls = Credentials::load(server).unwrap();
    for (protocol, encoding) in [("grpc", "grpc-encoding"), ("http/protobuf", "content-encoding")] {
        let inbox = Inbox::default();
        let address = inbox.open(&runtime, protocol, Some(tls.clone()));
        let export = start(&format!(
            "_ENDPOINT=https://{address} _PROTOCOL={protocol} _COMPRESSION=gzip \
             _CERTIFICATE={} _CLIENT_CERTIFICATE={} _CLIENT_KEY={} \
             _HEADERS=authorization=no _TRACES_HEADERS=authorization=Bearer%20a%2541, \
             OTEL_RESOURCE_ATTRIBUTES=site=a%2Cb,service.name=no OTEL_SERVICE_NAME=mine \
             OTEL_BSP_SCHEDULE_DELAY=3600000",
            ca.display(),
            certificate.display(),
            key.display()
        ));
        traced(&export, || drop((info_span!("kept"), debug_span!("detail"))));
        traced(&export, || drop(info_span!(target: "hyper", "foreign")));
        export.finish();
        wait_until(|| count(&export, "exported") == 1);

        let (caller, headers, mut request) = inbox.0.lock().remove(0);
        assert_eq!(caller.identity.unwrap().to_string(), "client/exporter");
        assert_eq!(headers["authorization"], "Bearer a%41");
        assert_eq!(headers[encoding], "gzip");
        let sent = request.resource_spans.remove(0);
        assert_eq!(sent.scope_spans[0].spans[0].name, "kept");
        let attributes = sent.resource.unwrap().attributes.into_iter();
        let found: BTreeMap<_, _> =
            attributes.map(|it| (it.key, it.value.unwrap().value)).collect();
        for (key, text) in
            [("service.name", "mine"), ("service.instance.id", "n1"), ("site", "a,b")]
        {
            assert_eq!(found[key], Some(Value::StringValue(text.into())));
        }
    }
}

#[test]
fn spans_that_a_collector_rejects_in_a_partial_success_count_as_failed() {
    let (runtime, (global, _held)) = (Runtime::new().unwrap(), unheard(""));
    // An export's own thread sees only the subscriber of the whole process.
    let subscriber = tracing_subscriber::registry().with(global.layer());
    tracing::subscriber::set_global_default(subscriber).unwrap();
    for protocol in ["grpc", "http/protobuf"] {
        // With none rejected, the message is only a warning. No more are lost than were sent.
        for (rejected_spans, failed) in [(2, 2), (0, 0), (-1, 0), (99, 5)] {
            let partial = ExportTracePartialSuccess { rejected_spans, error_message: "old".into() };
            let inbox = Inbox(Arc::default(), Response { partial_success: Some(partial) });
            let address = inbox.open(&runtime, protocol, None);
            let line = format!(
                "_ENDPOINT=http://{address} _PROTOCOL={protocol} _COMPRESSION=gzip \
                 OTEL_BSP_SCHEDULE_DELAY=3600000 OTEL_BSP_MAX_EXPORT_BATCH_SIZE=5"
            );
            let export = start(&line);
            traced(&export, || (0..5).for_each(|_| drop(info_span!("work"))));
            let counts = || [count(&export, "exported"), count(&export, "failed")];
            wait_until(|| counts().iter().sum::<u64>() == 5);
            assert_eq!(counts(), [5 - failed, failed], "{protocol}, {rejected_spans} rejected");
        }
    }
}

#[test]
fn several_tracestate_headers_are_combined_in_order_and_cut_between_entries() {
    let (export, _held) = unheard("");
    let passed_on = |states: &[&str]| {
        let mut headers = HeaderMap::new();
        headers.insert("traceparent", PARENT.parse().unwrap());
        states.iter().for_each(|state| _ = headers.append("tracestate", state.parse().unwrap()));
        let served = info_span!("served");
        context::set_parent_from(&served, &headers);
        context::inject(&served, &mut headers);
        Vec::from_iter(
            headers.get_all("tracestate").iter().map(|it| it.to_str().unwrap().to_owned()),
        )
    };
    traced(&export, || {
        assert_eq!(passed_on(&["a=1, b=2", "", "c=3"]), ["a=1,b=2,c=3"]);
        let entry = |key: char, bytes| format!("{key}={}", "x".repeat(bytes));
        let fitting = Vec::from_iter(('a'..='d').map(|key| entry(key, 120))).join(",");
        assert_eq!(passed_on(&[&entry('l', 200), &fitting, &entry('z', 100)]), [fitting]);
    });
}

#[test]
fn a_collector_from_another_ca_gets_nothing_and_the_failure_says_why() {
    let (runtime, ours, theirs) = (Runtime::new().unwrap(), TempDir::new(), TempDir::new());
    let (ours, theirs) = (ours.unwrap(), theirs.unwrap());
    let ([_, own], [server, _]) = (certificates(&ours), certificates(&theirs));
    let tls = Credentials::load(server).unwrap();
    for protocol in ["grpc", "http/protobuf"] {
        let inbox = Inbox::default();
        let address = inbox.open(&runtime, protocol, Some(tls.clone()));
        let ca = own.ca.display();
        let line = format!("_ENDPOINT=https://{address} _PROTOCOL={protocol} _CERTIFICATE={ca}");
        let collector = read(&line).unwrap().unwrap().collector;
        let outcome = runtime.block_on(async {
            let resource = Resource::builder_empty().build();
            transport::Transport::new(&collector, &resource, false).unwrap().send(Vec::new()).await
        });
        assert!(outcome.as_ref().unwrap_err().contains("invalid peer certificate"), "{outcome:?}");
        assert!(inbox.0.lock().is_empty());
    }
}

#[test]
fn a_hung_collector_holds_up_no_span_and_only_a_queue_of_them_is_kept() {
    let hung = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    for protocol in ["grpc", "http/protobuf"] {
        let line = format!(
            "_ENDPOINT=http://{} _PROTOCOL={protocol} OTEL_BSP_MAX_QUEUE_SIZE=10",
            hung.local_addr().unwrap()
        );
        let make_spans = || (0..1000).for_each(|_| drop(info_span!("work")));
        // Without a timeout, anything that waited for the collector would never return.
        let export = start(&format!("{line} _TIMEOUT=0 OTEL_BSP_EXPORT_TIMEOUT=0"));
        traced(&export, make_spans);
        assert!((980..=990).contains(&count(&export, "dropped")));
        export.finish();

        let export = start(&format!("{line} _TIMEOUT=20"));
        traced(&export, make_spans);
        wait_until(|| count(&export, "failed") + count(&export, "dropped") == 1000);
        assert!(count(&export, "failed") >= 10);
    }
}

/// An export whose spans go nowhere, and the port that it would send them to.
fn unheard(more: &str) -> (Export, std::net::TcpListener) {
    let held = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    (start(&format!("_ENDPOINT=http://{} _TIMEOUT=1 {more}", held.local_addr().unwrap())), held)
}

#[test]
fn a_trace_continues_through_text_and_headers_and_into_the_log() {
    let ((export, _held), mut own) = (unheard(""), String::new());
    let log = traced(&export, || {
        let mut headers = HeaderMap::new();
        headers.insert("traceparent", PARENT.parse().unwrap());
        headers.insert("tracestate", "vendor=x".parse().unwrap());
        let served = info_span!("served");
        context::set_parent_from(&served, &headers);
        headers.clear();
        context::inject(&served, &mut headers);
        assert_eq!(headers["tracestate"], "vendor=x");

        let later = info_span!("later");
        context::set_parent(&later, headers["traceparent"].to_str().unwrap());
        own = context::trace_parent(&later).unwrap();
        later.in_scope(|| tracing::warn!("inside"));
        tracing::warn!("outside");
    });
    assert_eq!(context::trace_id(&own), context::trace_id(PARENT));
    let id = |key: &str| log[0][key].as_str().unwrap();
    assert_eq!(format!("00-{}-{}-01", id("trace_id"), id("span_id")), own);
    assert!(log[1].get("trace_id").is_none());
    assert_eq!(context::trace_parent(&Span::none()), None);
}

#[test]
fn the_sampler_decides_for_new_traces_and_may_follow_a_parent() {
    for (sampler, alone, as_child) in [
        ("", true, true),
        ("always_off", false, false),
        ("parentbased_always_off", false, true),
        ("parentbased_traceidratio OTEL_TRACES_SAMPLER_ARG=0", false, true),
        ("traceidratio", true, true),
    ] {
        let (export, _held) = unheard(&format!("OTEL_TRACES_SAMPLER={sampler}"));
        traced(&export, || {
            let is_sampled = |parent| {
                let span = info_span!("work");
                context::set_parent(&span, parent);
                context::trace_id(&context::trace_parent(&span).unwrap()).is_some()
            };
            assert_eq!((is_sampled(""), is_sampled(PARENT)), (alone, as_child), "{sampler}");
        });
    }
}

#[test]
fn only_a_well_formed_trace_parent_has_a_trace_id() {
    assert_eq!(context::trace_id(PARENT), Some(&PARENT[3..35]));
    assert_eq!(context::trace_id(&format!("01{}-more", &PARENT[2..])), Some(&PARENT[3..35]));
    for bad in [
        String::new(),
        PARENT.to_uppercase(),
        PARENT.replace("-0af", "-+af"),
        PARENT.replace("-0af", "-af"),
        PARENT.replace("b7ad6b7169203331", "0000000000000000"),
        format!("ff{}", &PARENT[2..]),
        format!("{PARENT}-more"),
    ] {
        assert_eq!(context::trace_id(&bad), None, "{bad}");
    }
}

#[test]
fn host_requests_are_picked_at_their_share() {
    for (share, picked) in [(0.25, 2000..=3000), (1.0, 10_000..=10_000), (0.0, 0..=0)] {
        host_io::set_share(share);
        assert!(picked.contains(&(0..10_000).filter(|_| host_io::sample_host_request()).count()));
    }
}
