//! The agent, the node service and the bridge each restart under mounted volumes.

use std::os::fd::OwnedFd;
use std::sync::mpsc;
use std::time::Duration;
use std::{fs, thread};

use ballast_csi::spec;
use ballast_integration::eventually;
use rustix::net::{AddressFamily, sockopt};
use rustix::process::{
    Pid, PidfdFlags, PidfdGetfdFlags, Signal, kill_process, pidfd_getfd, pidfd_open,
};
use tonic::Code;

use super::isolation::{in_guest, in_mount_namespace};
use super::load::{Blocks, Load};
use super::rig::{Claim, Devices, MIB, Rig, assert_refused, wait};

/// Long enough for every writer to have sent a request.
const A_MOMENT: Duration = Duration::from_millis(300);

/// A volume of each file system, under load.
struct Busy(Vec<(Claim, Load)>);

impl Busy {
    fn start(rig: &Rig) -> Self {
        let claims = ["ext4", "xfs"].map(|kind| rig.claim(kind, kind, 32 * MIB));
        let pods = claims.each_ref().map(|claim| rig.mount(claim));
        let busy = Self(claims.into_iter().zip(pods.map(Load::start)).collect());
        busy.advance();
        busy
    }

    #[track_caller]
    fn advance(&self) {
        for (_, load) in &self.0 {
            load.advance();
        }
    }

    /// Reads everything back through new devices, which have nothing cached.
    fn verify(self, rig: &Rig) {
        let written: Vec<_> =
            self.0.into_iter().map(|(claim, load)| (claim, load.finish())).collect();
        for (claim, written) in written {
            rig.unmount(&claim);
            written.assert_in(&rig.mount(&claim));
            rig.unmount(&claim);
        }
    }
}

fn agent(rig: &Rig) -> Pid {
    Pid::from_raw(rig.cluster.process("n1").id() as i32).expect("a process ID")
}

fn kill_the_agent_with_requests_unanswered(rig: &mut Rig) {
    kill_process(agent(rig), Signal::STOP).expect("a signal to a child");
    thread::sleep(A_MOMENT);
    rig.cluster.kill("n1");
}

fn restart_the_agent(devices: Devices) {
    let mut rig = Rig::new(1, devices);
    let busy = Busy::start(&rig);
    kill_the_agent_with_requests_unanswered(&mut rig);
    assert_eq!(rig.health(&busy.0[0].0), "AgentUnreachable");
    rig.cluster.start("n1");
    busy.advance();
    assert_eq!(rig.health(&busy.0[0].0), "");

    rig.cluster.stop("n1");
    thread::sleep(A_MOMENT);
    rig.cluster.start("n1");
    busy.advance();
    rig.cluster.kill("n1");
    rig.cluster.start("n1");
    busy.verify(&rig);
}

fn restart_the_node_service(devices: Devices) {
    let mut rig = Rig::new(1, devices);
    let busy = Busy::start(&rig);
    rig.take("node-n1").terminate().success();
    busy.advance();
    rig.start("node-n1");
    let tags = rig.tags();
    assert_eq!(tags.len(), 2);
    rig.mount(&busy.0[0].0);
    assert_eq!(rig.tags(), tags);

    // The new service looks after devices that it did not make.
    kill_the_agent_with_requests_unanswered(&mut rig);
    rig.cluster.start("n1");
    busy.advance();

    rig.take("node-n1").kill();
    busy.advance();
    kill_the_agent_with_requests_unanswered(&mut rig);
    rig.cluster.start("n1");
    rig.start("node-n1");
    busy.verify(&rig);
}

/// Kills and starts the agent. Until the result is dropped, its old connections seem alive.
fn restart_the_agent_unnoticed(rig: &mut Rig) -> Vec<OwnedFd> {
    let pid = agent(rig);
    let process = pidfd_open(pid, PidfdFlags::empty()).expect("a handle on a child");
    let numbers = fs::read_dir(format!("/proc/{}/fd", pid.as_raw_pid())).expect("its descriptors");
    let numbers = numbers.flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let copies = numbers.filter_map(|fd| pidfd_getfd(&process, fd, PidfdGetfdFlags::empty()).ok());
    let is_connection = |fd: &OwnedFd| {
        sockopt::socket_domain(fd) == Ok(AddressFamily::UNIX)
            && sockopt::socket_acceptconn(fd) == Ok(false)
    };
    let held: Vec<_> = copies.filter(is_connection).collect();
    assert!(!held.is_empty());
    rig.cluster.kill("n1");
    rig.cluster.start("n1");
    held
}

/// The agent takes a new boot ID for a power loss. The mount is in the test's own namespace.
fn crash_the_machine(rig: &mut Rig, boot: &str) {
    rig.cluster.kill("n1");
    let file = rig.cluster.sandbox.path(boot);
    fs::write(&file, boot).expect("a file");
    rustix::mount::mount_bind(file, "/proc/sys/kernel/random/boot_id").expect("a mount");
    rig.cluster.start("n1");
}

