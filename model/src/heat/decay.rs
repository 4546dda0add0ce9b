//! How each tiering policy remembers a page's requests, and what it takes the page's heat to be.
//!
//! A page has three tallies. `cycle` and `watermark` use them as the sample under way and the two
//! before it. `adaptive` lets them fade over seconds, minutes and a day, and blends their rates,
//! so that it notices a new hot set at once and still knows yesterday's.

use crate::ids::PageIndex;
use crate::load::Load;
use crate::policy::Tiering;
use crate::snapshot::Page;

/// `watermark` samples this many times in a heat window: every minute by default.
const SAMPLES_PER_WINDOW: f64 = 30.0;
/// The fading times as multiples of the heat window: 30 s, 15 min and a day by default.
const FADING_WINDOWS: [f64; 3] = [1.0 / 60.0, 0.5, 48.0];
/// Reports come every second, so a shorter fading time would measure nothing.
const LEAST_FADING_SECONDS: f64 = 5.0;
/// What each fading rate weighs in the blend.
const WEIGHTS: [f32; 3] = [0.1, 0.8, 0.1];
/// Requests after this long a pause are a new visit, even if they are sequential.
const PAUSE_SECONDS: f32 = 10.0;
/// Requests larger than this are likely part of a stream, even if they arrive out of order.
const STREAM_REQUEST_BYTES: f64 = 65_536.0;
/// What scattered requests add to the sighting that begins a visit.
const FIRST_SCATTER: f64 = 0.25;
/// Tallies are rescaled before new requests weigh e to this power, far within an `f32`.
const MAX_EXPONENT: f64 = 20.0;
/// A fading tally counts as empty below this many requests.
const COLD_REQUESTS: f32 = 0.25;
/// A surge is at least this many recent sightings.
const SURGE_SIGHTINGS: f32 = 2.5;
/// The recent requests, beyond twice the usual, that chance can bring a page.
const CHANCE_REQUESTS: f32 = 8.0;
/// A page has fallen silent when it has missed this many of its usual visits. Chance does that
/// about once in e¹² visits.
const MISSED_VISITS: f32 = 12.0;
/// A page is in steady use when it is seen in this share of recent seconds.
const STEADY_SHARE: f32 = 0.5;
/// What a silent page keeps of its two quicker rates. The day's rate stays.
const SILENT_SHARE: f32 = 0.1;
/// In a surge, sightings come this many times as often as they used to.
const SURGE_RATIO: f64 = 6.0;

/// A page is in a peak from this many times its daily rate, and until it is down to that many.
const PEAK_RATIO: f32 = 1.5;
const PEAK_END_RATIO: f32 = 0.5;
/// A peak needs this many recent sightings, and has missed fewer than as many.
const PEAK_SIGHTINGS: f32 = 4.0;

/// The fields of a [`Load`] in their order, and then the sightings.
type Tally = [f32; SIGHTINGS + 1];
const SIGHTINGS: usize = 6;
const NOTHING: Tally = [0.0; SIGHTINGS + 1];

fn requests(tally: &Tally) -> f32 {
    tally[0] + tally[1]
}

/// How much of a sighting one report of a page is.
///
/// A stream that passes through the page is one sighting, however long it takes. Small scattered
/// requests suggest that more will follow, so each report of them counts.
fn sighting(load: &Load, is_new_visit: bool) -> f64 {
    if load.requests() == 0.0 {
        // A flush has ended in a later report than its write.
        return 0.0;
    }
    let random = (load.requests() - load.sequential).max(0.0);
    let streamed = (load.read_bytes + load.write_bytes) / STREAM_REQUEST_BYTES;
    let scatter = random / load.requests().max(streamed);
    if is_new_visit { 1.0 + FIRST_SCATTER * scatter } else { scatter }
}

/// What is remembered of one page.
#[derive(Debug, Clone, Copy)]
pub(super) struct Tallies {
    spans: [Tally; 3],
    /// Seconds from [`Decay::origin`] to the page's last request.
    seen_seconds: f32,
}

impl Tallies {
    pub const EMPTY: Self = Self { spans: [NOTHING; 3], seen_seconds: f32::NEG_INFINITY };

    fn heat(&self, index: PageIndex, weights: [f32; 3], sightings: f32) -> Page {
        let mut rate = [0.0; SIGHTINGS];
        for (tally, weight) in self.spans.iter().zip(weights) {
            rate.iter_mut().zip(tally).for_each(|(rate, sum)| *rate += sum * weight);
        }
        let [reads, writes, read_bytes, write_bytes, sequential, flushes] = rate;
        Page { index, reads, writes, read_bytes, write_bytes, sequential, flushes, sightings }
    }

