//! The page in states that a mock makes more easily than a cluster: huge, empty, stale and odd.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use ballast_integration::{Sandbox, eventually, eventually_eq};
use serde_json::json;
use tonic::Status;

use super::browser::Browser;
use super::mock::Mock;
use super::serve;
use super::world::{TRACE_ID, World, load};

const FIRST_ROW: &str = "tbody tr";
const MARKUP: &str = r#""'><img src=x onerror=alert(1)><script>alert(2)</script>&amp;#/?%"#;

/// What the page would read at `path`, as an error unless the status is 200.
fn get(url: &str, path: &str) -> Result<String, String> {
    let address = url.trim_start_matches("http://").trim_end_matches('/');
    let mut connection = TcpStream::connect(address).expect("a connection");
    write!(connection, "GET /data/{path} HTTP/1.0\r\nHost: {address}\r\n\r\n").expect("a write");
    let mut answer = String::new();
    connection.read_to_string(&mut answer).expect("an answer");
    if answer.starts_with("HTTP/1.0 200") { Ok(answer) } else { Err(answer) }
}

#[test]
fn a_thousand_drives_and_fifty_thousand_volumes_can_be_searched_sorted_and_paged() {
    let sandbox = Sandbox::default();
    let mock = Mock::start(&sandbox, World::of(101, 50_000));
    let (_dashboard, url) = serve(&sandbox, &format!("--controller {}", mock.address));
    let mut browser = Browser::start(&sandbox);
    browser.open(&url);
    let concerns = ["1 node", "10 drives", "496 volumes", "failing", "saturated", "1 plan"];
    browser.wait_for(".attention", &concerns);
    browser.wait_for(".tiles", &["1,000 of 1,010", "50,000"]);
    browser.wait_for(".jobs li", &["running", "2 GiB of 7.8 GiB"]);
    browser.wait_for("[aria-label='Busiest drives'] tbody tr", &["n000/d4", "saturated", "99%"]);
    eventually_eq("the squares", || browser.texts(".map .square").len(), 1_010);
    eventually_eq("the marks", || browser.texts(".mark").len(), 4);
    browser.screenshot("large-overview");

    browser.click(".attention a", "10 drives");
    browser.wait_for(".pager", &["1–10 of 10"]);
    browser.wait_for(FIRST_ROW, &["n001/d0", "offline"]);
    browser.click(".filters a", "all");
    browser.wait_for(".pager", &["1–25 of 1,010"]);
    browser.screenshot("large-drives");
    browser.click(".pager a", "Last");
    browser.wait_for(FIRST_ROW, &["n100/d0"]);
    browser.click("th a", "Utilization");
    browser.wait_for(FIRST_ROW, &["n000/d4"]);
    browser.search("N042/ ssd");
    browser.wait_for(".pager", &["1–1 of 1"]);
    browser.click("td a", "n042/d1");
    browser.wait_for(".facts", &["/dev/disk/by-id/wwn-0x5000c500000001a5"]);
    browser.wait_for(FIRST_ROW, &["vol-", "400 MiB"]);

    browser.click("nav a", "Volumes");
    browser.wait_for(".pager", &["1–25 of 50,000"]);
    eventually_eq("the strips of heat", || browser.texts(".strip").len(), 25);
    browser.screenshot("large-volumes");
    browser.search("no-such-volume");
    browser.wait_for(".empty", &["Nothing matches"]);
    browser.search("49998");
    browser.click("td a", "vol-49998");
    browser.wait_for(".heat-map", &["Away in nvme", "Home in hdd", "10 GiB"]);
    browser.screenshot("volume");

    browser.open(&format!("{url}#/plan?id=1"));
    let shown = ["11.2 ms", "6.4 ms", "10.8 ms", "7.1 ms", "80% busy", "lacks room", TRACE_ID];
    browser.wait_for("main", &shown);
    browser.screenshot("plan");
    browser.open(&format!("{url}#/plan?id=2"));
    browser.wait_for("main", &["ballast plan approve 2", "Not measured yet", "1–25 of 30"]);
    browser.click(".pager a", "Next");
    browser.wait_for(".ordinal", &["26"]);
}

