//! Reads a daemon's TOML file, whose keys are its flags and whose values are read as theirs are.
//!
//! An unknown key or a bad value is an error that shows its line.

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, anyhow};
use ballast_model::units::MIB;
use serde::de::{self, Deserialize, DeserializeOwned, Deserializer, SeqAccess, Visitor};

use crate::text_file;

const MAX_FILE_BYTES: u64 = MIB;

/// The settings in the file at `path`, or none without a path.
pub fn load<T: DeserializeOwned + Default>(path: Option<&Path>) -> Result<T> {
    let Some(path) = path else { return Ok(T::default()) };
    text_file::read(path, MAX_FILE_BYTES)
        .and_then(|text| toml::from_str(&text).map_err(|e| anyhow!("{}", e.to_string().trim_end())))
        .with_context(|| format!("cannot use the configuration file {}", path.display()))
}

/// Reads the value of a flag that is given once.
pub fn one<'de, D, T>(deserializer: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: Display>,
{
    Parsed::deserialize(deserializer).map(|Parsed(value)| Some(value))
}

/// Reads the values of a flag that can repeat: an array, or one string alone. As in the flag, a
/// string may hold several values with commas between them.
pub fn many<'de, D, T>(deserializer: D) -> Result<Option<Vec<T>>, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: Display>,
{
    separated::<',', D, T>(deserializer)
}

/// The same, for a flag that has another `SEPARATOR`.
pub fn separated<'de, const SEPARATOR: char, D, T>(
    deserializer: D,
) -> Result<Option<Vec<T>>, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: Display>,
{
    List::<T, SEPARATOR>::deserialize(deserializer).map(|List(values)| Some(values))
}

struct Parsed<T>(T);

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(OneVisitor(PhantomData)).map(Self)
    }
}

struct OneVisitor<T>(PhantomData<T>);

impl<T: FromStr<Err: Display>> Visitor<'_> for OneVisitor<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string, written as the flag's value would be")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

struct List<T, const SEPARATOR: char>(Vec<T>);

impl<'de, T: FromStr<Err: Display>, const SEPARATOR: char> Deserialize<'de> for List<T, SEPARATOR> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self(Vec::new()))
    }
}

impl<'de, T: FromStr<Err: Display>, const SEPARATOR: char> Visitor<'de> for List<T, SEPARATOR> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string or an array of strings")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self, E> {
        let values = text.trim().trim_end_matches(SEPARATOR).split(SEPARATOR);
        values
            .map(|value| value.trim().parse().map_err(E::custom))
            .collect::<Result<_, E>>()
            .map(Self)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut array: A) -> Result<Self, A::Error> {
        while let Some(Self(values)) = array.next_element()? {
            self.0.extend(values);
        }
        Ok(self)
    }
}
