//! `ballast status`.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use tokio::time::{Instant, sleep};

use crate::api::Api;
use crate::output::{Format, count};

/// A new leader counts a node as offline when it has not heard from the node for 10 s.
const REPORT_TIMEOUT: Duration = Duration::from_secs(15);
const POLL_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Debug, clap::Args)]
pub struct Options {
    /// Show only the problems, and fail if any is a warning or critical
    #[arg(long)]
    check: bool,
}

impl Options {
    pub async fn run(self, api: &Api, format: Format) -> Result<()> {
        if !self.check {
            return format.print(&api.status().await?);
        }
        // Until a leader has heard from every node, an empty list proves nothing.
        let deadline = Instant::now() + REPORT_TIMEOUT;
        let (problems, unheard) = loop {
            match api.problems().await? {
                (_, Some(_)) if Instant::now() < deadline => sleep(POLL_INTERVAL).await,
                known => break known,
            }
        };
        format.print(&problems)?;
        let urgent = problems.0.iter().filter(|problem| problem.needs_operator()).count();
        ensure!(urgent == 0, "the cluster has {}", count(urgent as u64, "problem"));
        if let Some(node) = unheard {
            bail!("node {node} has not reported to the leader yet, so its problems are unknown");
        }
        Ok(())
    }
}
