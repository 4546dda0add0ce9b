//! The leader's steps for an operator's call on the policy, a volume, a drive or a recovery.

use ballast_model::ids::{DriveId, ReplicaId};
use ballast_model::name::{DriveName, Name};
use ballast_proto::node::VolumeToRecover;
use ballast_tls::Identity;

use super::added_drives::Expectation;
use super::recovery::{
    Acceptance, Accepted, RebuildProgress, RebuildRequest, Retiree, Retirement, failing, orphans,
    retirement,
};
use super::volumes::{self, CREATE_TIMEOUT};
use super::{
    Leader, NewVolume, OnMissingReports, PolicyEdit, Refusal, State, added_drives, attachment,
    drains,
};
use crate::host;
use crate::state::intent::{Change, NodeRecord};
use crate::store::StoreError;

impl Leader {
    pub(super) async fn update_policy(&mut self, edit: PolicyEdit) -> Result<(), Refusal> {
        let mut cluster = self.state.intent.cluster().clone();
        (edit.apply)(&mut cluster.policy);
        cluster.policy.validate().map_err(|error| Refusal::Invalid(error.to_string()))?;
        cluster.mode_set_by_operator |= edit.sets_mode;
        if cluster != *self.state.intent.cluster() {
            self.commit(Change::of_cluster(cluster)).await?;
            self.state.observations.follow_policy(self.state.intent.policy());
            self.state.rounds.plan_soon();
            tracing::info!(policy = ?self.state.policy(), "the policy changed");
        }
        Ok(())
    }

    #[tracing::instrument(skip_all, fields(volume = %new.name))]
    pub(super) async fn create_volume(
        &mut self,
        new: NewVolume,
        on_missing: OnMissingReports,
    ) -> Result<ReplicaId, Refusal> {
        self.state.require_current_store()?;
        let State { intent, observations, .. } = &self.state;
        let spec = volumes::spec(intent, observations, &new, on_missing)?;
        if let Some(id) = volumes::existing(intent, &new, &spec)? {
            return Ok(id);
        }
        let home = match spec.drives.as_slice() {
            [] => self.place(&spec, new.preferred_node.as_ref()).await?,
            named => named.to_vec(),
        };
        let size_bytes = spec.size_bytes;
        let volume =
            volumes::create(&self.state.intent, &self.state.observations, new, spec, home)?;
        let id = ReplicaId::from_u128(host::random());
        self.commit(Change::of_volume(id, volume)).await?;
        self.volumes.note_creation(id);
        tracing::info!(%id, size_bytes, "creating a volume");
        Ok(id)
    }

    pub(super) async fn abandon_stalled_creations(&mut self) {
        for (id, is_inherited) in self.volumes.stalled(&self.state.intent, &self.state.observations)
        {
            let owner = self.state.intent.volumes()[&id].owner.clone();
            let held = self.state.require_current_store().err().map(|it| it.to_string());
            let held = held.or_else(|| is_inherited.then(|| format!("node {owner} is offline")));
            let undone =
                held.is_none() && self.may_write() && self.begin_deletion(id).await.is_ok();
            let obstacle = held.or_else(|| self.state.degraded.as_ref().map(|it| it.0.to_string()));
            let why = match obstacle {
                _ if undone => format!(
                    "node {owner} did not confirm the volume within {CREATE_TIMEOUT:?}, \
                     so it was not created"
                ),
                Some(error) => {
                    format!("the volume cannot be confirmed or undone yet: {error}")
                }
                None => return,
            };
            self.volumes.refuse_waiters(id, &why);
        }
    }

    pub(super) async fn resize_volume(
        &mut self,
        name: &Name,
        size_bytes: u64,
    ) -> Result<ReplicaId, Refusal> {
        let (id, change) = volumes::resize(&self.state.intent, name, size_bytes)?;
        if self.commit(change).await? {
            let size_bytes = self.state.intent.volumes()[&id].size_bytes;
            tracing::info!(volume = %name, size_bytes, "resized a volume");
        }
        Ok(id)
    }

