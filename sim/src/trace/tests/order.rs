//! Requests out of time order.

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use super::*;

/// More requests than the window holds.
const LONG: u64 = 70_000;

fn rows(times: impl IntoIterator<Item = u64>) -> String {
    times.into_iter().map(|time| format!("{},R,{time},1,{time}\n", time % 3)).collect()
}

#[test]
fn slight_disorder_gives_the_sorted_trace() {
    let mut times: Vec<u64> = (0..LONG).collect();
    let mut random = StdRng::seed_from_u64(1);
    times.chunks_mut(3000).for_each(|chunk| chunk.shuffle(&mut random));
    let sorted = (0..LONG).map(|time| request(time, time as u32 % 3, time, 1, false));
    assert!(read(rows(times)).0.into_iter().eq(sorted));
}

#[test]
fn requests_of_one_time_keep_their_order() {
    let (requests, _) = read("0,R,9,1,5\n0,R,8,1,7\n0,R,7,1,5\n0,R,6,1,5\n0,R,5,1,7\n");
    assert_eq!(requests.iter().map(|request| request.offset).collect::<Vec<_>>(), [9, 7, 6, 8, 5]);
}

#[test]
fn disorder_beyond_the_window_ends_the_trace_with_an_error() {
    let file = file(rows((0..LONG).chain([1, LONG])));
    let mut reader = Source::new([file.path()]).open().unwrap();
    let error = reader.find_map(Result::err).unwrap().to_string();
    assert!(error.contains("line 70001: the request is more than 65536 requests out"), "{error}");
    assert!(reader.next().is_none());
}

#[test]
fn a_time_stamp_years_from_the_rest_is_an_error() {
    assert_refused(rows([1_577_808_000_000_000, 0, 1_577_808_000_000_001]), "18261 days after");
}

#[test]
fn q_events_that_start_late_are_counted_and_not_mixed_in() {
    let issued = "8,0 0 1 1 1 D R 0 + 8 [a]\n".repeat(LONG as usize);
    let (requests, reader) = read(issued + "8,0 0 1 2 1 Q R 0 + 8 [a]\n");
    assert_eq!(requests.len() as u64, LONG);
    assert_eq!(reader.skipped().count(SkipCause::LateQueueEvent), 1);
}
