//! Reads the whole of a path that may be formatted only if it is blank. That can take hours, so it
//! runs beside other changes of drives, and a repeat of the request collects the result.
//!
//! The path stays locked meanwhile. A search that nobody asks about any more is given up.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use ballast_model::name::Name;
use tokio::sync::oneshot;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Refusal;
use crate::drive::{AddError, DriveSpec, Formatting, Unformatted};

/// Longer than the longest pause between the repeats of a BallastDrive's request.
const ABANDONED_AFTER: Duration = Duration::from_secs(180);

/// The searches, by the name of the drive that is being added.
#[derive(Default)]
pub(super) struct Searches(HashMap<Name, Search>);

/// Dropping this stops the search and unlocks the path.
struct Search {
    spec: DriveSpec,
    percent: Arc<AtomicU64>,
    outcome: oneshot::Receiver<Result<Unformatted, AddError>>,
    ended: CancellationToken,
    asked: Instant,
}

impl Searches {
    /// Starts to search the path of `spec`, and returns the refusal that says so.
    pub fn begin(&mut self, spec: DriveSpec, path: Unformatted) -> Refusal {
        let (percent, ended) = (Arc::new(AtomicU64::new(0)), CancellationToken::new());
        let ((done, outcome), progress) = (oneshot::channel(), Arc::downgrade(&percent));
        let end = ended.clone().drop_guard();
        tokio::task::spawn_blocking(move || {
            let _end = end;
            let note = |searched_bytes: u64, size_bytes: u64| {
                let percent = searched_bytes / size_bytes.div_ceil(100).max(1);
                progress.upgrade().map(|shown| shown.store(percent, Ordering::Relaxed)).is_some()
            };
            let _ = done.send(path.require_blank(note));
        });
        let search = Search { spec, percent, outcome, ended, asked: Instant::now() };
        let refusal = search.unfinished();
        self.0.insert(search.spec.name.clone(), search);
        refusal
    }

    /// The path, if an earlier request began a search that has found it blank. A request for
    /// anything else under the same name ends that search.
    pub fn collect(
        &mut self,
        spec: &DriveSpec,
        formatting: Formatting,
    ) -> Result<Option<Unformatted>, Refusal> {
        let is_same = |search: &Search| search.spec == *spec && formatting == Formatting::IfBlank;
        let Some(mut search) = self.0.remove(&spec.name).filter(is_same) else { return Ok(None) };
        match search.outcome.try_recv() {
            Ok(outcome) => Ok(Some(outcome?)),
            Err(oneshot::error::TryRecvError::Closed) => Err(Refusal::Stopping),
            Err(oneshot::error::TryRecvError::Empty) => {
                let refusal = search.unfinished();
                self.0.insert(spec.name.clone(), Search { asked: Instant::now(), ..search });
                Err(refusal)
            }
        }
    }

    pub fn drop_abandoned(&mut self) {
        self.0.retain(|_, search| search.asked.elapsed() < ABANDONED_AFTER);
    }
}

impl Search {
    fn unfinished(&self) -> Refusal {
        Refusal::Searching {
            path: self.spec.path.clone(),
            percent: self.percent.load(Ordering::Relaxed),
            ended: self.ended.clone(),
        }
    }
}
