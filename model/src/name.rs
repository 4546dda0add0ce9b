//! Names of nodes, drives, tiers and volumes.
//!
//! A name is safe as it stands in a URI, a path, a store key and a terminal.

use std::borrow::Borrow;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

/// The longest name, in bytes. It fits any Kubernetes node name.
pub const MAX_NAME_BYTES: usize = 253;

/// Why text is not a name.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    /// There is no text.
    #[error("a name cannot be empty")]
    Empty,
    /// The text has this many bytes.
    #[error("a name has at most {MAX_NAME_BYTES} characters, and this one has {0}")]
    TooLong(usize),
    /// The text holds this character.
    #[error("the name {0:?} holds {1:?}; use ASCII letters, digits, '-', '_' and '.'")]
    Character(String, char),
    /// The text starts with punctuation.
    #[error("the name {0:?} must start with a letter or a digit")]
    Start(String),
    /// The text lacks the slash of `NODE/DRIVE`.
    #[error("{0:?} does not name a drive; write NODE/DRIVE")]
    NotADrive(String),
}

/// ASCII letters, digits, `-`, `_` and `.`, starting with a letter or a digit. A clone allocates
/// nothing, and a short name is held in place.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Name(SmolStr);

impl Name {
    /// The name's text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Name {
    type Error = NameError;

    fn try_from(text: String) -> Result<Self, NameError> {
        text.parse()
    }
}

impl FromStr for Name {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.');
        if text.is_empty() {
            Err(NameError::Empty)
        } else if text.len() > MAX_NAME_BYTES {
            Err(NameError::TooLong(text.len()))
        } else if let Some(bad) = text.chars().find(|&c| !allowed(c)) {
            Err(NameError::Character(text.to_owned(), bad))
        } else if !text.starts_with(|c: char| c.is_ascii_alphanumeric()) {
            Err(NameError::Start(text.to_owned()))
        } else {
            Ok(Self(text.into()))
        }
    }
}

impl From<Name> for String {
    fn from(name: Name) -> Self {
        name.0.into()
    }
}

impl Borrow<str> for Name {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// A drive as people write it: `NODE/DRIVE`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DriveName {
    /// The node that holds the drive.
    pub node: Name,
    /// The drive's name on that node.
    pub drive: Name,
}

impl FromStr for DriveName {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        match text.split_once('/') {
            Some((node, drive)) => Ok(Self { node: node.parse()?, drive: drive.parse()? }),
            None => Err(NameError::NotADrive(text.parse::<Name>()?.into())),
        }
    }
}

impl fmt::Display for DriveName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.node, self.drive)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bad_names_say_what_is_wrong() {
        let error = |text: &str| text.parse::<Name>().unwrap_err();
        assert_eq!(error(""), NameError::Empty);
        assert_eq!(error(&"a".repeat(254)), NameError::TooLong(254));
        assert_eq!(error("a b"), NameError::Character("a b".into(), ' '));
        assert_eq!(error("a/b"), NameError::Character("a/b".into(), '/'));
        assert_eq!(error(".."), NameError::Start("..".into()));
    }

    #[test]
    fn a_drive_name_needs_both_halves() {
        assert_eq!("n1.lan/hdd_0".parse::<DriveName>().unwrap().to_string(), "n1.lan/hdd_0");
        assert_eq!("hdd".parse::<DriveName>(), Err(NameError::NotADrive("hdd".into())));
        assert_eq!("n1/".parse::<DriveName>(), Err(NameError::Empty));
    }
}
