//! Remembers when pages became hot in the last period, so that they can be promoted before they
//! do so again.
//!
//! Pages are checked every half heat window. One that is well above its daily rate at two checks
//! running has begun a peak, so a short spike is not expected back. A volume whose peaks have not
//! come back is not believed until they do.

use std::collections::VecDeque;

use super::decay::Blend;
use super::records::Records;
use crate::snapshot::{Page, Visit};

/// A page has begun a peak when this many checks in a row find it high.
const CONFIRMING_CHECKS: u8 = 2;
/// A peak is expected for this many checks from its time, and judged after them.
const GRACE_CHECKS: f64 = 3.0;
/// Peaks are foreseen while this share of the heat that was expected has come.
const LEAST_RETURN: f32 = 0.3;

#[derive(Debug, Clone, Default)]
pub(super) struct Peaks {
    checked: f64,
    /// When pages are due to become hot again, soonest first.
    onsets: VecDeque<(f64, Vec<Page>)>,
    /// The heat that was expected in recent periods, and the part of it that came.
    expected: f32,
    returned: f32,
}

/// The times that peaks are kept by.
#[derive(Debug, Clone, Copy)]
pub(super) struct Calendar {
    pub check_seconds: f64,
    pub period_seconds: f64,
}

fn rate(page: &Page) -> f32 {
    page.reads + page.writes
}

impl Peaks {
    pub fn is_due(&self, now: f64, calendar: Calendar) -> bool {
        now >= self.checked + calendar.check_seconds
            && calendar.period_seconds > 2.0 * GRACE_CHECKS * calendar.check_seconds
    }

    pub fn check(&mut self, now: f64, calendar: Calendar, blend: &Blend, records: &mut Records) {
        let kept = ((self.checked - now) / calendar.period_seconds).exp() as f32;
        (self.checked, self.expected, self.returned) =
            (now, self.expected * kept, self.returned * kept);
        let is_over = |(due, _): &mut (f64, _)| now >= *due + GRACE_CHECKS * calendar.check_seconds;
        while let Some((_, pages)) = self.onsets.pop_front_if(is_over) {
            for page in &pages {
                let came = records.get(page.index).map(|it| blend.heat(page.index, &it.tallies));
                self.expected += rate(page);
                self.returned += came.map_or(0.0, |came| rate(&came).min(rate(page)));
            }
        }

        let mut begun = Vec::new();
        for record in records.iter_mut() {
            let was_in_peak = record.high_checks >= CONFIRMING_CHECKS;
            if !blend.is_high(&record.tallies, was_in_peak) {
                record.high_checks = 0;
            } else if !was_in_peak {
                record.high_checks += 1;
                if record.high_checks == CONFIRMING_CHECKS {
                    begun.push(blend.heat(record.index(), &record.tallies));
                }
            }
        }
        if !begun.is_empty() {
            begun.shrink_to_fit();
            let began = now - f64::from(CONFIRMING_CHECKS) * calendar.check_seconds;
            self.onsets.push_back((began + calendar.period_seconds, begun));
        }
    }

    /// The peaks that are due within a check, or that should have begun lately.
    pub fn visits(&self, now: f64, calendar: Calendar) -> impl Iterator<Item = Visit> {
        let is_believed = self.returned >= LEAST_RETURN * self.expected;
        let near = move |(due, _): &&(f64, _)| is_believed && *due <= now + calendar.check_seconds;
        self.onsets.iter().take_while(near).flat_map(move |(due, pages)| {
            let due_seconds = (due - now).max(0.0);
            let lasts_seconds = f64::from(CONFIRMING_CHECKS) * calendar.check_seconds;
            pages.iter().map(move |&page| Visit {
                page,
                due_seconds,
                lasts_seconds,
                lap_share: 0.0,
            })
        })
    }
}
