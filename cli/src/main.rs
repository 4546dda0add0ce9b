//! The `ballast` binary: the two daemons, the commands that operate a cluster, and the demo.

mod address;
mod capacity;
mod client;
mod command;
mod csi;
mod daemon;
mod dashboard;
mod demo;
mod kubernetes;
mod logging;
mod manual;
mod new_file;
mod output;
mod period;
mod replay;
mod signals;
mod simulate;
mod snapshot_file;
mod text_file;
mod tls;
mod top;
mod trace_files;
mod typed_path;
mod view;

use std::process::ExitCode;

use anyhow::{Context, Result, anyhow};
use clap::{CommandFactory, FromArgMatches, Parser};
use tracing::{Instrument, Span};

use crate::address::ServerAddress;
use crate::client::Client;
use crate::command::{
    certs, check, drive, job, node, plan, policy, recover, snapshot, trace, volume,
};
use crate::output::{Format, remark};
use crate::period::Period;

/// Ballast pools a cluster's drives into block volumes, and moves data to where it makes
/// requests fastest.
#[derive(Debug, Parser)]
#[command(name = "ballast", version, max_term_width = 100)]
#[command(after_help = "To see it work, run `ballast demo`.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

/// The flags that are accepted anywhere on the line.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Global options")]
struct Global {
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,

    /// The cluster's controllers, each as HOST:PORT or a URL
    // Read only when needed, so that a stale variable stops no command that has no use for it.
    #[arg(long, global = true, env = "BALLAST_CONTROLLER", value_name = "URL,...")]
    #[arg(value_delimiter = ',')]
    controller: Option<Vec<String>>,

    /// How long a command waits for a controller to serve one request
    #[arg(
        long,
        global = true,
        env = "BALLAST_TIMEOUT",
        value_name = "TIME",
        default_value = "30s"
    )]
    timeout: Period,

    #[command(flatten)]
    tls: tls::Flags,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Watch a small cluster make itself faster, on emulated drives
    Demo(demo::Options),
    /// Run a controller, which keeps the cluster's state and plans its moves
    Controller(daemon::controller::Settings),
    /// Run an agent, which serves volumes over NBD from this node's drives
    Agent(daemon::agent::Settings),
    /// Run a part of the CSI driver
    #[command(subcommand)]
    Csi(csi::Command),
    /// Print the custom resources, and keep a pod's certificates
    #[command(subcommand)]
    Kubernetes(kubernetes::Command),
    /// Make a starter CA, and certificates for daemons, operators and clients
    Certs(certs::Options),
    /// Show the nodes, drives and volumes
    Status,
    /// Follow the cluster's load, jobs and plans in the terminal
    Top(top::Options),
    /// Serve the cluster's dashboard on this machine
    Dashboard(dashboard::Options),
    /// Create, change and move volumes
    #[command(subcommand)]
    Volume(volume::Command),
    /// List, format, drain and retire drives
    #[command(subcommand)]
    Drive(drive::Command),
    /// Retire nodes
    #[command(subcommand)]
    Node(node::Command),
    /// See what the planner decided and why, and approve or cancel it
    #[command(subcommand)]
    Plan(plan::Command),
    /// Follow and cancel the jobs that move data
    #[command(subcommand)]
    Job(job::Command),
    /// Show and change the mode, the copy rates and the planner's settings
    #[command(subcommand)]
    Policy(policy::Command),
    /// Verify page maps against the labels on the drives
    Check(check::Options),
    /// Rebuild the lost state of a node or of the controller
    #[command(subcommand)]
    Recover(recover::Command),
    /// Export everything that the planner sees, as JSON
    Snapshot(snapshot::Export),
    /// Measure and predict what a node can sustain
    #[command(subcommand)]
    Capacity(capacity::Command),
    /// Summarize a block trace, or replay it onto a volume
    #[command(subcommand)]
    Trace(trace::Command),
    /// Predict what each tiering policy would do with a block trace, without a cluster
    Simulate(Box<simulate::Options>),
    /// Print the script that completes these commands in a shell
    Completions(manual::Completions),
    /// Write a man page for each command
    Man(manual::Pages),
}

impl Command {
    /// Whether it asks something of a cluster and ends, and so is the start of one trace.
    fn starts_a_trace(&self) -> bool {
        matches!(
            self,
            Self::Status
                | Self::Volume(_)
                | Self::Drive(drive::Command::Cluster(_))
                | Self::Node(_)
                | Self::Plan(_)
                | Self::Job(_)
                | Self::Policy(_)
                | Self::Check(_)
                | Self::Recover(_)
                | Self::Snapshot(_)
        )
    }
}

