//! Counts what tiering copies onto a drive, for the daily write budget.

use std::time::Duration;

use serde::{Deserialize, Serialize};

const HOUR: Duration = Duration::from_hours(1);

/// Bytes count for a day, and at most an hour more.
pub const COUNTED_FOR: Duration = Duration::from_hours(25);

/// Bytes by the hour. `T` is a moment on the holder's clock, and the holder says how old one is.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct DailyWrites<T> {
    /// When each hour began, oldest first.
    hours: Vec<(T, u64)>,
}

impl<T> Default for DailyWrites<T> {
    fn default() -> Self {
        Self { hours: Vec::new() }
    }
}

impl<T: Copy> DailyWrites<T> {
    /// Counts bytes that were written at `now`.
    pub fn add(&mut self, now: T, bytes: u64, age: impl Fn(T) -> Duration) {
        self.hours.retain(|&(began, _)| age(began) < COUNTED_FOR);
        match self.hours.last_mut() {
            Some((began, sum)) if age(*began) < HOUR => *sum = sum.saturating_add(bytes),
            _ => self.hours.push((now, bytes)),
        }
    }

    /// The bytes of the last day.
    pub fn bytes(&self, age: impl Fn(T) -> Duration) -> u64 {
        let recent = self.hours.iter().filter(|&&(began, _)| age(began) < COUNTED_FOR);
        recent.fold(0, |sum, &(_, bytes)| sum.saturating_add(bytes))
    }

    /// When the latest hour with any bytes began.
    pub fn last_hour(&self) -> Option<T> {
        self.hours.last().map(|&(began, _)| began)
    }

    /// Whether nothing has been counted.
    pub fn is_empty(&self) -> bool {
        self.hours.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_count_for_at_least_a_day_and_take_bounded_room() {
        let mut writes = DailyWrites::default();
        let at = |now: u64| move |then| Duration::from_mins(now - then);
        (0..3 * 24 * 60).for_each(|minute| writes.add(minute, 1, at(minute)));
        assert_eq!(writes.hours.len(), 25);
        let end = 3 * 24 * 60;
        assert_eq!(writes.bytes(at(end)), 24 * 60);
        assert_eq!(writes.bytes(at(end + 24 * 60 - 1)), 60);
        assert_eq!(writes.bytes(at(end + 24 * 60)), 0);
    }
}
