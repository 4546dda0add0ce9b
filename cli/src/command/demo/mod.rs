//! `ballast demo`: a small cluster makes itself faster under load and then loses a node, and every
//! byte is checked.
//!
//! The demo is an ordinary client of an ordinary cluster. It writes and reads through NBD, and
//! its only word to the planner is to switch it on and off. It cleans up after a failure or a
//! signal as it does after success.

mod checked_volume;
mod cluster;
mod display;
mod load;
mod moves;
mod node_loss;
mod pattern;
mod report;
mod responses;
mod scenario;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use ballast_model::units::Bytes;
use futures::future::{join_all, try_join_all};

use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::level_filters::LevelFilter;

use self::checked_volume::{CheckedVolume, Findings};
use self::cluster::{Addresses, Cluster, Node};
use self::display::{Display, Frame};
use self::load::Answer;
use self::moves::Moves;
use self::report::Report;
use self::responses::Responses;
use self::scenario::{DRIVES, LATER_NODES, NODES, Phase, Schedule, VOLUME_BYTES, VOLUMES};
use crate::api::{Api, NewVolume};
use crate::logging::{self, LogFormat};
use crate::output::{Format, milliseconds};
use crate::period::Period;
use crate::signals;
use crate::view::policy::{Mode, PolicyChange};
use crate::view::volume::Locality;

/// Each measurement lasts a quarter of the run, and needs a second to hold enough requests.
const MIN_DURATION: Duration = Duration::from_secs(4);
const FRAME_INTERVAL: Duration = Duration::from_millis(250);
const CLUSTER_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, clap::Args)]
pub struct Options {
    /// How long to run the load while the planner is measured
    #[arg(long, value_name = "TIME", default_value = "45s", value_parser = parse_duration)]
    duration: Duration,
    /// Leave out the last part, in which the volumes get replicas and a node is destroyed
    #[arg(long)]
    no_node_loss: bool,
    /// Leave the cluster up afterwards, until Ctrl-C, for its dashboard, commands and NBD clients
    #[arg(long)]
    keep_running: bool,
}

fn parse_duration(text: &str) -> Result<Duration, String> {
    let Period(duration) = text.parse()?;
    if duration < MIN_DURATION {
        return Err(format!("the demo needs at least {}", Period(MIN_DURATION)));
    }
    Ok(duration)
}

/// Runs the demo. A wrong byte or a failed request is an error, after the result is printed.
pub async fn run(options: Options, format: Format) -> Result<()> {
    logging::start(LogFormat::Text, LevelFilter::ERROR)?;
    let stop = signals::stop_on(signals::STOP_OR_HANGUP)?;
    let mut display = Display::new(format)?;
    let mut cluster = Cluster::new()?;
    let outcome = run_on(&mut cluster, &options, format, &mut display, &stop).await;
    display.clear();
    outcome.and(cluster.stop().await)
}

async fn run_on(
    cluster: &mut Cluster,
    options: &Options,
    format: Format,
    display: &mut Display,
    stop: &CancellationToken,
) -> Result<()> {
    display.say(&format!(
        "Ballast demo: one controller and {} nodes, in this process. The drives are files that \
         emulate the timing of three unequal hard drives and a small SSD. The bytes, the network \
         traffic and the planner's decisions are real.",
        NODES.len()
    ));
    // This is not interrupted, so that no file can appear after the clean-up.
    let addresses = cluster.start().await?;
    let mut nodes = cluster.add_nodes(&NODES, addresses.controller).await?;
    display.print(&format!("\nFiles:      {}", cluster.directory().display()));
    display.print(&format!("Controller: {}", addresses.controller));
    display.print(&format!("Dashboard:  http://{}/\n", addresses.dashboard));

    let findings = Arc::default();
    let schedule = Schedule { duration: options.duration };
    let api = Api::new(&[addresses.controller.into()], None, CLUSTER_TIMEOUT)?;
    let measure = measure_planner(&api, &nodes, schedule, &findings, display);
    let (mut volumes, responses, moves) = supervise(cluster, stop, measure).await?;

    let mut loss = None;
    if !options.no_node_loss {
        nodes.extend(cluster.add_nodes(&LATER_NODES, addresses.controller).await?);
        supervise(cluster, stop, wait_for_drives(&api, &nodes)).await?;
        let lose_node = node_loss::stage(&api, &mut nodes, &mut volumes, display);
        loss = Some(supervise(cluster, stop, lose_node).await?);
    }

    display.say("Reading every byte back.");
    let read_back = join_all(volumes.iter().map(|volume| volume.read_all()));
    supervise(cluster, stop, async { Ok(read_back.await) }).await?;
    drop(volumes);
    format.print(&Report::new(schedule, &responses, &moves, loss, &findings))?;
    if let Some(fault) = findings.first_fault.get() {
        bail!("the check of the data failed, first {fault}");
    }

    if options.keep_running {
        let export = api.volume(&VOLUMES[0].name.parse()?).await?.export_name();
        display.print(&invitation(&addresses, &nodes, &export));
        tokio::select! {
            error = cluster.failure() => return Err(error),
            () = stop.cancelled() => {}
        }
    }
    Ok(())
}

/// Does `work`, unless a daemon fails or the demo is told to stop.
async fn supervise<T>(
    cluster: &mut Cluster,
    stop: &CancellationToken,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    tokio::select! {
        outcome = work => outcome,
        error = cluster.failure() => Err(error),
        () = stop.cancelled() => bail!("the demo was interrupted"),
    }
}