fn lose_unflushed_writes(rig: &mut Rig) {
    let claim = rig.claim("lossy", "block", 8 * MIB);
    let blocks = Blocks::open(&rig.mount(&claim), "").expect("a device");
    blocks.write(0, 1).expect("a write");
    crash_the_machine(rig, "second");
    blocks.0.sync_all().expect_err("a flush that tells of the loss");
    blocks.0.sync_all().expect("a later flush");
    drop(blocks);
    rig.unmount(&claim);

    // A loss from before the staging is not the next user's.
    rig.cluster.open("n1", "lossy").write(0, b"unflushed").expect("a write");
    crash_the_machine(rig, "third");
    Blocks::open(&rig.mount(&claim), "").and_then(|it| it.0.sync_all()).expect("a flush");
    rig.unmount(&claim);
}

fn replace_file_systems_that_shut_down(rig: &mut Rig) {
    for kind in ["ext4", "xfs"] {
        let claim = rig.claim(kind, kind, 32 * MIB);
        let pod = rig.mount(&claim);
        let blocks = Blocks::open(&pod, "file").expect("a file");
        blocks.write(0, 1).and_then(|()| blocks.0.sync_all()).expect("a write");
        blocks.write(1, 1).expect("a write");
        crash_the_machine(rig, kind);
        blocks.0.sync_all().expect_err("a flush that tells of the loss");
        fs::write(pod.join("more"), "").expect_err("a file system that has shut down");
        drop(blocks);
        assert_eq!(rig.health(&claim), "ShutDown");

        rig.unpublish(&claim, "pod").expect("an end to the publication");
        rig.publish(&claim, "pod", false).expect("a publication");
        Blocks::open(&pod, "file").expect("a file").assert_holds(0, 1);
        fs::write(pod.join("more"), "").expect("a write");
        rig.unmount_after_a_loss(&claim);
    }
}

/// As when the agent and the node service are upgraded together, while a pod ends.
fn stop_the_node_service_in_a_call(rig: &mut Rig) {
    let claim = rig.claim("leaving", "block", 8 * MIB);
    rig.stage(&claim).expect("a staging");
    assert_eq!(rig.tags().len(), 1);
    rig.cluster.stop("n1");
    let (volume_id, staging_target_path) = (claim.id.clone(), claim.text("staged"));
    let request = spec::NodeUnstageVolumeRequest { volume_id, staging_target_path };
    let (answer, answers) = mpsc::channel();
    for _ in 0..2 {
        let (mut node, request, answer) = (rig.node("n1"), request.clone(), answer.clone());
        thread::spawn(move || answer.send(wait(node.node_unstage_volume(request))));
    }
    assert_refused(answers.recv().expect("an answer"), Code::Aborted, "under way");

    let service = rig.take("node-n1");
    let stopping = thread::spawn(|| service.terminate().success());
    // Longer than the service waits for its callers.
    thread::sleep(Duration::from_secs(12));
    rig.cluster.start("n1");
    stopping.join().expect("a clean exit");
    assert_eq!(rig.tags(), [""; 0]);
    rig.start("node-n1");
}

#[test]
#[ignore = "needs root"]
fn a_file_system_that_shut_down_is_mounted_anew_for_the_next_pod_needs_root() {
    in_mount_namespace(|| replace_file_systems_that_shut_down(&mut Rig::new(1, Devices::Bridge)));
}

#[test]
#[ignore = "needs root"]
fn a_failed_flush_is_reported_when_a_volume_that_was_busy_is_at_last_unstaged_needs_root() {
    in_mount_namespace(|| {
        let mut rig = Rig::new(1, Devices::Bridge);
        let claim = rig.claim("v", "ext4", 16 * MIB);
        let (pod, elsewhere) = (rig.mount(&claim), rig.cluster.sandbox.path("elsewhere"));
        fs::create_dir(&elsewhere).unwrap();
        rustix::mount::mount_bind(&pod, &elsewhere).unwrap();
        rig.unpublish(&claim, "pod").unwrap();
        assert_refused(rig.unstage(&claim), Code::FailedPrecondition, "still in use");

        Blocks::open(&rig.mount(&claim), "file").and_then(|it| it.write(0, 1)).unwrap();
        crash_the_machine(&mut rig, "second");
        rig.unpublish(&claim, "pod").unwrap();
        assert_refused(rig.unstage(&claim), Code::FailedPrecondition, "still in use");
        rustix::mount::unmount(&elsewhere, rustix::mount::UnmountFlags::empty()).unwrap();
        assert_refused(rig.unstage(&claim), Code::DataLoss, "may be lost");
        rig.unstage(&claim).unwrap();
    });
}

/// `part` is the process that holds the timeout.
fn keep_the_agent_down(rig: &mut Rig, part: &str) {
    rig.take(part).terminate().success();
    rig.reconnect_timeout = "1s";
    rig.start(part);
    let claim = rig.claim("forsaken", "block", 8 * MIB);
    let blocks = Blocks::open(&rig.mount(&claim), "").expect("a device");
    blocks.write(0, 1).expect("a write");
    rig.cluster.stop("n1");
    blocks.write(1, 1).expect_err("a write that gave up");
    rig.cluster.start("n1");
    eventually("the device working again", || blocks.write(1, 2));
    blocks.assert_holds(0, 1);
    drop(blocks);
    rig.unmount(&claim);
}

