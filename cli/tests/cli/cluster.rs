//! The client commands, against a controller and an agent with two drives.

use std::net::TcpListener;
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::process::{Ended, Folder, Running, run, wait_for};

const PAGES: u64 = 8;

struct Cluster {
    controller: Running,
    _agent: Running,
    address: String,
    nbd: ballast_nbd::Address,
    directory: Folder,
}

impl Cluster {
    /// A cluster whose volume `db` has `PAGES` written pages on `n1/a`.
    fn start() -> Self {
        let directory = Folder::new();
        let mut controller = directory
            .start("controller --listen 127.0.0.1:0 --data-dir c --page-size 1MiB --mode paused --default-replicas 1");
        let address = controller.address();
        let mut agent = directory.start(&format!(
            "agent --node n1 --controller {address} --data-dir n1 --listen 127.0.0.1:0 --nbd-listen 127.0.0.1:0 \
             --drive name=a,path=a.img,size=64MiB --drive name=b,path=b.img,size=64MiB"
        ));
        let nbd = agent.announcement()["nbdListen"][0].as_str().unwrap().parse().unwrap();
        let cluster = Self { controller, _agent: agent, address, nbd, directory };
        cluster.wait_until("status", |status| status["drives"][1]["online"] == true);

        let created = cluster.json("volume create db --size 16Mi --drive n1/a");
        let id = created["id"].as_str().unwrap();
        assert_eq!(created["uri"], format!("nbd://{}/db@{id}", cluster.nbd));
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let volume = ballast_nbd::client::Client::connect(&cluster.nbd, "db").await.unwrap();
            volume.write(0, &vec![1; (PAGES << 20) as usize]).await.unwrap();
        });
        cluster.wait_until("volume show db", |volume| volume["allocatedPages"] == PAGES);
        cluster
    }

    fn command(&self, line: &str) -> Command {
        let mut command = self.directory.command(line);
        command.env("BALLAST_CONTROLLER", &self.address);
        command
    }

    fn run(&self, line: &str) -> Ended {
        run(&mut self.command(line))
    }

    fn json(&self, line: &str) -> Value {
        self.run(&format!("{line} --json")).json()
    }

    fn wait_until(&self, line: &str, holds: impl Fn(&Value) -> bool) -> Value {
        wait_for(line, || Some(self.json(line)).filter(&holds))
    }

    /// Starts `line`, which copies so slowly that it will not finish, and returns it with its job.
    fn start_slow(&self, line: &str) -> (Running, Value) {
        self.json("policy set --drive-copy-rate 16KiB");
        let mut waiting = Running::start(&mut self.command(line));
        waiting.after("stderr", "Moved ");
        let jobs = self.wait_until("job list --state running", |jobs| jobs[0].is_object());
        (waiting, jobs[0]["id"].clone())
    }
}

#[test]
fn a_volume_is_created_changed_moved_and_deleted() {
    let cluster = Cluster::start();
    assert_eq!(cluster.json("volume resize db --size 32MiB")["sizeBytes"], 32 << 20);
    assert_eq!(cluster.json("volume pin db")["pinned"], true);
    assert_eq!(cluster.json("volume unpin db")["pinned"], false);

    let job = cluster.json("volume move db --to n1/b --wait");
    assert_eq!((&job["state"], &job["movedPages"]), (&json!("done"), &json!(PAGES)));
    let volume = cluster.json("volume show db");
    assert_eq!((&volume["owner"], &volume["home"]), (&json!("n1"), &json!(["n1/b"])));
    assert_eq!(
        cluster.json(&format!("plan show {}", job["planId"]))["steps"][0]["jobId"],
        job["id"]
    );

    assert_eq!(cluster.json("drive drain n1/b --wait")["drain"]["state"], "empty");
    cluster.wait_until("drive list", |drives| {
        drives[0]["usedSlots"] == PAGES && drives[1]["usedSlots"] == 0
    });
    assert_eq!(cluster.json("drive undrain n1/b")["drain"], Value::Null);
    assert_eq!(cluster.json("plan list --limit 1").as_array().unwrap().len(), 1);

    for (line, text) in [
        ("status", "n1/b"),
        ("volume list", "32 MiB"),
        ("drive show n1/a", "8 MiB in 8 slots"),
        ("job list", "move db from n1/a to n1/b"),
        ("plan list", "operator"),
        ("policy show", "paused"),
    ] {
        let printed = cluster.run(line).succeeded();
        assert!(printed.contains(text), "{printed}");
    }

    cluster.json("volume delete db");
    assert_eq!(cluster.json("volume list"), json!([]));
}

