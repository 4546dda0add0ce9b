//! The systemd units, and the settings that come with them.

use std::fs;

use ballast_integration::{Process, Sandbox, ballast_binary, eventually_eq};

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

/// Starts the daemons as their units do, and creates a volume `v`.
fn start_cluster(sandbox: &Sandbox) -> [Process; 2] {
    fs::create_dir(sandbox.path("drives")).expect("a directory");
    let daemons = DAEMONS.map(|daemon| {
        install(sandbox, &format!("{daemon}.toml"));
        let unit = install(sandbox, &format!("ballast-{daemon}.service"));
        let mut process = sandbox.start(daemon, setting(&unit, "ExecStart="));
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
    daemons
}

fn setting<'a>(unit: &'a str, key: &str) -> &'a str {
    unit.lines().find_map(|line| line.strip_prefix(key)).expect("such a setting")
}

#[test]
fn the_units_commands_and_settings_make_a_cluster() {
    start_cluster(&Sandbox::default());
}

#[test]
#[ignore = "needs root"]
fn the_map_units_commands_map_and_unmap_a_volume_needs_root() {
    let sandbox = Sandbox::default().with_variables(&[("BALLAST_MAP_DIR", "maps")]);
    let _daemons = start_cluster(&sandbox);
    let unit = install(&sandbox, "ballast-map@.service").replace("%i", "v");
    let run = |key| {
        let (variable, line) = (setting(&unit, "Environment="), setting(&unit, key));
        sandbox.run(&format!("env {variable} {line}")).success()
    };
    let size = fs::read(run("ExecStart=").trim()).map(|contents| contents.len());
    assert_eq!(run("ExecStop=-").trim(), "Unmapped v.");
    assert_eq!(size.unwrap(), 8 << 20);
}

#[test]
#[ignore = "needs systemd-analyze"]
fn systemd_accepts_the_units_full_suite() {
    let sandbox = Sandbox::default();
    for unit in ["controller", "agent", "map@"].map(|name| format!("ballast-{name}.service")) {
        install(&sandbox, &unit);
        let output = sandbox.run(&format!("systemd-analyze verify ./{unit}"));
        // It only warns of a setting that it does not know.
        assert!(output.status.success() && !output.stderr.contains(&unit), "{output:#?}");
    }
}
