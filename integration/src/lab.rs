//! A cluster spread over network namespaces, whose links a test can cut or narrow. It needs root.
//!
//! Hosts 1 to 3 each run a member of etcd (`e1`…), a controller (`c1`…) and an agent with one
//! drive (`n1`…). The hub joins them with a bridge, and runs the clients and an agent without
//! drives. The namespaces have no other link, and end with the test.

use std::collections::BTreeMap;
use std::fs;

use serde_json::Value;

use crate::sandbox::BALLAST;
use crate::{Output, PAGE_BYTES, Process, Sandbox, eventually, eventually_succeeds};

/// The hosts that run daemons.
pub const HOSTS: [usize; 3] = [1, 2, 3];

/// The host that runs the clients and their agent.
pub const HUB: usize = 0;

const CONTROLLER_PORT: u16 = 7400;

#[derive(Debug)]
struct Daemon {
    host: usize,
    line: String,
    process: Option<Process>,
}

/// See the module.
#[derive(Debug)]
pub struct Lab {
    daemons: BTreeMap<String, Daemon>,
    /// For each host, a process that keeps its namespace in being.
    namespaces: Vec<Process>,
    sandbox: Sandbox,
}

fn address(host: usize) -> String {
    format!("10.0.0.{}", 10 + host)
}

fn list(item: impl Fn(usize) -> String) -> String {
    HOSTS.map(item).join(",")
}

fn controller(host: usize) -> String {
    format!("{}:{CONTROLLER_PORT}", address(host))
}

impl Lab {
    /// Starts everything, with planning paused, and waits until every node is online.
    pub fn start() -> Self {
        let sandbox = Sandbox::default();
        let namespaces = (0..=HOSTS.len()).map(|_| new_namespace(&sandbox)).collect();
        let mut lab = Self { daemons: BTreeMap::new(), namespaces, sandbox };
        lab.lay_network();
        let members = list(|host| format!("e{host}=http://{}:2380", address(host)));
        for host in HOSTS {
            let url = |port| format!("http://{}:{port}", address(host));
            let (client, peer) = (url(2379), url(2380));
            let line = format!(
                "etcd --name e{host} --data-dir e{host} --logger zap --log-level error --pre-vote \
                 --listen-client-urls {client} --advertise-client-urls {client} \
                 --listen-peer-urls {peer} --initial-advertise-peer-urls {peer} \
                 --initial-cluster {members}"
            );
            lab.add(format!("e{host}"), host, line);
        }
        for host in HOSTS {
            let line = format!(
                "ballast controller --insecure --listen {} --etcd {} --mode paused \
                 --page-size {PAGE_BYTES}",
                controller(host),
                list(|host| format!("http://{}:2379", address(host))),
            );
            lab.add(format!("c{host}"), host, line);
        }
        for host in [HUB].into_iter().chain(HOSTS) {
            let mut line = format!(
                "ballast agent --insecure --node n{host} --data-dir n{host} --controller {} \
                 --listen {}:7401 --nbd-listen 127.0.0.1:10809 --unreachable-timeout 2m",
                list(controller),
                address(host),
            );
            if host != HUB {
                line += &format!(" --drive name=d,path=n{host}-0.img,size=256MiB");
            }
            lab.add(format!("n{host}"), host, line);
        }
        lab.wait_until_online();
        lab
    }

    fn lay_network(&self) {
        let ip = |host, command: String| self.run_on(host, &format!("ip {command}")).success();
        ip(HUB, "link add name eth0 type bridge".into());
        for host in HOSTS {
            let pid = self.namespaces[host].id();
            ip(HUB, format!("link add name to{host} type veth peer name eth0 netns {pid}"));
            ip(HUB, format!("link set to{host} master eth0 up"));
        }
        for host in 0..self.namespaces.len() {
            ip(host, format!("address add {}/24 dev eth0", address(host)));
            ip(host, "link set eth0 up".into());
            ip(host, "link set lo up".into());
        }
    }

    fn add(&mut self, name: String, host: usize, line: String) {
        self.daemons.insert(name.clone(), Daemon { host, line, process: None });
        self.start_daemon(&name);
    }

    fn spawn(&self, host: usize, name: &str, line: &str) -> Process {
        let pid = self.namespaces[host].id().to_string();
        let mut words = vec!["nsenter", "--net", "--target", &pid];
        words.extend(
            line.split_whitespace().map(|word| if word == "ballast" { &BALLAST } else { word }),
        );
        self.sandbox.start_words(name, &words)
    }

    fn run_on(&self, host: usize, line: &str) -> Output {
        self.spawn(host, "run", line).finish()
    }

    /// Starts a daemon that is down. A Ballast daemon listens when this returns.
    pub fn start_daemon(&mut self, name: &str) {
        let Daemon { host, line, .. } = &self.daemons[name];
        let mut process = self.spawn(*host, name, line);
        if line.starts_with("ballast") {
            process.first_line();
        }
        self.daemons.get_mut(name).expect("a daemon of that name").process = Some(process);
    }

