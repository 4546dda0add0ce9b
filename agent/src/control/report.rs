//! Samples drives, volumes and tasks into reports.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ballast_model::ids::{DriveId, JobId, OwnerEpoch, PageIndex, ReplicaId};
use ballast_proto::node as wire;
use prost::Message;
use tokio::time::Instant;

use super::{Parts, REPORT_INTERVAL};
use crate::copier::{Progress, TaskState};
use crate::drive::Drive;
use crate::store::Change;
use crate::volume::{PageCounts, Volume, VolumeSample};

/// A message is closed at this size, far below gRPC's limit of 4 MiB.
const MESSAGE_BYTES: usize = 512 << 10;

/// At most 40 bytes each.
const PAGES_PER_LIST: usize = 8192;

/// How often load profiles and drive models are stored.
const SAVE_INTERVAL: Duration = Duration::from_secs(60);

/// What the leader has been told on one stream.
#[derive(Default)]
pub(super) struct Heard {
    /// Each volume's owner epoch and home revision.
    volumes: HashMap<ReplicaId, (OwnerEpoch, u64)>,
    connections: Option<wire::OpenConnections>,
}

struct Samples {
    elapsed: Duration,
    drives: Vec<wire::DriveReport>,
    volumes: Vec<(Arc<Volume>, VolumeSample)>,
}

pub(super) struct Reporter {
    parts: Arc<Parts>,
    sampled: Instant,
    saved: Instant,
}

impl Reporter {
    pub fn new(parts: Arc<Parts>) -> Self {
        Self { parts, sampled: Instant::now(), saved: Instant::now() }
    }

    /// Keeps load history, and keeps the counts from piling up, while there is no leader.
    pub async fn record_unheard(&mut self) -> Infallible {
        loop {
            tokio::time::sleep_until(self.sampled + REPORT_INTERVAL).await;
            self.sample(|_, _| true);
        }
    }

    /// A report and its supplements.
    pub fn report(&mut self, heard: &mut Heard, cluster_map_sequence: u64) -> Vec<wire::Report> {
        // Tasks are read before volumes, so that a task is never done ahead of its effects.
        let tasks = self.parts.copier.progress().into_iter().map(task_report).collect();
        let before = std::mem::take(&mut heard.volumes);
        let Samples { elapsed, drives, volumes } = self.sample(|volume, home_revision| {
            before.get(&volume.id()) == Some(&(volume.owner_epoch(), home_revision))
        });
        let parts = &self.parts;
        let links = parts.links.round_trips_seconds().into_iter();
        let withheld_drives =
            parts.drives.withheld.lock().iter().map(|(&id, it)| it.report(id)).collect();
        let connections = Some(parts.gateway.holds.connections());
        let has_changed = heard.connections != connections;
        heard.connections = connections;
        let mut messages = Messages::new(wire::Report {
            cluster_map_sequence,
            connections: has_changed.then(|| heard.connections.clone()).flatten(),
            elapsed_seconds: elapsed.as_secs_f64(),
            drives,
            withheld_drives,
            condition: Some(condition(parts)),
            mark: Some(parts.store.mark().into()),
            drive_marks: parts.drives.marks(),
            unmapped_volumes: parts.volumes.count_unmapped(),
            stranded_volumes: parts.volumes.stranded(),
            purged_volume_ids: parts.collector.purged().iter().map(ReplicaId::to_string).collect(),
            links: links
                .map(|(node, seconds)| wire::LinkReport {
                    node: node.into(),
                    round_trip_seconds: seconds,
                })
                .collect(),
            ..Default::default()
        });
        for (volume, mut sample) in volumes {
            let (id, owner_epoch) = (volume.id(), volume.owner_epoch());
            let introduced = before.get(&id).is_some_and(|(known, _)| *known == owner_epoch);
            heard.volumes.insert(id, (owner_epoch, sample.home_revision));
            let replication = parts.replication.report(&volume);
            let report =
                wire::VolumeReport { replication, ..volume_report(&volume, &sample, introduced) };
            messages.with_room_for(&report).volumes.push(report);
            sample.pages.sort_unstable_by_key(|&(drive, page, _)| (drive, page));
            for on_drive in sample.pages.chunk_by(|a, b| a.0 == b.0) {
                for list in on_drive.chunks(PAGES_PER_LIST).map(|pages| page_reports(id, pages)) {
                    messages.with_room_for(&list).pages.push(list);
                }
            }
        }
        // The leader, too, takes in a task's effects before its end.
        messages.open.tasks = tasks;
        messages.finish()
    }

