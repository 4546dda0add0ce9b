//! Prints every figure of docs/benchmarks/tiering.md, the simulator's accuracy and speed, and the
//! simulated figures of docs/benchmarks/capacity.md. It fails if one misses its target.
//!
//! Arguments choose sections by name. `BALLAST_DATA` is the folder that holds `traces/`; without
//! it, the rows for captured traces are left out.

mod cases;
mod contention;
mod papers;
mod policies;
mod speed;

use std::process::ExitCode;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Prints its tables, and gives the targets that were missed.
type Section = fn() -> Result<Vec<String>>;

const SECTIONS: [(&str, Section); 7] = [
    ("policies", policies::tuned_on),
    ("unseen", policies::unseen),
    ("papers", papers::run),
    ("contention", contention::run),
    ("speed", speed::requests_per_second),
    ("memory", speed::memory),
    ("choosing", speed::choosing),
];

fn print_row(cells: impl IntoIterator<Item = impl ToString>) {
    let cells: Vec<String> = cells.into_iter().map(|cell| cell.to_string()).collect();
    println!("| {} |", cells.join(" | "));
}

fn print_header(title: &str, columns: &[&str]) {
    println!("\n{title}\n");
    print_row(columns);
    println!("{}|", "|---".repeat(columns.len()));
}

fn main() -> Result<ExitCode> {
    let chosen: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if let [word, requests] = &chosen[..]
        && word == speed::MEMORY_PROBE
    {
        return speed::probe_memory(requests.parse()?).map(|()| ExitCode::SUCCESS);
    }
    let names = SECTIONS.map(|(name, _)| name);
    if let Some(unknown) = chosen.iter().find(|word| !names.contains(&word.as_str())) {
        return Err(format!("there is no section {unknown}; use {}", names.join(", ")).into());
    }
    let mut missed = Vec::new();
    for (name, section) in SECTIONS {
        if chosen.is_empty() || chosen.iter().any(|word| word == name) {
            missed.extend(section()?);
        }
    }
    missed.iter().for_each(|target| eprintln!("missed: {target}"));
    Ok(if missed.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
