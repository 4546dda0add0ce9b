//! What `ballast recover` did, and what it needs from the operator.

use std::fmt;
use std::str::FromStr;

use ballast_model::name::DriveName;
use ballast_proto::v1;
use serde::{Serialize, Serializer};

use super::{given, join};
use crate::output::{Row, View, count, table};

/// A slot of a drive, written `NODE/DRIVE:SLOT`.
#[derive(Debug, Clone, Default)]
pub struct SlotName {
    drive: String,
    slot: u32,
}

impl FromStr for SlotName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parts =
            text.split_once(':').and_then(|(drive, slot)| Some((drive, slot.parse().ok()?)));
        let (drive, slot) = parts.ok_or("write NODE/DRIVE:SLOT, such as n1/ssd:17")?;
        let drive = drive.parse::<DriveName>().map_err(|error| error.to_string())?;
        Ok(Self { drive: drive.to_string(), slot })
    }
}

impl fmt::Display for SlotName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.drive, self.slot)
    }
}

impl Serialize for SlotName {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl From<SlotName> for v1::SlotName {
    fn from(SlotName { drive, slot }: SlotName) -> Self {
        Self { drive, slot }
    }
}

/// What a node did about the page maps that it lacked.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Rebuild {
    pub rebuilt_count: u64,
    pub refused_count: u64,
    pub volumes: Vec<RebuiltVolume>,
    pub doubts: Vec<Doubt>,
}

/// A volume whose page map was lacking.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RebuiltVolume {
    pub name: String,
    pub rebuilt: bool,
    pub refusal: Option<String>,
    pub pages: u64,
    pub conflicts: Vec<Conflict>,
}

/// A node or drive that could not be searched in full.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Doubt {
    pub subject: String,
    pub detail: String,
    pub accepted: bool,
}

/// A page whose slots differ.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Conflict {
    pub page: u32,
    pub candidates: Vec<Candidate>,
}

/// One of those slots.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Candidate {
    pub slot: SlotName,
    pub generation: u64,
    pub offset_bytes: u64,
    pub zeros: bool,
    pub error: Option<String>,
}

impl From<v1::Rebuild> for Rebuild {
    fn from(rebuild: v1::Rebuild) -> Self {
        let candidate = |candidate: v1::Candidate| {
            let v1::SlotName { drive, slot } = candidate.slot.unwrap_or_default();
            Candidate {
                slot: SlotName { drive, slot },
                generation: candidate.generation,
                offset_bytes: candidate.offset_bytes,
                zeros: candidate.zeros,
                error: given(candidate.error),
            }
        };
        let conflict = |v1::Conflict { page, candidates }| Conflict {
            page,
            candidates: candidates.into_iter().map(candidate).collect(),
        };
        let volume = |volume: v1::RebuiltVolume| RebuiltVolume {
            name: volume.name,
            rebuilt: volume.refusal.is_empty(),
            refusal: given(volume.refusal),
            pages: volume.pages,
            conflicts: volume.conflicts.into_iter().map(conflict).collect(),
        };
        let doubt = |v1::Doubt { subject, detail, accepted }| Doubt { subject, detail, accepted };
        Self {
            rebuilt_count: rebuild.rebuilt_count,
            refused_count: rebuild.refused_count,
            volumes: rebuild.volumes.into_iter().map(volume).collect(),
            doubts: rebuild.doubts.into_iter().map(doubt).collect(),
        }
    }
}

impl Row for RebuiltVolume {
    const NONE: &str = "The node lacks no page map that it can find a claim to.";
    const HEADER: &[&str] = &["VOLUME", "PAGES FOUND", "RESULT"];

    fn cells(&self) -> Vec<String> {
        let result = self.refusal.as_ref().map(|why| format!("not rebuilt: {why}"));
        vec![self.name.clone(), self.pages.to_string(), result.unwrap_or_else(|| "rebuilt".into())]
    }
}

impl Rebuild {
    fn doubts_text(&self) -> Option<String> {
        let line = |doubt: &Doubt| {
            let verdict = if doubt.accepted { "Given up" } else { "In doubt" };
            format!("{verdict}: {}: {}.", doubt.subject, doubt.detail)
        };
        let mut lines: Vec<_> = self.doubts.iter().map(line).collect();
        let open: Vec<_> =
            self.doubts.iter().filter(|it| !it.accepted).map(|it| &it.subject).collect();
        if !open.is_empty() && self.refused_count > 0 {
            lines.push(format!(
                "Bring back what is away, and run this command again. Or add `--accept-missing {}`: \
                 pages that were there then read as zeros, and their slots are freed if they return.",
                join(&open)
            ));
        }
        given(lines.join("\n"))
    }

