//! Answers of the API that all browsers share.
//!
//! A value is fetched only when someone reads it, by one task at a time, and not again until its
//! time to live (TTL) is over. That holds after a failure too, which leaves the last value to be shown as stale.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use crate::api::Failure;

/// How long after a fetch began its readers still wait for it.
const MAX_READER_WAIT: Duration = Duration::from_secs(2);
/// A value is stale once its fetch has taken this long.
const OVERDUE: Duration = Duration::from_secs(5);
/// A value that nobody has read for this long is stale until its next fetch ends.
const FORGOTTEN: Duration = Duration::from_secs(30);
const TTL_AFTER_FAILURE: Duration = Duration::from_secs(1);
/// Agents report once a second, so nothing changes faster.
pub const MIN_TTL: Duration = Duration::from_secs(1);
/// The most values that [`Caches`] holds.
const MAX_KEYS: usize = 512;

/// A value that can be cached.
pub trait Cacheable: Send + Sync + 'static {
    /// The time between its arrival and the next fetch.
    fn ttl(&self) -> Duration {
        MIN_TTL
    }
}

/// What a cache holds at one moment. With neither data nor failure, the first fetch is under way.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Reading<T> {
    pub data: Option<T>,
    /// How long ago the data arrived.
    pub age_seconds: f64,
    /// Newer data should have come by now.
    pub stale: bool,
    /// Why the latest fetch failed.
    pub failure: Option<Failure>,
}

impl<T> Reading<T> {
    /// The same reading with other data.
    pub fn with<U>(&self, data: Option<U>) -> Reading<U> {
        let (age_seconds, stale, failure) = (self.age_seconds, self.stale, self.failure.clone());
        Reading { data, age_seconds, stale, failure }
    }
}

struct Kept<T> {
    value: Option<(Arc<T>, Instant)>,
    failure: Option<Failure>,
    fetching_since: Option<Instant>,
    due: Instant,
}

/// One value. Clones share it.
pub struct Cache<T>(watch::Sender<Kept<T>>);

impl<T> Clone for Cache<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Default for Cache<T> {
    fn default() -> Self {
        let due = Instant::now();
        Self(watch::Sender::new(Kept { value: None, failure: None, fetching_since: None, due }))
    }
}

impl<T: Cacheable> Cache<T> {
    /// Starts `fetch` if it is due, waits briefly for whichever fetch runs, and returns what there is.
    pub async fn read(
        &self,
        fetch: impl Future<Output = Result<T, Failure>> + Send + 'static,
    ) -> Reading<Arc<T>> {
        let claimed = self.0.send_if_modified(|kept| {
            let is_due = kept.fetching_since.is_none() && kept.due <= Instant::now();
            if is_due {
                kept.fetching_since = Some(Instant::now());
            }
            is_due
        });
        if claimed {
            // In a task of its own, so that it outlives a browser that leaves.
            let cache = self.clone();
            tokio::spawn(async move { cache.keep(fetch.await) });
        }
        let fetching_since = self.0.borrow().fetching_since;
        if let Some(since) = fetching_since {
            let mut changes = self.0.subscribe();
            let ended = changes.wait_for(|kept| kept.fetching_since != Some(since));
            let _ = timeout_at(since + MAX_READER_WAIT, ended).await;
        }
        let kept = self.0.borrow();
        let is_overdue = kept.fetching_since.is_some_and(|since| since.elapsed() > OVERDUE)
            || kept.due.elapsed() > FORGOTTEN;
        Reading {
            data: kept.value.as_ref().map(|(value, _)| Arc::clone(value)),
            age_seconds: kept.value.as_ref().map_or(0.0, |(_, at)| at.elapsed().as_secs_f64()),
            stale: kept.failure.is_some() || is_overdue,
            failure: kept.failure.clone(),
        }
    }

    fn keep(&self, outcome: Result<T, Failure>) {
        self.0.send_modify(|kept| {
            let now = Instant::now();
            kept.fetching_since = None;
            kept.due = now + outcome.as_ref().map_or(TTL_AFTER_FAILURE, T::ttl);
            kept.failure = outcome.as_ref().err().cloned();
            match outcome {
                Ok(value) => kept.value = Some((Arc::new(value), now)),
                Err(Failure::Missing(_) | Failure::Refused(_)) => kept.value = None,
                Err(Failure::Unreachable(_) | Failure::Failed(_)) => {}
            }
        });
    }
}

