//! Which nodes may serve a volume to clients.
//!
//! Gateways apply what they know, which may be old. The guarantee comes from the owner, which
//! checks every request at the volume's gate, stores the highest revision that it has heard of,
//! and passes that on in a handover.

use std::fmt;

use ballast_model::name::{Name, NameError};
use ballast_proto::{node, peer};
use serde::{Deserialize, Serialize};

/// Counts the changes of a volume's exclusion. It is 0 before the first.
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
pub(crate) struct Exclusion {
    pub revision: Revision,
    pub admitted: Admitted,
}

/// How a client reaches a volume.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Via<'a> {
    pub gateway: &'a Name,
    /// The one revision for which the client opened the volume. A mounted file system must not
    /// come back to a volume that has been elsewhere meanwhile.
    pub pinned: Option<Revision>,
}

impl Exclusion {
    pub fn admits(&self, via: Via<'_>) -> bool {
        via.pinned.is_none_or(|pinned| pinned == self.revision)
            && match &self.admitted {
                Admitted::Everyone => true,
                Admitted::Only(node) => node == via.gateway,
                Admitted::Nobody => false,
            }
    }

    /// Becomes `other` if that is later, and says whether it was.
    pub fn advance_to(&mut self, other: &Self) -> bool {
        let later = other.revision > self.revision;
        if later {
            self.clone_from(other);
        }
        later
    }

    fn from_parts(revision: u64, shared: bool, node: &str) -> Result<Self, NameError> {
        let admitted = match (shared, node) {
            (true, _) => Admitted::Everyone,
            (false, "") => Admitted::Nobody,
            (false, node) => Admitted::Only(node.parse()?),
        };
        Ok(Self { revision: Revision(revision), admitted })
    }

    fn parts(&self) -> (u64, bool, String) {
        match &self.admitted {
            Admitted::Everyone => (self.revision.0, true, String::new()),
            Admitted::Only(node) => (self.revision.0, false, node.to_string()),
            Admitted::Nobody => (self.revision.0, false, String::new()),
        }
    }

    pub fn from_leader(message: Option<&node::Exclusion>) -> Result<Self, NameError> {
        message.map_or(Ok(Self::default()), |it| Self::from_parts(it.revision, it.shared, &it.node))
    }

    pub fn for_leader(&self) -> node::Exclusion {
        let (revision, shared, node) = self.parts();
        node::Exclusion { revision, shared, node }
    }

    pub fn from_peer(message: Option<&peer::Exclusion>) -> Result<Self, NameError> {
        message.map_or(Ok(Self::default()), |it| Self::from_parts(it.revision, it.shared, &it.node))
    }

    pub fn for_peer(&self) -> peer::Exclusion {
        let (revision, shared, node) = self.parts();
        peer::Exclusion { revision, shared, node }
    }
}

impl fmt::Display for Exclusion {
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
