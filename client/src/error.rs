//! Why a call gave no result, and whether another controller might do better.

use std::error::Error as _;
use std::fmt;

use tonic::{Code, Status};
use tonic_types::StatusExt;

/// A refusal, or the reason why no controller served a call. It displays as the cause in words.
#[derive(Debug)]
pub struct Error {
    status: Status,
    pub(crate) is_repeat: bool,
}

impl Error {
    pub(crate) fn unserved(cause: String) -> Self {
        Status::unavailable(cause).into()
    }

    /// The gRPC status code.
    pub fn code(&self) -> Code {
        self.status.code()
    }

    /// Whether no leader answered, so that the call may succeed later or at another controller.
    pub fn is_unserved(&self) -> bool {
        let not_now = [Code::Unavailable, Code::DeadlineExceeded, Code::Cancelled];
        self.transport_error().is_some() || not_now.contains(&self.code()) && !self.is_in_progress()
    }

    /// Whether an agent is still reading or erasing a drive for the call, which is no fault.
    pub fn is_in_progress(&self) -> bool {
        self.status.get_details_error_info().is_some_and(|info| info.reason == "IN_PROGRESS")
    }

    /// Whether this refuses a repeat of the request. An earlier attempt may have taken effect.
    pub fn is_repeat(&self) -> bool {
        self.is_repeat
    }

    /// A status that came over the wire has no source. One made here wraps the transport's error.
    pub(crate) fn transport_error(&self) -> Option<&dyn std::error::Error> {
        std::iter::successors(self.status.source(), |&error| error.source()).last()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.transport_error(), self.status.message()) {
            (Some(cause), _) => write!(f, "{cause}"),
            (None, "") => f.write_str(&self.code().description().to_lowercase()),
            (None, message) => f.write_str(message),
        }
    }
}

impl std::error::Error for Error {}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        Self { status, is_repeat: false }
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        error.status
    }
}
