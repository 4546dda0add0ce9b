//! Writes a snapshot and its policy as one JSON document.
//!
//! Each drive, volume and setting gets one line, so that `grep` and `diff` work on it. Numbers
//! read back exactly, so the document gives the plan that the snapshot does.

use std::io::{self, Write};

use ballast_model::policy::Policy;
use ballast_model::snapshot::Snapshot;
use serde::Serialize;
use serde_json::ser::{Formatter, Serializer};

/// What is nested deeper than this stays on its parent's line.
const LINE_DEPTH: usize = 2;

pub(super) fn to_json(snapshot: &Snapshot, policy: &Policy) -> serde_json::Result<Vec<u8>> {
    #[derive(Serialize)]
    struct Document<'a> {
        #[serde(flatten)]
        snapshot: &'a Snapshot,
        policy: &'a Policy,
    }
    let mut serializer = Serializer::with_formatter(Vec::new(), Lines { depth: 0 });
    Document { snapshot, policy }.serialize(&mut serializer)?;
    Ok(serializer.into_inner())
}

struct Lines {
    depth: usize,
}

impl Lines {
    fn open<W: Write + ?Sized>(&mut self, out: &mut W, bracket: &str) -> io::Result<()> {
        self.depth += 1;
        out.write_all(bracket.as_bytes())
    }

    fn item<W: Write + ?Sized>(&self, out: &mut W, first: bool) -> io::Result<()> {
        out.write_all(if first { b"" } else { b"," })?;
        if self.depth <= LINE_DEPTH { write!(out, "\n{:1$}", "", 2 * self.depth) } else { Ok(()) }
    }

    fn close<W: Write + ?Sized>(&mut self, out: &mut W, bracket: &str) -> io::Result<()> {
        self.depth -= 1;
        if self.depth < LINE_DEPTH {
            self.item(out, true)?;
        }
        out.write_all(bracket.as_bytes())
    }
}

impl Formatter for Lines {
    fn begin_array<W: Write + ?Sized>(&mut self, out: &mut W) -> io::Result<()> {
        self.open(out, "[")
    }

    fn begin_array_value<W: Write + ?Sized>(&mut self, out: &mut W, first: bool) -> io::Result<()> {
        self.item(out, first)
    }

    fn end_array<W: Write + ?Sized>(&mut self, out: &mut W) -> io::Result<()> {
        self.close(out, "]")
    }

    fn begin_object<W: Write + ?Sized>(&mut self, out: &mut W) -> io::Result<()> {
        self.open(out, "{")
    }

    fn begin_object_key<W: Write + ?Sized>(&mut self, out: &mut W, first: bool) -> io::Result<()> {
        self.item(out, first)
    }

    fn end_object<W: Write + ?Sized>(&mut self, out: &mut W) -> io::Result<()> {
        self.close(out, "}")
    }
}

#[cfg(test)]
mod tests {
    use ballast_model::ids::PageIndex;
    use ballast_model::load::Load;
    use ballast_model::snapshot::{Page, PageGroup, Volume};

    use super::*;

    #[test]
    fn each_volume_has_a_line_and_every_number_reads_back_exactly() {
        let volume = |number: u32| {
            let load = Load { reads: 1.0 / f64::from(number), writes: 1e-30, ..Load::default() };
            let pages = vec![Page::new(PageIndex(number), load)];
            Volume {
                name: format!("v{number}"),
                home: vec!["n1/a".into()],
                load: vec![load, load * 0.1],
                pages: vec![PageGroup { drive: None, pages, arrived_in_day: 0 }],
                ..Volume::default()
            }
        };
        let snapshot = Snapshot { volumes: (1..=500).map(volume).collect(), ..Snapshot::default() };
        let policy = Policy { utilization_cap: 0.1 + 0.2, ..Policy::default() };
        let json = String::from_utf8(to_json(&snapshot, &policy).unwrap()).unwrap();

        assert_eq!(serde_json::from_str::<Snapshot>(&json).unwrap(), snapshot);
        let mut document: serde_json::Value = serde_json::from_str(&json).unwrap();
        assert_eq!(serde_json::from_value::<Policy>(document["policy"].take()).unwrap(), policy);
        let whole_volume =
            |line: &&str| line.starts_with("    {\"name\"") && line.contains("pages");
        assert_eq!(json.lines().filter(whole_volume).count(), 500);
    }
}
