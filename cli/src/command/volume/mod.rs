//! `ballast volume`.

mod map;

use anyhow::{Result, ensure};
use ballast_model::name::{DriveName, Name};
use ballast_model::units::Bytes;
use ballast_tls::Identity;
use serde_json::json;

use crate::api::{Api, Consent, NewVolume, PlacementChange, VolumeName, VolumeSettings};
use crate::output::{Format, View, count};
use crate::progress::{follow_job, follow_relocation, follow_replicas};
use crate::view::join;
use crate::view::replica::protection_advice;
use crate::view::space::oversize_warning;
use crate::view::volume::{Creation, Locality, Volume};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Create a volume and print its NBD URI
    Create {
        #[command(flatten)]
        new: NewVolume,
        /// Wait until all of its replicas are in sync
        #[arg(long)]
        wait: bool,
    },
    /// List the volumes
    List,
    /// Show a volume, its replicas and where its pages are
    Show {
        /// The volume, as NAME or NAME@ID
        name: VolumeName,
    },
    /// Change a volume's replicas, tiers or locality while it stays in use
    Set {
        /// The volume, as NAME or NAME@ID
        name: VolumeName,
        #[command(flatten)]
        settings: VolumeSettings,
        #[command(flatten)]
        placement: PlacementChange,
        /// Show progress until it has its replicas and its data has moved, and fail if that cannot be
        #[arg(long)]
        wait: bool,
    },
    /// Give a volume another name while it stays in use
    Rename {
        /// The volume, as NAME or NAME@ID
        name: VolumeName,
        /// Its new name
        new: Name,
        /// Rename it even if a client may go on using the old name, and so reach a later volume
        #[arg(long)]
        force: bool,
    },
    /// Attach a volume to this machine's node, and make a block device of it
    Map(map::Map),
    /// Remove a volume's block device, and detach the volume
    Unmap(map::Unmap),
    /// Add replicas to every volume that has only one
    Protect {
        /// Show progress until every volume has its replicas, and fail if they cannot be built
        #[arg(long)]
        wait: bool,
    },
    /// Serve a volume from a stale replica, when no replica that is in sync will come back
    ForcePrimary {
        /// The volume, as NAME or NAME@ID
        name: VolumeName,
        /// The node that owns the replica
        #[arg(long)]
        node: Name,
        #[command(flatten)]
        consent: Consent,
    },
    /// Grow a volume. A mapped device follows, and other clients see the size when they next connect
    Resize {
        /// The volume, as NAME or NAME@ID
        name: VolumeName,
        /// The new size, no less than the present one
        #[arg(long, allow_hyphen_values = true)]
        size: Bytes,
    },
    /// Delete a volume and all of its data
    Delete {
        /// The volume, as NAME or NAME@ID
        name: VolumeName,
        /// Delete it even if clients are connected. Their requests then fail
        #[arg(long)]
        force: bool,
    },
    /// Keep the planner from moving a volume or its pages
    Pin {
        /// The volume, as NAME or NAME@ID
        name: VolumeName,
    },
    /// Let the planner move a volume again
    Unpin {
        /// The volume, as NAME or NAME@ID
        name: VolumeName,
    },
    /// Let the holders of certificates open a volume over NBD with TLS
    Allow(Access),
    /// Take that back, and close their connections to the volume
    Disallow(Access),
    /// Give a volume to one node, so that no other node's agent serves it
    Attach {
        /// The volume, as NAME or NAME@ID
        name: VolumeName,
        /// The node
        #[arg(long)]
        node: Name,
    },
    /// Take a volume from its node, and close its connections there
    Detach {
        /// The volume, as NAME or NAME@ID
        name: VolumeName,
        /// Let every agent serve it again. Without this, none does until it is attached
        #[arg(long)]
        share: bool,
    },
    /// Move a volume, or one of its replicas, to a new home while it stays in use
    Move {
        /// The volume, as NAME or NAME@ID
        name: VolumeName,
        /// The new home. Repeat to stripe over several drives
        #[arg(long, required = true, value_name = "NODE/DRIVE", value_delimiter = ',')]
        to: Vec<DriveName>,
        /// The owner of the replica to move [default: the replica that uses the new home's node, or else the primary]
        #[arg(long, value_name = "NODE")]
        replica: Option<Name>,
        /// Show progress until the move ends, and fail if it does
        #[arg(long)]
        wait: bool,
    },
}

#[derive(Debug, clap::Args)]
pub struct Access {
    /// The volume, as NAME or NAME@ID
    name: VolumeName,
    /// Who, as their certificates say, such as client/vm1
    #[arg(required = true, value_name = "ROLE/NAME", value_delimiter = ',')]
    identities: Vec<Identity>,
}

fn confirm_access(volume: &Volume, format: Format) -> Result<()> {
    let who = match &volume.allowed_identities[..] {
        [] => "nobody".to_owned(),
        allowed => join(allowed),
    };
    let caveat = match (volume.uri.starts_with("nbd://"), volume.allowed_identities.is_empty()) {
        (true, true) => "\nIts agent has no TLS, so whoever that admits can open it.",
        (true, false) => "\nIts agent has no TLS, so nobody can open it over TCP.",
        (false, _) => "",
    };
    format.confirm(volume, format!("Over TLS, {} can be opened by {who}.{caveat}", volume.name))
}

/// Waits until a volume has its replicas, and returns it as it then is.
async fn with_replicas(api: &Api, volume: &Volume) -> Result<Volume> {
    let name = volume.export_name().parse()?;
    let title = format!("Waiting for the replicas of {}", volume.name);
    follow_replicas(title, async || Ok(vec![api.volume(&name).await?])).await?;
    api.volume(&name).await
}

