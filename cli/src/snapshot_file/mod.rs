//! Reads a snapshot file, whether `ballast snapshot` wrote it or a person did.
//!
//! What it returns is valid. An error names the line and the cause, and a key that means nothing
//! gets a warning, because a misspelt `pinned` would otherwise pass for none.

mod keys;
mod tidy;

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use ballast_model::policy::Policy;
use ballast_model::snapshot::{SNAPSHOT_VERSION, Snapshot};
use ballast_model::units::{Bytes, MIB};
use jsonc_parser::errors::{ParseError, ParseErrorKind};
use jsonc_parser::{ParseOptions, parse_to_serde_value};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};

pub use self::keys::letters;
use self::tidy::line_of;
pub use self::tidy::tidy;
use crate::new_file::Kind;
use crate::output::remark;
use crate::text_file;

/// Room for about five million warm pages.
pub const MAX_SNAPSHOT_BYTES: Bytes = Bytes(512 * MIB);
const MAX_UNKNOWN_KEYS: usize = 10;

/// Comments and trailing commas, and nothing that would let a typing error pass for a number.
const DIALECT: ParseOptions = ParseOptions {
    allow_comments: true,
    allow_trailing_commas: true,
    allow_loose_object_property_names: false,
    allow_missing_commas: false,
    allow_single_quoted_strings: false,
    allow_hexadecimal_numbers: false,
    allow_unary_plus_numbers: false,
    allow_bare_decimal_point_numbers: false,
    allow_non_finite_numbers: false,
    allow_extended_string_escapes: false,
};

/// The snapshot, and the policy that came with it or else the default one.
pub fn load(path: &Path) -> Result<(Snapshot, Policy)> {
    let read = || {
        let json = tidy(&text_file::read(path, MAX_SNAPSHOT_BYTES.0)?)?;
        parse(&json, |line, key| {
            let (path, key) = (path.display(), format!("{key:.60}"));
            remark(format!("warning: {path}, line {line}: the key {key:?} is ignored"));
        })
    };
    let (snapshot, policy) =
        read().with_context(|| format!("cannot use the snapshot {}", path.display()))?;
    if let Some((one, other)) = lookalike_zones(&snapshot) {
        let path = path.display();
        remark(format!("warning: {path}: {one:?} and {other:?} count as different zones"));
    }
    for (kind, name) in unknown_names(&snapshot).into_iter().take(MAX_UNKNOWN_KEYS) {
        remark(format!("warning: {}: no drive has the {kind} {name:?}", path.display()));
    }
    Ok((snapshot, policy))
}

/// The tiers that volumes allow, and the nodes of links and ceilings, that no drive has. The planner
/// passes over them, so a misspelt one would go unnoticed.
fn unknown_names(snapshot: &Snapshot) -> BTreeSet<(&'static str, &String)> {
    let tiers = snapshot.volumes.iter().flat_map(|volume| &volume.allowed_tiers);
    let linked = snapshot.links.iter().flat_map(|link| [&link.from, &link.to]);
    let nodes = linked.chain(snapshot.ceilings.iter().map(|ceiling| &ceiling.node));
    let mut names =
        BTreeSet::from_iter(tiers.map(|it| ("tier", it)).chain(nodes.map(|it| ("node", it))));
    for drive in &snapshot.drives {
        names.remove(&("tier", &drive.tier));
        names.remove(&("node", &drive.node));
    }
    names
}

/// Two zones that differ only in case, spaces or punctuation. If they are meant as one, a plan may
/// put two replicas in it.
fn lookalike_zones(snapshot: &Snapshot) -> Option<(&str, &str)> {
    let mut spellings = HashMap::new();
    snapshot.drives.iter().find_map(|drive| {
        let letters = drive.zone.to_lowercase().replace(|it: char| !it.is_alphanumeric(), "");
        let first: &str = spellings.entry(letters).or_insert(&drive.zone);
        (first != drive.zone).then_some((first, &*drive.zone))
    })
}

/// What `ballast snapshot --output` may replace.
pub const KIND: Kind = Kind {
    name: "a snapshot",
    is_at: |path| {
        let json = text_file::read(path, MAX_SNAPSHOT_BYTES.0).and_then(|text| tidy(&text));
        json.is_ok_and(|json| from_json::<Snapshot>(&json).is_ok())
    },
};

/// A snapshot, with the path and the name of the first few keys that mean nothing where they are.
struct WithUnknownKeys(Snapshot, Vec<(String, String)>);

impl<'de> Deserialize<'de> for WithUnknownKeys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut unknown: Vec<(String, String)> = Vec::new();
        let snapshot = serde_ignored::deserialize(deserializer, |path| {
            if let serde_ignored::Path::Map { key, .. } = &path
                && unknown.len() < MAX_UNKNOWN_KEYS
                && unknown.iter().all(|(_, earlier)| earlier != key)
                && path.to_string() != "policy"
            {
                // The path has a `?` for each optional value that it leads through.
                unknown.push((path.to_string().replace(".?.", "."), key.clone()));
            }
        })?;
        Ok(Self(snapshot, unknown))
    }
}

