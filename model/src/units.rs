//! Sizes, as people write them and as the cluster is cut up.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::ids::PageIndex;

/// 2¹⁰ bytes.
pub const KIB: u64 = 1 << 10;
/// 2²⁰ bytes.
pub const MIB: u64 = 1 << 20;
/// 2³⁰ bytes.
pub const GIB: u64 = 1 << 30;
/// 2⁴⁰ bytes.
pub const TIB: u64 = 1 << 40;

/// The most that one drive request carries, and the unit in which pages are copied.
pub const CHUNK_BYTES: u32 = 512 * 1024;

/// Why text or a number is not a usable size.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum SizeError {
    /// The text does not start with a number.
    #[error("{0:?} is not a size; write a number and a unit, such as 10GiB")]
    Number(String),
    /// The text ends in something other than a unit.
    #[error("{0:?} has an unknown unit; use B, KiB, MiB, GiB, TiB, PiB, or kB, MB, GB, TB, PB")]
    Unit(String),
    /// The unit is one of bits, or is as likely to be one as not.
    #[error("{text:?} counts bits; write {as_bits} for that many bits, or {as_bytes} for bytes")]
    Bits {
        /// What was written.
        text: String,
        /// The same amount in bytes.
        as_bits: String,
        /// The same number with the unit of bytes.
        as_bytes: String,
    },
    /// The size does not fit 64 bits.
    #[error("the size {0:?} is too large")]
    TooLarge(String),
    /// The size cannot be a page size.
    #[error("a page size is a power of two from 1 MiB to 1 GiB, and {} is not", Bytes(*.0))]
    Page(u64),
}

/// A number of bytes that reads and prints with a unit.
///
/// `GB` is decimal. `GiB`, `Gi` and a bare `G` are binary, as in `qemu-img`, `fio` and LVM.
/// `Gb` and `Gib` are bits, and are refused. Otherwise letter case does not matter, and a fraction
/// rounds up to a whole byte.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bytes(pub u64);

impl Bytes {
    /// Reads the bytes of one second: a size, with or without `/s`. Links are rated in bits, so
    /// here even `gb` is refused.
    pub fn parse_rate(text: &str) -> Result<Self, SizeError> {
        refuse_bits(text, true)?;
        text.trim().trim_end_matches("/s").parse()
    }
}

fn refuse_bits(text: &str, is_rate: bool) -> Result<(), SizeError> {
    let amount = text.trim().trim_end_matches("/s");
    let Some((number, unit)) = amount.find(char::is_alphabetic).map(|at| amount.split_at(at))
    else {
        return Ok(());
    };
    let spelt_out = ["bps", "bit", "bits"].into_iter().find_map(|end| unit.strip_suffix(end));
    let short = unit.strip_suffix('b').filter(|it| is_rate || it.starts_with(char::is_uppercase));
    let prefix = spelt_out.or(short).filter(|prefix| unit_bytes(&format!("{prefix}b")).is_some());
    let (Some(prefix), Ok(count)) = (prefix, number.trim().parse::<f64>()) else { return Ok(()) };
    let per_second = if is_rate { "/s" } else { "" };
    let unit = format!("{}B{per_second}", prefix.to_uppercase().replace('I', "i"));
    Err(SizeError::Bits {
        text: text.to_owned(),
        as_bits: format!("{}{unit}", count / 8.0),
        as_bytes: format!("{count}{unit}"),
    })
}

impl FromStr for Bytes {
    type Err = SizeError;

    fn from_str(text: &str) -> Result<Self, SizeError> {
        refuse_bits(text, false)?;
        let trimmed = text.trim();
        let unit_at = trimmed.find(|c: char| !c.is_ascii_digit() && c != '.');
        let (number, unit) = trimmed.split_at(unit_at.unwrap_or(trimmed.len()));
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        if (whole.is_empty() && fraction.is_empty()) || fraction.contains('.') {
            return Err(SizeError::Number(text.to_owned()));
        }
        let scale =
            unit_bytes(unit.trim_start()).ok_or_else(|| SizeError::Unit(text.to_owned()))?;
        let exact = || {
            let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
            let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
            u64::try_from(digits.checked_mul(scale)?.div_ceil(divisor)).ok()
        };
        exact().map(Self).ok_or_else(|| SizeError::TooLarge(text.to_owned()))
    }
}

fn unit_bytes(unit: &str) -> Option<u128> {
    let unit = unit.to_ascii_lowercase();
    if unit.is_empty() || unit == "b" {
        return Some(1);
    }
    let (prefix, suffix) = unit.split_at_checked(1)?;
    let power = "kmgtpe".find(prefix)? as u32 + 1;
    match suffix {
        "" | "i" | "ib" => Some(1024u128.pow(power)),
        "b" => Some(1000u128.pow(power)),
        _ => None,
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
        let power = self.0.checked_ilog(1024).unwrap_or(0);
        let (unit, scale) = (UNITS[power as usize], 1024u64.pow(power));
        if self.0.is_multiple_of(scale) {
            f.pad(&format!("{} {unit}", self.0 / scale))
        } else {
            f.pad(&format!("{:.1} {unit}", self.0 as f64 / scale as f64))
        }
    }
}

/// Refuses a length of time with the unit `M`, which `humantime` reads as months and people mostly
/// mean as minutes.
pub fn refuse_ambiguous_time(text: &str) -> Result<(), String> {
    if text.split(|c: char| !c.is_alphabetic()).all(|unit| unit != "M") {
        return Ok(());
    }
    let minutes = text.trim().replace('M', "m");
    Err(format!(
        "in {text:?}, M could be minutes or months; write {minutes} for minutes, or days such as 30d"
    ))
}

