//! The gauges of the cluster's state. Every label is a node, a drive, a tier or one of a fixed list.
//!
//! A scrape reads the watch cache and never waits for the leader's task, so a leader that is stuck
//! can still be seen to be.

use std::fmt;

use ballast_proto::v1::change::Resource;
use ballast_proto::v1::{self, ResourceKind};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;
use tokio::sync::watch;

use super::forward::Route;
use crate::api::WatchCache;
use crate::leader::problems::{Kind, Severity};

pub(super) struct Gauges(pub watch::Receiver<Route>);

impl fmt::Debug for Gauges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Gauges")
    }
}

impl Collector for Gauges {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        let route = self.0.borrow().clone();
        let leads = matches!(route, Route::Here(..));
        gauge(&mut out, "leader", "1 while this controller leads", leads.into())?;
        let Route::Here(leader, cache) = route else { return Ok(()) };
        gauge(&mut out, "leader_epoch", "The leader's epoch", leader.epoch().0)?;
        // Before that, zeros would pass for an empty cluster.
        if cache.is_filled() {
            encode_problems(&mut out, &cache)?;
            encode_counts(&mut out, &cache)?;
            encode_maintenance(&mut out, &cache)?;
            encode_replicas(&mut out, &cache)?;
            encode_drives(&mut out, &cache)?;
            encode_space(&mut out, &cache.space())?;
            encode_latest_plan(&mut out, &cache)?;
            let (trust, help) = (cache.trust(), "The share of a predicted gain that is counted on");
            let series = [([("kind", "pages")], trust.pages), ([("kind", "homes")], trust.homes)];
            gauges(&mut out, "gain_trust_ratio", help, series)?;
        }
        Ok(())
    }
}

fn gauge(out: &mut DescriptorEncoder, name: &str, help: &str, value: u64) -> fmt::Result {
    out.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&value)
}

fn gauges<'a, const N: usize>(
    out: &mut DescriptorEncoder,
    name: &str,
    help: &str,
    series: impl IntoIterator<Item = ([(&'a str, &'a str); N], f64)>,
) -> fmt::Result {
    let mut family = out.encode_descriptor(name, help, None, MetricType::Gauge)?;
    for (labels, value) in series {
        family.encode_family(&labels)?.encode_gauge(&value)?;
    }
    Ok(())
}

fn encode_problems(out: &mut DescriptorEncoder, cache: &WatchCache) -> fmt::Result {
    let counts = cache.problems();
    let urgent = counts.iter().filter(|((_, severity), _)| *severity > Severity::Info);
    let urgent = urgent.map(|(_, count)| count).sum();
    gauge(out, "problems", "Problems in the status, which need an operator", urgent)?;
    let series = Kind::ALL.iter().flat_map(|&kind| {
        Severity::ALL.map(|severity| {
            let count = counts.get(&(kind, severity)).copied().unwrap_or(0);
            ([("kind", kind.name()), ("severity", severity.word())], count as f64)
        })
    });
    gauges(out, "problems_by_kind", "Problems in the status", series)
}

fn encode_counts(out: &mut DescriptorEncoder, cache: &WatchCache) -> fmt::Result {
    let proposed = cache.count(ResourceKind::Plan, v1::PlanState::Proposed.into());
    gauge(out, "plans_proposed", "Plans that wait for approval", proposed)?;
    let mut by_state = |name: &str, help: &str, kind, states: &[(i32, &str)]| {
        let series = states
            .iter()
            .map(|&(state, word)| ([("state", word)], cache.count(kind, state) as f64));
        gauges(out, name, help, series)
    };
    let nodes = [
        (v1::NodeState::Unknown.into(), "unknown"),
        (v1::NodeState::Online.into(), "online"),
        (v1::NodeState::Offline.into(), "offline"),
    ];
    by_state("nodes", "Nodes that are not retired", ResourceKind::Node, &nodes)?;
    let volumes = [
        (v1::VolumeState::Creating.into(), "creating"),
        (v1::VolumeState::Online.into(), "online"),
        (v1::VolumeState::Partial.into(), "partial"),
        (v1::VolumeState::Offline.into(), "offline"),
    ];
    by_state("volumes", "Volumes", ResourceKind::Volume, &volumes)?;
    let jobs = [(v1::JobState::Queued.into(), "queued"), (v1::JobState::Running.into(), "running")];
    by_state("jobs", "Jobs that have not ended", ResourceKind::Job, &jobs)
}

fn encode_maintenance(out: &mut DescriptorEncoder, cache: &WatchCache) -> fmt::Result {
    let (mut draining, mut held) = (0.0, 0.0);
    for change in cache.all(ResourceKind::Node) {
        if let Some(Resource::Node(node)) = &change.resource {
            draining += f64::from(node.draining);
            held += f64::from(node.hold_end_time.is_some());
        }
    }
    let series = [([("kind", "draining")], draining), ([("kind", "held")], held)];
    gauges(out, "nodes_in_maintenance", "Nodes that an operator drains or holds", series)
}

