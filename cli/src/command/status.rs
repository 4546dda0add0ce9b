//! `ballast status`.

use anyhow::Result;

use crate::client::Client;
use crate::output::Format;

pub async fn run(client: &Client, format: Format) -> Result<()> {
    format.print(&client.status().await?)
}
