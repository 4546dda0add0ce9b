//! Whole conversations with seeded damage. Whatever it is sent, the server must end, keep its
//! promises to the export (which `memory` asserts) and say only well-formed things.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Buf;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::damage::damage;
use super::raw::*;
use crate::starttls;

const SEEDS: u64 = 2000;

fn handshake() -> Vec<Vec<u8>> {
    vec![
        option(3, &[]),
        option(6, &[string("b"), be!(2_u16, 1_u16, 3_u16)].concat()),
        option(STRUCTURED_REPLY, &[]),
        option(9, &queries("a", &["base:", "x:y"])),
        option(SET_META_CONTEXT, &queries("a", &["base:allocation"])),
        option(GO, &go_data("a")),
    ]
}

fn requests() -> Vec<Vec<u8>> {
    vec![
        [request(1, 1, 1, 524_280, 16), vec![7; 16]].concat(),
        request(0, 4, 2, 524_000, 1000),
        request(6, 2, 3, 4096, 512),
        request(7, 8, 4, 0, 1 << 21),
        request(4, 0, 5, 0, 1 << 20),
        request(3, 0, 6, 0, 0),
        request(2, 0, 7, 0, 0),
    ]
}

/// Damages one to three messages, and sometimes repeats one out of place.
fn damaged(mut messages: Vec<Vec<u8>>, rng: &mut StdRng) -> Vec<u8> {
    for _ in 0..rng.random_range(1..=3) {
        let [from, to] = [(); 2].map(|()| rng.random_range(0..messages.len()));
        match rng.random_range(0..8) {
            0 => messages.insert(to, messages[from].clone()),
            _ => damage(&mut messages[to], rng),
        }
    }
    messages.concat()
}

/// All that the server says to `input`.
async fn run_session(raw: Raw, input: Vec<u8>, seed: u64) -> Vec<u8> {
    raw.memory.size_bytes.store(2 << 20, SeqCst);
    let (reader, mut writer) = tokio::io::split(raw.pipe);
    let send = async {
        // The server may hang up before the end.
        let _ = writer.write_all(&input).await;
        writer.shutdown().await.unwrap();
    };
    let talk = async { tokio::join!(send, read_all(reader), raw.server) };
    let ended = timeout(Duration::from_secs(5), talk).await;
    let ((), output, server) = ended.unwrap_or_else(|_| panic!("seed {seed} hangs"));
    server.unwrap_or_else(|error| panic!("seed {seed}: {error}"));
    output
}

async fn read_all(mut reader: impl AsyncRead + Unpin) -> Vec<u8> {
    let mut output = Vec::new();
    reader.read_to_end(&mut output).await.unwrap();
    output
}

/// The types of the option replies that `output` consists of.
fn option_replies(mut output: &[u8], seed: u64) -> Vec<u32> {
    let mut kinds = Vec::new();
    while output.starts_with(&be!(0x3_e889_0455_65a9_u64)) {
        output.advance(12);
        let (kind, len) = (output.get_u32(), output.get_u32() as usize);
        let data = output.split_off(..len).unwrap_or_else(|| panic!("seed {seed}: cut short"));
        let is_string = str::from_utf8(data).is_ok() && !data.contains(&0) && len <= 4096;
        assert!(kind < 1 << 31 || is_string, "seed {seed}: {data:?}");
        kinds.push(kind);
    }
    // What is left can only be the answer to an option that became EXPORT_NAME.
    assert!(output.is_empty() || output.starts_with(&be!(2_u64 << 20)), "seed {seed}: {output:?}");
    kinds
}

#[tokio::test(start_paused = true)]
async fn damaged_handshakes_get_well_formed_replies() {
    let mut kinds = BTreeSet::new();
    for seed in 0..super::damage::cases(SEEDS) {
        let input = damaged(handshake(), &mut StdRng::seed_from_u64(seed));
        kinds.extend(option_replies(&run_session(Raw::greeted(3).await, input, seed).await, seed));
    }
    let reached = [1, 3, 6, 9].map(|error| kinds.contains(&((1 << 31) + error)));
    assert_eq!(reached, [true; 4], "the damage no longer reaches every refusal");
}

#[tokio::test(start_paused = true)]
async fn damaged_handshakes_learn_nothing_before_tls() {
    let mut reached = BTreeSet::<u32>::new();
    for seed in 0..super::damage::cases(SEEDS) {
        let messages = [vec![be!(3_u32)], handshake(), vec![option(5, &[])]].concat();
        let input = damaged(messages, &mut StdRng::seed_from_u64(seed));
        let mut stream = tokio::io::join(&input[..], Vec::new());
        let _ = starttls::require(&mut stream).await;
        let allowed = [ACK, (1 << 31) + 3, (1 << 31) + 5];
        let kinds = option_replies(&stream.writer()[18..], seed);
        assert!(kinds.iter().all(|kind| allowed.contains(kind)), "seed {seed}: {kinds:?}");
        reached.extend(kinds);
    }
    assert!(reached.contains(&ACK) && reached.contains(&((1 << 31) + 5)), "{reached:?}");
}

#[tokio::test(start_paused = true)]
async fn damaged_requests_get_well_formed_replies() {
    let mut kinds = BTreeSet::new();
    for seed in 0..super::damage::cases(SEEDS) {
        let input = damaged(requests(), &mut StdRng::seed_from_u64(seed));
        let output = run_session(Raw::structured().await, input, seed).await;
        let mut output = &output[..];
        while !output.is_empty() {
            let (magic, word, _cookie) = (output.get_u32(), output.get_u32(), output.get_u64());
            if (magic, word) != (0x6744_6698, 0) {
                assert_eq!((magic, word >> 16), (0x668e_33ef, 1), "seed {seed}");
                let len = output.get_u32() as usize;
                assert!(output.split_off(..len).is_some(), "seed {seed}: cut short");
            }
            kinds.insert(word as u16);
        }
    }
    assert_eq!(Vec::from_iter(kinds), [0, 1, 5, 32769]);
}