impl Global {
    fn format(&self) -> Format {
        if self.json { Format::Json } else { Format::Text }
    }

    fn controllers(&self) -> Result<Option<Vec<ServerAddress>>> {
        let texts = self.controller.iter().flatten().filter(|text| !text.trim().is_empty());
        let addresses = texts.map(|text| text.parse()).collect::<Result<Vec<_>, String>>();
        let addresses = addresses.map_err(|cause| anyhow!("bad --controller: {cause}"))?;
        Ok(Some(addresses).filter(|addresses| !addresses.is_empty()))
    }

    fn client(&self) -> Result<Client> {
        let controllers = self.controllers()?.context(
            "no controller is named; give --controller HOST:PORT or set BALLAST_CONTROLLER",
        )?;
        Client::new(&controllers, self.tls.clone().load()?, self.timeout.0)
    }
}

async fn run(Cli { command, global }: Cli) -> Result<()> {
    let format = global.format();
    match command {
        Command::Demo(options) => demo::run(options, format).await,
        Command::Controller(settings) => daemon::controller::run(settings, global.tls).await,
        Command::Agent(settings) => {
            daemon::agent::run(settings, global.controllers()?, global.tls).await
        }
        Command::Csi(command) => command.run(global.controllers()?, global.tls).await,
        Command::Kubernetes(command) => command.run().await,
        Command::Top(options) => options.run(&global.client()?, format).await,
        Command::Dashboard(options) => options.run(global.client()?, format).await,
        Command::Certs(options) => options.run(format),
        Command::Status => format.print(&global.client()?.status().await?),
        Command::Volume(command) => command.run(&global.client()?, format).await,
        Command::Drive(drive::Command::Format(options)) => options.run(format),
        Command::Drive(drive::Command::Cluster(command)) => {
            command.run(&global.client()?, format).await
        }
        Command::Node(command) => command.run(&global.client()?, format).await,
        Command::Check(options) => options.run(global.client()?, format).await,
        Command::Recover(command) => command.run(global.client()?, format).await,
        Command::Plan(command) => command.run(|| global.client(), format).await,
        Command::Job(command) => command.run(&global.client()?, format).await,
        Command::Snapshot(export) => export.run(&global.client()?, format).await,
        Command::Capacity(command) => command.run(format).await,
        Command::Policy(command) => command.run(&global.client()?, format).await,
        Command::Simulate(options) => simulate::run(*options, format),
        Command::Trace(trace::Command::Stats(stats)) => stats.run(format),
        Command::Trace(trace::Command::Replay(options)) => {
            replay::run(options, &global.client()?, format).await
        }
        Command::Completions(completions) => completions.print(Cli::command()),
        Command::Man(pages) => pages.write(Cli::command(), format),
    }
}

/// Names the process in traces, and opens the span of a command that has one.
fn begin_trace(command: &Command, matches: &clap::ArgMatches) -> Span {
    let subcommands = std::iter::successors(matches.subcommand(), |(_, inner)| inner.subcommand());
    let words: Vec<_> = subcommands.map(|(word, _)| word).collect();
    if !command.starts_a_trace() {
        logging::name_service(&words.join("-"));
        return Span::none();
    }
    logging::start_for_command();
    let name = format!("ballast {}", words.join(" "));
    tracing::info_span!(
        "command",
        otel.name = name,
        otel.status_description = tracing::field::Empty
    )
}

fn main() -> ExitCode {
    let matches = Cli::command().get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    if matches!(cli.command, Command::Controller(_))
        && let Err(error) = daemon::allocator::start_over_tuned()
    {
        remark(format!("error: {}", ballast_telemetry::explain(&*error)));
        return ExitCode::FAILURE;
    }
    // First, because only threads that start afterwards inherit it.
    if matches!(cli.command, Command::Agent(_) | Command::Csi(csi::Command::Bridge { .. })) {
        daemon::stay_out_of_writeback();
    }
    let span = begin_trace(&cli.command, &matches);
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    if matches!(cli.command, Command::Agent(_)) {
        daemon::agent::prepare(&mut runtime);
    }
    let runtime = runtime.enable_all().build().context("cannot start threads");
    let outcome = runtime.and_then(|runtime| {
        let outcome = runtime.block_on(run(cli).instrument(span.clone()));
        // A name lookup that hangs must not keep a finished command from exiting.
        runtime.shutdown_timeout(std::time::Duration::from_secs(2));
        outcome
    });
    let failure = outcome.err().map(|error| ballast_telemetry::explain(&*error));
    if let Some(cause) = &failure {
        remark(format!("error: {cause}"));
        span.record("otel.status_description", cause);
    }
    drop(span);
    logging::finish();
    if failure.is_some() { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}
