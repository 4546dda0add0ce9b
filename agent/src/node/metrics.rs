//! What an agent says of itself when it is asked: whether it is ready, and its metrics.
//!
//! Metrics are read at each scrape from what the drives' meters keep under the lock that a request
//! holds anyway, so requests do nothing else for them.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use ballast_model::cache::{BLOCK_BYTES, CacheTotals};
use ballast_model::name::Name;
use parking_lot::Mutex;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, MetricEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;

use crate::cluster_map::ClusterView;
use crate::control::Parts;
use crate::copier::TaskState;
use crate::drive::{Drive, RESPONSE_BOUNDS, Totals};
use crate::replication::ReplicationTotals;

/// Where an agent is in its run.
#[derive(Clone)]
pub(crate) enum Stage {
    Joining,
    Starting,
    Serving(Arc<Parts>, Arc<ballast_nbd::Counts>),
    Stopping,
}

pub(crate) struct Metrics {
    node: Name,
    stage: Mutex<Stage>,
}

/// Ends the run's last stage however the run ends, so that a registry keeps no drive open.
pub(crate) struct Running(Arc<Metrics>);

impl Running {
    pub fn enter(&self, stage: Stage) {
        *self.0.stage.lock() = stage;
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.enter(Stage::Stopping);
    }
}

impl Metrics {
    pub fn new(node: Name) -> Arc<Self> {
        Arc::new(Self { node, stage: Mutex::new(Stage::Starting) })
    }

    pub fn run(self: &Arc<Self>) -> Running {
        Running(Arc::clone(self))
    }

    pub fn readiness(&self) -> Result<(), String> {
        Err(match &*self.stage.lock() {
            Stage::Serving(parts, _) if parts.cluster.leader.has_connected() => {
                return Ok(());
            }
            // Its address may be new, and peers learn that only from a leader.
            Stage::Serving(..) => "the agent serves, but has not reached a leader yet".into(),
            Stage::Joining => "the agent is new, and waits for a controller to let it join".into(),
            Stage::Starting => "the agent is opening its drives and page maps".into(),
            Stage::Stopping => "the agent is stopping".into(),
        })
    }
}

impl fmt::Debug for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Metrics({})", self.node)
    }
}

/// An agent's figures at one moment. They are zero while it does not serve.
#[derive(Default)]
struct Figures {
    attached: bool,
    owned_volumes: usize,
    tasks: usize,
    nbd_connections: usize,
    nbd_errors: u64,
    pages_moved: u64,
    replication: ReplicationTotals,
    cache: CacheTotals,
    drives: Vec<DriveFigures>,
}

struct DriveFigures {
    labels: [(&'static str, String); 3],
    capacity_bytes: u64,
    used_bytes: u64,
    unbacked_bytes: u64,
    totals: Totals,
}

impl Figures {
    fn of(parts: &Parts, nbd: &ballast_nbd::Counts) -> Self {
        let tasks = parts.copier.progress();
        Self {
            attached: parts.cluster.leader.is_connected(),
            owned_volumes: parts.volumes.all_owned().len(),
            tasks: tasks.iter().filter(|(.., task)| task.state == TaskState::Running).count(),
            nbd_connections: nbd.connections(),
            nbd_errors: nbd.errors(),
            pages_moved: parts.copier.pages_moved.load(Ordering::Relaxed),
            replication: parts.replication.totals(),
            cache: parts.cache.as_ref().map(|cache| cache.totals()).unwrap_or_default(),
            drives: parts
                .drives
                .iter()
                .map(|drive| DriveFigures::of(&parts.cluster, drive))
                .collect(),
        }
    }
}

impl DriveFigures {
    fn of(cluster: &ClusterView, drive: &Drive) -> Self {
        let names = [("node", &cluster.node), ("drive", drive.name()), ("tier", drive.tier())];
        let bytes = |slots: u32| u64::from(slots) * cluster.page_size.bytes();
        let slots = drive.slot_counts();
        Self {
            labels: names.map(|(label, name)| (label, name.to_string())),
            capacity_bytes: bytes(slots.total),
            used_bytes: bytes(slots.used),
            unbacked_bytes: bytes(slots.unbacked),
            totals: drive.totals(),
        }
    }
}

/// A drive's response times, in seconds.
struct Responses(Totals);

impl EncodeMetric for Responses {
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> fmt::Result {
        let Totals { responses, response_seconds, .. } = self.0;
        let bounds = RESPONSE_BOUNDS.iter().map(|bound| bound.as_secs_f64());
        let buckets = Vec::from_iter(bounds.chain([f64::INFINITY]).zip(responses));
        let count = responses.iter().sum();
        encoder.encode_histogram::<NoLabelSet>(response_seconds, count, &buckets, None)
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Histogram
    }
}

struct Page<'a, 'b> {
    encoder: DescriptorEncoder<'a>,
    drives: &'b [DriveFigures],
}

impl Page<'_, '_> {
    fn one(&mut self, name: &str, help: &str, metric: impl EncodeMetric) -> fmt::Result {
        metric.encode(self.encoder.encode_descriptor(name, help, None, metric.metric_type())?)
    }

    /// A series for each drive and each of the labels that `series` gives it.
    fn by_drive<M: EncodeMetric, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        series: impl Fn(&DriveFigures) -> [(Option<(&'static str, &'static str)>, M); N],
    ) -> fmt::Result {
        let Some(first) = self.drives.first() else { return Ok(()) };
        let kind = series(first)[0].1.metric_type();
        let mut family = self.encoder.encode_descriptor(name, help, None, kind)?;
        for drive in self.drives {
            for (label, metric) in series(drive) {
                let names = drive.labels.iter().map(|(label, name)| (*label, name.as_str()));
                metric.encode(family.encode_family(&Vec::from_iter(names.chain(label)))?)?;
            }
        }
        Ok(())
    }
}

impl Collector for Metrics {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let stage = self.stage.lock().clone();
        let now = match stage {
            Stage::Serving(parts, nbd) => Figures::of(&parts, &nbd),
            _ => Figures::default(),
        };
        let (gauge, counter) = (ConstGauge::<u64>::new, ConstCounter::<u64>::new);
        let mut page = Page { encoder, drives: &now.drives };
        page.one(
            "agent_attached",
            "Whether the agent has a stream with the leader.",
            gauge(now.attached.into()),
        )?;
        page.one(
            "agent_owned_volumes",
            "Volumes that the agent owns.",
            gauge(now.owned_volumes as u64),
        )?;
        page.one("agent_tasks", "Tasks that the agent is running.", gauge(now.tasks as u64))?;
        page.one(
            "nbd_connections",
            "NBD connections with a volume open.",
            gauge(now.nbd_connections as u64),
        )?;
        page.one(
            "nbd_errors",
            "NBD requests that were answered with an error.",
            counter(now.nbd_errors),
        )?;
        page.one(
            "pages_moved",
            "Pages that the agent's tasks have moved.",
            counter(now.pages_moved),
        )?;
        let ReplicationTotals { primaries, failovers, drops, resync_bytes } = now.replication;
        page.one(
            "agent_primaries",
            "Replicas that the agent serves as their volume's primary.",
            gauge(primaries),
        )?;
        page.one(
            "agent_failovers",
            "Times that one of the agent's replicas has become the primary.",
            counter(failovers),
        )?;
        page.one(
            "agent_replica_drops",
            "Times that one of the agent's primaries has gone on without a replica.",
            counter(drops),
        )?;
        page.one(
            "agent_resync_bytes",
            "Bytes that the agent's primaries have copied to other replicas.",
            counter(resync_bytes),
        )?;

