//! Whether others can call this controller, and would trust it, if it led.
//!
//! | Fault | The controller |
//! |---|---|
//! | Its certificate is out of date, or does not [fit the cluster](crate::state::intent::tls) | Neither leads nor campaigns until that is mended |
//! | Nothing answers at its advertised address | Gives way to a standby, and campaigns only when nobody leads |
//! | A rotation of the CAs has missed it and not a standby, or no agent has confirmed its CA | Gives way to a standby, and queues behind it |
//!
//! The last two can be false alarms, so they never leave the cluster without a leader.

use std::sync::Arc;
use std::time::Duration;

use ballast_tls::grpc::Dialer;
use ballast_tls::{Credentials, Expected, Role};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::{Config, forward};
use crate::state::intent::tls::{self, TlsMismatch};
use crate::state::intent::{ClusterRecord, ClusterTls, Intent};
use crate::store::{Leadership, Store};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const CALL_TIMEOUT: Duration = Duration::from_secs(2);
/// How many trial calls must fail in a row before a leader gives way.
const MAX_FAILED_CALLS: u32 = 5;
/// How long a leader waits for an agent to confirm its CA before it lets a standby try.
const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Eligibility {
    tls: Option<Credentials>,
    url: String,
    store: Arc<dyn Store>,
    state: Mutex<State>,
}

struct State {
    /// What the cluster used when the store was last read.
    cluster: Option<ClusterTls>,
    /// True from a start with `--switch-tls` until the cluster matches this controller.
    may_switch: bool,
    /// This controller gave way because nothing answered at its address.
    was_unreachable: bool,
}

impl Eligibility {
    pub fn new(config: &Config, url: &str, store: Arc<dyn Store>) -> Self {
        let state =
            State { cluster: None, may_switch: config.switches_tls, was_unreachable: false };
        Self { tls: config.tls.clone(), url: url.to_owned(), store, state: Mutex::new(state) }
    }

    pub fn may_switch(&self) -> bool {
        self.state.lock().may_switch
    }

    /// Checks this controller against the records that it has just loaded.
    pub fn check_stored(&self, stored: Option<&Intent>) -> Result<(), TlsMismatch> {
        self.state.lock().cluster = stored.and_then(tls::of);
        self.check_match()
    }

    fn check_match(&self) -> Result<(), TlsMismatch> {
        let mut state = self.state.lock();
        let Some(cluster) = &state.cluster else { return Ok(()) };
        let outcome = tls::check(cluster, self.tls.as_ref());
        if outcome.is_ok() && *cluster != ClusterTls::Unconfirmed && self.check_own().is_ok() {
            state.may_switch = false;
        }
        if state.may_switch { Ok(()) } else { outcome }
    }

    fn check_own(&self) -> Result<(), String> {
        let checked = self.tls.as_ref().map_or(Ok(()), Credentials::check_own);
        checked.map_err(|error| format!("others would refuse its certificate: {error}"))
    }

    async fn check_certificate(&self) -> Result<(), String> {
        self.check_own()?;
        if let Some(tls) = ClusterRecord::peek(&*self.store).await.and_then(|record| record.tls) {
            self.state.lock().cluster = Some(tls);
        }
        self.check_match().map_err(|mismatch| mismatch.to_string())
    }

    async fn call_self(&self) -> Result<(), String> {
        let dialer = Dialer::new(self.tls.as_ref(), Expected::Role(Role::Controller));
        forward::connect(&dialer, &self.url).await.map(drop).map_err(|cause| {
            format!("it cannot be called at {} ({cause}); correct --advertise", self.url)
        })
    }

    /// Fails if this controller was left behind by a rotation of the CAs, and the standby was not.
    /// A failed handshake does not show which side is behind, but the order of the recorded CAs does.
    async fn call_standby(&self, url: &str) -> Result<(), String> {
        let cluster = self.state.lock().cluster.clone();
        let (Some(tls), Some(ClusterTls::Authorities(recorded))) = (&self.tls, cluster) else {
            return Ok(());
        };
        if tls::is_from_newest(tls, &recorded) {
            return Ok(());
        }
        let (address, role) = (url.trim_start_matches("http://"), Expected::Role(Role::Controller));
        if recorded.last().is_some_and(|newest| !tls.authorities().contains(newest))
            && forward::connect(&Dialer::new(Some(tls), role.clone()), url).await.is_err()
        {
            return Err(format!(
                "it lacks the cluster's newest CA, and cannot call the controller at {address}; add \
                 that CA to its ca.crt"
            ));
        }
        if timeout(CALL_TIMEOUT, tls.is_refused_at(address, &role)).await == Ok(true) {
            return Err(format!("the controller at {address} refuses its certificate; renew it"));
        }
        Ok(())
    }

    /// Why this controller must not campaign now, if it must not.
    pub async fn check_candidacy(&self) -> Result<(), String> {
        self.check_own()?;
        // The store is read only to clear a doubt, so that a silent store delays no campaign.
        if self.check_match().is_err() {
            self.check_certificate().await?;
        }
        if self.state.lock().was_unreachable {
            if !matches!(self.store.incumbent().await, Ok(None)) {
                self.call_self().await?;
            }
            self.state.lock().was_unreachable = false;
        }
        Ok(())
    }

    /// Returns the reason once this controller's certificate rules out that it leads.
    pub async fn until_ineligible(&self) -> String {
        loop {
            sleep(CHECK_INTERVAL).await;
            if let Err(why) = self.check_certificate().await {
                return why;
            }
        }
    }

    /// Returns the reason once this controller should end its leadership.
    pub async fn reason_to_give_way(&self, leadership: &dyn Leadership) -> String {
        tokio::select! {
            biased;
            why = self.until_ineligible() => why,
            why = self.until_a_standby_may_do_better(leadership) => why,
        }
    }

    async fn until_a_standby_may_do_better(&self, leadership: &dyn Leadership) -> String {
        let (began, mut failed_calls) = (Instant::now(), 0);
        loop {
            sleep(CHECK_INTERVAL).await;
            let Some(standby) = leadership.successor().await else {
                failed_calls = 0;
                continue;
            };
            if self.state.lock().cluster == Some(ClusterTls::Unconfirmed)
                && began.elapsed() > CONFIRMATION_TIMEOUT
            {
                return "no agent has connected to it, so its CA may not be the cluster's".into();
            }
            let (own, other) = tokio::join!(self.call_self(), self.call_standby(&standby));
            let is_unreachable = own.is_err();
            match own.and(other) {
                Ok(()) => failed_calls = 0,
                Err(_) if failed_calls + 1 < MAX_FAILED_CALLS => failed_calls += 1,
                Err(why) => {
                    self.state.lock().was_unreachable = is_unreachable;
                    return why;
                }
            }
        }
    }
}
