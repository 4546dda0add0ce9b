//! Draws a node's host requests, and reports them as `agent/src/control/report.rs` does.

use std::collections::HashMap;
use std::time::{Instant, SystemTime};

use ballast_model::load::{Load, Observed, ProfileShape};
use ballast_proto::node as wire;
use prost::Message;
use rand::RngExt;

use crate::world::{Drive, Volume, World};

/// So that a run need not last half an hour, an agent's first reports each stand for a twelfth of
/// the default heat window, and between them touch every warm page. The leader then holds all that
/// it would hold after a whole window.
pub const CATCH_UP_REPORTS: usize = 13;
const CATCH_UP_SECONDS: f64 = 150.0;
/// A volume's hot pages change this often, on average.
const CHURN_SECONDS: f64 = 600.0;
const READ_SHARE: f64 = 0.7;
const REQUEST_BYTES: u32 = 8_192;

pub struct Reporter {
    node: usize,
    sampled: Instant,
    reports: usize,
    /// The owner epoch and home revision that the leader has been told, by volume.
    heard: HashMap<usize, (u64, u64)>,
}

/// A report is encoded part by part, which protobuf reads as one message. Holding all of the parts
/// at once would cost the allocator several times as much.
pub struct Encoded {
    pub bytes: Vec<u8>,
    pub touched_pages: usize,
}

impl Encoded {
    pub fn add(&mut self, part: &wire::Report) {
        self.touched_pages += part.pages.iter().map(|list| list.pages.len()).sum::<usize>();
        part.encode(&mut self.bytes).expect("a buffer that grows");
    }
}

/// A page's drive and index, and its reads and writes.
type Touch = (usize, u32, [u32; 2]);

fn load_of(reads: f64, writes: f64) -> Load {
    let bytes = f64::from(REQUEST_BYTES);
    Load {
        reads,
        writes,
        read_bytes: reads * bytes,
        write_bytes: writes * bytes,
        ..Load::default()
    }
}

fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().expect("a clock past 1970").as_secs()
}

impl Reporter {
    pub fn new(node: usize) -> Self {
        Self { node, sampled: Instant::now(), reports: 0, heard: HashMap::new() }
    }

    /// For a new stream.
    pub fn start_over(&mut self) {
        *self = Self::new(self.node);
    }

    pub fn report(&mut self, world: &mut World) -> Encoded {
        let seconds = std::mem::replace(&mut self.sampled, Instant::now()).elapsed().as_secs_f64();
        let mut report = wire::Report { elapsed_seconds: seconds, ..Default::default() };
        let mut part = wire::Report::default();
        let mut encoded = Encoded { bytes: Vec::with_capacity(64 << 10), touched_pages: 0 };
        for volume in Vec::from_iter(world.nodes[self.node].owned.iter().copied()) {
            self.add_volume(world, volume, seconds, &mut part);
            encoded.add(&part);
            part.clear();
        }
        self.reports += 1;
        let node = &world.nodes[self.node];
        report.drives =
            node.drives.iter().map(|&at| drive_report(&mut world.drives[at], seconds)).collect();
        let link = |(node, seconds): &(String, f64)| wire::LinkReport {
            node: node.clone(),
            round_trip_seconds: *seconds,
        };
        report.links = node.peers.iter().map(link).collect();
        encoded.add(&report);
        encoded
    }

