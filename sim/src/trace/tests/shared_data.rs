//! Published traces, against the counts that an independent parser made of them.

use std::path::PathBuf;

use ballast_model::units::PageSize;

use super::*;
use crate::trace::stats::Tally;

#[test]
#[ignore = "needs BALLAST_DATA"]
fn shared_data_stats_match_the_table_of_the_traces() {
    let folder = PathBuf::from(std::env::var_os("BALLAST_DATA").unwrap()).join("traces");
    let readme = std::fs::read_to_string(folder.join("README.md")).unwrap();
    let rows: Vec<_> = readme.lines().filter(|line| line.starts_with("| `")).collect();
    assert!(rows.len() >= 9, "the table has {} files", rows.len());
    for row in rows {
        let cells: Vec<_> = row.split('|').map(|cell| cell.trim().trim_matches('`')).collect();
        let [_, name, described, requests, reads, bytes, volumes, seconds, ..] = cells[..] else {
            panic!("{row}");
        };
        let stated_unit = described.split_once(", ").map(|(_, unit)| unit.parse().unwrap());
        for unit in [None].into_iter().chain(stated_unit.map(Some)) {
            let mut reader = Source::new([folder.join(name)]).with_time_unit(unit).open().unwrap();
            let mut tally = Tally::new(PageSize::default());
            reader.by_ref().for_each(|request| tally.add(&request.unwrap()).unwrap());
            let stats = tally.finish();

            assert!(described.to_lowercase().starts_with(reader.format().name()), "{name}");
            let counts = [stats.requests, stats.reads, stats.bytes, stats.volumes.into()];
            assert_eq!(
                counts.map(|count| count.to_string()),
                [requests, reads, bytes, volumes],
                "{name}"
            );
            match seconds {
                "under 1" => assert!(stats.duration_seconds < 1.0, "{name}"),
                _ => assert_eq!(format!("{:.2}", stats.duration_seconds), seconds, "{name}"),
            }
            let warnings = reader.warnings().concat();
            assert_eq!(warnings.contains("--time-unit"), unit != stated_unit, "{name}");
            assert_eq!(warnings.contains("wrapped time"), row.contains("wrapped time"), "{name}");
        }
    }
}
