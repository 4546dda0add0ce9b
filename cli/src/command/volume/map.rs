//! `ballast volume map` and `unmap`: the cluster's side of a mapping. `ballast_csi::mapping` has the
//! kernel's.
//!
//! A volume is attached before it gets its device, and is detached only once the device is gone.
//! Either command finishes what an earlier one left half done.

use std::net::{ToSocketAddrs, UdpSocket};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ballast_csi::mapping::{Locked, Mapping, Mappings};
use ballast_model::ids::VolumeId;
use ballast_model::name::Name;
use ballast_nbd::Address;
use ballast_nbd::client::{ClientError, export_size_bytes};
use serde_json::json;
use tokio::task::block_in_place;

use crate::api::{Api, VolumeName};
use crate::output::{Format, remark};
use crate::typed_path;
use crate::view::status::Node;
use crate::view::volume::Volume;

const RETRY_PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug, clap::Args)]
struct Directory {
    /// Where this machine's mappings are recorded
    #[arg(long, env = "BALLAST_MAP_DIR", value_name = "DIR", default_value = "/run/ballast-map")]
    #[arg(value_parser = typed_path::parser())]
    state_dir: PathBuf,
}

impl Directory {
    fn open(&self) -> Result<Mappings> {
        ensure!(
            rustix::process::geteuid().is_root(),
            "only root can make and remove block devices"
        );
        Mappings::open(&self.state_dir).context(self.state_dir.display().to_string())
    }
}

#[derive(Debug, clap::Args)]
pub struct Map {
    /// The volume, as NAME, or as NAME@ID, which also finds it after a rename
    name: VolumeName,
    /// This machine's node [default: the one whose address is this machine's]
    #[arg(long, env = "BALLAST_NODE", value_name = "NAME")]
    node: Option<Name>,
    /// Keep trying while no controller or agent answers, as at boot
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    directory: Directory,
}

#[derive(Debug, clap::Args)]
pub struct Unmap {
    /// The volume, as NAME, or as NAME@ID, which also finds it after a rename
    name: VolumeName,
    #[command(flatten)]
    directory: Directory,
}

/// Whether the host of `HOST:PORT` is one of this machine's own. No packet is sent.
fn is_local(address: &str) -> bool {
    let mut found = address.to_socket_addrs().into_iter().flatten();
    found.any(|address| UdpSocket::bind((address.ip(), 0)).is_ok())
}

/// Whether a controller or an agent did not answer, which may well pass.
fn is_passing(error: &anyhow::Error) -> bool {
    error.chain().any(|cause| {
        let of_agent = match cause.downcast_ref() {
            Some(ballast_csi::Error::Agent(error)) => Some(error),
            _ => cause.downcast_ref(),
        };
        matches!(of_agent, Some(ClientError::Connect(..) | ClientError::Disconnected(_)))
            || cause.downcast_ref().is_some_and(ballast_client::Error::is_unserved)
    })
}

fn mapper(mappings: &Mappings, id: VolumeId) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe().context("cannot find this program")?);
    command.args(["csi", "mapper"]).arg(mappings.path()).arg(id.to_string());
    Ok(command)
}

/// Whether a volume still has the attachment that a mapping was made for.
fn holds(mapping: &Mapping, volume: &Volume) -> bool {
    volume.attached_node.as_deref() == Some(mapping.node.as_str())
        && volume.attachment_revision == mapping.revision
}

