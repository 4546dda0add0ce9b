//! `ballast capacity fit`.

use std::path::{self, PathBuf};

use anyhow::{Result, ensure};
use ballast_model::capacity::{self, Configuration, Measurement, Method, Score};
use ballast_model::units::Bytes;
use serde::Serialize;

use super::survey::Survey;
use super::table;
use crate::model_file;
use crate::new_file::{Kind, NewFile};
use crate::output::{self, Format, View, count, percent};

#[derive(Debug, clap::Args)]
pub struct Options {
    /// Measurements, with the columns processors, request_bytes, read_share and
    /// requests_per_second [default: measure an agent]
    #[arg(value_name = "CSV", conflicts_with_all = ["Survey", "save_measurements"])]
    measurements: Option<PathBuf>,
    /// Where to save the model
    #[arg(long, short, value_name = "FILE", default_value = model_file::DEFAULT_PATH)]
    output: PathBuf,
    /// Also save what was measured, in a new file
    #[arg(long, value_name = "CSV")]
    save_measurements: Option<PathBuf>,
    #[command(flatten)]
    survey: Survey,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
struct Report {
    models: Vec<Score>,
    saved_model: Method,
    path: String,
    measurements: Vec<Measurement>,
}

impl Options {
    pub async fn run(self, format: Format) -> Result<()> {
        let output = model_file::reserve(&self.output)?;
        let measurements = match &self.measurements {
            Some(path) => table::load(path)?,
            None => self.measure().await?,
        };
        let fit = capacity::fit(&measurements)?;
        model_file::save(output, &fit.model)?;
        format.print(&Report {
            models: fit.scores,
            saved_model: fit.chosen,
            path: self.output.display().to_string(),
            measurements: fit.measurements,
        })
    }

    async fn measure(&self) -> Result<Vec<Measurement>> {
        let reserve = |path: &PathBuf| {
            let taken = path.exists() || path::absolute(path)? == path::absolute(&self.output)?;
            ensure!(!taken, "{} is taken; give another --save-measurements", path.display());
            // Measurements take long to make, so not even earlier ones are replaced.
            NewFile::at(path, Kind { name: "empty", is_at: |_| false })
        };
        let file = self.save_measurements.as_ref().map(reserve).transpose()?;
        let measurements = self.survey.run().await?;
        if let Some(file) = file {
            file.save(&table::to_csv(&measurements))?;
        }
        Ok(measurements)
    }
}

fn describe(at: &Configuration) -> String {
    format!(
        "{}, {}, {}, {} reads",
        count(at.processors.into(), "processor"),
        count(at.data_paths.into(), "path"),
        Bytes(at.request_bytes),
        percent(at.read_share)
    )
}

impl View for Report {
    fn text(&self) -> String {
        let error = |fraction: f64| format!("{:.1}%", 100.0 * fraction);
        let rows = self.models.iter().map(|score| {
            let (mean, worst) = (error(score.mean_error), error(score.worst_error));
            vec![score.model.to_string(), mean, worst, describe(&score.worst_at)]
        });
        format!(
            "Errors over {} configurations, each predicted by a fit that left it out:\n\n{}\n\n\
             Saved the {} model as {}.",
            self.measurements.len(),
            output::table(&["MODEL", "MEAN", "WORST", "WORST AT"], rows),
            self.saved_model,
            self.path
        )
    }
}
