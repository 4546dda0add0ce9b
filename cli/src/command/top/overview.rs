//! What one frame shows, and how it is read without burdening the leader of a large cluster.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use ballast_client::Client;
use ballast_proto::v1;
use serde::{Serialize, Serializer};
use tokio::time::Instant;

use crate::api::{Api, JobFilter, PlanFilter};
use crate::progress::PAUSE_PER_VOLUME;
use crate::view::job::{Job, JobState};
use crate::view::load::Load;
use crate::view::plan::PlanSummary;
use crate::view::status::Status;
use crate::view::volume::Volume;

const HISTORY_SECONDS: u32 = 300;
/// The years 1970 to 9999, outside of which a time cannot be printed.
const PRINTABLE_SECONDS: Range<i64> = 0..253_402_300_800;
/// More than any window has rows for.
const MAX_JOBS: usize = 200;
const MAX_PLANS: usize = 20;
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

/// The cluster at one moment. Its serde form is what `--json` prints.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Overview {
    #[serde(flatten)]
    pub status: Status,
    /// Those that are running, and then those that are queued.
    pub jobs: Vec<Job>,
    pub plans: Vec<PlanSummary>,
    pub history: Vec<Sample>,
    /// When the newest jobs began.
    #[serde(skip)]
    pub moves: Vec<SystemTime>,
}

/// The host load over a short time.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Sample {
    /// When that time ended.
    #[serde(serialize_with = "rfc3339")]
    pub time: SystemTime,
    pub length_seconds: f64,
    pub load: Load,
}

fn rfc3339<S: Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_rfc3339_seconds(*time))
}

/// Reads a cluster again and again.
pub struct Reader<'a> {
    api: &'a Api,
    /// The whole list, and when it is due again.
    volumes: Option<(Vec<Volume>, Instant)>,
}

impl<'a> Reader<'a> {
    pub fn new(api: &'a Api) -> Self {
        Self { api, volumes: None }
    }

    pub async fn read(&mut self) -> Result<Overview> {
        let api = self.api;
        // These two answers can be large, so they have longer than a short --timeout.
        let controller =
            Client::direct(api.client.find_controller().await?).with_timeout(CALL_TIMEOUT);
        let response = controller.get_status(v1::GetStatusRequest::default()).await?;
        let (drive_count, volume_count) = (response.drive_count, response.volume_count);
        let mut status = Status::from(response);
        if status.drives.len() < drive_count as usize {
            status.drives = api.drives().await?;
        }
        if status.volumes.len() < volume_count as usize {
            status.volumes = self.all_volumes(volume_count).await?;
        }

        let request = v1::GetLoadHistoryRequest { span_seconds: HISTORY_SECONDS };
        let samples = controller.get_load_history(request).await?.samples;
        let history = samples.into_iter().filter_map(|sample| {
            let time = sample.time.filter(|time| PRINTABLE_SECONDS.contains(&time.seconds))?;
            let time = time.try_into().ok()?;
            Some(Sample { time, length_seconds: sample.length_seconds, load: sample.load.into() })
        });

        let newest = async |states: &[JobState]| {
            let (states, limit) = (states.to_vec(), Some(MAX_JOBS));
            api.jobs(&JobFilter { states, limit, ..JobFilter::default() }).await
        };
        let mut jobs = newest(&[JobState::Running]).await?;
        jobs.extend(newest(&[JobState::Queued]).await?);
        let began = |job: &Job| humantime::parse_rfc3339(job.start_time.as_ref()?).ok();
        let moves = newest(&[]).await?.iter().filter_map(began).collect();
        let plans = PlanFilter { limit: Some(MAX_PLANS), ..PlanFilter::default() };
        let plans = api.plans(&plans).await?;
        Ok(Overview { status, jobs, plans, history: history.collect(), moves })
    }

    async fn all_volumes(&mut self, count: u32) -> Result<Vec<Volume>> {
        let kept = match self.volumes.take().filter(|(_, due)| Instant::now() < *due) {
            Some(kept) => kept,
            None => (self.api.volumes().await?, Instant::now() + PAUSE_PER_VOLUME * count),
        };
        Ok(self.volumes.insert(kept).0.clone())
    }
}
