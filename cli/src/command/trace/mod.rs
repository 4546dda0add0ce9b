//! `ballast trace`.

mod replay;

use anyhow::Result;
use ballast_model::units::PageSize;
use ballast_sim::trace::stats::Tally;

use crate::api::Api;
use crate::output::Format;
use crate::trace_files::{TraceFiles, scan};
use crate::view::trace::TraceStats;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Show a trace's totals, how skewed its load is, and how long its spikes last
    Stats(Stats),
    /// Send a trace's requests to a volume at their recorded times, and measure the response
    Replay(replay::Options),
}

#[derive(Debug, clap::Args)]
pub struct Stats {
    #[command(flatten)]
    trace: TraceFiles,
    /// The size of the pages in which skew and spikes are counted
    #[arg(long, value_name = "SIZE", default_value_t)]
    page_size: PageSize,
}

impl Command {
    pub async fn run(self, api: impl Fn() -> Result<Api>, format: Format) -> Result<()> {
        match self {
            Self::Stats(stats) => stats.run(format),
            Self::Replay(options) => replay::run(options, &api()?, format).await,
        }
    }
}

impl Stats {
    fn run(self, format: Format) -> Result<()> {
        let mut tally = Tally::new(self.page_size);
        let reader = scan(&self.trace.source()?, |request| Ok(tally.add(request)?))?;
        format.print(&TraceStats { reading: (&reader).into(), stats: tally.finish() })
    }
}
