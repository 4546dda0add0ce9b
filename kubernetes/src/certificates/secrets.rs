//! The Secrets that hold the CAs and the certificates that pods share.
//!
//! The manifests create them empty, so the issuer needs no right to any Secret but these. Every
//! write names the version that was read, so two issuers cannot each install a CA.

use std::collections::BTreeMap;
use std::path::Path;

use ballast_tls::{Authority, AuthorityError, Identity, Validity};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::api::PostParams;
use kube::{Api, ResourceExt};

use super::{BUNDLE, CertificateError, LIFETIME, TRUST, cannot, is_fresh};

const CA_KEY: &str = "ca.key";
/// The annotation that lists the hosts for which a Secret's certificate was made.
const HOSTS: &str = "ballast.io/hosts";

/// Who a Secret's certificate is for.
pub(super) struct Holder {
    pub secret: &'static str,
    pub identity: Identity,
    pub hosts: Vec<String>,
}

/// The CA in a Secret. One is made only if the Secret is empty.
pub(super) async fn authority(
    api: &Api<Secret>,
    name: &str,
) -> Result<Authority, CertificateError> {
    let mut secret = read(api, name).await?;
    let (bundle, key) = (entry(&secret, BUNDLE), entry(&secret, CA_KEY));
    if !bundle.is_empty() || !key.is_empty() {
        return Ok(Authority::from_pem(&Path::new("secret").join(name), bundle.to_vec(), key)?);
    }
    let authority = Authority::generate()?;
    let key = authority.key_pem();
    fill(&mut secret, [(BUNDLE, authority.bundle()), (CA_KEY, key.as_bytes())]);
    write(api, &secret).await?;
    tracing::info!(secret = name, "made a CA");
    Ok(authority)
}

/// Puts the CA's certificate, without its key, where agents can read it.
pub(super) async fn publish(api: &Api<ConfigMap>, ca: &Authority) -> Result<(), CertificateError> {
    let mut map = api.get(TRUST).await.map_err(cannot(format!("read the ConfigMap {TRUST}")))?;
    let bundle = String::from_utf8_lossy(ca.bundle()).into_owned();
    let before = map.data.get_or_insert_default().insert(BUNDLE.into(), bundle.clone());
    if before != Some(bundle) {
        let written = api.replace(TRUST, &PostParams::default(), &map).await;
        written.map_err(cannot(format!("write the ConfigMap {TRUST}")))?;
    }
    Ok(())
}

/// Leaves a good certificate in the holder's Secret.
pub(super) async fn keep(
    api: &Api<Secret>,
    ca: &Authority,
    holder: &Holder,
) -> Result<(), CertificateError> {
    let mut secret = read(api, holder.secret).await?;
    if renew(&mut secret, ca, holder)? {
        write(api, &secret).await?;
        tracing::info!(secret = holder.secret, identity = %holder.identity, "issued a certificate");
    }
    Ok(())
}

/// Returns whether it changed the Secret.
fn renew(secret: &mut Secret, ca: &Authority, holder: &Holder) -> Result<bool, AuthorityError> {
    let hosts = holder.hosts.join(",");
    if secret.annotations().get(HOSTS) == Some(&hosts)
        && entry(secret, BUNDLE) == ca.bundle()
        && !entry(secret, "tls.key").is_empty()
        && is_fresh(entry(secret, "tls.crt"), ca.bundle(), &holder.identity)
    {
        return Ok(false);
    }
    let issued = ca.issue(&holder.identity, &holder.hosts, Validity::lasting(LIFETIME))?;
    fill(secret, issued.contents());
    secret.annotations_mut().insert(HOSTS.into(), hosts);
    Ok(true)
}

fn entry<'a>(secret: &'a Secret, key: &str) -> &'a [u8] {
    secret.data.as_ref().and_then(|data| data.get(key)).map_or(&[], |bytes| &bytes.0)
}

fn fill<'a>(secret: &mut Secret, entries: impl IntoIterator<Item = (&'a str, &'a [u8])>) {
    let entries = entries.into_iter().map(|(key, bytes)| (key.into(), ByteString(bytes.into())));
    secret.data = Some(BTreeMap::from_iter(entries));
}

async fn read(api: &Api<Secret>, name: &str) -> Result<Secret, CertificateError> {
    api.get(name).await.map_err(cannot(format!("read the Secret {name}")))
}

async fn write(api: &Api<Secret>, secret: &Secret) -> Result<(), CertificateError> {
    let name = secret.name_any();
    let written = api.replace(&name, &PostParams::default(), secret).await;
    written.map(drop).map_err(cannot(format!("write the Secret {name}")))
}

#[cfg(test)]
mod tests {
    use super::super::{DAY, RENEWAL_LEAD};
    use super::*;

    #[test]
    fn a_certificate_is_made_again_only_when_it_no_longer_fits() {
        let ca = Authority::generate().unwrap();
        let identity: Identity = "controller/ballast".parse().unwrap();
        let mut holder = Holder { secret: "s", identity: identity.clone(), hosts: Vec::new() };
        let mut secret = Secret::default();
        assert!(renew(&mut secret, &ca, &holder).unwrap(), "empty");
        assert!(!renew(&mut secret, &ca, &holder).unwrap(), "just made");

        for (left, is_due) in [(RENEWAL_LEAD + DAY, false), (RENEWAL_LEAD - DAY, true)] {
            fill(
                &mut secret,
                ca.issue(&identity, &[], Validity::lasting(left)).unwrap().contents(),
            );
            assert_eq!(renew(&mut secret, &ca, &holder).unwrap(), is_due, "{left:?} left");
        }

        holder.hosts.push("ballast.example".into());
        assert!(renew(&mut secret, &ca, &holder).unwrap(), "another host");
        holder.identity = "viewer/ballast".parse().unwrap();
        assert!(renew(&mut secret, &ca, &holder).unwrap(), "another identity");
        assert!(renew(&mut secret, &Authority::generate().unwrap(), &holder).unwrap(), "a new CA");
    }
}
