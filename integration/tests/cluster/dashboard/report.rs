//! The report of `ballast simulate`, which is no part of the dashboard but needs its browser.

use ballast_integration::Sandbox;

use super::browser::Browser;

/// The text that is drawn too small, beyond its box or the window, or over a neighbouring label of its axis.
const UNREADABLE: &str =
    "[...document.querySelectorAll('p, th, td, figure span, text')].filter((it) => {
    const box = it.getBoundingClientRect();
    const next = it.matches('.x') && it.nextElementSibling?.getBoundingClientRect();
    return it.textContent && it.checkVisibility() && (box.height < 12 || box.left < 0 || box.right > innerWidth
        || it.scrollWidth > it.clientWidth + 1 || (next && next.left < box.right));
}).map((it) => it.textContent)";

#[test]
fn the_simulators_report_is_readable_on_a_phone_and_on_a_desk() {
    let sandbox = Sandbox::default();
    let lines =
        (0..2_000u64).map(|nth| format!("0,R,{},4096,{}\n", (nth % 300) << 22, nth * 4_000));
    sandbox.write("t.csv", lines.collect::<String>());
    sandbox.run("ballast simulate t.csv --report report.html").success();
    let mut browser = Browser::start(&sandbox);
    browser.open(&format!("file://{}", sandbox.path("report.html").display()));
    browser.wait_for(".sizes", &["adaptive", "100%"]);
    for width in [360, 1280] {
        browser.resize(width, 800);
        browser.screenshot(&format!("report-{width}"));
        assert_eq!(browser.eval(UNREADABLE), serde_json::json!([]), "at {width} px");
    }
}
