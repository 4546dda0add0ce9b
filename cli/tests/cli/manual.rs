//! Shell completions and man pages.

use std::fs;
use std::process::Command;

use crate::process::{Folder, entries, run};

#[test]
fn bash_completes_commands_flags_and_values() {
    let directory = Folder::new();
    let script = directory.run("completions bash").succeeded();
    directory.write("script", script);
    // Calls the function as bash does at a tab after the last word.
    let tab = r#"source ./script; COMP_WORDS=(ballast "$@"); COMP_CWORD=$#
        _ballast ballast "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo "${COMPREPLY[*]}""#;
    for (typed, offered) in [
        ("vol", "volume"),
        ("plan what-if --lose", "--lose-drive --lose-node"),
        ("policy set --mode a", "auto advise"),
    ] {
        let mut bash = Command::new("bash");
        bash.current_dir(directory.path()).args(["-c", tab, "bash"]).args(typed.split(' '));
        assert_eq!(run(&mut bash).succeeded().trim_end(), offered, "after {typed:?}");
    }
}

#[test]
fn zsh_and_fish_get_scripts_of_their_own() {
    let directory = Folder::new();
    for (shell, mark) in [("zsh", "#compdef ballast"), ("fish", "complete -c ballast")] {
        let script = directory.run(&format!("completions {shell}"));
        let script = script.succeeded();
        assert!(script.contains(mark) && script.contains("drive-copy-rate"), "{shell}");
    }
}

#[test]
fn every_command_in_the_help_has_a_man_page() {
    let directory = Folder::new();
    let written = directory.run("man share/man1 --json").json();
    let man1 = directory.path().join("share/man1");

    let (mut unread, mut expected) = (vec![String::new()], Vec::new());
    while let Some(words) = unread.pop() {
        let help = directory.run(&format!("{words} --help")).succeeded();
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let names = listed
            .take_while(|line| !line.is_empty())
            .filter_map(|line| line.strip_prefix("  ")?.split(' ').next())
            .filter(|name| !["", "help"].contains(name));
        unread.extend(names.map(|name| format!("{words} {name}")));
        expected.push(format!("ballast{}.1", words.replace(' ', "-")));
    }
    expected.sort();
    assert_eq!(entries(&man1), expected);
    assert_eq!(written["pages"], serde_json::json!(expected));

    let page = fs::read_to_string(man1.join("ballast-volume-create.1")).unwrap();
    for part in [r"[OPTIONS] \-\-size <SIZE> <NAME>", "NBD export name", "BALLAST_CONTROLLER"] {
        assert!(page.contains(part), "no {part:?} in {page}");
    }
}
