//! Options, good and bad.

use super::memory::SIZE_BYTES;
use super::raw::*;
use crate::handshake::{MAX_OPTION_BYTES, MAX_OPTIONS, MAX_SKIPPED_OPTION_BYTES};
use crate::server::HANDSHAKE_TIMEOUT;

/// Has flags, flush, FUA, trim, write-zeroes and multi-conn.
const FLAGS: u16 = 0b1_0110_1101;
const DF: u16 = 1 << 7;

#[tokio::test(start_paused = true)]
async fn export_name_pads_its_reply_unless_asked_not_to() {
    for (client_flags, padding) in [(0, 124), (1, 124), (3, 0)] {
        let mut raw = Raw::greeted(client_flags).await;
        raw.send_option(EXPORT_NAME, b"a").await;
        let expected = [be!(SIZE_BYTES, FLAGS), vec![0; padding]].concat();
        assert_eq!(raw.take(expected.len()).await, expected);
        raw.send(&request(3, 0, 9, 0, 0)).await;
        assert_eq!(raw.reply().await, Reply::Simple { errno: 0, cookie: 9 });
    }
}

#[tokio::test(start_paused = true)]
async fn list_names_every_volume_and_abort_is_acknowledged() {
    let mut raw = Raw::greeted(3).await;
    assert_eq!(raw.option(LIST, &[]).await, [(2, string("a")), (2, string("b")), (ACK, vec![])]);
    assert_eq!(raw.verdict(ABORT, b"ignored").await, ACK);
    raw.expect_close().await;
}

#[tokio::test(start_paused = true)]
async fn info_gives_size_flags_name_and_block_sizes() {
    let mut raw = Raw::greeted(3).await;
    let block_sizes = (3, be!(3_u16, 1_u32, 4096_u32, 1_u32 << 25));
    assert_eq!(
        raw.option(INFO, &go_data("b")).await,
        [(3, be!(0_u16, SIZE_BYTES, FLAGS)), block_sizes.clone(), (ACK, vec![])]
    );
    assert_eq!(raw.verdict(STRUCTURED_REPLY, &[]).await, ACK);
    let asking = [string("b"), be!(3_u16, 1_u16, 3_u16, 999_u16)].concat();
    let export = (3, be!(0_u16, SIZE_BYTES, FLAGS | DF));
    assert_eq!(
        raw.option(GO, &asking).await,
        [export, (3, b"\x00\x01b".to_vec()), block_sizes, (ACK, vec![])]
    );
}

