//! `ballast man`. The pages are made from the command line's own definition.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Command;
use clap_mangen::Man;
use serde_json::json;

use crate::new_file::{Kind, NewFile, is_marked};
use crate::output::{Format, count};
use crate::typed_path;

const MANUAL: &str = "Ballast Manual";
const PAGE: Kind =
    Kind { name: "a man page of Ballast", is_at: |path| is_marked(path, ".", MANUAL) };

#[derive(Debug, clap::Args)]
pub struct Options {
    /// Where to write them, such as ~/.local/share/man/man1. It is created if it is missing
    #[arg(value_parser = typed_path::parser())]
    dir: PathBuf,
}

impl Options {
    pub fn write(self, root: Command, format: Format) -> Result<()> {
        let dir = self.dir.display().to_string();
        let failure = || format!("cannot write man pages in {dir}");
        fs::create_dir_all(&self.dir).with_context(failure)?;

        let mut root = root.disable_help_subcommand(true);
        root.build();
        let (mut unwritten, mut names, mut files) = (vec![root], Vec::new(), Vec::new());
        while let Some(command) = unwritten.pop() {
            unwritten.extend(command.get_subcommands().filter(|it| !it.is_hide_set()).cloned());
            let page = page(command);
            let mut text = Vec::new();
            page.render(&mut text)?;
            files.push((NewFile::at(&self.dir.join(page.get_filename()), PAGE)?, text));
            names.push(page.get_filename());
        }
        // No page is written until every place has been checked.
        for (file, text) in files {
            file.save(&String::from_utf8(text)?)?;
        }
        names.sort();
        let text = format!("Wrote {} in {dir}.", count(names.len() as u64, "man page"));
        format.confirm(&json!({ "dir": dir, "pages": names }), text)
    }
}

fn page(mut command: Command) -> Man {
    // The generator's own synopsis would list every global flag, and no flag's value.
    let usage = command.render_usage().to_string();
    let synopsis = usage.trim_start_matches("Usage: ").to_owned();
    Man::new(command.override_usage(synopsis))
        // Left out, the date would let the arguments after it take its place.
        .date(r#""""#)
        .source(concat!("Ballast ", env!("CARGO_PKG_VERSION")))
        .manual(MANUAL)
}
