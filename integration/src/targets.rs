//! What the benchmarks share: medians, and a record of the targets that were missed.

use std::process::ExitCode;

/// The middle value, or the mean of the two in the middle. Panics without any.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

/// Counts a benchmark's targets.
#[derive(Debug, Default)]
pub struct Targets {
    met: usize,
    missed: usize,
}

impl Targets {
    /// Notes one, and returns the word to print beside it.
    pub fn judge(&mut self, is_met: bool) -> &'static str {
        *if is_met { &mut self.met } else { &mut self.missed } += 1;
        if is_met { "met" } else { "MISSED" }
    }

    /// Prints the count. It is a failure if any was missed, or if nothing was measured.
    pub fn conclude(self) -> ExitCode {
        println!("\n{} of {} targets are met", self.met, self.met + self.missed);
        if self.missed == 0 && self.met > 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}
