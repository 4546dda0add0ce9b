//! Getting about the page: links, Back, and windows that are narrow for what they show.

use ballast_integration::{Sandbox, eventually_eq};
use ballast_proto::v1;
use serde_json::json;

use super::browser::Browser;
use super::mock::Mock;
use super::serve;
use super::world::World;

#[test]
fn links_match_whole_names_and_back_returns_to_the_same_place_and_search() {
    let sandbox = Sandbox::default();
    let mut world = World::of(3, 1);
    "an000".clone_into(&mut world.status.nodes[2].name);
    for drive in &mut world.drives[20..] {
        (drive.node, drive.name) = ("an000".to_owned(), drive.name.replace("n002", "an000"));
    }
    world.jobs[0].volumes = vec!["vol-000002".to_owned()];
    world.jobs[1].volumes = vec!["vol-00000/2".to_owned()];
    let mock = Mock::start(&sandbox, world);
    let (_dashboard, url) = serve(&sandbox, &format!("--controller {}", mock.address));
    let mut browser = Browser::start(&sandbox);
    browser.resize(1440, 400);
    browser.open(&format!("{url}#/volume?name=vol-00000"));
    browser.click("a", "Its jobs");
    eventually_eq("the volume's jobs", || browser.texts("[data-title=Job]").join(" "), "3 2 1");
    browser.eval("history.back()");
    browser.click(".facts a", "n000");
    browser.wait_for(".pager", &["1–1 of 1"]);
    browser.click("td a", "n000");
    browser.wait_for(".pager", &["1–10 of 10"]);
    browser.wait_for(".filters", &["all\n10"]);
    browser.click(".scope", "Only node n000");
    browser.wait_for(".pager", &["1–25 of 30"]);

    browser.eval("scrollTo(0, 600); document.querySelectorAll('td a')[20].click()");
    browser.wait_for("h1", &["an000/d0"]);
    assert_eq!(browser.eval("scrollY"), 0);
    browser.eval("history.back()");
    browser.wait_for(".pager", &["1–25 of 30"]);
    eventually_eq("the place on the page", || browser.eval("scrollY"), 600);

    browser.click("th a", "Tier");
    browser.search("nvme");
    browser.wait_for(".pager", &["1–3 of 3"]);
    browser.eval("history.back()");
    browser.wait_for(".pager", &["1–25 of 30"]);
    assert_eq!(browser.eval("document.activeElement.value"), "");
    browser.eval("history.forward()");
    browser.wait_for(".pager", &["1–3 of 3"]);
    assert_eq!(browser.eval("document.querySelector('input').value"), "nvme");
}

#[test]
fn the_longest_names_push_nothing_out_of_sight_on_a_laptop_a_tablet_or_a_phone() {
    let (sandbox, name) = (Sandbox::default(), "w".repeat(253));
    let mut world = World::saying(&name);
    let volume = &mut world.volumes[0];
    (volume.pinned, volume.job_ids) = (true, vec![4]);
    volume.set_health(v1::VolumeHealth::Degraded);
    volume.home_drives.push(name.replace('w', "m"));
    let mock = Mock::start(&sandbox, world);
    let (_dashboard, url) = serve(&sandbox, &format!("--controller {}", mock.address));
    let mut browser = Browser::start(&sandbox);
    let overflowing = "[document.documentElement, ...document.querySelectorAll('.scroller, .card')]
        .filter((it) => it.scrollWidth > it.clientWidth).map((it) => it.innerText.slice(0, 80))";
    let [drive, volume] = ["drive", "volume"].map(|page| format!("{page}?name={name}"));
    for place in
        ["overview", "nodes", "drives", &drive, "volumes", &volume, "jobs", "plans", "plan?id=2"]
    {
        let page = place.split('?').next().expect("a page");
        browser.open(&format!("{url}#/{place}"));
        browser.wait_for("main table", &[]);
        eventually_eq("the parts still loading", || browser.texts(".loading").len(), 0);
        for width in [1280, 820, 360] {
            browser.resize(width, 800);
            browser.screenshot(&format!("long-{page}-{width}"));
            assert_eq!(browser.eval(overflowing), json!([]), "{page} at {width} px");
        }
        // The next page must not be mistaken for this one.
        browser.open(&format!("{url}#/nowhere"));
        browser.wait_for("main", &["Not found"]);
    }
}
