//! Errors as one line, for a log, an Event or a person.

use std::error::Error;

use tonic::Status;

/// An error with its causes, less any that the text before it already spells out.
pub fn explain(error: &(dyn Error + 'static)) -> String {
    let mut text = words(error);
    for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
        let cause = words(cause);
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

/// One error without its causes. A gRPC status would display its fields in debug notation.
fn words(error: &(dyn Error + 'static)) -> String {
    match error.downcast_ref::<Status>() {
        Some(status) if status.message().is_empty() => status.code().description().to_lowercase(),
        Some(status) => status.message().to_owned(),
        None => error.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, thiserror::Error)]
    #[error("transport error")]
    struct Transport(#[source] std::io::Error);

    #[test]
    fn a_status_gives_its_message_and_each_cause_once() {
        let broken = Status::from_error(Box::new(Transport(std::io::Error::other("reset"))));
        assert_eq!(explain(&broken), "transport error: reset");
        assert_eq!(explain(&Status::not_found("no volume db")), "no volume db");
        assert!(explain(&Status::not_found("")).contains("not found"));
    }
}
