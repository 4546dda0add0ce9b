//! One holder's certificate, key and trusted CAs, and the handshakes made with them.
//!
//! - Every handshake uses the newest good set of files, and all but HTTP's are mutual. None is
//!   resumed, so each checks the other side against the present CAs and clock.
//! - A rotation leaves open connections alone.
//! - New files are taken once two readings agree and they are usable together. Until then the old
//!   ones stay in use, with one warning for each new problem.

use std::net::Ipv4Addr;
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{fmt, io, thread};

use ballast_model::name::Name;
use parking_lot::Mutex;
use rustls::client::Resumption;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::{ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, CommonState, RootCertStore, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::files::{self, Contents, CredentialsError, Files};
use crate::verifier::AnyHost;
use crate::{Identity, IdentityError, Role, explain, verifier};

/// How often the files are read again. Reading by path follows a swapped symbolic link, which
/// watching a file would miss.
const REREAD_INTERVAL: Duration = Duration::from_millis(500);

/// How long a refused client has to read why. Closing at once could reset the alert away.
const LINGER_TIMEOUT: Duration = Duration::from_secs(1);

/// An encrypted connection, from either side.
pub type TlsStream<S> = tokio_rustls::TlsStream<S>;

/// What a connection carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// HTTP/2, which the handshake must name.
    Grpc,
    /// NBD, after `STARTTLS`.
    Nbd,
    /// What agents speak to each other, which the handshake must name.
    Peer,
}

impl Protocol {
    fn names(self) -> Vec<Vec<u8>> {
        match self {
            Self::Grpc => vec![b"h2".to_vec()],
            Self::Nbd => Vec::new(),
            Self::Peer => vec![b"ballast-peer".to_vec()],
        }
    }
}

/// Who a dialler means to reach.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Expected {
    /// Any holder of the role.
    Role(Role),
    /// The agent of this node.
    Node(Name),
    /// A server that is not Ballast's, whose certificate names this host.
    Host(String),
}

/// A holder's present certificate, key and CAs. Clones share them.
#[derive(Clone)]
pub struct Credentials(Arc<Shared>);

struct Shared {
    files: Files,
    /// `None` in credentials for a server that is not Ballast's.
    identity: Option<Identity>,
    present: Mutex<Arc<Configs>>,
}

/// What one reading of the files gives.
struct Configs {
    server: ServerConfig,
    /// Also lets in a client without a certificate.
    open_server: ServerConfig,
    by_identity: ClientConfig,
    by_host: ClientConfig,
    identity: Result<Identity, IdentityError>,
    /// Why a holder of the same CAs would refuse the certificate.
    fault: Option<String>,
}

impl Credentials {
    /// Reads the files of a holder with an identity in the cluster.
    ///
    /// A certificate that has expired or is from another CA gets only a warning: a daemon still
    /// has local clients to serve, and a rotation mends it.
    pub fn load(files: Files) -> Result<Self, CredentialsError> {
        let contents = files.read()?;
        let configs = Configs::new(&files, &contents)?;
        let identity = configs.identity.clone();
        let identity = identity.map_err(|why| CredentialsError::new(&files.certificate, why))?;
        if let Some(fault) = &configs.fault {
            let file = files.certificate.display();
            tracing::warn!(%file, "others will refuse this certificate: it {fault}");
        }
        Self::follow(files, Some(identity), contents, configs)
    }

    /// Reads the files for a server that is not Ballast's, such as etcd. The certificate needs no
    /// identity, and may be from another CA than the server's.
    pub fn load_for_outsider(files: Files) -> Result<Self, CredentialsError> {
        let contents = files.read()?;
        let configs = Configs::new(&files, &contents)?;
        Self::follow(files, None, contents, configs)
    }

    fn follow(
        files: Files,
        identity: Option<Identity>,
        contents: Contents,
        configs: Configs,
    ) -> Result<Self, CredentialsError> {
        let shared = Arc::new(Shared { files, identity, present: Mutex::new(Arc::new(configs)) });
        let watched = Arc::downgrade(&shared);
        thread::Builder::new()
            .name("tls-files".into())
            .spawn(move || watch(&watched, contents))
            .map_err(|error| CredentialsError::new(&shared.files.certificate, error))?;
        Ok(Self(shared))
    }

    /// Who the certificate says its holder is. A rotation never changes it.
    pub fn identity(&self) -> Option<&Identity> {
        self.0.identity.as_ref()
    }

    /// Checks that a daemon has been given its own certificate.
    pub fn require(&self, own: &Expected) -> Result<(), CredentialsError> {
        let checked = self.identity().ok_or_else(|| "has no identity".to_owned());
        checked
            .and_then(|identity| own.check(identity))
            .map_err(|why| CredentialsError::new(&self.0.files.certificate, format!("it {why}")))
    }

