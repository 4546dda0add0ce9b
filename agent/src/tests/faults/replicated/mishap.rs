//! The faults that only volumes with replicas are expected to ride out.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::super::leader::prepare_return;
use super::super::world::{CONTROLLER, Fault, World};
use super::StandIn;

#[derive(Debug, Clone, Copy)]
pub struct Mishap {
    pub kind: Kind,
    pub node: usize,
    /// How long it lasts, at least.
    pub millis: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// The agent is killed, and its peers see their connections close.
    Crash,
    /// Power fails, and its peers hear nothing more.
    Blackout,
    /// The agent stops on purpose.
    Stop,
    Freeze,
    /// The node reaches nobody, and nobody reaches it.
    Isolation,
    /// It still reaches the controller.
    CutFromPeers,
    /// It and this other node lose each other.
    CutFrom(usize),
    /// No update of the cluster map reaches it, although its swaps are answered.
    Deafness,
    /// Nobody reaches the controller. The node does not matter.
    ControllerOutage,
    HungDrive,
    /// The drive fails every command, until it is replaced by a blank one.
    DeadDrive,
    /// The drive and the data directory are gone, and the node returns empty.
    Destruction,
    /// The data directory is gone, and the drive is not.
    LostStore,
}

impl Kind {
    pub fn on(self, node: usize, millis: u64) -> Fault {
        Fault::Mishap(Mishap { kind: self, node, millis })
    }

    pub fn is_for_good(self) -> bool {
        matches!(self, Self::DeadDrive | Self::Destruction | Self::LostStore)
    }
}

impl Mishap {
    pub fn strike(self, world: &Arc<World>) {
        let (Self { kind, node, millis }, world) = (self, Arc::clone(world));
        let (machine, end) =
            (&world.machines[node], Instant::now() + Duration::from_millis(millis));
        let cut = |a: usize, b: usize| {
            let blocked = &mut *world.blocked_until.lock();
            (blocked[a][b], blocked[b][a]) = (blocked[a][b].max(end), blocked[b][a].max(end));
        };
        let cut_from_peers = || (0..world.nodes()).for_each(|other| cut(node, other));
        let isolate = || (cut_from_peers(), cut(node, CONTROLLER));
        let fall_silent = || {
            isolate();
            machine.running().inspect(|agent| agent.parts.tasks.freezer.freeze_until(end));
        };
        let stay_down = || machine.wear.lock().is_down_until = end;
        let later = Arc::clone(&world);
        match kind {
            Kind::Crash => {
                stay_down();
                machine.kill();
            }
            Kind::Blackout => {
                world.note_lost_cache(node);
                fall_silent();
                tokio::spawn(async move {
                    sleep_until(end).await;
                    later.note_lost_cache(node);
                    later.machines[node].cut_power();
                });
            }
            Kind::Stop => {
                stay_down();
                tokio::spawn(stop(later, node));
            }
            Kind::Freeze => fall_silent(),
            Kind::Isolation => _ = isolate(),
            Kind::CutFromPeers => cut_from_peers(),
            Kind::CutFrom(other) => cut(node, other),
            Kind::Deafness => world.stand_in.iter().for_each(|it| it.deafen(node, end)),
            Kind::ControllerOutage => (0..world.nodes()).for_each(|node| cut(node, CONTROLLER)),
            Kind::HungDrive => machine.wear.lock().hangs_until = end,
            Kind::DeadDrive => {
                world.note_lost_cache(node);
                machine.wear.lock().is_drive_broken = true;
                tokio::spawn(async move {
                    sleep_until(end).await;
                    later.note_lost_cache(node);
                    later.machines[node].replace_drive();
                    tell_leader(&later, node, kind);
                });
            }
            Kind::Destruction | Kind::LostStore => {
                world.note_lost_cache(node);
                if world.chance(0.5) {
                    isolate();
                }
                stay_down();
                machine.cut_power();
                machine.lose_store();
                tell_leader(&world, node, kind);
                world.stand_in.iter().for_each(|it| it.note_lost_store(node));
                if kind == Kind::Destruction {
                    let drive = machine.drive_id();
                    machine.replace_drive();
                    tokio::spawn(async move {
                        sleep(later.millis_below(millis as usize + 1).min(RETIREMENT)).await;
                        later.stand_in.iter().for_each(|it| it.retire(&later, drive));
                    });
                }
            }
        }
        world.stand_in.iter().for_each(StandIn::wake);
    }
}

fn tell_leader(world: &Arc<World>, node: usize, kind: Kind) {
    if world.is_led {
        let world = Arc::clone(world);
        world.machines[node].wear.lock().awaits_operator = true;
        tokio::spawn(async move {
            prepare_return(&world, node, kind != Kind::LostStore, kind != Kind::DeadDrive).await;
            world.machines[node].wear.lock().awaits_operator = false;
        });
    }
}

/// The longest that an operator takes to retire a drive.
const RETIREMENT: Duration = Duration::from_secs(20);

/// What `Agent::run` does when it is told to stop.
async fn stop(world: Arc<World>, node: usize) {
    let Some(agent) = world.running(node) else { return };
    let stop = agent.parts.tasks.freezer.hold(async {
        let _no_requests = timeout(Duration::from_secs(10), agent.requests.write()).await;
        agent.parts.replication.leave().await;
        let _ = timeout(Duration::from_secs(2), agent.parts.volumes.flush_all(true)).await;
    });
    agent.process.dead.run_until_cancelled(stop).await;
    agent.process.dead.cancel();
}
