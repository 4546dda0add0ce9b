//! The one process that holds the CAs. Pods that have a certificate do not need it to be up.

use std::convert::Infallible;
use std::sync::Arc;

use ballast_telemetry::explain;
use ballast_tls::{Authority, Identity};
use futures::StreamExt;
use k8s_openapi::api::certificates::v1::CertificateSigningRequest;
use k8s_openapi::api::core::v1::Secret;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client};
use tokio::sync::watch;
use tokio::time::sleep;

use super::secrets::{self, Holder};
use super::{CHECK_INTERVAL, CertificateError, RETRY_PAUSE, SIGNER, connect, requests};

/// The host names that certificates must have, besides loopback.
#[derive(Debug, Clone, Default)]
pub struct Hosts {
    /// Those by which outside clients reach the controllers.
    pub controller: Vec<String>,
    /// Those of etcd's members. Without any, etcd is someone else's and gets no certificates.
    pub etcd: Vec<String>,
}

/// Serves the namespace of this pod for good. Only a missing API configuration ends it.
pub async fn run(hosts: Hosts) -> Result<Infallible, CertificateError> {
    let client = connect().await?;
    let (publish, ca) = watch::channel(None);
    let keep = async {
        loop {
            let pause = match keep_secrets(&client, &hosts, &publish).await {
                Ok(()) => CHECK_INTERVAL,
                Err(error) => {
                    tracing::warn!(error = explain(&error), "certificates are not up to date");
                    RETRY_PAUSE
                }
            };
            sleep(pause).await;
        }
    };
    tokio::select! {
        never = keep => never,
        never = answer_requests(&client, ca) => Ok(never),
    }
}

type Published = Option<Arc<Authority>>;

async fn keep_secrets(
    client: &Client,
    hosts: &Hosts,
    publish: &watch::Sender<Published>,
) -> Result<(), CertificateError> {
    let api: Api<Secret> = Api::default_namespaced(client.clone());
    let ca = Arc::new(secrets::authority(&api, "ballast-ca").await?);
    secrets::publish(&Api::default_namespaced(client.clone()), &ca).await?;
    publish.send_replace(Some(ca.clone()));
    for holder in [
        holder("ballast-controller", "controller/ballast", &hosts.controller),
        holder("ballast-csi", "operator/csi", &[]),
        holder("ballast-viewer", "viewer/monitoring", &[]),
    ] {
        secrets::keep(&api, &ca, &holder).await?;
    }
    if !hosts.etcd.is_empty() {
        // etcd trusts every certificate of its CA, so it must not share the cluster's.
        let ca = secrets::authority(&api, "ballast-etcd-ca").await?;
        for holder in [
            holder("ballast-etcd", "controller/etcd", &hosts.etcd),
            holder("ballast-etcd-client", "client/controller", &[]),
        ] {
            secrets::keep(&api, &ca, &holder).await?;
        }
    }
    Ok(())
}

fn holder(secret: &'static str, identity: &'static str, hosts: &[String]) -> Holder {
    let identity: Identity = identity.parse().expect("a constant identity");
    Holder { secret, identity, hosts: hosts.to_vec() }
}

/// A request that cannot be answered now is dropped: its agent makes another.
async fn answer_requests(client: &Client, mut ca: watch::Receiver<Published>) -> Infallible {
    let account = format!("system:serviceaccount:{}:ballast-agent", client.default_namespace());
    let api: Api<CertificateSigningRequest> = Api::all(client.clone());
    let ours = watcher::Config::default().fields(&format!("spec.signerName={SIGNER}"));
    let mut seen = watcher(api.clone(), ours).default_backoff().applied_objects().boxed();
    loop {
        let ready = ca.wait_for(Option::is_some).await.map(drop);
        match (ready, seen.next().await) {
            (Ok(()), Some(Ok(request))) => {
                let Some(ca) = ca.borrow().clone() else { continue };
                if let Err(error) = requests::answer(&api, &ca, &account, &request).await {
                    tracing::warn!(error = explain(&error), "a request is not answered");
                }
            }
            (_, Some(Err(error))) => {
                tracing::warn!(error = explain(&error), "cannot watch agents' requests")
            }
            _ => sleep(RETRY_PAUSE).await,
        }
    }
}
