//! The `ballast` binary: the two daemons, the commands that operate a cluster, and the demo.

mod address;
mod api;
mod command;
mod config_file;
mod daemon;
mod logging;
mod model_file;
mod new_file;
mod output;
mod period;
mod policy_file;
mod progress;
mod signals;
mod snapshot_file;
mod text_file;
mod tls;
mod trace_files;
mod typed_path;
mod view;

use std::process::ExitCode;

use anyhow::Context;
use clap::{CommandFactory, FromArgMatches};
use tracing::{Instrument, Span};

use crate::command::{Cli, Command, agent, controller, csi};
use crate::output::remark;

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
        && let Err(error) = controller::allocator::start_over_tuned()
    {
        remark(format!("error: {}", ballast_telemetry::explain(&*error)));
        return ExitCode::FAILURE;
    }
    // First, because only threads that start afterwards inherit it.
    if matches!(
        cli.command,
        Command::Agent(_) | Command::Csi(csi::Command::Bridge { .. } | csi::Command::Mapper { .. })
    ) {
        daemon::stay_out_of_writeback();
    }
    let span = begin_trace(&cli.command, &matches);
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    if matches!(cli.command, Command::Agent(_)) {
        agent::prepare(&mut runtime);
    }
    let runtime = runtime.enable_all().build().context("cannot start threads");
    let outcome = runtime.and_then(|runtime| {
        // Only now, because a controller has started over, and a pipe can be read only once.
        let cli = Cli::with_config_file(&matches)?;
        let outcome = runtime.block_on(command::run(cli).instrument(span.clone()));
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
