//! The directory, the loopback address and the logs of one test.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, AtomicU32, Ordering};
use std::{env, fs, thread};

use tempfile::TempDir;

use crate::process::{self, Output, Process};

/// How much of each log a failing test prints.
const SHOWN_LINES: usize = 80;

/// Below the ports that the kernel hands out, one of which a daemon that is down may want back.
const FIRST_PORT: u16 = 21_000;

const DEFAULT_REPLICAS: &str = "BALLAST_DEFAULT_REPLICAS";

pub(crate) static BALLAST: LazyLock<String> = LazyLock::new(|| {
    let path = env::var_os("BALLAST_BIN").map_or_else(
        || {
            let test = env::current_exe().expect("the test's own path");
            test.ancestors().nth(2).expect("a test under target/*/deps").join("ballast")
        },
        PathBuf::from,
    );
    let found = path.canonicalize().unwrap_or_else(|error| {
        panic!("{}: {error}; run `cargo build` or set BALLAST_BIN", path.display())
    });
    found.to_string_lossy().into_owned()
});

/// The path of the binary under test.
pub fn ballast_binary() -> &'static str {
    &BALLAST
}

/// Where a test runs programs. They start in its directory, so relative paths stay inside it.
///
/// A command line is split at spaces and never meets a shell. Its first word is a program on the
/// `PATH`, or `ballast` for the binary under test, which may follow `env NAME=VALUE`.
///
/// Its controllers give a new volume one replica, unless it is [`Self::with_default_replicas`].
#[derive(Debug)]
pub struct Sandbox {
    dir: TempDir,
    /// What `ballast` stands for, if not the binary under test.
    binary: Option<String>,
    host: Ipv4Addr,
    started: AtomicU32,
    next_port: AtomicU16,
    variables: Vec<(String, String)>,
}

impl Default for Sandbox {
    fn default() -> Self {
        Self::within(&env::temp_dir())
    }
}

impl Sandbox {
    /// A sandbox whose directory is in `parent`.
    pub fn within(parent: &Path) -> Self {
        let dir = tempfile::Builder::new().prefix("ballast-").tempdir_in(parent);
        let dir = dir.unwrap_or_else(|error| panic!("{}: {error}", parent.display()));
        fs::create_dir(dir.path().join("logs")).expect("a directory for logs");
        let [a, b, c]: [u8; 3] = rand::random();
        Self {
            dir,
            binary: None,
            host: Ipv4Addr::new(127, a.max(1), b, c.clamp(1, 254)),
            started: 0.into(),
            next_port: FIRST_PORT.into(),
            variables: vec![(DEFAULT_REPLICAS.into(), "1".into())],
        }
    }

    /// The same sandbox, whose programs all have these variables from now on.
    pub fn with_variables(mut self, variables: &[(&str, &str)]) -> Self {
        self.variables.extend(variables.iter().map(|&(name, value)| (name.into(), value.into())));
        self
    }

    /// The same sandbox, whose controllers give a new volume as many replicas as a user's do.
    pub fn with_default_replicas(mut self) -> Self {
        self.variables.retain(|(name, _)| name != DEFAULT_REPLICAS);
        self
    }

    /// Makes `ballast` stand for another binary from now on. Running programs are not affected.
    #[track_caller]
    pub fn use_binary(&mut self, path: impl AsRef<Path>) {
        let path = path.as_ref();
        let found = path.canonicalize().unwrap_or_else(|error| panic!("{path:?}: {error}"));
        self.binary = Some(found.to_string_lossy().into_owned());
    }

