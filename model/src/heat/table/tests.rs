use super::*;
use crate::policy::Tiering;

const VOLUME: ReplicaId = ReplicaId::from_u128(1);
const HDD: DriveId = DriveId::from_u128(2);
const SSD: DriveId = DriveId::from_u128(3);

fn policy(tiering: Tiering, heat_window_seconds: f64) -> Policy {
    Policy { tiering, heat_window_seconds, ..Policy::default() }
}

fn table() -> HeatTable {
    let mut table = HeatTable::new(&policy(Tiering::Adaptive, 60.0), PageSize::default());
    table.reset_places(Duration::ZERO, VOLUME, &[HDD]);
    table
}

fn touch(table: &mut HeatTable, second: u64, drive: Option<DriveId>, page: u32, reads: f64) {
    let pages = [(PageIndex(page), Load { reads, ..Load::default() })];
    table.record(Duration::from_secs(second), VOLUME, drive, pages);
}

/// Whether each page is away, its index and its reads per second.
fn listed(table: &HeatTable, second: u64) -> Vec<(bool, u32, f32)> {
    let groups = table.pages(Duration::from_secs(second), VOLUME, |id| Some(id.to_string()));
    groups
        .iter()
        .flat_map(|g| g.pages.iter().map(|p| (g.drive.is_some(), p.index.0, p.reads.round())))
        .collect()
}

#[test]
fn a_steady_rate_reads_true_from_the_first_seconds_and_then_fades() {
    let mut table = table();
    for second in 1..=600 {
        touch(&mut table, second, Some(HDD), 7, 30.0);
        assert_eq!(listed(&table, second), [(false, 7, 30.0)], "at {second} s");
    }
    assert!((20.0..30.0).contains(&page(&table, 602).reads));
    assert!((3.0..6.0).contains(&page(&table, 606).reads));
    assert!((0.1..3.0).contains(&page(&table, 4_000).reads));
}

fn page(table: &HeatTable, second: u64) -> Page {
    table.pages(Duration::from_secs(second), VOLUME, |id| Some(id.to_string()))[0].pages[0]
}

#[test]
fn cycle_sees_only_the_last_whole_cycle() {
    let mut table = table();
    table.follow(&policy(Tiering::Cycle, 60.0));
    touch(&mut table, 0, Some(HDD), 7, 600.0);
    assert_eq!(listed(&table, 59), []);
    touch(&mut table, 61, Some(HDD), 8, 120.0);
    assert_eq!(listed(&table, 61), [(false, 7, 10.0)]);
    table.forget_cold(Duration::from_secs(120));
    assert_eq!(listed(&table, 120), [(false, 8, 2.0)]);
}

#[test]
fn watermark_averages_two_samples_and_counts_those_in_a_row() {
    let mut table = HeatTable::new(&policy(Tiering::Watermark, 1_800.0), PageSize::default());
    table.reset_places(Duration::ZERO, VOLUME, &[HDD]);
    for (minute, reads) in [(0, 60.0), (2, 60.0), (3, 120.0), (4, 360.0), (5, 6_000.0)] {
        touch(&mut table, 60 * minute, Some(HDD), 7, reads);
    }
    let page = page(&table, 300);
    assert_eq!((page.reads.round(), page.sightings), (4.0, 3.0));
}

#[test]
fn a_slow_scan_through_a_page_is_one_sighting() {
    let mut table = table();
    for second in 1..=8 {
        let load = Load { reads: 8.0, sequential: 8.0, ..Load::default() };
        table.record(Duration::from_secs(second), VOLUME, Some(HDD), [(PageIndex(1), load)]);
    }
    assert!((page(&table, 8).sightings - 1.0).abs() < 1e-3);
    assert!(!table.take_changes());
}

#[test]
fn cold_pages_are_forgotten_unless_they_are_off_their_home() {
    let mut table = table();
    touch(&mut table, 1, Some(HDD), 1, 5.0);
    touch(&mut table, 1, Some(SSD), 2, 5.0);
    table.forget_cold(Duration::from_secs(1_000_000));
    assert_eq!(listed(&table, 1_000_000), [(true, 2, 0.0)]);
}

#[test]
fn heat_follows_a_page_until_it_is_trimmed() {
    let mut table = table();
    touch(&mut table, 1, Some(HDD), 1, 5.0);
    touch(&mut table, 1, Some(SSD), 1, 0.0);
    assert_eq!(listed(&table, 1), [(true, 1, 5.0)]);
    table.reset_places(Duration::from_secs(1), VOLUME, &[SSD]);
    assert_eq!(listed(&table, 1), [(false, 1, 5.0)]);
    touch(&mut table, 1, None, 1, 0.0);
    assert_eq!(listed(&table, 1), []);
}

/// Five seconds of 40 commits a second on each page in turn. Returns the last second.
fn commit(table: &mut HeatTable, pages: impl IntoIterator<Item = u32>) -> u64 {
    let load = Load { writes: 40.0, write_bytes: 8.4e5, flushes: 8.0, ..Load::default() };
    let mut last = 0;
    for (second, page) in (1..).zip(pages.into_iter().flat_map(|page| [page; 5])) {
        table.record(Duration::from_secs(second), VOLUME, Some(HDD), [(PageIndex(page), load)]);
        last = second;
    }
    last
}

