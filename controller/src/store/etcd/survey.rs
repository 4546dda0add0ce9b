//! Asks every member which etcd it belongs to, and chooses the etcd that the controller uses.
//!
//! A survey only reads, so it leaves no trace in an etcd that is not the cluster's.

use std::sync::Weak;
use std::time::Duration;

use futures::future::{join_all, try_join_all};
use tokio::time::sleep;

use super::Fault;
use super::choice::{Contender, Holdings, Unknown, choose};
use super::members::{Chosen, MemberState, Members};
use super::probe::{Reading, agree};

const INTERVAL: Duration = Duration::from_secs(1);
/// The interval while no etcd is chosen.
const URGENT_INTERVAL: Duration = Duration::from_millis(250);

/// The members that answered for one etcd.
struct Group {
    members: Vec<usize>,
    /// The readings of the first of them.
    readings: [Reading; 2],
    /// Why others than the controllers can write to one of them.
    open: Option<Fault>,
}

/// The members that did not answer, each with the cause.
type Silent = Vec<(usize, Fault)>;

/// Surveys the members for as long as the store is open.
pub(super) async fn repeat(members: Weak<Members>) {
    while let Some(has_chosen) = members.upgrade().map(|it| it.view.lock().chosen.is_ok()) {
        sleep(if has_chosen { INTERVAL } else { URGENT_INTERVAL }).await;
        if let Some(members) = members.upgrade() {
            members.survey().await;
        }
    }
}

impl Members {
    pub async fn survey(&self) {
        let _turn = self.surveying.lock().await;
        let (before, states) = {
            let view = self.view.lock();
            (view.chosen.clone().ok(), view.states.clone())
        };
        let (groups, silent) = self.gather((0..self.all.len()).collect()).await;
        let present = groups.iter().position(|group| {
            before.is_some_and(|chosen| chosen.gave(&group.readings[1].header, true))
                && group.members.iter().any(|&member| states[member].in_use)
        });
        let winner = match (&groups[..], present) {
            ([_], Some(only)) => Some(only),
            ([_], None) if silent.is_empty() => Some(0),
            _ => match self.decide(&groups, &silent, present, &states).await {
                Ok(winner) => winner,
                // A member stopped answering midway. The next survey counts it as silent.
                Err(_) => return,
            },
        };
        // An open member of another etcd holds none of the records, and is only passed over.
        if let Some(open) = winner.and_then(|winner| groups[winner].open.clone()) {
            return self.use_none(open);
        }
        match winner {
            Some(winner) => self.use_group(&groups, winner, Some(winner) == present),
            // The chosen etcd is silent. It stays the chosen one, without the members that left it.
            None if present.is_none() && silent.iter().any(|(it, _)| states[*it].in_use) => {
                self.pass_over(groups.iter());
            }
            None => self.use_none(self.explain_doubt(&groups, &silent)),
        }
    }

    /// Surveys at once if the members in use no longer agree. Exact copies of an etcd can be told
    /// apart only after one of them has been written to.
    pub async fn confirm_choice(&self) {
        let states = self.view.lock().states.clone();
        let answers = |&member: &usize| states[member].in_use && states[member].failed.is_none();
        let answering: Vec<_> = (0..states.len()).filter(answers).collect();
        if answering.len() > 1 && self.gather(answering).await.0.len() > 1 {
            self.survey().await;
        }
    }

    /// Sorts members by the etcd that they answer for.
    async fn gather(&self, members: Vec<usize>) -> (Vec<Group>, Silent) {
        let first = join_all(members.iter().map(async |&member| {
            let reading = self.read(member).await?;
            match self.require_closed(member, reading.header.raft_term()).await {
                Err(open @ Fault::Refused(_)) => Ok((reading, Some(open))),
                checked => checked.map(|()| (reading, None)),
            }
        }));
        let first: Vec<Result<(Reading, Option<Fault>), Fault>> = first.await;
        let any = first.iter().flatten().next().map(|(reading, _)| reading.clone());
        let are_equal = first.iter().flatten().all(|(reading, _)| Some(reading) == any.as_ref());
        // Readings also differ when a write lands between them, which a second round shows.
        let both = join_all(members.iter().zip(first).map(async |(&member, first)| {
            let (first, open) = first?;
            let second = if are_equal { first.clone() } else { self.read(member).await? };
            Ok(([first, second], open))
        }));
        let (mut groups, mut silent) = (Vec::<Group>::new(), Silent::new());
        for (&member, readings) in members.iter().zip(both.await) {
            match readings {
                Ok((readings, open)) => {
                    match groups.iter_mut().find(|it| agree(&it.readings, &readings)) {
                        Some(group) => {
                            group.members.push(member);
                            group.open = group.open.take().or(open);
                        }
                        None => groups.push(Group { members: vec![member], readings, open }),
                    }
                }
                Err(fault) => silent.push((member, fault)),
            }
        }
        (groups, silent)
    }

