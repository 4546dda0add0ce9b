//! Lays an overview out as lines that fit a window. No line holds a control character.

use std::time::{Duration, SystemTime};

use super::overview::Overview;
use crate::output::{count, gauge, level, milliseconds, percent, table};
use crate::period::Period;
use crate::view::drive::{Drain, Drive};
use crate::view::load::Load;
use crate::view::problem::{Problem, Problems};
use crate::view::status::Status;
use crate::view::volume::{Volume, VolumeHealth};

/// The rows of each table when no window limits them.
const UNLIMITED_ROWS: usize = 20;
const MAX_PROBLEMS: usize = 3;
const MAX_NAME_CHARACTERS: usize = 24;
const MAX_SPARK_CELLS: usize = 100;

/// The room for a frame. With a number of rows, a frame has exactly that many lines.
#[derive(Debug, Clone, Copy)]
pub struct Window {
    pub columns: Option<usize>,
    pub rows: Option<usize>,
}

#[derive(Debug, Clone, Copy)]
pub enum Style {
    Plain,
    Title,
    Alarm,
}

#[derive(Debug)]
pub struct Line {
    pub style: Style,
    pub text: String,
}

/// What is known at the moment of drawing.
pub struct Frame<'a> {
    pub overview: Option<&'a Overview>,
    /// The age of the overview, if a newer one should have come.
    pub stale: Option<Duration>,
    /// Why the latest reading failed.
    pub failure: Option<&'a str>,
}

/// A table, of which the first rows are shown.
struct Section<'a> {
    header: &'static [&'static str],
    /// What to say in place of an empty table.
    none: &'static str,
    total: usize,
    rows: Box<dyn ExactSizeIterator<Item = Vec<String>> + 'a>,
}

impl Style {
    fn line(self, text: impl Into<String>) -> Line {
        Line { style: self, text: text.into() }
    }
}

impl Frame<'_> {
    pub fn lines(&self, window: Window) -> Vec<Line> {
        let mut lines = self.trouble();
        if let Some(overview) = self.overview {
            lines.extend(summary(overview, window));
            let sections = sections(overview);
            // Each section has a blank line and a title, and the last line is the key to quit.
            let taken = lines.len() + 2 * sections.len() + 1;
            let room = window.rows.map(|rows| rows.saturating_sub(taken));
            let shares = share_out(sections.each_ref().map(|section| section.rows.len()), room);
            for (section, rows) in sections.into_iter().zip(shares) {
                lines.extend(section.lines(rows));
            }
        }
        if let Some(rows) = window.rows {
            lines.resize_with(rows.saturating_sub(1), || Style::Plain.line(""));
            lines.push(Style::Plain.line("q quits"));
        }
        let columns = window.columns.unwrap_or(usize::MAX);
        lines.into_iter().map(|line| line.style.line(clip(&line.text, columns))).collect()
    }

    fn trouble(&self) -> Vec<Line> {
        let alarm = match (self.overview, self.stale, self.failure) {
            (Some(_), None, _) => return Vec::new(),
            (None, _, None) => return vec![Style::Plain.line("Waiting for a controller...")],
            (None, _, Some(_)) => "ERROR: the cluster cannot be read.".to_owned(),
            (Some(_), Some(age), _) => {
                let age = Period(Duration::from_secs(age.as_secs()));
                format!("STALE: these figures are {age} old.")
            }
        };
        let cause = self.failure.unwrap_or("no leader answers");
        let advice = "Trying again. If this lasts, check --controller, the controllers and etcd.";
        let rest = cause.lines().chain([advice, ""]).map(|text| Style::Plain.line(text));
        [Style::Alarm.line(alarm)].into_iter().chain(rest).collect()
    }
}

fn summary(overview: &Overview, window: Window) -> Vec<Line> {
    let Status { nodes, drives, volumes, problem_details, load, mode, .. } = &overview.status;
    let mut lines = vec![Style::Title.line(format!(
        "Ballast   {}, {}, {}   planner: {mode}",
        count(nodes.len() as u64, "node"),
        count(drives.len() as u64, "drive"),
        count(volumes.len() as u64, "volume"),
    ))];
    lines.extend(problems(problem_details));
    lines.extend(
        overview.status.ill_health().map(|it| Style::Plain.line(format!("Health    {it}"))),
    );
    lines.push(Style::Plain.line(format!("Load      {}", load.summary())));
    lines.extend(response_over_time(overview, window));
    let emulated = drives.iter().filter(|drive| drive.emulation.is_some()).count();
    if emulated > 0 {
        let note = format!("Note      {emulated} of {} drives are emulated", drives.len());
        lines.push(Style::Plain.line(note));
    }
    let unprotected = overview.status.protection_advice();
    lines.extend(unprotected.map(|text| Style::Plain.line(format!("Note      {text}"))));
    lines
}

