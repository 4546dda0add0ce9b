//! Turns the signals that ask a process to stop into a clean shutdown.

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// What stops a daemon.
pub const STOP: &[SignalKind] = &[SignalKind::interrupt(), SignalKind::terminate()];
/// What stops a command that must also clean up when its terminal closes.
pub const STOP_OR_HANGUP: &[SignalKind] = &[STOP[0], STOP[1], SignalKind::hangup()];

/// A token that is cancelled when the first of `kinds` arrives. Those signals no longer end the
/// process.
pub fn stop_on(kinds: &[SignalKind]) -> Result<CancellationToken> {
    let stop = CancellationToken::new();
    for &kind in kinds {
        let mut arrivals = signal(kind).context("cannot handle signals")?;
        let stop = stop.clone();
        tokio::spawn(async move {
            if arrivals.recv().await.is_some() {
                stop.cancel();
            }
        });
    }
    Ok(stop)
}
