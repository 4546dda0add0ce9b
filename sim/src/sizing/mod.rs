//! What to buy: how many slow drives carry a trace, and how much of the fastest tier pays.
//!
//! On overloaded drives a response is nearly all backlog, so no size is ever recommended from a
//! run that is overloaded.

use ballast_model::snapshot::MAX_STRIPES;
use ballast_model::units::Bytes;

use crate::report::text::milliseconds;
use crate::{Method, Outcome, Recording, Setup, SimError, simulate};

/// A size is enough if it brings this share of the best size's gain.
const ENOUGH_GAIN: f64 = 0.9;

/// The runs with one size of the fastest tier.
#[derive(Debug, Clone, PartialEq)]
pub struct SizeRuns {
    /// The size.
    pub bytes: u64,
    /// Each method's outcome.
    pub outcomes: Vec<(Method, Outcome)>,
}

impl SizeRuns {
    pub(crate) fn outcome(&self, method: Method) -> Option<&Outcome> {
        self.outcomes.iter().find(|(each, _)| *each == method).map(|(_, outcome)| outcome)
    }
}

/// The slowest tier cannot keep up with a trace by itself.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Overload {
    /// The tier's name.
    pub tier: String,
    /// How many drives the tier has.
    pub drives: usize,
    /// How many drives keep up without tiering. `None` if the most that a tier can have do not.
    pub drives_needed: Option<usize>,
    /// The count for each of the tier's groups that comes to `drives_needed`, or else the greatest.
    count: usize,
}

impl Overload {
    /// Runs the trace without tiering on ever more drives. Returns `None` if `setup` keeps up.
    pub fn find(
        recording: &Recording,
        setup: &Setup,
        mut progress: impl FnMut(u64),
    ) -> Result<Option<Self>, SimError> {
        let mut keeps_up = |setup: &Setup| {
            simulate(recording, setup, Method::None, &mut progress).map(|run| !run.is_overloaded)
        };
        if keeps_up(setup)? {
            return Ok(None);
        }
        let tier = setup.tiers().pop().unwrap_or_default();
        let counts = |setup: &Setup| {
            Vec::from_iter(setup.drives.iter().filter(|it| it.tier == tier).map(|it| it.count))
        };
        let grown = |count: usize| {
            let mut grown = setup.clone();
            for group in grown.drives.iter_mut().filter(|group| group.tier == tier) {
                (group.count, group.size) = (group.count.max(count), None);
            }
            grown
        };
        let mut too_few = counts(setup).into_iter().min().unwrap_or(1);
        let most = (too_few..=MAX_STRIPES).rfind(|&count| grown(count).validate().is_ok());
        let (most, mut enough) = (most.unwrap_or(too_few), None);
        // The count doubles until it is enough, and then the gap is halved.
        while too_few + 1 < enough.unwrap_or(most + 1) {
            let count = enough.map_or(most.min(2 * too_few), |enough| too_few.midpoint(enough));
            if keeps_up(&grown(count))? { enough = Some(count) } else { too_few = count }
        }
        Ok(Some(Self {
            tier: tier.to_owned(),
            drives: counts(setup).into_iter().sum(),
            drives_needed: enough.map(|count| counts(&grown(count)).into_iter().sum()),
            count: enough.unwrap_or(most),
        }))
    }

    /// The overload and its remedy in words. `flag` is what sets the count, up to the number.
    pub fn text(&self, flag: &str) -> String {
        let Self { tier, drives, count, .. } = self;
        let remedy = match self.drives_needed {
            Some(needed) => {
                format!("{needed} {tier} would carry it: simulate again with {flag}{count}")
            }
            None => format!(
                "Even {flag}{count} would not carry it, because the load falls on too few pages \
                 at a time or something else limits it. Try faster drives, a smaller --page-size, \
                 or a higher --queue-depth or --network-bandwidth"
            ),
        };
        format!(
            "The drives are overloaded: without tiering, {drives} {tier} cannot keep up with this \
             trace, so responses mostly measure the backlog. {remedy}."
        )
    }
}

