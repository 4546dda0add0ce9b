//! Reads and writes measurements as CSV.
//!
//! The header is the first line that names every needed column, with commas, semicolons, tabs or
//! bars between them. What is above it, blank rows, `#` comments and other columns are skipped.
//! Any other row must be a measurement, or the file is refused with its line and the cause.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ballast_model::capacity::{Configuration, Measurement, check_coverage};
use ballast_model::units::{Bytes, MIB};
use csv::{ReaderBuilder, StringRecord};

use super::numbers::{self, split_unit};
use crate::text_file;

const MAX_FILE_BYTES: u64 = 4 * MIB;
/// The header must be within this many lines of the top.
const MAX_TITLE_LINES: usize = 100;
const MAX_SHOWN_CHARS: usize = 40;
const DELIMITERS: [u8; 4] = *b",;\t|";

/// Each column's usual name, and then the others that it goes by.
const COLUMNS: [&[&str]; 5] = [
    &["processors", "workers", "threads", "np"],
    &["data_paths", "paths", "nc"],
    &["request_bytes", "request_size", "size", "block_size", "bs", "l"],
    &["read_share", "read_ratio", "read_fraction", "rr"],
    &["requests_per_second", "requests/s", "iops"],
];
const PROCESSORS: usize = 0;
/// The only column that may be missing.
const DATA_PATHS: usize = 1;
const REQUEST_BYTES: usize = 2;
const READ_SHARE: usize = 3;
const RATE: usize = 4;

/// The measurements in a file, which are enough for a fit.
pub fn load(path: &Path) -> Result<Vec<Measurement>> {
    let read = || {
        let measurements = parse(&text_file::read(path, MAX_FILE_BYTES)?)?;
        check_coverage(measurements.iter().map(|measured| measured.configuration))?;
        anyhow::Ok(measurements)
    };
    read().with_context(|| format!("cannot use the measurements in {}", path.display()))
}

pub fn to_csv(measurements: &[Measurement]) -> String {
    let row = |&Measurement { configuration: at, requests_per_second: rate }: &Measurement| {
        let Configuration { processors, data_paths, request_bytes, read_share } = at;
        format!("{processors},{data_paths},{request_bytes},{read_share},{rate:?}\n")
    };
    COLUMNS.map(|names| names[0]).join(",")
        + "\n"
        + &String::from_iter(measurements.iter().map(row))
}

fn parse(text: &str) -> Result<Vec<Measurement>> {
    let (header, rest) = find_header(text)?;
    let is_data = |row: &StringRecord| {
        let first = row.iter().map(clean).find(|cell| !cell.is_empty());
        // Files that were joined repeat their header.
        let repeats_header = row.iter().map(clean).eq(header.cells.iter().map(clean));
        // Neither the label `#1` nor the error `#N/A` may hide a measurement.
        let has_number = || row.iter().any(|cell| numbers::parse(clean(cell), Some('.')).is_ok());
        let is_remark =
            |cell: &str| cell.starts_with("# ") || cell.starts_with(['#', '`']) && !has_number();
        first.is_some_and(|cell| !is_remark(cell)) && !repeats_header
    };
    let rows = rows(rest, header.delimiter).map(|(line, row)| (header.line + line, row));
    let rows: Vec<_> = rows.filter(|(_, row)| is_data(row)).collect();
    let decimal_mark = header.decimal_mark(&rows);
    let measurement = |(line, row): &(usize, StringRecord)| {
        header.measurement(row, decimal_mark).map_err(|cause| anyhow!("line {line}: {cause}"))
    };
    rows.iter().map(measurement).collect()
}

/// Each row with its first line, from 1.
fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = (usize, StringRecord)> {
    let mut builder = ReaderBuilder::new();
    let reader = builder.delimiter(delimiter).has_headers(false).flexible(true);
    // Reading valid text from memory, with rows of any length, cannot fail.
    reader.from_reader(text.as_bytes()).into_records().flatten().filter_map(|row| {
        // A row's position is that of the empty lines before it.
        let position = row.position()?;
        let empty_lines = text.get(position.byte() as usize..)?.bytes().take_while(|&b| b == b'\n');
        Some((position.line() as usize + empty_lines.count(), row))
    })
}

