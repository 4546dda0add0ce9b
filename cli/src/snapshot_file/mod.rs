//! Reads a snapshot file, whether `ballast snapshot` wrote it or a person did.
//!
//! What it returns is valid. An error names the line and the cause, and a key that means nothing
//! gets a warning, because a misspelt `pinned` would otherwise pass for none.

mod keys;
mod tidy;

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use ballast_model::policy::Policy;
use ballast_model::snapshot::{SNAPSHOT_VERSION, Snapshot};
use ballast_model::units::{Bytes, MIB};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use self::tidy::{Tidy, tidy};
use crate::new_file::Kind;
use crate::output::remark;
use crate::text_file;

/// Room for about five million warm pages.
pub const MAX_SNAPSHOT_BYTES: Bytes = Bytes(512 * MIB);

/// The snapshot, and the policy that came with it or else the default one.
pub fn load(path: &Path) -> Result<(Snapshot, Policy)> {
    let read = || {
        let tidied = tidy(&text_file::read(path, MAX_SNAPSHOT_BYTES.0)?)?;
        for (line, key) in &tidied.unknown_keys {
            remark(format!("warning: {}, line {line}: the key {key:?} is ignored", path.display()));
        }
        parse(&tidied)
    };
    read().with_context(|| format!("cannot use the snapshot {}", path.display()))
}

/// What `ballast snapshot --output` may replace.
pub const KIND: Kind = Kind {
    name: "a snapshot",
    is_at: |path| {
        let tidied = text_file::read(path, MAX_SNAPSHOT_BYTES.0).and_then(|text| tidy(&text));
        tidied.is_ok_and(|tidied| from_json::<Snapshot>(&tidied.json).is_ok())
    },
};

fn parse(tidied: &Tidy) -> Result<(Snapshot, Policy)> {
    #[derive(Deserialize)]
    struct Version {
        #[serde(default)]
        version: u32,
    }
    #[derive(Deserialize)]
    struct Settings {
        #[serde(default)]
        policy: Policy,
    }
    // A newer format may differ in any way, so its number is the only thing worth saying.
    let Version { version } = from_json(&tidied.json)?;
    ensure!(
        version <= SNAPSHOT_VERSION,
        "it has format {version}, and this Ballast reads up to {SNAPSHOT_VERSION}; upgrade it"
    );
    let (snapshot, Settings { policy }): (Snapshot, _) =
        (from_json(&tidied.json)?, from_json(&tidied.json)?);
    let on_line = |line: Option<usize>, cause: String| match line {
        Some(line) => anyhow!("line {line}: {cause}"),
        None => anyhow!(cause),
    };
    snapshot.validate().map_err(|error| {
        on_line(error.item().and_then(|(list, at)| tidied.line_of(list, at)), error.to_string())
    })?;
    let policy_line = tidied.line_of("policy", 0);
    policy.validate().map_err(|error| on_line(policy_line, format!("in the policy, {error}")))?;
    Ok((snapshot, policy))
}

