//! The flags that name a trace, and one pass over it with a progress bar.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use ballast_sim::trace::{Devices, Format, Reader, Request, Source, TimeUnit, Timing};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::output::remark;

/// Often enough for the eye, and too seldom to slow the reader.
const REQUESTS_PER_REDRAW: usize = 1 << 14;

/// A trace, as every command that reads one takes it.
#[derive(Debug, clap::Args)]
pub struct TraceFiles {
    /// The trace, plain or packed with gzip or zstd, or - for standard input. Several files are
    /// merged by time
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// blktrace, blkparse, biosnoop, fio, msr, spc, alibaba, systor, tencent, disksim or vscsi
    /// [default: detected]
    #[arg(long)]
    format: Option<Format>,
    /// The unit of the time stamps: s, ms, us, 100ns or ns. A DiskSim file does not state its own
    #[arg(long, value_name = "UNIT")]
    time_unit: Option<TimeUnit>,
    /// Whether a device that several files have is the same one, or separate ones: same or separate
    #[arg(long, value_name = "WHICH")]
    devices: Option<Devices>,
    /// When the files, or the parts of one file, ran: side-by-side, consecutive, or one-clock if
    /// their time stamps compare as they are
    #[arg(long, value_name = "WHEN")]
    timing: Option<Timing>,
}

impl TraceFiles {
    /// The files as they were named.
    pub fn paths(&self) -> &[PathBuf] {
        &self.files
    }

    pub fn source(&self) -> Result<Source> {
        let reads_stdin = self.files.iter().any(|file| file.as_os_str() == "-");
        ensure!(
            !(reads_stdin && io::stdin().is_terminal()),
            "standard input is a terminal; pipe a trace into it, or name a file"
        );
        let source =
            Source::new(&self.files).with_format(self.format).with_time_unit(self.time_unit);
        Ok(source.with_devices(self.devices).with_timing(self.timing))
    }
}

/// Shows every request to `visit`, prints the trace's warnings, and returns the spent reader.
pub fn scan(source: &Source, mut visit: impl FnMut(&Request) -> Result<()>) -> Result<Reader> {
    let mut reader = source.open()?;
    let bar = match reader.total_bytes() {
        Some(total) => bar(total, "Reading {bar:30.cyan} {bytes} of {total_bytes}, {eta} left"),
        None => bar(0, "Reading {bytes}"),
    }?;
    for count in 1usize.. {
        let Some(request) = reader.next() else { break };
        visit(&request?)?;
        if count.is_multiple_of(REQUESTS_PER_REDRAW) {
            bar.set_position(reader.consumed_bytes());
        }
    }
    drop(bar);
    reader.warnings().iter().for_each(|warning| remark(format!("warning: {warning}")));
    Ok(reader)
}

/// A bar that shows only on a terminal, and is gone once it is dropped.
pub fn bar(length: u64, template: &str) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template(template)?;
    Ok(ProgressBar::new(length).with_style(style).with_finish(ProgressFinish::AndClear))
}
