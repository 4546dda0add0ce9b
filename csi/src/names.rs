//! How volumes, attachments, devices and nodes are named across CSI, NBD and the kernel.

use std::collections::HashMap;
use std::fmt;

use ballast_model::ids::VolumeId;
use ballast_model::name::Name;
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use crate::error::{Error, Result, required};

/// The topology segment that tells nodes apart.
pub const NODE_SEGMENT: &str = "topology.csi.ballast.io/node";

/// The longest value of a segment, which Kubernetes makes a label of.
pub const MAX_SEGMENT_BYTES: usize = 63;

/// The longest name that leaves a volume ID within CSI's 128 bytes.
const MAX_VOLUME_NAME_BYTES: usize = 128 - 1 - uuid::fmt::Hyphenated::LENGTH;

/// The key of the publish context.
const REVISION_KEY: &str = "attachmentRevision";

/// CSI's volume ID: `NAME@UUID`. The name finds the volume, and the UUID proves it the same one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Handle {
    pub name: Name,
    pub id: VolumeId,
}

impl Handle {
    /// `None` if the name is too long for CSI, or either part is malformed.
    pub fn new(name: &str, id: &str) -> Option<Self> {
        let fits = name.len() <= MAX_VOLUME_NAME_BYTES;
        Some(Self { name: name.parse().ok().filter(|_| fits)?, id: id.parse().ok()? })
    }

    /// Reads a request's `volume_id`. Text of another shape names no volume.
    pub fn parse(text: &str) -> Result<Self> {
        let parts = required("volume_id", text)?.split_once('@');
        parts.and_then(|(name, id)| Self::new(name, id)).ok_or_else(|| {
            Error::NotFound(format!("there is no volume {text:?}; a volume ID is NAME@UUID"))
        })
    }
}

impl fmt::Display for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.name, self.id)
    }
}

/// The name in Ballast of the volume that CSI calls `asked`, which can be any text.
pub fn volume_name(asked: &str) -> String {
    if asked.len() <= MAX_VOLUME_NAME_BYTES && asked.parse::<Name>().is_ok() {
        asked.to_owned()
    } else {
        format!("csi-{:032x}", xxh3_128(asked.as_bytes()))
    }
}

/// One attachment of a volume to a node. Its text is the NBD export name, which agents open only
/// while the attachment lasts.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attachment {
    pub volume: Handle,
    pub revision: u64,
}

impl Attachment {
    /// What the controller service passes to the node service.
    pub fn publish_context(revision: u64) -> HashMap<String, String> {
        HashMap::from([(REVISION_KEY.to_owned(), revision.to_string())])
    }

    pub fn from_publish_context(volume: Handle, context: &HashMap<String, String>) -> Result<Self> {
        match context.get(REVISION_KEY).and_then(|text| text.parse().ok()) {
            Some(revision) => Ok(Self { volume, revision }),
            None => Err(Error::Invalid(format!(
                "the publish context has no number {REVISION_KEY}; it comes from \
                 ControllerPublishVolume, so the CSIDriver needs attachRequired: true"
            ))),
        }
    }
}

impl fmt::Display for Attachment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.volume, self.revision)
    }
}

/// Marks a device in the kernel. Device numbers are reused and tags never are, so a device is
/// always looked up by its tag.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Tag(Uuid);

impl Tag {
    pub fn random() -> Self {
        Self(Uuid::new_v4())
    }
}

impl fmt::Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ballast-{}", self.0)
    }
}

/// A node's value for [`NODE_SEGMENT`]: its name, or for one that cannot be a label, a stand-in of
/// exactly [`MAX_SEGMENT_BYTES`].
pub fn node_segment(node: &str) -> String {
    if node.len() <= MAX_SEGMENT_BYTES && node.ends_with(|c: char| c.is_ascii_alphanumeric()) {
        node.to_owned()
    } else {
        format!("{node:-<46.46}-{:016x}", xxh3_64(node.as_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_gives_a_volume_id_within_the_limit() {
        let asked = ["pvc-1", "a b", "ü/..", &"n".repeat(91), &"n".repeat(92), &"n".repeat(128)];
        let names = asked.map(volume_name);
        assert_eq!(names[0], "pvc-1");
        for (index, name) in names.iter().enumerate() {
            let handle = Handle::new(name, &VolumeId::random().to_string()).unwrap();
            assert!(handle.to_string().len() <= 128);
            assert_eq!(Handle::parse(&handle.to_string()).unwrap(), handle);
            assert!(!names[..index].contains(name));
        }
    }

    #[test]
    fn a_bare_name_is_no_volume_id() {
        for text in ["data", "data@", "data@7", "@"] {
            assert!(matches!(Handle::parse(text), Err(Error::NotFound(_))), "{text}");
        }
        assert!(matches!(Handle::parse(""), Err(Error::Invalid(_))));
    }

    #[test]
    fn nodes_whose_names_cannot_be_labels_get_distinct_segments() {
        assert_eq!(node_segment("n1.lan"), "n1.lan");
        let long = "n".repeat(200);
        let segments = [format!("{long}a"), format!("{long}b"), "n-".into()];
        let segments = segments.map(|node| node_segment(&node));
        assert!(segments.iter().all(|segment| segment.len() == MAX_SEGMENT_BYTES));
        assert_ne!(segments[0], segments[1]);
    }
}
