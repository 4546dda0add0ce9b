//! The page on a real cluster.

use std::fs;

use ballast_integration::{Cluster, Requests, Sandbox, SteadyLoad, etcd, eventually};

use super::browser::Browser;

fn url(cluster: &Cluster, controller: &str) -> String {
    let address = cluster.first_line(controller)["dashboardListen"].as_str();
    format!("http://{}/", address.expect("the dashboard's address"))
}

#[test]
fn a_followers_page_shows_load_heat_and_a_move_and_lasts_through_an_election() {
    let sandbox = Sandbox::default();
    let (etcd, etcd_url) = etcd::start(&sandbox);
    let flags = format!("--etcd {etcd_url} --dashboard-listen {}:0", sandbox.host());
    let mut cluster = Cluster::of(sandbox, None, &[flags.as_str(); 2], 1);
    // No name can hold markup, but a path can.
    let path = "<img/src=x>&lt.img";
    fs::create_dir(cluster.sandbox.path("<img")).expect("a directory");
    let drive = format!("--drive name=odd,size=64MiB,emulate=ssd,path={path}");
    cluster.add_agent_with("n2", &[], &drive);
    cluster.wait_until_online();
    cluster.create_full("db", 48, "n1/d");
    let load = SteadyLoad::start(&cluster, "n1", "db", Requests::small_reads(50.0));

    let leader = cluster.leader();
    let follower = if leader == "c1" { "c2" } else { "c1" };
    let desktop = Sandbox::default();
    let mut browser = Browser::start(&desktop);
    browser.open(&url(&cluster, &leader));
    browser.wait_for("header", &["1 of 2 drives are emulated", "paused", "Live"]);
    browser.open(&url(&cluster, follower));
    browser.wait_for(".tiles", &[" ms", "100% reads", "2 of 2 nodes online"]);
    browser.wait_for("[aria-label='Busiest drives']", &["n1/d", "n2/odd", "emulated"]);
    browser.wait_for(".chart", &["Mean response, ms", "No moves began"]);

    let job = cluster.start_slow_move("db", "n2/odd");
    browser.wait_for(".jobs li", &["Move db from n1/d to n2/odd", "running", "of 48 MiB"]);
    browser.wait_for(".chart", &["volume moved"]);
    browser.screenshot("live-overview");
    cluster.finish_job(job);
    browser.click(".mark", "");
    browser.wait_for("main", &["Plan 1", "done", "An operator", "Move db from n1/d to n2/odd"]);
    browser.click("h3 a", "db");
    browser.wait_for("tbody tr", &["n2/odd", "home", "48 pages"]);
    browser.wait_for("[aria-label=Clients]", &["connection", "Through", "n1"]);
    browser.wait_for(".heat-map", &["requests/s", "Home in"]);
    let bars = "document.querySelector('.heat .bars').getAttribute('d').split('M').length - 1";
    eventually("most pages being warm", || {
        let warm = browser.eval(bars);
        (25..=48).contains(&warm.as_u64().expect("a number")).then_some(()).ok_or(warm)
    });
    browser.click("td a", "n2/odd");
    eventually("the volume's load showing on its new drive", || {
        let cells = browser.texts("[data-title='Requests/s here']");
        let is_busy = |cell: &String| cell.parse().is_ok_and(|rate: f64| rate > 1.0);
        if cells.iter().any(is_busy) { Ok(()) } else { Err(cells) }
    });
    browser.wait_for(".facts", &[path, "profile ssd"]);
    assert_eq!(browser.texts("main img").len(), 0);

    drop(load);
    cluster.kill("n2");
    browser.click("nav a", "Overview");
    browser.wait_for(".attention", &["1 node offline", "1 drive offline", "1 volume offline"]);
    browser.wait_for(".problems", &["critical", "Node n2 is offline", " ago", "ballast node"]);
    browser.screenshot("live-problems");
    browser.click(".problems a", "db");
    browser.wait_for(".tiles", &["48 MiB", "As of", "unknown"]);

    // The election cannot end while etcd is stopped.
    etcd.frozen(|| {
        cluster.kill(&leader);
        browser.wait_for("[role=status]", &["These figures are from", "An election takes"]);
        browser.wait_for("#page", &["Stale", "48 MiB"]);
        browser.screenshot("election");
    });
    browser.wait_for("footer", &[cluster.address(follower)]);
    browser.wait_for("#page", &["Live", "Written\nunknown", "The volume may hold data"]);
    assert!(cluster.json("volume show db")["allocatedBytes"].is_null());
    browser.screenshot("after-election");
}
