//! A cluster of real processes, operated through the command line as a user would.
//!
//! Pages are 1 MiB and planning is paused, so nothing moves unless the test asks. A daemon that
//! is started again has the addresses and files that it had before.

use std::collections::BTreeMap;

use ballast_nbd::Address;
use serde_json::{Value, json};

use crate::{
    Disk, Output, Process, Sandbox, etcd, eventually, eventually_eq, items, noise, number,
    replica_owners, text,
};

/// The page size of every test cluster.
pub const PAGE_BYTES: usize = 1 << 20;

/// A drive that is large enough for any test.
const ROOMY_DRIVE: &str = "name=d,size=256MiB";

#[derive(Debug)]
struct Daemon {
    line: String,
    listen: String,
    nbd_listen: Option<String>,
    process: Option<Process>,
    first_line: Value,
}

/// Controllers named `c1`, `c2` and so on, and agents named after their nodes.
#[derive(Debug)]
pub struct Cluster {
    daemons: BTreeMap<String, Daemon>,
    /// The value of `--controller`.
    controllers: String,
    etcd: Option<Process>,
    /// Where its processes run. It comes last so that they have ended when it is dropped.
    pub sandbox: Sandbox,
}

impl Cluster {
    /// One controller with the embedded store, and nodes `n1`, `n2`… with one drive `d` each.
    pub fn with_nodes(nodes: usize) -> Self {
        Self::of(Sandbox::default(), None, &["--data-dir c1"], nodes)
    }

    /// The same controller, and a node for each list of drives, as [`Self::add_agent`] takes it.
    pub fn with_drives(nodes: &[&[&str]]) -> Self {
        let mut cluster = Self::with_nodes(0);
        cluster.add_nodes(nodes);
        cluster
    }

    /// Nodes with one drive each under three controllers on etcd.
    pub fn on_etcd(nodes: usize) -> Self {
        let sandbox = Sandbox::default();
        let (process, url) = etcd::start(&sandbox);
        Self::of(sandbox, Some(process), &[format!("--etcd {url}").as_str(); 3], nodes)
    }

    /// A controller for each of `stores`, which are flags, on whatever the sandbox holds.
    pub fn of(sandbox: Sandbox, etcd: Option<Process>, stores: &[&str], nodes: usize) -> Self {
        let flags = |store| format!("{store} --mode paused --page-size {PAGE_BYTES}");
        let mut cluster = Self::of_controllers(sandbox, etcd, stores.iter().map(flags));
        // With no nodes of its own, a stored cluster would never be all online.
        if nodes > 0 {
            cluster.add_nodes(&vec![&[ROOMY_DRIVE][..]; nodes]);
        }
        cluster
    }

    /// A controller for each of `flags`, with no other flags, and no agents.
    pub fn of_controllers(
        sandbox: Sandbox,
        etcd: Option<Process>,
        flags: impl IntoIterator<Item = String>,
    ) -> Self {
        let mut cluster =
            Self { daemons: BTreeMap::new(), controllers: String::new(), etcd, sandbox };
        for (index, flags) in flags.into_iter().enumerate() {
            cluster.add(&format!("c{}", index + 1), format!("controller {flags}"), false);
        }
        let urls = cluster.daemons.values().map(|daemon| format!("http://{}", daemon.listen));
        cluster.controllers = urls.collect::<Vec<_>>().join(",");
        cluster
    }

    /// Starts `n1`, `n2`… with these drives, and waits until they are online.
    pub fn add_nodes(&mut self, nodes: &[&[&str]]) {
        for (number, drives) in (1..).zip(nodes) {
            self.add_agent(&format!("n{number}"), drives);
        }
        self.wait_until_online();
    }

    /// Starts an agent. Each drive is a `--drive` value without its path.
    pub fn add_agent(&mut self, node: &str, drives: &[&str]) {
        self.add_agent_with(node, drives, "");
    }

