//! Connections that delay, lose and repeat messages as far as TCP allows.
//!
//! A connection delivers in order. When it breaks, its caller notices first, and the message under
//! way is lost or arrives late, perhaps long after the caller has sent it again on a new one.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use ballast_proto::{node, peer as wire};
use futures::{StreamExt, TryFutureExt, stream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::machine::{Process, Running};
use crate::control::{Controller, call_attach, call_swap};
use crate::peer::{Messages, Network, Received};
use crate::replication::Arbiter;

/// After this long without a sign of the other side, a connection counts as broken.
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(5);

/// The network as one process sees it.
pub struct Wire(pub Arc<Process>);

/// One direction of a connection.
struct Way {
    from: Arc<Process>,
    to: Arc<Process>,
    /// Cancelled when the caller sees the connection as broken.
    broken: CancellationToken,
}

impl Way {
    /// Carries one message. Returns whether it arrives.
    async fn carry(&self) -> bool {
        let world = &self.from.world;
        if !self.from.is_alive() {
            return false;
        }
        sleep(world.latency()).await;
        let healed = world.blocked_until.lock()[self.from.node][self.to.node];
        let given_up = Instant::now() + KEEPALIVE_TIMEOUT;
        if healed > Instant::now() {
            sleep_until(healed.min(given_up)).await;
        }
        let breaks = world.error_rates.lock().broken_connection;
        if healed > given_up || world.chance(breaks) {
            self.broken.cancel();
            let late = world.chance(0.7).then(|| world.any_while());
            let (from, to) = (self.from.node, self.to.node);
            if healed <= given_up {
                world.note_noise(late.unwrap_or_default());
            }
            world.log(format_args!("n{from} to n{to} breaks; its message is late by {late:?}"));
            let Some(late) = late else { return false };
            sleep_until(healed.max(Instant::now() + late)).await;
        }
        world.step();
        self.to.is_alive()
    }

    /// The messages as they come out at the far end.
    fn deliver<T: Send + 'static>(self, mut messages: Received<T>) -> Received<T> {
        let (far_end, delivered) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            while let Some(Some(message)) = self.broken.run_until_cancelled(messages.next()).await
                && self.carry().await
            {
                let _ = far_end.send(message);
            }
            self.broken.cancel();
        });
        UnboundedReceiverStream::new(delivered).boxed()
    }
}

impl Wire {
    /// The callee, the way to it and the way back.
    async fn connect(&self, address: &str) -> Result<(Arc<Running>, Way, Way), Status> {
        let world = &self.0.world;
        sleep(world.millis_below(2)).await;
        let callee = world.running(address.parse().unwrap()).ok_or_else(refused)?;
        let (there, back) = self.ways(&callee.process)?;
        Ok((callee, there, back))
    }

    fn ways(&self, callee: &Arc<Process>) -> Result<(Way, Way), Status> {
        let broken = callee.dead.child_token();
        let way =
            |from, to| Way { from: Arc::clone(from), to: Arc::clone(to), broken: broken.clone() };
        let ways = (way(&self.0, callee), way(callee, &self.0));
        self.0.is_alive().then_some(ways).ok_or_else(refused)
    }
}

fn refused() -> Status {
    Status::unavailable("connection refused")
}

fn broke() -> Status {
    Status::unavailable("the connection broke")
}

/// A call with a stream of messages each way, which the callee answers with `open`.
async fn converse<Up: Send + 'static, Down: Send + 'static, F>(
    there: Way,
    back: Way,
    requests: Messages<Up>,
    open: impl FnOnce(Received<Up>) -> F,
) -> Result<Received<Down>, Status>
where
    F: Future<Output = Result<Received<Down>, Status>> + Send + 'static,
{
    let (broken, inbound) = (there.broken.clone(), there.deliver(requests.map(Ok).boxed()));
    // A greeting can be late too, so the callee does not depend on the caller's waiting.
    let opened = tokio::spawn(open(inbound));
    let mut responses = broken.run_until_cancelled(opened).await.ok_or_else(broke)?.unwrap()?;
    // The callee writes into the void until it notices the break itself.
    let (socket, written) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        while let Some(response) = responses.next().await {
            let _ = socket.send(response);
        }
    });
    let responses = back.deliver(UnboundedReceiverStream::new(written).boxed());
    Ok(responses.take_until(broken.cancelled_owned()).boxed())
}

