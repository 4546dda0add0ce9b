//! Finds the Kubernetes API server.

use kube::config::KubeConfigOptions;
use kube::{Client, Config};

use crate::Error;

/// A client of the cluster of `KUBECONFIG` if that is set, and else of this pod's. It sends no
/// request.
pub(crate) async fn client() -> Result<Client, Error> {
    // There is no default file, which would be whichever cluster its owner last looked at.
    let config = if std::env::var_os("KUBECONFIG").is_some_and(|paths| !paths.is_empty()) {
        let loaded = Config::from_kubeconfig(&KubeConfigOptions::default()).await;
        loaded.map_err(|error| Error::Kubeconfig(Box::new(error)))?
    } else {
        Config::incluster().map_err(Error::NotInPod)?
    };
    Ok(Client::try_from(config)?)
}
