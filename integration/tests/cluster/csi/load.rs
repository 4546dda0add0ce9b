//! Writers that check what they read, past the page cache, on a mounted volume or a raw device.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use ballast_integration::{assert_same, eventually, noise};
use rustix::fs::OFlags;

const WRITERS: usize = 3;
const BLOCKS_EACH: usize = 16;
const BLOCK_BYTES: usize = 16 << 10;
const SYNC_EVERY: usize = 4;
const PAUSE: Duration = Duration::from_millis(10);

#[repr(align(4096))]
struct Aligned([u8; BLOCK_BYTES]);

/// A raw device, or a file of a mounted volume, in blocks that go straight to the device.
pub struct Blocks(pub File);

impl Blocks {
    pub fn open(volume: &Path, file: &str) -> io::Result<Self> {
        let path = if volume.is_dir() { volume.join(file) } else { volume.to_owned() };
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(false);
        options.custom_flags(OFlags::DIRECT.bits() as i32).open(path).map(Self)
    }

    pub fn write(&self, block: usize, version: usize) -> io::Result<()> {
        let mut data = Aligned([0; BLOCK_BYTES]);
        data.0.copy_from_slice(&noise((block, version), BLOCK_BYTES));
        self.0.write_all_at(&data.0, (block * BLOCK_BYTES) as u64)
    }

    #[track_caller]
    pub fn assert_holds(&self, block: usize, version: usize) {
        let (mut data, offset) = (Aligned([0; BLOCK_BYTES]), block * BLOCK_BYTES);
        self.0.read_exact_at(&mut data.0, offset as u64).expect("a read");
        assert_same(offset, &data.0, &noise((block, version), BLOCK_BYTES));
    }

    /// The block that ends at `bytes`.
    pub fn last_of(bytes: i64) -> usize {
        bytes as usize / BLOCK_BYTES - 1
    }
}

fn block(writer: usize, round: usize) -> usize {
    round % BLOCKS_EACH * WRITERS + writer
}

fn write(volume: &Path, writer: usize, rounds: &AtomicUsize, stop: &AtomicBool) {
    let blocks = Blocks::open(volume, &format!("data{writer}")).expect("a file");
    for round in (0..).take_while(|_| !stop.load(Ordering::Relaxed)) {
        if let Some(earlier) = usize::checked_sub(round, BLOCKS_EACH) {
            blocks.assert_holds(block(writer, earlier), earlier);
        }
        blocks.write(block(writer, round), round).expect("a write");
        if round % SYNC_EVERY == 0 {
            if volume.is_dir() {
                // This keeps the journal busy.
                let new = volume.join(format!("new{writer}"));
                fs::write(&new, round.to_string()).expect("a new file");
                fs::rename(new, volume.join(format!("round{writer}"))).expect("a rename");
            }
            blocks.0.sync_all().expect("a flush");
        }
        rounds.store(round + 1, Ordering::Relaxed);
        thread::sleep(PAUSE);
    }
}

/// Any error or wrong byte fails the test.
pub struct Load {
    volume: PathBuf,
    writers: Vec<(JoinHandle<()>, Arc<AtomicUsize>)>,
    stop: Arc<AtomicBool>,
}

/// How many rounds each writer made, which says what its blocks hold.
pub struct Written(Vec<usize>);

impl Load {
    pub fn start(volume: PathBuf) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let start = |writer| {
            let rounds = Arc::new(AtomicUsize::new(0));
            let (volume, shared, stop) = (volume.clone(), Arc::clone(&rounds), Arc::clone(&stop));
            (thread::spawn(move || write(&volume, writer, &shared, &stop)), rounds)
        };
        Self { writers: (0..WRITERS).map(start).collect(), volume, stop }
    }

    /// Waits until every writer has written and flushed again.
    #[track_caller]
    pub fn advance(&self) {
        for (thread, rounds) in &self.writers {
            let goal = rounds.load(Ordering::Relaxed) + SYNC_EVERY + 1;
            eventually(&format!("more I/O on {}", self.volume.display()), || {
                assert!(!thread.is_finished(), "a writer failed");
                Some(rounds.load(Ordering::Relaxed)).filter(|&done| done >= goal).ok_or(goal)
            });
        }
    }

    #[track_caller]
    pub fn finish(self) -> Written {
        self.advance();
        self.stop.store(true, Ordering::Relaxed);
        let finish = |(thread, rounds): (JoinHandle<()>, Arc<AtomicUsize>)| {
            thread.join().expect("a writer that saw no error");
            rounds.load(Ordering::Relaxed)
        };
        Written(self.writers.into_iter().map(finish).collect())
    }
}

impl Written {
    #[track_caller]
    pub fn assert_in(&self, volume: &Path) {
        for (writer, &rounds) in self.0.iter().enumerate() {
            let blocks = Blocks::open(volume, &format!("data{writer}")).expect("a file");
            for round in rounds.saturating_sub(BLOCKS_EACH)..rounds {
                blocks.assert_holds(block(writer, round), round);
            }
            if volume.is_dir() {
                let last = fs::read_to_string(volume.join(format!("round{writer}")));
                assert_eq!(
                    last.expect("a file"),
                    ((rounds - 1) / SYNC_EVERY * SYNC_EVERY).to_string()
                );
            }
        }
    }
}
