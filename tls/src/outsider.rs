//! TLS settings for a server outside the cluster, such as a trace collector, where the CA and the
//! client's certificate are each optional. The files are read once.

use std::path::Path;

use rustls::{ClientConfig, RootCertStore};

use crate::files::{self, CredentialsError};
use crate::verifier;

/// Trusts the CAs in the file `ca`, or else the system's, and checks the server's host name.
/// `own` is the files of a certificate to show and of its key.
pub fn outsider_config(
    ca: Option<&Path>,
    own: Option<(&Path, &Path)>,
) -> Result<ClientConfig, CredentialsError> {
    let certificates = |path| files::certificates(path, &files::read(path)?);
    let bad_ca =
        |cause: String| CredentialsError::new(ca.unwrap_or("the system's CAs".as_ref()), cause);
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match ca {
        Some(path) => certificates(path)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    if roots.is_empty() {
        return Err(bad_ca("no usable certificate was found".into()));
    }
    let builder = ClientConfig::builder_with_provider(verifier::provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| bad_ca(error.to_string()))?
        .with_root_certificates(roots);
    let Some((certificate, key)) = own else { return Ok(builder.with_no_client_auth()) };
    builder
        .with_client_auth_cert(certificates(certificate)?, files::key(key, &files::read(key)?)?)
        .map_err(|error| {
            CredentialsError::new(key, format!("with {}: {error}", certificate.display()))
        })
}
