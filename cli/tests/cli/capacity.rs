//! `ballast capacity`, on a table and on a private agent.

use std::fs;

use rustix::process::Signal;
use serde_json::Value;

use crate::process::{Folder, entries};

const SMALL_SURVEY: &str = "capacity fit --scratch . --size 16MiB --workers 1,2 \
                            --request-size 4KiB,64KiB --read-share 0,0.5,1";

/// What a node sustains whose requests take 100 µs of a processor and 10 µs of a path for each
/// 8 KiB, with α = 20 µs. It is found by bisection, apart from the product's closed form.
fn true_ceiling(processors: f64, paths: f64, kibibytes: f64) -> f64 {
    let path_ceiling = paths / (10e-6 * kibibytes / 8.0);
    let (mut low, mut high) = (0.0f64, path_ceiling);
    while high - low > 1e-3 {
        let rate = low.midpoint(high);
        let busy = rate * (100e-6 + 20e-6 * rate / (path_ceiling - rate));
        if busy < processors { low = rate } else { high = rate }
    }
    low
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}

#[test]
fn a_spreadsheet_of_small_nodes_predicts_a_larger_one() {
    let mut table =
        "\u{feff}Lab results\r\n\r\nProcessors;Data paths;Size (KiB);Read share;IOPS\r\n"
            .to_owned();
    for (processors, paths) in [(2.0, 1.0), (4.0, 1.0), (4.0, 2.0)] {
        for (size, share) in [4.0, 16.0, 64.0].into_iter().flat_map(|size| [(size, 0), (size, 100)])
        {
            let rate = true_ceiling(processors, paths, size);
            table +=
                &format!("{processors};{paths};{size};{share}%;{rate:.2}\r\n").replace('.', ",");
        }
    }
    let directory = Folder::new();
    let utf16: Vec<u8> = table.encode_utf16().flat_map(u16::to_le_bytes).collect();
    directory.write("lab.csv", &utf16);

    let fit = directory.run("capacity fit lab.csv --json").json();
    let models = fit["models"].as_array().unwrap();
    let names = Vec::from_iter(models.iter().map(|score| score["model"].as_str().unwrap()));
    assert_eq!(names, ["independent", "linear", "tree", "queueing", "copying"]);
    assert!(number(&models[0]["worstError"]) > 0.03 && number(&models[3]["worstError"]) < 0.005);

    let ask =
        "capacity predict --processors 8 --data-paths 1 --request-size 8KiB,64KiB --read-share 60%";
    let answers = directory.run(&format!("{ask} --json")).json();
    assert!((number(&answers[0]["requestsPerSecond"]) - 60_961.0).abs() < 100.0, "{answers}");
    assert_eq!([&answers[0]["limit"], &answers[1]["limit"]], ["processors", "dataPaths"]);
    assert_eq!(answers[0]["extrapolated"], true);
    assert!(number(&answers[0]["plannedRequestsPerSecond"]) < true_ceiling(4.0, 1.0, 8.0));
    assert!(directory.run(ask).succeeded().contains("data path"));

    directory.run("capacity fit lab.csv --output lab.csv").failed_with("not a capacity model");
    assert_eq!(fs::read(directory.path().join("lab.csv")).unwrap(), utf16);
    directory.run("capacity predict lab.csv").failed_with("cannot use the capacity model lab.csv");
    directory.run("capacity predict --processors 0").failed_with("processors is 0");
}

#[test]
fn a_private_agent_is_measured_and_leaves_only_its_results() {
    let directory = Folder::new();
    let line =
        format!("{SMALL_SURVEY} --time 50ms --repeats 1 --save-measurements seen.csv --json");
    let measured = directory.run(&line).json();
    assert_eq!(measured["measurements"].as_array().unwrap().len(), 12);
    assert_eq!(entries(directory.path()), ["capacity.json", "seen.csv"]);

    assert_eq!(directory.run("capacity fit seen.csv --json").json(), measured);
    assert_eq!(directory.run("capacity predict --json").json()[0]["processors"], 2);
    directory.run(&line).failed_with("seen.csv is taken");
}

#[test]
fn an_interrupted_measurement_leaves_nothing() {
    for (signal, moment) in [(Signal::INT, "Pass 1"), (Signal::TERM, "Measuring")] {
        let directory = Folder::new();
        let mut fit = directory.start(&format!("{SMALL_SURVEY} --time 1h"));
        fit.after("stderr", moment);
        assert_eq!(entries(directory.path()).len(), 1);
        fit.signal(signal);
        fit.end().failed_with("interrupted");
        assert_eq!(entries(directory.path()), [""; 0]);
    }
}
