//! Faults that need an operator. Each is logged once, and shown for as long as it recurs.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

const MAX_PROBLEMS: usize = 100;
const SHOWN_FOR: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Problems(BTreeMap<String, Instant>);

impl Problems {
    pub fn note(&mut self, problem: &str) {
        self.0.retain(|_, seen| seen.elapsed() < SHOWN_FOR);
        if let Some(seen) = self.0.get_mut(problem) {
            *seen = Instant::now();
        } else if self.0.len() < MAX_PROBLEMS {
            tracing::error!("{problem}");
            self.0.insert(problem.to_owned(), Instant::now());
        }
    }

    pub fn current(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter(|(_, seen)| seen.elapsed() < SHOWN_FOR).map(|(text, _)| text.as_str())
    }
}
