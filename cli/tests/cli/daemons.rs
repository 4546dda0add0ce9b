//! How the daemons take their settings, announce themselves and stop.

use std::fs;
use std::net::TcpListener;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::process::{Folder, Running, entries, run, wait_for};

#[test]
fn daemons_announce_their_addresses_once_and_stop_cleanly() {
    for signal in [Signal::INT, Signal::TERM] {
        let directory = Folder::new();
        let mut controller =
            directory.start("controller --listen 127.0.0.1:0 --data-dir c --log-format json");
        let mut agent = directory.start(&format!(
            "agent --node n1 --controller {} --data-dir a --listen 127.0.0.1:0 --log-format json \
             --nbd-listen 127.0.0.1:0 --nbd-listen unix:nbd.sock --drive name=d,path=d.img,size=64MiB",
            controller.address()
        ));
        let nbd = agent.announcement()["nbdListen"].clone();
        std::net::TcpStream::connect(nbd[0].as_str().unwrap()).unwrap();
        assert!(nbd[1].as_str().unwrap().ends_with("nbd.sock"), "{nbd}");

        let mut logged = 0;
        for daemon in [agent, controller] {
            daemon.signal(signal);
            let ended = daemon.end();
            for line in ended.stderr.lines() {
                assert!(serde_json::from_str::<Value>(line).unwrap()["level"].is_string());
                logged += 1;
            }
            assert_eq!(ended.succeeded().lines().count(), 1);
        }
        assert!(logged > 0, "neither daemon logged a line");
    }
}

#[test]
fn a_flag_wins_over_a_variable_and_a_variable_over_a_file_saved_on_windows() {
    let directory = Folder::new();
    let file = "\u{feff}listen = '127.0.0.1:0'\r\ndata-dir = 'from-file'\r\nmode = 'paused'\r\npage-size = '2MiB'\r\n";
    let utf16: Vec<u8> = file.encode_utf16().flat_map(u16::to_le_bytes).collect();
    directory.write("c.toml", utf16);
    let mut controller = Running::start(
        directory
            .command("controller --config c.toml --page-size 16MiB")
            .env("BALLAST_PAGE_SIZE", "8MiB")
            .env("BALLAST_MODE", "advise"),
    );
    let line = format!("--json --controller {} status", controller.address());
    let status = directory.run(&line).json();
    assert_eq!((&status["pageBytes"], &status["mode"]), (&json!(16 << 20), &json!("advise")));
    assert!(directory.path().join("from-file").is_dir());
}

#[test]
fn a_daemon_that_cannot_start_creates_nothing() {
    let directory = Folder::new();
    directory.write("foreign.img", vec![7; 16 << 20]);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = listener.local_addr().unwrap();
    // The port is taken, so not even a broken check would let a daemon listen beyond loopback.
    let exposed = format!("0.0.0.0:{}", taken.port());
    let controller = "controller --data-dir c --listen";
    let agent = format!(
        "agent --node n1 --controller {taken} --data-dir a --drive name=d,path=d.img,size=64MiB --listen"
    );
    for (line, cause) in [
        (format!("{controller} {taken}"), "in use"),
        (format!("{controller} 127.0.0.1:0 --etcd {taken}"), "both --data-dir and --etcd"),
        (format!("{agent} {taken}"), "in use"),
        (format!("{agent} 127.0.0.1:0 --nbd-listen {taken}"), "in use"),
        (format!("{agent} {exposed}"), "--insecure"),
        (format!("{agent} 127.0.0.1:0 --nbd-listen {exposed}"), "--insecure"),
        (format!("{agent} 127.0.0.1:0 --drive name=e,path=foreign.img"), "foreign.img"),
        (format!("{agent} 127.0.0.1:0 --drive name=e,path=missing.img"), "missing.img"),
    ] {
        directory.run(&line).failed_with(cause);
        assert_eq!(entries(directory.path()), ["foreign.img"], "{line}");
    }
}

#[test]
fn formatting_over_data_takes_force() {
    let directory = Folder::new();
    let (path, data) = (directory.path().join("d.img"), vec![7; 16 << 20]);
    fs::write(&path, &data).unwrap();
    directory.run("drive format d.img").failed_with("--force");
    assert!(fs::read(&path).unwrap() == data);
    let formatted = directory.run("drive format d.img --force --json").json();
    assert!(formatted["id"].is_string());
    assert!(fs::read(&path).unwrap() != data);
}

#[test]
fn certificates_are_never_kept_in_the_cluster_of_the_default_kubeconfig() {
    let directory = Folder::new();
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let cluster = json!({ "server": format!("http://{}", server.local_addr().unwrap()) });
    let config = json!({
        "clusters": [{ "name": "last", "cluster": cluster }],
        "users": [{ "name": "last", "user": {} }],
        "contexts": [{ "name": "last", "context": { "cluster": "last", "user": "last" } }],
        "current-context": "last",
    });
    fs::create_dir(directory.path().join(".kube")).unwrap();
    directory.write(".kube/config", config.to_string());
    for line in ["kubernetes issuer", "kubernetes enrol --node n1 --dir tls"] {
        run(directory.command(line).env("HOME", directory.path()))
            .failed_with("KUBECONFIG is not set, and this is not a pod");
    }
}