fn encode_replicas(out: &mut DescriptorEncoder, cache: &WatchCache) -> fmt::Result {
    let tally = cache.tally();
    let healths = ["unknown", "healthy", "degraded", "unavailable"].into_iter().zip(tally.healths);
    let series = healths.map(|(health, count)| ([("health", health)], count as f64));
    gauges(out, "volumes_by_health", "Volumes, by whether they have their replicas", series)?;
    gauge(out, "volumes_unprotected", "Volumes that should have one replica", tally.unprotected)?;
    let states = ["in_sync", "stale", "rebuilding"].into_iter().zip(tally.replicas);
    let series = states.map(|(state, count)| ([("state", state)], count as f64));
    gauges(out, "replicas", "Replicas of all volumes", series)?;
    let help = "Bytes that primaries have yet to compare with the replicas that they rebuild";
    gauge(out, "rebuild_remaining_bytes", help, tally.remaining_bytes)
}

fn encode_drives(out: &mut DescriptorEncoder, cache: &WatchCache) -> fmt::Result {
    let cached = cache.all(ResourceKind::Drive);
    let mut flags = |name: &str, help: &str, holds: fn(&v1::Drive) -> bool| {
        let series = cached.iter().filter_map(|change| {
            let Some(Resource::Drive(drive)) = &change.resource else { return None };
            let (node, name) = drive.name.split_once('/')?;
            Some(([("node", node), ("drive", name)], f64::from(u8::from(holds(drive)))))
        });
        gauges(out, name, help, series)
    };
    flags("drive_online", "1 while the drive's agent reports it", |drive| drive.online)?;
    flags("drive_failing", "1 while the drive is failing", |drive| !drive.failing.is_empty())?;
    flags("drive_volatile", "1 if the drive's bytes are only in memory", |drive| drive.volatile)?;
    flags("drive_drain_blocked", "1 while the drive's drain cannot go on", |drive| {
        drive.drain.as_ref().is_some_and(|drain| drain.state() == v1::DrainState::Blocked)
    })
}

fn encode_space(out: &mut DescriptorEncoder, space: &v1::Space) -> fmt::Result {
    let help = "Volumes' sizes, counting each replica that they should have";
    gauge(out, "provisioned_bytes", help, space.provisioned_bytes)?;
    let help = "The most that may be provisioned, as a multiple of the capacity, or 0 for no limit";
    out.encode_descriptor("overcommit_limit_ratio", help, None, MetricType::Gauge)?
        .encode_gauge(&space.overcommit_limit.unwrap_or(0.0))?;
    let mut by_tier = |name: &str, help: &str, value: fn(&v1::TierSpace) -> Option<f64>| {
        let series = space.tiers.iter().filter_map(|it| Some(([("tier", &*it.name)], value(it)?)));
        gauges(out, name, help, series)
    };
    by_tier("tier_capacity_bytes", "The tier's slots", |it| Some(it.capacity_bytes as f64))?;
    by_tier("tier_used_bytes", "In use on the tier's online drives", |it| {
        (it.offline_bytes < it.capacity_bytes).then_some(it.used_bytes as f64)
    })?;
    by_tier(
        "tier_provisioned_bytes",
        "The sizes of the replicas whose home is in the tier",
        |it| Some(it.provisioned_bytes as f64),
    )?;
    by_tier("tier_full_in_seconds", "When the tier fills, if it is filling", |it| {
        it.full_in_seconds
    })
}

fn encode_latest_plan(out: &mut DescriptorEncoder, cache: &WatchCache) -> fmt::Result {
    let cached = cache.all(ResourceKind::Plan);
    let measured = cached.iter().filter_map(|change| {
        let Some(Resource::Plan(plan)) = &change.resource else { return None };
        let measured = plan.measured.filter(|measured| measured.after_seconds.is_some())?;
        Some((plan.id, plan.predicted?, measured))
    });
    let latest = measured.max_by_key(|&(id, ..)| id);
    let series = latest.into_iter().flat_map(|(_, predicted, measured)| {
        [
            ("predicted", "before", Some(predicted.before_seconds)),
            ("predicted", "after", Some(predicted.after_seconds)),
            ("measured", "before", measured.before_seconds),
            ("measured", "after", measured.after_seconds),
        ]
    });
    let series = series.filter_map(|(source, when, seconds)| {
        Some(([("source", source), ("when", when)], seconds?))
    });
    let help = "The cluster's mean host response around the latest plan that was measured";
    gauges(out, "plan_response_seconds", help, series)
}
