//! Sends `tracing` events to standard error, filtered by `RUST_LOG`.

use std::io::{self, IsTerminal};

use anyhow::{Context, Result};
use serde::Deserialize;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

/// How a log line is written.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

/// Starts logging, at `level` unless `RUST_LOG` says otherwise. A process calls it once.
pub fn start(format: LogFormat, level: LevelFilter) -> Result<()> {
    let filter = EnvFilter::builder()
        .with_default_directive(level.into())
        .from_env()
        .map_err(|error| anyhow::anyhow!("{error}"))
        .context("cannot use RUST_LOG")?;
    // The subscriber would report a closed standard error on standard error, and panic.
    let logger = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .log_internal_errors(false);
    let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    match format {
        LogFormat::Text => logger.with_ansi(colour).init(),
        LogFormat::Json => logger.json().init(),
    }
    Ok(())
}
