//! The systemd units, and the settings that come with them.

use std::fs;

use ballast_integration::{Sandbox, ballast_binary, eventually_eq};

use super::shipped;

const DAEMONS: [&str; 2] = ["controller", "agent"];

/// A shipped file, with its paths in the sandbox and its addresses on the sandbox's own.
fn install(sandbox: &Sandbox, name: &str) -> String {
    let here = sandbox.path("").display().to_string();
    let text = fs::read_to_string(shipped(&format!("deploy/systemd/{name}"))).expect("a file");
    let text = ["/var/lib/ballast/", "/run/ballast/", "/etc/ballast/"]
        .iter()
        .fold(text, |text, dir| text.replace(dir, &here))
        .replace("/usr/bin/ballast", ballast_binary())
        .replace("127.0.0.1", &sandbox.host().to_string());
    sandbox.write(name, &text);
    text
}

#[test]
fn the_units_commands_and_settings_make_a_cluster() {
    let sandbox = Sandbox::default();
    fs::create_dir(sandbox.path("drives")).unwrap();
    let _daemons = DAEMONS.map(|daemon| {
        install(&sandbox, &format!("{daemon}.toml"));
        let unit = install(&sandbox, &format!("ballast-{daemon}.service"));
        let line = unit.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
        let mut process = sandbox.start(daemon, line);
        process.first_line();
        process
    });
    let ballast = |line: &str| {
        sandbox.run(&format!("ballast --controller {}:7400 --json {line}", sandbox.host())).json()
    };
    eventually_eq("the node", || ballast("status")["nodes"][0]["online"].clone(), true);
    let path = sandbox.path("drives/a.img").display().to_string();
    ballast(&format!("drive add node-1/a --path {path} --size 64MiB --format if-blank"));
    assert_eq!(ballast("volume create v --size 8MiB")["owner"], "node-1");
}

#[test]
#[ignore = "needs systemd-analyze"]
fn systemd_accepts_the_units_full_suite() {
    let sandbox = Sandbox::default();
    for unit in DAEMONS.map(|daemon| format!("ballast-{daemon}.service")) {
        install(&sandbox, &unit);
        let output = sandbox.run(&format!("systemd-analyze verify ./{unit}"));
        // It only warns of a setting that it does not know.
        assert!(output.status.success() && !output.stderr.contains(&unit), "{output:#?}");
    }
}
