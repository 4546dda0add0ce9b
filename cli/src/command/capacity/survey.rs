//! Measures a private agent over worker counts, request sizes and read shares.
//!
//! Each pass visits every configuration once, so a disturbance spoils one repeat of several
//! configurations and not every repeat of one. The scratch space is removed however it ends,
//! short of SIGKILL.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ballast_model::capacity::{Configuration, MAX_CONFIGURATIONS, Measurement, check_coverage};
use ballast_model::units::{Bytes, GIB, MIB, parse_fraction};
use indicatif::{ProgressBar, ProgressStyle};

use super::load::saturate;
use super::rig::Rig;
use crate::output::{count, percent, remark};
use crate::period::Period;
use crate::signals;

const MAX_WORKERS: u32 = 256;
const MIN_DRIVES: u32 = 4;
/// Each volume is a whole number of these, which is also the largest request.
const VOLUME_UNIT: Bytes = Bytes(4 * MIB);
const MAX_SCRATCH: Bytes = Bytes(1024 * GIB);
const MIN_TIME: Duration = Duration::from_millis(10);
/// Workers that were busy for less than this were waiting for the load or the scratch space.
const SATURATED: f64 = 0.75;
const MEMORY: &str = "/dev/shm";

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Measuring an agent")]
pub struct Survey {
    /// The agent's worker threads [default: 1, 2, 4 and so on, up to an agent's own number]
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_WORKERS)))]
    workers: Vec<u32>,
    /// The size of each request
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',')]
    #[arg(default_value = "4KiB,16KiB,64KiB,256KiB")]
    request_size: Vec<Bytes>,
    /// The share of requests that read
    #[arg(long, value_name = "FRACTION,...", value_delimiter = ',', value_parser = parse_fraction)]
    #[arg(default_value = "0%,60%,100%")]
    read_share: Vec<f64>,
    /// How long one measurement lasts
    #[arg(long, value_name = "TIME", default_value = "500ms")]
    time: Period,
    /// How often each configuration is measured. The median counts
    #[arg(long, value_name = "N", default_value = "5")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=100))]
    repeats: u32,
    /// Where the agent's drives go. Memory is best, or they set the pace [default: /dev/shm]
    #[arg(long, value_name = "DIR")]
    scratch: Option<PathBuf>,
    /// How much data the requests spread over
    #[arg(long, value_name = "SIZE", default_value = "256MiB")]
    size: Bytes,
}

impl Survey {
    /// Every repeat of every configuration.
    pub async fn run(&self) -> Result<Vec<Measurement>> {
        let configurations = self.configurations()?;
        let drives = configurations.iter().map(|at| at.processors).fold(MIN_DRIVES, u32::max);
        let volume_bytes = (self.size.0 / u64::from(drives)).max(1).next_multiple_of(VOLUME_UNIT.0);
        let scratch = self.scratch.clone().unwrap_or_else(|| {
            if Path::new(MEMORY).is_dir() { MEMORY.into() } else { std::env::temp_dir() }
        });
        let failure = format!(
            "cannot measure an agent on {} in {} (see --scratch and --size)",
            Bytes(volume_bytes * u64::from(drives)),
            scratch.display()
        );
        let stop = signals::stop_on(signals::STOP_OR_HANGUP)?;
        let mut rig = Rig::start(&scratch, drives, volume_bytes).await.context(failure.clone())?;
        let measured = stop.run_until_cancelled(self.measure(&mut rig, &configurations)).await;
        let stopped = rig.stop().await;
        let Some(measured) = measured else {
            stopped?;
            bail!("interrupted; the scratch space is removed, and nothing was saved");
        };
        // A daemon's own failure is the cause of whatever the load then met.
        stopped.and(measured).context(failure)
    }

    fn configurations(&self) -> Result<Vec<Configuration>> {
        ensure!(self.time.0 >= MIN_TIME, "--time is at least {}", Period(MIN_TIME));
        ensure!(self.size <= MAX_SCRATCH, "--size is at most {MAX_SCRATCH}");
        ensure!(
            self.request_size.iter().all(|&size| size <= VOLUME_UNIT),
            "--request-size is at most {VOLUME_UNIT}"
        );
        let workers =
            if self.workers.is_empty() { default_workers() } else { self.workers.clone() };
        ensure!(
            workers.len() * self.request_size.len() * self.read_share.len() <= MAX_CONFIGURATIONS,
            "measure at most {MAX_CONFIGURATIONS} configurations"
        );
        let mut all = Vec::new();
        for processors in workers {
            for &Bytes(request_bytes) in &self.request_size {
                let at = |&read_share| Configuration {
                    processors,
                    data_paths: 1,
                    request_bytes,
                    read_share,
                };
                all.extend(self.read_share.iter().map(at));
            }
        }
        check_coverage(all.iter().copied())?;
        Ok(all)
    }

    async fn measure(&self, rig: &mut Rig, all: &[Configuration]) -> Result<Vec<Measurement>> {
        let total = all.len() as u64 * u64::from(self.repeats);
        let style =
            ProgressStyle::with_template("{bar:30.cyan} {pos} of {len}, {eta} left  {wide_msg}")?;
        remark(format!(
            "Measuring {} configurations. Keep this machine otherwise idle.",
            all.len()
        ));
        // It clears itself when dropped.
        let bar = ProgressBar::new(total).with_style(style);
        let (mut measurements, mut unsaturated) = (Vec::new(), 0);
        for pass in 1..=self.repeats {
            for same_agent in all.chunk_by(|a, b| a.processors == b.processors) {
                let agent = rig.restart_agent(same_agent[0].processors).await?;
                let workers = count(same_agent[0].processors.into(), "worker");
                if bar.is_hidden() {
                    remark(format!("Pass {pass} of {}, with {workers}", self.repeats));
                }
                for &configuration in same_agent {
                    let (size, reads) =
                        (Bytes(configuration.request_bytes), percent(configuration.read_share));
                    bar.set_message(format!("{workers}, {size}, {reads} reads"));
                    let reading = saturate(agent, configuration, self.time.0).await?;
                    let requests_per_second = reading.requests_per_second;
                    measurements.push(Measurement { configuration, requests_per_second });
                    unsaturated += u64::from(reading.busy < SATURATED);
                    bar.inc(1);
                }
            }
        }
        drop(bar);
        if unsaturated > 0 {
            remark(format!(
                "In {unsaturated} of {total} measurements the workers were busy for less than {} \
                 of the time. They waited for the load or the scratch space, so the node may \
                 sustain more.",
                percent(SATURATED)
            ));
        }
        Ok(measurements)
    }
}

/// A worker for every processor would share one with the load, and show the machine's limit.
fn default_workers() -> Vec<u32> {
    let most = crate::daemon::usual_workers().min(MAX_WORKERS as usize) as u32;
    (0..).map(|power| 1 << power).take_while(|&workers| workers < most).chain([most]).collect()
}
