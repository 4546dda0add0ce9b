//! The Kubernetes reconcilers inside a controller.

use anyhow::{Context, Result};
use ballast_controller::Controller;
use ballast_kubernetes::Reconcilers;
use tokio_util::sync::CancellationToken;

/// Who the reconcilers are to the API, and in its log.
const IDENTITY: &str = "operator/kubernetes";

/// Reconciles whenever `controller` leads, until `stop`.
pub async fn start_in(controller: &Controller, stop: &CancellationToken) -> Result<()> {
    // A pod's name says more than its address, which may be the same in every pod.
    let in_pod = std::env::var_os("KUBERNETES_SERVICE_HOST").is_some();
    let pod = std::env::var("HOSTNAME").ok().filter(|_| in_pod);
    let instance = pod.unwrap_or_else(|| controller.address().to_string());
    let reconcilers = Reconcilers::new(controller.local_channel(IDENTITY.parse()?), instance)
        .await
        .context("cannot use --kubernetes")?;
    tokio::spawn(stop.clone().run_until_cancelled_owned(reconcilers.run(controller.leading())));
    Ok(())
}
