//! Reaches etcd's members with TLS.
//!
//! The etcd client's own TLS reads its certificate once, so it could not reconnect after that one
//! had expired. Here each new connection takes the newest.

use std::sync::Arc;
use std::time::Duration;

use ballast_tls::grpc::Dialer;
use ballast_tls::{Credentials, Expected};
use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};
use tower::util::BoxCloneSyncService;
use tower::{BoxError, ServiceExt};

use super::{PING_INTERVAL, REQUEST_TIMEOUT};

/// How long a member that failed a request is passed over, if another has not.
const SUSPICION: Duration = Duration::from_secs(5);

struct Members {
    channels: Vec<Channel>,
    turns: Mutex<Turns>,
}

struct Turns {
    last: usize,
    /// When each member was last sent a request, if it has answered none since.
    unanswered: Vec<Option<Instant>>,
}

/// A channel that gives requests to the members in turn. Each must have a certificate for its host.
pub(super) fn channel(
    urls: &[String],
    credentials: &Credentials,
) -> Result<etcd_client::Channel, BoxError> {
    let member = |url: &String| {
        let address = url.split_once("://").map_or(url.as_str(), |(_, address)| address);
        let endpoint = Endpoint::from_shared(format!("http://{address}"))?
            .origin(format!("https://{address}").parse()?)
            .connect_timeout(REQUEST_TIMEOUT)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(REQUEST_TIMEOUT);
        let host = Expected::Host(endpoint.uri().host().unwrap_or_default().to_owned());
        Ok(Dialer::new(Some(credentials), host).connect_lazy(&endpoint))
    };
    let channels = urls.iter().map(member).collect::<Result<Vec<_>, BoxError>>()?;
    if channels.is_empty() {
        return Err("it has no members".into());
    }
    let turns = Mutex::new(Turns { last: 0, unanswered: vec![None; channels.len()] });
    let members = Arc::new(Members { channels, turns });
    let service = tower::service_fn(move |request| Arc::clone(&members).call(request));
    Ok(etcd_client::Channel::Custom(BoxCloneSyncService::new(service)))
}

impl Members {
    async fn call(self: Arc<Self>, request: Request<Body>) -> Result<Response<Body>, BoxError> {
        let member = self.turns.lock().take();
        let response = self.channels[member].clone().oneshot(request).await?;
        // A member that is cut off from the others answers that it has no leader.
        if Status::from_header_map(response.headers()).is_none_or(|s| s.code() != Code::Unavailable)
        {
            self.turns.lock().unanswered[member] = None;
        }
        Ok(response)
    }
}

impl Turns {
    fn take(&mut self) -> usize {
        let count = self.unanswered.len();
        let mut order = (1..=count).map(|step| (self.last + step) % count);
        let trusted =
            order.find(|&member| self.unanswered[member].is_none_or(|at| at.elapsed() > SUSPICION));
        self.last = trusted.unwrap_or((self.last + 1) % count);
        self.unanswered[self.last] = Some(Instant::now());
        self.last
    }
}
