//! Cuts a line into fields and reads numbers from them, exactly and without allocating.

use crate::trace::{Format, Problem};

/// The fields of a line that are looked at.
pub const MAX_FIELDS: usize = 16;

/// What stands between fields.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Separator {
    /// Any run of spaces and tabs.
    Blanks,
    Byte(u8),
}

impl Separator {
    const ALL: [Self; 5] =
        [Self::Byte(b','), Self::Byte(b';'), Self::Byte(b'\t'), Self::Byte(b'|'), Self::Blanks];

    /// The separators that a file of this format may have.
    pub fn choices_for(format: Format) -> &'static [Self] {
        match format {
            Format::Blktrace | Format::Vscsi => &[],
            Format::Blkparse | Format::Biosnoop | Format::Fio => &[Self::Blanks],
            Format::Msr
            | Format::Spc
            | Format::Alibaba
            | Format::Systor
            | Format::Tencent
            | Format::Disksim => &Self::ALL,
        }
    }

    pub fn commonest_in(text: &[u8]) -> Self {
        let count = |separator: &Self| match *separator {
            Self::Byte(wanted) => text.iter().filter(|&&byte| byte == wanted).count(),
            Self::Blanks => 0,
        };
        Self::ALL.into_iter().max_by_key(count).unwrap_or(Self::Blanks)
    }

    /// Fills `fields` without their quotes and padding. Returns those up to the last that is not
    /// empty, since spreadsheets pad rows to one width.
    #[inline]
    pub fn split<'a, 'f>(
        self,
        line: &'a [u8],
        fields: &'f mut [&'a [u8]; MAX_FIELDS],
    ) -> &'f [&'a [u8]] {
        let (mut rest, mut used) = (line, 0);
        for (index, field) in fields.iter_mut().enumerate() {
            if self == Self::Blanks {
                rest = rest.trim_ascii_start();
            }
            let quoted_len = match rest {
                [b'"', inside @ ..] => memchr::memchr(b'"', inside).map_or(0, |at| at + 2),
                _ => 0,
            };
            let mut after_quotes = rest[quoted_len..].iter();
            let end = match self {
                Self::Blanks => after_quotes.position(u8::is_ascii_whitespace),
                Self::Byte(separator) => after_quotes.position(|&byte| byte == separator),
            };
            *field = bare(&rest[..end.map_or(rest.len(), |end| quoted_len + end)]);
            if !field.is_empty() {
                used = index + 1;
            }
            let Some(end) = end else { break };
            rest = &rest[quoted_len + end + 1..];
        }
        &fields[..used]
    }
}

#[inline]
fn bare(mut field: &[u8]) -> &[u8] {
    loop {
        field = match field {
            [b'0'..=b'z', .., b'0'..=b'z'] => return field,
            [b'"', inside @ .., b'"'] | [b'\'', inside @ .., b'\''] => inside,
            // The second of each pair is a no-break space.
            [b' ' | b'\t', rest @ ..] | [0xc2, 0xa0, rest @ ..] => rest,
            [rest @ .., b' ' | b'\t'] | [rest @ .., 0xc2, 0xa0] => rest,
            _ => return field,
        };
    }
}

/// The words of a line.
pub fn words(line: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

/// The value of nothing but digits.
#[inline]
pub fn digits(text: &[u8]) -> Option<u64> {
    /// Up to here a number cannot overflow.
    const SAFE_DIGITS: usize = 19;
    let mut values = text.iter().map(|byte| byte.wrapping_sub(b'0'));
    match text.len() {
        0 => None,
        1..=SAFE_DIGITS => {
            values.try_fold(0, |sum, digit| (digit < 10).then(|| sum * 10 + u64::from(digit)))
        }
        _ => str::from_utf8(text).ok()?.parse().ok(),
    }
}

/// A whole number. Data frames write one as `4096.0`; `4.000` may mean thousands and is refused.
#[inline]
pub fn whole(name: &'static str, text: &[u8]) -> Result<u64, Problem> {
    digits(text)
        .or_else(|| digits(text.strip_suffix(b".0").or(text.strip_suffix(b".00"))?))
        .or_else(|| digits(without_exponent(text)?.strip_suffix(b".0")?))
        .ok_or_else(|| {
            Problem::field(
                name,
                text,
                "a whole number from 0 up with all its digits and nothing else",
            )
        })
}

/// A time stamp with an optional fraction after `point`, in nanoseconds. Finer digits are dropped.
#[inline]
pub fn time_ns(text: &[u8], point: u8, tick_ns: u64) -> Result<u64, Problem> {
    decimal_ns(text, point, tick_ns)
        .or_else(|| decimal_ns(&without_exponent(text)?, point, tick_ns))
        .ok_or_else(|| {
            Problem::field(
                "time",
                text,
                "a number from 0 to 584 years with all its digits and nothing else",
            )
        })
}

#[inline]
fn decimal_ns(text: &[u8], point: u8, tick_ns: u64) -> Option<u64> {
    const SCALES: [u64; 10] =
        [1_000_000_000, 100_000_000, 10_000_000, 1_000_000, 100_000, 10_000, 1000, 100, 10, 1];
    let Some(at) = text.iter().position(|&byte| byte == b'.' || byte == point) else {
        return digits(text)?.checked_mul(tick_ns);
    };
    let (ticks, fraction) = (&text[..at], &text[at + 1..]);
    let (fraction, finer) = fraction.split_at(fraction.len().min(SCALES.len() - 1));
    let billionths = digits(fraction)? * SCALES[fraction.len()];
    let ticks = if ticks.is_empty() { 0 } else { digits(ticks)? };
    let sum = ticks.checked_mul(tick_ns)?.checked_add(billionths * tick_ns / SCALES[0]);
    sum.filter(|_| finer.iter().all(u8::is_ascii_digit))
}

/// Writes `5e-05` or `4.096E+03` out, with a point and a final zero. `None` if digits before the
/// point would have to be made up, as in `1.28166E+17`: a spreadsheet has rounded them away.
#[cold]
fn without_exponent(text: &[u8]) -> Option<Vec<u8>> {
    let (mantissa, exponent) = str::from_utf8(text).ok()?.split_once(['e', 'E'])?;
    let (units, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    digits(units.as_bytes())?;
    let point = units.len() as isize + isize::from(exponent.parse::<i8>().ok()?);
    let padded = ["0".repeat(point.min(0).unsigned_abs()).as_str(), units, fraction].concat();
    let (before, after) = padded.split_at_checked(point.max(0).unsigned_abs())?;
    Some(format!("{before}.{}0", after.trim_end_matches('0')).into())
}
