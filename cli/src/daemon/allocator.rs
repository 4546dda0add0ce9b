//! Sets glibc's allocator up for a controller.
//!
//! By default each thread has a pool of its own, which stays as large as the largest snapshot or
//! plan that the thread ever held. One pool for all threads saves a quarter of a large controller's
//! memory, and huge pages a tenth of its time. glibc takes these settings only from the environment
//! that a program starts with.

use std::os::unix::process::CommandExt;
use std::process::Command;

const VARIABLE: &str = "GLIBC_TUNABLES";
const SETTINGS: &str = "glibc.malloc.arena_max=1:glibc.malloc.hugetlb=1";

/// Ends the starting over where glibc hides [`VARIABLE`], as it does from a program with file
/// capabilities.
const HAS_TRIED: &str = "BALLAST_ALLOCATOR_TRIED";

/// Starts this process over with the settings, unless it was given some. It keeps its ID and its
/// arguments. If that fails, it goes on as it is.
pub fn start_over_tuned() {
    let is_set = |variable| std::env::var_os(variable).is_some();
    if !cfg!(target_env = "gnu") || is_set(VARIABLE) || is_set(HAS_TRIED) {
        return;
    }
    let mut words = std::env::args_os();
    if let (Ok(program), Some(name)) = (std::env::current_exe(), words.next()) {
        let variables = [(VARIABLE, SETTINGS), (HAS_TRIED, "1")];
        let _ = Command::new(program).arg0(name).args(words).envs(variables).exec();
    }
}
