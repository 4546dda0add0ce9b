//! How long ago the moments in the store were, whatever the wall clock has done since.
//!
//! Records hold wall-clock times, and that clock can be set either way. A moment that this leader
//! stored is timed on the monotonic clock. An earlier one is placed once, when the leadership begins, and
//! is then never later than that beginning.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, SystemTime};

use ballast_model::wear::COUNTED_FOR;
use tokio::time::Instant;

use crate::state::intent::{Change, Intent};

pub(crate) struct Ages {
    began: (SystemTime, Instant),
    stored: HashMap<SystemTime, Instant>,
    /// The keys of `stored`, oldest first.
    order: VecDeque<SystemTime>,
}

impl Ages {
    /// For a leadership that begins at `now` by the wall clock.
    pub fn new(now: SystemTime) -> Self {
        Self { began: (now, Instant::now()), stored: HashMap::new(), order: VecDeque::new() }
    }

    pub fn of(&self, moment: SystemTime) -> Duration {
        let before_leadership = || self.began.0.duration_since(moment).unwrap_or_default();
        let stored = self.stored.get(&moment).map(Instant::elapsed);
        stored.unwrap_or_else(|| before_leadership() + self.began.1.elapsed())
    }

    /// Notes the moments that are new in a change which has just been stored.
    pub fn note_change(&mut self, before: &Intent, change: &Change) {
        let volumes = change.replicas.iter().map(|(id, volume)| {
            (
                before.replicas().get(id).and_then(|it| it.moved),
                volume.as_ref().and_then(|it| it.moved),
            )
        });
        let drives = change.drives.iter().flat_map(|(id, drive)| {
            let old = before.drives().get(id);
            let hour = old.and_then(|old| old.promoted.last_hour());
            [(old.and_then(|old| old.relieved), drive.relieved), (hour, drive.promoted.last_hour())]
        });
        let plans = change.plans.iter().flat_map(|(id, plan)| {
            let [was, is] = [before.plans().get(id), plan.as_ref()]
                .map(|plan| [plan.map(|it| it.created), plan.and_then(|it| it.ended)]);
            was.into_iter().zip(is)
        });
        let new =
            volumes.chain(drives).chain(plans).filter_map(|(was, is)| is.filter(|_| is != was));
        new.for_each(|moment| self.note(moment));

        // A moment that is forgotten counts as no later than the leadership's beginning.
        let settle = Duration::from_secs_f64(before.cluster().policy.settle_seconds);
        let is_spent = |moment: &mut _| self.stored[&*moment].elapsed() > settle.max(COUNTED_FOR);
        let spent: Vec<_> = std::iter::from_fn(|| self.order.pop_front_if(is_spent)).collect();
        spent.iter().for_each(|moment| _ = self.stored.remove(moment));
    }

    fn note(&mut self, moment: SystemTime) {
        if self.stored.insert(moment, Instant::now()).is_none() {
            self.order.push_back(moment);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn ages_grow_steadily_whichever_way_the_wall_clock_is_wrong() {
        let (now, minute, day) =
            (SystemTime::now(), Duration::from_mins(1), Duration::from_hours(24));
        let mut ages = Ages::new(now);
        tokio::time::advance(minute).await;
        let set_by_a_wrong_clock = [now + day, now - day];
        set_by_a_wrong_clock.into_iter().for_each(|moment| ages.note(moment));
        tokio::time::advance(minute).await;
        assert_eq!(set_by_a_wrong_clock.map(|moment| ages.of(moment)), [minute; 2]);
        // From earlier leaderships, the second under a clock that was ahead.
        assert_eq!([now - minute, now + 2 * day].map(|it| ages.of(it)), [3 * minute, 2 * minute]);
    }
}
