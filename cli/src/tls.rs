//! The flags that say where a command's or a daemon's certificates are.

use std::path::PathBuf;

use anyhow::{Context, Result};
use ballast_tls::{Credentials, Files};

/// Where the certificate, its key and the trusted CAs are.
#[derive(Debug, Clone, clap::Args)]
pub struct Flags {
    /// A directory with tls.crt, tls.key and ca.crt. With it, every TCP connection is mutual TLS
    #[arg(long, global = true, env = "BALLAST_TLS_DIR", value_name = "DIR")]
    pub tls_dir: Option<PathBuf>,

    /// The certificate, if not tls.crt in --tls-dir
    // The help would show the variable, where someone may have put PEM text in place of a path.
    #[arg(long, global = true, env = "BALLAST_TLS_CERT", value_name = "FILE")]
    #[arg(hide_env_values = true)]
    pub tls_cert: Option<PathBuf>,

    /// Its key, if not tls.key in --tls-dir
    #[arg(long, global = true, env = "BALLAST_TLS_KEY", value_name = "FILE")]
    #[arg(hide_env_values = true)]
    pub tls_key: Option<PathBuf>,

    /// The CAs to trust, if not ca.crt in --tls-dir
    #[arg(long, global = true, env = "BALLAST_TLS_CA", value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
}

impl Flags {
    /// `None` if no flag is given.
    pub fn load(self) -> Result<Option<Credentials>> {
        let files = files("tls", self.tls_dir, [self.tls_cert, self.tls_key, self.tls_ca])?;
        Ok(files.map(Credentials::load).transpose()?)
    }
}

/// The files that the flags `--PREFIX-dir`, `-cert`, `-key` and `-ca` name, if any is given.
pub fn files(
    prefix: &str,
    dir: Option<PathBuf>,
    named: [Option<PathBuf>; 3],
) -> Result<Option<Files>> {
    if dir.is_none() && named.iter().all(Option::is_none) {
        return Ok(None);
    }
    let choose = |named: Option<PathBuf>, flag: &str, usual: fn(Files) -> PathBuf| {
        named
            .or_else(|| dir.as_deref().map(Files::in_dir).map(usual))
            .with_context(|| format!("--{prefix}-{flag} is missing; give it, or --{prefix}-dir"))
    };
    let [certificate, key, ca] = named;
    Ok(Some(Files {
        certificate: choose(certificate, "cert", |files| files.certificate)?,
        key: choose(key, "key", |files| files.key)?,
        ca: choose(ca, "ca", |files| files.ca)?,
    }))
}
