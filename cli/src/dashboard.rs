//! `ballast dashboard`.

/// The command's flags.
#[derive(Debug, clap::Args)]
pub struct Options {}

impl Options {
    /// Runs until it is told to stop.
    pub async fn run(
        self,
        _: crate::client::Client,
        _: crate::output::Format,
    ) -> anyhow::Result<()> {
        anyhow::bail!("this part is not built yet")
    }
}

/// Serves the dashboard inside a controller until `stop`, and returns its address.
pub async fn start_in(
    _: &ballast_controller::Controller,
    _: std::net::SocketAddr,
    _: Option<ballast_tls::Credentials>,
    _: &tokio_util::sync::CancellationToken,
) -> anyhow::Result<std::net::SocketAddr> {
    anyhow::bail!("this part is not built yet")
}
