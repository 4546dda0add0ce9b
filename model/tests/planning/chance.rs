//! Judges a seeded test whose claim is a rate, so that it means the same at any number of seeds.

/// A count is too high if the claimed rate would reach it in fewer than this fraction of samples.
const SIGNIFICANCE: f64 = 1e-3;

/// Fails unless `misses` of `seeds` is consistent with at most `rate` of all seeds missing.
#[track_caller]
pub fn assert_rare<T: std::fmt::Debug>(misses: &[T], seeds: u64, rate: f64) {
    let (count, is_plausible) = (misses.len(), is_plausible(misses.len() as u64, seeds, rate));
    assert!(is_plausible, "{count} of {seeds} seeds is more than {rate} of them: {misses:?}");
}

/// The one-sided binomial test.
fn is_plausible(misses: u64, seeds: u64, rate: f64) -> bool {
    let (mut ln_exactly, mut fewer) = (seeds as f64 * (-rate).ln_1p(), 0.0);
    for count in 0..misses {
        fewer += ln_exactly.exp();
        ln_exactly += ((seeds - count) as f64 / (count + 1) as f64 * rate / (1.0 - rate)).ln();
    }
    1.0 - fewer >= SIGNIFICANCE
}

#[test]
fn the_allowance_nears_the_rate_as_seeds_are_added() {
    let most = |seeds| (0..).take_while(|&misses| is_plausible(misses, seeds, 0.01)).last();
    assert_eq!([10, 100, 1_000].map(most), [Some(2), Some(5), Some(21)]);
}
