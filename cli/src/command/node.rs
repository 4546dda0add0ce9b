//! `ballast node`.

use anyhow::{Result, ensure};
use ballast_model::name::Name;

use crate::api::{Api, Consent};
use crate::output::{Format, count};
use crate::period::Period;
use crate::progress::follow_drain;
use crate::view::join;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// List the nodes with their drives, replicas and clients
    List,
    /// Say whether nodes can stop without harm to a volume or a client, and fail if they cannot
    OkToStop {
        /// The nodes that are to be down at the same time
        #[arg(required = true, value_name = "NAME", value_delimiter = ',')]
        names: Vec<Name>,
        /// Do not count the clients that are connected through them, as for a short restart
        #[arg(long)]
        allow_clients: bool,
    },
    /// Keep a node's replicas from being replaced while it is away for maintenance
    Hold {
        /// The node
        name: Name,
        /// For how long from now, up to 30d. 0s ends a hold
        #[arg(long = "for", value_name = "TIME")]
        time: Period,
    },
    /// Move everything off a node, and keep new data away from it
    Drain {
        /// The node
        name: Name,
        /// Show progress until the node is empty, and fail if it cannot be emptied
        #[arg(long)]
        wait: bool,
    },
    /// End a drain and use the node again
    Undrain {
        /// The node
        name: Name,
    },
    /// Take a dead or drained node out of the cluster for good
    Retire {
        /// The node
        name: Name,
        #[command(flatten)]
        consent: Consent,
    },
}

impl Command {
    pub async fn run(self, api: &Api, format: Format) -> Result<()> {
        match self {
            Self::List => format.print(&api.nodes().await?),
            Self::OkToStop { names, allow_clients } => {
                let check = api.check_stop(&names, allow_clients).await?;
                format.print(&check)?;
                ensure!(check.safe, "it is not safe to stop {}: {}", join(&names), check.reason);
                Ok(())
            }
            Self::Hold { name, time } => {
                let held = api.hold_node(&name, time.0).await?;
                let text = match &held.node.hold_end_time {
                    Some(end) => format!("The replicas of {name} are not replaced until {end}."),
                    None => format!("{name} is not held."),
                };
                format.confirm(&held, text)
            }
            Self::Drain { name, wait: false } => {
                let node = api.drain_node(&name).await?;
                let text =
                    format!("Draining {name}. Follow it with `ballast node drain {name} --wait`.");
                format.confirm(&node, text)
            }
            Self::Drain { name, wait: true } => {
                let last_job_id = api.last_job_id().await?;
                api.drain_node(&name).await?;
                let node = follow_drain(api, last_job_id, async || api.node(&name).await).await?;
                let clients = node.client_count.filter(|&open| open > 0).map(|open| {
                    let open = count(open.into(), "connection");
                    format!(" It still serves {open}; see `ballast node ok-to-stop {name}`.")
                });
                format.confirm(&node, format!("{name} is empty.{}", clients.unwrap_or_default()))
            }
            Self::Undrain { name } => {
                let node = api.undrain_node(&name).await?;
                let mut lines = vec![format!("{name} is back in use.")];
                lines.extend(api.draining_drives_of(&name).await?.iter().map(|drive| {
                    format!(
                        "{0} has a drain of its own; `ballast drive undrain {0}` ends it.",
                        drive.name
                    )
                }));
                format.confirm(&node, lines.join("\n"))
            }
            Self::Retire { name, consent } => {
                let retirement = api.retire_node(&name, consent).await?;
                format.confirm(&retirement, retirement.text("node", name.as_str()))
            }
        }
    }
}
