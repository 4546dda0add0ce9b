//! Sends one batch of spans over gRPC or HTTP, within the timeout, and says why if it cannot.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use http::uri::Scheme;
use http::{HeaderMap, Request, Response, Uri};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::{Connect, HttpConnector};
use opentelemetry_http::hyper::HyperClient;
use opentelemetry_http::{Bytes, HttpClient, HttpError};
use opentelemetry_otlp::{
    Compression, RetryPolicy, SpanExporter, WithExportConfig, WithHttpConfig, WithTonicConfig,
};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkError;
use opentelemetry_sdk::trace::{SpanData, SpanExporter as _};
use parking_lot::Mutex;
use tonic::metadata::MetadataMap;
use tonic::transport::{Channel, Endpoint};
use tower::ServiceExt;

use super::ExportError;
use super::settings::{Collector, Protocol};

/// A gRPC connection that has been silent this long is pinged, and replaced if it is dead.
const PING_INTERVAL: Duration = Duration::from_secs(30);

pub(super) struct Transport {
    exporter: SpanExporter,
    timeout: Duration,
    http_failure: HttpFailure,
}

/// Why the latest HTTP request got no response, which the exporter would not pass on.
type HttpFailure = Arc<Mutex<Option<String>>>;

impl Transport {
    /// Connects to nothing yet. Call it in the runtime that will send.
    pub fn new(to: &Collector, resource: &Resource, retries: bool) -> Result<Self, ExportError> {
        let retry = if retries { RetryPolicy::recommended() } else { RetryPolicy::disabled() };
        let (tls, http_failure) = (tls_connector(to)?, HttpFailure::default());
        let built = match to.protocol {
            Protocol::Grpc => {
                let builder = SpanExporter::builder()
                    .with_tonic()
                    .with_channel(channel(to, tls)?)
                    .with_metadata(MetadataMap::from_headers(to.headers.clone()))
                    .with_timeout(to.timeout)
                    .with_retry_policy(retry);
                if to.gzip { builder.with_compression(Compression::Gzip) } else { builder }.build()
            }
            Protocol::Http => {
                let client = match tls {
                    Some(tls) => hyper_client(tls, to.timeout),
                    None => hyper_client(HttpConnector::new(), to.timeout),
                };
                let (headers, failure) = (to.headers.clone(), http_failure.clone());
                let builder = SpanExporter::builder()
                    .with_http()
                    .with_http_client(Poster { client, headers, failure })
                    .with_protocol(opentelemetry_otlp::Protocol::HttpBinary)
                    .with_endpoint(to.endpoint.to_string())
                    .with_timeout(to.timeout)
                    .with_retry_policy(retry);
                if to.gzip { builder.with_compression(Compression::Gzip) } else { builder }.build()
            }
        };
        let mut exporter = built.map_err(io::Error::other)?;
        exporter.set_resource(resource);
        Ok(Self { exporter, timeout: to.timeout, http_failure })
    }

    pub async fn send(&self, batch: Vec<SpanData>) -> Result<(), String> {
        match tokio::time::timeout(self.timeout, self.exporter.export(batch)).await {
            Ok(Ok(())) => Ok(()),
            Ok(Err(OTelSdkError::InternalFailure(cause))) => {
                Err(self.http_failure.lock().take().unwrap_or(cause))
            }
            Ok(Err(error)) => Err(error.to_string()),
            Err(_) => Err(format!("the collector did not answer within {:?}", self.timeout)),
        }
    }
}

/// `None` for an endpoint in plain text.
fn tls_connector(to: &Collector) -> Result<Option<HttpsConnector<HttpConnector>>, ExportError> {
    if to.endpoint.scheme() != Some(&Scheme::HTTPS) {
        return Ok(None);
    }
    let own = to.own.as_ref().map(|(certificate, key)| (certificate.as_path(), key.as_path()));
    let mut config = ballast_tls::external_config(to.ca.as_deref(), own)?;
    if to.protocol == Protocol::Grpc {
        config.alpn_protocols = vec![b"h2".to_vec()];
    }
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    Ok(Some(HttpsConnector::from((tcp, config))))
}

fn channel(to: &Collector, tls: Option<HttpsConnector<HttpConnector>>) -> io::Result<Channel> {
    // TLS runs beneath tonic, which must therefore see the scheme `http`.
    let mut plain = to.endpoint.clone().into_parts();
    plain.scheme = Some(Scheme::HTTP);
    let endpoint = Endpoint::from(Uri::from_parts(plain).map_err(io::Error::other)?)
        .origin(to.endpoint.clone())
        .connect_timeout(to.timeout)
        .http2_keep_alive_interval(PING_INTERVAL);
    let Some(tls) = tls else { return Ok(endpoint.connect_lazy()) };
    let secure = to.endpoint.clone();
    Ok(endpoint.connect_with_connector_lazy(tls.map_request(move |_: Uri| secure.clone())))
}

fn hyper_client<C>(connector: C, timeout: Duration) -> Box<dyn HttpClient>
where
    C: Connect + Clone + Send + Sync + std::fmt::Debug + 'static,
{
    Box::new(HyperClient::new(connector, timeout, None))
}

#[derive(Debug)]
struct Poster {
    client: Box<dyn HttpClient>,
    headers: HeaderMap,
    failure: HttpFailure,
}

#[async_trait::async_trait]
impl HttpClient for Poster {
    async fn send_bytes(&self, mut request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        request.headers_mut().extend(self.headers.clone());
        let outcome = self.client.send_bytes(request).await;
        *self.failure.lock() = outcome.as_ref().err().map(|error| crate::explain(&**error));
        outcome
    }
}
