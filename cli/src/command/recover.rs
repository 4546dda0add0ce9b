//! `ballast recover`.

use std::time::Duration;

use anyhow::{Result, ensure};
use ballast_model::ids::ClusterId;
use ballast_model::name::Name;
use ballast_proto::v1;
use tokio::time::{Instant, sleep};

use crate::api::{Api, VolumeName};
use crate::output::{Format, count, remark};
use crate::period::Period;
use crate::view::join;
use crate::view::recovery::SlotName;

const POLL_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Rebuild a node's page maps from the drives, after its data directory was lost
    Node(NodeOptions),
    /// Decide about a volume that has lost pages, or its owner, to a retirement
    Volume(VolumeOptions),
    /// Rebuild the controller's state from the agents, after it was lost or restored from a backup
    Controller(ControllerOptions),
}

#[derive(Debug, clap::Args)]
pub struct NodeOptions {
    /// The node
    name: Name,
    /// Give up the pages that cannot be found on this node or drive. They read as zeros
    #[arg(long, value_name = "NODE[/DRIVE]", value_delimiter = ',')]
    accept_missing: Vec<String>,
    /// Of a page's slots that differ, keep this one and free the others. Can repeat
    #[arg(long, value_name = "NODE/DRIVE:SLOT", value_delimiter = ',')]
    keep: Vec<SlotName>,
    /// How long to wait for the node's agent, and then for its work
    #[arg(long, value_name = "TIME", default_value = "10m")]
    time_limit: Period,
}

#[derive(Debug, clap::Args)]
pub struct VolumeOptions {
    /// The volume, as NAME or NAME@ID
    name: VolumeName,
    /// Give up its lost pages. They read as zeros
    #[arg(long)]
    accept_missing: bool,
    /// Use its surviving pages, although some may hold older bytes
    #[arg(long)]
    accept_stale: bool,
    /// Of a page's slots that differ, keep this one and free the others. Can repeat
    #[arg(long, value_name = "NODE/DRIVE:SLOT", value_delimiter = ',')]
    keep: Vec<SlotName>,
    /// How long to wait for its owner's work
    #[arg(long, value_name = "TIME", default_value = "10m")]
    time_limit: Period,
}

#[derive(Debug, clap::Args)]
pub struct ControllerOptions {
    /// Do not wait for this node. Can repeat
    #[arg(long, value_name = "NODE", value_delimiter = ',')]
    without: Vec<Name>,
    /// The cluster to recover, if agents of several call the controller
    #[arg(long, value_name = "ID")]
    cluster: Option<ClusterId>,
    /// How long to wait for the agents
    #[arg(long, value_name = "TIME", default_value = "10m")]
    time_limit: Period,
}

impl Command {
    pub async fn run(self, api: Api, format: Format) -> Result<()> {
        match self {
            Self::Node(options) => options.run(api, format).await,
            Self::Volume(options) => options.run(api, format).await,
            Self::Controller(options) => options.run(&api, format).await,
        }
    }
}

impl NodeOptions {
    async fn run(self, api: Api, format: Format) -> Result<()> {
        let (name, api) = (&self.name, api.allowing(self.time_limit.0));
        let mut wait = Wait::new(self.time_limit);
        let rebuild = loop {
            match api.recover_node(name, &self.accept_missing, &self.keep).await? {
                Some(rebuild) => break rebuild,
                None => {
                    let advice = "start it with its drives and an empty data directory";
                    wait.go_on(format!(
                        "the agent of {name}, which may take the name over: {advice}"
                    ))
                    .await?;
                }
            }
        };
        format.print(&rebuild)?;
        let refused = count(rebuild.refused_count, "volume");
        ensure!(rebuild.refused_count == 0, "{refused} could not be rebuilt yet");
        ensure!(
            rebuild.doubts.iter().all(|doubt| doubt.accepted),
            "not every node answered, so {name} may own volumes that it does not know of"
        );
        Ok(())
    }
}

impl VolumeOptions {
    async fn run(self, api: Api, format: Format) -> Result<()> {
        let choices = v1::RecoverVolumeRequest {
            accept_missing: self.accept_missing,
            accept_stale: self.accept_stale,
            keep: self.keep.into_iter().map(Into::into).collect(),
            ..Default::default()
        };
        let recovery = api.allowing(self.time_limit.0).recover_volume(&self.name, choices).await?;
        format.print(&recovery)?;
        ensure!(recovery.refusal().is_none(), "the volume could not be rebuilt yet");
        Ok(())
    }
}

impl ControllerOptions {
    async fn run(self, api: &Api, format: Format) -> Result<()> {
        let mut wait = Wait::new(self.time_limit);
        loop {
            let progress = api.recover_controller(&self.without, self.cluster).await?;
            if progress.recovered {
                return format.print(&progress);
            }
            wait.go_on(match join(&progress.awaited_nodes) {
                _ if !progress.notes.is_empty() => {
                    format!("an agent that has its data directory. {}", progress.notes.join(" "))
                }
                nodes if nodes.is_empty() => "agents to call the controller".to_owned(),
                nodes => {
                    format!("{nodes}. To do without a node that is down, add `--without NODE`")
                }
            })
            .await?;
        }
    }
}

/// Waits up to a limit, and says for what whenever that changes.
struct Wait {
    deadline: Instant,
    said: String,
}

impl Wait {
    fn new(limit: Period) -> Self {
        Self { deadline: Instant::now() + limit.0, said: String::new() }
    }

    async fn go_on(&mut self, awaited: String) -> Result<()> {
        ensure!(Instant::now() < self.deadline, "gave up waiting for {awaited}");
        if awaited != self.said {
            remark(format!("Waiting for {awaited}."));
            self.said = awaited;
        }
        sleep(POLL_INTERVAL).await;
        Ok(())
    }
}
