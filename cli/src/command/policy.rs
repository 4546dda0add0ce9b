//! `ballast policy`.

use anyhow::{Result, ensure};

use crate::client::Client;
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
    pub async fn run(self, client: &Client, format: Format) -> Result<()> {
        match self {
            Self::Show => format.print(&client.policy().await?),
            Self::Set(change) => {
                ensure!(
                    *change != PolicyChange::default(),
                    "nothing to set; `ballast policy set --help` lists the settings"
                );
                format.print(&client.change_policy(*change).await?)
            }
        }
    }
}
