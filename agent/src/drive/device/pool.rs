//! A few threads that carry out one drive's commands with blocking calls.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::thread::JoinHandle;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::file::DriveFile;
use super::real::perform;
use super::{Clock, Command, Completion};

/// Threads start as they are needed, up to this many.
const MAX_THREADS: usize = 16;

/// Dropping it waits for the commands that have started, so none outlives the drive's lock.
pub struct Pool {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
    uncollected: usize,
}

struct Shared {
    file: Arc<DriveFile>,
    clock: Clock,
    lists: Mutex<Lists>,
    work_arrived: Condvar,
}

#[derive(Default)]
struct Lists {
    waiting: VecDeque<Command>,
    done: Vec<Completion>,
    collector: Option<Waker>,
    stopping: bool,
}

impl Pool {
    pub fn new(file: Arc<DriveFile>, clock: Clock) -> io::Result<Self> {
        let shared = Shared { file, clock, lists: Mutex::default(), work_arrived: Condvar::new() };
        let mut pool = Self { shared: Arc::new(shared), threads: Vec::new(), uncollected: 0 };
        pool.add_thread()?;
        Ok(pool)
    }

    pub fn push(&mut self, command: Command) {
        self.shared.lists.lock().waiting.push_back(command);
        self.shared.work_arrived.notify_one();
        self.uncollected += 1;
        if self.threads.len() < self.uncollected.min(MAX_THREADS)
            && let Err(error) = self.add_thread()
        {
            tracing::debug!(%error, "cannot add a drive thread; the others will do its work");
        }
    }

    pub fn collect(&mut self, cx: &mut Context<'_>, done: &mut Vec<Completion>) {
        if self.uncollected > 0 {
            let mut lists = self.shared.lists.lock();
            self.uncollected -= lists.done.len();
            done.append(&mut lists.done);
            lists.collector = Some(cx.waker().clone());
        }
    }

    fn add_thread(&mut self) -> io::Result<()> {
        let shared = self.shared.clone();
        let thread = std::thread::Builder::new().name("ballast-drive".into());
        self.threads.push(thread.spawn(move || shared.serve())?);
        Ok(())
    }
}

impl Shared {
    fn serve(&self) {
        let mut lists = self.lists.lock();
        while !lists.stopping {
            let Some(mut command) = lists.waiting.pop_front() else {
                self.work_arrived.wait(&mut lists);
                continue;
            };
            let (result, ended) = MutexGuard::unlocked(&mut lists, || {
                (perform(&self.file, &mut command), self.clock.now())
            });
            lists.done.push(Completion { command, result, ended });
            if let Some(collector) = lists.collector.take() {
                MutexGuard::unlocked(&mut lists, || collector.wake());
                ballast_nbd::polling::interrupt();
            }
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.shared.lists.lock().stopping = true;
        self.shared.work_arrived.notify_all();
        // Waking a task of a runtime that has shut down drops it, and this pool, on the spot.
        let this_thread = std::thread::current().id();
        for thread in self.threads.drain(..).filter(|thread| thread.thread().id() != this_thread) {
            // A thread's panic has been reported already.
            let _ = thread.join();
        }
    }
}
