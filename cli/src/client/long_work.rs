//! Waits for calls that make an agent read or erase a whole drive, which outlasts any timeout.

use std::time::Duration;

use anyhow::Result;
use tokio::time::{Instant, sleep};
use tonic::transport::Channel;
use tonic::{Response, Status};
use tonic_types::StatusExt;

use super::Client;
use crate::output::remark;

/// The controller logs each repeat, so the pause is this part of the time so far, up to a limit.
const PAUSE_DIVISOR: u32 = 20;
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

impl Client {
    /// Repeats a call for as long as it answers `IN_PROGRESS`, and shows each change of progress.
    pub(super) async fn until_done<T>(
        &self,
        rpc: impl AsyncFn(Channel) -> Result<Response<T>, Status>,
    ) -> Result<T> {
        let (began, mut shown) = (Instant::now(), String::new());
        let attempt = async |channel| match rpc(channel).await {
            Err(status) if is_in_progress(&status) => Ok(Response::new(Err(status))),
            answer => Ok(answer?.map(Ok)),
        };
        loop {
            match self.controllers.call(&attempt).await? {
                Ok(result) => return Ok(result),
                Err(progress) if progress.message() == shown => {}
                Err(progress) => {
                    shown = progress.message().to_owned();
                    remark(&shown);
                }
            }
            sleep(LONGEST_PAUSE.min(began.elapsed() / PAUSE_DIVISOR)).await;
        }
    }
}

fn is_in_progress(status: &Status) -> bool {
    status.get_details_error_info().is_some_and(|info| info.reason == "IN_PROGRESS")
}
