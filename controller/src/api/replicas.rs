//! The waits of calls for what a volume's replicas have to do first.

use std::time::Duration;

use ballast_model::ids::VolumeId;
use ballast_model::name::Name;
use tokio::time::{Instant, sleep};

use super::REPORT_POLL;
use crate::leader::replicas::Health;
use crate::leader::{Event, Handle, Refusal, State};

/// How long a volume's owner has to bring a new rule into force.
const IN_FORCE_TIMEOUT: Duration = Duration::from_secs(15);
/// How long a new volume's further replicas have to join, before it is returned without them.
const JOIN_TIMEOUT: Duration = Duration::from_secs(10);

/// What decides who may use a volume.
#[derive(Clone, Copy)]
pub(super) enum Rule {
    Attachment,
    Access,
}

/// Waits until the owner of the volume's primary enforces the present rule, which shuts out the
/// clients of agents that have not heard of it too.
///
/// Another replica may have taken over unknown to the leader. So the store is then asked whether the
/// term is still the same. A replica that takes over after that gets the rule with its swap.
pub(super) async fn await_in_force(
    leader: &Handle,
    name: &Name,
    rule: Rule,
) -> Result<(), Refusal> {
    let deadline = Instant::now() + IN_FORCE_TIMEOUT;
    loop {
        let wanted = name.clone();
        let look = move |State { intent, observations, .. }: &State| {
            let volume = intent.find_volume(&wanted)?;
            let record = intent.volume(volume);
            let is_in_force =
                observations.volume(intent.primary(volume)).is_some_and(|seen| match rule {
                    Rule::Attachment => seen.attachment_revision >= record.attachment_revision(),
                    Rule::Access => {
                        seen.access_revision.is_none_or(|it| it >= record.access_revision)
                    }
                });
            // A primary that holds no leases may already have a successor.
            let serves = intent.membership(volume).is_none_or(|membership| {
                observations.replication(membership.primary).is_some_and(|report| report.serving)
            });
            let is_lost = intent.replicas_of(volume).all(|(id, _)| intent.is_lost(id));
            let term = intent.membership(volume).map(|membership| membership.term);
            Ok((volume, (is_in_force && serves) || is_lost, term, record.owner.clone()))
        };
        let (volume, mut holds, term, owner) = leader.read(look).await?;
        if holds && let Some(term) = term {
            holds = leader.ask(|reply| Event::ConfirmTerm { volume, term, reply }).await?;
        }
        if holds {
            return Ok(());
        } else if Instant::now() >= deadline {
            let rule = match rule {
                Rule::Attachment => "attachment",
                Rule::Access => "access list",
            };
            return Err(Refusal::Unavailable(format!(
                "the new {rule} of {name} is recorded, but its owner {owner} has not confirmed it \
                 within {IN_FORCE_TIMEOUT:?}, so the old one may still apply; try again once \
                 {owner} is online and serves the volume"
            )));
        }
        sleep(REPORT_POLL).await;
    }
}

/// Waits a while for the replicas with which a volume was created to be in sync.
pub(super) async fn await_built(leader: &Handle, volume: VolumeId) -> Result<(), Refusal> {
    let deadline = Instant::now() + JOIN_TIMEOUT;
    let is_building = move |state: &State| {
        let intent = &state.intent;
        // A replica that is added later has a job, and may take long.
        let is_due =
            |id| !intent.replicas()[&id].was_built() && intent.active_jobs_of(id).count() == 0;
        let is_starting = || {
            let report = state.observations.replication(intent.primary(volume));
            report.is_some_and(|it| !it.serving) && state.health(volume).0 == Health::Unavailable
        };
        Ok(intent.has_volume(volume)
            && (intent.replicas_of(volume).any(|it| is_due(it.0)) || is_starting()))
    };
    while leader.read(is_building).await? && Instant::now() < deadline {
        sleep(REPORT_POLL).await;
    }
    Ok(())
}
