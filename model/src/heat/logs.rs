//! Follows the heads of a volume's logs.
//!
//! A log's head makes one page hot with commits and then moves on for good, or for a lap. By the
//! time that such heat has been measured it is over, so it must not be remembered. What is worth
//! knowing is where the head goes next: to the next page, or where it went from here last time.

use rustc_hash::FxHashMap;

use crate::ids::PageIndex;
use crate::load::Load;
use crate::snapshot::{Page, Visit};

/// The most pages that are watched in one volume.
const MAX_WRITERS: usize = 8;
/// A page is watched from the report in which it has this many writes.
const LEAST_WRITES: f64 = 4.0;
/// A log is written in commits. It shares each flush with the other pages written since the last,
/// and keeps at least this much of one for each of its writes.
const LEAST_COMMIT_SHARE: f64 = 0.05;
/// A writer's rate fades to 1/e in this time.
const FADING_SECONDS: f64 = 5.0;
/// A page has been left once it has missed a report, and this many writes.
const MISSED_WRITES: f64 = 8.0;
/// A little more than the time between reports.
const REPORT_SECONDS: f64 = 1.25;
/// A page that has shown no sign of being a log is dropped after this long a silence.
const WRITER_LIFE_SECONDS: f64 = 10.0;
/// The most steps that a log remembers, and the longest lap that it recognizes.
const MAX_STEPS: usize = 4_096;
const MAX_LAP_PAGES: usize = 256;
/// A head that has written this many times its usual bytes to a page has stopped moving.
const MAX_PASSES: f64 = 4.0;
/// How far ahead of the head visits are foreseen, in a log that has not come round yet.
const PAGES_AHEAD: usize = 8;

/// The pages of one volume that take many commits.
#[derive(Debug, Clone, Default)]
pub(super) struct Logs {
    writers: Vec<Writer>,
}

#[derive(Debug, Clone)]
struct Writer {
    page: PageIndex,
    /// When the page was first and last seen written.
    first: f64,
    last: f64,
    /// Its recent load, and the time that this covers, both as of `last`.
    load: Load,
    seconds: f64,
    /// What has been written to the page since `first`.
    bytes: f64,
    /// Set once the writer has stepped from one page to the next.
    course: Option<Course>,
}

#[derive(Debug, Clone)]
struct Course {
    /// What is written to a page before the head leaves it.
    pass_bytes: f64,
    /// The page that the head has just left, which the same report may still name.
    previous: PageIndex,
    /// Where the head went from each page.
    steps: FxHashMap<PageIndex, PageIndex>,
    /// The share of recent steps that went where they were expected to.
    hits: f64,
}

impl Course {
    fn after(&self, page: PageIndex) -> PageIndex {
        self.steps.get(&page).copied().unwrap_or(next(page))
    }
}

/// Whether a page's requests are those of a log's head.
fn is_commits(load: &Load) -> bool {
    load.flushes >= LEAST_COMMIT_SHARE * load.writes && load.reads <= load.writes / 4.0
}

/// A log's head has gone from one page to another.
pub(super) type Step = (PageIndex, PageIndex);

fn next(page: PageIndex) -> PageIndex {
    PageIndex(page.0.saturating_add(1))
}

impl Writer {
    fn count(&mut self, now: f64, load: Load) {
        let elapsed = now - std::mem::replace(&mut self.last, now);
        let kept = (-elapsed / FADING_SECONDS).exp();
        self.load = self.load * kept + load;
        self.seconds = self.seconds * kept + elapsed.min(FADING_SECONDS);
        self.bytes += load.write_bytes;
    }

    fn rate(&self) -> Load {
        self.load * self.seconds.recip()
    }

    fn is_silent(&self, now: f64) -> bool {
        let silence = now - self.last;
        silence > REPORT_SECONDS && silence * self.rate().writes > MISSED_WRITES
    }

    /// Whether `other` began just as this writer ended, and has gone on.
    fn is_continued_by(&self, other: &Self) -> bool {
        other.course.is_none()
            && (other.first - self.last).abs() <= REPORT_SECONDS
            && other.first > self.first
            && other.last > self.last + REPORT_SECONDS
            && is_commits(&self.load)
            && is_commits(&other.load)
            && other.rate().writes > self.rate().writes / 4.0
            && (self.course.is_some() || other.page == next(self.page))
    }

    /// Moves the head to `page`, where it arrived at `now`.
    fn step(&mut self, now: f64, page: PageIndex) -> Step {
        let previous = std::mem::replace(&mut self.page, page);
        let pass_bytes = std::mem::take(&mut self.bytes);
        self.first = now;
        let steps = FxHashMap::default();
        let course = self.course.get_or_insert(Course { pass_bytes, previous, steps, hits: 1.0 });
        course.hits = 0.8 * course.hits + 0.2 * f64::from(course.after(previous) == page);
        // A log's files begin and end within pages, so short passes say less than long ones.
        course.pass_bytes = pass_bytes.max(0.8 * course.pass_bytes + 0.2 * pass_bytes);
        course.previous = previous;
        if course.steps.len() == MAX_STEPS {
            course.steps.clear();
        }
        course.steps.insert(previous, page);
        (previous, page)
    }