#[test]
fn health_replicas_and_rebuilds_are_shown_with_what_to_do() {
    let sandbox = Sandbox::default();
    let mock = Mock::start(&sandbox, World::with_replicas());
    let (_dashboard, url) = serve(&sandbox, &format!("--controller {}", mock.address));
    let mut browser = Browser::start(&sandbox);
    browser.open(&url);
    let concerns = ["1 volume unavailable", "1 volume degraded", "1 volume unprotected"];
    browser.wait_for(".attention", &concerns);
    browser.wait_for(".attention", &["ballast volume protect"]);
    browser.wait_for(".jobs li", &["Rebuild vol-00000/2 on n002/d2"]);
    browser.screenshot("replicas-overview");

    browser.click(".jobs a", "vol-00000/2");
    browser.wait_for(".banner", &["This volume is degraded", "A replica is being rebuilt."]);
    let replica = |row| format!("[aria-label=Replicas] tbody tr:nth-child({row})");
    browser.wait_for(&replica(1), &["primary", "in sync", "n000/d2"]);
    browser.wait_for(&replica(2), &["rebuilding", "40%", "n002/d2"]);
    browser.screenshot("replicas-volume");

    browser.click("nav a", "Volumes");
    browser.wait_for(FIRST_ROW, &["vol-00000", "degraded", "rebuilding", "1 of 2", "40%"]);
    browser.screenshot("replicas-volumes");
    browser.search("n001/d2");
    browser.wait_for(".pager", &["1–1 of 1"]);
    browser.click("td a", "vol-00001");
    browser.wait_for(".banner", &["This volume is unavailable", "wait for a second replica"]);
    browser.wait_for(&replica(2), &["stale", "offline", "Its node is offline."]);

    browser.open(&format!("{url}#/volume?name=vol-00002"));
    browser.wait_for(".banner", &["unprotected", "ballast volume set vol-00002 --replicas 2"]);
    browser.click("nav a", "Nodes");
    browser.wait_for(FIRST_ROW, &["n000", "rack-7"]);
}

#[test]
fn a_refresh_keeps_scroll_focus_and_selection_while_rows_change_places() {
    let sandbox = Sandbox::default();
    let mock = Mock::start(&sandbox, World::of(5, 1));
    let (_dashboard, url) = serve(&sandbox, &format!("--controller {}", mock.address));
    let mut browser = Browser::start(&sandbox);
    browser.resize(1440, 400);
    browser.open(&format!("{url}#/drives?sort=-requests&search=n000"));
    browser.wait_for(".pager", &["1–10 of 10"]);
    browser.eval(
        "const link = document.querySelector('td a[title=\"n000/d9\"]');
         link.focus();
         getSelection().selectAllChildren(link);
         scrollTo(0, 200);",
    );
    mock.script().world.drives[9].load = load(987_654.0, 1.0);
    browser.wait_for(FIRST_ROW, &["n000/d9", "987,654"]);
    let kept = browser.eval("[document.activeElement.title, String(getSelection()), scrollY]");
    assert_eq!(kept, json!(["n000/d9", "n000/d9", 200]));

    browser.search("n000 hdd");
    browser.wait_for(".pager", &["1–8 of 8"]);
    assert_eq!(browser.eval("document.activeElement.value"), "n000 hdd");

    browser.click("button", "Freeze");
    browser.wait_for(".freshness", &["Frozen at"]);
    mock.script().world.drives[8].load = load(999_999.0, 1.0);
    browser.click("button", "Resume");
    browser.wait_for(FIRST_ROW, &["n000/d8"]);
}

#[test]
fn error_empty_and_stale_states_say_what_to_do_and_pass_by_themselves() {
    let sandbox = Sandbox::default();
    let mock = Mock::start(&sandbox, World::default());
    let (dashboard, url) = serve(&sandbox, &format!("--controller {}", mock.address));
    let mut browser = Browser::start(&sandbox);
    mock.script().failure = Some(Status::unavailable("an election is under way"));
    browser.open(&url);
    browser.wait_for("[role=alert]", &["No leader answers", "election is under way", "etcd"]);
    browser.screenshot("error");

    mock.script().failure = None;
    browser.wait_for(".empty", &["No nodes have joined", "ballast agent"]);
    browser.screenshot("empty");
    for (tab, advice) in
        [("Volumes", "volume create"), ("Jobs", "volume move"), ("Plans", "plan compute")]
    {
        browser.click("nav a", tab);
        browser.wait_for(".empty", &[advice]);
    }
    let endless = format!("volume?name={}", "v".repeat(40_000));
    for (place, cause) in [
        ("volume?name=gone", "no volume gone"),
        ("volume", "names no volume"),
        (&endless, "no volume vvv"),
        ("drive?name=n/d", "no drive n/d"),
        ("drive?name=", "names no drive"),
        ("plan?id=7", "no plan 7"),
        ("plan?id=abc", "There is no plan “abc”: plans have numbers."),
        ("plan?id=-1", "no plan “-1”"),
        ("plan?id=99999999999999999999", "no plan “99999999999999999999”"),
        ("plan", "names no plan"),
        ("nowhere", "no such page"),
    ] {
        browser.open(&format!("{url}#/{place}"));
        browser.wait_for("main", &["Not found", cause]);
    }

    mock.script().world = World::of(1, 3);
    browser.click("nav a", "Overview");
    browser.wait_for("main", &["vol-00002", "n000/d4", "One move relieves", "pages promoted"]);
    mock.script().hangs = true;
    browser.wait_for("[role=status]", &["These figures are from", "leader", "etcd"]);
    browser.wait_for("#page", &["Stale", "vol-00002"]);
    browser.screenshot("stale");
    mock.script().hangs = false;
    browser.wait_for(".freshness", &["Live"]);

    dashboard.terminate().success();
    browser.wait_for("main", &["These figures are from", "dashboard does not answer", "vol-00002"]);
    let background = "getComputedStyle(document.body).backgroundColor";
    let light = browser.eval(background);
    let dark = json!({ "features": [{ "name": "prefers-color-scheme", "value": "dark" }] });
    browser.call("Emulation.setEmulatedMedia", dark);
    assert_ne!(browser.eval(background), light);
}

