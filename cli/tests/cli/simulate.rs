//! `ballast simulate`, from its flags to its report.

use std::fs;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use crate::process::{Folder, entries};

/// A folder with two minutes of reads, nine in ten of them on 2 of 40 pages, in SPC format.
fn folder_with(name: &str) -> Folder {
    let folder = Folder::new();
    let lines = (0..2_400u64).map(|nth| {
        let page = if nth % 10 == 0 { nth / 10 % 40 } else { nth % 2 };
        format!("0,{},4096,r,{:.2}\n", page * 8_192 + nth * 56 % 8_000, nth as f64 / 20.0)
    });
    folder.write(name, lines.collect::<String>());
    folder
}

#[test]
fn every_policy_is_compared_and_standard_input_gives_the_same_figures() {
    let folder = folder_with("t.spc");
    let result = folder.run("simulate t.spc --hdds 2 --json").json();
    let policies = &result["policies"];
    assert_eq!(policies.as_object().unwrap().len(), 7);
    let figure = |policy: &str, key: &str| policies[policy][key].as_f64().unwrap();
    assert!((8.0..8.2).contains(&figure("none", "meanMs")) && figure("none", "p99Ms") < 12.3);
    assert!(figure("adaptive", "meanMs") < 1.5 && figure("adaptive", "fastHitRatio") > 0.85);
    assert!(figure("adaptive", "movedBytes") > 0.0 && result["ssdBytes"] == 32 << 20);

    let mut piped = folder.command("simulate - --hdds 2 --json");
    let output =
        piped.stdin(fs::File::open(folder.path().join("t.spc")).unwrap()).output().unwrap();
    assert_eq!(serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap(), result);
}

#[test]
fn a_file_describes_the_drives_and_the_network_and_a_flag_overrides_it() {
    let folder = folder_with("t.spc");
    let file = "\u{feff}round-trip = '3ms'\r\ndrive = [\r\n 'profile=hdd',\r\n\
                'tier=far,node=b,overhead=1ms,bandwidth=1TB,size=100%',\r\n]\r\n";
    folder.write("c.toml", file);
    let mean_ms = |flags: &str| {
        let line = format!("simulate t.spc --config c.toml --policy oracle --json {flags}");
        let result = folder.run(&line).json();
        (result["policies"]["oracle"]["meanMs"].as_f64().unwrap() * 10.0).round() / 10.0
    };
    assert_eq!([mean_ms(""), mean_ms("--round-trip 1ms")], [4.0, 2.0]);
    assert!(mean_ms("--hdds 1 --ssd-size 100%") < 1.0, "the flag must replace the drives");
}

#[test]
fn the_report_stands_alone_and_shows_a_file_name_as_text() {
    let folder = folder_with("<img>&.spc");
    let line = "simulate <img>&.spc --policy none,adaptive --report out.html";
    assert!(folder.run(line).succeeded().starts_with("Simulated 2400 requests"));
    let html = fs::read_to_string(folder.path().join("out.html")).unwrap();
    assert!(html.contains("&#60;img&#62;&#38;.spc") && html.contains("<b>16 MiB</b> of ssd"));
    assert_eq!(html.matches("<svg").count(), 3);
    for outside in ["<img", "<script", "<link", "http", "url(", "NaN"] {
        assert!(!html.contains(outside), "{outside}");
    }
}

#[test]
fn the_recommended_size_is_in_the_text_and_the_json() {
    let folder = folder_with("t.spc");
    let text = folder.run("simulate t.spc").succeeded();
    assert!(text.contains("Recommended: 16 MiB of ssd") && !text.contains("overload"), "{text}");
    for flags in ["", "--policy adaptive --report out.html"] {
        let result = folder.run(&format!("simulate t.spc --json {flags}")).json();
        assert!(result["recommendedSsdBytes"] == 16 << 20 && result["overload"].is_null());
    }
}

