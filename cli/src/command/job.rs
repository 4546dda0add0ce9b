//! `ballast job`.

use anyhow::Result;

use crate::api::{Api, JobFilter};
use crate::output::Format;
use crate::progress::follow_job;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// List jobs, newest first
    List(JobFilter),
    /// Show a job
    Show {
        /// The job's number
        id: u64,
        /// Show progress until the job ends, and fail if it does
        #[arg(long)]
        wait: bool,
    },
    /// Stop a job. Pages that have moved stay where they are
    Cancel {
        /// The job's number
        id: u64,
    },
}

impl Command {
    pub async fn run(self, api: &Api, format: Format) -> Result<()> {
        match self {
            Self::List(filter) => format.print(&api.jobs(&filter).await?),
            Self::Show { id, wait } => {
                let job = api.job(id).await?;
                format.print(&if wait { follow_job(api, job).await? } else { job })
            }
            Self::Cancel { id } => {
                let job = api.cancel_job(id).await?;
                format.confirm(&job, format!("Cancelled job {id} after moving {}.", job.progress()))
            }
        }
    }
}
