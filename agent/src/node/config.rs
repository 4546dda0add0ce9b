//! How an agent is set up.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use ballast_model::cache::{BLOCK_BYTES, CachePolicy, MAX_BLOCKS};
use ballast_model::capacity::NodeModel;
use ballast_model::name::Name;
use ballast_model::units::Bytes;
use ballast_tls::{Credentials, Expected, LocalUsers};
use tonic::transport::Endpoint;

use crate::copier::FAST_COPY_RATE;
use crate::drive::DriveSpec;
use crate::error::AgentError;
use crate::slot::LOCAL_GRACE;

/// What an agent needs to start.
#[derive(Debug, Clone)]

pub struct Config {
    /// The node's name. A data directory keeps the one that it was first started with.
    pub node: Name,
    /// Nodes that can fail together name the same zone. No two replicas of a volume share one.
    pub zone: Option<Name>,
    /// Where the agent keeps its page maps. They are the only record of where volumes' data is.
    pub data_dir: PathBuf,
    /// Where other agents connect.
    pub listen: SocketAddr,
    /// `HOST:PORT` at which other agents reach `listen`, if that is not the address itself.
    pub advertise: Option<String>,
    /// The controllers, as URLs or `HOST:PORT`. At least one.
    pub controllers: Vec<String>,
    /// Where clients connect.
    pub nbd_listen: Vec<ballast_nbd::Address>,
    /// The node's drives. An agent without any only serves other nodes' volumes.
    pub drives: Vec<DriveSpec>,
    /// The directories from which the API may add drives. Without any, it may add none.
    pub drive_dirs: Vec<PathBuf>,
    /// How long a request waits for a node that does not answer before it fails.
    pub unreachable_timeout: Duration,
    /// What requests cost this node. With it, planners keep the node under its ceiling.
    pub capacity: Option<NodeModel>,
    /// The most data that the read cache holds. Zero, the default, turns it off.
    pub cache_bytes: u64,
    /// What the read cache keeps.
    pub cache_policy: CachePolicy,
    /// Whether to count the requests of each page. Without that, planners take this node's volumes
    /// for idle.
    pub tracks_heat: bool,
    /// The certificate of this node's agent. With it every TCP connection is mutual TLS. Without
    /// it, whoever is admitted can read and write every volume.
    pub tls: Option<Credentials>,
    /// The users who are admitted without `tls`, and whose daemons are trusted.
    pub local_users: LocalUsers,
    /// See [`FAST_COPY_RATE`]. Tests cannot count on the speed of their machine.
    pub(crate) fast_copy_rate: f64,
    /// See [`LOCAL_GRACE`]. Tests cannot wait that long.
    pub(crate) local_grace: Duration,
    /// Stands in for the kernel's boot ID, so that tests can restart a machine.
    pub(crate) boot_id: Option<String>,
}

impl Config {
    /// A set-up with no controllers, NBD listeners or drives yet.
    pub fn new(node: Name, data_dir: PathBuf, listen: SocketAddr) -> Self {
        Self {
            node,
            zone: None,
            data_dir,
            listen,
            advertise: None,
            controllers: Vec::new(),
            nbd_listen: Vec::new(),
            drives: Vec::new(),
            drive_dirs: Vec::new(),
            unreachable_timeout: Duration::from_secs(30),
            capacity: None,
            cache_bytes: 0,
            cache_policy: CachePolicy::default(),
            tracks_heat: true,
            tls: None,
            local_users: LocalUsers::OwnGroup,
            fast_copy_rate: FAST_COPY_RATE,
            local_grace: LOCAL_GRACE,
            boot_id: None,
        }
    }

