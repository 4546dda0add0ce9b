//! Sends each request to a member that belongs to the chosen etcd and that answers.
//!
//! - Only members that the last [survey](super::survey) found in the chosen etcd get requests.
//! - An answer counts only if it carries that etcd's cluster ID, and a revision no older than any
//!   that was seen before. A member that is reinstalled between two surveys fails one of these.
//! - A member that fails a request is passed over until it answers a survey again, so a hung member
//!   holds up only the requests that were sent to it before the first of them timed out.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ballast_tls::Expected;
use ballast_tls::grpc::Dialer;
use etcd_client::{
    Client, ConnectOptions, GetResponse, LeaseGrantResponse, LeaseRevokeResponse, ResponseHeader,
    TxnResponse,
};
use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::transport::Endpoint;
use tower::BoxError;

use super::{Fault, REQUEST_TIMEOUT, request};
use crate::store::EtcdTls;

/// etcd hangs up on clients that ping more often than every 5 s.
const PING_INTERVAL: Duration = Duration::from_secs(6);

pub(super) struct Member {
    /// Its `HOST:PORT`.
    pub address: String,
    pub host: String,
    pub client: Client,
    /// When the member last refused strangers, and etcd's Raft term at the time.
    pub found_closed: Mutex<Option<(Instant, u64)>>,
}

pub(super) struct Members {
    pub all: Vec<Member>,
    pub prefix: Arc<str>,
    pub tls: Option<EtcdTls>,
    pub view: Mutex<View>,
    /// Held during a survey, so that an older one cannot overrule a newer one.
    pub surveying: tokio::sync::Mutex<()>,
}

/// What the surveys and the requests have shown so far.
pub(super) struct View {
    /// The etcd in use, or why there is none.
    pub chosen: Result<Chosen, Fault>,
    /// How many times an etcd has been chosen.
    pub choices: u64,
    /// The state of each member, in the order of [`Members::all`].
    pub states: Vec<MemberState>,
    /// A sentence about each member that belongs to another etcd.
    pub foreign: Vec<String>,
}

#[derive(Clone, Copy)]
pub(super) struct Chosen {
    /// The value of [`View::choices`] when this etcd was chosen.
    pub number: u64,
    /// When it was chosen.
    pub since: Instant,
    pub cluster_id: u64,
    /// The highest revision that this etcd has shown.
    pub revision: i64,
}

#[derive(Clone, Copy, Default)]
pub(super) struct MemberState {
    /// The member belonged to the chosen etcd when it last answered a survey.
    pub in_use: bool,
    /// When it last failed a request, if it has answered no survey since.
    pub failed: Option<Instant>,
    /// How long it took to answer the last survey.
    pub delay: Duration,
}

/// An answer that says which etcd gave it.
pub(super) trait Answer {
    /// False for answers about leases, whose revision is that of one member and may lag.
    const IS_LINEARIZABLE: bool;

    fn header(&self) -> Option<&ResponseHeader>;
}

macro_rules! answers {
    ($($response:ty: $is_linearizable:literal),+) => {$(
        impl Answer for $response {
            const IS_LINEARIZABLE: bool = $is_linearizable;

            fn header(&self) -> Option<&ResponseHeader> {
                <$response>::header(self)
            }
        }
    )+};
}

answers!(
    GetResponse: true,
    TxnResponse: true,
    LeaseGrantResponse: false,
    LeaseRevokeResponse: false,
    etcd_client::LeaseKeepAliveResponse: false
);

/// The number of the etcd that gave the first answer of a piece of work. The rest must match it.
pub(super) type Pin = OnceLock<u64>;

