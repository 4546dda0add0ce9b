//! Clusters with TLS, set up as the manual says and used by outside clients.

use std::collections::BTreeMap;
use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};

use ballast_integration::{
    Output, PAGE_BYTES, Process, Sandbox, assert_same, block_on, etcd, eventually,
    eventually_succeeds, noise, peer_call,
};
use ballast_nbd::client::{Client, ClientError};
use ballast_proto::peer;
use ballast_tls::{Credentials, Expected, Files, Protocol};
use prost::Message;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tonic::Code;

const EVERYONE: [&str; 8] = [
    "controller/c1",
    "controller/c2",
    "agent/n1",
    "agent/n2",
    "operator/ann",
    "viewer/bob",
    "client/vm",
    "client/other",
];

/// Daemons by name, each with the line that it printed when it was ready.
struct Site {
    daemons: BTreeMap<&'static str, (Process, Value)>,
    log_level: &'static str,
    sandbox: Sandbox,
}

impl Site {
    fn new(log_level: &'static str) -> Self {
        let site = Self { daemons: BTreeMap::new(), log_level, sandbox: Sandbox::default() };
        site.certs(&EVERYONE.join(" "));
        site
    }

    /// One controller, two agents, and a volume `v` on `n1` that allows `client/vm`.
    fn with_volume(log_level: &'static str) -> Self {
        let mut site = Self::new(log_level);
        site.start_controller("c1", "--data-dir c1");
        site.start_agents_and_volume("c1");
        site
    }

    fn certs(&self, arguments: &str) {
        let host = self.sandbox.host();
        self.sandbox.run(&format!("ballast certs --host {host} {arguments}")).success();
    }

    fn start(&mut self, name: &'static str, line: &str) {
        let (level, host) = (self.log_level, self.sandbox.host());
        let line = format!("env RUST_LOG={level} ballast {line} --listen {host}:0");
        let mut process = self.sandbox.start(name, &line);
        let ready = process.announcement();
        self.daemons.insert(name, (process, ready));
    }

    fn start_controller(&mut self, name: &'static str, store: &str) {
        let line = format!("controller {store} --mode paused --page-size {PAGE_BYTES}");
        self.start(name, &format!("{line} --tls-dir certs/controller/{name}"));
    }

    fn start_agents_and_volume(&mut self, controller: &str) {
        for node in ["n1", "n2"] {
            // The controllers take the flag, so the agents take the file's key.
            let settings = format!("tls-dir = 'certs/agent/{node}'");
            self.sandbox.write(format!("{node}.toml"), settings);
            let line = format!(
                "agent --config {node}.toml --node {node} --data-dir {node} --controller {} \
                 --nbd-listen {}:0 --drive name=d,size=64MiB,path={node}.img",
                self.address(controller),
                self.sandbox.host()
            );
            self.start(node, &line);
        }
        eventually("both drives being online", || {
            let drives = self.run("viewer/bob", controller, "drive list").json();
            (drives[0]["online"] == true && drives[1]["online"] == true).then_some(()).ok_or(drives)
        });
        let create = "volume create v --size 4MiB --drive n1/d --allow client/vm";
        let created = self.run("operator/ann", controller, create).json();
        let id = created["id"].as_str().expect("an ID");
        assert_eq!(created["uri"], format!("nbds://{}/v@{id}", self.nbd("n1")));
    }

    fn address(&self, daemon: &str) -> &str {
        self.daemons[daemon].1["listen"].as_str().expect("an address")
    }

    fn nbd(&self, node: &str) -> &str {
        self.daemons[node].1["nbdListen"][0].as_str().expect("an address")
    }

    fn uri(&self, who: &str, node: &str, volume: &str) -> String {
        format!("nbds://{}/{volume}?tls-certificates=certs/{who}", self.nbd(node))
    }

    #[track_caller]
    fn run(&self, who: &str, controller: &str, command: &str) -> Output {
        let address = self.address(controller);
        self.sandbox
            .run(&format!("ballast --json --tls-dir certs/{who} --controller {address} {command}"))
    }

    fn credentials(&self, who: &str) -> Credentials {
        Credentials::load(Files::in_dir(&self.sandbox.path("certs").join(who)))
            .expect("credentials")
    }

