//! Reads environment variables by OpenTelemetry's rules: an empty one is unset, and words match in
//! any case. A bad value is an error that names its variable.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use percent_encoding::percent_decode_str;

use super::ExportError;

/// The largest number that the specification asks for. In milliseconds it is 24 days.
const MAX_NUMBER: u64 = i32::MAX as u64;

/// An environment.
pub(super) struct Variables(HashMap<OsString, OsString>);

/// A variable that is set.
pub(super) struct Variable<'a> {
    pub name: String,
    pub text: &'a str,
}

impl Variables {
    pub fn new(all: impl IntoIterator<Item = (OsString, OsString)>) -> Self {
        Self(all.into_iter().collect())
    }

    /// The variable as `read` understands it, if it is set.
    pub fn get<T>(
        &self,
        name: &str,
        read: impl FnOnce(Variable) -> Result<T, ExportError>,
    ) -> Result<Option<T>, ExportError> {
        let Some(value) = self.0.get(&OsString::from(name)) else { return Ok(None) };
        let variable = |text| Variable { name: name.to_owned(), text };
        match value.to_str().map(str::trim) {
            None => Err(variable("").bad("it is not UTF-8")),
            Some("") => Ok(None),
            Some(text) => read(variable(text)).map(Some),
        }
    }

    /// An option of the OTLP exporter. Its variable for traces wins over that for every signal.
    pub fn option<T>(
        &self,
        option: &str,
        read: impl Fn(Variable) -> Result<T, ExportError>,
    ) -> Result<Option<T>, ExportError> {
        match self.get(&format!("OTEL_EXPORTER_OTLP_TRACES_{option}"), &read)? {
            None => self.get(&format!("OTEL_EXPORTER_OTLP_{option}"), read),
            found => Ok(found),
        }
    }
}

impl Variable<'_> {
    pub fn bad(&self, cause: impl Display) -> ExportError {
        ExportError::Variable { name: self.name.clone(), cause: cause.to_string() }
    }

    pub fn one_of<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, ExportError> {
        let found = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(self.text));
        found.map(|&(_, choice)| choice).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|&(word, _)| word).collect();
            self.bad(format!("{:?} is not one of {}", self.text, words.join(", ")))
        })
    }

    pub fn boolean(&self) -> Result<bool, ExportError> {
        self.one_of(&[("true", true), ("false", false)])
    }

    pub fn number<T>(&self, range: RangeInclusive<T>) -> Result<T, ExportError>
    where
        T: FromStr + PartialOrd + Display,
    {
        self.text.parse().ok().filter(|number| range.contains(number)).ok_or_else(|| {
            let (least, most) = (range.start(), range.end());
            self.bad(format!("{:?} is not a number from {least} to {most}", self.text))
        })
    }

    pub fn milliseconds(&self) -> Result<Duration, ExportError> {
        let number = self.number(0..=MAX_NUMBER).map_err(|_| {
            self.bad(format!("{:?} is not a whole number of milliseconds", self.text))
        });
        number.map(Duration::from_millis)
    }

    /// Milliseconds, where 0 means no limit.
    pub fn timeout(&self) -> Result<Duration, ExportError> {
        let time = self.milliseconds()?;
        Ok(if time.is_zero() { Duration::from_millis(MAX_NUMBER) } else { time })
    }

    /// `KEY=VALUE,...` with percent-encoded values. An error quotes none, since they can be secret.
    pub fn pairs(&self) -> Result<Vec<(String, String)>, ExportError> {
        let pair = |(index, entry): (usize, &str)| {
            let bad = |cause| self.bad(format!("entry {} {cause}", index + 1));
            let pair = entry.split_once('=').filter(|(key, _)| !key.trim().is_empty());
            let (key, value) = pair.ok_or_else(|| bad("is not KEY=VALUE"))?;
            let value = percent_decode_str(value.trim()).decode_utf8();
            Ok((key.trim().to_owned(), value.map_err(|_| bad("is not UTF-8"))?.into_owned()))
        };
        let entries = self.text.split(',').enumerate();
        entries.filter(|(_, entry)| !entry.trim().is_empty()).map(pair).collect()
    }
}
