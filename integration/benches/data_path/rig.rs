//! The servers, each with a full file of its own on the same backing store.

use std::fs::File;
use std::os::unix::net::UnixListener;
use std::path::Path;

use ballast_integration::{Cluster, Process, Sandbox, eventually};

use crate::{hollow, load};

pub const VOLUME_BYTES: u64 = 1 << 30;
/// The default page size.
pub const PAGE_BYTES: u64 = 4 << 20;
const TMPFS_MAGIC: rustix::fs::FsWord = 0x0102_1994;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Store {
    Tmpfs,
    Disk,
}

impl Store {
    pub fn title(self) -> &'static str {
        match self {
            Self::Tmpfs => "tmpfs",
            Self::Disk => "the disk with direct I/O",
        }
    }

    /// Where its files go.
    pub fn dir(self, disk_dir: &Path) -> &Path {
        let dir = if self == Self::Tmpfs { Path::new("/dev/shm") } else { disk_dir };
        let kind =
            rustix::fs::statfs(dir).unwrap_or_else(|error| panic!("{dir:?}: {error}")).f_type;
        assert_eq!(kind == TMPFS_MAGIC, self == Self::Tmpfs, "{dir:?} is not on {}", self.title());
        dir
    }

    pub fn qemu_flags(self) -> &'static str {
        if self == Self::Disk { "--cache=none --aio=io_uring" } else { "" }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Server {
    /// fio on a file, which shows what the store itself can do.
    None,
    /// One that stores nothing, which shows what fio can do over NBD.
    Hollow,
    Nbdkit,
    Qemu,
    /// A volume on its owner's drive.
    Local,
    /// A volume whose every page is on another node than its owner.
    Remote,
}

impl Server {
    pub const ALL: [Self; 6] =
        [Self::None, Self::Hollow, Self::Nbdkit, Self::Qemu, Self::Local, Self::Remote];
}

/// A running nbdkit or qemu-nbd.
pub struct Tool {
    pub uri: String,
    _process: Process,
}

pub struct Rig {
    /// nbdkit, then qemu-nbd.
    pub tools: Vec<Tool>,
    hollow_uri: String,
    store: Store,
    tcp: bool,
    /// Last, because its sandbox must outlast the tools.
    pub cluster: Cluster,
}

impl Rig {
    pub fn start(store: Store, dir: &Path, tcp: bool) -> Self {
        let cluster = start_controller(Sandbox::within(dir));
        let hollow_uri = start_hollow(&cluster.sandbox, tcp);
        let mut rig = Self { tools: Vec::new(), hollow_uri, store, tcp, cluster };
        rig.tools = [Server::Nbdkit, Server::Qemu].map(|tool| rig.start_tool(tool, "a")).into();
        rig.start_agents();
        load::fill(&rig.cluster.sandbox, &rig.engine(Server::None));
        rig
    }

    /// Node `n1` has the volume `local`. Node `n2` owns `remote`, and its own drive is full, so
    /// that volume's pages overflow to `n1`.
    fn start_agents(&mut self) {
        let size = 2 * VOLUME_BYTES + 8 * PAGE_BYTES;
        self.cluster.add_agent("n1", &[&format!("name=a,size={size}")]);
        self.cluster.add_agent("n2", &["name=full,size=8MiB"]);
        let cluster = &self.cluster;
        cluster.wait_until_online();
        for (name, size, drive) in [
            ("local", VOLUME_BYTES, "n1/a"),
            ("remote", VOLUME_BYTES, "n2/full"),
            ("filler", PAGE_BYTES, "n2/full"),
        ] {
            cluster.json(&format!("volume create {name} --size {size} --drive {drive}"));
        }
        cluster.open("n2", "filler").fill(&[1]);
        [Server::Local, Server::Remote]
            .iter()
            .for_each(|&it| load::fill(&cluster.sandbox, &self.engine(it)));
        cluster.wait_for_slots(&[("n1/a", 2 * VOLUME_BYTES / PAGE_BYTES), ("n2/full", 1)]);
        cluster.wait_for("volume show remote", |volume| volume["owner"] == "n2");
    }

