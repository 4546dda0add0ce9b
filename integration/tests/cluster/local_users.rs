//! What the machine's other users can do to a cluster without TLS, and to a user's certificate.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};

use ballast_integration::{Output, Process, Sandbox, ballast_binary, eventually_succeeds};
use serde_json::Value;

/// None of these users or groups is in the user database.
const DAEMON: &str = "--reuid 47001 --regid 47001 --clear-groups";
const MEMBER: &str = "--reuid 47002 --regid 47002 --groups 47001";
const STRANGER: &str = "--reuid 47003 --regid 47003 --clear-groups";
const ROOT: &str = "--reuid 0";

/// A sandbox in which every user can run Ballast and create files.
struct Machine(Sandbox);

/// A daemon and its first line.
struct Daemon(Process, Value);

impl Machine {
    fn new() -> Self {
        let sandbox = Sandbox::default();
        fs::set_permissions(sandbox.path(""), Permissions::from_mode(0o1777)).expect("a mode");
        // The build directory may be closed to other users.
        let binary = sandbox.path("ballast");
        fs::hard_link(ballast_binary(), &binary)
            .or_else(|_| fs::copy(ballast_binary(), &binary).map(drop))
            .expect("a binary");
        Self(sandbox)
    }

    /// A change of user clears the signal that ends a process with its test, so that is set again.
    fn spawn(&self, user: &str, line: &str) -> Process {
        self.0.start("user", &format!("setpriv {user} --pdeathsig KILL {line}"))
    }

    fn run(&self, user: &str, line: &str) -> Output {
        self.spawn(user, line).finish()
    }

    fn start(&self, user: &str, command: &str) -> Daemon {
        let mut process = self.spawn(user, &format!("./ballast {command}"));
        let line = process.announcement();
        Daemon(process, line)
    }

    fn any_port(&self) -> String {
        format!("{}:0", self.0.host())
    }
}

impl Daemon {
    fn address(&self, key: &str) -> &str {
        self.1[key].as_str().or(self.1[key][0].as_str()).expect("an address")
    }
}

fn curl(url: &str) -> String {
    format!("curl --noproxy * --globoff -sS {url}")
}

#[test]
#[ignore = "needs root"]
fn needs_root_every_listener_but_metrics_admits_only_root_the_user_and_the_group() {
    let machine = Machine::new();
    let any = machine.any_port();
    let mapped = format!("[::ffff:{}]:0", machine.0.host());
    let flags = format!("--listen {any} --dashboard-listen {mapped} --metrics-listen {any}");
    let controller = machine.start(DAEMON, &format!("controller --data-dir c {flags}"));
    let at = format!("--controller {}", controller.address("listen"));
    let agent = machine.start(
        DAEMON,
        &format!(
            "agent {at} --node n1 --data-dir n1 --listen {any} --nbd-listen {any} \
             --drive name=a,path=a.img,size=32MiB"
        ),
    );
    let create = format!("./ballast {at} volume create v --size 8MiB");
    eventually_succeeds("a volume", || machine.run(MEMBER, &create));
    let status = format!("./ballast {at} status");
    let nbd = format!("qemu-img info nbd://{}/v", agent.address("nbdListen"));
    let dashboard = curl(&format!("http://{}/", controller.address("dashboardListen")));
    // The peer port answers this with a frame that says what is wrong.
    let peer = curl(&format!("--http0.9 --output - http://{}/", agent.address("listen")));
    let refusal = "the user 47003 is refused";
    for user in [ROOT, DAEMON, MEMBER] {
        machine.run(user, &status).success();
        machine.run(user, &nbd).success();
        assert!(machine.run(user, &dashboard).success().contains("<html"), "{user}");
        assert!(machine.run(user, &peer).stdout.contains("protocol"), "{user}");
    }
    machine.run(STRANGER, &status).assert_refused(refusal);
    machine.run(STRANGER, &nbd).assert_refused(refusal);
    for line in [dashboard, peer] {
        assert!(machine.run(STRANGER, &line).stdout.contains(refusal), "{line}");
    }
    let metrics = curl(&format!("http://{}/metrics", controller.address("metricsListen")));
    assert!(machine.run(STRANGER, &metrics).success().contains("ballast_build_info"));
    for file in [
        "a.img",
        "n1/agent.redb",
        "n1/agent.pages",
        "n1/agent.commits",
        "n1/agent.journal",
        "c/controller.redb",
    ] {
        machine.run(STRANGER, &format!("cat {file}")).assert_refused("Permission denied");
    }

    let open = machine.start(DAEMON, &format!("controller --insecure --data-dir o --listen {any}"));
    machine
        .run(STRANGER, &format!("./ballast --controller {} status", open.address("listen")))
        .success();
}

