//! Decides what a read may return, from nothing but what clients asked and were told.
//!
//! Clients write only to a few cells of each page. A read of a cell may return any write that is
//! not *replaced*. A write is replaced by one that began after it ended and was acknowledged
//! before the read began. A write ends when it is answered, even with a failure, or when its client
//! hangs up. But a write that power loss may have taken replaces nothing, until a flush that covers
//! it succeeds without any flush having reported a loss in between.
//!
//! For volumes with replicas, reads count too. A write that a read has returned replaces others as
//! an acknowledged one does, and also every write that was acknowledged before that read began. And
//! a lost cache only *exposes* writes. They are at risk once the failures exceed what the volume
//! survives.
//!
//! Writes may tear, so each byte is judged alone.

use std::collections::BTreeMap;

/// A volume and an offset in it.
pub type Cell = (usize, u64);

/// Orders the beginnings and ends of requests.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Safety {
    Unflushed,
    /// Power or a flush failed somewhere while it was unflushed.
    AtRisk,
    /// At risk, and a flush has said so.
    WrittenOff,
    Durable,
}

struct Write {
    /// Empty for zeros.
    bytes: Vec<u8>,
    began: Tick,
    ended: Option<Tick>,
    acknowledged: bool,
    safety: Safety,
    /// Some replica may have lost it.
    is_exposed: bool,
}

/// A read that returned one of several writes, which have the same bytes.
struct Sighting {
    writes: Vec<usize>,
    began: Tick,
    ended: Tick,
}

impl Sighting {
    fn replaces(&self, history: &[Write], earlier: usize, read_began: Tick) -> bool {
        let follows = |&seen: &usize| {
            let (seen, earlier) = (&history[seen], &history[earlier]);
            seen.is_safe()
                && (earlier.acknowledged_before(self.began)
                    || earlier.ended.is_some_and(|ended| ended < seen.began))
        };
        self.ended < read_began
            && !self.writes.contains(&earlier)
            && self.writes.iter().all(follows)
    }
}

impl Write {
    fn is_safe(&self) -> bool {
        matches!(self.safety, Safety::Unflushed | Safety::Durable)
    }

    fn is(&self, found: &[u8]) -> bool {
        self.bytes == found || self.bytes.is_empty() && *found == *vec![0; found.len()]
    }

    fn acknowledged_before(&self, tick: Tick) -> bool {
        self.acknowledged && self.ended.is_some_and(|ended| ended < tick)
    }

    fn replaces(&self, earlier: &Self, read_began: Tick) -> bool {
        self.acknowledged_before(read_began)
            && self.is_safe()
            && earlier.ended.is_some_and(|ended| ended < self.began)
    }
}

#[derive(Default)]
pub struct Oracle {
    now: Tick,
    cells: BTreeMap<Cell, Vec<Write>>,
    /// Absent unless reads count.
    sightings: Option<BTreeMap<Cell, Vec<Sighting>>>,
}

impl Oracle {
    pub fn for_replicas() -> Self {
        Self { sightings: Some(BTreeMap::new()), ..Self::default() }
    }

    pub fn tick(&mut self) -> Tick {
        self.now.0 += 1;
        self.now
    }

    fn history(&mut self, cell: Cell) -> &mut Vec<Write> {
        self.cells.entry(cell).or_insert_with(|| {
            let (began, ended) = (Tick(0), Some(Tick(0)));
            let (safety, is_exposed) = (Safety::Durable, false);
            vec![Write { bytes: Vec::new(), began, ended, acknowledged: true, safety, is_exposed }]
        })
    }

    fn writes_of(&mut self, volume: usize) -> impl Iterator<Item = &mut Write> {
        self.cells.range_mut((volume, 0)..(volume + 1, 0)).flat_map(|(_, writes)| writes)
    }

    /// Returns the write's number in its cell.
    pub fn begin_write(&mut self, cell: Cell, bytes: Vec<u8>) -> usize {
        let (began, safety, is_exposed) = (self.tick(), Safety::Unflushed, false);
        let history = self.history(cell);
        history.push(Write { bytes, began, ended: None, acknowledged: false, safety, is_exposed });
        history.len() - 1
    }

    pub fn end_write(&mut self, cell: Cell, number: usize, acknowledged: bool, durable: bool) {
        let ended = Some(self.tick());
        let write = &mut self.history(cell)[number];
        (write.ended, write.acknowledged) = (ended, acknowledged);
        if acknowledged && durable {
            write.safety = Safety::Durable;
        }
    }

