//! Roles and names, as certificates carry them: in a URI name, `ballast://ROLE/NAME`.

use std::fmt;
use std::str::FromStr;

use ballast_model::name::{Name, NameError};
use rustls::pki_types::CertificateDer;
use serde::{Deserialize, Serialize};

const URI_PREFIX: &str = "ballast://";

/// What the holder of a certificate is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Role {
    /// Opens the volumes that list it, and has no use of the API.
    Client,
    /// Reads the cluster's state.
    Viewer,
    /// Reads and changes the cluster's state.
    Operator,
    /// Speaks for the node of its name.
    Agent,
    /// Serves the API, and passes calls on to the leader.
    Controller,
}

impl Role {
    /// Every role.
    pub const ALL: &[Self] =
        &[Self::Client, Self::Viewer, Self::Operator, Self::Agent, Self::Controller];

    fn word(self) -> &'static str {
        match self {
            Self::Client => "client",
            Self::Viewer => "viewer",
            Self::Operator => "operator",
            Self::Agent => "agent",
            Self::Controller => "controller",
        }
    }

    pub(crate) fn serves(self) -> bool {
        matches!(self, Self::Agent | Self::Controller)
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.word())
    }
}

/// The holder of a certificate, written `ROLE/NAME`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Identity {
    /// What it may do.
    pub role: Role,
    /// An agent's node, or any name for the other roles.
    pub name: Name,
}

/// Why text or a certificate gives no identity.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum IdentityError {
    /// The text does not start with a role and a slash.
    #[error(
        "an identity is ROLE/NAME, such as client/vm1, where ROLE is client, viewer, operator, \
         agent or controller"
    )]
    Role,
    /// The part after the slash is not a name.
    #[error(transparent)]
    Name(#[from] NameError),
    /// The certificate has this many URI names of Ballast's, and not one.
    #[error("it needs one URI name of the form {URI_PREFIX}ROLE/NAME, and has {0}")]
    Count(usize),
}

impl Identity {
    pub(crate) fn of(certificate: &CertificateDer<'_>) -> Result<Self, IdentityError> {
        let parsed = webpki::EndEntityCert::try_from(certificate);
        let uris = parsed.iter().flat_map(|parsed| parsed.valid_uri_names());
        match uris.filter_map(|uri| uri.strip_prefix(URI_PREFIX)).collect::<Vec<_>>()[..] {
            [only] => only.parse(),
            ref all => Err(IdentityError::Count(all.len())),
        }
    }

    pub(crate) fn uri(&self) -> String {
        format!("{URI_PREFIX}{self}")
    }
}

impl FromStr for Identity {
    type Err = IdentityError;

    fn from_str(text: &str) -> Result<Self, IdentityError> {
        let (word, name) = text.split_once('/').ok_or(IdentityError::Role)?;
        let role = Role::ALL.iter().find(|role| role.word() == word).ok_or(IdentityError::Role)?;
        Ok(Self { role: *role, name: name.parse()? })
    }
}

impl TryFrom<String> for Identity {
    type Error = IdentityError;

    fn try_from(text: String) -> Result<Self, IdentityError> {
        text.parse()
    }
}

impl From<Identity> for String {
    fn from(identity: Identity) -> Self {
        identity.to_string()
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.role, self.name)
    }
}
