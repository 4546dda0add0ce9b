//! Damages sound files at random. Whatever comes of it, the reader must not panic, and the
//! requests that it gives must keep its promises.

use ballast_model::units::PageSize;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::binary::{Kernel, vscsi_sample};
use super::*;
use crate::trace::stats::Tally;

const CASES: u64 = 3000;

/// Text that parsers give a meaning to.
const TOKENS: [&[u8]; 16] = [
    b"\n",
    b"\r",
    b",",
    b";",
    b" ",
    b"\"",
    b".",
    b"e-",
    b"0",
    b"\0",
    b"\xef\xbb\xbf",
    b"\xc2\xa0",
    b"18446744073709551615",
    b"4294967296",
    b"\xff\xff\xff\xff\xff\xff\xff\xff",
    b"time,size,op,device,offset\n",
];

fn samples() -> Vec<Vec<u8>> {
    let mut samples: Vec<Vec<u8>> = TEXT_SAMPLES.map(|(_, text)| text.into()).into();
    samples.extend([vscsi_sample(1), vscsi_sample(2)]);
    samples.push(Kernel { version: 7, big_endian: true }.sample());
    samples.push(Kernel { version: 8, big_endian: false }.sample());
    let text = TEXT_SAMPLES[0].1;
    samples.extend([
        gzip(text),
        zstd(text.repeat(9)),
        utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
    ]);
    samples
}

fn mutate(bytes: &mut Vec<u8>, random: &mut StdRng) {
    let start = random.random_range(0..=bytes.len());
    let end = bytes.len().min(start + random.random_range(0..12));
    let replacement = match random.random_range(0..4) {
        0 => Vec::new(),
        1 => bytes[start..end].repeat(2),
        2 => (start..end).map(|_| random.random()).collect(),
        _ => TOKENS.choose(random).unwrap().to_vec(),
    };
    bytes.splice(start..end, replacement);
}

/// Returns whether the file was read to its end.
fn check(source: &Source) -> bool {
    let Ok(reader) = source.open() else { return false };
    let mut tally = Tally::new(PageSize::default());
    let (mut latest, mut volumes) = (None, 0);
    for request in reader {
        let Ok(request) = request else { return false };
        assert!(latest.map_or(request.time.is_zero(), |latest| latest <= request.time));
        assert!(request.volume <= volumes && (1..=MAX_REQUEST_BYTES).contains(&request.bytes));
        assert!(request.offset + u64::from(request.bytes) <= MAX_VOLUME_BYTES);
        (latest, volumes) = (Some(request.time), volumes.max(request.volume + 1));
        tally.add(&request).unwrap();
    }
    assert!(tally.finish().requests > 0);
    true
}

#[test]
fn damaged_files_give_sound_requests_or_an_error() {
    let samples = samples();
    let (cases, mut accepted) = (crate::tests::cases(CASES), 0);
    for seed in 0..cases {
        let mut random = StdRng::seed_from_u64(seed);
        let mut bytes = samples.choose(&mut random).unwrap().clone();
        (0..random.random_range(1..4)).for_each(|_| mutate(&mut bytes, &mut random));
        let format = Format::ALL.choose(&mut random).copied().filter(|_| random.random_bool(0.2));
        let unit = TimeUnit::ALL.choose(&mut random).copied().filter(|_| random.random_bool(0.2));
        let file = file(&bytes);
        let source = Source::new([file.path()]).with_format(format).with_time_unit(unit);
        let timings = [Timing::SideBySide, Timing::Consecutive, Timing::OneClock];
        let source = source.with_timing(timings.get(random.random_range(0..6)).copied());
        let outcome = std::panic::catch_unwind(|| check(&source));
        accepted +=
            u64::from(outcome.unwrap_or_else(|_| panic!("seed {seed}: {}", bytes.escape_ascii())));
    }
    assert!((cases / 10..cases * 9 / 10).contains(&accepted), "{accepted} were accepted");
}
