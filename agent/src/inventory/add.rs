//! The steps of adding a drive, and what refuses it on the way.

use std::path::{Path, PathBuf};

use ballast_model::ids::DriveId;

use super::{Inventory, Refusal};
use crate::blocking;
use crate::drive::{self, AddError, ClaimedDrive, DriveSpec, Examined, Formatting, Unformatted};
use crate::store::AddedDrive;

/// A request to add a drive.
#[derive(Debug, Clone)]
pub(crate) struct Addition {
    pub spec: DriveSpec,
    pub formatting: Formatting,
}

impl Inventory {
    #[tracing::instrument(name = "add_drive", skip_all, fields(drive = %addition.spec.name))]
    pub(super) async fn add(&mut self, addition: Addition) -> Result<DriveId, Refusal> {
        let Addition { spec, formatting } = addition;
        self.follow_cluster_map().await;
        if let Some(drive) = self.drives.iter().find(|drive| *drive.name() == spec.name) {
            return Ok(drive.id());
        }
        if self.is_configured(&spec.name) {
            return Err(Refusal::NameConfigured);
        }
        if self.drives.list.room() == 0 || self.records.len() >= drive::MAX_ADDED_DRIVES {
            return Err(Refusal::TooMany);
        }
        let (dirs, given) = (self.dirs.clone(), spec.path.clone());
        let path = blocking(move || dirs.admit(&given)).await?;
        let namesake = self.find_namesake(&spec).await?;
        // A drive that is new to the cluster, or that left it empty, has no data to be behind.
        let is_known = namesake.as_ref().is_some_and(|(record, _)| !record.returning);
        let (record, drive) = match namesake {
            Some((record, found_at)) => {
                let drive = self.claim(&record, found_at).await?;
                (AddedDrive { path: spec.path, ..record }, drive)
            }
            None => self.take_new(spec, path, formatting).await?,
        };
        let (id, was_stored) = (record.id, self.is_stored(record.id));
        self.remember(AddedDrive { formatted: true, ..record }).await;
        let served = match is_known {
            true => self.vet_and_serve(drive).await,
            false => async { self.serve(self.unless_left_out(drive).await?).await }.await,
        };
        // What is refused must not come back by itself at the next start. What is withheld waits
        // for an operator.
        if !was_stored && !matches!(served, Ok(()) | Err(Refusal::Withheld(_))) {
            self.forget(id).await;
        }
        served.map(|()| id)
    }

    fn is_stored(&self, id: DriveId) -> bool {
        self.records.iter().any(|record| record.id == id && record.formatted)
    }

    fn record_for(&self, id: DriveId, spec: &DriveSpec) -> AddedDrive {
        AddedDrive {
            id,
            name: spec.name.clone(),
            path: spec.path.clone(),
            tier: spec.tier.clone(),
            emulation: spec.emulate.map(|profile| profile.name().to_owned()),
            formatted: true,
            returning: self.is_retired(id),
        }
    }

    /// The drive that has the name already, with the path at which it is now. The cluster map
    /// knows of it even if the data directory was lost.
    async fn find_namesake(
        &self,
        spec: &DriveSpec,
    ) -> Result<Option<(AddedDrive, PathBuf)>, Refusal> {
        let stored = self.records.iter().find(|record| record.name == spec.name).cloned();
        let listed = {
            let cluster_map = self.cluster.map.read();
            let mut own = cluster_map.drives_of(&self.cluster.node);
            own.find(|(_, entry)| entry.name == spec.name).map(|(id, it)| (id, it.tier.clone()))
        };
        let listed = listed.map(|(id, tier)| AddedDrive {
            tier: spec.tier.clone().or_else(|| tier.parse().ok()),
            ..self.record_for(id, spec)
        });
        let record = match (stored, listed) {
            (Some(stored), _) if stored.formatted => stored,
            (_, Some(record)) | (Some(record), None) => record,
            (None, None) => return Ok(None),
        };
        let (dirs, wanted) = (self.dirs.clone(), [(record.id, spec.path.clone())]);
        match blocking(move || dirs.find(&wanted).remove(0)).await {
            Ok(path) => Ok(Some((record, path))),
            // The try before this one ended before it had formatted anything.
            Err(AddError::Absent { .. }) if !record.formatted => Ok(None),
            Err(cause) => Err(Refusal::NameTaken {
                drive: format!("{}/{}", self.cluster.node, spec.name),
                cause,
            }),
        }
    }

