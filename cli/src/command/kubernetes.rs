//! `ballast kubernetes`.

use std::convert::Infallible;
use std::path::PathBuf;

use anyhow::Result;
use ballast_kubernetes::certificates::{CertificateError, enrol, issuer};
use ballast_model::name::Name;

use crate::daemon;
use crate::logging::Log;
use crate::output::print_line;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Print the definitions of the custom resources, as YAML
    Crds,
    /// Keep the CAs and certificates in this namespace's Secrets, and sign agents' requests
    Issuer {
        /// A host name by which clients reach the controllers. Can repeat
        #[arg(long, value_name = "HOST", value_delimiter = ',')]
        controller_host: Vec<String>,
        /// The host name of a member of Ballast's own etcd. Can repeat
        #[arg(long, value_name = "HOST", value_delimiter = ',')]
        etcd_host: Vec<String>,
        #[command(flatten)]
        log: Log,
    },
    /// Get an agent's certificate from the issuer, and keep it renewed
    Enrol {
        /// The node that this pod runs on
        #[arg(long, env = "BALLAST_NODE", value_name = "NAME")]
        node: Name,
        /// Where to keep it. The agent's --tls-dir is DIR/current
        #[arg(long, value_name = "DIR", value_parser = crate::typed_path::parser())]
        dir: PathBuf,
        #[command(flatten)]
        log: Log,
    },
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Crds => print_line(ballast_kubernetes::definitions().trim_end()),
            Self::Issuer { controller_host, etcd_host, log } => {
                let hosts = issuer::Hosts { controller: controller_host, etcd: etcd_host };
                until_stopped(log, issuer::run(hosts)).await
            }
            Self::Enrol { node, dir, log } => until_stopped(log, enrol::run(node, &dir)).await,
        }
    }
}

async fn until_stopped(
    log: Log,
    work: impl Future<Output = Result<Infallible, CertificateError>>,
) -> Result<()> {
    daemon::begin(log.log_format)?.run_until_cancelled(work).await.transpose()?;
    Ok(())
}
