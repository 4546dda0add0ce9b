//! The decisions about drives, from a cluster and its resources to the work that is due.

use kube::ResourceExt;
use serde_json::json;

use super::BallastDrive;
use super::claims::settle;
use super::cluster::{Cluster, Drain, Drive, Presence, Seen};
use super::decide::{Call, Target, Uninstalling, decide};
use super::resource::{DeletionPolicy, FINALIZER, Format, OVERWRITE_TRIED};
use super::work::{Pace, Work, shows_that_nothing_was_added};

const PATH: &str = "/dev/disk/by-id/one";
const NAME: &str = "n1/d";

fn cluster(drives: &[Drive]) -> Cluster {
    let nodes = [("n1".to_owned(), Presence::Online)].into();
    Cluster { nodes, drives: drives.to_vec(), may_change: true }
}

fn drive() -> Drive {
    Drive {
        id: "uuid".into(),
        name: NAME.into(),
        node: "n1".into(),
        seen: Some(Seen { path: PATH.into(), used_bytes: 1 << 20 }),
        ..Drive::default()
    }
}

fn moved() -> Drive {
    Drive { seen: Some(Seen { path: "/dev/sdc".into(), used_bytes: 0 }), ..drive() }
}

fn offline() -> Drive {
    Drive { seen: None, ..drive() }
}

fn draining(drain: Drain) -> Drive {
    Drive { drain: Some(drain), ..drive() }
}

/// A resource for n1/d that has not been reconciled, and allows the most.
fn fresh(name: &str) -> BallastDrive {
    let spec = json!({ "node": "n1", "name": "d", "path": PATH, "format": "Overwrite" });
    BallastDrive::new(name, serde_json::from_value(spec).unwrap())
}

/// One that holds [`drive`].
fn bound(name: &str) -> BallastDrive {
    let resource = fresh(name);
    let work = work(&resource, &cluster(&[drive()]));
    after(resource, work)
}

fn after(mut resource: BallastDrive, work: Work) -> BallastDrive {
    let patch = work.metadata.unwrap_or_default();
    if let Ok(finalizers) = serde_json::from_value(patch["finalizers"].clone()) {
        *resource.finalizers_mut() = finalizers;
    }
    for (key, value) in patch["annotations"].as_object().into_iter().flatten() {
        resource.annotations_mut().insert(key.clone(), value.as_str().unwrap().into());
    }
    resource.status = work.status.or(resource.status);
    resource
}

fn deleted(mut resource: BallastDrive) -> BallastDrive {
    resource.metadata.deletion_timestamp =
        serde_json::from_value(json!("2026-01-01T00:00:00Z")).ok();
    resource
}

/// The work that is due for the first of `all`.
fn work_among(all: &[&BallastDrive], cluster: &Cluster, uninstalling: Uninstalling) -> Work {
    let claims = settle(all.to_vec(), cluster);
    let (resource, claim) = claims.iter().find(|(it, _)| std::ptr::eq(*it, all[0])).unwrap();
    Pace::default()
        .due(resource, decide(resource, claim, cluster, &uninstalling))
        .unwrap_or_default()
}

fn work(resource: &BallastDrive, cluster: &Cluster) -> Work {
    work_among(&[resource], cluster, Ok(false))
}

fn state(work: &Work) -> &str {
    work.findings.last().map_or("", |finding| finding.reason)
}

fn releases(work: &Work) -> bool {
    work.metadata == Some(json!({ "finalizers": [] })) && work.call.is_none()
}

fn add(format: Format) -> Option<Call> {
    Some(Call::Add { format, size_bytes: 0 })
}

#[test]
fn a_new_drive_is_formatted_only_as_its_spec_says() {
    let spec = json!({ "node": "n1", "path": PATH });
    let plain = BallastDrive::new("d", serde_json::from_value(spec).unwrap());
    assert_eq!(work(&plain, &cluster(&[])).call, add(Format::Never));

    let mut resource = fresh("a");
    let first = work(&resource, &cluster(&[]));
    assert_eq!(first.call, add(Format::Overwrite));
    assert_eq!(first.metadata, Some(json!({ "finalizers": [FINALIZER] })));
    resource.annotations_mut().insert(OVERWRITE_TRIED.into(), String::new());
    assert_eq!(work(&resource, &cluster(&[])).call, add(Format::IfBlank));
}

