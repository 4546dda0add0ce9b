//! Small clusters to plan for, and ways to run plans on them.

use ballast_model::checker::check;
use ballast_model::drive_model::{DriveModel, RequestCost};
use ballast_model::ids::PageIndex;
use ballast_model::load::Load;
use ballast_model::plan::{Aim, Plan, Rejection, Step};
use ballast_model::planner::{Options, plan};
use ballast_model::policy::Policy;
use ballast_model::snapshot::{Drive, Page, PageGroup, Replica, Snapshot, Volume};
use ballast_model::units::{GIB, MIB};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

pub type Rng = Xoshiro256PlusPlus;

pub const FREE_MOVES: Options = Options { ignore_move_cost: true, max_steps: None };

pub fn rng(seed: u64) -> Rng {
    Rng::seed_from_u64(seed)
}

/// An M/M/1 drive on a node of the same name.
pub fn plain_drive(name: &str, gib: u64, iops: f64) -> Drive {
    Drive {
        name: name.into(),
        node: name.into(),
        capacity_bytes: gib * GIB,
        service_rate_iops: Some(iops),
        ..Drive::default()
    }
}

pub fn plain_volume(name: &str, drive: &str, gib: u64, iops: &[f64]) -> Volume {
    Volume {
        name: name.into(),
        home: vec![drive.into()],
        size_bytes: gib * GIB,
        iops: iops.to_vec(),
        ..Volume::default()
    }
}

/// A drive named `NODE/DRIVE` with a learned model, whose slots are 1 MiB.
pub fn drive(name: &str, tier: &str, slots: u64, overhead_ms: f64, parallelism: f64) -> Drive {
    let cost = RequestCost {
        overhead_seconds: overhead_ms / 1e3,
        sequential_overhead_seconds: 0.0,
        bytes_per_second: if overhead_ms > 1.0 { 150e6 } else { 500e6 },
        parallelism,
    };
    Drive {
        name: name.into(),
        node: name.split('/').next().unwrap().into(),
        tier: tier.into(),
        capacity_bytes: slots * MIB,
        model: Some(DriveModel { read: cost, write: cost, flush_seconds: 0.0 }),
        ..Drive::default()
    }
}

pub fn hdd(name: &str, slots: u64) -> Drive {
    drive(name, "hdd", slots, 8.0, 1.0)
}

pub fn ssd(name: &str, slots: u64) -> Drive {
    drive(name, "ssd", slots, 0.1, 1.0)
}

pub fn small_reads(reads: f64) -> Load {
    Load { reads, read_bytes: 4_096.0 * reads, ..Load::default() }
}

/// A fully allocated volume of 1 MiB pages with these requests per second.
pub fn volume(name: &str, home: &str, heat: &[f64]) -> Volume {
    let pages =
        (0..).zip(heat).map(|(index, &reads)| Page::new(PageIndex(index), small_reads(reads)));
    Volume {
        name: name.into(),
        home: home.split(',').map(String::from).collect(),
        size_bytes: heat.len() as u64 * MIB,
        pages: vec![PageGroup { pages: pages.collect(), ..PageGroup::default() }],
        ..Volume::default()
    }
}

/// The volume with some of its pages on another drive.
pub fn with_pages_on(mut volume: Volume, drive: &str, indexes: std::ops::Range<u32>) -> Volume {
    let pages =
        volume.pages[0].pages.extract_if(.., |page| indexes.contains(&page.index.0)).collect();
    volume.pages.push(PageGroup { drive: Some(drive.into()), pages, ..PageGroup::default() });
    volume
}

pub fn cluster(drives: impl Into<Vec<Drive>>, volumes: impl Into<Vec<Volume>>) -> Snapshot {
    Snapshot {
        drives: drives.into(),
        volumes: volumes.into(),
        page_bytes: MIB.try_into().unwrap(),
        ..Snapshot::default()
    }
}

