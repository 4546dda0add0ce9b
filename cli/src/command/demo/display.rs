//! Shows the demo as it runs: a story that scrolls, and on a terminal a live panel below it.
//! Anywhere else the panel's figures are a plain line every few seconds.

use std::io::{self, IsTerminal};
use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::moves::{Event, Moves};
use super::scenario::{DRIVES, Phase, Schedule};
use crate::output::{
    Format, gauge, level, milliseconds, or_unknown, percent, print_line, remark, table,
};
use crate::view::drive::Drive;
use crate::view::status::Status;

/// The story is wrapped to fit the narrowest usual terminal.
const WIDTH: usize = 79;
const PLAIN_LINE_INTERVAL: Duration = Duration::from_secs(3);
/// How many seconds the present response is averaged over.
const RECENT_SECONDS: usize = 3;

const BOLD: &str = "\x1b[1m";
const DIM: &str = "\x1b[2m";
const RESET: &str = "\x1b[0m";

/// The demo at one moment.
pub struct Frame<'a> {
    pub schedule: Schedule,
    pub elapsed: Duration,
    /// The mean response in each of the latest seconds, oldest first.
    pub history_ms: Vec<f64>,
    pub before_ms: f64,
    pub status: &'a Status,
    pub moves: &'a Moves,
}

/// Standard output, or standard error when JSON has the former to itself.
pub struct Display {
    format: Format,
    panel: Option<ProgressBar>,
    next_plain_line: Duration,
}

impl Display {
    pub fn new(format: Format) -> Result<Self> {
        let (is_terminal, target) = match format {
            Format::Text => (io::stdout().is_terminal(), ProgressDrawTarget::stdout()),
            Format::Json => (io::stderr().is_terminal(), ProgressDrawTarget::stderr()),
        };
        let style = ProgressStyle::with_template("{msg}")?;
        let panel = (is_terminal && !target.is_hidden())
            .then(|| ProgressBar::with_draw_target(None, target).with_style(style));
        Ok(Self { format, panel, next_plain_line: PLAIN_LINE_INTERVAL })
    }

    /// Adds lines to the story as they are.
    pub fn print(&self, text: &str) {
        let print = || match self.format {
            // Losing the story is no reason to stop. Printing the result reports the failure.
            Format::Text => drop(print_line(text)),
            Format::Json => remark(text),
        };
        match &self.panel {
            Some(panel) => panel.suspend(print),
            None => print(),
        }
    }

    /// Adds a paragraph to the story.
    pub fn say(&self, text: &str) {
        self.print(&wrap("", text));
    }

    /// Adds something that has happened at `elapsed` to the story.
    pub fn tell(&self, elapsed: Duration, text: &str) {
        self.print(&wrap(&stamp(elapsed), text));
    }

    /// Tells of a move.
    pub fn tell_event(&self, elapsed: Duration, event: &Event) {
        match event {
            Event::Began(step) => {
                let indent = " ".repeat(stamp(elapsed).len());
                let action = wrap(&stamp(elapsed), &format!("{}.", capitalized(&step.action())));
                let effect =
                    format!("{indent}Predicted mean response: {}", step.predicted.summary());
                let why = wrap(&indent, &format!("Why: {}", step.reason));
                self.print(&format!(
                    "{}\n{effect}\n{}",
                    self.styled(BOLD, &action),
                    self.styled(DIM, &why)
                ));
            }
            Event::Abandoned(job) => {
                let detail = job.detail.as_deref().unwrap_or("no reason given");
                self.tell(
                    elapsed,
                    &format!("The job to {} ended ({}): {detail}", job.action(), job.state),
                );
            }
        }
    }

    fn styled(&self, style: &str, text: &str) -> String {
        if self.panel.is_some() && std::env::var_os("NO_COLOR").is_none() {
            format!("{style}{text}{RESET}")
        } else {
            text.to_owned()
        }
    }

    /// Shows the figures of a moment.
    pub fn show(&mut self, frame: &Frame) {
        if let Some(panel) = &self.panel {
            panel.set_message(frame.panel());
        } else if frame.elapsed >= self.next_plain_line {
            self.next_plain_line += PLAIN_LINE_INTERVAL;
            self.print(&frame.plain_line());
        }
    }

