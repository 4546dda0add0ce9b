//! Runs the three reconcilers, and records problems as Events, while the controller leads.
//!
//! Each watches its kind, and makes a pass over all of its resources when one changes and at a
//! steady pace, since Ballast changes too. Whatever fails is logged and tried again, so nothing that
//! Kubernetes does can stop the controller. A follower asks Kubernetes nothing.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use ballast_telemetry::explain;
use futures::StreamExt;
use kube::runtime::reflector::{reflector, store};
use kube::runtime::watcher::{self, watcher};
use kube::{Api, Client};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};
use tonic::transport::Channel;

use crate::ballast::Ballast;
use crate::drive::Drives;
use crate::kube_api::{Kind, KubeApi, Recorder};
use crate::plan::Plans;
use crate::policy::Policies;
use crate::{Error, api_server, problems};

/// The time between passes, when resources keep changing and when none does.
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// The time before a failed watch is begun again.
const WATCH_PAUSE: Duration = Duration::from_secs(5);
/// A failure that lasts is logged this often.
const REPEAT_LOG_PAUSE: Duration = Duration::from_secs(60);

/// The HTTP status of a watch that has fallen too far behind.
const EXPIRED: u16 = 410;

/// What brings Ballast and the resources of one kind into line.
pub(crate) trait Reconciler {
    type Kind: Kind;

    /// Takes the next steps. It may be dropped at any point.
    async fn pass(&mut self, all: Vec<Arc<Self::Kind>>) -> Result<(), Error>;
}

/// The reconcilers of one controller.
pub struct Reconcilers {
    client: Client,
    ballast: Ballast,
    instance: String,
}

impl Reconcilers {
    /// Prepares to reconcile in the cluster of `KUBECONFIG` if that is set, and else of this pod.
    /// It sends no request.
    ///
    /// `ballast` reaches the public API as an operator. `instance` names this controller in Events.
    pub async fn new(ballast: Channel, instance: String) -> Result<Self, Error> {
        Ok(Self { client: api_server::client().await?, ballast: Ballast::new(ballast), instance })
    }

    /// Reconciles whenever `leading` is true, until its sender is dropped.
    pub async fn run(self, mut leading: watch::Receiver<bool>) {
        while leading.wait_for(|&leads| leads).await.is_ok() {
            tracing::info!("reconciling custom resources");
            tokio::select! {
                biased;
                _ = leading.changed() => tracing::info!("no longer reconciling custom resources"),
                () = self.reconcile() => {}
            }
        }
    }

    async fn reconcile(&self) {
        let (drives, policies, plans) = (self.kube_api(), self.kube_api(), self.kube_api());
        tokio::join!(
            keep_following(drives.api(), Drives::new(drives, self.ballast.clone())),
            keep_following(policies.api(), Policies::new(policies, self.ballast.clone())),
            keep_following(plans.api(), Plans::new(plans, self.ballast.clone())),
            problems::announce(&self.ballast, Recorder::new(&self.client, &self.instance)),
        );
    }

    fn kube_api<K: Kind>(&self) -> KubeApi<K> {
        KubeApi::new(&self.client, &self.instance)
    }
}

async fn keep_following<R: Reconciler>(api: Api<R::Kind>, mut reconciler: R) {
    let mut failures = FailureLog::default();
    loop {
        if let Err(error) = follow(api.clone(), &mut reconciler, &mut failures).await {
            failures.note::<R::Kind>(&error);
        }
        sleep(WATCH_PAUSE).await;
    }
}

/// Makes passes for as long as one watch lasts, so that none is made from what a broken watch left.
async fn follow<R: Reconciler>(
    api: Api<R::Kind>,
    reconciler: &mut R,
    failures: &mut FailureLog,
) -> Result<(), Error> {
    let (seen, writer) = store();
    let changed = Notify::new();
    let watching = async {
        let mut events = pin!(reflector(writer, watcher(api, watcher::Config::default())));
        while let Some(event) = events.next().await {
            match event {
                Ok(watcher::Event::Init | watcher::Event::InitApply(_)) => {}
                Ok(_) => changed.notify_one(),
                // Watches expire as a matter of course, and the watcher then lists again.
                Err(watcher::Error::WatchError(status)) if status.code == EXPIRED => {
                    sleep(SHORTEST_PAUSE).await;
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    };
    let passing = async {
        // The first change is the end of the first list.
        changed.notified().await;
        loop {
            if let Err(error) = reconciler.pass(seen.state()).await {
                failures.note::<R::Kind>(&error);
            }
            sleep(SHORTEST_PAUSE).await;
            let _ = timeout(LONGEST_PAUSE - SHORTEST_PAUSE, changed.notified()).await;
        }
    };
    tokio::select! {
        ended = watching => ended,
        ended = passing => ended,
    }
}

/// Keeps a lasting failure from filling the log.
#[derive(Default)]
struct FailureLog {
    last: Option<(String, Instant)>,
}

impl FailureLog {
    fn note<K: Kind>(&mut self, error: &Error) {
        let text = explain(error);
        let is_repeat = (self.last.as_ref())
            .is_some_and(|(last, when)| *last == text && when.elapsed() < REPEAT_LOG_PAUSE);
        if !is_repeat && !matches!(error, Error::Outdated) {
            tracing::warn!("cannot reconcile {}: {text}", K::crd_name());
            self.last = Some((text, Instant::now()));
        }
    }
}
