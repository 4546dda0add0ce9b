//! `ballast capacity predict`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use ballast_model::capacity::{Configuration, Limit, MAX_CONFIGURATIONS, NodeModel, Saturation};
use ballast_model::units::{Bytes, parse_fraction};
use serde::Serialize;

use crate::model_file;
use crate::output::{Format, Row, percent, remark};

#[derive(Debug, clap::Args)]
pub struct Options {
    /// A model that `ballast capacity fit` saved
    #[arg(value_name = "FILE", default_value = model_file::DEFAULT_PATH)]
    model: PathBuf,
    /// The size of each request
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',', default_value = "4KiB,64KiB")]
    request_size: Vec<Bytes>,
    /// The share of requests that read
    #[arg(long, value_name = "FRACTION,...", value_delimiter = ',', value_parser = parse_fraction)]
    #[arg(default_value = "100%,70%,0%")]
    read_share: Vec<f64>,
    /// The node's processors: an agent's worker threads [default: the most that were measured]
    #[arg(long, visible_alias = "workers", value_name = "N")]
    processors: Option<u32>,
    /// Its data paths [default: as measured]
    #[arg(long, value_name = "N")]
    data_paths: Option<u32>,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
struct Prediction {
    #[serde(flatten)]
    configuration: Configuration,
    #[serde(flatten)]
    saturation: Saturation,
    bytes_per_second: f64,
    /// The most of this load that the planner would put on the node.
    planned_requests_per_second: f64,
    /// The node is larger, or the requests larger or smaller, than any that were measured.
    extrapolated: bool,
}

impl Options {
    pub fn run(self, format: Format) -> Result<()> {
        ensure!(
            self.request_size.len() * self.read_share.len() <= MAX_CONFIGURATIONS,
            "ask for at most {MAX_CONFIGURATIONS} pairs of request size and read share"
        );
        let model = model_file::load(&self.model)?;
        let mut predictions = Vec::new();
        for &Bytes(request_bytes) in &self.request_size {
            for &read_share in &self.read_share {
                predictions.push(self.predict(&model, request_bytes, read_share)?);
            }
        }
        format.print(&predictions)?;
        if format == Format::Text && predictions.iter().any(|each| each.extrapolated) {
            remark("* Outside what was measured, so the fit's errors say nothing about it.");
        }
        Ok(())
    }

    fn predict(&self, model: &NodeModel, request_bytes: u64, share: f64) -> Result<Prediction> {
        let measured = model.configuration(request_bytes, share);
        let at = Configuration {
            processors: self.processors.unwrap_or(measured.processors),
            data_paths: self.data_paths.unwrap_or(measured.data_paths),
            ..measured
        };
        let saturation = model.predict(&at)?;
        let ceiling = model.ceiling("", at.processors, at.data_paths);
        Ok(Prediction {
            configuration: at,
            saturation,
            bytes_per_second: saturation.requests_per_second * request_bytes as f64,
            planned_requests_per_second: ceiling.utilization(&at.one_request()).recip(),
            extrapolated: at.processors > measured.processors
                || at.data_paths > measured.data_paths
                || model.measured_request_bytes().is_some_and(|all| !all.contains(&request_bytes)),
        })
    }
}

impl Row for Prediction {
    const NONE: &str = "Nothing was asked.";
    const HEADER: &[&str] = &[
        "PROCESSORS",
        "SIZE",
        "READS",
        "REQUESTS/S",
        "THROUGHPUT",
        "LIMITED BY",
        "WORKING",
        "PATH BUSY",
        "CONTENTION COSTS",
        "PLANNER ALLOWS",
    ];

    fn cells(&self) -> Vec<String> {
        let (at, full) = (&self.configuration, &self.saturation);
        let limit = match full.limit {
            Limit::Processors => "processors",
            Limit::DataPaths => "data path",
        };
        vec![
            at.processors.to_string(),
            Bytes(at.request_bytes).to_string(),
            percent(at.read_share),
            format!("{:.0}{}", full.requests_per_second, if self.extrapolated { "*" } else { "" }),
            format!("{}/s", Bytes(self.bytes_per_second as u64)),
            limit.to_owned(),
            percent(full.processor_utilization),
            percent(full.data_path_utilization),
            percent(
                (1.0 - full.requests_per_second / full.uncontended_requests_per_second).max(0.0),
            ),
            format!("{:.0}", self.planned_requests_per_second),
        ]
    }
}