        let in_bytes = |blocks: u64| gauge(blocks * u64::from(BLOCK_BYTES));
        page.one("cache_hits", "Reads that the read cache answered.", counter(now.cache.hits))?;
        page.one("cache_misses", "Reads that the read cache lacked.", counter(now.cache.misses))?;
        page.one(
            "cache_held_bytes",
            "The data in the read cache.",
            in_bytes(now.cache.held_blocks),
        )?;
        page.one(
            "cache_capacity_bytes",
            "The most data that the read cache holds.",
            in_bytes(now.cache.capacity_blocks),
        )?;

        page.by_drive("drive_capacity_bytes", "The size of all of the drive's slots.", |drive| {
            [(None, gauge(drive.capacity_bytes))]
        })?;
        page.by_drive("drive_used_bytes", "The size of the slots in use.", |drive| {
            [(None, gauge(drive.used_bytes))]
        })?;
        page.by_drive(
            "drive_unbacked_bytes",
            "The size of the free slots for which the drive's file system has no room.",
            |drive| [(None, gauge(drive.unbacked_bytes))],
        )?;
        page.by_drive(
            "drive_utilization_ratio",
            "The share of the drive's time taken.",
            |drive| {
                let recent = drive.totals.utilization;
                [("host", recent.host), ("copy", recent.copy), ("foreign", recent.foreign)]
                    .map(|(source, share)| (Some(("source", source)), ConstGauge::new(share)))
            },
        )?;
        page.by_drive("drive_saturated", "Whether host requests wait without a break.", |drive| {
            [(None, gauge(drive.totals.saturated.into()))]
        })?;
        let by_op = |read, write| {
            [("read", read), ("write", write)].map(|(op, sum)| (Some(("op", op)), counter(sum)))
        };
        page.by_drive("drive_requests", "Host requests that the drive has served.", |drive| {
            by_op(drive.totals.reads, drive.totals.writes)
        })?;
        page.by_drive("drive_bytes", "The bytes of host requests.", |drive| {
            by_op(drive.totals.read_bytes, drive.totals.write_bytes)
        })?;
        page.by_drive("drive_response_seconds", "Host requests' time, with queueing.", |drive| {
            [(None, Responses(drive.totals))]
        })?;
        page.by_drive("drive_flushes", "Flushes that hosts have waited for.", |drive| {
            [(None, counter(drive.totals.flushes))]
        })?;
        page.by_drive(
            "drive_flush_seconds",
            "The time that hosts have waited for flushes.",
            |drive| [(None, ConstCounter::new(drive.totals.flush_seconds))],
        )?;
        page.by_drive("drive_copy_bytes", "Bytes that copies have read and written.", |drive| {
            [(None, counter(drive.totals.copy_bytes))]
        })?;
        page.by_drive("drive_io_errors", "Commands that the device has failed.", |drive| {
            [(None, counter(drive.totals.io_errors))]
        })
    }
}