/// The most severe problems, each on one line.
fn problems(Problems(all): &Problems) -> impl Iterator<Item = Line> {
    let line = |problem: &Problem| {
        let style = if problem.needs_operator() { Style::Alarm } else { Style::Plain };
        style.line(format!("{}{}", problem.label(), problem.summary))
    };
    let advice = match all.len().saturating_sub(MAX_PROBLEMS) {
        0 => "`ballast status` says what to do".to_owned(),
        more => format!("`ballast status` lists {more} more, and what to do"),
    };
    let advice = Style::Plain.line(format!("{:10}{advice}", ""));
    let advice = all.iter().any(Problem::needs_operator).then_some(advice);
    all.iter().take(MAX_PROBLEMS).map(line).chain(advice)
}

/// The worst mean in each stretch of time, over a line that marks where moves began.
fn response_over_time(Overview { history, moves, .. }: &Overview, window: Window) -> Vec<Line> {
    let Some(top_ms) = history.iter().filter_map(|it| it.load.mean_ms).reduce(f64::max) else {
        return Vec::new();
    };
    let seconds = history.iter().map(|sample| sample.length_seconds).sum::<f64>().round() as u64;
    let span = Period(Duration::from_secs(seconds));
    let (label, scale) = ("Response  ", format!(" last {span}, top {}", milliseconds(top_ms)));
    let room = window.columns.unwrap_or(usize::MAX).saturating_sub(label.len() + scale.len());
    let stretches = history.chunks(history.len().div_ceil(room.clamp(1, MAX_SPARK_CELLS)));
    let (mut curve, mut marks) = (String::new(), String::new());
    for stretch in stretches {
        let worst_ms = stretch.iter().filter_map(|it| it.load.mean_ms).reduce(f64::max);
        curve.push(worst_ms.map_or(' ', |ms| level(ms / top_ms)));
        let began_here = |began: &SystemTime| {
            stretch.iter().any(|sample| {
                let before_end = sample.time.duration_since(*began);
                before_end.is_ok_and(|time| time.as_secs_f64() < sample.length_seconds)
            })
        };
        marks.push(if moves.iter().any(began_here) { '^' } else { ' ' });
    }
    let mut lines = vec![Style::Plain.line(format!("{label}{curve}{scale}"))];
    if marks.contains('^') {
        lines.push(Style::Plain.line(format!("Moves     {}", marks.trim_end())));
    }
    lines
}

fn sections(Overview { status, jobs, plans, .. }: &Overview) -> [Section<'_>; 4] {
    let mut drives: Vec<_> = status.drives.iter().collect();
    drives.sort_by(|a, b| busy(b).total_cmp(&busy(a)));
    let mut volumes: Vec<_> = status.volumes.iter().collect();
    let requests = |it: &Volume| it.load.requests_per_second().unwrap_or(0.0);
    volumes.sort_by(|a, b| requests(b).total_cmp(&requests(a)));
    [
        Section {
            header: &["DRIVE", "TIER", "UTILIZATION", "REQ/S", "RESPONSE", "FULL", "STATE"],
            none: "No drives. Start an agent with `ballast agent`.",
            total: drives.len(),
            rows: Box::new(drives.into_iter().map(drive_row)),
        },
        Section {
            header: &[
                "VOLUME",
                "STATE",
                "REPLICAS",
                "REQ/S",
                "RESPONSE",
                "WRITTEN",
                "PAGES BY TIER",
            ],
            none: "No volumes. Create one with `ballast volume create`.",
            total: volumes.len(),
            rows: Box::new(volumes.into_iter().map(volume_row)),
        },
        Section {
            header: &["JOB", "STATE", "COPIED", "ACTION"],
            none: "No jobs in progress.",
            total: jobs.len().max(status.active_job_count as usize),
            rows: Box::new(jobs.iter().map(|job| {
                let done = bar(job.moved_pages as f64 / job.total_pages.max(1) as f64);
                vec![job.id.to_string(), job.state.to_string(), done, job.action()]
            })),
        },
        Section {
            header: &["PLAN", "STATE", "PREDICTED", "MEASURED", "SUMMARY"],
            none: "No plans yet.",
            // Only the newest were read, so how many there are is not known.
            total: 0,
            rows: Box::new(plans.iter().map(|plan| {
                let (predicted, measured) = (plan.predicted.summary(), plan.measured_briefly());
                let (id, state) = (plan.id.to_string(), plan.state.to_string());
                vec![id, state, predicted, measured, plan.summary.clone()]
            })),
        },
    ]
}

