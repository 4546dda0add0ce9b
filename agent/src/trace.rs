//! Carries a trace from one agent to the next.
//!
//! A request to a peer is traced only if it is made within [`follow`]. Any other costs a look at
//! a task-local variable, and its message grows by nothing.

use std::cell::Cell;

use ballast_model::name::Name;
use ballast_proto::peer::{self as wire, request::Kind};
use ballast_telemetry::context;
use tracing::{Instrument, Span, field, info_span};

/// A span's further requests to peers are not traced, so that a trace stays bounded.
const MAX_REQUESTS_PER_SPAN: u32 = 64;

/// What traced work is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Copy,
    Other,
}

struct Followed {
    trace: Option<wire::Trace>,
    requests_left: Cell<u32>,
}

tokio::task_local! {
    static FOLLOWED: Followed;
}

/// Runs `work` in `span`, and makes what peers do for it children of that span, if it is exported.
pub(crate) fn follow<F: Future>(
    span: Span,
    purpose: Purpose,
    work: F,
) -> impl Future<Output = F::Output> {
    let exported = span.metadata().is_some_and(|span| *span.level() <= tracing::Level::INFO);
    let parent = exported.then(|| context::trace_parent(&span)).flatten();
    let trace = parent.map(|parent| wire::Trace { parent, for_copy: purpose == Purpose::Copy });
    let followed = Followed { trace, requests_left: Cell::new(MAX_REQUESTS_PER_SPAN) };
    FOLLOWED.scope(followed, work.instrument(span))
}

/// What to send with a request. A page's first chunk stands for all that are copied.
pub(crate) fn for_request(request: &Kind) -> Option<wire::Trace> {
    let take = |followed: &Followed| {
        let trace = followed.trace.as_ref()?;
        if trace.for_copy && matches!(request, Kind::Slot(slot) if slot.offset > 0) {
            return None;
        }
        followed.requests_left.set(followed.requests_left.get().checked_sub(1)?);
        Some(trace.clone())
    };
    FOLLOWED.try_with(take).ok().flatten()
}

/// The span in which a peer's traced request is answered.
pub(crate) fn for_answer(node: &Name, trace: &wire::Trace, request: Option<&Kind>) -> Span {
    let (name, verb) = match request {
        Some(Kind::Slot(slot)) if trace.for_copy => ("serve_copy", slot.verb().as_str_name()),
        Some(Kind::Slot(slot)) => ("serve_slot", slot.verb().as_str_name()),
        Some(Kind::Volume(volume)) => ("serve_volume", volume.verb().as_str_name()),
        Some(Kind::Replica(replica)) => ("serve_replica", replica.verb().as_str_name()),
        Some(Kind::Leases(_)) => ("serve_inquiry", "LEASES"),
        Some(Kind::Membership(_)) => ("serve_inquiry", "MEMBERSHIP"),
        Some(Kind::Labels(_)) => ("serve_inquiry", "LABELS"),
        Some(Kind::Hold(_)) => ("serve_inquiry", "HOLD"),
        Some(Kind::Deletions(_)) => ("serve_inquiry", "DELETIONS"),
        Some(Kind::Claims(_)) | None => ("serve_inquiry", "CLAIMS"),
    };
    let span = info_span!(
        parent: None,
        "serve",
        otel.name = name,
        otel.kind = "server",
        otel.status_code = field::Empty,
        %node,
        verb = verb.rsplit("_VERB_").next(),
    );
    context::set_parent(&span, &trace.parent);
    span
}

/// Marks a span that has the field `otel.status_code` as failed.
pub(crate) fn note_failure(span: &Span) {
    span.record("otel.status_code", "error");
}