impl fmt::Display for Wire {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the simulated controller")
    }
}

#[tonic::async_trait]
impl Controller for Wire {
    async fn open_link(
        &self,
        requests: Messages<node::AttachRequest>,
    ) -> Result<Received<node::AttachResponse>, Status> {
        let world = &self.0.world;
        let (callee, channel) = world.leader.connect().ok_or_else(refused)?;
        let (there, back) = self.ways(&callee)?;
        // The leader can take a while to notice that a connection has broken.
        let lingers = world.any_while();
        let open = move |mut inbound: Received<_>| {
            let (socket, received) = mpsc::unbounded_channel();
            tokio::spawn(async move {
                while let Some(Ok(message)) = inbound.next().await {
                    let _ = socket.send(message);
                }
                sleep(lingers).await;
            });
            // The stream's last message says why it ends, and a break must not overtake that.
            call_attach(channel, UnboundedReceiverStream::new(received))
                .map_ok(|responses| responses.chain(stream::pending()).boxed())
        };
        converse(there, back, requests, open).await
    }
}

#[tonic::async_trait]
impl Arbiter for Wire {
    async fn swap(
        &self,
        request: node::SwapMembershipsRequest,
    ) -> Result<node::SwapMembershipsResponse, Status> {
        let world = Arc::clone(&self.0.world);
        let (callee, channel) = match world.stand_in {
            Some(_) => (Process::of_controller(&world), None),
            None => world.leader.connect().map(|(it, way)| (it, Some(way))).ok_or_else(refused)?,
        };
        let (there, back) = self.ways(&callee)?;
        let (broken, under_way) = (there.broken.clone(), world.note_swap());
        // A request that is late takes effect although its caller has given up.
        let call = tokio::spawn(async move {
            there.carry().await.then_some(()).ok_or_else(broke)?;
            let response = match channel {
                Some(channel) => call_swap(channel, request).await,
                None => Ok(world.stand_in().swap(&world, request)),
            };
            drop(under_way);
            world.stirs.notify_waiters();
            if back.carry().await { response } else { Err(broke()) }
        });
        broken.run_until_cancelled(call).await.ok_or_else(broke)?.unwrap()
    }
}

#[tonic::async_trait]
impl Network for Wire {
    async fn exchange(
        &self,
        address: &str,
        requests: Messages<wire::ExchangeRequest>,
    ) -> Result<Received<wire::ExchangeResponse>, Status> {
        let (callee, there, back) = self.connect(address).await?;
        converse(there, back, requests, |inbound| async move {
            callee.service.open_session(inbound).await
        })
        .await
    }

    async fn adopt(
        &self,
        address: &str,
        owned_volume: Messages<wire::AdoptRequest>,
    ) -> Result<(), Status> {
        let (callee, there, back) = self.connect(address).await?;
        let (world, broken) = (Arc::clone(&self.0.world), there.broken.clone());
        let owned_volume: Vec<_> = owned_volume.collect().await;
        let copy = || stream::iter(owned_volume.clone()).map(Ok).boxed();
        let is_unreliable = world.error_rates.lock().broken_connection > 0.0;
        if is_unreliable && world.chance(0.5) {
            let (again, node) = (copy(), callee.process.node);
            tokio::spawn(async move {
                sleep(world.any_while()).await;
                if let Some(callee) = world.running(node) {
                    world.log(format_args!("n{node} gets a handover again"));
                    let _ = callee.service.take_over(again).await;
                }
            });
        }
        // The end of a whole stream is no break, so the way there gets a token of its own.
        let inbound = Way { broken: broken.child_token(), ..there }.deliver(copy());
        let adopted = tokio::spawn(async move { callee.service.take_over(inbound).await });
        let result = broken.run_until_cancelled(adopted).await.ok_or_else(broke)?.unwrap();
        if back.carry().await && !broken.is_cancelled() { result } else { Err(broke()) }
    }
}