#[test]
fn no_memory_of_a_drive_ever_leads_to_formatting() {
    let restored = BallastDrive { status: None, ..bound("a") };
    let replaced = BallastDrive { status: bound("a").status, ..fresh("a") };
    let other = Drive { id: "another".into(), ..drive() };
    let clusters = [&[][..], &[other], &[drive()], &[moved()], &[offline()]].map(cluster);
    let remembering = [bound("a"), restored, replaced];
    let cases = remembering.iter().flat_map(|it| clusters.iter().map(move |cluster| (it, cluster)));
    // A manifest that is applied anew remembers nothing, so the cluster's memory must do.
    let applied = fresh("a");
    for (resource, cluster) in cases.chain(clusters[1..].iter().map(|it| (&applied, it))) {
        let call = work(resource, cluster).call;
        assert!(call.is_none() || call == add(Format::Never), "{call:?} in {cluster:?}");
    }
}

#[test]
fn a_drive_that_its_agent_forgot_is_opened_again() {
    let work = work(&bound("a"), &cluster(&[offline()]));
    assert_eq!((state(&work), &work.call), ("Offline", &add(Format::Never)));
}

#[test]
fn a_drive_with_only_the_name_or_the_path_is_not_taken_over() {
    for other in [moved(), Drive { name: "n1/other".into(), ..drive() }] {
        let cluster = cluster(&[other]);
        let first = work(&fresh("a"), &cluster);
        assert_eq!((state(&first), &first.call), ("Taken", &None));
        assert!(releases(&work(&deleted(after(fresh("a"), first)), &cluster)));
    }
}

#[test]
fn the_drive_that_was_asked_for_is_known_at_any_path() {
    let asked = after(fresh("a"), work(&fresh("a"), &cluster(&[])));
    assert_eq!(work(&asked, &cluster(&[moved()])).status.unwrap().id.unwrap(), "uuid");
}

#[test]
fn of_two_resources_only_one_adds_the_drive() {
    let (a, b) = (fresh("a"), fresh("b"));
    assert!(work_among(&[&a, &b], &cluster(&[]), Ok(false)).call.is_some());
    let second = work_among(&[&b, &a], &cluster(&[]), Ok(false));
    assert_eq!((state(&second), &second.call), ("Duplicate", &None));
}

#[test]
fn an_overwrite_does_not_lie_in_wait_behind_the_drive_at_its_path() {
    let mut renamed = fresh("c");
    renamed.spec.name = None;
    for waiting in [fresh("b"), renamed] {
        let work_behind = work_among(&[&waiting, &bound("a")], &cluster(&[drive()]), Ok(false));
        assert_eq!(work(&after(waiting, work_behind), &cluster(&[])).call, add(Format::IfBlank));
    }
}

#[test]
fn deleting_either_of_two_resources_drains_nothing() {
    let (holder, cluster) = (bound("z"), cluster(&[drive()]));
    let twin = after(fresh("a"), work_among(&[&fresh("a"), &holder], &cluster, Ok(false)));
    assert_eq!(twin.status.as_ref().unwrap().state.as_deref(), Some("Duplicate"));
    let (deleted_holder, deleted_twin) = (deleted(holder.clone()), deleted(twin.clone()));
    assert!(releases(&work_among(&[&deleted_twin, &holder], &cluster, Ok(false))));
    assert!(releases(&work_among(&[&deleted_holder, &twin], &cluster, Ok(false))));

    let both = work_among(&[&deleted_holder, &deleted_twin], &cluster, Ok(false));
    assert_eq!(both.call, Some(Call::Drain(Target::of(&drive()))));
}

#[test]
fn a_replacement_at_another_path_inherits_nothing() {
    let mut replacement = fresh("b");
    replacement.spec.path = "/dev/disk/by-id/two".into();
    for old in [drive(), offline()] {
        let work = work_among(&[&deleted(bound("a")), &replacement], &cluster(&[old]), Ok(false));
        assert_eq!(work.call, Some(Call::Drain(Target::of(&drive()))));
    }
}

