//! Waiting for a condition, with one deadline that a busy machine can meet.

use std::fmt::Debug;
use std::thread::sleep;
use std::time::{Duration, Instant};

/// The longest that a test waits for any one thing.
pub(crate) const WAIT_TIMEOUT: Duration = Duration::from_secs(90);

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Tries until `attempt` succeeds. Its error says what it saw, for the message if time runs out.
#[track_caller]
pub fn eventually<T, E: Debug>(what: &str, mut attempt: impl FnMut() -> Result<T, E>) -> T {
    let (start, mut pause) = (Instant::now(), FIRST_PAUSE);
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(seen) => assert!(start.elapsed() < WAIT_TIMEOUT, "gave up on {what}; saw {seen:?}"),
        }
        sleep(pause);
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

/// Waits until `observe` gives `expected`.
#[track_caller]
pub fn eventually_eq<T: PartialEq<U> + Debug, U: Debug>(
    what: &str,
    mut observe: impl FnMut() -> T,
    expected: U,
) {
    eventually(&format!("{what} being {expected:?}"), || {
        let seen = observe();
        if seen == expected { Ok(()) } else { Err(seen) }
    });
}