#[test]
#[ignore = "needs root"]
fn needs_root_an_agent_does_not_talk_to_a_stranger_at_a_stopped_daemons_port() {
    let machine = Machine::new();
    let any = machine.any_port();
    let controller = machine.start(DAEMON, &format!("controller --data-dir c --listen {any}"));
    let at = format!("--controller {}", controller.address("listen"));
    let agent = |node: &str, more: &str| {
        let flags = format!("--node {node} --data-dir {node} --listen {any} --nbd-listen {any}");
        machine.start(DAEMON, &format!("agent {at} {flags} --unreachable-timeout 1s {more}"))
    };
    let (owner, gateway) = (agent("n1", "--drive name=a,path=a.img,size=32MiB"), agent("n2", ""));
    let read = ["qemu-io", "-f", "raw", "-c", "read 0 4k"];
    let uri = format!("nbd://{}/v", gateway.address("nbdListen"));
    let read = || machine.0.run_words(&[&read[..], &[uri.as_str()]].concat());
    eventually_succeeds("a read through the other agent", || {
        machine.run(ROOT, &format!("./ballast {at} volume create v --size 8MiB"));
        read()
    });

    for (stopped, dir) in [(owner, "x"), (controller, "y")] {
        let address = stopped.address("listen").to_owned();
        stopped.0.terminate().success();
        let impostor = format!("controller --insecure --data-dir {dir} --listen {address}");
        let _impostor = machine.start(STRANGER, &impostor);
        assert!(!read().status.success());
        gateway.0.wait_for_log(&[&format!("the user 47003 listens at {address}")]);
    }
}

#[test]
#[ignore = "needs root"]
fn needs_root_a_certificate_is_not_lent_even_to_the_holders_group() {
    let machine = Machine::new();
    machine.run(DAEMON, "./ballast certs controller/c operator/o").success();
    let flags =
        format!("--tls-dir certs/controller/c --data-dir c --listen {}", machine.any_port());
    let controller = machine.start(DAEMON, &format!("controller {flags}"));
    let at = format!("--controller {} --tls-dir certs/operator/o", controller.address("listen"));
    let dashboard = machine.start(DAEMON, &format!("{at} --json dashboard"));
    let page = curl(&format!("{}data/cluster", dashboard.address("url")));
    machine.run(DAEMON, &format!("{page} --fail")).success();
    assert!(machine.run(MEMBER, &page).success().contains("acts with the certificate"));

    let _csi = machine.start(DAEMON, &format!("{at} csi controller --endpoint csi.sock"));
    assert_eq!(machine.0.path("csi.sock").metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
#[ignore = "needs root"]
fn needs_root_a_file_that_a_stranger_owns_or_that_cannot_be_closed_is_refused() {
    let machine = Machine::new();
    let any = machine.any_port();
    let controller = machine.start(DAEMON, &format!("controller --data-dir c --listen {any}"));
    let agent = format!(
        "./ballast agent --controller {} --node n1 --data-dir n1 --listen {any} --drive name=a,path=a.img",
        controller.address("listen")
    );
    machine.run(ROOT, "./ballast drive format a.img --size 32MiB").success();
    let drive = machine.0.path("a.img");
    fs::set_permissions(&drive, Permissions::from_mode(0o666)).unwrap();
    for (owner, cause) in [(0, "lets other users in"), (47003, "belongs to the user 47003")] {
        chown(&drive, Some(owner), None).unwrap();
        let ended = machine.run(DAEMON, &agent);
        assert!(!ended.status.success() && ended.stderr.contains(cause), "{ended:#?}");
    }
}