/// How much of the fastest tier is worth buying for `adaptive`. Times are mean responses.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Recommendation {
    /// The smallest size that brings nearly all of the gain.
    Gain {
        /// The size.
        bytes: u64,
        /// The response with that size.
        mean_ms: f64,
        /// The response without the tier.
        without_ms: f64,
        /// The response with the best size.
        best_ms: f64,
    },
    /// The slow drives are overloaded, and this is the smallest size that relieves them.
    Relief {
        /// The size.
        bytes: u64,
        /// The response with that size.
        mean_ms: f64,
    },
    /// No size helps much.
    NoGain {
        /// The response without the tier.
        without_ms: f64,
    },
    /// The drives are overloaded with every size.
    Overloaded,
}

impl Recommendation {
    /// Chooses among sizes that ascend from zero. Returns `None` unless `adaptive` ran with each.
    pub fn of(sizes: &[SizeRuns]) -> Option<Self> {
        let runs = sizes.iter().map(|size| Some((size.bytes, size.outcome(Method::Adaptive)?)));
        let runs: Vec<_> = runs.collect::<Option<_>>()?;
        let (_, without) = *runs.first()?;
        let carried = runs.iter().filter(|(_, run)| !run.is_overloaded);
        let mut means = carried.map(|&(bytes, run)| (bytes, run.mean_ms));
        if without.is_overloaded {
            let relief = |(bytes, mean_ms)| Self::Relief { bytes, mean_ms };
            return Some(means.next().map_or(Self::Overloaded, relief));
        }
        let without_ms = without.mean_ms;
        let best_ms = means.clone().map(|(_, ms)| ms).fold(without_ms, f64::min);
        if best_ms >= ENOUGH_GAIN * without_ms {
            return Some(Self::NoGain { without_ms });
        }
        let (bytes, mean_ms) =
            means.find(|(_, ms)| without_ms - ms >= ENOUGH_GAIN * (without_ms - best_ms))?;
        Some(Self::Gain { bytes, mean_ms, without_ms, best_ms })
    }

    /// The size to buy, which is zero if none pays. `None` if the runs cannot tell.
    pub fn bytes(self) -> Option<u64> {
        match self {
            Self::Gain { bytes, .. } | Self::Relief { bytes, .. } => Some(bytes),
            Self::NoGain { .. } => Some(0),
            Self::Overloaded => None,
        }
    }

    /// The recommendation in words, with each key figure passed through `stress`.
    pub fn text(self, tier: &str, stress: impl Fn(String) -> String) -> String {
        const MAY_GROW: &str = "A longer trace may touch more data, and call for more.";
        let (size, time) =
            (|bytes| stress(Bytes(bytes).to_string()), |ms| stress(milliseconds(ms)));
        match self {
            Self::Gain { bytes, mean_ms, without_ms, best_ms } => format!(
                "Recommended: {} of {tier}, which takes the mean response from {} to {} under \
                 adaptive. It is the smallest size tried that brings 90% of the possible gain; the \
                 best size gives {}. {MAY_GROW}",
                size(bytes),
                time(without_ms),
                time(mean_ms),
                milliseconds(best_ms),
            ),
            Self::Relief { bytes, mean_ms } => format!(
                "Recommended: at least {} of {tier}. It is the smallest size tried with which \
                 these drives keep up under adaptive, at a mean response of {}. {MAY_GROW}",
                size(bytes),
                time(mean_ms),
            ),
            Self::NoGain { without_ms } => format!(
                "No size of {tier} lowers this trace's mean response of {} by a tenth. Its pages \
                 are not busy for long enough to pay for their moves.",
                milliseconds(without_ms),
            ),
            Self::Overloaded => format!(
                "No size of {tier} is recommended, because the drives are overloaded with every \
                 size tried."
            ),
        }
    }
}

#[cfg(test)]
mod tests;