/// Reads a number, which may be written as a percentage.
pub(crate) fn parse_ratio(text: &str) -> Option<f64> {
    let (number, whole) =
        text.trim().strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    number.trim().parse().ok().map(|number: f64| number / whole)
}

/// Reads a number from 0 to 1, which may be written as a percentage.
pub fn parse_fraction(text: &str) -> Result<f64, String> {
    parse_ratio(text)
        .filter(|fraction| (0.0..=1.0).contains(fraction))
        .ok_or_else(|| format!("{text:?} is not a fraction; write 0 to 1, or 0% to 100%"))
}

/// The size of every page in a cluster: a power of two from 1 MiB to 1 GiB.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "u64", into = "u64")]
pub struct PageSize(u32);

impl PageSize {
    /// The size in bytes.
    pub const fn bytes(self) -> u64 {
        self.0 as u64
    }

    /// How many chunks make a page.
    pub const fn chunks(self) -> u32 {
        self.0 / CHUNK_BYTES
    }

    /// The largest volume whose pages can all be numbered.
    pub const fn max_volume_bytes(self) -> u64 {
        self.bytes() * u32::MAX as u64
    }

    /// The page that holds a volume's byte `offset`, and the byte's offset in that page.
    /// `offset` is below [`Self::max_volume_bytes`].
    pub const fn locate(self, offset: u64) -> (PageIndex, u32) {
        (PageIndex((offset >> self.0.trailing_zeros()) as u32), offset as u32 & (self.0 - 1))
    }
}

impl Default for PageSize {
    fn default() -> Self {
        Self(4 * MIB as u32)
    }
}

impl TryFrom<u64> for PageSize {
    type Error = SizeError;

    fn try_from(bytes: u64) -> Result<Self, SizeError> {
        if bytes.is_power_of_two() && (MIB..=GIB).contains(&bytes) {
            Ok(Self(bytes as u32))
        } else {
            Err(SizeError::Page(bytes))
        }
    }
}

impl From<PageSize> for u64 {
    fn from(size: PageSize) -> Self {
        size.bytes()
    }
}

impl FromStr for PageSize {
    type Err = SizeError;

    fn from_str(text: &str) -> Result<Self, SizeError> {
        text.parse::<Bytes>()?.0.try_into()
    }
}

impl fmt::Display for PageSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Bytes(self.bytes()).fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_in_every_usual_spelling() {
        for (text, bytes) in [
            ("10GiB", 10 * GIB),
            ("10Gi", 10 * GIB),
            ("10G", 10 * GIB),
            ("10 GB", 10_000_000_000),
            (" 1.5 mib ", 3 * MIB / 2),
            ("4096", 4096),
            ("0.1KiB", 103),
        ] {
            assert_eq!(text.parse(), Ok(Bytes(bytes)), "{text}");
        }
    }

    #[test]
    fn bad_sizes_say_what_is_wrong() {
        let error = |text: &str| text.parse::<Bytes>().unwrap_err();
        for text in ["", "-1G", "GiB", "1.2.3G", "."] {
            assert_eq!(error(text), SizeError::Number(text.into()));
        }
        for text in ["10XB", "1,5G", "1é", "1e3"] {
            assert_eq!(error(text), SizeError::Unit(text.into()));
        }
        assert_eq!(error("16EiB"), SizeError::TooLarge("16EiB".into()));
        assert_eq!("3MiB".parse::<PageSize>(), Err(SizeError::Page(3 * MIB)));
        assert_eq!("512KiB".parse::<PageSize>(), Err(SizeError::Page(512 * KIB)));
    }

    #[test]
    fn bits_are_refused_with_both_spellings_in_bytes() {
        let refusal = |text| Bytes::parse_rate(text).unwrap_err().to_string();
        assert_eq!(
            refusal("10Gb/s"),
            r#""10Gb/s" counts bits; write 1.25GB/s for that many bits, or 10GB/s for bytes"#
        );
        for text in ["10gb/s", "10 Gb", "10Gbps", "10Gbit/s", "10 gbits/s"] {
            assert!(refusal(text).contains("write 1.25GB/s"), "{text}");
        }
        assert!(refusal("8Mib/s").contains("write 1MiB/s"));
        assert!("8Tb".parse::<Bytes>().unwrap_err().to_string().ends_with("or 8TB for bytes"));
        assert_eq!(Bytes::parse_rate("10GB/s"), Ok(Bytes(10_000_000_000)));
        assert_eq!(Bytes::parse_rate("200m"), Ok(Bytes(200 * MIB)));
        assert_eq!("10gb".parse(), Ok(Bytes(10_000_000_000)));
    }

    #[test]
    fn a_capital_m_is_not_taken_for_months() {
        assert!(refuse_ambiguous_time("1h 30M").unwrap_err().contains("write 1h 30m for minutes"));
        assert!(refuse_ambiguous_time("1 M").is_err() && refuse_ambiguous_time("1M5s").is_err());
        for text in ["1m", "5ms", "1month", "30d"] {
            assert_eq!(refuse_ambiguous_time(text), Ok(()));
        }
    }

    #[test]
    fn sizes_print_with_the_largest_unit() {
        let printed = [0, 1023, 4 * MIB, 3 * GIB / 2].map(|bytes| Bytes(bytes).to_string());
        assert_eq!(printed, ["0 B", "1023 B", "4 MiB", "1.5 GiB"]);
    }

    #[test]
    fn offsets_fall_in_their_pages() {
        assert_eq!(PageSize::default().locate(5 * GIB + 4 * MIB + 7), (PageIndex(1281), 7));
    }
}
