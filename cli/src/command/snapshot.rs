//! `ballast snapshot`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use ballast_model::units::Bytes;
use serde_json::json;

use crate::api::Api;
use crate::new_file::NewFile;
use crate::output::{Format, print_line};
use crate::snapshot_file;

#[derive(Debug, clap::Args)]
pub struct Options {
    /// Write it to this file, and not to standard output
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
}

impl Options {
    pub async fn run(self, api: &Api, format: Format) -> Result<()> {
        let file = self
            .output
            .as_deref()
            .map(|path| NewFile::at(path, snapshot_file::KIND))
            .transpose()?;
        let json = String::from_utf8(api.snapshot().await?)
            .context("the controller's snapshot is not text")?;
        let Some(file) = file else { return print_line(json) };
        let (path, bytes) = (file.path().display().to_string(), json.len() as u64 + 1);
        file.save(&(json + "\n"))?;
        let text = format!("Saved a snapshot of {} as {path}.", Bytes(bytes));
        format.confirm(&json!({ "path": path, "bytes": bytes }), text)
    }
}
