//! Errors as one line, for a log, an Event or a person.

use std::error::Error;

/// An error with its causes, less any that the text before it already spells out.
pub fn explain(error: &dyn Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}
