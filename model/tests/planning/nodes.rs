//! How many nodes a volume depends on.

use ballast_model::plan::{Aim, Rejection};
use ballast_model::policy::{Policy, Tiering};
use ballast_model::snapshot::Snapshot;

use crate::clusters::*;

#[test]
fn pages_go_to_their_own_node_although_other_ssds_measure_faster() {
    let drives = (1..=4).flat_map(|node| {
        let flash = drive(&format!("n{node}/ssd"), "ssd", 40, 0.15 - 0.02 * f64::from(node), 1.0);
        [hdd(&format!("n{node}/hdd"), 99), flash]
    });
    let volumes =
        (1..=4).map(|node| volume(&format!("v{node}"), &format!("n{node}/hdd"), &[3.0; 8]));
    let snapshot = cluster(Vec::from_iter(drives), Vec::from_iter(volumes));
    for tiering in [Tiering::Adaptive, Tiering::Cycle] {
        let plan = plan_under(&snapshot, &Policy { tiering, ..Policy::default() });
        let mut steps = outline(&plan);
        steps.sort();
        assert_eq!(steps, [1, 2, 3, 4].map(|n| format!("promote 8 pages of v{n} to n{n}/ssd")));
        assert!(plan.steps.iter().all(|step| step.added_nodes.is_empty()));
    }
}

fn with_remote_ssd(slots: u64) -> Snapshot {
    cluster([hdd("a/hdd", 999), ssd("b/ssd", slots)], [volume("v", "a/hdd", &[1.0; 60])])
}

#[test]
fn a_further_node_must_save_a_tenth_and_the_plan_names_it() {
    let plan = default_plan(&with_remote_ssd(4));
    assert!(plan.steps.is_empty() && was_rejected(&plan, Rejection::AddsNode));

    let plan = default_plan(&with_remote_ssd(20));
    assert_eq!(outline(&plan), ["promote 19 pages of v to b/ssd"]);
    assert_eq!(plan.steps[0].added_nodes, ["b"]);
    assert!(plan.steps[0].reason.ends_with("It adds a dependence on node b."), "{plan:?}");
}

#[test]
fn pages_come_back_when_their_own_node_has_room_and_then_stay() {
    let hot = with_pages_on(volume("v", "a/hdd", &[9.0; 8]), "b/ssd", 0..8);
    let mut snapshot = cluster([hdd("a/hdd", 99), ssd("a/ssd", 1), ssd("b/ssd", 9)], [hot]);
    assert_eq!(planned(&snapshot), [""; 0]);
    snapshot.drives[1] = ssd("a/ssd", 9);
    let plan = run_round(&mut snapshot, &Policy::default());
    assert_eq!(outline(&plan), ["promote 8 pages of v to a/ssd"]);
    assert_eq!(plan.steps[0].aim, Aim::Safety);
    assert_eq!(planned(&snapshot), [""; 0]);
}

#[test]
fn a_node_is_given_up_only_once_it_is_known_to_save_under_a_twentieth() {
    let with = |pages: u32, watched_seconds| {
        let mut snapshot = with_remote_ssd(u64::from(pages) + 1);
        snapshot.volumes = vec![with_pages_on(snapshot.volumes.remove(0), "b/ssd", 0..pages)];
        snapshot.volumes[0].watched_seconds = watched_seconds;
        planned(&snapshot)
    };
    assert_eq!(with(2, None), ["demote 2 pages of v to its home"]);
    assert_eq!([with(4, None), with(2, Some(60.0))], [[""; 0]; 2]);
}

#[test]
fn a_node_that_is_being_given_up_takes_no_new_page() {
    let mut snapshot = with_remote_ssd(3);
    snapshot.volumes = vec![with_pages_on(snapshot.volumes.remove(0), "b/ssd", 0..1)];
    let plan = run_round(&mut snapshot, &Policy::default());
    assert_eq!(outline(&plan), ["demote 1 page of v to its home"]);
    assert_eq!(planned(&snapshot), [""; 0]);
}

#[test]
fn a_node_is_kept_while_a_volume_is_still_displacing_colder_pages_there() {
    let mut snapshot = with_remote_ssd(31);
    let cold = with_pages_on(volume("w", "b/hdd", &[0.01; 29]), "b/ssd", 0..29);
    snapshot.volumes = vec![with_pages_on(snapshot.volumes.remove(0), "b/ssd", 0..1), cold];
    snapshot.drives.push(hdd("b/hdd", 99));
    assert_eq!(
        planned(&snapshot),
        ["demote 29 pages of w to its home", "promote 29 pages of v to b/ssd"]
    );
}