#[test]
fn every_setting_that_policy_show_prints_can_be_set() {
    let cluster = Cluster::start();
    let settings = [
        ("mode", "advise"),
        ("drive-copy-rate", "2MiB/s"),
        ("link-copy-rate", "3MiB/s"),
        ("host-latency-limit", "40ms"),
        ("profile-period", "7days"),
        ("profile-interval", "2h"),
        ("strategy", "greedy-swap"),
        ("tiering", "none"),
        ("queueing", "fcfs"),
        ("first-write", "fastest"),
        ("daily-write-budget", "5GiB"),
        ("utilization-cap", "0.7"),
        ("growth-reserve", "0.1"),
        ("planning-interval", "5s"),
        ("heat-window", "6m"),
        ("settle", "7m"),
        ("payback-horizon", "8h"),
        ("max-steps", "9"),
        ("max-plan-size", "10GiB"),
        ("copy-windows", "22:00-06:00,12:00-13:00"),
        ("default-replicas", "3"),
        ("rebuild-after", "45m"),
        ("overcommit-limit", "150%"),
    ];
    cluster.json(&format!(
        "policy set {}",
        settings.map(|(flag, value)| format!("--{flag} {value}")).join(" ")
    ));
    let shown = cluster.run("policy show").succeeded().replace(' ', "");
    assert_eq!(
        shown.lines().skip(1).collect::<Vec<_>>(),
        settings.map(|(flag, value)| format!("{flag}{value}"))
    );

    let policy = cluster.json("policy set --copy-windows any --utilization-cap 50%");
    assert_eq!((&policy["copyWindows"], &policy["utilizationCap"]), (&json!([]), &json!(0.5)));
    assert_eq!(policy["driveCopyBytesPerSecond"], 2 << 20);

    // Another cluster takes all of that from a file, and gives it up again for its own.
    let other = Cluster::start();
    let own = other.json("policy show");
    other.directory.write("own.json", own.to_string());
    other.directory.write("policy.json", cluster.run("policy show --json").succeeded());
    assert_eq!(other.json("policy set --file policy.json"), policy);
    assert_eq!(other.json("policy set --file own.json"), own);
    other.directory.write("policy.toml", "settle = '2h'\nmax-steps = 5");
    let both = other.json("policy set --max-steps 6 --file policy.toml");
    assert_eq!((&both["settleSeconds"], &both["maxSteps"]), (&json!(7_200.0), &json!(6)));
}

#[test]
fn slips_of_units_and_names_are_refused_or_warned_of_and_the_status_shows_the_space() {
    let cluster = Cluster::start();
    for (line, advice) in [
        ("policy set --link-copy-rate 10Gb/s", "write 1.25GB/s"),
        ("policy set --planning-interval 1M", "write 1m for minutes"),
        ("policy set --overcommit-limit 150", "such as 150%"),
        ("volume resize db --size 32Mb", "32MB for bytes"),
        ("volume resize db --size 32G", "check the unit"),
        ("simulate --network-bandwidth 10gb", "write 1.25GB/s"),
    ] {
        let ended = cluster.run(line);
        assert!(ended.code != Some(0) && ended.stderr.contains(advice), "{ended:?}");
    }
    for (line, warning) in [
        ("plan what-if --add-drive name=n11/c,like=n1/a", "the node \"n11\""),
        ("plan what-if --add-drive name=n1/c,like=n1/a,tier=nvmee", "the tier \"nvmee\""),
        ("volume create slip --size 100T", "100 TiB is more than"),
    ] {
        let ended = cluster.run(line);
        assert!(ended.code == Some(0) && ended.stderr.contains(warning), "{ended:?}");
    }
    assert_eq!(cluster.run("plan what-if --add-drive name=n1/c,like=n1/a").stderr, "");

    cluster.json("volume delete slip");
    cluster.json("policy set --overcommit-limit 200%");
    cluster.run("volume create more --size 1GiB").failed_with("overcommit limit");
    let status = cluster.wait_until("status", |it| it["space"]["usedBytes"] == PAGES << 20);
    assert_eq!(status["space"]["provisionedBytes"], 16 << 20);
    let printed = cluster.run("status").succeeded();
    assert!(printed.contains("8 MiB used, 16 MiB provisioned (13%, limit 200%)"), "{printed}");
}

