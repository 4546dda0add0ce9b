//! What retiring a node or a drive does.

use ballast_proto::v1;
use serde::Serialize;

use super::client::AffectedClients;
use crate::output::{Row, View};

api_enum! {
    /// What a retirement does to a volume.
    Effect: Lost, Partial, Uncertain, Rebuilt
}

/// The effects of a retirement, done or not.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Retirement {
    pub retired: bool,
    pub drives: Vec<String>,
    pub volumes: Vec<AffectedVolume>,
    pub volume_count: u32,
    pub unerased_drives: Vec<String>,
    #[serde(flatten)]
    pub clients: AffectedClients,
}

/// A volume that a retirement affects.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct AffectedVolume {
    pub name: String,
    pub effect: Effect,
    pub pages: Option<u64>,
}

impl From<v1::Retirement> for Retirement {
    fn from(retirement: v1::Retirement) -> Self {
        let volume = |volume: v1::AffectedVolume| AffectedVolume {
            effect: volume.effect().into(),
            name: volume.name,
            pages: volume.pages,
        };
        Self {
            retired: retirement.retired,
            drives: retirement.drives,
            volumes: retirement.volumes.into_iter().map(volume).collect(),
            volume_count: retirement.volume_count,
            unerased_drives: retirement.unerased_drives,
            clients: retirement.clients.into(),
        }
    }
}

impl Row for AffectedVolume {
    const NONE: &str = "No volume is affected.";
    const HEADER: &[&str] = &["VOLUME", "EFFECT", "PAGES THERE", "DETAIL"];

    fn cells(&self) -> Vec<String> {
        let detail = match self.effect {
            Effect::Lost => "all of its pages are there, so it is lost",
            Effect::Rebuilt => {
                "it goes on from another replica, or else with the pages found elsewhere"
            }
            Effect::Partial => "its pages there are lost, and the rest stays in use",
            Effect::Uncertain | Effect::Unknown => "its owner does not say where its pages are",
        };
        let pages = self.pages.map_or_else(|| "unknown".to_owned(), |pages| pages.to_string());
        vec![self.name.clone(), self.effect.to_string(), pages, detail.to_owned()]
    }
}

impl Retirement {
    /// The effects and what comes next. `kind` and `name` complete `ballast KIND retire NAME`.
    pub fn text(&self, kind: &str, name: &str) -> String {
        let has_only_clients = self.volumes.is_empty() && self.clients.client_count > 0;
        let mut lines = vec![match has_only_clients {
            true => "No volume loses data.".to_owned(),
            false => self.volumes.text(),
        }];
        let omitted = (self.volume_count as usize).saturating_sub(self.volumes.len());
        if omitted > 0 {
            lines.push(format!("{omitted} more are not listed."));
        }
        lines.extend(self.clients.text().lines().map(str::to_owned));
        lines.extend(self.unerased_drives.iter().map(|drive| {
            format!("{drive} could not be erased, and may still hold volumes' bytes.")
        }));
        if !self.retired && self.volumes.iter().any(|volume| volume.effect != Effect::Rebuilt) {
            let recover = match kind {
                "node" => format!(
                    ", or give it to a new agent of that name and run `ballast recover node {name}`"
                ),
                _ => String::new(),
            };
            lines.push(format!(
                "A retired drive's pages never come back. If a drive is intact, first put it into \
                 any node{recover}."
            ));
        }
        lines.push(match (self.retired, self.volumes.is_empty()) {
            (false, _) => format!(
                "Nothing has changed. To retire {name} for good, run \
                 `ballast {kind} retire {name} --confirm`.{}",
                self.clients.caveat()
            ),
            (true, true) => format!("{name} is retired."),
            (true, false) => {
                format!("{name} is retired. `ballast status` says how each volume stands.")
            }
        });
        lines.join("\n")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_preview_that_loses_pages_says_how_an_intact_drive_keeps_them() {
        let preview = |effect: v1::Effect| {
            let volumes = vec![v1::AffectedVolume { effect: effect.into(), ..Default::default() }];
            Retirement::from(v1::Retirement { volumes, ..Default::default() }).text("node", "n1")
        };
        assert!(preview(v1::Effect::Lost).contains("`ballast recover node n1`"));
        assert!(!preview(v1::Effect::Rebuilt).contains("never come back"));
    }
}