    pub fn is_cold(&self) -> bool {
        self.spans.iter().all(|tally| requests(tally) < COLD_REQUESTS)
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// Heat is the mean rate of the last `averaged` whole samples.
    Sampled {
        sample_seconds: f64,
        averaged: usize,
    },
    Fading {
        seconds: [f64; 3],
    },
}

impl Kind {
    pub fn of(tiering: Tiering, window_seconds: f64) -> Self {
        match tiering {
            Tiering::Cycle => Self::Sampled { sample_seconds: window_seconds, averaged: 1 },
            Tiering::Watermark => {
                let sample_seconds = (window_seconds / SAMPLES_PER_WINDOW).max(1.0);
                Self::Sampled { sample_seconds, averaged: 2 }
            }
            Tiering::None | Tiering::Adaptive => Self::Fading {
                seconds: FADING_WINDOWS
                    .map(|times| (times * window_seconds).max(LEAST_FADING_SECONDS)),
            },
        }
    }
}

/// The clock that one volume's tallies share. Times are seconds from any fixed moment.
#[derive(Debug, Clone)]
pub(super) struct Decay {
    pub kind: Kind,
    since: f64,
    /// The start of the sample under way, or the moment at which fading tallies are true. Later
    /// requests are scaled up to it rather than every page down, so that a report costs only the
    /// pages that it names.
    origin: f64,
}

impl Decay {
    pub fn new(kind: Kind, now: f64) -> Self {
        Self { kind, since: now, origin: now }
    }

    /// Whether [`Self::age`] is due.
    pub fn is_behind(&self, now: f64) -> bool {
        match self.kind {
            Kind::Sampled { sample_seconds, .. } => now >= self.origin + sample_seconds,
            Kind::Fading { seconds } => now >= self.origin + MAX_EXPONENT * seconds[0],
        }
    }

    /// Brings all of a volume's tallies up to `now`.
    pub fn age<'a>(&mut self, now: f64, pages: impl Iterator<Item = &'a mut Tallies>) {
        let elapsed = now - self.origin;
        match self.kind {
            Kind::Sampled { sample_seconds, .. } => {
                let ended = (elapsed / sample_seconds).floor();
                self.origin += ended * sample_seconds;
                for Tallies { spans, .. } in pages {
                    for _ in 0..(ended as usize).min(spans.len()) {
                        let mut last = spans[0];
                        // A sample's sightings are the unbroken run that it ends.
                        let run = spans[1][SIGHTINGS] + 1.0;
                        last[SIGHTINGS] = if requests(&last) > 0.0 { run } else { 0.0 };
                        *spans = [NOTHING, last, spans[1]];
                    }
                }
            }
            Kind::Fading { seconds } => {
                let kept = seconds.map(|seconds| (-elapsed / seconds).exp() as f32);
                self.origin = now;
                for page in pages {
                    page.seen_seconds -= elapsed as f32;
                    for (tally, kept) in page.spans.iter_mut().zip(kept) {
                        // Flushing to zero avoids subnormal numbers, which are slow.
                        let is_gone = requests(tally) * kept < f32::EPSILON;
                        *tally = if is_gone { NOTHING } else { tally.map(|sum| sum * kept) };
                    }
                }
            }
        }
    }

    /// A function that adds a report made at `now` to a page's tallies, and says whether the page
    /// is surging.
    pub fn counter(&self, now: f64) -> impl Fn(&mut Tallies, Load) -> bool + use<> {
        let elapsed = (now - self.origin).max(0.0);
        let (scales, surge_share) = match self.kind {
            Kind::Sampled { .. } => ([1.0, 0.0, 0.0], None),
            Kind::Fading { seconds } => (
                seconds.map(|seconds| (elapsed / seconds).exp() as f32),
                Some((SURGE_RATIO * seconds[0] / seconds[1]).min(0.5) as f32),
            ),
        };
        move |page, load| {
            let is_new = elapsed as f32 - page.seen_seconds >= PAUSE_SECONDS;
            let sighting = sighting(&load, is_new);
            page.seen_seconds = elapsed as f32;
            let Load { reads, writes, read_bytes, write_bytes, sequential, flushes } = load;
            let report = [reads, writes, read_bytes, write_bytes, sequential, flushes, sighting];
            for (tally, scale) in page.spans.iter_mut().zip(scales) {
                tally.iter_mut().zip(report).for_each(|(sum, more)| *sum += more as f32 * scale);
            }
            surge_share.is_some_and(|share| {
                let [recent, earlier] = [0, 1].map(|at| page.spans[at][SIGHTINGS] / scales[at]);
                recent >= SURGE_SIGHTINGS && recent > share * earlier
            })
        }
    }

