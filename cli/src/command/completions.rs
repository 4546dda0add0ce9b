//! `ballast completions`. The script is made from the command line's own definition.

use anyhow::Result;
use clap::Command;
use clap_complete::Shell;

use crate::output::print_line;

#[derive(Debug, clap::Args)]
pub struct Options {
    /// The shell that will read the script
    shell: Shell,
}

impl Options {
    pub fn print(self, mut root: Command) -> Result<()> {
        // The generator panics if it cannot write, as it could not to a closed pipe.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut root, "ballast", &mut script);
        print_line(String::from_utf8(script)?.trim_end())
    }
}