    fn conflicts_text(&self) -> Option<String> {
        let mut rows = Vec::new();
        for volume in &self.volumes {
            for Conflict { page, candidates } in &volume.conflicts {
                rows.extend(candidates.iter().map(|it| {
                    let holds = if it.zeros { "zeros" } else { "data" };
                    vec![
                        volume.name.clone(),
                        page.to_string(),
                        it.slot.to_string(),
                        it.generation.to_string(),
                        it.offset_bytes.to_string(),
                        it.error.clone().unwrap_or_else(|| holds.to_owned()),
                    ]
                }));
            }
        }
        (!rows.is_empty()).then(|| {
            format!(
                "{}\nOne slot of each page has its latest writes, and labels cannot tell which. \
                 Look at the bytes at those offsets of the drives, and run this command again with \
                 `--keep SLOT` for each page. The other slots are then freed.",
                table(&["VOLUME", "PAGE", "SLOT", "GENERATION", "OFFSET", "HOLDS"], rows)
            )
        })
    }
}

/// What was done about a volume that a retirement had affected.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct VolumeRecovery {
    pub rebuild: Option<Rebuild>,
    pub zeroed_pages: u64,
    pub lost_pages: u64,
}

impl From<v1::RecoverVolumeResponse> for VolumeRecovery {
    fn from(response: v1::RecoverVolumeResponse) -> Self {
        let v1::RecoverVolumeResponse { rebuild, zeroed_pages, lost_pages } = response;
        Self { rebuild: rebuild.map(Into::into), zeroed_pages, lost_pages }
    }
}

impl VolumeRecovery {
    /// Why the volume's page map was not rebuilt.
    pub fn refusal(&self) -> Option<&String> {
        self.rebuild.as_ref()?.volumes.first()?.refusal.as_ref()
    }
}

impl View for VolumeRecovery {
    fn text(&self) -> String {
        let mut lines = Vec::new();
        if let Some(rebuild) = &self.rebuild {
            lines.extend(self.refusal().map(|why| format!("It was not rebuilt, because {why}.")));
            lines.extend(rebuild.doubts.iter().map(|doubt| {
                format!(
                    "In doubt: {}: {}. Bring it back, or retire it.",
                    doubt.subject, doubt.detail
                )
            }));
            lines.extend(rebuild.conflicts_text());
            let rebuilt =
                "It is rebuilt. Its next flush fails, since unflushed writes may be lost.";
            lines.extend((rebuild.rebuilt_count > 0).then(|| rebuilt.to_owned()));
        }
        if self.zeroed_pages > 0 {
            lines.push(format!("Zeros now stand for {}.", count(self.zeroed_pages, "lost page")));
        }
        if self.refusal().is_none() {
            lines.push(match self.lost_pages {
                0 => "Every page can be read.".to_owned(),
                pages => format!(
                    "It has {}. `--accept-missing` makes lost pages read as zeros.",
                    count(pages, "lost page")
                ),
            });
        }
        lines.join("\n")
    }
}

impl View for Rebuild {
    fn text(&self) -> String {
        let rebuilt = (self.rebuilt_count > 0).then(|| {
            format!(
                "Rebuilt {}. The next flush of each fails, since unflushed writes may be lost.",
                count(self.rebuilt_count, "page map")
            )
        });
        let parts = [Some(self.volumes.text()), self.doubts_text(), self.conflicts_text(), rebuilt];
        parts.into_iter().flatten().collect::<Vec<_>>().join("\n\n")
    }
}

/// How the rebuilding of the controller's store stands.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ControllerRecovery {
    pub recovered: bool,
    pub cluster_id: String,
    pub heard_nodes: Vec<String>,
    pub awaited_nodes: Vec<String>,
    pub drive_count: u32,
    pub volume_count: u32,
    pub notes: Vec<String>,
}

impl From<v1::RecoverControllerResponse> for ControllerRecovery {
    fn from(response: v1::RecoverControllerResponse) -> Self {
        Self {
            recovered: response.recovered,
            cluster_id: response.cluster_id,
            heard_nodes: response.heard_nodes,
            awaited_nodes: response.awaited_nodes,
            drive_count: response.drive_count,
            volume_count: response.volume_count,
            notes: response.notes,
        }
    }
}

impl View for ControllerRecovery {
    fn text(&self) -> String {
        format!(
            "Recovered cluster {}, with {} and {}, from {}.\n{}\nPlanning is paused. Run \
             `ballast check`, set the policy and pins again, and resume with \
             `ballast policy set --mode auto`.",
            self.cluster_id,
            count(self.drive_count.into(), "drive"),
            count(self.volume_count.into(), "volume"),
            count(self.heard_nodes.len() as u64, "node"),
            self.notes.join("\n")
        )
    }
}