/// A plan that the checker has passed.
pub fn checked(snapshot: &Snapshot, policy: &Policy, options: Options) -> Plan {
    let plan = plan(snapshot, policy, options).unwrap();
    assert_eq!(check(snapshot, policy, &plan), Ok(()), "{plan:#?}");
    plan
}

/// A checked automatic plan.
pub fn plan_under(snapshot: &Snapshot, policy: &Policy) -> Plan {
    checked(snapshot, policy, Options::default())
}

/// A checked automatic plan under the default policy.
pub fn default_plan(snapshot: &Snapshot) -> Plan {
    plan_under(snapshot, &Policy::default())
}

/// The most that steps may multiply the response by, which is 1 unless some are for space.
pub fn allowed_slowdown(steps: &[Step]) -> f64 {
    if steps.iter().any(|step| step.aim == Aim::Space) { 1.1 } else { 1.0 }
}

pub fn was_rejected(plan: &Plan, reason: Rejection) -> bool {
    plan.rejected.iter().any(|rejected| rejected.reason == reason)
}

/// Each step's kind and tasks, in words.
pub fn outline(plan: &Plan) -> Vec<String> {
    let lines = plan.steps.iter().map(|step| {
        let tasks: Vec<_> = step.tasks.iter().map(ToString::to_string).collect();
        format!("{} {}", step.kind, tasks.join(" and "))
    });
    lines.collect()
}

/// The mean response of a snapshot of plain drives, straight from the formula.
pub fn mm1_ms(snapshot: &Snapshot, homes: &[usize]) -> f64 {
    let (mut queued, mut requests) = (0.0, 0.0);
    for (position, drive) in snapshot.drives.iter().enumerate() {
        for interval in 0..snapshot.intervals() {
            let here = snapshot.volumes.iter().zip(homes).filter(|(_, home)| **home == position);
            let rate: f64 = here.map(|(volume, _)| volume.iops[interval]).sum();
            queued += q(rate / drive.service_rate_iops.unwrap());
            requests += rate;
        }
    }
    1e3 * queued / requests
}

/// The position of each volume's drive after a plan.
pub fn homes_after(snapshot: &Snapshot, plan: &Plan) -> Vec<usize> {
    let placement = plan.placement(snapshot);
    let position =
        |volume: &Volume| snapshot.drives.iter().position(|d| d.name == placement[&volume.name]);
    snapshot.volumes.iter().map(|volume| position(volume).unwrap()).collect()
}

/// Plans a round and makes every step of it, then lets the moves settle.
pub fn run_round(snapshot: &mut Snapshot, policy: &Policy) -> Plan {
    let plan = plan_under(snapshot, policy);
    plan.steps.iter().flat_map(|step| &step.tasks).for_each(|task| snapshot.apply(task));
    snapshot.unix_seconds += 86_400;
    plan
}

/// The steps of an automatic plan under the default policy.
pub fn planned(snapshot: &Snapshot) -> Vec<String> {
    outline(&default_plan(snapshot))
}

/// How many seeds a randomized test tries: `usual` times `BALLAST_TEST_SCALE`, if that is set.
pub fn cases(usual: u64) -> u64 {
    usual
        * std::env::var("BALLAST_TEST_SCALE")
            .map_or(1, |scale| scale.parse::<std::num::NonZero<u64>>().unwrap().get())
}

/// The mean length of an M/M/1 queue, continued along its tangent above 0.98.
pub fn q(utilization: f64) -> f64 {
    if utilization <= 0.98 {
        utilization / (1.0 - utilization)
    } else {
        49.0 + 2_500.0 * (utilization - 0.98)
    }
}

pub fn small_writes(writes: f64) -> Load {
    Load { writes, write_bytes: 4_096.0 * writes, ..Load::default() }
}

/// The volume as a replica of the one that its name begins with. `db` is the primary of `db/2`.
pub fn replica(volume: Volume) -> Volume {
    let of = volume.name.split('/').next().unwrap().to_owned();
    let replica = Replica { primary: of == volume.name, of, ..Replica::default() };
    Volume { replica: Some(replica), ..volume }
}
