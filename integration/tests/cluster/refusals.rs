//! A bad flag, size, name, path or request gets an error that names the cause, and changes nothing.

use std::collections::BTreeSet;
use std::fs;

use ballast_integration::{Cluster, PAGE_BYTES, noise};
use ballast_nbd::client::ClientError;
use serde_json::{Value, json};

/// What a refused command must leave as it was.
fn state(cluster: &Cluster) -> Value {
    let pick = |command: &str, keys: &[&str]| -> Vec<Value> {
        let fields =
            |item: &Value| keys.iter().map(|key| item.get(key).expect(key).clone()).collect();
        cluster.list(command).iter().map(fields).collect()
    };
    json!({
        "volumes": pick("volume list", &["name", "id", "sizeBytes", "owner", "home", "pinned"]),
        "drives": pick("drive list", &["name", "id", "online", "usedSlots", "drain"]),
        "plans": pick("plan list", &["id", "state"]),
        "jobs": pick("job list", &["id", "state"]),
        "policy": cluster.json("policy show"),
    })
}

/// A cluster with the volume `v`, one finished job, and the volume's contents.
fn settled_cluster() -> (Cluster, Vec<u8>) {
    let cluster = Cluster::with_nodes(2);
    let contents = cluster.create_full("v", 4, "n2/d");
    cluster.move_volume("v", "n1/d");
    cluster.wait_for_slots(&[("n1/d", 4)]);
    (cluster, contents)
}

#[test]
fn bad_client_commands_name_the_cause_and_change_nothing() {
    let (cluster, contents) = settled_cluster();
    let before = state(&cluster);
    let too_long = format!("volume create {} --size 1MiB", "a".repeat(254));
    let finished_job = format!("job cancel {}", before["jobs"][0][0]);
    let finished_plan = format!("plan cancel {}", before["plans"][0][0]);
    for (command, cause) in [
        ("volum list", "volum"),
        ("volume list --colour", "--colour"),
        ("volume create w", "--size"),
        ("volume create w --size lots", "is not a size"),
        ("volume create w --size -1GiB", "is not a size"),
        ("volume create w --size 10XB", "unknown unit"),
        ("volume create w --size 0", "size"),
        ("volume create w --size 99999999PiB", "too large"),
        ("volume create w --size 16000PiB", "size"),
        ("volume create ../w --size 1MiB", "'/'"),
        ("volume create wé --size 1MiB", "'é'"),
        (&too_long, "253"),
        ("volume create v --size 8MiB", "already"),
        ("volume create w --size 1MiB --drive d", "NODE/DRIVE"),
        ("volume create w --size 1MiB --drive n9/d", "n9/d"),
        ("volume create w --size 1MiB --drive n1/d --drive n1/d", "n1/d"),
        ("volume create w --size 1MiB --drive n1/d --drive n2/d --locality node", "one node"),
        ("volume create w --size 1MiB --tier tape", "tape"),
        ("volume show ghost", "ghost"),
        ("volume delete ghost", "ghost"),
        ("volume pin ghost", "ghost"),
        ("volume resize ghost --size 1GiB", "ghost"),
        ("volume resize v --size 1MiB", "shrink"),
        ("volume move ghost --to n2/d", "ghost"),
        ("volume move v --to n2/ghost", "n2/ghost"),
        ("volume move v", "--to"),
        ("drive drain n1/ghost", "n1/ghost"),
        ("job show 999", "999"),
        ("job cancel first", "first"),
        (&finished_job, "done"),
        ("plan approve 999", "999"),
        (&finished_plan, "ended"),
        ("policy set", "nothing to set"),
        ("policy set --mode fast", "fast"),
        ("policy set --mode auto --drive-copy-rate 0", "must be"),
    ] {
        cluster.run(command).assert_refused(cause);
    }
    let create = ["ballast", "--controller", cluster.controllers(), "volume", "create"];
    for (name, cause) in [("", "empty"), ("two words", "' '"), ("a\nb", r"'\n'")] {
        let words = [&create[..], &[name, "--size", "1MiB"]].concat();
        cluster.sandbox.run_words(&words).assert_refused(cause);
    }
    assert_eq!(state(&cluster), before);
    cluster.open("n2", "v").assert_holds(&contents);
}

