//! The three PEM files of one holder. No error quotes what a file holds, since it may be a key.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use crate::verifier;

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

/// A file's PEM in the form that every parser reads, however editors saved its parts before they
/// were joined. PEM is ASCII, so leaving out other bytes and zeros removes byte-order marks and
/// decodes UTF-16. Lines that are commented out are left out too.
pub(crate) fn plain_pem(bytes: &[u8]) -> String {
    let ascii = bytes.iter().filter(|&&byte| byte.is_ascii() && byte != 0);
    let text: String = ascii.map(|&byte| char::from(byte)).collect();
    let lines = text.split(['\n', '\r']).map(str::trim);
    let lines = lines.filter(|line| !line.is_empty() && !line.starts_with('#'));
    // A file without a final newline runs into the next one.
    let part =
        |line: &str| match line.strip_prefix("-----END ").and_then(|it| it.split_once("-----")) {
            Some((label, rest)) if !rest.is_empty() => {
                format!("-----END {label}-----\n{}\n", rest.trim_start())
            }
            _ => format!("{line}\n"),
        };
    lines.map(part).collect()
}

/// Every certificate in a file, which must hold at least one. None is skipped in silence.
pub(crate) fn certificates(
    path: &Path,
    bytes: &[u8],
) -> Result<Vec<CertificateDer<'static>>, CredentialsError> {
    let pem = plain_pem(bytes);
    let is_boundary = |line: &&str| {
        ["BEGIN ", "END "].iter().any(|word| line.contains(word))
            && (line.contains("CERTIFICATE") || line.contains("PKCS7"))
            && !line.contains("REQUEST")
    };
    let boundaries = pem.lines().filter(is_boundary).count();
    // Every certificate in DER holds the tag of an object identifier.
    let has_der = pem.contains('\u{6}');
    let cause = match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>()
    {
        Ok(all) if all.is_empty() => "it has no PEM certificate",
        Ok(all) if boundaries == 2 * all.len() && !has_der => return Ok(all),
        Ok(_) => {
            "part of it is damaged, or is not a plain PEM certificate; convert each certificate \
             with `openssl x509`"
        }
        Err(_) => "its PEM is damaged or cut short",
    };
    Err(CredentialsError::new(path, cause))
}

/// Every CA in a file.
pub(crate) fn roots(path: &Path, bytes: &[u8]) -> Result<RootCertStore, CredentialsError> {
    let mut roots = RootCertStore::empty();
    for (index, ca) in certificates(path, bytes)?.into_iter().enumerate() {
        let damaged = |error| format!("its certificate {} is damaged: {error}", index + 1);
        roots.add(ca).map_err(|error| CredentialsError::new(path, damaged(error)))?;
    }
    Ok(roots)
}

pub(crate) fn key(path: &Path, bytes: &[u8]) -> Result<PrivateKeyDer<'static>, CredentialsError> {
    PrivateKeyDer::from_pem_slice(plain_pem(bytes).as_bytes())
        .map_err(|_| CredentialsError::new(path, "it has no whole, unencrypted PEM private key"))
}

/// A certificate with its key, from the path and the contents of each.
pub(crate) fn pair(
    (certificate, certificate_bytes): (&Path, &[u8]),
    (key, key_bytes): (&Path, &[u8]),
) -> Result<Arc<CertifiedKey>, CredentialsError> {
    let (chain, der) = (certificates(certificate, certificate_bytes)?, self::key(key, key_bytes)?);
    let pair = CertifiedKey::from_der(chain, der, &verifier::provider());
    pair.map(Arc::new).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => {
            CredentialsError::new(key, format!("it is not the key of {}", certificate.display()))
        }
        rustls::Error::InvalidCertificate(_) => CredentialsError::new(certificate, error),
        _ => CredentialsError::new(key, error),
    })
}
