//! Reads the file of `policy set --file`, which is JSON or TOML.
//!
//! A key is one that `policy show --json` writes, or else the name of a flag. Each value is given
//! to its flag's parser, so a file can say nothing that a flag could not. A key that is unknown, or
//! that sets something twice, is an error.

use std::error::Error as _;
use std::fmt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ballast_model::units::MIB;
use clap::{Arg, Args, Command, FromArgMatches};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::Value;

use crate::snapshot_file::{from_json, letters, tidy};
use crate::text_file;
use crate::view::policy::{ANY_TIME, PolicyChange};

/// The keys of `policy show --json` that are not a flag's name, with or without `Seconds`.
const OTHER_KEYS: [(&str, &str); 4] = [
    ("driveCopyBytesPerSecond", "drive-copy-rate"),
    ("linkCopyBytesPerSecond", "link-copy-rate"),
    ("dailyWriteBudgetBytes", "daily-write-budget"),
    ("maxPlanBytes", "max-plan-size"),
];

/// The settings that a file has.
pub fn load(path: &Path) -> Result<PolicyChange> {
    (text_file::read(path, MIB).and_then(|text| parse(&text)))
        .with_context(|| format!("cannot use the policy file {}", path.display()))
}

fn parse(text: &str) -> Result<PolicyChange> {
    // No line of TOML begins with either of these.
    let is_json = text.lines().any(|line| line.trim_start().starts_with(['{', '/']));
    let Entries(entries) = match is_json {
        true => from_json(&tidy(text)?)?,
        false => toml::from_str(text).map_err(|it| anyhow!("{}", it.to_string().trim_end()))?,
    };
    ensure!(!entries.is_empty(), "it has no setting");
    let flags = PolicyChange::augment_args(Command::new("").no_binary_name(true));
    let (mut change, mut seen) = (PolicyChange::default(), Vec::new());
    for (key, value) in &entries {
        let (flag, is_in_seconds) = find_flag(&flags, key)?;
        ensure!(!seen.contains(&name(flag)), "it sets {} twice", name(flag));
        seen.push(name(flag));
        let text = flag_value(flag, value, is_in_seconds).with_context(|| key.clone())?;
        let parsed = flags.clone().try_get_matches_from([format!("--{}={text}", name(flag))]);
        let matches = parsed.map_err(|error| match error.source() {
            Some(cause) => anyhow!("{key}: {cause}"),
            // Only a choice among fixed words fails without a cause.
            None => {
                let words = flag.get_possible_values();
                let words = Vec::from_iter(words.iter().map(|word| word.get_name()));
                anyhow!("{key}: {text:?} is none of {}", words.join(", "))
            }
        })?;
        change.update_from_arg_matches(&matches)?;
    }
    Ok(change)
}

fn name(flag: &Arg) -> &str {
    flag.get_long().unwrap_or_default()
}

/// The flag that a key stands for, and whether the key says that its number is in seconds.
fn find_flag<'a>(flags: &'a Command, key: &str) -> Result<(&'a Arg, bool)> {
    let other = OTHER_KEYS.iter().find(|(other, _)| letters(other) == letters(key));
    let written = letters(other.map_or(key, |(_, flag)| flag));
    let found = flags.get_arguments().find_map(|flag| {
        let is_time = flag.get_value_names().is_some_and(|names| names[0] == "TIME");
        match written.strip_prefix(&letters(name(flag)))? {
            "" => Some((flag, false)),
            "seconds" if is_time => Some((flag, true)),
            _ => None,
        }
    });
    found.with_context(|| {
        format!(
            "{:?} is not a setting; use the keys of `ballast policy show --json`, or the names of \
             the flags",
            format!("{key:.60}")
        )
    })
}

/// A value as its flag takes it.
fn flag_value(flag: &Arg, value: &Value, is_in_seconds: bool) -> Result<String> {
    Ok(match (name(flag), value) {
        (_, Value::String(text)) => text.trim().to_owned(),
        (_, Value::Number(number)) => match number.as_f64().filter(|_| is_in_seconds) {
            Some(seconds) if seconds < 0.0 => bail!("{seconds} is negative"),
            Some(seconds) => format!("{}ns", (seconds * 1e9).round()),
            None => number.to_string(),
        },
        ("overcommit-limit", Value::Null) => "none".to_owned(),
        ("copy-windows", Value::Array(windows)) if windows.is_empty() => ANY_TIME.to_owned(),
        ("copy-windows", Value::Array(windows)) => {
            let texts = windows.iter().map(Value::as_str).collect::<Option<Vec<_>>>();
            texts.context("each window is a string, such as \"22:00-06:00\"")?.join(",")
        }
        _ => bail!("the value must be a number or a string"),
    })
}

/// An object's keys and values in order. A map would hide a key that comes twice.
#[derive(Default)]
struct Entries(Vec<(String, Value)>);

impl<'de> Deserialize<'de> for Entries {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Entries {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("settings with their values")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use ballast_proto::v1;

    use super::*;

    #[test]
    fn json_and_toml_take_either_kind_of_key() {
        let expected = v1::Policy {
            link_copy_bytes_per_second: Some(2_000_000),
            host_latency_limit_seconds: Some(0.025),
            overcommit_limit: Some(1.5),
            copy_windows: Some(v1::CopyWindows { windows: vec!["22:00-06:00".into()] }),
            ..Default::default()
        };
        for text in [
            r#"{"linkCopyBytesPerSecond": 2000000, "hostLatencyLimitSeconds": 0.025,
                "overcommitLimit": 1.5, "copyWindows": ["22:00-06:00"]}"#,
            r#"Our policy
               {"Link Copy Bytes Per Second": 2e6, // slow
                "host-latency-limit": "25ms", "OVERCOMMIT_LIMIT": "150%", "copyWindows": "22:00-6:00",}"#,
            "# {ours}\nlink-copy-rate = '2MB/s'\nhost-latency-limit = '25ms'\n\
             overcommit-limit = '150%'\ncopy-windows = ['22:00-06:00']",
            "linkCopyBytesPerSecond = 2_000_000\nhostLatencyLimitSeconds = 0.025\n\
             overcommitLimit = 1.5\ncopyWindows = ['22:00-06:00']",
        ] {
            assert_eq!(v1::Policy::from(parse(text).unwrap()), expected, "{text}");
        }
    }

    #[test]
    fn a_wrong_file_is_refused_with_the_key_and_the_cause() {
        for (text, cause) in [
            ("", "no setting"),
            ("setle = '1h'", "\"setle\" is not a setting"),
            ("maxStepsSeconds = 1", "is not a setting"),
            ("settle = 60", "settle: \"60\" is not a length of time"),
            ("settle = '1M'", "write 1m for minutes"),
            ("settleSeconds = -1", "settleSeconds: -1 is negative"),
            ("link-copy-rate = '10Gb/s'", "write 1.25GB/s"),
            ("overcommit-limit = 150", "such as 150%"),
            ("mode = 'fast'", "mode: \"fast\" is none of auto, advise, paused"),
            ("mode = 'auto'\nsettle = 1h", "line 2"),
            (r#"{"settle": "1h", "settleSeconds": 5}"#, "sets settle twice"),
            (r#"{"maxSteps": null}"#, "maxSteps: the value must be"),
            ("{\n\"growthReserve\": 0,5}", "line 2"),
        ] {
            let error = format!("{:#}", parse(text).unwrap_err());
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
