//! Judges a holder's own certificate as others would, by the present clock.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use ring::digest::{SHA256, digest};
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::{CertificateDer, TrustAnchor, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::{CertificateError, Error, RootCertStore};

use crate::verifier::AnyHost;
use crate::{Validity, explain, verifier};

/// A certificate, with the CAs that its holder trusts.
pub(crate) struct OwnCertificate {
    /// The certificate, followed by any intermediate ones.
    pub chain: Vec<CertificateDer<'static>>,
    pub roots: Arc<RootCertStore>,
    /// The holder is a server as well as a client.
    pub serves: bool,
}

fn fingerprint(ca: &TrustAnchor<'_>) -> String {
    let hash = digest(&SHA256, &ca.subject_public_key_info);
    hash.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

impl OwnCertificate {
    fn verify(&self, roots: Arc<RootCertStore>, as_server_too: bool) -> Result<(), Error> {
        self.verify_at(UnixTime::now(), roots, as_server_too)
    }

    fn verify_at(
        &self,
        now: UnixTime,
        roots: Arc<RootCertStore>,
        as_server_too: bool,
    ) -> Result<(), Error> {
        let (own, intermediates) =
            self.chain.split_first().ok_or(Error::NoCertificatesPresented)?;
        let provider = verifier::provider();
        let algorithms = provider.signature_verification_algorithms;
        let clients = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider).build();
        // Building fails only if there is no CA.
        let clients = clients.map_err(|_| CertificateError::UnknownIssuer)?;
        clients.verify_client_cert(own, intermediates, now)?;
        if as_server_too {
            let host = Ipv4Addr::UNSPECIFIED.into();
            let servers = AnyHost { roots, algorithms };
            servers.verify_server_cert(own, intermediates, &host, &[], now)?;
        }
        Ok(())
    }

    /// From when the certificate is valid, and until when its whole chain is.
    ///
    /// The verifier gives these dates only when it refuses a time, so it is asked about the first
    /// moment, and about the last moment and then each end that it names.
    pub fn validity(&self) -> Option<Validity> {
        let refusal_at = |time| match self.verify_at(time, self.roots.clone(), false) {
            Err(Error::InvalidCertificate(refusal)) => Some(refusal),
            _ => None,
        };
        let end_before = |&time: &UnixTime| match refusal_at(time)? {
            CertificateError::ExpiredContext { not_after, .. } => Some(not_after),
            _ => None,
        };
        let [first, last] = [Duration::ZERO, Duration::MAX].map(UnixTime::since_unix_epoch);
        let until = std::iter::successors(end_before(&last), end_before).last()?;
        let from = match refusal_at(first) {
            Some(CertificateError::NotValidYetContext { not_before, .. }) => not_before,
            _ => first,
        };
        let [from, until] = [from, until].map(|it| UNIX_EPOCH + Duration::from_secs(it.as_secs()));
        Some(Validity { from, until })
    }

    /// Why a holder of the same CAs would refuse it, as the rest of a sentence about it.
    pub fn fault(&self) -> Option<String> {
        self.verify(self.roots.clone(), self.serves).err().map(|error| explain::fault(&error))
    }

    /// Why it must not replace `in_use` as the certificate for a server that is not Ballast's.
    ///
    /// That server may take its clients from another CA than its own, which is not known here. So
    /// the issuer counts only if the certificate in use is valid and from one of the trusted CAs.
    pub fn fault_for_external(&self, in_use: &Self) -> Option<String> {
        let error = self.verify(self.roots.clone(), false).err()?;
        let is_refused_by_all = matches!(
            error,
            Error::InvalidCertificate(
                CertificateError::Expired
                    | CertificateError::ExpiredContext { .. }
                    | CertificateError::NotValidYet
                    | CertificateError::NotValidYetContext { .. }
                    | CertificateError::InvalidPurpose
                    | CertificateError::InvalidPurposeContext { .. }
            )
        );
        (is_refused_by_all || in_use.is_trusted_by(in_use)).then(|| explain::fault(&error))
    }

    pub fn authorities(&self) -> BTreeSet<String> {
        self.roots.roots.iter().map(fingerprint).collect()
    }

    pub fn is_issued_by(&self, authorities: &BTreeSet<String>) -> bool {
        let named = self.roots.roots.iter().filter(|ca| authorities.contains(&fingerprint(ca)));
        self.verify(Arc::new(named.cloned().collect()), false).is_ok()
    }

    pub fn is_trusted_by(&self, other: &Self) -> bool {
        self.verify(other.roots.clone(), false).is_ok()
    }
}
