//! Sends spans to an OpenTelemetry collector over OTLP.
//!
//! [`settings`] reads the `OTEL_*` variables. A span that ends goes into the [`queue`], whose own
//! thread sends batches through the [`transport`]. Nothing that is traced ever waits for that
//! thread, so a collector that is dead or slow costs only spans.

mod queue;
mod rejections;
mod settings;
#[cfg(test)]
mod tests;
mod transport;
mod variables;

use std::{env, fs, io, process};

use ballast_tls::CredentialsError;
use opentelemetry::KeyValue;
use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::resource::TelemetryResourceDetector;
use opentelemetry_sdk::trace::SdkTracerProvider;
use prometheus_client::registry::Registry;
use tracing::{Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::registry::LookupSpan;

use self::queue::Queue;
use self::settings::Settings;
use self::variables::Variables;
use crate::host_io;

/// What a process calls itself in traces, unless the variables say otherwise.
#[derive(Debug, Clone)]
pub struct Service {
    name: String,
    instance: Option<String>,
    retries: bool,
}

impl Service {
    /// A process that runs for long. Without an `instance` it is known by its host and PID.
    pub fn daemon(name: &str, instance: Option<String>) -> Self {
        Self { name: name.to_owned(), instance, retries: true }
    }

    /// A process that someone waits for, which therefore sends its spans only once.
    pub fn command(name: &str) -> Self {
        Self { name: name.to_owned(), instance: None, retries: false }
    }

    fn resource(self, overrides: Vec<KeyValue>) -> Resource {
        let host = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        let (host, pid) = (host.trim().to_owned(), process::id());
        let instance = self.instance.unwrap_or_else(|| format!("{host}/{pid}"));
        Resource::builder_empty()
            .with_detector(Box::new(TelemetryResourceDetector))
            .with_attributes([
                KeyValue::new("service.name", self.name),
                KeyValue::new("service.instance.id", instance),
                KeyValue::new("service.version", env!("CARGO_PKG_VERSION")),
                KeyValue::new("host.name", host),
                KeyValue::new("process.pid", i64::from(pid)),
            ])
            .with_attributes(overrides)
            .build()
    }
}

/// Why export cannot start.
#[derive(Debug, thiserror::Error)]
pub enum ExportError {
    /// A variable has a bad value. It is not quoted if it could hold a secret.
    #[error("cannot use {name}: {cause}")]
    Variable {
        /// The variable.
        name: String,
        /// What is wrong with its value.
        cause: String,
    },
    /// A certificate or key for the collector is unusable.
    #[error("cannot set up TLS for the trace collector: {0}")]
    Tls(#[from] CredentialsError),
    /// The exporter or its thread cannot be made.
    #[error("cannot start exporting spans: {0}")]
    Start(#[from] io::Error),
}

/// A running export.
#[derive(Debug)]
pub struct Export {
    provider: SdkTracerProvider,
    queue: Queue,
}

impl Export {
    /// Starts as the environment says. `None` unless it names an endpoint or an exporter.
    pub fn start(service: Service) -> Result<Option<Self>, ExportError> {
        let Some(settings) = Settings::read(&Variables::new(env::vars_os()))? else {
            return Ok(None);
        };
        host_io::set_share(settings.host_io_share);
        Self::with(settings, service).map(Some)
    }

    fn with(settings: Settings, service: Service) -> Result<Self, ExportError> {
        let Settings { collector, batching, sampler, attributes, .. } = settings;
        let retries = service.retries;
        let resource = service.resource(attributes);
        let queue =
            Queue::start(batching, || transport::Transport::new(&collector, &resource, retries))?;
        let provider = SdkTracerProvider::builder()
            .with_sampler(sampler)
            .with_resource(resource)
            .with_span_processor(queue.clone())
            .build();
        Ok(Self { provider, queue })
    }

    /// The layer that exports the spans of Ballast's crates at INFO and above, with their events.
    /// A subscriber that has it must filter its other layers one by one, and not as a whole.
    pub fn layer<S>(&self) -> impl Layer<S> + use<S>
    where
        S: Subscriber + for<'a> LookupSpan<'a>,
    {
        let of_exporter = Targets::new().with_target(rejections::EXPORTER, Level::WARN);
        let spans = tracing_opentelemetry::layer()
            .with_tracer(self.provider.tracer("ballast"))
            .with_location(false)
            .with_threads(false)
            .with_tracked_inactivity(false)
            .with_filter(Targets::new().with_target("ballast", Level::INFO));
        // Directly on a registry, only the second layer's level counts, so it is the more verbose.
        rejections::Rejections.with_filter(of_exporter).and_then(spans)
    }

    /// Adds the count of spans by what became of them.
    pub fn register_metrics(&self, registry: &mut Registry) {
        self.queue.register_metrics(registry);
    }

    /// Sends the spans that have ended, within a short time, and stops. Call it at exit.
    pub fn finish(&self) {
        self.queue.finish();
    }
}
