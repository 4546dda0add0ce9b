//! Refuses to create a file or a directory whose name is a slip of typing.
//!
//! No shell reads a configuration file, a variable or the middle of a flag, so a `~`, a `$HOME` or
//! two values in one would become a name as they stand. Such a path is refused and not mended,
//! because a guess could start a daemon on the wrong directory. The part of a path that exists is
//! never questioned.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use clap::builder::{PathBufValueParser, TypedValueParser};

/// Parses a flag whose path may be created.
pub fn parser() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| check(&path).map(|()| path))
}

/// Checks the path of a file or a directory.
pub fn check(path: &Path) -> Result<()> {
    refuse(path, slip_in(&new_part(path)))
}

/// Checks the path of a Unix socket, which is also easily run together with a TCP address.
pub fn check_socket(path: &Path) -> Result<()> {
    let text = new_part(path);
    let is_address = |word: &str| {
        word.starts_with("unix:")
            || word.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok())
    };
    let address = text.split(is_separator).any(is_address).then_some(
        "holds another address; write HOST:PORT without unix:, and separate addresses with commas",
    );
    refuse(path, address.or_else(|| slip_in(&text)))
}

fn refuse(path: &Path, slip: Option<&str>) -> Result<()> {
    let Some(slip) = slip else { return Ok(()) };
    bail!("the path {path:?} does not exist, and {slip}")
}

fn new_part(path: &Path) -> String {
    let existing = path.ancestors().find(|above| above.symlink_metadata().is_ok());
    let skipped = existing.map_or(0, |existing| existing.as_os_str().len());
    let rest = String::from_utf8_lossy(&path.as_os_str().as_encoded_bytes()[skipped..]);
    rest.trim_start_matches('/').to_owned()
}

fn is_separator(letter: char) -> bool {
    letter.is_whitespace() || [',', ';'].contains(&letter)
}

/// What is wrong with the new part of a path, as the rest of a sentence.
fn slip_in(text: &str) -> Option<&'static str> {
    let any_name = |test: fn(&str) -> bool| text.split('/').any(test);
    let later_word = |test: fn(&str) -> bool| text.split(is_separator).skip(1).any(test);
    Some(if any_name(|name| name.starts_with('~')) {
        "has a ~, which only a shell expands; write the home directory's full path"
    } else if text.contains(['$', '`']) || any_name(|name| name.starts_with('%')) {
        "has a variable, which is not expanded here; write its value"
    } else if text.contains(char::is_control) || text.contains('\\') {
        "has a backslash or a control character; separate directories with /"
    } else if text.contains(['"', '“', '”'])
        || any_name(|name| name.starts_with(['\'', '‘', '[', '<', '{']))
    {
        "has quotes or brackets that would become part of its name; leave them out"
    } else if text.contains('*') {
        "has a wildcard, which only a shell expands; write each path"
    } else if text.contains(":/") || text.starts_with("unix:") {
        "looks like a URL or a list; write one plain path"
    } else if later_word(|word| word.starts_with(['/', '#']) || word.starts_with("./"))
        || later_word(|word| word.starts_with("--") || word.starts_with('~') || word.contains('='))
    {
        "runs on into another path, a setting or a comment; give each value by itself"
    } else if any_name(|name| name.trim() != name) || text.ends_with([',', ';']) {
        "has a name that begins or ends with a space or a separator; leave that out"
    } else {
        return None;
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_slip_is_named() {
        for (text, cause) in [
            ("~/ballast", "only a shell"),
            ("~ann", "only a shell"),
            ("$HOME/d", "variable"),
            ("/nowhere/${NODE}", "variable"),
            ("%h/d", "variable"),
            ("C:\\data", "backslash"),
            ("d\r", "control"),
            ("\"d\"", "quotes"),
            ("['/a']", "brackets"),
            ("/dev/disk/*", "wildcard"),
            ("http://host:2379", "URL"),
            ("/nowhere:/else", "list"),
            ("/nowhere /else", "another path"),
            ("a.img tier=ssd", "a setting"),
            ("d --insecure", "a setting"),
            ("d # the store", "a comment"),
            (" d", "a space"),
            ("d,", "a separator"),
        ] {
            let error = check(text.as_ref()).unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
        for text in ["127.0.0.1:10809", "a.sock localhost:1", "a.sock;unix:b", "~/a.sock"] {
            assert!(check_socket(text.as_ref()).is_err(), "{text}");
        }
    }

    #[test]
    fn unusual_names_and_whatever_exists_pass() {
        for text in
            ["my data/Ann's disk - 2.img", "tier=ssd/a~1", "pci-0000:00:1f.2-ata-1", "../d/"]
        {
            check(text.as_ref()).unwrap();
        }
        check_socket("run/a:b.sock".as_ref()).unwrap();
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("~/ballast");
        check(&path).unwrap_err();
        std::fs::create_dir(dir.path().join("~")).unwrap();
        check(&path).unwrap();
    }
}
