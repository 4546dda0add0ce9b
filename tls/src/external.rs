//! TLS settings for a server outside the cluster, such as a trace collector, where the CA and the
//! client's certificate are each optional. Each handshake uses the newest good set of files.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{ResolvesClientCert, Resumption, WebPkiServerVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use crate::files::{self, Contents, CredentialsError};
use crate::own_certificate::OwnCertificate;
use crate::rotation::{self, Rotating};
use crate::verifier;

/// Trusts the CAs in the file `ca`, or else the system's, and checks the server's host name.
/// `own` is the files of a certificate to show and of its key.
pub fn external_config(
    ca: Option<&Path>,
    own: Option<(&Path, &Path)>,
) -> Result<ClientConfig, CredentialsError> {
    let own = own.map(|(certificate, key)| (certificate.to_owned(), key.to_owned()));
    let paths = Paths { ca: ca.map(Path::to_owned), own };
    let contents = paths.read()?;
    let current = Mutex::new(Arc::new(paths.load(&contents)?));
    let external = Arc::new(ExternalTls { paths, current });
    rotation::follow(&external, contents)?;
    let mut config = ClientConfig::builder_with_provider(verifier::provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| CredentialsError::new(external.name(), error))?
        .dangerous()
        .with_custom_certificate_verifier(external.clone())
        .with_client_cert_resolver(external);
    config.resumption = Resumption::disabled();
    Ok(config)
}

#[derive(Debug)]
struct Paths {
    ca: Option<PathBuf>,
    own: Option<(PathBuf, PathBuf)>,
}

/// What one reading of the files gives.
struct Loaded {
    servers: Arc<WebPkiServerVerifier>,
    own: Option<(Arc<CertifiedKey>, OwnCertificate)>,
}

struct ExternalTls {
    paths: Paths,
    current: Mutex<Arc<Loaded>>,
}

impl Paths {
    fn ca_name(&self) -> &Path {
        self.ca.as_deref().unwrap_or("the system's CAs".as_ref())
    }

    /// A file that is not given reads as empty.
    fn read(&self) -> Result<Contents, CredentialsError> {
        let read = |path: Option<&PathBuf>| path.map_or(Ok(Vec::new()), |path| files::read(path));
        Ok(Contents {
            ca: read(self.ca.as_ref())?,
            certificate: read(self.own.as_ref().map(|(certificate, _)| certificate))?,
            key: read(self.own.as_ref().map(|(_, key)| key))?,
        })
    }

    fn load(&self, contents: &Contents) -> Result<Loaded, CredentialsError> {
        let roots = Arc::new(match &self.ca {
            Some(path) => files::roots(path, &contents.ca)?,
            None => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
                roots
            }
        });
        let servers =
            WebPkiServerVerifier::builder_with_provider(roots.clone(), verifier::provider())
                .build()
                .map_err(|_| {
                    CredentialsError::new(self.ca_name(), "no usable certificate was found")
                })?;
        let Some((certificate, key)) = &self.own else { return Ok(Loaded { servers, own: None }) };
        let pair = files::pair((certificate, &contents.certificate), (key, &contents.key))?;
        let own = OwnCertificate { chain: pair.cert.clone(), roots, serves: false };
        Ok(Loaded { servers, own: Some((pair, own)) })
    }
}

impl ExternalTls {
    fn current(&self) -> Arc<Loaded> {
        Arc::clone(&self.current.lock())
    }
}

impl fmt::Debug for ExternalTls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.paths.fmt(f)
    }
}

impl Rotating for ExternalTls {
    fn name(&self) -> &Path {
        self.paths.own.as_ref().map_or(self.paths.ca_name(), |(certificate, _)| certificate)
    }

    fn read(&self) -> Result<Contents, CredentialsError> {
        self.paths.read()
    }

    fn rotate(&self, contents: &Contents) -> Result<(), CredentialsError> {
        let loaded = self.paths.load(contents)?;
        if let (Some((_, new)), Some((_, in_use))) = (&loaded.own, &self.current().own)
            && let Some(fault) = new.fault_for_external(in_use)
        {
            return Err(CredentialsError::new(self.name(), format!("it {fault}")));
        }
        *self.current.lock() = Arc::new(loaded);
        Ok(())
    }
}

impl ResolvesClientCert for ExternalTls {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.current().own.as_ref().map(|(pair, _)| Arc::clone(pair))
    }

    fn has_certs(&self) -> bool {
        self.paths.own.is_some()
    }
}

/// Leaves every decision to rustls's own verifier for the current CAs.
impl ServerCertVerifier for ExternalTls {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.current().servers.verify_server_cert(certificate, intermediates, host, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.current().servers.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.current().servers.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.current().servers.supported_verify_schemes()
    }
}