impl Member {
    /// The etcd client's own TLS reads its certificate once, so it could not reconnect after that
    /// one had expired. Here each new connection takes the newest.
    async fn new(url: &str, tls: Option<&EtcdTls>) -> Result<Self, BoxError> {
        let address = url.split_once("://").map_or(url, |(_, address)| address).to_owned();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let endpoint = Endpoint::from_shared(format!("http://{address}"))?
            .origin(format!("{scheme}://{address}").parse()?)
            .connect_timeout(REQUEST_TIMEOUT)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(REQUEST_TIMEOUT);
        let host = endpoint.uri().host().unwrap_or_default().to_owned();
        let dialer = Dialer::new(tls.map(|tls| &tls.credentials), Expected::Host(host.clone()));
        let channel = etcd_client::Channel::Tonic(dialer.connect_lazy(&endpoint));
        // A member that is cut off from the others then fails calls instead of holding them.
        let options = ConnectOptions::new().with_require_leader(true);
        let client = Client::from_channel(channel, Some(options)).await?;
        Ok(Self { address, host, client, found_closed: Mutex::new(None) })
    }
}

impl Chosen {
    pub fn gave(&self, header: &ResponseHeader, is_linearizable: bool) -> bool {
        header.cluster_id() == self.cluster_id
            && (!is_linearizable || header.revision() >= self.revision)
    }
}

impl Members {
    /// Connects to nothing yet.
    pub async fn new(
        urls: &[String],
        prefix: Arc<str>,
        tls: Option<EtcdTls>,
    ) -> Result<Self, BoxError> {
        let mut all = Vec::<Member>::new();
        for url in urls {
            let member = Member::new(url, tls.as_ref()).await?;
            // An address that is listed twice must not have two votes.
            if all.iter().all(|other| other.address != member.address) {
                all.push(member);
            }
        }
        if all.is_empty() {
            return Err("it has no members".into());
        }
        let view = View {
            chosen: Err(Fault::Other("no member has answered yet".into())),
            choices: 0,
            states: vec![MemberState::default(); all.len()],
            foreign: Vec::new(),
        };
        Ok(Self { all, prefix, tls, view: Mutex::new(view), surveying: Default::default() })
    }

    /// The index of the fastest member that has not failed, or else of the one that failed first.
    pub fn best(&self) -> Result<usize, Fault> {
        let best = self.best_first()?.first().copied();
        best.ok_or_else(|| Fault::Other("no member answers".into()))
    }

    /// The indices of the members in use, beginning with [`Self::best`].
    pub fn best_first(&self) -> Result<Vec<usize>, Fault> {
        let view = self.view.lock();
        view.chosen.clone()?;
        let mut in_use = Vec::from_iter((0..self.all.len()).filter(|&it| view.states[it].in_use));
        in_use.sort_by_key(|&index| (view.states[index].failed, view.states[index].delay));
        Ok(in_use)
    }

    /// Why work that began on one etcd cannot go on, if that etcd is no longer the chosen one.
    pub fn check(&self, pin: &Pin) -> Result<Chosen, Fault> {
        let chosen = self.view.lock().chosen.clone()?;
        if pin.get().is_some_and(|&number| number != chosen.number) {
            return Err(Fault::Refused("another etcd now answers at these addresses".into()));
        }
        Ok(chosen)
    }

    /// Bounds one request to one member in time, and checks which etcd answered.
    pub async fn ask<T: Answer>(
        &self,
        member: usize,
        pin: &Pin,
        call: impl Future<Output = Result<T, etcd_client::Error>>,
    ) -> Result<T, Fault> {
        let before = self.check(pin)?;
        let outcome = request(call).await.and_then(|answer| match answer.header() {
            Some(header) if before.gave(header, T::IS_LINEARIZABLE) => Ok(answer),
            _ => Err(Fault::Other(format!(
                "{} answered for another etcd, or for an older copy of this one",
                self.all[member].address
            ))),
        });
        match &outcome {
            Ok(answer) => {
                pin.get_or_init(|| before.number);
                if let (Ok(now), Some(header)) = (&mut self.view.lock().chosen, answer.header())
                    && now.number == before.number
                    && T::IS_LINEARIZABLE
                {
                    now.revision = now.revision.max(header.revision());
                }
            }
            Err(Fault::NoSpace) => {}
            Err(_) => self.note_failure(member),
        }
        outcome
    }

    pub fn note_failure(&self, member: usize) {
        self.view.lock().states[member].failed = Some(Instant::now());
    }
}
