//! One HTML page that tells an operator what the runs showed. It needs no script and loads
//! nothing, and all text from outside is escaped.

mod chart;
mod heat_map;
pub(crate) mod text;

use ballast_model::units::Bytes;

use self::chart::{Axis, Line, swatch};
use self::text::{escaped, milliseconds};
use crate::outcome::MOMENTS;
use crate::sizing::{Recommendation, SizeRuns};
use crate::{Method, Outcome, Recording, Setup, SimError};

const STYLE: &str = include_str!("style.css");
/// The heights of the charts, in pixels.
const TIMELINE_HEIGHT: u32 = 150;
const SIZES_HEIGHT: u32 = 280;

/// What goes on the page.
#[derive(Debug, Clone, Copy)]
pub struct Report<'a> {
    /// The trace's name.
    pub title: &'a str,
    /// What the reader must know of how the trace was read, and of an overload.
    pub warnings: &'a [String],
    /// The trace.
    pub recording: &'a Recording,
    /// The cluster.
    pub setup: &'a Setup,
    /// Each method's outcome on that cluster.
    pub outcomes: &'a [(Method, Outcome)],
    /// The outcomes with other sizes of the fastest tier, smallest first. The first is size zero.
    pub sizes: &'a [SizeRuns],
}

fn colour(method: Method) -> &'static str {
    match method {
        Method::None => "#6b7280",
        Method::AddressFcfs => "#b9a100",
        Method::Cycle => "#d55e00",
        Method::Watermark => "#cc79a7",
        Method::Cache => "#009e73",
        Method::Oracle => "#56b4e9",
        Method::Adaptive => "#0038a8",
    }
}

fn meaning(method: Method) -> &'static str {
    match method {
        Method::None => "No page moves.",
        Method::AddressFcfs => {
            "As cycle, in address order and with copies queued among requests. For comparison only."
        }
        Method::Cycle => "Counts requests for a cycle, then moves the hottest pages.",
        Method::Watermark => "Moves pages off drives that are over 70% busy.",
        Method::Cache => "A 4 KiB write-back cache. For comparison only: Ballast has none.",
        Method::Oracle => {
            "The busiest pages, known in advance and placed for free. For comparison only."
        }
        Method::Adaptive => "Ballast's default. Moves a page when the move is expected to pay.",
    }
}

/// A cell with a run's response, which is marked if the run was overloaded.
fn response_cell(outcome: &Outcome, ms: f64) -> String {
    match outcome.is_overloaded {
        true => format!("<td class=\"overloaded\">{}*</td>", milliseconds(ms)),
        false => format!("<td>{}</td>", milliseconds(ms)),
    }
}

/// A table of some runs that scrolls if it must, and the note that explains its marks.
fn table_of<'a>(
    class: &str,
    rows: &str,
    mut runs: impl Iterator<Item = &'a (Method, Outcome)>,
) -> String {
    let note = match runs.any(|(_, outcome)| outcome.is_overloaded) {
        true => "<p class=\"overloaded\">* Overloaded: the drives fell behind the trace.</p>",
        false => "",
    };
    format!("<div class=\"table\"><table class=\"{class}\">{rows}</table></div>{note}")
}

