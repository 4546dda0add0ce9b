//! Keeps one agent's certificate in a directory of its node.
//!
//! The files are in `DIR/current`, a link that is replaced in one step, so neither the agent nor
//! a crash ever finds one certificate with another's key. They outlive the pod, so an agent that
//! has enrolled once starts while the issuer or the API server is down.

use std::convert::Infallible;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::time::Duration;

use ballast_model::name::Name;
use ballast_telemetry::explain;
use ballast_tls::{Applicant, Files, Identity, Issued, Role};
use k8s_openapi::ByteString;
use k8s_openapi::api::certificates::v1::{
    CertificateSigningRequest, CertificateSigningRequestSpec,
};
use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client, ResourceExt};
use tokio::time::{sleep, timeout};

use super::{BUNDLE, CHECK_INTERVAL, CertificateError, RETRY_PAUSE, SIGNER, TRUST};
use super::{cannot, connect, is_fresh};

const CURRENT: &str = "current";
const ISSUED_PREFIX: &str = "issued-";
const ANSWER_WAIT: Duration = Duration::from_secs(120);
const ANSWER_POLL: Duration = Duration::from_secs(1);

/// Enrols, and renews for good. Only a missing API configuration ends it.
pub async fn run(node: Name, dir: &Path) -> Result<Infallible, CertificateError> {
    let (client, identity) = (connect().await?, Identity { role: Role::Agent, name: node });
    loop {
        let pause = match keep(&client, &identity, dir).await {
            Ok(()) => CHECK_INTERVAL,
            Err(error) => {
                tracing::warn!(
                    error = explain(&error),
                    "the agent's certificate may be out of date"
                );
                // Each attempt that gets further leaves a request behind.
                let made_request =
                    !matches!(error, CertificateError::Api(..) | CertificateError::Unanswered(_));
                if made_request { CHECK_INTERVAL } else { RETRY_PAUSE }
            }
        };
        sleep(pause).await;
    }
}

async fn keep(client: &Client, identity: &Identity, dir: &Path) -> Result<(), CertificateError> {
    let trust = Api::<ConfigMap>::default_namespaced(client.clone()).get(TRUST).await;
    let trust = trust.map_err(cannot(format!("read the ConfigMap {TRUST}")))?;
    let bundle = trust.data.unwrap_or_default().remove(BUNDLE);
    let bundle = bundle.ok_or_else(|| CertificateError::Unanswered("published its CA".into()))?;
    if holds_fresh(dir, bundle.as_bytes(), identity) {
        return Ok(());
    }

    let applicant = Applicant::new(identity.clone())?;
    let api = Api::all(client.clone());
    let request = api.create(&PostParams::default(), &request(&applicant)?).await;
    let name = request.map_err(cannot("ask for a certificate"))?.name_any();
    let answer = timeout(ANSWER_WAIT, answer(&api, &name)).await;
    let certificate =
        answer.map_err(|_| CertificateError::Unanswered(format!("answered {name}")))??;
    if !is_fresh(certificate.as_bytes(), bundle.as_bytes(), identity) {
        return Err(CertificateError::Unfit(name));
    }
    install(dir, &applicant.receive(certificate, bundle.into_bytes()))?;
    tracing::info!(request = name, %identity, "got a certificate");
    Ok(())
}

fn holds_fresh(dir: &Path, bundle: &[u8], identity: &Identity) -> bool {
    let files = Files::in_dir(&dir.join(CURRENT));
    let read = |path| fs::read(path).unwrap_or_default();
    read(files.ca) == bundle
        && !read(files.key).is_empty()
        && is_fresh(&read(files.certificate), bundle, identity)
}

fn request(applicant: &Applicant) -> Result<CertificateSigningRequest, CertificateError> {
    let usages = ["digital signature", "client auth", "server auth"];
    Ok(CertificateSigningRequest {
        metadata: ObjectMeta { generate_name: Some("ballast-agent-".into()), ..Default::default() },
        spec: CertificateSigningRequestSpec {
            request: ByteString(applicant.request()?.into_bytes()),
            signer_name: SIGNER.into(),
            usages: Some(usages.map(String::from).into()),
            ..Default::default()
        },
        status: None,
    })
}

async fn answer(
    api: &Api<CertificateSigningRequest>,
    name: &str,
) -> Result<String, CertificateError> {
    loop {
        let request = api.get(name).await.map_err(cannot(format!("read the request {name}")))?;
        let status = request.status.unwrap_or_default();
        if let Some(certificate) = status.certificate {
            return Ok(String::from_utf8_lossy(&certificate.0).into_owned());
        }
        if let Some(denial) = status.conditions.into_iter().flatten().find(|c| c.type_ == "Denied")
        {
            return Err(CertificateError::Denied(name.into(), denial.message.unwrap_or_default()));
        }
        sleep(ANSWER_POLL).await;
    }
}

fn install(dir: &Path, issued: &Issued) -> Result<(), CertificateError> {
    let name = format!("{ISSUED_PREFIX}{:016x}", rand::random::<u64>());
    issued.write(&dir.join(&name))?;
    switch_to(dir, &name).map_err(|error| CertificateError::Write(dir.to_owned(), error))
}

fn switch_to(dir: &Path, name: &str) -> io::Result<()> {
    File::open(dir.join(name))?.sync_all()?;
    let link = dir.join(format!("{name}.link"));
    symlink(name, &link)?;
    fs::rename(link, dir.join(CURRENT))?;
    File::open(dir)?.sync_all()?;
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        if entry
            .file_name()
            .to_str()
            .is_some_and(|old| old.starts_with(ISSUED_PREFIX) && old != name)
        {
            fs::remove_dir_all(entry.path())?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use ballast_tls::{Authority, Credentials, Validity};

    use super::super::LIFETIME;
    use super::*;

    #[test]
    fn a_new_certificate_replaces_the_old_one_whole() {
        let dir = tempfile::tempdir().unwrap();
        let identity: Identity = "agent/n1".parse().unwrap();
        for ca in [Authority::generate().unwrap(), Authority::generate().unwrap()] {
            assert!(!holds_fresh(dir.path(), ca.bundle(), &identity));
            let applicant = Applicant::new(identity.clone()).unwrap();
            let signed =
                ca.sign(&applicant.request().unwrap(), &identity, Validity::lasting(LIFETIME));
            install(dir.path(), &applicant.receive(signed.unwrap(), ca.bundle().to_vec())).unwrap();

            assert!(holds_fresh(dir.path(), ca.bundle(), &identity));
            assert!(!holds_fresh(dir.path(), ca.bundle(), &"agent/n2".parse().unwrap()));
            let loaded = Credentials::load(Files::in_dir(&dir.path().join(CURRENT))).unwrap();
            assert_eq!(loaded.identity(), Some(&identity));
            assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 2, "the link and its directory");
        }
    }
}
