//! `ballast status`.

use anyhow::Result;

use crate::api::Api;
use crate::output::Format;

pub async fn run(api: &Api, format: Format) -> Result<()> {
    format.print(&api.status().await?)
}
