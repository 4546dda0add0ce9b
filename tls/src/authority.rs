//! A starter CA. It never overwrites a file, and only their owner can read the keys that it writes.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rcgen::{
    BasicConstraints, CertificateParams, CertificateSigningRequestParams, DistinguishedName,
    DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose, PublicKeyData,
    SanType,
};
use rustls::pki_types::{ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;

use crate::files::{self, CredentialsError, Files};
use crate::{Identity, explain, verifier};

const CA_LIFETIME: Duration = Duration::from_secs(10 * 365 * 86_400);

/// A new certificate is already valid on a machine whose clock is this far behind.
const MAX_CLOCK_SKEW: Duration = Duration::from_secs(3600);

/// X.509's limit on a common name, which nothing in Ballast reads.
const MAX_COMMON_NAME_BYTES: usize = 64;

/// The names under which libnbd and QEMU look for a client's files.
const NBD_CLIENT_LINKS: [(&str, &str); 3] =
    [("ca-cert.pem", "ca.crt"), ("client-cert.pem", "tls.crt"), ("client-key.pem", "tls.key")];

/// Why a CA or a certificate was not made.
#[derive(Debug, thiserror::Error)]
pub enum AuthorityError {
    /// Something is in the way.
    #[error("{} already exists, and is never overwritten", .0.display())]
    Exists(PathBuf),
    /// A file cannot be written.
    #[error("cannot write {}: {}", .0.display(), .1)]
    Write(PathBuf, io::Error),
    /// The CA's files cannot be used.
    #[error(transparent)]
    Read(#[from] CredentialsError),
    /// A certificate cannot name this host.
    #[error("{0:?} is neither a host name nor an IP address")]
    Host(String),
    /// A key or a signature cannot be made.
    #[error("cannot make a certificate: {0}")]
    Sign(String),
}

impl From<rcgen::Error> for AuthorityError {
    fn from(error: rcgen::Error) -> Self {
        Self::Sign(error.to_string())
    }
}

/// When a certificate can be used.
#[derive(Debug, Clone, Copy)]
pub struct Validity {
    /// The first moment.
    pub from: SystemTime,
    /// The last moment.
    pub until: SystemTime,
}

impl Validity {
    /// From now until `lifetime` has passed.
    pub fn lasting(lifetime: Duration) -> Self {
        let now = SystemTime::now();
        Self { from: now - MAX_CLOCK_SKEW, until: now + lifetime.min(CA_LIFETIME) }
    }

    /// The last moment in RFC 3339 form, for a message.
    pub fn end(self) -> impl std::fmt::Display {
        humantime::format_rfc3339_seconds(self.until)
    }

    fn params(self, common_name: &str) -> CertificateParams {
        let date = |time: SystemTime| {
            let seconds = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
            rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(seconds)
        };
        let mut params = CertificateParams::default();
        (params.not_before, params.not_after) = (date(self.from), date(self.until));
        params.distinguished_name = DistinguishedName::new();
        let common_name = &common_name[..common_name.len().min(MAX_COMMON_NAME_BYTES)];
        params.distinguished_name.push(DnType::CommonName, common_name);
        params
    }
}

/// A CA that can sign. It has no `Debug`, because of its key.
pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    /// What holders are to trust: this CA, and any others in its `ca.crt`.
    bundle: Vec<u8>,
}

/// A certificate and key that are not on disk yet. It has no `Debug`, because of the key.
pub struct Issued {
    certificate: String,
    key: String,
    bundle: Vec<u8>,
    serves: bool,
}

impl Authority {
    /// Whether a directory holds any part of a CA.
    pub fn exists(dir: &Path) -> bool {
        ca_paths(dir).iter().any(|path| path.symlink_metadata().is_ok())
    }

    /// A new CA, in memory.
    pub fn generate() -> Result<Self, AuthorityError> {
        let key = KeyPair::generate()?;
        let params = ca_params(&key);
        let bundle = params.self_signed(&key)?.pem().into_bytes();
        Ok(Self { issuer: Issuer::new(params, key), bundle })
    }

    /// Writes `ca.crt` and `ca.key` in a directory.
    pub fn write(&self, dir: &Path) -> Result<(), AuthorityError> {
        let [certificate, key] = ca_paths(dir);
        check_absent([&certificate, &key])?;
        write_new(&key, self.issuer.key().serialize_pem().as_bytes(), 0o600)?;
        write_new(&certificate, &self.bundle, 0o644)
    }

    /// Opens a CA that [`Self::write`] wrote.
    pub fn open(dir: &Path) -> Result<Self, AuthorityError> {
        let [certificate_path, key_path] = ca_paths(dir);
        Self::from_pem(dir, files::read(&certificate_path)?, &files::read(&key_path)?)
    }

    /// The same from the contents of `ca.crt` and `ca.key`. Errors say that they are in `dir`.
    pub fn from_pem(dir: &Path, bundle: Vec<u8>, key: &[u8]) -> Result<Self, AuthorityError> {
        let [certificate_path, key_path] = ca_paths(dir);
        let key = KeyPair::try_from(&files::key(&key_path, key)?)
            .map_err(|_| CredentialsError::new(&key_path, "it is not a key that can sign"))?;
        // Holders get this bundle, and clients such as QEMU read only plain PEM.
        let bundle = files::plain_pem(&bundle).into_bytes();
        let authority = Self { issuer: Issuer::new(ca_params(&key), key), bundle };

        // The CA's name is rebuilt from its key, so only a trial shows that the two belong together.
        let trial = Validity::lasting(MAX_CLOCK_SKEW).params("trial");
        let trial = trial.signed_by(&KeyPair::generate()?, &authority.issuer)?;
        let verifier = client_verifier(&certificate_path, &authority.bundle)?;
        verifier.verify_client_cert(trial.der(), &[], UnixTime::now()).map_err(|error| {
            let cause = format!(
                "it is not the key of a starter CA in {}: what it signs {}",
                certificate_path.display(),
                explain::fault(&error)
            );
            CredentialsError::new(&key_path, cause)
        })?;
        Ok(authority)
    }

    /// The contents of `ca.crt`.
    pub fn bundle(&self) -> &[u8] {
        &self.bundle
    }

    /// The contents of `ca.key`.
    pub fn key_pem(&self) -> String {
        self.issuer.key().serialize_pem()
    }

    /// Makes a key and a certificate for `identity`.
    ///
    /// Only a daemon's can serve. For clients that check host names, it names `hosts`, the
    /// identity's own name and loopback.
    pub fn issue(
        &self,
        identity: &Identity,
        hosts: &[String],
        validity: Validity,
    ) -> Result<Issued, AuthorityError> {
        let key = KeyPair::generate()?;
        let certificate = self.certify(&key, identity, hosts, validity)?;
        let (key, bundle) = (key.serialize_pem(), self.bundle.clone());
        Ok(Issued { certificate, key, bundle, serves: identity.role.serves() })
    }

    /// Makes a certificate for the key of an [`Applicant`]. Nothing else in its request counts.
    pub fn sign(
        &self,
        request: &str,
        identity: &Identity,
        validity: Validity,
    ) -> Result<String, AuthorityError> {
        let request = CertificateSigningRequestParams::from_pem(request)?;
        self.certify(&request.public_key, identity, &[], validity)
    }

    fn certify(
        &self,
        key: &impl PublicKeyData,
        identity: &Identity,
        hosts: &[String],
        validity: Validity,
    ) -> Result<String, AuthorityError> {
        let mut params = validity.params(&identity.to_string());
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.extended_key_usages.push(ExtendedKeyUsagePurpose::ClientAuth);
        params.subject_alt_names.push(SanType::URI(identity.uri().try_into()?));
        if identity.role.serves() {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
            let implied = [identity.name.as_str(), "localhost", "127.0.0.1", "::1"];
            params.subject_alt_names.extend(implied.into_iter().filter_map(host_name));
            for host in hosts {
                let name = host_name(host).ok_or_else(|| AuthorityError::Host(host.clone()))?;
                params.subject_alt_names.push(name);
            }
        }
        Ok(params.signed_by(key, &self.issuer)?.pem())
    }
}

/// A key that waits for a CA elsewhere to sign it. It has no `Debug`, because of the key.
pub struct Applicant {
    key: KeyPair,
    identity: Identity,
}

impl Applicant {
    /// Makes a key for `identity`.
    pub fn new(identity: Identity) -> Result<Self, AuthorityError> {
        Ok(Self { key: KeyPair::generate()?, identity })
    }

    /// The PEM request for [`Authority::sign`].
    pub fn request(&self) -> Result<String, AuthorityError> {
        let params = Validity::lasting(CA_LIFETIME).params(&self.identity.to_string());
        Ok(params.serialize_request(&self.key)?.pem()?)
    }

    /// Joins the key with its certificate and the CAs to trust.
    pub fn receive(self, certificate: String, bundle: Vec<u8>) -> Issued {
        let serves = self.identity.role.serves();
        Issued { certificate, key: self.key.serialize_pem(), bundle, serves }
    }
}

/// Whether a PEM certificate names `identity`, is from a CA of `bundle`, and is valid at `time`.
pub fn is_valid_at(
    certificate: &[u8],
    bundle: &[u8],
    identity: &Identity,
    time: SystemTime,
) -> bool {
    let nowhere = Path::new("");
    let (Ok(chain), Ok(verifier)) =
        (files::certificates(nowhere, certificate), client_verifier(nowhere, bundle))
    else {
        return false;
    };
    let time = UnixTime::since_unix_epoch(time.duration_since(UNIX_EPOCH).unwrap_or_default());
    chain.split_first().is_some_and(|(own, intermediates)| {
        Identity::of(own).as_ref() == Ok(identity)
            && verifier.verify_client_cert(own, intermediates, time).is_ok()
    })
}

fn client_verifier(
    path: &Path,
    bundle: &[u8],
) -> Result<Arc<dyn ClientCertVerifier>, CredentialsError> {
    let roots = files::roots(path, bundle)?;
    let builder = WebPkiClientVerifier::builder_with_provider(roots.into(), verifier::provider());
    builder.build().map_err(|error| CredentialsError::new(path, error))
}

impl Issued {
    /// The name and contents of each of the holder's [`Files`].
    pub fn contents(&self) -> [(&'static str, &[u8]); 3] {
        [
            ("tls.crt", self.certificate.as_bytes()),
            ("tls.key", self.key.as_bytes()),
            ("ca.crt", &self.bundle),
        ]
    }

    /// Fails if [`Self::write`] would find a file in its way.
    pub fn check_room(&self, dir: &Path) -> Result<(), AuthorityError> {
        let Files { certificate, key, ca } = Files::in_dir(dir);
        let links = self.links().map(|(link, _)| dir.join(link));
        check_absent([certificate, key, ca].into_iter().chain(links))
    }

    /// Writes the holder's [`Files`] in a directory.
    pub fn write(&self, dir: &Path) -> Result<Files, AuthorityError> {
        self.check_room(dir)?;
        let files = Files::in_dir(dir);
        write_new(&files.key, self.key.as_bytes(), 0o600)?;
        write_new(&files.certificate, self.certificate.as_bytes(), 0o644)?;
        write_new(&files.ca, &self.bundle, 0o644)?;
        for (link, target) in self.links() {
            let link = dir.join(link);
            symlink(target, &link).map_err(|error| AuthorityError::Write(link, error))?;
        }
        Ok(files)
    }

    fn links(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        NBD_CLIENT_LINKS.into_iter().filter(|_| !self.serves)
    }
}

fn ca_paths(dir: &Path) -> [PathBuf; 2] {
    [dir.join("ca.crt"), dir.join("ca.key")]
}

/// The name comes from the key, so two CAs never share one, and signing needs only the key.
fn ca_params(key: &KeyPair) -> CertificateParams {
    let tag = key.public_key_raw().iter().rev().take(6).map(|byte| format!("{byte:02x}"));
    let name = format!("Ballast CA {}", tag.collect::<String>());
    let mut params = Validity::lasting(CA_LIFETIME).params(&name);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params
}

fn host_name(host: &str) -> Option<SanType> {
    match ServerName::try_from(host).ok()? {
        ServerName::IpAddress(address) => Some(SanType::IpAddress(address.into())),
        _ => Some(SanType::DnsName(host.try_into().ok()?)),
    }
}

fn check_absent(paths: impl IntoIterator<Item: AsRef<Path>>) -> Result<(), AuthorityError> {
    match paths.into_iter().find(|path| path.as_ref().symlink_metadata().is_ok()) {
        Some(path) => Err(AuthorityError::Exists(path.as_ref().to_owned())),
        None => Ok(()),
    }
}

fn write_new(path: &Path, bytes: &[u8], mode: u32) -> Result<(), AuthorityError> {
    let attempt = || {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(path)?;
        file.write_all(bytes)?;
        file.sync_all()
    };
    attempt().map_err(|error| AuthorityError::Write(path.to_owned(), error))
}
