//! Follows long work to its end, and shows on standard error how far it has come.
//!
//! The cluster does the work, so it goes on whatever becomes of this process. Each look at it is
//! a call of its own, which any controller can answer: a change of leader only delays one.

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use ballast_model::units::Bytes;
use indicatif::{ProgressBar, ProgressStyle};
use tokio::time::sleep;

use crate::api::{Api, JobFilter};
use crate::output::{count, remark};
use crate::view::drive::{Drain, DrainState, Drive};
use crate::view::job::{Job, JobKind, JobState};
use crate::view::node::NodeUsage;
use crate::view::volume::Volume;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// The least time between two plain lines that differ only in their figures.
const LINE_INTERVAL: Duration = Duration::from_secs(2);
/// A drain is blocked for a moment while a node reconnects, as after a change of leader.
const BLOCKED_TIMEOUT: Duration = Duration::from_secs(15);
/// Longer than a new leader and a new primary take together, and shorter than the leader's pause
/// after a rebuild that failed.
const REPLICAS_BLOCKED_TIMEOUT: Duration = Duration::from_secs(25);
/// Lists of volumes are read at 2,000 a second, to spare the leader of a large cluster.
pub const PAUSE_PER_VOLUME: Duration = Duration::from_micros(500);
/// More jobs than can go wrong between two polls.
const RECENT_JOBS: usize = 100;

/// Waits until a job is done. A job that fails or is cancelled is an error.
pub async fn follow_job(api: &Api, mut job: Job) -> Result<Job> {
    let id = job.id;
    let mut progress = Progress::new(format!("Job {id}: {}", job.action()), "Moved")?;
    loop {
        progress.show(job.moved_bytes, job.total_bytes, job.detail.as_deref());
        match job.state {
            JobState::Done => return Ok(job),
            JobState::Failed | JobState::Cancelled => return Err(ended_badly(&job)),
            JobState::Queued | JobState::Running | JobState::Unknown => sleep(POLL_INTERVAL).await,
        }
        job = api.job(id).await.with_context(|| {
            format!(
                "lost sight of job {id}, which may still be running; see `ballast job show {id}`"
            )
        })?;
    }
}

/// A drive or a node that can be drained.
pub trait Drained {
    /// Its word on the command line.
    const KIND: &str;

    fn name(&self) -> &str;

    fn drain(&self) -> Option<&Drain>;
}

impl Drained for Drive {
    const KIND: &str = "drive";

    fn name(&self) -> &str {
        &self.name
    }

    fn drain(&self) -> Option<&Drain> {
        self.drain.as_ref()
    }
}

impl Drained for NodeUsage {
    const KIND: &str = "node";

    fn name(&self) -> &str {
        &self.node.name
    }

    fn drain(&self) -> Option<&Drain> {
        self.drain.as_ref()
    }
}

/// Waits until the drive or node that `look` returns is empty. A drain that is called off or stays
/// blocked is an error, and so is a job of the drain, newer than `last_job_id`, that fails or is
/// cancelled.
pub async fn follow_drain<T: Drained>(
    api: &Api,
    last_job_id: u64,
    look: impl AsyncFn() -> Result<T>,
) -> Result<T> {
    let kind = T::KIND;
    let lost = || format!("lost sight of the drain, which goes on; see `ballast {kind} list`");
    let name = look().await.with_context(lost)?.name().to_owned();
    let mut progress = Progress::new(format!("Draining {name}"), "Moved")?;
    let mut total_bytes = 0;
    let mut unblocked_at = Instant::now();
    loop {
        let drained = look().await.with_context(lost)?;
        let Some(drain) = drained.drain() else { bail!("the drain of {name} was called off") };
        if let Some(remaining_bytes) = drain.remaining_bytes {
            total_bytes = remaining_bytes.max(total_bytes);
            progress.show(total_bytes - remaining_bytes, total_bytes, drain.reason.as_deref());
        }
        match drain.state {
            DrainState::Empty => return Ok(drained),
            DrainState::Blocked if unblocked_at.elapsed() > BLOCKED_TIMEOUT => bail!(
                "the drain of {name} is {}. It goes on when that changes; \
                 `ballast {kind} undrain {name}` calls it off",
                drain.summary()
            ),
            DrainState::Blocked => {}
            DrainState::Running | DrainState::Unknown => unblocked_at = Instant::now(),
        }
        let is_source = |drive: &String| *drive == name || drive.split('/').next() == Some(&name);
        let ours = |job: &&Job| {
            job.id > last_job_id
                && job.kind == JobKind::Drain
                && job.source_drives.iter().any(is_source)
        };
        let unsuccessful = JobFilter {
            states: vec![JobState::Failed, JobState::Cancelled],
            limit: Some(RECENT_JOBS),
            ..JobFilter::default()
        };
        if let Some(job) = api.jobs(&unsuccessful).await.with_context(lost)?.iter().find(ours) {
            return Err(ended_badly(job).context(format!("{name} is not empty")));
        }
        sleep(POLL_INTERVAL).await;
    }
}

