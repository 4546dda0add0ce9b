//! The Kubernetes reconcilers inside a controller.

/// Reconciles whenever `controller` leads, until `stop`.
pub async fn start_in(
    _: &ballast_controller::Controller,
    _: &tokio_util::sync::CancellationToken,
) -> anyhow::Result<()> {
    anyhow::bail!("this part is not built yet")
}
