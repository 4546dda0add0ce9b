//! What `ballast check` found.

use ballast_proto::v1;
use serde::Serialize;

use super::given;
use crate::output::{Row, View, count};

api_enum! {
    /// What a check can find. All but a stray slot fail it.
    FindingKind: Missing, Mislabelled, Unsealed, Lost, Damaged, Unchecked, Stray
}

/// The result of a check.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Check {
    /// Everything was checked, and nothing is damaged.
    pub sound: bool,
    pub volumes: u64,
    pub pages: u64,
    pub labels: u64,
    pub findings: Vec<Finding>,
    pub omitted_findings: u64,
}

/// One thing that is wrong.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Finding {
    pub kind: FindingKind,
    pub volume: Option<String>,
    pub volume_id: Option<String>,
    pub page: Option<u32>,
    pub drive: Option<String>,
    pub slot: Option<u32>,
    pub detail: String,
}

impl From<v1::CheckResponse> for Check {
    fn from(check: v1::CheckResponse) -> Self {
        let findings: Vec<Finding> = check.findings.into_iter().map(Into::into).collect();
        Self {
            sound: findings.iter().all(|finding| finding.kind == FindingKind::Stray),
            volumes: check.volumes,
            pages: check.pages,
            labels: check.labels,
            findings,
            omitted_findings: check.omitted_findings,
        }
    }
}

impl From<v1::Finding> for Finding {
    fn from(finding: v1::Finding) -> Self {
        Self {
            kind: finding.kind().into(),
            volume: given(finding.volume),
            volume_id: given(finding.volume_id),
            page: finding.page,
            drive: given(finding.drive),
            slot: finding.slot,
            detail: finding.detail,
        }
    }
}

impl Row for Finding {
    const NONE: &str = "Nothing is wrong.";
    const HEADER: &[&str] = &["FINDING", "VOLUME", "PAGE", "DRIVE", "SLOT", "DETAIL"];

    fn cells(&self) -> Vec<String> {
        let cells = [
            Some(self.kind.to_string()),
            self.volume.clone().or_else(|| self.volume_id.clone()),
            self.page.map(|page| page.to_string()),
            self.drive.clone(),
            self.slot.map(|slot| slot.to_string()),
            Some(self.detail.clone()),
        ];
        cells.map(|cell| cell.unwrap_or_else(|| "-".to_owned())).into()
    }
}

impl View for Check {
    fn text(&self) -> String {
        let mut text = format!(
            "Checked {} of {}, and read {} from the drives.\n{}",
            count(self.pages, "page"),
            count(self.volumes, "volume"),
            count(self.labels, "label"),
            self.findings.text()
        );
        if self.omitted_findings > 0 {
            text += &format!("\nAt least {} more are not listed.", self.omitted_findings);
        }
        text
    }
}