/// Fills the volumes, and runs the load while the cluster is watched.
async fn measure_planner(
    api: &Api,
    nodes: &[Node],
    schedule: Schedule,
    findings: &Arc<Findings>,
    display: &mut Display,
) -> Result<(Vec<Arc<CheckedVolume>>, Arc<Responses>, Moves)> {
    display.say(&format!(
        "Filling {} volumes of {} with known bytes. They lie two to a hard drive, as placing them \
         by free space would leave them.",
        VOLUMES.len(),
        Bytes(VOLUME_BYTES)
    ));
    let volumes = create_volumes(api, nodes, findings).await?;

    display.print("");
    display.tell(Duration::ZERO, &format!(
        "Clients now send {} reads and writes a second over NBD, most of them to a few volumes and \
         pages. The planner is paused, to measure the response without it.",
        scenario::requests_per_second()
    ));
    let responses = Arc::new(Responses::new(schedule)?);
    let (start, recorder) = (Instant::now(), responses.clone());
    let record = move |Answer { due, late, response }| recorder.record(due, late, response);
    let ((), moves) = tokio::try_join!(
        load::offer(&volumes, start, move |due| due < schedule.duration, record),
        watch(api, schedule, start, &responses, display),
    )?;

    // The planner would take the last check for load, and plan for it.
    set_mode(api, Mode::Paused).await?;
    Ok((volumes, responses, moves))
}

async fn wait_for_drives(api: &Api, nodes: &[Node]) -> Result<()> {
    let drives = DRIVES.iter().filter(|drive| nodes.iter().any(|node| node.name == drive.node));
    let drives = drives.count();
    let joined = async {
        while api.drives().await?.iter().filter(|drive| drive.online).count() < drives {
            sleep(FRAME_INTERVAL).await;
        }
        anyhow::Ok(())
    };
    timeout(CLUSTER_TIMEOUT, joined).await.map_err(|_| anyhow!("the nodes did not join in time"))?
}

async fn create_volumes(
    api: &Api,
    nodes: &[Node],
    findings: &Arc<Findings>,
) -> Result<Vec<Arc<CheckedVolume>>> {
    wait_for_drives(api, nodes).await?;
    try_join_all(VOLUMES.iter().map(async |scenario::Volume { name, node, .. }| {
        let new = NewVolume {
            name: name.parse()?,
            size: Bytes(VOLUME_BYTES),
            drives: vec![format!("{node}/hdd").parse()?],
            locality: Locality::Cluster,
            tiers: Vec::new(),
            allowed: Vec::new(),
            stripes: None,
            near: None,
            pinned: false,
            settings: Default::default(),
        };
        api.create_volume(&new).await.with_context(|| format!("cannot create {name}"))?;
        let server = nodes.iter().find(|ours| ours.name == *node);
        let server = &server.with_context(|| format!("{node} serves no NBD"))?.nbd;
        CheckedVolume::fill(name, server, findings.clone()).await.map(Arc::new)
    }))
    .await
}

/// Shows the cluster until the load ends, and switches the planner on after the first measurement.
async fn watch(
    api: &Api,
    schedule: Schedule,
    start: Instant,
    responses: &Responses,
    display: &mut Display,
) -> Result<Moves> {
    let mut moves = Moves::default();
    let mut paused = true;
    loop {
        let (elapsed, before_ms) = (start.elapsed(), responses.before().mean_ms);
        if paused && schedule.phase(elapsed) != Phase::Before {
            paused = false;
            set_mode(api, Mode::Auto).await?;
            let before = milliseconds(before_ms);
            display.tell(
                elapsed,
                &format!("The mean response is {before}. Switching the planner on."),
            );
        }
        for event in moves.look(api).await? {
            display.tell_event(elapsed, &event);
        }
        let (status, history_ms) = (&api.status().await?, responses.history_ms(elapsed));
        let frame = Frame { schedule, elapsed, history_ms, before_ms, status, moves: &moves };
        if elapsed >= schedule.duration {
            display.freeze(&frame);
            return Ok(moves);
        }
        display.show(&frame);
        sleep(FRAME_INTERVAL).await;
    }
}

async fn set_mode(api: &Api, mode: Mode) -> Result<()> {
    let change = PolicyChange { mode: Some(mode), ..PolicyChange::default() };
    api.change_policy(change).await.with_context(|| format!("cannot set the mode to {mode}"))?;
    Ok(())
}

/// How to use the cluster from another terminal.
fn invitation(addresses: &Addresses, nodes: &[Node], export: &str) -> String {
    let program = std::env::args_os().next().unwrap_or_else(|| "ballast".into());
    let (ballast, volume) = (program.display(), VOLUMES[0].name);
    let mut lines = vec![
        "\nThe load has stopped and the cluster is yours. Its dashboard is at\n".to_owned(),
        format!("  http://{}/", addresses.dashboard),
        "\nThe peaks at the ends of its chart are the filling and the reading back.".to_owned(),
        "In another terminal:\n".to_owned(),
        format!("  export BALLAST_CONTROLLER={}", addresses.controller),
        format!("  {ballast} status"),
        format!("  {ballast} top"),
        format!("  {ballast} plan show 1"),
        format!("  {ballast} volume show {volume}"),
        format!("  {ballast} policy set --mode auto"),
        "\nEvery node serves every volume to any NBD client:\n".to_owned(),
    ];
    lines.extend(nodes.iter().map(|node| format!("  nbdinfo nbd://{}/{export}", node.nbd)));
    lines.push("\nCtrl-C stops the cluster and deletes its files.".to_owned());
    lines.join("\n")
}