    /// The absolute path of a file in the directory.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir.path().join(name)
    }

    /// A loopback address of the test's own. On a shared one, another test could take the port of
    /// a daemon that is down, and the two clusters would meet.
    pub fn host(&self) -> Ipv4Addr {
        self.host
    }

    /// Holds a free port of [`Self::host`].
    pub fn hold_port(&self) -> TcpListener {
        TcpListener::bind((self.host, 0)).expect("a free port")
    }

    /// A free port of [`Self::host`], for a program that cannot report a port that it chose.
    pub fn free_address(&self) -> SocketAddr {
        let next = || SocketAddr::from((self.host, self.next_port.fetch_add(1, Ordering::Relaxed)));
        let mut tries = std::iter::repeat_with(next).take(1000);
        tries.find(|address| TcpListener::bind(address).is_ok()).expect("a free port")
    }

    /// Several such ports, which all differ.
    pub fn free_addresses<const N: usize>(&self) -> [SocketAddr; N] {
        [(); N].map(|()| self.free_address())
    }

    /// Writes a file in the directory.
    #[track_caller]
    pub fn write(&self, name: impl AsRef<Path>, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).expect("a file in the sandbox");
    }

    /// Reads a file in the directory.
    #[track_caller]
    pub fn read(&self, name: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.path(name)).expect("a file in the sandbox")
    }

    /// Deletes a node's data directory and drives.
    pub(crate) fn wipe(&self, node: &str) {
        fs::remove_dir_all(self.path(node)).expect("a data directory");
        for entry in fs::read_dir(self.dir.path()).expect("the sandbox").flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.starts_with(&format!("{node}-")) && name.ends_with(".img") {
                fs::remove_file(entry.path()).expect("a drive's file");
            }
        }
    }

    /// Starts a program whose log a failing test prints under `name`.
    pub fn start(&self, name: &str, line: &str) -> Process {
        self.start_words(name, &line.split_whitespace().collect::<Vec<_>>())
    }

    /// The same, for arguments that are empty or hold spaces.
    pub fn start_words(&self, name: &str, words: &[&str]) -> Process {
        let count = self.started.fetch_add(1, Ordering::Relaxed);
        let mut words = words.to_vec();
        let program = words.iter_mut().find(|word| **word != "env" && !word.contains('='));
        if let Some(program) = program.filter(|word| **word == "ballast") {
            *program = self.binary.as_deref().unwrap_or_else(|| ballast_binary());
        }
        Process::start(
            self.dir.path(),
            &self.path(format!("logs/{count:05}-{name}")),
            &words,
            &self.variables,
        )
    }

    /// Runs a program to its end.
    #[track_caller]
    pub fn run(&self, line: &str) -> Output {
        self.run_words(&line.split_whitespace().collect::<Vec<_>>())
    }

    /// The same, for arguments that are empty or hold spaces.
    #[track_caller]
    pub fn run_words(&self, words: &[&str]) -> Output {
        self.start_words("run", words).finish()
    }

    /// The status and body of an HTTP response. The status is 0 if there was none.
    pub fn curl(&self, arguments: &str) -> (u16, String) {
        let line = format!("curl -q --silent --noproxy * --write-out %{{http_code}} {arguments}");
        let mut body = self.run(&line).stdout;
        let status = body.split_off(body.len() - 3);
        (status.parse().expect("a status"), body)
    }

    /// The name and text of each log, but for programs whose output went to the test.
    fn logs(&self) -> Vec<(String, String)> {
        let entries = fs::read_dir(self.path("logs")).into_iter().flatten().flatten();
        let mut logs: Vec<_> = entries
            .map(|entry| (entry.file_name().to_string_lossy().into_owned(), entry.path()))
            .filter(|(name, _)| !name.contains("-run."))
            .map(|(name, path)| (name, process::read(&path)))
            .collect();
        logs.sort();
        logs
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        let logs = self.logs();
        // A daemon survives the panic of one task, and the test might not notice.
        let panicked = logs.iter().find(|(_, text)| text.contains("panicked at"));
        if !thread::panicking() && panicked.is_none() {
            return;
        }
        for (name, text) in logs.iter().filter(|(_, text)| !text.is_empty()) {
            let lines: Vec<_> = text.lines().collect();
            let (earlier, last) = lines.split_at(lines.len().saturating_sub(SHOWN_LINES));
            let panics = earlier.iter().filter(|line| line.contains("panicked at"));
            let shown: Vec<_> = panics.chain(last).copied().collect();
            eprintln!("---- {name}, {} lines ----\n{}", lines.len(), shown.join("\n"));
        }
        if let Some((name, _)) = panicked.filter(|_| !thread::panicking()) {
            panic!("{name} holds a panic");
        }
    }
}
