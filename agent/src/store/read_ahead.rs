//! Brings the store's file into the kernel's cache at the speed of sequential reads.
//!
//! A start visits every block of the store in the order of its keys, which is no order on the disk.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::mpsc::{self, TryRecvError};
use std::thread;

const READ_BYTES: usize = 64 << 10;

/// Reads the file from its start for as long as `work` runs. A failure only makes `work` slower.
pub(super) fn while_reading_ahead<T>(path: &Path, work: impl FnOnce() -> T) -> T {
    thread::scope(|scope| {
        let (_working, ended) = mpsc::channel::<()>();
        let read = move || {
            // redb's locks belong to its own open file, so closing this one leaves them in place.
            let Ok(mut file) = File::open(path) else { return };
            let mut buffer = vec![0; READ_BYTES];
            while ended.try_recv() == Err(TryRecvError::Empty)
                && file.read(&mut buffer).is_ok_and(|bytes| bytes > 0)
            {}
        };
        let _ = thread::Builder::new().name("ballast-ahead".into()).spawn_scoped(scope, read);
        work()
    })
}
