//! What fio asks for.

use ballast_integration::Sandbox;
use serde_json::Value;

use crate::rig::VOLUME_BYTES;

pub struct Load {
    pub name: &'static str,
    shape: &'static str,
    /// What Ballast must reach of its peer's rate.
    pub target: f64,
}

pub const fn load(name: &'static str, shape: &'static str, target: f64) -> Load {
    Load { name, shape, target }
}

/// Their peer is the faster of nbdkit and qemu-nbd.
pub const LOADS: [Load; 6] = [
    load("4 KiB reads, depth 32", "--rw=randread --bs=4k --iodepth=32", 1.5),
    load("4 KiB writes, depth 32", "--rw=randwrite --bs=4k --iodepth=32", 1.5),
    load("4 KiB reads, depth 1", "--rw=randread --bs=4k --iodepth=1", 1.0),
    load("4 KiB writes, depth 1", "--rw=randwrite --bs=4k --iodepth=1", 1.0),
    load("1 MiB reads in order", "--rw=read --bs=1m --iodepth=8", 1.0),
    load("1 MiB writes in order", "--rw=write --bs=1m --iodepth=8", 1.0),
];

impl Load {
    /// Requests per second. Writes are flushed afterwards, untimed, so that what one server leaves
    /// in the page cache does not slow the next.
    pub fn run(&self, sandbox: &Sandbox, engine: &str, millis: u32) -> f64 {
        let job = self.timed(sandbox, engine, millis);
        sandbox.run("sync --file-system .").success();
        ["read", "write"].iter().map(|side| job[side]["iops"].as_f64().expect("a rate")).sum()
    }

    /// How many requests a run made.
    pub fn count(&self, sandbox: &Sandbox, engine: &str, millis: u32) -> f64 {
        let job = self.timed(sandbox, engine, millis);
        ["read", "write"].iter().map(|side| job[side]["total_ios"].as_f64().expect("a count")).sum()
    }

    fn timed(&self, sandbox: &Sandbox, engine: &str, millis: u32) -> Value {
        fio(
            sandbox,
            engine,
            &format!("{} --time_based --runtime={millis}ms --randrepeat=0", self.shape),
        )
    }
}

/// Writes every byte once.
pub fn fill(sandbox: &Sandbox, engine: &str) {
    fio(sandbox, engine, "--rw=write --bs=1m --iodepth=8 --end_fsync=1");
}

pub fn fio(sandbox: &Sandbox, engine: &str, shape: &str) -> Value {
    let line = format!(
        "fio --thread --output-format=json --name=load --size={VOLUME_BYTES} {engine} {shape}"
    );
    let output = sandbox.run(&line).success();
    let report = &output[output.find('{').expect("a report from fio")..];
    let job = serde_json::from_str::<Value>(report).expect("fio's JSON")["jobs"][0].take();
    assert!(job["error"] == 0, "`{line}` failed: {output}");
    job
}
