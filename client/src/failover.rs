//! Gets a call answered by one of several controllers, starting with the one that answered last.
//!
//! A controller that is dead, frozen or without a leader is passed over for the next. A refusal
//! ends the call, because every controller would give the same one.

use std::time::Duration;

use ballast_tls::grpc::Dialer;
use ballast_tls::{Credentials, Expected, Role};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Response, Status};

use crate::{Error, in_time};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const PAUSE_BETWEEN_ROUNDS: Duration = Duration::from_millis(250);

/// How long a call goes on trying controllers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Failover {
    /// Goes round the controllers until the timeout, so that a command outlasts an election.
    UntilTimeout,
    /// Tries each controller once, for a caller whose own callers repeat what fails.
    OnePass,
}

pub struct Controllers {
    channels: Vec<(String, Channel)>,
    failover: Failover,
    /// The controller that answered last. Until one has, the addresses may just be wrong, so
    /// finding nobody at any of them is not worth waiting out.
    answered: Mutex<Option<usize>>,
}

impl Controllers {
    pub fn dial(
        addresses: &[String],
        tls: Option<&Credentials>,
        failover: Failover,
    ) -> Result<Self, Error> {
        // A frozen controller still accepts connections. Pings tell it from one that is slow.
        let (ping_interval, ping_timeout) = match failover {
            Failover::UntilTimeout => (Duration::from_secs(1), Duration::from_secs(3)),
            Failover::OnePass => (Duration::from_secs(2), Duration::from_secs(8)),
        };
        let dialer = Dialer::new(tls, Expected::Role(Role::Controller));
        let mut channels = Vec::new();
        for address in addresses {
            let invalid =
                |_| Status::invalid_argument(format!("{address} is not a controller's address"));
            let endpoint = Endpoint::from_shared(format!("http://{address}"))
                .map_err(invalid)?
                .connect_timeout(CONNECT_TIMEOUT)
                .http2_keep_alive_interval(ping_interval)
                .keep_alive_timeout(ping_timeout);
            channels.push((address.clone(), dialer.connect_lazy(&endpoint)));
        }
        Ok(Self { channels, failover, answered: Mutex::new(None) })
    }

    pub async fn call<T, F>(
        &self,
        timeout: Duration,
        attempt: impl Fn(Channel) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let is_one_pass = self.failover == Failover::OnePass;
        let first = self.answered.lock().unwrap_or(0);
        let order = (first..self.channels.len()).chain(0..first);
        let mut deadline = Instant::now() + timeout;
        let mut causes = vec![None; self.channels.len()];
        loop {
            for index in order.clone() {
                if is_one_pass {
                    deadline = Instant::now() + timeout;
                }
                let outcome = in_time(deadline, attempt(self.channels[index].1.clone())).await;
                let Some(outcome) = outcome else {
                    causes[index].get_or_insert_with(|| "no answer".to_owned());
                    if is_one_pass {
                        continue;
                    }
                    return Err(self.timed_out(timeout, &causes));
                };
                let is_repeat = causes.iter().any(Option::is_some);
                causes[index] = Some(match outcome.map_err(Error::from) {
                    Err(error) if error.is_unserved() => {
                        // A controller that awaits an election shows that the address is right.
                        if !is_one_pass && error.transport_error().is_none() {
                            *self.answered.lock() = Some(index);
                        }
                        error.to_string()
                    }
                    Err(error) if !is_one_pass && error.code() == Code::Unimplemented => {
                        "it does not know the request, so it is not a controller or is an older one"
                            .to_owned()
                    }
                    answer => {
                        *self.answered.lock() = Some(index);
                        return answer.map(Response::into_inner).map_err(|mut refusal| {
                            refusal.is_repeat = is_repeat;
                            refusal
                        });
                    }
                });
            }
            if is_one_pass {
                let causes: Vec<_> = order.filter_map(|index| causes[index].take()).collect();
                let causes = causes.join("; ");
                return Err(Error::unserved(format!("no controller served the request: {causes}")));
            } else if self.answered.lock().is_none() {
                let causes = self.describe(&causes);
                return Err(Error::unserved(format!("cannot reach a controller{causes}")));
            } else if Instant::now() + PAUSE_BETWEEN_ROUNDS >= deadline {
                return Err(self.timed_out(timeout, &causes));
            }
            sleep(PAUSE_BETWEEN_ROUNDS).await;
        }
    }

    fn timed_out(&self, timeout: Duration, causes: &[Option<String>]) -> Error {
        let (waited, causes) = (humantime::format_duration(timeout), self.describe(causes));
        Error::unserved(format!("no controller served the request within {waited}{causes}"))
    }

    fn describe(&self, causes: &[Option<String>]) -> String {
        let line = |((address, _), cause): (&(_, _), &Option<String>)| {
            format!("\n  {address}: {}", cause.as_deref().unwrap_or("not tried"))
        };
        self.channels.iter().zip(causes).map(line).collect()
    }
}