#[test]
fn a_refused_request_is_told_in_one_line_and_changes_nothing() {
    let cluster = Cluster::start();
    let policy = cluster.json("policy show");
    for (line, cause) in [
        ("volume show nothing", "nothing"),
        ("volume create db --size 1GiB", "exists"),
        ("volume create other --size 1GiB --drive n1/z", "n1/z"),
        ("volume resize db --size 1MiB", "16 MiB"),
        ("volume set db", "nothing to set"),
        ("job cancel 99", "99"),
        ("plan approve 99", "99"),
        ("policy set", "nothing to set"),
        ("policy set --mode auto --drive-copy-rate 0", "is 0"),
    ] {
        let ended = cluster.run(&format!("--json {line}"));
        ended.failed_with(cause);
        assert_eq!((ended.stdout.as_str(), ended.stderr.lines().count()), ("", 1), "{ended:?}");
    }
    assert_eq!(cluster.json("policy show"), policy);
    assert_eq!(cluster.json("volume list").as_array().unwrap().len(), 1);
}

#[test]
fn waiting_fails_when_the_work_is_cancelled() {
    let cluster = Cluster::start();
    for line in ["volume move db --to n1/b --wait", "drive drain n1/a --wait"] {
        let (waiting, job) = cluster.start_slow(line);
        cluster.json(&format!("job cancel {job}"));
        waiting.end().failed_with(&format!("job {job} was cancelled"));
    }
}

#[test]
fn waiting_outlasts_the_controller() {
    let mut cluster = Cluster::start();
    let (waiting, _) = cluster.start_slow("volume move db --to n1/b --wait --timeout 3m --json");
    cluster.controller.signal(Signal::KILL);
    wait_for("the port to close", || std::net::TcpStream::connect(&cluster.address).err());
    let line = format!("controller --listen {} --data-dir c", cluster.address);
    cluster.controller = Running::start(&mut cluster.command(&line));
    cluster.controller.address();
    cluster.json("policy set --drive-copy-rate 100MiB/s");
    assert_eq!(waiting.end().json()["state"], "done");
}

#[test]
fn dead_and_frozen_controllers_are_passed_over() {
    let directory = Folder::new();
    // A socket that is bound and does not listen refuses connections, and keeps its port ours.
    let refusing = tokio::net::TcpSocket::new_v4().unwrap();
    refusing.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let never_accepting = TcpListener::bind("127.0.0.1:0").unwrap();
    let (dead, frozen) = (refusing.local_addr().unwrap(), never_accepting.local_addr().unwrap());
    let mut controller = directory.start("controller --listen 127.0.0.1:0 --data-dir c");
    let live = controller.address();

    let line = format!("status --json --timeout 3m --controller {dead},{frozen},http://{live}");
    assert_eq!(directory.run(&line).json()["nodes"], json!([]));
    directory
        .run(&format!("status --controller {dead}"))
        .failed_with(&format!("{dead}: Connection refused"));
    directory.run(&format!("status --timeout 1s --controller {frozen}")).failed_with("within 1s");
}

#[test]
fn a_closed_pipe_is_no_error() {
    let directory = Folder::new();
    for line in ["--help", "drive format d.img --size 16MiB --json"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = directory.command(line).stdout(writer).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    }
}