#[test]
fn markup_in_names_and_reasons_stays_text_on_every_page() {
    let sandbox = Sandbox::default();
    let mock = Mock::start(&sandbox, World::saying(MARKUP));
    let (_dashboard, url) = serve(&sandbox, &format!("--controller {}", mock.address));
    let mut browser = Browser::start(&sandbox);
    browser.open(&url);
    let check = |browser: &mut Browser, present: &str| {
        browser.wait_for(present, &[MARKUP]);
        eventually_eq("the parts still loading", || browser.texts(".loading").len(), 0);
        assert_eq!(browser.texts("main img, main script, footer *, [onerror]").len(), 0);
    };
    check(&mut browser, ".problems");
    browser.screenshot("markup");
    for (tab, link) in [
        ("Nodes", None),
        ("Jobs", None),
        ("Drives", Some(MARKUP)),
        ("Volumes", Some(MARKUP)),
        ("Plans", Some("Plan 2")),
    ] {
        browser.click("nav a", tab);
        check(&mut browser, &format!("[aria-label={tab}] tbody"));
        if let Some(link) = link {
            browser.click("td a", link);
            check(&mut browser, ".facts");
        }
    }
    // Even a mistake in the page's own scripts could not turn text into markup.
    let careless = "try { document.body.innerHTML = '<b>' } catch (error) { error.name }";
    assert_eq!(browser.eval(careless), "TypeError");
    browser.take_faults();
}

#[test]
fn many_readers_cost_the_leader_no_more_than_one_and_change_nothing() {
    let sandbox = Sandbox::default();
    let mock = Mock::start(&sandbox, World::of(1, 2));
    let (_dashboard, url) = serve(&sandbox, &format!("--controller {}", mock.address));
    let url = &url;
    let start = Instant::now();
    std::thread::scope(|scope| {
        for reader in 0..40 {
            scope.spawn(move || {
                let search = format!("volumes?search=vol&sort=name&page={reader}");
                [
                    "cluster",
                    "drives",
                    "map",
                    "history?span=1h",
                    "jobs",
                    "plans",
                    "plan?id=1",
                    &search,
                ]
                .map(|path| get(url, path).expect(path))
            });
        }
    });
    // Each value is cached for a second. There are two volumes, each with its heat.
    let most = start.elapsed().as_secs() as usize + 1;
    eventually("the last call", || (mock.calls("GetVolumeHeat") >= 2).then_some(()).ok_or(()));
    let calls = mock.script().calls.clone();
    for (method, &made) in &calls {
        assert!(method.starts_with("Get") || method.starts_with("List"), "{calls:?}");
        assert!(made <= 2 * most, "in {most} s: {calls:?}");
    }
}

#[test]
fn the_local_dashboard_goes_on_to_the_next_controller() {
    let sandbox = Sandbox::default();
    let [first, second] = [1, 2].map(|volumes| Mock::start(&sandbox, World::of(1, volumes)));
    let flags = format!("--controller {},{}", first.address, second.address);
    let (_dashboard, url) = serve(&sandbox, &flags);
    let shows = |part: &str| get(&url, "cluster").is_ok_and(|answer| answer.contains(part));
    eventually_eq("the first controller's answer", || shows(r#""volumeCount":1"#), true);
    drop(first);
    eventually_eq("the second controller's answer", || shows(r#""volumeCount":2"#), true);
}
