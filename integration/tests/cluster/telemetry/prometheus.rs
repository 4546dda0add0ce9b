//! A real Prometheus that scrapes daemons as the job `ballast`.

use std::net::SocketAddr;

use ballast_integration::{Process, Sandbox, eventually};
use serde_json::{Value, json};

pub struct Prometheus<'a> {
    sandbox: &'a Sandbox,
    address: SocketAddr,
    _process: Process,
}

impl<'a> Prometheus<'a> {
    /// Waits until every target has been scraped. `job` holds further keys of the scrape job.
    pub fn start(sandbox: &'a Sandbox, targets: &[&str], mut job: Value) -> Self {
        job["job_name"] = json!("ballast");
        job["static_configs"] = json!([{ "targets": targets }]);
        job["scrape_interval"] = json!("1s");
        Self::with_config(sandbox, &json!({ "scrape_configs": [job] }), targets.len())
    }

    /// Waits until as many `targets` as the configuration has have been scraped.
    pub fn with_config(sandbox: &'a Sandbox, config: &Value, targets: usize) -> Self {
        sandbox.write("prometheus.yaml", config.to_string());
        let address = sandbox.free_address();
        let line = format!(
            "prometheus --config.file prometheus.yaml --storage.tsdb.path prometheus \
             --web.listen-address {address} --log.level warn"
        );
        let prometheus = Self { sandbox, address, _process: sandbox.start("prometheus", &line) };
        eventually("every target being up", || {
            prometheus.has_data(&format!("sum(up) == {targets}"))
        });
        prometheus
    }

    /// Whether a query gives at least one number.
    pub fn has_data(&self, query: &str) -> Result<(), String> {
        self.sandbox.write("query", query);
        let url = format!("http://{}/api/v1/query", self.address);
        let (_, body) = self.sandbox.curl(&format!("--data-urlencode query@query {url}"));
        let answer: Value = serde_json::from_str(&body).unwrap_or_default();
        let mut series = answer["data"]["result"].as_array().into_iter().flatten();
        let value = |series: &Value| series["value"][1].as_str()?.parse::<f64>().ok();
        let found = series.any(|series| value(series).is_some_and(f64::is_finite));
        found.then_some(()).ok_or(format!("{query}: {body}"))
    }
}
