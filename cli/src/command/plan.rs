//! `ballast plan`.

use anyhow::Result;

use crate::client::{Client, PlanFilter};
use crate::output::Format;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// List plans, newest first
    List(PlanFilter),
    /// Show a plan's steps and reasons, and what was rejected
    Show {
        /// The plan's number
        id: u64,
    },
    /// Start a proposed plan
    Approve {
        /// The plan's number
        id: u64,
    },
    /// Decline a proposed plan, or stop a running one
    Cancel {
        /// The plan's number
        id: u64,
    },
}

impl Command {
    pub async fn run(self, client: &Client, format: Format) -> Result<()> {
        match self {
            Self::List(filter) => format.print(&client.plans(&filter).await?),
            Self::Show { id } => format.print(&client.plan(id).await?),
            Self::Approve { id } => {
                let text =
                    format!("Started plan {id}. Follow it with `ballast job list --plan {id}`.");
                format.confirm(&client.approve_plan(id).await?, text)
            }
            Self::Cancel { id } => {
                format.confirm(&client.cancel_plan(id).await?, format!("Cancelled plan {id}."))
            }
        }
    }
}
