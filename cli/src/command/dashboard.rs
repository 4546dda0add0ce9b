//! `ballast dashboard`, which serves the dashboard on the caller's machine.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use ballast_tls::LocalUsers;
use serde_json::json;
use tokio::signal::unix::SignalKind;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;
use tracing::level_filters::LevelFilter;

use crate::address::ListenAddress;
use crate::client::Client;
use crate::daemon::dashboard::bind;
use crate::logging::{self, LogFormat};
use crate::output::{Format, print_line};
use crate::signals;

/// While a search for a controller takes longer than this, calls go to the last one that answered,
/// and their failure tells the page what is wrong.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(1);

/// The command's flags.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// Where to serve it, on loopback; port 0 takes a free port
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:0")]
    listen: ListenAddress,
}

impl Options {
    /// Runs until it is told to stop.
    pub async fn run(self, client: Client, format: Format) -> Result<()> {
        let ListenAddress(listen) = self.listen;
        ensure!(
            listen.ip().to_canonical().is_loopback(),
            "--listen {listen} is beyond loopback: anyone who reaches it could read the cluster in \
             your name. To share the dashboard, start a controller with --dashboard-listen"
        );
        // A wrong address or certificate is better told here than in the browser.
        let latest = watch::Sender::new(client.channel().await?);
        logging::start(LogFormat::Text, LevelFilter::WARN)?;
        let stop = signals::stop_on(&[SignalKind::interrupt(), SignalKind::terminate()])?;
        let (listener, address) = bind(listen).await?;
        let url = format!("http://{address}/");
        print_line(match format {
            Format::Text => format!("The dashboard is at {url} until Ctrl-C."),
            Format::Json => json!({ "url": url }).to_string(),
        })?;

        let (wanted, found) = (Arc::new(Notify::new()), latest.subscribe());
        let find_controllers = async {
            loop {
                wanted.notified().await;
                if let Ok(channel) = client.channel().await {
                    latest.send_replace(channel);
                }
            }
        };
        let want = wanted.clone();
        let connect = move || {
            let mut found = found.clone();
            found.mark_unchanged();
            want.notify_one();
            async move {
                let _ = timeout(SEARCH_TIMEOUT, found.changed()).await;
                found.borrow().clone()
            }
        };
        let users = if client.tls().is_some() { LocalUsers::OwnUser } else { LocalUsers::OwnGroup };
        tokio::select! {
            () = ballast_dashboard::serve(listener, None, users, connect, stop) => {}
            () = find_controllers => {}
        }
        Ok(())
    }
}
