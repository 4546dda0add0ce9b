//! Clusters that earlier versions stored must open whole.
//!
//! A sample in `samples/` holds everything that a small cluster keeps: drives, agents' data
//! directories, and the controller's embedded store or the keys that it has in etcd. A sample is
//! never changed. `samples/README.md` says what each holds, and how to make those of a release.

// Clippy knows only `#[test]` functions as tests, and not those that they call.
#![allow(clippy::unwrap_used)]

mod busy;

use std::collections::BTreeMap;
use std::fs;

use ballast_integration::{Cluster, PAGE_BYTES, Sandbox, etcd, eventually_succeeds, number};
use etcd_client::{Client, GetOptions};
use serde_json::json;

pub const FORMATS: [u32; 1] = [1];
const DRIVE: &str = "name=d,size=12MiB";
const KEYS: &str = "etcd-keys.json";

/// Mostly zeros, so that a sample packs small. Page 2 is never written.
fn contents(volume: &str, pages: usize) -> Vec<u8> {
    let mut bytes = vec![0; pages * PAGE_BYTES];
    for page in (0..pages).filter(|&page| page != 2) {
        let text = format!("page {page} of {volume}");
        bytes[page * PAGE_BYTES + 4090..][..text.len()].copy_from_slice(text.as_bytes());
    }
    bytes
}

fn create_written(cluster: &Cluster, volume: &str, pages: usize, home: &str) {
    cluster.create(volume, pages, home);
    let disk = cluster.open("n1", volume);
    for (page, bytes) in contents(volume, pages).chunks(PAGE_BYTES).enumerate() {
        if page != 2 {
            disk.write(page * PAGE_BYTES, bytes).unwrap();
        }
    }
    disk.flush().unwrap();
    cluster.wait_for_pages(volume, pages - 1);
}

/// The drives' probes leave random bytes in free slots, and a new page zeroes its slot.
pub fn zero_free_slots(cluster: &Cluster) {
    for drive in cluster.list("drive list") {
        let slots = number(&drive["totalSlots"]) as usize;
        cluster.create("wipe", slots, drive["name"].as_str().unwrap());
        let disk = cluster.open("n1", "wipe");
        (0..slots).for_each(|page| disk.write(page * PAGE_BYTES, &[0]).unwrap());
        cluster.wait_for_pages("wipe", slots);
        drop(disk);
        eventually_succeeds("its deletion", || cluster.run("volume delete wipe"));
        cluster.wait_for_slots(&[]);
    }
}

/// A sandbox that holds a sample. If the sample is being made, `save` first writes its archive.
pub fn unpack(format: u32, name: &str, save: impl FnOnce(&str)) -> Sandbox {
    let archive = format!("{}/samples/format-{format}-{name}.tar.gz", env!("CARGO_MANIFEST_DIR"));
    let is_wanted = std::env::var("BALLAST_SAVE_SAMPLE") == Ok(format.to_string());
    if is_wanted && !fs::exists(&archive).unwrap() {
        save(&archive);
    }
    let sandbox = Sandbox::default();
    sandbox.run_words(&["tar", "--extract", "--no-same-owner", "--file", &archive]).success();
    sandbox
}

pub fn pack(sandbox: &Sandbox, archive: &str, files: &[&str]) {
    let words = ["tar", "--create", "--sparse", "--gzip", "--numeric-owner", "--file", archive];
    sandbox.run_words(&[&words, files].concat()).success();
}

fn with_etcd<T>(url: &str, work: impl AsyncFnOnce(Client) -> T) -> T {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    runtime.block_on(async { work(Client::connect([url], None).await.unwrap()).await })
}

/// Starts a controller on whatever the sandbox holds. Returns etcd's URL too.
fn start_controller(sandbox: Sandbox, on_etcd: bool) -> (Cluster, Option<String>) {
    let (process, url) = on_etcd.then(|| etcd::start(&sandbox)).unzip();
    if let (Some(url), Ok(text)) = (&url, fs::read_to_string(sandbox.path(KEYS))) {
        with_etcd(url, async |mut etcd| {
            for (key, value) in serde_json::from_str::<BTreeMap<String, String>>(&text).unwrap() {
                etcd.put(key, value, None).await.unwrap();
            }
        });
    }
    let store = url.as_ref().map_or("--data-dir c1".into(), |url| format!("--etcd {url}"));
    (Cluster::of(sandbox, process, &[&store], 0), url)
}

/// The name of the file or directory that holds a stopped controller's records.
fn export_store(cluster: &Cluster, etcd_url: Option<String>) -> &'static str {
    let Some(url) = etcd_url else { return "c1" };
    let all = Some(GetOptions::new().with_prefix());
    let keys = with_etcd(&url, async |mut etcd| etcd.get("/ballast/", all).await.unwrap());
    let pairs = keys.kvs().iter().map(|pair| (pair.key_str().unwrap(), pair.value_str().unwrap()));
    let text = serde_json::to_string_pretty(&BTreeMap::from_iter(pairs)).unwrap();
    cluster.sandbox.write(KEYS, text);
    KEYS
}

/// Starts a controller and two nodes.
fn start(sandbox: Sandbox, on_etcd: bool) -> (Cluster, Option<String>) {
    let (mut cluster, url) = start_controller(sandbox, on_etcd);
    cluster.add_nodes(&[&[DRIVE], &[DRIVE]]);
    (cluster, url)
}

fn save(archive: &str, on_etcd: bool) {
    let (mut cluster, url) = start(Sandbox::default(), on_etcd);
    zero_free_slots(&cluster);
    create_written(&cluster, "striped", 4, "n1/d,n2/d");
    create_written(&cluster, "moved", 4, "n1/d");
    cluster.move_volume("moved", "n2/d");
    cluster.json("volume pin moved");
    cluster.json("policy set --drive-copy-rate 7MiB");
    cluster.stop("c1");
    cluster.stop("n1");
    // One store is as a crash leaves it.
    cluster.kill("n2");
    let store = export_store(&cluster, url);
    pack(&cluster.sandbox, archive, &[store, "n1", "n2", "n1-0.img", "n2-0.img"]);
}

fn opens_whole(format: u32, store: &str) {
    let sandbox = unpack(format, store, |archive| save(archive, store == "etcd"));
    let (cluster, _) = start(sandbox, store == "etcd");

    for (volume, home) in [("striped", "n1/d,n2/d"), ("moved", "n2/d")] {
        cluster.assert_home(volume, home);
        cluster.open("n1", volume).assert_holds(&contents(volume, 4));
    }
    cluster.wait_for_slots(&[("n1/d", 1), ("n2/d", 5)]);
    cluster.json("check");
    assert_eq!(cluster.json("volume show moved")["pinned"], true);
    assert_eq!(cluster.json("policy show")["driveCopyBytesPerSecond"], 7 << 20);
    let job = cluster.json("job show 1");
    assert_eq!((&job["state"], &job["volumes"]), (&json!("done"), &json!(["moved"])));
    assert_eq!(cluster.json("plan show 1")["state"], "done");

    cluster.move_volume("moved", "n1/d");
    cluster.open("n2", "moved").assert_holds(&contents("moved", 4));
}

#[test]
fn every_stored_sample_with_an_embedded_store_opens_whole() {
    FORMATS.into_iter().for_each(|format| opens_whole(format, "embedded"));
}

#[test]
fn every_stored_sample_on_etcd_opens_whole() {
    FORMATS.into_iter().for_each(|format| opens_whole(format, "etcd"));
}
