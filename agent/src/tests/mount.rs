//! File systems that a test mounts for itself. They need root.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

/// Returns what the program has printed.
pub fn run(program: &str, arguments: &[&str], last: &Path) -> String {
    let output = Command::new(program).args(arguments).arg(last).output().unwrap();
    assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

pub struct Mount(pub TempDir);

impl Mount {
    pub fn new(arguments: &[&str]) -> Self {
        let directory = TempDir::new().unwrap();
        run("mount", arguments, directory.path());
        Self(directory)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(self.0.path()).status();
    }
}