#[test]
fn a_deletion_drains_then_removes_then_lets_go() {
    let resource = deleted(bound("a"));
    for (drive, expected, call) in [
        (drive(), "Draining", Some(Call::Drain(Target::of(&drive())))),
        (draining(Drain::Running { volumes: 1, bytes: 1 }), "Draining", None),
        (draining(Drain::Blocked("no room".into())), "Blocked", None),
        (draining(Drain::Empty), "Drained", Some(Call::Remove(Target::of(&drive())))),
    ] {
        let work = work(&resource, &cluster(&[drive]));
        assert_eq!((state(&work), &work.call, &work.metadata), (expected, &call, &None));
    }
    assert!(releases(&work(&resource, &cluster(&[]))));
}

#[test]
fn a_store_that_may_have_forgotten_the_drive_holds_a_deletion() {
    let resource = deleted(bound("a"));
    let empty = Cluster { may_change: true, ..Cluster::default() };
    for store in [empty, Cluster { may_change: false, ..cluster(&[]) }] {
        let held = work(&resource, &store);
        assert_eq!((state(&held), &held.metadata), ("Gone", &None));
        assert!(releases(&work_among(&[&resource], &store, Ok(true))));
    }
}

#[test]
fn a_deletion_waits_for_the_outcome_of_an_addition_and_formats_nothing() {
    let never_asked = after(fresh("a"), work(&fresh("a"), &Cluster::default()));
    assert!(releases(&work(&deleted(never_asked), &cluster(&[]))));
    let asked = deleted(after(fresh("a"), work(&fresh("a"), &cluster(&[]))));
    let again = work(&asked, &cluster(&[]));
    assert_eq!((&again.call, &again.metadata), (&add(Format::Never), &None));
    assert_eq!(work(&asked, &cluster(&[drive()])).call, Some(Call::Drain(Target::of(&drive()))));

    assert_eq!(work(&asked, &Cluster::default()), Work::default(), "an emptied store");

    let refused = crate::Error::Ballast(tonic::Status::failed_precondition("it is blank").into());
    assert!(shows_that_nothing_was_added(&asked, &refused));
    assert!(!shows_that_nothing_was_added(
        &asked,
        &crate::Error::Ballast(tonic::Status::unavailable("lost").into())
    ));
    assert!(!shows_that_nothing_was_added(&deleted(bound("a")), &refused));
}

#[test]
fn a_deletion_follows_the_uuid_and_not_the_name() {
    let displaced = Drive { name: "n1/d.0123abcd".into(), ..offline() };
    let cluster = cluster(&[Drive { id: "another".into(), ..drive() }, displaced]);
    assert_eq!(
        work(&deleted(bound("a")), &cluster).call,
        Some(Call::Drain(Target { name: "n1/d.0123abcd".into(), id: drive().id }))
    );
}

#[test]
fn an_offline_node_holds_a_deletion_and_an_unheard_one_changes_nothing() {
    let mut cluster = cluster(&[Drive { drain: Some(Drain::Empty), ..offline() }]);
    cluster.nodes.insert("n1".into(), Presence::Offline);
    let held = work(&deleted(bound("a")), &cluster);
    assert_eq!((state(&held), &held.call, &held.metadata), ("NodeOffline", &None, &None));
    cluster.nodes.insert("n1".into(), Presence::Unknown);
    assert_eq!(work(&deleted(bound("a")), &cluster), Work::default());
}

#[test]
fn a_store_that_no_agent_has_vouched_for_is_not_changed() {
    let cluster = Cluster { may_change: false, ..cluster(&[offline()]) };
    assert_eq!(work(&deleted(bound("a")), &cluster).call, None);
}

#[test]
fn an_uninstall_drains_nothing_and_nor_does_doubt_about_one() {
    let (resource, cluster) = (deleted(bound("a")), cluster(&[drive()]));
    assert!(releases(&work_among(&[&resource], &cluster, Ok(true))));
    let unsure = work_among(&[&resource], &cluster, Err("forbidden".into()));
    assert_eq!((state(&unsure), &unsure.call, &unsure.metadata), ("Blocked", &None, &None));
}

