//! Reads the TOML file of `--config`, whose keys are flags and whose values become their defaults.
//!
//! So a flag beats a variable, and a variable beats the file. An unknown key or a bad value is an
//! error that shows its line, even if a flag overrides the value.

use std::any::TypeId;
use std::error::Error as _;
use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use ballast_model::units::MIB;
use clap::builder::{OsStringValueParser, TypedValueParser, ValueParser};
use clap::{Arg, ArgAction, ArgMatches, Command};
use serde::Deserialize;
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use crate::address::ServerAddress;
use crate::text_file;

const MAX_FILE_BYTES: u64 = MIB;

/// Gives `root` the defaults of the file that `matches` names, if it names one.
pub fn apply(mut root: Command, matches: &ArgMatches) -> Result<Command> {
    let Some((name, given)) = matches.subcommand() else { return Ok(root) };
    let Ok(Some(path)) = given.try_get_one::<PathBuf>("config") else { return Ok(root) };
    let command = root.find_subcommand(name).context("no such command")?.clone();
    let flags = keys(&root, &command);
    let settings = read(path, &flags)
        .with_context(|| format!("cannot use the configuration file {}", path.display()))?;

    for (flag, values) in settings {
        // A flag also overrides the keys that it cannot be combined with.
        let excludes = |a, b| command.get_arg_conflicts_with(a).contains(&b);
        let mut given_flags = flags.iter().filter(|it| given.contains_id(it.get_id().as_str()));
        if given_flags.any(|other| excludes(flag, other) || excludes(other, flag)) {
            continue;
        }
        let set_default = |arg: Arg| match is_of::<PathBuf>(flag) {
            true => arg.default_values(values).value_parser(parser_for_file(flag)),
            false => arg.default_values(values),
        };
        root = match flag.is_global_set() {
            true => root.mut_arg(flag.get_id(), set_default),
            false => root.mut_subcommand(name, |it| it.mut_arg(flag.get_id(), set_default)),
        };
    }
    Ok(root)
}

/// The flags that the file may set: those under the same heading as `--config`, and the global
/// flags that a daemon needs.
fn keys(root: &Command, command: &Command) -> Vec<Arg> {
    let is_config = |arg: &&Arg| arg.get_id() == "config";
    let heading = command.get_arguments().find(is_config).and_then(Arg::get_help_heading);
    let own = command.get_arguments().filter(|it| it.get_help_heading() == heading);
    let mut keys: Vec<_> = own.filter(|it| !is_config(it)).cloned().collect();
    let shared = root.get_arguments().filter(|it| match command.get_name() {
        "agent" => key(it).starts_with("tls-") || key(it) == "controller",
        "controller" => key(it).starts_with("tls-"),
        _ => false,
    });
    // An error lists the keys in this order, which keeps those about TLS together.
    let at = keys.iter().position(|it| ["switch-tls", "insecure"].contains(&key(it))).unwrap_or(0);
    keys.splice(at..at, shared.cloned());
    keys
}

fn key(flag: &Arg) -> &str {
    flag.get_long().unwrap_or_default()
}

fn is_of<T: 'static>(flag: &Arg) -> bool {
    flag.get_value_parser().type_id() == TypeId::of::<T>()
}

fn parser_for_file(flag: &Arg) -> ValueParser {
    if is_of::<PathBuf>(flag) {
        // An empty path may be a placeholder for a flag. The daemon refuses one that stays empty.
        OsStringValueParser::new().map(PathBuf::from).into()
    } else if key(flag) == "controller" {
        // The flag itself is parsed only when it is needed, and by then the line is not known.
        str::parse::<ServerAddress>.into()
    } else {
        flag.get_value_parser().clone()
    }
}

fn read<'a>(path: &Path, flags: &'a [Arg]) -> Result<Vec<(&'a Arg, Vec<String>)>> {
    toml::Deserializer::parse(&text_file::read(path, MAX_FILE_BYTES)?)
        .and_then(|table| table.deserialize_map(Keys(flags)))
        .map_err(|error| anyhow!("{}", error.to_string().trim_end()))
}

/// Reads the table and its keys. The TOML parser adds the line to an error that is raised inside.
#[derive(Clone, Copy)]
struct Keys<'a>(&'a [Arg]);

impl<'de, 'a> Visitor<'de> for Keys<'a> {
    type Value = Vec<(&'a Arg, Vec<String>)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a table")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut table: A) -> Result<Self::Value, A::Error> {
        let mut settings = Vec::new();
        while let Some(flag) = table.next_key_seed(self)? {
            settings.push((flag, table.next_value_seed(Values(flag))?));
        }
        Ok(settings)
    }
}

impl<'de, 'a> DeserializeSeed<'de> for Keys<'a> {
    type Value = &'a Arg;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<&'a Arg, D::Error> {
        let written = String::deserialize(deserializer)?;
        self.0.iter().find(|flag| key(flag) == written).ok_or_else(|| {
            let all = self.0.iter().map(key).collect::<Vec<_>>().join("`, `");
            de::Error::custom(format!("unknown field `{written}`, expected one of `{all}`"))
        })
    }
}

/// Reads one key's values. A flag that can repeat takes an array or one string alone, and as in
/// the flag, a string may hold several values with separators between them.
#[derive(Clone, Copy)]
struct Values<'a>(&'a Arg);

impl Values<'_> {
    fn can_repeat(self) -> bool {
        matches!(self.0.get_action(), ArgAction::Append)
    }

    fn checked<E: de::Error>(self, text: &str) -> Result<String, E> {
        let trial = Command::new("").arg(Arg::new("value").value_parser(parser_for_file(self.0)));
        let Err(error) = trial.try_get_matches_from(["", "--", text]) else {
            return Ok(text.to_owned());
        };
        // Only a choice among fixed words fails without a cause.
        Err(error.source().map(E::custom).unwrap_or_else(|| {
            let words = self.0.get_possible_values();
            let words = words.iter().map(|it| it.get_name()).collect::<Vec<_>>().join("`, `");
            E::custom(format!("unknown variant `{text}`, expected one of `{words}`"))
        }))
    }
}

impl<'de> DeserializeSeed<'de> for Values<'_> {
    type Value = Vec<String>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Vec<String>, D::Error> {
        match is_of::<bool>(self.0) {
            true => Ok(vec![bool::deserialize(deserializer)?.to_string()]),
            false => deserializer.deserialize_any(self),
        }
    }
}

impl<'de> Visitor<'de> for Values<'_> {
    type Value = Vec<String>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.can_repeat() {
            true => "a string or an array of strings",
            false => "a string, written as the flag's value would be",
        })
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<String>, E> {
        if !self.can_repeat() {
            return Ok(vec![self.checked(text)?]);
        }
        let separator = self.0.get_value_delimiter().unwrap_or(';');
        let values = text.trim().trim_end_matches(separator).split(separator);
        values.map(|value| self.checked(value.trim())).collect()
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Vec<String>, E> {
        match is_of::<PathBuf>(self.0) || is_of::<String>(self.0) {
            true => Err(E::invalid_type(de::Unexpected::Signed(number), &self)),
            false => self.visit_str(&number.to_string()),
        }
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut array: A) -> Result<Vec<String>, A::Error> {
        if !self.can_repeat() {
            return Err(de::Error::invalid_type(de::Unexpected::Seq, &self));
        }
        let mut values = Vec::new();
        while let Some(more) = array.next_element_seed(self)? {
            values.extend(more);
        }
        Ok(values)
    }
}
