//! What the `OTEL_*` variables ask for.
//!
//! The SDK would read most of them itself, but it ignores the certificates and `OTEL_SDK_DISABLED`,
//! and passes over a bad value, which would leave an operator looking for traces that never come.

use std::path::PathBuf;
use std::time::Duration;

use http::uri::Scheme;
use http::{HeaderMap, HeaderName, HeaderValue, Uri};
use opentelemetry::KeyValue;
use opentelemetry_sdk::trace::Sampler;

use super::ExportError;
use super::variables::{Variable, Variables};

/// The most spans that may wait, or be sent at once.
const MAX_SPANS: usize = 1 << 20;

/// The specification's defaults.
const DEFAULT_GRPC_ENDPOINT: &str = "http://localhost:4317";
const DEFAULT_HTTP_ENDPOINT: &str = "http://localhost:4318/v1/traces";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_BATCH_TIMEOUT: Duration = Duration::from_secs(30);
const DEFAULT_DELAY: Duration = Duration::from_secs(5);
const DEFAULT_QUEUE_SPANS: usize = 2048;
const DEFAULT_BATCH_SPANS: usize = 512;

#[derive(Debug)]
pub(super) struct Settings {
    pub collector: Collector,
    pub batching: Batching,
    pub sampler: Sampler,
    /// Attributes of the resource, the later winning.
    pub attributes: Vec<KeyValue>,
    pub host_io_share: f64,
}

