//! The command line. Each subcommand has one file or folder here, which says what it takes, calls
//! and prints.

pub mod agent;
mod capacity;
mod certs;
mod check;
mod completions;
pub mod controller;
pub mod csi;
mod dashboard;
mod demo;
mod drive;
mod job;
mod kubernetes;
mod man;
mod node;
mod plan;
mod policy;
mod recover;
mod simulate;
mod snapshot;
mod status;
mod top;
mod trace;
mod volume;

use anyhow::{Context, Result, anyhow};
use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser};

use crate::address::ServerAddress;
use crate::api::Api;
use crate::output::Format;
use crate::period::Period;
use crate::{config_file, tls};

const NO_CONTROLLER: &str =
    "no controller is named; give --controller HOST:PORT or set BALLAST_CONTROLLER";

/// Ballast pools a cluster's drives into block volumes, and moves data to where it makes
/// requests fastest.
#[derive(Debug, Parser)]
#[command(name = "ballast", version, max_term_width = 100)]
#[command(after_help = "To see it work, run `ballast demo`.")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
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
pub enum Command {
    /// Watch a small cluster make itself faster and survive the loss of a node, on emulated drives
    Demo(demo::Options),
    /// Run a controller, which keeps the cluster's state and plans its moves
    Controller(controller::Settings),
    /// Run an agent, which serves volumes over NBD from this node's drives
    Agent(agent::Settings),
    /// Run a part of the CSI driver
    #[command(subcommand)]
    Csi(csi::Command),
    /// Print the custom resources, and keep a pod's certificates
    #[command(subcommand)]
    Kubernetes(kubernetes::Command),
    /// Make a starter CA, and certificates for daemons, operators and clients
    Certs(certs::Options),
    /// Show the problems, nodes, drives and volumes
    Status(status::Options),
    /// Follow the cluster's load, jobs and plans in the terminal
    Top(top::Options),
    /// Serve the cluster's dashboard on this machine
    Dashboard(dashboard::Options),
    /// Create, change, map, replicate and move volumes
    #[command(subcommand)]
    Volume(volume::Command),
    /// List, format, drain and retire drives
    #[command(subcommand)]
    Drive(drive::Command),
    /// List, drain, hold and retire nodes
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
    Snapshot(snapshot::Options),
    /// Measure and predict what a node can sustain
    #[command(subcommand)]
    Capacity(capacity::Command),
    /// Summarize a block trace, or replay it onto a volume
    #[command(subcommand)]
    Trace(trace::Command),
    /// Predict what each tiering policy would do with a block trace, without a cluster
    Simulate(Box<simulate::Options>),
    /// Print the script that completes these commands in a shell
    Completions(completions::Options),
    /// Write a man page for each command
    Man(man::Options),
}

impl Cli {
    /// The command line, with the values of any `--config` file as its defaults.
    pub fn with_config_file(matches: &ArgMatches) -> Result<Self> {
        let root = config_file::apply(Self::command(), matches)?;
        let mut cli = Self::from_arg_matches(&root.clone().try_get_matches()?)?;
        // A blank --controller, as an empty variable gives, counts as none and leaves the file's.
        if cli.global.controller.iter().flatten().all(|text| text.trim().is_empty()) {
            let flag = root.get_arguments().filter(|flag| flag.get_id() == "controller");
            let in_file = flag.flat_map(clap::Arg::get_default_values);
            cli.global.controller = Some(in_file.map(|it| it.to_string_lossy().into()).collect());
        }
        Ok(cli)
    }
}

impl Command {
    /// Whether it asks something of a cluster and ends, and so is the start of one trace.
    pub fn starts_a_trace(&self) -> bool {
        matches!(
            self,
            Self::Status(_)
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

    fn api(&self) -> Result<Api> {
        let controllers = self.controllers()?.context(NO_CONTROLLER)?;
        Api::new(&controllers, self.tls.clone().load()?, self.timeout.0)
    }
}

pub async fn run(Cli { command, global }: Cli) -> Result<()> {
    let format = global.format();
    match command {
        Command::Demo(options) => demo::run(options, format).await,
        Command::Controller(settings) => controller::run(settings, global.tls).await,
        Command::Agent(settings) => agent::run(settings, global.controllers()?, global.tls).await,
        Command::Csi(command) => command.run(global.controllers()?, global.tls).await,
        Command::Kubernetes(command) => command.run().await,
        Command::Top(options) => options.run(&global.api()?, format).await,
        Command::Dashboard(options) => options.run(global.api()?, format).await,
        Command::Certs(options) => options.run(format),
        Command::Status(options) => options.run(&global.api()?, format).await,
        Command::Volume(command) => command.run(&global.api()?, format).await,
        Command::Drive(drive::Command::Format(options)) => options.run(format),
        Command::Drive(drive::Command::Cluster(command)) => {
            command.run(&global.api()?, format).await
        }
        Command::Node(command) => command.run(&global.api()?, format).await,
        Command::Check(options) => options.run(global.api()?, format).await,
        Command::Recover(command) => command.run(global.api()?, format).await,
        Command::Plan(command) => command.run(|| global.api(), format).await,
        Command::Job(command) => command.run(&global.api()?, format).await,
        Command::Snapshot(options) => options.run(&global.api()?, format).await,
        Command::Capacity(command) => command.run(format).await,
        Command::Policy(command) => command.run(&global.api()?, format).await,
        Command::Simulate(options) => simulate::run(*options, format),
        Command::Trace(command) => command.run(|| global.api(), format).await,
        Command::Completions(options) => options.print(Cli::command()),
        Command::Man(options) => options.write(Cli::command(), format),
    }
}
