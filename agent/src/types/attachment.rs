//! Which nodes may serve a volume, and to which clients.
//!
//! Gateways apply what they know, which may be old. The guarantee comes from the owner, which
//! checks every request at the volume's gate, stores the highest revision that it has heard of,
//! and passes that on in a handover.

use std::fmt;

use ballast_model::name::{Name, NameError};
use ballast_nbd::Principal;
use ballast_proto::{node, peer};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::ChangeStamp;

/// Stands for a client over TCP without TLS. No identity has this form.
const ANONYMOUS: &[u8] = b"anonymous";

/// Counts the changes of a volume's attachment. It is 0 before the first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Revision(pub u64);

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Admitted {
    #[default]
    Everyone,
    Only(Name),
    Nobody,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Attachment {
    pub revision: Revision,
    pub admitted: Admitted,
    /// It has a revision of its own, so that changing it ends no attachment.
    #[serde(default)]
    pub access: Access,
}

/// A volume's access list.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Access {
    /// At 0 the list has never changed, so every gateway knows it and the owner need not check it.
    pub revision: u64,
    /// Each is ROLE/NAME.
    pub identities: Vec<String>,
}

impl Access {
    /// Takes a [`Via::client`]. The permissions of a Unix socket are what keeps others from it.
    pub fn allows(&self, client: &[u8]) -> bool {
        match client {
            [] => true,
            ANONYMOUS => self.identities.is_empty(),
            _ => self.identities.iter().any(|identity| identity.as_bytes() == client),
        }
    }
}

/// A client as [`Via::client`] says it.
pub(crate) fn client_name(client: &Principal) -> Bytes {
    match client {
        Principal::Local => Bytes::new(),
        Principal::Anonymous => Bytes::from_static(ANONYMOUS),
        Principal::Certified(identity) => identity.to_string().into(),
    }
}

/// How a client reaches a volume.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Via<'a> {
    pub gateway: &'a Name,
    /// The one revision for which the client opened the volume. A mounted file system must not
    /// come back to a volume that has been elsewhere meanwhile.
    pub pinned: Option<Revision>,
    /// Its identity, or `anonymous`. Empty for a client of a Unix socket.
    pub client: &'a [u8],
    /// The last stamp that the gateway had while the client was connected; see `volume/order.rs`.
    pub seen: Option<ChangeStamp>,
    /// The request has been overtaken several times.
    pub urgent: bool,
}

impl<'a> Via<'a> {
    /// A node's own request, and not a client's.
    pub fn of(gateway: &'a Name) -> Self {
        Self { gateway, pinned: None, client: &[], seen: None, urgent: false }
    }
}

impl Attachment {
    /// Grows with each change of either part.
    pub fn version(&self) -> u64 {
        self.revision.0.saturating_add(self.access.revision)
    }

    pub fn admits(&self, via: Via<'_>) -> bool {
        self.admits_node(via) && (self.access.revision == 0 || self.access.allows(via.client))
    }

    pub fn admits_node(&self, via: Via<'_>) -> bool {
        via.pinned.is_none_or(|pinned| pinned == self.revision)
            && match &self.admitted {
                Admitted::Everyone => true,
                Admitted::Only(node) => node == via.gateway,
                Admitted::Nobody => false,
            }
    }

    /// Takes each part of `other` that is later, and says whether one was.
    pub fn advance_to(&mut self, other: &Self) -> bool {
        let before = self.version();
        if other.revision > self.revision {
            (self.revision, self.admitted) = (other.revision, other.admitted.clone());
        }
        if other.access.revision > self.access.revision {
            self.access.clone_from(&other.access);
        }
        self.version() > before
    }

    fn from_parts(revision: u64, shared: bool, node: &str) -> Result<Self, NameError> {
        let admitted = match (shared, node) {
            (true, _) => Admitted::Everyone,
            (false, "") => Admitted::Nobody,
            (false, node) => Admitted::Only(node.parse()?),
        };
        Ok(Self { revision: Revision(revision), admitted, access: Access::default() })
    }

    fn parts(&self) -> (u64, bool, String) {
        match &self.admitted {
            Admitted::Everyone => (self.revision.0, true, String::new()),
            Admitted::Only(node) => (self.revision.0, false, node.to_string()),
            Admitted::Nobody => (self.revision.0, false, String::new()),
        }
    }

    pub fn from_leader(entry: &node::VolumeEntry) -> Result<Self, NameError> {
        let nodes = match &entry.attachment {
            Some(it) => Self::from_parts(it.revision, it.shared, &it.node)?,
            None => Self::default(),
        };
        let (revision, identities) = (entry.access_revision, entry.allowed_identities.clone());
        Ok(Self { access: Access { revision, identities }, ..nodes })
    }

    pub fn for_leader(&self) -> node::Attachment {
        let (revision, shared, node) = self.parts();
        node::Attachment { revision, shared, node }
    }

    pub fn from_peer(message: Option<&peer::Attachment>) -> Result<Self, NameError> {
        let Some(it) = message else { return Ok(Self::default()) };
        let access =
            Access { revision: it.access_revision, identities: it.allowed_identities.clone() };
        Ok(Self { access, ..Self::from_parts(it.revision, it.shared, &it.node)? })
    }

    pub fn for_peer(&self) -> peer::Attachment {
        let (revision, shared, node) = self.parts();
        let Access { revision: access_revision, identities: allowed_identities } =
            self.access.clone();
        peer::Attachment { revision, shared, node, access_revision, allowed_identities }
    }
}

impl fmt::Display for Attachment {
    /// Completes "the volume is".
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.admitted {
            Admitted::Everyone => write!(f, "shared")?,
            Admitted::Only(node) => write!(f, "attached to node {node}")?,
            Admitted::Nobody => write!(f, "exclusive, and attached to no node")?,
        }
        write!(f, " (revision {})", self.revision.0)
    }
}
