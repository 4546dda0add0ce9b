//! Has every owner check its page maps and every node its labels, and joins what they find.
//!
//! Whatever could not be checked is a finding too, so that silence never passes for health.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ballast_model::ids::{ReplicaId, VolumeId};
use ballast_model::name::Name;
use ballast_proto::node::{self, question};
use ballast_proto::v1::{self, FindingKind};
use futures::{StreamExt, stream};

use super::recovery::ask;
use crate::leader::{Handle, Refusal, State};
use crate::state::intent::Phase;
use crate::state::observed::Presence;
use crate::wire::bounded;

const MAX_FINDINGS: usize = 1_000;
const NODES_AT_ONCE: usize = 16;
const VOLUMES_PER_QUESTION: usize = 4_096;

/// A volume that changes owner under its check is checked again, this often and this much later.
const ATTEMPTS: u32 = 8;
const PAUSE: Duration = Duration::from_millis(500);

pub(super) async fn run(
    leader: &Handle,
    volume: Option<Name>,
) -> Result<v1::CheckResponse, Refusal> {
    let (only, mut unchecked, nodes) = leader.read(move |state| subjects(state, volume)).await?;
    let mut total = v1::CheckResponse::default();
    // Labels name replicas, and an empty ID stands for all of them.
    let labelled = match only {
        Some(_) => unchecked.iter().map(ReplicaId::to_string).collect(),
        None => vec![String::new()],
    };
    let labels = |volume_id| question::Kind::CheckLabels(node::CheckLabels { volume_id });
    let labels = Vec::from_iter(labelled.into_iter().map(labels));
    let questions = nodes.into_iter().map(|node| (node, labels.clone())).collect();
    for (_, answer) in ask_all(leader, questions).await {
        match answer {
            Ok(answer) => add(&mut total, answer.check.unwrap_or_default()),
            // If the volume has pages there, its owner says so.
            Err(_) if only.is_some() => {}
            Err(refusal) => total.findings.push(unchecked_finding(refusal.to_string())),
        }
    }

    let mut refusals = BTreeMap::new();
    for attempt in 0..ATTEMPTS {
        let ids = unchecked.clone();
        let questions = leader.read(move |state| Ok(questions_for_owners(state, &ids))).await?;
        for (node, answer) in ask_all(leader, questions).await {
            match answer {
                Ok(answer) => {
                    for id in answer.checked_volume_ids.iter().filter_map(|id| id.parse().ok()) {
                        unchecked.remove(&id);
                    }
                    add(&mut total, answer.check.unwrap_or_default());
                }
                Err(refusal) => drop(refusals.insert(node, refusal.to_string())),
            }
        }
        if unchecked.is_empty() || attempt + 1 == ATTEMPTS {
            break;
        }
        tokio::time::sleep(PAUSE).await;
    }
    leader.read(move |state| Ok(conclude(state, total, only, &unchecked, &refusals))).await
}

type Subjects = (Option<VolumeId>, BTreeSet<ReplicaId>, Vec<Name>);

/// The one volume that was asked for, the replicas to check, and the nodes.
fn subjects(state: &State, volume: Option<Name>) -> Result<Subjects, Refusal> {
    state.require_current_store()?;
    if let Some(node) = state.observations.unheard(&state.intent) {
        return Err(Refusal::Unavailable(format!("node {node} has not reported yet")));
    }
    let only = volume.map(|name| state.intent.find_volume(&name)).transpose()?;
    let all = state.intent.living_replicas();
    let volumes = all.filter(|&id| {
        is_active(state, id) && only.is_none_or(|only| only == state.intent.volume_of(id))
    });
    Ok((only, volumes.collect(), state.intent.members().map(|(name, _)| name.clone()).collect()))
}

fn is_active(state: &State, id: ReplicaId) -> bool {
    state.intent.replicas().get(&id).is_some_and(|volume| volume.phase == Phase::Active)
}

type Questions = Vec<(Name, Vec<question::Kind>)>;

