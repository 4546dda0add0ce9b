//! Figures that could mislead: unknown ones, old ones, shares of a load, and progress.

use ballast_integration::{Sandbox, eventually_eq};
use ballast_proto::v1;
use serde_json::{Value, json};

use super::browser::Browser;
use super::mock::Mock;
use super::serve;
use super::world::{PAGE_BYTES, World, load};

const FIRST_ROW: &str = "tbody tr";

/// `n001` is offline. The leader has never heard of `vol-00001`, last heard of `vol-00003` ten
/// minutes ago, and has no reports of one minute. No flush of `n000/d0` has been timed.
fn world_with_gaps() -> World {
    let mut world = World::of(2, 4);
    let unknown = &mut world.volumes[1];
    (unknown.allocation_unknown, unknown.allocated_bytes, unknown.load) = (true, 0, None);
    unknown.allocation.clear();
    unknown.set_health(v1::VolumeHealth::Unavailable);
    let old = &mut world.volumes[3];
    (old.allocation_age_seconds, old.load) = (Some(600.0), None);
    old.allocation.iter_mut().for_each(|on| on.requests_per_second = None);
    world.history[100..160].iter_mut().for_each(|sample| sample.load = None);
    world.drives[0].speed.as_mut().expect("a speed").flush_seconds = 0.0;
    world.drives[0].load = load(10.0, 0.002);
    world.drives[13].drain = Some(v1::Drain {
        state: v1::DrainState::Blocked.into(),
        reason: "the drive is offline".to_owned(),
        remaining_volumes: 1,
        ..Default::default()
    });
    world
}

#[test]
fn the_page_shows_what_is_unknown_as_unknown_and_what_is_old_with_its_age() {
    let sandbox = Sandbox::default();
    let mock = Mock::start(&sandbox, world_with_gaps());
    let (_dashboard, url) = serve(&sandbox, &format!("--controller {}", mock.address));
    let mut browser = Browser::start(&sandbox);
    browser.open(&url);
    let omissions = ["Omits 10 unreported drives", "Omits 1 unreported node"];
    browser.wait_for(".tiles", &omissions);
    browser.wait_for(".chart", &["no reports, so the load is unknown"]);
    let stretches = "document.querySelector('.requests .line').getAttribute('d').split('M')";
    assert_eq!(browser.eval(&format!("{stretches}.length - 1")), 2);
    browser.screenshot("gaps-overview");

    for (place, shown) in [
        ("volume?name=vol-00001", &["Written\nunknown", "Requests\nunknown", "may hold data"][..]),
        ("volume?name=vol-00003", &["Written\n7.8 GiB", "As of 10 min ago", "Requests\nunknown"]),
        ("volumes", &["unknown of 10 GiB", "As of 10 min ago"]),
        ("drive?name=n000/d0", &["Not timed yet", "<0.01 ms"]),
        ("drive?name=n001/d3", &["An unknown amount of 1 volume", "vol-00001"]),
        ("nodes?node=n001", &["unknown"]),
    ] {
        browser.open(&format!("{url}#/{place}"));
        browser.wait_for("main", shown);
        let text = browser.texts("main").remove(0).replace(['\n', '\t'], " ");
        for zero in [" 0 B of", "Written 0 B", "0.00 ms", "Nothing is written", "Idle"] {
            assert!(!text.contains(zero), "{place} shows {zero:?}: {text}");
        }
        browser.screenshot(&format!("gaps-{}", place.replace(['?', '=', '/'], "-")));
    }

    // A tier keeps its colour when it goes offline, although its speed is then unknown.
    let colours = "Object.fromEntries([...document.querySelectorAll('.tile .tier')].map((it) =>
        [it.innerText, getComputedStyle(it.firstChild).backgroundColor]))";
    browser.click("nav a", "Drives");
    browser.wait_for(".tile", &["nvme", "Omits 1 unreported drive"]);
    let before = browser.eval(colours);
    {
        let world = &mut mock.script().world;
        let lost = &mut world.drives[0];
        (lost.online, lost.speed, lost.load) = (false, None, None);
        // As under a new leader, which has not had time to hear from the node.
        world.status.nodes[1].set_state(v1::NodeState::Unknown);
    }
    browser.wait_for(".tile:last-child", &["nvme", "unknown"]);
    assert_eq!(browser.eval(colours), before);
    browser.wait_for(".filters", &["offline\n1\n", "unknown\n10"]);
}

