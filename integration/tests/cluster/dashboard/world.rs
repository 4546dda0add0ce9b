//! Made-up clusters for the mock: as large, as troubled or as oddly named as a test needs.

use std::time::{Duration, SystemTime};

use ballast_proto::v1;

const DRIVES_PER_NODE: usize = 10;
pub const PAGE_BYTES: u64 = 4 << 20;
const VOLUME_PAGES: u32 = 2_560;
pub const TRACE_ID: &str = "4bf92f3577b34da6a3ce929d0e0e4736";

/// All that the mock knows. The default is a new cluster that no node has joined.
#[derive(Default)]
pub struct World {
    /// Without its drives and volumes.
    pub status: v1::GetStatusResponse,
    pub drives: Vec<v1::Drive>,
    pub volumes: Vec<v1::Volume>,
    pub jobs: Vec<v1::Job>,
    pub plans: Vec<v1::Plan>,
    pub history: Vec<v1::LoadSample>,
}

impl World {
    /// Nodes of ten drives. The second is offline, `n000/d3` is failing and `n000/d4` saturated.
    pub fn of(nodes: usize, volumes: usize) -> Self {
        let drives: Vec<_> = (0..nodes * DRIVES_PER_NODE).map(drive).collect();
        let volumes = (0..volumes).map(|number| volume(number, &drives)).collect();
        let round = v1::Round {
            time: Some(ago(4).into()),
            empty_reason: "Nothing moves, because no move would pay for its copy.".to_owned(),
            rejected: vec![rejected()],
            ..Default::default()
        };
        let status = v1::GetStatusResponse {
            cluster_id: "0c5a7e52-52c1-4c0e-9d0b-3f6f1f0a7b11".to_owned(),
            leader: "http://192.0.2.1:7400".to_owned(),
            mode: v1::Mode::Advise.into(),
            page_bytes: PAGE_BYTES,
            nodes: (0..nodes).map(node).collect(),
            load: load(drives.len() as f64 * 120.0, 6.1),
            active_job_count: 1,
            last_round: Some(round),
            ..Default::default()
        };
        let sample = |age: u64| v1::LoadSample {
            time: Some(ago(age).into()),
            length_seconds: 1.0,
            load: load(9e4 + 9e3 * scatter(age as usize), 6.0 + age as f64 / 60.0),
        };
        let (jobs, plans) = ((1..=4).rev().map(job).collect(), vec![plan(2), plan(1)]);
        Self { status, drives, volumes, jobs, plans, history: (0..300).rev().map(sample).collect() }
    }

    /// Three nodes, of which the first has a zone. `vol-00000` is degraded while its second replica
    /// is rebuilt, `vol-00001` waits for its second replica, and `vol-00002` is unprotected.
    pub fn with_replicas() -> Self {
        let mut world = Self::of(1, 3);
        world.status.nodes.extend([node(1), node(2)]);
        world.status.nodes[0].zone = "rack-7".to_owned();
        world.status.degraded_volume_count = 1;
        world.status.unavailable_volume_count = 1;
        world.status.unprotected_volume_count = 1;
        let [degraded, unavailable, unprotected] = &mut world.volumes[..] else { unreachable!() };
        degraded.replica_count = 2;
        degraded.set_health(v1::VolumeHealth::Degraded);
        degraded.health_detail = "a replica is being rebuilt".to_owned();
        degraded.replicas.push(v1::Replica {
            online: true,
            compared_bytes: 800 * PAGE_BYTES,
            copied_bytes: 100 * PAGE_BYTES,
            remaining_bytes: 1_200 * PAGE_BYTES,
            ..replica("vol-00000/2", "n002/d2", v1::ReplicaState::Rebuilding)
        });
        (unavailable.replica_count, unavailable.min_replicas) = (2, 2);
        unavailable.set_health(v1::VolumeHealth::Unavailable);
        unavailable.health_detail = "writes wait for a second replica".to_owned();
        unavailable.replicas.push(v1::Replica {
            detail: "its node is offline".to_owned(),
            ..replica("vol-00001/2", "n001/d2", v1::ReplicaState::Stale)
        });
        unprotected.unprotected = true;
        let rebuild = &mut world.jobs[0];
        rebuild.set_kind(v1::JobKind::Rebuild);
        rebuild.volumes = vec!["vol-00000/2".to_owned()];
        rebuild.target_drives = vec!["n002/d2".to_owned()];
        world
    }

