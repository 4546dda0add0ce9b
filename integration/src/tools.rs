//! The checkout, and the outside programs that are built from Go modules.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// The absolute path of a file of the checkout.
pub fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path)
}

/// The path of a tool of a module in `integration/tools`. Its first build can take minutes.
pub fn go_tool(module: &str, program: &str) -> String {
    let mut command = Command::new(in_checkout("scripts/go-tool"));
    let output = command.args([module, program]).stdin(Stdio::null()).output().expect("bash");
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "cannot build {program}: {complaint}");
    String::from_utf8_lossy(&output.stdout).trim().to_owned()
}
