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
            Format::Blkparse | Format::Fio => &[Self::Blanks],
            Format::Msr | Format::Spc | Format::Alibaba | Format::Disksim => &Self::ALL,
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
        .ok_or_else(|| Problem::field(name, text, "a whole number from 0 up in plain digits"))
}

/// A time stamp with an optional fraction after `point`, in nanoseconds. Finer digits are dropped.
#[inline]
pub fn time_ns(text: &[u8], point: u8, tick_ns: u64) -> Result<u64, Problem> {
    const SCALES: [u64; 10] =
        [1_000_000_000, 100_000_000, 10_000_000, 1_000_000, 100_000, 10_000, 1000, 100, 10, 1];
    let exact = || {
        let Some(at) = text.iter().position(|&byte| byte == b'.' || byte == point) else {
            return digits(text)?.checked_mul(tick_ns);
        };
        let (ticks, fraction) = (&text[..at], &text[at + 1..]);
        let (fraction, finer) = fraction.split_at(fraction.len().min(SCALES.len() - 1));
        let billionths = digits(fraction)? * SCALES[fraction.len()];
        let ticks = if ticks.is_empty() { 0 } else { digits(ticks)? };
        let sum = ticks.checked_mul(tick_ns)?.checked_add(billionths * tick_ns / SCALES[0]);
        sum.filter(|_| finer.iter().all(u8::is_ascii_digit))
    };
    exact()
        .or_else(|| small_time_ns(text, tick_ns))
        .ok_or_else(|| Problem::field("time", text, "a number in plain digits from 0 to 584 years"))
}

/// Programs print small times as `5e-05`. A positive exponent, as in `1.28166E+17`, is the mark of
/// a spreadsheet that has dropped the digits that matter.
#[cold]
fn small_time_ns(text: &[u8], tick_ns: u64) -> Option<u64> {
    let text =
        str::from_utf8(text).ok().filter(|text| text.contains("e-") || text.contains("E-"))?;
    let ticks = text.parse().ok().filter(|ticks: &f64| (0.0..1.0).contains(ticks))?;
    Some((ticks * tick_ns as f64).round() as u64)
}
