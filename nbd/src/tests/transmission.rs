//! Requests, good and bad, and clients that stall or vanish.

use std::sync::atomic::Ordering::SeqCst;

use tokio::io::AsyncWriteExt;

use super::memory::{PAGE_BYTES, SIZE_BYTES};
use super::raw::*;
use crate::ExportError;
use crate::transmission::{MAX_PIECES_IN_FLIGHT, MAX_SKIPPED_PAYLOAD_BYTES};

const READ: u16 = 0;
const WRITE: u16 = 1;
const DISC: u16 = 2;
const FLUSH: u16 = 3;
const TRIM: u16 = 4;
const CACHE: u16 = 5;
const ZERO: u16 = 6;
const STATUS: u16 = 7;

const FUA: u16 = 1;
const NO_HOLE: u16 = 2;
const DF: u16 = 4;
const REQ_ONE: u16 = 8;
const FAST_ZERO: u16 = 16;

const MIB: u32 = 1 << 20;

fn write(cookie: u64, offset: u64, data: &[u8]) -> Vec<u8> {
    [&request(WRITE, 0, cookie, offset, data.len() as u32), data].concat()
}

fn done(cookie: u64) -> Reply {
    Reply::Simple { errno: 0, cookie }
}

/// Bytes whose period, a prime, shows up a piece in the wrong place.
fn pattern(len: usize) -> Vec<u8> {
    let mut bytes = (0..251).collect::<Vec<u8>>().repeat(len.div_ceil(251));
    bytes.truncate(len);
    bytes
}

#[tokio::test(start_paused = true)]
async fn the_largest_payload_at_an_odd_offset_comes_back_in_one_chunk() {
    let (mut raw, data) = (Raw::structured().await, pattern(32 << 20));
    raw.send(&write(1, 12345, &data)).await;
    assert_eq!(raw.reply().await, done(1));
    raw.send(&request(READ, DF, u64::MAX, 12345, 32 * MIB)).await;
    let payload = [be!(12345_u64), data].concat();
    assert!(raw.reply().await == Reply::Chunk { kind: 1, cookie: u64::MAX, payload });
    assert_eq!(raw.memory.started(), 2 * 65);
}

#[tokio::test(start_paused = true)]
async fn requests_that_arrive_a_byte_at_a_time_get_simple_replies() {
    let mut raw = Raw::simple().await;
    for byte in [write(1, 524_286, b"hello"), request(READ, 0, 2, 524_285, 7)].concat() {
        raw.send(&[byte]).await;
        settle().await;
    }
    assert_eq!([raw.reply().await, raw.reply().await], [done(1), done(2)]);
    assert_eq!(raw.take(7).await, b"\0hello\0");
}

#[tokio::test(start_paused = true)]
async fn flags_reach_the_export() {
    let mut raw = Raw::simple().await;
    for bytes in [
        [request(WRITE, FUA, 1, 524_287, 2), vec![1, 2]].concat(),
        request(ZERO, 0, 1, 1, 64 * MIB),
        request(ZERO, NO_HOLE | FUA, 1, 2, 3),
        request(TRIM, FUA, 1, 0, 128 * MIB),
        request(FLUSH, FUA, 1, 0, 0),
    ] {
        raw.send(&bytes).await;
        assert_eq!(raw.reply().await, done(1));
    }
    assert_eq!(
        raw.memory.finished().join(", "),
        "write-fua 524287+1, write-fua 524288+1, zero 1+67108864, zero-allocate 2+3, flush 0+0, \
         trim 0+134217728, flush 0+0, flush 0+0"
    );
}

#[tokio::test(start_paused = true)]
async fn block_status_merges_like_extents_and_can_give_just_one() {
    let mut raw = Raw::structured().await;
    raw.send(&write(1, 3 * PAGE_BYTES - 1, b"xy")).await;
    assert_eq!(raw.reply().await, done(1));
    let first = be!(1_u32, 2 * MIB - 10, 3_u32);
    let all = [first.clone(), be!(2 * MIB, 0_u32, MIB + 10, 3_u32)].concat();
    for (flags, payload) in [(0, all), (REQ_ONE, first)] {
        raw.send(&request(STATUS, flags, 2, 10, 5 * MIB)).await;
        assert_eq!(raw.reply().await, Reply::Chunk { kind: 5, cookie: 2, payload });
    }
}

