//! One holder's certificate, key and trusted CAs, and the handshakes made with them.
//!
//! - Every handshake uses the newest good set of files, and all but HTTP's are mutual. None is
//!   resumed, so each checks the other side against the current CAs and clock.
//! - A rotation leaves open connections alone.
//! - New files are taken by the rules of [`rotation`].

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use ballast_model::name::Name;
use parking_lot::Mutex;
use rustls::client::Resumption;
use rustls::pki_types::ServerName;
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, CommonState, ServerConfig};
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::files::{self, Contents, CredentialsError, Files};
use crate::own_certificate::OwnCertificate;
use crate::rotation::{self, Rotating};
use crate::verifier::AnyHost;
use crate::{Identity, IdentityError, Role, Socket, Validity, explain, verifier};

/// How long a refused client has to read why. Closing at once could reset the alert away.
const LINGER_TIMEOUT: Duration = Duration::from_secs(1);

/// An encrypted connection, from either side.
pub type TlsStream<S> = tokio_rustls::TlsStream<S>;

/// What a connection carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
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
pub enum Expected {
    /// Any holder of the role.
    Role(Role),
    /// The agent of this node.
    Node(Name),
    /// A server that is not Ballast's, whose certificate names this host.
    Host(String),
}

/// A holder's current certificate, key and CAs. Clones share them.
#[derive(Clone)]
pub struct Credentials(Arc<Shared>);

struct Shared {
    files: Files,
    /// `None` in credentials for a server that is not Ballast's.
    identity: Option<Identity>,
    current: Mutex<Arc<Configs>>,
}

