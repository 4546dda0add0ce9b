//! The policies on seeded loads, beside the figures of an independent simulation.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;

const BLOCKS: u64 = 10_000;
const VOLUME: VolumeKey = VolumeKey(0);
const POLICIES: [CachePolicy; 3] = [CachePolicy::Lru, CachePolicy::Pinned, CachePolicy::Auto];
/// The reads that reach the server in a run. The first third only warm it.
const SERVER_READS: usize = 300_000;

fn hits(cache: &mut ReadCache<()>, volume: VolumeKey, blocks: Range<u64>) -> bool {
    let verdict = cache.read(volume, blocks.clone());
    if verdict == Verdict::Fill {
        cache.fill(volume, blocks, |_| ());
    }
    verdict == Verdict::Hit
}

#[derive(Debug, Clone, Copy)]
enum Load {
    Uniform,
    /// A block's chance falls as its rank to this power, which is not 1.
    PowerLaw(f64),
    /// The skewed load of Miyano et al.: exponential, with a mean of a fifth of the blocks.
    Exponential,
    /// Four reads in five go to 500 blocks, which change every 10,000 reads.
    Shifting,
}

impl Load {
    /// The reads that a client's LRU cache lets through.
    fn behind(self, client_blocks: usize) -> Vec<u64> {
        self.seeded_behind(1, client_blocks)
    }

    fn seeded_behind(self, seed: u64, client_blocks: usize) -> Vec<u64> {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut client = ReadCache::new(CachePolicy::Lru, client_blocks);
        let blocks = (0u64..).map(|nth| match (self, random.random::<f64>()) {
            (Self::PowerLaw(power), chance) => {
                let top = (BLOCKS as f64).powf(1.0 - power);
                (1.0 + chance * (top - 1.0)).powf((1.0 - power).recip()) as u64
            }
            (Self::Exponential, chance) => (-(1.0 - chance).ln() * BLOCKS as f64 / 5.0) as u64,
            (Self::Shifting, ..0.8) => (nth / 10_000 * 500 + random.random_range(0..500)) % BLOCKS,
            _ => random.random_range(0..BLOCKS),
        });
        let misses =
            |&block: &u64| client_blocks == 0 || !hits(&mut client, VOLUME, block..block + 1);
        blocks.filter(misses).take(SERVER_READS).collect()
    }
}

/// The hit ratio in percent, where each read is of `width` blocks.
fn serve(reads: &[u64], policy: CachePolicy, room: usize, width: u64) -> (f64, VolumeFigures) {
    let mut cache = ReadCache::new(policy, room * width as usize);
    let mut count = |reads: &[u64]| {
        reads.iter().filter(|&&at| hits(&mut cache, VOLUME, at * width..(at + 1) * width)).count()
    };
    let (warming, measured) = reads.split_at(reads.len() / 3);
    count(warming);
    let percent = 100.0 * count(measured) as f64 / measured.len() as f64;
    assert!(cache.held().count() <= room * width as usize);
    (percent, cache.figures(VOLUME))
}

#[test]
fn uniform_reads_behind_a_client_hit_as_in_the_reference() {
    let mut wrong = Vec::new();
    for (client, server, expected_lru, expected_pinned) in [
        (1_000, 500, 0.0, 5.0),
        (1_000, 1_000, 0.5, 10.0),
        (1_000, 2_000, 11.1, 20.0),
        (1_000, 4_000, 33.3, 40.0),
        (5_000, 5_000, 16.8, 50.0),
    ] {
        let reads = Load::Uniform.behind(client);
        let [(lru, _), (pinned, _), (auto, seen)] = POLICIES.map(|it| serve(&reads, it, server, 1));
        println!("{client} {server}: lru {lru:.2}, pinned {pinned:.2}, auto {auto:.2}");
        assert_eq!(seen.rule, Rule::Exclusive);
        let near = (lru - expected_lru).abs() <= 0.5 && (pinned - expected_pinned).abs() <= 0.5;
        wrong.extend((!near || auto < pinned).then_some((client, server)));
    }
    assert_eq!(wrong, []);
}

/// No policy can expect more hits than `pinned` has here, so any exchange would only add chance.
#[test]
fn auto_equals_pinned_on_uniform_reads_whatever_the_seed() {
    for (seed, (client, server)) in
        (2..12).zip([(1_000, 500), (1_000, 4_000), (5_000, 5_000)].into_iter().cycle())
    {
        let reads = &Load::Uniform.seeded_behind(seed, client)[..100_000];
        let [pinned, auto] =
            [CachePolicy::Pinned, CachePolicy::Auto].map(|it| serve(reads, it, server, 1).0);
        assert_eq!(auto, pinned, "seed {seed}");
    }
}

