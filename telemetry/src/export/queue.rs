//! Holds ended spans until a thread of its own sends them in batches.
//!
//! Adding a span never waits: one that finds the queue full is dropped. Every span is counted, and
//! losses are logged at a bounded rate. The SDK's batch processor does not count, logs every
//! failure, and has no runtime for the transports.

use std::collections::VecDeque;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use opentelemetry::Context;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{Span, SpanData, SpanProcessor};
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;
use tokio::sync::Notify;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::ExportError;
use super::rejections::{self, Loss};
use super::settings::Batching;
use super::transport::Transport;

/// The longest that the last spans hold up a process's exit.
const EXIT_TIMEOUT: Duration = Duration::from_secs(2);

/// The least time between two warnings of lost spans.
const WARNING_INTERVAL: Duration = Duration::from_secs(300);

/// The queue. Clones share it.
#[derive(Debug, Clone)]
pub(super) struct Queue(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    batching: Batching,
    spans: Mutex<VecDeque<SpanData>>,
    has_one: Notify,
    has_batch: Notify,
    finishing: CancellationToken,
    /// Its sender is dropped when the thread has sent everything.
    finished: Mutex<Option<mpsc::Receiver<()>>>,
    outcomes: Family<[(&'static str, &'static str); 1], Counter>,
    /// The one counter of `outcomes` that traced threads touch.
    dropped: Counter,
}

impl Queue {
    /// Starts the thread. `transport` is called in its runtime.
    pub fn start(
        batching: Batching,
        transport: impl FnOnce() -> Result<Transport, ExportError>,
    ) -> Result<Self, ExportError> {
        let (sending, finished) = mpsc::channel();
        let outcomes = Family::<_, Counter>::default();
        let [exported, failed, dropped] = ["exported", "failed", "dropped"]
            .map(|outcome| outcomes.get_or_create(&[("outcome", outcome)]).clone());
        let shared = Arc::new(Shared {
            batching,
            spans: Mutex::default(),
            has_one: Notify::new(),
            has_batch: Notify::new(),
            finishing: CancellationToken::new(),
            finished: Mutex::new(Some(finished)),
            outcomes,
            dropped,
        });
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let made = {
            let _inside = runtime.enter();
            transport()
        };
        let transport = match made {
            Ok(transport) => transport,
            Err(error) => {
                // The caller may be in a runtime, where dropping another one panics.
                runtime.shutdown_background();
                return Err(error);
            }
        };
        let losses = Losses::default();
        let sender = Sender { shared: shared.clone(), transport, exported, failed, losses };
        thread::Builder::new().name("span-export".into()).spawn(move || {
            runtime.block_on(sender.run());
            drop(sending);
        })?;
        Ok(Self(shared))
    }

    pub fn register_metrics(&self, registry: &mut Registry) {
        let help = "Spans that were exported, failed to be, or were dropped from a full queue";
        registry.register("trace_spans", help, self.0.outcomes.clone());
    }

    /// Only the first call waits.
    pub fn finish(&self) {
        self.0.finishing.cancel();
        let Some(finished) = self.0.finished.lock().take() else { return };
        if finished.recv_timeout(EXIT_TIMEOUT) == Err(mpsc::RecvTimeoutError::Timeout) {
            tracing::warn!(
                "the last spans are lost: the collector took more than {EXIT_TIMEOUT:?}"
            );
        }
    }
}

impl SpanProcessor for Queue {
    fn on_start(&self, _: &mut Span, _: &Context) {}

    fn on_end(&self, span: SpanData) {
        let shared = &self.0;
        let mut spans = shared.spans.lock();
        if spans.len() >= shared.batching.queue_spans {
            drop(spans);
            shared.dropped.inc();
            return;
        }
        spans.push_back(span);
        let waiting = spans.len();
        drop(spans);
        if waiting == 1 {
            shared.has_one.notify_one();
        }
        if waiting == shared.batching.batch_spans {
            shared.has_batch.notify_one();
        }
    }

    fn force_flush(&self) -> OTelSdkResult {
        self.0.has_batch.notify_one();
        Ok(())
    }

    fn shutdown_with_timeout(&self, _: Duration) -> OTelSdkResult {
        self.finish();
        Ok(())
    }
}

struct Sender {
    shared: Arc<Shared>,
    transport: Transport,
    exported: Counter,
    failed: Counter,
    losses: Losses,
}

impl Sender {
    async fn run(mut self) {
        loop {
            self.shared.finishing.run_until_cancelled(self.batch_is_due()).await;
            let batch: Vec<_> = {
                let mut spans = self.shared.spans.lock();
                let count = spans.len().min(self.shared.batching.batch_spans);
                spans.drain(..count).collect()
            };
            if batch.is_empty() {
                return;
            }
            let count = batch.len() as u64;
            let failure = self.transport.send(batch).await.err();
            let loss = failure.clone().map(|cause| Loss { spans: count, cause });
            let loss = loss.or(rejections::take(count));
            let lost = loss.as_ref().map_or(0, |loss| loss.spans);
            self.failed.inc_by(lost);
            self.exported.inc_by(count - lost);
            let cause = loss.as_ref().map(|loss| loss.cause.as_str());
            self.losses.report(self.failed.get() + self.shared.dropped.get(), cause);
            // The batches behind it would only wait for the same collector.
            if failure.is_some() && self.shared.finishing.is_cancelled() {
                return;
            }
        }
    }

    /// Waits for a whole batch, or for the delay after the first span of one.
    async fn batch_is_due(&self) {
        let Shared { spans, has_one, has_batch, batching, .. } = &*self.shared;
        let at_least = async |count: usize, change: &Notify| {
            while spans.lock().len() < count {
                change.notified().await;
            }
        };
        at_least(1, has_one).await;
        let _ = timeout(batching.delay, at_least(batching.batch_spans, has_batch)).await;
    }
}

/// What the log has been told of lost spans.
#[derive(Default)]
struct Losses {
    reported: u64,
    warned_at: Option<Instant>,
    is_failing: bool,
}

impl Losses {
    fn report(&mut self, lost_in_all: u64, failure: Option<&str>) {
        let may_warn = self.warned_at.is_none_or(|time| time.elapsed() >= WARNING_INTERVAL);
        if lost_in_all > self.reported && may_warn {
            let spans = lost_in_all - self.reported;
            let cause = failure.unwrap_or("the collector was away, or slower than spans were made");
            tracing::warn!(spans, cause, "spans were not exported");
            let (warned_at, is_failing) = (Some(Instant::now()), failure.is_some());
            *self = Self { reported: lost_in_all, warned_at, is_failing };
        } else if self.is_failing && failure.is_none() {
            self.is_failing = false;
            tracing::info!("spans are exported again");
        }
    }
}