fn from_json<T: DeserializeOwned>(json: &str) -> Result<T> {
    /// The parser quotes a misplaced string whole.
    const MAX_CAUSE_CHARS: usize = 500;
    serde_json::from_str(json).map_err(|error| {
        let (line, column, text) = (error.line(), error.column(), error.to_string());
        let cause = text.strip_suffix(&format!(" at line {line} column {column}")).unwrap_or(&text);
        let cause = if error.is_eof() { "the file is cut short" } else { cause };
        let words = [("f64", "a number"), ("u32", "a whole number"), ("u64", "a whole number")];
        let cause = words.iter().fold(cause.to_owned(), |cause, (rust, plain)| {
            cause.replace(&format!("expected {rust}"), &format!("expected {plain}"))
        });
        anyhow!("line {line}, column {column}: {cause:.MAX_CAUSE_CHARS$}")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = r#"{
  "drives": [
    {"name": "a", "node": "n1", "capacityBytes": 1000000000000, "serviceRateIops": 100},
    {"name": "b // \"NaN\",]", "node": "n2", "capacityBytes": 1000, "serviceRateIops": 0.5}
  ],
  "volumes": [
    {"name": "v", "drive": "a", "sizeBytes": 100, "iops": [1.5, 2]},
    {"name": "w", "drive": ["a"], "sizeBytes": 100, "load": [{"readBytes": 4}, {}]}
  ],
  "policy": {"maxSteps": 7}
}"#;

    fn read(text: &str) -> Result<(Snapshot, Policy), String> {
        tidy(text).and_then(|tidied| parse(&tidied)).map_err(|error| error.to_string())
    }

    fn changed(old: &str, new: &str) -> String {
        assert!(CLEAN.contains(old), "{old}");
        CLEAN.replacen(old, new, 1)
    }

    #[test]
    fn a_snapshot_as_people_write_it_reads_as_the_clean_one() {
        let clean = read(CLEAN).unwrap();
        assert_eq!((&*clean.0.drives[1].name, clean.1.max_steps), ("b // \"NaN\",]", 7));
        for (old, new) in [
            ("{\n", "Cluster at noon, Zürich\n\n// by \"hand\" {\n{\n\n"),
            ("\"drives\"", "/* two\n of them */ \"Drives\""),
            ("\"iops\"", "\"IOPS\""),
            ("\"readBytes\"", "\"read_bytes\" "),
            ("\"maxSteps\": 7", "\"Max Steps\": 7.0, // few\n"),
            ("1000000000000", "1e12"),
            ("[1.5, 2]", "[15e-1,\u{a0}2.00,]"),
        ] {
            assert_eq!(read(&changed(old, new)).as_ref(), Ok(&clean), "{new}");
            assert_eq!(tidy(&changed(old, new)).unwrap().unknown_keys, []);
        }
    }

    #[test]
    fn a_wrong_snapshot_gets_its_line_and_the_cause() {
        for (old, new, line, cause) in [
            ("\"w\"", "\"v\"", 8, "volume \"v\": the name appears twice"),
            ("0.5", "0", 4, "serviceRateIops is 0"),
            ("0.5", "0,5", 4, "decimal comma"),
            ("1.5", "NaN", 7, "NaN is not a number"),
            ("1.5", "-Infinity", 7, "-Infinity is not a number"),
            ("1.5", "1e999", 7, "out of range"),
            ("1.5", "-1", 7, "iops is -1"),
            ("1.5", "\"1,5\"", 7, "expected a number"),
            ("[\"a\"]", "\"z\"", 8, "there is no drive \"z\""),
            ("\"node\": \"n1\", ", "", 3, "missing field `node`"),
            ("\"node\": \"n1\"", "\"node\": \"n1\", \"NODE\": \"n2\"", 3, "duplicate field"),
            ("\"v\"", "“v”", 7, "straight double quotes"),
            ("7}", "0}", 10, "in the policy, maxSteps is 0"),
            ("7}\n}", "7", 10, "cut short"),
            ("{}]", &"[".repeat(100_000), 8, "nested"),
        ] {
            let error = read(&changed(old, new)).unwrap_err();
            let number = error.strip_prefix("line ").and_then(|rest| rest.split([':', ',']).next());
            assert!(number == Some(&line.to_string()) && error.contains(cause), "{error}");
        }
        assert!(read("").unwrap_err().contains("no JSON object"));
        assert!(read("[{}]").unwrap_err().contains("no JSON object"));
        assert!(read(r#"{"drives": 3, "version": 2}"#).unwrap_err().contains("upgrade"));
    }

    #[test]
    fn a_key_that_means_nothing_where_it_is_gets_a_warning() {
        let text = changed("\"iops\"", "\"pined\": true, \"tier\": {\"x\": 1}, \"iops\"");
        assert_eq!(tidy(&text).unwrap().unknown_keys, [(7, "pined".into()), (7, "tier".into())]);
        assert_eq!(read(&text), read(CLEAN));
    }

    #[test]
    fn no_damage_to_one_place_causes_a_panic_or_passes_for_a_whole_file() {
        for at in 0..CLEAN.len() {
            let (head, tail) = CLEAN.split_at(at);
            assert!(read(head).is_err());
            for stray in ["\"", "\\", "é", "}", "]", "{", ",", "/", "/*", "\\é", "0"] {
                if let Ok((snapshot, _)) = read(&format!("{head}{stray}{tail}")) {
                    assert_eq!((snapshot.drives.len(), snapshot.volumes.len()), (2, 2));
                }
            }
        }
    }
}
