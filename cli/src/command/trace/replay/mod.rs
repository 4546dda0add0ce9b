//! `ballast trace replay`: a trace's requests, sent to a live volume at their recorded times.
//!
//! The whole trace is read once before anything is written, so one that is damaged or does not fit
//! changes nothing. Without `--force`, no data in the volume is overwritten.

mod footprint;
mod pages;
mod send;

use anyhow::{Context, Result, bail, ensure};
use ballast_model::units::{Bytes, PageSize};
use ballast_nbd::Address;
use ballast_nbd::client::Client as Connection;
use ballast_tls::Credentials;
use tokio::task::block_in_place;

use self::footprint::Footprint;
use crate::api::{Api, VolumeName};
use crate::output::{Format, count, remark};
use crate::trace_files::{TraceFiles, scan};
use crate::view::status::Status;
use crate::view::trace::{Replay, duration};
use crate::view::volume::Volume;

/// An agent serves 256 requests at a time on one connection. A burst should wait at the drives, as
/// it did when it was traced, and not in a socket.
const CONNECTIONS: usize = 4;

/// Slow enough for any use, and no trace's times overflow a clock at it.
const MIN_SPEED: f64 = 0.001;

#[derive(Debug, clap::Args)]
pub struct Options {
    #[command(flatten)]
    trace: TraceFiles,
    /// The volume to send the requests to. The trace's writes overwrite its data
    #[arg(long, value_name = "NAME")]
    volume: VolumeName,
    /// How many times faster than recorded to go
    #[arg(long, value_name = "N", default_value = "1", value_parser = speed, allow_hyphen_values = true)]
    speed: f64,
    /// Write even to a volume that holds data or is in use
    #[arg(long)]
    force: bool,
}

fn speed(text: &str) -> Result<f64, String> {
    let speed = text.parse().ok().filter(|speed| (MIN_SPEED..=f64::MAX).contains(speed));
    speed.ok_or_else(|| format!("a speed is a number from {MIN_SPEED} up"))
}

pub async fn run(options: Options, api: &Api, format: Format) -> Result<()> {
    let Options { trace, volume: name, speed, force } = options;
    let volume = api.volume(&name).await?;
    if let Some(node) = volume.attached_node.as_ref().filter(|_| !force) {
        bail!(
            "{name} is attached to node {node}, whose data a replay could destroy; \
             use another volume, or give --force"
        );
    }
    let status = api.status().await?;
    let page_size = PageSize::try_from(status.page_bytes)?;

    let source = block_in_place(|| anyhow::Ok(trace.source()?.repeatable()?))?;
    let mut footprint = Footprint::new(page_size, volume.size_bytes);
    let reader = block_in_place(|| {
        scan(&source, |request| {
            footprint.add(request);
            Ok(())
        })
    })?;
    let layout = footprint.lay_out().map_err(|needed| {
        let (has, enough) = (Bytes(volume.size_bytes), needed.div_ceil(1 << 20));
        anyhow::anyhow!(
            "the trace needs a volume of {} ({needed} bytes), and {name} has {has}; \
             grow it with `ballast volume resize {name} --size {enough}MiB`",
            Bytes(needed)
        )
    })?;

    let export = volume.export_name().parse()?;
    let nodes = if force { Vec::new() } else { api.nodes_with_clients(&export).await? };
    let connections = connect(&status, &volume, api.tls.as_ref()).await?;
    // The controller's count is as old as the owner's last report, so the pages have the last word.
    let holds_data = !force
        && (api.volume(&export).await?.allocated_pages != Some(0)
            || pages::any_holds_data(&connections[0], &layout).await?);
    let protection = match nodes.is_empty() {
        _ if holds_data => Some("holds data".to_owned()),
        false => Some(format!("has a client connected through {}", nodes.join(", "))),
        true => None,
    };
    match protection {
        None => pages::allocate(&connections[0], &layout).await?,
        Some(why) if layout.longest_write_bytes > 0 => bail!(
            "{name} {why}, and the trace's writes would destroy what is there; \
             use an empty volume, or give --force"
        ),
        Some(why) => remark(format!(
            "warning: {name} {why} and is only read; reads of pages that were never written \
             reach no drive, unless --force allocates them first"
        )),
    }

    let seconds = layout.duration.as_secs_f64() / speed;
    remark(format!("Replaying {} over {}", count(layout.requests, "request"), duration(seconds)));
    let measured = block_in_place(|| send::all(source.open()?, &layout, speed, &connections))?;
    ensure!(measured.requests == layout.requests, "the trace changed during the replay");
    format.print(&Replay { volume: volume.name, speed, measured, reading: (&reader).into() })
}

/// Connects to the volume's owner or, if that has no NBD listener, to another agent.
async fn connect(
    status: &Status,
    volume: &Volume,
    tls: Option<&Credentials>,
) -> Result<Vec<Connection>> {
    let mut nodes: Vec<_> = status.nodes.iter().filter(|node| node.online).collect();
    nodes.sort_by_key(|node| node.name != volume.owner);
    let address = nodes.iter().find_map(|node| {
        let socket = node.nbd_socket.as_ref().map(|path| Ok(Address::Unix(path.into())));
        Some((node.nbd_address.as_ref().map(|address| address.parse()).or(socket)?, node.format))
    });
    let (address, format) =
        address.context("no online agent serves NBD; start one with --nbd-listen")?;
    // An agent of format 1 does not know `NAME@ID`.
    let export = if format > Some(1) { volume.export_name() } else { volume.name.clone() };
    let address = address?;
    let connections = (0..CONNECTIONS).map(|_| Connection::connect_with(&address, &export, tls));
    Ok(futures::future::try_join_all(connections).await?)
}