    /// The same, with further flags.
    pub fn add_agent_with(&mut self, node: &str, drives: &[&str], flags: &str) {
        let mut line = format!(
            "agent {flags} --node {node} --controller {} --data-dir {node} --nbd-listen {}",
            self.controllers,
            self.socket(node),
        );
        for (index, drive) in drives.iter().enumerate() {
            line += &format!(" --drive {drive},path={node}-{index}.img");
        }
        self.add(node, line, true);
    }

    fn add(&mut self, name: &str, line: String, serves_nbd: bool) {
        let listen = format!("{}:0", self.sandbox.host());
        let nbd_listen = serves_nbd.then(|| listen.clone());
        self.daemons.insert(
            name.to_owned(),
            Daemon { line, listen, nbd_listen, process: None, first_line: Value::Null },
        );
        self.start(name);
    }

    /// Starts a daemon that is down, and waits until it listens.
    pub fn start(&mut self, name: &str) {
        self.start_with(name, "");
    }

    /// The same, with further flags for this run.
    pub fn start_with(&mut self, name: &str, flags: &str) {
        let daemon = self.daemons.get_mut(name).expect("a daemon of that name");
        assert!(daemon.process.is_none(), "{name} is running");
        let mut line = format!("ballast {} {flags} --listen {}", daemon.line, daemon.listen);
        if let Some(address) = &daemon.nbd_listen {
            line += &format!(" --nbd-listen {address}");
        }
        let process = daemon.process.insert(self.sandbox.start(name, &line));
        let ready = process.announcement();
        daemon.listen = ready["listen"].as_str().expect("a listen address").to_owned();
        daemon.nbd_listen = ready["nbdListen"][1].as_str().map(str::to_owned);
        daemon.first_line = ready;
    }

    /// What a daemon printed when it last started.
    pub fn first_line(&self, name: &str) -> &Value {
        &self.daemons[name].first_line
    }

    /// Kills every controller, destroys their store, and starts them on an empty one.
    pub fn lose_controllers(&mut self) {
        let controllers = self.daemons.iter().filter(|(_, daemon)| daemon.nbd_listen.is_none());
        let names: Vec<String> = controllers.map(|(name, _)| name.clone()).collect();
        names.iter().for_each(|name| self.kill(name));
        let on_etcd = self.etcd.take().map(Process::kill).is_some();
        let store = self.sandbox.path(if on_etcd { "etcd" } else { "c1" });
        std::fs::remove_dir_all(store).expect("a store to remove");
        if on_etcd {
            let (process, url) = etcd::start(&self.sandbox);
            self.etcd = Some(process);
            for name in &names {
                let daemon = self.daemons.get_mut(name).expect("a controller");
                daemon.line = format!("controller --etcd {url}");
            }
        }
        names.iter().for_each(|name| self.start(name));
    }

    /// Ends a daemon with SIGKILL.
    pub fn kill(&mut self, name: &str) {
        self.take_process(name).kill();
    }

    /// Kills an agent, and deletes its data directory and its drives.
    pub fn destroy(&mut self, node: &str) {
        self.kill(node);
        self.sandbox.wipe(node);
    }

    /// Ends a daemon with SIGTERM, after which it must exit cleanly.
    pub fn stop(&mut self, name: &str) {
        self.take_process(name).terminate().success();
    }

    /// A daemon that is running.
    #[track_caller]
    pub fn process(&self, name: &str) -> &Process {
        self.daemons[name].process.as_ref().expect("a running daemon")
    }

    /// Waits for a daemon to end by itself.
    pub fn exit_of(&mut self, name: &str) -> Output {
        self.take_process(name).finish()
    }

    fn take_process(&mut self, name: &str) -> Process {
        let process = self.daemons.get_mut(name).and_then(|daemon| daemon.process.take());
        process.unwrap_or_else(|| panic!("{name} is not running"))
    }

