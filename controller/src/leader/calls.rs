//! The leader's steps for an operator's call on the policy, a volume, a drive or a recovery.

use ballast_model::ids::{DriveId, ReplicaId, VolumeId};
use ballast_model::membership::MAX_REPLICAS;
use ballast_model::name::{DriveName, Name};
use ballast_proto::node::VolumeToRecover;
use ballast_tls::Identity;

use super::added_drives::Expectation;
use super::maintenance::{self, Order};
use super::recovery::{
    Acceptance, Accepted, RebuildProgress, RebuildRequest, Retiree, Retirement, failing, orphans,
    retirement,
};
use super::replicas::placement::{self, Request};
use super::replicas::tending::View;
use super::replicas::{Counts, Forcing, growth, repair};
use super::volumes::{self, CREATE_TIMEOUT};
use super::{
    Leader, NewVolume, OnMissingReports, PolicyEdit, Refusal, State, VolumeEdit, added_drives,
    attachment, drains, space,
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
    ) -> Result<VolumeId, Refusal> {
        self.state.require_current_store()?;
        let State { intent, observations, .. } = &self.state;
        new.counts.check(new.counts.replicas.unwrap_or(MAX_REPLICAS))?;
        let spec = volumes::spec(intent, observations, &new, on_missing)?;
        if let Some(id) = volumes::existing(intent, &new, &spec)? {
            return Ok(id);
        }
        let homes = self.place_new_volume(&spec, new.preferred_node.clone()).await?;
        let State { intent, observations, .. } = &self.state;
        volumes::require_room_for(intent, homes.len())?;
        volumes::check_new_home(intent, observations, &spec, &homes[0])?;
        let (id, size_bytes) = (VolumeId::from_u128(host::random()), spec.size_bytes);
        let first = volumes::create(intent, new, spec, homes[0].clone());
        self.provision(growth::create(intent, id, first, &homes[1..])).await?;
        tracing::info!(%id, size_bytes, replicas = homes.len(), "creating a volume");
        Ok(id)
    }

    /// Commits a change that may promise volumes more space, if the overcommit limit allows it.
    async fn provision(&mut self, change: Change) -> Result<bool, Refusal> {
        space::require_within_limit(&self.state.intent, &change)?;
        self.commit(change).await
    }

    pub(super) async fn abandon_stalled_creations(&mut self) {
        for (id, is_inherited) in self.volumes.stalled(&self.state.intent, &self.state.observations)
        {
            let volume = self.state.intent.volume_of(id);
            if self.state.intent.primary(volume) != id {
                self.state.replicas.abandon(&self.state.intent, id);
                continue;
            }
            let owner = self.state.intent.replicas()[&id].owner.clone();
            let held = self.state.require_current_store().err().map(|it| it.to_string());
            let held = held.or_else(|| is_inherited.then(|| format!("node {owner} is offline")));
            let undone =
                held.is_none() && self.may_write() && self.begin_deletion(volume).await.is_ok();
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
            self.volumes.refuse_waiters(volume, &why);
        }
    }

    pub(super) async fn resize_volume(
        &mut self,
        name: &Name,
        size_bytes: u64,
    ) -> Result<VolumeId, Refusal> {
        let (id, change) = volumes::resize(&self.state.intent, name, size_bytes)?;
        space::require_plausible_growth(self.state.intent.volume(id), size_bytes)?;
        if self.provision(change).await? {
            let size_bytes = self.state.intent.volume(id).size_bytes;
            tracing::info!(volume = %name, size_bytes, "resized a volume");
        }
        Ok(id)
    }

    pub(super) async fn rename_volume(
        &mut self,
        name: &Name,
        new_name: &Name,
    ) -> Result<VolumeId, Refusal> {
        self.state.require_current_store()?;
        let (id, change) = volumes::rename(&self.state.intent, name, new_name)?;
        if self.commit(change).await? {
            tracing::info!(%id, "{name} was renamed to {new_name}");
        }
        Ok(id)
    }

    pub(super) async fn update_access(
        &mut self,
        name: &Name,
        allow: Vec<Identity>,
        disallow: &[Identity],
    ) -> Result<VolumeId, Refusal> {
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

    async fn begin_deletion(&mut self, id: VolumeId) -> Result<(), Refusal> {
        let name = self.state.intent.volume(id).name.clone();
        self.commit(volumes::delete(&self.state.intent, id)).await?;
        tracing::info!(%id, "{name} was deleted");
        Ok(())
    }

    pub(super) async fn attach_volume(
        &mut self,
        name: &Name,
        node: &Name,
    ) -> Result<VolumeId, Refusal> {
        self.state.require_current_store()?;
        self.store_attachment(attachment::attach(&self.state.intent, name, node)?).await
    }

    pub(super) async fn detach_volume(
        &mut self,
        name: &Name,
        node: Option<&Name>,
        share: bool,
    ) -> Result<VolumeId, Refusal> {
        self.state.require_current_store()?;
        self.store_attachment(attachment::detach(&self.state.intent, name, node, share)?).await
    }

    async fn store_attachment(
        &mut self,
        (id, change): (VolumeId, Change),
    ) -> Result<VolumeId, Refusal> {
        if self.commit(change).await? {
            let volume = self.state.intent.volume(id);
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

    pub(super) async fn maintain(&mut self, node: &Name, order: Order) -> Result<(), Refusal> {
        if self.commit(maintenance::change(&self.state.intent, node, order)?).await? {
            tracing::info!(%node, ?order, "a node's maintenance changed");
        }
        if matches!(order, Order::Drain) {
            // Asking again also ends a pause.
            let State { intent, drains, .. } = &mut self.state;
            intent.drives_of_node(node).for_each(|(id, _)| drains.restart(id));
            self.survey_drains();
        }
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
            let unmapped = repair::unmapped(&self.state.intent, &self.state.observations, &node)?;
            self.give_way_to_siblings(unmapped, "its owner has lost its page map").await?;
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
        let (mut progress, mut change) =
            self.state.rebuild.merge(&self.state.intent, request, age)?;
        if change.as_ref().is_some_and(|change| !change.memberships.is_empty()) {
            self.stop_swaps().await?;
            (progress, change) = self.state.rebuild.merge(&self.state.intent, request, age)?;
        }
        if let Some(change) = change {
            self.commit(change).await?;
            if self.state.intent.is_outrun() {
                self.commit(Change::of_outrun(false)).await?;
            }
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
            self.state.orphans.list_again();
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
        let id = self.state.intent.primary(self.state.intent.find_volume(name)?);
        self.state.orphans.list(&self.state.intent, &self.agents);
        if self.state.orphans.accept(&self.state.intent, id, accepted)? {
            self.give_to_survivor(id).await?;
        }
        let State { intent, observations, .. } = &self.state;
        let has_lost_pages = observations.pages_on(id, |drive| intent.is_retired(drive)) > Some(0);
        let alters =
            observations.served_volume(id).is_none() || (accepted.missing && has_lost_pages);
        if alters && intent.siblings(id).count() > 0 {
            repair::require_last_in_sync(intent, id)?;
            self.give_way_to_siblings(vec![id], "it was recovered").await?;
        }
        let volume = &self.state.intent.replicas()[&id];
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
            let users = repair::users_of(intent, observations, drive.id);
            self.give_way_to_siblings(users, "one of its drives may have older bytes").await?;
            self.grant(&name.node, &drive).await?;
            tracing::warn!(drive = %name, "an operator accepted a drive, although {cause}");
        }
        Ok(Acceptance { accepted: confirm, cause, volumes })
    }

    pub(super) async fn update_volume(
        &mut self,
        edit: &VolumeEdit,
        on_missing: OnMissingReports,
    ) -> Result<(), Refusal> {
        self.state.require_current_store()?;
        let (name, counts) = (&edit.name, edit.counts);
        let volume = self.state.intent.find_volume(name)?;
        let (mut change, homes) = self.check_relocation(volume, edit, on_missing).await?;
        let State { intent, observations, .. } = &self.state;
        let old = intent.volume(volume);
        let replica_count = counts.replicas.unwrap_or(old.replica_count);
        let min_replicas = counts.min_replicas.unwrap_or(old.min_replicas);
        Counts { min_replicas: Some(min_replicas), ..counts }.check(replica_count)?;
        let needed = counts.replicas.or(counts.min_replicas).unwrap_or(0);
        let missing = needed.saturating_sub(intent.replicas_of(volume).count() as u32);
        if missing > 0 {
            placement::require_upgraded(intent)?;
            on_missing.require(intent, observations)?;
            let spec = &intent.replica_after(&change, intent.primary(volume)).unwrap_or(old).spec;
            let request =
                Request::beside(intent, observations, volume, vec![homes], missing).within(spec);
            self.place_replicas(request).await?.homes(&self.state.intent, missing)?;
        }
        self.state.intent.edit_volume(&mut change, volume, |replica| {
            (replica.replica_count, replica.min_replicas) = (replica_count, min_replicas);
        });
        if self.provision(change).await? {
            tracing::info!(volume = %name, ?edit, "changed a volume's settings");
        }
        self.state.replicas.resume(volume);
        Ok(())
    }

    /// Returns the volumes that had one replica, and how many they now should have.
    pub(super) async fn protect_volumes(&mut self) -> Result<(Vec<Name>, u32), Refusal> {
        self.state.require_current_store()?;
        let (intent, mut change) = (&self.state.intent, Change::default());
        let (count, mut names) = (intent.policy().default_replicas.max(2), Vec::new());
        for (name, &volume) in intent.volume_names() {
            if intent.volume(volume).replica_count == 1 {
                intent.edit_volume(&mut change, volume, |replica| replica.replica_count = count);
                names.push(name.clone());
            }
        }
        self.provision(change).await?;
        Ok((names, count))
    }

    /// Returns whether the replica is now the primary, and what that costs.
    pub(super) async fn force_primary(
        &mut self,
        request: &Forcing,
        on_missing: OnMissingReports,
    ) -> Result<(bool, String), Refusal> {
        self.state.require_current_store()?;
        let volume = self.state.intent.find_volume(&request.name)?;
        self.refresh(vec![volume]).await?;
        self.state.require_current_store()?;
        let State { intent, observations, .. } = &self.state;
        let (change, loss) = repair::force(intent, observations, request, on_missing)?;
        let is_forced = request.confirm || change.is_empty();
        if request.confirm && self.commit(change).await? {
            self.state.orphans.list_again();
            tracing::warn!(volume = %request.name, node = %request.node, "forced a primary; {loss}");
        }
        Ok((is_forced, loss))
    }

    /// Makes sure that none of some replicas counts as in sync beside another, because an operator
    /// is about to give it bytes that may be old.
    pub(super) async fn give_way_to_siblings(
        &mut self,
        suspects: Vec<ReplicaId>,
        why: &'static str,
    ) -> Result<(), Refusal> {
        if suspects.is_empty() {
            return Ok(());
        }
        self.refresh(suspects.iter().map(|&id| self.state.intent.volume_of(id)).collect()).await?;
        self.state.require_current_store()?;
        let mut outcome = Ok(());
        for id in suspects {
            let State { intent, observations, orphans, replicas, .. } = &mut self.state;
            let view = View {
                intent,
                observations,
                orphans,
                agents: &self.agents,
                volumes: &self.volumes,
            };
            match repair::give_way(&view, id, why) {
                Ok(change) => _ = self.commit(change).await?,
                Err(refusal) => {
                    replicas.condemn(intent, id, why);
                    outcome = Err(refusal);
                }
            }
        }
        outcome
    }
}