    fn open(&self, who: &str, node: &str) -> Result<Client, ClientError> {
        let (address, tls) = (self.nbd(node).parse().expect("an address"), self.credentials(who));
        block_on(Client::connect_with(&address, "v", Some(&tls)))
    }

    /// Waits until `count` lines of a daemon's log each hold all of `words`.
    #[track_caller]
    fn wait_for_lines(&self, daemon: &str, count: usize, words: &[&str]) {
        eventually(&format!("{daemon} logging {words:?}"), || {
            let log = self.daemons[daemon].0.log();
            let found = log.lines().filter(|line| words.iter().all(|it| line.contains(it))).count();
            (found >= count).then_some(()).ok_or(found)
        });
    }

    /// Writes the files of `from` over those of the same name in `to`, one after another.
    fn copy(&self, from: &str, to: &str, files: &[&str]) {
        for file in files {
            let [from, to] = [from, to].map(|dir| self.sandbox.path(dir).join(file));
            fs::copy(from, to).expect("a copy");
        }
    }
}

#[test]
fn outside_clients_use_the_volumes_that_allow_them() {
    let site = Site::with_volume("info");
    let run = |line: String| site.sandbox.run(&line);
    let image = noise("image", 4 * PAGE_BYTES);
    site.sandbox.write("image.raw", &image);
    run(format!("nbdcopy --flush image.raw {}", site.uri("client/vm", "n2", "v"))).success();
    site.run("operator/ann", "c1", "volume move v --to n2/d --wait").success();
    let (host, port) = site.nbd("n1").split_once(':').expect("a port");
    // The second has a client that speaks only TLS 1.2, which the protocol requires of a server.
    for priority in ["NORMAL", "NORMAL:-VERS-ALL:+VERS-TLS1.2"] {
        run(format!(
            "qemu-img compare --image-opts driver=file,filename=image.raw \
             --object tls-creds-x509,id=t,endpoint=client,dir=certs/client/vm,priority={priority} \
             driver=nbd,host={host},port={port},export=v,tls-creds=t"
        ))
        .success();
    }

    let list = |who| run(format!("nbdinfo --list --json {}", site.uri(who, "n1", ""))).json();
    assert_eq!(list("client/vm")["exports"][0]["export-name"], "v");
    assert_eq!(list("client/other")["exports"], serde_json::json!([]));
    for who in ["client/other", "operator/ann"] {
        assert!(!run(format!("nbdinfo --size {}", site.uri(who, "n1", "v"))).status.success());
        site.wait_for_lines("n1", 1, &["refused a volume", who]);
    }
    run(format!("nbdinfo --size nbd://{}/v", site.nbd("n1"))).assert_refused("TLS");

    site.sandbox.write("trace.csv", "1,host,0,Read,0,4096,1\n2,host,0,Read,8192,4096,1\n");
    let replay = || site.run("operator/ann", "c1", "trace replay trace.csv --volume v");
    replay().assert_refused("that allows operator/ann");
    site.run("operator/ann", "c1", "volume allow v operator/ann").success();
    assert_eq!(replay().json()["requests"], 2);

    let [removed, kept] = ["client/vm", "operator/ann"].map(|who| site.open(who, "n1").expect("v"));
    site.run("viewer/bob", "c1", "volume disallow v client/vm").assert_refused("the role operator");
    site.run("operator/ann", "c1", "volume disallow v client/vm").success();
    site.wait_for_lines("n1", 1, &["no longer allows", "client/vm"]);
    assert!(block_on(removed.write(0, b"late")).is_err());
    assert!(matches!(site.open("client/vm", "n2"), Err(ClientError::Refused(_))));
    assert_same(0, &block_on(kept.read(0, 4096)).expect("a read"), &image[..4096]);
}

