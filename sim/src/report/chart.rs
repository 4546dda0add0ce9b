//! Line charts. The lines are inline SVG, which stretches to the page's width. Every label is HTML
//! beside it, and so keeps its size on a phone.

use super::text;

/// The width and the height of every chart's view box.
pub(super) const SIDE: f64 = 1_000.0;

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

    /// Where a value lies in the view box, from the left.
    pub fn across(&self, value: f64) -> f64 {
        SIDE * (value - self.least) / (self.most - self.least)
    }

    /// Where a value lies in the view box, from the top.
    pub fn down(&self, value: f64) -> f64 {
        SIDE - self.across(value)
    }
}

fn log(ms: f64) -> f64 {
    ms.max(LEAST_MS).log10()
}

/// A square of colour, and its label.
pub(super) fn swatch(colour: &str, label: &str) -> String {
    format!("<span class=\"swatch\" style=\"background:{colour}\"></span>{label}")
}

/// A chart that is `height` pixels high, with its axes, the items of its `key`, and `body` on its
/// grid.
pub(super) fn figure(height: u32, [x, y]: [&Axis; 2], key: &[String], body: &str) -> String {
    let (mut grid, mut labels) = (String::new(), String::new());
    for (value, label) in &y.ticks {
        let at = y.down(*value);
        grid += &format!("M0 {at:.1}H{SIDE}");
        labels +=
            &format!("<span class=\"y\" style=\"top:{:.1}%\">{label}</span>", 100.0 * at / SIDE);
    }
    for (value, label) in &x.ticks {
        let at = x.across(*value);
        grid += &format!("M{at:.1} 0V{SIDE}");
        labels +=
            &format!("<span class=\"x\" style=\"left:{:.1}%\">{label}</span>", 100.0 * at / SIDE);
    }
    let key: String = key.iter().map(|item| format!("<span>{item}</span>")).collect();
    let (x, y) = (&x.title, &y.title);
    format!(
        "<figure><figcaption><b>{y}</b>{key}</figcaption>\n\
         <div class=\"plot\" style=\"height:{height}px\">\
         <svg viewBox=\"0 0 {SIDE} {SIDE}\" preserveAspectRatio=\"none\" role=\"img\" aria-label=\"{y} against {x}\">\n\
         <path d=\"{grid}\" stroke=\"#e5e7eb\"/>\n{body}</svg>\n{labels}</div>\n\
         <div class=\"axis\">{x}</div></figure>\n"
    )
}

/// Draws lines of responses, later ones on top.
pub(super) fn draw(height: u32, x: &Axis, y: &Axis, lines: &[&Line]) -> String {
    let mut body = String::new();
    for Line { colour, points, is_marked, .. } in lines {
        let places = || points.iter().map(|&(at, ms)| (x.across(at), y.down(log(ms))));
        let path: String = places().map(|(x, y)| format!("{x:.1},{y:.1} ")).collect();
        body += &format!(
            "<polyline points=\"{path}\" fill=\"none\" stroke=\"{colour}\" stroke-width=\"1.6\" stroke-linejoin=\"round\"/>\n"
        );
        // A few far-apart points would pass for a steady line.
        if *is_marked || points.len() < 40 {
            // The round end of a stroke stays round when the chart stretches, and a circle does not.
            let dots: String = places().map(|(x, y)| format!("M{x:.1} {y:.1}h.01")).collect();
            body += &format!(
                "<path d=\"{dots}\" stroke=\"{colour}\" stroke-width=\"6\" stroke-linecap=\"round\"/>\n"
            );
        }
    }
    let key: Vec<_> = lines.iter().rev().map(|line| swatch(line.colour, line.name)).collect();
    figure(height, [x, y], &key, &body)
}
