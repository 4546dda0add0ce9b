//! What a reconciler has found, as the standard conditions of a status.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;

/// The API server's limit on an Event's note.
pub(crate) const MAX_MESSAGE_BYTES: usize = 1_024;

/// One condition, as it is now.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Finding {
    /// The condition's type.
    pub kind: &'static str,
    pub verdict: Verdict,
    pub reason: &'static str,
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// The condition is true.
    Holds,
    /// It is false, and nothing is wrong.
    Lacks,
    /// It is false, and an operator should look.
    Warns,
}

impl Finding {
    pub fn new(
        kind: &'static str,
        verdict: Verdict,
        reason: &'static str,
        message: impl AsRef<str>,
    ) -> Self {
        Self { kind, verdict, reason, message: clip(message.as_ref(), MAX_MESSAGE_BYTES) }
    }

    /// Whether it deserves an Event: its reason is new, or a changed spec still meets trouble.
    pub fn is_new(&self, old: &[Condition], generation: Option<i64>) -> bool {
        find(old, self.kind).is_none_or(|old| {
            old.reason != self.reason
                || (self.verdict == Verdict::Warns && old.observed_generation != generation)
        })
    }
}

pub(crate) fn find<'a>(conditions: &'a [Condition], kind: &str) -> Option<&'a Condition> {
    conditions.iter().find(|condition| condition.type_ == kind)
}

/// The conditions that replace `old`. Each keeps its time until it changes between true and false.
pub(crate) fn renew(
    old: &[Condition],
    findings: &[Finding],
    generation: Option<i64>,
) -> Vec<Condition> {
    let condition = |finding: &Finding| {
        let status = if finding.verdict == Verdict::Holds { "True" } else { "False" };
        let same = find(old, finding.kind).filter(|old| old.status == status);
        Condition {
            type_: finding.kind.to_owned(),
            status: status.to_owned(),
            reason: finding.reason.to_owned(),
            message: finding.message.clone(),
            observed_generation: generation,
            last_transition_time: same
                .map_or_else(|| Time(Timestamp::now()), |old| old.last_transition_time.clone()),
        }
    };
    findings.iter().map(condition).collect()
}

/// The text, or as much of its start as fits with an ellipsis.
pub(crate) fn clip(text: &str, max_bytes: usize) -> String {
    if text.len() <= max_bytes {
        return text.to_owned();
    }
    format!("{}…", &text[..text.floor_char_boundary(max_bytes - '…'.len_utf8())])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_condition_keeps_its_time_until_its_truth_changes() {
        let ready = |verdict, reason| [Finding::new("Ready", verdict, reason, "")];
        let mut old = renew(&[], &ready(Verdict::Lacks, "Adding"), Some(1));
        let long_ago = Time(Timestamp::UNIX_EPOCH);
        old[0].last_transition_time = long_ago.clone();

        assert_eq!(renew(&old, &ready(Verdict::Lacks, "Adding"), Some(1)), old);
        let refused = &renew(&old, &ready(Verdict::Warns, "Refused"), Some(2))[0];
        assert_eq!(refused.last_transition_time, long_ago);
        assert_eq!(refused.observed_generation, Some(2));
        let online = &renew(&old, &ready(Verdict::Holds, "Online"), Some(1))[0];
        assert_ne!(online.last_transition_time, long_ago);
    }

    #[test]
    fn trouble_is_new_once_for_each_spec() {
        let invalid = [Finding::new("Ready", Verdict::Warns, "Invalid", "")];
        assert!(invalid[0].is_new(&[], Some(1)));
        let old = renew(&[], &invalid, Some(1));
        assert!(!invalid[0].is_new(&old, Some(1)));
        assert!(invalid[0].is_new(&old, Some(2)));
    }

    #[test]
    fn long_text_is_cut_between_characters() {
        assert_eq!(clip("ééé", 6), "ééé");
        assert_eq!(clip("éééé", 6), "é…");
    }
}
