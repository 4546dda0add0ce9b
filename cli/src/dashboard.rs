//! Serves the dashboard: inside a controller, or as `ballast dashboard` on the caller's machine.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ballast_controller::Controller;
use ballast_tls::{Credentials, Identity, LocalUsers, Role};
use serde_json::json;
use tokio::net::TcpListener;
use tokio::signal::unix::SignalKind;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tracing::level_filters::LevelFilter;

use crate::address::ListenAddress;
use crate::client::Client;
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

/// Serves the dashboard inside a controller until `stop`, and returns its address.
pub async fn start_in(
    controller: &Controller,
    listen: SocketAddr,
    tls: Option<Credentials>,
    users: LocalUsers,
    stop: &CancellationToken,
) -> Result<SocketAddr> {
    let (listener, address) = bind(listen).await?;
    // All browsers share its calls, and with this role none of them can change anything.
    let viewer = Identity { role: Role::Viewer, name: "dashboard".parse()? };
    let channel = controller.local_channel(viewer);
    let connect = move || std::future::ready(channel.clone());
    tokio::spawn(ballast_dashboard::serve(listener, tls, users, connect, stop.clone()));
    Ok(address)
}

async fn bind(listen: SocketAddr) -> Result<(TcpListener, SocketAddr)> {
    let cannot = || format!("cannot serve the dashboard on {listen}");
    let listener = TcpListener::bind(listen).await.with_context(cannot)?;
    let address = listener.local_addr().with_context(cannot)?;
    Ok((listener, address))
}
