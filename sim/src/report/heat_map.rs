//! The requests of a recording by page and time.

use ballast_model::units::Bytes;

use super::chart::{Axis, SIDE, figure, swatch};
use super::text;
use crate::outcome::MOMENTS;
use crate::{Recording, SimError};

/// In pixels.
const HEIGHT: u32 = 368;
const MAX_ROWS: usize = 92;
/// From the fewest requests to the most.
const SHADES: [&str; 6] = ["#fde9b8", "#fdc470", "#f98e3c", "#e04a28", "#a31237", "#450a3c"];

pub(super) fn draw(recording: &Recording) -> Result<String, SimError> {
    let pages = recording.pages.len();
    let rows = pages.min(MAX_ROWS);
    let mut row_of = vec![0u8; pages];
    for (rank, page) in recording.by_address().into_iter().enumerate() {
        row_of[page as usize] = (rank * rows / pages) as u8;
    }
    let (mut counts, mut pieces) = (vec![[0u64; MOMENTS]; rows], recording.pieces());
    while let Some(piece) = pieces.read()? {
        let row = &mut counts[usize::from(row_of[piece.page as usize])];
        row[recording.span_of(piece.time_nanos, MOMENTS)] += 1;
    }

    // Each shade starts at a whole multiple of the one before, and the last holds the peak.
    let peak = counts.iter().flatten().copied().max().unwrap_or(1);
    let ratio = ((peak as f64).powf(1.0 / SHADES.len() as f64).ceil() as u64).max(2);
    let x = Axis::time(recording.duration().as_secs_f64());
    let ticks = (0..=4).map(|quarter| {
        let bytes = Bytes(recording.touched_bytes() / 4 * quarter);
        (rows as f64 * quarter as f64 / 4.0, bytes.to_string())
    });
    let y = Axis {
        title: "Touched data".into(),
        least: 0.0,
        most: rows as f64,
        ticks: ticks.collect(),
    };
    let span = x.most / MOMENTS as f64;
    let (width, height) = (SIDE / MOMENTS as f64, SIDE / rows as f64);
    let mut paths = SHADES.map(|_| String::new());
    for (row, counts) in counts.iter().enumerate() {
        for (column, count) in counts.iter().enumerate().filter(|(_, count)| **count > 0) {
            let (left, top) = (x.across(column as f64 * span), y.down(row as f64 + 1.0));
            paths[(count.ilog(ratio) as usize).min(SHADES.len() - 1)] +=
                &format!("M{left:.1} {top:.1}h{width:.2}v{height:.2}h-{width:.2}z");
        }
    }
    let body = SHADES.iter().zip(paths).map(|(shade, path)| {
        format!("<path fill=\"{shade}\" shape-rendering=\"crispEdges\" d=\"{path}\"/>\n")
    });
    let mut key = vec!["Requests in a cell:".to_owned()];
    for (shade, power) in SHADES.iter().zip(0..) {
        key.push(swatch(shade, &format!("{}+", text::grouped(ratio.pow(power)))));
    }
    Ok(figure(HEIGHT, [&x, &y], &key, &body.collect::<String>()))
}