/// Where spans go, and how.
#[derive(Debug)]
pub(super) struct Collector {
    pub protocol: Protocol,
    /// With the scheme `http` or `https`, and for HTTP the whole path.
    pub endpoint: Uri,
    pub headers: HeaderMap,
    pub gzip: bool,
    /// For one batch, with its retries.
    pub timeout: Duration,
    pub ca: Option<PathBuf>,
    /// A certificate and its key.
    pub own: Option<(PathBuf, PathBuf)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Protocol {
    Grpc,
    Http,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Batching {
    pub delay: Duration,
    pub queue_spans: usize,
    pub batch_spans: usize,
}

impl Settings {
    /// `None` if export is off, whatever the other variables hold.
    pub fn read(all: &Variables) -> Result<Option<Self>, ExportError> {
        if all.get("OTEL_SDK_DISABLED", |it| it.boolean())? == Some(true) {
            return Ok(None);
        }
        let exporters = [("otlp", true), ("none", false)];
        let exports = all.get("OTEL_TRACES_EXPORTER", |it| it.one_of(&exporters))?;
        if !exports.unwrap_or(all.option("ENDPOINT", |_| Ok(()))?.is_some()) {
            return Ok(None);
        }
        let pairs = all.get("OTEL_RESOURCE_ATTRIBUTES", |it| it.pairs())?.unwrap_or_default();
        let name = all.get("OTEL_SERVICE_NAME", |it| Ok(it.text.to_owned()))?;
        let pairs = pairs.into_iter().chain(name.map(|name| ("service.name".to_owned(), name)));
        Ok(Some(Self {
            collector: Collector::read(all)?,
            batching: Batching::read(all)?,
            sampler: sampler(all)?,
            attributes: pairs.map(|(key, value)| KeyValue::new(key, value)).collect(),
            host_io_share: share(all, "BALLAST_TRACE_HOST_IO")?.unwrap_or(0.0),
        }))
    }
}

impl Collector {
    fn read(all: &Variables) -> Result<Self, ExportError> {
        let protocols = [("http/protobuf", Protocol::Http), ("grpc", Protocol::Grpc)];
        let protocol =
            all.option("PROTOCOL", |it| it.one_of(&protocols))?.unwrap_or(Protocol::Http);
        let insecure = all.option("INSECURE", |it| it.boolean())?.unwrap_or(false);
        let endpoint = all.option("ENDPOINT", |it| endpoint(&it, protocol, insecure))?;
        let endpoint = endpoint.unwrap_or(Uri::from_static(match protocol {
            Protocol::Grpc => DEFAULT_GRPC_ENDPOINT,
            Protocol::Http => DEFAULT_HTTP_ENDPOINT,
        }));
        let compressions = [("gzip", true), ("none", false)];
        let timeout = all.option("TIMEOUT", |it| it.timeout())?.unwrap_or(DEFAULT_TIMEOUT);
        let batch_timeout = all.get("OTEL_BSP_EXPORT_TIMEOUT", |it| it.timeout())?;

        let path = |option| all.option(option, |it| Ok(PathBuf::from(it.text)));
        let missing = |option| ExportError::Variable {
            name: format!("OTEL_EXPORTER_OTLP_{option}"),
            cause: "it is not set, and a client certificate and its key go together".into(),
        };
        let own = match (path("CLIENT_CERTIFICATE")?, path("CLIENT_KEY")?) {
            (Some(_), None) => return Err(missing("CLIENT_KEY")),
            (None, Some(_)) => return Err(missing("CLIENT_CERTIFICATE")),
            (certificate, key) => certificate.zip(key),
        };
        Ok(Self {
            protocol,
            endpoint,
            headers: all.option("HEADERS", |it| headers(&it))?.unwrap_or_default(),
            gzip: all.option("COMPRESSION", |it| it.one_of(&compressions))?.unwrap_or(false),
            timeout: timeout.min(batch_timeout.unwrap_or(DEFAULT_BATCH_TIMEOUT)),
            ca: path("CERTIFICATE")?,
            own,
        })
    }
}

impl Batching {
    fn read(all: &Variables) -> Result<Self, ExportError> {
        let spans = |name| all.get(name, |it| it.number(1..=MAX_SPANS));
        let queue_spans = spans("OTEL_BSP_MAX_QUEUE_SIZE")?.unwrap_or(DEFAULT_QUEUE_SPANS);
        let batch_spans = spans("OTEL_BSP_MAX_EXPORT_BATCH_SIZE")?.unwrap_or(DEFAULT_BATCH_SPANS);
        let delay = all.get("OTEL_BSP_SCHEDULE_DELAY", |it| it.milliseconds())?;
        let delay = delay.unwrap_or(DEFAULT_DELAY);
        Ok(Self { delay, queue_spans, batch_spans: batch_spans.min(queue_spans) })
    }
}

fn endpoint(variable: &Variable, protocol: Protocol, insecure: bool) -> Result<Uri, ExportError> {
    let text = variable.text;
    if text.contains('@') {
        return Err(variable.bad("it holds a user name; put that in OTEL_EXPORTER_OTLP_HEADERS"));
    }
    let url = match protocol {
        Protocol::Grpc if !text.contains("://") => {
            format!("{}://{text}", if insecure { "http" } else { "https" })
        }
        Protocol::Http if !variable.name.contains("_TRACES_") => {
            format!("{}/v1/traces", text.strip_suffix('/').unwrap_or(text))
        }
        _ => text.to_owned(),
    };
    let is_whole = |uri: &Uri| {
        let (host, authority) = (uri.host().unwrap_or(""), uri.authority().map(|it| it.as_str()));
        // A port that is no port would be taken for the scheme's default.
        let has_fit_port = uri.port().is_some() || authority == Some(host);
        let schemes = [Some(&Scheme::HTTP), Some(&Scheme::HTTPS)];
        schemes.contains(&uri.scheme()) && !host.is_empty() && has_fit_port
    };
    url.parse().ok().filter(is_whole).ok_or_else(|| {
        variable.bad(format!("{text:?} is not http://HOST:PORT or https://HOST:PORT"))
    })
}

fn headers(variable: &Variable) -> Result<HeaderMap, ExportError> {
    let header = |(index, (name, value)): (usize, (String, String))| {
        let header = HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok());
        let (name, mut value) =
            header.ok_or_else(|| variable.bad(format!("entry {} is no HTTP header", index + 1)))?;
        value.set_sensitive(true);
        Ok((name, value))
    };
    variable.pairs()?.into_iter().enumerate().map(header).collect()
}

fn sampler(all: &Variables) -> Result<Sampler, ExportError> {
    // Whether it follows the parent, and the share of other traces unless the argument gives it.
    let samplers = [
        ("parentbased_always_on", (true, Some(1.0))),
        ("parentbased_always_off", (true, Some(0.0))),
        ("parentbased_traceidratio", (true, None)),
        ("always_on", (false, Some(1.0))),
        ("always_off", (false, Some(0.0))),
        ("traceidratio", (false, None)),
    ];
    let chosen = all.get("OTEL_TRACES_SAMPLER", |it| it.one_of(&samplers))?;
    let (follows_parent, fixed_share) = chosen.unwrap_or(samplers[0].1);
    let root = Sampler::TraceIdRatioBased(match fixed_share {
        Some(share) => share,
        None => share(all, "OTEL_TRACES_SAMPLER_ARG")?.unwrap_or(1.0),
    });
    Ok(if follows_parent { Sampler::ParentBased(Box::new(root)) } else { root })
}

fn share(all: &Variables, name: &str) -> Result<Option<f64>, ExportError> {
    all.get(name, |it| it.number(0.0..=1.0))
}
