//! Follows a set of TLS files as they are replaced. Every set in Ballast is followed this way.
//!
//! New files are taken once two readings agree and they are usable together. Until then the old
//! ones stay in use, with one warning for each new problem.

use std::path::Path;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use crate::files::{Contents, CredentialsError};

/// How often the files are read again. Reading by path follows a swapped symbolic link, which
/// watching a file would miss.
const REREAD_INTERVAL: Duration = Duration::from_millis(500);

/// A set of files, and what is made from them.
pub(crate) trait Rotating: Send + Sync + 'static {
    /// The file that stands for the set in the log.
    fn name(&self) -> &Path;

    fn read(&self) -> Result<Contents, CredentialsError>;

    /// Checks new contents, and uses them from now on if they pass.
    fn rotate(&self, contents: &Contents) -> Result<(), CredentialsError>;
}

/// Follows the files for as long as anyone holds the set.
pub(crate) fn follow(set: &Arc<impl Rotating>, in_use: Contents) -> Result<(), CredentialsError> {
    let watched = Arc::downgrade(set);
    let spawned =
        thread::Builder::new().name("tls-files".into()).spawn(move || watch(&watched, in_use));
    spawned.map(drop).map_err(|error| CredentialsError::new(set.name(), error))
}

fn watch(set: &Weak<impl Rotating>, mut in_use: Contents) {
    let (mut last_reading, mut last_warning) = (None, None);
    loop {
        thread::sleep(REREAD_INTERVAL);
        let Some(set) = set.upgrade() else { return };
        let reading = set.read();
        if reading.as_ref() == Ok(&in_use) {
            (last_reading, last_warning) = (None, None);
        } else if last_reading.as_ref() != Some(&reading) {
            // Someone may still be writing, or the reading may straddle a swap.
            last_reading = Some(reading);
        } else {
            // Refused files are tried again, since a certificate can become valid with time.
            match reading.and_then(|contents| set.rotate(&contents).map(|()| contents)) {
                Ok(contents) => {
                    in_use = contents;
                    tracing::info!(file = %set.name().display(), "loaded new TLS files");
                }
                Err(error) if last_warning.as_ref() != Some(&error) => {
                    tracing::warn!(%error, "keeping the old TLS files");
                    last_warning = Some(error);
                }
                Err(_) => {}
            }
        }
    }
}
