//! `ballast top` in a real terminal, which tmux provides, and without one.

use std::fs;

use ballast_integration::{
    Cluster, Process, Requests, Sandbox, SteadyLoad, ballast_binary, eventually,
    eventually_succeeds, items,
};
use ballast_proto::v1;
use tonic::Status;

use super::mock::Mock;
use super::world::World;

/// A shell under a tmux server of the test's own.
struct Terminal<'a> {
    sandbox: &'a Sandbox,
    _server: Process,
}

impl<'a> Terminal<'a> {
    fn open(sandbox: &'a Sandbox, columns: &str, rows: &str) -> Self {
        let server = sandbox.start("tmux", "env LC_ALL=C.UTF-8 tmux -S tmux.sock -f /dev/null -D");
        // With -N, a client never starts a server that would outlive the test.
        let session = format!("tmux -N -S tmux.sock new-session -d -x {columns} -y {rows} sh");
        eventually_succeeds("tmux serving", || sandbox.run(&session));
        Self { sandbox, _server: server }
    }

    fn tmux(&self, arguments: &[&str]) -> String {
        self.sandbox
            .run_words(&[&["tmux", "-u", "-N", "-S", "tmux.sock"], arguments].concat())
            .success()
    }

    /// Starts `top`, and notes the terminal's settings before and after it.
    fn start_top(&self, controller: &str) {
        let ballast = ballast_binary();
        let script = format!(
            "clear; stty -g >before
             sh -c 'echo $$ >pid; exec \"$0\" top --interval 1s --timeout 1s --controller {controller}' '{ballast}'
             status=$?; stty -g >after; echo \"ended with $status\""
        );
        self.sandbox.write("top.sh", script);
        self.tmux(&["send-keys", "sh top.sh", "Enter"]);
    }

    #[track_caller]
    fn wait_until(&self, what: &str, holds: impl Fn(&str) -> bool) -> String {
        eventually(what, || {
            let screen = self.tmux(&["capture-pane", "-p"]);
            if holds(&screen) { Ok(screen) } else { Err(screen) }
        })
    }

    #[track_caller]
    fn wait_for(&self, parts: &[&str]) -> String {
        self.wait_until(&format!("{parts:?}"), |screen| parts.iter().all(|it| screen.contains(it)))
    }

    #[track_caller]
    fn assert_restored(&self) {
        assert!(!self.wait_for(&["ended with 0"]).contains("q quits"));
        let modes = self.tmux(&["display", "-p", "#{alternate_on} #{cursor_flag} #{wrap_flag}"]);
        assert_eq!(modes.trim(), "0 1 1");
        let [before, after] =
            ["before", "after"].map(|name| fs::read(self.sandbox.path(name)).ok());
        assert!(before.is_some() && before == after);
    }
}

#[test]
fn top_fits_its_window_shows_trouble_and_restores_the_terminal() {
    let sandbox = Sandbox::default();
    let mut world = World::of(101, 1_500);
    world.status.problem_details = vec![v1::Problem {
        severity: v1::ProblemSeverity::Critical.into(),
        summary: "node n001 is offline".into(),
        ..Default::default()
    }];
    let mock = Mock::start(&sandbox, world);
    let controller = mock.address.to_string();
    let terminal = Terminal::open(&sandbox, "120", "45");
    mock.script().failure = Some(Status::unavailable("an election is under way"));
    terminal.start_top(&controller);
    terminal.wait_for(&["ERROR", "an election is under way", "Trying again"]);
    mock.script().failure = None;

    let everything = [
        "CRITICAL  node n001 is offline",
        "1500 volumes",
        "Moves",
        "/1010)",
        "/1500)",
        "JOB",
        "PLAN",
    ];
    for (columns, rows) in [(120, 45), (60, 23), (140, 60)] {
        terminal.tmux(&["resize-window", "-x", &columns.to_string(), "-y", &rows.to_string()]);
        terminal.wait_until("a frame that fills the window", |screen| {
            let lines: Vec<_> = screen.lines().collect();
            everything.iter().all(|part| screen.contains(part))
                && lines.len() == rows
                && lines[0].starts_with("Ballast")
                && !lines[rows - 2].is_empty()
                && lines[rows - 1] == "q quits"
                && screen.contains('…') == (columns == 60)
        });
    }

    mock.script().failure = Some(Status::unavailable("the leader has stepped down"));
    terminal.wait_for(&["STALE", "stepped down", "1500 volumes"]);
    mock.script().failure = None;
    mock.script().world = World::saying("a\x1b]2;taken\x07\x1b[?1049l\r\nb");
    assert!(!terminal.wait_for(&["a]2;taken[?1049l  b"]).contains("STALE"));
    assert!(!terminal.tmux(&["display", "-p", "#{pane_title}"]).contains("taken"));

    terminal.tmux(&["send-keys", "q"]);
    terminal.assert_restored();
    terminal.start_top(&controller);
    terminal.wait_for(&["q quits"]);
    terminal.tmux(&["send-keys", "C-c"]);
    terminal.assert_restored();
    terminal.start_top(&controller);
    terminal.wait_for(&["q quits"]);
    sandbox.run_words(&["sh", "-c", "kill -TERM $(cat pid)"]).success();
    terminal.assert_restored();
}

#[test]
fn top_and_status_show_health_rebuilds_and_unprotected_volumes() {
    let sandbox = Sandbox::default();
    let mock = Mock::start(&sandbox, World::with_replicas());
    let shared = ["1 volume unavailable, 1 volume degraded", "`ballast volume protect`", "1/2"];
    for (command, own) in [
        ("top", ["1/2 rebuilding 40%", "rebuild vol-00000/2 on n002/d2"]),
        ("status", ["a replica is being rebuilt; n002 rebuilding 40%", "rack-7"]),
    ] {
        let shown =
            sandbox.run(&format!("ballast {command} --controller {}", mock.address)).success();
        for part in shared.iter().chain(&own) {
            assert!(shown.contains(part), "no {part:?} in {shown}");
        }
    }
}

#[test]
fn without_a_terminal_top_prints_one_frame_or_json() {
    let mut cluster = Cluster::with_nodes(2);
    cluster.create_full("db", 48, "n1/d");
    let load = SteadyLoad::start(&cluster, "n1", "db", Requests::small_reads(50.0));
    let job = cluster.start_slow_move("db", "n2/d");
    let shown = cluster.json("top");
    assert_eq!((&shown["jobs"][0]["id"], &shown["plans"][0]["id"]), (&job.into(), &1.into()));
    assert_eq!(shown["volumes"][0]["name"], "db");

    let top = format!("ballast top --controller {}", cluster.controllers());
    let frame = cluster.sandbox.run(&top).success();
    for part in ["2 nodes", "n2/d", "move db from n1/d to n2/d", "PREDICTED"] {
        assert!(frame.contains(part), "{frame}");
    }
    assert!(!frame.contains('\x1b') && !frame.contains("q quits"), "{frame}");
    cluster.wait_for("top", |top| {
        items(&top["history"]).iter().any(|it| it["load"]["meanMs"].is_number())
    });

    drop(load);
    cluster.sandbox.run(&format!("{top} --interval 10ms")).assert_refused("no faster than");
    cluster.stop("c1");
    cluster.sandbox.run(&top).assert_refused("cannot reach a controller");
}
