//! The three PEM files of one holder. No error quotes what a file holds, since it may be a key.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

/// Room for a bundle of every public CA.
const MAX_FILE_BYTES: u64 = 1 << 20;

/// Where a holder's certificate, key and trusted CAs are.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Files {
    /// The certificate, followed by any intermediate ones.
    pub certificate: PathBuf,
    /// Its private key, not encrypted.
    pub key: PathBuf,
    /// The CAs that the other side's certificate may come from.
    pub ca: PathBuf,
}

impl Files {
    /// `tls.crt`, `tls.key` and `ca.crt` in a directory, as cert-manager names them.
    pub fn in_dir(dir: &Path) -> Self {
        Self { certificate: dir.join("tls.crt"), key: dir.join("tls.key"), ca: dir.join("ca.crt") }
    }

    pub(crate) fn read(&self) -> Result<Contents, CredentialsError> {
        Ok(Contents {
            certificate: read(&self.certificate)?,
            key: read(&self.key)?,
            ca: read(&self.ca)?,
        })
    }
}

/// Why a file cannot be used.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("cannot use {file}: {cause}")]
pub struct CredentialsError {
    file: String,
    cause: String,
}

impl CredentialsError {
    pub(crate) fn new(path: &Path, cause: impl ToString) -> Self {
        let (file, cause) = (path.display().to_string(), cause.to_string());
        if file.contains("-----") {
            let cause = "give the path of the file that holds it".into();
            return Self { file: "PEM text as a path".into(), cause };
        }
        Self { file, cause }
    }
}

/// What the files held at one reading. It has no `Debug`, because of the key.
#[derive(PartialEq, Eq)]
pub(crate) struct Contents {
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
    pub ca: Vec<u8>,
}

pub(crate) fn read(path: &Path) -> Result<Vec<u8>, CredentialsError> {
    let attempt = || {
        // Opening a pipe would wait for a writer.
        if !path.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let mut bytes = Vec::new();
        if File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64
            > MAX_FILE_BYTES
        {
            return Err(io::Error::other(format!("it has more than {MAX_FILE_BYTES} bytes")));
        }
        Ok(bytes)
    };
    attempt().map_err(|error| CredentialsError::new(path, error))
}

/// At least one certificate.
pub(crate) fn certificates(
    path: &Path,
    pem: &[u8],
) -> Result<Vec<CertificateDer<'static>>, CredentialsError> {
    match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
        Ok(all) if all.is_empty() => Err(CredentialsError::new(path, "it has no PEM certificate")),
        Ok(all) => Ok(all),
        Err(_) => Err(CredentialsError::new(path, "its PEM is damaged or cut short")),
    }
}

pub(crate) fn key(path: &Path, pem: &[u8]) -> Result<PrivateKeyDer<'static>, CredentialsError> {
    PrivateKeyDer::from_pem_slice(pem)
        .map_err(|_| CredentialsError::new(path, "it has no whole, unencrypted PEM private key"))
}
