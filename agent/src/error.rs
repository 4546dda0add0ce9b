//! Why a request for a slot or a volume failed, here or on a peer.

use crate::attachment::Attachment;
use crate::cluster_map::Owner;
use crate::drive::DriveError;
use crate::volume::Stamp;
use ballast_nbd::ExportError;

/// The failures that callers tell apart. The text is written where the failure happens, which
/// may be another node, and names what failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum IoError {
    /// No slot is free.
    #[error("{0}")]
    NoSpace(String),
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
    Overtaken(Stamp),
    /// The holder is still looking for the drive.
    #[error("{0}")]
    DriveSought(String),
    /// Anything else.
    #[error("{0}")]
    Failed(String),
}

impl From<DriveError> for IoError {
    fn from(error: DriveError) -> Self {
        let text = error.to_string();
        match error {
            DriveError::Full { .. } => Self::NoSpace(text),
            DriveError::StaleSlot { .. } => Self::StaleSlot(text),
            _ => Self::Failed(text),
        }
    }
}

impl From<IoError> for ExportError {
    fn from(error: IoError) -> Self {
        match error {
            IoError::NoSpace(text) => Self::NoSpace(text),
            other => Self::Io(other.to_string()),
        }
    }
}

/// What lies behind a gRPC failure. The layers above it only say "transport error".
pub(crate) fn innermost_cause(mut error: &(dyn std::error::Error + 'static)) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    match error.downcast_ref::<tonic::Status>() {
        Some(status) => status.message().to_owned(),
        None => error.to_string(),
    }
}
