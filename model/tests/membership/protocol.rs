//! The protocol around [`Membership::after`]: three owners, the controller's store and the leader.
//!
//! These reductions make the states finite and few.
//!
//! - Only one write is followed. Writes do not affect each other, and any may be that one.
//! - Versions and terms are only ever compared, so only their order is kept.
//! - An owner's copy is kept only while it names that owner as the primary. A secondary uses its
//!   copy only to ask for a takeover, and is taken to have asked at every version.
//! - A primary is likewise taken to have asked for every drop. Any swap that was asked for may
//!   commit at any later time or never, and its asker hears of that separately or never.
//! - An owner that hears anything hears the stored record, or that it has been replaced. A second,
//!   partial search also lets one old record at a time be on its way to the primary that it names.
//! - Replicas are interchangeable, so they are renumbered after each action.
//!
//! Leases, which guard reads, and forced primaries, which lose writes on purpose, are left out.

use ballast_model::ids::{ReplicaId, Term};
use ballast_model::membership::{Membership, ReplicaState, Transition};

const REPLICAS: [usize; 3] = [0, 1, 2];

/// A safeguard that a search can do without.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Rule {
    /// A primary that has asked for a join needs the joiner's answers until it knows a later version.
    WaitForJoiner,
    /// That need outlasts a restart.
    RememberJoiner,
    /// A joiner is made equal to the primary before the join is asked for.
    CopyBeforeJoin,
    /// A primary fences the in-sync replicas before it serves.
    FenceFirst,
    /// A replica refuses a term below the highest that has fenced it.
    RefuseOldTerms,
    StaleMayNotTakeOver,
    /// A swap commits only at the version at which it was asked for.
    CompareVersions,
}

#[derive(Debug, PartialEq)]
pub enum Violation {
    /// A replica that the store calls in sync lacks an acknowledged write.
    LostWrite,
    /// Two owners could each have a new write acknowledged.
    TwoPrimaries,
    /// A record's version did not grow, its term fell or stayed for a new primary, or it is unsound.
    BadRecord,
}

/// The first number is the owner that acts, and the second is the replica that it acts on.
#[derive(Debug, Clone, Copy)]
pub enum Action {
    Fence(usize, usize),
    Write(usize, usize),
    Acknowledge(usize),
    /// A primary fences a stale replica, makes it equal, and asks for its join.
    AskToJoin(usize, usize),
    Restart(usize),
    /// An owner hears the stored record.
    Learn(usize),
    /// An owner hears a later record than its own, in which it is not the primary.
    StepDown(usize),
    /// The stored record sets out to its primary, and may arrive long after.
    Send,
    Deliver,
    /// A swap reaches the store. `None` is the leader.
    Commit(Option<usize>, Transition),
}

/// A set of replicas, with a bit for each.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Set(u8);

impl Set {
    fn of(is_in: impl Fn(usize) -> bool) -> Self {
        Self(u8::from(is_in(0)) | u8::from(is_in(1)) << 1 | u8::from(is_in(2)) << 2)
    }

    fn has(self, replica: usize) -> bool {
        self.0 >> replica & 1 == 1
    }

    fn insert(&mut self, replica: usize) {
        self.0 |= 1 << replica;
    }

    fn is_empty(self) -> bool {
        self.0 == 0
    }

    fn all(self, holds: impl Fn(usize) -> bool) -> bool {
        self.0 & !Self::of(holds).0 == 0
    }
}

fn id(replica: usize) -> ReplicaId {
    ReplicaId::from_u128(replica as u128)
}

/// A [`Membership`] in a few bytes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Record {
    /// Whether its version is the stored one.
    is_latest: bool,
    term: u8,
    primary: u8,
    listed: Set,
    in_sync: Set,
}

impl Record {
    fn of(membership: &Membership) -> Self {
        Self {
            is_latest: true,
            term: membership.term.0 as u8,
            primary: membership.primary.as_u128() as u8,
            listed: Set::of(|at| membership.replicas.contains_key(&id(at))),
            in_sync: Set::of(|at| membership.is_in_sync(id(at))),
        }
    }

