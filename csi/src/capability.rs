//! The ways in which a volume can be used, checked once at the edge.

use std::fmt;

use ballast_model::units::MIB;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::spec;
use crate::spec::volume_capability::AccessType;
use crate::spec::volume_capability::access_mode::Mode;

/// The kernel reads a mount's options from one page, and would cut longer ones short.
const MAX_FLAGS_BYTES: usize = 4000;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum FileSystem {
    #[default]
    Ext4,
    Xfs,
}

impl FileSystem {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ext4 => "ext4",
            Self::Xfs => "xfs",
        }
    }

    /// Below this, mkfs.ext4 leaves the journal out or little else, and mkfs.xfs refuses.
    pub fn min_bytes(self) -> u64 {
        match self {
            Self::Ext4 => 16 * MIB,
            Self::Xfs => 300 * MIB,
        }
    }
}

impl fmt::Display for FileSystem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Access {
    Block,
    Mount {
        /// `None` takes the one that is there, or the default on a blank volume.
        file_system: Option<FileSystem>,
        /// They may hold secrets, so they appear in no log or error.
        flags: Vec<String>,
    },
}

/// Who on the volume's one node may write.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Writers {
    Nobody,
    One,
    Many,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Capability {
    pub access: Access,
    pub writers: Writers,
}

impl Capability {
    /// Reads a request's `volume_capability`.
    pub fn parse(given: Option<&spec::VolumeCapability>) -> Result<Self> {
        let missing = |field| Error::Invalid(format!("{field} is missing"));
        let given = given.ok_or_else(|| missing("volume_capability"))?;
        let access = match given.access_type.as_ref().ok_or_else(|| missing("access_type"))? {
            AccessType::Block(_) => Access::Block,
            AccessType::Mount(mount) => Access::Mount {
                file_system: parse_file_system(&mount.fs_type)?,
                flags: parse_flags(&mount.mount_flags)?,
            },
        };
        let writers = match given.access_mode.ok_or_else(|| missing("access_mode"))?.mode() {
            Mode::SingleNodeReaderOnly => Writers::Nobody,
            Mode::SingleNodeSingleWriter => Writers::One,
            // Callers that lack the newer modes send the first for a volume that pods share.
            Mode::SingleNodeWriter | Mode::SingleNodeMultiWriter => Writers::Many,
            mode => {
                return Err(Error::Invalid(format!(
                    "the access mode {} is not supported: a volume is used by one node at a time",
                    mode.as_str_name()
                )));
            }
        };
        Ok(Self { access, writers })
    }

    pub fn parse_all(given: &[spec::VolumeCapability]) -> Result<Vec<Self>> {
        given.iter().map(|capability| Self::parse(Some(capability))).collect()
    }

    /// The smallest volume that can be used so.
    pub fn min_bytes(&self) -> u64 {
        match &self.access {
            Access::Block => 1,
            Access::Mount { file_system, .. } => file_system.unwrap_or_default().min_bytes(),
        }
    }

    pub fn flags(&self) -> &[String] {
        match &self.access {
            Access::Block => &[],
            Access::Mount { flags, .. } => flags,
        }
    }
}

fn parse_file_system(name: &str) -> Result<Option<FileSystem>> {
    match name {
        "" => Ok(None),
        "ext4" => Ok(Some(FileSystem::Ext4)),
        "xfs" => Ok(Some(FileSystem::Xfs)),
        _ => Err(Error::Invalid(format!(
            "the file system {name:.64} is not supported; use ext4 or xfs"
        ))),
    }
}

/// One flag may hold several, with commas between them. A comma in quotes belongs to its value.
fn parse_flags(given: &[String]) -> Result<Vec<String>> {
    let bytes: usize = given.iter().map(|flag| flag.len() + 1).sum();
    if bytes > MAX_FLAGS_BYTES || given.iter().any(|flag| flag.contains('\0')) {
        return Err(Error::Invalid(format!(
            "mount flags have at most {MAX_FLAGS_BYTES} bytes in all, and no NUL"
        )));
    }
    let flags = given.iter().flat_map(|text| {
        let mut quoted = false;
        text.split(move |c| {
            quoted ^= c == '"';
            c == ',' && !quoted
        })
    });
    Ok(flags.filter(|flag| !flag.is_empty()).map(str::to_owned).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_are_split_at_commas_outside_quotes() {
        let given = ["ro,noatime,".to_owned(), r#"context="s0:c1,ro",discard"#.to_owned()];
        let expected = ["ro", "noatime", r#"context="s0:c1,ro""#, "discard"];
        assert_eq!(parse_flags(&given).unwrap(), expected);
    }

    #[test]
    fn flags_that_the_kernel_would_cut_short_are_refused() {
        assert!(parse_flags(&["discard\0ro".to_owned()]).is_err());
        assert!(parse_flags(&vec!["discard".to_owned(); 501]).is_err());
    }
}
