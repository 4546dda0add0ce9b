//! `ballast policy`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{ArgMatches, Args, FromArgMatches};

use crate::api::Api;
use crate::output::Format;
use crate::policy_file;
use crate::view::policy::PolicyChange;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Show the policy in force
    Show,
    /// Change the settings that are given, at once and for the whole cluster
    Set {
        /// Take settings from this file: what `policy show --json` writes, or TOML. Flags override it
        #[arg(long, value_name = "FILE")]
        file: Option<PathBuf>,
        #[command(flatten)]
        flags: Flags,
    },
}

/// The flags of a [`PolicyChange`] as they were given, so that they can be laid over a file's.
#[derive(Debug)]
pub struct Flags(ArgMatches);

impl FromArgMatches for Flags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self(matches.clone()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.0.clone_from(matches);
        Ok(())
    }
}

impl Args for Flags {
    fn augment_args(command: clap::Command) -> clap::Command {
        PolicyChange::augment_args(command)
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        PolicyChange::augment_args_for_update(command)
    }
}

impl Command {
    pub async fn run(self, api: &Api, format: Format) -> Result<()> {
        match self {
            Self::Show => format.print(&api.policy().await?),
            Self::Set { file, flags } => {
                let mut change =
                    file.as_deref().map(policy_file::load).transpose()?.unwrap_or_default();
                change.update_from_arg_matches(&flags.0)?;
                ensure!(
                    change != PolicyChange::default(),
                    "nothing to set; `ballast policy set --help` lists the settings"
                );
                format.print(&api.change_policy(change).await?)
            }
        }
    }
}