fn questions_for_owners(state: &State, ids: &BTreeSet<ReplicaId>) -> Questions {
    let mut by_owner = BTreeMap::<&Name, Vec<String>>::new();
    for id in ids.iter().filter(|&&id| is_active(state, id)) {
        by_owner.entry(&state.intent.replicas()[id].owner).or_default().push(id.to_string());
    }
    let question =
        |ids: &[String]| question::Kind::CheckMaps(node::CheckMaps { volume_ids: ids.to_vec() });
    let questions = |ids: Vec<String>| ids.chunks(VOLUMES_PER_QUESTION).map(question).collect();
    by_owner.into_iter().map(|(owner, ids)| (owner.clone(), questions(ids))).collect()
}

/// Each node gets one question at a time.
async fn ask_all(
    leader: &Handle,
    questions: Questions,
) -> Vec<(Name, Result<node::Answer, Refusal>)> {
    let mut conversations = Vec::new();
    for (node, questions) in questions {
        conversations.push(async move {
            let mut answers = Vec::new();
            for question in questions {
                answers.push((node.clone(), ask(leader, &node, question).await));
            }
            answers
        });
    }
    stream::iter(conversations).buffered(NODES_AT_ONCE).concat().await
}

fn add(total: &mut v1::CheckResponse, part: v1::CheckResponse) {
    total.volumes = total.volumes.saturating_add(part.volumes);
    total.pages = total.pages.saturating_add(part.pages);
    total.labels = total.labels.saturating_add(part.labels);
    total.omitted_findings = total.omitted_findings.saturating_add(part.omitted_findings);
    total.findings.extend(part.findings.into_iter().map(|finding| v1::Finding {
        drive: bounded(&finding.drive),
        detail: bounded(&finding.detail),
        ..finding
    }));
}

fn unchecked_finding(detail: String) -> v1::Finding {
    v1::Finding { kind: FindingKind::Unchecked.into(), detail, ..Default::default() }
}

fn conclude(
    state: &State,
    mut total: v1::CheckResponse,
    only: Option<VolumeId>,
    unchecked: &BTreeSet<ReplicaId>,
    refusals: &BTreeMap<Name, String>,
) -> v1::CheckResponse {
    let intent = &state.intent;
    // Volumes come and go during a check, and nodes hear of it at different times.
    total.findings.retain_mut(|finding| {
        let Ok(id) = finding.volume_id.parse() else { return true };
        let is_unknown_there = finding.volume.is_empty() && finding.kind() == FindingKind::Stray;
        let Some(volume) = intent.replicas().get(&id) else { return is_unknown_there };
        (finding.volume, finding.volume_id) =
            (volume.replica_name(), volume.volume(id).to_string());
        volume.phase == Phase::Active && !is_unknown_there
    });
    for &id in unchecked.iter().filter(|&&id| is_active(state, id)) {
        let volume = &intent.replicas()[&id];
        let owner = &volume.owner;
        let mut finding = unchecked_finding(refusals.get(owner).cloned().unwrap_or_else(|| {
            format!(
                "its owner {owner} has no page map for it; unless the volume is being handed over, \
                 run `ballast recover node {owner}`"
            )
        }));
        if state.orphan_problem(id).is_some() && intent.is_lost(id) {
            finding.set_kind(FindingKind::Lost);
        }
        finding.detail = state.orphan_problem(id).unwrap_or(finding.detail);
        (finding.volume, finding.volume_id) =
            (volume.replica_name(), volume.volume(id).to_string());
        total.findings.push(finding);
    }
    for (&id, drive) in intent.drives().iter().filter(|(_, it)| it.retired.is_none()) {
        let left_out = state.observations.presence(&drive.node) == Presence::Online
            && state.observations.drive(intent, id).is_none();
        if left_out && only.is_none() {
            let finding = unchecked_finding("its agent was started without it".to_owned());
            total.findings.push(v1::Finding { drive: drive.full_name().to_string(), ..finding });
        }
    }
    total.findings.sort_by_cached_key(|it| {
        (it.kind() == FindingKind::Stray, it.volume.clone(), it.page, it.drive.clone(), it.slot)
    });
    let beyond = total.findings.len().saturating_sub(MAX_FINDINGS) as u64;
    total.omitted_findings = total.omitted_findings.saturating_add(beyond);
    total.findings.truncate(MAX_FINDINGS);
    total
}