    /// A running daemon.
    pub fn daemon(&self, name: &str) -> &Process {
        self.daemons[name].process.as_ref().expect("a running daemon")
    }

    /// A running daemon, for the caller to end.
    pub fn take_daemon(&mut self, name: &str) -> Process {
        let process = self.daemons.get_mut(name).and_then(|daemon| daemon.process.take());
        process.expect("a running daemon")
    }

    /// Kills a host's agent, and deletes its data directory and its drive.
    pub fn destroy_node(&mut self, host: usize) {
        self.take_daemon(&format!("n{host}")).kill();
        self.sandbox.wipe(&format!("n{host}"));
    }

    /// Starts a program on the hub.
    pub fn start_client(&self, name: &str, line: &str) -> Process {
        self.spawn(HUB, name, line)
    }

    /// A volume's URI, for a program on the hub.
    pub fn uri(volume: &str) -> String {
        format!("nbd://127.0.0.1:10809/{volume}")
    }

    /// Runs a client command with `--json` against the controllers of `hosts`.
    pub fn run(&self, hosts: &[usize], command: &str) -> Output {
        let controllers = hosts.iter().map(|&host| controller(host)).collect::<Vec<_>>().join(",");
        self.run_on(HUB, &format!("ballast --json --controller {controllers} {command}"))
    }

    /// The result of a client command, which is repeated until it succeeds.
    #[track_caller]
    pub fn json(&self, command: &str) -> Value {
        eventually_succeeds(&format!("`{command}` succeeding"), || self.run(&HOSTS, command)).json()
    }

    /// The host of the leader, once one of the controllers of `hosts` leads.
    #[track_caller]
    pub fn leader_among(&self, hosts: &[usize]) -> usize {
        eventually(&format!("a leader among {hosts:?}"), || {
            let output = self.run(hosts, "status");
            let status: Value = serde_json::from_str(&output.stdout).map_err(|_| output.stderr)?;
            let url = status["leader"].as_str().unwrap_or_default();
            let leader = hosts.iter().find(|&&host| url.ends_with(&controller(host)));
            leader.copied().ok_or_else(|| url.to_owned())
        })
    }

    /// Waits until every node and drive is online.
    #[track_caller]
    pub fn wait_until_online(&self) {
        eventually("every node and drive being online", || {
            let status = self.json("status");
            let online = |kind: &str| {
                let items = status[kind].as_array().into_iter().flatten();
                items.filter(|item| item["online"] == true).count()
            };
            let all = online("nodes") == HOSTS.len() + 1 && online("drives") == HOSTS.len();
            if all { Ok(()) } else { Err(status.to_string()) }
        });
    }

    /// Silently drops what one host sends to another.
    pub fn cut(&self, from: usize, to: usize) {
        self.run_on(to, "nft add table ip lab").success();
        self.run_on(to, "nft add chain ip lab in { type filter hook input priority 0 ; }")
            .success();
        self.run_on(to, &format!("nft add rule ip lab in ip saddr {} drop", address(from)))
            .success();
    }

    /// Cuts a host off from others in both directions.
    pub fn separate(&self, host: usize, others: &[usize]) {
        for &other in others {
            self.cut(host, other);
            self.cut(other, host);
        }
    }

    /// Cuts a host off from all others, also from the hub.
    pub fn isolate(&self, host: usize) {
        self.separate(host, &Vec::from_iter((0..self.namespaces.len()).filter(|&it| it != host)));
    }

    /// Undoes every cut.
    pub fn heal(&self) {
        for host in 0..self.namespaces.len() {
            self.run_on(host, "nft flush ruleset").success();
        }
    }

    /// Limits what a host sends, behind a queue of 100 ms.
    pub fn narrow(&self, host: usize, megabits: u32) {
        let queue = format!("tbf rate {megabits}mbit burst 64k latency 100ms");
        self.run_on(host, &format!("tc qdisc add dev eth0 root {queue}")).success();
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            let running = self.daemons.values_mut().filter_map(|daemon| daemon.process.as_mut());
            running.for_each(Process::assert_running);
        }
    }
}

/// Returns only once the process has left this namespace, so nothing is ever set up in this one.
fn new_namespace(sandbox: &Sandbox) -> Process {
    let mut holder = sandbox.start("namespace", "unshare --net sleep infinity");
    let of = |process: &str| fs::read_link(format!("/proc/{process}/ns/net")).ok();
    let own = of("self").expect("this process's network namespace");
    eventually("a new network namespace", || {
        holder.assert_running();
        of(&holder.id().to_string()).filter(|found| *found != own).ok_or("it has none yet")
    });
    holder
}
