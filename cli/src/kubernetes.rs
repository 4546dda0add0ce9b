//! `ballast kubernetes`.

/// What a pod or an operator needs for Kubernetes.
#[derive(Debug, clap::Subcommand)]
pub enum Command {}

impl Command {
    /// Runs the command.
    pub async fn run(self) -> anyhow::Result<()> {
        match self {}
    }
}
