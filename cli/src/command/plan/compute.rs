//! `ballast plan compute`, which moves nothing.

use std::path::PathBuf;

use anyhow::Result;

use crate::api::Api;
use crate::output::Format;
use crate::snapshot_file;
use crate::view::computed_plan::{ComputedPlan, Departures};

#[derive(Debug, clap::Args)]
pub struct Options {
    /// Plan from this file, as `ballast snapshot` writes it. No cluster is needed
    #[arg(long, value_name = "FILE")]
    snapshot: Option<PathBuf>,
    #[command(flatten)]
    departures: Departures,
}

impl Options {
    pub async fn run(self, api: impl Fn() -> Result<Api>, format: Format) -> Result<()> {
        format.print(&match self.snapshot {
            Some(path) => {
                let (snapshot, policy) = snapshot_file::load(&path)?;
                ComputedPlan::of(&snapshot, policy, self.departures)?
            }
            None => api()?.compute_plan(self.departures).await?,
        })
    }
}