#[test]
#[ignore = "needs root"]
fn io_fails_when_the_agent_stays_down_past_the_timeout_needs_root() {
    in_mount_namespace(|| keep_the_agent_down(&mut Rig::new(1, Devices::Bridge), "bridge-n1"));
}

#[test]
#[ignore = "needs root"]
fn io_waits_and_resumes_when_the_agent_restarts_under_a_mounted_file_system_needs_root() {
    in_mount_namespace(|| restart_the_agent(Devices::Bridge));
}

#[test]
#[ignore = "needs a guest"]
fn io_waits_and_resumes_when_the_agent_restarts_under_a_mounted_file_system_full_suite() {
    in_guest(|| restart_the_agent(Devices::Nbd));
}

#[test]
#[ignore = "needs root"]
fn mounts_are_unaffected_when_the_node_service_restarts_needs_root() {
    in_mount_namespace(|| restart_the_node_service(Devices::Bridge));
}

#[test]
#[ignore = "needs a guest"]
fn mounts_are_unaffected_when_the_node_service_restarts_full_suite() {
    in_guest(|| restart_the_node_service(Devices::Nbd));
}

#[test]
#[ignore = "needs a guest"]
fn reattachment_is_confirmed_and_retried_when_the_kernel_has_not_noticed_the_socket_die_full_suite()
{
    in_guest(|| {
        let mut rig = Rig::new(1, Devices::Nbd);
        let claim = rig.claim("v", "block", 8 * MIB);
        let pod = rig.mount(&claim);

        // A new node service offers a socket at once. The kernel reports success and drops it.
        let held = restart_the_agent_unnoticed(&mut rig);
        rig.take("node-n1").kill();
        rig.start("node-n1");
        rig.process("node-n1").wait_for_log(&["keeps its socket"]);
        let log = rig.process("node-n1").log();
        assert!(!log.contains("reconnected"), "{log}");
        let load = Load::start(pod);
        thread::sleep(A_MOMENT);
        drop(held);
        load.advance();

        // This time only a request's timeout tells the kernel.
        let _held = restart_the_agent_unnoticed(&mut rig);
        let written = load.finish();
        rig.unmount(&claim);
        written.assert_in(&rig.mount(&claim));
        rig.unmount(&claim);
    });
}

#[test]
#[ignore = "needs root"]
fn a_flush_after_a_reconnection_does_not_hide_lost_writes_needs_root() {
    in_mount_namespace(|| lose_unflushed_writes(&mut Rig::new(1, Devices::Bridge)));
}

#[test]
#[ignore = "needs a guest"]
fn nbd_devices_report_lost_writes_and_outlast_an_agent_that_stays_down_full_suite() {
    in_guest(|| {
        let mut rig = Rig::new(1, Devices::Nbd);
        assert_stays_out_of_writeback(rig.cluster.process("n1").id());
        lose_unflushed_writes(&mut rig);
        replace_file_systems_that_shut_down(&mut rig);
        stop_the_node_service_in_a_call(&mut rig);
        keep_the_agent_down(&mut rig, "node-n1");
    });
}

#[test]
#[ignore = "needs root"]
fn a_restart_of_the_bridge_fails_io_until_the_pod_is_replaced_needs_root() {
    in_mount_namespace(|| {
        let mut rig = Rig::new(1, Devices::Bridge);
        let claim = rig.claim("v", "xfs", 32 * MIB);
        let blocks = Blocks::open(&rig.mount(&claim), "file").unwrap();
        blocks.write(0, 1).and_then(|()| blocks.0.sync_all()).unwrap();
        rig.take("bridge-n1").kill();
        rig.start("bridge-n1");
        blocks.write(1, 1).and_then(|()| blocks.0.sync_all()).unwrap_err();
        drop(blocks);
        assert_eq!(rig.health(&claim), "BridgeStopped");
        assert_refused(rig.publish(&claim, "next", false), Code::FailedPrecondition, "bridge");

        // The pod is replaced while the volume stays staged.
        rig.unpublish(&claim, "pod").unwrap();
        let pod = rig.publish(&claim, "pod", false).unwrap();
        Blocks::open(&pod, "file").unwrap().assert_holds(0, 1);
        rig.unmount_after_a_loss(&claim);
    });
}

fn assert_stays_out_of_writeback(process: u32) {
    const PF_MEMALLOC_NOIO: u32 = 0x0008_0000;
    let process = procfs::process::Process::new(process.cast_signed()).expect("a running process");
    let stats = process.tasks().expect("its threads").flatten().flat_map(|thread| thread.stat());
    let flags: Vec<u32> = stats.map(|stat| stat.flags).collect();
    assert!(flags.len() > 1 && flags.iter().all(|it| it & PF_MEMALLOC_NOIO != 0), "{flags:x?}");
}
