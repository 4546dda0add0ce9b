//! `ballast policy`.

use anyhow::{Result, ensure};

use crate::api::Api;
use crate::output::Format;
use crate::view::policy::PolicyChange;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Show the policy in force
    Show,
    /// Change the settings that are given, at once and for the whole cluster
    Set(Box<PolicyChange>),
}

impl Command {
    pub async fn run(self, api: &Api, format: Format) -> Result<()> {
        match self {
            Self::Show => format.print(&api.policy().await?),
            Self::Set(change) => {
                ensure!(
                    *change != PolicyChange::default(),
                    "nothing to set; `ballast policy set --help` lists the settings"
                );
                format.print(&api.change_policy(*change).await?)
            }
        }
    }
}