#[tokio::test(start_paused = true)]
async fn a_bad_option_gets_its_error_and_the_handshake_goes_on() {
    let oversized = vec![0; MAX_OPTION_BYTES as usize + 1];
    let mut raw = Raw::greeted(3).await;
    for (option, data, kind, words) in [
        (999, b"data".to_vec(), UNSUP, "option 999"),
        (999, oversized.clone(), UNSUP, "option 999"),
        (STARTTLS, vec![], (1 << 31) + 2, "has no TLS"),
        (LIST, vec![0], INVALID, "longer"),
        (STRUCTURED_REPLY, vec![0], INVALID, "longer"),
        (GO, vec![], INVALID, "shorter"),
        (GO, be!(u32::MAX, 0_u16), INVALID, "past the end"),
        (GO, [string("a"), be!(2_u16, 3_u16)].concat(), INVALID, "shorter"),
        (GO, [go_data("a"), vec![0]].concat(), INVALID, "longer"),
        (GO, be!(1_u32, 0xff_u8, 0_u16), INVALID, "UTF-8"),
        (GO, go_data("c\0"), UNKNOWN, r#"no volume named "c\0""#),
        (GO, go_data(&"é".repeat(2048)), UNKNOWN, "no volume named"),
        (GO, go_data(""), UNKNOWN, "no default export"),
        (INFO, go_data(&"a".repeat(4097)), TOO_BIG, "4096"),
        (GO, oversized, TOO_BIG, "65536"),
        (LIST_META_CONTEXT, [string("a"), be!(u32::MAX)].concat(), INVALID, "shorter"),
        (LIST_META_CONTEXT, queries("c", &[]), UNKNOWN, "no volume named"),
        (SET_META_CONTEXT, queries("a", &["base:allocation"]), INVALID, "structured replies"),
    ] {
        let [(found, message)] = raw.option(option, &data).await.try_into().unwrap();
        let message = String::from_utf8(message).unwrap();
        assert!(found == kind && message.contains(words), "{words}: {found:#x} {message}");
        assert!(message.len() <= 4096 && !message.contains('\0'));
    }
    assert_eq!(raw.option(GO, &go_data("a")).await[0], (3, be!(0_u16, SIZE_BYTES, FLAGS)));
}

#[tokio::test(start_paused = true)]
async fn the_namespace_is_a_wildcard_for_listing_but_selects_nothing() {
    let mut raw = Raw::greeted(3).await;
    raw.verdict(STRUCTURED_REPLY, &[]).await;
    for (option, asked, id) in [
        (LIST_META_CONTEXT, &[][..], Some(0_u32)),
        (LIST_META_CONTEXT, &["base:", "base:allocation"], Some(0)),
        (LIST_META_CONTEXT, &["base:other", "qemu:"], None),
        (SET_META_CONTEXT, &[], None),
        (SET_META_CONTEXT, &["base:"], None),
        (SET_META_CONTEXT, &["x-a:b", "base:allocation", "base:allocation"], Some(1)),
    ] {
        let context = id.map(|id| (4, [be!(id), b"base:allocation".to_vec()].concat()));
        let expected: Vec<_> = context.into_iter().chain([(ACK, vec![])]).collect();
        assert_eq!(raw.option(option, &queries("a", asked)).await, expected, "{asked:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn block_status_needs_the_last_selection_to_be_for_the_opened_volume() {
    for last in [queries("b", &["base:allocation"]), queries("a", &[]), vec![0]] {
        let mut raw = Raw::greeted(3).await;
        raw.verdict(STRUCTURED_REPLY, &[]).await;
        raw.verdict(SET_META_CONTEXT, &queries("a", &["base:allocation"])).await;
        raw.verdict(SET_META_CONTEXT, &last).await;
        raw.verdict(GO, &go_data("a")).await;
        raw.send(&request(7, 0, 1, 0, 512)).await;
        assert_eq!(raw.error_chunk().await, (22, "base:allocation was not selected".into()));
    }
}

#[tokio::test(start_paused = true)]
async fn what_cannot_be_answered_closes_the_connection() {
    Raw::greeted(1 << 2).await.expect_close().await;

    let mut raw = Raw::greeted(3).await;
    raw.send(b"GET / HTTP/1.1\r\n").await;
    raw.expect_close().await;

    let mut raw = Raw::greeted(3).await;
    raw.send_option(EXPORT_NAME, b"c").await;
    raw.expect_close().await;
}

#[tokio::test(start_paused = true)]
async fn an_option_too_large_to_skip_is_refused_before_its_data() {
    let mut raw = Raw::greeted(3).await;
    raw.send(&[b"IHAVEOPT".to_vec(), be!(GO, MAX_SKIPPED_OPTION_BYTES + 1)].concat()).await;
    assert_eq!(raw.option_replies(GO).await[0].0, TOO_BIG);
    raw.expect_close().await;
}

#[tokio::test(start_paused = true)]
async fn options_are_limited_with_more_for_each_listed_volume() {
    for (option, allowed) in [(STRUCTURED_REPLY, MAX_OPTIONS), (LIST, MAX_OPTIONS + 2 * 8)] {
        let mut raw = Raw::greeted(3).await;
        for _ in 0..allowed {
            assert_eq!(raw.verdict(option, &[]).await, ACK);
        }
        raw.expect_close().await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_time_limit_covers_the_whole_handshake_and_nothing_after_it() {
    let (mut slow, mut idle) = (Raw::greeted(3).await, Raw::simple().await);
    tokio::time::sleep(HANDSHAKE_TIMEOUT * 9 / 10).await;
    assert_eq!(slow.verdict(LIST, &[]).await, ACK);
    slow.expect_close().await;
    tokio::time::sleep(HANDSHAKE_TIMEOUT * 100).await;
    idle.send(&request(3, 0, 1, 0, 0)).await;
    assert_eq!(idle.reply().await, Reply::Simple { errno: 0, cookie: 1 });
}

#[tokio::test(start_paused = true)]
async fn a_client_has_the_time_limit_anew_for_each_listed_volume_that_it_asks_about() {
    let (mut lister, mut other) = (Raw::greeted(3).await, Raw::greeted(3).await);
    assert_eq!(lister.verdict(LIST, &[]).await, ACK);
    tokio::time::sleep(HANDSHAKE_TIMEOUT * 9 / 10).await;
    assert_eq!(other.verdict(INFO, &go_data("a")).await, ACK);
    assert_eq!(lister.verdict(INFO, &go_data("a")).await, ACK);
    other.expect_close().await;
    // The list has two volumes, so the third question gains no time.
    for tenths in [8, 9] {
        tokio::time::sleep(HANDSHAKE_TIMEOUT * tenths / 10).await;
        assert_eq!(lister.verdict(INFO, &go_data("a")).await, ACK);
    }
    lister.expect_close().await;
}
