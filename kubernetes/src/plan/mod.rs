//! The reconciler of BallastPlans.
//!
//! The controller's plans are the truth, and mirrors follow them. The only things that flow back are
//! `approved` and `cancelled`, and only to the plan whose whole key the mirror has.

mod resource;
mod select;
mod show;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ballast_proto::v1;
use ballast_telemetry::explain;
use tokio::time::Instant;
use tracing::Instrument;

pub(crate) use self::resource::BallastPlan;
use self::resource::{PlanKey, PlanSpec, PlanStatus};
use self::show::Wish;
use crate::Error;
use crate::ballast::Ballast;
use crate::conditions::Finding;
use crate::kube_api::KubeApi;
use crate::reconcilers::Reconciler;

/// The least time between new mirrors of automatic plans, which spares Kubernetes' etcd.
const AUTOMATIC_PAUSE: Duration = Duration::from_secs(10);
/// How often the steps of running plans are read.
const STEPS_PAUSE: Duration = Duration::from_secs(5);

pub(crate) struct Plans {
    mirrors: KubeApi<BallastPlan>,
    ballast: Ballast,
    automatic_due: Instant,
    steps_due: Instant,
}

impl Plans {
    pub fn new(mirrors: KubeApi<BallastPlan>, ballast: Ballast) -> Self {
        Self { mirrors, ballast, automatic_due: Instant::now(), steps_due: Instant::now() }
    }

    /// The mirror's plan as it is now, with its first steps.
    async fn read(&self, mirror: &BallastPlan) -> Result<v1::Plan, Error> {
        let key = &mirror.spec.plan;
        let plan = self.ballast.plan(key.id.cast_unsigned(), show::MAX_STEPS).await?;
        if PlanKey::of(&key.cluster_id, &plan) == *key { Ok(plan) } else { Err(Error::Outdated) }
    }

    /// Passes a wish on, and returns why it was refused, if it was.
    async fn grant(&self, mirror: &BallastPlan, wish: Wish) -> Result<Option<String>, Error> {
        self.mirrors.confirm(mirror).await?;
        let id = self.read(mirror).await?.id;
        let span = tracing::info_span!("reconcile_plan", plan.id = mirror.spec.plan.id, ?wish);
        let answer = match wish {
            Wish::Approve => self.ballast.approve_plan(id).instrument(span).await,
            Wish::Cancel => self.ballast.cancel_plan(id).instrument(span).await,
        };
        Ok(answer.err().map(|error| explain(&error)))
    }

    /// Brings one mirror up to date. `listed` is its plan without the steps.
    async fn reconcile(
        &self,
        mirror: &BallastPlan,
        listed: Option<&v1::Plan>,
        steps_are_due: bool,
    ) -> Result<(), Error> {
        let Some(listed) = listed else {
            return match show::show_forgotten(mirror) {
                Some(shown) => self.report(mirror, shown).await,
                None => Ok(()),
            };
        };
        let mut refusal = None;
        if let Some(wish) = show::wish(&mirror.spec, listed) {
            refusal = self.grant(mirror, wish).await?;
        } else if let Some(old) = &mirror.status {
            let brief = PlanStatus { steps: Vec::new(), rejected: Vec::new(), ..old.clone() };
            let steps_may_differ = steps_are_due && listed.state() == v1::PlanState::Running;
            if !steps_may_differ && show::show(mirror, listed, None).0 == brief {
                return Ok(());
            }
        }
        let plan = self.read(mirror).await?;
        self.report(mirror, show::show(mirror, &plan, refusal.as_deref())).await
    }

    async fn report(
        &self,
        mirror: &BallastPlan,
        (status, findings): (PlanStatus, Vec<Finding>),
    ) -> Result<(), Error> {
        self.mirrors.write_status(mirror, &status).await?;
        let old = mirror.status.as_ref().map_or(&[][..], |status| &status.conditions);
        self.mirrors.announce(mirror, old, &findings).await;
        Ok(())
    }

    async fn create(&self, key: &PlanKey, plan: &v1::Plan) -> Result<(), Error> {
        let spec = PlanSpec { plan: key.clone(), approved: false, cancelled: false };
        let mirror = self.mirrors.create(&BallastPlan::new(&key.name(), spec)).await?;
        self.reconcile(&mirror, Some(plan), true).await
    }
}

impl Reconciler for Plans {
    type Kind = BallastPlan;

    async fn pass(&mut self, all: Vec<Arc<BallastPlan>>) -> Result<(), Error> {
        let cluster_id = self.ballast.status().await?.cluster_id;
        let plans = self.ballast.plans().await?.into_iter();
        let plans: HashMap<_, _> = plans.map(|it| (PlanKey::of(&cluster_id, &it), it)).collect();
        let mirrors: Vec<&BallastPlan> = all.iter().map(|mirror| &**mirror).collect();

        let now = Instant::now();
        let selection = select::select(&mirrors, &plans, usize::from(now >= self.automatic_due));
        if selection.create.iter().any(|(_, plan)| select::is_automatic(plan)) {
            self.automatic_due = now + AUTOMATIC_PAUSE;
        }
        let steps_are_due = now >= self.steps_due;
        if steps_are_due {
            self.steps_due = now + STEPS_PAUSE;
        }

        // One mirror's trouble must not hold up the others.
        let mut outcomes = Vec::new();
        let stays = |mirror: &&BallastPlan| mirror.metadata.deletion_timestamp.is_none();
        for mirror in selection.keep.into_iter().filter(stays) {
            outcomes
                .push(self.reconcile(mirror, plans.get(&mirror.spec.plan), steps_are_due).await);
        }
        for mirror in selection.prune.into_iter().filter(stays) {
            outcomes.push(self.mirrors.delete(mirror).await);
        }
        for (key, plan) in selection.create {
            outcomes.push(self.create(key, plan).await);
        }
        outcomes.into_iter().filter(|outcome| !matches!(outcome, Err(Error::Outdated))).collect()
    }
}