    /// The server's side of a handshake. A refusal is `InvalidData` and names its cause.
    pub async fn accept<S>(
        &self,
        stream: S,
        protocol: Protocol,
    ) -> io::Result<(TlsStream<S>, Identity)>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let mut config = self.present().server.clone();
        config.alpn_protocols = protocol.names();
        let stream = shake_hands(config, stream).await?;
        let identity = identify(stream.get_ref().1, "client")?;
        Ok((stream, identity))
    }

    /// The same for HTTP/1.1, where a client may show no certificate. One that it shows is checked.
    pub(crate) async fn accept_anyone<S>(
        &self,
        stream: S,
    ) -> io::Result<(TlsStream<S>, Option<Identity>)>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let mut config = self.present().open_server.clone();
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        let stream = shake_hands(config, stream).await?;
        let state = stream.get_ref().1;
        let identity = state.peer_certificates().map(|_| identify(state, "client")).transpose()?;
        Ok((stream, identity))
    }

    /// The client's side of a handshake. A refusal is `InvalidData` and names its cause.
    ///
    /// In TLS 1.3 the server judges the client's certificate after this returns, so pass a failure
    /// of the first read through [`Self::explain_late_refusal`].
    pub async fn connect<S>(
        &self,
        stream: S,
        protocol: Protocol,
        expected: &Expected,
    ) -> io::Result<TlsStream<S>>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let present = self.present();
        let (mut config, host) = match expected {
            Expected::Host(host) => {
                let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned());
                let bad = |_| explain::refusal(format!("no certificate can name the host {host}"));
                (present.by_host.clone(), name.map_err(bad)?)
            }
            // rustls wants a name, and sends none for an IP address.
            _ => (present.by_identity.clone(), Ipv4Addr::UNSPECIFIED.into()),
        };
        config.alpn_protocols = protocol.names();
        let connecting = TlsConnector::from(Arc::new(config)).connect(host, stream);
        let stream = connecting.await.map_err(|error| explain::handshake(error, "server"))?;
        if !matches!(expected, Expected::Host(_)) {
            expected
                .check(&identify(stream.get_ref().1, "server")?)
                .map_err(|why| explain::refusal(format!("the server's certificate {why}")))?;
        }
        Ok(stream.into())
    }

    /// Puts into words a server's refusal that arrives after [`Self::connect`]. Any other error
    /// is returned as it is.
    pub fn explain_late_refusal(error: io::Error) -> io::Error {
        match error.get_ref() {
            Some(inner) if inner.is::<rustls::Error>() => explain::handshake(error, "server"),
            _ => error,
        }
    }

    fn present(&self) -> Arc<Configs> {
        Arc::clone(&self.0.present.lock())
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Credentials").field(&self.0.files).finish()
    }
}

impl Expected {
    /// On a mismatch, the rest of a sentence about the certificate.
    fn check(&self, found: &Identity) -> Result<(), String> {
        let wanted = match self {
            Self::Role(role) if found.role == *role => return Ok(()),
            Self::Node(node) if found.role == Role::Agent && found.name == *node => return Ok(()),
            Self::Role(role) => format!("the role {role}"),
            Self::Node(node) => format!("{}/{node}", Role::Agent),
            Self::Host(host) => host.clone(),
        };
        Err(format!("is for {found}, and not for {wanted}"))
    }
}

async fn shake_hands<S>(config: ServerConfig, stream: S) -> io::Result<TlsStream<S>>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    match TlsAcceptor::from(Arc::new(config)).accept(stream).into_fallible().await {
        Ok(stream) => Ok(stream.into()),
        Err((error, mut stream)) => {
            let linger = async {
                stream.shutdown().await?;
                tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
            };
            let _ = timeout(LINGER_TIMEOUT, linger).await;
            Err(explain::handshake(error, "client"))
        }
    }
}

fn identify(connection: &CommonState, other: &str) -> io::Result<Identity> {
    let certificate = connection.peer_certificates().and_then(<[_]>::first);
    certificate.map_or(Err(IdentityError::Count(0)), Identity::of).map_err(|why| {
        explain::refusal(format!("the {other}'s certificate gives no identity: {why}"))
    })
}

