//! Writes to space that has never been written, beside qemu-nbd on qcow2.
//!
//! Every run has a new server on a new, sparse file.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use ballast_integration::{Cluster, Sandbox, Targets, eventually, median};

use crate::load;
use crate::rig::{self, PAGE_BYTES, Store, VOLUME_BYTES};

/// What Ballast must reach of qemu-nbd's speed.
const TARGET: f64 = 1.0;

/// How many overwrites a first write may cost, each with a flush.
const FLUSHED_TARGET: f64 = 4.0;

const FLUSHED_WRITES: u64 = 100;

/// Returns the seconds that it takes on the export at a URI.
type Work = fn(&Sandbox, &str) -> f64;

/// Each with the size of its volume.
const WORKS: [(&str, u64, Work); 2] =
    [("mkfs.ext4 of 16 GiB", 16 << 30, mkfs), ("Scattered first fill", VOLUME_BYTES, scatter)];

pub fn compare(store: Store, dir: &Path, rounds: u32, targets: &mut Targets) {
    println!("{:<26}{:>9}{:>9}   Ballast's speed / qemu-nbd's", "milliseconds", "qcow2", "Ballast");
    for (name, size_bytes, work) in WORKS {
        let round = |_| {
            let on_qcow2 = on_qcow2(store, dir, size_bytes, work);
            let cluster = start_ballast(dir, size_bytes);
            [on_qcow2, work(&cluster.sandbox, &cluster.unix_uri("n1", "new"))]
        };
        let rounds: Vec<_> = (0..rounds).map(round).collect();
        let [qemu, ballast] = [0, 1].map(|at| 1e3 * median(rounds.iter().map(|round| round[at])));
        let lead = median(rounds.iter().map(|[qemu, ballast]| qemu / ballast));
        let verdict = targets.judge(lead >= TARGET);
        println!("{name:<26}{qemu:>9.0}{ballast:>9.0}   {lead:.2} of {TARGET:.1} {verdict}");
    }
    let [first, again] = flushed_writes(&start_ballast(dir, VOLUME_BYTES));
    let cost = first / again;
    // In memory a flush costs nothing, so there the ratio says nothing about flushes.
    let verdict = if store == Store::Disk { targets.judge(cost <= FLUSHED_TARGET) } else { "" };
    println!(
        "With a flush, the first 4 KiB of a page take {:.2} ms, and an overwrite {:.2} ms: \
         {cost:.1} times, of at most {FLUSHED_TARGET} {verdict}",
        1e3 * first,
        1e3 * again
    );
}

fn start_ballast(dir: &Path, size_bytes: u64) -> Cluster {
    let mut cluster = rig::start_controller(Sandbox::within(dir));
    cluster.add_agent("n1", &[&format!("name=a,size={}", VOLUME_BYTES + 8 * PAGE_BYTES)]);
    cluster.wait_until_online();
    cluster.json(&format!("volume create new --size {size_bytes} --drive n1/a"));
    cluster.sandbox.run("sync --file-system .").success();
    cluster
}

fn on_qcow2(store: Store, dir: &Path, size_bytes: u64, work: Work) -> f64 {
    let sandbox = Sandbox::within(dir);
    sandbox.run(&format!("qemu-img create -f qcow2 new.qcow2 {size_bytes}")).success();
    let (socket, cache) = (sandbox.path("qemu.sock"), store.qemu_flags());
    let socket = socket.display();
    let line = format!(
        "qemu-nbd --persistent --format=qcow2 --discard=unmap -k {socket} {cache} new.qcow2"
    );
    let uri = format!("nbd+unix://?socket={socket}");
    let _server = rig::start_server(&sandbox, "qemu-nbd", &line, &uri);
    sandbox.run("sync --file-system .").success();
    work(&sandbox, &uri)
}

fn mkfs(sandbox: &Sandbox, uri: &str) -> f64 {
    fs::create_dir(sandbox.path("fuse")).expect("a mount point");
    let mut nbdfuse = sandbox.start("nbdfuse", &format!("nbdfuse -o auto_unmount fuse {uri}"));
    eventually("the FUSE mount", || {
        nbdfuse.assert_running();
        fs::metadata(sandbox.path("fuse/nbd"))
    });
    // The harness looks for a program's end only now and then.
    let began = Instant::now();
    let status =
        Command::new("mkfs.ext4").args(["-q", "-F"]).arg(sandbox.path("fuse/nbd")).status();
    let seconds = began.elapsed().as_secs_f64();
    assert!(status.expect("mkfs.ext4, from e2fsprogs").success());
    sandbox.run("fusermount3 -u fuse").success();
    nbdfuse.finish().success();
    seconds
}

/// Writes a sixteenth of the volume's blocks, in random order, and flushes.
fn scatter(sandbox: &Sandbox, uri: &str) -> f64 {
    let shape = format!(
        "--rw=randwrite --bs=4k --iodepth=32 --io_size={} --end_fsync=1",
        VOLUME_BYTES / 16
    );
    let job = load::fio(sandbox, &rig::over_nbd(uri), &shape);
    job["job_runtime"].as_f64().expect("a time") / 1e3
}

/// The median seconds of a write and a flush: to a new page, and to the same bytes again.
fn flushed_writes(cluster: &Cluster) -> [f64; 2] {
    let disk = cluster.open("n1", "new");
    let time = |page: u64| {
        let began = Instant::now();
        disk.write((page * PAGE_BYTES) as usize, &[1; 4096])
            .and_then(|()| disk.flush())
            .expect("a write");
        began.elapsed().as_secs_f64()
    };
    let pairs = Vec::from_iter((0..FLUSHED_WRITES).map(|page| [time(page), time(page)]));
    [0, 1].map(|at| median(pairs.iter().map(|pair| pair[at])))
}
