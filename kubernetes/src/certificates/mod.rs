//! Gives every pod its certificate, so that TLS needs no set-up and no other operator.
//!
//! The [`issuer`] alone reads the CAs' keys. It fills a Secret for each holder that all its pods
//! can share. An agent's certificate names its node, so each agent's pod makes its own key and
//! [`enrol`]s through a CertificateSigningRequest. The API server notes in that request which
//! node the asking pod runs on, and the issuer signs for that node and no other.

pub mod enrol;
pub mod issuer;
mod requests;
mod secrets;

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use ballast_tls::{AuthorityError, Identity};

/// The `signerName` of agents' requests.
const SIGNER: &str = "ballast.io/agent";
/// The ConfigMap from which agents learn whom to trust.
const TRUST: &str = "ballast-ca";
/// The key under which a Secret or ConfigMap holds the trusted CAs.
const BUNDLE: &str = "ca.crt";

const DAY: Duration = Duration::from_secs(86_400);
const LIFETIME: Duration = DAY.saturating_mul(365);
/// A certificate is renewed this long before it expires, which no outage should outlast.
const RENEWAL_LEAD: Duration = DAY.saturating_mul(120);
/// How often certificates are looked at when all is well.
const CHECK_INTERVAL: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_secs(3);

/// Why a certificate was not issued or renewed.
#[derive(Debug, thiserror::Error)]
pub enum CertificateError {
    /// There is no API server to ask.
    #[error("cannot find the Kubernetes API server")]
    Connect(#[source] Box<crate::Error>),
    /// The API server failed or refused a call.
    #[error("cannot {0}: {1}")]
    Api(String, #[source] Box<kube::Error>),
    /// A CA or a request cannot be used.
    #[error(transparent)]
    Authority(#[from] AuthorityError),
    /// The issuer has not done its part.
    #[error("the issuer has not {0}; see `kubectl logs deployment/ballast-issuer`")]
    Unanswered(String),
    /// The issuer refused.
    #[error("the request {0} was denied: {1}")]
    Denied(String, String),
    /// The certificate that came is not the one that was needed.
    #[error(
        "the request {0} was signed for another node, by another CA, or by a clock that is far off"
    )]
    Unfit(String),
    /// The certificate cannot be put in its directory.
    #[error("cannot write in {}: {}", .0.display(), .1)]
    Write(PathBuf, std::io::Error),
}

fn cannot(action: impl Into<String>) -> impl FnOnce(kube::Error) -> CertificateError {
    |error| CertificateError::Api(action.into(), error.into())
}

async fn connect() -> Result<kube::Client, CertificateError> {
    crate::api_server::client().await.map_err(|error| CertificateError::Connect(error.into()))
}

/// Whether a certificate works now and needs no renewal yet.
fn is_fresh(certificate: &[u8], bundle: &[u8], identity: &Identity) -> bool {
    let now = SystemTime::now();
    [now, now + RENEWAL_LEAD]
        .into_iter()
        .all(|time| ballast_tls::is_valid_at(certificate, bundle, identity, time))
}
