//! What commands print: results on standard output, and remarks on standard error.
//!
//! A reader that has gone away, as `head` does, is not an error.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

use anyhow::{Context, Result};
use comfy_table::{Table, presets};
use serde::Serialize;

/// What stands in place of a figure that nobody has reported.
pub const UNKNOWN: &str = "unknown";

/// A command's result. Its serde form is what `--json` prints.
pub trait View: Serialize {
    /// The result for people, without a final line end.
    fn text(&self) -> String;
}

/// One of many results, which people read as a row of a table.
pub trait Row: Serialize {
    /// What to say in place of an empty table.
    const NONE: &str;
    /// The titles of the columns.
    const HEADER: &[&str];

    /// One cell for each title.
    fn cells(&self) -> Vec<String>;

    /// What is too long for a cell and too important to leave out. It goes under the table.
    fn note(&self) -> Option<String> {
        None
    }
}

impl<R: Row> View for Vec<R> {
    fn text(&self) -> String {
        if self.is_empty() {
            return R::NONE.to_owned();
        }
        let table = table(R::HEADER, self.iter().map(Row::cells));
        [table].into_iter().chain(self.iter().filter_map(Row::note)).collect::<Vec<_>>().join("\n")
    }
}

/// Who reads standard output.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Text,
    Json,
}

impl Format {
    /// Prints a result.
    pub fn print(self, view: &impl View) -> Result<()> {
        self.confirm(view, view.text())
    }

    /// Prints the result of a change: `text` for people, and what was changed as JSON.
    pub fn confirm(self, changed: &impl Serialize, text: String) -> Result<()> {
        match self {
            Self::Text => print_line(text),
            Self::Json => print_line(serde_json::to_string_pretty(changed)?),
        }
    }
}

/// Writes a line to standard output.
pub fn print_line(line: impl Display) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match writeln!(stdout, "{line}").and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

/// Writes a line to standard error. If that fails, there is nowhere left to say so.
pub fn remark(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// Aligned columns without borders, so that `grep` and `awk` work on them.
pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    if !header.is_empty() {
        table.set_header(header);
    }
    table.add_rows(rows);
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

/// Labels with their values, one pair a line. Empty values are left out.
pub fn fields<'a>(pairs: impl IntoIterator<Item = (&'a str, String)>) -> String {
    let pairs = pairs.into_iter().filter(|(_, value)| !value.is_empty());
    table(&[], pairs.map(|(label, value)| vec![format!("{label}:"), value]))
}

/// A response time with as many decimals as are worth reading.
pub fn milliseconds(ms: f64) -> String {
    if ms > 0.0 && ms < 0.005 {
        return "<0.01 ms".to_owned();
    }
    let decimals = if ms < 1.0 { 2 } else { usize::from(ms < 100.0) };
    format!("{ms:.decimals$} ms")
}

/// A mean response by the model, which gives zero where there are no requests to take a mean of.
pub fn predicted_response(ms: f64) -> String {
    if ms == 0.0 { "idle".to_owned() } else { milliseconds(ms) }
}

/// A figure as `show` writes it, or [`UNKNOWN`].
pub fn or_unknown<T, Text: Display>(figure: Option<T>, show: impl FnOnce(T) -> Text) -> String {
    figure.map_or_else(|| UNKNOWN.to_owned(), |figure| show(figure).to_string())
}

/// A fraction as a whole percentage.
pub fn percent(fraction: f64) -> String {
    format!("{:.0}%", fraction * 100.0)
}

/// A number of things, such as `1 page` or `3 pages`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A fraction as a bar of ten cells.
pub fn gauge(fraction: f64) -> String {
    let full = (fraction.clamp(0.0, 1.0) * 10.0).round() as usize;
    "█".repeat(full) + &"░".repeat(10 - full)
}

/// A fraction as one cell of a sparkline.
pub fn level(fraction: f64) -> char {
    const LEVELS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    LEVELS[((fraction * LEVELS.len() as f64) as usize).min(LEVELS.len() - 1)]
}
