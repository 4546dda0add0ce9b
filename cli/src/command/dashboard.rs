//! `ballast dashboard`, which serves the dashboard on the caller's machine.

use anyhow::{Result, ensure};
use ballast_tls::LocalUsers;
use serde_json::json;

use tracing::level_filters::LevelFilter;

use crate::address::ListenAddress;
use crate::api::Api;
use crate::daemon::dashboard::bind;
use crate::logging::{self, LogFormat};
use crate::output::{Format, print_line};
use crate::signals;

/// The command's flags.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// Where to serve it, on loopback; port 0 takes a free port
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:0")]
    listen: ListenAddress,
}

impl Options {
    /// Runs until it is told to stop.
    pub async fn run(self, api: Api, format: Format) -> Result<()> {
        let ListenAddress(listen) = self.listen;
        ensure!(
            listen.ip().to_canonical().is_loopback(),
            "--listen {listen} is beyond loopback: anyone who reaches it could read the cluster in \
             your name. To share the dashboard, start a controller with --dashboard-listen"
        );
        // A wrong address or certificate is better told here than in the browser.
        let client = api.client.into_searching().await?;
        logging::start(LogFormat::Text, LevelFilter::WARN)?;
        let stop = signals::stop_on(signals::STOP)?;
        let (listener, address) = bind(listen).await?;
        let url = format!("http://{address}/");
        print_line(match format {
            Format::Text => format!("The dashboard is at {url} until Ctrl-C."),
            Format::Json => json!({ "url": url }).to_string(),
        })?;
        let users = if api.tls.is_some() { LocalUsers::OwnUser } else { LocalUsers::OwnGroup };
        ballast_dashboard::serve(listener, None, users, client, stop).await;
        Ok(())
    }
}