    /// One node, on which every name and every sentence is `text`.
    pub fn saying(text: &str) -> Self {
        let mut world = Self::of(1, 1);
        world.drives.truncate(1);
        world.jobs.truncate(1);
        world.plans.truncate(1);
        let Self { status, drives, volumes, jobs, plans, .. } = &mut world;
        let (drive, volume, job, plan) =
            (&mut drives[0], &mut volumes[0], &mut jobs[0], &mut plans[0]);
        status.problem_details = vec![v1::Problem {
            severity: v1::ProblemSeverity::Critical.into(),
            summary: text.to_owned(),
            remedy: format!("run `{text}`"),
            command: text.to_owned(),
            volumes: vec![text.to_owned()],
            volume_count: 1,
            drive: text.to_owned(),
            ..Default::default()
        }];
        let (node, step) = (&mut status.nodes[0], &mut plan.steps[0]);
        let round = status.last_round.as_mut().expect("a round");
        let mut places = vec![&mut status.leader, &mut status.cluster_id, &mut round.empty_reason];
        places.extend([&mut node.name, &mut node.peer_address, &mut node.nbd_address]);
        places.extend([&mut drive.name, &mut drive.node, &mut drive.tier, &mut drive.path]);
        places.extend([&mut drive.failing, &mut drive.emulation]);
        volume.replica_count = 2;
        let mut client = v1::ClientConnection::default();
        for place in [&mut client.node, &mut client.address, &mut client.identity] {
            text.clone_into(place);
        }
        (volume.clients, volume.client_count) = (vec![client], 1);
        let replica = &mut volume.replicas[0];
        places.extend([&mut replica.name, &mut replica.owner, &mut replica.detail]);
        places.extend([&mut replica.nodes, &mut replica.home_drives].into_iter().flatten());
        places.extend([&mut node.zone, &mut volume.health_detail]);
        places.extend([&mut volume.name, &mut volume.uri, &mut volume.owner]);
        places.extend(volume.allocation.iter_mut().flat_map(|on| [&mut on.drive, &mut on.tier]));
        places.extend([&mut job.detail, &mut plan.summary, &mut plan.detail, &mut plan.trace_id]);
        places.extend([&mut step.reason, &mut step.drives[0].drive]);
        let candidates = [&mut round.rejected, &mut plan.rejected, &mut step.rejected];
        places.extend(
            candidates.into_iter().flatten().flat_map(|it| [&mut it.candidate, &mut it.reason]),
        );
        places.extend(volume.home_drives.iter_mut());
        places.extend([&mut job.volumes, &mut job.source_drives].into_iter().flatten());
        places.extend([&mut step.volumes, &mut step.target_drives].into_iter().flatten());
        places.into_iter().for_each(|place| text.clone_into(place));
        world
    }
}

/// A number from 0 to 1 that looks unrelated to its neighbours.
fn scatter(number: usize) -> f64 {
    (number * number * 7_919 % 1_009) as f64 / 1_009.0
}

pub fn ago(seconds: u64) -> SystemTime {
    SystemTime::now() - Duration::from_secs(seconds)
}

pub fn load(requests_per_second: f64, mean_ms: f64) -> Option<v1::Load> {
    Some(v1::Load {
        reads_per_second: requests_per_second * 0.75,
        writes_per_second: requests_per_second * 0.25,
        flushes_per_second: 0.0,
        read_bytes_per_second: requests_per_second * 16_384.0,
        write_bytes_per_second: 0.0,
        mean_response_seconds: Some(mean_ms / 1e3),
    })
}