    /// `present` is the group that is in use, and `states` are those from before the survey.
    async fn decide(
        &self,
        groups: &[Group],
        silent: &Silent,
        present: Option<usize>,
        states: &[MemberState],
    ) -> Result<Option<usize>, Fault> {
        let described = try_join_all(groups.iter().map(async |group| {
            let holdings: Holdings = self.holdings(group.members[0]).await?;
            let urls = self.advertised_urls(group.members[0]).await;
            Ok::<_, Fault>((Contender { holdings, votes: group.members.len() }, urls))
        }));
        let (mut contenders, urls): (Vec<_>, Vec<_>) = described.await?.into_iter().unzip();
        let mut unknown = Unknown { count: 0, are_down: true };
        for (member, fault) in silent {
            let suffix = format!("://{}", self.all[*member].address);
            let advertiser = urls.iter().position(|all| all.iter().any(|it| it.ends_with(&suffix)));
            let was_in_use = states[*member].in_use;
            match present.filter(|_| was_in_use).or(advertiser) {
                Some(group) => contenders[group].votes += 1,
                // The etcd in use may only be out of reach, and have a leader still.
                None if was_in_use => return Ok(None),
                None => {
                    unknown.count += 1;
                    unknown.are_down &= matches!(fault, Fault::Down(_));
                }
            }
        }
        Ok(choose(&contenders, unknown))
    }

    fn use_group(&self, groups: &[Group], winner: usize, is_present: bool) {
        let Group { members, readings: [_, Reading { header, .. }], .. } = &groups[winner];
        let mut view = self.view.lock();
        if !is_present {
            if view.chosen.is_ok() {
                tracing::warn!("another etcd, or an older copy of it, now answers for the store");
            }
            view.choices += 1;
            let (number, cluster_id) = (view.choices, header.cluster_id());
            view.chosen = Ok(Chosen {
                number,
                since: tokio::time::Instant::now(),
                cluster_id,
                revision: header.revision(),
            });
            view.states.fill(MemberState::default());
        }
        for &member in members {
            view.states[member].in_use = true;
        }
        drop(view);
        let others = groups.iter().enumerate().filter(|&(index, _)| index != winner);
        self.pass_over(others.map(|(_, group)| group));
    }

    fn pass_over<'a>(&self, groups: impl Iterator<Item = &'a Group>) {
        let mut view = self.view.lock();
        let known = std::mem::take(&mut view.foreign);
        for &member in groups.flat_map(|group| &group.members) {
            view.states[member].in_use = false;
            let problem = format!(
                "the etcd member at {} belongs to another etcd than the one with the cluster's \
                 records, and is not used; join it to that etcd, or remove it from --etcd",
                self.all[member].address
            );
            if !known.contains(&problem) {
                tracing::warn!("{problem}");
            }
            view.foreign.push(problem);
        }
    }

    fn use_none(&self, why: Fault) {
        let mut view = self.view.lock();
        view.chosen = Err(why);
        view.states.fill(MemberState::default());
        view.foreign.clear();
    }

    fn explain_doubt(&self, groups: &[Group], silent: &Silent) -> Fault {
        let address = |member: &usize| self.all[*member].address.as_str();
        let answers = groups.iter().map(
            |Group { members, readings: [_, Reading { header, .. }], .. }| {
                let addresses = members.iter().map(address).collect::<Vec<_>>().join(",");
                let (id, revision) = (header.cluster_id(), header.revision());
                format!("{addresses} is etcd cluster {id:x} at revision {revision}")
            },
        );
        let failures = silent.iter().map(|(member, fault)| format!("{}: {fault}", address(member)));
        let found = answers.chain(failures).collect::<Vec<_>>().join("; ");
        match (groups, &silent[..]) {
            ([], [(_, only)]) => only.clone(),
            ([], _) => Fault::Other(found),
            (_, []) => Fault::Refused(format!(
                "the addresses lead to different etcds, and it is not clear which is the \
                 cluster's ({found}); keep only the members of the right one in --etcd"
            )),
            _ => Fault::Other(format!(
                "too few members answer to tell which etcd is the cluster's ({found}); bring the \
                 others back, or remove them from --etcd"
            )),
        }
    }
}