#[test]
fn overloaded_drives_are_named_with_the_number_that_would_carry_the_trace() {
    let folder = Folder::new();
    // Each request takes an HDD 9.7 ms, and one arrives every 4 ms.
    let lines = (0..2_000u64).map(|nth| format!("0,R,{},262144,{}\n", nth << 22, nth * 4_000));
    folder.write("t.csv", lines.collect::<String>());
    let line = "simulate t.csv --policy none,adaptive";
    let text = folder.run(&format!("{line} --report out.html")).succeeded();
    let html = fs::read_to_string(folder.path().join("out.html")).unwrap();
    for output in [text, html] {
        assert!(output.contains("The drives are overloaded"), "{output}");
        assert!(output.contains("3 hdd would carry it: simulate again with --hdds 3"), "{output}");
        assert!(output.contains("No size of ssd is recommended"), "{output}");
    }
    let result = folder.run("simulate t.csv --json").json();
    let overload = serde_json::json!({ "tier": "hdd", "drives": 1, "drivesNeeded": 3 });
    assert!(result["overload"] == overload && result["recommendedSsdBytes"].is_null(), "{result}");
    assert_eq!(result["policies"]["adaptive"]["overloaded"], true);
    assert!(!folder.run(&format!("{line} --hdds 3")).succeeded().contains("overload"));
    assert!(folder.run(&format!("{line} --drive profile=hdd")).succeeded().contains("count=3"));
}

#[test]
fn a_refusal_of_several_files_names_the_flag_that_settles_it() {
    let folder = folder_with("a.spc");
    fs::copy(folder.path().join("a.spc"), folder.path().join("b.spc")).unwrap();
    let line = "simulate a.spc b.spc --policy none --json";
    folder.run(line).failed_with("--devices same");
    folder.run(&format!("{line} --devices same")).failed_with("--timing consecutive");
    let result = folder.run(&format!("{line} --devices same --timing consecutive")).json();
    assert!(result["touchedBytes"] == 160 << 20 && result["durationSeconds"] == 239.9, "{result}");
}

#[test]
fn bad_input_names_the_cause_and_spares_the_trace() {
    let folder = folder_with("t.spc");
    for (flags, cause) in [
        ("--report t.spc", "cannot write t.spc: it holds something that is not a simulation"),
        ("--report gone/out.html", "there is no directory gone"),
        ("--report out.html --drive profile=hdd,size=8MiB", "must hold 160 MiB"),
        ("--hdds 0", "the tier \"hdd\" needs at least one drive"),
        ("--server-cache 100", "a cache's size is 100 B"),
        ("--speed 0", "the speed is 0"),
        ("--drive profile=hdd --ssd-size 5%", "needs drives of two tiers"),
    ] {
        folder.run(&format!("simulate t.spc {flags}")).failed_with(cause);
        assert_eq!(entries(folder.path()), ["t.spc"]);
    }
}

#[test]
fn behind_a_client_cache_lru_duplicates_it_and_auto_hits() {
    let folder = Folder::new();
    let lines = (0..20_000u64).map(|nth| {
        let block = BuildHasherDefault::<DefaultHasher>::default().hash_one(nth) % 1_024;
        format!("0,{},4096,r,{:.2}\n", block * 8, nth as f64 / 20.0)
    });
    folder.write("t.spc", lines.collect::<String>());
    let line = "simulate t.spc --policy none --client-cache 1MiB --server-cache 1MiB";
    let [lru, auto] = ["--cache-policy lru", ""].map(|flag| {
        let result = folder.run(&format!("{line} --json {flag}")).json();
        ["clientHitRatio", "serverHitRatio", "duplication", "meanMs"]
            .map(|key| result["policies"]["none"][key].as_f64().unwrap())
    });
    let is_a_quarter = |ratio: f64| (0.23..0.27).contains(&ratio);
    assert!(is_a_quarter(lru[0]) && lru[1] < 0.06 && lru[2] > 0.8, "{lru:?}");
    assert!(auto[..3].iter().all(|&ratio| is_a_quarter(ratio)), "{auto:?}");
    assert!(auto[3] < 0.85 * lru[3]);
    assert!(folder.run(line).succeeded().contains("DUPLICATION"));
}

#[test]
fn replicas_get_a_node_each_unless_the_drives_are_given() {
    let folder = folder_with("t.spc");
    let result = folder.run("simulate t.spc --replicas 2 --policy adaptive --json").json();
    assert_eq!(result["ssdBytes"], 64 << 20);
    assert!(result["policies"]["adaptive"]["fastHitRatio"].as_f64().unwrap() > 0.85);
    let output =
        folder.command("simulate t.spc --replicas 2 --drive profile=hdd").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("2 replicas need as many nodes"));
}