/// A cell without its padding, and without what keeps a spreadsheet from converting it.
fn clean(cell: &str) -> &str {
    let padding = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '"');
    cell.trim_matches(padding).trim_start_matches(['=', '\'']).trim_matches(padding)
}

struct Header {
    line: usize,
    delimiter: u8,
    cells: StringRecord,
    /// For each of [`COLUMNS`], every cell that names it: its position, and the unit in brackets.
    columns: [Vec<(usize, String)>; COLUMNS.len()],
}

/// The header, and the text after it.
fn find_header(text: &str) -> Result<(Header, &str)> {
    let (mut nearest, mut rest) = (None::<Header>, text);
    for (line, title) in (1..).zip(text.split_inclusive('\n')).take(MAX_TITLE_LINES) {
        rest = &rest[title.len()..];
        for delimiter in DELIMITERS {
            let Some((_, cells)) = rows(title, delimiter).next() else { continue };
            let header = Header::new(line, delimiter, cells);
            if header.missing().is_empty() {
                if let Some(twice) = header.columns.iter().position(|cells| cells.len() > 1) {
                    bail!("line {line}: two columns give {}", COLUMNS[twice][0]);
                }
                return Ok((header, rest));
            }
            let to_beat = nearest.as_ref().map_or(COLUMNS.len() - 1, |it| it.missing().len());
            if header.missing().len() < to_beat {
                nearest = Some(header);
            }
        }
    }
    match nearest {
        Some(header) => {
            bail!("line {}: the header lacks {}", header.line, header.missing().join(", "))
        }
        None => bail!("it has no header; begin it with the line {}", to_csv(&[]).trim_end()),
    }
}

impl Header {
    fn new(line: usize, delimiter: u8, cells: StringRecord) -> Self {
        let letters = |name: &str| name.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
        let mut columns: [Vec<_>; _] = Default::default();
        for (position, cell) in cells.iter().map(clean).enumerate() {
            let (name, unit) = cell.split_at(cell.find(['(', '[', '%']).unwrap_or(cell.len()));
            let name = letters(name);
            let names_it = |names: &&[&str]| names.iter().any(|known| letters(known) == name);
            if let Some(column) = COLUMNS.iter().position(names_it) {
                let unit = unit.trim_matches(['(', '[', ')', ']', ' ']);
                columns[column].push((position, unit.to_owned()));
            }
        }
        Self { line, delimiter, cells, columns }
    }

    fn missing(&self) -> Vec<&'static str> {
        let is_missing = |&column: &usize| column != DATA_PATHS && self.columns[column].is_empty();
        (0..COLUMNS.len()).filter(is_missing).map(|column| COLUMNS[column][0]).collect()
    }

    /// The mark on which the file's numbers agree.
    fn decimal_mark(&self, rows: &[(usize, StringRecord)]) -> Option<char> {
        let positions = || self.columns.iter().flatten().map(|&(position, _)| position);
        let cells = rows.iter().flat_map(|(_, row)| positions().filter_map(|at| row.get(at)));
        let mut marks =
            cells.filter_map(|cell| numbers::decimal_mark_of(split_unit(clean(cell)).0));
        marks.next().filter(|&first| marks.all(|mark| mark == first))
    }

    fn measurement(&self, row: &StringRecord, decimal_mark: Option<char>) -> Result<Measurement> {
        let used = |row: &StringRecord| {
            Vec::from_iter(row.iter().map(clean)).iter().rposition(|cell| !cell.is_empty())
        };
        ensure!(
            used(row) <= used(&self.cells),
            "it has more cells than the header; put quotes around a number with a comma in it"
        );
        let value = |column: usize| {
            let Some((position, unit)) = self.columns[column].first() else { return Ok(1.0) };
            let (name, cell) = (COLUMNS[column][0], clean(row.get(*position).unwrap_or("")));
            ensure!(!cell.is_empty(), "{name} is missing");
            value(column, cell, unit, decimal_mark).map_err(|cause| {
                anyhow!("{name} is {:?}, and {cause}", format!("{cell:.MAX_SHOWN_CHARS$}"))
            })
        };
        let configuration = Configuration {
            processors: value(PROCESSORS)? as u32,
            data_paths: value(DATA_PATHS)? as u32,
            request_bytes: value(REQUEST_BYTES)? as u64,
            read_share: value(READ_SHARE)?,
        };
        let measurement = Measurement { configuration, requests_per_second: value(RATE)? };
        measurement.validate()?;
        Ok(measurement)
    }
}

