//! Compares help and error messages with the transcripts in `saved/`.
//!
//! A transcript is `$ ballast ...` lines, each followed by what it prints. To add a case, add its
//! line. Running the tests with `BALLAST_SAVE_OUTPUT=1` rewrites the rest; read the difference.

use std::fs;
use std::path::Path;

use crate::process::{Folder, entries, run};

const PROMPT: &str = "$ ballast";

fn check(transcript: &str) {
    let saved_dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cli/saved");
    let saved = fs::read_to_string(saved_dir.join(transcript)).unwrap();
    let directory = Folder::new();
    std::os::unix::fs::symlink(saved_dir.join("config"), directory.path().join("config")).unwrap();

    let mut printed = String::new();
    for line in saved.lines().filter_map(|line| line.strip_prefix(PROMPT)) {
        let ended = run(directory.command(line).env("COLUMNS", "100"));
        let code = ended.code.unwrap();
        let (text, other) =
            if code == 0 { (ended.stdout, ended.stderr) } else { (ended.stderr, ended.stdout) };
        assert_eq!(other, "", "ballast{line} wrote to the wrong stream");
        assert_eq!(entries(directory.path()), ["config"], "ballast{line} created something");
        printed += &format!("{PROMPT}{line}\n");
        printed.extend(text.lines().map(|line| format!("{}\n", line.trim_end())));
        printed += &format!("[exit {code}]\n\n");
    }
    assert!(!printed.is_empty());

    if std::env::var_os("BALLAST_SAVE_OUTPUT").is_some() {
        fs::write(saved_dir.join(transcript), printed).unwrap();
        return;
    }
    for (printed, saved) in printed.split(PROMPT).zip(saved.split(PROMPT)) {
        assert!(printed == saved, "printed:{printed}saved:{saved}");
    }
}

#[test]
fn help_reads_as_saved() {
    check("help.txt");
}

#[test]
fn bad_input_names_the_cause_and_creates_nothing() {
    check("errors.txt");
}