#[test]
fn auto_beats_pinned_behind_a_client_when_some_blocks_are_hotter() {
    let reads = Load::Exponential.behind(1_000);
    let [_, pinned, auto] = POLICIES.map(|policy| serve(&reads, policy, 1_000, 1).0);
    assert!(auto > pinned + 0.4, "auto {auto}, pinned {pinned}");
}

#[test]
fn auto_is_near_the_best_fixed_policy_on_skewed_load_and_knows_its_client() {
    let mut wrong = Vec::new();
    for load in [Load::PowerLaw(0.8), Load::PowerLaw(1.2), Load::Exponential, Load::Shifting] {
        for client in [0, 200, 1_000] {
            let reads = load.behind(client);
            for server in [1_000, 4_000] {
                let [(lru, _), (pinned, _), (auto, seen)] =
                    POLICIES.map(|policy| serve(&reads, policy, server, 1));
                let (case, rule) = (format!("{load:?} {client} {server}"), seen.rule);
                println!("{case}: lru {lru:.1}, pinned {pinned:.2}, auto {auto:.2} as {rule:?}");
                assert_eq!(seen.behind_client_cache, client > 0, "{case}");
                wrong.extend((auto < lru.max(pinned) - 2.0).then_some(case));
            }
        }
    }
    assert_eq!(wrong, [""; 0]);
}

#[test]
fn reads_of_many_blocks_fare_like_reads_of_one() {
    for (load, client) in [(Load::Uniform, 1_000), (Load::Exponential, 0), (Load::Shifting, 0)] {
        let reads = &load.behind(client)[..90_000];
        let [(narrow, _), (wide, seen)] =
            [1, 8].map(|it| serve(reads, CachePolicy::Auto, 1_000, it));
        println!("{load:?}: {narrow:.1} with one block, {wide:.1} with eight");
        assert!(wide > narrow - 2.0 && seen.behind_client_cache == (client > 0), "{load:?}");
    }
}

#[test]
fn each_volume_gets_its_own_rule_and_follows_its_client() {
    let (mut cache, other) = (ReadCache::new(CachePolicy::Auto, 2_000), VolumeKey(1));
    let (cached, direct) = (Load::Uniform.behind(1_000), Load::Exponential.behind(0));
    let mut rules_after = |first: &[u64], second: &[u64]| {
        for (&a, &b) in first.iter().zip(second).take(105_000) {
            hits(&mut cache, VOLUME, a..a + 1);
            hits(&mut cache, other, b..b + 1);
        }
        [VOLUME, other].map(|volume| cache.figures(volume).rule == Rule::Exclusive)
    };
    assert_eq!(rules_after(&cached, &direct), [true, false]);
    assert_eq!(rules_after(&direct, &cached), [false, true]);
}

#[test]
fn a_scan_does_not_displace_hot_blocks() {
    for policy in [CachePolicy::Pinned, CachePolicy::Auto] {
        let mut cache = ReadCache::new(policy, 100);
        for block in (0..100).cycle().take(500).chain(100..1_100) {
            hits(&mut cache, VOLUME, block..block + 1);
        }
        assert!(cache.held().count() > 0 && cache.held().all(|(_, block)| block < 100));
    }
}

#[test]
fn lru_matches_a_plain_list_through_invalidations() {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(2);
    let (mut cache, mut list) = (ReadCache::new(CachePolicy::Lru, 8), Vec::new());
    for _ in 0..20_000 {
        let (volume, block) = (VolumeKey(random.random_range(0..2)), random.random_range(0..12));
        if random.random_bool(0.1) {
            let blocks = block..block + random.random_range(0..12);
            list.retain(|(of, block)| *of != volume || !blocks.contains(block));
            cache.invalidate(volume, blocks);
        } else {
            assert_eq!(hits(&mut cache, volume, block..block + 1), list.contains(&(volume, block)));
            list.retain(|&held| held != (volume, block));
            list.insert(0, (volume, block));
            list.truncate(8);
        }
        let held = list.iter().filter(|(of, _)| *of == volume).count();
        assert_eq!(cache.figures(volume).held_blocks, held as u64);
    }
}

#[test]
fn a_sweep_drops_one_volume_in_steps_while_another_goes_on() {
    let (other, mut cache) = (VolumeKey(1), ReadCache::new(CachePolicy::Lru, 20_000));
    for block in 0..10_000 {
        hits(&mut cache, VOLUME, block..block + 1);
        hits(&mut cache, other, block..block + 1);
    }
    let (mut sweep, mut steps) = (Sweep::default(), 0);
    while cache.sweep(VOLUME, &mut sweep) {
        cache.invalidate(other, steps * 100..steps * 100 + 100);
        steps += 1;
    }
    assert!(steps > 1 && cache.held().all(|(volume, _)| volume == other));
    assert_eq!(cache.held().count() as u64, 10_000 - steps * 100);
}
