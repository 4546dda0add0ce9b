//! The demo's last part: every volume gets a second replica, and a node is destroyed under load.
//!
//! The demo asks for the replicas, as `ballast volume protect` does. The failover and the rebuild
//! then happen by themselves, and the demo only watches them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use ballast_model::units::Bytes;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::FRAME_INTERVAL;
use super::checked_volume::CheckedVolume;
use super::cluster::Node;
use super::display::Display;
use super::load::{self, Answer};
use super::scenario::{LATER_NODES, REBUILD_AFTER, VOLUME_BYTES, VOLUMES};
use crate::api::{Api, Consent};
use crate::output::count;
use crate::period::Period;
use crate::view::join;
use crate::view::volume::Volume;

/// How long the volumes may take to get their replicas, even on a busy machine.
const REPLICAS_TIMEOUT: Duration = Duration::from_secs(180);

/// What the loss of a node cost.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct NodeLoss {
    node: String,
    /// The volumes whose primary used the node.
    failovers: u64,
    /// The longest response to a request that was answered after the loss.
    pause_seconds: f64,
    rebuilt_replicas: u64,
    /// From the loss until every volume had two replicas again.
    rebuild_seconds: f64,
}

impl NodeLoss {
    pub fn failover(&self) -> String {
        let (node, failovers) = (&self.node, count(self.failovers, "failover"));
        format!("{node}: {failovers}, and clients waited {:.1} s at most", self.pause_seconds)
    }

    pub fn rebuild(&self) -> String {
        let replicas = count(self.rebuilt_replicas, "replica");
        let bytes = Bytes(self.rebuilt_replicas * VOLUME_BYTES);
        format!("{replicas} ({bytes}), by {:.1} s after the loss", self.rebuild_seconds)
    }
}

/// The cluster while the load runs.
struct Scene<'a> {
    api: &'a Api,
    display: &'a Display,
    start: Instant,
    /// The longest response since this was last reset.
    longest_response: Arc<Mutex<Duration>>,
}

/// Takes the node that it destroys out of `nodes`.
pub async fn stage(
    api: &Api,
    nodes: &mut Vec<Node>,
    volumes: &mut [Arc<CheckedVolume>],
    display: &Display,
) -> Result<NodeLoss> {
    let gateway = nodes.last().context("the cluster has no node")?;
    display.say(&format!(
        "The planner is paused again. So far each volume has one replica, because the drives have \
         no room for more. Now {} join with a big hard drive each, and the clients move to {}.",
        LATER_NODES.join(" and "),
        gateway.name
    ));
    for volume in volumes.iter_mut() {
        let volume = Arc::get_mut(volume).context("a request outlasted the load")?;
        volume.reconnect(&gateway.nbd).await?;
    }
    display.print("");

    let scene = Scene { api, display, start: Instant::now(), longest_response: Arc::default() };
    let (ended, longest) = (CancellationToken::new(), scene.longest_response.clone());
    let ends_load = ended.clone().drop_guard();
    let record = move |Answer { response, .. }| {
        let mut longest = longest.lock();
        *longest = response.max(*longest);
    };
    let events = async {
        let _ends_load = ends_load;
        scene.protect().await?;
        scene.lose_node(nodes).await
    };
    let load = load::offer(volumes, scene.start, move |_| !ended.is_cancelled(), record);
    let ((), loss) = tokio::try_join!(load, events)?;

    let pause_seconds = seconds(*scene.longest_response.lock());
    let consent = Consent { confirm: true, force: false };
    api.retire_node(&loss.node.parse()?, consent).await.context("cannot retire the lost node")?;
    display.print("");
    Ok(NodeLoss { pause_seconds, ..loss })
}

impl Scene<'_> {
    fn tell(&self, text: &str) {
        self.display.tell(self.start.elapsed(), text);
    }

    async fn protect(&self) -> Result<()> {
        self.tell("The same load runs again, and `ballast volume protect` adds replicas.");
        self.api.protect_volumes().await.context("cannot protect the volumes")?;
        self.until_all(|volume| !volume.unprotected && volume.has_its_replicas()).await?;
        self.tell("Every volume has two replicas, on different nodes.");
        Ok(())
    }

    /// Destroys the owner of the busiest volume's primary, and waits until no volume misses it.
    async fn lose_node(&self, nodes: &mut Vec<Node>) -> Result<NodeLoss> {
        let node = self.api.volume(&VOLUMES[0].name.parse()?).await?.owner;
        let before = self.api.volumes().await?;
        let uses_it = |volume: &Volume| volume.replicas.iter().any(|it| it.nodes.contains(&node));
        let hit = Vec::from_iter(before.iter().filter(|it| uses_it(it)));
        let victim = nodes.extract_if(.., |it| it.name == node).next();
        victim.with_context(|| format!("{node} is not one of the demo's nodes"))?.destroy().await?;
        let lost_at = Instant::now();
        *self.longest_response.lock() = Duration::ZERO;
        self.tell(&format!(
            "Killed {node} and deleted its files. It held replicas of {}. A replica is replaced \
             once it has been away for {} here, where the default is 30m.",
            Vec::from_iter(hit.iter().map(|it| it.name.as_str())).join(", "),
            Period(REBUILD_AFTER)
        ));

        let (mut told, mut failovers) = (BTreeSet::new(), BTreeSet::new());
        self.until_all(|volume| {
            let Some(old) = hit.iter().find(|old| old.name == volume.name) else {
                return volume.has_its_replicas();
            };
            let (name, is_whole) = (&volume.name, volume.has_its_replicas() && !uses_it(volume));
            let mut news = Vec::new();
            if volume.owner != old.owner {
                failovers.insert(name.clone());
                news.push(format!("The replica on {} took over {name}.", volume.owner));
            }
            for new in
                volume.replicas.iter().filter(|it| old.replicas.iter().all(|old| old.id != it.id))
            {
                news.push(format!("Rebuilding {name} on {}.", join(&new.home)));
            }
            news.extend(is_whole.then(|| format!("{name} has two replicas again.")));
            news.into_iter().filter(|it| told.insert(it.clone())).for_each(|it| self.tell(&it));
            is_whole
        })
        .await?;
        Ok(NodeLoss {
            failovers: failovers.len() as u64,
            pause_seconds: 0.0,
            rebuilt_replicas: hit.len() as u64,
            rebuild_seconds: seconds(lost_at.elapsed()),
            node: node.clone(),
        })
    }

    /// Shows every volume to `is_ready` again and again, until all of them are.
    async fn until_all(&self, mut is_ready: impl FnMut(&Volume) -> bool) -> Result<()> {
        let began = Instant::now();
        loop {
            let mut waiting = self.api.volumes().await?;
            waiting.retain(|volume| !is_ready(volume));
            let Some(Volume { name, health_detail, .. }) = waiting.first() else { return Ok(()) };
            if began.elapsed() > REPLICAS_TIMEOUT {
                let cause = health_detail.as_deref().unwrap_or("no cause is given");
                bail!("{name} did not get its replicas in {}: {cause}", Period(REPLICAS_TIMEOUT));
            }
            sleep(FRAME_INTERVAL).await;
        }
    }
}

/// To a hundredth.
fn seconds(duration: Duration) -> f64 {
    (duration.as_secs_f64() * 100.0).round() / 100.0
}