#[test]
fn commands_show_what_is_unknown_as_unknown_and_what_is_old_with_its_age() {
    let sandbox = Sandbox::default();
    let mock = Mock::start(&sandbox, world_with_gaps());
    let run = |words: &str| sandbox.run(&format!("ballast {words} --controller {}", mock.address));
    for (command, line_start, shown) in [
        ("volume list", "vol-00001", "unknown"),
        ("volume list", "vol-00003", "(10m ago)"),
        ("volume show vol-00001", "Allocated:", "unknown until n001 reports; it may hold data"),
        ("volume show vol-00001", "Load:", "unknown"),
        ("volume show vol-00003", "Allocated:", "(10m ago)"),
        ("drive list", "n001/d3", "unknown"),
        ("drive list", "n000/d0", "<0.01 ms"),
        ("top", "vol-00001", "unknown"),
    ] {
        let text = run(command).success();
        let is_shown = |line: &str| line.starts_with(line_start) && line.contains(shown);
        assert!(text.lines().any(is_shown), "no {shown:?} for {line_start} in {text}");
    }
    let top = run("top --json").json();
    let (volume, drive) = (&top["volumes"][1], &top["drives"][13]);
    for figure in [
        volume.get("allocatedBytes"),
        volume.get("allocatedPages"),
        volume["load"].get("readsPerSecond"),
        drive.get("usedBytes"),
        drive.get("hostUtilization"),
        drive["drain"].get("remainingBytes"),
        top["drives"][0].get("flushMs"),
        top["history"][100]["load"].get("readsPerSecond"),
    ] {
        assert_eq!(figure, Some(&Value::Null));
    }
    assert_eq!(top["volumes"][3]["allocationAgeSeconds"], json!(600.0));
}

#[test]
fn a_drives_page_has_its_own_load_and_its_drain_and_a_plans_page_its_progress() {
    let sandbox = Sandbox::default();
    // Twelve volumes have their home on n000/d2. The busiest of all sends that drive nothing.
    let mut world = World::of(1, 96);
    for (number, here, in_all) in [(0, 0.0, 9_000.0), (8, 777.0, 800.0)] {
        world.volumes[number].load = load(in_all, 1.0);
        world.volumes[number].allocation[1].requests_per_second = Some(here);
    }
    let drain = v1::Drain { state: v1::DrainState::Empty.into(), ..Default::default() };
    let name = "n000/old".to_owned();
    world.drives.push(v1::Drive { name, drain: Some(drain), ..world.drives[9].clone() });
    // Job 99 is done and too old to be listed, and job 4 has copied a quarter.
    let plan = &mut world.plans[1];
    plan.set_state(v1::PlanState::Running);
    let jobs = [(99, v1::JobState::Done), (4, v1::JobState::Running), (5, v1::JobState::Queued)];
    let step = |(job_id, state): (u64, v1::JobState)| v1::Step {
        job_id,
        job_state: state.into(),
        bytes: 2_048 * PAGE_BYTES,
        ..plan.steps[0].clone()
    };
    (plan.steps, plan.step_count) = (jobs.map(step).into(), 3);
    world.jobs[3].plan_id = 11;

    let mock = Mock::start(&sandbox, world);
    let (_dashboard, url) = serve(&sandbox, &format!("--controller {}", mock.address));
    let mut browser = Browser::start(&sandbox);
    browser.open(&format!("{url}#/drive?name=n000/d2"));
    browser.wait_for(FIRST_ROW, &["vol-00008", "777", "800"]);
    assert!(!browser.texts("tbody")[0].contains("vol-00000"));
    browser.screenshot("drive");
    browser.click(".card-head a", "All 12");
    browser.wait_for(".pager", &["1–12 of 12"]);
    browser.wait_for("tbody tr:last-child", &["vol-00000", "\t0\t", "9,000"]);

    browser.open(&format!("{url}#/drive?name=n000/old"));
    browser.wait_for("main", &["is drained", "ballast drive remove n000/old", "Nothing is placed"]);
    assert!(!browser.texts("main")[0].contains("may move"));

    browser.open(&format!("{url}#/plan?id=1"));
    browser.wait_for("[aria-label=Progress]", &["1 of 3 steps done", "10 GiB of 23.8 GiB"]);
    browser.wait_for(".plan-steps > li:nth-child(2)", &["Job 4", "2 GiB of 7.8 GiB"]);
    browser.screenshot("running-plan");
    browser.click("a", "Its jobs");
    eventually_eq("the plan's jobs", || browser.texts("[data-title=Job]").join(" "), "4 3 2");
}
