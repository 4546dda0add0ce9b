//! `ballast plan what-if`, which moves nothing.

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Result, anyhow};
use ballast_model::name::{DriveName, Name};
use ballast_model::units::Bytes;
use ballast_proto::v1;
use ballast_proto::v1::supposed_drive::Speed;
use ballast_proto::v1::supposition::Kind;

use crate::api::Api;
use crate::output::{Format, remark};
use crate::snapshot_file;
use crate::view::computed_plan::Departures;
use crate::view::what_if::WhatIf;

#[derive(Debug, clap::Args)]
pub struct Options {
    #[command(flatten)]
    suppositions: Suppositions,
    /// Start from this file, as `ballast snapshot` writes it. No cluster is needed
    #[arg(long, value_name = "FILE")]
    snapshot: Option<PathBuf>,
    #[command(flatten)]
    departures: Departures,
}

#[derive(Debug, clap::Args)]
#[group(required = true, multiple = true)]
struct Suppositions {
    /// A new drive: name=NODE/DRIVE,like=NODE/DRIVE|hdd|ssd|nvme[,size=S][,tier=T]. Can repeat
    #[arg(long, value_name = "SPEC")]
    add_drive: Vec<SupposedDrive>,
    /// A drive that is gone. Can repeat
    #[arg(long, value_name = "NODE/DRIVE")]
    lose_drive: Vec<DriveName>,
    /// A node whose drives are gone. Can repeat
    #[arg(long, value_name = "NODE")]
    lose_node: Vec<Name>,
    /// What to multiply all load by, or one volume's. Can repeat
    #[arg(long, value_name = "[VOLUME=]FACTOR")]
    scale_load: Vec<Scaling>,
}

#[derive(Debug, Clone)]
struct SupposedDrive(v1::SupposedDrive);

impl FromStr for SupposedDrive {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut drive = v1::SupposedDrive::default();
        for part in text.split(',') {
            match part.split_once('=').map(|(key, value)| (key.trim(), value.trim().to_owned())) {
                Some(("name", name)) => drive.name = name,
                Some(("tier", tier)) => drive.tier = tier,
                Some(("size", size)) => {
                    drive.capacity_bytes = size.parse::<Bytes>().map_err(|why| why.to_string())?.0;
                }
                Some(("like", like)) if like.contains('/') => {
                    drive.speed = Some(Speed::LikeDrive(like))
                }
                Some(("like", like)) => drive.speed = Some(Speed::Profile(like)),
                _ => {
                    return Err(format!(
                        "{part:?} is not name=, like=, size= or tier= and a value"
                    ));
                }
            }
        }
        if drive.name.is_empty() || drive.speed.is_none() {
            return Err("it needs name= and like=, such as name=n1/new,like=ssd,size=1TiB".into());
        }
        Ok(Self(drive))
    }
}

#[derive(Debug, Clone)]
struct Scaling(v1::LoadScaling);

impl FromStr for Scaling {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (volume, factor) = text.split_once('=').unwrap_or(("", text));
        let factor = factor.trim().parse().map_err(|_| format!("{factor:?} is not a number"))?;
        Ok(Self(v1::LoadScaling { volume: volume.trim().to_owned(), factor }))
    }
}

impl From<Suppositions> for Vec<v1::Supposition> {
    fn from(Suppositions { add_drive, lose_drive, lose_node, scale_load }: Suppositions) -> Self {
        (add_drive.into_iter().map(|drive| Kind::AddDrive(drive.0)))
            .chain(lose_drive.iter().map(|drive| Kind::LoseDrive(drive.to_string())))
            .chain(lose_node.iter().map(|node| Kind::LoseNode(node.to_string())))
            .chain(scale_load.into_iter().map(|scaling| Kind::ScaleLoad(scaling.0)))
            .map(|kind| v1::Supposition { kind: Some(kind) })
            .collect()
    }
}

impl Options {
    pub async fn run(self, api: impl Fn() -> Result<Api>, format: Format) -> Result<()> {
        let options = Some(self.departures.into());
        let request = v1::WhatIfRequest { suppositions: self.suppositions.into(), options };
        let answer = match self.snapshot {
            Some(path) => {
                let (snapshot, policy) = snapshot_file::load(&path)?;
                let answer = ballast_controller::what_if(&snapshot, policy, &request);
                WhatIf::from(answer.map_err(|refusal| anyhow!("{}", refusal.message()))?)
            }
            None => api()?.what_if(request).await?,
        };
        answer.warnings.iter().for_each(|warning| remark(format!("warning: {warning}")));
        format.print(&answer)
    }
}
