//! What accepting a withheld drive does.

use ballast_model::name::DriveName;
use ballast_proto::v1;
use serde::Serialize;

use super::client::AffectedClients;
use super::{given, join};

/// The effects of an acceptance, done or not.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Acceptance {
    pub accepted: bool,
    pub cause: Option<String>,
    pub volumes: Vec<String>,
    #[serde(flatten)]
    pub clients: AffectedClients,
}

impl From<v1::AcceptDriveResponse> for Acceptance {
    fn from(response: v1::AcceptDriveResponse) -> Self {
        let volumes = response.volumes.into_iter().map(|volume| volume.name).collect();
        let clients = response.clients.into();
        Self { accepted: response.accepted, cause: given(response.cause), volumes, clients }
    }
}

impl Acceptance {
    /// The effects, and what comes next.
    pub fn text(&self, name: &DriveName) -> String {
        let Some(cause) = &self.cause else { return format!("{name} needs no accepting.") };
        let effect = match self.volumes.is_empty() {
            true => "No volume is affected.".to_owned(),
            false => format!(
                "These volumes lose whatever was written to the drive and is not on this one: {}.",
                join(&self.volumes)
            ),
        };
        let (clients, caveat) = (self.clients.text(), self.clients.caveat());
        match self.accepted {
            true => {
                format!(
                    "{effect}\n{clients}{name} is accepted. `ballast check` lists the missing pages."
                )
            }
            false => format!(
                "{name} is not used, because {cause}.\n{effect}\n{clients}Nothing has changed. \
                 Make sure that no other machine writes to it, and run \
                 `ballast drive accept {name} --confirm`.{caveat}"
            ),
        }
    }
}
