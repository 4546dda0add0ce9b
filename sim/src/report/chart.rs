//! Line charts as inline SVG.

use super::text;

/// A chart's size, in the units of its view box.
#[derive(Debug, Clone, Copy)]
pub(super) struct Frame {
    pub width: f64,
    pub height: f64,
}

pub(super) const FULL: Frame = Frame { width: 1_000.0, height: 360.0 };
pub(super) const HALF: Frame = Frame { width: 496.0, height: 220.0 };

const LEFT: f64 = 72.0;
const RIGHT: f64 = 12.0;
const TOP: f64 = 30.0;
const BOTTOM: f64 = 42.0;
/// Responses below this are drawn at it, since a logarithmic axis has no zero.
const LEAST_MS: f64 = 1e-3;

pub(super) struct Line {
    pub name: &'static str,
    pub colour: &'static str,
    pub points: Vec<(f64, f64)>,
    /// Whether each point gets a dot.
    pub is_marked: bool,
}

/// A range of values, and the labels along it. Its text is already escaped.
pub(super) struct Axis {
    pub title: String,
    pub least: f64,
    pub most: f64,
    pub ticks: Vec<(f64, String)>,
}

impl Axis {
    /// Seconds from the start of the trace.
    pub fn time(seconds: f64) -> Self {
        let most = seconds.max(1e-3);
        let (name, unit) = text::time_unit(most);
        let decade = 10f64.powf((most / unit / 8.0).log10().floor());
        let steps = [1.0, 2.0, 5.0].map(|times| times * decade);
        let step =
            steps.into_iter().find(|step| most / unit / step <= 8.0).unwrap_or(10.0 * decade);
        let ticks = (0..=(most / unit / step) as u32).map(|nth| {
            let value = f64::from(nth) * step;
            (value * unit, ((value * 1e3).round() / 1e3).to_string())
        });
        Self { title: format!("Time ({name})"), least: 0.0, most, ticks: ticks.collect() }
    }

    /// The whole decades that hold the lines' responses. Its values are their logarithms.
    pub fn response(lines: &[Line]) -> Self {
        let logs = || lines.iter().flat_map(|line| &line.points).map(|(_, ms)| log(*ms));
        let least = logs().reduce(f64::min).unwrap_or(0.0).floor();
        let most = logs().fold(least + 1.0, f64::max).ceil();
        let ticks = (least as i32..=most as i32).map(|power| {
            let label = match power {
                ..3 => format!("{} ms", 10f64.powi(power)),
                _ => format!("{} s", 10f64.powi(power - 3)),
            };
            (f64::from(power), label)
        });
        Self { title: "Mean response".into(), least, most, ticks: ticks.collect() }
    }

    /// Evenly spaced places, numbered from 0.
    pub fn steps(title: String, labels: &[String]) -> Self {
        let ticks = (0..).map(f64::from).zip(labels.iter().cloned()).collect();
        Self { title, least: -0.4, most: labels.len() as f64 - 0.6, ticks }
    }

    fn share(&self, value: f64) -> f64 {
        (value - self.least) / (self.most - self.least)
    }
}

fn log(ms: f64) -> f64 {
    ms.max(LEAST_MS).log10()
}

impl Frame {
    pub fn x(self, axis: &Axis, value: f64) -> f64 {
        LEFT + axis.share(value) * (self.width - LEFT - RIGHT)
    }

    pub fn y(self, axis: &Axis, value: f64) -> f64 {
        self.height - BOTTOM - axis.share(value) * (self.height - TOP - BOTTOM)
    }

    /// A chart with its axes, a key of labelled colours after `caption`, and `body` on its grid.
    pub fn svg(
        self,
        [x, y]: [&Axis; 2],
        caption: &str,
        key: &[(&str, String)],
        body: &str,
    ) -> String {
        let Self { width, height } = self;
        let (right, base) = (width - RIGHT, height - BOTTOM);
        let mut svg = format!(
            "<svg viewBox=\"0 0 {width} {height}\" role=\"img\" aria-label=\"{} against {}\">\n",
            y.title, x.title
        );
        for (value, label) in &y.ticks {
            let at = self.y(y, *value);
            svg += &format!(
                "<path d=\"M{LEFT} {at:.1}H{right}\" stroke=\"#e5e7eb\"/>\
                 <text x=\"{}\" y=\"{:.1}\" text-anchor=\"end\">{label}</text>\n",
                LEFT - 6.0,
                at + 4.0,
            );
        }
        for (value, label) in &x.ticks {
            let at = self.x(x, *value);
            svg += &format!(
                "<path d=\"M{at:.1} {base}v4\" stroke=\"#9ca3af\"/>\
                 <text x=\"{at:.1}\" y=\"{}\" text-anchor=\"middle\">{label}</text>\n",
                base + 17.0,
            );
        }
        svg += &format!(
            "<text x=\"{}\" y=\"{}\" text-anchor=\"middle\">{}</text>\
             <text transform=\"translate(12 {}) rotate(-90)\" text-anchor=\"middle\">{}</text>\
             <text x=\"{LEFT}\" y=\"18\">{caption}</text>\n",
            (LEFT + right) / 2.0,
            height - 6.0,
            x.title,
            (TOP + base) / 2.0,
            y.title,
        );
        // SVG does not lay text out, so widths are estimated from lengths.
        let mut at = LEFT + 7.0 * caption.len() as f64;
        for (colour, label) in key {
            svg += &format!(
                "<rect x=\"{at}\" y=\"8\" width=\"12\" height=\"12\" fill=\"{colour}\"/>\
                 <text x=\"{}\" y=\"18\">{label}</text>\n",
                at + 16.0,
            );
            at += 32.0 + 7.0 * label.len() as f64;
        }
        svg + body + "</svg>\n"
    }
}

/// Draws lines of responses, later ones on top.
pub(super) fn draw(frame: Frame, x: &Axis, y: &Axis, lines: &[&Line]) -> String {
    let mut body = String::new();
    for Line { colour, points, is_marked, .. } in lines {
        let places = || points.iter().map(|&(at, ms)| (frame.x(x, at), frame.y(y, log(ms))));
        let path: String = places().map(|(x, y)| format!("{x:.1},{y:.1} ")).collect();
        body += &format!(
            "<polyline points=\"{path}\" fill=\"none\" stroke=\"{colour}\" stroke-width=\"1.6\" stroke-linejoin=\"round\"/>\n"
        );
        // A few far-apart points would pass for a steady line.
        if *is_marked || points.len() < 40 {
            body.extend(places().map(|(x, y)| {
                format!("<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"3\" fill=\"{colour}\"/>")
            }));
        }
    }
    let key: Vec<_> = lines.iter().rev().map(|line| (line.colour, line.name.to_owned())).collect();
    frame.svg([x, y], "", &key, &body)
}
