//! Why a request for a slot or a volume failed, here or on a peer.

use ballast_model::ids::OwnerEpoch;
use ballast_model::name::Name;
use ballast_nbd::ExportError;

use super::{Attachment, ChangeStamp};

/// A claim about who owns a volume.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Owner {
    pub node: Name,
    pub owner_epoch: OwnerEpoch,
}

/// The failures that callers tell apart. The text is written where the failure happens, which
/// may be another node, and names what failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum IoError {
    /// No slot is free.
    #[error("{0}")]
    NoSpace(String),
    /// No slot is free, but a page is being copied to the drive and will free a slot on another.
    #[error("{0}")]
    NoSpaceDuringCopy(String),
    /// The slot bears another label: its page has moved or was trimmed.
    #[error("{0}")]
    StaleSlot(String),
    /// The volume is not served here. It may be served by this owner.
    #[error("the volume's owner does not serve it")]
    NotOwner(Option<Owner>),
    /// The owner refuses requests that come this way.
    #[error("the volume is {0}")]
    Excluded(Box<Attachment>),
    /// Another agent may have changed the same bytes since the request's stamp. This is the latest.
    #[error("writes through other agents keep overtaking the request")]
    Overtaken(ChangeStamp),
    /// The holder is still looking for the drive.
    #[error("{0}")]
    DriveSought(String),
    /// Nobody serves the request just now. It is worth sending again, perhaps to another primary.
    #[error("{0}")]
    NotNow(String),
    /// The replica does not follow the primary that sent the request.
    #[error("{0}")]
    Fenced(String),
    /// Anything else.
    #[error("{0}")]
    Failed(String),
}

impl From<IoError> for ExportError {
    fn from(error: IoError) -> Self {
        match error {
            IoError::NoSpace(text) | IoError::NoSpaceDuringCopy(text) => Self::NoSpace(text),
            other => Self::Io(other.to_string()),
        }
    }
}