fn node(number: usize) -> v1::Node {
    let online = number != 1;
    v1::Node {
        name: format!("n{number:03}"),
        online,
        state: if online { v1::NodeState::Online } else { v1::NodeState::Offline }.into(),
        peer_address: format!("192.0.2.{number}:7401"),
        nbd_address: format!("192.0.2.{number}:10809"),
        ..Default::default()
    }
}

fn drive(number: usize) -> v1::Drive {
    let (node, bay) = (node(number / DRIVES_PER_NODE), number % DRIVES_PER_NODE);
    let (tier, overhead_ms, total_slots) = match bay {
        0 => ("nvme", 0.05, 1 << 18),
        1 => ("ssd", 0.2, 1 << 19),
        _ => ("hdd", 7.0, 1 << 21),
    };
    let known = v1::Drive {
        name: format!("{}/d{bay}", node.name),
        id: format!("00000000-0000-4000-8000-{number:012}"),
        node: node.name,
        tier: tier.to_owned(),
        total_slots,
        total_bytes: total_slots * PAGE_BYTES,
        ..Default::default()
    };
    if !node.online {
        return known;
    }
    let busy = if number == 4 { 0.99 } else { 0.78 * scatter(number).powi(2) };
    let used_slots = (total_slots as f64 * (0.3 + 0.5 * scatter(number + 7))) as u64;
    let cost = v1::RequestCost {
        overhead_seconds: overhead_ms / 1e3,
        sequential_overhead_seconds: 0.0,
        bytes_per_second: 2e8,
        parallelism: 1.0,
    };
    v1::Drive {
        online: true,
        path: format!("/dev/disk/by-id/wwn-0x5000c500{number:08x}"),
        used_slots,
        used_bytes: used_slots * PAGE_BYTES,
        load: load(busy * 1e3 / overhead_ms, overhead_ms / (1.0 - busy)),
        host_utilization: busy,
        copy_utilization: if number == 2 { 0.2 } else { 0.0 },
        saturated: number == 4,
        failing: if number == 3 { "it has failed 12 requests in a minute" } else { "" }.to_owned(),
        speed: Some(v1::DriveSpeed { read: Some(cost), write: Some(cost), flush_seconds: 0.008 }),
        ..known
    }
}

fn volume(number: usize, drives: &[v1::Drive]) -> v1::Volume {
    let first = number % (drives.len() / DRIVES_PER_NODE) * DRIVES_PER_NODE;
    let (fast, home) = (&drives[first + number % 2], &drives[first + 2 + number % 8]);
    let requests = 400.0 * scatter(number).powi(4);
    let on = |drive: &v1::Drive, pages| v1::DrivePages {
        drive: drive.name.clone(),
        tier: drive.tier.clone(),
        pages,
        bytes: pages * PAGE_BYTES,
        requests_per_second: Some(requests / 2.0),
    };
    let state = if home.online { v1::VolumeState::Online } else { v1::VolumeState::Offline };
    let name = format!("vol-{number:05}");
    let only = replica(&name, &home.name, v1::ReplicaState::InSync);
    v1::Volume {
        name,
        replica_count: 1,
        replicas: vec![v1::Replica { primary: true, online: home.online, ..only }],
        size_bytes: u64::from(VOLUME_PAGES) * PAGE_BYTES,
        state: state.into(),
        owner: home.node.clone(),
        home_drives: vec![home.name.clone()],
        allocated_bytes: 2_000 * PAGE_BYTES,
        allocation: vec![on(fast, 100), on(home, 1_900)],
        load: load(requests, 1.0 + 9.0 * scatter(number + 1)),
        ..Default::default()
    }
}

fn replica(name: &str, home: &str, state: v1::ReplicaState) -> v1::Replica {
    let (node, _) = home.split_once('/').expect("a drive's name");
    v1::Replica {
        name: name.to_owned(),
        owner: node.to_owned(),
        nodes: vec![node.to_owned()],
        home_drives: vec![home.to_owned()],
        state: state.into(),
        ..Default::default()
    }
}