#[test]
fn both_sides_name_a_bad_certificate_and_no_log_holds_a_key() {
    let site = Site::with_volume("trace");
    site.certs("--valid-for 0s operator/old");
    site.certs("--dir elsewhere --out certs operator/foreign");
    site.copy("certs", "certs/operator/foreign", &["ca.crt"]);
    for (who, told, found) in [
        ("operator/old", "it has expired", "the client's certificate expired at"),
        ("operator/foreign", "not from a CA that it trusts", "is not from a trusted CA"),
    ] {
        // The first has up to a second left.
        let refused = eventually("a refusal", || {
            Some(site.run(who, "c1", "status")).filter(|it| !it.status.success()).ok_or("served")
        });
        refused.assert_refused(told);
        site.wait_for_lines("c1", 1, &["WARN", found]);
        let error = site.open(who, "n1").expect_err("a refusal").to_string();
        assert!(error.contains(told), "{error}");
        site.wait_for_lines("n1", 1, &["WARN", found]);
    }
    let plain = site.sandbox.run(&format!("ballast status --controller {}", site.address("c1")));
    plain.assert_refused("requires TLS and a client certificate");
    site.wait_for_lines("c1", 1, &["WARN", "the client does not speak TLS"]);
    fs::create_dir(site.sandbox.path("certs/nobody")).expect("a directory");
    site.copy("certs/client/vm", "certs/nobody", &["ca-cert.pem"]);
    let nameless = site.sandbox.run(&format!("nbdinfo {}", site.uri("nobody", "n1", "v")));
    assert!(!nameless.status.success());
    site.wait_for_lines("n1", 1, &["WARN", "the client sent no certificate"]);

    site.certs("--out next agent/n2");
    let old_key = fs::read_to_string(site.sandbox.path("certs/agent/n2/tls.key")).expect("a key");
    site.copy("next/agent/n2", "certs/agent/n2", &["tls.key"]);
    site.wait_for_lines("n2", 1, &["WARN", "keeping the old TLS files", "is not the key of"]);
    let volume = site.open("client/vm", "n2").expect("the old pair is in use");
    block_on(volume.write(0, b"through a peer")).expect("a write");
    site.copy("next/agent/n2", "certs/agent/n2", &["tls.crt"]);
    site.wait_for_lines("n2", 1, &["loaded new TLS files"]);

    let logs: String = site.daemons.values().map(|(process, _)| process.log()).collect();
    assert!(logs.contains("TRACE") && !logs.contains("PRIVATE KEY"));
    let key = |who| fs::read_to_string(site.sandbox.path(format!("certs/{who}/tls.key")));
    for pem in EVERYONE.map(|who| key(who).expect("a key")).into_iter().chain([old_key]) {
        site.sandbox.write("key.pem", &pem);
        site.sandbox.run("openssl asn1parse -in key.pem -noout -out key.der").success();
        // Part of the private number, which follows 36 bytes of PKCS #8.
        let secret = &site.sandbox.read("key.der")[40..48];
        let hex: String = secret.iter().map(|byte| format!("{byte:02x}")).collect();
        let (list, escaped) = (format!("{secret:?}"), secret.escape_ascii().to_string());
        let line = pem.lines().nth(2).expect("a line of the key");
        for form in [line, &hex, &hex.to_uppercase(), &list[1..list.len() - 1], &escaped] {
            assert!(!logs.contains(form), "a log holds a key");
        }
    }
}

#[test]
fn only_an_agent_calls_a_peer_and_only_as_itself() {
    let site = Site::with_volume("info");
    let call = |who: &str, from_node: &str| {
        let caller = peer::Caller { from_node: from_node.into(), ..Default::default() };
        let caller = Some(caller);
        let exchange = peer::ExchangeRequest { caller: caller.clone(), ..Default::default() };
        let adopt = peer::AdoptRequest { caller, ..Default::default() };
        let (credentials, n1) = (site.credentials(who), Expected::Node("n1".parse().unwrap()));
        let is_denied = async |preface, first: Vec<u8>| {
            let plain = tokio::net::TcpStream::connect(site.address("n1")).await.unwrap();
            let mut stream = credentials.connect(plain, Protocol::Peer, &n1).await.unwrap();
            stream.write_all(&[preface, &peer_call::frame(&first)[..]].concat()).await.unwrap();
            let mut said = Vec::new();
            stream.read_to_end(&mut said).await.unwrap();
            peer_call::end_code(&said).unwrap() == Code::PermissionDenied as u8
        };
        [
            (peer_call::EXCHANGE, exchange.encode_to_vec()),
            (peer_call::HANDOVER, adopt.encode_to_vec()),
        ]
        .map(|(preface, first)| block_on(is_denied(preface, first)))
    };
    assert_eq!(call("agent/n2", "n2"), [false; 2]);
    for (who, node) in [("agent/n2", "n3"), ("operator/ann", "ann"), ("controller/c1", "c1")] {
        assert_eq!(call(who, node), [true; 2], "{who} as {node}");
    }
    let line =
        "ballast agent --node n3 --tls-dir certs/agent/n2 --data-dir n3 --listen 127.0.0.1:0";
    let borrowed = site.sandbox.run(&format!("{line} --controller {}", site.address("c1")));
    borrowed.assert_refused("is for agent/n2, and not for agent/n3");
}

