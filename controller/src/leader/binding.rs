//! Keeps a call that names a volume or a drive from reaching a later one of the same name.
//!
//! A bound handle checks the name at each step of the call, in the leader's own task, so nothing
//! can come between the check and the step. A call without an ID is bound to whatever has the name
//! at its first step.

use std::fmt::Display;
use std::sync::{Arc, OnceLock};

use ballast_model::ids::{DriveId, VolumeId};
use ballast_model::name::{DriveName, Name};

use super::{Handle, Refusal};
use crate::state::intent::Intent;

impl Handle {
    pub fn bound_to_volume(self, name: Name, id: Option<VolumeId>) -> Self {
        let present_name =
            |intent: &Intent, id| intent.has_volume(id).then(|| intent.volume(id).name.to_string());
        self.bound_to("volume", name, id, Intent::find_volume, present_name)
    }

    pub fn bound_to_drive(self, name: DriveName, id: Option<DriveId>) -> Self {
        self.bound_to("drive", name, id, Intent::find_drive, |_, _| None)
    }

    /// For the steps that follow a rename, when the name no longer stands for the volume.
    pub fn unbound(mut self) -> Self {
        self.precondition = None;
        self
    }

    fn bound_to<N, I>(
        mut self,
        kind: &'static str,
        name: N,
        id: Option<I>,
        find: fn(&Intent, &N) -> Result<I, Refusal>,
        present_name: fn(&Intent, I) -> Option<String>,
    ) -> Self
    where
        N: Display + Send + Sync + 'static,
        I: Display + PartialEq + Copy + Send + Sync + 'static,
    {
        let meant = id.map_or_else(OnceLock::new, OnceLock::from);
        self.precondition = Some(Arc::new(move |state| {
            let mut refusal = match find(&state.intent, &name) {
                Ok(found) => match *meant.get_or_init(|| found) {
                    meant if meant == found => return Ok(()),
                    meant => Refusal::NotFound {
                        kind,
                        name: name.to_string(),
                        why: format!("the {kind} {name} has the ID {found}, and not {meant}"),
                    },
                },
                Err(missing) if meant.get().is_some() => missing,
                // The step itself decides what a free name means.
                Err(_) => return Ok(()),
            };
            state.require_known_volumes(true)?;
            if let Refusal::NotFound { why, .. } = &mut refusal
                && let Some(now) = meant.get().and_then(|&id| present_name(&state.intent, id))
            {
                *why += &format!("; the {kind} with that ID is named {now}");
            }
            Err(refusal)
        }));
        self
    }
}
