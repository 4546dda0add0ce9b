//! Sends requests in an open loop: each when it is due, whether or not earlier ones have returned.
//!
//! A response is measured from when its request was due. If the volume falls so far behind that the
//! bound on requests in flight holds some back, that wait is in the figures too.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ballast_nbd::client::{Client as Connection, ClientError};
use ballast_sim::trace::Reader;
use hdrhistogram::Histogram;
use indicatif::ProgressBar;
use parking_lot::Mutex;
use rand::Rng;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use super::footprint::Layout;
use crate::output::milliseconds;
use crate::trace_files::bar;
use crate::view::trace::Measured;

/// The most requests in flight. A long one counts once for each `BYTES_PER_PERMIT`.
const MAX_IN_FLIGHT: u32 = 1024;
const BYTES_PER_PERMIT: u32 = 256 << 10;

/// The most that one NBD request carries. A longer request is sent in pieces, one after another.
const MAX_PIECE_BYTES: u32 = 32 << 20;

/// How often a pause in the trace is broken to redraw the bar and to notice a failure.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

struct Shared {
    /// What writes write: random, so that no layer below can skip or compress it.
    filler: Vec<u8>,
    answers: Mutex<Answers>,
}

struct Answers {
    microseconds: Histogram<u64>,
    summed: Duration,
    summed_lag: Duration,
    bytes: u64,
    failure: Option<anyhow::Error>,
}

/// Replays a trace and waits for its last answer. The first request that fails ends it.
///
/// It blocks, since a thread sleeps to within microseconds and the runtime's timers only to a
/// millisecond, which is several times an SSD's response.
pub fn all(
    reader: Reader,
    layout: &Layout,
    speed: f64,
    connections: &[Connection],
) -> Result<Measured> {
    let runtime = Handle::current();
    let shared = Arc::new(Shared::new(layout)?);
    let room = Arc::new(Semaphore::new(MAX_IN_FLIGHT as usize));
    let length = layout.duration.div_f64(speed).as_millis() as u64;
    let bar = bar(length, "Replaying {bar:30.cyan} {percent}%, {eta} left  {wide_msg}")?;
    let start = Instant::now();
    let mut next_look = start;
    for (request, connection) in reader.zip(connections.iter().cycle()) {
        let request = request?;
        let range = layout.locate(&request).context("the trace changed during the replay")?;
        let due = start + request.time.div_f64(speed);
        loop {
            let now = Instant::now();
            if now >= next_look {
                shared.look(&bar, now.min(due) - start)?;
                next_look = now + LOOK_INTERVAL;
            } else if now < due {
                std::thread::sleep(due.min(next_look) - now);
            } else {
                break;
            }
        }
        let permits = request.bytes.min(MAX_PIECE_BYTES).div_ceil(BYTES_PER_PERMIT);
        let permit = runtime.block_on(room.clone().acquire_many_owned(permits))?;
        let (shared, connection) = (shared.clone(), connection.clone());
        runtime.spawn(async move {
            shared.send(&connection, range, request.write, due).await;
            drop(permit);
        });
    }
    drop(runtime.block_on(room.acquire_many(MAX_IN_FLIGHT))?);
    shared.look(&bar, start.elapsed())?;
    Ok(shared.answers.lock().measured(start.elapsed()))
}

impl Shared {
    fn new(layout: &Layout) -> Result<Self> {
        let mut filler = vec![0; layout.longest_write_bytes.min(MAX_PIECE_BYTES) as usize];
        rand::rng().fill_bytes(&mut filler);
        let answers = Answers {
            microseconds: Histogram::new(3)?,
            summed: Duration::ZERO,
            summed_lag: Duration::ZERO,
            bytes: 0,
            failure: None,
        };
        Ok(Self { filler, answers: Mutex::new(answers) })
    }

    async fn send(&self, connection: &Connection, range: Range<u64>, write: bool, due: Instant) {
        let lag = due.elapsed();
        let outcome = self.transfer(connection, range.clone(), write).await;
        let response = due.elapsed();
        let mut answers = self.answers.lock();
        if let Err(error) = outcome {
            let (kind, done) = (if write { "write" } else { "read" }, answers.microseconds.len());
            let what = format!("a {kind} at byte {} failed, after {done} requests", range.start);
            answers.failure.get_or_insert(anyhow::Error::new(error).context(what));
            return;
        }
        answers.microseconds += response.as_micros() as u64;
        answers.summed += response;
        answers.summed_lag += lag;
        answers.bytes += range.end - range.start;
    }

    async fn transfer(
        &self,
        connection: &Connection,
        range: Range<u64>,
        write: bool,
    ) -> Result<(), ClientError> {
        for start in range.clone().step_by(MAX_PIECE_BYTES as usize) {
            let len = (range.end - start).min(MAX_PIECE_BYTES.into()) as u32;
            if write {
                connection.write(start, &self.filler[..len as usize]).await?;
            } else {
                connection.read(start, len).await?;
            }
        }
        Ok(())
    }

    /// Shows how far the replay has come, and returns the failure if there is one.
    fn look(&self, bar: &ProgressBar, reached: Duration) -> Result<()> {
        let (failure, mean_ms) = {
            let mut answers = self.answers.lock();
            (answers.failure.take(), answers.mean_ms(answers.summed))
        };
        bar.set_position(reached.as_millis() as u64);
        bar.set_message(format!("mean {}", milliseconds(mean_ms)));
        failure.map_or(Ok(()), Err)
    }
}

impl Answers {
    fn mean_ms(&self, summed: Duration) -> f64 {
        (summed.as_micros() as f64 / self.microseconds.len().max(1) as f64).round() / 1e3
    }

    fn measured(&self, elapsed: Duration) -> Measured {
        let quantile_ms = |quantile| self.microseconds.value_at_quantile(quantile) as f64 / 1e3;
        Measured {
            requests: self.microseconds.len(),
            bytes: self.bytes,
            duration_seconds: elapsed.as_secs_f64(),
            mean_ms: self.mean_ms(self.summed),
            p50_ms: quantile_ms(0.5),
            p99_ms: quantile_ms(0.99),
            max_ms: quantile_ms(1.0),
            mean_lag_ms: self.mean_ms(self.summed_lag),
        }
    }
}
