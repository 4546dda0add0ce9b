//! `ballast plan`.

mod compute;
mod what_if;

use anyhow::Result;

use crate::api::{Api, PlanFilter};
use crate::output::Format;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// List plans, newest first
    List(PlanFilter),
    /// Show a plan's steps and reasons, and what was rejected
    Show {
        /// The plan's number [default: the latest round's plan, or why it made none]
        id: Option<u64>,
    },
    /// Show the plan that would be made now, or from a snapshot file, and move nothing
    Compute(compute::Options),
    /// Show the plan for a changed cluster: with a new drive, a lost one, or other load
    WhatIf(what_if::Options),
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
    pub async fn run(self, api: impl Fn() -> Result<Api>, format: Format) -> Result<()> {
        match self {
            Self::List(filter) => format.print(&api()?.plans(&filter).await?),
            Self::Show { id: Some(id) } => format.print(&api()?.plan(id).await?),
            Self::Show { id: None } => {
                let api = api()?;
                let round = api.last_round().await?;
                match round.plan_id {
                    Some(id) => format.print(&api.plan(id).await?),
                    None => format.print(&round),
                }
            }
            Self::Compute(options) => options.run(api, format).await,
            Self::WhatIf(options) => options.run(api, format).await,
            Self::Approve { id } => {
                let text =
                    format!("Started plan {id}. Follow it with `ballast job list --plan {id}`.");
                format.confirm(&api()?.approve_plan(id).await?, text)
            }
            Self::Cancel { id } => {
                format.confirm(&api()?.cancel_plan(id).await?, format!("Cancelled plan {id}."))
            }
        }
    }
}
