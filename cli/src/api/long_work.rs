//! Waits for calls that make an agent read or erase a whole drive, which outlasts any timeout.

use std::time::Duration;

use anyhow::Result;
use ballast_client::Error;
use tokio::time::{Instant, sleep};

use crate::output::remark;

/// The controller logs each repeat, so the pause is this part of the time so far, up to a limit.
const PAUSE_DIVISOR: u32 = 20;
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// Repeats a call for as long as it answers `IN_PROGRESS`, and shows each change of progress.
pub async fn until_done<T, F: Future<Output = Result<T, Error>>>(
    call: impl Fn() -> F,
) -> Result<T> {
    let (began, mut shown) = (Instant::now(), String::new());
    loop {
        let progress = match call().await {
            Err(error) if error.is_in_progress() => error.to_string(),
            outcome => return Ok(outcome?),
        };
        if progress != shown {
            remark(&progress);
            shown = progress;
        }
        sleep(LONGEST_PAUSE.min(began.elapsed() / PAUSE_DIVISOR)).await;
    }
}
