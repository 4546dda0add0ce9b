//! Ballast's read-only web page.
//!
//! The dashboard is a client of the public API, and knows nothing that a viewer could not ask for.
//! A browser's request passes `access`, and `routes` answers it with a file of `assets/` or with
//! JSON from `feed`. The feed keeps what the API said in caches that all browsers share, so the
//! load on the leader does not depend on how many are open.

mod access;
mod api;
mod assets;
mod cache;
mod feed;
mod listing;
mod routes;
mod view;

use std::sync::Arc;

use ballast_client::Client;
use ballast_tls::{Credentials, LocalUsers};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

/// Serves the dashboard to `users` on `listener` until `stop`.
///
/// With `tls`, a browser needs a viewer's or an operator's certificate.
pub async fn serve(
    listener: TcpListener,
    tls: Option<Credentials>,
    users: LocalUsers,
    client: Client,
    stop: CancellationToken,
) {
    let feed = feed::Feed::new(api::Api::new(client));
    let gate = if tls.is_some() { access::Gate::Certificate } else { access::Gate::Host };
    ballast_tls::http::serve(listener, tls, users, routes::all(Arc::new(feed), gate), stop).await;
}
