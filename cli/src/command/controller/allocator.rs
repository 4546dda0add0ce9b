//! Sets glibc's allocator up for a controller.
//!
//! By default each thread has a pool of its own, which stays as large as the largest snapshot or
//! plan that the thread ever held. One pool for all threads saves a quarter of a large controller's
//! memory, and huge pages a tenth of its time. glibc takes these settings only from the environment
//! that a program starts with.

use std::env;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result};

const TUNABLES: &str = "GLIBC_TUNABLES";
/// Any that the process was given follow these, and so override them.
const SETTINGS: &str = "glibc.malloc.arena_max=1:glibc.malloc.hugetlb=1";

/// Leaves the allocator as it is. The second start has it too.
const KEEP: &str = "BALLAST_KEEP_ALLOCATOR";

/// Starts this process over with the settings. It keeps its ID and its arguments.
pub fn start_over_tuned() -> Result<()> {
    let mut words = env::args_os();
    let (Ok(program), Some(name)) = (env::current_exe(), words.next()) else { return Ok(()) };
    // Under `ld.so ballast`, the program is the loader, and its own arguments are gone.
    let is_loader = program.file_name().is_some_and(|it| it.as_encoded_bytes().starts_with(b"ld-"));
    if !cfg!(target_env = "gnu") || is_loader || env::var_os(KEEP).is_some() {
        return Ok(());
    }
    let mut settings = OsString::from(SETTINGS);
    settings.extend(env::var_os(TUNABLES).into_iter().flat_map(|given| [":".into(), given]));
    let mut command = Command::new(&program);
    // A failure leaves SIGPIPE deadly, so the process cannot go on as it is.
    Err(command.arg0(name).args(words).env(TUNABLES, settings).env(KEEP, "1").exec()).with_context(
        || format!("cannot start {} again with a tuned allocator; set {KEEP}=1", program.display()),
    )
}