    fn add_volume(
        &mut self,
        world: &mut World,
        position: usize,
        seconds: f64,
        report: &mut wire::Report,
    ) {
        let World { drives, volumes, random, .. } = world;
        let volume = &mut volumes[position];
        let (warm, rate) = (volume.away.len(), volume.requests_at(unix_seconds() as f64 / 3_600.0));
        if warm > 0 && random.random::<f64>() < seconds / CHURN_SECONDS {
            volume.hottest = random.random_range(0..warm);
        }
        let heard = self.heard.insert(position, (volume.owner_epoch, volume.home_revision));
        let places_reset = heard != Some((volume.owner_epoch, volume.home_revision));

        let mut pages: Vec<_> =
            volume.moved.drain(..).map(|page| (page as usize, [0, 0])).collect();
        if places_reset {
            pages.extend((0..warm).filter(|&at| volume.away[at].is_some()).map(|at| (at, [0, 0])));
        }
        let is_catching_up = self.reports < CATCH_UP_REPORTS;
        if is_catching_up {
            pages.extend((self.reports..warm).step_by(CATCH_UP_REPORTS).map(|at| (at, [1, 0])));
        }
        let requests =
            (rate * seconds * random.random_range(0.5..1.5f64) + random.random::<f64>()) as u32;
        let (mut total, mut home, mut response_seconds) = (Load::default(), Load::default(), 0.0);
        for _ in 0..requests {
            // The hottest tenth of the warm pages takes nearly half of the requests.
            let rank = (warm as f64 * random.random::<f64>().powi(3)) as usize;
            let page = (volume.hottest + rank) % warm;
            let counts: [u32; 2] = if random.random_bool(READ_SHARE) { [1, 0] } else { [0, 1] };
            pages.push((page, counts));
            let (load, drive) = (load_of(counts[0].into(), counts[1].into()), volume.place(page));
            drives[drive].load += load;
            response_seconds += drives[drive].profile.model().service_seconds(&load);
            total += load;
            if drive == volume.home {
                home += load;
            }
        }
        let touches = pages.into_iter().map(|(at, counts)| (volume.place(at), at as u32, counts));
        add_pages(volume, drives, touches.collect(), report);

        let mut observed = Observed { seconds, total, home };
        if is_catching_up {
            let home_share = home.requests() / total.requests().max(1.0);
            let factor = CATCH_UP_SECONDS / seconds.max(1.0);
            observed = expected(rate, CATCH_UP_SECONDS, home_share);
            response_seconds *= factor;
        }
        let held = |(drive, pages): (usize, u32)| wire::DrivePages {
            drive_id: drives[drive].id.clone(),
            pages,
        };
        let is_new = heard.is_none_or(|(owner_epoch, _)| owner_epoch != volume.owner_epoch);
        report.volumes.push(wire::VolumeReport {
            id: volume.id.clone(),
            owner_epoch: volume.owner_epoch,
            home_drive_ids: vec![drives[volume.home].id.clone()],
            home_revision: volume.home_revision,
            allocation: volume.allocation().into_iter().map(held).collect(),
            load: Some(observed.into()),
            response_seconds,
            profile: is_new.then(|| profile(volume)),
            places_reset,
            ..Default::default()
        });
    }
}

fn expected(rate: f64, seconds: f64, home_share: f64) -> Observed {
    let total = load_of(READ_SHARE, 1.0 - READ_SHARE) * (rate * seconds);
    Observed { seconds, total, home: total * home_share }
}

/// A day in which every hour has been watched.
fn profile(volume: &Volume) -> wire::LoadProfile {
    let shape = ProfileShape::default();
    let hour = |hour: usize| expected(volume.requests_at(hour as f64 + 0.5), 3_600.0, 0.5).into();
    wire::LoadProfile {
        period_seconds: shape.period_seconds(),
        interval_seconds: shape.interval_seconds(),
        intervals: (0..shape.intervals()).map(hour).collect(),
        updated_unix_seconds: unix_seconds(),
    }
}

fn add_pages(volume: &Volume, drives: &[Drive], mut all: Vec<Touch>, report: &mut wire::Report) {
    all.sort_unstable();
    for on_drive in all.chunk_by(|a, b| a.0 == b.0) {
        let mut list = wire::PageReports {
            volume_id: volume.id.clone(),
            drive_id: drives[on_drive[0].0].id.clone(),
            ..Default::default()
        };
        for touches in on_drive.chunk_by(|a, b| a.1 == b.1) {
            let [reads, writes]: [u32; 2] =
                [0, 1].map(|kind: usize| touches.iter().map(|it| it.2[kind]).sum());
            list.pages.push(touches[0].1);
            list.reads.push(reads);
            list.writes.push(writes);
            list.read_bytes.push(u64::from(reads) * u64::from(REQUEST_BYTES));
            list.write_bytes.push(u64::from(writes) * u64::from(REQUEST_BYTES));
            list.sequential.push(0);
        }
        report.pages.push(list);
    }
}

fn drive_report(drive: &mut Drive, seconds: f64) -> wire::DriveReport {
    let (load, model) = (std::mem::take(&mut drive.load), drive.profile.model());
    let utilization = model.utilization(&load) / seconds.max(0.5);
    wire::DriveReport {
        id: drive.id.clone(),
        name: drive.name.clone(),
        tier: drive.profile.name().to_owned(),
        path: format!("/dev/disk/by-id/{}", drive.id),
        total_slots: drive.total_slots,
        used_slots: drive.used_slots,
        model: Some(model.into()),
        host: Some(load.into()),
        host_response_seconds: model.service_seconds(&load) / (1.0 - utilization.min(0.95)),
        host_handling_seconds: 20e-6 * load.requests(),
        busy_seconds: seconds * utilization.min(1.0),
        host_utilization: utilization.min(1.0),
        saturated: utilization > 1.0,
        ..Default::default()
    }
}