    /// Ends the live panel, and leaves its last frame in the story.
    pub fn freeze(&mut self, frame: &Frame) {
        let last = if self.panel.is_some() {
            frame.panel()
        } else {
            format!("\n{}", drive_table(frame.status))
        };
        self.clear();
        self.print(&format!("{last}\n"));
    }

    /// Takes the live panel off the screen for good.
    pub fn clear(&mut self) {
        if let Some(panel) = self.panel.take() {
            panel.finish_and_clear();
        }
    }
}

impl Frame<'_> {
    fn recent_response(&self) -> String {
        match &self.history_ms[self.history_ms.len().saturating_sub(RECENT_SECONDS)..] {
            [] => "-".to_owned(),
            recent => milliseconds(recent.iter().sum::<f64>() / recent.len() as f64),
        }
    }

    fn panel(&self) -> String {
        let phase = self.schedule.phase(self.elapsed);
        let activity = match phase {
            Phase::Before => "measuring \"before\", planner paused",
            Phase::Moving => "planner running",
            Phase::After => "measuring \"after\", planner running",
        };
        let before = match phase {
            Phase::Before => String::new(),
            _ => format!(", {} before", milliseconds(self.before_ms)),
        };
        let (now, end) =
            (self.elapsed.min(self.schedule.duration).as_secs(), self.schedule.duration.as_secs());
        let title = format!("── {now}s of {end}s: {activity} ");
        let mut lines = vec![
            format!("\n{title:─<WIDTH$}"),
            format!("Mean response: {} now{before}", self.recent_response()),
            format!("Each second:   {}\n", sparkline(&self.history_ms)),
            drive_table(self.status),
        ];
        for job in self.moves.running() {
            let done = job.moved_pages as f64 / job.total_pages.max(1) as f64;
            lines.push(format!("{} {}", gauge(done), job.action()));
        }
        lines.join("\n")
    }

    fn plain_line(&self) -> String {
        let load = |drive: &Drive| {
            format!("{} {}", drive.name, or_unknown(drive.host_utilization, percent))
        };
        let drives: Vec<_> = self.status.drives.iter().map(load).collect();
        format!(
            "{}Response {}; busy: {}",
            stamp(self.elapsed),
            self.recent_response(),
            drives.join(", ")
        )
    }
}

/// Each drive's load and what it holds.
fn drive_table(status: &Status) -> String {
    let row = |drive: &Drive| {
        let kind = DRIVES.iter().find(|ours| ours.full_name() == drive.name);
        let homes = status.volumes.iter().filter(|volume| volume.home.contains(&drive.name));
        let holds = match homes.map(|volume| volume.name.as_str()).collect::<Vec<_>>().join(", ") {
            homes if !homes.is_empty() => homes,
            _ if drive.used_slots == Some(0) => "nothing".to_owned(),
            _ => or_unknown(drive.used_slots, |slots| crate::output::count(slots, "hot page")),
        };
        vec![
            drive.name.clone(),
            kind.map_or("", |kind| kind.description).to_owned(),
            or_unknown(drive.host_utilization, |busy| {
                format!("{} {:>4}", gauge(busy), percent(busy))
            }),
            format!("{:>5}", drive.load.iops()),
            format!("{:>8}", drive.load.response()),
            holds,
        ]
    };
    table(
        &["DRIVE", "EMULATES", "BUSY", "REQ/S", "RESPONSE", "HOLDS"],
        status.drives.iter().map(row),
    )
}

fn stamp(elapsed: Duration) -> String {
    format!("{:>3}s  ", elapsed.as_secs())
}

fn sparkline(values: &[f64]) -> String {
    let top = values.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    values.iter().map(|value| level(value / top)).collect()
}

fn capitalized(text: &str) -> String {
    let mut letters = text.chars();
    letters.next().map(|first| first.to_ascii_uppercase()).into_iter().chain(letters).collect()
}

/// `text` after `prefix`, in lines that are indented to match it.
fn wrap(prefix: &str, text: &str) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        match lines.last_mut() {
            Some(line) if prefix.len() + line.len() + 1 + word.len() <= WIDTH => {
                line.push(' ');
                line.push_str(word);
            }
            _ => lines.push(word.to_owned()),
        }
    }
    format!("{prefix}{}", lines.join(&format!("\n{}", " ".repeat(prefix.len()))))
}
