//! Runs a test again where its mounts meet nobody else's: in a mount namespace, or in a guest.

use std::process::{Command, Stdio};
use std::sync::{LazyLock, Mutex};
use std::{env, thread};

use ballast_integration::{ballast_binary, in_checkout};

/// Set for the second run. The guest's init sets it too.
const INSIDE: &str = "BALLAST_TEST_ISOLATED";

/// Hung I/O has no deadline of its own.
const NAMESPACE_TIMEOUT: &str = "10m";
const GUEST_TIMEOUT: &str = "20m";

/// Builds the guest once. Guests take turns, since each keeps a core busy.
static GUEST: LazyLock<Mutex<()>> = LazyLock::new(|| {
    let tests = env::current_exe().expect("the test's own path");
    let mut build = Command::new(in_checkout("scripts/build-guest"));
    let output = build.arg(ballast_binary()).arg(&tests).output().expect("bash");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Mutex::default()
});

fn this_test() -> String {
    thread::current().name().expect("a thread named after its test").to_owned()
}

fn bounded(timeout: &str) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--pdeathsig", "TERM", "--", "timeout", "--kill-after=10", timeout]);
    command
}

fn assert_passes(command: &mut Command) {
    let output = command.stdin(Stdio::null()).output().expect("setpriv, from util-linux");
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    println!("{text}");
    assert!(
        text.contains("test result: ok. 1 passed"),
        "the isolated run ended with {}",
        output.status
    );
}

pub fn in_mount_namespace(test: impl FnOnce()) {
    if env::var_os(INSIDE).is_some() {
        return test();
    }
    let mut command = bounded(NAMESPACE_TIMEOUT);
    command.args(["unshare", "--mount"]).arg(env::current_exe().expect("the test's own path"));
    assert_passes(
        command.args(["--ignored", "--exact", &this_test(), "--nocapture"]).env(INSIDE, "1"),
    );
}

/// The guest is emulated, so that it runs where there is no KVM, and has no network device.
pub fn in_guest(test: impl FnOnce()) {
    if env::var_os(INSIDE).is_some() {
        return test();
    }
    let _turn = GUEST.lock();
    let mut command = bounded(GUEST_TIMEOUT);
    command
        .args("qemu-system-x86_64 -accel tcg -cpu max -m 2G -nodefaults -no-reboot".split(' '))
        .args("-nic none -display none -serial stdio -kernel vmlinuz -initrd initramfs".split(' '))
        .arg("-append")
        .arg(format!("console=ttyS0 loglevel=1 panic=-1 mitigations=off test={}", this_test()));
    assert_passes(command.current_dir(in_checkout("target/guest")));
}
