//! A daemon's `--metrics-listen`. It opens before the daemon starts, which can take long.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use ballast_telemetry::Monitor;
use ballast_tls::Credentials;
use prometheus_client::registry::Registry;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::address::ListenAddress;
use crate::logging;

/// The endpoints and their address, if they were asked for. Dropping this closes them.
pub struct Monitoring(Option<(Monitor, SocketAddr)>);

impl Monitoring {
    pub async fn open(listen: Option<ListenAddress>, tls: Option<Credentials>) -> Result<Self> {
        let Some(ListenAddress(address)) = listen else { return Ok(Self(None)) };
        let listener = TcpListener::bind(address).await;
        let listener =
            listener.with_context(|| format!("cannot use --metrics-listen {address}"))?;
        let address = listener.local_addr()?;
        let monitor = Monitor::start(listener, tls);
        monitor.register(logging::register_metrics).await;
        Ok(Self(Some((monitor, address))))
    }

    /// Reports on a daemon that has started. It is not ready once it is told to `stop`.
    pub async fn watch(
        &self,
        register: impl FnOnce(&mut Registry),
        readiness: impl Fn() -> Result<(), String> + Send + Sync + 'static,
        stop: CancellationToken,
    ) {
        let Some((monitor, _)) = &self.0 else { return };
        monitor.register(register).await;
        monitor.set_readiness(move || {
            if stop.is_cancelled() { Err("it is stopping".to_owned()) } else { readiness() }
        });
    }

    /// Adds the address to a daemon's first line.
    pub fn announce(&self, line: &mut Value) {
        if let Some((_, address)) = &self.0 {
            line["metricsListen"] = json!(address);
        }
    }
}
