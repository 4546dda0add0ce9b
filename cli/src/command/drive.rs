//! `ballast drive`.

use std::path::PathBuf;

use anyhow::Result;
use ballast_model::name::DriveName;
use ballast_model::units::Bytes;
use serde_json::json;

use crate::api::{Api, Consent, NewDrive};
use crate::output::Format;
use crate::progress::follow_drain;
use crate::trace_files::bar;
use crate::typed_path;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    #[command(flatten)]
    Cluster(ClusterCommand),
    /// Make a file or block device on this machine an empty Ballast drive
    Format(FormatOptions),
}

/// The drive commands that ask a controller.
#[derive(Debug, clap::Subcommand)]
pub enum ClusterCommand {
    /// List the drives with their load
    List,
    /// Show a drive and its learned speed
    Show {
        /// The drive
        #[arg(value_name = "NODE/DRIVE")]
        name: DriveName,
    },
    /// Have a running agent take a drive, now and at every later start
    Add(NewDrive),
    /// Erase a drained drive that was added this way, and take it out of the cluster
    Remove {
        /// The drive
        #[arg(value_name = "NODE/DRIVE")]
        name: DriveName,
    },
    /// Move everything off a drive, and keep new data away from it
    Drain {
        /// The drive
        #[arg(value_name = "NODE/DRIVE")]
        name: DriveName,
        /// Show progress until the drive is empty, and fail if it cannot be emptied
        #[arg(long)]
        wait: bool,
    },
    /// End a drain and use the drive again
    Undrain {
        /// The drive
        #[arg(value_name = "NODE/DRIVE")]
        name: DriveName,
    },
    /// Let a drive that was failing take new pages again
    Clear {
        /// The drive
        #[arg(value_name = "NODE/DRIVE")]
        name: DriveName,
    },
    /// Use a drive that its agent withholds as an older copy, or as another node's
    Accept {
        /// The drive
        #[arg(value_name = "NODE/DRIVE")]
        name: DriveName,
        #[command(flatten)]
        consent: Consent,
    },
    /// Take a dead or drained drive out of the cluster for good
    Retire {
        /// The drive
        #[arg(value_name = "NODE/DRIVE")]
        name: DriveName,
        #[command(flatten)]
        consent: Consent,
    },
}

#[derive(Debug, clap::Args)]
pub struct FormatOptions {
    /// The file or block device
    #[arg(value_parser = typed_path::parser())]
    path: PathBuf,
    /// The drive's size. A file that does not exist needs one
    #[arg(long, allow_hyphen_values = true)]
    size: Option<Bytes>,
    /// Format it whatever it holds. That data is lost
    #[arg(long)]
    force: bool,
}

impl ClusterCommand {
    pub async fn run(self, api: &Api, format: Format) -> Result<()> {
        match self {
            Self::List => format.print(&api.drives().await?),
            Self::Show { name } => format.print(&api.drive(&name, "").await?),
            Self::Add(new) => {
                let drive = api.add_drive(&new).await?;
                format.confirm(&drive, format!("{} is drive {}.", new.name, drive.id))
            }
            Self::Remove { name } => {
                api.remove_drive(&name).await?;
                format.confirm(
                    &json!({ "name": name.to_string(), "removed": true }),
                    format!("Removed {name}."),
                )
            }
            Self::Drain { name, wait: false } => {
                let drive = api.drain_drive(&name).await?;
                let text =
                    format!("Draining {name}. Follow it with `ballast drive drain {name} --wait`.");
                format.confirm(&drive, text)
            }
            Self::Drain { name, wait: true } => {
                let last_job_id = api.last_job_id().await?;
                let id = api.drain_drive(&name).await?.id;
                let drive =
                    follow_drain(api, last_job_id, async || api.drive(&name, &id).await).await?;
                format.confirm(&drive, format!("{name} is empty."))
            }
            Self::Undrain { name } => {
                let drive = api.undrain_drive(&name).await?;
                let text = match drive.failing {
                    Some(_) => format!("{name} is still failing, and its pages stay on it."),
                    None => format!("{name} is back in use."),
                };
                format.confirm(&drive, text)
            }
            Self::Clear { name } => {
                let drive = api.clear_drive(&name).await?;
                format.confirm(&drive, format!("{name} does not count as failing."))
            }
            Self::Accept { name, consent } => {
                let acceptance = api.accept_drive(&name, consent).await?;
                format.confirm(&acceptance, acceptance.text(&name))
            }
            Self::Retire { name, consent } => {
                let retirement = api.retire_drive(&name, consent).await?;
                format.confirm(&retirement, retirement.text("drive", &name.to_string()))
            }
        }
    }
}

impl FormatOptions {
    pub fn run(self, format: Format) -> Result<()> {
        let bar = bar(0, "Searching for data {bar:30.cyan} {bytes} of {total_bytes}, {eta} left")?;
        let show = move |searched_bytes, size_bytes| {
            bar.set_length(size_bytes);
            bar.set_position(searched_bytes);
        };
        let size = self.size.map(|size| size.0);
        let id = ballast_agent::drive::format_with_progress(&self.path, size, self.force, show)?;
        let path = self.path.display().to_string();
        format
            .confirm(&json!({ "id": id, "path": path }), format!("Formatted {path} as drive {id}."))
    }
}