/// Waits until each volume that `look` returns has its replicas. It is an error if nothing is
/// being done for any of those that lack them.
pub async fn follow_replicas(
    title: String,
    look: impl AsyncFn() -> Result<Vec<Volume>>,
) -> Result<()> {
    let mut progress = Progress::new(title, "Rebuilt")?;
    let (mut total_bytes, mut awaited_count) = (0, usize::MAX);
    let mut unblocked_at = Instant::now();
    loop {
        let mut volumes =
            look().await.context("lost sight of the replicas; see `ballast volume list`")?;
        let pause = POLL_INTERVAL + PAUSE_PER_VOLUME * volumes.len() as u32;
        volumes.retain(|volume| !volume.has_its_replicas());
        let left_bytes: u64 = volumes.iter().map(Volume::bytes_to_rebuild).sum();
        total_bytes = left_bytes.max(total_bytes);
        let detail =
            (volumes.len() > 1).then(|| format!("{} left", count(volumes.len() as u64, "volume")));
        progress.show(total_bytes - left_bytes, total_bytes, detail.as_deref());

        let Some(first) = volumes.first() else { return Ok(()) };
        let is_worked_on = |volume: &Volume| {
            !volume.job_ids.is_empty() || volume.replicas.iter().any(|it| it.is_rebuilding())
        };
        if volumes.len() < awaited_count || volumes.iter().any(is_worked_on) {
            unblocked_at = Instant::now();
        }
        awaited_count = volumes.len();
        if unblocked_at.elapsed() > REPLICAS_BLOCKED_TIMEOUT {
            let cause = first.health_detail.as_ref().map(|detail| format!(": {detail}"));
            bail!(
                "{} has {} replicas in sync, and none is being built{}. The cluster keeps trying; \
                 see `ballast volume list`",
                first.name,
                first.replica_ratio(),
                cause.unwrap_or_default().trim_end_matches('.')
            );
        }
        sleep(pause).await;
    }
}

/// Waits until a volume's data is where its tiers and its locality allow, and returns the volume.
/// A job of the volume that fails or is cancelled is an error, and so is a lasting obstacle.
pub async fn follow_relocation(api: &Api, mut volume: Volume) -> Result<Volume> {
    let (id, mut unblocked_at) = (volume.id.parse()?, Instant::now());
    while volume.relocating {
        let name = &volume.name;
        match (volume.job_ids.first(), &volume.relocation_detail) {
            (Some(&job), _) => {
                follow_job(api, api.job(job).await?).await?;
                unblocked_at = Instant::now();
            }
            (None, Some(detail)) if unblocked_at.elapsed() > BLOCKED_TIMEOUT => {
                bail!("the data of {name} cannot move: {detail}. The cluster keeps trying")
            }
            (None, Some(_)) => {}
            (None, None) => unblocked_at = Instant::now(),
        }
        sleep(POLL_INTERVAL).await;
        let lost = || format!("lost sight of the move; see `ballast volume show {name}`");
        volume = api.volume_with_id(id).await.with_context(lost)?.with_context(lost)?;
    }
    Ok(volume)
}

fn ended_badly(job: &Job) -> anyhow::Error {
    let outcome = if job.state == JobState::Failed { "failed" } else { "was cancelled" };
    let cause = job.detail.as_ref().map(|detail| format!(": {detail}")).unwrap_or_default();
    anyhow::anyhow!("job {} {outcome} after moving {}{cause}", job.id, job.progress())
}

/// A bar on a terminal, and a line now and then anywhere else.
enum Progress {
    Bar(ProgressBar),
    Lines { verb: &'static str, last: Option<(Instant, u64, String)> },
}

impl Progress {
    fn new(title: String, verb: &'static str) -> Result<Self> {
        remark(title);
        let bar = ProgressBar::no_length();
        if !io::stderr().is_terminal() || bar.is_hidden() {
            return Ok(Self::Lines { verb, last: None });
        }
        let template = "{bar:30.cyan} {bytes} of {total_bytes}, {eta} left  {wide_msg}";
        Ok(Self::Bar(bar.with_style(ProgressStyle::with_template(template)?)))
    }

    fn show(&mut self, done_bytes: u64, total_bytes: u64, detail: Option<&str>) {
        let detail = detail.map(|detail| format!(" ({detail})")).unwrap_or_default();
        match self {
            // A bar is first drawn when there is something to show.
            Self::Bar(bar) if total_bytes == 0 && detail.is_empty() && bar.length().is_none() => {}
            Self::Bar(bar) => {
                bar.set_length(total_bytes);
                bar.set_position(done_bytes);
                bar.set_message(detail);
            }
            Self::Lines { verb, last } => {
                let due = last.as_ref().is_none_or(|(at, shown_bytes, shown_detail)| {
                    let late = at.elapsed() >= LINE_INTERVAL || done_bytes == total_bytes;
                    *shown_detail != detail || (*shown_bytes != done_bytes && late)
                });
                if due && (total_bytes > 0 || !detail.is_empty()) {
                    remark(match total_bytes {
                        0 => format!("{verb} nothing yet{detail}"),
                        _ => format!(
                            "{verb} {} of {}{detail}",
                            Bytes(done_bytes),
                            Bytes(total_bytes)
                        ),
                    });
                    *last = Some((Instant::now(), done_bytes, detail));
                }
            }
        }
    }
}