    fn membership(self) -> Membership {
        let state =
            |at| if self.in_sync.has(at) { ReplicaState::InSync } else { ReplicaState::Stale };
        let listed = REPLICAS.into_iter().filter(|&at| self.listed.has(at));
        Membership {
            term: Term(self.term.into()),
            replicas: listed.map(|at: usize| (id(at), state(at))).collect(),
            ..Membership::of(id(self.primary.into()))
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Owner {
    /// Its copy of the membership, if that makes it the primary.
    copy: Option<Record>,
    /// The highest term that has fenced its replica.
    fence: u8,
    /// Whether its replica has the write.
    has_write: bool,
    /// The replicas whose join it remembers asking for, at its copy's version.
    joiners: Set,
    /// The joins that it has asked for and that may yet commit.
    pending_joins: Set,
    /// The replicas that have answered the write, if this owner is sending it.
    answers: Set,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct State {
    stored: Record,
    delayed: Option<Record>,
    owners: [Owner; 3],
    is_acknowledged: bool,
}

impl State {
    /// A volume with one replica.
    pub fn start() -> Self {
        let stored = Record::of(&Membership::of(id(0)));
        Self { stored, delayed: None, owners: Default::default(), is_acknowledged: false }
    }

    /// Everything that might happen next.
    pub fn actions(&self, delays_records: bool) -> Vec<Action> {
        use {Action::*, Transition::*};
        let mut actions = Vec::with_capacity(64);
        if delays_records {
            actions.extend([Send, Deliver]);
        }
        for at in REPLICAS {
            let take_over =
                |keeps_primary| Commit(Some(at), TakeOver { by: id(at), keeps_primary });
            let change = if self.stored.listed.has(at) { Remove } else { Add };
            actions.extend([Learn(at), Commit(None, change(id(at)))]);
            for other in REPLICAS.into_iter().filter(|&it| self.owners[at].pending_joins.has(it)) {
                actions.push(Commit(Some(at), Join(id(other))));
            }
            if self.owners[at].copy.is_none() {
                actions.extend([false, true].map(take_over));
                continue;
            }
            actions.extend([Acknowledge(at), Restart(at), StepDown(at)]);
            for other in REPLICAS {
                actions.extend([Fence(at, other), Write(at, other), AskToJoin(at, other)]);
                actions.push(Commit(Some(at), Drop(id(other))));
            }
        }
        actions
    }

    /// The next state, or `None` if the action cannot happen now.
    pub fn after(self, action: Action, without: Option<Rule>) -> Result<Option<Self>, Violation> {
        let mut step = Step { state: self, without, is_bad_record: false };
        if step.take(action).is_none() || step.state == self {
            return Ok(None);
        }
        let State { stored, owners, is_acknowledged, .. } = step.state;
        if step.is_bad_record {
            Err(Violation::BadRecord)
        } else if is_acknowledged && !stored.in_sync.all(|at| owners[at].has_write) {
            Err(Violation::LostWrite)
        } else if REPLICAS.into_iter().filter(|&at| step.could_acknowledge(at)).count() > 1 {
            Err(Violation::TwoPrimaries)
        } else {
            Ok(Some(step.state.normalized()))
        }
    }

    fn records(&mut self) -> impl Iterator<Item = &mut Record> {
        let copies = self.owners.iter_mut().filter_map(|owner| owner.copy.as_mut());
        copies.chain(&mut self.delayed).chain([&mut self.stored])
    }

    /// The state with terms replaced by their ranks, and with the stored primary as replica 0.
    fn normalized(mut self) -> Self {
        let used = self.records().fold(0u32, |used, record| used | 1 << record.term);
        // The terms in use become 2, 4, 6 and so on, and a fence between two of them is odd.
        let rank = |term: u8| {
            let below = (used & ((1 << term) - 1)).count_ones() as u8;
            2 * below + 1 + u8::from(used >> term & 1 == 1)
        };
        self.records().for_each(|record| record.term = rank(record.term));
        self.owners.iter_mut().for_each(|owner| owner.fence = rank(owner.fence));
        let [a, b, c] = REPLICAS.map(|at| (at + usize::from(self.stored.primary)) % 3);
        self.renumbered([a, b, c]).min(self.renumbered([a, c, b]))
    }

    /// `order` lists the old numbers in their new order.
    fn renumbered(mut self, order: [usize; 3]) -> Self {
        let reorder = |set: &mut Set| *set = Set::of(|new| set.has(order[new]));
        self.owners = order.map(|old| self.owners[old]);
        for owner in &mut self.owners {
            [&mut owner.joiners, &mut owner.pending_joins, &mut owner.answers]
                .into_iter()
                .for_each(reorder);
        }
        for record in self.records() {
            [&mut record.listed, &mut record.in_sync].into_iter().for_each(reorder);
            record.primary =
                order.iter().take_while(|&&old| old != record.primary.into()).count() as u8;
        }
        self
    }
}

/// One action under way. Its methods give `None` if the action cannot happen.
struct Step {
    state: State,
    without: Option<Rule>,
    is_bad_record: bool,
}

fn require(holds: bool) -> Option<()> {
    holds.then_some(())
}

impl Step {
    fn keeps(&self, rule: Rule) -> bool {
        self.without != Some(rule)
    }

    fn accepts(&self, replica: usize, term: u8) -> bool {
        term >= self.state.owners[replica].fence || !self.keeps(Rule::RefuseOldTerms)
    }

    /// The copy of an owner that serves, and the replicas whose answers its writes need.
    fn serving(&self, at: usize) -> Option<(Record, Set)> {
        let (owner, owners) = (self.state.owners[at], self.state.owners);
        let copy = owner.copy?;
        require(
            copy.in_sync.all(|it| owners[it].fence >= copy.term) || !self.keeps(Rule::FenceFirst),
        )?;
        let is_awaited = |it: usize| owner.joiners.has(it) && self.keeps(Rule::WaitForJoiner);
        Some((copy, Set::of(|it| copy.in_sync.has(it) || is_awaited(it))))
    }

    fn could_acknowledge(&self, at: usize) -> bool {
        self.serving(at).is_some_and(|(copy, needed)| needed.all(|it| self.accepts(it, copy.term)))
    }

    fn take(&mut self, action: Action) -> Option<()> {
        let State { stored, owners, is_acknowledged, .. } = self.state;
        let is_writing = |at: usize| !owners[at].answers.is_empty();
        match action {
            Action::Fence(at, replica) => {
                let copy = owners[at].copy.filter(|copy| copy.in_sync.has(replica))?;
                self.state.owners[replica].fence = owners[replica].fence.max(copy.term);
            }
            Action::Write(at, replica) => {
                let (copy, needed) = self.serving(at)?;
                let is_sender = is_writing(at) || !REPLICAS.into_iter().any(is_writing);
                require(is_sender && !is_acknowledged)?;
                require(needed.has(replica) && self.accepts(replica, copy.term))?;
                self.state.owners[replica].has_write = true;
                self.state.owners[at].answers.insert(replica);
            }
            Action::Acknowledge(at) => {
                require(self.serving(at)?.1.all(|it| owners[at].answers.has(it)))?;
                (self.state.is_acknowledged, self.state.owners[at].answers) =
                    (true, Set::default());
            }
            Action::AskToJoin(at, joiner) => {
                let (copy, _) = self.serving(at)?;
                require(copy.listed.has(joiner) && !copy.in_sync.has(joiner))?;
                // The range lock keeps a copy and a write apart.
                require(!is_writing(at) && self.accepts(joiner, copy.term))?;
                self.state.owners[joiner].fence = owners[joiner].fence.max(copy.term);
                if self.keeps(Rule::CopyBeforeJoin) {
                    self.state.owners[joiner].has_write = owners[at].has_write;
                }
                self.state.owners[at].joiners.insert(joiner);
                if copy.is_latest || !self.keeps(Rule::CompareVersions) {
                    self.state.owners[at].pending_joins.insert(joiner);
                }
            }
            Action::Restart(at) => {
                self.abandon_write(at);
                if !self.keeps(Rule::RememberJoiner) {
                    self.state.owners[at].joiners = Set::default();
                }
            }
            Action::Learn(at) => {
                self.state.delayed.take_if(|it| usize::from(it.primary) == at);
                self.hear(at, Some(stored).filter(|it| usize::from(it.primary) == at));
            }
            Action::StepDown(at) => {
                require(owners[at].copy?.term < stored.term)?;
                self.hear(at, None);
            }
            Action::Send => {
                require(owners[usize::from(stored.primary)].copy != Some(stored))?;
                self.state.delayed = Some(stored);
            }
            Action::Deliver => {
                let record = self.state.delayed.take()?;
                self.hear(record.primary.into(), Some(record));
            }
            Action::Commit(asker, transition) => self.commit(asker, transition)?,
        }
        Some(())
    }

    /// An owner hears of a version that is later than its copy, unless that is the latest.
    fn hear(&mut self, at: usize, copy: Option<Record>) {
        let old = std::mem::replace(&mut self.state.owners[at].copy, copy);
        if old.map(|it| it.term) != copy.map(|it| it.term) {
            self.abandon_write(at);
        }
        if !old.is_some_and(|it| it.is_latest) {
            self.state.owners[at].joiners = Set::default();
        }
    }

    /// The write will never be acknowledged, so the search follows a later one in its place.
    fn abandon_write(&mut self, at: usize) {
        if !std::mem::take(&mut self.state.owners[at].answers).is_empty() {
            self.state.owners.iter_mut().for_each(|owner| owner.has_write = false);
        }
    }

    fn commit(&mut self, asker: Option<usize>, transition: Transition) -> Option<()> {
        let (compares, mut stored) = (self.keeps(Rule::CompareVersions), self.state.stored);
        match transition {
            Transition::Drop(_) => require(self.state.owners[asker?].copy?.is_latest || !compares)?,
            Transition::TakeOver { .. } if !self.keeps(Rule::StaleMayNotTakeOver) => {
                stored.in_sync.insert(asker?);
            }
            Transition::Add(new) => {
                // A new replica has a new ID, so it takes the place only of one that none lists.
                let at = new.as_u128() as usize;
                require(self.state.records().all(|record| !record.listed.has(at)))?;
                require(
                    self.state
                        .owners
                        .iter()
                        .all(|it| !it.pending_joins.has(at) && !it.answers.has(at)),
                )?;
                self.state.owners[at] = Owner::default();
            }
            _ => {}
        }
        let old = stored.membership();
        require(old.author_of(transition) == asker.map(id))?;
        let new = old.after(transition).ok()?;
        let least_term = old.term.0 + u64::from(new.primary != old.primary);
        self.is_bad_record =
            new.version <= old.version || new.term.0 < least_term || !new.is_sound();

        self.state.records().for_each(|record| record.is_latest = false);
        self.state.stored = Record::of(&new);
        if compares {
            self.state.owners.iter_mut().for_each(|owner| owner.pending_joins = Set::default());
        }
        Some(())
    }
}