    /// Serves a new file, and fills it.
    pub fn start_tool(&self, tool: Server, file: &str) -> Tool {
        let (sandbox, name) = (&self.cluster.sandbox, format!("{tool:?}-{file}"));
        let (path, socket) = (sandbox.path(&name), sandbox.path(format!("{name}.sock")));
        File::create(&path).and_then(|file| file.set_len(VOLUME_BYTES)).expect("a file to serve");
        let (socket, host) = (socket.display(), sandbox.host());
        let port = sandbox.free_address().port();
        let line = match tool {
            Server::Nbdkit => {
                // Its file plugin has no O_DIRECT. This drops what it has used from the page cache.
                let cache = if self.store == Store::Disk { "cache=none" } else { "" };
                let listen =
                    if self.tcp { format!("-i {host} -p {port}") } else { format!("-U {socket}") };
                format!("nbdkit --foreground {listen} file {name} {cache}")
            }
            _ => {
                let cache = self.store.qemu_flags();
                let listen =
                    if self.tcp { format!("-b {host} -p {port}") } else { format!("-k {socket}") };
                format!("qemu-nbd --persistent --shared=8 --format=raw {listen} {cache} {name}")
            }
        };
        let uri = match self.tcp {
            true => format!("nbd://{host}:{port}"),
            false => format!("nbd+unix://?socket={socket}"),
        };
        let process = start_server(sandbox, &name, &line, &uri);
        load::fill(sandbox, &over_nbd(&uri));
        Tool { uri, _process: process }
    }

    /// The flags with which fio reaches a server.
    pub fn engine(&self, server: Server) -> String {
        match server {
            Server::None if self.store == Store::Tmpfs => "--filename=bare --ioengine=psync".into(),
            Server::None => "--filename=bare --ioengine=libaio --direct=1".into(),
            Server::Hollow => over_nbd(&self.hollow_uri),
            Server::Nbdkit => over_nbd(&self.tools[0].uri),
            Server::Qemu => over_nbd(&self.tools[1].uri),
            Server::Local => self.engine_at("n1", "local"),
            Server::Remote => self.engine_at("n2", "remote"),
        }
    }

    /// The same for a volume at a node.
    pub fn engine_at(&self, node: &str, volume: &str) -> String {
        engine_at(&self.cluster, node, volume, self.tcp)
    }
}

/// The flags with which fio reaches a volume at a node.
pub fn engine_at(cluster: &Cluster, node: &str, volume: &str, tcp: bool) -> String {
    over_nbd(&if tcp { cluster.uri(node, volume) } else { cluster.unix_uri(node, volume) })
}

pub fn start_controller(sandbox: Sandbox) -> Cluster {
    Cluster::of_controllers(sandbox, None, ["--data-dir c1 --mode paused".to_owned()])
}

/// Returns once the server that `line` starts answers at `uri`.
pub fn start_server(sandbox: &Sandbox, name: &str, line: &str, uri: &str) -> Process {
    let mut process = sandbox.start(name, line);
    eventually(&format!("`{line}` listening"), || {
        process.assert_running();
        let probe = sandbox.run(&format!("nbdinfo --size {uri}"));
        probe.status.success().then_some(()).ok_or(probe.stderr)
    });
    process
}

/// Returns its URI.
fn start_hollow(sandbox: &Sandbox, tcp: bool) -> String {
    if tcp {
        let listener = sandbox.hold_port();
        let address = listener.local_addr().expect("a bound address");
        hollow::start_on_tcp(listener);
        return format!("nbd://{address}");
    }
    let socket = sandbox.path("hollow.sock");
    hollow::start_on_unix(UnixListener::bind(&socket).expect("a socket"));
    format!("nbd+unix://?socket={}", socket.display())
}

pub fn over_nbd(uri: &str) -> String {
    format!("--ioengine=nbd --uri={uri}")
}