    pub fn power_lost(&mut self) {
        self.set_exposed(true);
        self.put_exposed_at_risk();
    }

    /// Applies to every write so far.
    pub fn set_exposed(&mut self, is_exposed: bool) {
        self.cells.values_mut().flatten().for_each(|write| write.is_exposed = is_exposed);
    }

    pub fn put_exposed_at_risk(&mut self) {
        let writes = self.cells.values_mut().flatten();
        for write in writes.filter(|it| it.is_exposed && it.safety == Safety::Unflushed) {
            write.safety = Safety::AtRisk;
        }
        self.sightings.iter_mut().for_each(BTreeMap::clear);
    }

    pub fn flushed(&mut self, volume: usize, began: Tick) {
        for write in self.writes_of(volume) {
            if write.acknowledged_before(began) && write.safety != Safety::WrittenOff {
                write.safety = Safety::Durable;
            }
        }
    }

    pub fn loss_reported(&mut self, volume: usize) {
        for write in self.writes_of(volume).filter(|write| write.safety == Safety::AtRisk) {
            write.safety = Safety::WrittenOff;
        }
    }

    pub fn check_read(&mut self, cell: Cell, began: Tick, found: &[u8]) -> Result<(), String> {
        let ended = self.tick();
        self.history(cell);
        let (history, mut unused) = (&self.cells[&cell], Vec::new());
        let sightings =
            self.sightings.as_mut().map_or(&mut unused, |it| it.entry(cell).or_default());
        let current = |&number: &usize| {
            !history.iter().rev().any(|later| later.replaces(&history[number], began))
                && !sightings.iter().rev().any(|it| it.replaces(history, number, began))
        };
        let allowed: Vec<usize> = (0..history.len()).filter(current).collect();
        let writes = Vec::from_iter(allowed.iter().copied().filter(|&it| history[it].is(found)));
        if !writes.is_empty() {
            sightings.push(Sighting { writes, began, ended });
            return Ok(());
        }
        let allowed = Vec::from_iter(allowed.into_iter().map(|number| &history[number]));
        let holds = |write: &Write, at: usize| write.bytes.get(at).unwrap_or(&0) == &found[at];
        let Some(at) = (0..found.len()).find(|&at| !allowed.iter().any(|write| holds(write, at)))
        else {
            return Ok(());
        };
        let stale = history
            .iter()
            .rposition(|write| (at..found.len().min(at + 8)).all(|at| holds(write, at)));
        Err(format!(
            "a read of {cell:?} returns {:#04x} at byte {at}, from its write {stale:?} of {}",
            found[at],
            history.len() - 1
        ))
    }
}

#[test]
fn an_unflushed_write_may_vanish_only_with_power_and_a_failed_flush() {
    let (mut oracle, cell) = (Oracle::default(), (0, 0));
    let allows = |oracle: &mut Oracle, byte| {
        let now = oracle.tick();
        oracle.check_read(cell, now, &[byte]).is_ok()
    };
    let write = oracle.begin_write(cell, vec![7]);
    assert!(allows(&mut oracle, 0) && allows(&mut oracle, 7) && !allows(&mut oracle, 8));
    oracle.end_write(cell, write, true, false);
    assert!(!allows(&mut oracle, 0));
    oracle.power_lost();
    assert!(allows(&mut oracle, 0));
    let began = oracle.tick();
    oracle.flushed(0, began);
    assert!(!allows(&mut oracle, 0));
}

#[test]
fn a_write_that_a_read_has_returned_stays_unless_every_replica_may_have_lost_it() {
    let (mut oracle, cell) = (Oracle::for_replicas(), (0, 0));
    let allows = |oracle: &mut Oracle, byte| {
        let now = oracle.tick();
        oracle.check_read(cell, now, &[byte]).is_ok()
    };
    let write = oracle.begin_write(cell, vec![7]);
    oracle.end_write(cell, write, false, false);
    assert!(allows(&mut oracle, 0) && allows(&mut oracle, 7) && !allows(&mut oracle, 0));
    oracle.set_exposed(true);
    assert!(!allows(&mut oracle, 0));
    oracle.put_exposed_at_risk();
    assert!(allows(&mut oracle, 0));
}
