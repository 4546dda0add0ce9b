//! Waiting for a condition, with one deadline that a busy machine can meet.

use std::fmt::Debug;
use std::sync::LazyLock;
use std::thread::sleep;
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Runtime};

use crate::Output;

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

/// Runs a program again and again until it succeeds.
#[track_caller]
pub fn eventually_succeeds(what: &str, mut run: impl FnMut() -> Output) -> Output {
    eventually(what, || {
        let output = run();
        if output.status.success() { Ok(output) } else { Err(output) }
    })
}

/// A runtime with one worker. Dropping it ends its tasks and closes their connections.
pub fn runtime() -> Runtime {
    Builder::new_multi_thread().worker_threads(1).enable_all().build().expect("a runtime")
}

/// Runs a future on a runtime that lasts as long as the test.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(runtime);
    RUNTIME.block_on(future)
}
