//! Failed calls, with the `google.rpc` details that programs act on.
//!
//! Every failure has an `ErrorInfo` whose reason is one of `ballast.v1.ErrorReason`, and a message
//! short enough for the header limits of common clients.

use std::collections::HashMap;
use std::fmt::Display;
use std::time::Duration;

use ballast_proto::v1::ErrorReason;
use tonic::codegen::http::HeaderMap;
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::leader::{Obstacle, Refusal};
use crate::store::StoreError;

const DOMAIN: &str = "ballast.io";
/// A message travels up to three times in headers of which clients may take only 8 KiB.
const MAX_MESSAGE_BYTES: usize = 1_000;
const RETRY_DELAY: Duration = Duration::from_secs(1);

fn short(text: impl Display) -> String {
    let mut text = text.to_string();
    text.truncate(text.floor_char_boundary(MAX_MESSAGE_BYTES));
    text
}

fn build(code: Code, reason: ErrorReason, why: impl Display, mut details: ErrorDetails) -> Status {
    let reason = reason.as_str_name().trim_start_matches("ERROR_REASON_");
    details.set_error_info(reason, DOMAIN, HashMap::new());
    if code == Code::Unavailable {
        details.set_retry_info(Some(RETRY_DELAY));
    }
    Status::with_error_details(code, short(why), details)
}

pub(crate) fn unavailable(reason: ErrorReason, why: impl Display) -> Status {
    build(Code::Unavailable, reason, why, ErrorDetails::new())
}

/// `field` is the path of a field of the request.
pub(crate) fn bad_field(field: &str, why: impl Display) -> Status {
    let details = ErrorDetails::with_bad_request_violation(field, short(&why));
    build(Code::InvalidArgument, ErrorReason::InvalidRequest, why, details)
}

/// A failure of which its code says all.
fn plain(code: Code, why: impl Display) -> Status {
    let reason = match code {
        Code::InvalidArgument => ErrorReason::InvalidRequest,
        Code::NotFound => ErrorReason::NoSuchResource,
        Code::FailedPrecondition => ErrorReason::WrongState,
        Code::PermissionDenied => ErrorReason::NotAllowed,
        Code::Unavailable => ErrorReason::NotReady,
        _ => ErrorReason::Other,
    };
    build(code, reason, why, ErrorDetails::new())
}

/// Adds details to a response that has failed without them, and returns its status if it failed.
pub(crate) fn complete(headers: &mut HeaderMap) -> Option<Status> {
    let status = Status::from_header_map(headers).filter(|status| status.code() != Code::Ok)?;
    if status.details().is_empty() {
        // If that cannot be written, the bare status still stands.
        let _ = plain(status.code(), status.message()).add_header(headers);
    }
    Some(status)
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        let resource =
            |kind: &str, name: &str| ErrorDetails::with_resource_info(kind, short(name), "", "");
        let (code, reason, details) = match &refusal {
            Refusal::BadField { field, why } => return bad_field(field, why),
            Refusal::Invalid(why) => return plain(Code::InvalidArgument, why),
            Refusal::Conflict(why) => return plain(Code::FailedPrecondition, why),
            Refusal::Dismissed(why) => return plain(Code::Aborted, why),
            Refusal::InProgress(why) => return unavailable(ErrorReason::InProgress, why),
            Refusal::Duplicate(why) => return plain(Code::AlreadyExists, why),
            Refusal::Internal(why) => return plain(Code::Internal, why),
            Refusal::NotFound { kind, name, .. } => {
                (Code::NotFound, ErrorReason::NoSuchResource, resource(kind, name))
            }
            Refusal::Exists { volume, .. } => {
                (Code::AlreadyExists, ErrorReason::NameTaken, resource("volume", volume.as_str()))
            }
            Refusal::Blocked(obstacle, _) => {
                (Code::FailedPrecondition, reason_of(*obstacle), ErrorDetails::new())
            }
            Refusal::Overcommitted(_) => {
                (Code::ResourceExhausted, ErrorReason::OvercommitLimit, ErrorDetails::new())
            }
            Refusal::Store(StoreError::Full) => {
                (Code::ResourceExhausted, ErrorReason::StoreFull, ErrorDetails::new())
            }
            Refusal::SteppedDown
            | Refusal::Store(StoreError::Fenced | StoreError::Unconfirmed(_)) => {
                return unavailable(ErrorReason::LeaderLost, &refusal);
            }
            Refusal::Unavailable(_) | Refusal::TooEarly(_) | Refusal::Store(_) => {
                return plain(Code::Unavailable, &refusal);
            }
        };
        build(code, reason, refusal, details)
    }
}

fn reason_of(obstacle: Obstacle) -> ErrorReason {
    match obstacle {
        Obstacle::NoRoom => ErrorReason::NoRoom,
        Obstacle::TooFewDrives => ErrorReason::TooFewDrives,
        Obstacle::VolumeAttached => ErrorReason::VolumeAttached,
        Obstacle::VolumeInUse => ErrorReason::VolumeInUse,
        Obstacle::DriveNotEmpty => ErrorReason::DriveNotEmpty,
        Obstacle::PlanOutdated => ErrorReason::PlanOutdated,
        Obstacle::AgentRefused => ErrorReason::AgentRefused,
    }
}