    /// Claims what is at `path`, which is where the path of `spec` leads, under a new name.
    async fn take_new(
        &mut self,
        spec: DriveSpec,
        path: PathBuf,
        formatting: Formatting,
    ) -> Result<(AddedDrive, ClaimedDrive), Refusal> {
        if self.store.has_file(&path) {
            return Err(Refusal::OwnStore { path });
        }
        let (resolved, binding) =
            (DriveSpec { path: path.clone(), ..spec.clone() }, self.binding());
        let (searched, to_examine) =
            (self.searches.collect(&resolved, formatting)?, resolved.clone());
        let examined = match searched {
            Some(blank) => Examined::Unformatted(blank),
            None => {
                match blocking(move || drive::examine(to_examine, formatting, binding)).await? {
                    Examined::Unformatted(it)
                        if formatting == Formatting::IfBlank && it.exists() =>
                    {
                        return Err(self.searches.begin(resolved, it));
                    }
                    examined => examined,
                }
            }
        };
        let drive = match examined {
            Examined::Drive(drive) => self.accept(drive, formatting).await?,
            Examined::Unformatted(blank) => self.format(blank, &spec, &path).await?,
        };
        Ok((self.record_for(drive.id(), &spec), drive.shown_as(spec.path)))
    }

    /// Refuses a drive that is in use under another name, on this node or any other.
    fn refuse_known(&self, id: DriveId, path: &Path) -> Result<(), Refusal> {
        let cluster_map = self.cluster.map.read();
        let stored = self.records.iter().find(|record| record.id == id).map(|record| &record.name);
        let own = stored.or_else(|| Some(self.drives.get(id)?.name()));
        let drive = match (own, cluster_map.drives.get(&id)) {
            (Some(name), _) => format!("{}/{name}", self.cluster.node),
            (None, Some(entry)) if !entry.retired => cluster_map.drive_name(id),
            _ => return Ok(()),
        };
        Err(Refusal::Known { path: path.to_owned(), drive })
    }

    async fn accept(
        &self,
        drive: ClaimedDrive,
        formatting: Formatting,
    ) -> Result<ClaimedDrive, Refusal> {
        let (id, path) = (drive.id(), drive.path().to_owned());
        self.refuse_known(id, &path)?;
        let (holds_pages, drive) = blocking(move || (drive.holds_pages(), drive)).await;
        let holds_pages = holds_pages?;
        match self.cluster.map.read().drives.get(&id) {
            Some(retired) if retired.lost_pages || holds_pages => Err(Refusal::Retired { path }),
            _ if holds_pages && formatting != Formatting::Never => {
                Err(Refusal::HoldsPages { path })
            }
            _ => Ok(drive),
        }
    }

    async fn format(
        &mut self,
        blank: Unformatted,
        spec: &DriveSpec,
        path: &Path,
    ) -> Result<ClaimedDrive, Refusal> {
        let (former, blank) = blocking(move || (blank.former_id(), blank)).await;
        let is_own_try = |id: &DriveId| {
            self.records.iter().any(|record| record.id == *id && record.name == spec.name)
        };
        if let Some(former) = former.filter(|id| !is_own_try(id)) {
            self.refuse_known(former, path)?;
        }
        let id = blank.id();
        self.remember(AddedDrive { formatted: false, ..self.record_for(id, spec) }).await;
        tracing::warn!(target: "audit", path = %path.display(), %id, "formatting a drive");
        let formatted = blocking(move || blank.format()).await;
        if formatted.is_err() {
            self.forget(id).await;
        }
        Ok(formatted?)
    }
}