#[test]
fn a_rejected_certificate_of_the_api_server_is_logged_as_the_cause() {
    let directory = Folder::new();
    directory.run("certs controller/c1 --dir ours --host 127.0.0.1").succeeded();
    directory.run("certs --dir other").succeeded();
    // Any TLS server whose CA the client does not trust will do.
    let mut server = directory
        .start("controller --listen 127.0.0.1:0 --data-dir c --tls-dir ours/controller/c1");
    let url = format!("https://{}", server.address());
    let config = json!({
        "clusters": [{ "name": "k", "cluster": { "server": url, "certificate-authority": "other/ca.crt" } }],
        "users": [{ "name": "k", "user": {} }],
        "contexts": [{ "name": "k", "context": { "cluster": "k", "user": "k" } }],
        "current-context": "k",
    });
    directory.write("kubeconfig", config.to_string());
    for line in ["kubernetes issuer", "kubernetes enrol --node n1 --dir tls"] {
        let mut client = Running::start(directory.command(line).env("KUBECONFIG", "kubeconfig"));
        let logged = client.after("stderr", " date");
        assert!(logged.contains("invalid peer certificate"), "{logged}");
    }
}

#[test]
fn a_list_in_the_file_is_split_as_its_flag_is() {
    let directory = Folder::new();
    let mut controller = directory.start("controller --listen 127.0.0.1:0 --data-dir c");
    let file = "node = 'n1'\ncontroller = '127.0.0.1:1, ADDRESS'\nlisten = '127.0.0.1:0'\n\
                data-dir = 'd'\nnbd-listen = ['unix:a.sock, 127.0.0.1:0']\ndrive-dir = 'x,y'\n\
                drive = 'name=a,size=8MiB,path=a.img; name=b,size=8MiB,path=b.img;'";
    directory.write("a.toml", file.replace("ADDRESS", &controller.address()));
    let mut agent = directory.start("agent --config a.toml");
    assert_eq!(agent.announcement()["nbdListen"].as_array().unwrap().len(), 2);
    // A new agent creates its drives' files once it has joined.
    let has_both = |names: &Vec<String>| names.iter().any(|name| name == "b.img");
    let names = wait_for("the drives", || Some(entries(directory.path())).filter(has_both));
    assert_eq!(names, ["a.img", "a.sock", "a.toml", "b.img", "c", "d"]);
}

#[test]
fn a_slip_in_a_flag_a_variable_or_the_file_becomes_no_file() {
    let directory = Folder::new();
    directory.write("c.toml", "data-dir = '~/ballast'");
    let agent = "agent --node n --controller 127.0.0.1:1 --data-dir d";
    for (line, variable, value, cause) in [
        ("controller --config c.toml", "BALLAST_MODE", "auto", "only a shell"),
        ("controller", "BALLAST_DATA_DIR", "$HOME/d", "variable"),
        (agent, "BALLAST_NBD_LISTEN", "unix:a.sock 127.0.0.1:9", "another address"),
        (agent, "BALLAST_DRIVE", "name=a,size=8MiB,path=a.img tier=ssd", "runs on into tier="),
        (agent, "BALLAST_DRIVE", "name=a,size=8MiB,path=\"a.img\"", "quotes"),
        (agent, "BALLAST_DRIVE_DIR", "/nowhere:/else", "a list"),
        ("certs --dir=~/certs", "BALLAST_MODE", "auto", "only a shell"),
    ] {
        let mut command = directory.command(line);
        let ended = run(command.env("BALLAST_LISTEN", "127.0.0.1:0").env(variable, value));
        assert!(ended.stderr.contains(cause), "{line} with {value}: {}", ended.stderr);
        assert_eq!(entries(directory.path()), ["c.toml"]);
    }
}

#[test]
fn a_flag_fills_in_an_empty_path_and_a_blank_variable_hides_no_controller() {
    let directory = Folder::new();
    let file = "node = 'n1'\ncontroller = '127.0.0.1:1'\nlisten = '127.0.0.1:0'\ndata-dir = ''";
    directory.write("a.toml", file);
    let agent = |flags: &str| directory.command(&format!("agent --config a.toml {flags}"));
    run(&mut agent("")).failed_with("--data-dir is empty");
    Running::start(agent("--data-dir d").env("BALLAST_CONTROLLER", "")).announcement();
    assert!(directory.path().join("d").is_dir());
}

#[test]
fn a_bad_value_in_the_file_is_shown_with_its_line_although_a_flag_overrides_it() {
    let directory = Folder::new();
    for (command, setting, cause) in [
        ("controller --mode auto", "mode = 'fast'", "`auto`, `advise`, `paused`"),
        ("controller", "insecure = 'no'", "expected a boolean"),
        ("controller", "data-dir = ['a']", "expected a string"),
        ("controller", "controller = 'c1:7400'", "unknown field"),
        ("agent --controller 127.0.0.1:1", "controller = 'c1'", "needs a port"),
        ("simulate t.spc", "speed = 2", "unknown field"),
    ] {
        directory.write("c.toml", setting);
        let ended = directory.run(&format!("{command} --config c.toml"));
        let parts = ["c.toml", setting, cause];
        assert!(parts.iter().all(|part| ended.stderr.contains(part)), "{}", ended.stderr);
    }
}
