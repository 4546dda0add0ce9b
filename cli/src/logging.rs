//! Sends `tracing` events to standard error, filtered by `RUST_LOG`, and spans to a collector if
//! the `OTEL_*` variables name one. A process starts it at most once.

use std::io::{self, IsTerminal};
use std::sync::OnceLock;

use anyhow::{Context, Result};
use ballast_telemetry::{Export, Service, WithTraceIds};
use prometheus_client::registry::Registry;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Layer, fmt, registry};

use crate::output::remark;

static SERVICE_NAME: OnceLock<String> = OnceLock::new();
static EXPORT: OnceLock<Export> = OnceLock::new();

/// How a log line is written.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

/// The log's flag, for the daemons that read no configuration file.
#[derive(Debug, clap::Args)]
pub struct Log {
    /// How to write the log on standard error [default: text]
    #[arg(long, env = "BALLAST_LOG_FORMAT", value_name = "FORMAT")]
    pub log_format: Option<LogFormat>,
}

/// Names a long-running process in traces after its subcommand, as in `ballast-csi-node`.
pub fn name_service(subcommand: &str) {
    SERVICE_NAME.get_or_init(|| format!("ballast-{subcommand}"));
}

/// Starts logging, at `level` unless `RUST_LOG` says otherwise.
pub fn start(format: LogFormat, level: LevelFilter) -> Result<()> {
    start_as(None, format, level)
}

/// The same, in a process that traces know as `instance`.
pub fn start_as(instance: Option<String>, format: LogFormat, level: LevelFilter) -> Result<()> {
    let mut filter = EnvFilter::builder()
        .with_default_directive(level.into())
        .from_env()
        .map_err(|error| anyhow::anyhow!("{error}"))
        .context("cannot use RUST_LOG")?;
    let name = SERVICE_NAME.get().map_or("ballast", String::as_str);
    let export = Export::start(Service::daemon(name, instance))?;
    // These crates would log every batch that fails. The export sums its losses up itself.
    if export.is_some() && !filter.to_string().contains("opentelemetry") {
        filter = filter.add_directive("opentelemetry=off".parse()?);
    }
    install(format, filter, export);
    Ok(())
}

/// Starts the export for a command, whose only log is of trouble with that export. Variables that
/// were meant for another program must not keep an operator from the cluster.
pub fn start_for_command() {
    match Export::start(Service::command("ballast-cli")) {
        Ok(None) => {}
        Ok(export) => install(LogFormat::Text, EnvFilter::new("ballast_telemetry=warn"), export),
        Err(error) => remark(format!("warning: this command is not traced: {error}")),
    }
}

fn install(format: LogFormat, filter: EnvFilter, export: Option<Export>) {
    // The subscriber would report a closed standard error on standard error, and panic.
    let log = fmt::layer().with_writer(io::stderr).log_internal_errors(false);
    let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let log = match format {
        LogFormat::Text => log.with_ansi(colour).boxed(),
        LogFormat::Json => log.json().map_event_format(WithTraceIds).boxed(),
    };
    match export {
        // One filter for the whole subscriber is the cheapest.
        None => registry().with(log).with(filter).init(),
        Some(export) => {
            let export = EXPORT.get_or_init(|| export);
            registry().with(log.with_filter(filter)).with(export.layer()).init();
        }
    }
}

/// Adds the export's own metrics, if there is one.
pub fn register_metrics(registry: &mut Registry) {
    if let Some(export) = EXPORT.get() {
        export.register_metrics(registry);
    }
}

/// Sends the last spans, within a short time.
pub fn finish() {
    if let Some(export) = EXPORT.get() {
        export.finish();
    }
}
