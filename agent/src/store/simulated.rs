//! A store on a simulated file, which commits on the caller's runtime.

use std::future::Future;

use redb::{Database, StorageBackend};

use super::{Store, tables};

impl Store {
    /// `pause` is awaited before and after each commit. `None` if the file fails.
    pub fn simulated<F: Future<Output = ()> + Send>(
        file: impl StorageBackend,
        pause: impl Fn() -> F + Send + 'static,
    ) -> Option<Self> {
        let database = Database::builder().create_with_backend(file).ok()?;
        tables::prepare(&database).ok()?;
        let (store, mut committer) = Self::new(database, "simulated".into());
        tokio::spawn(async move {
            while let Some(first) = committer.queue.recv().await {
                pause().await;
                let Some(durable) = committer.commit_group(first) else { return };
                pause().await;
                durable.announce();
            }
        });
        Some(store)
    }
}