#[test]
fn retain_ends_the_drain_of_a_deletion_before_it_lets_go() {
    let mut resource = after(deleted(bound("a")), work(&deleted(bound("a")), &cluster(&[drive()])));
    resource.spec.deletion_policy = DeletionPolicy::Retain;
    let undrain = work(&resource, &cluster(&[draining(Drain::Empty)]));
    assert_eq!(
        (&undrain.call, &undrain.metadata),
        (&Some(Call::Undrain(Target::of(&drive()))), &None)
    );
    assert!(releases(&work(&after(resource, undrain), &cluster(&[drive()]))));
}

#[test]
fn a_resource_ends_only_the_drain_that_it_began() {
    let drained = cluster(&[draining(Drain::Empty)]);
    assert_eq!(work(&bound("a"), &drained).call, None);

    let mut resource = bound("a");
    resource.spec.drain = true;
    let begin = work(&resource, &cluster(&[drive()]));
    assert_eq!(begin.call, Some(Call::Drain(Target::of(&drive()))));
    let mut resource = after(resource, begin);
    assert_eq!(work(&resource, &drained).call, None);
    resource.spec.drain = false;
    assert_eq!(work(&resource, &drained).call, Some(Call::Undrain(Target::of(&drive()))));
}

/// The work that is due for a resource that is alone, at its own pace.
fn paced(pace: &mut Pace, resource: &BallastDrive, cluster: &Cluster) -> Option<Work> {
    let (_, claim) = settle(vec![resource], cluster).remove(0);
    pace.due(resource, decide(resource, &claim, cluster, &Ok(false)))
}

#[test]
fn figures_wait_their_turn_and_states_do_not() {
    let (resource, mut pace) = (bound("a"), Pace::default());
    assert_eq!(paced(&mut pace, &resource, &cluster(&[drive()])), None);
    let fuller = Drive { seen: Some(Seen { path: PATH.into(), used_bytes: 2 << 20 }), ..drive() };
    let fuller = cluster(&[fuller]);
    assert!(paced(&mut pace, &resource, &fuller).is_some());
    pace.note_write();
    assert_eq!(paced(&mut pace, &resource, &fuller), None);
    let failing = cluster(&[Drive { failing: Some("errors".into()), ..drive() }]);
    assert_eq!(state(&paced(&mut pace, &resource, &failing).unwrap()), "Failing");
    let volatile = cluster(&[Drive { volatile: true, ..drive() }]);
    let work = paced(&mut Pace::default(), &resource, &volatile).unwrap();
    assert!(state(&work) == "Online" && work.findings[0].message.contains("volatile"));
}

#[test]
fn a_refusal_is_shown_and_not_provoked_again_until_the_spec_changes() {
    let (mut resource, mut pace, cluster) = (fresh("a"), Pace::default(), cluster(&[]));
    resource.spec.format = Format::Never;
    // Enough refusals for a pause that the slowest machine does not outlast.
    for _ in 0..8 {
        pace.note_call(&resource, add(Format::Never).unwrap(), Some("it holds data".into()));
    }
    let work = paced(&mut pace, &resource, &cluster).unwrap();
    assert_eq!((state(&work), &work.call), ("Refused", &None));
    assert_eq!(work.findings[0].message, "it holds data (spec.format is Never)");

    resource.metadata.generation = Some(2);
    assert!(paced(&mut pace, &resource, &cluster).unwrap().call.is_some());
}

#[test]
fn a_deletion_opens_a_forgotten_drive_to_erase_it_and_shows_the_progress() {
    let resource = deleted(bound("a"));
    let forgotten = Drive { seen: None, ..draining(Drain::Empty) };
    assert_eq!(work(&resource, &cluster(&[forgotten])).call, add(Format::Never));

    let mut pace = Pace::default();
    pace.note_progress(&resource, Call::Remove(Target::of(&drive())), "7% is done".into());
    let work = paced(&mut pace, &resource, &cluster(&[draining(Drain::Empty)])).unwrap();
    assert_eq!((state(&work), &*work.findings[1].message), ("Erasing", "7% is done"));
    assert!(!releases(&work));
}
