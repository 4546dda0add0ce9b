//! `ballast capacity`: what a node can sustain, whatever its drives could.
//!
//! `fit` takes measurements from a table (`table`) or from an agent of its own (`survey`), and
//! saves a model (`crate::model_file`). `predict` and `ballast agent --capacity` read that model.

mod fit;
mod load;
mod numbers;
mod predict;
mod rig;
mod survey;
mod table;

use anyhow::Result;

use crate::output::Format;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Fit a model to a CSV of measurements, or measure a private agent on this machine
    Fit(fit::Options),
    /// Show what a node can sustain, and what limits it
    Predict(predict::Options),
}

impl Command {
    pub async fn run(self, format: Format) -> Result<()> {
        match self {
            Self::Fit(options) => options.run(format).await,
            Self::Predict(options) => options.run(format),
        }
    }
}