    /// What turns tallies into heat at `now`.
    pub fn reader(&self, now: f64) -> Reader {
        match self.kind {
            Kind::Sampled { sample_seconds, averaged } => {
                let whole = ((self.origin - self.since) / sample_seconds).round() as usize;
                let whole = whole.clamp(1, averaged);
                let mut per_second = [0.0; 3];
                per_second[1..=whole].fill((whole as f64 * sample_seconds).recip() as f32);
                Reader::Sampled { per_second }
            }
            Kind::Fading { seconds } => {
                let (elapsed, watched) =
                    ((now - self.origin).max(0.0), (now - self.since).max(1.0));
                // A report of 1 each second builds (1 − e^(−watched / τ)) / (1 − e^(−1 / τ)).
                let built =
                    seconds.map(|tau| ((-watched / tau).exp_m1() / (-1.0 / tau).exp_m1()) as f32);
                Reader::Fading(Blend {
                    elapsed: elapsed as f32,
                    kept: seconds.map(|seconds| (-elapsed / seconds).exp() as f32),
                    recent_over_earlier: built[0] / (built[1] - built[0]).max(f32::EPSILON),
                    fading_per_second: seconds.map(|seconds| seconds.recip() as f32),
                    per_second: built.map(f32::recip),
                })
            }
        }
    }
}

pub(super) enum Reader {
    Sampled { per_second: [f32; 3] },
    Fading(Blend),
}

impl Reader {
    pub fn heat(&self, index: PageIndex, page: &Tallies) -> Page {
        match self {
            Self::Sampled { per_second } => page.heat(index, *per_second, page.spans[1][SIGHTINGS]),
            Self::Fading(blend) => blend.heat(index, page),
        }
    }
}

/// The three fading rates at one moment.
///
/// A slow average is the best guess for a page whose load is steady, but takes minutes to follow
/// a change. So two changes that chance cannot explain count at once: a surge and a silence.
pub(super) struct Blend {
    elapsed: f32,
    /// What is left of each tally.
    kept: [f32; 3],
    /// The time that the quickest tally covers, over the time that only the next one does.
    recent_over_earlier: f32,
    /// How fast each tally fades.
    fading_per_second: [f32; 3],
    /// What turns each faded tally into a rate.
    per_second: [f32; 3],
}

impl Blend {
    pub fn heat(&self, index: PageIndex, page: &Tallies) -> Page {
        let (weights, sightings) = self.weigh(page);
        page.heat(index, weights, sightings)
    }

    /// Whether a page is in use, and well above its daily rate. One that `was_high` stays so
    /// until it falls below that rate.
    pub fn is_high(&self, page: &Tallies, was_high: bool) -> bool {
        let [latest, daily] =
            [1, 2].map(|at| requests(&page.spans[at]) * self.kept[at] * self.per_second[at]);
        if was_high {
            return latest > PEAK_END_RATIO * daily;
        }
        let sightings = page.spans[1][SIGHTINGS] * self.kept[1];
        let silent_seconds = self.elapsed - page.seen_seconds;
        latest > PEAK_RATIO * daily
            && sightings >= PEAK_SIGHTINGS
            && silent_seconds * self.fading_per_second[1] * sightings < PEAK_SIGHTINGS
    }

    /// What each of a page's tallies weighs in its heat, and the sightings behind that heat.
    fn weigh(&self, page: &Tallies) -> ([f32; 3], f32) {
        let counts = [0, 1, 2].map(|at| requests(&page.spans[at]) * self.kept[at]);
        let sightings = [0, 1, 2].map(|at| page.spans[at][SIGHTINGS] * self.kept[at]);
        let mut weights = [0, 1, 2].map(|at| WEIGHTS[at] * self.per_second[at]);

        // A surge's rate is its excess of requests over the seconds in which it was seen.
        let usual = (counts[1] - counts[0]).max(0.0) * self.recent_over_earlier;
        let excess = counts[0] - 2.0 * usual - CHANCE_REQUESTS;
        if excess > 0.0 && sightings[0] > SURGE_SIGHTINGS {
            weights[0] += excess / counts[0] / sightings[0];
        }
        // A page that is seen in a share p of all seconds has about p / (1 − p / 2)² visits a
        // second: p for a quiet page, and 4 for one that never misses a second.
        let silent_seconds = self.elapsed - page.seen_seconds;
        // The share is taken as it was when the silence began, or a long one would excuse itself.
        let share = |at: usize| {
            let faded =
                (silent_seconds * self.fading_per_second[at]).min(MAX_EXPONENT as f32).exp();
            (sightings[at] * faded * self.per_second[at]).min(1.0)
        };
        // A page that was in steady use just before is missed sooner than its longer past suggests.
        let share =
            Some(share(0)).filter(|&recent| recent >= STEADY_SHARE).unwrap_or(0.0).max(share(1));
        if share * silent_seconds > MISSED_VISITS * (1.0 - share / 2.0).powi(2) {
            weights[..2].iter_mut().for_each(|weight| *weight *= SILENT_SHARE);
        }

        // A rate from n sightings is uncertain by 1 / √n of itself. The three rates share their
        // sightings, so their uncertainties add up.
        let (mut rate, mut doubt) = (0.0, f32::MIN_POSITIVE);
        for at in 0..3 {
            rate += counts[at] * weights[at];
            doubt += counts[at] * weights[at] / sightings[at].max(1.0).sqrt();
        }
        ([0, 1, 2].map(|at| weights[at] * self.kept[at]), (rate / doubt).powi(2))
    }
}