    pub(super) async fn update_access(
        &mut self,
        name: &Name,
        allow: Vec<Identity>,
        disallow: &[Identity],
    ) -> Result<ReplicaId, Refusal> {
        self.state.require_current_store()?;
        let (id, change) = volumes::update_access(&self.state.intent, name, allow, disallow)?;
        self.commit(change).await.map(|_| id)
    }

    pub(super) async fn pin_volume(&mut self, name: &Name, pinned: bool) -> Result<(), Refusal> {
        self.commit(volumes::pin(&self.state.intent, name, pinned)?).await.map(drop)
    }

    pub(super) async fn delete_volume(&mut self, name: &Name) -> Result<(), Refusal> {
        self.state.require_current_store()?;
        self.begin_deletion(volumes::find_deletable(&self.state.intent, name)?).await
    }

    async fn begin_deletion(&mut self, id: ReplicaId) -> Result<(), Refusal> {
        self.commit(volumes::delete(&self.state.intent, id)).await?;
        self.state.observations.forget_volume(id);
        self.volumes.note_deletion(id);
        tracing::info!(%id, "{} was deleted", self.state.intent.volumes()[&id].name);
        Ok(())
    }

    pub(super) async fn attach_volume(
        &mut self,
        name: &Name,
        node: &Name,
    ) -> Result<ReplicaId, Refusal> {
        self.state.require_current_store()?;
        self.store_attachment(attachment::attach(&self.state.intent, name, node)?).await
    }

    pub(super) async fn detach_volume(
        &mut self,
        name: &Name,
        node: Option<&Name>,
        share: bool,
    ) -> Result<ReplicaId, Refusal> {
        self.state.require_current_store()?;
        self.store_attachment(attachment::detach(&self.state.intent, name, node, share)?).await
    }

    async fn store_attachment(
        &mut self,
        (id, change): (ReplicaId, Change),
    ) -> Result<ReplicaId, Refusal> {
        if self.commit(change).await? {
            let volume = &self.state.intent.volumes()[&id];
            tracing::info!(volume = %volume.name, server = ?volume.server(), "an attachment changed");
        }
        Ok(id)
    }

    pub(super) async fn set_draining(
        &mut self,
        name: &DriveName,
        draining: bool,
    ) -> Result<(), Refusal> {
        let id = self.state.intent.find_drive(name)?;
        if self.commit(drains::set_draining(&self.state.intent, id, draining)?).await? {
            tracing::info!("{name} is {}draining", if draining { "" } else { "no longer " });
        }
        // Asking again also ends a pause.
        self.state.drains.restart(id);
        self.survey_drains();
        Ok(())
    }

    pub(super) fn expect_drive(&mut self, name: DriveName) -> Result<Expectation, Refusal> {
        // Until it is recovered, the store cannot say whether the drive has been added.
        self.state.require_known_volumes(false)?;
        self.expected_drives.expect(&self.state.intent, name)
    }

    pub(super) fn check_removal(&mut self, name: &DriveName) -> Result<(DriveId, bool), Refusal> {
        self.state.require_current_store()?;
        self.survey_drains();
        added_drives::check_removal(&self.state.intent, &self.state.drains, name)
    }

    pub(super) async fn remove_drive(&mut self, id: DriveId) -> Result<(), Refusal> {
        self.state.require_current_store()?;
        self.survey_drains();
        let State { intent, observations, drains, .. } = &self.state;
        let name = intent.drive_name(id);
        self.commit(added_drives::remove(intent, observations, drains, id)?).await?;
        tracing::info!(drive = %name, "removed a drive");
        Ok(())
    }

    /// Returns whether the node has an agent. If not, the next agent may take its name over, until
    /// any agent attaches under the name, the old one included.
    pub(super) async fn expect_agent(&mut self, node: Name) -> Result<bool, Refusal> {
        self.state.require_current_store()?;
        let record = self.state.intent.find_node(&node)?;
        if self.agents.stream_of(&node).is_some() {
            return Ok(true);
        }
        if !record.replaceable {
            self.commit(Change::of_node(&node, NodeRecord { replaceable: true, ..record.clone() }))
                .await?;
            tracing::warn!(%node, "the next agent with this name may take it over");
        }
        Ok(false)
    }

