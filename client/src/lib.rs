//! The client of `ballast.v1` that the command line, the CSI driver, the dashboard and the
//! Kubernetes reconcilers share.
//!
//! A [`Client`] has one method for each call (`calls`). It sends a call down one channel, or to
//! several controllers in turn (`failover`), or to the controller that a background search last
//! found (`search`). Only a client with [`Failover`] ever sends a request twice.

mod calls;
mod error;
mod failover;
mod search;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use ballast_proto::v1;
use ballast_proto::v1::cluster_service_client::ClusterServiceClient;
use ballast_tls::Credentials;
use tokio::time::{Instant, timeout_at};
use tonic::transport::Channel;
use tonic::{Code, Request, Response, Status};

pub use calls::MAX_PAGE_SIZE;
pub use error::Error;
pub use failover::Failover;

use self::failover::Controllers;
use self::search::Search;

/// As good as no timeout, and short enough that no deadline overflows a clock.
const NO_TIMEOUT: Duration = Duration::from_secs(366 * 24 * 3600);

/// A cluster's public API. Clones share their connections, and know which controller answered last.
#[derive(Clone)]
pub struct Client {
    route: Arc<Route>,
    timeout: Duration,
    max_pages: usize,
    new_request: Arc<dyn Fn() -> Request<()> + Send + Sync>,
}

enum Route {
    Direct(Channel),
    Failover(Controllers),
    Search(Search),
}

impl Client {
    fn new(route: Route) -> Self {
        let (route, new_request) = (Arc::new(route), Arc::new(|| Request::new(())));
        Self { route, timeout: NO_TIMEOUT, max_pages: usize::MAX, new_request }
    }

    /// A client that sends each call once, down `channel`.
    pub fn direct(channel: Channel) -> Self {
        Self::new(Route::Direct(channel))
    }

    /// A client of the controllers at these `HOST:PORT`s. It connects at the first call.
    pub fn connect(
        addresses: &[String],
        tls: Option<&Credentials>,
        failover: Failover,
    ) -> Result<Self, Error> {
        Ok(Self::new(Route::Failover(Controllers::dial(addresses, tls, failover)?)))
    }

    /// Limits how long a call may take. [`Failover::OnePass`] gives each controller this long.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(NO_TIMEOUT), ..self }
    }

    /// Makes a whole list fail if it has more pages than this.
    pub fn with_max_pages(self, max_pages: usize) -> Self {
        Self { max_pages, ..self }
    }

    /// Gives each request the headers of one that `new_request` makes when the request is sent.
    pub fn with_headers(
        self,
        new_request: impl Fn() -> Request<()> + Send + Sync + 'static,
    ) -> Self {
        Self { new_request: Arc::new(new_request), ..self }
    }

    /// How long a call may take.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// A channel to a controller that answers now.
    pub async fn find_controller(&self) -> Result<Channel, Error> {
        self.call(|channel| async move {
            let mut service = ClusterServiceClient::new(channel.clone());
            Ok(service.get_policy(v1::GetPolicyRequest {}).await?.map(|_| channel))
        })
        .await
    }

    /// Finds a controller, and returns a client that calls only that one. After a call that was
    /// not served, this client looks for another controller in the background.
    pub async fn into_searching(self) -> Result<Self, Error> {
        let first = self.find_controller().await?;
        Ok(Self::new(Route::Search(Search::start(self, first))))
    }

    /// Makes a call that has no method here. `attempt` runs once for each controller that is tried.
    pub async fn call<T, F>(&self, attempt: impl Fn(Channel) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        match &*self.route {
            Route::Direct(channel) => self.within_timeout(attempt(channel.clone())).await,
            Route::Failover(controllers) => controllers.call(self.timeout, attempt).await,
            Route::Search(search) => {
                let call = async { attempt(search.channel().await).await };
                self.within_timeout(call).await.inspect_err(|error| search.note(error))
            }
        }
    }

    async fn within_timeout<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, Error> {
        let late = || Error::unserved(format!("the call got no answer within {:?}", self.timeout));
        Ok(in_time(Instant::now() + self.timeout, call).await.ok_or_else(late)??.into_inner())
    }
}

/// `None` if the deadline passes, whether this end, the transport or the controller notices first.
async fn in_time<T>(
    deadline: Instant,
    call: impl Future<Output = Result<T, Status>>,
) -> Option<Result<T, Status>> {
    let outcome = timeout_at(deadline, call).await.ok()?;
    let is_timeout = |it: &Status| matches!(it.code(), Code::Cancelled | Code::DeadlineExceeded);
    (Instant::now() < deadline || !outcome.as_ref().is_err_and(is_timeout)).then_some(outcome)
}
