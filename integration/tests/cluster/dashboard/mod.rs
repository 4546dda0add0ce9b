//! The dashboard in a browser, and `ballast top`.

mod access;
mod browser;
mod live;
mod mock;
mod states;
mod top;
mod world;

use ballast_integration::{Process, Sandbox};
use serde_json::Value;

/// Starts `ballast dashboard` with these flags, and returns it with its URL.
fn serve(sandbox: &Sandbox, flags: &str) -> (Process, String) {
    let line = format!("ballast dashboard --json --listen {}:0 {flags}", sandbox.host());
    let mut process = sandbox.start("dashboard", &line);
    let ready: Value = serde_json::from_str(&process.first_line()).expect("a line of JSON");
    (process, ready["url"].as_str().expect("a URL").to_owned())
}
