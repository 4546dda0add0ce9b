//! Keeps giving volumes to other nodes, through the real leader or a stand-in.
//!
//! The stand-in tells only some nodes, and they do not store its cluster map, so after a restart an
//! attachment stands by the owner's record alone.

use std::time::Duration;

use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::leader;
use super::machine::Running;
use super::world::World;
use crate::types::{Admitted, Attachment, Revision, Via};

const POLL: Duration = Duration::from_millis(5);

/// What the leader has decided about one volume.
#[derive(Default)]
pub struct Attachments {
    /// Revision `n` is at index `n - 1`.
    decided: Vec<Attachment>,
    /// The latest that an owner has confirmed.
    pub confirmed: Revision,
    /// Whether clients may ask for a revision, which the real leader numbers otherwise.
    pub changing: bool,
}

impl Attachments {
    pub fn has_changed(&self) -> bool {
        !self.decided.is_empty()
    }

    /// Whether a request that began when `confirmed` stood, and has now ended, may have succeeded.
    pub fn allow(&self, confirmed: Revision, via: Via<'_>) -> bool {
        let shared = Attachment::default();
        let mut since = [&shared].into_iter().chain(&self.decided).skip(confirmed.0 as usize);
        since.any(|attachment| attachment.admits(via))
    }
}

/// Changes a volume's attachment until `stop`, and then shares it.
pub async fn keep_changing(world: &World, volume: usize, stop: &CancellationToken) {
    world.attachments[volume].lock().changing = !world.is_led;
    while stop.run_until_cancelled(sleep(world.millis_below(150))).await.is_some() {
        let admitted = match world.below(world.nodes() + 2) {
            node if node < world.nodes() => Admitted::Only(format!("n{node}").parse().unwrap()),
            node if node == world.nodes() => Admitted::Nobody,
            _ => Admitted::Everyone,
        };
        change(world, volume, admitted).await;
    }
    change(world, volume, Admitted::Everyone).await;
    world.attachments[volume].lock().changing = false;
}

pub async fn change(world: &World, volume: usize, admitted: Admitted) {
    let attachment = {
        let decided = &mut world.attachments[volume].lock().decided;
        let attachment = Attachment {
            revision: Revision(decided.len() as u64 + 1),
            admitted,
            ..Default::default()
        };
        decided.push(attachment.clone());
        attachment
    };
    world.log(format_args!("v{volume} is to be {attachment}"));
    if world.is_led {
        if leader::attach(world, volume, &attachment.admitted).await {
            world.attachments[volume].lock().confirmed = attachment.revision;
        }
        return;
    }
    if let Some(stand_in) = &world.stand_in {
        stand_in.attach(world, volume, &attachment).await;
        world.attachments[volume].lock().confirmed = attachment.revision;
        return world.log(format_args!("v{volume} is {attachment}"));
    }
    for agent in world.agents() {
        if world.chance(0.4) {
            tell(&agent, volume, &attachment).await;
        }
    }
    loop {
        for agent in world.agents() {
            let volumes = &agent.parts.volumes;
            if let Some(owned) = volumes.owned(world.volume_id(volume)) {
                tell(&agent, volume, &attachment).await;
                if owned.attachment_in_force() == attachment.revision {
                    world.attachments[volume].lock().confirmed = attachment.revision;
                    return world.log(format_args!("v{volume} is {attachment}"));
                }
            }
        }
        sleep(POLL).await;
    }
}

async fn tell(agent: &Running, volume: usize, attachment: &Attachment) {
    let (volumes, id) = (&agent.parts.volumes, agent.process.world.volume_id(volume));
    agent.parts.cluster.map.write().volumes.get_mut(&id).unwrap().attachment = attachment.clone();
    agent.process.dead.run_until_cancelled(volumes.follow_attachments(&[id])).await;
}
