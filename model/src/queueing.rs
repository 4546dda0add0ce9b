//! The queueing formulas behind every prediction.
//!
//! Symbols: λ is an arrival rate, S a service time, c the requests that a drive serves at once,
//! and ρ = λS / c its utilization. Arrivals are taken to be Poisson; the planner's `forecast`
//! builds on these formulas for clients that wait for their answers.

use std::ops::Sub;

use crate::drive_model::{DriveModel, RequestCost};
use crate::load::{Load, linear};

/// Past this utilization, queue length continues along its tangent, so that overloaded drives
/// still compare.
const TANGENT_UTILIZATION: f64 = 0.98;

/// The variance of the time to reach a random place, over its squared mean. A disk waits for a
/// uniformly random part of a revolution, which at 7,200 rpm and 8 ms on average gives this.
const SEEK_VARIANCE: f64 = 0.09;

/// Less utilization than this is what rounding leaves after all load is taken away.
const IDLE_UTILIZATION: f64 = 1e-12;

/// The mean number of requests in an M/M/1 queue: q(ρ) = ρ / (1 − ρ), and its tangent above 0.98.
pub fn mm1_requests(utilization: f64) -> f64 {
    let knee = utilization.min(TANGENT_UTILIZATION);
    let slope = (1.0 - TANGENT_UTILIZATION).powi(-2);
    knee / (1.0 - knee) + (utilization - knee) * slope
}

/// One class of a drive's work.
#[derive(Debug, Clone, Copy)]
pub struct Service {
    /// The fraction of the drive's time that it takes.
    pub utilization: f64,
    /// The mean service time.
    pub seconds: f64,
    /// The variance of the service time, in seconds squared.
    pub variance: f64,
}

/// The host's mean response when its requests go first and a copy chunk is never pre-empted:
/// (λr E[Sr²] + λh E[Sh²]) / (2 (1 − ρh)) + E[Sh] (Akutsu and others).
pub fn hol_response_seconds(host: Service, copy: Service) -> f64 {
    let residual = |it: Service| it.utilization * (it.seconds + it.variance / it.seconds);
    (residual(host) + residual(copy)) / (2.0 * (1.0 - host.utilization)) + host.seconds
}

/// The variance of a request's time, if the fraction `sequential_share` of them need no seek.
pub fn seek_variance(cost: &RequestCost, sequential_share: f64) -> f64 {
    let seek = cost.overhead_seconds - cost.sequential_overhead_seconds;
    (1.0 - sequential_share) * (sequential_share + SEEK_VARIANCE) * seek * seek
}

/// What a load asks of one drive. Demands of several loads add up.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Demand {
    /// λ.
    pub requests: f64,
    /// ρ.
    pub utilization: f64,
    /// λ E[S].
    pub service: f64,
    /// λ E[S²].
    square: f64,
}

impl Demand {
    /// The mean number of these requests on the drive, which is λ times their mean response,
    /// when other programs add `foreign` to its utilization.
    ///
    /// The number waiting is Sakasegawa's approximation for M/G/c,
    /// (E[S²] / 2 E[S]²) ρ^√(2 (c + 1)) / (1 − ρ), which is exact for one server.
    pub fn in_system(&self, foreign: f64) -> f64 {
        if self.utilization < IDLE_UTILIZATION || self.service < IDLE_UTILIZATION {
            return 0.0;
        }
        let total = self.utilization + foreign;
        let knee = total.min(TANGENT_UTILIZATION);
        let (exponent, power) = if self.service <= self.utilization * (1.0 + 1e-9) {
            (2.0, knee * knee)
        } else {
            let exponent = (2.0 * (self.service / self.utilization + 1.0)).sqrt();
            (exponent, knee.powf(exponent))
        };
        let mut waiting = power / (1.0 - knee);
        if total > knee {
            waiting *= 1.0 + (total - knee) * (exponent / knee + 1.0 / (1.0 - knee));
        }
        let spread = (self.requests * self.square / (2.0 * self.service * self.service)).max(0.5);
        self.service + spread * waiting * self.utilization / total
    }
}

linear!(Demand: requests, utilization, service, square);

impl Sub for Demand {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self + other * -1.0
    }
}

/// How a drive serves requests.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Speed {
    /// One at a time, in exponentially distributed times of this mean: M/M/1.
    Exponential { seconds: f64 },
    /// In the time that the model gives each kind of request, of which only seeks vary.
    Learned(DriveModel),
}

impl Speed {
    /// What a load, given per second, asks of the drive.
    pub fn demand(&self, load: &Load) -> Demand {
        let requests = load.requests();
        match self {
            Self::Exponential { seconds } => {
                let service = requests * seconds;
                Demand { requests, utilization: service, service, square: 2.0 * service * seconds }
            }
            Self::Learned(model) => {
                let share =
                    if requests > 0.0 { (load.sequential / requests).min(1.0) } else { 0.0 };
                let writes = one_kind(&model.write, load.writes, load.write_bytes, share);
                one_kind(&model.read, load.reads, load.read_bytes, share)
                    + flushed(writes, load.flushes, model.flush_seconds)
            }
        }
    }
}

