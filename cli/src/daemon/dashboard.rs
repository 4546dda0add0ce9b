//! The dashboard inside a controller, and the listener that `ballast dashboard` also opens.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use ballast_client::Client;
use ballast_controller::Controller;
use ballast_tls::{Credentials, Identity, LocalUsers, Role};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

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
    let client = Client::direct(controller.local_channel(viewer));
    tokio::spawn(ballast_dashboard::serve(listener, tls, users, client, stop.clone()));
    Ok(address)
}

pub async fn bind(listen: SocketAddr) -> Result<(TcpListener, SocketAddr)> {
    let cannot = || format!("cannot serve the dashboard on {listen}");
    let listener = TcpListener::bind(listen).await.with_context(cannot)?;
    let address = listener.local_addr().with_context(cannot)?;
    Ok((listener, address))
}