    /// `places_known` says whether the leader follows the places of a volume's home revision.
    fn sample(&mut self, places_known: impl Fn(&Volume, u64) -> bool) -> Samples {
        let parts = &self.parts;
        let now = Instant::now();
        let elapsed = now - std::mem::replace(&mut self.sampled, now);
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let shape = parts.cluster.map.read().settings.profile_shape;
        let samples = parts.volumes.all_owned().into_iter().filter_map(|volume| {
            let known = |revision| places_known(&volume, revision);
            let sample = volume.sample(since_epoch, elapsed, shape, known)?;
            Some((volume, sample))
        });
        let samples = samples.collect();
        if now - self.saved >= SAVE_INTERVAL {
            self.saved = now;
            let parts = Arc::clone(parts);
            self.parts.tasks.spawn(async move { save_what_was_learned(&parts).await });
        }
        Samples {
            elapsed,
            drives: parts.drives.iter().map(|drive| drive_report(parts, drive)).collect(),
            volumes: samples,
        }
    }
}

/// Stores the drives' models and the volumes' load profiles.
pub(crate) async fn save_what_was_learned(parts: &Parts) {
    let models = parts.drives.iter().map(|drive| Change::DriveModel(drive.id(), drive.learned()));
    let profile = |volume: Arc<Volume>| Some(Change::Profile(volume.id(), volume.profile()?));
    let changes = models.chain(parts.volumes.all_owned().into_iter().filter_map(profile)).collect();
    parts.store.commit(changes).await;
}

/// A report that spills into supplements as it grows.
struct Messages {
    closed: Vec<wire::Report>,
    open: wire::Report,
    open_bytes: usize,
}

impl Messages {
    fn new(first: wire::Report) -> Self {
        Self { closed: Vec::new(), open_bytes: first.encoded_len(), open: first }
    }

    fn with_room_for(&mut self, item: &impl Message) -> &mut wire::Report {
        if self.open_bytes > MESSAGE_BYTES {
            let supplement = wire::Report {
                supplement: true,
                cluster_map_sequence: self.open.cluster_map_sequence,
                elapsed_seconds: self.open.elapsed_seconds,
                ..Default::default()
            };
            self.closed.push(std::mem::replace(&mut self.open, supplement));
            self.open_bytes = 0;
        }
        self.open_bytes += item.encoded_len();
        &mut self.open
    }

    fn finish(mut self) -> Vec<wire::Report> {
        self.closed.push(self.open);
        self.closed
    }
}

fn condition(parts: &Parts) -> wire::Condition {
    let seconds = |time: SystemTime| {
        time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
    };
    let validity = parts.tls.as_ref().and_then(|tls| tls.validity());
    wire::Condition {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        clock_unix_seconds: seconds(SystemTime::now()),
        certificate_from_unix_seconds: validity.map_or(0, |it| seconds(it.from)),
        certificate_until_unix_seconds: validity.map_or(0, |it| seconds(it.until)),
        unreachable_peers: parts.links.probes.unreachable(),
    }
}

fn drive_report(parts: &Parts, drive: &Drive) -> wire::DriveReport {
    let (sample, condition, slots) = (drive.sample(), drive.condition(), drive.slot_counts());
    wire::DriveReport {
        id: drive.id().to_string(),
        name: drive.name().to_string(),
        tier: drive.tier().to_string(),
        path: drive.path().display().to_string(),
        emulation: drive.emulation().unwrap_or_default(),
        volatile: drive.is_volatile(),
        total_slots: slots.total,
        used_slots: slots.used,
        unbacked_slots: slots.unbacked,
        model: Some(drive.model().into()),
        host: Some(sample.host.into()),
        host_response_seconds: sample.host_response_seconds,
        host_handling_seconds: sample.host_handling_seconds,
        copy_bytes: sample.copy_bytes,
        busy_seconds: sample.busy_seconds,
        host_utilization: sample.host_utilization,
        copy_utilization: sample.copy_utilization,
        foreign_utilization: sample.foreign_utilization,
        saturated: sample.saturated,
        io_errors: sample.io_errors,
        failing: condition.failing.unwrap_or_default(),
        clearances: condition.clearances,
        failed_flush: drive.has_failed_flush(),
        returning: parts.drives.returning.lock().contains(&drive.id()),
        slowed_copy_bytes_per_second: sample.slowed_copy_bytes_per_second.unwrap_or(0),
    }
}