/// The volume exists by now, so a failure to look at the drives is no failure of the command.
async fn warn_of_oversize(api: &Api, volume: &Volume) {
    if let Some(warning) = api.drives().await.ok().and_then(|it| oversize_warning(volume, &it)) {
        crate::output::remark(warning);
    }
}

fn placement_outlook(volume: &Volume) -> String {
    let name = &volume.name;
    let tiers = match &volume.allowed_tiers[..] {
        [] => "any tier".to_owned(),
        tiers => format!("the tier {}", tiers.join(" or ")),
    };
    let nodes = if volume.locality == Locality::Node { "its owner's node" } else { "any node" };
    let next = match volume.relocating {
        true => format!(" Its data follows; `ballast volume set {name} --wait` waits for that."),
        false => String::new(),
    };
    format!("{name} may be in {tiers}, on {nodes}.{next}")
}

fn replica_outlook(volume: &Volume) -> String {
    let (name, replicas) = (&volume.name, count(volume.replica_count.into(), "replica"));
    match volume.has_its_replicas() {
        true => format!("{name} has {replicas}."),
        false => format!(
            "{name} will have {replicas}. Follow that with `ballast volume set {name} --wait`."
        ),
    }
}

impl Command {
    pub async fn run(self, api: &Api, format: Format) -> Result<()> {
        match self {
            Self::Create { new, wait } => {
                let Creation { mut volume, created } = api.create_volume(&new).await?;
                warn_of_oversize(api, &volume).await;
                if wait {
                    volume = with_replicas(api, &volume).await?;
                }
                format.print(&Creation { volume, created })
            }
            Self::List => {
                let volumes = api.volumes().await?;
                let advice = protection_advice(volumes.iter().filter(|it| it.unprotected).count());
                let advice = advice.map(|text| format!("\nUnprotected: {text}"));
                format.confirm(&volumes, volumes.text() + &advice.unwrap_or_default())
            }
            Self::Show { name } => format.print(&api.volume(&name).await?),
            Self::Set { name, settings, placement, wait } => {
                let sets_replicas = settings != VolumeSettings::default();
                let sets_placement = placement != PlacementChange::default();
                ensure!(
                    wait || sets_replicas || sets_placement,
                    "nothing to set; `ballast volume set --help` lists the settings"
                );
                let mut volume = api.update_volume(&name, &settings, &placement).await?;
                let shows_placement = sets_placement || volume.relocating;
                let shows_replicas = sets_replicas || !sets_placement;
                if wait && shows_replicas {
                    volume = with_replicas(api, &volume).await?;
                }
                if wait {
                    volume = follow_relocation(api, volume).await?;
                }
                let replicas = shows_replicas.then(|| replica_outlook(&volume));
                let placement = shows_placement.then(|| placement_outlook(&volume));
                format.confirm(
                    &volume,
                    Vec::from_iter(replicas.into_iter().chain(placement)).join("\n"),
                )
            }
            Self::Rename { name, new, force } => {
                let volume = api.rename_volume(&name, &new, force).await?;
                format.confirm(&volume, format!("Renamed {name} to {new}.\n{}", volume.uri))
            }
            Self::Map(options) => options.run(api, format).await,
            Self::Unmap(options) => options.run(api, format).await,
            Self::Protect { wait: false } => format.print(&api.protect_volumes().await?),
            Self::Protect { wait: true } => {
                let protection = api.protect_volumes().await?;
                let title = "Waiting for the replicas of every volume".to_owned();
                follow_replicas(title, async || api.volumes().await).await?;
                format.confirm(&protection, "Every volume has its replicas.".to_owned())
            }
            Self::ForcePrimary { name, node, consent } => {
                let outcome = api.force_primary(&name, &node, consent).await?;
                format.confirm(&outcome, outcome.text(&name.to_string(), &node))
            }
            Self::Resize { name, size } => {
                let volume = api.resize_volume(&name, size).await?;
                format.confirm(&volume, format!("{name} is now {}.", Bytes(volume.size_bytes)))
            }
            Self::Delete { name, force } => {
                api.delete_volume(&name, force).await?;
                format.confirm(
                    &json!({ "name": name.to_string(), "deleted": true }),
                    format!("Deleted {name}."),
                )
            }
            Self::Pin { name } => {
                let volume = api.pin_volume(&name).await?;
                format
                    .confirm(&volume, format!("Pinned {name}: the planner leaves it where it is."))
            }
            Self::Unpin { name } => {
                let volume = api.unpin_volume(&name).await?;
                format.confirm(&volume, format!("Unpinned {name}: the planner may move it."))
            }
            Self::Allow(Access { name, identities }) => {
                confirm_access(&api.update_access(&name, &identities, &[]).await?, format)
            }
            Self::Disallow(Access { name, identities }) => {
                confirm_access(&api.update_access(&name, &[], &identities).await?, format)
            }
            Self::Attach { name, node } => {
                let volume = api.attach_volume(&name, &node).await?;
                format.confirm(&volume, format!("Only {node} serves {name}."))
            }
            Self::Detach { name, share } => {
                let volume = api.detach_volume(&name, None, share).await?;
                let who = if volume.exclusive { "No node" } else { "Every node" };
                format.confirm(&volume, format!("{who} serves {name}."))
            }
            Self::Move { name, to, replica, wait: false } => {
                let job = api.move_volume(&name, replica.as_ref(), &to).await?;
                let (id, to) = (job.id, join(&to));
                let text = format!(
                    "Moving {name} to {to}. Follow it with `ballast job show {id} --wait`."
                );
                format.confirm(&job, text)
            }
            Self::Move { name, to, replica, wait: true } => {
                let job =
                    follow_job(api, api.move_volume(&name, replica.as_ref(), &to).await?).await?;
                format.confirm(&job, format!("Moved {name} to {}.", join(&to)))
            }
        }
    }
}
