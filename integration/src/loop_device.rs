//! A loop device, which needs root.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use crate::Sandbox;

/// The device's path. It is detached however the test ends.
#[derive(Debug)]
pub struct LoopDevice(pub String);

impl LoopDevice {
    /// Attaches a new, empty file.
    pub fn new(sandbox: &Sandbox, file: &Path, bytes: u64) -> Self {
        File::create(file).and_then(|it| it.set_len(bytes)).expect("a file for the device");
        let path = sandbox.run(&format!("losetup --find --show {}", file.display())).success();
        Self(path.trim().to_owned())
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup").args(["--detach", &self.0]).status();
    }
}
