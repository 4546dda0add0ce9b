//! The reconciler of BallastDrives.
//!
//! A pass reads the cluster once, settles which resource stands for which drive (`claims`), decides
//! each one's next step (`decide`), and starts what is due (`work`). Each resource's work is a task
//! of its own, because adding a drive can take minutes. A drive with no resource is never touched.

mod claims;
mod cluster;
mod decide;
mod resource;
#[cfg(test)]
mod tests;
mod work;

use std::collections::HashMap;
use std::sync::Arc;

use ballast_telemetry::explain;
use kube::ResourceExt;
use tokio_util::task::AbortOnDropHandle;

use self::cluster::Cluster;
pub(crate) use self::resource::BallastDrive;
use self::work::Pace;
use crate::Error;
use crate::ballast::Ballast;
use crate::kube_api::KubeApi;
use crate::reconcilers::Reconciler;

/// The most resources that are worked on at once.
const MAX_TASKS: usize = 32;

/// A resource's `metadata.uid`.
type Uid = Option<String>;

/// The work on one resource. It has the resource's pace until it ends.
type Task = AbortOnDropHandle<(Pace, Result<(), Error>)>;

pub(crate) struct Drives {
    drives: KubeApi<BallastDrive>,
    ballast: Ballast,
    paces: HashMap<Uid, Pace>,
    tasks: HashMap<Uid, Task>,
}

impl Drives {
    pub fn new(drives: KubeApi<BallastDrive>, ballast: Ballast) -> Self {
        Self { drives, ballast, paces: HashMap::new(), tasks: HashMap::new() }
    }

    /// Takes back the paces of the tasks that have ended, and returns a failure of theirs.
    async fn collect(&mut self) -> Result<(), Error> {
        let ended: Vec<_> = self.tasks.extract_if(|_, task| task.is_finished()).collect();
        let mut outcome = Ok(());
        for (uid, task) in ended {
            if let Ok((pace, result)) = task.await {
                self.paces.insert(uid, pace);
                if !matches!(result, Ok(()) | Err(Error::Outdated)) {
                    outcome = result;
                }
            }
        }
        outcome
    }
}

impl Reconciler for Drives {
    type Kind = BallastDrive;

    async fn pass(&mut self, all: Vec<Arc<BallastDrive>>) -> Result<(), Error> {
        // This comes first, so that the cluster is read after whatever those tasks did to it.
        let outcome = self.collect().await;
        let all: Vec<&BallastDrive> =
            all.iter().map(|it| &**it).filter(|it| it.is_held() || !it.is_deleted()).collect();
        if all.is_empty() {
            self.paces.clear();
            return outcome;
        }
        // A definition is marked before any of its resources, so this cannot miss an uninstall.
        let uninstalling = match all.iter().any(|it| it.is_deleted()) {
            true => self.drives.is_being_uninstalled().await.map_err(|error| explain(&error)),
            false => Ok(false),
        };
        let cluster = Cluster::read(&self.ballast).await?;

        let mut paces = std::mem::take(&mut self.paces);
        for (resource, claim) in claims::settle(all, &cluster) {
            let uid = resource.uid();
            if self.tasks.contains_key(&uid) {
                continue;
            }
            let mut pace = paces.remove(&uid).unwrap_or_default();
            let decision = decide::decide(resource, &claim, &cluster, &uninstalling);
            let Some(work) = pace.due(resource, decision).filter(|_| self.tasks.len() < MAX_TASKS)
            else {
                self.paces.insert(uid, pace);
                continue;
            };
            let (resource, drives, ballast) =
                (resource.clone(), self.drives.clone(), self.ballast.clone());
            let task = tokio::spawn(async move {
                let result = work.carry_out(resource, &mut pace, &drives, &ballast).await;
                (pace, result)
            });
            self.tasks.insert(uid, AbortOnDropHandle::new(task));
        }
        outcome
    }
}
