//! Reports panics, which Tokio would otherwise confine to their tasks.
//!
//! An agent whose assertion has failed must not go on writing. Drives and the NBD server spawn tasks
//! of their own, so only the process's panic hook sees every panic.

use std::sync::Once;

use parking_lot::Mutex;
use tokio::runtime::{Handle, Id};
use tokio::sync::oneshot;

static WATCHERS: Mutex<Vec<(Id, oneshot::Sender<String>)>> = Mutex::new(Vec::new());

/// Receives the location and the message of the next panic on the current runtime.
pub(crate) fn next_panic() -> oneshot::Receiver<String> {
    static INSTALL_HOOK: Once = Once::new();
    INSTALL_HOOK.call_once(|| {
        let print = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            let runtime = Handle::try_current().ok().map(|runtime| runtime.id());
            for (_, watcher) in WATCHERS.lock().extract_if(.., |(id, _)| Some(*id) == runtime) {
                let _ = watcher.send(panic.to_string().replace('\n', " "));
            }
            print(panic);
        }));
    });
    let ((watcher, panic), runtime) = (oneshot::channel(), Handle::current().id());
    let mut watchers = WATCHERS.lock();
    watchers.retain(|(_, watcher)| !watcher.is_closed());
    watchers.push((runtime, watcher));
    panic
}
