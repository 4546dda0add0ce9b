//! `ballast node`.

use anyhow::Result;
use ballast_model::name::Name;

use crate::api::Api;
use crate::output::Format;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Take a dead or drained node out of the cluster for good
    Retire {
        /// The node
        name: Name,
        /// Retire it. Without this, only list the volumes that it would affect
        #[arg(long)]
        confirm: bool,
    },
}

impl Command {
    pub async fn run(self, api: &Api, format: Format) -> Result<()> {
        let Self::Retire { name, confirm } = self;
        let retirement = api.retire_node(&name, confirm).await?;
        format.confirm(&retirement, retirement.text("node", name.as_str()))
    }
}
