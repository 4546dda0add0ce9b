//! Gets a call answered by one of several controllers.
//!
//! A controller that is dead, frozen or without a leader is passed over for the next. Every
//! call ends within the timeout, and a failure is told in words.

use std::cell::Cell;
use std::error::Error;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use ballast_tls::grpc::Dialer;
use ballast_tls::{Credentials, Expected, Role};
use tokio::time::{Instant, sleep, timeout_at};
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Response, Status};

use crate::address::ServerAddress;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// A frozen controller still accepts connections. Pings tell it from one that is slow to answer.
const PING_INTERVAL: Duration = Duration::from_secs(1);
const PING_TIMEOUT: Duration = Duration::from_secs(3);
const PAUSE_BETWEEN_ROUNDS: Duration = Duration::from_millis(250);

/// The controllers of one cluster.
pub struct Controllers {
    channels: Vec<(ServerAddress, Channel)>,
    pub timeout: Duration,
    /// The controller that answered last. Until one has, the addresses may just be wrong, so
    /// finding nobody at any of them is not worth waiting out.
    answered: Cell<Option<usize>>,
}

/// Why a call got no result from one controller.
enum Failure {
    /// The cluster refused the call, and every controller would.
    Refused(String),
    /// The controller is there and cannot serve now, as during an election.
    NotNow(String),
    /// No controller answered at the address.
    Silent(String),
}

impl Controllers {
    /// Connects to nothing until the first call.
    pub fn new(
        addresses: &[ServerAddress],
        tls: Option<&Credentials>,
        timeout: Duration,
    ) -> Result<Self> {
        let dialer = Dialer::new(tls, Expected::Role(Role::Controller));
        let channel = |address: &ServerAddress| {
            address.check_scheme(tls.is_some(), "--tls-dir")?;
            let endpoint = Endpoint::from_shared(address.url())
                .with_context(|| format!("{address} is not a controller's address"))?
                .connect_timeout(CONNECT_TIMEOUT)
                .http2_keep_alive_interval(PING_INTERVAL)
                .keep_alive_timeout(PING_TIMEOUT);
            Ok((address.clone(), dialer.connect_lazy(&endpoint)))
        };
        let channels = addresses.iter().map(channel).collect::<Result<_>>()?;
        Ok(Self { channels, timeout, answered: Cell::new(None) })
    }

    /// Makes a call, more than once if need be.
    pub async fn call<T>(
        &self,
        rpc: impl AsyncFn(Channel) -> Result<Response<T>, Status>,
    ) -> Result<T> {
        let deadline = Instant::now() + self.timeout;
        let first = self.answered.get().unwrap_or(0);
        let mut causes = vec![None; self.channels.len()];
        loop {
            for index in (first..self.channels.len()).chain(0..first) {
                let outcome = timeout_at(deadline, rpc(self.channels[index].1.clone())).await;
                let Ok(outcome) = outcome else {
                    causes[index].get_or_insert_with(|| "no answer".to_owned());
                    return Err(self.timed_out(&causes));
                };
                match outcome.map_err(|status| Failure::from(&status)) {
                    Ok(response) => {
                        self.answered.set(Some(index));
                        return Ok(response.into_inner());
                    }
                    Err(Failure::Refused(cause)) => bail!(cause),
                    Err(Failure::NotNow(cause)) => {
                        self.answered.set(Some(index));
                        causes[index] = Some(cause);
                    }
                    Err(Failure::Silent(cause)) => causes[index] = Some(cause),
                }
            }
            if self.answered.get().is_none() {
                bail!("cannot reach a controller{}", self.describe(&causes));
            }
            if Instant::now() + PAUSE_BETWEEN_ROUNDS >= deadline {
                return Err(self.timed_out(&causes));
            }
            sleep(PAUSE_BETWEEN_ROUNDS).await;
        }
    }

    fn timed_out(&self, causes: &[Option<String>]) -> anyhow::Error {
        let waited = humantime::format_duration(self.timeout);
        anyhow!("no controller served the request within {waited}{}", self.describe(causes))
    }

    fn describe(&self, causes: &[Option<String>]) -> String {
        let line = |((address, _), cause): (&(_, _), &Option<String>)| {
            format!("\n  {address}: {}", cause.as_deref().unwrap_or("not tried"))
        };
        self.channels.iter().zip(causes).map(line).collect()
    }
}

impl From<&Status> for Failure {
    fn from(status: &Status) -> Self {
        // A status that came over the wire has no source; one made here wraps the transport's error.
        if let Some(cause) = std::iter::successors(status.source(), |&error| error.source()).last()
        {
            return Self::Silent(cause.to_string());
        }
        let message = match status.message() {
            "" => status.code().description().to_lowercase(),
            message => message.to_owned(),
        };
        match status.code() {
            Code::Unavailable | Code::DeadlineExceeded | Code::Cancelled => Self::NotNow(message),
            Code::Unimplemented => Self::Silent(
                "it does not know the request, so it is not a controller or is an older one".into(),
            ),
            _ => Self::Refused(message),
        }
    }
}
