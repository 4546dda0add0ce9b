//! Why a call failed, in the classes that CSI tells apart.

use std::io;

use ballast_nbd::client::ClientError;
use tonic::{Code, Status};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why the driver could not start, or could not serve a call.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The request is malformed, or asks for what the driver never does.
    #[error("{0}")]
    Invalid(String),
    /// No size fits the range that was asked for.
    #[error("{0}")]
    OutOfRange(String),
    /// There is no such volume, or not at that place.
    #[error("{0}")]
    NotFound(String),
    /// The same thing was done before, with other settings.
    #[error("{0}")]
    Exists(String),
    /// Something else must change first.
    #[error("{0}")]
    Conflict(String),
    /// The call can be made again later, or from its beginning.
    #[error("{0}")]
    Aborted(String),
    /// The volume was let go, but its last writes could not be flushed.
    #[error("{0}")]
    Unflushed(String),
    /// The node's agent refused or did not answer.
    #[error(transparent)]
    Agent(#[from] ClientError),
    /// The controllers refused or did not answer.
    #[error("{}", .0.message())]
    Cluster(#[from] Status),
    /// The kernel, a program or a file failed.
    #[error("cannot {action}: {cause}")]
    System {
        /// What was being done.
        action: String,
        /// What went wrong.
        #[source]
        cause: io::Error,
    },
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let code = match &error {
            Error::Invalid(_) => Code::InvalidArgument,
            Error::OutOfRange(_) => Code::OutOfRange,
            Error::NotFound(_) => Code::NotFound,
            Error::Exists(_) => Code::AlreadyExists,
            Error::Conflict(_) | Error::Agent(ClientError::Superseded(_)) => {
                Code::FailedPrecondition
            }
            Error::Aborted(_) => Code::Aborted,
            Error::Unflushed(_) => Code::DataLoss,
            Error::Agent(ClientError::Refused(_)) => Code::NotFound,
            Error::Agent(_) => Code::Unavailable,
            Error::Cluster(status) => status.code(),
            Error::System { .. } => Code::Internal,
        };
        Self::new(code, error.to_string())
    }
}

/// Says what a failed system call was for.
pub(crate) trait Action<T> {
    /// `action` completes "cannot".
    fn action(self, action: impl Into<String>) -> Result<T>;
}

impl<T, E: Into<io::Error>> Action<T> for std::result::Result<T, E> {
    fn action(self, action: impl Into<String>) -> Result<T> {
        self.map_err(|cause| Error::System { action: action.into(), cause: cause.into() })
    }
}

/// The longest text that a request's field may hold, which is the longest path.
const MAX_FIELD_BYTES: usize = 4096;

/// The text of a field that a request must have.
pub(crate) fn required<'a>(field: &str, text: &'a str) -> Result<&'a str> {
    match text.len() {
        0 => Err(Error::Invalid(format!("{field} is missing"))),
        1..=MAX_FIELD_BYTES => Ok(text),
        _ => Err(Error::Invalid(format!("{field} is longer than {MAX_FIELD_BYTES} bytes"))),
    }
}