impl Report<'_> {
    /// The page.
    pub fn html(&self) -> Result<String, SimError> {
        let (title, recording) = (escaped(self.title), self.recording);
        let warnings: String = self
            .warnings
            .iter()
            .map(|text| format!("<p class=\"warning\">{}</p>", escaped(text)))
            .collect();
        Ok(format!(
            "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\
             <title>Ballast simulation: {title}</title><style>{STYLE}</style></head><body>\n\
             <h1>Simulated tiering for {title}</h1>\n\
             <p>{requests} requests over {duration} touch {touched}, in pages of {page}. Drives: {drives}. \
             Every figure is a prediction from drive models, and none is a measurement.</p>\n\
             {warnings}{verdict}\n<h2>Policies{size}</h2>\n{table}\n\
             <h2>Response over time</h2>\n\
             <p>The mean response of the requests that arrived in each span of {span}. \
             Each line of the grid is ten times the one below. Busy spans weigh most in the means above. \
             Where a policy does no better than <i>none</i>, its line hides the grey one.</p>\n\
             {timeline}\n<h2>Where and when the load falls</h2>\n\
             <p>The touched pages in address order, with the gaps between them left out. A lasting horizontal band suits tiering. \
             A vertical stripe is a burst, and a diagonal is a scan.</p>\n{heat}\n{sizes}\n</body></html>\n",
            requests = text::grouped(recording.requests()),
            duration = text::duration(recording.duration().as_secs_f64()),
            touched = Bytes(recording.touched_bytes()),
            page = recording.page_size(),
            drives = escaped(&self.setup.describe(recording)),
            verdict = self.verdict().unwrap_or_default(),
            size = (self.setup.fastest_bytes(recording)).map_or(String::new(), |bytes| format!(
                " with {} of {}",
                Bytes(bytes),
                self.fastest_tier()
            )),
            span = text::duration(recording.duration().as_secs_f64() / MOMENTS as f64),
            table = self.table(),
            timeline = self.timeline(),
            heat = heat_map::draw(recording)?,
            sizes = self.sizes(),
        ))
    }

    fn fastest_tier(&self) -> String {
        escaped(self.setup.tiers().first().unwrap_or(&""))
    }

    fn verdict(&self) -> Option<String> {
        let bold = |figure| format!("<b>{figure}</b>");
        let text = Recommendation::of(self.sizes)?.text(&self.fastest_tier(), bold);
        Some(format!("<p class=\"verdict\">{text}</p>"))
    }

    fn table(&self) -> String {
        let mut rows = "<tr><th>Policy</th><td>Mean response</td><td>99th percentile</td>\
                        <td>Served by fast drives</td><td>Data moved</td><td class=\"prose\"></td></tr>\n"
            .to_owned();
        for (method, outcome) in self.outcomes {
            rows += &format!(
                "<tr><th>{}</th>{}{}<td>{:.0}%</td><td>{}</td><td class=\"prose\">{}</td></tr>\n",
                swatch(colour(*method), method.name()),
                response_cell(outcome, outcome.mean_ms),
                response_cell(outcome, outcome.p99_ms),
                100.0 * outcome.fast_hit_ratio,
                Bytes(outcome.moved_bytes),
                meaning(*method),
            );
        }
        table_of("policies", &rows, self.outcomes.iter())
    }

    /// A small chart for each method, since seven lines in one would hide each other.
    fn timeline(&self) -> String {
        let seconds = self.recording.duration().as_secs_f64();
        let line = |(method, outcome): &(Method, Outcome)| {
            let span_seconds = seconds / outcome.timeline.len() as f64;
            let points = outcome.timeline.iter().zip(0..).filter_map(|(moment, at)| {
                Some(((f64::from(at) + 0.5) * span_seconds, moment.mean_ms()?))
            });
            Line {
                name: method.name(),
                colour: colour(*method),
                points: points.collect(),
                is_marked: false,
            }
        };
        let lines: Vec<Line> = self.outcomes.iter().rev().map(line).collect();
        let (baseline, others): (Vec<&Line>, Vec<&Line>) =
            lines.iter().partition(|line| line.name == Method::None.name() && lines.len() > 1);
        let (x, y) = (Axis::time(seconds), Axis::response(&lines));
        let charts = others.iter().map(|&line| {
            let shown: Vec<&Line> = baseline.iter().copied().chain([line]).collect();
            chart::draw(TIMELINE_HEIGHT, &x, &y, &shown)
        });
        format!("<div class=\"grid\">{}</div>", charts.collect::<String>())
    }

    fn sizes(&self) -> String {
        let Some(first) = self.sizes.first() else { return String::new() };
        let methods = || first.outcomes.iter().map(|(method, _)| *method);
        let line = |method: Method| {
            let points = self.sizes.iter().zip(0..);
            let points = points
                .filter_map(|(size, at)| Some((f64::from(at), size.outcome(method)?.mean_ms)));
            Line {
                name: method.name(),
                colour: colour(method),
                points: points.collect(),
                is_marked: true,
            }
        };
        let lines: Vec<Line> = methods().map(line).collect();
        let shares = Vec::from_iter(self.sizes.iter().map(|size| {
            format!("{:.0}", 100.0 * size.bytes as f64 / self.recording.touched_bytes() as f64)
        }));
        let names: String = methods().map(|method| format!("<td>{method}</td>")).collect();
        let mut rows = format!("<tr><th>Size</th>{names}</tr>\n");
        for (size, share) in self.sizes.iter().zip(&shares) {
            let cells = size.outcomes.iter().map(|(_, run)| response_cell(run, run.mean_ms));
            let size = Bytes(size.bytes).to_string().replace(' ', "&nbsp;");
            rows += &format!("<tr><th>{size} ({share}%)</th>{}</tr>\n", String::from_iter(cells));
        }
        let tier = self.fastest_tier();
        let x = Axis::steps(format!("Size of {tier} (% of the touched data)"), &shares);
        format!(
            "<h2>Response against the size of {tier}</h2>\n\
             <p>The mean response of the whole trace, run again with each size.</p>\n{}\n{}",
            chart::draw(SIZES_HEIGHT, &x, &Axis::response(&lines), &Vec::from_iter(&lines)),
            table_of("sizes", &rows, self.sizes.iter().flat_map(|size| &size.outcomes)),
        )
    }
}