fn volume_report(volume: &Volume, sample: &VolumeSample, introduced: bool) -> wire::VolumeReport {
    let held =
        |&(drive, pages): &(DriveId, u32)| wire::DrivePages { drive_id: drive.to_string(), pages };
    wire::VolumeReport {
        id: volume.id().to_string(),
        owner_epoch: volume.owner_epoch().0,
        home_drive_ids: sample.home.iter().map(DriveId::to_string).collect(),
        home_revision: sample.home_revision,
        allocation: sample.allocation.iter().map(held).collect(),
        load: Some(sample.observed.into()),
        response_seconds: sample.response.as_secs_f64(),
        profile: if introduced { None } else { volume.profile().as_ref().map(Into::into) },
        places_reset: sample.places_reset,
        attachment_revision: volume.attachment_in_force().0,
        access_revision: Some(volume.access_in_force()),
        kept: volume.is_kept(),
        found_outstanding: Some(sample.found),
        settled_generation: sample.settled_generation.0,
        replication: None,
        stored_term: volume.with_replica_record(|it| it.group.as_ref().map_or(0, |it| it.1.term.0)),
        cache: volume.cache().map(|cache| cache.figures().into()),
    }
}

/// `pages` are all on one drive.
fn page_reports(
    volume: ReplicaId,
    pages: &[(Option<DriveId>, PageIndex, PageCounts)],
) -> wire::PageReports {
    let drive = pages.first().and_then(|(drive, ..)| *drive);
    let mut list = wire::PageReports {
        volume_id: volume.to_string(),
        drive_id: drive.map(|drive| drive.to_string()).unwrap_or_default(),
        ..Default::default()
    };
    for (_, page, counts) in pages {
        list.pages.push(page.0);
        list.reads.push(counts.reads);
        list.writes.push(counts.writes);
        list.read_bytes.push(counts.read_bytes);
        list.write_bytes.push(counts.write_bytes);
        list.sequential.push(counts.sequential);
    }
    if pages.iter().any(|(.., counts)| counts.flushes > 0.0) {
        list.flushes.extend(pages.iter().map(|(.., counts)| counts.flushes));
    }
    list
}

fn task_report((job, volume, progress): (JobId, ReplicaId, Progress)) -> wire::TaskReport {
    let state = match progress.state {
        TaskState::Running => wire::TaskState::Running,
        TaskState::Done => wire::TaskState::Done,
        TaskState::Failed => wire::TaskState::Failed,
    };
    wire::TaskReport {
        job_id: job.0,
        volume_id: volume.to_string(),
        state: state.into(),
        moved_pages: progress.moved_pages,
        remaining_pages: progress.remaining_pages,
        retries: progress.retries,
        error: progress.error,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_million_touched_pages_fit_in_messages_under_a_mebibyte() {
        let counts = PageCounts { reads: u32::MAX, read_bytes: u64::MAX, ..PageCounts::default() };
        let pages: Vec<_> = (0..1_000_000).map(|page| (None, PageIndex(page), counts)).collect();
        let mut messages = Messages::new(wire::Report::default());
        for list in
            pages.chunks(PAGES_PER_LIST).map(|pages| page_reports(ReplicaId::random(), pages))
        {
            messages.with_room_for(&list).pages.push(list);
        }
        let messages = messages.finish();
        assert!(messages.iter().all(|message| message.encoded_len() < 1 << 20));
        assert!(!messages[0].supplement && messages[1..].iter().all(|message| message.supplement));
        let lists = messages.iter().flat_map(|message| &message.pages);
        assert_eq!(lists.map(|list| list.pages.len()).sum::<usize>(), 1_000_000);
    }
}