#[tokio::test(start_paused = true)]
async fn a_bad_request_gets_its_error_reaches_nothing_and_keeps_the_stream_in_step() {
    let (mut simple, mut structured) = (Raw::simple().await, Raw::structured().await);
    for (command, flags, offset, len, errno, words) in [
        (READ, 0, SIZE_BYTES - 1, 2, 22, "end of the volume"),
        (READ, 0, u64::MAX, 2, 22, "end of the volume"),
        (TRIM, 0, SIZE_BYTES, 1, 22, "end of the volume"),
        (STATUS, 0, 0, u32::MAX, 22, "end of the volume"),
        (WRITE, 0, SIZE_BYTES - 1, 2, 28, "end of the volume"),
        (WRITE, 0, u64::MAX - 5, MIB, 28, "end of the volume"),
        (ZERO, 0, SIZE_BYTES, 1, 28, "end of the volume"),
        (READ, 0, 0, 0, 22, "length is zero"),
        (WRITE, 0, 0, 0, 22, "length is zero"),
        (TRIM, 0, 0, 0, 22, "length is zero"),
        (ZERO, 0, 0, 0, 22, "length is zero"),
        (STATUS, 0, 0, 0, 22, "length is zero"),
        (READ, 0, 0, 32 * MIB + 1, 22, "33554432"),
        (READ, 0, 0, u32::MAX, 22, "33554432"),
        (WRITE, 0, 0, 32 * MIB + 1, 22, "33554432"),
        (FLUSH, 0, 0, 512, 22, "flush"),
        (CACHE, 0, 0, 512, 22, "command 5"),
        (999, 0, 0, 512, 22, "command 999"),
        (READ, NO_HOLE, 0, 512, 22, "flags 0x2"),
        (WRITE, DF, 0, 512, 22, "flags 0x4"),
        (ZERO, FAST_ZERO, 0, 512, 22, "flags 0x10"),
        (TRIM, 1 << 15, 0, 512, 22, "flags 0x8000"),
    ] {
        let payload = vec![0; if command == WRITE { len as usize } else { 0 }];
        let bytes = [request(command, flags, 7, offset, len), payload].concat();
        simple.send(&bytes).await;
        assert_eq!(simple.reply().await, Reply::Simple { errno, cookie: 7 }, "{words}");
        structured.send(&bytes).await;
        let (found, message) = structured.error_chunk().await;
        assert!(found == errno && message.contains(words), "{words}: {found} {message}");
    }
    simple.send(&request(READ, DF, 7, 0, 512)).await;
    assert_eq!(simple.reply().await, Reply::Simple { errno: 22, cookie: 7 });
    for mut raw in [simple, structured] {
        raw.send(&write(8, SIZE_BYTES - 1, b"z")).await;
        assert_eq!(raw.reply().await, done(8));
        assert_eq!(raw.memory.started(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_payload_too_large_to_skip_is_refused_before_its_data() {
    let mut raw = Raw::simple().await;
    raw.send(&request(WRITE, 0, 1, 0, MAX_SKIPPED_PAYLOAD_BYTES + 1)).await;
    assert_eq!(raw.reply().await, Reply::Simple { errno: 22, cookie: 1 });
    raw.expect_close().await;
}

#[tokio::test(start_paused = true)]
async fn one_failed_piece_fails_the_request_with_its_cause_and_no_data() {
    let mut raw = Raw::structured().await;
    *raw.memory.fault.lock() = Some((524_288, ExportError::Io("n2 is away".into())));
    raw.send(&request(READ, 0, 1, 0, 2 * MIB)).await;
    assert_eq!(raw.error_chunk().await, (5, "n2 is away".into()));
    *raw.memory.fault.lock() = Some((0, ExportError::NoSpace("full".into())));
    raw.send(&write(2, 0, &pattern(1 << 20))).await;
    assert_eq!(raw.error_chunk().await, (28, "full".into()));
    assert_eq!(raw.memory.finished().len(), 6);
}

#[tokio::test(start_paused = true)]
async fn an_open_connection_reaches_the_space_that_a_resize_adds() {
    let mut raw = Raw::simple().await;
    raw.memory.size_bytes.store(2 * SIZE_BYTES, SeqCst);
    raw.send(&write(1, SIZE_BYTES, b"new")).await;
    assert_eq!(raw.reply().await, done(1));
}

#[tokio::test(start_paused = true)]
async fn a_write_whose_payload_is_cut_short_is_not_applied() {
    let mut raw = Raw::simple().await;
    let bytes = write(1, 0, &pattern(2 << 20));
    raw.send(&bytes[..bytes.len() - 1]).await;
    raw.pipe.shutdown().await.unwrap();
    raw.expect_close().await;
    assert_eq!(raw.memory.started(), 0);
}

#[tokio::test(start_paused = true)]
async fn started_requests_finish_after_the_client_vanishes() {
    let mut raw = Raw::simple().await;
    raw.memory.open.send_replace(false);
    raw.send(&[write(1, 0, b"one"), request(READ, 0, 2, 0, MIB)].concat()).await;
    settle().await;
    drop(raw.pipe);
    tokio::time::sleep(std::time::Duration::from_secs(3600)).await;
    raw.memory.open.send_replace(true);
    raw.server.await.unwrap();
    assert_eq!(raw.memory.finished().len(), 3);
}

#[tokio::test(start_paused = true)]
async fn requests_run_while_the_socket_is_blocked_both_ways() {
    let mut raw = Raw::simple().await;
    raw.send(&request(READ, 0, 1, 0, MIB)).await;
    settle().await;
    raw.memory.open.send_replace(false);
    raw.send(&[write(2, 0, b"two"), request(WRITE, 0, 3, 0, MIB)].concat()).await;
    settle().await;
    raw.memory.open.send_replace(true);
    settle().await;
    assert_eq!(raw.memory.finished()[2..], ["write 0+3"]);
}

#[tokio::test(start_paused = true)]
async fn requests_past_the_limit_wait_and_are_all_answered() {
    let mut raw = Raw::simple().await;
    raw.memory.open.send_replace(false);
    raw.send(&(0..1000).flat_map(|n| write(n, n, b"x")).collect::<Vec<_>>()).await;
    settle().await;
    assert_eq!(raw.memory.started(), MAX_PIECES_IN_FLIGHT);
    raw.memory.open.send_replace(true);
    let mut cookies = Vec::new();
    for _ in 0..1000 {
        let Reply::Simple { errno: 0, cookie } = raw.reply().await else { panic!("it failed") };
        cookies.push(cookie);
    }
    cookies.sort_unstable();
    assert!(cookies.into_iter().eq(0..1000));
}

#[tokio::test(start_paused = true)]
async fn a_client_that_reads_no_replies_holds_bounded_memory_and_not_the_shutdown() {
    let mut raw = Raw::simple().await;
    raw.send(&request(READ, 0, 1, 0, 20 * MIB).repeat(100)).await;
    settle().await;
    assert_eq!(raw.memory.started(), 3 * 40);
    raw.shutdown.cancel();
    let ended = tokio::time::timeout(std::time::Duration::from_secs(10), raw.server).await;
    ended.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn errors_that_nobody_reads_hold_the_client_back() {
    let mut raw = Raw::simple().await;
    let flood = request(999, 0, 1, 0, 0).repeat(100_000);
    let sent = tokio::time::timeout(std::time::Duration::from_secs(60), raw.send(&flood)).await;
    assert!(sent.is_err());
}

#[tokio::test(start_paused = true)]
async fn what_is_in_flight_is_answered_before_any_kind_of_close() {
    for ending in ["disconnect", "bad magic", "half close", "shutdown"] {
        let mut raw = Raw::simple().await;
        raw.memory.open.send_replace(false);
        raw.send(&write(1, 0, b"one")).await;
        settle().await;
        match ending {
            "disconnect" => raw.send(&request(DISC, 0, 2, 0, 0)).await,
            "bad magic" => raw.send(&[0; 28]).await,
            "half close" => raw.pipe.shutdown().await.unwrap(),
            _ => raw.shutdown.cancel(),
        }
        if ending != "half close" {
            raw.send(&write(3, 0, b"too late")).await;
        }
        tokio::time::sleep(std::time::Duration::from_secs(60)).await;
        raw.memory.open.send_replace(true);
        assert_eq!(raw.reply().await, done(1), "{ending}");
        raw.expect_close().await;
        assert_eq!(raw.memory.finished(), ["write 0+3"], "{ending}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_flush_counts_as_heard_only_once_its_reply_is_written() {
    for stays in [true, false] {
        let mut raw = Raw::simple().await;
        *raw.memory.fault.lock() = Some((0, crate::ExportError::Io("lost".into())));
        raw.memory.open.send_replace(false);
        raw.send(&request(crate::wire::cmd::FLUSH, 0, 1, 0, 0)).await;
        settle().await;
        let _pipe = stays.then_some(raw.pipe);
        raw.memory.open.send_replace(true);
        settle().await;
        let heard = raw.memory.heard_failed_flushes.load(std::sync::atomic::Ordering::SeqCst);
        assert_eq!((raw.memory.finished().len(), heard), (1, usize::from(stays)));
    }
}