#[test]
fn a_cluster_on_etcd_changes_every_ca_while_it_serves() {
    let mut site = Site::new("info");
    let [client, peer] = site.sandbox.free_addresses();
    let start_etcd = |site: &Site, ca: &str| {
        site.certs(&format!("--dir {ca} controller/etcd client/ballast"));
        let flags = format!(
            "--client-cert-auth --trusted-ca-file {ca}/ca.crt \
             --cert-file {ca}/controller/etcd/tls.crt --key-file {ca}/controller/etcd/tls.key"
        );
        etcd::start_at(&site.sandbox, [client, peer], &format!("https://{client}"), &flags)
    };
    let etcd = start_etcd(&site, "etcd-ca");
    // The second member is not there, and must be passed over.
    let absent = site.sandbox.free_address();
    let store =
        format!("--etcd https://{client},https://{absent} --etcd-tls-dir etcd-ca/client/ballast");
    site.start_controller("c1", &store);
    site.run("viewer/bob", "c1", "status").success();
    site.start_controller("c2", &store);
    site.start_agents_and_volume("c2");
    let asked =
        ["a change is asked for", "operator/ann through controller/c2", "CreateVolume", "\"v\""];
    site.wait_for_lines("c1", 1, &asked);
    site.wait_for_lines("c1", 1, &["a change was made", "operator/ann"]);
    let stranger = format!(
        "ballast controller --listen 127.0.0.1:0 --etcd https://{client} \
         --etcd-tls-dir certs/viewer/bob --etcd-tls-ca etcd-ca/ca.crt"
    );
    site.sandbox.run(&stranger).assert_refused("refuses our certificate");

    let (volume, done) = (site.open("client/vm", "n2").expect("v"), AtomicBool::new(false));
    let rotate = || {
        site.certs(&format!("--dir next {}", EVERYONE.join(" ")));
        fs::create_dir(site.sandbox.path("both")).expect("a directory");
        let both = ["certs/ca.crt", "next/ca.crt"].map(|it| site.sandbox.read(it)).concat();
        site.sandbox.write("both/ca.crt", both);
        for step in 1..=3 {
            for who in EVERYONE {
                let (to, next) = (format!("certs/{who}"), format!("next/{who}"));
                match step {
                    1 => site.copy("both", &to, &["ca.crt"]),
                    2 => site.copy(&next, &to, &["tls.crt", "tls.key"]),
                    _ => site.copy(&next, &to, &["ca.crt"]),
                }
            }
            for daemon in site.daemons.keys() {
                site.wait_for_lines(daemon, step, &["loaded new TLS files"]);
            }
        }
        // A restart makes the controllers connect again, which only the new files can.
        etcd.terminate();
        let etcd = start_etcd(&site, "etcd-next");
        let files = ["tls.crt", "tls.key", "ca.crt"];
        site.copy("etcd-next/client/ballast", "etcd-ca/client/ballast", &files);
        site.run("operator/ann", "c2", "volume pin v --timeout 80s").success();
        let move_it = || site.run("operator/ann", "c2", "volume move v --to n2/d --wait");
        eventually_succeeds("the move", move_it);
        etcd
    };
    let _etcd = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for round in (0..).take_while(|_| !done.load(Ordering::Relaxed)) {
                let data = noise(round, 8192);
                block_on(volume.write(4096, &data)).expect("a write");
                assert_same(4096, &block_on(volume.read(4096, 8192)).expect("a read"), &data);
                std::thread::sleep(std::time::Duration::from_millis(10));
            }
        });
        let rotated = std::panic::catch_unwind(std::panic::AssertUnwindSafe(rotate));
        done.store(true, Ordering::Relaxed);
        writer.join().expect("uninterrupted I/O");
        rotated.expect("a rotation")
    });
    site.open("client/vm", "n1").expect("a connection with a certificate of the new CA");
    site.certs("operator/late");
    site.run("operator/late", "c1", "status").assert_refused("not from a trusted CA");
}