fn visited(table: &HeatTable, second: u64) -> Vec<u32> {
    table.visits(Duration::from_secs(second), VOLUME).iter().map(|it| it.page.index.0).collect()
}

#[test]
fn a_log_leaves_no_heat_behind_and_its_next_pages_are_foreseen() {
    let mut table = table();
    let now = commit(&mut table, [10, 11, 12, 40, 41]);
    let hot: Vec<_> = table.pages(Duration::from_secs(now), VOLUME, |_| None).remove(0).pages;
    assert_eq!(
        hot.iter().map(|it| (it.index.0, it.flushes.round())).collect::<Vec<_>>(),
        [(41, 8.0)]
    );
    let next = table.visits(Duration::from_secs(now), VOLUME)[1];
    assert!(next.due_seconds < 1.0 && (next.lasts_seconds - 5.0).abs() < 0.5, "{next:?}");
    assert_eq!(visited(&table, now), Vec::from_iter(41..=49));
    assert!(table.latest_requests(VOLUME).iter().map(|page| page.index.0).eq([41]));

    touch(&mut table, now, None, 43, 0.0);
    assert!(!visited(&table, now).contains(&43));
    assert_eq!(visited(&table, now + 10), [0; 0]);
}

#[test]
fn a_circular_log_is_foreseen_for_its_whole_lap() {
    let mut table = table();
    let now = commit(&mut table, [3, 4, 5, 20, 21, 3, 4]);
    assert_eq!(visited(&table, now), [4, 5, 20, 21, 3]);
    assert_eq!(table.visits(Duration::from_secs(now), VOLUME)[3].lap_share, 0.2);
}

#[test]
fn a_jump_back_is_no_lap_until_the_head_has_come_round() {
    let mut table = table();
    let now = commit(&mut table, [10, 11, 3, 4]);
    assert!(
        table.visits(Duration::from_secs(now), VOLUME).iter().map(|it| it.lap_share).eq([0.0; 9])
    );
}

#[test]
fn commits_that_stay_on_their_pages_are_no_log() {
    let mut table = table();
    for second in 1..100 {
        let load = Load { writes: 9.0, write_bytes: 4e4, flushes: 9.0, ..Load::default() };
        let pages = (0..20.min(second as u32)).map(|page| (PageIndex(page), load));
        table.record(Duration::from_secs(second), VOLUME, Some(HDD), pages);
        assert_eq!(visited(&table, second), [0; 0]);
    }
}

/// Runs four periods of an hour, in which `hot` gives the page that is read in each second.
/// Returns the pages foreseen half a minute before the middle of each.
fn foreseen_at_noon(hot: impl Fn(u64) -> Option<u32>) -> Vec<Vec<u32>> {
    let mut table = table();
    table.follow(&Policy { profile_period_seconds: 3_600, ..policy(Tiering::Adaptive, 60.0) });
    let mut foreseen = Vec::new();
    for second in 1..4 * 3_600 {
        touch(&mut table, second, Some(HDD), 0, 1.0);
        hot(second).inspect(|&page| touch(&mut table, second, Some(HDD), page, 5.0));
        foreseen.extend((second % 3_600 == 1_770).then(|| visited(&table, second)));
    }
    foreseen
}

#[test]
fn a_peak_is_foreseen_if_it_lasted_and_while_peaks_come_back() {
    let within = |second: u64, length: u64| (1_800..1_800 + length).contains(&(second % 3_600));
    let daily = foreseen_at_noon(|second| within(second, 300).then_some(7));
    assert_eq!(daily, [vec![], vec![7], vec![7], vec![7]]);
    let spikes = foreseen_at_noon(|second| within(second, 10).then_some(7));
    assert_eq!(spikes.concat(), [0; 0]);
    let wandering =
        foreseen_at_noon(|second| within(second, 300).then_some(1 + second as u32 / 3_600));
    assert_eq!(wandering, [vec![], vec![1], vec![], vec![]]);
}

#[test]
fn a_log_that_runs_into_pages_in_steady_use_ends_there_and_they_keep_their_heat() {
    let mut table = table();
    let ended = commit(&mut table, [10, 11]);
    let load = Load { writes: 20.0, write_bytes: 8e5, flushes: 20.0, ..Load::default() };
    for second in ended + 1..ended + 30 {
        let pages = (12..40).map(|page| (PageIndex(page), load));
        table.record(Duration::from_secs(second), VOLUME, Some(HDD), pages);
    }
    let pages = table.pages(Duration::from_secs(ended + 29), VOLUME, |_| None).remove(0).pages;
    assert!(
        pages.iter().filter(|it| it.writes > 10.0).map(|it| it.index.0).eq(12..40),
        "{pages:?}"
    );
    assert_eq!(visited(&table, ended + 29), [0; 0]);
}

#[test]
fn the_last_page_of_a_log_keeps_the_heat_of_its_reads() {
    let mut table = table();
    let ended = commit(&mut table, [10, 11]);
    let load =
        Load { reads: 500.0, writes: 1.0, write_bytes: 4e3, flushes: 1.0, ..Load::default() };
    for second in ended + 1..ended + 30 {
        table.record(Duration::from_secs(second), VOLUME, Some(HDD), [(PageIndex(11), load)]);
    }
    assert!(page(&table, ended + 29).reads > 300.0 && visited(&table, ended + 29).is_empty());
}