    /// Waits until every agent and drive is online.
    pub fn wait_until_online(&self) {
        let agents = self.daemons.values().filter(|daemon| daemon.nbd_listen.is_some()).count();
        self.wait_for("status", |status| {
            let (nodes, drives) = (items(&status["nodes"]), items(&status["drives"]));
            let online = nodes.iter().chain(drives).all(|item| item["online"] == true);
            online && nodes.len() == agents
        });
    }

    /// The value of `--controller` that names every controller.
    pub fn controllers(&self) -> &str {
        &self.controllers
    }

    /// The `HOST:PORT` of a controller's API or of an agent's peer service.
    pub fn address(&self, name: &str) -> &str {
        &self.daemons[name].listen
    }

    /// The name of the controller that leads.
    pub fn leader(&self) -> String {
        let status = self.json("status");
        let url = status["leader"].as_str().expect("the leader's URL");
        let found = self.daemons.iter().find(|(_, daemon)| url.ends_with(&daemon.listen));
        found.unwrap_or_else(|| panic!("{url} is none of the controllers")).0.clone()
    }

    /// The TCP address of a node's NBD server.
    pub fn nbd_address(&self, node: &str) -> Address {
        let text = self.daemons[node].nbd_listen.as_ref().expect("an agent");
        text.parse().expect("an NBD address")
    }

    /// The path of a node's NBD socket.
    pub fn socket(&self, node: &str) -> String {
        self.sandbox.path(format!("{node}.sock")).to_string_lossy().into_owned()
    }

    /// A volume's URI at a node, over TCP.
    pub fn uri(&self, node: &str, volume: &str) -> String {
        format!("nbd://{}/{volume}", self.nbd_address(node))
    }

    /// A volume's URI at a node, over its Unix socket.
    pub fn unix_uri(&self, node: &str, volume: &str) -> String {
        format!("nbd+unix:///{volume}?socket={}", self.socket(node))
    }

    /// Connects to a volume at a node.
    #[track_caller]
    pub fn open(&self, node: &str, volume: &str) -> Disk {
        Disk::open(&self.nbd_address(node), volume).expect("a connection to the volume")
    }

    /// Runs a client command with `--json`.
    #[track_caller]
    pub fn run(&self, command: &str) -> Output {
        self.sandbox.run(&format!("ballast --json --controller {} {command}", self.controllers))
    }

    /// The result of a client command that must succeed.
    #[track_caller]
    pub fn json(&self, command: &str) -> Value {
        self.run(command).json()
    }

    /// Repeats a client command until its result is accepted, and returns that result.
    #[track_caller]
    pub fn wait_for(&self, command: &str, accept: impl Fn(&Value) -> bool) -> Value {
        eventually(&format!("the awaited result of `{command}`"), || {
            let shown = self.json(command);
            if accept(&shown) { Ok(shown) } else { Err(shown.to_string()) }
        })
    }

    /// The result of a client command that lists things.
    #[track_caller]
    pub fn list(&self, command: &str) -> Vec<Value> {
        items(&self.json(command)).to_vec()
    }

    /// Creates an empty volume on `home`, whose drives are separated by commas.
    #[track_caller]
    pub fn create(&self, volume: &str, pages: usize, home: &str) -> Value {
        let drives = home.replace(',', " --drive ");
        self.json(&format!("volume create {volume} --size {} --drive {drives}", pages * PAGE_BYTES))
    }

    /// Creates a volume and fills it with random bytes, which it returns.
    #[track_caller]
    pub fn create_full(&self, volume: &str, pages: usize, home: &str) -> Vec<u8> {
        let created = self.create(volume, pages, home);
        let contents = noise(volume, pages * PAGE_BYTES);
        self.open(created["owner"].as_str().expect("an owner"), volume).fill(&contents);
        self.wait_for_pages(volume, pages);
        contents
    }

