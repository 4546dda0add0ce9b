//! The dashboard in a browser, and `ballast top`.

mod access;
mod browser;
mod figures;
mod live;
mod mock;
mod navigation;
mod problems;
mod report;
mod states;
mod top;
mod world;

use ballast_integration::{Process, Sandbox, text};

/// Starts `ballast dashboard` with these flags, and returns it with its URL.
fn serve(sandbox: &Sandbox, flags: &str) -> (Process, String) {
    let line = format!("ballast dashboard --json --listen {}:0 {flags}", sandbox.host());
    let mut process = sandbox.start("dashboard", &line);
    let url = text(&process.announcement()["url"]).to_owned();
    (process, url)
}