/// `warn` gets each unknown key with its line.
fn parse(json: &str, mut warn: impl FnMut(usize, &str)) -> Result<(Snapshot, Policy)> {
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
    let Version { version } = from_json(json)?;
    ensure!(
        version <= SNAPSHOT_VERSION,
        "it has format {version}, and this Ballast reads up to {SNAPSHOT_VERSION}; upgrade it"
    );
    let WithUnknownKeys(snapshot, unknown) = from_json(json)?;
    for (path, key) in unknown {
        warn(line_of(json, &path).unwrap_or(1), &key);
    }
    let Settings { policy } = from_json(json)?;
    let at = |path: Option<String>, cause: String| match path.and_then(|it| line_of(json, &it)) {
        Some(line) => anyhow!("line {line}: {cause}"),
        None => anyhow!(cause),
    };
    snapshot.validate().map_err(|error| {
        at(error.item().map(|(list, index)| format!("{list}.{index}")), error.to_string())
    })?;
    policy
        .validate()
        .map_err(|error| at(Some("policy".into()), format!("in the policy, {error}")))?;
    Ok((snapshot, policy))
}

/// Reads JSON that [`tidy`] has prepared.
pub fn from_json<T: DeserializeOwned>(json: &str) -> Result<T> {
    /// The parser quotes a misplaced string whole.
    const MAX_CAUSE_CHARS: usize = 500;
    parse_to_serde_value(json, &DIALECT).map_err(|error| {
        let (line, column) = (error.line_display(), error.column_display());
        anyhow!("line {line}, column {column}: {:.MAX_CAUSE_CHARS$}", explain(&error, json))
    })
}

/// The cause of an error, in the words of someone who has typed the file.
fn explain(error: &ParseError, json: &str) -> String {
    let rest = json.get(error.range().start..).unwrap_or_default();
    let not_numbers = ["NaN", "nan", "Infinity", "-Infinity", "inf", "-inf"];
    if let Some(word) = not_numbers.iter().find(|&word| rest.starts_with(word)) {
        return format!("{word} is not a number that JSON can hold");
    }
    match error.kind() {
        _ if rest.starts_with(['“', '”', '„', '\'']) => {
            "JSON takes straight double quotes".into()
        }
        ParseErrorKind::UnterminatedObject | ParseErrorKind::UnterminatedArray => {
            "the file is cut short".into()
        }
        ParseErrorKind::ExpectedStringObjectProperty if rest.starts_with(char::is_numeric) => {
            "a number stands where a key should; JSON has no decimal comma or thousands separator"
                .into()
        }
        ParseErrorKind::ExpectedStringObjectProperty => "a key must be in double quotes".into(),
        other => other
            .to_string()
            .replace("invalid type: unit value", "invalid type: null")
            .replace("expected f64", "expected a number")
            .replace("expected u32", "expected a whole number")
            .replace("expected u64", "expected a whole number"),
    }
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
        tidy(text).and_then(|json| parse(&json, |_, _| ())).map_err(|error| error.to_string())
    }

    fn unknown_keys(text: &str) -> Vec<(usize, String)> {
        let mut unknown = Vec::new();
        parse(&tidy(text).unwrap(), |line, key| unknown.push((line, key.to_owned()))).unwrap();
        unknown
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
            assert_eq!(unknown_keys(&changed(old, new)), []);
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
            ("\"node\"", "node", 3, "a key must be in double quotes"),
            ("\"n1\"", "null", 3, "null, expected a string"),
            ("7}", "0}", 10, "in the policy, maxSteps is 0"),
            ("7}\n}", "7", 10, "cut short"),
            ("{}]", &"[".repeat(100_000), 8, "nesting"),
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
        assert_eq!(unknown_keys(&text), [(7, "pined".into()), (7, "tier".into())]);
        assert_eq!(read(&text), read(CLEAN));
        let nested = changed("\"load\"", "\"clients\": {\"depth\": 1,\n\"odd\": 1}, \"load\"");
        assert_eq!(unknown_keys(&nested), [(9, "odd".into())]);
    }

    #[test]
    fn a_tier_or_a_node_that_no_drive_has_is_named() {
        let text = changed("\"iops\"", r#""allowedTiers": ["nvmee"], "iops""#)
            .replace("\"policy\"", r#""ceilings": [{"node": "n1"}, {"node": "n11"}], "policy""#);
        let (snapshot, _) = read(&text).unwrap();
        let names = unknown_names(&snapshot).into_iter().map(|(kind, it)| format!("{kind} {it}"));
        assert_eq!(Vec::from_iter(names), ["node n11", "tier nvmee"]);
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
