//! `ballast top`: the cluster's load, jobs and plans, kept up to date in a terminal.
//!
//! `overview` reads the cluster, `frame` lays that out for a window, and `terminal` draws it.

mod frame;
mod overview;
mod terminal;

use std::cell::RefCell;
use std::io::{self, IsTerminal};
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use self::frame::{Frame, Window};
use self::overview::{Overview, Reader};
use self::terminal::Screen;
use crate::api::Api;
use crate::output::Format;
use crate::period::Period;
use crate::signals;

/// Agents report once a second, so nothing changes faster.
const MIN_INTERVAL: Duration = Duration::from_secs(1);
/// The figures are stale once the next ones are this late.
const OVERDUE: Duration = Duration::from_secs(5);
/// How often the screen is drawn when nothing has happened, so that the figures' age goes on.
const REDRAW_INTERVAL: Duration = Duration::from_secs(1);

/// The command's flags.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// Print one frame and exit, as with --json or when the output is not a terminal
    #[arg(long)]
    once: bool,
    /// The time between frames
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = parse_interval)]
    interval: Duration,
}

fn parse_interval(text: &str) -> Result<Duration, String> {
    let Period(interval) = text.parse()?;
    if interval < MIN_INTERVAL {
        return Err(format!("agents report no faster than every {}", Period(MIN_INTERVAL)));
    }
    Ok(interval)
}

/// The latest figures with when they came, and why there are no newer ones.
#[derive(Default)]
struct Known {
    overview: Option<(Overview, Instant)>,
    failure: Option<String>,
}

impl Options {
    /// Runs until it is told to stop.
    pub async fn run(self, api: &Api, format: Format) -> Result<()> {
        let is_dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
        if self.once || format == Format::Json || !io::stdout().is_terminal() || is_dumb {
            let overview = Reader::new(api).read().await?;
            let window = Window { rows: None, ..terminal::window() };
            let lines =
                Frame { overview: Some(&overview), stale: None, failure: None }.lines(window);
            let lines: Vec<_> = lines.into_iter().map(|line| line.text).collect();
            return format.confirm(&overview, lines.join("\n"));
        }

        let stop = signals::stop_on(&[signals::STOP_OR_HANGUP, &[SignalKind::quit()]].concat())?;
        let (known, changed) = (RefCell::new(Known::default()), Notify::new());
        let mut screen = Screen::open(stop.clone()).context("cannot take over the terminal")?;
        tokio::select! {
            never = self.follow(api, &known, &changed) => match never {},
            outcome = self.show(&mut screen, &known, &changed) => outcome,
            () = stop.cancelled() => Ok(()),
        }
    }

    async fn follow(
        &self,
        api: &Api,
        known: &RefCell<Known>,
        changed: &Notify,
    ) -> std::convert::Infallible {
        let mut reader = Reader::new(api);
        loop {
            match reader.read().await {
                Ok(overview) => {
                    known.replace(Known {
                        overview: Some((overview, Instant::now())),
                        failure: None,
                    });
                }
                Err(error) => {
                    known.borrow_mut().failure = Some(ballast_telemetry::explain(&*error))
                }
            }
            changed.notify_one();
            sleep(self.interval).await;
        }
    }

    async fn show(
        &self,
        screen: &mut Screen,
        known: &RefCell<Known>,
        changed: &Notify,
    ) -> Result<()> {
        let mut resizes = signal(SignalKind::window_change()).context("cannot handle signals")?;
        loop {
            self.draw(screen, &known.borrow()).context("cannot write to the terminal")?;
            tokio::select! {
                () = changed.notified() => {}
                _ = resizes.recv() => {}
                () = sleep(REDRAW_INTERVAL) => {}
            }
        }
    }

    fn draw(&self, screen: &mut Screen, Known { overview, failure }: &Known) -> io::Result<()> {
        let age = overview.as_ref().map(|(_, came)| came.elapsed());
        let frame = Frame {
            overview: overview.as_ref().map(|(overview, _)| overview),
            stale: age.filter(|&age| failure.is_some() || age > self.interval + OVERDUE),
            failure: failure.as_deref(),
        };
        screen.draw(&frame.lines(terminal::window()))
    }
}