    /// Checks everything that needs no I/O but a look at the data directory and the size of memory,
    /// and returns the controllers' endpoints.
    pub(crate) fn check(&self) -> Result<Vec<Endpoint>, AgentError> {
        const TIMEOUTS: std::ops::RangeInclusive<Duration> =
            Duration::from_secs(1)..=Duration::from_secs(86_400);
        let invalid = |text: String| Err(AgentError::Config(text));
        if self.controllers.is_empty() {
            return invalid("an agent needs the address of at least one controller".into());
        }
        if let Some(Err(error)) =
            self.tls.as_ref().map(|tls| tls.require(&Expected::Node(self.node.clone())))
        {
            return invalid(error.to_string());
        }
        if !TIMEOUTS.contains(&self.unreachable_timeout) {
            return invalid("the timeout for unreachable nodes is 1 second to 1 day".into());
        }
        if let Some(existing) = self.data_dir.ancestors().find(|path| path.exists())
            && !existing.is_dir()
        {
            let (dir, existing) = (self.data_dir.display(), existing.display());
            return invalid(format!(
                "the data directory {dir} cannot be used: {existing} is a file"
            ));
        }
        if let Some(Err(error)) = self.capacity.as_ref().map(NodeModel::validate) {
            return invalid(format!("the capacity model cannot be used: {error}"));
        }
        let cache_sizes = u64::from(BLOCK_BYTES)..=largest_cache_bytes();
        if self.cache_bytes != 0 && !cache_sizes.contains(&self.cache_bytes) {
            let [size, least, most] =
                [self.cache_bytes, *cache_sizes.start(), *cache_sizes.end()].map(Bytes);
            return invalid(format!(
                "the cache size is {size}, and on this machine must be 0 or from {least} to {most}"
            ));
        }
        match &self.advertise {
            Some(address) if address.contains('/') || endpoint(address).is_none() => {
                return invalid(format!("the advertised address {address:?} is not HOST:PORT"));
            }
            None if self.listen.ip().is_unspecified() => {
                let listen = self.listen;
                return invalid(format!("other agents cannot dial {listen}; give --advertise"));
            }
            _ => {}
        }
        let controller = |address: &String| {
            endpoint(address).ok_or_else(|| {
                AgentError::Config(format!(
                    "the controller address {address:?} is neither HOST:PORT nor http://HOST:PORT"
                ))
            })
        };
        self.controllers.iter().map(controller).collect()
    }

    /// A new value when the kernel does not say, which can only make a flush fail needlessly.
    pub(crate) fn boot_id(&self) -> String {
        let kernel = || std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok();
        let id = self.boot_id.clone().or_else(kernel);
        id.map_or_else(|| uuid::Uuid::new_v4().to_string(), |id| id.trim().to_owned())
    }
}

/// No more than the machine's memory, if the kernel tells its size.
fn largest_cache_bytes() -> u64 {
    let memory = <procfs::Meminfo as procfs::Current>::current();
    memory.map_or(u64::MAX, |it| it.mem_total).min(MAX_BLOCKS as u64 * u64::from(BLOCK_BYTES))
}

fn endpoint(address: &str) -> Option<Endpoint> {
    let authority = address.strip_prefix("http://").unwrap_or(address).trim_end_matches('/');
    let endpoint = Endpoint::from_shared(format!("http://{authority}")).ok()?;
    let uri = endpoint.uri();
    let whole = uri.port().is_some() && uri.host().is_some_and(|host| !host.is_empty());
    (whole && uri.path() == "/").then_some(endpoint)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(change: impl FnOnce(&mut Config)) -> Result<usize, String> {
        let listen = "127.0.0.1:0".parse().unwrap();
        let mut config = Config::new("n1".parse().unwrap(), "data".into(), listen);
        config.controllers = vec!["127.0.0.1:7400".into(), "http://localhost:7400/".into()];
        change(&mut config);
        config.check().map(|endpoints| endpoints.len()).map_err(|error| error.to_string())
    }

    #[test]
    fn a_bad_set_up_is_named() {
        assert_eq!(check(|_| {}), Ok(2));
        let error = |change: fn(&mut Config)| check(change).unwrap_err();
        assert!(error(|c| c.controllers.clear()).contains("at least one controller"));
        assert!(error(|c| c.controllers.push("ftp://x:1".into())).contains("ftp://x:1"));
        assert!(error(|c| c.controllers.push("localhost".into())).contains("HOST:PORT"));
        assert!(error(|c| c.advertise = Some("a b:1".into())).contains("advertised"));
        assert!(error(|c| c.listen = "0.0.0.0:1".parse().unwrap()).contains("--advertise"));
        assert!(error(|c| c.data_dir = "Cargo.toml/data".into()).contains("is a file"));
        assert!(error(|c| c.unreachable_timeout = Duration::ZERO).contains("timeout"));
        assert!(error(|c| c.cache_bytes = 512).contains("the cache size is 512 B"));
        assert!(error(|c| c.cache_bytes = u64::MAX).contains("the cache size"));
    }
}
