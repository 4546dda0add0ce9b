//! Follows long work to its end, and shows on standard error how far it has come.
//!
//! The cluster does the work, so it goes on whatever becomes of this process. Each look at it is
//! a call of its own, which any controller can answer: a change of leader only delays one.

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use ballast_model::name::DriveName;
use ballast_model::units::Bytes;
use indicatif::{ProgressBar, ProgressStyle};
use tokio::time::sleep;

use crate::api::{Api, JobFilter};
use crate::output::remark;
use crate::view::drive::{DrainState, Drive};
use crate::view::job::{Job, JobKind, JobState};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// The least time between two plain lines that differ only in their figures.
const LINE_INTERVAL: Duration = Duration::from_secs(2);
/// A drain is blocked for a moment while a node reconnects, as after a change of leader.
const BLOCKED_TIMEOUT: Duration = Duration::from_secs(15);
/// More jobs than can go wrong between two polls.
const RECENT_JOBS: usize = 100;

/// Waits until a job is done. A job that fails or is cancelled is an error.
pub async fn follow_job(api: &Api, mut job: Job) -> Result<Job> {
    let id = job.id;
    let mut progress = Progress::new(format!("Job {id}: {}", job.action()))?;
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

/// Waits until a draining drive is empty. A drain that is called off or stays blocked is an
/// error, and so is a job of the drain, newer than `last_job_id`, that fails or is cancelled.
pub async fn follow_drain(
    api: &Api,
    name: &DriveName,
    id: &str,
    last_job_id: u64,
) -> Result<Drive> {
    let lost =
        || format!("lost sight of the drain, which goes on; see `ballast drive show {name}`");
    let mut progress = Progress::new(format!("Draining {name}"))?;
    let mut total_bytes = 0;
    let mut unblocked_at = Instant::now();
    loop {
        let drive = api.drive(name, id).await.with_context(lost)?;
        let Some(drain) = &drive.drain else { bail!("the drain of {name} was called off") };
        // An offline drive reports no pages, which is not the same as having none.
        if drive.online {
            total_bytes = drain.remaining_bytes.max(total_bytes);
            progress.show(
                total_bytes - drain.remaining_bytes,
                total_bytes,
                drain.reason.as_deref(),
            );
        }
        match drain.state {
            DrainState::Empty => return Ok(drive),
            DrainState::Blocked if unblocked_at.elapsed() > BLOCKED_TIMEOUT => bail!(
                "the drain of {name} is {}. It goes on when that changes; \
                 `ballast drive undrain {name}` calls it off",
                drain.summary()
            ),
            DrainState::Blocked => {}
            DrainState::Running | DrainState::Unknown => unblocked_at = Instant::now(),
        }
        let ours = |job: &&Job| {
            job.id > last_job_id
                && job.kind == JobKind::Drain
                && job.source_drives.contains(&drive.name)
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

fn ended_badly(job: &Job) -> anyhow::Error {
    let outcome = if job.state == JobState::Failed { "failed" } else { "was cancelled" };
    let cause = job.detail.as_ref().map(|detail| format!(": {detail}")).unwrap_or_default();
    anyhow::anyhow!("job {} {outcome} after moving {}{cause}", job.id, job.progress())
}

/// A bar on a terminal, and a line now and then anywhere else.
enum Progress {
    Bar(ProgressBar),
    Lines { last: Option<(Instant, u64, String)> },
}

impl Progress {
    fn new(title: String) -> Result<Self> {
        remark(title);
        let bar = ProgressBar::no_length();
        if !io::stderr().is_terminal() || bar.is_hidden() {
            return Ok(Self::Lines { last: None });
        }
        let template = "{bar:30.cyan} {bytes} of {total_bytes}, {eta} left  {wide_msg}";
        Ok(Self::Bar(bar.with_style(ProgressStyle::with_template(template)?)))
    }

    fn show(&mut self, done_bytes: u64, total_bytes: u64, detail: Option<&str>) {
        let detail = detail.map(|detail| format!(" ({detail})")).unwrap_or_default();
        match self {
            Self::Bar(bar) => {
                bar.set_length(total_bytes);
                bar.set_position(done_bytes);
                bar.set_message(detail);
            }
            Self::Lines { last } => {
                let due = last.as_ref().is_none_or(|(at, shown_bytes, shown_detail)| {
                    let late = at.elapsed() >= LINE_INTERVAL || done_bytes == total_bytes;
                    *shown_detail != detail || (*shown_bytes != done_bytes && late)
                });
                if due {
                    remark(format!(
                        "Moved {} of {}{detail}",
                        Bytes(done_bytes),
                        Bytes(total_bytes)
                    ));
                    *last = Some((Instant::now(), done_bytes, detail));
                }
            }
        }
    }
}
