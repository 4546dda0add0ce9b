//! Reads numbers as spreadsheets write them, in any country.
//!
//! `60.961` is sixty or sixty thousand. The file's other numbers decide, and where they do not,
//! the number is refused.

use anyhow::{Context, Result, bail};

/// What can stand between thousands, besides a point or a comma.
const SPACERS: [char; 7] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’', '_'];

/// Splits a cell into its number and the unit after it.
pub fn split_unit(cell: &str) -> (&str, &str) {
    let unit_at = cell.trim_end_matches(|c: char| c.is_alphabetic() || c == '%' || c == '/').len();
    (cell[..unit_at].trim_end(), &cell[unit_at..])
}

/// The decimal mark of every file in which this number could be, if there is only one.
pub fn decimal_mark_of(number: &str) -> Option<char> {
    match (with_mark(number, '.'), with_mark(number, ',')) {
        (Some(_), None) => Some('.'),
        (None, Some(_)) => Some(','),
        _ => None,
    }
}

/// A finite number, in a file whose decimal mark may be known.
pub fn parse(number: &str, decimal_mark: Option<char>) -> Result<f64> {
    match (with_mark(number, '.'), with_mark(number, ',')) {
        (Some(by_point), Some(by_comma)) if by_point != by_comma => match decimal_mark {
            Some(',') => Ok(by_comma),
            Some(_) => Ok(by_point),
            None => bail!(
                "it could be {by_point} or {by_comma}; write it without a thousands separator, \
                 or with another number of decimals"
            ),
        },
        (by_point, by_comma) => by_point.or(by_comma).context("it is not a number"),
    }
}

fn with_mark(number: &str, mark: char) -> Option<f64> {
    let number = number.replace('−', "-");
    let digits = number.trim_start_matches(['+', '-']);
    let sign = &number[..number.len() - digits.len()];
    let (whole, rest) = digits.split_at(digits.find([mark, 'e', 'E']).unwrap_or(digits.len()));
    let groups: Vec<_> = whole.split(|c| matches!(c, '.' | ',') || SPACERS.contains(&c)).collect();
    if let [first, middle @ .., last] = &groups[..] {
        // India groups the digits above a thousand in twos.
        let grouped = (1..=3).contains(&first.len())
            && !first.starts_with('0')
            && middle.iter().all(|group| matches!(group.len(), 2 | 3))
            && last.len() == 3;
        if !grouped || rest.starts_with(['e', 'E']) {
            return None;
        }
    }
    if mark == ',' && rest.contains('.') {
        return None;
    }
    let plain = format!("{sign}{}{}", groups.concat(), rest.replacen(mark, ".", 1));
    plain.parse().ok().filter(|value: &f64| value.is_finite())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_that_can_mean_one_thing_needs_no_mark() {
        for text in ["61234.5", "61234,5", "61,234.5", "61.234,50", "61 234,5", "+61'234.5"] {
            assert_eq!(parse(text, None).unwrap(), 61_234.5, "{text}");
        }
        for (text, value) in
            [("0,600", 0.6), ("6,1E+04", 61e3), ("1,23,456", 123_456.0), ("−2", -2.0)]
        {
            assert_eq!(parse(text, None).unwrap(), value, "{text}");
        }
        for text in ["", "NaN", "inf", "1e999", "1,2,3", "1.5.", "12 34", "--1", "0x10", "é"] {
            assert!(parse(text, Some('.')).is_err(), "{text}");
        }
    }

    #[test]
    fn a_number_that_can_mean_two_things_needs_the_mark() {
        assert_eq!(
            ["60.961", "0.6", "0,6", "7"].map(decimal_mark_of),
            [None, Some('.'), Some(','), None]
        );
        assert_eq!(parse("60.961", Some(',')).unwrap(), 60_961.0);
        assert_eq!(parse("60.961", Some('.')).unwrap(), 60.961);
        assert!(parse("60.961", None).unwrap_err().to_string().contains("60.961 or 60961"));
    }
}
