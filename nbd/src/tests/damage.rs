//! Seeded damage to a message, for the tests of parsers.

use rand::RngExt;
use rand::rngs::StdRng;

/// Values at which lengths and offsets tend to go wrong.
const EDGES: [u32; 12] = [
    0,
    1,
    4096,
    4097,
    65_537,
    512 << 10,
    (512 << 10) + 1,
    2 << 20,
    32 << 20,
    (32 << 20) + 1,
    1 << 31,
    u32::MAX,
];

/// Makes one change to `bytes`. Most keep its length, so that parsing gets past the framing.
pub(crate) fn damage(bytes: &mut Vec<u8>, rng: &mut StdRng) {
    if bytes.is_empty() {
        return bytes.push(rng.random());
    }
    let at = rng.random_range(0..bytes.len());
    match rng.random_range(0..12) {
        0..=2 => bytes[at] ^= 1 << rng.random_range(0..8),
        3..=4 => bytes[at] = rng.random(),
        5..=7 => {
            let edge = EDGES[rng.random_range(0..EDGES.len())].to_be_bytes();
            bytes[at & !3..].iter_mut().zip(edge).for_each(|(byte, new)| *byte = new);
        }
        8 => bytes[at..].iter_mut().take(8).for_each(|byte| *byte = 0xff),
        9 => bytes.insert(at, rng.random()),
        10 => drop(bytes.remove(at)),
        _ => bytes.truncate(at),
    }
}

/// How many seeds a randomized test tries: `usual` times `BALLAST_TEST_SCALE`, if that is set.
pub fn cases(usual: u64) -> u64 {
    let Ok(text) = std::env::var("BALLAST_TEST_SCALE") else { return usual };
    usual * text.parse::<std::num::NonZeroU64>().expect("BALLAST_TEST_SCALE is 1 or more").get()
}
