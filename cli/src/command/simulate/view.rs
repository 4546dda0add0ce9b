//! What `ballast simulate` prints.

use ballast_model::units::Bytes;
use ballast_sim::sizing::{Overload, Recommendation, SizeRuns};
use ballast_sim::{Method, Outcome, Recording, Setup};
use serde::{Serialize, Serializer};

use crate::output::{View, count, milliseconds, percent, table};
use crate::view::trace::Reading;

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Comparison {
    /// Always true, so that no copy of these figures passes for a measurement.
    simulated: bool,
    #[serde(flatten)]
    reading: Reading,
    requests: u64,
    duration_seconds: f64,
    touched_bytes: u64,
    drives: String,
    ssd_bytes: Option<u64>,
    policies: Policies,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    sizes: Vec<Size>,
    overload: Option<Shortfall>,
    recommended_ssd_bytes: Option<u64>,
    /// The overload and the recommendation in words.
    advice: Vec<String>,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
struct Shortfall {
    tier: String,
    drives: usize,
    drives_needed: Option<usize>,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
struct Size {
    ssd_bytes: u64,
    policies: Policies,
}

/// An object whose keys are in the order in which they were asked for.
#[derive(Debug)]
struct Policies(Vec<(&'static str, Figures)>);

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
struct Figures {
    mean_ms: f64,
    p99_ms: f64,
    fast_hit_ratio: f64,
    moved_bytes: u64,
    promoted_bytes: u64,
    relocating_mean_ms: Option<f64>,
    requests_per_second: f64,
    overloaded: bool,
    #[serde(flatten)]
    caches: Option<Caches>,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
struct Caches {
    client_hit_ratio: Option<f64>,
    server_hit_ratio: Option<f64>,
    duplication: Option<f64>,
}

impl Serialize for Policies {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, figures)| (name, figures)))
    }
}

impl From<&[(Method, Outcome)]> for Policies {
    fn from(outcomes: &[(Method, Outcome)]) -> Self {
        let figures = |outcome: &Outcome| Figures {
            mean_ms: outcome.mean_ms,
            p99_ms: outcome.p99_ms,
            fast_hit_ratio: outcome.fast_hit_ratio,
            moved_bytes: outcome.moved_bytes,
            promoted_bytes: outcome.promoted_bytes,
            relocating_mean_ms: outcome.relocating_mean_ms,
            requests_per_second: outcome.requests_per_second,
            overloaded: outcome.is_overloaded,
            caches: outcome.caches.map(|caches| Caches {
                client_hit_ratio: caches.client_hit_ratio,
                server_hit_ratio: caches.server_hit_ratio,
                duplication: caches.duplication,
            }),
        };
        Self(outcomes.iter().map(|(method, outcome)| (method.name(), figures(outcome))).collect())
    }
}

impl Comparison {
    pub fn new(
        reading: Reading,
        recording: &Recording,
        setup: &Setup,
        outcomes: &[(Method, Outcome)],
        sizes: &[SizeRuns],
    ) -> Self {
        let size =
            |size: &SizeRuns| Size { ssd_bytes: size.bytes, policies: size.outcomes[..].into() };
        let recommendation = Recommendation::of(sizes);
        let tier = setup.tiers().first().copied().unwrap_or_default();
        Self {
            simulated: true,
            reading,
            requests: recording.requests(),
            duration_seconds: recording.duration().as_secs_f64(),
            touched_bytes: recording.touched_bytes(),
            drives: setup.describe(recording),
            ssd_bytes: setup.fastest_bytes(recording),
            policies: outcomes.into(),
            sizes: sizes.iter().map(size).collect(),
            overload: None,
            recommended_ssd_bytes: recommendation.and_then(Recommendation::bytes),
            advice: Vec::from_iter(recommendation.map(|it| it.text(tier, std::convert::identity))),
        }
    }

    /// Adds the slow drives' overload, whose remedy names `count_flag`.
    pub fn with_overload(mut self, overload: Option<Overload>, count_flag: &str) -> Self {
        if let Some(overload) = overload {
            self.advice.insert(0, overload.text(count_flag));
            let Overload { tier, drives, drives_needed, .. } = overload;
            self.overload = Some(Shortfall { tier, drives, drives_needed });
        }
        self
    }
}

impl View for Comparison {
    fn text(&self) -> String {
        let rows = self.policies.0.iter().map(|(name, figures)| {
            let mut cells = vec![
                (*name).to_owned(),
                milliseconds(figures.mean_ms),
                milliseconds(figures.p99_ms),
                percent(figures.fast_hit_ratio),
                Bytes(figures.moved_bytes).to_string(),
            ];
            if let Some(caches) = &figures.caches {
                let ratios = [caches.client_hit_ratio, caches.server_hit_ratio, caches.duplication];
                cells.extend(ratios.map(|ratio| ratio.map_or("-".into(), percent)));
            }
            cells.extend(figures.overloaded.then(|| "overloaded".to_owned()));
            cells
        });
        let mut header = vec!["POLICY", "MEAN", "P99", "FAST HITS", "MOVED"];
        if self.policies.0.iter().any(|(_, figures)| figures.caches.is_some()) {
            header.extend(["CLIENT HITS", "SERVER HITS", "DUPLICATION"]);
        }
        if self.policies.0.iter().any(|(_, figures)| figures.overloaded) {
            header.push("NOTE");
        }
        let advice: String = self.advice.iter().map(|text| format!("\n\n{text}")).collect();
        format!(
            "Simulated {} over {:.1} s, touching {}. Drives: {}.\n\n{}{advice}",
            count(self.requests, "request"),
            self.duration_seconds,
            Bytes(self.touched_bytes),
            self.drives,
            table(&header, rows),
        )
    }
}