impl Map {
    pub async fn run(self, api: &Api, format: Format) -> Result<()> {
        let (mappings, mut last_cause) = (self.directory.open()?, String::new());
        let (volume, device) = loop {
            match self.map(api, &mappings).await {
                Err(error) if self.wait && is_passing(&error) => {
                    let cause = ballast_telemetry::explain(&*error);
                    if std::mem::replace(&mut last_cause, cause) != last_cause {
                        remark(format!("Waiting: {last_cause}"));
                    }
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
                outcome => break outcome?,
            }
        };
        let Volume { name, id, attached_node: node, .. } = volume;
        let shown = json!({ "device": device, "name": name, "id": id, "node": node });
        format.confirm(&shown, device.display().to_string())
    }

    async fn map(&self, api: &Api, mappings: &Mappings) -> Result<(Volume, PathBuf)> {
        let id = api.find_volume(&self.name).await?.id.parse()?;
        let mut locked = block_in_place(|| mappings.lock(id))?;
        // Another command may have changed the attachment before this one got the lock.
        let volume = api.volume_with_id(id).await?.context("the volume was deleted meanwhile")?;
        let node = self.own_node(api, &volume).await?;
        let name = volume.export_name().parse()?;
        if let Some(other) = volume.attached_node.as_ref().filter(|&other| *other != node.name) {
            bail!(
                "the volume {name} is attached to node {other}; unmap it there or, if that node \
                 is dead, run `ballast volume detach {name}`"
            );
        }

        let earlier = locked.mapping().filter(|mapping| holds(mapping, &volume));
        let was_shared = !volume.exclusive || earlier.is_some_and(|mapping| mapping.was_shared);
        if earlier.is_some() {
            let mapper = mapper(mappings, id)?;
            if let Some(device) = block_in_place(|| locked.resume(mapper))? {
                return Ok((volume, device));
            }
        }
        let released = block_in_place(|| locked.release());
        let released =
            released.with_context(|| format!("the earlier device of {name} has failed"))?;
        if let Some(device) = released.device {
            remark(format!("warning: {} had failed, and is replaced", device.display()));
        }

        let agent = agent_address(&node, api.tls.is_some())?;
        // Any answer shows that the agent is up. It opens the volume only once that is attached.
        if let Err(error @ ClientError::Connect(..)) = export_size_bytes(&agent, "").await {
            return Err(error).context(format!("the agent of node {} does not answer", node.name));
        }
        let nodes = api.nodes_with_clients(&name).await?;
        ensure!(
            nodes.is_empty(),
            "a client is connected to the volume {name} through {}; disconnect it first",
            nodes.join(", ")
        );

        let (node, agent) = (node.name.parse()?, agent.to_string());
        let mapping =
            Mapping { name: volume.name.parse()?, id, node, revision: 0, was_shared, agent };
        let mapped = attach_and_create(api, mappings, &mut locked, mapping.clone()).await;
        if mapped.is_err() && volume.attached_node.is_none() {
            let undone = async {
                block_in_place(|| locked.release())?;
                api.detach_volume(&name, Some(&mapping.node), was_shared).await?;
                anyhow::Ok(locked.forget()?)
            };
            if let Err(error) = undone.await {
                remark(format!("warning: {name} may still be attached: {error}"));
            }
        }
        mapped
    }

    /// Where several agents share a machine, the one that has the volume is preferred.
    async fn own_node(&self, api: &Api, volume: &Volume) -> Result<Node> {
        let mut nodes = api.node_addresses().await?.into_iter();
        if let Some(name) = &self.node {
            let named = nodes.find(|node| node.name == name.as_str());
            return named.with_context(|| format!("there is no node {name}"));
        }
        let rank = |node: &Node| {
            let is_attached = volume.attached_node.as_ref() == Some(&node.name);
            (!is_attached, !node.online, node.nbd_socket.is_none(), node.name != volume.owner)
        };
        let own = block_in_place(|| nodes.filter(|it| is_local(&it.peer_address)).min_by_key(rank));
        own.context("no node has an address of this machine; run an agent here, or give --node")
    }
}

/// Another machine's agent will not do, since a second machine could then map through it too.
fn agent_address(node: &Node, has_tls: bool) -> Result<Address> {
    match (&node.nbd_socket, &node.nbd_address) {
        (Some(socket), _) => Ok(Address::Unix(socket.into())),
        (None, Some(address)) if !is_local(address) => {
            bail!("node {} is not on this machine", node.name)
        }
        (None, Some(address)) if !has_tls => Ok(address.parse()?),
        (None, _) => {
            bail!("the agent of node {} needs a Unix socket; give it --nbd-listen PATH", node.name)
        }
    }
}

async fn attach_and_create(
    api: &Api,
    mappings: &Mappings,
    locked: &mut Locked,
    mapping: Mapping,
) -> Result<(Volume, PathBuf)> {
    let name = format!("{}@{}", mapping.name, mapping.id).parse()?;
    let volume = api.attach_volume(&name, &mapping.node).await?;
    let mapper = mapper(mappings, mapping.id)?;
    let mapping = Mapping { revision: volume.attachment_revision, ..mapping };
    let (device, has_lost_writes) = block_in_place(|| locked.create(mapping, mapper))?;
    if has_lost_writes {
        remark(format!("warning: writes that the last user of {name} had not flushed may be lost"));
    }
    Ok((volume, device))
}

impl Unmap {
    pub async fn run(self, api: &Api, format: Format) -> Result<()> {
        let (mappings, name) = (self.directory.open()?, &self.name);
        let id = self.find(api, &mappings).await?;
        let mut locked = block_in_place(|| mappings.lock(id))?;
        let Some(mapping) = locked.mapping().cloned() else {
            let volume = api.find_volume(name).await?;
            let attached = volume.attached_node.map(|it| format!(" It is attached to node {it}."));
            let text = format!("{name} is not mapped here.{}", attached.unwrap_or_default());
            return format.confirm(&json!({ "name": volume.name, "id": id, "device": null }), text);
        };
        let released = block_in_place(|| locked.release());
        let released = released.with_context(|| format!("cannot unmap {name}"))?;
        let detach = async {
            // An attachment that someone has made since then is not this mapping's to end.
            if let Some(volume) = api.volume_with_id(id).await?.filter(|it| holds(&mapping, it)) {
                let name = volume.export_name().parse()?;
                api.detach_volume(&name, Some(&mapping.node), mapping.was_shared).await?;
            }
            anyhow::Ok(locked.forget()?)
        };
        let detached = detach.await.with_context(|| {
            format!("the device is gone, but {name} may still be attached; run this command again")
        });
        if let Some(error) = released.failed_flush {
            detached.unwrap_or_else(|error| remark(format!("error: {error:#}")));
            bail!("the device of {name} is gone, but its last writes may be lost: {error}");
        }
        detached?;
        let shown = json!({ "name": name.to_string(), "id": id, "device": released.device });
        format.confirm(&shown, format!("Unmapped {name}."))
    }

    /// A bare name means the volume that has it now. If none has, or no controller can say, it
    /// means the volume that was mapped under it.
    async fn find(&self, api: &Api, mappings: &Mappings) -> Result<VolumeId> {
        let VolumeName { name, id } = &self.name;
        if let Some(id) = id {
            return Ok(*id);
        }
        let all = mappings.all()?;
        let namesakes = Vec::from_iter(all.iter().filter(|mapping| mapping.name == *name));
        let id = match (api.volume(&self.name).await, &namesakes[..]) {
            (Ok(volume), _) => volume.id.parse()?,
            (Err(_), [only]) => only.id,
            (Err(error), _) => return Err(error),
        };
        match namesakes.first() {
            Some(other) if all.iter().all(|mapping| mapping.id != id) => bail!(
                "{name} is not mapped here, but another volume was mapped while it had that name; \
                 to unmap that one, give {name}@{}",
                other.id
            ),
            _ => Ok(id),
        }
    }
}
