//! What can go wrong between Kubernetes and Ballast.

use std::time::Duration;

use kube::runtime::watcher;

/// Why the reconcilers cannot start, or why one of their steps must be tried again.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The file that `KUBECONFIG` names cannot be used.
    #[error("cannot use the file that KUBECONFIG names")]
    Kubeconfig(#[source] Box<kube::config::KubeconfigError>),
    /// There is neither a `KUBECONFIG` nor a pod's ServiceAccount.
    #[error("KUBECONFIG is not set, and this is not a pod with a ServiceAccount's token")]
    NotInPod(#[source] kube::config::InClusterError),
    /// The API server refused a request, with this HTTP status and message.
    #[error("Kubernetes answered {0}: {1}")]
    Refused(u16, String),
    /// The API server cannot be reached, or understood.
    #[error("a request to Kubernetes failed")]
    Kubernetes(#[source] Box<kube::Error>),
    /// The API server did not answer in this time.
    #[error("Kubernetes did not answer within {0:?}")]
    Timeout(Duration),
    /// Resources cannot be listed or watched.
    #[error("cannot watch them; check the API server, the CRDs and the ServiceAccount's rights")]
    Watch(#[source] Box<dyn std::error::Error + Send + Sync>),
    /// A resource has changed or gone since it was read.
    #[error("the resource has changed meanwhile")]
    Outdated,
    /// Ballast refused a call, or did not answer it.
    #[error(transparent)]
    Ballast(#[from] ballast_client::Error),
}

impl From<kube::Error> for Error {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) if status.is_conflict() || status.is_already_exists() => {
                Self::Outdated
            }
            kube::Error::Api(status) => {
                Self::Refused(status.code, status.message.trim().to_owned())
            }
            other => Self::Kubernetes(Box::new(other)),
        }
    }
}

impl From<watcher::Error> for Error {
    fn from(error: watcher::Error) -> Self {
        Self::Watch(match error {
            watcher::Error::InitialListFailed(cause)
            | watcher::Error::WatchStartFailed(cause)
            | watcher::Error::WatchFailed(cause) => Self::from(cause).into(),
            other => other.into(),
        })
    }
}
