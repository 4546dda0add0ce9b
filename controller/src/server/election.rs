//! Campaigns, follows and leads by turns, and keeps the route of calls pointed at the leader.

use std::sync::Arc;
use std::time::Duration;

use ballast_proto::node::node_service_server::NodeServiceServer;
use tokio::sync::watch;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::arbiter::Arbiter;
use super::eligibility::Eligibility;
use super::forward::{Forwarder, Route};
use super::guard::Guard;
use super::{Config, ControllerError};
use crate::api::{self, WatchCache};
use crate::leader::{Handle, Leader};
use crate::metrics::Metrics;
use crate::state::intent::Intent;
use crate::store::{Leadership, Store, StoreError};

/// How often a follower asks the store who leads.
const FOLLOW_INTERVAL: Duration = Duration::from_millis(250);
/// The pause before campaigning again after a failure.
const CAMPAIGN_PAUSE: Duration = Duration::from_millis(500);

/// The part of a controller that takes part in elections.
pub(crate) struct Candidate {
    pub(super) config: Config,
    url: String,
    store: Arc<dyn Store>,
    eligibility: Eligibility,
    arbiter: Arc<Arbiter>,
    pub(super) route: watch::Sender<Route>,
    pub(super) leading: watch::Sender<bool>,
    pub(super) metrics: Arc<Metrics>,
}

/// Says that the controller leads, for as long as it lives.
struct Leading<'a>(&'a watch::Sender<bool>);

impl Drop for Leading<'_> {
    fn drop(&mut self) {
        self.0.send_replace(false);
    }
}

impl Candidate {
    /// Also returns the service that passes calls to whichever controller leads.
    pub async fn new(
        config: Config,
        url: String,
        store: Arc<dyn Store>,
    ) -> Result<(Self, Guard), ControllerError> {
        let route = watch::Sender::new(Route::Nobody("the first election is under way".into()));
        let metrics = Arc::new(Metrics::default());
        let forwarder = Forwarder::new(
            api::routes(),
            route.subscribe(),
            config.tls.as_ref(),
            config.local_users,
        );
        let standard = api::standard_routes(route.subscribe());
        let standard = standard.map_err(|error| ControllerError::Serve(error.into()))?;
        let arbiter = Arc::new(Arbiter::new(Arc::clone(&store), Arc::clone(&metrics)));
        let own = standard.add_service(NodeServiceServer::from_arc(Arc::clone(&arbiter)));
        let guard = Guard::new(forwarder, own, Arc::clone(&metrics));
        let leading = watch::Sender::new(false);
        let eligibility = Eligibility::new(&config, &url, Arc::clone(&store));
        let candidate = Self { config, url, store, eligibility, arbiter, route, leading, metrics };
        candidate.load().await?;
        Ok((candidate, guard))
    }

    /// Campaigns and leads by turns. Dropping `route` on return ends the calls that wait on it.
    pub async fn stand(self, stop: &CancellationToken) -> Result<(), ControllerError> {
        while !stop.is_cancelled() {
            if stop.run_until_cancelled(self.stand_aside_while_ineligible()).await.is_none() {
                break;
            }
            let withdraw = stop.child_token();
            let won = tokio::select! {
                biased;
                won = self.store.campaign(&self.url, &withdraw) => won,
                never = self.follow() => match never {},
                never = self.withdraw_once_ineligible(&withdraw) => match never {},
            };
            let outcome = match won {
                Ok(leadership) => {
                    // An exported span would make one trace of the whole leadership.
                    let span = tracing::debug_span!("leadership", epoch = %leadership.epoch());
                    let outcome = tokio::select! {
                        biased;
                        () = stop.cancelled() => Ok(()),
                        () = leadership.lost() => Err(StoreError::Fenced.into()),
                        why = self.eligibility.reason_to_give_way(&*leadership) => {
                            tracing::warn!("giving up the lead, because {why}");
                            Ok(())
                        }
                        outcome = self.lead(leadership.clone()).instrument(span) => outcome,
                    };
                    self.route.send_replace(Route::Nobody("the leader has stepped down".into()));
                    leadership.resign().await;
                    outcome
                }
                Err(error) => Err(error.into()),
            };
            match outcome {
                Err(ControllerError::Store(_)) if withdraw.is_cancelled() => {}
                // The next turn says why this controller stands aside.
                Err(ControllerError::Mismatch(_)) => {}
                Err(ControllerError::Store(error)) => {
                    tracing::warn!(%error, "not leading");
                    self.explain_vacancy(&error);
                    stop.run_until_cancelled(sleep(CAMPAIGN_PAUSE)).await;
                }
                outcome => outcome?,
            }
        }
        Ok(())
    }

