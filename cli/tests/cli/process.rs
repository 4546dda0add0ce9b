//! Starts the binary, apart from the settings of whoever runs the tests, and never leaves it running.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

/// Far longer than anything takes on an idle machine.
const DEADLINE: Duration = Duration::from_secs(180);

/// A temporary directory in which the binary runs.
pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// The binary with the words of `line` as its arguments.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ballast"));
        command
            .env_clear()
            .env("TMPDIR", self.path())
            .current_dir(self.path())
            .stdin(Stdio::null());
        command.args(line.split_whitespace());
        command
    }

    pub fn start(&self, line: &str) -> Running {
        Running::start(&mut self.command(line))
    }

    /// Runs the binary to its end.
    pub fn run(&self, line: &str) -> Ended {
        self.start(line).end()
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path().join(name), contents).unwrap();
    }
}

/// Polls until `look` finds something.
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(start.elapsed() < DEADLINE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// The names in a directory, sorted.
pub fn entries(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    let mut names =
        Vec::from_iter(entries.map(|it| it.unwrap().file_name().into_string().unwrap()));
    names.sort();
    names
}

/// A process that has been started.
pub struct Running {
    child: Child,
    output: TempDir,
}

/// A process that has ended.
#[derive(Debug)]
pub struct Ended {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        let output = TempDir::new().unwrap();
        let file = |name| File::create(output.path().join(name)).unwrap();
        let child = command.stdout(file("stdout")).stderr(file("stderr")).spawn().unwrap();
        Self { child, output }
    }

    fn read(&self, stream: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path().join(stream)).unwrap()).into_owned()
    }

    /// Waits for a whole line of `stream` that holds `marker`, and returns what follows the marker.
    pub fn after(&mut self, stream: &str, marker: &str) -> String {
        wait_for(marker, || {
            let ended = self.child.try_wait().unwrap().is_some();
            let text = self.read(stream);
            let found = text.split_once(marker).and_then(|(_, rest)| rest.split_once('\n'));
            assert!(
                found.is_some() || !ended,
                "no {marker:?} before exit: {}",
                self.read("stderr")
            );
            found.map(|(rest, _)| rest.trim().to_owned())
        })
    }

    /// The line of JSON that a daemon prints once it listens.
    pub fn announcement(&mut self) -> Value {
        serde_json::from_str(&self.after("stdout", "")).unwrap()
    }

    /// The address that a daemon listens on.
    pub fn address(&mut self) -> String {
        self.announcement()["listen"].as_str().unwrap().to_owned()
    }

    pub fn signal(&self, signal: rustix::process::Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.child), signal)
            .unwrap();
    }

    pub fn end(mut self) -> Ended {
        let code = wait_for("the process to end", || self.child.try_wait().unwrap()).code();
        Ended { code, stdout: self.read("stdout"), stderr: self.read("stderr") }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Runs a command to its end.
pub fn run(command: &mut Command) -> Ended {
    Running::start(command).end()
}

impl Ended {
    /// What it printed, given that it succeeded.
    #[track_caller]
    pub fn succeeded(self) -> String {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self.stdout
    }

    /// The JSON that it printed, given that it succeeded and printed nothing else.
    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.succeeded()).unwrap()
    }

    /// Checks that it failed, and named `cause`.
    #[track_caller]
    pub fn failed_with(&self, cause: &str) {
        assert!(self.code == Some(1) && self.stderr.contains(cause), "no {cause:?} in {self:#?}");
    }
}