fn one_kind(cost: &RequestCost, requests: f64, bytes: f64, sequential_share: f64) -> Demand {
    let service = cost.seconds(requests, bytes, sequential_share);
    let variance = seek_variance(cost, sequential_share);
    let square =
        if requests > 1e-12 { service * service / requests + requests * variance } else { 0.0 };
    Demand { requests, utilization: service / cost.parallelism, service, square }
}

/// Lengthens some of the writes by a flush each.
fn flushed(writes: Demand, flushes: f64, flush_seconds: f64) -> Demand {
    let busy = flushes * flush_seconds;
    let write_seconds =
        if writes.requests > 1e-12 { writes.service / writes.requests } else { 0.0 };
    let square = busy * (flush_seconds + 2.0 * write_seconds);
    writes + Demand { requests: 0.0, utilization: busy, service: busy, square }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::emulation::{Emulator, Profile};

    #[test]
    fn an_exponential_drive_is_an_mm1_queue_on_both_sides_of_the_tangent() {
        for (reads, expected) in [(0.0, 0.0), (50.0, 1.0), (98.0, 49.0), (150.0, 1_349.0)] {
            let load = Load { reads, ..Load::default() };
            let general = Speed::Exponential { seconds: 0.01 }.demand(&load).in_system(0.0);
            assert!((general - expected).abs() < 1e-6, "{general}");
            assert!((mm1_requests(reads / 100.0) - expected).abs() < 1e-6);
        }
    }

    #[test]
    fn hol_gives_the_published_example() {
        let constant = |seconds| Service { utilization: 0.5, seconds, variance: 0.0 };
        let response = hol_response_seconds(constant(0.19e-3), constant(2.67e-3));
        assert!((response - 1.62e-3).abs() < 1e-8);
    }

    #[test]
    fn hol_without_copies_and_with_exponential_times_is_an_mm1_queue() {
        let host = Service { utilization: 0.75, seconds: 0.01, variance: 0.01 * 0.01 };
        let response = hol_response_seconds(host, Service { utilization: 0.0, ..host });
        assert!((response - 0.04).abs() < 1e-12);
    }

    #[test]
    fn commits_are_predicted_within_a_twentieth_of_an_emulated_hdd() {
        let commit = Load { writes: 1.0, write_bytes: 8_192.0, flushes: 1.0, ..Load::default() };
        for per_second in [20.0, 45.0] {
            let load = commit * per_second;
            let outstanding = Speed::Learned(Profile::HDD.model()).demand(&load).in_system(0.0);
            let ratio = outstanding / per_second / emulated_seconds(Profile::HDD, &load);
            assert!((ratio - 1.0).abs() < 0.05, "{per_second}: {ratio}");
        }
    }

    /// The mean response of an emulated drive to Poisson arrivals of `load`.
    fn emulated_seconds(profile: Profile, load: &Load) -> f64 {
        const REQUESTS: u32 = 200_000;
        let (mut rng, mut drive) =
            (Xoshiro256PlusPlus::seed_from_u64(1), Emulator::new(profile, 2));
        let (mut now, mut sum, mut head) = (Duration::ZERO, Duration::ZERO, 0);
        for _ in 0..REQUESTS {
            now += Duration::from_secs_f64(-(1.0 - rng.random::<f64>()).ln() / load.requests());
            let is_read = rng.random_bool(load.reads / load.requests());
            let bytes =
                if is_read { load.read_bytes / load.reads } else { load.write_bytes / load.writes };
            let offset = head + u64::from(!rng.random_bool(load.sequential / load.requests()));
            let served = drive.serve(now, offset, bytes as u64);
            sum += if load.flushes > 0.0 && !is_read { drive.flush(now) } else { served } - now;
            head = offset + bytes as u64;
        }
        (sum / REQUESTS).as_secs_f64()
    }

    #[test]
    fn predictions_are_within_a_twentieth_of_the_emulated_drives_up_to_four_fifths_load() {
        let small = Load { reads: 1.0, read_bytes: 4_096.0, ..Load::default() };
        let mixed = Load { writes: 1.0, write_bytes: 262_144.0, sequential: 0.6, ..small };
        for (profile, mix) in [Profile::HDD, Profile::SSD, Profile::NVME]
            .into_iter()
            .flat_map(|p| [(p, small), (p, mixed)])
        {
            for utilization in [0.3, 0.6, 0.8] {
                let load = mix * (utilization / profile.model().utilization(&mix));
                let outstanding = Speed::Learned(profile.model()).demand(&load).in_system(0.0);
                let ratio = outstanding / load.requests() / emulated_seconds(profile, &load);
                println!("{profile} at {utilization}: {ratio:.3}");
                assert!((ratio - 1.0).abs() < 0.05);
            }
        }
    }
}
