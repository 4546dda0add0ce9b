//! What the daemons share: the checks of their settings, and how they start and stop.
//!
//! A setting comes from its flag, else its `BALLAST_*` variable, else the TOML file. A daemon
//! checks its settings before it creates anything, prints one line of JSON on standard output
//! once it listens, and stops cleanly on SIGINT and SIGTERM.

pub mod dashboard;
pub mod monitoring;

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use ballast_tls::LocalUsers;
use rustix::fs::Mode;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use tokio_util::sync::CancellationToken;
use tracing::level_filters::LevelFilter;

use crate::logging::{self, LogFormat};
use crate::{signals, typed_path};

/// Starts logging and returns the token that asks the daemon to stop.
pub fn begin(log_format: Option<LogFormat>) -> Result<CancellationToken> {
    begin_as(None, log_format)
}

/// The same, for a daemon that traces know as `instance`.
pub fn begin_as(
    instance: Option<String>,
    log_format: Option<LogFormat>,
) -> Result<CancellationToken> {
    logging::start_as(instance, log_format.unwrap_or_default(), LevelFilter::INFO)?;
    // The usual 1,024 descriptors would run out before the listeners' own limits are reached.
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
    signals::stop_on(signals::STOP)
}

/// Keeps the kernel from freeing memory for this process by writing to a file system. That file
/// system may be on a volume that the process serves, and each would wait for the other.
pub fn stay_out_of_writeback() {
    // It takes CAP_SYS_RESOURCE. Without that, the process runs as any other does.
    let _ = rustix::process::configure_io_flusher_behavior(true);
}

/// An agent's worker threads: one for each processor but the last, and at least one.
pub fn usual_workers() -> usize {
    std::thread::available_parallelism().map_or(1, |processors| (processors.get() - 1).max(1))
}

/// The value of a setting that a daemon cannot do without.
pub fn required<T>(value: Option<T>, flag: &str) -> Result<T> {
    value.with_context(|| {
        let variable = flag.to_uppercase().replace('-', "_");
        format!("--{flag} is missing; give the flag, set BALLAST_{variable}, or put `{flag}` in the --config file")
    })
}

/// An empty path would scatter the daemon's files over the working directory.
pub fn checked_data_dir(path: PathBuf) -> Result<PathBuf> {
    ensure!(!path.as_os_str().is_empty(), "--data-dir is empty");
    typed_path::check(&path).context("cannot use --data-dir")?;
    ensure!(!path.exists() || path.is_dir(), "--data-dir {} is not a directory", path.display());
    Ok(path)
}

/// The users whom a daemon deals with where it has no TLS.
pub fn local_users(insecure: Option<bool>) -> LocalUsers {
    if insecure == Some(true) { LocalUsers::Any } else { LocalUsers::OwnGroup }
}

/// Keeps other users out of every file that the process creates from now on.
pub fn create_private_files() {
    rustix::process::umask(Mode::RWXG | Mode::RWXO);
}

/// Refuses an address that other machines can reach, unless there is TLS or `--insecure`.
pub fn check_exposure(flag: &str, address: SocketAddr, may_expose: bool) -> Result<()> {
    let risk = match flag {
        "metrics-listen" => "read the daemon's metrics",
        "dashboard-listen" => "see the cluster's whole state",
        _ => "read, change and delete every volume",
    };
    ensure!(
        may_expose || address.ip().to_canonical().is_loopback(),
        "--{flag} {address} is beyond loopback and has no TLS: anyone who reaches it could \
         {risk}. Give --tls-dir, for which `ballast certs` makes certificates, or on a network \
         that you trust, --insecure"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_is_allowed_without_tls_or_insecure() {
        let allowed = |address: &str, may_expose| {
            check_exposure("listen", address.parse().unwrap(), may_expose).is_ok()
        };
        for address in ["127.0.0.1:1", "127.9.9.9:0", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
            assert!(allowed(address, false), "{address}");
        }
        for address in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1"] {
            assert!(!allowed(address, false), "{address}");
            assert!(allowed(address, true), "{address}");
        }
    }
}