/// A bounded number of values by key.
pub struct Caches<K, T>(Mutex<HashMap<K, Cache<T>>>);

impl<K, T> Default for Caches<K, T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Hash + Eq + Clone, T: Cacheable> Caches<K, T> {
    /// Reads the value of `key` as [`Cache::read`] does.
    pub async fn read(
        &self,
        key: K,
        fetch: impl Future<Output = Result<T, Failure>> + Send + 'static,
    ) -> Reading<Arc<T>> {
        let Some(cache) = self.find_room(key) else {
            let why = format!("the dashboard is waiting for {MAX_KEYS} other answers");
            let failure = Some(Failure::Failed(why));
            return Reading { data: None, age_seconds: 0.0, stale: true, failure };
        };
        cache.read(fetch).await
    }

    /// A value that is being fetched is never evicted, which bounds the fetches as well.
    fn find_room(&self, key: K) -> Option<Cache<T>> {
        let mut caches = self.0.lock();
        if caches.len() >= MAX_KEYS && !caches.contains_key(&key) {
            let idle = caches.iter().filter(|(_, cache)| cache.0.borrow().fetching_since.is_none());
            let oldest = idle.min_by_key(|(_, cache)| cache.0.borrow().due)?.0.clone();
            caches.remove(&oldest);
        }
        Some(caches.entry(key).or_default().clone())
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use futures::future::join_all;
    use tokio::time::sleep;

    use super::*;

    const TTL: Duration = Duration::from_secs(3);

    impl Cacheable for usize {
        fn ttl(&self) -> Duration {
            TTL
        }
    }

    #[tokio::test(start_paused = true)]
    async fn readers_share_one_fetch_until_it_has_expired() {
        let cache = Cache::<usize>::default();
        let readings = join_all((0..50).map(|reader| cache.read(ready(Ok(reader))))).await;
        assert!(readings.iter().all(|reading| reading.data == readings[0].data && !reading.stale));
        sleep(TTL / 2).await;
        assert_eq!(cache.read(ready(Ok(100))).await.data, readings[0].data);
        sleep(TTL).await;
        assert_eq!(cache.read(ready(Ok(101))).await.data, Some(Arc::new(101)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_failure_leaves_the_last_value_as_stale_unless_it_is_gone() {
        let cache = Cache::<usize>::default();
        cache.read(ready(Ok(1))).await;
        sleep(TTL).await;
        let silence = Failure::Unreachable("no leader".to_owned());
        let reading = cache.read(ready(Err(silence.clone()))).await;
        assert_eq!((reading.data, reading.failure), (Some(Arc::new(1)), Some(silence)));
        assert!(reading.stale && reading.age_seconds >= TTL.as_secs_f64());
        assert!(cache.read(ready(Ok(2))).await.stale, "a failure has a TTL too");

        sleep(TTL_AFTER_FAILURE).await;
        assert_eq!(cache.read(ready(Err(Failure::Missing(String::new())))).await.data, None);
        sleep(TTL_AFTER_FAILURE).await;
        assert!(!cache.read(ready(Ok(3))).await.stale);
    }

    #[tokio::test(start_paused = true)]
    async fn a_fetch_that_hangs_holds_up_no_reader_and_makes_the_value_stale() {
        let cache = Cache::<usize>::default();
        cache.read(ready(Ok(1))).await;
        sleep(TTL).await;
        assert!(!cache.read(pending()).await.stale);
        sleep(OVERDUE).await;
        let reading = cache.read(ready(Ok(2))).await;
        assert_eq!((reading.data, reading.stale), (Some(Arc::new(1)), true));
    }

    #[tokio::test(start_paused = true)]
    async fn a_value_from_long_ago_is_never_shown_as_fresh() {
        let cache = Cache::<usize>::default();
        cache.read(ready(Ok(1))).await;
        sleep(TTL + FORGOTTEN).await;
        assert!(cache.read(pending()).await.stale);
    }

    #[tokio::test(start_paused = true)]
    async fn keys_and_their_fetches_are_bounded() {
        let caches = Caches::<usize, usize>::default();
        for key in 0..2 * MAX_KEYS {
            assert_eq!(caches.read(key, ready(Ok(key))).await.data, Some(Arc::new(key)));
        }
        let hung = join_all((0..=MAX_KEYS).map(|key| caches.read(9_000 + key, pending()))).await;
        assert_eq!(hung.iter().filter(|reading| reading.failure.is_some()).count(), 1);
        assert_eq!(caches.0.lock().len(), MAX_KEYS);
    }
}
