//! `ballast csi`.

/// A part of the CSI driver.
#[derive(Debug, clap::Subcommand)]
pub enum Command {}

impl Command {
    /// Runs the part until it is told to stop.
    pub async fn run(
        self,
        _: Option<Vec<crate::address::ServerAddress>>,
        _: crate::tls::Flags,
    ) -> anyhow::Result<()> {
        match self {}
    }
}
