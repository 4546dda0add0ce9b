//! A second record of how many commits the store has made.
//!
//! When redb finds its latest commit damaged, it takes that for a crash and quietly goes back to
//! the one before. An agent that served the older page map would free slots that hold data.
//! The counter is written after each commit, so it is never ahead of a sound store. It is not
//! flushed: after power loss it may be behind or unreadable, and then it proves nothing.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

pub(super) const FILE_NAME: &str = "agent.commits";

pub(super) struct CommitCounter(File);

impl CommitCounter {
    pub fn open(data_dir: &Path) -> io::Result<Self> {
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(false);
        options.open(data_dir.join(FILE_NAME)).map(Self)
    }

    /// The store has made at least this many commits.
    pub fn commits(&self) -> u64 {
        let mut words = [[0; 8]; 2];
        let read = self.0.read_exact_at(words.as_flattened_mut(), 0);
        let [count, complement] = words.map(u64::from_le_bytes);
        if read.is_ok() && count == !complement { count } else { 0 }
    }

    /// A failure leaves the counter behind, which is safe.
    pub fn note(&self, commits: u64) {
        let _ = self.0.write_all_at([commits, !commits].map(u64::to_le_bytes).as_flattened(), 0);
    }

    /// For a store that is about to be created.
    pub fn forget(&self) -> io::Result<()> {
        self.0.set_len(0)?;
        self.0.sync_all()
    }
}
