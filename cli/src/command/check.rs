//! `ballast check`.

use anyhow::{Result, ensure};

use crate::api::{Api, VolumeName};
use crate::output::Format;
use crate::period::Period;
use crate::view::check::FindingKind;

#[derive(Debug, clap::Args)]
pub struct Options {
    /// The volume to check [default: every volume and every drive]
    volume: Option<VolumeName>,
    /// How long the check may take
    #[arg(long, value_name = "TIME", default_value = "10m")]
    time_limit: Period,
}

impl Options {
    pub async fn run(self, api: Api, format: Format) -> Result<()> {
        let check = api.allowing(self.time_limit.0).check(self.volume.as_ref()).await?;
        format.print(&check)?;
        let harmless = [FindingKind::Stray, FindingKind::Unchecked];
        let damaged = check.findings.iter().any(|finding| !harmless.contains(&finding.kind));
        ensure!(!damaged, "the check found damage");
        ensure!(check.sound, "the check found no damage, but could not check everything");
        Ok(())
    }
}