#[test]
fn bad_daemon_settings_name_the_cause_and_change_nothing() {
    let (cluster, contents) = settled_cluster();
    let sandbox = &cluster.sandbox;
    let foreign = noise("foreign", 32 * PAGE_BYTES);
    sandbox.write("foreign.img", &foreign);
    sandbox.write("notes.toml", "colour = 'red'\n");
    let files = || -> BTreeSet<_> {
        fs::read_dir(sandbox.path("")).unwrap().map(|entry| entry.unwrap().file_name()).collect()
    };
    let before = (state(&cluster), files());

    // The port is held, so not even a broken check would let a daemon listen beyond loopback.
    let held = sandbox.hold_port();
    let (taken, free) = (held.local_addr().unwrap(), format!("{}:0", sandbox.host()));
    let exposed = format!("0.0.0.0:{}", taken.port());
    let controller = format!("controller --listen {free}");
    let node = format!("agent --controller {} --node n3", cluster.controllers());
    let agent = format!("{node} --data-dir new --listen {free}");
    let drive = "--drive name=d,path=new.img,size=64MiB";
    for (command, cause) in [
        (controller.clone(), "--data-dir"),
        (format!("{controller} --data-dir new --etcd http://{taken}"), "--etcd"),
        (format!("{controller} --data-dir new --mode fast"), "fast"),
        (format!("{controller} --data-dir new --page-size 3MiB"), "power of two"),
        (format!("{controller} --data-dir notes.toml"), "not a directory"),
        (format!("{controller} --data-dir c1"), "c1"),
        (format!("{controller} --data-dir new --config notes.toml"), "colour"),
        (format!("{controller} --data-dir new --config absent.toml"), "absent.toml"),
        (format!("controller --data-dir new --listen {taken}"), "in use"),
        (format!("controller --data-dir new --listen {exposed}"), "--insecure"),
        (format!("{node} --listen {free} {drive}"), "--data-dir"),
        (format!("{node} --listen {free} {drive} --data-dir n1"), "n1"),
        (format!("{node} --listen {taken} {drive} --data-dir new"), "in use"),
        (format!("{agent} {drive} --nbd-listen {exposed}"), "--insecure"),
        (format!("{agent} {drive} --nbd-listen {taken}"), "in use"),
        (format!("{agent} {drive} --nbd-listen {}", cluster.socket("n1")), "in use"),
        (format!("{agent} {drive} --nbd-listen unix:notes.toml"), "not a socket"),
        (format!("{agent} {drive} --nbd-listen nowhere"), "not an NBD address"),
        (format!("{agent} {drive},colour=red"), "colour"),
        (format!("{agent} {drive},emulate=tape"), "tape"),
        (format!("{agent} {drive} --drive name=d,path=other.img,size=64MiB"), "name"),
        (format!("{agent} {drive} --drive name=e,path=foreign.img"), "format --force"),
        (format!("{agent} --drive name=d"), "path"),
        (format!("{agent} --drive name=d,path=new.img"), "size"),
        (format!("{agent} --drive name=d,path=new.img,size=1KiB"), "small"),
        (format!("{agent} --drive name=d,path=absent/new.img,size=64MiB"), "absent/new.img"),
        (format!("{agent} --drive name=d,path=logs"), "logs"),
        (format!("{agent} --drive name=d,path=foreign.img,size=64MiB"), "format --force"),
        (format!("{agent} --drive name=d,path=n1-0.img"), "in use"),
        ("drive format foreign.img".to_owned(), "--force"),
        ("drive format --force n1-0.img".to_owned(), "in use"),
        ("drive format new.img".to_owned(), "size"),
    ] {
        sandbox.run(&format!("ballast {command}")).assert_refused(cause);
        assert_eq!(files(), before.1, "after `{command}`");
    }
    assert_eq!(state(&cluster), before.0);
    assert!(sandbox.read("foreign.img") == foreign);
    assert_eq!(sandbox.read("notes.toml"), b"colour = 'red'\n");
    sandbox.run(&format!("nbdinfo --size {}", cluster.unix_uri("n1", "v"))).success();
    cluster.open("n2", "v").assert_holds(&contents);
}

#[test]
fn bad_nbd_requests_name_the_cause_and_change_nothing() {
    let cluster = Cluster::with_nodes(2);
    let contents = cluster.create_full("v", 2, "n1/d");
    let end = contents.len();
    for disk in [cluster.open("n1", "v"), cluster.open("n2", "v")] {
        for (outcome, expected, cause) in [
            (disk.write(end - 1, b"xy"), 28, "end of the volume"),
            (disk.write(usize::MAX, b"xy"), 28, "end of the volume"),
            (disk.write_zeroes(0, end + 1), 28, "end of the volume"),
            (disk.trim(0, end + 1), 22, "end of the volume"),
            (disk.read(end, 1).map(drop), 22, "end of the volume"),
            (disk.write(0, b""), 22, "length is zero"),
        ] {
            let Err(ClientError::Request { errno, message }) = &outcome else {
                panic!("expected {cause:?} and got {outcome:?}");
            };
            assert!(*errno == expected && message.contains(cause), "{outcome:?}");
        }
        disk.assert_holds(&contents);
    }
}
