//! The strategies against an independent implementation's figures for real VM load.

use std::collections::BTreeMap;
use std::path::PathBuf;

use ballast_model::policy::{Policy, Strategy};
use ballast_model::snapshot::Snapshot;
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use crate::clusters::*;

fn shared_text(path: &str) -> String {
    let folder = PathBuf::from(std::env::var_os("BALLAST_DATA").expect("BALLAST_DATA is not set"));
    // Cargo runs tests in the crate's folder, and a relative path is from the workspace's.
    let workspace = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("..");
    std::fs::read_to_string(workspace.join(folder).join(path)).unwrap()
}

/// The response before and after a strategy's plan, each confirmed by the plain formula.
fn before_and_after(snapshot: &Snapshot, strategy: Strategy) -> (f64, f64) {
    let plan = checked(snapshot, &Policy { strategy, ..Policy::default() }, FREE_MOVES);
    let after = mm1_ms(snapshot, &homes_after(snapshot, &plan));
    assert!((plan.predicted.after_ms / after - 1.0).abs() < 1e-6);
    (plan.predicted.before_ms, after)
}

#[test]
#[ignore = "needs BALLAST_DATA"]
fn shared_data_snapshots_reach_the_reference_figures() {
    for (name, as_given, equal, greedy, best_found) in [
        ("unequal-drives", 3238.0852, 1.3309, 1.2843, 0.9221),
        ("daily-load", 60.5274, 14.9976, 4.6017, 3.6701),
        ("mixed", 470.0392, 125.6495, 3.1131, 1.2636),
    ] {
        let snapshot =
            serde_json::from_str(&shared_text(&format!("snapshots/{name}.json"))).unwrap();
        let strategies = [Strategy::EqualUtilization, Strategy::GreedySwap, Strategy::Default];
        let [(before, ours_equal), (_, ours_greedy), (_, ours)] =
            strategies.map(|s| before_and_after(&snapshot, s));
        println!("{name}: {before:.4} {ours_equal:.4} {ours_greedy:.4} {ours:.4}");
        assert!((before - as_given).abs() < 1e-4);
        assert!((ours_equal / equal - 1.0).abs() < 0.01);
        assert!((ours_greedy / greedy - 1.0).abs() < 0.01);
        assert!(ours < best_found * 1.02);
    }
}

/// Each VM disk's requests per second, by the hour of its first whole day.
fn vm_days() -> Vec<Vec<f64>> {
    let mut halves = BTreeMap::<String, [f64; 48]>::new();
    for line in shared_text("traces/cloudphysics-load.csv").lines().skip(1) {
        let fields: Vec<&str> = line.split(',').collect();
        let half_hour: usize = fields[1].parse().unwrap();
        if let Some(requests) =
            halves.entry(fields[0].into()).or_insert([0.0; 48]).get_mut(half_hour)
        {
            *requests = fields[3].parse().unwrap();
        }
    }
    halves
        .values()
        .map(|day| day.chunks(2).map(|hour| (hour[0] + hour[1]) / 3_600.0).collect())
        .collect()
}

/// Random volumes dealt out over drives of random speeds, with one or two places to spare on each.
fn draw(days: &[Vec<f64>], rng: &mut Rng) -> Snapshot {
    let (drives, each) = (rng.random_range(3..=12), rng.random_range(4..=8));
    let by_day = rng.random_bool(0.25);
    let volumes = days.sample(rng, drives * each).enumerate().map(|(v, day)| {
        let mean = [day.iter().sum::<f64>() / 24.0];
        plain_volume(
            &format!("v{v}"),
            &format!("d{}", v % drives),
            100,
            if by_day { &mean } else { day },
        )
    });
    let volumes: Vec<_> = volumes.collect();
    let total = |interval: usize| volumes.iter().map(|volume| volume.iops[interval]).sum::<f64>();
    let peak = (0..volumes[0].iops.len()).map(total).fold(0.0, f64::max);
    let speeds: Vec<f64> =
        (0..drives).map(|_| *[1.0, 1.0, 3.0, 10.0].choose(rng).unwrap()).collect();
    let unit = peak / rng.random_range(0.35..0.7) / speeds.iter().sum::<f64>();
    let gib = 100 * (each as u64 + rng.random_range(1..=2));
    let drives = speeds
        .iter()
        .enumerate()
        .map(|(d, speed)| plain_drive(&format!("d{d}"), gib, speed * unit));
    cluster(drives.collect::<Vec<_>>(), volumes)
}

/// The best of 60 descents by moves and swaps from random placements of equal-sized volumes.
fn best_of_restarts_ms(snapshot: &Snapshot, rng: &mut Rng) -> f64 {
    let places = (snapshot.drives[0].capacity_bytes / snapshot.volumes[0].size_bytes) as usize;
    let idle = vec![0.0; snapshot.intervals()];
    let load = |volume: usize| snapshot.volumes.get(volume).map_or(&idle, |volume| &volume.iops);
    let mut best = f64::INFINITY;
    for _ in 0..60 {
        // Empty places hold idle stand-ins, so that a move is a swap.
        let mut homes: Vec<usize> =
            (0..places * snapshot.drives.len()).map(|place| place / places).collect();
        homes.shuffle(rng);
        let mut rates = vec![idle.clone(); snapshot.drives.len()];
        for (volume, &home) in homes.iter().enumerate() {
            rates[home].iter_mut().zip(load(volume)).for_each(|(rate, iops)| *rate += iops);
        }
        let mut improved = true;
        while std::mem::take(&mut improved) {
            for (a, b) in (0..homes.len()).flat_map(|a| (0..a).map(move |b| (a, b))) {
                let net = || load(a).iter().zip(load(b)).map(|(a, b)| a - b);
                let sides = [(homes[a], -1.0), (homes[b], 1.0)];
                let loss = sides.iter().flat_map(|&(drive, sign)| {
                    let speed = snapshot.drives[drive].service_rate_iops.unwrap();
                    rates[drive]
                        .iter()
                        .zip(net())
                        .map(move |(rate, net)| q((rate + sign * net) / speed) - q(rate / speed))
                });
                if homes[a] != homes[b] && loss.sum::<f64>() < -1e-9 {
                    for (drive, sign) in sides {
                        rates[drive]
                            .iter_mut()
                            .zip(net())
                            .for_each(|(rate, net)| *rate += sign * net);
                    }
                    homes.swap(a, b);
                    improved = true;
                }
            }
        }
        best = best.min(mm1_ms(snapshot, &homes));
    }
    best
}

#[test]
#[ignore = "needs BALLAST_DATA"]
fn shared_data_other_draws_are_within_a_fiftieth_of_many_restarts() {
    let days = vm_days();
    let ratios = (0..cases(4)).map(|seed| {
        let mut rng = rng(seed);
        let snapshot = draw(&days, &mut rng);
        before_and_after(&snapshot, Strategy::Default).1 / best_of_restarts_ms(&snapshot, &mut rng)
    });
    let ratios: Vec<f64> = ratios.collect();
    println!("{ratios:.4?}");
    assert!(ratios.iter().all(|&ratio| ratio < 1.02));
}
