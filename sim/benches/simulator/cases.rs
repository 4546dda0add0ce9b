//! A workload with the cluster that it runs on.

use std::path::PathBuf;

use ballast_model::units::PageSize;
use ballast_sim::trace::Source;
use ballast_sim::workload::{Scale, Scenario};
use ballast_sim::{Capacity, Method, Outcome, Recorder, Recording, Setup, simulate};

use crate::Result;

pub struct Case {
    pub name: String,
    pub recording: Recording,
    pub setup: Setup,
}

impl Case {
    /// `None` without `BALLAST_DATA`.
    pub fn captured(file: &str, speed: f64, hdds: usize, ssd_percent: f64) -> Result<Option<Self>> {
        let Some(folder) = std::env::var_os("BALLAST_DATA") else {
            eprintln!("left out {file}, which needs BALLAST_DATA");
            return Ok(None);
        };
        let mut recorder = Recorder::new(PageSize::default(), speed)?;
        for request in Source::new([PathBuf::from(folder).join("traces").join(file)]).open()? {
            recorder.push(request?)?;
        }
        let name = if speed == 1.0 { format!("`{file}`") } else { format!("`{file}` ×{speed}") };
        Ok(Some(Self::new(name, recorder.finish()?, hdds, ssd_percent)))
    }

    /// The daily cycle lasts three days, so it runs at an eighth of the scale's rate.
    pub fn generated(
        scenario: Scenario,
        mut scale: Scale,
        hdds: usize,
        ssd_percent: f64,
    ) -> Result<Self> {
        if scenario == Scenario::DailyCycle {
            scale.requests_per_second /= 8.0;
        }
        let recording = Recording::of(scenario.requests(scale), PageSize::default())?;
        Ok(Self::new(scenario.name().into(), recording, hdds, ssd_percent))
    }

    fn new(name: String, recording: Recording, hdds: usize, ssd_percent: f64) -> Self {
        let name = if hdds == 1 { name } else { format!("{name}, {hdds} HDDs") };
        Self { name, recording, setup: Setup::hdds_and_ssd(hdds, Capacity::Percent(ssd_percent)) }
    }

    pub fn run(&self, method: Method) -> Result<Outcome> {
        let outcome = simulate(&self.recording, &self.setup, method, |_| ())?;
        match outcome.refused_plans {
            0 => Ok(outcome),
            plans => {
                Err(format!("the checker refused {plans} plans of {method} on {}", self.name)
                    .into())
            }
        }
    }
}
