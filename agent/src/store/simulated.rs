//! A store on a simulated file, which commits on the caller's runtime.

use std::future::Future;

use redb::{Database, StorageBackend};

use super::{Opened, Store, migration, tables};
use crate::drive::Journal;

impl Store {
    /// `pause` is awaited before and after each commit. `None` if the file fails.
    pub fn simulated<F: Future<Output = ()> + Send>(
        [file, log]: [impl StorageBackend; 2],
        journal: Journal,
        pause: impl Fn() -> F + Send + 'static,
    ) -> Option<Self> {
        let database = Database::builder().create_with_backend(file).ok()?;
        let opened = Opened::new(database, log).ok()?;
        let (store, mut committer) = Self::new(opened, journal, "simulated".into(), None);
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

    /// Makes a closed store one of format 1.
    pub fn rewrite_in_format_1([file, log]: [impl StorageBackend; 2]) {
        let database = Database::builder().create_with_backend(file).unwrap();
        let Opened { database, log, commits, .. } = Opened::new(database, log).unwrap();
        tables::commit(&database, &log.logged(), commits, std::iter::empty()).unwrap();
        let transaction = database.begin_write().unwrap();
        transaction.delete_table(tables::DRIVE_MARKS).unwrap();
        let mut meta = transaction.open_table(tables::META).unwrap();
        meta.insert("format", &b"1"[..]).unwrap();
        meta.remove("history").unwrap();
        drop(meta);
        let old_names = migration::RENAMED_KEYS.map(|(old, new)| (new, old));
        migration::rename_keys(&transaction, &old_names).unwrap();
        transaction.commit().unwrap();
    }
}
