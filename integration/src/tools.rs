//! The checkout, and the programs that its scripts build for tests.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// The absolute path of a file of the checkout.
pub fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path)
}

/// The path of a tool of a module in `integration/tools`. Its first build can take minutes.
pub fn go_tool(module: &str, program: &str) -> String {
    build(program, "scripts/go-tool", &[module, program])
}

/// The path of the last release's `ballast`. Its first build takes minutes.
pub fn released_binary() -> String {
    std::env::var("BALLAST_RELEASED_BIN")
        .unwrap_or_else(|_| build("the last release", "scripts/build-released", &[]))
}

/// Runs a script that prints the path of `program`.
fn build(program: &str, script: &str, arguments: &[&str]) -> String {
    let mut command = Command::new(in_checkout(script));
    let output = command.args(arguments).stdin(Stdio::null()).output().expect("bash");
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "cannot build {program}: {complaint}");
    String::from_utf8_lossy(&output.stdout).trim().to_owned()
}
