//! Builds an agent's parts from the bottom layer up, and gives each the handles that it needs.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::DriveId;
use ballast_tls::Credentials;

use crate::cluster_map::{ClusterMap, ClusterView};
use crate::collector::Collector;
use crate::control::Parts;
use crate::copier::Copier;
use crate::drive::DriveList;
use crate::frontend::{Gateway, Service};
use crate::memory_cache::Cache;
use crate::ownership::Volumes;
use crate::peer::{Links, Network};
use crate::recovery::Recovery;
use crate::replication::{Arbiter, LeaseClock, Replication};
use crate::route::Router;
use crate::slot::{Drives, Slots};
use crate::store::{DriveMark, Identity, OwnedVolume, Store};
use crate::tasks::Tasks;
use crate::volume::VolumeEnv;

/// How a node serves requests. [`super::Config`] explains the fields.
pub(crate) struct NodeConfig {
    pub configured_drives: usize,
    pub unreachable_timeout: Duration,
    pub local_grace: Duration,
    pub cache: Option<Arc<Cache>>,
    pub tracks_heat: bool,
    pub fast_copy_rate: f64,
    /// The controllers. There is at least one.
    pub arbiters: Vec<Arc<dyn Arbiter>>,
    pub lease_clock: LeaseClock,
    pub tls: Option<Credentials>,
}

impl Parts {
    /// Also returns the service for peers. No drive is open yet, and no volume is served.
    pub fn build(
        identity: Identity,
        cluster_map: ClusterMap,
        marks: BTreeMap<DriveId, DriveMark>,
        store: Arc<Store>,
        network: Box<dyn Network>,
        config: NodeConfig,
    ) -> (Arc<Self>, Arc<Service>) {
        let tasks = Arc::new(Tasks::default());
        let cluster = Arc::new(ClusterView::new(identity.node.clone(), cluster_map));
        let (timeout, agent) = (config.unreachable_timeout, identity.agent);
        let links = Arc::new(Links::new(
            network,
            timeout,
            agent,
            cluster.clone(),
            store.clone(),
            tasks.clone(),
        ));
        let list = DriveList::new(config.configured_drives);
        let drives =
            Drives::start(list, identity, marks, cluster.clone(), store.clone(), tasks.clone());
        let slots = Arc::new(Slots::new(
            drives.clone(),
            links.clone(),
            cluster.clone(),
            config.local_grace,
        ));
        let env = VolumeEnv {
            slots: slots.clone(),
            drives: drives.clone(),
            store: store.clone(),
            cluster: cluster.clone(),
            tasks: tasks.clone(),
            cache: config.cache.clone(),
            tracks_heat: config.tracks_heat,
        };
        let volumes = Arc::new(Volumes::new(Arc::new(env), links.clone()));
        let router =
            Router { volumes: volumes.clone(), links: links.clone(), cluster: cluster.clone() };
        let replication = Replication::new(
            router.clone(),
            slots.clone(),
            tasks.clone(),
            agent,
            config.arbiters,
            config.lease_clock,
        );
        let gateway = Arc::new(Gateway::new(replication.clone(), tasks.clone()));
        let service =
            Service::new(replication.clone(), slots.clone(), gateway.clone(), tasks.clone());
        let copier =
            Copier::new(router.clone(), drives.clone(), tasks.clone(), config.fast_copy_rate);
        let parts = Self {
            recovery: Recovery {
                volumes: volumes.clone(),
                slots: slots.clone(),
                drives: drives.clone(),
                cluster: cluster.clone(),
                tasks: tasks.clone(),
            },
            collector: Arc::new(Collector::new(router, drives.clone())),
            copier: Arc::new(copier),
            cache: config.cache,
            tls: config.tls,
            tasks,
            cluster,
            store,
            links,
            drives,
            slots,
            volumes,
            replication,
            gateway,
        };
        (Arc::new(parts), Arc::new(service))
    }

    /// Serves the store's volumes, and starts the collector. The drives are open by now.
    pub async fn start(&self, stored: Vec<OwnedVolume>) {
        self.volumes.start(stored).await;
        let collector = Arc::clone(&self.collector);
        self.tasks.spawn(async move { collector.run().await });
    }
}