/// What one reading of the files gives.
struct Configs {
    server: ServerConfig,
    /// Also admits a client without a certificate.
    optional_auth_server: ServerConfig,
    by_identity: ClientConfig,
    by_host: ClientConfig,
    /// Like `by_host`, but shows no certificate.
    anonymous: ClientConfig,
    identity: Result<Identity, IdentityError>,
    own: OwnCertificate,
    validity: Option<Validity>,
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
        if let Some(fault) = configs.own.fault() {
            let file = files.certificate.display();
            tracing::warn!(%file, "others will refuse this certificate: it {fault}");
        }
        Self::follow(files, Some(identity), contents, configs)
    }

    /// Reads the files for a server that is not Ballast's, such as etcd. The certificate needs no
    /// identity, and may be from another CA than the server's.
    pub fn load_for_external(files: Files) -> Result<Self, CredentialsError> {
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
        let shared = Arc::new(Shared { files, identity, current: Mutex::new(Arc::new(configs)) });
        rotation::follow(&shared, contents)?;
        Ok(Self(shared))
    }

    /// Who the certificate says its holder is. A rotation never changes it.
    pub fn identity(&self) -> Option<&Identity> {
        self.0.identity.as_ref()
    }

    /// Why a holder of the same CAs would refuse the certificate at this moment.
    pub fn check_own(&self) -> Result<(), CredentialsError> {
        let refused =
            |fault| CredentialsError::new(&self.0.files.certificate, format!("it {fault}"));
        self.current().own.fault().map_or(Ok(()), |fault| Err(refused(fault)))
    }

    /// When the certificate in use is valid. `None` if it is too damaged to tell.
    pub fn validity(&self) -> Option<Validity> {
        self.current().validity
    }

    /// The fingerprints of the trusted CAs. Each is the SHA-256 of a CA's key, in hexadecimal.
    pub fn authorities(&self) -> BTreeSet<String> {
        self.current().own.authorities()
    }

    /// Whether the certificate is valid, and from a trusted CA with one of these fingerprints.
    pub fn is_issued_by(&self, authorities: &BTreeSet<String>) -> bool {
        self.current().own.is_issued_by(authorities)
    }

    /// Whether the holder of `other` would accept this certificate from a client.
    pub fn is_trusted_by(&self, other: &Self) -> bool {
        self.current().own.is_trusted_by(&other.current().own)
    }

    /// The settings for a server that is not Ballast's, which show the certificate of `shown`.
    pub(crate) fn client_config_showing(&self, shown: Option<&Self>) -> ClientConfig {
        let mut config = self.current().anonymous.clone();
        if let Some(shown) = shown.map(Self::current) {
            config.client_auth_cert_resolver = shown.by_host.client_auth_cert_resolver.clone();
        }
        config.alpn_protocols = Protocol::Grpc.names();
        config
    }

    /// Checks that a daemon has been given its own certificate.
    pub fn require(&self, own: &Expected) -> Result<(), CredentialsError> {
        let checked = self.identity().ok_or_else(|| "has no identity".to_owned());
        checked
            .and_then(|identity| own.check(identity))
            .map_err(|why| CredentialsError::new(&self.0.files.certificate, format!("it {why}")))
    }

    /// The server's side of a handshake. A refusal is `InvalidData` and names its cause.
    pub async fn accept<S: Socket>(
        &self,
        stream: S,
        protocol: Protocol,
    ) -> io::Result<(TlsStream<S>, Identity)> {
        let mut config = self.current().server.clone();
        config.alpn_protocols = protocol.names();
        let stream = server_handshake(config, stream).await?;
        let identity = identify(stream.get_ref().1, "client")?;
        Ok((stream, identity))
    }

    /// The same for HTTP/1.1, where a client may show no certificate. One that it shows is checked.
    pub(crate) async fn accept_optional_auth<S: Socket>(
        &self,
        stream: S,
    ) -> io::Result<(TlsStream<S>, Option<Identity>)> {
        let mut config = self.current().optional_auth_server.clone();
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        let stream = server_handshake(config, stream).await?;
        let state = stream.get_ref().1;
        let identity = state.peer_certificates().map(|_| identify(state, "client")).transpose()?;
        Ok((stream, identity))
    }

    /// The client's side of a handshake. A refusal is `InvalidData` and names its cause.
    ///
    /// In TLS 1.3 the server judges the client's certificate after this returns, so pass a failure
    /// of the first read through [`Self::explain_late_refusal`].
    pub async fn connect<S: Socket>(
        &self,
        stream: S,
        protocol: Protocol,
        expected: &Expected,
    ) -> io::Result<TlsStream<S>> {
        let current = self.current();
        let (mut config, host) = match expected {
            Expected::Host(host) => {
                let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned());
                let bad = |_| explain::refusal(format!("no certificate can name the host {host}"));
                (current.by_host.clone(), name.map_err(bad)?)
            }
            // rustls wants a name, and sends none for an IP address.
            _ => (current.by_identity.clone(), Ipv4Addr::UNSPECIFIED.into()),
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

    fn current(&self) -> Arc<Configs> {
        Arc::clone(&self.0.current.lock())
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

async fn server_handshake<S: Socket>(config: ServerConfig, stream: S) -> io::Result<TlsStream<S>> {
    match TlsAcceptor::from(Arc::new(config)).accept(stream).into_fallible().await {
        Ok(stream) => Ok(stream.into()),
        Err((error, mut stream)) => {
            let _ = timeout(LINGER_TIMEOUT, crate::linger(&mut stream)).await;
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
        let roots = Arc::new(files::roots(&files.ca, &contents.ca)?);
        let pair =
            files::pair((&files.certificate, &contents.certificate), (&files.key, &contents.key))?;
        let identity = Identity::of(&pair.cert[0]);
        let serves = identity.as_ref().is_ok_and(|identity| identity.role.serves());
        let own = OwnCertificate { chain: pair.cert.clone(), roots: roots.clone(), serves };
        let pair = Arc::new(SingleCertAndKey::from(pair));

        let clients = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        // With hints, a client whose certificate is from another CA sends none, which says less.
        let clients = clients.clear_root_hint_subjects();
        let anyone = clients.clone().allow_unauthenticated().build();
        let anyone = anyone.map_err(|error| bad_ca(&error))?;
        let clients = clients.build().map_err(|error| bad_ca(&error))?;
        let algorithms = provider.signature_verification_algorithms;
        let servers = Arc::new(AnyHost { roots: roots.clone(), algorithms });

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
        let (server, optional_auth_server) = (server_for(clients)?, server_for(anyone)?);
        let mut anonymous = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| bad_ca(&error))?
            .with_root_certificates(roots)
            .with_no_client_auth();
        anonymous.resumption = Resumption::disabled();
        let mut by_host = anonymous.clone();
        by_host.client_auth_cert_resolver = pair;
        let mut by_identity = by_host.clone();
        by_identity.dangerous().set_certificate_verifier(servers);
        let validity = own.validity();
        Ok(Self {
            server,
            optional_auth_server,
            by_identity,
            by_host,
            anonymous,
            identity,
            own,
            validity,
        })
    }
}

impl Rotating for Shared {
    fn name(&self) -> &Path {
        &self.files.certificate
    }

    fn read(&self) -> Result<Contents, CredentialsError> {
        self.files.read()
    }

    fn rotate(&self, contents: &Contents) -> Result<(), CredentialsError> {
        let configs = Configs::new(&self.files, contents)?;
        let fault = match (&self.identity, &configs.identity) {
            (None, _) => configs.own.fault_for_external(&Arc::clone(&self.current.lock()).own),
            (Some(_), Err(why)) => return Err(CredentialsError::new(self.name(), why)),
            (Some(own), Ok(new)) if new != own => Some(format!("is for {new}, not {own}")),
            (Some(_), Ok(_)) => configs.own.fault(),
        };
        if let Some(fault) = fault {
            return Err(CredentialsError::new(self.name(), format!("it {fault}")));
        }
        *self.current.lock() = Arc::new(configs);
        Ok(())
    }
}