impl Configs {
    fn new(files: &Files, contents: &Contents) -> Result<Self, CredentialsError> {
        let provider = verifier::provider();
        let bad_ca = |cause: &dyn fmt::Display| CredentialsError::new(&files.ca, cause);
        let mut roots = RootCertStore::empty();
        for ca in files::certificates(&files.ca, &contents.ca)? {
            roots.add(ca).map_err(|error| bad_ca(&error))?;
        }
        let roots = Arc::new(roots);
        let chain = files::certificates(&files.certificate, &contents.certificate)?;
        let key = files::key(&files.key, &contents.key)?;
        let pair = CertifiedKey::from_der(chain.clone(), key, &provider).map_err(|error| {
            let certificate = &files.certificate;
            match error {
                rustls::Error::InconsistentKeys(_) => CredentialsError::new(
                    &files.key,
                    format!("it is not the key of {}", certificate.display()),
                ),
                rustls::Error::InvalidCertificate(_) => CredentialsError::new(certificate, error),
                _ => CredentialsError::new(&files.key, error),
            }
        })?;
        let pair = Arc::new(SingleCertAndKey::from(pair));

        let clients = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        // With hints, a client whose certificate is from another CA sends none, which says less.
        let clients = clients.clear_root_hint_subjects();
        let anyone = clients.clone().allow_unauthenticated().build();
        let anyone = anyone.map_err(|error| bad_ca(&error))?;
        let clients = clients.build().map_err(|error| bad_ca(&error))?;
        let algorithms = provider.signature_verification_algorithms;
        let servers = Arc::new(AnyHost { roots: roots.clone(), algorithms });
        let (own, intermediates, now) = (&chain[0], &chain[1..], UnixTime::now());
        let identity = Identity::of(own);
        let mut verdict = clients.verify_client_cert(own, intermediates, now).map(drop);
        if identity.as_ref().is_ok_and(|identity| identity.role.serves()) {
            let host = Ipv4Addr::UNSPECIFIED.into();
            verdict = verdict
                .and(servers.verify_server_cert(own, intermediates, &host, &[], now).map(drop));
        }

        let server_for = |clients: Arc<dyn ClientCertVerifier>| {
            let mut server = ServerConfig::builder_with_provider(provider.clone())
                .with_safe_default_protocol_versions()
                .map_err(|error| bad_ca(&error))?
                .with_client_cert_verifier(clients)
                .with_cert_resolver(pair.clone());
            server.session_storage = Arc::new(NoServerSessionStorage {});
            server.send_tls13_tickets = 0;
            Ok::<_, CredentialsError>(server)
        };
        let (server, open_server) = (server_for(clients)?, server_for(anyone)?);
        let mut by_host = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| bad_ca(&error))?
            .with_root_certificates(roots)
            .with_client_cert_resolver(pair);
        by_host.resumption = Resumption::disabled();
        let mut by_identity = by_host.clone();
        by_identity.dangerous().set_certificate_verifier(servers);
        let fault = verdict.err().map(|error| explain::fault(&error));
        Ok(Self { server, open_server, by_identity, by_host, identity, fault })
    }
}

impl Shared {
    fn rotate(&self, contents: &Contents) -> Result<(), CredentialsError> {
        let configs = Configs::new(&self.files, contents)?;
        let unfit = |why: String| Err(CredentialsError::new(&self.files.certificate, why));
        if let Some(own) = &self.identity {
            match (&configs.identity, &configs.fault) {
                (Err(why), _) => return unfit(why.to_string()),
                (Ok(new), _) if new != own => return unfit(format!("it is for {new}, not {own}")),
                (_, Some(fault)) => return unfit(format!("it {fault}")),
                _ => {}
            }
        }
        *self.present.lock() = Arc::new(configs);
        Ok(())
    }
}

/// Follows the files for as long as anyone holds the credentials.
fn watch(shared: &Weak<Shared>, mut in_use: Contents) {
    let (mut last_reading, mut last_warning) = (None, None);
    loop {
        thread::sleep(REREAD_INTERVAL);
        let Some(shared) = shared.upgrade() else { return };
        let reading = shared.files.read();
        if reading.as_ref() == Ok(&in_use) {
            (last_reading, last_warning) = (None, None);
        } else if last_reading.as_ref() != Some(&reading) {
            // Someone may still be writing, or the reading may straddle a swap.
            last_reading = Some(reading);
        } else {
            // Refused files are tried again, since a certificate can become valid with time.
            match reading.and_then(|contents| shared.rotate(&contents).map(|()| contents)) {
                Ok(contents) => {
                    in_use = contents;
                    let file = shared.files.certificate.display();
                    tracing::info!(%file, "loaded new TLS files");
                }
                Err(error) if last_warning.as_ref() != Some(&error) => {
                    tracing::warn!(%error, "keeping the old TLS files");
                    last_warning = Some(error);
                }
                Err(_) => {}
            }
        }
    }
}