    /// Waits until a volume is healthy with `count` replicas. Returns their owners, primary first.
    #[track_caller]
    pub fn wait_for_replicas(&self, volume: &str, count: usize) -> Vec<String> {
        eventually(&format!("{volume} having {count} replicas in sync"), || {
            let output = self.run(&format!("volume show {volume}"));
            let shown = serde_json::from_str(&output.stdout).map_err(|_| output.stderr)?;
            replica_owners(&shown, count)
        })
    }

    /// A figure without labels of a daemon that has `--metrics-listen`.
    #[track_caller]
    pub fn metric(&self, daemon: &str, name: &str) -> u64 {
        let address = text(&self.first_line(daemon)["metricsListen"]);
        let (_, page) = self.sandbox.curl(&format!("http://{address}/metrics"));
        let value = page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        value.and_then(|it| it.parse().ok()).unwrap_or_else(|| panic!("no {name} in {page}"))
    }

    /// Waits until the controller shows that a volume has this many pages.
    #[track_caller]
    pub fn wait_for_pages(&self, volume: &str, pages: usize) {
        let allocated = || self.json(&format!("volume show {volume}"))["allocatedPages"].take();
        eventually_eq(&format!("the pages of {volume}"), allocated, pages);
    }

    /// Waits until these drives use this many slots, and every other uses none.
    #[track_caller]
    pub fn wait_for_slots(&self, expected: &[(&str, u64)]) {
        let used = || {
            let drives = self.list("drive list");
            let shown = drives.iter().filter(|it| it["usedSlots"] != 0);
            json!(shown.map(|drive| [&drive["name"], &drive["usedSlots"]]).collect::<Vec<_>>())
        };
        eventually_eq("the slots in use", used, json!(expected));
    }

    /// Asserts a volume's home, and that the first drive's node owns it.
    #[track_caller]
    pub fn assert_home(&self, volume: &str, home: &str) {
        let shown = self.json(&format!("volume show {volume}"));
        assert_eq!(shown["home"], json!(home.split(',').collect::<Vec<_>>()), "{shown}");
        assert_eq!(shown["owner"].as_str(), home.split('/').next(), "{shown}");
    }

    /// Sets how much each drive copies in a second.
    pub fn set_copy_rate(&self, size: &str) {
        self.json(&format!("policy set --drive-copy-rate {size}"));
    }

    /// Moves a volume and waits until it has arrived.
    #[track_caller]
    pub fn move_volume(&self, volume: &str, home: &str) {
        let job = self.json(&format!("volume move {volume} --to {home} --wait"));
        assert_eq!(job["state"], "done", "{job}");
        self.assert_home(volume, home);
    }

    /// Starts a slow move, and returns its job once some of the pages have moved.
    #[track_caller]
    pub fn start_slow_move(&self, volume: &str, home: &str) -> u64 {
        self.set_copy_rate("2MiB");
        let job = number(&self.json(&format!("volume move {volume} --to {home}"))["id"]);
        self.wait_until_mid_move(job);
        job
    }

    /// Waits until a job is running, with some pages moved and several still to move.
    #[track_caller]
    pub fn wait_until_mid_move(&self, job: u64) {
        let shown = self.wait_for(&format!("job show {job}"), |shown| {
            number(&shown["movedPages"]) > 0 || !shown["endTime"].is_null()
        });
        let unfinished = number(&shown["movedPages"]) + 4 <= number(&shown["totalPages"]);
        assert!(shown["state"] == "running" && unfinished, "not in mid-move: {shown}");
    }

    /// Lifts the limit on copies and returns the job once it is done.
    #[track_caller]
    pub fn finish_job(&self, job: u64) -> Value {
        self.set_copy_rate("200MiB");
        let shown = self.json(&format!("job show {job} --wait"));
        assert_eq!(shown["state"], "done", "{shown}");
        shown
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            let running = self.daemons.values_mut().filter_map(|daemon| daemon.process.as_mut());
            running.for_each(Process::assert_running);
        }
    }
}