    /// An ineligible controller passes no calls on either, and is not ready.
    async fn stand_aside_while_ineligible(&self) {
        let mut said = None;
        while let Err(why) = self.eligibility.check_candidacy().await {
            if said.as_ref() != Some(&why) {
                tracing::warn!("standing aside, because {why}");
                self.route.send_replace(Route::Nobody(format!(
                    "this controller stands aside, because {why}"
                )));
                said = Some(why);
            }
            sleep(CAMPAIGN_PAUSE).await;
        }
        if said.is_some() {
            tracing::info!("taking part in the election again");
            self.explain_vacancy("an election is under way");
        }
    }

    async fn withdraw_once_ineligible(
        &self,
        withdraw: &CancellationToken,
    ) -> std::convert::Infallible {
        self.eligibility.until_ineligible().await;
        withdraw.cancel();
        std::future::pending().await
    }

    /// Keeps the route pointed at whichever other controller leads.
    async fn follow(&self) -> std::convert::Infallible {
        loop {
            match self.store.incumbent().await {
                Ok(Some(leader)) if leader.address != self.url => {
                    let is_known =
                        matches!(&*self.route.borrow(), Route::Remote(known) if *known == leader);
                    if !is_known {
                        tracing::info!(leader = leader.address, epoch = %leader.epoch, "following");
                        self.route.send_replace(Route::Remote(leader));
                    }
                }
                Ok(own) => {
                    let reason = match own {
                        None => "an election is under way",
                        Some(_) => {
                            "the leader's key holds this controller's own address; it is left \
                             from before a restart, or two controllers advertise the same address"
                        }
                    };
                    if matches!(*self.route.borrow(), Route::Remote(_)) {
                        self.route.send_replace(Route::Nobody(reason.into()));
                    }
                    // With no key at all, the last campaign's failure says more than this does.
                    if own.is_some() {
                        self.explain_vacancy(reason);
                    }
                }
                Err(error) => self.explain_vacancy(&error),
            }
            sleep(FOLLOW_INTERVAL).await;
        }
    }

    /// A known leader may well be reachable when the store is not, so its route is kept.
    fn explain_vacancy(&self, why: impl std::fmt::Display) {
        self.route.send_if_modified(|route| {
            if let Route::Nobody(reason) = route {
                *reason = why.to_string();
            }
            false
        });
    }

    async fn lead(&self, leadership: Arc<dyn Leadership>) -> Result<(), ControllerError> {
        let stored = self.load().await?;
        let metrics = Arc::clone(&self.metrics);
        let config = Config { switches_tls: self.eligibility.may_switch(), ..self.config.clone() };
        let (leader, handle) =
            Leader::begin(leadership, stored, &config, &self.url, metrics).await?;
        tracing::info!(epoch = %handle.epoch(), "leading");
        let cache = Arc::new(WatchCache::new(handle.epoch()));
        self.route.send_replace(Route::Here(handle.clone(), Arc::clone(&cache)));
        self.leading.send_replace(true);
        let _leading = Leading(&self.leading);
        tokio::select! {
            biased;
            never = cache.follow(&handle) => match never {},
            never = self.vouch_for_store(&handle) => match never {},
            error = leader.run() => Err(error.into()),
        }
    }

    /// Tells the arbiter once the agents have had their chance to show that the store is from the past.
    async fn vouch_for_store(&self, leader: &Handle) -> std::convert::Infallible {
        while !leader.read(|state| Ok(state.is_store_proven())).await.unwrap_or(false) {
            sleep(FOLLOW_INTERVAL).await;
        }
        self.arbiter.vouch();
        std::future::pending().await
    }

    /// The stored cluster, if there is one yet.
    async fn load(&self) -> Result<Option<Intent>, ControllerError> {
        let intent = Intent::decode(self.store.load().await?)?;
        self.eligibility.check_stored(intent.as_ref())?;
        match (intent.as_ref().map(|intent| intent.cluster().page_size), self.config.page_size) {
            (Some(stored), Some(asked)) if stored != asked => {
                Err(ControllerError::PageSize { stored, asked })
            }
            _ => Ok(intent),
        }
    }
}
