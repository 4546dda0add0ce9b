//! The reconciler of the BallastPolicy.
//!
//! A spec is applied whole or not at all, and again whenever something else changes one of its
//! settings. Removing a setting from it, or deleting it, changes nothing in Ballast.

mod resource;
mod settings;

use std::sync::Arc;

use ballast_proto::v1;
use tonic::Code;
use tracing::Instrument;

pub(crate) use self::resource::BallastPolicy;
use self::resource::PolicyStatus;
use crate::Error;
use crate::ballast::{Ballast, may_change};
use crate::conditions::Verdict::{Holds, Lacks, Warns};
use crate::conditions::{self, Finding};
use crate::kube_api::KubeApi;
use crate::reconcilers::Reconciler;

const READY: &str = "Ready";
const IN_FORCE: &str = "InForce";

pub(crate) struct Policies {
    policies: KubeApi<BallastPolicy>,
    ballast: Ballast,
    /// So that a change which cannot succeed is not asked for at every pass.
    refusal: Option<Refusal>,
}

struct Refusal {
    wanted: v1::Policy,
    in_force: v1::Policy,
    why: String,
}

fn invalid(why: &str) -> Finding {
    Finding::new(READY, Warns, "Invalid", format!("{why}; none of the spec is applied"))
}

impl Policies {
    pub fn new(policies: KubeApi<BallastPolicy>, ballast: Ballast) -> Self {
        Self { policies, ballast, refusal: None }
    }

    /// Brings `in_force` into line with the spec, and says how that went.
    async fn enforce(
        &mut self,
        resource: &BallastPolicy,
        in_force: &mut v1::Policy,
    ) -> Result<Finding, Error> {
        let wanted = match settings::parse(&resource.spec) {
            Ok(wanted) => wanted,
            Err(why) => return Ok(invalid(&why)),
        };
        let met = Finding::new(READY, Holds, IN_FORCE, "every setting of the spec is in force");
        let unmet = settings::unmet(&wanted, in_force);
        let ready = resource.status.as_ref().and_then(|it| conditions::find(&it.conditions, READY));
        // A new spec is sent even if it is met, since only a mode that was set outlasts `--mode`.
        let was_applied = ready.is_some_and(|ready| {
            ready.reason == IN_FORCE && ready.observed_generation == resource.metadata.generation
        });
        if unmet.is_empty() && was_applied {
            return Ok(met);
        }
        if let Some(last) = &self.refusal
            && (&last.wanted, &last.in_force) == (&wanted, &*in_force)
        {
            return Ok(invalid(&last.why));
        }
        if !may_change(&self.ballast.status().await?) {
            let message = "the policy is left as it is until a node is online";
            return Ok(Finding::new(READY, Lacks, "Waiting", message));
        }

        self.policies.confirm(resource).await?;
        let update = self.ballast.update_policy(wanted.clone());
        match update.instrument(tracing::info_span!("reconcile_policy")).await {
            Ok(updated) => *in_force = updated,
            Err(Error::Ballast(error)) if error.code() == Code::InvalidArgument => {
                let why = error.to_string();
                let finding = invalid(&why);
                self.refusal = Some(Refusal { wanted, in_force: in_force.clone(), why });
                return Ok(finding);
            }
            Err(Error::Ballast(error)) => {
                return Ok(Finding::new(READY, Warns, "Refused", error.to_string()));
            }
            Err(error) => return Err(error),
        }
        if !unmet.is_empty() {
            let keys = unmet.join(", ");
            let change = match was_applied {
                true => {
                    Finding::new(READY, Warns, "Restored", format!("changed elsewhere: {keys}"))
                }
                false => Finding::new(READY, Holds, "Applied", format!("changed {keys}")),
            };
            self.policies.record(resource, &change).await;
        }
        Ok(met)
    }
}

impl Reconciler for Policies {
    type Kind = BallastPolicy;

    async fn pass(&mut self, all: Vec<Arc<BallastPolicy>>) -> Result<(), Error> {
        // The definition allows one name.
        let Some(resource) = all.iter().find(|it| it.metadata.deletion_timestamp.is_none()) else {
            return Ok(());
        };
        let mut in_force = self.ballast.policy().await?;
        let findings = [self.enforce(resource, &mut in_force).await?];
        let generation = resource.metadata.generation;
        let old = resource.status.as_ref().map_or(&[][..], |status| &status.conditions);
        let status = PolicyStatus {
            observed_generation: generation,
            conditions: conditions::renew(old, &findings, generation),
            in_force: Some(settings::show(&in_force)),
        };
        self.policies.write_status(resource, &status).await?;
        self.policies.announce(resource, old, &findings).await;
        Ok(())
    }
}
