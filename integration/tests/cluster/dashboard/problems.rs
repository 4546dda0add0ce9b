//! The leader's problems, on the overview and on the pages of what they affect.

use ballast_integration::{Sandbox, eventually_eq};
use ballast_proto::v1;

use super::browser::Browser;
use super::mock::Mock;
use super::serve;
use super::world::{World, ago};

const SUMMARIES: &str = ".problems strong";

fn problem(kind: &str, severity: v1::ProblemSeverity, summary: &str) -> v1::Problem {
    v1::Problem {
        kind: kind.to_owned(),
        severity: severity.into(),
        summary: summary.to_owned(),
        remedy: "see what `ballast status` says".to_owned(),
        command: "ballast status".to_owned(),
        since_time: Some(ago(600).into()),
        ..Default::default()
    }
}

#[test]
fn problems_lead_the_overview_and_are_on_the_pages_of_their_volumes_and_drives() {
    use v1::ProblemSeverity::{Critical, Info, Warning};

    let sandbox = Sandbox::default();
    // The volumes with odd numbers are on n001.
    let mut world = World::of(2, 24);
    let offline = v1::Problem {
        node: "n001".to_owned(),
        volumes: (0..10).map(|at| format!("vol-{:05}", 2 * at + 1)).collect(),
        volume_count: 12,
        may_be_older: true,
        ..problem("NodeOffline", Critical, "node n001 is offline")
    };
    let failing = v1::Problem {
        node: "n000".to_owned(),
        drive: "n000/d3".to_owned(),
        volumes: vec!["vol-00002".to_owned()],
        volume_count: 1,
        command: "ballast drive drain n000/d3".to_owned(),
        ..problem("DriveFailing", Warning, "drive n000/d3 is failing")
    };
    world.status.problem_details = vec![offline, failing];
    world.status.problem_details.extend(vec![problem("Later", Info, "versions differ"); 3]);
    let mock = Mock::start(&sandbox, world);
    let (_dashboard, url) = serve(&sandbox, &format!("--controller {}", mock.address));
    let mut browser = Browser::start(&sandbox);
    browser.open(&url);
    let first = ["critical", "Node n001", "vol-00019 and 2 more", "10 min ago, or since before"];
    browser.wait_for(".content > :first-child", &first);
    browser.wait_for(".content > :first-child", &["drive drain n000/d3", "1 more problem"]);
    browser.wait_for(".problems code", &["ballast status"]);
    browser.screenshot("problems");

    browser.click(".problems a", "vol-00002");
    browser.wait_for("h1", &["vol-00002"]);
    assert_eq!(browser.texts(SUMMARIES), ["Drive n000/d3 is failing"]);
    for (page, name, expected) in [
        ("drive", "n000/d3", &["Drive n000/d3 is failing"][..]),
        ("drive", "n001/d3", &["Node n001 is offline"]),
        ("drive", "n000/d4", &[]),
        // The problem does not name this one, since it is not among its first ten.
        ("volume", "vol-00023", &["Node n001 is offline"]),
        ("volume", "vol-00022", &[]),
    ] {
        browser.open(&format!("{url}#/{page}?name={name}"));
        browser.wait_for("h1", &[name]);
        assert_eq!(browser.texts(SUMMARIES), expected, "{name}");
    }

    // A leader of the last release has only lines of text.
    mock.script().world.status.problem_details.clear();
    mock.script().world.status.problems = vec!["the store is full".to_owned()];
    browser.click("header a.badge", "problem");
    eventually_eq("the problems", || browser.texts(SUMMARIES), ["The store is full"]);
}