    fn visits(&self, course: &Course, page_bytes: f64) -> Vec<Visit> {
        let rate = Load { reads: 0.0, read_bytes: 0.0, ..self.rate() };
        let pass_bytes = course.pass_bytes.max(page_bytes);
        let pass_seconds = (pass_bytes.max(self.bytes) / rate.write_bytes).max(0.1);
        let left = (1.0 - self.bytes / pass_bytes).max(0.1) * pass_seconds;
        let ahead = || std::iter::successors(Some(self.page), |&page| Some(course.after(page)));
        let known = std::iter::successors(Some(self.page), |page| course.steps.get(page).copied());
        let lap = known.skip(1).take(MAX_LAP_PAGES).position(|page| page == self.page);
        let lap_share = lap.map_or(0.0, |others| (others as f64 + 1.0).recip());
        let count = if course.hits < 0.5 { 0 } else { lap.unwrap_or(PAGES_AHEAD) };
        let visit = |(steps, page): (usize, PageIndex)| {
            let (due_seconds, lasts_seconds) = match steps {
                0 => (0.0, left),
                _ => (left + (steps - 1) as f64 * pass_seconds, pass_seconds),
            };
            Visit { page: Page::new(page, rate), due_seconds, lasts_seconds, lap_share }
        };
        ahead().take(1 + count).enumerate().map(visit).collect()
    }
}

impl Logs {
    /// Notes a page's requests since the last report.
    pub fn count(&mut self, now: f64, page: PageIndex, load: Load) -> Option<Step> {
        if load.write_bytes < 1.0 || load.writes == 0.0 {
            return None;
        }
        if let Some(writer) = self.writers.iter_mut().find(|writer| writer.page == page) {
            writer.count(now, load);
            return None;
        }
        let is_head = load.writes >= LEAST_WRITES && is_commits(&load);
        for writer in self.writers.iter_mut().filter(|it| now - it.last <= 2.0 * REPORT_SECONDS) {
            let Some(course) = &writer.course else { continue };
            if course.previous == page && now - writer.first < REPORT_SECONDS / 2.0 {
                writer.count(now, load);
                writer.bytes -= load.write_bytes;
                return Some((page, writer.page));
            }
            if is_head && course.previous == page && now - writer.first > REPORT_SECONDS {
                // A head does not go on writing to the page that it has left.
                writer.course = None;
                continue;
            }
            let has_passed = writer.bytes >= course.pass_bytes / 4.0 && now > writer.first;
            if is_head && has_passed && course.after(writer.page) == page {
                let step = writer.step(now, page);
                writer.count(now, load);
                return Some(step);
            }
        }
        if is_head {
            self.watch(now, page, load);
        }
        None
    }

    fn watch(&mut self, now: f64, page: PageIndex, load: Load) {
        let bytes = load.write_bytes;
        let new = Writer { page, first: now, last: now, load, seconds: 1.0, bytes, course: None };
        let writes = |it: &Writer| it.rate().writes * ((it.last - now) / FADING_SECONDS).exp();
        if self.writers.len() < MAX_WRITERS {
            self.writers.push(new);
        } else if let Some(least) =
            self.writers.iter_mut().min_by(|a, b| writes(a).total_cmp(&writes(b)))
            && 2.0 * writes(least) < load.writes
        {
            *least = new;
        }
    }

    /// Finds a head that has turned up where it was not expected, and when it did.
    pub fn follow(&mut self, now: f64) -> Option<(Step, f64)> {
        self.writers.retain(|it| it.course.is_some() || now - it.last < WRITER_LIFE_SECONDS);
        let mut silent = self.writers.iter().enumerate().filter(|(_, it)| it.is_silent(now));
        let (old, new) = silent.find_map(|(old, writer)| {
            Some((old, self.writers.iter().position(|other| writer.is_continued_by(other))?))
        })?;
        let Writer { page, first, last, load, seconds, bytes, .. } = self.writers[new];
        let writer = &mut self.writers[old];
        let step = writer.step(first, page);
        (writer.last, writer.load, writer.seconds, writer.bytes) = (last, load, seconds, bytes);
        self.writers.swap_remove(new);
        Some((step, first))
    }

    /// For each log that is being written, the visit of its head and then those to come.
    pub fn visits(&self, now: f64, page_bytes: f64) -> impl Iterator<Item = Vec<Visit>> {
        let live = self
            .writers
            .iter()
            .filter(move |writer| now - writer.last < FADING_SECONDS && is_commits(&writer.load));
        live.filter_map(move |writer| {
            let is_moving =
                |it: &&Course| writer.bytes < MAX_PASSES * it.pass_bytes.max(page_bytes);
            Some(writer.visits(writer.course.as_ref().filter(is_moving)?, page_bytes))
        })
    }
}
