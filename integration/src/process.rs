//! A child process that cannot outlive its test.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::eventually;

/// A running program. It is killed when dropped, and by the kernel when the thread that started
/// it ends in any way.
#[derive(Debug)]
pub struct Process {
    line: String,
    child: Child,
    stdout: PathBuf,
    stderr: PathBuf,
}

/// What a finished program left.
#[derive(Debug)]
pub struct Output {
    /// Its command line.
    pub line: String,
    /// How it ended.
    pub status: ExitStatus,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
}

impl Process {
    /// Starts `words` in `dir`, with its output in files named after `log`.
    pub(crate) fn start(
        dir: &Path,
        log: &Path,
        words: &[&str],
        variables: &[(String, String)],
    ) -> Self {
        let (stdout, stderr) = (log.with_added_extension("out"), log.with_added_extension("err"));
        let create = |path| File::create(path).expect("a log file");
        // setpriv asks for the signal between fork and exec, which takes `unsafe` to do from here.
        let mut command = Command::new("setpriv");
        command.args(["--pdeathsig", "KILL", "--"]).args(words).current_dir(dir);
        // The developer's own settings must not point a test at a real cluster.
        for (name, _) in std::env::vars_os() {
            if ["BALLAST_", "CEPH_", "ETCD_", "KUBE", "OTEL_"]
                .iter()
                .any(|start| name.to_string_lossy().starts_with(start))
            {
                command.env_remove(name);
            }
        }
        command.envs(variables.iter().cloned());
        command.stdin(Stdio::null()).stdout(create(&stdout)).stderr(create(&stderr));
        let child = command.spawn().expect("setpriv, from util-linux");
        Self { line: words.join(" "), child, stdout, stderr }
    }

    /// Its process ID.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// What `/proc` says about it.
    pub fn procfs(&self) -> procfs::process::Process {
        procfs::process::Process::new(self.id().cast_signed()).expect("a running process")
    }

    /// The processor time that it has used, to a hundredth of a second.
    pub fn cpu_seconds(&self) -> f64 {
        let stat = self.procfs().stat().expect("its times");
        (stat.utime + stat.stime) as f64 / procfs::ticks_per_second() as f64
    }

    /// The same to the nanosecond, but without the threads that have ended.
    pub fn living_threads_seconds(&self) -> f64 {
        let threads = self.procfs().tasks().expect("its threads").flatten();
        let nanos = threads.flat_map(|thread| thread.schedstat()).map(|it| it.sum_exec_runtime);
        nanos.sum::<u64>() as f64 / 1e9
    }

    /// Its resident memory now.
    pub fn memory_bytes(&self) -> u64 {
        self.procfs().status().expect("its status").vmrss.expect("a size") << 10
    }

    /// The most resident memory that it has had.
    pub fn peak_memory_bytes(&self) -> u64 {
        self.procfs().status().expect("its status").vmhwm.expect("a size") << 10
    }

    /// Its standard error so far.
    pub fn log(&self) -> String {
        read(&self.stderr)
    }

    /// Panics if it has ended.
    #[track_caller]
    pub fn assert_running(&mut self) {
        if let Some(status) = self.child.try_wait().expect("the child's status") {
            panic!("`{}` ended with {status}: {}", self.line, read(&self.stderr));
        }
    }

    /// Waits for the first line of its standard output.
    #[track_caller]
    pub fn first_line(&mut self) -> String {
        eventually(&format!("a line from `{}`", self.line), || {
            // One that prints its line and ends at once has still printed it.
            let has_ended = self.child.try_wait().expect("the child's status").is_some();
            let text = read(&self.stdout);
            if has_ended && !text.contains('\n') {
                self.assert_running();
            }
            text.split_once('\n').map(|(line, _)| line.to_owned()).ok_or(text)
        })
    }

    /// Waits for the line of JSON that a daemon prints once it listens.
    #[track_caller]
    pub fn announcement(&mut self) -> Value {
        serde_json::from_str(&self.first_line()).expect("a line of JSON")
    }

    /// Waits until one line of its log holds all of `words`.
    #[track_caller]
    pub fn wait_for_log(&self, words: &[&str]) {
        eventually(&format!("`{}` logging {words:?}", self.line), || {
            let log = self.log();
            let has_all = |line: &str| words.iter().all(|it| line.contains(it));
            if log.lines().any(has_all) { Ok(()) } else { Err(log) }
        });
    }

    /// Waits until it accepts connections at `address`.
    #[track_caller]
    pub fn wait_for_port(&mut self, address: SocketAddr) {
        eventually(&format!("`{}` listening", self.line), || {
            self.assert_running();
            TcpStream::connect(address)
        });
    }

    /// Waits for it to end.
    #[track_caller]
    pub fn finish(mut self) -> Output {
        let status = eventually(&format!("`{}` ending", self.line), || {
            self.child.try_wait().expect("the child's status").ok_or_else(|| read(&self.stderr))
        });
        let (stdout, stderr) = (read(&self.stdout), read(&self.stderr));
        Output { line: self.line.clone(), status, stdout, stderr }
    }

    /// Holds it with SIGSTOP while `meanwhile` runs.
    pub fn frozen<T>(&self, meanwhile: impl FnOnce() -> T) -> T {
        let send = |signal| {
            kill_process(Pid::from_child(&self.child), signal).expect("a signal to a child")
        };
        send(Signal::STOP);
        let result = meanwhile();
        send(Signal::CONT);
        result
    }

    /// Sends SIGTERM and waits for it to end.
    #[track_caller]
    pub fn terminate(self) -> Output {
        self.end_by(Signal::TERM)
    }

    /// Sends SIGKILL and waits for it to end.
    #[track_caller]
    pub fn kill(self) {
        self.end_by(Signal::KILL);
    }

    #[track_caller]
    fn end_by(mut self, signal: Signal) -> Output {
        self.assert_running();
        kill_process(Pid::from_child(&self.child), signal).expect("a signal to a child");
        self.finish()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if it has ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Output {
    /// The standard output of a program that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        let Self { line, status, stdout, stderr } = self;
        assert!(status.success(), "`{line}` ended with {status}:\n{stdout}{stderr}");
        stdout
    }

    /// The same, parsed.
    #[track_caller]
    pub fn json(self) -> Value {
        let text = self.success();
        serde_json::from_str(&text).unwrap_or_else(|error| panic!("not JSON ({error}): {text}"))
    }

    /// Asserts an orderly failure, with `cause` on standard error and no result.
    #[track_caller]
    pub fn assert_refused(&self, cause: &str) {
        // Clap exits with 2 and other errors with 1; a panic gives 101 and a missing tool 127.
        let orderly = matches!(self.status.code(), Some(1 | 2)) && self.stdout.is_empty();
        assert!(orderly && self.stderr.contains(cause), "expected {cause:?} from {self:#?}");
    }
}

pub(crate) fn read(log: &Path) -> String {
    String::from_utf8_lossy(&fs::read(log).expect("a log file")).into_owned()
}
