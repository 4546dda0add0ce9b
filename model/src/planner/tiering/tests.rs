//! Properties of the relocation order, on random clusters of up to four tiers.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::PageOrder;
use crate::checker::check;
use crate::emulation::Profile;
use crate::ids::PageIndex;
use crate::plan::{StepKind, Work};
use crate::planner::plan_pages;
use crate::policy::{Policy, Tiering};
use crate::snapshot::{Drive, Page, PageGroup, Snapshot, Volume};

const MAX_PAGES: usize = 40;

/// Drive `d` is a tier of its own and twice as slow as the one before. The last is the home.
/// Each page has its reads per second, and starts on the drive that it draws if that has room.
fn cluster(slots: &[u64], spare_home_slots: u64, pages: &[(f32, usize)]) -> Snapshot {
    let mut snapshot = Snapshot::default();
    let (page_bytes, home) = (snapshot.page_bytes.bytes(), slots.len());
    let mut groups = vec![PageGroup::default(); home + 1];
    for (&(reads, drawn), index) in pages.iter().zip(0..) {
        let has_room =
            slots.get(drawn).is_some_and(|&slots| (groups[drawn].pages.len() as u64) < slots);
        let page =
            Page { index: PageIndex(index), reads, read_bytes: 4_096.0 * reads, ..Page::default() };
        groups[if has_room { drawn } else { home }].pages.push(page);
    }
    let home_slots = groups[home].pages.len() as u64 + spare_home_slots;
    for (position, slots) in slots.iter().chain([&home_slots]).enumerate() {
        let profile = Profile::HDD.at_speed(f64::from(1 << (home - position))).unwrap();
        groups[position].drive = (position < home).then(|| position.to_string());
        snapshot.drives.push(Drive {
            name: position.to_string(),
            node: "n".into(),
            tier: position.to_string(),
            capacity_bytes: slots * page_bytes,
            model: Some(profile.model()),
            ..Drive::default()
        });
    }
    snapshot.volumes.push(Volume {
        name: "v".into(),
        home: vec![home.to_string()],
        size_bytes: pages.len() as u64 * page_bytes,
        pages: groups,
        ..Volume::default()
    });
    snapshot
}

fn pages_on(snapshot: &Snapshot, drive: usize) -> impl Iterator<Item = &Page> {
    let volume = &snapshot.volumes[0];
    let groups = volume.pages.iter().filter(move |group| {
        *group.drive.as_ref().unwrap_or(&volume.home[0]) == snapshot.drives[drive].name
    });
    groups.flat_map(|group| &group.pages)
}

/// Runs rounds until one is empty, and checks the cluster after every step.
fn settle(snapshot: &mut Snapshot, policy: &Policy, order: PageOrder) -> Result<(), TestCaseError> {
    for _ in 0..4 * MAX_PAGES {
        let plan = plan_pages(snapshot, policy, order)?;
        prop_assert_eq!(check(snapshot, policy, &plan), Ok(()));
        if plan.steps.is_empty() {
            return Ok(());
        }
        for step in &plan.steps {
            snapshot.apply(&step.tasks[0]);
            for (position, drive) in snapshot.drives.iter().enumerate() {
                let bytes =
                    pages_on(snapshot, position).count() as u64 * snapshot.page_bytes.bytes();
                prop_assert!(bytes <= drive.capacity_bytes, "drive {position} is overfull");
                let is_target = matches!(&step.tasks[0].work, Work::MovePages { to: Some(to), .. } if *to == drive.name);
                if is_target && step.kind == StepKind::Promote {
                    let model = drive.model.unwrap();
                    let busy: f64 =
                        pages_on(snapshot, position).map(|p| model.utilization(&p.load())).sum();
                    prop_assert!(
                        busy <= policy.utilization_cap + 1e-6,
                        "drive {position} is at {busy}"
                    );
                }
            }
        }
    }
    Err(TestCaseError::fail("the rounds did not end"))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: crate::cases(128) as u32,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn relocation_ends_and_keeps_within_capacity_and_the_cap(
        slots in prop::collection::vec(1..12u64, 1..4),
        spare_home_slots in prop_oneof![0..3u64, Just(100)],
        pages in prop::collection::vec((prop_oneof![Just(0.0), 0.0..5.0f32, 0.0..60.0f32], 0..6usize), 1..MAX_PAGES),
        utilization_cap in 0.1..0.9,
    ) {
        for (tiering, order) in [
            (Tiering::Cycle, PageOrder::Heat),
            (Tiering::Cycle, PageOrder::Address),
            (Tiering::Adaptive, PageOrder::Heat),
        ] {
            let policy = Policy { tiering, utilization_cap, ..Policy::default() };
            settle(&mut cluster(&slots, spare_home_slots, &pages), &policy, order)?;
        }
    }

    #[test]
    fn under_the_cap_cycle_leaves_no_slow_page_hotter_than_a_fast_one(
        slots in 2..12u64,
        pages in prop::collection::vec((0.1..2.0f32, 0..3usize), 1..MAX_PAGES),
    ) {
        let policy = Policy { tiering: Tiering::Cycle, ..Policy::default() };
        for order in [PageOrder::Heat, PageOrder::Address] {
            let mut snapshot = cluster(&[slots], 100, &pages);
            snapshot.drives[0].model = Some(Profile::SSD.model());
            settle(&mut snapshot, &policy, order)?;
            let coldest_fast = pages_on(&snapshot, 0).map(|page| page.reads).fold(f32::INFINITY, f32::min);
            prop_assert!(pages_on(&snapshot, 1).all(|page| page.reads <= coldest_fast));
            prop_assert!(pages_on(&snapshot, 0).count() >= pages.len().min(slots as usize - 1));
        }
    }
}
