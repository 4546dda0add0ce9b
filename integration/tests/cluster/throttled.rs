//! What an agent learns of a loop device that the kernel holds to a rate.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use ballast_integration::{Cluster, LoopDevice, Process, Requests, SteadyLoad, eventually};
use serde_json::Value;

const LARGE: usize = 512 << 10;
/// What is learned, over the limit. A busy machine can make a drive slower than its limit, and
/// without one it is over a hundred times faster.
const TOLERANCE: Range<f64> = 0.4..1.5;

/// A loop device over a file, and a cgroup whose requests to it are limited.
struct Throttled {
    device: LoopDevice,
    group: PathBuf,
}

impl Throttled {
    fn new(cluster: &Cluster) -> Self {
        let image = cluster.sandbox.path("image");
        let device = LoopDevice::new(&cluster.sandbox, &image, 64 << 20);
        let root = ["/sys/fs/cgroup/blkio", "/sys/fs/cgroup"]
            .map(Path::new)
            .into_iter()
            .find(|it| it.exists());
        let name = image.parent().unwrap().file_name().unwrap();
        let throttled = Self { device, group: root.unwrap().join(name) };
        fs::create_dir(&throttled.group).unwrap();
        throttled
    }

    /// Each limit is in requests and in bytes a second.
    fn limit(&self, read: (u64, u64), write: (u64, u64)) {
        let name = self.device.0.trim_start_matches("/dev/");
        let number = fs::read_to_string(format!("/sys/block/{name}/dev")).unwrap();
        for (file, key, value) in [
            ("read_iops", "riops", read.0),
            ("read_bps", "rbps", read.1),
            ("write_iops", "wiops", write.0),
            ("write_bps", "wbps", write.1),
        ] {
            let (number, version_1) =
                (number.trim(), self.group.join(format!("blkio.throttle.{file}_device")));
            let set = match version_1.exists() {
                true => fs::write(version_1, format!("{number} {value}")),
                false => fs::write(self.group.join("io.max"), format!("{number} {key}={value}")),
            };
            set.expect("the blkio or io controller of cgroups");
        }
    }

    fn admit(&self, process: &Process) {
        fs::write(self.group.join("cgroup.procs"), process.id().to_string()).unwrap();
    }
}

impl Drop for Throttled {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.group);
    }
}

/// The requests of one size a second at which the learned model has the drive full.
fn capacity(drive: &Value, cost: &str, bytes: usize) -> f64 {
    let term = |key: &str| drive[cost][key].as_f64().unwrap_or(f64::NAN);
    term("parallelism") / (term("overheadMs") / 1e3 + bytes as f64 / term("bytesPerSecond"))
}

fn is_near(found: f64, expected: f64) -> bool {
    TOLERANCE.contains(&(found / expected))
}

#[test]
#[ignore = "needs root"]
fn needs_root_a_throttled_drive_is_learned_at_its_limits() {
    // It outlives the agent, for a cgroup with a process in it cannot be removed.
    let throttled;
    let mut cluster = Cluster::with_nodes(0);
    throttled = Throttled::new(&cluster);
    throttled.limit((120, 20 * LARGE as u64), (60, 30 * LARGE as u64));
    cluster.json(&format!("drive format {}", throttled.device.0));
    // A new agent probes once it reaches a controller, by when it is in the cgroup.
    cluster.stop("c1");
    cluster.add_agent_with("n1", &[], &format!("--drive name=d,path={}", throttled.device.0));
    throttled.admit(cluster.process("n1"));
    cluster.start("c1");
    cluster.wait_for("drive list", |drives| drives[0]["online"] == true);

    let assert_limits = |cluster: &Cluster, when: &str, small_reads: f64| {
        let drive = cluster.json("drive show n1/d");
        for (cost, bytes, limit) in [
            ("readCost", 4096, small_reads),
            ("readCost", LARGE, 20.0),
            ("writeCost", 4096, 60.0),
            ("writeCost", LARGE, 30.0),
        ] {
            let learned = capacity(&drive, cost, bytes);
            println!(
                "{when}: {cost} of {bytes} bytes gives {learned:.0}/s, and the limit is {limit}/s"
            );
            assert!(is_near(learned, limit), "{when}: {drive}");
        }
    };
    assert_limits(&cluster, "after the probe", 120.0);

    // Under light load every request is fast, and the limit does not show.
    cluster.create_full("v", 4, "n1/d");
    let light_load = |cluster: &Cluster| {
        let (load, mut answered) =
            (SteadyLoad::start(cluster, "n1", "v", Requests::small_reads(20.0)), 0);
        eventually("light load", || {
            answered += load.take_answered().requests;
            if answered >= 120 { Ok(()) } else { Err(answered) }
        });
    };
    light_load(&cluster);
    assert_limits(&cluster, "after light load", 120.0);

    throttled.limit((40, 20 * LARGE as u64), (60, 30 * LARGE as u64));
    let overload = SteadyLoad::start(&cluster, "n1", "v", Requests::small_reads(50.0));
    // The lower limit is learned, and the drive shows as full.
    cluster.wait_for("drive show n1/d", |drive| {
        let full = drive["hostUtilization"].as_f64().unwrap() > 0.85;
        full && is_near(capacity(drive, "readCost", 4096), 40.0)
    });
    drop(overload);

    cluster.stop("n1");
    cluster.start("n1");
    throttled.admit(cluster.process("n1"));
    cluster.wait_until_online();
    light_load(&cluster);
    assert_limits(&cluster, "after a lower limit and a restart", 40.0);
}
