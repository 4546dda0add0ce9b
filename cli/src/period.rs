//! Lengths of time as people write them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use ballast_model::units::refuse_ambiguous_time;

/// Long enough for any setting, and short enough that no deadline overflows a clock.
const MAX_PERIOD: Duration = Duration::from_secs(366 * 24 * 3600);

/// A length of time with its unit, such as `45s` or `1h 30m`, of a year at most.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Period(pub Duration);

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        refuse_ambiguous_time(text)?;
        match humantime::parse_duration(text.trim()) {
            Ok(duration) if duration <= MAX_PERIOD => Ok(Self(duration)),
            Ok(_) | Err(humantime::DurationError::NumberOverflow) => {
                Err(format!("{text:?} is longer than a year"))
            }
            Err(_) => Err(format!(
                "{text:?} is not a length of time; write a number and a unit, such as 45s, 10m or 2h"
            )),
        }
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}