    pub(super) async fn rebuild(
        &mut self,
        request: &RebuildRequest,
    ) -> Result<RebuildProgress, Refusal> {
        let age = self.state.rebuild.keep_open(&self.state.intent, &self.state.observations)?;
        self.detach_all("the store is being rebuilt");
        let (mut progress, change) = self.state.rebuild.merge(&self.state.intent, request, age)?;
        if let Some(change) = change {
            self.commit(change).await?;
            tracing::warn!(notes = ?progress.notes, "rebuilt the store from the agents; planning is paused");
            // The next leadership starts from the new records, under an epoch that every agent accepts.
            self.fatal = Some(StoreError::Fenced);
            let intent = &self.state.intent;
            progress.drives = intent.drives().keys().filter(|&&id| !intent.is_retired(id)).count();
            progress.volumes = intent.volume_names().len();
        }
        Ok(progress)
    }

    #[tracing::instrument(skip(self, on_missing))]
    pub(super) async fn retire(
        &mut self,
        retiree: &Retiree,
        confirm: bool,
        on_missing: OnMissingReports,
    ) -> Result<Retirement, Refusal> {
        self.state.require_current_store()?;
        self.survey_drains();
        let State { intent, observations, drains, marks, withheld, .. } = &self.state;
        let not_offered = |drive| withheld.check_not_offered(intent, observations, marks, drive);
        let (drives, mut outcome) =
            retirement::check(intent, observations, drains, retiree, on_missing, not_offered)?;
        if confirm && !outcome.retired {
            let node = retiree.node();
            self.commit(retirement::change(intent, observations, drains, node, &drives)).await?;
            if let Some(stream) = node.and_then(|node| self.agents.stream_of(node)) {
                self.detach(stream, "it has been retired");
            }
            tracing::warn!(affected_volumes = outcome.volumes.len(), "retired");
            outcome.retired = true;
        }
        Ok(outcome)
    }

    /// Lets an orphan go on with the losses that an operator accepts. Returns the node that is to
    /// recover the volume, and what to ask it about.
    pub(super) async fn prepare_recovery(
        &mut self,
        name: &Name,
        accepted: Accepted,
    ) -> Result<(Name, VolumeToRecover), Refusal> {
        self.state.require_current_store()?;
        let id = self.state.intent.find_volume(name)?;
        self.state.orphans.list(&self.state.intent, &self.agents);
        if self.state.orphans.accept(&self.state.intent, id, accepted)? {
            self.give_to_survivor(id).await?;
        }
        let volume = &self.state.intent.volumes()[&id];
        Ok((volume.owner.clone(), orphans::orphan_entry(id, volume)))
    }

    pub(super) async fn clear_drive(&mut self, name: &DriveName) -> Result<(), Refusal> {
        if self.commit(failing::clear(&self.state.intent, &self.state.observations, name)?).await? {
            tracing::info!(drive = %name, "an operator cleared a failing drive");
        }
        Ok(())
    }

    #[tracing::instrument(skip(self))]
    pub(super) async fn accept_drive(
        &mut self,
        name: &DriveName,
        confirm: bool,
    ) -> Result<Acceptance, Refusal> {
        self.state.require_current_store()?;
        let State { intent, observations, marks, withheld, .. } = &self.state;
        let Some((drive, cause)) = withheld.to_accept(intent, observations, marks, name)? else {
            return Ok(Acceptance { accepted: true, cause: String::new(), volumes: Vec::new() });
        };
        let volumes = retirement::affected(intent, observations, None, &[drive.id].into());
        if confirm {
            self.grant(&name.node, &drive).await?;
            tracing::warn!(drive = %name, "an operator accepted a drive, although {cause}");
        }
        Ok(Acceptance { accepted: confirm, cause, volumes })
    }
}
