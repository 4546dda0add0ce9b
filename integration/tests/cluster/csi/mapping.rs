//! `volume map` and `unmap`, which make the driver's devices without Kubernetes.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::Path;

use ballast_integration::{Cluster, PAGE_BYTES, Sandbox, eventually_eq, noise, text};
use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use super::isolation::{in_guest, in_mount_namespace};
use super::rig::devices_on;

/// A cluster whose mappings are recorded in its sandbox.
struct Machine(Cluster);

impl Machine {
    fn new(nodes: usize) -> Self {
        let sandbox = Sandbox::default().with_variables(&[("BALLAST_MAP_DIR", "maps")]);
        Self(Cluster::of(sandbox, None, &["--data-dir c1"], nodes))
    }

    #[track_caller]
    fn map(&self, words: &str) -> String {
        text(&self.0.json(&format!("volume map {words}"))["device"]).to_owned()
    }

    fn attachment(&self, volume: &str) -> Value {
        let shown = self.0.json(&format!("volume show {volume}"));
        json!([shown["exclusive"], shown["attachedNode"]])
    }

    /// The processes that serve this machine's devices.
    fn mappers(&self) -> Vec<Pid> {
        let dir = self.0.sandbox.path("maps").display().to_string();
        let processes = procfs::process::all_processes().expect("/proc").flatten();
        let ours = processes.filter(|it| it.cmdline().is_ok_and(|words| words.contains(&dir)));
        ours.filter_map(|process| Pid::from_raw(process.pid)).collect()
    }

    fn signal_mappers(&self, signal: Signal) {
        self.mappers().into_iter().for_each(|mapper| _ = kill_process(mapper, signal));
    }

    fn wait_for_mappers(&self, count: usize) {
        eventually_eq("the mappers", || self.mappers().len(), count);
    }
}

/// A test that fails must leave no mapper, mount or loop device.
impl Drop for Machine {
    fn drop(&mut self) {
        self.signal_mappers(Signal::KILL);
        let _ = unmount(self.0.sandbox.path("mnt"), UnmountFlags::DETACH);
        let files = fs::read_dir(self.0.sandbox.path("maps")).into_iter().flatten().flatten();
        for file in files {
            for device in devices_on(&file.file_name().to_string_lossy()) {
                self.0.sandbox.run(&format!("losetup --detach /dev/{device}"));
            }
        }
    }
}

fn size_of(device: &str) -> usize {
    File::open(device).and_then(|mut it| it.seek(SeekFrom::End(0))).expect("a device") as usize
}

fn write(path: impl AsRef<Path>, bytes: &[u8]) -> std::io::Result<()> {
    let file = File::options().write(true).create(true).truncate(false).open(path)?;
    file.write_all_at(bytes, 0).and_then(|()| file.sync_all())
}

fn carry_a_file_system(kind: &str) {
    let mut machine = Machine::new(2);
    let id = machine.0.create("v", 16, "n2/d")["id"].take();
    let device = machine.map("v --node n1");
    assert!(device.starts_with(kind), "{device}");
    assert_eq!(machine.map("v"), device);
    assert_eq!(machine.attachment("v"), json!([true, "n1"]));
    let elsewhere = "volume map v --node n2 --state-dir other";
    machine.0.run(elsewhere).assert_refused("attached to node n1");
    // Without the record, only the cluster can tell that the volume has a device already.
    machine.0.run("volume map v --state-dir other").assert_refused("a client is connected");

    let open = File::open(&device).expect("a device");
    machine.0.run("volume unmap v").assert_refused("has it open");
    drop(open);
    let (mnt, contents) = (machine.0.sandbox.path("mnt"), noise("file", PAGE_BYTES));
    let mount_here =
        |device: &str| mount(device, &mnt, "ext4", MountFlags::empty(), None).expect("a mount");
    machine.0.sandbox.run(&format!("mkfs.ext4 -q {device}")).success();
    fs::create_dir(&mnt).expect("a directory");
    mount_here(&device);
    machine.0.run("volume unmap v").assert_refused("is mounted");

    machine.0.json("volume rename v old");
    let later = machine.0.create_full("v", 1, "n1/d");
    machine.0.kill("n1");
    machine.0.start("n1");
    write(mnt.join("file"), &contents).expect("a write");
    machine.0.wait_until_online();
    machine.0.json("volume resize old --size 32MiB");
    eventually_eq("the device's size", || size_of(&device), 32 << 20);
    assert_eq!(machine.map("old"), device);
    assert_eq!(machine.map(&format!("v@{}", text(&id))), device);
    unmount(&mnt, UnmountFlags::empty()).expect("an unmount");
    machine.0.run("volume unmap v").assert_refused("another volume was mapped");
    let second = machine.map("v");
    assert!(second != device && fs::read(&second).expect("a read") == later);
    machine.0.json("volume unmap v");

    assert_eq!(machine.0.json("volume unmap old")["device"], *device);
    assert_eq!(machine.0.json("volume unmap old")["device"], json!(null));
    assert_eq!(machine.attachment("old"), json!([false, null]));
    mount_here(&machine.map("old --node n2"));
    assert!(fs::read(mnt.join("file")).expect("a read") == contents);
    unmount(&mnt, UnmountFlags::empty()).expect("an unmount");
    machine.0.json("volume unmap old");
    machine.wait_for_mappers(0);
}

#[test]
#[ignore = "needs root"]
fn a_mapped_device_follows_its_volume_and_goes_only_when_unused_needs_root() {
    in_mount_namespace(|| carry_a_file_system("/dev/"));
}

#[test]
#[ignore = "needs a guest"]
fn a_mapped_device_follows_its_volume_and_goes_only_when_unused_full_suite() {
    in_guest(|| carry_a_file_system("/dev/nbd"));
}

#[test]
#[ignore = "needs root"]
fn a_mapping_recovers_from_the_loss_of_its_mapper_its_attachment_or_its_agent_needs_root() {
    let mut machine = Machine::new(2);
    let mut contents = machine.0.create_full("v", 1, "n1/d");
    let client = machine.0.open("n2", "v");
    machine.0.run("volume map v").assert_refused("connected to the volume v through n2");
    drop(client);

    // As at boot.
    machine.0.stop("n1");
    machine.0.run("volume map v --node n1").assert_refused("node n1 does not answer");
    assert_eq!(machine.attachment("v"), json!([false, null]));
    let line = format!("ballast --controller {} volume map v --node n1", machine.0.controllers());
    let waiting = machine.0.sandbox.start("map", &format!("{line} --wait"));
    waiting.wait_for_log(&["Waiting"]);
    machine.0.start("n1");
    let device = waiting.finish().success().trim().to_owned();

    // As at a shutdown, which stops processes before it unmounts.
    let open = File::open(&device).unwrap();
    machine.signal_mappers(Signal::TERM);
    machine.0.run("volume unmap v").assert_refused("in use");
    write(&device, b"last").unwrap();
    contents[..4].copy_from_slice(b"last");
    drop(open);
    machine.wait_for_mappers(0);

    machine.map("v");
    machine.signal_mappers(Signal::KILL);
    machine.wait_for_mappers(0);
    let device = machine.map("v");
    assert!(fs::read(&device).unwrap() == contents);

    // An operator takes the volume from a node that seems dead.
    machine.0.json("volume detach v");
    machine.0.json("volume attach v --node n2");
    write(&device, b"late").unwrap_err();
    machine.0.run("volume unmap v");
    machine.wait_for_mappers(0);
    assert_eq!(machine.attachment("v"), json!([true, "n2"]));
    machine.0.open("n2", "v").assert_holds(&contents);
}