/// The hottest ranges have pages on the volume's first drive.
pub fn heat(volume: &v1::Volume, ranges: u32) -> v1::GetVolumeHeatResponse {
    let each = VOLUME_PAGES.div_ceil(ranges);
    let requests = volume.load.map_or(0.0, |load| load.reads_per_second);
    let range = |first_page: u32| {
        let warmth = scatter(first_page as usize + requests as usize).powi(9);
        let fast = volume.allocation.first().filter(|_| warmth > 0.4);
        let away = fast.map(|on| (on.tier.clone(), each / 2));
        v1::PageRange {
            first_page,
            page_count: each.min(VOLUME_PAGES - first_page),
            requests_per_second: warmth * requests * 10.0 / f64::from(ranges),
            away_pages: away.into_iter().collect(),
        }
    };
    let ranges = (0..VOLUME_PAGES).step_by(each as usize).map(range).collect();
    v1::GetVolumeHeatResponse { page_bytes: PAGE_BYTES, ranges }
}

/// The fourth is running, and the others are done.
fn job(id: u64) -> v1::Job {
    let kinds = [v1::JobKind::Move, v1::JobKind::Promote, v1::JobKind::Demote, v1::JobKind::Drain];
    let (is_running, age) = (id == 4, 300 - 60 * id);
    let moved_pages = if is_running { 500 } else { 2_000 };
    v1::Job {
        id,
        plan_id: 1,
        kind: kinds[id as usize % kinds.len()].into(),
        state: if is_running { v1::JobState::Running } else { v1::JobState::Done }.into(),
        volumes: vec!["vol-00000".to_owned()],
        source_drives: vec!["n000/d2".to_owned()],
        target_drives: vec!["n000/d5".to_owned()],
        progress: Some(v1::Progress {
            moved_pages,
            total_pages: 2_000,
            moved_bytes: moved_pages * PAGE_BYTES,
            total_bytes: 2_000 * PAGE_BYTES,
        }),
        start_time: Some(ago(age).into()),
        end_time: (!is_running).then(|| ago(age - 40).into()),
        ..Default::default()
    }
}

fn rejected() -> v1::RejectedCandidate {
    v1::RejectedCandidate {
        candidate: "move vol-00000 to n000/d7".to_owned(),
        reason: "the target lacks room".to_owned(),
        reason_code: "noRoom".to_owned(),
        gain_seconds: 0.0021,
        wait_seconds: None,
    }
}

/// The first is done and measured, and the second is proposed and has 30 steps.
fn plan(id: u64) -> v1::Plan {
    let predicted = Some(v1::Prediction { before_seconds: 0.0112, after_seconds: 0.0064 });
    let measured = v1::Measurement { before_seconds: Some(0.0108), after_seconds: Some(0.0071) };
    let effect = v1::DriveEffect {
        drive: "n000/d2".to_owned(),
        utilization_before: 0.8,
        utilization_after: 0.35,
        response: predicted,
    };
    let step = v1::Step {
        kind: v1::JobKind::Move.into(),
        volumes: vec!["vol-00000".to_owned()],
        source_drives: vec!["n000/d2".to_owned()],
        target_drives: vec!["n000/d5".to_owned()],
        bytes: 2_000 * PAGE_BYTES,
        reason: "n000/d2 is 80% busy, and n000/d5 only 10%.".to_owned(),
        predicted,
        copy_seconds: 160.0,
        payback_seconds: Some(420.0),
        drives: vec![effect],
        rejected: vec![rejected()],
        ..Default::default()
    };
    let steps = vec![step; if id == 1 { 1 } else { 30 }];
    v1::Plan {
        id,
        state: if id == 1 { v1::PlanState::Done } else { v1::PlanState::Proposed }.into(),
        origin: v1::PlanOrigin::Planner.into(),
        predicted,
        measured: (id == 1).then_some(measured),
        step_count: steps.len() as u32,
        bytes: steps.iter().map(|step| step.bytes).sum(),
        steps,
        rejected: vec![rejected()],
        create_time: Some(ago(250 / id).into()),
        summary: "One move relieves n000/d2.".to_owned(),
        trace_id: TRACE_ID.to_owned(),
        ..Default::default()
    }
}
