//! `ballast top`.

/// The command's flags.
#[derive(Debug, clap::Args)]
pub struct Options {}

impl Options {
    /// Runs until it is told to stop.
    pub async fn run(
        self,
        _: &crate::client::Client,
        _: crate::output::Format,
    ) -> anyhow::Result<()> {
        anyhow::bail!("this part is not built yet")
    }
}