impl Section<'_> {
    fn lines(self, rows: usize) -> Vec<Line> {
        let mut lines = vec![Style::Plain.line("")];
        if self.rows.len() == 0 {
            lines.push(Style::Plain.line(self.none));
            return lines;
        }
        let mut header = self.header.to_vec();
        let first = format!("{} ({rows}/{})", header[0], self.total);
        if rows < self.total {
            header[0] = &first;
        }
        // A line break in a cell would become a row of its own.
        let clean = |row: Vec<String>| row.iter().map(|cell| clip(cell, usize::MAX)).collect();
        let text = table(&header, self.rows.take(rows).map(clean));
        let styles = [Style::Title].into_iter().chain(std::iter::repeat(Style::Plain));
        lines.extend(styles.zip(text.lines()).map(|(style, text)| style.line(text)));
        lines
    }
}

/// Shares out `room` a row at a time, so that a long table cannot crowd out a short one.
fn share_out<const N: usize>(wanted: [usize; N], room: Option<usize>) -> [usize; N] {
    let Some(room) = room else { return wanted.map(|rows| rows.min(UNLIMITED_ROWS)) };
    let turns = (0..room).flat_map(|round| (0..N).filter(move |&at| wanted[at] > round));
    let mut shares = [0; N];
    turns.take(room).for_each(|at| shares[at] += 1);
    shares
}

fn busy(drive: &Drive) -> f64 {
    drive.utilization().unwrap_or(0.0)
}

fn drive_row(drive: &Drive) -> Vec<String> {
    let troubles = [
        (!drive.online).then_some("offline"),
        drive.failing.as_ref().map(|_| "failing"),
        drive.saturated.then_some("saturated"),
        drive.drain.as_ref().map(Drain::condition),
        drive.emulation.as_ref().map(|_| "emulated"),
        drive.volatile.then_some("volatile"),
    ];
    let state = troubles.into_iter().flatten().collect::<Vec<_>>().join(",");
    let full = percent(drive.used_slots.unwrap_or(0) as f64 / drive.total_slots.max(1) as f64);
    let [requests, response] = load_cells(drive.load);
    let figures = [bar(busy(drive)), requests, response, format!("{full:>4}")];
    let figures = figures.map(|figure| if drive.online { figure } else { String::new() });
    let names = [&drive.name, &drive.tier].map(|name| clip(name, MAX_NAME_CHARACTERS));
    let state = if state.is_empty() { "online".to_owned() } else { state };
    names.into_iter().chain(figures).chain([state]).collect()
}

fn volume_row(volume: &Volume) -> Vec<String> {
    let mut by_tier = std::collections::BTreeMap::<_, u64>::new();
    for on in &volume.allocation {
        *by_tier.entry(&on.tier).or_default() += on.pages;
    }
    let tiers: Vec<_> = by_tier.iter().map(|(tier, pages)| format!("{pages} {tier}")).collect();
    let (name, [requests, response]) =
        (clip(&volume.name, MAX_NAME_CHARACTERS), load_cells(volume.load));
    let written = volume.allocated();
    let state = match volume.health {
        VolumeHealth::Degraded | VolumeHealth::Unavailable => volume.health.to_string(),
        VolumeHealth::Healthy | VolumeHealth::Unknown => volume.state.to_string(),
    };
    let rebuilding = volume.replicas.iter().find(|replica| replica.is_rebuilding());
    let replicas = match rebuilding {
        Some(replica) => format!("{} {}", volume.replica_ratio(), replica.condition()),
        None => volume.replica_ratio(),
    };
    vec![name, state, replicas, requests, response, written, tiers.join(", ")]
}

fn load_cells(load: Load) -> [String; 2] {
    [format!("{:>5}", load.iops()), format!("{:>8}", load.response())]
}

fn bar(fraction: f64) -> String {
    format!("{} {:>4}", gauge(fraction), percent(fraction))
}

/// At most `most` characters of `text`, without any that would steer the terminal.
fn clip(text: &str, most: usize) -> String {
    let reorders = |c: char| matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let spaced = text.chars().map(|c| if c.is_whitespace() { ' ' } else { c });
    let mut kept: Vec<char> = spaced.filter(|&c| !c.is_control() && !reorders(c)).collect();
    if kept.len() > most {
        kept.truncate(most.saturating_sub(1));
        kept.push('…');
    }
    kept.into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_tables_are_whole_and_long_ones_share_the_rest() {
        assert_eq!(share_out([1000, 50_000, 2, 0], Some(11)), [5, 4, 2, 0]);
        assert_eq!(share_out([1, 2], Some(50)), [1, 2]);
        assert_eq!(share_out([1, 2], Some(0)), [0, 0]);
        assert_eq!(share_out([1, 1000], None), [1, UNLIMITED_ROWS]);
    }

    #[test]
    fn text_loses_control_characters_and_is_cut_between_characters() {
        assert_eq!(clip("a\x1b[2J\u{9b}b\nc\u{202e}\x07", 80), "a[2Jb c");
        assert_eq!([4, 3, 1].map(|most| clip("größ", most)), ["größ", "gr…", "…"]);
    }
}