fn value(column: usize, cell: &str, header_unit: &str, decimal_mark: Option<char>) -> Result<f64> {
    let (number, unit) = split_unit(cell);
    let unit = if unit.is_empty() { header_unit } else { unit };
    let is_whole = matches!(column, PROCESSORS | DATA_PATHS | REQUEST_BYTES);
    let number = numbers::parse(number, decimal_mark)?;
    ensure!(number >= 0.0, "it is negative");
    let value = match (column, &*unit.to_lowercase()) {
        (READ_SHARE, "") if number > 1.0 => bail!("a share is from 0 to 1, or has a % sign"),
        (_, "") | (REQUEST_BYTES, "bytes") | (RATE, "iops" | "/s" | "1/s") => number,
        (READ_SHARE, "%") => number / 100.0,
        (REQUEST_BYTES, _) if let Ok(Bytes(scale)) = format!("1{unit}").parse() => {
            (number * scale as f64).round()
        }
        _ => bail!("{:?} is not a unit that it can have", format!("{unit:.MAX_SHOWN_CHARS$}")),
    };
    ensure!(!is_whole || value.fract() == 0.0, "it is not a whole number");
    ensure!(!is_whole || value <= u32::MAX.into(), "it is too large");
    Ok(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "processors,data_paths,request_bytes,read_share,requests_per_second\n\
                         8,1,4096,0.6,60961.0\n\
                         2,1,65536,1,1234.5\n";

    #[test]
    fn what_is_written_reads_back() {
        assert_eq!(to_csv(&parse(CLEAN).unwrap()), CLEAN);
    }

    #[test]
    fn a_table_as_people_save_it_reads_as_the_clean_one() {
        for text in [
            "sep=;\nLab \"B, März;;\n;;\nWorkers;Request Size;READ SHARE;IOPS;\n\n\
             8;4.096;0,6;60.961;\n;;;;\n# warm\n2;65.536;1,0;1.234,5;",
            "Name\tIOPS\tRr (%)\tL [KiB]\tNP\n\"a\nb\"\t60 961\t60\t4\t8.0\n#2\t1234.5\t100\t64\t2\n",
            "size , threads , read_ratio , requests/s\n4 KiB , 8 , 60 % ,\"60,961\"\n\
             size , threads , read_ratio , requests/s\n64k,=\"2\",100%,1.2345E+03\n",
        ] {
            assert_eq!(parse(text).unwrap(), parse(CLEAN).unwrap(), "{text}");
        }
    }

    #[test]
    fn a_wrong_table_gets_its_line_and_the_cause() {
        for (row, cause) in [
            ("8,1,4096,0.6,NaN", "requests_per_second is \"NaN\", and it is not a number"),
            ("8,1,4096,0.6,0", "per second is 0, and must be from"),
            ("8,1,4096,0.6,-5", "negative"),
            ("8,1,4096,0.6,61k", "\"k\" is not a unit"),
            ("8,1,4096,0.6", "requests_per_second is missing"),
            ("8,1,4096,0,6,60961", "more cells than the header"),
            ("8,1,4096,60,60961", "has a % sign"),
            ("0,1,4096,0.6,60961", "processors is 0"),
            ("2.5,1,4096,0.6,60961", "not a whole number"),
            ("8,1,1e30,0.6,60961", "too large"),
            ("#N/A,1,4096,0.6,60961", "processors is \"#N/A\""),
            ("Total,,,,62195.5", "processors is \"Total\""),
            ("8,1,4096,\"0,6\",60.961", "could be 60.961 or 60961"),
        ] {
            let error = parse(&format!("Title\n{CLEAN}\n\n{row}\n")).unwrap_err().to_string();
            assert!(error.starts_with("line 7: ") && error.contains(cause), "{error}");
        }
        let error = |text: &str| parse(text).unwrap_err().to_string();
        assert_eq!(error("\nworkers;size;iops\n"), "line 2: the header lacks read_share");
        assert_eq!(error("np,workers,size,rr,iops"), "line 1: two columns give processors");
        assert!(error("").contains("no header") && error("1,2,3,4\n").contains("no header"));
    }
}
